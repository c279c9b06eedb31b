"""Places in a file, and the lexical rules that models and data share."""

import logging
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from pyomo_benders.errors import FormatError, nearest, printable

COMMENT = r"\#[^\n]*+|/\*(?s:.*?)\*/"
STRING = r"""'(?:[^'\n\\]++|''|\\\n?)*+'|"(?:[^"\n\\]++|""|\\\n?)*+\""""
# The look-ahead keeps the dots of 1..n out of the number.
NUMBER = r"(?:[0-9]++(?:\.(?!\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?"

_BLANK = re.compile(rf"(?:\s++|{COMMENT})*+")
_STATEMENT_BODY = re.compile(rf"""(?:[^;'"\#/]++|{COMMENT}|{STRING}|/(?!\*))*+""")
_log = logging.getLogger("pyomo_benders")


class Source(NamedTuple):
    path: Path
    text: str

    def at(self, offset: int) -> "Place":
        return Place(self, offset)

    def skip_blanks(self, offset: int) -> int:
        """The first offset from here that is in neither white space nor a comment."""
        return _end_of(_BLANK, self.text, offset)

    def semicolon_after(self, offset: int) -> int:
        """The offset of the semicolon that ends the statement begun at `offset`."""
        end = _end_of(_STATEMENT_BODY, self.text, offset)
        if end == len(self.text):
            raise self.at(offset).error("this statement does not end; expected ';'")
        if self.text[end] != ";":
            raise self.at(end).stray_character()
        return end


class Place(NamedTuple):
    source: Source
    offset: int

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.offset) + 1

    def __str__(self) -> str:
        return f"{self.source.path}:{self.line}"

    def error(self, message: str) -> FormatError:
        text = self.source.text
        start = text.rfind("\n", 0, self.offset) + 1
        end = text.find("\n", self.offset)
        shown = text[start:] if end < 0 else text[start:end]
        return FormatError(self.source.path, message, self.line, self.offset - start + 1, shown)

    def stray_character(self) -> FormatError:
        """The error for text at which no token begins."""
        character = self.source.text[self.offset]
        if character in "'\"":
            return self.error(f"this string does not end; expected a closing {character}")
        if character == "/":
            return self.error("this comment does not end; expected '*/'")
        return self.error(f"unexpected character {character!r} (U+{ord(character):04X})")

    def note(self, message: str) -> None:
        if _log.isEnabledFor(logging.INFO):
            _log.info("%s", printable(f"{self}: {message}"))


def _end_of(pattern: re.Pattern[str], text: str, offset: int) -> int:
    match = pattern.match(text, offset)
    return match.end() if match else offset


def unquote(literal: str) -> str:
    quote = literal[0]
    return literal[1:-1].replace(quote * 2, quote).replace("\\\n", "")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a misspelt word, or nothing if no known word is near it."""
    close = nearest(word, list(known), cutoff=0.7)
    return f"; did you mean {close}?" if close else ""
