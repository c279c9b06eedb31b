"""Read the decomposition files of SCIP and GCG, which put rows in blocks."""

from __future__ import annotations

import re

import numpy as np

from pyomo_benders.atomic import PathLike
from pyomo_benders.formats.cards import Cards
from pyomo_benders.formats.table import Table
from pyomo_benders.problem.partition import MASTER, UNMARKED
from pyomo_benders.problem.program import Array, row_of_entries

_WITH_NUMBER = ("PRESOLVED", "NBLOCKS", "CONSDEFAULTMASTER", "INCOMPLETE", "BLOCK", "BLOCKCONSS", "BLOCKCONS")
_OF_VARIABLES = ("BLOCKVARS", "MASTERVARS", "LINKINGVARS")


def read_dec(path: PathLike, table: Table) -> Array:
    """The marks of the table's columns: a column is a block's if all its rows are, and else the master's."""
    matrix = table.program.matrix
    blocks = read_row_blocks(path, table.row_names)[row_of_entries(matrix)]
    marks = np.full(table.program.columns, MASTER)
    marks[matrix.indices] = blocks
    marks[matrix.indices[marks[matrix.indices] != blocks]] = MASTER
    return marks


def read_row_blocks(path: PathLike, row_names: list[str]) -> Array:
    """Each row's block, counting from 1 in the order of the file; 0 for a linking or unlisted row."""
    cards = Cards(path)
    rows = {name: row for row, name in enumerate(row_names)}
    result = np.full(len(rows), UNMARKED)
    blocks: dict[int, int] = {}
    block = declared = None
    awaited = ""
    for line in cards.following():
        text = line.partition("\\")[0].strip()
        for word in [text] if text in rows else text.split():
            keyword = word.upper()
            if awaited:
                number = _whole_number(cards, word, awaited)
                if awaited == "NBLOCKS":
                    declared = number
                elif awaited.startswith("BLOCK"):
                    block = blocks.setdefault(number, len(blocks) + 1)
                awaited = ""
            elif word in rows and word not in (*_WITH_NUMBER, "MASTERCONSS") and block is not None:
                if result[rows[word]] not in (UNMARKED, block):
                    raise cards.error(f"constraint '{word}' is already in another block", word)
                result[rows[word]] = block
            elif keyword in _WITH_NUMBER:
                awaited = keyword
            elif keyword in ("MASTERCONSS", "MASTERCONS"):
                block = MASTER
            elif keyword in _OF_VARIABLES:
                raise cards.error(f"section {keyword} is not supported; list constraints only", word)
            elif block is None:
                raise cards.error(f"found '{word}'; expected NBLOCKS, BLOCK or MASTERCONSS", word)
            else:
                raise cards.unknown("constraint", word, rows)
    if awaited:
        raise cards.error(f"the file ends here; expected a whole number after {awaited}")
    if declared != len(blocks):
        stated = "is missing" if declared is None else f"is {declared}"
        raise cards.error(f"NBLOCKS {stated}, and the file lists {len(blocks)} blocks")
    return np.maximum(result, MASTER)


def _whole_number(cards: Cards, word: str, keyword: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", word):
        raise cards.error(f"found '{word}'; expected a whole number after {keyword}", word)
    if keyword == "PRESOLVED" and int(word):
        raise cards.error("this decomposes a presolved model; expected one of the original", word)
    return int(word)
