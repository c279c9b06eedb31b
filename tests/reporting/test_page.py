import re
import sys

import pytest

import pyomo_benders as benders
from tests.reporting.runs import MARKUP, MATH, RUNS, Page, results_of


@pytest.fixture
def page(tmp_path):
    def page(name):
        benders.report(results_of(name), tmp_path / "run.html")
        return Page(tmp_path / "run.html")

    return page


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", RUNS)
def test_every_kind_of_run_gives_a_page_that_loads_nothing(name, page, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    found = page(name)
    assert any(text.lower().endswith(RUNS[name][0]) for text in found.texts[:8])
    for tag, attributes in found.tags:
        assert tag not in ("script", "img", "link") and not attributes.keys() & {"src", "href", "onerror"}
        assert not re.search(r"\b(nan|inf)\b|[HVM](nan|inf)", " ".join(attributes.values()))
    assert ("The matrix's block structure" in found.pictures) == (name not in ("agents", "no rows"))
    assert ("Bounds over time" in found.pictures) != ("No finite bound was found." in found.texts)
    assert "Status: " in "".join(found.texts[-5:])


@pytest.mark.parametrize("name", ["maximized", "contrib"])
def test_the_figures_are_those_of_the_solve(name, page):
    found = page(name)
    facts = [found.after(label) for label in ("objective", "bound", "subproblems", "acres[wheat]", "acres[corn]")]
    assert facts == ["108,390", "108,390", "9", "170", "80"]


def test_a_curve_ends_where_its_axis_has_the_optimum(page):
    tags, texts = page("integer").tags, page("integer").texts
    heights = [float(own["y"]) - 4 for tag, own in tags if tag == "text" and own["text-anchor"] == "end"]
    first = texts.index("Bounds over time") + 2
    low, high = (float(label.replace(",", "")) for label in texts[first : first + 2])
    top = next(float(own["y"]) for tag, own in tags if tag == "svg" and "y" in own)
    end = top + next(float(own["cy"]) for tag, own in tags if tag == "circle")
    shown = low + (end - heights[0]) * (high - low) / (heights[1] - heights[0])
    assert shown == pytest.approx(results_of("integer").problem.upper_bound, abs=(high - low) / 50)


@pytest.mark.parametrize(("name", "closed"), [("maximized", True), ("stopped", False)])
def test_the_gap_ends_on_the_line_for_0_only_if_it_closed(name, closed, page):
    found = page(name)
    start = next(k for k, (_, own) in enumerate(found.tags) if own.get("aria-label") == "Gap over time")
    tags = found.tags[start + 1 :]
    lowest_line = next(float(own["y"]) - 4 for tag, own in tags if tag == "text")
    top = next(float(own["y"]) for tag, own in tags if tag == "svg")
    end = top + next(float(own["cy"]) for tag, own in tags if tag == "circle")
    assert (end == pytest.approx(lowest_line, abs=0.2)) == closed


def test_an_infeasible_run_shows_its_cause(page):
    found = page("infeasible")
    assert any("solver." in text and "year[poor]" in text for text in found.texts)
    assert found.after("objective") == "none" and "Solution" not in found.texts


def test_a_model_that_is_solved_whole_lists_its_own_variables(page):
    found = page("convex, whole")
    assert any(text.endswith("It was solved whole.") for text in found.texts)
    assert float(found.after("x[2]")) == pytest.approx(3, abs=0.01)


def test_subproblems_past_the_picture_are_counted(page):
    found = page("stopped")
    assert found.after("10 more") == "100"


def test_names_stay_text(page):
    found = page("names")
    assert found.texts.count(f"{MATH}??{MARKUP}: optimal") == 2
    for start in ("site[", "level[", "pyomo-benders"):
        assert any(text.startswith(start) and "<script>" in text and "&amp;" in text for text in found.texts)


def test_a_failed_write_leaves_the_old_page(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "run.html").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ValueError, match="run.html: cannot write the file: No space"):
        benders.report(results_of("maximized"), tmp_path / "run.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
