import runpy
import sys
from functools import cache
from pathlib import Path

import pytest

from examples import facility_location, farmer, hub_location, network_design, newsvendor, p_hub_median
from tests.instances import INSTANCES, needs_instances
from tests.support import assert_optimal, solve, whole_optimum

ROOT = Path(__file__).parents[2]
MODELS = {
    "facility location": lambda: facility_location.build(facility_location.generate(12, 30, ratio=3)),
    "network design": lambda: network_design.build(8, 24, 6),
    "hub location": lambda: hub_location.build(hub_location.generate(6)),
    "p-hub median": lambda: p_hub_median.build(hub_location.generate(8)),
    "newsvendor": lambda: newsvendor.build(60),
}


@cache
def optimum(name):
    return whole_optimum(MODELS[name]())


@pytest.mark.parametrize(
    "options", [{}, {"lifting": "equal_weights"}, {"lifting": "none"}, {"cuts": "deepest"}], ids=str
)
@pytest.mark.parametrize("name", MODELS)
def test_against_the_whole_model(name, options):
    m = MODELS[name]()
    assert_optimal(m, solve(m, rel_gap=1e-6, **options), optimum(name), rel=2e-6)


def test_farmer_has_the_textbook_answer():
    m = farmer.build()
    assert_optimal(m, solve(m), 108_390)
    assert [acres.value for acres in m.acres.values()] == pytest.approx([170, 80, 250])


def test_network_design_needs_feasibility_cuts():
    assert solve(MODELS["network design"]()).solver.feasibility_cuts > 0


@pytest.mark.parametrize("script", ["facility_location.py", "p_hub_median.py"])
def test_runs_as_a_script(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    assert "Status: optimal" in capsys.readouterr().out


@needs_instances
def test_hubs_for_profit_on_the_australia_post_costs_and_capacities():
    network, terms = hub_location.australia_post(INSTANCES / "hub" / "ap" / "10.3", "LT")
    assert (terms.fixed_cost[0], terms.capacity[0]) == (28766.736921, 1529.98184)
    m = hub_location.build(network, terms=terms)
    assert_optimal(m, solve(m, rel_gap=1e-6), whole_optimum(m), rel=2e-6)
