"""Read and write the Benders partition in CPLEX's annotation files."""

from __future__ import annotations

import re
from xml.parsers import expat
from xml.sax.saxutils import quoteattr

import numpy as np

from pyomo_benders.atomic import PathLike, atomic_text
from pyomo_benders.errors import FormatError
from pyomo_benders.formats.cards import suggestion
from pyomo_benders.formats.table import Table
from pyomo_benders.formats.text import read_text
from pyomo_benders.problem.partition import UNMARKED
from pyomo_benders.problem.program import Array

_PARTITION = "cpxBendersPartition"
_COLUMN_OBJECTS = "1"


def read_ann(path: PathLike, table: Table) -> Array:
    """The marks of the table's columns. An entry is matched by its name, or by its index if it has none."""
    return _Reader(path, table.column_names).read()


def write_ann(table: Table, path: PathLike) -> None:
    marks = table.column_marks()
    with atomic_text(path) as stream:
        stream.write('<?xml version="1.0" encoding="utf-8"?>\n<CPLEXAnnotations>\n')
        stream.write(f' <CPLEXAnnotation name="{_PARTITION}" type="long" default="{UNMARKED}">\n')
        stream.write(f'  <object type="{_COLUMN_OBJECTS}">\n')
        for index, (name, mark) in enumerate(zip(table.column_names, marks.tolist(), strict=True)):
            if mark != UNMARKED:
                stream.write(f'   <anno name={quoteattr(name)} index="{index}" value="{mark}"/>\n')
        stream.write("  </object>\n </CPLEXAnnotation>\n</CPLEXAnnotations>\n")


class _Reader:
    def __init__(self, path: PathLike, names: list[str]) -> None:
        self.path = path
        self.text = read_text(path)
        # XML allows nothing before its declaration, not even the blank lines that editors leave.
        self.body = self.text.lstrip()
        self.columns = {name: column for column, name in enumerate(names)}
        self.numbered = {name.rpartition("#")[2]: column for name, column in self.columns.items() if "#" in name}
        self.marks: Array | None = None
        self.given: dict[int, int] = {}
        self.in_partition = self.in_columns = False
        self.parser = expat.ParserCreate("utf-8")
        self.parser.StartElementHandler = self.element
        self.parser.StartDoctypeDeclHandler = self.doctype

    def read(self) -> Array:
        try:
            self.parser.Parse(self.body, True)
        except expat.ExpatError as error:
            raise self.error(f"expected CPLEX's annotations in XML: {expat.ErrorString(error.code)}") from None
        if self.marks is None:
            raise FormatError(self.path, f"the file has no annotation named {_PARTITION}")
        self.marks[list(self.given)] = list(self.given.values())
        return self.marks

    def error(self, message: str) -> FormatError:
        lines = self.text.split("\n")
        line = min(self.parser.CurrentLineNumber + len(lines) - 1 - self.body.count("\n"), len(lines))
        return FormatError(self.path, message, line, self.parser.CurrentColumnNumber + 1, lines[line - 1])

    def doctype(self, *_: object) -> None:
        raise self.error("found a DOCTYPE, which annotation files do not have")

    def element(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "CPLEXAnnotation":
            self.in_partition, self.in_columns = attributes.get("name") == _PARTITION, False
            if self.in_partition:
                default = self.whole_number({"default": str(UNMARKED)} | attributes, "default")
                self.marks = np.full(len(self.columns), max(default, UNMARKED))
        elif not self.in_partition:
            return
        elif tag == "object":
            self.in_columns = self.whole_number(attributes, "type") == int(_COLUMN_OBJECTS)
        elif tag != "anno":
            raise self.error(f"found <{tag}>; expected <object> or <anno>")
        elif self.in_columns:
            mark = max(self.whole_number(attributes, "value"), UNMARKED)
            if self.given.setdefault(self.column(attributes), mark) != mark:
                raise self.error("this variable already has another value")

    def whole_number(self, attributes: dict[str, str], key: str) -> int:
        if not re.fullmatch(r"\s*[+-]?[0-9]{1,18}\s*", attributes.get(key, "")):
            raise self.error(f"expected a whole number as '{key}'")
        return int(attributes[key])

    def column(self, attributes: dict[str, str]) -> int:
        if name := attributes.get("name"):
            if name not in self.columns:
                # If any name is illegal in an LP file, CPLEX respells them all and ends each with # and its index.
                if (respelt := self.numbered.get(attributes.get("index", "").strip())) is not None:
                    return respelt
                raise self.error(f"the model has no variable named '{name}'{suggestion(name, self.columns)}")
            return self.columns[name]
        index = self.whole_number(attributes, "index")
        if not 0 <= index < len(self.columns):
            raise self.error(f"found index {index}; the model's are 0 to {len(self.columns) - 1}")
        return index
