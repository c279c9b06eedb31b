"""Every feature with every kind of subproblem gives the whole model's optimum, and keeps that kind's fast way."""

import functools
import io
import re

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from examples import facility_location, network_design
from pyomo_benders.search.session import Session
from tests.support import assert_optimal, ended, solve, whole_optimum


def plants(domain=pyo.Reals, cases=20, odd=False, batches=False):
    """Sizes of plants under random demand. An `odd` case has a row more, and `batches` make the recourse integer."""
    rng, kinds = np.random.default_rng(0), range(6)
    m = pyo.ConcreteModel()
    m.size = pyo.Var(kinds, domain=domain, bounds=(0, 1 if batches else 4))
    m.case = pyo.Block(range(cases))
    unit, fuel = rng.uniform(4, 9, 6).tolist(), rng.uniform(1, 6, 6).tolist()
    for k, b in m.case.items():
        b.made = pyo.Var(kinds, domain=pyo.NonNegativeReals)
        b.bought = pyo.Var(domain=pyo.Integers if batches else pyo.Reals, bounds=(0, 3))
        # Two plants share each limit, so that no single variable switches a column.
        b.fits = pyo.Constraint(kinds, rule=lambda b, j: b.made[j] <= unit[j] * m.size[j] + m.size[(j + 1) % 6])
        b.meets = pyo.Constraint(expr=sum(b.made.values()) + 2.5 * b.bought >= float(rng.uniform(8, 30)))
        if odd and k == 0:
            b.mix = pyo.Constraint(expr=b.made[0] <= b.made[1] + 2)
    benders.scenarios(m.case, cost=lambda b: sum(fuel[j] * b.made[j] for j in kinds) + 25 * b.bought)
    m.total = pyo.Objective(expr=sum(unit[j] * (8 - fuel[j]) * m.size[j] for j in kinds) + benders.expectation(m.case))
    return m


# How to build each kind, and what the log must say of it.
KINDS = {
    "linear": (lambda: plants(cases=5), "Recourse: linear"),
    "facilities": (lambda: facility_location.build(facility_location.generate(12, 25)), "Recourse: linear"),
    "scenarios": (plants, "Recourse: scenarios that share"),
    "scenarios, integer master": (lambda: plants(pyo.Integers, 32), "Recourse: scenarios that share"),
    "scenarios and another": (lambda: plants(odd=True), "1 linear; 19 scenarios that share"),
    "commodities": (lambda: network_design.build(7, 22, 6, seed=5), "pieces that share capacities"),
    "integer": (lambda: plants(pyo.Integers, 4, batches=True), "Recourse: integer"),
}
LINEAR = ["linear", "scenarios", "scenarios and another"]
OPTIONS = [
    {},
    {"cuts": "deepest"},
    {"cuts": "linf", "separation": "direct"},
    {"cuts": "mis"},
    {"blurring": True},
    {"mip_solver": "highs"},
]


@functools.cache
def optimum(kind):
    return whole_optimum(KINDS[kind][0]())


def checked(kind, model=None, solver="benders", says=None, **options):
    model, log = KINDS[kind][0]() if model is None else model, io.StringIO()
    results = pyo.SolverFactory(solver).solve(model, tee=[log], rel_gap=1e-7, **options)
    assert_optimal(model, results, optimum(kind))
    assert (says or KINDS[kind][1]) in log.getvalue()
    return results, log.getvalue()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_options(kind, options):
    checked(kind, **options)


@pytest.mark.parametrize("options", OPTIONS[:4], ids=str)
@pytest.mark.parametrize("kind", LINEAR)
def test_duals(kind, options):
    assert_duals_prove_the_optimum(kind, **options)


def assert_duals_prove_the_optimum(kind, **options):
    """With the rows priced into the objective, the bounds alone give the same optimum."""
    m = KINDS[kind][0]()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    checked(kind, m, **options)
    for row in list(m.component_data_objects(pyo.Constraint, active=True)):
        assert m.dual[row] * (1 if row.has_lb() else -1) >= -1e-9
        m.total.expr -= m.dual[row] * (row.body - (row.lb if row.has_lb() else row.ub))
        row.deactivate()
    for made in m.case[:].made[:]:
        made.setub(100)
    m.del_component(m.dual)
    assert whole_optimum(m) == pytest.approx(optimum(kind), rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_checkpoints(kind, tmp_path):
    path, fresh = tmp_path / "run.npz", checked(kind)[0].solver.iterations
    assert ended(solve(KINDS[kind][0](), rel_gap=1e-7, checkpoint=path, iteration_limit=fresh - 1)) == "maxIterations"
    with np.load(path) as saved:
        cuts, version = len(saved["cut_group"]), saved["version"]
    assert version == (2 if kind == "commodities" else 1)
    results, log = checked(kind, checkpoint=path)
    assert f"with {cuts:,} cuts" in log and results.solver.iterations < fresh


@pytest.mark.parametrize(("first", "second"), [("auto", "single"), ("single", "auto"), (2, 3)])
@pytest.mark.parametrize("kind", ["linear", "commodities"])
def test_a_checkpoint_keeps_its_optimality_cuts_under_other_groups(kind, first, second, tmp_path):
    path = tmp_path / "run.npz"
    solve(KINDS[kind][0](), checkpoint=path, aggregation=first, iteration_limit=6)
    with np.load(path) as saved:
        feasibility_cuts = (saved["cut_group"] == -1).sum()
    log = checked(kind, checkpoint=path, aggregation=second, says="Resuming")[1]
    assert int(re.search(r"with (\d+) cuts", log)[1]) > feasibility_cuts


@pytest.mark.parametrize("kind", KINDS)
def test_warm_starts(kind):
    m = KINDS[kind][0]()
    checked(kind, m)
    assert solve(m, warmstart=True, iteration_limit=0).problem.upper_bound == pytest.approx(optimum(kind))
    checked(kind, m, warmstart=True)


@pytest.mark.parametrize("kind", KINDS)
def test_solving_again(kind):
    m, solver, log = KINDS[kind][0](), pyo.SolverFactory("benders_persistent"), io.StringIO()
    first = solver.solve(m, rel_gap=1e-7).solver.iterations
    results = solver.solve(m, rel_gap=1e-7, tee=[log])
    assert_optimal(m, results, optimum(kind))
    assert results.solver.iterations < first and KINDS[kind][1] in log.getvalue()


@pytest.mark.parametrize("kind", sorted(set(KINDS) - set(LINEAR)))
def test_fixing(kind, monkeypatch):
    fixed, restrict = [], Session.restrict

    def counting(session, lower, upper):
        fixed.append((lower == upper).sum())
        restrict(session, lower, upper)

    monkeypatch.setattr(Session, "restrict", counting)
    m = KINDS[kind][0]()
    checked(kind, m)
    checked(kind, m, warmstart=True)
    assert max(fixed, default=0) > 0


@pytest.mark.parametrize("options", OPTIONS[:2], ids=str)
@pytest.mark.parametrize("kind", ["scenarios, integer master", "commodities", "integer"])
def test_clusters(client, kind, options):
    checked(kind, client=client, **options)


def test_duals_of_scenarios_on_a_cluster(client, monkeypatch):
    monkeypatch.setitem(KINDS, "more scenarios", (lambda: plants(cases=32), "Recourse: scenarios that share"))
    assert_duals_prove_the_optimum("more scenarios", client=client)


def test_the_log_says_why_a_faster_oracle_was_passed_over():
    checked("scenarios", lp_solver="scip_direct", says="do not share their duals: that needs lp_solver='highs'")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("linear", {"search": "single_tree"}),
        ("linear", {"nlp_solver": "ipopt"}),
        ("facilities", {"separation": "direct"}),
        ("facilities", {"restarts": 1, "search": "multi_tree"}),
    ],
    ids=str,
)
def test_an_option_without_effect_gives_a_warning(kind, options, caplog):
    checked(kind, **options)
    assert [record.getMessage().split(":")[0] for record in caplog.records] == [
        f"The option {next(iter(options))} has no effect here"
    ]


def test_blurring_follows_when_groups_are_merged(monkeypatch):
    monkeypatch.setattr("pyomo_benders.search.cutting_planes._NOTICEABLE", 0.0)
    monkeypatch.setattr("pyomo_benders.search.cutting_planes._OUTWEIGHS", 0.0)
    checked("scenarios, integer master", blurring=True)
