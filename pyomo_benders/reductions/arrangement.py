"""Choose the partition that a solve uses, and rewrite the program for it.

Marked subproblems lose only their accounts, and the rows that tie them are untied. Without such marks, the blocks are
looked for in the matrix, and taken if they promise a gain.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_benders.errors import DecompositionError, counted
from pyomo_benders.problem.partition import MASTER, UNMARKED, Names, Partition, partition, split_into, stages, unsplit
from pyomo_benders.problem.program import Array, Program, row_of_entries
from pyomo_benders.reductions.detection import cut, dense_columns, parts_beside, with_determined
from pyomo_benders.reductions.linking import tying_rows, untied
from pyomo_benders.reductions.substitution import ACCOUNT, Substituted, definitions, substituted

# A solver finishes a model with fewer matrix entries before a decomposition has got going.
_SMALL = 20_000
# A part is tiny if that of a typical variable is so many times as large.
_TINY = 50
# A model with fewer matrix entries is solved as quickly with its accounts.
_WORTH_SUBSTITUTING = 2000
# A subproblem with this share of the recourse variables holds nearly everything.
_NEARLY_ALL = 0.9
# Found blocks promise a gain if none has more than this share, if the recourse has so many variables for each of the
# master's, and if the cut has added at most so many master variables for each block.
_LARGEST_SHARE, _LOPSIDED, _WIDEST_CUT = 0.4, 50, 25


@dataclass(frozen=True)
class Arranged(Partition):
    """The partition of a rewritten program. Rows and columns that were added have numbers after the given program's,
    and those that were substituted out have no place. `inner` is the same partition of what `reduction` left.

    If anything was substituted out, `unsubstituted` gives a partition for which nothing is. If the parts were
    looked for, `plain` is the partition that the marks or the integers give.
    """

    inner: Partition
    reduction: Substituted
    unsubstituted: Callable[[], Partition] | None = None
    plain: Callable[[], Partition] | None = None

    def values(self, values: Array) -> Array:
        return self.reduction.values(self.inner.values(values)[: self.reduction.program.columns]) + 0.0

    def duals(self, duals: Array) -> Array:
        return self.reduction.duals(self.inner.duals(duals)[: self.reduction.program.rows]) + 0.0

    def admits(self, values: Array) -> bool:
        """Whether the extensive form's values give a point that meets the rows from before any substitution."""
        given = self.reduction.given
        return given is self.reduction.program or not len(given.violated_rows(self.values(values)))


@dataclass(frozen=True)
class _Draft:
    """`program` is the reduction's, and then the rows and columns for untying it. `notes` say what was done."""

    reduction: Substituted
    program: Program
    marks: Array
    names: Names
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(reduction: Substituted, marks: Array, names: Names) -> _Draft:
        """`marks` and `names` are for the given program."""
        program, rows, columns = reduction.program, reduction.rows, reduction.columns
        own = replace(names, row=lambda i: names.row(int(rows[i])), column=lambda j: names.column(int(columns[j])))
        draft = _Draft(reduction, program, marks[columns], own)
        gone = reduction.given.columns - program.columns, reduction.given.rows - program.rows
        if not any(gone):
            return draft
        return draft.noting(f"Substituted out: {counted(gone[0], 'variable')} and {counted(gone[1], 'constraint')}.")

    def noting(self, note: str) -> _Draft:
        return replace(self, notes=(*self.notes, note))

    def untied(self) -> _Draft:
        found = untied(self.program, self.marks, self.names)
        if found is None:
            return self
        draft = replace(self, program=found.program, marks=found.marks)
        if found.groups:
            draft = draft.noting(f"To keep the master small, the subproblems are joined into {found.groups} groups.")
        return draft.noting(
            f"{counted(found.tying_rows, 'constraint')} tied subproblems. In the master for that: "
            f"{counted(len(found.origin), 'allocation variable')}, and {counted(found.moved, 'variable')} of the "
            "subproblems."
        )

    def finished(self, inner: Partition) -> Arranged:
        reduction = self.reduction
        rows = np.append(reduction.rows, reduction.given.rows + np.arange(self.program.rows - len(reduction.rows)))
        added = reduction.given.columns + np.arange(self.program.columns - len(reduction.columns))
        columns = np.append(reduction.columns, added)[inner.columns]
        return Arranged(inner.problem, rows[inner.rows], columns, inner, reduction, note="\n".join(self.notes))


def arranged(program: Program, marks: Array, names: Names, untie: bool, search: bool = True) -> Partition:
    """`marks` are as in `partition`. Rows that tie subproblems are an error unless `untie`.

    With `search`, other parts are looked for where no subproblem is marked, and variables may be substituted out.
    """
    build = partial(_arranged, program, marks, names, untie, search)
    split = build(substitute=search)
    if isinstance(split, Arranged) and split.reduction.program is not program:
        return replace(split, unsubstituted=partial(build, substitute=False))
    return split


def _arranged(program: Program, marks: Array, names: Names, untie: bool, search: bool, substitute: bool) -> Partition:
    if (marks > MASTER).any():
        if untie and tying_rows(program, stages(marks, program.integer)).any():
            return _with_warning(_untied(program, marks, names, substitute))
        search = False
    plain = partition(program, marks, names)
    found = _searched(program, marks, names, plain, untie, substitute) if search else None
    if found is None and substitute and len(plain.problem.subproblems):
        found = _without_accounts(program, marks, names)
    return _with_warning(replace(found, plain=partial(partition, program, marks, names)) if found else plain)


def _without_accounts(program: Program, marks: Array, names: Names) -> Arranged | None:
    """A row such as  cost = Σ price·flow  ties all that it sums, and hides networks and knapsacks from the oracles."""
    stage = stages(marks, program.integer)
    reduction = _without_definitions(program, marks, shared=stage != MASTER)
    if reduction is None or tying_rows(reduction.program, stage[reduction.columns]).any():
        return None
    draft = _Draft.of(reduction, marks, names)
    return draft.finished(partition(draft.program, draft.marks, draft.names))


def _without_definitions(program: Program, marks: Array, shared: Array | bool = False) -> Substituted | None:
    """None unless an account is among them."""
    usable = partial(definitions, removable=marks != MASTER, shared=shared)
    if program.matrix.nnz < _WORTH_SUBSTITUTING or not usable(program).any():
        return None
    reduction = substituted(program, marks != MASTER, usable)
    return reduction if np.delete(np.diff(program.matrix.indptr), reduction.rows).max(initial=0) >= ACCOUNT else None


def _untied(program: Program, marks: Array, names: Names, substitute: bool) -> Partition:
    """A master variable that only keeps an account over the subproblems needs no allocations."""
    stage, defined = stages(marks, program.integer), np.zeros(program.columns, bool)
    if substitute and (found := _without_definitions(program, marks)) is not None:
        defined[np.delete(np.arange(program.columns), found.columns)] = True
    removable = defined | ((marks == UNMARKED) & substitute)
    reduction = substituted(program, removable, lambda own: _accounts(own, stage) | definitions(own, defined))
    draft = _Draft.of(reduction if reduction.steps else Substituted.nothing(program), marks, names).untied()
    return draft.finished(partition(draft.program, draft.marks, draft.names))


def _accounts(program: Program, stage: Array) -> Array:
    """A mask of the long tying rows whose master variables are in no row of a single subproblem."""
    tying, row, column = tying_rows(program, stage), row_of_entries(program.matrix), program.matrix.indices
    in_one = ~tying & (np.bincount(row, stage[column] != MASTER, program.rows) > 0)
    linking = (np.bincount(column, in_one[row], program.columns) > 0) & (stage == MASTER)
    return tying & (np.diff(program.matrix.indptr) >= ACCOUNT) & (np.bincount(row, linking[column], program.rows) == 0)


def _searched(
    program: Program, marks: Array, names: Names, plain: Partition, untie: bool, substitute: bool
) -> Arranged | None:
    """A better partition than the `plain` one, if there is one."""
    master, marked = stages(marks, program.integer) == MASTER, bool((marks == MASTER).any())
    sizes = np.diff(plain.problem.subproblems.column_start)
    # The fast ways for binary masters rest on rows as they are written, so those are neither rewritten nor cut.
    binary = bool(program.binary.any())
    coarse = program.matrix.nnz >= _SMALL and not master.all()
    coarse = coarse and sizes.max(initial=0) >= _LARGEST_SHARE * sizes.sum()
    untidy = marked and len(sizes) > 0 and (_tiny(sizes).any() or (with_determined(program, master) & ~master).any())
    if not (coarse or untidy) or (program.integer & ~master).any():
        return None
    reduction = substituted(program, ~master) if substitute and (untidy or not binary) else Substituted.nothing(program)
    draft, master = _Draft.of(reduction, marks, names), master[reduction.columns]
    found = _found(draft, master, may_cut=untie and not binary) if coarse else None
    if found is not None:
        found.problem.subproblems.marked = marked
    elif untidy:
        draft = replace(draft, marks=np.where(with_determined(draft.program, master), MASTER, UNMARKED))
        found = _tidied(draft, int(master.sum()))
    elif not master.any() and not len(sizes) and 2 * draft.program.matrix.nnz <= program.matrix.nnz:
        found = draft.finished(unsplit(draft.program))  # it is solved whole, and every step is quicker for the loss
    return found


def _found(draft: _Draft, given: Array, may_cut: bool) -> Arranged | None:
    """The blocks beside the dense columns, or else those of a cut; None if neither promises a gain."""
    program = draft.program
    master = with_determined(program, given | dense_columns(program))
    added = counted(int((master & ~given).sum()), "variable")
    if master.any() and _promising(parts_beside(program, master)):
        draft = draft.noting(f"Found in the matrix: independent blocks, with {added} put in the master.")
        return _tidied(replace(draft, marks=np.where(master, MASTER, UNMARKED)), int(master.sum()))
    if not may_cut or not _promising(marks := cut(program, master)):
        return None
    blocks, between = len(np.unique(marks[marks != MASTER])), int(((marks == MASTER) & ~master).sum())
    draft = replace(draft, marks=marks, names=replace(draft.names, mark="block {}".format)).noting(
        f"Found in the matrix: {blocks} blocks, with {added} put in the master, and {between:,} from between blocks."
    )
    try:
        draft = draft.untied()
    except DecompositionError:
        return None
    in_master = int((draft.marks == MASTER).sum())
    if not 0 < in_master <= master.sum() + _WIDEST_CUT * blocks or not _promising(draft.marks):
        return None
    stage = stages(draft.marks, draft.program.integer)
    return draft.finished(split_into(draft.program, stage, draft.marks, stage, draft.names))


def _promising(part: Array) -> bool:
    """The estimate: whether these parts are each small beside the whole, and large beside what links them."""
    in_master, sizes = int((part == MASTER).sum()), np.bincount(part)[1:]
    return len(sizes) > 0 and _LOPSIDED * in_master <= sizes.sum() and sizes.max() <= _LARGEST_SHARE * sizes.sum()


def _tiny(sizes: Array) -> Array:
    ordered = np.sort(sizes)
    return _TINY * sizes <= ordered[np.searchsorted(np.cumsum(ordered), sizes.sum() / 2)]


def _tidied(draft: _Draft, in_master: int) -> Arranged:
    """Tiny parts join the master if they are few, and else each other. The master had `in_master` columns."""
    master = draft.marks == MASTER
    part, moved = parts_beside(draft.program, master), int(master.sum()) - in_master
    if moved:
        draft = draft.noting(f"Moved into the master, which determines them: {counted(moved, 'variable')}.")
    sizes = np.bincount(part, minlength=1)[1:]
    if len(sizes) and (tiny := np.append(False, _tiny(sizes))).any():
        few = tiny[part].sum() <= max(master.sum(), _TINY)
        part = np.where(tiny[part], MASTER if few else len(tiny), part)
        part = np.searchsorted(np.unique(np.append(part, MASTER)), part)
        draft = draft.noting(f"Joined{' to the master' * bool(few)}: {counted(int(tiny.sum()), 'tiny subproblem')}.")
    return draft.finished(split_into(draft.program, part, draft.marks, (part != MASTER).astype(int), draft.names))


def _with_warning(split: Partition) -> Partition:
    subproblems = split.problem.subproblems
    sizes = np.diff(subproblems.column_start)
    if len(sizes) < 2 or sizes.max() < _NEARLY_ALL * sizes.sum():
        return split
    warning = (
        f"One subproblem holds nearly everything: {subproblems.name(int(sizes.argmax()))} has {sizes.max():,} of the "
        f"{sizes.sum():,} recourse variables. Split it, by its periods or scenarios, if the solve is slow."
    )
    return replace(split, note=f"{split.note}\n{warning}".strip())
