"""Schedule generators against line outages, with power flow in Jabr's second-order cone relaxation.

After an outage each generator may move only so far from its schedule, and power that does not balance is penalized.
The model simplifies El Tonbari, "Decomposition Methods in Column Generation and Data-Driven Stochastic Optimization",
section 3.6.1. The data are made up, in per-unit terms.
"""

import pyomo.environ as pyo

import pyomo_benders as benders

LOADS = {0: (0, 0), 1: (0.9, 0.3), 2: (0.3, 0.1), 3: (1.0, 0.3)}  # real and reactive, by bus
GENERATORS = {0: (10, 2.5), 2: (30, 1.5)}  # cost and limit, by bus
# Conductance, susceptance and rating.
LINES = {(0, 1): (1, -8, 1.2), (1, 2): (1, -6, 1.0), (2, 3): (1, -8, 1.2), (0, 3): (2, -10, 1.2), (1, 3): (1, -5, 0.5)}
RAMP, IMBALANCE = 0.2, 200
VOLTAGES = (0.9**2, 1.1**2)
OUTAGES = [(0, 0, 0, 0, 0)] * 9 + [(0, 0, 0, 0, 1)]


def build(lines=LINES):
    """The first stage, and the function that adds the recourse for some outages."""
    buses, ends = list(LOADS), [(line, i) for line in range(len(lines)) for i in list(lines)[line]]
    m = pyo.ConcreteModel("power flow")
    m.schedule = pyo.Var(list(GENERATORS), bounds=lambda m, i: (0, GENERATORS[i][1]))
    m.cost = pyo.Objective(expr=sum(cost * m.schedule[i] for i, (cost, _) in GENERATORS.items()))

    def recourse(b, out):
        b.real = pyo.Var(list(GENERATORS), bounds=lambda b, i: (0, GENERATORS[i][1]))
        b.reactive = pyo.Var(list(GENERATORS), bounds=(-1, 1))
        b.ramp = pyo.Constraint(list(GENERATORS), rule=lambda b, i: (-RAMP, b.real[i] - m.schedule[i], RAMP))
        b.square = pyo.Var(buses, bounds=VOLTAGES)
        b.p, b.q = pyo.Var(ends), pyo.Var(ends)
        # A line has its own copies of its ends' squared voltages, which an outage cuts loose from the buses.
        b.end = pyo.Var(ends, bounds=VOLTAGES)
        b.cos, b.sin = pyo.Var(range(len(lines))), pyo.Var(range(len(lines)))
        b.physics = pyo.ConstraintList()
        for line, ((i, j), (g, s, rating)) in enumerate(lines.items()):
            b.physics.add(b.cos[line] ** 2 + b.sin[line] ** 2 <= b.end[line, i] * b.end[line, j])
            for bus, sin in ((i, b.sin[line]), (j, -b.sin[line])):
                drop, loose = b.end[line, bus] - b.cos[line], (VOLTAGES[1] - VOLTAGES[0]) * out[line]
                b.physics.add(b.p[line, bus] == g * drop - s * sin)
                b.physics.add(b.q[line, bus] == -s * drop - g * sin)
                b.physics.add(b.p[line, bus] ** 2 + b.q[line, bus] ** 2 <= rating**2 * (1 - out[line]))
                b.physics.add((-loose, b.end[line, bus] - b.square[bus], loose))
        b.short = pyo.Var(buses, range(2), domain=pyo.NonNegativeReals)
        b.spare = pyo.Var(buses, range(2), domain=pyo.NonNegativeReals)

        @b.Constraint(buses, range(2))
        def balance(b, i, k):
            made = (b.real, b.reactive)[k][i] if i in GENERATORS else 0
            sent = sum((b.p, b.q)[k][end] for end in ends if end[1] == i)
            return made + b.short[i, k] - b.spare[i, k] == LOADS[i][k] + sent

        return IMBALANCE * (sum(b.short.values()) + sum(b.spare.values()))

    return m, recourse


if __name__ == "__main__":
    m, recourse = build()
    results = benders.distributionally_robust(m, recourse, OUTAGES, benders.ZeroOne(len(LINES), 2), 0.2, tee=True)
    print("schedule:", {i: round(m.schedule[i].value, 3) for i in GENERATORS})
    for out, probability in results.solver.worst_case:
        print(f"{probability:.3f}", [line for line, down in zip(LINES, out, strict=True) if down])
