"""Subproblems in functions of the user's, against enumeration and whole models."""

import itertools
import random
from functools import partial

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from examples import facility_location, machine_assignment
from tests.support import SOLVERS, assert_optimal, case, ended, objective, solve, whole_optimum

MASTERS = [case(), case(search="multi_tree"), *(case(mip_solver=name) for name in SOLVERS[2:])]


def tabulated(seed, size=1.0):
    """Two subproblems on overlapping binaries, whose costs are looked up; None is infeasible. Also the optimum."""
    r, m, calls = random.Random(seed), pyo.ConcreteModel(), []
    m.x, m.cost = pyo.Var(range(5), domain=pyo.Binary), pyo.Var([0, 1], bounds=(-5 * size, None))
    parts, prices = [[0, 1, 2], [2, 3, 4]], [r.randint(-9, 9) * size for _ in m.x]
    tables = [{key: r.choice([None, *range(-5, 20, 6)]) for key in itertools.product((0, 1), repeat=3)} for _ in parts]

    def look_up(k, values):
        calls.append((k, *values))
        cost = tables[k][tuple(values)]
        return benders.Reply(feasible=False) if cost is None else benders.Reply(cost * size)

    for k, part in enumerate(parts):
        benders.external([m.x[j] for j in part], partial(look_up, k), cost=m.cost[k])
    m.few = pyo.Constraint(expr=sum(m.x.values()) <= 3)
    m.total = pyo.Objective(expr=sum(price * m.x[j] for j, price in enumerate(prices)) + sum(m.cost.values()))
    totals = []
    for x in itertools.product((0, 1), repeat=5):
        costs = [table[tuple(x[j] for j in part)] for table, part in zip(tables, parts, strict=True)]
        if sum(x) <= 3 and None not in costs:
            totals.append(size * sum(costs) + sum(price * own for price, own in zip(prices, x, strict=True)))
    return m, calls, min(totals, default=None)


@pytest.mark.parametrize("options", MASTERS)
@settings(max_examples=settings().max_examples // 4)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([1, 1, 1e-6, 1e7]))
def test_binary_variables_need_no_cuts(options, seed, size):
    m, calls, optimum = tabulated(seed, size)
    results = solve(m, **options)
    assert ended(results) == ("infeasible" if optimum is None else "optimal")
    assert optimum is None or objective(m) / size == pytest.approx(optimum / size, abs=1e-4)
    assert len(calls) == len(set(calls)) and all(type(value) is int for call in calls for value in call)


@pytest.mark.parametrize("options", MASTERS[:2])
@pytest.mark.parametrize(("domain", "optimum"), [(pyo.Integers, 3.16), (pyo.Reals, 3.15)])
def test_other_variables_with_tangents(options, domain, optimum):
    m = pyo.ConcreteModel()
    m.x, m.cost = pyo.Var(domain=domain, bounds=(0, 9)), pyo.Var(bounds=(0, None))
    m.total = pyo.Objective(expr=m.x + m.cost)

    def square(values):
        off = values[0] - 3.4
        return benders.Reply(off**2, cuts=[m.cost >= off**2 + 2 * off * (m.x - values[0])])

    benders.external([m.x], square, cost=m.cost)
    assert_optimal(m, solve(m, **options), optimum, rel=1e-5)


@pytest.mark.parametrize("options", MASTERS[:2])
def test_beside_ordinary_subproblems(options):
    def build():
        return facility_location.build(facility_location.generate(6, 9))

    plain, m = build(), build()
    opened = next(v for v in plain.component_objects(pyo.Var) if next(iter(v.values())).is_binary())
    solve(plain)
    chosen = [j for j in opened if opened[j].value > 0.5]
    plain.apart = pyo.Constraint(expr=sum(opened[j] for j in chosen[:2]) <= 1)
    pair = [m.find_component(opened.name)[j] for j in chosen[:2]]
    benders.external(pair, lambda values: benders.Reply(feasible=sum(values) <= 1))
    assert_optimal(m, solve(m, **options), whole_optimum(plain), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_scheduling_example(seed):
    pytest.importorskip("ortools")
    data = machine_assignment.generate(3, 14, seed)
    m = machine_assignment.build(data)
    assert_optimal(m, solve(m), whole_optimum(machine_assignment.build_whole(data)), rel=1e-4)


def faulty(reply, domain=pyo.Binary, with_cost=True):
    m = pyo.ConcreteModel()
    m.x, m.cost, m.s = pyo.Var(domain=domain, bounds=(0, 3)), pyo.Var(bounds=(0, None)), pyo.Block()
    m.s.y = pyo.Var(bounds=(0, 1))
    m.total = pyo.Objective(expr=m.x + m.cost + m.s.y)
    benders.subproblem(m.s)

    def check(values):
        return reply(m)

    benders.external([m.x], check, cost=m.cost if with_cost else None)
    return m


FAULTS = {
    "nonlinear in x": faulty(lambda m: benders.Reply(4, cuts=[m.cost >= m.x**2 + 4])),
    "not a variable of the master": faulty(lambda m: benders.Reply(4, cuts=[m.cost + m.s.y >= 4])),
    "no cut that cuts the point off": faulty(lambda m: benders.Reply(feasible=False, cuts=[m.x <= 1])),
    "below its variable's bound": faulty(lambda m: benders.Reply(-1)),
    "not all binary": faulty(lambda m: benders.Reply(feasible=False), pyo.Integers),
    "more than its own cost": faulty(lambda m: benders.Reply(4, cuts=[m.cost >= 5])),
    "no inequality": faulty(lambda m: benders.Reply(4, cuts=[m.cost - 4])),
    "has no cost variable": faulty(lambda m: benders.Reply(4), with_cost=False),
    "must return a benders.Reply": faulty(lambda m: None),
    "finite number": faulty(lambda m: benders.Reply(float("nan"))),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_reply_is_named(message):
    with pytest.raises(benders.ModelError, match=f"the external subproblem check of .*{message}"):
        solve(FAULTS[message])


@pytest.mark.parametrize("options", MASTERS)
def test_the_users_exception_comes_through(options):
    error = KeyError("no such job")

    def fail(m):
        raise error

    with pytest.raises(KeyError) as caught:
        solve(faulty(fail), **options)
    assert caught.value is error


def test_what_would_ignore_it_refuses(tmp_path):
    m = tabulated(0)[0]
    for call in (pyo.SolverFactory("dantzig_wolfe").solve, benders.export_master):
        with pytest.raises(benders.ModelError, match="has the external subproblem look_up"):
            call(m)
    with pytest.raises(ValueError, match="checkpoint cannot tell"):
        solve(m, checkpoint=tmp_path / "run.npz")
    m.cost[0].setlb(None)
    with pytest.raises(benders.ModelError, match="has no lower bound"):
        solve(m)


def accepted_jobs(reply, count=10, **keywords):
    """Every job is worth accepting. Return the model, and the list that gathers the calls."""
    m, calls = pyo.ConcreteModel(), []
    m.x, m.cost = pyo.Var(range(count), domain=pyo.Binary), pyo.Var(bounds=(0, None))
    m.total = pyo.Objective(expr=m.cost - sum((20 if j < 2 else 1) * m.x[j] for j in m.x))
    benders.external(m.x, lambda values: calls.append(tuple(values)) or reply(values), cost=m.cost, **keywords)
    return m, calls


@pytest.mark.parametrize("bad", [benders.Reply(feasible=False), benders.Reply(cost=50)], ids=["infeasible", "costly"])
def test_a_monotone_subproblem_is_blamed_on_a_minimal_set(bad):
    m, calls = accepted_jobs(lambda values: bad if values[0] and values[1] else benders.Reply(), monotone=True)
    assert_optimal(m, solve(m), -28)
    assert len(set(calls)) == len(calls) <= 20  # one cut for each point would take 256


def test_a_false_or_unfit_declaration_is_refused():
    m, _ = accepted_jobs(lambda values: benders.Reply(cost=20 - sum(values)), monotone=True)
    with pytest.raises(benders.ModelError, match="worse reply.*Leave out monotone=True"):
        solve(m)
    m.x[0].domain, m.x[0].bounds = pyo.Integers, (0, 3)
    with pytest.raises(benders.ModelError, match="monotone=True needs binary variables"):
        solve(m)
    with pytest.raises(TypeError, match="monotone=True or monotone=False"):
        accepted_jobs(print, monotone="yes")


def test_an_external_inside_a_deactivated_block_does_not_count():
    m = pyo.ConcreteModel()
    m.outer = pyo.Block()
    m.outer.inner = pyo.Block()
    m.outer.inner.x = x = pyo.Var(domain=pyo.Binary)
    benders.external([x], lambda values: benders.Reply(feasible=not values[0]))
    m.total = pyo.Objective(expr=-x)
    assert_optimal(m, solve(m), 0)
    m.outer.deactivate()
    assert_optimal(m, solve(m), -1)


def test_regret_refuses_to_leave_an_external_out_of_the_own_optima():
    m = pyo.ConcreteModel()
    m.x, m.day = pyo.Var(domain=pyo.Binary), pyo.Block([1, 2])
    for demand, day in m.day.items():
        day.short = pyo.Var(bounds=(0, None))
        day.met = pyo.Constraint(expr=day.short + m.x >= demand)
    benders.scenarios(m.day, cost=lambda day: day.short)
    benders.external([m.x], lambda values: benders.Reply(feasible=not values[0]))
    with pytest.raises(benders.ModelError, match="own optima cannot be found with the external subproblem"):
        benders.regret(m.day, 0.5 * m.x)
