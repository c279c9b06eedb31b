"""Fixed-charge network design: build arcs so that every commodity can flow. Most designs need feasibility cuts."""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders


def build(nodes=10, arcs=35, commodities=10, seed=0):
    """A random network. It contains a ring wide enough for all demand, so some design is feasible."""
    rng = np.random.default_rng(seed)
    place = rng.random((nodes, 2))
    pairs = [(i, j) for i in range(nodes) for j in range(nodes) if i != j]
    ring = [(i, (i + 1) % nodes) for i in range(nodes)]
    chords = [pair for pair in pairs if pair not in ring]
    links = ring + [chords[k] for k in rng.permutation(len(chords))[: arcs - nodes]]
    trips = [pairs[k] for k in rng.permutation(len(pairs))[:commodities]]
    demand = dict(zip(trips, rng.integers(5, 25, len(trips)).tolist(), strict=True))
    total = sum(demand.values())
    length = {(i, j): float(np.linalg.norm(place[i] - place[j])) for i, j in links}
    capacity = {link: total if link in ring else round(total * rng.uniform(0.2, 0.6)) for link in links}

    m = pyo.ConcreteModel("network design")
    m.arcs = pyo.Set(initialize=links)
    m.trips = pyo.Set(initialize=trips)
    m.built = pyo.Var(m.arcs, domain=pyo.Binary)
    m.routing = b = pyo.Block()
    b.flow = pyo.Var(m.arcs, m.trips, domain=pyo.NonNegativeReals)

    @b.Constraint(range(nodes), m.trips)
    def conservation(b, node, source, sink):
        leaving = sum(b.flow[i, j, source, sink] for i, j in links if i == node)
        entering = sum(b.flow[i, j, source, sink] for i, j in links if j == node)
        return leaving - entering == demand[source, sink] * ((node == source) - (node == sink))

    @b.Constraint(m.arcs)
    def within_capacity(b, i, j):
        return sum(b.flow[i, j, trip] for trip in trips) <= capacity[i, j] * m.built[i, j]

    @b.Constraint(m.arcs, m.trips)
    def only_if_built(b, i, j, source, sink):
        return b.flow[i, j, source, sink] <= demand[source, sink] * m.built[i, j]

    m.total = pyo.Objective(
        expr=sum((10 + length[link] * (20 + 0.3 * capacity[link])) * m.built[link] for link in links)
        + sum(length[link] * b.flow[link, trip] for link in links for trip in trips)
    )
    benders.subproblem(m.routing)
    return m


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"nodes": 10, "arcs": 35, "commodities": 10, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    model = build(**vars(parser.parse_args()))
    results = pyo.SolverFactory("benders").solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    print("built:", [arc for arc in model.arcs if model.built[arc].value > 0.5])
    print("cost:", pyo.value(model.total))
