"""A newsvendor with several products and thousands of demand scenarios. What is left over can stand in for others."""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders

PRODUCTS = range(4)
COST, PRICE, MEAN_DEMAND = [7.0, 5.5, 4.0, 3.0], [12.0, 9.5, 7.0, 5.0], [40, 60, 80, 100]
# A product can serve the demand for any cheaper one, at that one's price less this.
DISCOUNT = 0.5


def first_stage():
    m = pyo.ConcreteModel("newsvendor")
    m.order = pyo.Var(PRODUCTS, domain=pyo.NonNegativeReals)
    m.shelf = pyo.Constraint(expr=sum(m.order.values()) <= 270)
    m.profit = pyo.Objective(expr=-sum(COST[i] * m.order[i] for i in PRODUCTS), sense=pyo.maximize)
    return m


def sales(b, seed):
    """Fill one scenario's block, and return its revenue."""
    demand = (MEAN_DEMAND * np.random.default_rng(seed).lognormal(0, 0.4, len(PRODUCTS))).tolist()
    order = b.model().order
    b.sold = pyo.Var([(i, j) for i in PRODUCTS for j in PRODUCTS if i <= j], domain=pyo.NonNegativeReals)
    b.stock = pyo.Constraint(PRODUCTS, rule=lambda b, i: sum(b.sold[i, j] for j in PRODUCTS[i:]) <= order[i])
    b.demand = pyo.Constraint(PRODUCTS, rule=lambda b, j: sum(b.sold[i, j] for i in range(j + 1)) <= demand[j])
    return sum((PRICE[j] - DISCOUNT * (i < j)) * sold for (i, j), sold in b.sold.items())


def build(scenarios=1000):
    m = first_stage()
    m.day = pyo.Block(range(scenarios))
    benders.scenarios(m.day, profit=lambda b: sales(b, b.index()))
    m.profit.expr += benders.expectation(m.day)
    return m


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=1000)
    parser.add_argument("--workers", type=int, help="build and solve the scenarios on a local Dask cluster")
    arguments = parser.parse_args()
    if arguments.workers:
        try:
            from distributed import Client
        except ImportError:
            parser.error("--workers needs Dask. Run `pip install 'dask[distributed]'`.")
        model = first_stage()
        with Client(n_workers=arguments.workers, threads_per_worker=1, dashboard_address=None) as client:
            results = benders.solve_distributed(model, sales, range(arguments.scenarios), client, tee=True)
    else:
        model = build(arguments.scenarios)
        results = pyo.SolverFactory("benders").solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    print("order:", [round(order.value, 2) for order in model.order.values()])
    print("expected profit:", round(results.problem.lower_bound, 4))
