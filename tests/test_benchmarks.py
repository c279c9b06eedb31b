"""The suite must catch a false optimum, and must not flatter us or count a peer as slow for a fault of its own."""

import os
import subprocess
import sys
import time
from dataclasses import replace

import pytest
from pyomo.common import dependencies
from pyomo.common.tee import capture_output

from benchmarks.suite import __main__ as command
from benchmarks.suite import tables
from benchmarks.suite.cases import Family, Instance, in_rounds
from benchmarks.suite.comparison import Comparison, Ratio
from benchmarks.suite.instances import sections
from benchmarks.suite.results import Results, Run, machine
from benchmarks.suite.runner import measure
from benchmarks.suite.solvers import Answer
from benchmarks.suite.studies import STUDIES
from benchmarks.timing import apart
from tests.instances import INSTANCES, ROOT, needs_instances

PAGE = ROOT / "doc" / "benchmarks.md"
INSTANCE = Instance("first", None)
FAMILY = Family("toy", "a toy", [INSTANCE, Instance("second", None)], INSTANCE)
STOPPED = Run("stopped", 20.0, 20.0, objective=110.0, bound=90.0)


def solved(seconds, objective=100.0, **more):
    return Run("optimal", seconds, 20.0, objective=objective, bound=objective, **more)


def compared(ours, peer, optimum=None):
    return Comparison(FAMILY, replace(INSTANCE, optimum=optimum), {"benders": ours, "HiGHS": peer})


@pytest.mark.parametrize(
    ("ours", "peer", "ratio", "lost"),
    [
        (solved(2), solved(9), "4.5", False),
        (solved(2), STOPPED, "> 10", False),
        (STOPPED, solved(5), "< 0.25", True),
        (STOPPED, replace(STOPPED, bound=99.0), "None", True),
        (solved(2, solved_whole=True), STOPPED, "1.0", False),
        (solved(4, solved_whole=True), solved(2), "0.50", True),
        (solved(2), Run("its process died", 20.0, 20.0), "None", False),
    ],
)
def test_a_ratio_says_only_what_is_known(ours, peer, ratio, lost):
    assert (str(compared(ours, peer).ratio), compared(ours, peer).lost) == (ratio, lost)


def test_a_mean_of_bounds_in_both_directions_is_no_bound():
    assert str(Ratio.mean([Ratio(8, may_be_higher=True), Ratio(0.5, may_be_lower=True)])) == "~ 2.0"


def test_the_baseline_is_the_faster_method_once_both_have_run():
    family, runs = replace(FAMILY, baseline=("HiGHS", "HiGHS IPM")), {"benders": solved(1), "HiGHS": solved(9)}
    assert Comparison(family, INSTANCE, runs).ratio is None
    assert Comparison(family, INSTANCE, runs | {"HiGHS IPM": solved(3)}).ratio == Ratio(3)


@pytest.mark.parametrize(
    ("ours", "peer", "optimum", "check"),
    [
        (solved(1), STOPPED, "100.00", "published"),
        (solved(1, 100.1), STOPPED, "100.00", "WRONG"),
        (solved(1, 99.9), STOPPED, "100.00", "WRONG"),
        (replace(STOPPED, bound=101.0), STOPPED, "100.00", "WRONG"),
        (solved(1), solved(2, 100.1), "100.00", "published"),
        (solved(1), solved(2), None, "peer"),
        (solved(1), STOPPED, None, "peer's bounds"),
        (solved(1), Run("stopped", 20.0, 20.0), None, "no"),
        (solved(1, 111.0), STOPPED, None, "CONTRADICTS HiGHS"),
        (solved(1, 89.0), STOPPED, None, "CONTRADICTS HiGHS"),
        (replace(solved(1), bound=99.0), STOPPED, None, "optimal with an open gap"),
    ],
)
def test_answers_are_checked(ours, peer, optimum, check):
    each = compared(ours, peer, optimum)
    assert each.check == check
    assert (each.ratio is None) == (check not in ("published", "peer", "peer's bounds", "no"))


@pytest.mark.parametrize(("where", "marked"), [("here", False), ("there", True)])
def test_a_ratio_across_machines_is_marked_in_every_table(where, marked):
    saved = Results(None)
    saved.add(FAMILY, INSTANCE, "benders", solved(2, machine="here"))
    saved.add(FAMILY, INSTANCE, "HiGHS", solved(1, machine=where))
    assert {"†" in text for text in tables.texts({"toys": [FAMILY]}, saved).values()} == {marked}


def test_the_page_names_the_families_that_were_run_on_another_machine():
    saved, families = Results(None), [replace(FAMILY, key=key) for key in ("first", "second", "third")]
    for family, where in zip(families, ("slow", "fast", "slow"), strict=True):
        saved.add(family, INSTANCE, "benders", solved(1, machine=where))
    conditions = tables.texts({"toys": families}, saved)["conditions"]
    assert conditions.endswith("They were run on slow.\nThese were run on fast instead: `second`.")


def test_results_outlast_a_line_that_was_cut_off(tmp_path):
    path = tmp_path / "results.jsonl"
    Results(path).add(FAMILY, INSTANCE, "HiGHS", STOPPED)
    path.write_text(path.read_text() + '{"family": "to')
    Results(path).add(FAMILY, INSTANCE, "benders", solved(1))
    assert Results(path).of(FAMILY, INSTANCE) == {"HiGHS": STOPPED, "benders": solved(1)}
    assert STOPPED.settles(20) and not STOPPED.settles(300) and solved(1).settles(300)


def test_the_first_round_covers_every_family():
    families = [family for section in sections(INSTANCES).values() for family in section]
    order = [(family.key, instance.name) for family, instance in in_rounds(families)]
    assert [key for key, _ in order[: len(families)]] == [family.key for family in families]
    assert len(set(order)) == sum(len(family.instances) for family in families)


@needs_instances
def test_every_listed_file_exists():
    families = [family for section in sections(INSTANCES).values() for family in section]
    assert {instance.missing_file() for _, instance in in_rounds(families)} == {None}


def test_a_page_without_a_place_is_refused():
    with pytest.raises(ValueError, match="for summary"):
        tables.filled("<!-- suite: losses -->\n<!-- end -->", {"losses": "", "summary": ""})


def test_the_command_writes_the_page_and_resumes(tmp_path):
    page, results = tmp_path / "benchmarks.md", tmp_path / "results.jsonl"
    page.write_text(PAGE.read_text(encoding="utf-8"), encoding="utf-8")
    for solver, where in (("HiGHS", machine()), ("benders", "another machine")):
        earlier = Run("optimal", 123.0, 300.0, machine=where)
        Results(results).add(replace(FAMILY, key="network"), Instance("(10, 35, 10)", None), solver, earlier)
    words = ["--families", "network", "--match", "(10, 35, 10)", "--page", page, "--results", results]
    subprocess.run([sys.executable, "-m", "benchmarks.suite", tmp_path, *words], check=True, cwd=ROOT)
    assert len(results.read_text().splitlines()) == 3
    text = page.read_text(encoding="utf-8")
    assert "| 123.0 |" in text and "(`network`) | 1 of 5 | 1 / 1 |" in text and "have not been run: `capa`" in text
    assert text.split("### Public files")[1] == PAGE.read_text(encoding="utf-8").split("### Public files")[1]


@pytest.fixture
def run_studies(tmp_path, monkeypatch):
    """The command with one small study, on a copy of the page. It gives the exit code and the number of saved runs."""
    page, results = tmp_path / "benchmarks.md", tmp_path / "results.jsonl"
    page.write_text(PAGE.read_text(encoding="utf-8"), encoding="utf-8")
    results.touch()

    def run(words, *flags):
        small = [replace(own, command=words) if own.name == "dantzig_wolfe" else own for own in STUDIES]
        monkeypatch.setattr(command, "STUDIES", small)
        files = [str(tmp_path), "--page", str(page), "--results", str(results)]
        return command.main([*files, "--families", "dantzig_wolfe", *flags]), len(results.read_text().splitlines())

    return run


def test_a_study_reaches_the_page_and_is_repeated_only_for_a_longer_limit(run_studies, tmp_path):
    words = "dantzig_wolfe --sizes 2x8x4 --time-limit {limit}"
    assert [run_studies(words, "--limit", limit) for limit in ("30", "30", "40", "30")] == [
        (0, n) for n in (1, 1, 2, 2)
    ]
    text = (tmp_path / "benchmarks.md").read_text(encoding="utf-8")
    assert "python -m benchmarks.dantzig_wolfe --sizes 2x8x4 --time-limit 40\n" in text and "| 2 | 8 × 4 |" in text
    assert "The study `sddp` has not been run." in text


def test_a_study_that_fails_or_lacks_its_files_is_not_saved(run_studies):
    assert run_studies("dantzig_wolfe --sizes none") == (1, 0)
    assert run_studies("threads {instances}") == (0, 0)


def test_the_page_shows_the_saved_studies():
    saved, text = Results(ROOT / "benchmarks" / "results.jsonl"), PAGE.read_text(encoding="utf-8")
    places = tables.study_texts(STUDIES, saved)
    assert all(f"<!-- suite: {name} -->\n\n{own}\n\n<!-- end -->" in text for name, own in places.items())


def locks_and_spins(instance, limit):
    def run():
        dependencies.capture_output_lock.acquire()
        while True:
            pass

    return run


def captures(instance, limit):
    def run():
        with capture_output():
            return Answer("optimal", 7.0, 7.0)

    return run


def misbehaving_runs():
    limits = {
        locks_and_spins: 0.1,
        captures: 20.0,
        lambda *_: lambda: time.sleep(60): 0.3,
        lambda *_: os._exit(1): 20.0,
    }
    return [measure(solver, None, limit).ending.partition(":")[0] for solver, limit in limits.items()]


def test_a_run_that_hangs_or_dies_is_not_taken_for_a_slow_one_and_leaves_the_next_free():
    spinning, *others = apart(misbehaving_runs)
    assert spinning in ("stopped", "idle")  # the latter on an overloaded machine
    assert others == ["optimal", "idle", "its process died"]
