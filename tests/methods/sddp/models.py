"""Problems of many stages, and HiGHS on their scenario trees as the oracle."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders
from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Request, Verdict
from pyomo_benders.backends.clock import Clock
from pyomo_benders.plugin.compile import compile_model


def truth(model):
    """The status and the optimum by HiGHS on the whole model, asked so that its answers are not ambiguous."""
    compiled = compile_model(model)
    program, highs = compiled.program, backend("highs", "mip_solver", {"presolve": "off"})
    if not program.columns:
        return ("optimal", program.offset) if program.admits(np.zeros(0)) else ("infeasible", None)
    if highs.solve(program.costless(), Request(Clock())).verdict is not Verdict.OPTIMAL:
        return "infeasible", None
    if highs.solve(program.directions(), Request(Clock())).bound < -1e-9:
        return "unbounded", None
    value = program.cost @ highs.solve(replace(program, offset=0.0), Request(Clock())).values + program.offset
    return "optimal", -value if compiled.maximize else value


def stock(b, t, before, demand):
    """Buy at a price that rises, hold at most 10, and meet the demand."""
    b.stock = pyo.Var(bounds=(0, 10))
    b.bought = pyo.Var(domain=pyo.NonNegativeReals)
    b.balance = pyo.Constraint(expr=b.stock == before.stock + b.bought - demand)
    return (1 + t) * b.bought + 0.25 * b.stock


DEMANDS = [[2], [1, 3, 6, 8], [2, 4, 5, 9], [0, 3, 4, 7]]


class RandomStages:
    """Small stages with every kind of row and bound, whose outcomes change sides, costs, bounds or entries.

    The model's variables are `units` times the plain ones, and its costs `price` times.
    """

    def __init__(self, seed, integer=None, units=1.0, price=1.0):
        self.rng = rng = np.random.default_rng(seed)
        self.integer, self.units, self.price = integer, units, price
        count, self.width = int(rng.integers(2, 5)), int(rng.integers(1, 4))
        self.wild, self.slack = rng.choice([0.0, 0.15, 0.5]), rng.choice([1.0, 0.8, 0.4])
        sizes = [int(rng.choice([1, 1, 2])), *rng.integers(1, 6 if count < 4 and not integer else 4, count - 1)]
        self.data = [self._stage() for _ in sizes]
        self.outcomes = [self._outcomes(own, size) for own, size in zip(self.data, sizes, strict=True)]
        self.initial = {"x": {j: float(rng.integers(0, 2)) * units for j in range(self.width)}}
        self.sign = int(rng.choice([1, -1]))
        self.keywords = {"discount": rng.choice([1.0, 0.9]), "sense": pyo.minimize if self.sign > 0 else pyo.maximize}
        if rng.random() < 0.4:
            self.keywords["risk"] = (rng.choice([0.3, 0.9]), rng.choice([0.5, 0.8]))
        if (kind := rng.random()) < 0.35:
            self.keywords["transition"] = [self._chances(a, b) for a, b in zip(sizes, sizes[1:], strict=False)]
        elif kind < 0.7:
            self.keywords["probability"] = [self._chances(1, size)[0] for size in sizes]

    def _chances(self, rows, count):
        weights = self.rng.integers(0, 4, (rows, count)) + np.eye(count)[self.rng.integers(0, count, rows)]
        return weights / weights.sum(axis=1, keepdims=True)

    def _stage(self):
        rng, columns, rows = self.rng, self.width + int(self.rng.integers(1, 4)), int(self.rng.integers(1, 4))
        endless = rng.random((2, columns)) < self.wild * np.array([[0.4], [1.0]]) * (not self.integer)
        return {
            "lower": np.where(endless[0], -np.inf, rng.integers(-2, 1, columns)),
            "upper": np.where(endless[1], np.inf, rng.integers(2, 9, columns)),
            "cost": rng.integers(-4, 8, columns + self.width) * 1.0,
            "matrix": rng.integers(-3, 4, (rows, columns + self.width)) * (rng.random((rows, 1)) < 0.95) * 1.0,
            "side": rng.integers(-4, 5, rows) * 1.0,
            "sense": rng.integers(0, 3, rows),
            "elastic": rng.random(rows) < self.slack,
        }

    def _outcomes(self, data, count):
        rng, outcomes = self.rng, []
        varies = rng.random(4) < [0.2, 0.2, 0.2, 0.15]
        for _ in range(count):
            noise = (rng.integers(-2, 3, 4) * varies).tolist()
            outcomes.append({"side": (data["side"] + rng.integers(-3, 4, len(data["side"]))).tolist(), "noise": noise})
        return outcomes

    def stage(self, b, t, before, outcome):
        data, width, units = self.data[t], self.width, self.units
        dearer, higher, linked, own = outcome["noise"]
        b.x, b.y = pyo.Var(range(width)), pyo.Var(range(len(data["lower"]) - width))
        variables = [*b.x.values(), *b.y.values()]
        for variable, lower, upper in zip(variables, data["lower"].tolist(), data["upper"].tolist(), strict=True):
            variable.lower = None if lower == -np.inf else lower * units
            variable.upper = None if upper == np.inf else (upper + higher * (variable is b.y[0])) * units
        if self.integer:
            b.y[0].domain = pyo.Integers
            for variable in b.x.values() if self.integer == "binary" else ():
                variable.domain = pyo.Binary
        variables += [before.x[j] for j in range(width)]
        b.rows, b.missed = pyo.ConstraintList(), pyo.Var(range(len(data["side"])), [1, -1], bounds=(0, None))
        for i, entries in enumerate(data["matrix"].tolist()):
            body = sum(a * v for a, v in zip(entries, variables, strict=True))
            body += (linked * variables[-1] + own * variables[0]) * int(i == 0)
            body += (b.missed[i, 1] - b.missed[i, -1]) * int(data["elastic"][i]) + 0.5 * b.y[0]
            side = outcome["side"][i] * units
            b.rows.add([body == side, body <= side, body >= side][data["sense"][i]])
        cost = sum(c * v for c, v in zip(data["cost"].tolist(), variables, strict=True)) + dearer * b.y[0]
        return self.sign * self.price * ((cost + 20 * sum(b.missed.values())) / units + outcome["side"][0])

    def tree(self):
        return benders.scenario_tree(self.stage, self.outcomes, self.initial, **self.keywords)

    def policy(self, **options):
        return benders.sddp(self.stage, self.outcomes, self.initial, **self.keywords, **options)
