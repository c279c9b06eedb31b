"""Two costs of filling knapsacks to a least weight from three sets of items, relaxed.

The family is from "Benders Decomposition for Bi-objective Linear Programs". The shared items count in both sets of
knapsacks; the late items, which are the subproblem, only in the second. The frontier has hundreds of points.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders


def build(items=120, early_knapsacks=50, late_knapsacks=5, seed=0):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel("multiple knapsacks")
    m.shared = pyo.Var(range(items), domain=pyo.UnitInterval)
    m.early = pyo.Var(range(items), domain=pyo.UnitInterval)
    m.late = pyo.Var(range(items), domain=pyo.UnitInterval)

    def draw(*kinds):
        """A sum of the items with random coefficients, and its value if all are taken."""
        numbers = rng.integers(1, 101, (len(kinds), items))
        return sum(map(pyo.sum_product, numbers.tolist(), kinds)), int(numbers.sum())

    def filled(*kinds):
        weight, most = draw(*kinds)
        return weight >= 0.75 * most

    m.early_filled = pyo.Constraint(range(early_knapsacks), rule=lambda m, _: filled(m.shared, m.early))
    m.late_filled = pyo.Constraint(range(late_knapsacks), rule=lambda m, _: filled(m.shared, m.late))
    m.price = pyo.Objective(expr=draw(m.shared, m.early, m.late)[0])
    m.effort = pyo.Objective(expr=draw(m.shared, m.early, m.late)[0])
    benders.master(m.shared, m.early)
    return m


if __name__ == "__main__":
    model = build()
    curve = benders.frontier(model, model.price, model.effort, tee=True)
    print(repr(curve))
