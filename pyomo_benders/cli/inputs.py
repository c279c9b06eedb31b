"""Read a command's files, and see to it that it writes over none of them."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_benders.atomic import PathLike, check_writable
from pyomo_benders.errors import FormatError
from pyomo_benders.formats.read import identify, load
from pyomo_benders.formats.smps import Instance, StochasticProgram, parse_smps
from pyomo_benders.formats.table import Table

# The lists that are told of each file that Python opens for reading.
_listeners: list[list[str]] = []


def load_inputs(arguments: Namespace, outputs: Sequence[Path]) -> Table | Instance | pyo.ConcreteModel:
    """The model. The inputs are the files given, and those that a list, script or model reads in turn."""
    with _sparing(arguments, outputs):
        return load(arguments.files, arguments.sample, arguments.seed, arguments.format)


def parse_inputs(arguments: Namespace, outputs: Sequence[Path]) -> StochasticProgram | None:
    """SMPS files, with no scenario listed yet. None for other files."""
    with _sparing(arguments, outputs):
        kind, files = identify(arguments.files, arguments.format)
        return parse_smps(files) if kind == "SMPS" else None


@contextmanager
def _sparing(arguments: Namespace, outputs: Sequence[Path]) -> Iterator[None]:
    for output in outputs:
        check_writable(output)
    _refuse_overlap(arguments.files, outputs)
    opened: list[str] = []
    if any(map(os.path.exists, outputs)):
        _watch_opened_files()
    _listeners.append(opened)
    try:
        yield
    finally:
        _listeners.pop()
    _refuse_overlap(opened, outputs)


def _refuse_overlap(inputs: Iterable[PathLike], outputs: Sequence[Path]) -> None:
    for path in filter(os.path.exists, inputs):
        for output in filter(os.path.exists, outputs):
            if os.path.samefile(path, output):
                raise FormatError(output, "this is an input file, and is never overwritten; choose another name")


@cache
def _watch_opened_files() -> None:
    """An audit hook cannot be removed, so there is one, however often a process runs the command."""

    def hook(event: str, details: tuple[Any, ...]) -> None:
        if event == "open" and _listeners and not isinstance(details[0], int) and not details[2] & os.O_WRONLY:
            _listeners[-1].append(os.path.abspath(os.fsdecode(details[0])))

    sys.addaudithook(hook)
