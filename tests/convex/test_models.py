"""Convex models against SCIP on the whole model, and beside the package's other features."""

import importlib.util
import logging

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from examples import congested_facility
from pyomo_benders.backends.conic import ConicProgram
from pyomo_benders.backends.nlp import Nlp
from pyomo_benders.cli import main
from tests.convex.models import FREE, POSITIVE, assert_agrees, model, random_model, scip_optimum
from tests.support import assert_optimal, case, ended, objective, solve, whole_optimum

FEW = settings(max_examples=settings.default.max_examples // 3)


@FEW
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1e-5, 1.0, 1e6]))
def test_random_models(seed, integer, scale):
    status, optimum = scip_optimum(random_model(seed, integer, smooth=True), seconds=1)
    if status is not None:
        m = random_model(seed, integer, smooth=True, scale=scale)
        assert_agrees(m, truth=(status, optimum and optimum * scale), scale=scale)


def congested(perspective=False):
    return congested_facility.build(congested_facility.generate(6, 10, ratio=3, share=0.5), perspective)


@pytest.fixture(scope="module")
def congested_optimum():
    return scip_optimum(congested())[1]


@pytest.mark.parametrize(
    "options",
    [
        case(),
        case(search="multi_tree"),
        case(cuts="deepest"),
        case(mip_solver="cplex_direct", lp_solver="cplex_direct"),
    ],
)
def test_congested_facility_location(options, congested_optimum):
    m = congested()
    assert_optimal(m, solve(m, rel_gap=1e-6, **options), congested_optimum, rel=2e-6)


def test_the_perspective_is_found_and_is_the_one_written_out(congested_optimum, capsys):
    plain, written = congested(), congested(perspective=True)
    results = solve(written, rel_gap=1e-6)
    assert_optimal(written, results, congested_optimum, rel=2e-6)
    assert all(written.served[i].value == 0 for i in written.sites if written.open[i].value == 0)
    first_bound = solve(plain, iteration_limit=8, tee=True).problem.lower_bound
    assert "Perspective reformulation: 6 terms" in capsys.readouterr().out
    plain.open.domain = pyo.UnitInterval
    assert 1.2 * solve(plain).problem.upper_bound < first_bound <= congested_optimum * (1 + 1e-6)


def plants(sign=1):
    m = pyo.ConcreteModel()
    m.size, m.day = pyo.Var(bounds=(0, 20)), pyo.Block([4, 7, 12])
    for demand, day in m.day.items():
        day.made, day.short = pyo.Var(bounds=POSITIVE), pyo.Var(bounds=POSITIVE)
        day.fits, day.met = pyo.Constraint(expr=day.made <= m.size), pyo.Constraint(expr=day.made + day.short >= demand)
    outcome = {"cost" if sign > 0 else "profit": lambda day: sign * (day.made**2 / 4 + 2 * day.short**2 + day.short)}
    benders.scenarios(m.day, **outcome)
    return m


def linked(m):
    m.linking = pyo.Expression(["size"], initialize=m.size)
    return m


def plants_at_mean():
    m = plants()
    m.total = pyo.Objective(expr=3 * m.size + benders.expectation(m.day))
    return m


@pytest.mark.parametrize(("measure", "sign"), [(benders.worst_case, 1), (lambda days: benders.cvar(days, 0.5), -1)])
def test_risk_of_convex_costs_and_concave_profits(measure, sign):
    m = plants(sign)
    m.total = pyo.Objective(expr=sign * 3 * m.size + measure(m.day), sense=sign)
    assert assert_agrees(m, rel=1e-5).solver.subproblems == 3


def test_regret_finds_each_convex_optimum():
    m = plants()
    m.total = pyo.Objective(expr=benders.regret(m.day, 3 * m.size))
    short = (np.array([4, 7, 12]) / 2 + 2) / 4.5
    made = np.array([4, 7, 12]) - short
    expected = 3 * made + made**2 / 4 + 2 * short**2 + short
    assert [day.own_optimum.value for day in m.day.values()] == pytest.approx(expected, rel=1e-6)


def test_a_quadratic_master_on_a_solver_that_takes_none():
    m = model([(0, 9), (0, 9), POSITIVE], lambda x, y, v: (x - y - 0.3) ** 2 + (y - 4.4) ** 2 + v,
              lambda x, y, v: [v >= 9 - x - y, x**2 + y**2 <= 30], master=2, integer=[0, 1])  # fmt: skip
    best = min(
        (x - y - 0.3) ** 2 + (y - 4.4) ** 2 + max(0, 9 - x - y)
        for x in range(6)
        for y in range(6)
        if x * x + y * y <= 30
    )
    results = solve(m, mip_solver="highs")
    assert_optimal(m, results, best)
    assert results.solver.subproblems == 1 and results.solver.feasibility_cuts > 0
    split = benders.decompose(m)
    assert [row.name for row in split.master.constraints] == ["rows[2]"]
    assert [[v.name for v in part.variables] for part in split.subproblems] == [["v[2]"]]


def test_a_square_that_is_multiplied_out_ties_no_scenarios():
    m = model([FREE] * 3, lambda x, v, w: sum(u * u - 2 * u * x + x * x + k * u for k, u in ((1, v), (-1, w))) + x * x)
    m.benders = pyo.Suffix()
    m.benders[m.v[1]], m.benders[m.v[2]] = 1, 2
    results = solve(m)
    assert_optimal(m, results, -0.5, rel=3e-6)
    assert results.solver.subproblems == 2


def test_a_term_that_ties_subproblems_is_named():
    m = plants()
    m.total = pyo.Objective(expr=(m.day[4].made - m.day[7].made) ** 2)
    with pytest.raises(benders.DecompositionError, match=r"Objective total ties .*day\[.\].made.*day\[.\].made"):
        solve(m)
    m.total.set_value(m.size)
    m.joint = pyo.Constraint(expr=m.day[4].made ** 2 + m.day[7].made ** 2 <= 9)
    with pytest.raises(benders.DecompositionError, match=r"Constraint joint ties .*day\[.\].made.*day\[.\].made"):
        solve(m)


def test_nothing_to_decompose_and_no_duals(caplog, capsys):
    m = model([FREE] * 2, lambda x, v: x**2 + v**2, lambda x, v: [x + v >= 2], master=0)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.rows[1]] = 7
    with caplog.at_level(logging.WARNING):
        results = solve(m, tee=True)
    assert_optimal(m, results, 2)
    assert results.solver.subproblems == 0 and "Nothing to decompose" in capsys.readouterr().out
    assert not m.dual and "dual is left empty" in caplog.text


@pytest.mark.parametrize("noise", [1e-3, 1.0])
def test_a_poor_conic_solver_costs_only_time(noise, monkeypatch):
    honest, rng = ConicProgram.propose, np.random.default_rng(0)

    def propose(self, shift):
        return [own if own is None else own * (1 + noise * rng.normal(size=len(own))) for own in honest(self, shift)]

    monkeypatch.setattr(ConicProgram, "propose", propose)
    m = model([(0, 1), FREE, FREE], lambda y, v, w: y + 3 * v + 4 * w, lambda y, v, w: [v**2 + w**2 <= y], integer=[0])
    assert_optimal(m, solve(m), -4, rel=3e-6)


@pytest.mark.skipif(importlib.util.find_spec("pyomo_pounce") is None, reason="pyomo-pounce is not installed")
def test_an_nlp_solver(monkeypatch):
    honest, points = Nlp.propose, []
    monkeypatch.setattr(Nlp, "propose", lambda *arguments: points.append(honest(*arguments)) or points[-1])
    monkeypatch.delattr(ConicProgram, "propose")
    m = model(
        [(0, 1), POSITIVE, POSITIVE, (0, 3)],
        lambda y, v, w, u: y + pyo.exp(v) - 4 * pyo.log(1 + v + w) + w**1.5 + (u - w) ** 2 - pyo.sin(u),
        lambda y, v, w, u: [v + w <= 5 * y],
        integer=[0],
    )
    assert_agrees(m, rel=1e-5, nlp_solver="pounce", assume_convex=True)
    assert points and all(point is not None for point in points)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"nlp_solver": "ipop"}, ValueError, "Did you mean 'ipopt'"),
        ({"nlp_solver": "benders"}, ValueError, "would call itself"),
        ({"nlp_solver": "highs"}, benders.SolverError, "nlp_solver='highs' failed"),
        ({"cuts": "mis"}, ValueError, "nonlinear terms"),
    ],
)
def test_options_that_do_not_fit(options, error, message):
    with pytest.raises(error, match=message):
        solve(plants_at_mean(), **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: pyo.SolverFactory("dantzig_wolfe").solve(m),
        lambda m: benders.frontier(m, m.total, m.size),
        benders.stochastic_value,
        lambda m: benders.solve_agents({"only": lambda: linked(m)}, {"size": (0, 5)}),
        lambda m: benders.saa(lambda _: m, lambda rng: 0, size=3, replications=2, evaluation=3),
    ],
)
def test_linear_methods_refuse_convex_terms(call):
    with pytest.raises(benders.ModelError, match="has a nonlinear term"):
        call(plants_at_mean())


def test_a_limit_a_checkpoint_and_a_cluster(tmp_path, client):
    m, path = plants_at_mean(), tmp_path / "saved.npz"
    optimum, results = scip_optimum(m)[1], solve(m, iteration_limit=2, checkpoint=path)
    assert ended(results) == "maxIterations"
    assert results.problem.lower_bound <= optimum <= objective(m) == pytest.approx(results.problem.upper_bound)
    assert_optimal(m, solve(m, checkpoint=path, client=client), optimum, rel=1e-5)
    with pytest.raises(benders.ModelError, match="has a nonlinear term"):
        first = model([(0, 1)], lambda x: x)
        benders.solve_distributed(first, lambda block, outcome: outcome * block.model().v[0] ** 2, [1, 2], client)
    m.total.set_value(m.total.expr - m.day[4].made ** 2 / 24 + 0)
    with pytest.raises(benders.CheckpointError, match="another model"):
        solve(m, checkpoint=path)


def test_the_fingerprint_tells_powers_apart(tmp_path):
    path = tmp_path / "saved.npz"
    solve(model([(1, 2)] * 2, lambda x, v: x + v**3), checkpoint=path)
    with pytest.raises(benders.CheckpointError, match="another model"):
        solve(model([(1, 2)] * 2, lambda x, v: x + v**4), checkpoint=path)


def test_scenarios_that_differ_only_in_their_terms_are_not_shared():
    m = model([(0, 1), *[(0, 30)] * 20], lambda x, *v: x + sum((u - k) ** 2 + u for k, u in enumerate(v, 1)))
    assert_optimal(m, solve(m), sum(k - 0.25 for k in range(1, 21)))


def test_the_exported_master_has_the_optimum_and_the_rows_that_terms_imply():
    m = model([(0, 9), (0, 9), POSITIVE], lambda x, y, v: (x - y) ** 1.5 + v - x,
              lambda x, y, v: [v >= y, x**2 + y**2 <= 20, x + y <= 8], master=2)  # fmt: skip
    master = benders.export_master(m)
    assert list(master.rows) == ["rows[3]"] and whole_optimum(master) == pytest.approx(-4 / 27, rel=1e-5)


def test_the_command_solves_inspects_and_refuses(tmp_path, capfd):
    path = tmp_path / "arc.py"
    path.write_text(
        "import pyomo.environ as pyo\nfrom tests.convex.models import model as build\n"
        "model = build([(0, 3)] * 2, lambda x, v: (x - v) ** 2 - pyo.sin(v))\n"
    )
    for arguments, code, message in [
        (["solve"], 2, "cannot be verified"),
        (["solve", "--assume-convex"], 0, "Status: optimal"),
        (["inspect"], 0, "1 assumed convex"),
        (["convert", "-o", str(tmp_path / "arc.mps")], 2, "takes only linear models"),
    ]:
        assert main([*arguments, str(path)]) == code
        assert message in "".join(capfd.readouterr())
