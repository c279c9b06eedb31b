"""Scenarios that are built on the workers of a real local cluster."""

import os

import pytest

import pyomo_benders as benders
from examples import hydro_thermal, newsvendor
from pyomo_benders.reporting.summary import summary_of
from tests.support import ended, shards, whole_optimum


def test_scenarios_built_on_the_workers(client):
    m, home = newsvendor.first_stage(), os.getpid()

    def sales(block, seed):
        assert os.getpid() != home and block.model() is m
        return newsvendor.sales(block, seed) + 2 - 0.1 * m.order[0]

    results = benders.solve_distributed(m, sales, range(60), client)
    whole = newsvendor.build(60)
    whole.profit.expr += 2 - 0.1 * whole.order[0]
    assert (ended(results), results.solver.subproblems) == ("optimal", 60)
    assert results.problem.lower_bound == pytest.approx(whole_optimum(whole), rel=2e-6)
    assert sum(order.value for order in m.order.values()) <= 270 + 1e-6
    assert shards(client) == 0 and m.component("scenario") is None
    summary = summary_of(results)
    assert (summary.model, summary.sketch.blocks, summary.values.listed[0][0]) == ("newsvendor", 60, "order[0]")


def test_bad_input_from_the_workers(client):
    m = newsvendor.first_stage()
    with pytest.raises(benders.ModelError, match=r"scenario\[0\].*nonlinear"):
        benders.solve_distributed(m, lambda block, seed: m.order[0] ** 2, range(4), client)
    with pytest.raises(benders.ModelError, match="sum to 0.7"):
        benders.solve_distributed(m, newsvendor.sales, range(2), client, probability=[0.5, 0.2])


def test_sddp_on_a_cluster_follows_the_paths_that_threads_do(client):
    system = hydro_thermal.generate(regions=1, years=8)
    remote, local = (
        hydro_thermal.schedule(system, 9, iteration_limit=4, **own) for own in ({"client": client}, {"threads": 2})
    )
    assert remote.bound == pytest.approx(local.bound)
    assert (
        remote.history[-1]["solves"] > 1.5 * hydro_thermal.schedule(system, 9, iteration_limit=4).history[-1]["solves"]
    )
