"""Clarabel: a linear program with further rows that must lie in cones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Verdict
from pyomo_benders.backends.clock import Clock
from pyomo_benders.problem.program import Array, Program


def second_order_cone(size: int) -> Any:
    """(t, d) with ‖d‖₂ ≤ t."""
    return clarabel.SecondOrderConeT(size)


def exponential_cone() -> Any:
    """(c, b, a) with b·exp(c / b) ≤ a."""
    return clarabel.ExponentialConeT()


def power_cone(alpha: float) -> Any:
    """(r, t, d) with |d| ≤ r^alpha · t^(1 − alpha)."""
    return clarabel.PowerConeT(alpha)


class ConicProgram:
    """The program with  matrix·x + shift ∈ cones.  Only the shift changes, so the factorization's layout is kept."""

    def __init__(
        self, program: Program, matrix: sparse.csr_array, cones: Sequence[Any], clock: Clock, tight: bool = False
    ) -> None:
        rows = sparse.vstack([program.matrix, sparse.eye_array(program.columns)], format="csr")
        lower, upper = np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)
        equal = np.flatnonzero(lower == upper)
        below, above = (np.flatnonzero(np.isfinite(side) & (lower != upper)) for side in (lower, upper))
        # Clarabel's form is  A·x + s = b,  s in the cones.
        self._origin = np.concatenate([equal, above, below])
        self._sign = np.concatenate([np.ones(len(equal) + len(above)), -np.ones(len(below))])
        self._sides = np.concatenate([upper[equal], upper[above], -lower[below]])
        self._rows, self._clock = program.rows, clock
        stacked = sparse.vstack([rows[equal], rows[above], -rows[below], -matrix], format="csc")
        linear = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        settings.max_threads = 1
        if tight:
            settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerances.TIGHTEST / 10
            settings.equilibrate_min_scaling, settings.equilibrate_max_scaling = 1e-7, 1e7
        no_squares = sparse.csc_array((program.columns, program.columns))
        sides = np.append(self._sides, np.zeros(matrix.shape[0]))
        self._solver = clarabel.DefaultSolver(no_squares, program.cost, stacked, sides, [*linear, *cones], settings)
        self._solver.set_termination_callback(lambda _: not clock.remaining)

    def propose(self, shift: Array) -> tuple[Array | None, Array | None]:
        """The values and the cones' duals, however accurate. If it is infeasible, the duals are meant to prove that."""
        self._solver.update(b=np.append(self._sides, shift))
        solution = self._solver.solve()
        self._clock.check()
        values, duals, status = np.array(solution.x), np.array(solution.z)[len(self._sign) :], str(solution.status)
        if "DualInfeasible" in status or not (np.isfinite(values).all() and np.isfinite(duals).all()):
            return None, None
        return None if "PrimalInfeasible" in status else values, duals

    def solve(self, shift: Array, enough: float = 0.0) -> Answer:
        """If Clarabel stalls, relative residuals and a gap below `enough` count as optimal."""
        self._solver.update(b=np.append(self._sides, shift))
        solution = self._solver.solve()
        gap = abs(solution.obj_val - solution.obj_val_dual) / max(1.0, abs(solution.obj_val))
        near = str(solution.status) == "AlmostSolved" and max(solution.r_prim, solution.r_dual, gap) < enough
        if solution.status != clarabel.SolverStatus.Solved and not near:
            return Answer(Verdict.UNFINISHED, detail=str(solution.status))
        weights = -self._sign * np.array(solution.z)[: len(self._sign)]
        duals = np.bincount(self._origin, weights, self._rows)[: self._rows].astype(float)
        return Answer(Verdict.OPTIMAL, np.array(solution.x), solution.obj_val, duals)
