"""Walk a model's blocks. Pyomo's own iterators cost more than reading a small block's rows does."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.suffix import Suffix

from pyomo_benders.problem.program import Array

DUAL_SUFFIXES = ("dual", "rc")


def components_of(block: Any) -> list[Any]:
    """A block's own components, active or not, in the order of their declaration."""
    return [component for component, _ in block._decl_order if component is not None]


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
    identities = np.fromiter(map(id, objects), np.uint64, len(objects))
    _, first, number = np.unique(identities, return_index=True, return_inverse=True)
    order = np.argsort(first)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return first[order], rank[number]
