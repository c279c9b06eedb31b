import io
import sys

import numpy as np
import pytest

import pyomo_benders as benders
from tests.reporting.runs import MATH, RUNS, results_of


@pytest.fixture
def plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    yield lambda name: benders.plot(results_of(name))
    pyplot.close("all")


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", RUNS)
def test_every_kind_of_run_gives_a_figure(name, plot):
    figure = plot(name)
    assert len(figure.axes) == (1 if name in ("agents", "no rows") else 2)
    low, high = figure.axes[0].get_ylim()
    assert all(low < line.get_ydata()[-1] < high for line in figure.axes[0].lines)


@pytest.mark.parametrize(("name", "labels"), [("integer", 1), ("stopped", -1)])
def test_the_lines_are_the_history(name, labels, plot):
    upper, lower = plot(name).axes[0].lines
    assert [upper.get_label(), lower.get_label()] == ["best solution", "proved bound"][::labels]
    for line, key in ((upper, "upper_bound"), (lower, "lower_bound")):
        for record in results_of(name).solver.history:
            if np.isfinite(record[key]):
                assert line.get_ydata()[line.get_xdata() <= record["seconds"]][-1] == record[key]


def test_names_are_not_read_as_mathtext(plot):
    figure = plot("names")
    figure.savefig(io.BytesIO(), dpi=30)
    assert figure.get_suptitle().startswith(MATH)
    assert any("$x^$" in text.get_text() for text in figure.axes[1].texts)


def test_without_matplotlib_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        benders.plot(results_of("undecomposed"))
