"""Place relief depots against hurricanes, of which only a few have been seen. Serving a town has a fixed charge.

A storm is a landfall, a heading, a reach and an intensity. The model follows El Tonbari, "Decomposition Methods in
Column Generation and Data-Driven Stochastic Optimization", chapter 4; the data are random.
"""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders

OPENING, TEAM, TEAMS = 300, 60, 3  # a depot has up to so many teams, and a team serves one town
TRIP, HAUL, UNMET = 2, 0.05, 10  # by distance, by distance and unit, and by unit
HEADINGS, REACHES = np.linspace(-1, 1, 5).tolist(), [3, 6, 9, 12]


@dataclass
class Region:
    """The first `landfalls` towns are on the coast, and `sites` can hold a depot."""

    places: np.ndarray
    people: np.ndarray
    sites: list
    landfalls: int

    def apart(self, i, j):
        return math.dist(self.places[i], self.places[j])

    def needs(self, storm):
        """The demand of each town in the half circle ahead of the landfall. Inland, it is capped."""
        landfall, heading, reach, intensity = storm
        ahead = (self.places - self.places[landfall]) @ (math.sin(heading), math.cos(heading)) >= 0
        inland = {j: self.apart(landfall, j) for j in np.flatnonzero(ahead).tolist()}
        return {j: float(self.people[j]) * min(intensity, 1 - d / 15) for j, d in inland.items() if d <= reach}

    def distance(self, storm, other):
        moved = self.apart(storm[0], other[0]) / 20, storm[1] - other[1], (storm[2] - other[2]) / 10
        return sum(step**2 for step in moved) + (storm[3] - other[3]) ** 2


def generate(towns=20, sites=6, landfalls=5, seed=0):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 20, (towns, 2))
    places[:landfalls, 1] = 0
    return Region(places, rng.integers(50, 400, towns), list(range(landfalls, landfalls + sites)), landfalls)


def storms(region, intensities=50, monotone=("reach", "intensity"), concave="intensity"):
    """A wider or a stronger storm never costs less, and the cost is a least sum of concave functions of intensity."""
    return benders.Grid(
        landfall=range(region.landfalls),
        heading=HEADINGS,
        reach=REACHES,
        intensity=np.linspace(1 / intensities, 1, intensities),
        monotone=monotone,
        concave=concave,
    )


def history(support, count, seed=0):
    """Strong storms are rare."""
    rng = np.random.default_rng(seed)
    chances = np.array([math.exp(-4 * storm.intensity) for storm in support])
    return [support[k] for k in rng.choice(len(support), count, p=chances / chances.sum())]


def build(region):
    """The first stage, and the function that adds the recourse for a storm."""
    m = pyo.ConcreteModel("disaster relief")
    m.open = pyo.Var(region.sites, domain=pyo.Binary)
    m.teams = pyo.Var(region.sites, domain=pyo.NonNegativeIntegers)
    m.housed = pyo.Constraint(region.sites, rule=lambda m, i: m.teams[i] <= TEAMS * m.open[i])
    m.cost = pyo.Objective(expr=sum(OPENING * m.open[i] + TEAM * m.teams[i] for i in region.sites))

    def recourse(b, storm):
        need = region.needs(storm)
        links = [(i, j) for i in region.sites for j in need]
        b.serve = pyo.Var(links, domain=pyo.Binary)
        b.send = pyo.Var(links, domain=pyo.NonNegativeReals)
        b.unmet = pyo.Var(list(need), domain=pyo.NonNegativeReals)
        b.staffed = pyo.Constraint(region.sites, rule=lambda b, i: sum(b.serve[i, j] for j in need) <= m.teams[i])
        b.served = pyo.Constraint(links, rule=lambda b, i, j: b.send[i, j] <= need[j] * b.serve[i, j])
        b.met = pyo.Constraint(
            list(need), rule=lambda b, j: sum(b.send[i, j] for i in region.sites) + b.unmet[j] >= need[j]
        )
        travel = sum(region.apart(i, j) * (TRIP * b.serve[i, j] + HAUL * b.send[i, j]) for i, j in links)
        return travel + UNMET * sum(b.unmet.values())

    return m, recourse


if __name__ == "__main__":
    region = generate()
    support = storms(region)
    m, recourse = build(region)
    results = benders.distributionally_robust(
        m, recourse, history(support, 10), support, 0.05, region.distance, tee=True
    )
    print("teams:", {i: round(m.teams[i].value) for i in region.sites if m.teams[i].value})
    for storm, probability in results.solver.worst_case:
        print(f"{probability:.3f}", tuple(round(value, 2) for value in storm))
