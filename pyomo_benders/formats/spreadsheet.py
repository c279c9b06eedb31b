"""CSV files in which a spreadsheet takes the model's names for text."""

from __future__ import annotations

import calendar
import csv
import re
from collections.abc import Iterable

from pyomo_benders.atomic import PathLike, atomic_text

# A spreadsheet takes for a formula, a number or a date much that starts with no letter, and a few words.
_MONTHS = "|".join(calendar.month_name[1:] + calendar.month_abbr[1:])
_NOT_TEXT = re.compile(rf"[\W\d]|(true|false)$|({_MONTHS})[-/., ]*\d[-/., \d]*$", re.IGNORECASE)


def write_csv(path: PathLike, rows: Iterable[Iterable[str | float]], names: Iterable[str]) -> None:
    """`names` has the texts among the rows, which may thus be made as they are written."""
    # Excel reads UTF-8 only after a byte-order mark, which other readers are spared where they can be.
    with atomic_text(path, "ascii" if all(map(str.isascii, names)) else "utf-8-sig") as stream:
        cells = ([_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
        csv.writer(stream).writerows(cells)


def _as_text(name: str) -> str:
    """Where the list separator is `;`, a spreadsheet starts a cell after each one, quoted or not."""
    name = re.sub(r"(?<=[;\t\r\n])(?=[\s\"]*[=+\-@])", "'", name)
    return f"'{name}" if _NOT_TEXT.match(name) else name
