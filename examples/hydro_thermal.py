"""Hydro-thermal scheduling by SDDP: each month, use stored water now or keep it against a drought.

Without arguments the system is generated. Given a folder with the data of the Brazilian system, as Ding, Ahmed and
Shapiro publish it with MSPPy, that system is scheduled:  python examples/hydro_thermal.py FOLDER [MONTHS] [SECONDS]
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders

DISCOUNT, SPILL_COST = 0.9906, 0.001


@dataclass
class System:
    """Regions have a reservoir each. The last node of the grid is a hub that only passes power on."""

    size: list  # of each reservoir
    level: list
    turbines: list
    first_inflow: list
    inflows: list  # by month, year and region
    demand: list  # by month and region
    plants: list  # for each region: (least output, most output, cost)
    deficit: list  # tiers of (cost, share of the demand)
    lines: dict  # (from, to): (capacity, cost)

    def outcomes(self, months):
        return [[self.first_inflow]] + [self.inflows[t % 12] for t in range(1, months)]

    @property
    def initial(self):
        return {"stored": dict(enumerate(self.level))}

    def stage(self, b, t, before, inflow):
        regions, demand = range(len(self.size)), self.demand[t % 12]
        plants = {(r, p): plant for r in regions for p, plant in enumerate(self.plants[r])}
        b.stored = pyo.Var(regions, bounds=lambda b, r: (0, self.size[r]))
        b.hydro = pyo.Var(regions, bounds=lambda b, r: (0, self.turbines[r]))
        b.spill = pyo.Var(regions, domain=pyo.NonNegativeReals)
        b.thermal = pyo.Var(list(plants), bounds=lambda b, r, p: plants[r, p][:2])
        b.short = pyo.Var(regions, range(len(self.deficit)), bounds=lambda b, r, k: (0, self.deficit[k][1] * demand[r]))
        b.flow = pyo.Var(list(self.lines), bounds=lambda b, i, j: (0, self.lines[i, j][0]))

        @b.Constraint(regions)
        def water(b, r):
            return b.stored[r] + b.hydro[r] + b.spill[r] == before.stored[r] + inflow[r]

        @b.Constraint(range(len(regions) + 1))
        def power(b, r):
            imports = sum(b.flow[i, j] * ((j == r) - (i == r)) for i, j in self.lines if r in (i, j))
            if r not in regions:
                return imports == 0
            thermal = sum(b.thermal[r, p] for p in range(len(self.plants[r])))
            return b.hydro[r] + thermal + sum(b.short[r, k] for k in range(len(self.deficit))) + imports == demand[r]

        return (
            sum(plant[2] * b.thermal[index] for index, plant in plants.items())
            + sum(self.deficit[k][0] * b.short[r, k] for r, k in b.short)
            + sum(cost * b.flow[line] for line, (_, cost) in self.lines.items())
            + SPILL_COST * sum(b.spill.values())
        )


def generate(regions=3, years=20, seed=0):
    rng = np.random.default_rng(seed)
    load = rng.uniform(500, 1500, regions).round()
    season = 1 + 0.5 * np.cos(2 * np.pi * np.arange(12) / 12)
    wetness = rng.lognormal(-0.1, 0.35, (12, years, 1)) * rng.lognormal(0, 0.15, (12, years, regions))
    hub = [(r, regions) for r in range(regions)] + [(regions, r) for r in range(regions)]
    return System(
        size=(3 * load).tolist(),
        level=load.tolist(),
        turbines=load.tolist(),
        first_inflow=load.tolist(),
        inflows=(0.8 * load * season[:, None, None] * wetness).round().tolist(),
        demand=[load.tolist()] * 12,
        plants=[[(0, 0.1 * own, cost) for cost in rng.uniform(20, 400, 4).round().tolist()] for own in load.tolist()],
        deficit=[(1000, 0.1), (4000, 0.9)],
        lines=dict.fromkeys(hub, (200, 0.001)),
    )


def read_brazil(folder):
    def table(name, delimiter=","):
        path = Path(folder) / f"{name}.csv"
        return np.genfromtxt(path, delimiter=delimiter, skip_header=1, ndmin=2, encoding="utf-8-sig")[:, 1:]

    hydro, capacity, cost = table("hydro"), table("exchange"), table("exchange_cost")
    history = np.stack([table(f"hist_{r}", ";") for r in range(4)], axis=2)
    return System(
        size=hydro[:4, 0].tolist(),
        level=hydro[:4, 1].tolist(),
        turbines=hydro[8:12, 0].tolist(),
        first_inflow=hydro[4:8, 1].tolist(),
        inflows=history[np.isfinite(history).all(axis=(1, 2))].transpose(1, 0, 2).tolist(),
        demand=table("demand").tolist(),
        plants=[[tuple(plant) for plant in table(f"thermal_{r}").tolist()] for r in range(4)],
        deficit=table("deficit").tolist(),
        lines={(i, j): (float(capacity[i, j]), float(cost[i, j])) for i, j in np.argwhere(capacity).tolist()},
    )


def schedule(system, months=12, **options):
    return benders.sddp(system.stage, system.outcomes(months), system.initial, discount=DISCOUNT, **options)


if __name__ == "__main__":
    folder, months, seconds = [*sys.argv[1:], *[None, 12, None][len(sys.argv) - 1 :]]
    system = generate() if folder is None else read_brazil(folder)
    policy = schedule(system, int(months), time_limit=seconds, tee=True)
    simulation = policy.simulate(500)
    print(simulation)
    first = policy.decide(0, system.initial, system.first_inflow)
    print("water values:", {region: round(-value, 2) for region, value in first.marginal_values["stored"].items()})
