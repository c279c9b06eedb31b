"""Strengthen the cones that binary variables switch off. Nothing changes where the integers are integral.

If y = 0 forces v to 0, then  t ≥ v²  can be  t·y ≥ v²,  which is far tighter at a fractional y: see Günlük and
Linderoth, "Perspective reformulation and applications". The same holds for every power and for exp.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.program import Array, Program, row_maxima, scale_rows
from pyomo_benders.problem.ranges import implied_bounds, ranges, switched_off
from pyomo_benders.problem.terms import EXPONENTIAL, Terms, least_a, reach

# A derived bound beyond this would make a big-M row, which does more harm than good.
_LARGEST_BOUND = 1e6


@dataclass(frozen=True)
class Strengthened:
    """`cones` has the cone behind each new row of the program."""

    program: Program
    terms: Terms
    cones: Array
    perspectives: int


def strengthen(program: Program, terms: Terms) -> Strengthened:
    """The same model, with each cone that a binary switches off in its perspective form."""
    if not program.integer.any() or not terms.cones:
        return Strengthened(program, terms, np.zeros(0, int), 0)
    program, cones = _with_closing_rows(program, terms)
    perspectives = 0
    for off in (0, 1):
        terms, count = _in_perspective(terms, _switches(program, terms, off), off)
        perspectives += count
    return Strengthened(program, terms, cones, perspectives)


def _switches(program: Program, terms: Terms, off: int) -> Array:
    """For each cone's a, b and c, a binary column that leaves only its constant when at `off`; −1 for none."""
    pattern = abs(terms.matrix[: 3 * terms.cones]).sign()
    covered = (pattern @ switched_off(program, off)).tocoo()
    whole = covered.data == np.diff(pattern.indptr)[covered.row]
    switch = np.full(3 * terms.cones, -1)
    switch[covered.row[whole]] = covered.col[whole]
    return terms.triples(switch)


def _with_closing_rows(program: Program, terms: Terms) -> tuple[Program, Array]:
    """Where an integer variable brings a or b to 0, c is 0 too. No tangent says so, but  |c| ≤ bound·y  does."""
    (least, most), constant = ranges(terms.matrix, *implied_bounds(program)), terms.triples(terms.constant)
    least, most = terms.triples(least) + constant, terms.triples(most) + constant
    limit = np.where(np.isfinite(most[0] + most[1]), reach(terms.power, most[0], most[1]), np.inf)
    bounds = np.maximum(np.minimum([most[2], -least[2]], limit), 0.0)

    b, c = (terms.matrix[k : 3 * terms.cones : 3] for k in (1, 2))
    fractional = row_maxima(b, 1.0 * (~program.integer[b.indices] | (b.data % 1 != 0))) > 0
    counts = ~fractional & (constant[1] % 1 == 0) & (np.diff(b.indptr) > 0)
    switch = _switches(program, terms, 0)
    closer = np.where((constant[:2] == 0) & ~counts, switch[:2], -1).max(axis=0)
    known = (switch[2] >= 0) & (constant[2] == 0) & ((switch[2] == closer) | (switch[2] == switch[1]))
    opening = scale_rows(b, 1.0 * counts) + _picks(closer, 1.0, program.columns)
    wanted = (counts | (closer >= 0)) & ~known & (terms.power != EXPONENTIAL)

    cones = []
    for sign, bound, extreme in zip((1.0, -1.0), bounds, (most[2], -least[2]), strict=True):
        own = np.flatnonzero(wanted & (bound <= _LARGEST_BOUND) & (extreme > 0))
        rows = sparse.csr_array(sign * c[own] - scale_rows(opening[own], bound[own]))
        sides = bound[own] * (constant[1] * counts)[own] - sign * constant[2, own]
        program = program.with_rows(rows, np.full(len(own), -np.inf), sides)
        cones.append(own)
    return program, np.concatenate(cones)


def _picks(column: Array, entries: Array | float, width: int) -> sparse.csr_array:
    """One entry in each row whose column is not −1."""
    rows = np.flatnonzero(column >= 0)
    return sparse.csr_array((np.broadcast_to(entries, len(column))[rows], (rows, column[rows])), (len(column), width))


def _in_perspective(terms: Terms, switch: Array, off: int) -> tuple[Terms, int]:
    """With z the switch's distance from `off`, take (1 − z) times the cone's point at z = 0 from its arguments."""
    a, b, c = terms.triples(terms.constant)
    switch = np.where(terms.concave, switch[0], switch[2])
    rest = np.array([np.where(terms.concave, a, least_a(terms.power, b, c)), b, c])
    rest[2] = np.where(terms.concave, reach(terms.power, a, b), c)
    constant_b = (np.diff(terms.matrix.indptr)[1 : 3 * terms.cones : 3] == 0) & (b > 0)
    chosen = constant_b & (switch >= 0) & (rest[0] >= 0) & (np.abs(rest) <= _LARGEST_BOUND**2).all(axis=0)
    others = np.zeros(len(terms.constant) - 3 * terms.cones, int)
    rest = np.append(np.where(chosen, rest, 0.0).T, others)
    columns = np.append(np.repeat(np.where(chosen, switch, -1), 3), others - 1)
    matrix = terms.matrix + _picks(columns, -rest if off else rest, terms.matrix.shape[1])
    matrix.eliminate_zeros()
    return replace(terms, matrix=matrix, constant=terms.constant if off else terms.constant - rest), int(chosen.sum())
