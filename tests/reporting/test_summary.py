import io
import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from pyomo_benders.reporting.curves import bound_curves, gap_curve, window
from pyomo_benders.reporting.summary import summary_of
from tests.reporting.runs import results_of, undecomposed


@pytest.mark.parametrize("name", ["maximized", "infeasible", "columns"])
def test_it_is_pickled_with_the_results_and_not_written(name):
    results = results_of(name)
    copy = pickle.loads(pickle.dumps(results))
    assert summary_of(copy) == summary_of(results) and copy == results
    for kind in ("yaml", "json"):
        text = io.StringIO()
        results.write(ostream=text, format=kind)
        assert "Termination condition" in text.getvalue() and "Sketch" not in text.getvalue()


def test_what_is_not_our_results_is_refused(tmp_path):
    for given in (pyo.SolverFactory("highs").solve(undecomposed()), undecomposed(), None):
        with pytest.raises(TypeError, match="no record of a solve"):
            benders.report(given, tmp_path / "run.html")
    assert not list(tmp_path.iterdir())


def test_a_long_history_is_thinned_and_a_wild_start_is_cut_off():
    lower = np.append(-1e9, 100 - 10 / np.arange(1, 20_000))
    history = [{"seconds": k, "lower_bound": bound, "upper_bound": 100} for k, bound in enumerate(lower)]
    summary = replace(summary_of(results_of("integer")), history=history, seconds=20_000, objective=100, bound=100)
    curves = bound_curves(summary)
    assert [len(curve.values) <= 1002 for curve in (*curves, gap_curve(summary))] == [True] * 3
    assert curves[1].values[-1] == 100 and 85 < window(curves)[0] < 100 < window(curves)[1] < 105
