"""Mark blocks and variables as master or subproblem, and read the marks back.

A mark is a plain attribute of the marked component, so it is cloned and pickled with it and no solver sees it.
"""

from __future__ import annotations

import numbers
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.component import Component, ComponentBase
from pyomo.core.base.suffix import Suffix
from pyomo.core.base.var import Var, VarData

from pyomo_benders.errors import DecompositionError
from pyomo_benders.internals import component_reference, components_of
from pyomo_benders.modeling.blocks import blocks_within, child_blocks, is_block, numbered, title_of
from pyomo_benders.modeling.by_index import ByIndex
from pyomo_benders.modeling.external import externals_in, variables_of
from pyomo_benders.problem.partition import MASTER, UNMARKED
from pyomo_benders.problem.program import Array

_ROLE = "_benders_role"
# Members of an indexed variable take no attributes, so their marks are kept on the variable, by index.
_MEMBER_ROLES = "_benders_member_roles"
_BY = "_benders_by"
_SHARED = "_benders_shared"


def master(*components: Any) -> None:
    """Put variables, or all variables of blocks, in the master problem.

    Takes blocks, variables, their members, slices, references, and lists of those.
    """
    _mark(components, "master")


def subproblem(*components: Any, by: Any = None, groups: Any = None) -> None:
    """Make each block a subproblem; of an indexed block, each member.

    A variable, with all its members, can be marked as a subproblem too.

    With `by`, a Set or a list of them, each variable in the given blocks that is indexed over it goes to its member's
    subproblem instead. `groups` joins members: a number of consecutive groups, or a function that gives a member's key.
    """
    if by is None:
        if groups is not None:
            raise TypeError("groups= joins the members of a set. Name that set with by=.")
        _mark(components, "subproblem")
        return
    split, items = ByIndex.checked(by, groups), list(_flatten(components, "subproblem"))
    if not items or not all(map(is_block, items)):
        raise TypeError(
            "With by=, benders.subproblem() takes the model, or the blocks whose variables are to be split."
        )
    blocks = [member for item in items for member in (item.values() if item.is_indexed() else [item])]
    for block in blocks:
        if block.parent_component().is_constructed():  # a fault is best told where it is made
            deque(split.assigned(block), maxlen=0)
    for block in blocks:
        block.__dict__[_BY] = split


def mark_shared(component: Any) -> None:
    """Note that joined scenario models share this Var, or that this Constraint ties their copies to such variables."""
    component.__dict__[_SHARED] = True


def is_shared(component: Any) -> bool:
    return _SHARED in getattr(component, "__dict__", ())


def _flatten(items: Iterable[Any], role: str) -> Iterator[Any]:
    for item in items:
        if isinstance(item, Var | VarData) or (isinstance(item, ComponentBase) and is_block(item)):
            yield item
        elif isinstance(item, ComponentBase | str) or not isinstance(item, Iterable):
            what = title_of(item) if isinstance(item, ComponentBase) else repr(item)
            raise TypeError(
                f"benders.{role}() takes blocks and variables, not {what}. Constraints follow their variables, "
                "so mark those, or the block that holds them."
            )
        else:
            yield from _flatten(item, role)


def _own_role(item: Any) -> str | None:
    if isinstance(item, VarData) and not isinstance(item, Component):
        return getattr(item.parent_component(), _MEMBER_ROLES, {}).get(item.index())
    return item.__dict__.get(_ROLE)


def _mark(components: Sequence[Any], role: str) -> None:
    items = list(_flatten(components, role))
    for item in items:
        earlier = _own_role(item) or _own_role(item.parent_component()) or role
        if earlier != role:
            raise _marked_twice(item, f"as {earlier}", f"as {role}")
    for item in items:
        if isinstance(item, VarData) and not isinstance(item, Component):
            item.parent_component().__dict__.setdefault(_MEMBER_ROLES, {})[item.index()] = role
        else:
            item.__dict__[_ROLE] = role


def _marked_twice(item: Any, first: str, second: str) -> DecompositionError:
    return DecompositionError(
        f"{item.name} is marked twice: {first} and {second}. A variable belongs either to the master or to one "
        "subproblem: remove one mark, or move the variable out of the marked block."
    )


class Marks:
    """The marks of a model. Subproblems are numbered from 1 in the order in which they are found."""

    def __init__(self, model: Any) -> None:
        self._owners: list[Any] = ["the master"]
        self._numbers: dict[Any, int] = {}
        self._blocks: dict[int, int] = {}
        # For a block in a marked block that lies in a subproblem: the number of the innermost such block.
        self.inner: dict[int, int] = {}
        self._variables: dict[int, int] = {}
        self._borrowed: dict[int, int] = {}
        blocks = list(blocks_within(model))
        self._external = {id(variable) for variable in variables_of(externals_in(model))}
        for block in blocks:
            suffix = block.component("benders")
            if isinstance(suffix, Suffix) and suffix.active:
                self._read_suffix(suffix)
            for component in child_blocks(block):
                for member in component.values():
                    role = _own_role(member) or _own_role(component)
                    if _own_role(component) not in (None, role):
                        raise _marked_twice(member, "as master", "as subproblem")
                    if role is not None:
                        self._assign(self._blocks, member, self._number(role, member))
        self._blocks[id(model)] = MASTER if _own_role(model) == "master" else UNMARKED
        for block in blocks[1:]:
            self._inherit(block)
        for block in blocks:
            for variable in components_of(block):
                if variable.ctype is Var:
                    self._read_variable(variable, self._blocks[id(block)])
        for block in blocks:
            if _BY in block.__dict__:
                self._read_by_index(block, block.__dict__[_BY])

    def name(self, mark: int) -> str:
        owner = self._owners[mark]
        return owner if isinstance(owner, str) else owner.name

    def of(self, variables: Sequence[Any], integer: Array) -> Array:
        """The mark of each variable: its own, else its block's, else that of the one block that refers to it."""
        first, component = numbered(list(map(component_reference, variables)))
        by_component = [self._blocks.get(id(variables[j].parent_block()), UNMARKED) for j in first.tolist()]
        marks = np.array(by_component, int)[component]
        if self._variables or self._borrowed:
            listed = np.fromiter([*self._variables, *self._borrowed], np.uint64)
            for j in np.flatnonzero(np.isin(np.fromiter(map(id, variables), np.uint64), listed)).tolist():
                variable, inherited = variables[j], int(marks[j])
                own = self._variables.get(id(variable))
                if own is not None:
                    marks[j] = self._nested(variable, own, inherited)
                elif inherited == UNMARKED:
                    borrowed = self._borrowed[id(variable)]
                    marks[j] = UNMARKED if borrowed > MASTER and integer[j] else borrowed
        if self._external:  # without other marks, their cuts may use any variable
            listed = np.array([id(variable) in self._external for variable in variables], bool)
            marks[(marks == UNMARKED) & (listed | (marks == UNMARKED).all())] = MASTER
        return marks

    def _number(self, role: str, owner: Any) -> int:
        if role == "master":
            return MASTER
        key = owner if isinstance(owner, str) else id(owner)
        if key not in self._numbers:
            self._numbers[key] = len(self._owners)
            self._owners.append(owner)
        return self._numbers[key]

    def _assign(self, table: dict[int, int], item: Any, mark: int) -> None:
        earlier = table.setdefault(id(item), mark)
        if earlier != mark:
            raise _marked_twice(item, f"for {self.name(earlier)}", f"for {self.name(mark)}")

    def _nested(self, item: Any, own: int, outer: int) -> int:
        if outer <= MASTER:
            return outer if own == UNMARKED else own
        if own == MASTER:
            raise _marked_twice(item, "for the master", f"by lying inside the subproblem {self.name(outer)}")
        return outer

    def _inherit(self, block: Any) -> None:
        outer = self._blocks[id(block.parent_block())]
        own = self._blocks.get(id(block), UNMARKED)
        if outer > MASTER and (own > MASTER or id(block.parent_block()) in self.inner):
            self.inner[id(block)] = own if own > MASTER else self.inner[id(block.parent_block())]
        self._blocks[id(block)] = self._nested(block, own, outer)

    def _read_by_index(self, block: Any, split: ByIndex) -> None:
        """Any other mark on a variable or its block comes first."""
        marks: dict[Any, int] = {}
        for variable, key in split.assigned(block):
            if id(variable) not in self._variables and self._blocks[id(variable.parent_block())] == UNMARKED:
                if key not in marks:
                    marks[key] = self._number("subproblem", f"{split.name} {'group ' * bool(split.groups)}{key!r}")
                self._variables[id(variable)] = marks[key]

    def _read_suffix(self, suffix: Any) -> None:
        for item, value in suffix.items():
            if not isinstance(value, numbers.Real) or value < 0 or not float(value).is_integer():
                raise DecompositionError(
                    f"{suffix.name}[{item.name}] is {value!r}. Use 0 for the master and 1, 2, ... for subproblems."
                )
            mark = self._number("subproblem" if value else "master", f"subproblem {int(float(value))}")
            if item.ctype is Var or is_block(item):  # constraints follow their variables
                for member in item.values() if item.is_indexed() else [item]:
                    self._assign(self._variables if item.ctype is Var else self._blocks, member, mark)

    def _read_variable(self, variable: Any, block_mark: int) -> None:
        role = variable.__dict__.get(_ROLE)
        if role is not None:
            mark = self._number(role, variable)
            for member in variable.values():
                self._assign(self._variables, member, mark)
        for index, member_role in getattr(variable, _MEMBER_ROLES, {}).items():
            if index in variable:
                self._assign(self._variables, variable[index], self._number(member_role, variable))
        if variable.is_reference() and block_mark != UNMARKED:
            for member in variable.values():
                if self._borrowed.setdefault(id(member), block_mark) != block_mark:
                    self._borrowed[id(member)] = MASTER
