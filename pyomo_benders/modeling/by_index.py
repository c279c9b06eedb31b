"""Split a flat model by the members of a set: each variable that is indexed over it goes with its member."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.set import SetData
from pyomo.core.base.var import Var

from pyomo_benders.errors import DecompositionError
from pyomo_benders.internals import components_of, declared_domain
from pyomo_benders.modeling.blocks import blocks_within


@dataclass(frozen=True)
class ByIndex:
    """With several sets, a member is a tuple of one from each. `groups` is a number, a function or None."""

    sets: tuple[Any, ...]
    groups: Any

    @staticmethod
    def checked(by: Any, groups: Any) -> ByIndex:
        sets = tuple(by) if isinstance(by, list | tuple) else (by,)
        if not sets or not all(isinstance(own, SetData) or hasattr(own, "ranges") for own in sets):
            raise TypeError(f"by= takes a Pyomo Set or a list of them, not {by!r:.60}. Declare one, and index over it.")
        whole = isinstance(groups, numbers.Integral) and not isinstance(groups, bool) and int(groups) >= 1
        if not (groups is None or whole or callable(groups)):
            raise ValueError(f"groups= cannot be {groups!r:.60}: it is a whole number ≥ 1, or a function of a member.")
        return ByIndex(sets, groups)

    @property
    def name(self) -> str:
        return " × ".join(own.name for own in self.sets)

    def _keys(self) -> dict[Any, Hashable]:
        members = list(self.sets[0] if len(self.sets) == 1 else itertools.product(*self.sets))
        if self.groups is None or callable(self.groups):
            return {member: member if self.groups is None else self.groups(member) for member in members}
        return {member: k * min(self.groups, len(members)) // len(members) for k, member in enumerate(members)}

    def assigned(self, root: Any) -> Iterator[tuple[Any, Hashable]]:
        """Each variable within the block that is indexed over all the sets, itself or by its blocks, and its group."""
        keys, found = self._keys(), False
        outer: dict[int, dict[int, Any]] = {id(root): {}}
        for block in blocks_within(root):
            if block is not root:
                component, inherited = block.parent_component(), outer[id(block.parent_block())]
                outer[id(block)] = inherited | _members(self._places(component, inherited), block.index())
            known = outer[id(block)]
            for variable in components_of(block):
                if variable.ctype is not Var or variable.is_reference():
                    continue
                places = self._places(variable, known)
                if len(places) + len(known) < len(self.sets):
                    continue
                found = True
                for index, own in variable.items():
                    members = known | _members(places, index)
                    yield own, keys[members[0] if len(members) == 1 else tuple(members[k] for k in sorted(members))]
        if not found:
            where = "the model" if root.parent_block() is None else root.name
            raise DecompositionError(
                f"No variable in {where} is indexed over {self.name}. Give by= the very Set that the variables are "
                "declared over, or one that their sets are `within`. A range or a list with the same members is "
                "another set."
            )

    def _places(self, component: Any, known: dict[int, Any]) -> dict[int, slice]:
        """Where in the component's indices the members of each of the sets stand."""
        places, start = {}, 0
        for factor in _factors(component.index_set(), self.sets) if component.is_indexed() else ():
            if not isinstance(factor.dimen, int):
                break
            for k in (k for k, own in enumerate(self.sets) if own is factor):
                if k in places or k in known:
                    raise DecompositionError(
                        f"{component.name} is indexed twice over {factor.name}, so it belongs to no one member. Split "
                        "by another set, or mark the subproblems' variables one by one."
                    )
                places[k] = slice(start, start + factor.dimen)
            start += factor.dimen
        return places


def _factors(indices: Any, sets: tuple[Any, ...]) -> Iterator[Any]:
    """The sets whose product this is. A subset stands for the sets that it is declared within."""
    if any(indices is own for own in sets):
        yield indices
    elif len(parts := list(indices.subsets(expand_all_set_operators=False))) > 1:
        for part in parts:
            yield from _factors(part, sets)
    elif (domain := declared_domain(indices)) is not None and domain.dimen == indices.dimen and domain.isfinite():
        yield from _factors(domain, sets)
    else:
        yield indices


def _members(places: dict[int, slice], index: Any) -> dict[int, Any]:
    parts = index if isinstance(index, tuple) else (index,)
    return {k: parts[place][0] if place.stop - place.start == 1 else parts[place] for k, place in places.items()}
