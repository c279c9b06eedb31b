"""Buy the capacities of a network whose nodes can fail, and plot what each radius costs out of sample, beside SAA.

A node that has failed passes nothing on, but still sends and receives its own traffic. The model follows El Tonbari,
"Decomposition Methods in Column Generation and Data-Driven Stochastic Optimization", section 3.6.2; the data are
random.
"""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders

CAPACITY, UNMET = 4, 2000  # by unit and length, and by unit


@dataclass
class Network:
    """`demands` has an origin, a destination and an amount for each commodity."""

    nodes: int
    lengths: dict
    demands: list


def generate(nodes=30, commodities=4, neighbours=3, seed=0):
    """Each node is joined to its nearest, and to the next around the centre."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(-1, 1, (nodes, 2))
    places = places[np.argsort(np.arctan2(*places.T))]
    pairs = {(i, (i + 1) % nodes) for i in range(nodes)}
    for i in range(nodes):
        pairs |= {(i, j) for j in np.argsort(np.hypot(*(places - places[i]).T))[1 : neighbours + 1].tolist()}
    lengths = {arc: math.dist(places[i], places[j]) for i, j in sorted(pairs) for arc in ((i, j), (j, i))}
    ends = [rng.choice(nodes, 2, replace=False).tolist() for _ in range(commodities)]
    return Network(nodes, lengths, [(*pair, int(rng.integers(5, 15))) for pair in ends])


def failures(network, count, chance=0.02, seed=0):
    """A row for each observation, with a 1 for each node that failed."""
    return (np.random.default_rng(seed).random((count, network.nodes)) < chance).astype(int)


def build(network):
    """The first stage, and the function that adds the recourse for some failures."""
    arcs, nodes, commodities = list(network.lengths), range(network.nodes), range(len(network.demands))
    into = {i: [arc for arc in arcs if arc[1] == i] for i in nodes}
    m = pyo.ConcreteModel("failing network")
    m.capacity = pyo.Var(arcs, bounds=(0, sum(amount for *_, amount in network.demands)))
    m.cost = pyo.Objective(expr=sum(CAPACITY * network.lengths[arc] * m.capacity[arc] for arc in arcs))

    def recourse(b, failed):
        b.flow = pyo.Var(arcs, commodities, domain=pyo.NonNegativeReals)
        b.unmet = pyo.Var(commodities, domain=pyo.NonNegativeReals)
        b.shared = pyo.Constraint(
            arcs, rule=lambda b, *arc: sum(b.flow[arc, k] for k in commodities) <= m.capacity[arc]
        )
        b.balance, b.working = pyo.ConstraintList(), pyo.ConstraintList()
        for k, (origin, destination, amount) in enumerate(network.demands):
            for i in nodes:
                arriving = sum(b.flow[j, i, k] for j, _ in into[i])
                leaving = sum(b.flow[i, j, k] for j, _ in into[i])
                b.balance.add(leaving - arriving == ((i == origin) - (i == destination)) * (amount - b.unmet[k]))
                if i not in (origin, destination):
                    b.working.add(arriving <= amount * (1 - failed[i]))
        routing = sum(network.lengths[arc] * b.flow[arc, k] for arc in arcs for k in commodities)
        return routing + UNMET * sum(b.unmet.values())

    return m, recourse


def costs_by_radius(network, seen, unseen, radii):
    """The mean cost over `unseen` of the design that each radius gives from `seen`. The radius 0 is SAA.

    No more nodes fail at once than have been seen to.
    """
    m, recourse = build(network)
    support = benders.ZeroOne(network.nodes, at_most=max(1, int(seen.sum(axis=1).max())))
    means = []
    for radius in radii:
        benders.distributionally_robust(m, recourse, seen, support, radius)
        means.append(benders.out_of_sample(m, recourse, unseen).mean)
    return means


def plot(network, path, radii=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1), observations=5, trials=500):
    from matplotlib.figure import Figure

    seen, unseen = failures(network, observations, seed=2), failures(network, trials, seed=1)
    saa, *robust = costs_by_radius(network, seen, unseen, [0, *radii])
    for radius, mean in zip([0, *radii], [saa, *robust], strict=True):
        print(f"radius {radius:g}: mean cost {mean:,.0f} out of sample")
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.semilogx(radii, robust, marker="o", label="distributionally robust")
    axes.axhline(saa, color="gray", linestyle="--", label="SAA")
    axes.set(xlabel="radius", ylabel="mean cost out of sample")
    axes.legend()
    figure.savefig(path)
    return figure


if __name__ == "__main__":
    plot(generate(nodes=15), "failing_network.png")
    print("Wrote failing_network.png.")
