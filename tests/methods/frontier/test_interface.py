"""What a user gives to `frontier`, and gets from it."""

import csv
import io
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from pyomo_benders.backends.clock import Clock
from pyomo_benders.methods.frontier import frontier
from tests.methods.frontier.models import METHODS, assert_points, corner, periods, true_points

CORNER = [(0, 4), (1, 1), (4, 0)]


def printed(model):
    stream = io.StringIO()
    model.pprint(stream)
    return stream.getvalue()


def test_objectives_of_every_kind_and_the_model_stays_as_it_was():
    m = corner()
    m.time.deactivate()
    m.named = pyo.Expression(expr=m.time.expr)
    m.gain = pyo.Objective(["a"], rule=lambda m, _: 10 - m.cost, sense=pyo.maximize)
    m.unrelated = pyo.Objective(expr=m.x**3)
    before = printed(m)
    for second, name in ((m.time, "time"), (m.named, "named"), (m.x + m.y[2], "second")):
        curve = frontier(m, m.cost, second)
        assert_points(curve.points, CORNER)
        assert curve.names == ("cost", name)
    curve = frontier(m, m.gain["a"], m.time)
    assert_points(curve.points, [(6, 0), (9, 1), (10, 4)])
    assert_points(curve.weights, [(0, 0.25), (0.25, 0.75), (0.75, 1)])
    assert [curve.solution(k)[m.x] for k in range(3)] == [0, 1, 0]
    assert printed(m) == before


def test_load():
    m = corner()
    m.spare = pyo.Var(domain=pyo.Integers, bounds=(0.5, 3))  # in one objective, and in no row
    curve = frontier(m, m.cost, m.time + m.spare)
    curve.load(-1)
    assert [m.x.value, m.y[1].value, m.y[2].value, m.spare.value] == pytest.approx([0, 4, 0, 1])
    assert not m.x.stale and curve.supported_only
    with pytest.raises(IndexError, match="no point 3.*3 supported"):
        curve.load(3)


def test_infeasible():
    m = corner()
    m.never = pyo.Constraint(expr=m.y[1] + m.y[2] <= -m.x - 1)
    curve = frontier(m, m.cost, m.time)
    assert (curve.status, curve.complete, curve.points, curve.weights) == ("infeasible", False, [], [])
    with pytest.raises(IndexError, match="infeasible"):
        curve.load(0)


def test_an_unbounded_objective_is_named(caplog):
    m = corner()
    m.time.sense = pyo.maximize
    for pair in ((m.cost, m.time), (m.time, m.cost)):
        curve = frontier(m, *pair)
        assert (curve.status, curve.unbounded, curve.points) == ("unbounded", ["time"], [])
    assert "Objective time is unbounded" in caplog.text
    assert "Objectives first and time are unbounded" in frontier(m, -m.cost, m.time).message


def assert_confirmed(curve, whole, status):
    assert (curve.status, curve.complete) == (status, False) and curve.message.startswith("Incomplete")
    if curve.points:
        assert_points(curve.points, whole.points[: len(curve)])
    for (low, high), (least, most) in zip(curve.weights, whole.weights, strict=False):
        assert least - 1e-9 <= low < high <= most + 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_a_time_limit_keeps_the_confirmed_points(method, monkeypatch):
    m, seen = periods(0), []
    whole = frontier(m, m.cost, m.emissions)
    assert frontier(m, m.cost, m.emissions, time_limit=0).status == "time_limit"
    monkeypatch.setattr(Clock, "elapsed", property(lambda _: 100.0 * len(seen)))
    curve = frontier(m, m.cost, m.emissions, method=method, time_limit=450, callback=seen.append)
    assert_confirmed(curve, whole, "time_limit")
    assert 3 <= len(curve) < len(whole)
    curve.load(-1)
    assert pyo.value(m.emissions) == pytest.approx(curve.points[-1][1])


@pytest.mark.parametrize("integer", [False, True])
def test_every_early_stop_gives_only_extreme_points(integer):
    m = periods(2, count=3, integer=integer)
    whole = frontier(m, m.cost, m.emissions)
    assert_points(whole.points, true_points(m))
    for limit in range(whole.iterations)[:: -4 if integer else -2][::-1]:
        curve = frontier(m, m.cost, m.emissions, iteration_limit=limit)
        assert curve.iterations == limit
        assert_confirmed(curve, whole, "iteration_limit")
    assert curve.points
    assert_confirmed(frontier(m, m.cost, m.emissions, callback=lambda _: True), whole, "interrupted")


def test_progress(capsys):
    m, records = corner(), []
    frontier(m, m.cost, m.time)
    assert capsys.readouterr().out == ""
    frontier(m, m.cost, m.time, tee=True, options={"callback": records.append}, warmstart=True)
    log = capsys.readouterr().out
    assert "minimize cost, minimize time. Method: bbsa." in log and "Complete: 3 non-dominated extreme points." in log
    assert ["0.750000", "1", "1"] in [line.split()[1:4] for line in log.splitlines()]
    assert_points([(record["first"], record["second"]) for record in records], CORNER)


def test_text():
    m = periods(0, count=30)
    curve = frontier(m, m.cost, m.emissions)
    assert len(curve) > 20 and len(str(curve).splitlines()) == len(curve) + 2
    assert len(repr(curve).splitlines()) == 23 and repr(curve).splitlines()[-1] == str(curve).splitlines()[-1]


def test_csv(tmp_path):
    m = corner()
    m.add_component("=1+é", pyo.Objective(expr=m.time.expr))
    curve = frontier(m, m.cost, m.component("=1+é"))
    curve.to_csv(tmp_path / "f.csv", variables=True)
    header, *rows = csv.reader((tmp_path / "f.csv").read_text("utf-8-sig").splitlines())
    assert header[1][0] == "'" and "=1+é" in header[1]
    assert [header[0], *header[2:]] == ["cost", "weight_low", "weight_high", "x", "y[1]", "y[2]"]
    assert np.array(rows[1], float) == pytest.approx([1, 1, 0.25, 0.75, 1, 0, 0]) and len(rows) == 3


def test_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    m = corner()
    m.add_component(r"$\bad$", pyo.Objective(expr=-m.time, sense=pyo.maximize))
    figure = frontier(m, m.cost, m.component(r"$\bad$")).plot()
    figure.savefig(io.BytesIO())
    (axes,) = figure.axes
    assert_points(axes.lines[0].get_xydata(), [(0, -4), (1, -1), (4, 0)])
    assert axes.get_xlabel() == "cost (minimized)" and axes.get_ylabel().endswith("(maximized)")
    assert frontier(m, m.cost, m.time, time_limit=0).plot(axes) is figure
    assert "incomplete: time limit" in axes.get_title()
    pyplot.close(figure)


def test_plot_without_matplotlib(monkeypatch):
    m = corner()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib"):
        frontier(m, m.cost, m.time).plot()


@pytest.mark.parametrize(
    ("second", "error", "text"),
    [
        (lambda m: "time", TypeError, "second objective must be an Objective or an expression"),
        (lambda m: m.cover, TypeError, "not Constraint cover"),
        (lambda m: m.x <= 1, TypeError, "must be an Objective or an expression"),
        (lambda m: m.y, TypeError, "y, is indexed"),
        (lambda m: pyo.Objective(expr=m.x), benders.ModelError, "Add it to the model"),
        (lambda m: m.x * m.y[1], benders.ModelError, "Objective second has a nonlinear term"),
        (lambda m: m.y[1] ** 2, benders.ModelError, "Objective second has a nonlinear term"),
        (lambda m: m.other.time, benders.ModelError, "Objective time has the variable x of another model"),
    ],
)
def test_bad_objectives(second, error, text):
    m = corner()
    m.other = type("Holder", (), {"model": (other := corner()), "time": other.time})
    with pytest.raises(error, match=text):
        frontier(m, m.cost, second(m))
    assert m.cost.active and m.time.active


def test_bad_models_and_options():
    m = corner()
    for options, text in (
        ({"method": "dichotomous"}, "Did you mean 'dichotomic'"),
        ({"time_limt": 1}, "Did you mean 'time_limit'"),
        ({"method": "bbsa", "lp_solver": "scip_direct"}, "bases of HiGHS"),
    ):
        with pytest.raises(ValueError, match=text):
            frontier(m, m.cost, m.time, **options)
    m.x.domain = pyo.Binary
    with pytest.raises(ValueError, match="has integer variables"):
        frontier(m, m.cost, m.time, method="bbsa")
    m.curved = pyo.Constraint(expr=m.y[1] ** 2 <= 9)
    with pytest.raises(benders.ModelError, match="curved has a nonlinear term"):
        frontier(m, m.cost, m.time)
    assert m.cost.active and m.time.active
    with pytest.raises(benders.ModelError, match="abstract"):
        frontier(pyo.AbstractModel(), m.cost, m.time)
