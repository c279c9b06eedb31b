"""Capacitated hub location for profit: which hubs to open, and which demand is worth serving through them.

The model is that of Hosseini, "Accelerating Benders Decomposition", section 3.1.

python hub_location.py                   a generated network
python hub_location.py 20.3              a file of Ernst and Krishnamoorthy's Australia Post data
python hub_location.py 20.3 --kind LT    the same, with that data's loose hub costs and tight capacities
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders

# Per class of demand: its share of the flow, and its revenue per unit and distance.
CLASSES = {"express": (0.2, 5.0), "standard": (0.3, 3.5), "economy": (0.5, 2.5)}
# In the thesis, all the demand of a class between two nodes brings a revenue in this range per unit of distance.
THESIS_RATES = {"express": (50, 60), "standard": (40, 50), "economy": (30, 40)}


@dataclass
class Network:
    distance: np.ndarray
    flow: np.ndarray
    hubs: int = 3
    collection: float = 3.0
    transfer: float = 0.75
    distribution: float = 2.0

    def routes(self, origin, destination):
        """The unit cost by each hub or pair of hubs. A pair is listed only if it beats both its hubs alone."""
        d = self.distance
        cost = self.collection * d[origin, :, None] + self.transfer * d + self.distribution * d[None, :, destination]
        cost = np.minimum(cost, cost.T)
        alone = np.diag(cost)
        useful = np.triu(cost < np.minimum.outer(alone, alone)) | np.eye(len(d), dtype=bool)
        return dict(zip(map(tuple, np.argwhere(useful).tolist()), cost[useful].tolist(), strict=True))


@dataclass
class Terms:
    """The cost and capacity of each hub, and for each class the revenue per unit by origin and destination."""

    fixed_cost: list
    capacity: list
    price: dict


def _distances(places):
    return np.linalg.norm(places[:, None] - places[None, :], axis=2)


def read(path):
    numbers = np.array(Path(path).read_text().split(), float)
    n = int(numbers[0])
    places, flow, rest = np.split(numbers[1:], [2 * n, 2 * n + n * n])
    return Network(_distances(places.reshape(n, 2)) / 1000, flow.reshape(n, n), int(rest[0]), *rest[1:4].tolist())


def generate(nodes, seed=0):
    rng = np.random.default_rng(seed)
    size = rng.lognormal(0, 0.7, nodes)
    return Network(_distances(rng.uniform(0, 50, (nodes, 2))), 4000 * np.outer(size, size) / size.sum() ** 2)


def generate_terms(network, seed=0, cost_share=(0.08, 0.16)):
    """A hub costs a share of all flows times their distances, and can take 15% to 40% of the flow."""
    rng, nodes = np.random.default_rng(seed), len(network.flow)
    turnover = float((network.flow * network.distance).sum())
    fixed_cost = (turnover * rng.uniform(*cost_share, nodes)).tolist()
    capacity = (network.flow.sum() * rng.uniform(0.15, 0.4, nodes)).tolist()
    return Terms(fixed_cost, capacity, {kind: rate * network.distance for kind, (_, rate) in CLASSES.items()})


def australia_post(path, kind, seed=0):
    """The network and the terms of the thesis's section 3.3.1. Only the revenues are drawn.

    `kind` is "LL", "LT", "TL" or "TT": loose or tight hub costs, and then loose or tight capacities. They are read
    from the files Fcost* and Cap* beside `path`.
    """
    network, rng = replace(read(path), collection=2.0, distribution=3.0), np.random.default_rng(seed)
    fixed_cost, capacity = (
        [float(word) for word in Path(path).with_name(f"{name}.{len(network.flow)}").read_text().split()]
        for name in (f"Fcost{kind[0]}", f"Cap{kind[1]}")
    )
    price = {
        name: rng.uniform(*rates, network.flow.shape) * network.distance / (CLASSES[name][0] * network.flow)
        for name, rates in THESIS_RATES.items()
    }
    return network, Terms(fixed_cost, capacity, price)


def build(network, seed=0, terms=None):
    terms, nodes = terms or generate_terms(network, seed), range(len(network.flow))
    fixed_cost, capacity = terms.fixed_cost, terms.capacity

    margins = {}  # per demand, the profit of serving all of it by each route that gains something
    for origin, destination in np.argwhere(network.flow > 0).tolist():
        routes = network.routes(origin, destination)
        for kind, (share, _) in CLASSES.items():
            amount = share * float(network.flow[origin, destination])
            price = float(terms.price[kind][origin, destination])
            gains = {route: amount * (price - cost) for route, cost in routes.items() if cost < price}
            if gains:
                margins[origin, destination, kind] = (amount, gains)

    m = pyo.ConcreteModel("hub location")
    m.open = pyo.Var(nodes, domain=pyo.Binary)
    m.share = pyo.Var([(*demand, *route) for demand in margins for route in margins[demand][1]], bounds=(0, None))
    m.at_most_all, m.only_if_open, m.within_capacity = pyo.ConstraintList(), pyo.ConstraintList(), pyo.ConstraintList()
    load, profit = {hub: [] for hub in nodes}, []
    for demand, (amount, gains) in margins.items():
        through = {}
        for route, gain in gains.items():
            profit.append(gain * m.share[demand, route])
            for hub in set(route):
                through.setdefault(hub, []).append(m.share[demand, route])
        m.at_most_all.add(sum(m.share[demand, route] for route in gains) <= 1)
        for hub, shares in through.items():
            m.only_if_open.add(sum(shares) <= m.open[hub])
            load[hub] += [amount * share for share in shares]
    for hub in nodes:
        m.within_capacity.add(sum(load[hub]) <= capacity[hub] * m.open[hub])
    m.profit = pyo.Objective(expr=sum(profit) - sum(fixed_cost[i] * m.open[i] for i in nodes), sense=pyo.maximize)
    benders.master(m.open)
    return m


def from_arguments(description, nodes):
    """The network that the command line names, or else a generated one, and its terms if they are not generated."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--kind", choices=["LL", "LT", "TL", "TT"])
    arguments = parser.parse_args()
    if arguments.kind and not arguments.file:
        parser.error("--kind needs a file of the Australia Post data")
    if arguments.kind:
        return australia_post(arguments.file, arguments.kind)
    return read(arguments.file) if arguments.file else generate(nodes), None


if __name__ == "__main__":
    network, terms = from_arguments(__doc__, 12)
    model = build(network, terms=terms)
    results = pyo.SolverFactory("benders").solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    print("hubs:", [i for i in model.open if model.open[i].value > 0.5])
    print("profit:", pyo.value(model.profit))
