"""Cut ordered pieces from rolls of several lengths at least cost, by Dantzig-Wolfe decomposition. That does not
branch, so a small gap remains, and the status is `stalled`.

Each roll is a block, and the demands tie the blocks. Rolls of one length are identical, and are priced only once.
"""

from collections import Counter

import pyomo.environ as pyo

import pyomo_benders as benders

STOCK = {100: (10, 20), 80: (9, 20), 60: (7, 20)}  # length: cost of a roll, rolls at hand
DEMAND = {45: 12, 36: 15, 31: 9, 22: 14, 14: 11}  # length: pieces ordered


def build(stock=STOCK, demand=DEMAND, whole=True):
    """With `whole=False`, the linear relaxation."""
    m = pyo.ConcreteModel("cutting stock")

    @m.Block([(length, n) for length, (_, rolls) in stock.items() for n in range(rolls)])
    def roll(b, length, n):
        b.used = pyo.Var(domain=pyo.Binary if whole else pyo.UnitInterval)
        b.pieces = pyo.Var(
            list(demand),
            domain=pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals,
            bounds=lambda b, piece: (0, length // piece),
        )
        b.fit = pyo.Constraint(expr=sum(piece * b.pieces[piece] for piece in demand) <= length * b.used)

    @m.Constraint(list(demand))
    def order(m, piece):
        return sum(b.pieces[piece] for b in m.roll.values()) >= demand[piece]

    m.cost = pyo.Objective(expr=sum(stock[length][0] * b.used for (length, _), b in m.roll.items()))
    benders.subproblem(m.roll)
    return m


if __name__ == "__main__":
    model = build()
    results = pyo.SolverFactory("dantzig_wolfe").solve(model, tee=True)
    patterns = Counter(
        (length, tuple(piece for piece, count in b.pieces.items() for _ in range(round(count.value))))
        for (length, _), b in model.roll.items()
        if b.used.value
    )
    for (length, pieces), rolls in sorted(patterns.items(), reverse=True):
        print(f"{rolls} x {length}: {pieces}")
    print("cost:", pyo.value(model.cost), "bound:", results.problem.lower_bound)
