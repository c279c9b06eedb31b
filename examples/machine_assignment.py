"""Assign jobs to machines, each of which must schedule its jobs within their time windows.

The assignment is the master. Each machine's schedule is an external subproblem, solved by OR-Tools' CP-SAT.

python -m examples.machine_assignment
"""

import random
from dataclasses import dataclass
from functools import partial

import pyomo.environ as pyo

import pyomo_benders as benders


@dataclass(frozen=True)
class Instance:
    """`length[i][j]` and `cost[i][j]` are those of job j on machine i. Faster machines cost more."""

    release: list[int]
    due: list[int]
    length: list[list[int]]
    cost: list[list[int]]


def generate(machines=3, jobs=12, seed=0):
    r, horizon = random.Random(seed), 16 * jobs // machines
    size = [r.randint(4, 12) for _ in range(jobs)]
    length = [[round(own * (0.7 + 0.7 * i / machines)) + r.randint(0, 2) for own in size] for i in range(machines)]
    cost = [[(machines - i) * own + r.randint(0, 9) for own in size] for i in range(machines)]
    release = [r.randint(0, 2 * horizon // 3) for _ in size]
    due = [start + 2 * own + r.randint(0, horizon // 3) for start, own in zip(release, size, strict=True)]
    return Instance(release, due, length, cost)


def assignment(data):
    """The master: each job gets a machine, and the jobs within a time window must fit into it."""
    m = pyo.ConcreteModel("machine assignment")
    m.machines, m.jobs = pyo.RangeSet(0, len(data.cost) - 1), pyo.RangeSet(0, len(data.due) - 1)
    m.assign = pyo.Var(m.machines, m.jobs, domain=pyo.Binary)
    m.once = pyo.Constraint(m.jobs, rule=lambda m, j: sum(m.assign[:, j]) == 1)
    m.fits = pyo.ConstraintList()
    for start, end in {(start, end) for start in data.release for end in data.due}:
        inside = [j for j in m.jobs if start <= data.release[j] and data.due[j] <= end]
        tight = any(data.release[j] == start for j in inside) and any(data.due[j] == end for j in inside)
        for i in m.machines if tight else ():
            if sum(data.length[i][j] for j in inside) > end - start:
                m.fits.add(sum(data.length[i][j] * m.assign[i, j] for j in inside) <= end - start)
    m.total = pyo.Objective(expr=sum(data.cost[i][j] * m.assign[i, j] for i, j in m.assign))
    return m


def can_schedule(data, machine, jobs):
    from ortools.sat.python import cp_model

    model, lengths = cp_model.CpModel(), data.length[machine]
    if any(data.release[j] + lengths[j] > data.due[j] for j in jobs):
        return False
    starts = {j: model.new_int_var(data.release[j], data.due[j] - lengths[j], "") for j in jobs}
    model.add_no_overlap([model.new_fixed_size_interval_var(starts[j], lengths[j], "") for j in jobs])
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    return solver.solve(model) != cp_model.INFEASIBLE


def schedule(m, data, machine, values):
    """If the jobs do not fit, drop each one that the conflict does not need, and forbid the rest together."""
    conflict = [j for j, assigned in zip(m.jobs, values, strict=True) if assigned]
    if can_schedule(data, machine, conflict):
        return benders.Reply()
    for j in list(conflict):
        if not can_schedule(data, machine, fewer := [k for k in conflict if k != j]):
            conflict = fewer
    return benders.Reply(feasible=False, cuts=[sum(m.assign[machine, j] for j in conflict) <= len(conflict) - 1])


def build(data=None):
    data = data or generate()
    m = assignment(data)
    for i in m.machines:
        benders.external(m.assign[i, :], partial(schedule, m, data, i))
    return m


def build_whole(data):
    """The same problem as one MIP, with start times and an order for each pair of jobs that may overlap."""
    m = assignment(data)
    m.start = pyo.Var(m.jobs, bounds=lambda m, j: (data.release[j], data.due[j]))
    end = {j: m.start[j] + sum(data.length[i][j] * m.assign[i, j] for i in m.machines) for j in m.jobs}
    m.in_time = pyo.Constraint(m.jobs, rule=lambda m, j: end[j] <= data.due[j])
    pairs = [
        (j, k)
        for j in m.jobs
        for k in m.jobs
        if j != k and data.release[j] < data.due[k] and data.release[k] < data.due[j]
    ]
    m.before, m.order = pyo.Var(pairs, domain=pyo.Binary), pyo.ConstraintList()
    for j, k in pairs:
        m.order.add(end[j] <= m.start[k] + (data.due[j] - data.release[k]) * (1 - m.before[j, k]))
        for i in m.machines if j < k else ():
            m.order.add(m.before[j, k] + m.before[k, j] >= m.assign[i, j] + m.assign[i, k] - 1)
    return m


if __name__ == "__main__":
    model = build(generate(2, 50))
    results = pyo.SolverFactory("benders").solve(model, tee=True)
    for i in model.machines:
        print(f"jobs of machine {i}:", *(j for j in model.jobs if model.assign[i, j].value > 0.5))
