"""Walk a model's blocks. Pyomo's own iterators cost more than reading a small block's rows does."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.suffix import Suffix

from pyomo_benders.internals import components_of, member_class
from pyomo_benders.problem.program import Array

DUAL_SUFFIXES = ("dual", "rc")
# All that a solve can fill.
SUFFIXES = (*DUAL_SUFFIXES, "slack")


def title_of(component: Any) -> str:
    """What messages call a component: its kind and its name."""
    return f"{component.ctype.__name__} {component.name}"


def is_block(component: Any) -> bool:
    """Whether this is a Block of any kind, such as a Disjunct, or a member of one."""
    return _is_block_class(component.__class__)


@cache
def _is_block_class(kind: type) -> bool:
    return issubclass(kind, BlockData) or issubclass(member_class(kind), BlockData)


def child_blocks(block: Any) -> list[Any]:
    """Inactive ones too: their variables can appear in active rows, as a transformed Disjunct's do."""
    return [component for component in components_of(block) if _is_block_class(component.__class__)]


def blocks_within(root: Any) -> Iterator[Any]:
    """The root and all blocks that it owns, each after its parent."""
    waiting = [root]
    for block in waiting:
        yield block
        for component in child_blocks(block):
            if not component.is_reference():
                waiting.extend(component.values())


def active_components(model: Any) -> Iterator[Any]:
    """The active components of the model and of its active blocks, apart from those blocks themselves."""
    waiting, seen = [model] if model.active else [], {id(model)}
    for block in waiting:
        for component in components_of(block):
            if not component.active:
                continue
            if component.ctype is not Block:
                yield component
                continue
            for member in component.values():
                if member.active and id(member) not in seen:  # a reference leads to a block a second time
                    seen.add(id(member))
                    waiting.append(member)


def import_suffixes(model: Any) -> list[Any]:
    """The suffixes that take values from a solver, from the outermost block inwards."""
    components = active_components(model) if isinstance(model, BlockData) else ()
    return [component for component in components if component.ctype is Suffix and component.import_enabled()]


def numbered(objects: Sequence[Any]) -> tuple[Array, Array]:
    """Number the distinct objects in order of appearance: where each first appears, and the number of each entry."""
    return numbered_keys(identities(objects))


def identities(objects: Sequence[Any]) -> Array:
    """Numbers that tell the objects apart, as `id` does. An array of objects holds their addresses already."""
    return np.frombuffer(np.fromiter(objects, object, len(objects)).tobytes(), np.uintp)


def numbered_keys(keys: Array) -> tuple[Array, Array]:
    """As `numbered`, for integers. Of a run of equal ones, only the first has to be sorted."""
    heads = np.flatnonzero(np.append(np.ones(min(len(keys), 1), bool), keys[1:] != keys[:-1]))
    distinct, number = np.unique(keys[heads], return_inverse=True)
    first = np.full(len(distinct), len(heads))
    np.minimum.at(first, number, np.arange(len(heads)))
    first.sort()
    rank = np.empty(len(first), int)
    rank[number[first]] = np.arange(len(first))
    return heads[first], np.repeat(rank[number], np.diff(heads, append=len(keys)))
