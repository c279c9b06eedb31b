"""Put the statements of the files in order, and run them."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_benders.errors import FormatError, ModelError
from pyomo_benders.formats.ampl.build import build
from pyomo_benders.formats.ampl.commands import execute
from pyomo_benders.formats.ampl.data import names_given
from pyomo_benders.formats.ampl.entities import Model
from pyomo_benders.formats.ampl.parser import names_in
from pyomo_benders.formats.ampl.scope import FAILURES, located
from pyomo_benders.formats.ampl.script import COMMANDS, DECLARATIONS, Script, Statement


def read_ampl(paths: Sequence[Path]) -> pyo.ConcreteModel:
    """The Pyomo model that AMPL's model (.mod), data (.dat) and script (.run) files describe.

    The files may come in any order. One that another of them includes is read only there.
    The suffix `benders` becomes the Suffix `benders`. Bad input raises `FormatError`.
    """
    if not paths:
        raise ModelError("no AMPL file was given")
    files = list({Path(path).absolute(): Path(path) for path in paths}.values())
    scripts = {path: Script(path, is_data=_extension(path) == ".dat") for path in files}
    included = {path for script in scripts.values() for path in script.included}
    scripts = {path: script for path, script in scripts.items() if path.resolve() not in included}
    statements = _in_order(scripts)
    declarations = [statement for statement in statements if statement.kind in DECLARATIONS]
    if not declarations:
        raise FormatError(files[0], "nothing is declared; give the model (.mod) file too")
    declared = {_name(statement) for statement in declarations}
    declared_late = {name for script in scripts.values() for name in script.declared_late} - declared
    model = Model()
    with PauseGC():
        for statement in statements:
            with _reported_at(statement):
                execute(model, statement, declared_late)
        with _reported_at(declarations[0]):
            return build(model, declarations[0].place.source.path.name.partition(".")[0])


@contextlib.contextmanager
def _reported_at(statement: Statement) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise statement.place.error("definitions are nested too deeply, or refer to themselves") from None
    except FAILURES as failure:
        raise located(failure, statement.place) from None


def _extension(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _name(declaration: Statement) -> str:
    return str(declaration.tree.children[0])


def _in_order(scripts: dict[Path, Script]) -> list[Statement]:
    """Models, then scripts. The data files come after the last declaration, or when a command needs them."""
    data = [each for path, script in scripts.items() if _extension(path) == ".dat" for each in script.statements]
    by_kind = sorted(scripts, key=lambda path: _extension(path) == ".run")
    others = [scripts[path].statements for path in by_kind if _extension(path) != ".dat"]
    statements = [statement for group in _declarations_first(others) for statement in group]
    last = max((at for at, each in enumerate(statements) if each.kind in DECLARATIONS), default=-1)
    ordered: list[Statement] = []
    declared: set[str] = set()
    seen = 0
    for statement in statements[: last + 1]:
        if statement.kind in COMMANDS and len(declared) > seen:
            seen = len(declared)
            waiting: list[Statement] = []
            for each in data:
                is_ready = each.kind == "data" and names_given(each.place) <= declared
                (ordered if is_ready else waiting).append(each)
            data = waiting
        elif statement.kind in DECLARATIONS:
            declared.add(_name(statement))
        ordered.append(statement)
    return ordered + data + statements[last + 1 :]


def _declarations_first(files: list[list[Statement]]) -> Iterator[list[Statement]]:
    """The files in the order given, except that each waits for those that declare the names it uses."""
    if len(files) < 2:
        yield from files
        return
    declares = [{_name(each) for each in file if each.kind in DECLARATIONS} for file in files]
    uses = [{name for each in file for name in names_in(each.tree)} for file in files]
    waiting = list(range(len(files)))
    while waiting:
        undeclared = set().union(*(declares[at] for at in waiting))
        first = min(waiting, key=lambda at: len((uses[at] - declares[at]) & undeclared))
        waiting.remove(first)
        yield files[first]
