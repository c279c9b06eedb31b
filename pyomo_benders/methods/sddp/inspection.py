"""Find code that could tell a placeholder from a number without an error, and so take another branch unnoticed."""

from __future__ import annotations

import dis
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import pairwise
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

_NAMES = frozenset({"isinstance", "type", "id", "isscalar", "__class__", "tobytes"})
# The start of an exception handler, and a class pattern of `match`.
_OPERATIONS = frozenset({"PUSH_EXC_INFO", "MATCH_CLASS"})
_LIBRARIES = sys.stdlib_module_names | {"pyomo", "numpy", "scipy", "pandas"}


def tells_apart(function: Any, outcome: Any) -> bool:
    """Whether the function, or one of the user's that it names, asks for a type or an identity, or catches errors."""
    names, reached, waiting = {"__call__"}, dict[int, Any](), [function, outcome]
    while waiting:
        for own in waiting:
            reached[id(own)] = own
            if _is_users(own):
                used, asks = _scanned(own.__code__)
                if asks:
                    return True
                names |= used
        found = {id(part): part for own in reached.values() for part in _parts(own, names)}
        waiting = [part for key, part in found.items() if key not in reached]
    return False


def _is_users(own: Any) -> bool:
    return isinstance(own, FunctionType) and str(own.__module__).partition(".")[0] not in _LIBRARIES


def _parts(own: Any, names: set[str]) -> Iterator[Any]:
    """What code with these names can reach through the object in one step."""
    if _is_users(own):
        yield from (own.__globals__[name] for name in _scanned(own.__code__)[0] & own.__globals__.keys())
        yield from (*(own.__defaults__ or ()), *(own.__kwdefaults__ or {}).values(), *(own.__closure__ or ()))
    elif isinstance(own, CellType):
        with suppress(ValueError):  # it is still empty
            yield own.cell_contents
    elif isinstance(own, partial):
        yield from (own.func, *own.args, *own.keywords.values())
    elif isinstance(own, MethodType):
        yield from (own.__func__, own.__self__)
    elif isinstance(own, staticmethod | classmethod):
        yield own.__func__
    elif isinstance(own, property):
        yield own.fget
    elif type(own) in (list, tuple, dict):
        yield from filter(callable, own.values() if isinstance(own, dict) else own)
    else:
        kinds = own.__mro__ if isinstance(own, type) else type(own).__mro__
        home = own.__name__ if isinstance(own, ModuleType) else kinds[0].__module__
        if home.partition(".")[0] not in _LIBRARIES:
            for space in (getattr(own, "__dict__", {}), *map(vars, kinds)):
                yield from (space[name] for name in names & space.keys())


@lru_cache(maxsize=256)
def _scanned(code: CodeType) -> tuple[frozenset[str], bool]:
    """The names in the code and in the functions within it, and whether any of them asks."""
    inner = [_scanned(own) for own in code.co_consts if isinstance(own, CodeType)]
    asks = not _NAMES.isdisjoint(code.co_names) or any(own for _, own in inner)
    for before, step in pairwise(dis.get_instructions(code)):
        asks |= step.opname in _OPERATIONS or (step.opname == "IS_OP" and before.argrepr != "None")
    return frozenset(code.co_names).union(*(own for own, _ in inner)), asks
