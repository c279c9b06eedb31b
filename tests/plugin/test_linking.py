"""Rows that tie subproblems, and flat models that are split by a set."""

import io
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from benchmarks.fuzzing.oracle import Dense, truth
from examples import capacity_expansion
from pyomo_benders.reductions import linking
from tests.support import assert_optimal, ended, objective, solve, whole_optimum


def tied(seed, integer):
    """Blocks with rows of their own, and rows of every kind over two or more of them."""
    r, m = random.Random(seed), pyo.ConcreteModel()
    m.x, m.s = pyo.Var(range(2), domain=pyo.Integers if integer else pyo.Reals, bounds=(0, 4)), pyo.Block(range(4))
    m.rows, total = pyo.ConstraintList(), sum(r.randint(-4, 6) * x for x in m.x.values())

    def row(blocks):
        terms = [v for b in blocks for v in r.sample(list(b.y.values()), r.randint(1, 3))] + [m.x[0]] * r.randint(0, 1)
        weights = [r.choice([-3, -1, 1, 2, 4]) for _ in terms]
        at = sum(weights) + r.choice([0] * 12 + [15, -15])
        lower, upper = r.choice([(at - 2, None), (None, at + 2), (at - 1, at + 3), (at, at)])
        m.rows.add((lower, sum(w * v for w, v in zip(weights, terms, strict=True)), upper))

    for b in m.s.values():
        b.y = pyo.Var(range(3), bounds=lambda *_: r.choice([(0, 5)] * 6 + [(0, None), (-2, 3), (None, 4)]))
        total += sum(r.randint(-4, 6) * y for y in b.y.values())
        row([b])
    for _ in range(r.randint(1, 4)):
        row(r.sample(list(m.s.values()), r.randint(2, 4)))
    m.total = pyo.Objective(expr=total)
    benders.subproblem(m.s)
    return m


@settings(max_examples=2 * settings().max_examples)
@given(seed=st.integers(0, 10**6), integer=st.booleans())
def test_random_tying_rows(seed, integer):
    m = tied(seed, integer)
    variables = list(m.component_data_objects(pyo.Var))
    dense = Dense.of(m, variables)
    known = truth(dense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, fallback=False)
    if known.unbounded or known.best is None:
        assert ended(results) == ("unbounded" if known.unbounded else "infeasible")
        return
    assert_optimal(m, results, dense.value(known.best), rel=1e-4 if integer else 1e-6)
    if not integer:
        duals = np.array([m.dual[row] for row in m.rows.values()])
        weights = np.append(duals, dense.matrix[0] - duals @ dense.matrix[1:])
        sides = np.where(
            weights > 0,
            *(
                np.append(rows[1:], own)
                for rows, own in ((dense.row_lower, dense.lower), (dense.row_upper, dense.upper))
            ),
        )
        used = np.abs(weights) > 1e-7
        assert weights[used] @ sides[used] == pytest.approx(objective(m), rel=1e-5, abs=1e-5)


def test_a_cap_and_a_stock_in_a_flat_model():
    m, whole, log = capacity_expansion.build(3), capacity_expansion.build(3), io.StringIO()
    for own in (m, whole):
        own.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(whole)
    results = solve(m, tee=[log])
    assert_optimal(m, results, objective(whole))
    assert m.dual[m.co2] == pytest.approx(whole.dual[whole.co2], rel=1e-4) and m.dual[m.co2] < 0
    assert "4 constraints tied subproblems. In the master for that: 3 allocation variables, and 3 var" in log.getvalue()
    assert "interior level" in log.getvalue() and results.solver.iterations < 100
    split = benders.decompose(m)
    assert [part.name for part in split.subproblems] == [f"hours group {k}" for k in range(3)]
    assert any(variable is m.level[167] for variable in split.master.variables)


def test_a_warm_start_and_solving_again():
    m, solver = tied(3, False), pyo.SolverFactory("benders_persistent")
    for options in ({}, {}, {"warmstart": True}):
        assert_optimal(m, solver.solve(m, **options), whole_optimum(m))


def test_refusals(monkeypatch):
    m = capacity_expansion.build(3)
    with pytest.raises(benders.DecompositionError, match="ties two subproblems"):
        solve(m, linking="refuse")
    monkeypatch.setattr(linking, "_MOST_ADDED", 0)
    monkeypatch.setattr(linking, "_LARGEST_SHARE", 0)
    with pytest.raises(benders.DecompositionError, match=r"4 constraints tie .* co2 \(3 subproblems\).* need 6 more"):
        solve(m)


def test_one_sum_over_very_many_subproblems_gets_an_allocation_for_each_group(monkeypatch):
    for name, value in {"_MOST_ADDED": 10, "_GROUPS": 4}.items():
        monkeypatch.setattr(linking, name, value)
    m, log = pyo.ConcreteModel(), io.StringIO()
    m.cases, m.size = pyo.RangeSet(30), pyo.Var(bounds=(0, None))
    m.made, m.short = pyo.Var(m.cases, bounds=(0, None)), pyo.Var(m.cases, bounds=(0, None))
    m.limit = pyo.Constraint(m.cases, rule=lambda m, k: m.made[k] <= m.size)
    m.need = pyo.Constraint(m.cases, rule=lambda m, k: m.made[k] + m.short[k] >= k)
    m.risk = pyo.Constraint(expr=sum(m.short.values()) <= 12)
    m.total = pyo.Objective(expr=m.size)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    benders.subproblem(m, by=m.cases)
    results = solve(m, tee=[log], fallback=False)
    assert_optimal(m, results, 25.6)  # the five largest demands, 26 to 30, then fall short by 12 in all
    assert m.dual[m.risk] == pytest.approx(-1 / 5)
    assert results.solver.subproblems == 4 and "joined into 4 groups" in log.getvalue()


def flat():
    m = pyo.ConcreteModel()
    m.cases, m.days = pyo.Set(initialize=["wet", "dry"]), pyo.RangeSet(4)
    m.arcs, m.early = pyo.Set(initialize=[(1, 2), (2, 1)]), pyo.Set(within=m.days, initialize=[1, 2])
    m.size, m.bought = pyo.Var(), pyo.Var(m.early)
    m.flow, m.day = pyo.Var(m.arcs, m.cases, m.days), pyo.Block(m.days)
    m.rows = pyo.ConstraintList()
    for day, b in m.day.items():
        b.spill = pyo.Var(m.cases)
        for case in m.cases:
            m.rows.add(
                sum(m.flow[:, :, case, day]) + b.spill[case] + (m.bought[day] if day in m.early else 0) <= m.size
            )
    return m


def parts(m):
    """For each marked subproblem, the number of its variables."""
    sizes = {}
    for part in benders.decompose(m).subproblems:
        name = part.name.split(" (the part")[0]
        sizes[name] = sizes.get(name, 0) + len(part.variables)
    return sizes


def test_by_one_set_a_function_and_two_sets():
    m = flat()
    benders.subproblem(m, by=m.days)
    assert parts(m) == parts(m.clone()) == {"days 1": 7, "days 2": 7, "days 3": 6, "days 4": 6}
    benders.subproblem(m, by=m.days, groups=lambda day: day % 2)
    assert parts(m) == {"days group 1": 13, "days group 0": 13}
    benders.subproblem(m, by=[m.cases, m.days])
    assert parts(m) == {f"cases × days {(case, day)}": 3 for case in m.cases for day in m.days}
    benders.master(m.day[1].spill)
    assert parts(m)["cases × days ('wet', 1)"] == 2


def test_a_set_that_cannot_split():
    m = flat()
    m.other = pyo.RangeSet(4)
    with pytest.raises(benders.DecompositionError, match="No variable in the model is indexed over other"):
        benders.subproblem(m, by=m.other)
    with pytest.raises(TypeError, match="by= takes a Pyomo Set"):
        benders.subproblem(m, by=range(4))
    with pytest.raises(ValueError, match="groups= cannot be 0"):
        benders.subproblem(m, by=m.days, groups=0)
    m.moved = pyo.Var(m.days, m.days)
    with pytest.raises(benders.DecompositionError, match="moved is indexed twice over days"):
        benders.subproblem(m, by=m.days)
