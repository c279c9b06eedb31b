"""The errors that the package raises. Each message names the cause and the remedy."""

import difflib
import os
from collections.abc import Collection
from pathlib import Path

# So many characters of a faulty line are quoted.
_SHOWN_WIDTH = 120
# Among more names than this, looking for the nearest takes too long.
_MOST_NAMES = 20_000


class ModelError(ValueError):
    """The model, or a file that holds it, has something that cannot be solved as written."""


class DecompositionError(ModelError):
    """The marks do not split the model into a master and independent subproblems."""


class SolverError(RuntimeError):
    """A solver is absent, refuses the problem, or fails on it."""


class NumericalError(SolverError):
    """A solver fails on the numbers. `file` holds the problem on which it did, if that was written."""

    file: str | None = None

    def discard_file(self) -> None:
        """For a caller that goes on without raising the error."""
        if self.file is not None:
            Path(self.file).unlink(missing_ok=True)


class CheckpointError(ValueError):
    """A checkpoint is damaged, is of another model, or cannot be written."""


class FormatError(ModelError):
    """A file cannot be read or written. Lines and columns count from 1."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        message: str,
        line: int | None = None,
        column: int | None = None,
        source_line: str | None = None,
    ) -> None:
        super().__init__(path, message, line, column, source_line)
        self.path = path
        self.message = message
        self.line = line
        self.column = column
        self.source_line = source_line

    def __str__(self) -> str:
        place = os.fspath(self.path)
        if self.line is not None:
            place += f":{self.line}" if self.column is None else f":{self.line}:{self.column}"
        lines = f"{place}: {self.message}".split("\n")
        if self.source_line is not None:
            lines += _excerpt(self.source_line.rstrip("\r\n"), self.column)
        return "\n".join(printable(line) for line in lines)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(word: object, known: Collection[str], cutoff: float = 0.6) -> str | None:
    """The known name that is most like the word, whatever its case, if any is at least as like it as `cutoff`."""
    by_folded = {name.lower(): name for name in known} if len(known) <= _MOST_NAMES else {}
    close = difflib.get_close_matches(str(word)[:80].lower(), by_folded, 1, cutoff)
    return by_folded[close[0]] if close else None


def did_you_mean(word: object, known: Collection[str]) -> str:
    """A sentence to append to a message about a misspelt word, or nothing."""
    close = nearest(word, known)
    return "" if close is None else f" Did you mean {close!r}?"


def printable(text: str) -> str:
    """Replace, one for one, the characters that a terminal would act on."""
    return "".join(c if c.isprintable() else " " if c == "\t" else "?" for c in text)


def _excerpt(line: str, column: int | None) -> list[str]:
    """The part of the line around the column, and a caret under the column."""
    offset = min(max((column or 1) - 1, 0), len(line))
    start = max(0, min(offset - _SHOWN_WIDTH // 2, len(line) - _SHOWN_WIDTH))
    end = start + _SHOWN_WIDTH
    prefix = "    ..." if start else "    "
    shown = prefix + line[start:end] + ("..." if end < len(line) else "")
    if column is None:
        return [shown]
    return [shown, " " * (len(prefix) + offset - start) + "^"]
