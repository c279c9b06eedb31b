from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Request, Verdict
from pyomo_benders.backends.block_ipm import normal, standard
from pyomo_benders.backends.block_ipm.method import Goal, solve_blocks
from pyomo_benders.backends.block_ipm.structure import find_structure
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.proof import proved
from pyomo_benders.problem.program import Program
from tests.arrays import optimum
from tests.backends.block_ipm.programs import block_angular

SEEDS = st.integers(0, 10**6)


def follow(program, goal=None, clock=None, **options):
    """The method itself, with no other solver to fall back on."""
    return solve_blocks(program, find_structure(program.matrix), clock or Clock(), goal or Goal(), **options)


def iterations(answer):
    return int(answer.detail.split()[0])


def assert_solved(program, answer):
    expected = pytest.approx(optimum(program), rel=1e-6, abs=1e-6)
    assert answer.verdict is Verdict.OPTIMAL
    assert program.admits(answer.values)
    assert program.cost @ answer.values == expected
    assert proved(program, answer).bound == expected


@pytest.mark.parametrize("schur", ["dense", "pcg"])
@given(SEEDS)
def test_same_optimum_as_highs(schur, seed):
    program = block_angular(seed)
    assert_solved(program, follow(program, schur=schur))


@given(SEEDS)
def test_badly_scaled_rows_and_columns(seed):
    program = block_angular(seed, blocks=20, spread=2)
    assert_solved(program, backend("block_ipm", "lp_solver", {}).solve(program, Request(Clock())))


def test_shards_on_threads(monkeypatch):
    monkeypatch.setattr(standard, "_SHARD_COLUMNS", 100)
    program = block_angular(1, blocks=100, linking=5)
    assert len(standard.StandardForm(program, find_structure(program.matrix)).parts(2)) >= 4
    assert_solved(program, follow(program, threads=2))


def test_conjugate_gradients_give_way_to_the_dense_matrix(monkeypatch):
    program = block_angular(2, linking=30)
    assert follow(program).detail.endswith(" 0 conjugate-gradient steps")
    monkeypatch.setattr(normal, "_FEWEST_STEPS", 1)
    monkeypatch.setattr(normal, "_DENSE", 800.0)  # as dear as about 30 steps
    mixed, pure = follow(program), follow(program, schur="pcg")
    assert_solved(program, mixed)
    assert 0 < int(mixed.detail.split()[2]) < int(pure.detail.split()[2])


def test_stops_early_with_a_true_bound():
    program = block_angular(2, linking=4, free=False)
    best, early = optimum(program), follow(program, Goal(relative=0.05, feasible=False))
    assert iterations(early) < iterations(follow(program))
    assert best - 0.06 * abs(best) < early.bound < best - 1e-6 * abs(best)


def test_finds_the_linking_rows_in_a_shuffled_matrix():
    program = block_angular(3, blocks=80, linking=5)
    structure = find_structure(program.matrix)
    assert set(structure.linking) == set(np.argsort(-np.diff(program.matrix.indptr))[:5])
    assert structure.sizes.max() <= 4


def test_a_long_chain_has_no_structure_and_goes_to_highs():
    size = 8000
    matrix = sparse.csr_array(sparse.eye_array(size, size + 1) + sparse.eye_array(size, size + 1, k=1))
    ones = np.ones(size + 1)
    program = Program(ones, matrix, ones[1:], np.inf * ones[1:], 0 * ones, ones, ones < 0)
    assert find_structure(matrix) is None
    assert backend("block_ipm", "lp_solver", {}).solve(program, Request(Clock())).bound == pytest.approx(size / 2)


def test_infeasible_and_unbounded():
    program, ipm = block_angular(4, linking=3), backend("block_ipm", "lp_solver", {})
    below = program.with_rows(sparse.csr_array(program.cost[None]), np.array([-np.inf]), optimum(program) - np.ones(1))
    assert follow(below).verdict is Verdict.NO_OPTIMUM
    endless = program.with_columns(-np.ones(1), None, np.zeros(1), np.full(1, np.inf))
    assert follow(endless).verdict is Verdict.UNFINISHED
    assert ipm.solve(endless, Request(Clock())).verdict is Verdict.NO_OPTIMUM


def test_every_column_fixed():
    program = block_angular(5)
    values = follow(program).values
    assert follow(replace(program, lower=values, upper=values)).bound == pytest.approx(optimum(program))
    assert follow(replace(program, lower=values + 1, upper=values + 1)).verdict is Verdict.NO_OPTIMUM


def test_time_limit():
    assert follow(block_angular(6), clock=Clock(0)).verdict is Verdict.UNFINISHED


@pytest.mark.parametrize(
    ("role", "options", "message"),
    [
        ("mip_solver", {}, "lp_solver='block_ipm'"),
        ("lp_solver", {"schur": "lu"}, "'pcg'"),
        ("lp_solver", {"a": 1}, "a=1"),
    ],
)
def test_bad_use(role, options, message):
    with pytest.raises(ValueError, match=message):
        backend("block_ipm", role, options)
