"""Two ways to find the deepest cut: one large problem, or projections guided by classical cuts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.clock import Clock
from pyomo_benders.cuts.center import Center
from pyomo_benders.cuts.frame import Frame
from pyomo_benders.cuts.normalizations import Normalization
from pyomo_benders.cuts.projectors import Projection, Task
from pyomo_benders.oracles.base import Evaluation, Feasible, Infeasible, Query
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, JOINT_CUT, Cuts
from pyomo_benders.problem.program import Array

# With less weight than this on γ, dividing by it would turn the duals' errors into a cut's.
_LEAST_OBJECTIVE_WEIGHT = 1e-4
# Projections keep this many classical cuts, and take this many from one infeasible point.
_KEPT, _PER_POINT = 100, 10


@dataclass(frozen=True)
class Tools:
    """What a separation works with. `evaluate` solves the subproblems, and notes the point as a candidate.

    `rows` is the oracle with the subproblems' rows, if there is one in this process. It is the one that `evaluate`
    asks if the normalization weighs multipliers. The cuts of `rows` are for its own groups.
    """

    normalization: Normalization
    frame: Frame
    rows: LinearOracle | None
    evaluate: Callable[[Query], Evaluation]
    backend: Backend
    clock: Clock


class Separation(ABC):
    """Finds the cut whose violation is largest when it is divided by the tools' normalization."""

    def __init__(self, tools: Tools) -> None:
        self.tools, self.frame = tools, tools.frame
        self.weights: tuple[Array, float] | None = None
        if tools.normalization.weights is not None:
            assert tools.rows is not None
            _, technology, numbers = tools.rows.stacked()
            of_rows, of_objective = tools.normalization.weights(technology, tools.frame)
            self.weights = np.bincount(numbers, of_rows, tools.rows.rows), of_objective

    @abstractmethod
    def separate(self, point: Array, theta: Array) -> tuple[Cuts, float]:
        """Valid cuts that add up to the deepest one, and its depth. No cuts if none was found."""

    def leftovers(self) -> Cuts:
        """The classical cuts that were made on the way."""
        return self._nothing()[0]

    def inherit(self, earlier: Separation) -> None:  # noqa: B027
        """Take over what a separation in the same frame, but on a wider master, has learnt."""

    def _nothing(self) -> tuple[Cuts, float]:
        return Cuts.none(self.frame.master.columns), 0.0

    def _inside(self, projection: Projection) -> Array:
        master = self.frame.master
        point = np.clip(projection.point[:-1], master.lower, master.upper)
        # An interior-point method stops just short of a bound, which would leave closed columns open.
        return np.where(master.integer & (point - master.lower < tolerances.INTEGRALITY), master.lower, point)


class Direct(Separation):
    """Projects onto the whole relaxation at once. The problem is built once and kept."""

    def __init__(self, tools: Tools) -> None:
        super().__init__(tools)
        assert tools.rows is not None
        self._rows, (program, technology, self._numbers) = tools.rows, tools.rows.stacked()
        body = self.frame.epigraph(program, technology)
        weights = self.weights and np.concatenate(
            [np.zeros(self.frame.master.rows), self.weights[0][self._numbers], [self.weights[1]]]
        )
        task = Task(body, self.frame.size, weights, tools.backend, tools.clock)
        self._projector = tools.normalization.projector(task, self.frame)

    def separate(self, point: Array, theta: Array) -> tuple[Cuts, float]:
        with self.tools.clock.charge("separation"):
            found = self._projector.project(self.frame.place(point, theta))
        if found is None or found.depth <= tolerances.VIOLATION:
            return self._nothing()
        multipliers = np.bincount(self._numbers, found.duals[self.frame.master.rows : -1], self._rows.rows)
        weight, cuts = found.duals[-1], self._rows.cuts_from(multipliers, 0.0)
        if weight > _LEAST_OBJECTIVE_WEIGHT * np.abs(cuts.slope.data).max(initial=0.0) and weight > tolerances.NOISE:
            cuts = self._rows.cuts_from(multipliers * self.frame.beta / weight, 1.0)
        self.tools.evaluate(Query(self._inside(found)))
        return cuts.take(np.flatnonzero(np.isfinite(cuts.constant))), found.depth


@dataclass(frozen=True)
class _Known:
    """Classical cuts, and what they say in the frame:  normal·z ≥ side,  giving way by `weight` per unit of depth."""

    cuts: Cuts
    normal: Array
    side: float
    weight: float


class Projections(Separation):
    """The Guided Projections Algorithm: project onto the classical cuts so far, and make one more near that point.

    The classical cuts are kept from one separation to the next, so a few `rounds` are enough. The subproblems are
    asked by the in-out rule. A `local` separation, as in a tree, asks at the projection itself, and leaves at their
    lower bound the integer variables that the target has there, which is cheap. The last projection is always over
    the whole master.
    """

    def __init__(self, tools: Tools, rounds: int = 5, local: bool = False) -> None:
        super().__init__(tools)
        self._rounds, self._local, self._domain = rounds, local, self.frame.domain()
        self._known: list[_Known] = []
        self._center = Center()
        self._center.learn(self.frame.core[:-1], self.frame.core[-1], cut_off=True)

    def inherit(self, earlier: Separation) -> None:
        if isinstance(earlier, Projections):
            self._known = earlier._known

    def leftovers(self) -> Cuts:
        return Cuts.join([super().leftovers(), *(cut.cuts for cut in self._known)])

    def separate(self, point: Array, theta: Array) -> tuple[Cuts, float]:
        target, master = self.frame.place(point, theta), self.frame.master
        face = np.where(self._local & master.integer & (point == master.lower), master.lower, master.upper)
        for _ in range(self._rounds):
            found = self._project(target, face)
            if found is None or not self._refine(found):
                break
        found = self._project(target, master.upper)
        if found is None or found.depth <= tolerances.VIOLATION:
            return self._nothing()
        shares = found.duals[self.frame.master.rows :]
        used = shares > tolerances.DUAL * shares.max(initial=0.0)
        cuts = self._combine([self._known[k] for k in np.flatnonzero(used)], shares[used], point)
        self._known = [self._known[k] for k in np.argsort(used, kind="stable")][-max(_KEPT, used.sum()) :]
        return cuts, found.depth

    def _refine(self, found: Projection) -> bool:
        """Learn one more classical cut. False if the projection is already in the epigraph."""
        point = self._inside(found)
        widen = found.depth * self.weights[0] if self.weights is not None and found.depth else None
        trial = point if widen is not None or self._local else self._center.trial(point)
        evaluation = self.tools.evaluate(Query(trial, widen=widen))
        new = self._learn(evaluation)
        left = max(cut.side - cut.normal @ found.point - found.depth * cut.weight for cut in new)
        cut_off = left > tolerances.VIOLATION * max(1.0, abs(found.point[-1]))
        if widen is None:
            value = self.frame.place(trial, evaluation.costs)[-1] if isinstance(evaluation, Feasible) else np.inf
            self._center.learn(trial, value, cut_off)
        return cut_off or trial is not point

    def _learn(self, evaluation: Evaluation) -> list[_Known]:
        """Each batch is one half-space: a feasibility cut, a joint cut, or one cut for each θ."""
        cuts = evaluation.cuts
        if isinstance(evaluation, Infeasible):
            batches = [cuts.take(k) for k in np.flatnonzero(cuts.group == FEASIBILITY_CUT)[:_PER_POINT, None]]
        else:
            batches = [own for own in (cuts.where(cuts.group == JOINT_CUT), cuts.where(cuts.group >= 0)) if len(own)]
        new = []
        for batch in batches:
            normal, side = self.frame.half_space(batch)
            weight, scale = 0.0, 1.0 if normal[-1] else float(np.abs(normal).max()) or 1.0
            if self.weights is not None and batch.multipliers is not None:
                weight = float((abs(batch.multipliers) @ self.weights[0]).sum())
                weight = weight / self.frame.beta + self.weights[1] if normal[-1] else weight
            new.append(_Known(batch, normal / scale, side / scale, weight / scale))
        self._known += new
        return new

    def _project(self, target: Array, upper: Array) -> Projection | None:
        known, body = self._known, replace(self._domain, upper=np.append(upper, np.inf))
        if not known:
            return Projection(target, 0.0, np.zeros(body.rows))
        weights = np.append(np.zeros(body.rows), [cut.weight for cut in known])
        sides = np.array([cut.side for cut in known])
        body = body.with_rows(sparse.csr_array(np.array([cut.normal for cut in known])), sides, sides + np.inf)
        with self.tools.clock.charge("separation"):
            task = Task(body, self.frame.size, weights, self.tools.backend, self.tools.clock)
            return self.tools.normalization.projector(task, self.frame).project(target)

    def _combine(self, known: list[_Known], shares: Array, point: Array) -> Cuts:
        """Each group's mean of the optimality cuts; the feasibility cuts stay apart, which is stronger."""
        kinds = np.array([min(cut.cuts.group[0], 0) for cut in known], int)
        found = [self._nothing()[0], *(known[k].cuts for k in np.flatnonzero(kinds == FEASIBILITY_CUT))]
        for alike in (np.flatnonzero(kinds == kind) for kind in (JOINT_CUT, 0) if kind in kinds):
            cuts = Cuts.join([known[k].cuts for k in alike])
            groups, target = np.unique(cuts.group, return_inverse=True)
            weights = np.repeat(shares[alike] / shares[alike].sum(), len(groups))
            found.append(self._lifted(cuts.combine(weights, target, groups), point))
        return Cuts.join(found)

    def _lifted(self, mean: Cuts, point: Array) -> Cuts:
        """A lifted coefficient is concave in the other rows' multipliers, so lifting their mean beats the mean."""
        if mean.multipliers is None or not mean.multipliers.nnz or self.tools.rows is None:
            return mean
        with self.tools.clock.charge("separation"):
            lifted = self.tools.rows.cuts_from(mean.multipliers.sum(axis=0), 1.0, lifted=True)
        return replace(lifted, group=mean.group) if lifted.at(point).sum() > mean.at(point).sum() else mean
