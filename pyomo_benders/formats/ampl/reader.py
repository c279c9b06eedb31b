"""Put the statements of the files in order, and run them."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_benders.errors import FormatError, ModelError
from pyomo_benders.formats.ampl import later_solves, settings
from pyomo_benders.formats.ampl.build import build
from pyomo_benders.formats.ampl.data import names_given
from pyomo_benders.formats.ampl.files import Files, refuse_opl
from pyomo_benders.formats.ampl.interpreter import Interpreter
from pyomo_benders.formats.ampl.parser import names_in
from pyomo_benders.formats.ampl.scope import FAILURES, located
from pyomo_benders.formats.ampl.script import Script
from pyomo_benders.formats.ampl.source import COMMENT, STRING, Source
from pyomo_benders.formats.ampl.statements import ASSIGNMENTS, DECLARATIONS, LOADING, Statement, walk
from pyomo_benders.formats.kinds import named_kind
from pyomo_benders.formats.text import read_text

_NOT_CODE = re.compile(rf"{COMMENT}|{STRING}")
_ONLY_DATA = re.compile(
    r"\s*+(?:data\s*;|(?:(?:set|param)\b(?=[^;]*?(?:[:=]|default))[^;{<>]*+(?:;|$)[\s;]*+)++(?:end\b|$))"
)


def read_ampl(paths: Sequence[Path]) -> pyo.ConcreteModel:
    """The Pyomo model that AMPL's model (.mod), data (.dat) and script (.run) files describe.

    The files may come in any order. One that another of them includes is read only there. With another
    extension, a file that only gives values is data. The suffixes `benders` and `stage` become the Suffix
    `benders`. Bad input raises `FormatError`.
    """
    if not paths:
        raise ModelError("no AMPL file was given")
    given = list({Path(path).absolute(): Path(path) for path in paths}.values())
    try:
        with PauseGC():
            return _read(given)
    except FormatError:
        for path in given:
            refuse_opl(path)
        raise


def _read(paths: list[Path]) -> pyo.ConcreteModel:
    files = Files()
    scripts, data_files = _split(paths, files)
    programs, given_data = [_Parts(each) for each in scripts], [_Parts(each) for each in data_files]
    parts = given_data + programs
    data = [each for part in given_data for each in part.before] + [each for part in parts for each in part.data]
    statements = _in_order([part.before for part in programs], data)
    # A model that ends in `solve` may be given with a script that goes on to shape it.
    statements += [each for part in parts for each in part.solve][-1:]
    declarations = [each for each in walk(statements) if each.kind in DECLARATIONS or each.kind in LOADING]
    if not declarations:
        raise FormatError(paths[0], "nothing is declared; give the model (.mod) file too")
    after = [each for part in parts for each in part.after]
    declared_late = {each.name for each in after if each.kind in DECLARATIONS} - {each.name for each in declarations}
    interpreter = Interpreter(files, declared_late)
    interpreter.run(statements)
    model, first = interpreter.model, declarations[0].place
    if interpreter.solve:
        later_solves.report(statements + after, interpreter.solve, interpreter.loops, model)
    settings.warn_of_directives(model.problem, interpreter.solve.place if interpreter.solve else first)
    try:
        name = first.source.path.name.partition(".")[0]
        return build(model, name, settings.is_relaxed(model.problem))
    except RecursionError:
        raise first.error("definitions are nested too deeply, or refer to themselves") from None
    except FAILURES as failure:
        raise located(failure, first) from None


def _split(paths: list[Path], files: Files) -> tuple[list[list[Statement]], list[list[Statement]]]:
    """The statements of the models and then of the scripts, and those of the data files."""
    found: dict[Path, tuple[bool, list[Statement] | FormatError]] = {}
    for path in sorted(paths, key=lambda path: named_kind(path) == "run"):
        source = Source(path, read_text(path))
        is_data = _is_data(source)
        try:
            found[path] = is_data, Script(source, is_data, files).statements
        except FormatError as error:
            # It may be a fragment, which makes sense only where another file includes it.
            found[path] = is_data, error
    scripts: list[list[Statement]] = []
    data_files: list[list[Statement]] = []
    errors = [statements for _, statements in found.values() if isinstance(statements, FormatError)]
    for path, (is_data, statements) in found.items():
        if path.resolve() not in files.included:
            if isinstance(statements, FormatError):
                raise statements
            (data_files if is_data else scripts).append(statements)
    if errors and not scripts:
        raise errors[0]
    return scripts, data_files


def _is_data(source: Source) -> bool:
    if named_kind(source.path) in ("dat", "mod", "run", "ampl"):
        return named_kind(source.path) == "dat"
    return bool(_ONLY_DATA.match(_NOT_CODE.sub(" ", source.text)))


class _Parts:
    """A file's statements before and after its first `solve` that is in no loop or `if`."""

    def __init__(self, statements: list[Statement]) -> None:
        cut = next((at for at, each in enumerate(statements) if each.kind == "solve"), len(statements))
        self.before = _since_reset(statements[:cut])
        self.solve = statements[cut : cut + 1]
        self.after = statements[cut + 1 :]
        # In MathProg the data section follows `solve`. In AMPL, data that follow it are for the next one.
        is_mathprog = {"solve", "reset", "update"}.isdisjoint(each.kind for each in walk(self.after))
        self.data = [each for each in self.after if each.kind == "values" and is_mathprog]


def _since_reset(statements: list[Statement]) -> list[Statement]:
    """`reset` undoes what its own file did before, except for the options, and spares the other files given."""
    kept: list[Statement] = []
    for at, statement in enumerate(statements):
        if "solve" in statement.actions:
            return kept + statements[at:]
        if statement.kind == "reset" and not statement.words:
            initial = kept[: next((at for at, each in enumerate(kept) if each.kind == "problem"), len(kept))]
            kept = [each for each in initial if each.kind == "option" or (each.kind, each.name) == ("reset", "options")]
        else:
            kept.append(statement)
    return kept


def _in_order(files: list[list[Statement]], data: list[Statement]) -> list[Statement]:
    """The data come after the last declaration, or when a command needs them."""
    statements = [statement for group in _declarations_first(files) for statement in group]
    last = max((at for at, each in enumerate(statements) if each.kind in DECLARATIONS), default=-1)
    ordered: list[Statement] = []
    declared: set[str] = set()
    seen = 0
    for statement in statements[: last + 1]:
        if _needs_data(statement) and len(declared) > seen:
            seen = len(declared)
            waiting: list[Statement] = []
            for each in data:
                is_ready = each.kind == "values" and names_given(each.place) <= declared
                (ordered if is_ready else waiting).append(each)
            data = waiting
        elif statement.kind in DECLARATIONS:
            declared.add(statement.name)
        ordered.append(statement)
    return ordered + data + statements[last + 1 :]


def _needs_data(statement: Statement) -> bool:
    """Checks, and what only prints, are not run before all the data are in."""
    if statement.kind in ("for", "if"):
        return bool(statement.actions - {"check"})
    return statement.kind in ASSIGNMENTS | LOADING | {"read", "repeat"}


def _declarations_first(files: list[list[Statement]]) -> Iterator[list[Statement]]:
    """The files in the order given, except that each waits for those that declare the names it uses."""
    if len(files) < 2:
        yield from files
        return
    declares = [{each.name for each in file if each.kind in DECLARATIONS} for file in files]
    uses = [{name for each in walk(file) for name in _names_used(each)} for file in files]
    waiting = list(range(len(files)))
    while waiting:
        undeclared = set().union(*(declares[at] for at in waiting))
        first = min(waiting, key=lambda at: len((uses[at] - declares[at]) & undeclared))
        waiting.remove(first)
        yield files[first]


def _names_used(statement: Statement) -> set[str]:
    if statement.kind in DECLARATIONS:
        return names_in(statement.tree)
    if statement.kind == "values":
        return names_given(statement.place)
    return {word.partition(".")[0] for word in statement.words} if statement.actions else set()
