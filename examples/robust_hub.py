"""Hub location with random demand and uncertain revenues: the best worst-case profit, or the least regret.

The models are those of Hosseini, "Accelerating Benders Decomposition", section 4.2, on one sample of demands.

python robust_hub.py                   a generated network
python robust_hub.py 10.3              a file of Ernst and Krishnamoorthy's Australia Post data
python robust_hub.py 10.3 --kind LT    the same, with that data's loose hub costs and tight capacities
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders

if __package__:
    from .hub_location import CLASSES, from_arguments, generate_terms
else:
    from hub_location import CLASSES, from_arguments, generate_terms


class Market:
    """A demand is an origin, a destination and a class. Each has a nominal price, and routes that cost less."""

    def __init__(self, network, seed=0, terms=None):
        terms = terms or generate_terms(network, seed, cost_share=(0.2, 0.35))
        self.flow, self.nodes = network.flow, range(len(network.flow))
        self.fixed_cost, self.capacity = terms.fixed_cost, terms.capacity
        self.price, self.routes = {}, {}
        for origin, destination in np.argwhere(network.flow > 0).tolist():
            routes = network.routes(origin, destination)
            for kind in CLASSES:
                price = float(terms.price[kind][origin, destination])
                if gainful := {route: cost for route, cost in routes.items() if cost < price}:
                    self.price[origin, destination, kind], self.routes[origin, destination, kind] = price, gainful

    def amounts(self, rng, variation=0.5):
        """One outcome. The classes between two nodes rise and fall together."""
        flow = self.flow * np.maximum(rng.normal(1, variation, self.flow.shape), 0.01)
        return {(i, j, kind): CLASSES[kind][0] * float(flow[i, j]) for i, j, kind in self.price}

    def discounts(self, rng, most):
        """For each price, an amount by which it may fall."""
        return {demand: price * rng.uniform(0, most) for demand, price in self.price.items()}


def _hubs(market, outcomes):
    """Open hubs; then, for each outcome, choose which share of each demand goes by which route."""
    m = pyo.ConcreteModel("robust hub location")
    m.open = pyo.Var(market.nodes, domain=pyo.Binary)
    m.outlay = pyo.Expression(expr=sum(market.fixed_cost[i] * m.open[i] for i in market.nodes))

    @m.Block(range(len(outcomes)))
    def year(b, n):
        b.share = pyo.Var([(*k, *route) for k in market.routes for route in market.routes[k]], bounds=(0, None))
        b.served = pyo.Expression(list(market.routes))
        b.rows = pyo.ConstraintList()
        load, margins = dict.fromkeys(market.nodes, 0), []
        for demand, routes in market.routes.items():
            amount, total = outcomes[n][demand], sum(b.share[demand, route] for route in routes)
            b.served[demand] = amount * total
            b.rows.add(total <= 1)
            for hub in sorted({hub for route in routes for hub in route}):
                through = sum(b.share[demand, route] for route in routes if hub in route)
                b.rows.add(through <= m.open[hub])
                load[hub] += amount * through
            margins += [amount * (market.price[demand] - cost) * b.share[demand, r] for r, cost in routes.items()]
        for hub in market.nodes:
            b.rows.add(load[hub] <= market.capacity[hub] * m.open[hub])
        b.nominal = pyo.Expression(expr=sum(margins))

    return m


def _earnings(b, discounts):
    return b.nominal - sum(discount * b.served[demand] for demand, discount in discounts.items())


def _maximize(m, profit):
    benders.scenarios(m.year, profit=profit)
    m.profit = pyo.Objective(expr=benders.expectation(m.year) - m.outlay, sense=pyo.maximize)
    return m


def known_prices(market, outcomes, discounts):
    return _maximize(_hubs(market, outcomes), lambda b: _earnings(b, discounts))


def max_min_profit(market, outcomes, discounts, budget):
    """In each outcome, the `budget` prices that hurt most fall by their discounts."""

    def profit(b):
        return b.nominal - benders.budgeted(b, [discounts[demand] * b.served[demand] for demand in discounts], budget)

    return _maximize(_hubs(market, outcomes), profit)


def foresight(market):
    """The model of one outcome and one set of discounts, both of which are mutable Params.

    It is written so that the duals of one solve give cuts for the next, as in the thesis's appendix C.6.2. Its
    variables are amounts and not shares, so a new demand leaves the duals feasible (proposition C.1). The revenue is
    earned on a bounded variable, whose reduced cost takes up any change of price (proposition C.2).
    """
    m, demands = pyo.ConcreteModel("hub location with foresight"), list(market.routes)
    m.amount, m.discount = (pyo.Param(demands, mutable=True, initialize=0.0) for _ in range(2))
    m.open = pyo.Var(market.nodes, domain=pyo.Binary)
    m.year = b = pyo.Block()
    b.sent = pyo.Var([(*k, *route) for k in demands for route in market.routes[k]], bounds=(0, None))
    b.served = pyo.Var(demands, bounds=lambda _, *demand: (0, m.amount[demand]))
    b.rows = pyo.ConstraintList()
    load, margins = dict.fromkeys(market.nodes, 0), []
    for demand, routes in market.routes.items():
        b.rows.add(sum(b.sent[demand, route] for route in routes) == b.served[demand])
        for hub in sorted({hub for route in routes for hub in route}):
            through = sum(b.sent[demand, route] for route in routes if hub in route)
            b.rows.add(through <= m.amount[demand] * m.open[hub])
            load[hub] += through
        margins.append((market.price[demand] - m.discount[demand]) * b.served[demand])
        margins += [-cost * b.sent[demand, route] for route, cost in routes.items()]
    for hub in market.nodes:
        b.rows.add(load[hub] <= market.capacity[hub] * m.open[hub])
    outlay = sum(market.fixed_cost[i] * m.open[i] for i in market.nodes)
    m.profit = pyo.Objective(expr=sum(margins) - outlay, sense=pyo.maximize)
    benders.subproblem(b)
    return m


def foreseen_profits(market, outcomes, price_cases, solver="benders_persistent"):
    """For each outcome and case, the best profit if both were known in advance, and the iterations that all this took.

    The persistent solver starts each solve from the hubs and the cuts of the one before.
    """
    m, solver = foresight(market), pyo.SolverFactory(solver, rel_gap=1e-8)
    profits, iterations = np.zeros((len(outcomes), len(price_cases))), 0
    for n, s in np.ndindex(profits.shape):
        m.amount.store_values(outcomes[n])
        m.discount.store_values({demand: price_cases[s].get(demand, 0.0) for demand in market.routes})
        results = solver.solve(m)
        pyo.assert_optimal_termination(results)
        profits[n, s], iterations = results.problem.lower_bound, iterations + results.solver.iterations
    return profits, iterations


def min_max_regret(market, outcomes, price_cases):
    """The routes are chosen knowing the demand, but not which of `price_cases`, sets of discounts, will hold.

    So the cases share their recourse and lie in one block, unlike the scenarios of `benders.regret`.
    """
    m, foreseen = _hubs(market, outcomes), foreseen_profits(market, outcomes, price_cases)[0].tolist()
    for n, b in m.year.items():
        b.shortfall, b.cases = pyo.Var(), pyo.ConstraintList()
        for best, discounts in zip(foreseen[n], price_cases, strict=True):
            b.cases.add(b.shortfall >= best - _earnings(b, discounts))
    benders.scenarios(m.year, cost=lambda b: b.shortfall)
    m.regret = pyo.Objective(expr=m.outlay + benders.expectation(m.year))
    return m


if __name__ == "__main__":
    network, terms = from_arguments(__doc__, 7)
    market, rng = Market(network, terms=terms), np.random.default_rng(0)
    outcomes = [market.amounts(rng) for _ in range(4)]
    models = {
        "profit at nominal prices": known_prices(market, outcomes, {}),
        "max-min profit": max_min_profit(market, outcomes, market.discounts(rng, 0.5), len(market.price) // 4),
        "min-max regret": min_max_regret(market, outcomes, [market.discounts(rng, 0.5) for _ in range(3)]),
    }
    for name, model in models.items():
        results = pyo.SolverFactory("benders").solve(model)
        pyo.assert_optimal_termination(results)
        objective = next(model.component_data_objects(pyo.Objective))
        print(f"{name}: {pyo.value(objective):.1f}, with hubs {[i for i in model.open if model.open[i].value > 0.5]}")
