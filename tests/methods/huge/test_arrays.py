import io
import re
import sys
import weakref
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_benders as benders
from benchmarks.huge import Planar, classic, with_docks
from examples import multi_period_facility as example
from pyomo_benders.methods.huge import run
from pyomo_benders.oracles.block_angular import bundle, memory, source, table
from tests.arrays import optimum
from tests.oracles.block_angular.models import assignment, general, user_arrays
from tests.support import ended

MASTER = benders.Arrays([3.0], upper=10)
SHORTAGE = benders.Arrays([5.0], [[1.0]], row_lower=4, technology=[[1.0]])


@pytest.fixture(autouse=True)
def small_is_huge(monkeypatch):
    monkeypatch.setattr(table, "FEWEST_BLOCKS", 20)
    monkeypatch.setattr(example, "PIECE_COLUMNS", 100)


def logged(solve, *arguments, **options):
    log = io.StringIO()
    return solve(*arguments, tee=[log], **options), log.getvalue()


def whole(master, subproblems):
    """The cost and the rows of the extensive form, put together without the package."""
    parts = [master]
    for part in subproblems:
        if isinstance(part, benders.Blocks):
            pieces = [part.make(k) for k in range(part.pieces)]
            own, links = sparse.block_diag([p.matrix for p in pieces]), part.technology
            demand, none = np.concatenate([p.row_upper for p in pieces]), np.zeros(links.shape[0])
            part = benders.Arrays(
                np.concatenate([p.cost for p in pieces]),
                sparse.vstack([own, sparse.hstack([p.linking for p in pieces])]),
                row_lower=np.append(demand, none - np.inf),
                row_upper=np.append(demand, none),
                technology=sparse.vstack([sparse.csr_array((len(demand), links.shape[1])), links]),
            )
        parts.append(part)
    grid = [[part.technology] + [None] * (len(parts) - 1) for part in parts]
    for k, part in enumerate(parts):
        grid[k][k] = part.matrix
    lower, upper = (
        np.concatenate([np.broadcast_to(getattr(part, side), part.matrix.shape[0]) for part in parts])
        for side in ("row_lower", "row_upper")
    )
    return np.concatenate([part.cost for part in parts]), LinearConstraint(sparse.block_array(grid), lower, upper)


def assert_solves(results, master, subproblems, gap):
    cost, rows = whole(master, subproblems)
    binary = np.arange(len(cost)) < len(master.cost)
    bounds = Bounds(0, np.where(binary, 1, np.inf))
    best = milp(cost, constraints=rows, integrality=binary, bounds=bounds, options={"mip_rel_gap": 0}).fun
    values = np.concatenate([results.x, *(y.toarray() for y in results.y)])
    assert ended(results) == "optimal"
    assert min(np.min(slack) for slack in rows.residual(values)) >= -1e-6 and values.min() >= 0
    assert cost @ values == pytest.approx(results.problem.upper_bound, rel=1e-9)
    assert results.problem.lower_bound - 1e-7 * best <= best <= results.problem.upper_bound + 1e-7 * best
    assert results.problem.upper_bound <= best * (1 + gap)


def periods(instance):
    return [example.subproblem(instance, period + 1) for period in range(instance.periods)]


@pytest.mark.parametrize("model", [assignment, general])
@settings(max_examples=settings().max_examples // 4)
@given(st.integers(0, 10**6), st.booleans())
def test_random_models(model, seed, maximize):
    problem, sign = model(seed), -1 if maximize else 1
    results = benders.solve_arrays(*user_arrays(problem, sign), maximize=maximize, lp_solver="block_ipm", rel_gap=1e-6)
    best = optimum(problem.extensive_form())
    if best == np.inf:
        assert ended(results) == "infeasible" and results.x is None
        return
    values = np.append(results.x, results.y[0].toarray())
    assert ended(results) == "optimal"
    assert problem.extensive_form().admits(values)
    assert problem.extensive_form().cost @ values == pytest.approx(best, rel=2e-6)
    assert [results.problem.lower_bound, results.problem.upper_bound] == pytest.approx([sign * best] * 2, rel=2e-6)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (example.Instance, {"lp_solver": "block_ipm", "search": "multi_tree"}),
        (Planar, {"lp_solver": "block_ipm", "aggregation": "single"}),
        (Planar, {"lp_solver": "highs"}),
    ],
)
def test_the_example_against_the_whole_model(kind, options):
    instance = kind(4, 50, 2)
    results, log = logged(example.solve, instance, **options)
    assert ("2 sampled and sifted" in log) == (options["lp_solver"] == "block_ipm")
    assert_solves(results, example.master(instance), periods(instance), 1e-3)


def test_pieces_are_made_again_if_memory_is_short(monkeypatch):
    instance, made, piece = Planar(4, 50, 1), [], example.piece
    monkeypatch.setattr(example, "piece", lambda *arguments: made.append(arguments) or piece(*arguments))
    kept = example.solve(instance, lp_solver="block_ipm")
    assert len(made) <= 2 * instance.pieces + 1
    monkeypatch.setattr(run, "_KEPT_SHARE", 0)
    assert example.solve(instance, lp_solver="block_ipm").problem.upper_bound == kept.problem.upper_bound
    assert len(made) > 6 * instance.pieces


def test_a_wide_subproblem_is_never_assembled(monkeypatch):
    monkeypatch.setattr(example, "PIECE_COLUMNS", 5000)
    monkeypatch.delattr(source.Source, "assembled")
    assert ended(example.solve(example.Instance(3, 6000, 2), lp_solver="block_ipm")) == "optimal"


def test_blocks_of_several_rows_are_held_one_subproblem_at_a_time(monkeypatch):
    instance, alive, most, build = Planar(3, 12, 2), weakref.WeakSet(), [], bundle.BlockBundleSolver.__init__

    def counted(self, *arguments):
        most.append(len(alive))
        alive.add(self)
        build(self, *arguments)

    monkeypatch.setattr(bundle.BlockBundleSolver, "__init__", counted)
    master, subproblems = example.master(instance), list(with_docks(instance))
    results, log = logged(benders.solve_arrays, master, subproblems, memory_limit=2.5e5, search="multi_tree")
    assert "2 solved whole" in log and len(most) > 4 and max(most) == 0
    assert_solves(results, master, subproblems, 1e-4)


def test_subproblems_of_both_kinds():
    instance = Planar(3, 30, 2)
    master, subproblems = example.master(instance), [periods(instance)[0], list(with_docks(Planar(3, 6, 2)))[1]]
    results, log = logged(benders.solve_arrays, master, subproblems, lp_solver="block_ipm")
    assert "1 sampled and sifted, 1 solved whole" in log
    assert_solves(results, master, subproblems, 1e-4)


def test_refusal_comes_with_the_estimate_before_the_pieces_are_made(monkeypatch):
    def never(_):
        raise AssertionError("a piece was made")

    with pytest.raises(benders.ModelError, match=r"about [\d,.]+ GB.*smaller pieces"):
        benders.solve_arrays(MASTER, [benders.Blocks(never, pieces=1, columns=10**13)])
    made, piece = [], example.piece
    monkeypatch.setattr(example, "piece", lambda *arguments: made.append(arguments) or piece(*arguments))
    with pytest.raises(benders.ModelError, match=r"5,000,000,000 subproblem variables would take about .* only 4.0 GB"):
        example.solve(example.Instance(4, 10**9, 1), memory_limit=4e9)
    assert len(made) == 1


@pytest.mark.parametrize("locations", [2000, 5000])
def test_many_linking_rows_are_refused_at_the_first_piece(locations, monkeypatch):
    """The first model's sample would not fit, and the second has too many linking rows to be sifted."""
    made, piece = [], example.piece
    monkeypatch.setattr(example, "piece", lambda *arguments: made.append(arguments) or piece(*arguments))
    with pytest.raises(benders.ModelError, match="would take about"):
        example.solve(example.Instance(locations, 100_000, 1), memory_limit=4e9)
    assert len(made) == 1


def test_a_limit_on_the_address_space_counts(monkeypatch):
    files = {"limits": "Max address space         3000000000           unlimited", "status": "VmSize:\t 2900000 kB"}
    monkeypatch.setattr(memory.Path, "read_text", lambda path: files.get(path.name, ""))
    assert memory.available_memory() == 3_000_000_000 - 2_900_000 * 1024


def test_auto_sifts_where_that_is_faster(monkeypatch):
    monkeypatch.setattr(example, "PIECE_COLUMNS", 50_000)

    def sifted(master, subproblems):
        return "sifted" in logged(benders.solve_arrays, master, subproblems, iteration_limit=0, stabilization="none")[1]

    master, subproblems = classic(3, 3000)
    assert sifted(master, subproblems) and not sifted(replace(master, integer=False), subproblems)
    assert not sifted(*classic(3, 1000))
    for customers in (900, 1000):  # these have a cost of shortage
        instance = example.Instance(3, customers, 1)
        assert sifted(example.master(instance), periods(instance)) == (customers == 1000)


def test_a_checkpoint_resumes(tmp_path):
    instance, options = Planar(4, 50, 1), {"lp_solver": "block_ipm", "checkpoint": tmp_path / "run.npz"}
    assert ended(example.solve(instance, iteration_limit=1, **options)) == "maxIterations"
    results, log = logged(example.solve, instance, **options)
    assert "Resuming" in log
    assert_solves(results, example.master(instance), periods(instance), 1e-3)


def test_statuses():
    results = benders.solve_arrays(MASTER, [SHORTAGE])
    assert (ended(results), results.x, results.y[0].nnz, results.problem.upper_bound) == ("optimal", [4], 0, 12)
    results.write(ostream=io.StringIO())
    assert ended(benders.solve_arrays(MASTER, [SHORTAGE], maximize=True, lp_solver="block_ipm")) == "unbounded"
    assert ended(benders.solve_arrays(MASTER, [replace(SHORTAGE, upper=1, row_lower=20)])) == "infeasible"
    results = example.solve(example.Instance(4, 50, 1), time_limit=0)
    assert (ended(results), results.x, results.y) == ("maxTimeLimit", None, None)


def blocks(make, **others):
    return benders.Blocks(make, **{"pieces": 2, "columns": 2} | others)


@pytest.mark.parametrize(
    ("subproblem", "message"),
    [
        (replace(SHORTAGE, matrix=[[1.0, 2.0]]), r"matrix of subproblem 0 has the shape \(1, 2\)"),
        (replace(SHORTAGE, technology=[[1.0, 2.0]]), "technology of subproblem 0"),
        (replace(SHORTAGE, cost=[np.nan]), "cost of subproblem 0 has NaN"),
        (replace(SHORTAGE, row_lower=[1, 2]), "row_lower of subproblem 0"),
        (replace(SHORTAGE, integer=True), "integer variables in subproblem 0"),
        (replace(SHORTAGE, linking=[[1.0]]), "no rows to go in"),
        ([1.0], "Expected benders.Arrays or benders.Blocks"),
        (blocks(lambda _: None), "Arrays for piece 0 of subproblem 0"),
        (blocks(lambda _: SHORTAGE, columns=3), "have 2 variables"),
        (blocks(lambda _: SHORTAGE, pieces=0), "1 ≤ pieces"),
        (blocks(lambda _: replace(SHORTAGE, cost=np.random.default_rng().random(1))), "other data for piece"),
    ],
)
def test_bad_input(subproblem, message):
    with pytest.raises(benders.ModelError, match=message):
        benders.solve_arrays(MASTER, [subproblem])


def test_the_last_line_of_the_example(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example", "--locations", "3", "--customers", "30", "--periods", "1"])
    with pytest.raises(SystemExit) as end:
        example.main()
    objective, gap = re.fullmatch(r"objective (\S+) gap (\S+)", capsys.readouterr().out.splitlines()[-1]).groups()
    expected = example.solve(example.Instance(3, 30, 1), lp_solver="highs").problem.upper_bound
    assert not end.value.code and 0 <= float(gap) <= 1e-3 and float(objective) == pytest.approx(expected, rel=1e-3)
