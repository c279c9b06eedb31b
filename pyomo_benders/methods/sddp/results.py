"""What a policy decides: in one stage, and along simulated paths."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_benders.errors import ModelError, did_you_mean
from pyomo_benders.methods.sddp.building import Part
from pyomo_benders.methods.sddp.states import States, by_name, shown
from pyomo_benders.multistage.simulation import interval
from pyomo_benders.problem.program import Array
from pyomo_benders.reporting.fans import Fan
from pyomo_benders.reporting.figure import plot_fans
from pyomo_benders.reporting.summary import Summary, summary_of


@dataclass(frozen=True)
class Passage:
    """Some paths' decisions in one stage, in the model's units and as costs.

    Path `paths[i]` had `outcomes[i]`, its cost counts `weights[i]` times, and the other arrays have it in `rows[i]`.
    """

    part: Part
    paths: Array
    outcomes: list[Any]
    weights: Array
    rows: Array
    values: Array
    costs: Array
    later: Array
    slopes: Array


class Decision(Mapping[str, Any]):
    """One stage's decision. `decision["volume"]` is a variable's value, or a dict of values by index.

    `cost` is the stage's own, and `cost_to_go` the policy's bound on all later stages, discounted to this one.
    `state` is the outgoing state. `marginal_values` says, for each incoming state variable, by how much one more unit
    changes the sum of those two: for a reservoir, it is the water value, negated. With integer variables in the stage,
    it is that of the LP relaxation.
    """

    def __init__(self, passage: Passage, i: int, states: States, sign: float) -> None:
        self._passage, self._row, self._states, self._sign = passage, int(passage.rows[i]), states, sign
        self.t, self.outcome = passage.part.t, passage.outcomes[i]
        self.cost = float(sign * passage.costs[self._row]) + 0.0
        self.cost_to_go = float(sign * passage.later[self._row]) + 0.0

    @cached_property
    def _values(self) -> dict[str, Any]:
        return by_name(self._passage.part.keys, self._passage.values[self._row, len(self._states.keys) :])

    @property
    def state(self) -> dict[str, Any]:
        return by_name(self._states.keys, self._passage.values[self._row, self._passage.part.state])

    @property
    def marginal_values(self) -> dict[str, Any]:
        return by_name(self._states.keys, self._sign * self._passage.slopes[self._row])

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"<Decision of stage {self.t}: cost {self.cost:.10g}, state {self.state}>"


class Simulation:
    """`costs` has each path's discounted total, `mean` their mean, and `interval` its 95% confidence interval.

    They estimate the policy's expected cost, even if it was trained with `risk`. `records[path][t]` is a Decision.
    """

    def __init__(self, passages: list[Passage], paths: int, stages: int, states: States, sign: float, policy: Any):
        self._passages, self._stages, self._states, self._sign = passages, stages, states, sign
        self._summary: Summary = summary_of(policy)
        self.costs = np.zeros(paths)
        for own in passages:
            self.costs[own.paths] += sign * own.weights * own.costs[own.rows]
        self.mean, self.interval = float(self.costs.mean()), interval(self.costs)

    def __repr__(self) -> str:
        low, high = self.interval
        return f"<Simulation of {len(self.costs):,} paths: mean {self.mean:.8g}, 95% interval {low:.8g} to {high:.8g}>"

    @cached_property
    def records(self) -> list[list[Decision]]:
        records: list[list[Decision]] = [[] for _ in self.costs]
        for own in sorted(self._passages, key=lambda own: own.part.t):
            for i, path in enumerate(own.paths.tolist()):
                records[path].append(Decision(own, i, self._states, self._sign))
        return records

    def series(self, name: str, marginal: bool = False) -> dict[str, Array]:
        """An array by path and stage for each member of a variable, or for "cost". It is NaN where a stage has none.

        The name may be that of one member, as "volume[north]". With `marginal`, a state's marginal values are given.
        """
        found: dict[str, Array] = {}
        width, names = len(self._states.keys), {"cost"} if not marginal else set()
        for own in self._passages:
            keys, numbers = (
                (self._states.keys, self._sign * own.slopes) if marginal else (own.part.keys, own.values[:, width:])
            )
            names.update(key[0] for key in keys)
            columns = {
                shown(key): numbers[:, j]
                for j, key in enumerate(keys)
                if name.startswith(key[0]) and name in (key[0], shown(key))
            }
            if name == "cost" and not columns and not marginal:
                columns = {name: self._sign * own.costs}
            for member, values in columns.items():
                if member not in found:
                    found[member] = np.full((len(self.costs), self._stages), np.nan)
                found[member][own.paths, own.part.t] = values[own.rows]
        if not found:
            kind = "state variable" if marginal else "variable"
            raise ModelError(f"No stage has a {kind} {name!r}.{did_you_mean(name, names)}")
        return found

    def plot(self, name: str, marginal: bool = False) -> Any:
        """A matplotlib figure with a fan chart of each of those `series` over the stages."""
        return plot_fans(self._fans(name, marginal))

    def _fans(self, name: str, marginal: bool = False) -> list[Fan]:
        series = self.series(name, marginal)
        return [Fan.of("marginal value of " * marginal + member, values) for member, values in series.items()]

    @property
    def _benders_summary(self) -> Summary:
        """What `benders.plot` and `benders.report` show."""
        low, high = self.interval
        estimate = (
            f"The mean of {len(self.costs):,} paths is {self.mean:.8g}, with the 95% interval {low:.8g} to {high:.8g}."
        )
        fans = [
            fan for marginal in (False, True) for name in self._states.indices for fan in self._fans(name, marginal)
        ]
        return replace(self._summary, message=f"{self._summary.message} {estimate}", fans=[*self._fans("cost"), *fans])
