"""The multiple-allocation p-hub median: open p hubs, and send each flow by its cheapest route through them.

python p_hub_median.py                  a generated network
python p_hub_median.py 25.3 --hubs 4    a file of Ernst and Krishnamoorthy's Australia Post data
"""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders

if __package__:
    from .hub_location import generate, read
else:
    from hub_location import generate, read


def build(network, hubs=None):
    m = pyo.ConcreteModel("p-hub median")
    m.open = pyo.Var(range(len(network.flow)), domain=pyo.Binary)
    m.count = pyo.Constraint(expr=sum(m.open.values()) == (hubs or network.hubs))

    @m.Block([tuple(pair) for pair in np.argwhere(network.flow > 0).tolist()])
    def trip(b, origin, destination):
        routes, amount = network.routes(origin, destination), float(network.flow[origin, destination])
        b.share = pyo.Var(list(routes), domain=pyo.NonNegativeReals)
        through = {hub: [] for hub in m.open}
        for route, share in b.share.items():
            for hub in set(route):
                through[hub].append(share)
        b.sent = pyo.Constraint(expr=sum(b.share.values()) == 1)
        b.only_if_open = pyo.Constraint(list(through), rule=lambda b, hub: sum(through[hub]) <= m.open[hub])
        b.cost = pyo.Expression(expr=sum(amount * cost * b.share[route] for route, cost in routes.items()))

    m.total = pyo.Objective(expr=sum(b.cost for b in m.trip.values()))
    benders.subproblem(m.trip)
    return m


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--hubs", type=int)
    arguments = parser.parse_args()
    model = build(read(arguments.file) if arguments.file else generate(12), arguments.hubs)
    results = pyo.SolverFactory("benders").solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    print("hubs:", [i for i in model.open if model.open[i].value > 0.5])
    print("cost:", pyo.value(model.total))
