"""Nested Benders on models that write their tree out."""

from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_benders as benders
from pyomo_benders.multistage import sweep, tree
from pyomo_benders.plugin import nested
from tests.methods.sddp.models import truth
from tests.multistage.trees import assert_duals_prove, nested_scenarios, random_tree, reservoir
from tests.support import assert_optimal, ended, objective, solve


@pytest.fixture
def small_nodes(monkeypatch):
    """So that tiny models are treated as large ones are."""
    monkeypatch.setattr(tree, "MERGED_SIZE", 20)
    monkeypatch.setattr(nested, "MERGED_SIZE", 20)


def is_nested(results):
    return results.solver.history[-1]["phase"] == "sweep"


def check_nested(m, **options):
    optimum = truth(m)[1]
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, fallback=False, **options)
    assert is_nested(results)
    assert_optimal(m, results, optimum, rel=2e-6)
    assert_duals_prove(m, optimum)
    return results


@given(st.integers(0, 10**6), st.sampled_from([0, 25]), st.sampled_from([(1, 1), (1, 1), (1e-3, 1e9), (1e6, 1e-5)]))
def test_random_trees_in_any_units(seed, merged, units):
    status, optimum = truth(random_tree(seed))
    m = random_tree(seed, *units)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tree, "MERGED_SIZE", merged)
        results = solve(m, fallback=False, threads=1 + seed % 2)
    assert ended(results) == status
    if optimum is not None:
        assert is_nested(results)
        assert objective(m) / units[1] == pytest.approx(optimum, rel=2e-6, abs=1e-6)
        assert_duals_prove(m, optimum * units[1])


@pytest.mark.parametrize(("stages", "rains"), [(5, (10, 35, 70)), (3, range(0, 90, 8))])
def test_scenarios_inside_scenarios_share_their_cuts(stages, rains, small_nodes, capsys):
    check_nested(nested_scenarios(stages, rains), tee=True)
    assert f"{stages - 1} cost-to-go functions" in capsys.readouterr().out


def test_a_small_tree_of_scenarios_stays_in_two_stages():
    assert not is_nested(solve(nested_scenarios(3)))


def test_the_nodes_of_mpi_sppy(small_nodes):
    def creator(path):
        m, before, costs = pyo.ConcreteModel(), 50, []
        m.stage = pyo.Block(range(len(path) + 1))
        for b, kind in zip(m.stage.values(), "1" + path, strict=True):
            costs.append(reservoir(b, before, 10 + 45 * int(kind)))
            before = b.volume
        m.total = pyo.Objective(expr=sum(costs))
        m._mpisppy_node_list = [
            SimpleNamespace(
                name="ROOT" + path[:t], nonant_vardata_list=list(m.stage[t].component_data_objects(pyo.Var))
            )
            for t in range(len(path))
        ]
        return m

    m = benders.from_scenario_creator([f"{k:03b}" for k in range(8)], creator)
    check_nested(m.clone())


def chain(capacity):
    m = pyo.ConcreteModel()
    m.size, m.week = pyo.Var(bounds=(50, 100)), pyo.Block(range(8))
    costs = [reservoir(b, m.week[t - 1].volume if t else 50, 15 * (t % 5)) for t, b in m.week.items()]
    for b in m.week.values() if capacity else [m.week[0]]:
        b.room = pyo.Constraint(expr=b.volume <= m.size)
    m.total = pyo.Objective(expr=sum(costs) + m.size)
    benders.subproblem(m.week)
    return m


def test_a_chain_is_nested_unless_it_has_a_common_master(small_nodes):
    check_nested(chain(capacity=False))
    assert not is_nested(solve(chain(capacity=True)))


def test_options_of_the_two_stage_search_keep_it(small_nodes):
    assert not is_nested(solve(chain(capacity=False), stabilization="in_out"))
    with pytest.raises(benders.DecompositionError):
        solve(chain(capacity=False), linking="refuse")


def test_decompose_shows_the_nodes(monkeypatch):
    monkeypatch.setattr(tree, "MERGED_SIZE", 0)
    m = random_tree(3)
    parts = benders.decompose(m).subproblems
    assert [part.name for part in parts] == [b.name for b in list(m.node.values())[1:]]
    assert parts[2].constraints == list(m.node[3].rows.values())


def test_a_stall_is_told_or_the_model_is_solved_whole(small_nodes, monkeypatch):
    monkeypatch.setattr(sweep, "add_cuts", lambda *_: None)
    m = chain(capacity=False)
    assert ended(solve(m, fallback=False)) != "optimal"
    results = solve(m)
    assert results.solver.solved_whole
    assert_optimal(m, results, truth(m)[1], whole=True)


def test_an_iteration_limit_leaves_a_feasible_point(small_nodes):
    m = chain(capacity=False)
    results = solve(m, iteration_limit=1)
    assert ended(results) == "maxIterations"
    assert results.problem.lower_bound < truth(m)[1] <= objective(m) == pytest.approx(results.problem.upper_bound)
