"""Find the point of a polyhedron nearest to a target. The duals of that problem are the deepest cut.

By Theorem 2.1 of Hosseini, "Accelerating Benders Decomposition", normalizing a cut's coefficients by a norm is
the dual of projecting in the dual norm. Each class here is one shape of that projection.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends import conic
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.backends.clock import Clock
from pyomo_benders.problem.program import Array, Program

# The price of a step along an axis, until a user's normalization has shown cheaper directions.
_DEAR = 1e4
_GAUGE_ROUNDS = 100


@dataclass(frozen=True)
class Projection:
    """The nearest point, its distance, and the duals of the polyhedron's rows."""

    point: Array
    depth: float
    duals: Array


@dataclass(frozen=True)
class Task:
    """The first `size` columns of `body` are the space to project in. `weights` has one entry for each row."""

    body: Program
    size: int
    weights: Array | None
    backend: Backend
    clock: Clock

    @property
    def space(self) -> sparse.csr_array:
        return sparse.eye_array(self.size, self.body.columns, format="csr")


class Projector(ABC):
    """Finds the point of a task's polyhedron that is nearest to a target, in one way of measuring distance."""

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def project(self, target: Array) -> Projection | None:
        """None if no point can be reached, or the solver fails."""

    def _projection(self, answer: Answer) -> Projection | None:
        self.task.clock.check()
        if answer.verdict is not Verdict.OPTIMAL or answer.values is None or answer.duals is None:
            return None
        return Projection(answer.values[: self.task.size], answer.bound, answer.duals[: self.task.body.rows])


class _Linear(Projector):
    """An LP whose last rows tie the point to the target. Only their sides change, so it stays warm."""

    def _open(self, program: Program, ties: sparse.sparray) -> None:
        self._program, unset = program, np.zeros(ties.shape[0])
        self._live = self.task.backend.open(program.with_rows(sparse.csr_array(ties), unset, unset))

    def _solve(self, lower: Array, upper: Array) -> Answer:
        self._live.set_row_bounds(np.append(self._program.row_lower, lower), np.append(self._program.row_upper, upper))
        return self._live.solve(Request(self.task.clock))

    def _with_steps(self, count: int, matrix: sparse.sparray | None = None, price: float = 1.0) -> Program:
        return self.task.body.with_columns(np.full(count, price), matrix, np.zeros(count), np.full(count, np.inf))


class InBox(_Linear):
    """The ℓ∞ distance, for the ℓ1 norm of the coefficients."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        size, step = task.size, task.body.columns  # the rows are  z + step  and  −z + step
        entries = np.column_stack([np.repeat([1.0, -1.0], size), np.ones(2 * size)]).ravel()
        columns = np.column_stack([np.tile(np.arange(size), 2), np.full(2 * size, step)]).ravel()
        ties = sparse.csr_array((entries, columns, 2 * np.arange(2 * size + 1)), shape=(2 * size, step + 1))
        self._open(self._with_steps(1), ties)

    def project(self, target: Array) -> Projection | None:
        return self._projection(self._solve(np.append(target, -target), np.full(2 * len(target), np.inf)))


class AlongAxes(_Linear):
    """The ℓ1 distance, for the ℓ∞ norm of the coefficients."""

    def __init__(self, task: Task, price: float = 1.0) -> None:
        super().__init__(task)
        axes = sparse.eye_array(task.size)
        self._open(self._with_steps(2 * task.size, price=price), sparse.hstack([task.space, axes, -axes]))

    def project(self, target: Array) -> Projection | None:
        return self._projection(self._solve(target, target))


class _AlongDirections(_Linear):
    def _allow(self, direction: Array) -> None:
        """Let the point move along a direction, at a price of 1 per step."""
        column = sparse.csc_array(np.append(np.zeros(self._program.rows), -direction)[:, None])
        self._live.add_columns(np.ones(1), column, np.zeros(1), np.array([np.inf]))


class TowardsCore(_AlongDirections):
    """The share of the way to a core point. With `odds`, that share against the rest of the way."""

    def __init__(self, task: Task, core: Array, odds: bool) -> None:
        super().__init__(task)
        self._core, self._odds, self._used = core, odds, False
        self._open(task.body, task.space)

    def project(self, target: Array) -> Projection | None:
        if self._used:
            self._live.keep_columns(np.arange(self.task.body.columns + 1) < self.task.body.columns)
        self._used = True
        self._allow(self._core - target)
        found = self._projection(self._solve(target, target))
        if found is None or not self._odds:
            return found
        return replace(found, depth=found.depth / max(1 - found.depth, tolerances.NOISE))


class ByGauge(AlongAxes, _AlongDirections):
    """For any convex normalization: each of its subgradients is a direction that costs 1, found as needed."""

    def __init__(self, task: Task, gauge: Callable[[Array], float]) -> None:
        scale = gauge(np.ones(task.size)) / task.size or 1.0
        super().__init__(task, price=_DEAR)
        self._gauge = lambda coefficients: gauge(coefficients) / scale
        self._scale = scale

    def project(self, target: Array) -> Projection | None:
        for _ in range(_GAUGE_ROUNDS):
            answer = self._solve(target, target)
            if answer.duals is None:
                break
            coefficients = -answer.duals[self._program.rows :]
            if self._gauge(coefficients) <= 1 + tolerances.DUAL:
                break
            step = tolerances.DUAL * np.abs(coefficients).max()
            rises = [self._gauge(coefficients + d) - self._gauge(coefficients - d) for d in step * np.eye(len(target))]
            self._allow(np.array(rises) / (2 * step))
        found = self._projection(answer)
        return None if found is None else replace(found, depth=found.depth / self._scale)


class ByWidening(_Linear):
    """The point stays where it is, and each row gives way by its weight times the depth."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        body, weights = task.body, task.weights
        assert weights is not None
        # A row with two sides gives way in both directions, so its upper side becomes a row of its own.
        self._ranged = ranged = np.flatnonzero(
            (weights > 0) & np.isfinite(body.row_lower) & np.isfinite(body.row_upper)
        )
        upper = body.row_upper.copy()
        upper[ranged] = np.inf
        split = replace(body, row_upper=upper).with_rows(
            body.matrix[ranged], np.full(len(ranged), -np.inf), body.row_upper[ranged]
        )
        give = np.append(weights, weights[ranged]) * np.where(np.isfinite(split.row_lower), 1.0, -1.0)
        program = split.with_columns(np.ones(1), sparse.csr_array(give[:, None]), np.zeros(1), np.array([np.inf]))
        self._open(program, sparse.eye_array(task.size, program.columns))

    def project(self, target: Array) -> Projection | None:
        answer = self._solve(target, target)
        if answer.duals is not None:
            answer.duals[self._ranged] += answer.duals[self.task.body.rows : self._program.rows]
        return self._projection(answer)


class InBall(Projector):
    """The ℓq distance, for the ℓp norm of the coefficients, 1/p + 1/q = 1: a conic problem."""

    def __init__(self, task: Task, q: float) -> None:
        super().__init__(task)
        size, first, shares = task.size, task.body.columns, 0 if q == 2 else task.size
        free = np.full(1 + shares, np.inf)
        program = task.body.with_columns(np.append(1.0, np.zeros(shares)), None, -free, free)
        if q == 2:
            columns, cones = np.append(first, np.arange(size)), [conic.second_order_cone(size + 1)]
            self._places = np.arange(1, size + 1)
        else:
            # ‖d‖_q ≤ t  if  |d_i| ≤ r_i^(1/q) · t^(1 − 1/q)  with  Σ r_i = t.
            total = np.concatenate([np.zeros(first), [-1.0], np.ones(size)])
            program = program.with_rows(sparse.csr_array(total[None, :]), np.zeros(1), np.zeros(1))
            columns = np.column_stack([first + 1 + np.arange(size), np.full(size, first), np.arange(size)]).ravel()
            cones, self._places = [conic.power_cone(1 / q)] * size, 3 * np.arange(size) + 2
        self._length = len(columns)
        picks = sparse.eye_array(program.columns, format="csr")[columns]
        self._conic = conic.ConicProgram(program, picks, cones, task.clock)

    def project(self, target: Array) -> Projection | None:
        shift = np.zeros(self._length)
        shift[self._places] = -target
        return self._projection(self._conic.solve(shift))
