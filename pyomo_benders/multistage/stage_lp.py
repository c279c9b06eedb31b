"""The LP of one stage, kept warm across states and outcomes, with the cuts that it needs and a proof for each bound."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.backends.editable import open_editable
from pyomo_benders.multistage.graph import Stage
from pyomo_benders.multistage.pool import Pool, Pools
from pyomo_benders.problem.program import Array, Program, cost_unit, row_of_entries
from pyomo_benders.problem.rows import from_rows

# At most so many of a pool's new cuts enter the LP unasked. The others enter once a solution violates them.
_NEWEST = 4
# The LP may hold so many cuts for each θ before the idle ones leave. It is also how many solves make a cut idle.
_HELD = 30
# A cut's row is divided until its terms are below this, so that the solver's tolerance stays above rounding error.
_LARGEST_TERMS = 2.0**17
# A scaled variable without a bound is hardly larger than this.
_FAR = 2.0**14
# A stage's matrix of up to so many rows times columns is multiplied faster as a dense one.
_DENSE = 20_000


class Link(NamedTuple):
    """A pool's cuts are on these columns. `theta` is the column that they bound, or −1 for none."""

    pool: Pool
    columns: Array
    theta: int


class Duals(NamedTuple):
    """The reduced costs, the multipliers of the stage's rows, and those of the `binding` among the `held` cuts.

    Each row of `held` has a cut's link, its number in the pool, and what turns its row's multiplier into its own.
    """

    rows: Array
    reduced: Array
    held: Array
    binding: Array
    multipliers: Array


class Solution(NamedTuple):
    """`values` ends with each exit's θ, in units of its pool. `cost` is the stage's own, without what follows.

    At every state z, this outcome's cost with all that follows is at least  value + slope·(z − this state).
    At this state it is at least `bound`, which exceeds `value` only in a stage with integer variables.
    """

    values: Array
    cost: float
    bound: float
    value: float
    slope: Array
    duals: Duals


class StageLP:
    """min cost·y + Σ weight·θ over a stage's rows and the cuts of its exits, for one state and outcome at a time."""

    def __init__(self, stage: Stage, pools: Sequence[Pools], backend: Backend) -> None:
        self.stage, self.backend, self.solves = stage, backend, 0
        own, exits = stage.program, [pools[future] for future, _, _ in stage.exits]
        self.links = [Link(p.optimality, stage.exits[e].columns, own.columns + e) for e, p in enumerate(exits)]
        self.links += [Link(p.feasibility, stage.exits[e].columns, -1) for e, p in enumerate(exits)]
        units = np.array([pool.optimality.unit for pool in exits])
        lower_bounds = np.array([pool.optimality.lower_bound for pool in exits]) / units
        base = own.with_columns(units * [weight for _, _, weight in stage.exits], None, lower_bounds, np.inf * units)
        # The solver's costs are the stage's divided by this.
        self.unit = cost_unit(np.append(np.abs(stage.numbers("cost")).max(axis=0), base.cost[own.columns :]))
        self.cost, self.lower, self.upper = base.cost / self.unit, base.lower.copy(), base.upper.copy()
        self.row_lower, self.row_upper = own.row_lower.astype(float), own.row_upper.astype(float)
        self.matrix = base.matrix.copy()
        self._entry_rows = row_of_entries(self.matrix)
        self._transposed = self._transpose()
        self.live = open_editable(backend, replace(base.relaxed(), cost=self.cost.copy()))
        self._incoming = np.arange(stage.incoming, dtype=np.int32)
        self._rows, self._columns = self._changing("row_lower", "row_upper"), self._changing("lower", "upper")
        self._outcome, self._state = 0, b""

        # The cuts in the LP are the rows  cut_rows·y[linked] ≥ cut_sides.
        self.linked = np.unique(np.concatenate([np.arange(own.columns, base.columns), *(e[1] for e in stage.exits)]))
        self.cut_rows, self.cut_sides = np.zeros((0, len(self.linked))), np.zeros(0)
        # Which cuts they are, as in `Duals`, and the last solve that needed each.
        self._held, self._used = np.zeros((0, 3)), np.zeros(0, int)
        self._places = [np.searchsorted(self.linked, link.columns) for link in self.links]
        self._seen, self._counts = [0] * len(self.links), [0] * len(self.links)
        self._room = _HELD * len(exits)

    def _transpose(self) -> Any:
        return self.matrix.toarray().T if len(self.row_lower) * len(self.cost) <= _DENSE else self.matrix.T

    def _changing(self, *names: str) -> Array:
        positions = [self.stage.changes[name].positions for name in names if name in self.stage.changes]
        return np.unique(np.concatenate([np.zeros(0, int), *positions])).astype(np.int32)

    def solve(self, state: Array, outcome: int, request: Request) -> Solution | None:
        """None if the solver finds no optimum, or if its duals prove none."""
        answer = self.run(state, state, outcome, request)
        return self.certified(answer, state) if answer.verdict is Verdict.OPTIMAL else None

    def run(self, lower: Array, upper: Array, outcome: int, request: Request) -> Answer:
        """Solve with the incoming state between two bounds, until the solution meets every cut of the pools."""
        self.load(outcome)
        if (key := lower.tobytes() + upper.tobytes()) != self._state:
            self._state = key
            self.live.change_bounds(self._incoming, lower, upper)
        self._update()
        while True:
            self.solves += 1
            answer = self.live.solve(request)
            if answer.values is None or answer.verdict is not Verdict.OPTIMAL or not self._separate(answer.values):
                return answer

    def towards(self, state: Array, outcome: int, outgoing: Array, request: Request) -> Array | None:
        """The values of the best solution with this outgoing state, if there is one. The stage must have one exit."""
        self.load(outcome)
        order = np.argsort(self.stage.exits[0].columns)
        columns = self.stage.exits[0].columns[order].astype(np.int32)
        self.live.change_bounds(columns, outgoing[order], outgoing[order])
        try:
            answer = self.run(state, state, outcome, request)
        finally:
            self.live.change_bounds(columns, self.lower[columns], self.upper[columns])
        return answer.values if answer.verdict is Verdict.OPTIMAL else None

    def load(self, outcome: int) -> None:
        """Put an outcome's numbers in place."""
        if outcome == self._outcome:
            return
        self._outcome = outcome
        for name, own in self.stage.changes.items():
            positions, values = own.positions, own.values[outcome]
            if name == "cost":
                self.cost[positions] = values / self.unit
                self.live.change_costs(positions.astype(np.int32), self.cost[positions])
            elif name == "entries":
                self.matrix.data[positions] = values
                self._transposed = self._transpose()
                self.live.change_entries(self._entry_rows[positions], self.matrix.indices[positions], values)
            else:
                getattr(self, name)[positions] = values
        if len(rows := self._rows):
            self.live.change_sides(rows, self.row_lower[rows], self.row_upper[rows])
        if len(columns := self._columns):
            self.live.change_bounds(columns, self.lower[columns], self.upper[columns])

    def program(self, outcome: int, state: Array | None) -> Program:
        """The LP with all cuts, in the solver's unit of cost. Without a state, the incoming one may be any."""
        self.load(outcome)
        for number, link in enumerate(self.links):
            if self._counts[number] < len(link.pool):
                self._hold(number, np.setdiff1d(np.arange(len(link.pool)), self._numbers(number)))
            self._seen[number] = len(link.pool)
        lower, upper, integer = self.lower.copy(), self.upper.copy(), np.zeros(len(self.cost), bool)
        integer[: self.stage.program.columns] = self.stage.program.integer
        if state is not None:
            lower[self._incoming], upper[self._incoming], integer[self._incoming] = state, state, False
        own = Program(self.cost.copy(), self.matrix, self.row_lower, self.row_upper, lower, upper, integer)
        return own.with_rows(self._sparse(self.cut_rows), self.cut_sides, np.full(len(self.cut_sides), np.inf))

    def certified(self, answer: Answer, state: Array) -> Solution | None:
        """The Lagrangian bound of the answer's duals for the loaded outcome, which holds whatever the solver got wrong.

        None if a reduced cost points to a bound that does not exist, by more than rounding explains.
        """
        if answer.values is None or answer.duals is None:
            return None
        values, count, incoming = answer.values, len(self.row_lower), self.stage.incoming
        duals = answer.duals[:count]
        sides = np.where(duals > 0, self.row_lower, self.row_upper)
        absent = np.isinf(sides)
        duals, sides[absent] = duals * ~absent, 0.0
        binding = (answer.duals[count:] > 0).nonzero()[0]
        multipliers, rows = answer.duals[count:].take(binding), self.cut_rows.take(binding, axis=0)
        self._used[binding] = self.solves
        reduced = self.cost - self._transposed @ duals
        reduced[self.linked] -= multipliers @ rows
        resting = np.where(reduced > 0, self.lower, self.upper)
        resting[:incoming] = state
        endless = np.isinf(resting)
        # Reduced costs on columns that are not at the bound to which they point should be rounding error. They are
        # looked at more closely only if they are not plainly so.
        loss = np.abs(reduced) @ np.where(endless, _FAR, np.abs(values - resting))
        if loss > tolerances.NOISE * abs(answer.bound) + tolerances.TIGHTEST:
            terms = np.abs(self.cost) + abs(self._transposed) @ np.abs(duals)
            terms[self.linked] += multipliers @ np.abs(rows)
            share = np.abs(reduced) / np.maximum(terms, 0.2)
            if (share[endless] > tolerances.DUAL).any():
                return None
            endless[incoming:] |= share[incoming:] <= tolerances.NOISE
        bound = (
            duals @ sides + multipliers @ self.cut_sides.take(binding) + reduced @ np.where(endless, values, resting)
        )
        bound = bound * self.unit + self.stage.offsets[self._outcome]
        reduced *= self.unit
        proof = Duals(duals * self.unit, reduced, self._held, binding, multipliers)
        return Solution(values, self.own_cost(values), bound, bound, reduced[:incoming], proof)

    def own_cost(self, values: Array) -> float:
        columns = self.stage.program.columns
        return self.cost[:columns] @ values[:columns] * self.unit + self.stage.offsets[self._outcome]

    def violating(self, values: Array) -> Array:
        """Which rows of values violate a cut of the pools."""
        found = np.zeros(len(values), bool)
        for pool, columns, theta in self.links:
            if len(pool):
                level = pool.at(values[:, columns])
                if theta < 0:
                    found |= level > tolerances.SOLVER_DIGITS
                else:
                    found |= level - values[:, theta] * pool.unit > tolerances.NOISE * (np.abs(level) + pool.unit)
        return found

    def _update(self) -> None:
        """Drop the cuts that have long been idle, and take in the newest."""
        if len(self._held) > self._room:
            kept = self._used >= self.solves - _HELD
            self.live.keep_rows(np.append(np.ones(len(self.row_lower), bool), kept))
            self._held, self._used = self._held[kept], self._used[kept]
            self.cut_rows, self.cut_sides = self.cut_rows[kept], self.cut_sides[kept]
            self._counts = np.bincount(self._held[:, 0].astype(int), minlength=len(self.links)).tolist()
            self._room = len(self._held) + _HELD * len(self.stage.exits)
        for number, link in enumerate(self.links):
            if (count := len(link.pool)) > self._seen[number]:
                self._hold(number, np.arange(max(self._seen[number], count - _NEWEST), count))
                self._seen[number] = count

    def _separate(self, values: Array) -> bool:
        """Take in the cuts that the values violate most, and say whether there were any."""
        found = False
        for number, (pool, columns, theta) in enumerate(self.links):
            if self._counts[number] < len(pool):
                level = values[theta] * pool.unit if theta >= 0 else 0.0
                excess = pool.slopes @ values[columns] + pool.constants
                cuts = (excess > level + tolerances.NOISE * (abs(level) + pool.unit)).nonzero()[0]
                if len(cuts):
                    excess[self._numbers(number)] = -np.inf
                    cuts = cuts[np.argsort(excess[cuts])[-_NEWEST:]]
                    if len(cuts := cuts[excess[cuts] > -np.inf]):
                        self._hold(number, cuts)
                        found = True
        return found

    def _numbers(self, link: int) -> Array:
        return self._held[self._held[:, 0] == link, 1].astype(int)

    def _hold(self, number: int, cuts: Array) -> None:
        pool, _, theta = self.links[number]
        divisors = np.maximum(pool.unit, pool.sizes[cuts] / _LARGEST_TERMS)
        rows, sides = np.zeros((len(cuts), len(self.linked))), pool.constants[cuts] / divisors
        rows[:, self._places[number]] = pool.slopes[cuts] / -divisors[:, None]
        if theta >= 0:
            rows[:, theta - len(self.cost)] = pool.unit / divisors
        self.live.add_rows(self._sparse(rows), sides, np.full(len(cuts), np.inf))
        held = np.empty((len(cuts), 3))
        held[:, 0], held[:, 1], held[:, 2] = number, cuts, self.unit / divisors
        self._held, self._used = np.concatenate([self._held, held]), np.append(self._used, [self.solves] * len(cuts))
        self.cut_rows, self.cut_sides = np.concatenate([self.cut_rows, rows]), np.concatenate([self.cut_sides, sides])
        self._counts[number] += len(cuts)

    def _sparse(self, rows: Array) -> sparse.csr_array:
        row, place = rows.nonzero()
        starts = row.searchsorted(np.arange(len(rows) + 1))
        return from_rows(rows[row, place], self.linked[place], starts, len(self.cost))


def phase_one(stage: Stage, pools: Sequence[Pools], backend: Backend) -> StageLP:
    """The LP that minimizes by how much the stage's rows, and the feasibility cuts of its exits, are missed."""
    own = stage.program
    slack = sparse.hstack([sparse.eye_array(own.rows), -sparse.eye_array(own.rows)], format="csr")
    ones = np.ones(2 * own.rows)
    elastic = own.costless().with_columns(ones, slack, 0 * ones, np.inf * ones)
    changes = {name: change for name, change in stage.changes.items() if name != "cost"}
    if entries := changes.get("entries"):  # each row has gained two entries, at its end
        shift = 2 * row_of_entries(own.matrix)[entries.positions]
        changes["entries"] = replace(entries, positions=entries.positions + shift)
    exits = [way._replace(future=e, weight=1.0) for e, way in enumerate(stage.exits)]
    missed = [Pools(pools[future].feasibility, Pool(len(columns))) for future, columns, _ in stage.exits]
    return StageLP(Stage(elastic, stage.incoming, changes, 0 * stage.offsets, stage.labels, exits), missed, backend)
