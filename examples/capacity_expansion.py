"""Choose power plants and storage for a year of hours, under one cap on CO2. The data are made up; MW, MWh and dollars.

The model is flat, as a planner writes it. One line splits it by the week; the solver unties the cap and the storage.

python -m examples.capacity_expansion
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders

# Dollars per MW and year, dollars per MWh, and tonnes of CO2 per MWh.
PLANTS = {"solar": (50e3, 0, 0), "wind": (120e3, 0, 0), "nuclear": (600e3, 12, 0), "gas": (80e3, 55, 0.4)}
# The store's dollars per year for a MW of power and a MWh of energy, and the share of what goes in that comes out.
POWER, ENERGY, EFFICIENCY = 90e3, 900, 0.6
LOST_LOAD = 8000


def profiles(hours, seed):
    """The load, and the share of each plant that is available."""
    rng, hour = np.random.default_rng(seed), np.arange(hours)
    daylight, winter = np.sin(2 * np.pi * (hour / 24 - 0.25)), np.cos(2 * np.pi * hour / hours)
    gusts = np.convolve(rng.normal(size=hours + 35), np.ones(36) / 6, "valid")
    available = {"solar": np.clip(0.7 * daylight - 0.15 * winter, 0, 1), "wind": np.clip(0.35 + 0.25 * gusts, 0, 1)}
    load = 5000 * (1 + 0.15 * daylight + 0.1 * winter)
    return load.round(), {name: available.get(name, np.ones(hours)).round(3) for name in PLANTS}


def build(weeks=8, seed=0, marked=True):
    """Fewer weeks than 52 stand for the whole year."""
    load, available = profiles(168 * weeks, seed)
    weight = 52 / weeks
    m = pyo.ConcreteModel("capacity expansion")
    m.hours, m.plants = pyo.RangeSet(0, len(load) - 1), pyo.Set(initialize=list(PLANTS))
    m.capacity = pyo.Var(m.plants, domain=pyo.NonNegativeReals)
    m.power, m.energy = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(domain=pyo.NonNegativeReals)
    m.output = pyo.Var(m.plants, m.hours, domain=pyo.NonNegativeReals)
    for name in ("charge", "discharge", "level", "shed"):
        m.add_component(name, pyo.Var(m.hours, domain=pyo.NonNegativeReals))

    m.available = pyo.Constraint(
        m.plants, m.hours, rule=lambda m, p, h: m.output[p, h] <= available[p][h] * m.capacity[p]
    )
    m.charging = pyo.Constraint(m.hours, rule=lambda m, h: m.charge[h] <= m.power)
    m.discharging = pyo.Constraint(m.hours, rule=lambda m, h: m.discharge[h] <= m.power)
    m.full = pyo.Constraint(m.hours, rule=lambda m, h: m.level[h] <= m.energy)

    @m.Constraint(m.hours)
    def balance(m, h):
        return sum(m.output[p, h] for p in m.plants) + m.discharge[h] - m.charge[h] + m.shed[h] == load[h]

    @m.Constraint(m.hours)
    def stock(m, h):
        return m.level[h] == m.level[m.hours.prevw(h)] + EFFICIENCY * m.charge[h] - m.discharge[h]

    m.co2_limit = pyo.Param(initialize=0.04 * weight * load.sum(), mutable=True)
    m.co2 = pyo.Constraint(expr=weight * sum(PLANTS["gas"][2] * m.output["gas", h] for h in m.hours) <= m.co2_limit)
    investment = sum(PLANTS[p][0] * m.capacity[p] for p in m.plants) + POWER * m.power + ENERGY * m.energy
    running = sum(PLANTS[p][1] * m.output[p, h] for p, h in m.output) + LOST_LOAD * sum(m.shed.values())
    m.total = pyo.Objective(expr=investment + weight * running)
    if marked:
        benders.subproblem(m, by=m.hours, groups=weeks)
    return m


if __name__ == "__main__":
    model = build(52)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory("benders").solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    print("MW:", {plant: round(size.value) for plant, size in model.capacity.items()})
    print(f"The price of CO2 is {-model.dual[model.co2]:.2f} dollars a tonne.")
