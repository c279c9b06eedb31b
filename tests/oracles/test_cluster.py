"""On a real local cluster."""

import os

import pyomo.environ as pyo
import pytest

from examples import farmer, network_design, newsvendor
from tests.support import RandomModel, assert_optimal, shards, solve, whole_optimum


@pytest.mark.parametrize("build", [farmer.build, lambda: newsvendor.build(100), lambda: network_design.build(6, 15, 3)])
@pytest.mark.parametrize("options", [{}, {"aggregation": "single", "cuts": "l1"}], ids=str)
def test_the_same_optimum_and_nothing_left_behind(client, build, options):
    m, held = build(), []
    results = solve(m, client=client, rel_gap=1e-6, callback=lambda _: held.append(shards(client)), **options)
    assert_optimal(m, results, whole_optimum(m), rel=2e-6)
    assert min(held) >= 1 and shards(client) == 0


@pytest.mark.parametrize("seed", range(12))
def test_random_models(client, seed):
    RandomModel(seed, integer=seed % 3 > 0, integer_recourse=seed % 3 == 2).check(client=client)


def test_duals(client):
    m = farmer.build()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, client=client)
    assert [m.dual[m.land], m.dual[m.year["good"].balance["wheat"]]] == pytest.approx([275, -170 / 3])


def test_cuts_that_need_all_rows_are_refused(client):
    with pytest.raises(ValueError, match="one process"):
        solve(farmer.build(), client=client, cuts="mis")


def test_a_killed_worker(client):
    def kill(record):
        if record["iteration"] == 3:
            killed.append(next(iter(client.run(os.getpid).values())))
            os.kill(killed[0], 9)

    m, killed = newsvendor.build(40), []
    assert_optimal(m, solve(m, client=client, callback=kill), whole_optimum(m), rel=2e-6)
    assert killed
