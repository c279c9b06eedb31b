"""The farmer's problem of Birge and Louveaux: plant before the weather is known, then buy and sell."""

import pyomo.environ as pyo

import pyomo_benders as benders

ACRES = 500
PLANTING = {"wheat": 150, "corn": 230, "beets": 260}  # per acre
YIELD = {"wheat": 2.5, "corn": 3.0, "beets": 20.0}  # tons per acre, in an average year
FEED = {"wheat": 200, "corn": 240, "beets": 0}  # tons that the cattle need
BUYING = {"wheat": 238, "corn": 210}
SELLING = {"wheat": 170, "corn": 150, "beets": 36}
BEET_QUOTA, BEYOND_QUOTA = 6000, 10
WEATHER = {"poor": 0.8, "average": 1.0, "good": 1.2}  # the factor on every yield


def build(weather=WEATHER):
    m = pyo.ConcreteModel("farmer")
    m.acres = pyo.Var(list(PLANTING), domain=pyo.NonNegativeReals)
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= ACRES)

    @m.Block(list(weather))
    def year(b, kind):
        b.bought = pyo.Var(list(BUYING), domain=pyo.NonNegativeReals)
        b.sold = pyo.Var(list(SELLING), domain=pyo.NonNegativeReals)
        b.sold["beets"].setub(BEET_QUOTA)
        b.dumped = pyo.Var(domain=pyo.NonNegativeReals)

        @b.Constraint(list(PLANTING))
        def balance(b, crop):
            traded = b.bought[crop] if crop in BUYING else -b.dumped
            return weather[kind] * YIELD[crop] * m.acres[crop] + traded - b.sold[crop] >= FEED[crop]

        b.income = pyo.Expression(
            expr=sum(SELLING[crop] * b.sold[crop] for crop in SELLING)
            + BEYOND_QUOTA * b.dumped
            - sum(BUYING[crop] * b.bought[crop] for crop in BUYING)
        )

    benders.scenarios(m.year, profit=lambda b: b.income)
    planting = sum(PLANTING[crop] * m.acres[crop] for crop in PLANTING)
    m.profit = pyo.Objective(expr=benders.expectation(m.year) - planting, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    results = pyo.SolverFactory("benders").solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    print("acres:", {crop: round(acres.value, 3) for crop, acres in model.acres.items()})
    print("expected profit:", round(pyo.value(model.profit), 2))
