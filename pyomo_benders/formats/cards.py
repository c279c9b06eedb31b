"""The line syntax that MPS, time and stoch files share: section headers, and records of fields."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping

from pyomo_benders.atomic import PathLike
from pyomo_benders.errors import FormatError, nearest
from pyomo_benders.formats.text import read_text

# Solvers write 1e20 or 1e30 for a side or a bound that is absent.
INFINITE = 1e20

_FORTRAN_EXPONENT = str.maketrans("dD", "ee")
_TITLES = ("NAME", "TIME", "STOCH")
# The sections in which a record can be a single word.
_ONE_WORD_RECORDS = ("OBJSENSE", "OBJSENS", "OBJNAME", "PERIODS")


def suggestion(name: str, known: Collection[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, if any is near."""
    close = nearest(name, known, cutoff=0.7)
    return f"; did you mean '{close}'?" if close else ""


def to_number(word: str) -> float:
    """The number that a word spells, ±inf from 1e20 on, or nan if it spells none."""
    if "_" in word:
        return math.nan
    try:
        value = float(word)
    except ValueError:
        try:
            value = float(word.translate(_FORTRAN_EXPONENT))
        except ValueError:
            return math.nan
    return value * math.inf if abs(value) >= INFINITE else value


class Cards:
    """A file read line by line. `line` is the number of the line last given, which errors point at.

    Fields are separated by white space. If `fixed` is set, they stand in the columns of fixed MPS
    and may hold spaces.
    """

    def __init__(self, path: PathLike, fixed: bool = False) -> None:
        self.path = path
        self.fixed = fixed
        self.lines = read_text(path).rstrip().split("\n")
        self.line = 0
        self.ended = False

    def following(self, line: int = 0) -> Iterator[str]:
        """The lines after the given one, keeping `line` up to date."""
        for number in range(line, len(self.lines)):
            self.line = number + 1
            yield self.lines[number]

    def records(
        self, sections: Mapping[str, int], after: int = 0, needs_end: bool = True
    ) -> Iterator[tuple[str, bool, list[str]]]:
        """For each line before ENDATA: its section, whether it is the header, and its fields.

        `sections` maps each section's name to the most words that its header has. Reading starts `after` a line.
        Unless it `needs_end`, the file may stop without ENDATA, and `ended` then stays false.
        """
        section = ""
        for text in self.following(after):
            fields = text.split()
            if not fields or text[0] == "*" or fields[0] in ("*", "#"):
                continue
            if section and text[0].isspace() and len(fields) > 1:
                yield section, False, _fixed_fields(text) if self.fixed else fields
                continue
            word = fields[0].upper()
            if word == "ENDATA" and len(fields) == 1:
                self.ended = True
                return
            if len(fields) <= sections.get(word, 0):
                section = word
                yield section, True, fields
            elif not section and (word in _TITLES or text[0] == "#"):
                continue
            elif section.startswith("OBJ") and word == "NAME" and not text[0].isspace():
                section = ""
            elif section and (len(fields) > 1 or text[0].isspace() or section in _ONE_WORD_RECORDS):
                yield section, False, fields
            else:
                expected = suggestion(word, sections) or f", such as {next(iter(sections))}"
                raise self.error(f"found '{fields[0]}'; expected the name of a section{expected}", fields[0])
        if needs_end:
            raise self.cut_short()

    def cut_short(self) -> FormatError:
        return self.error("the file ends without ENDATA; it may be cut short", line=len(self.lines))

    def error(self, message: str, word: str | None = None, line: int | None = None) -> FormatError:
        """An error at `word`, or else at the start, of the current line or of `line`."""
        line = line or self.line
        text = self.lines[line - 1]
        found = re.search(rf"(?<!\S){re.escape(word)}(?!\S)", text) if word else None
        column = found.start() if found else len(text) - len(text.lstrip())
        return FormatError(self.path, message, line, column + 1, text)

    def unknown(self, what: str, name: str, known: Collection[str]) -> FormatError:
        return self.error(f"there is no {what} named '{name}'{suggestion(name, known)}", name)

    def find(self, what: str, name: str, known: Mapping[str, int]) -> int:
        """The number of a name, which must be known."""
        if name not in known:
            raise self.unknown(what, name, known)
        return known[name]

    def number(self, word: str, finite: bool = True) -> float:
        value = to_number(word)
        if math.isnan(value):
            raise self.error(f"found '{word}'; expected a number", word)
        if finite and math.isinf(value):
            raise self.error(f"found '{word}'; expected a number below {INFINITE:g} in size", word)
        return value


def _fixed_fields(text: str) -> list[str]:
    """The fields that are not blank. A line that is off the grid is split at white space."""
    if "\t" in text or (text[3:4] + text[12:14] + text[22:24]).strip():
        return text.split()
    fields = [text[1:3], text[4:12], text[14:22]]
    if text[37:39].strip() or text[47:49].strip():
        fields += text[24:72].split()
    else:
        fields += [text[24:39], text[39:47], *text[49:72].split()]
    return [field for field in map(str.strip, fields) if field]
