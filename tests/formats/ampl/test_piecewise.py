"""Piecewise-linear terms against the function itself, evaluated by NumPy."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_benders.errors import FormatError
from tests.formats.ampl.helpers import count_integers, optimum, read

GRID = np.arange(-12, 13)


def on_grid(breakpoints, slopes, origin):
    steps = np.array(slopes)[np.searchsorted(breakpoints, GRID[:-1], side="right")]
    values = np.concatenate([[0], np.cumsum(steps)])
    return values - values[origin == GRID]


@st.composite
def functions(draw):
    breakpoints = sorted(draw(st.lists(st.integers(-8, 8), min_size=1, max_size=4)))
    slopes = [draw(st.integers(-4, 4)) for _ in range(len(breakpoints) + 1)]
    origin = draw(st.integers(-9, 9))
    return f"<<{str(breakpoints)[1:-1]}; {str(slopes)[1:-1]}>> (x, {origin})", on_grid(breakpoints, slopes, origin)


USES = ["minimize f: {term} + {tilt} * x;", "var t; minimize f: t + {tilt} * x; c: t = {term};"]
USES += ["var t; minimize f: t + {tilt} * x; c: -2 * t <= -2 * {term};"]


@settings(derandomize=True, max_examples=120, deadline=None, database=None)
@given(functions(), st.integers(-10, 5), st.integers(0, 7), st.integers(-3, 3), st.sampled_from(USES))
def test_the_optimum_is_the_functions_minimum(function, low, width, tilt, use):
    term, values = function
    model = read(f"var x >= {low} <= {low + width}; keep: x <= 99;" + use.format(term=term, tilt=tilt))
    allowed = (low <= GRID) & (low + width >= GRID)
    assert optimum(model) == pytest.approx(min((values + tilt * GRID)[allowed]), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("minimize f: <<1, 2; -1, 0.5, 3>> x;", -1),
        ("maximize f: <<1, 2; 3, 1, -1>> x;", 4),
        ("minimize f: -2 * <<1, 2; 3, 1, -1>> x;", -8),
        ("maximize f: x; c: <<1; 1, 2>> x <= 5;", 3),
        ("minimize f: x; c: <<1; 2, 1>> x >= 5;", 4),
        ("var cost = <<1; -1, 2>> x; minimize f: cost;", -1),
        ("minimize f: abs(x - 3) + max(x, 2 * x - 9, 0) / 2;", 1.5),
        ("maximize f: min {k in 1..2} (if k = 1 then x else 6 - x);", 3),
        ("minimize f: <<2; 1, 3>> abs(x - 1) + (x less 0) / 2;", 0.5),
        ("minimize f: x; c: x >= 1; maximize unused: abs(x);", 1),
        ("var y >= 1 <= 9; minimize f: <<0, 2; 5, -1, 1>> y;", -2),
    ],
)
def test_convex_uses_stay_linear_programs(text, value):
    model = read("var x;" + text)
    assert count_integers(model) == 0
    assert optimum(model) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        # Only the rows bound x, and only through y.
        ("var y >= 0; minimize f: <<10; 3, 1>> x - 2 * x; a: x <= 2 * y; b: y <= 15;", -10),
        # The last piece is endless, but the dearest.
        ("minimize f: <<2, 6; 1, -1, 2>> x;", -2),
        ("var y >= -1, <= 2; maximize f: max(x, 3 * y) - y; c: x <= 4;", 5),
        ("maximize f: abs(x - 1); c: x <= 1.5;", 1),
        # The row implies x <= 4, but its first piece alone would let x grow without end.
        ("maximize f: x; c: x + <<5, 6, 7; -1, 3, 1, 4>> (x, 5) <= 4 + 1;", 5),
    ],
)
def test_other_uses_get_binaries_from_proven_bounds(text, value):
    model = read("var x >= 0;" + text)
    assert count_integers(model) > 0
    assert not list(model.component_objects(pyo.SOSConstraint))
    assert optimum(model) == pytest.approx(value)


@pytest.mark.parametrize("rest", ["", "c: x <= 5; drop c;"])
def test_no_bound_is_guessed(rest):
    with pytest.raises(FormatError, match=r"1:25: .*give its variables an upper bound"):
        read("var x >= 0; minimize f: <<10; 3, 1>> x;" + rest)


def test_a_defined_variable_reports_the_true_value():
    model = read("var x := 5; var cost = <<1, 3; 2, -1, 4>> (x, 2) + max(x, 7, -x); minimize f: x;")
    assert pyo.value(model.cost) == pytest.approx(-1 + 8 + 7)
    assert model.nvariables() == 1


def test_added_variables_join_the_subproblem_of_their_argument():
    model = read("var x {k in 0..2} suffix benders k; minimize f: sum {k in 0..2} abs(x[k] - x[0] - 1 + x[k]);")
    assert [model.benders[variable] for variable in model.piecewise.amount.values()] == [0, 1, 2]
