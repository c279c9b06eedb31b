"""Check the arrays, see that they fit in memory, and hand them to the engine."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

from pyomo_benders.backends.blas import cores
from pyomo_benders.backends.clock import Clock, Stop
from pyomo_benders.errors import ModelError
from pyomo_benders.executor import Executor
from pyomo_benders.methods.huge.arrays import Arrays, Blocks, Maker, checked_master, declared_size
from pyomo_benders.methods.huge.budget import Budget, Size
from pyomo_benders.oracles.block_angular.batches import Border, batches_of
from pyomo_benders.oracles.block_angular.choice import sifting_wins
from pyomo_benders.oracles.block_angular.memory import available_memory
from pyomo_benders.oracles.block_angular.pieces import Pieces
from pyomo_benders.oracles.block_angular.source import Source
from pyomo_benders.oracles.block_angular.table import Allowance, Table, may_sift, sample_share
from pyomo_benders.plugin import run
from pyomo_benders.plugin.classic import ClassicBenders
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.problem.program import Program
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search.settings import Outcome

# From this many variables on, a sweep over them is too dear to spend at every node of a single tree.
_MULTI_TREE_COLUMNS = 2_000_000
# The share of the memory beyond the estimate that may hold pieces, so that they need not be made again.
_KEPT_SHARE = 0.5


def solve_arrays(
    master: Arrays,
    subproblems: Iterable[Arrays | Blocks],
    *,
    maximize: bool = False,
    memory_limit: float | None = None,
    **options: Any,
) -> Any:
    """Minimize the sum of the master's cost and the subproblems' costs. The options are those of the benders solver.

    The results are those of SolverFactory("benders"), with two more attributes, which are None if no point was found:
    `x` has the master's values, and `y` has each subproblem's as a one-dimensional sparse array.

    `memory_limit` is in bytes, and by default what the machine has free. A model that needs more is refused with a
    ModelError that gives the estimate, before that memory is taken.
    """
    config = BendersConfig().updated(options)
    if memory_limit is not None and not (isinstance(memory_limit, numbers.Real) and memory_limit > 0):
        raise ValueError(f"memory_limit cannot be {memory_limit!r}: it must be a number of bytes, such as 4e9.")
    if config.warmstart:
        raise ValueError("warmstart takes the values of a Pyomo model's variables, and arrays have none. Leave it out.")
    if not isinstance(subproblems, Iterable) or not (given := list(subproblems)):
        raise ModelError("subproblems must be a list with at least one benders.Arrays or benders.Blocks.")
    clock, sign = Clock(config.time_limit), -1.0 if maximize else 1.0
    classical = isinstance(config.cuts, str) and config.cuts in ("auto", "classical") and config.blurring is not True
    automatic = config.lp_solver == "auto" and not config.lp_solver_options
    whole = not (classical and config.client is None and (automatic or config.lp_solver == "block_ipm"))
    limit = available_memory() if memory_limit is None else memory_limit
    budget = Budget(limit, config.threads or cores(), whole, config.checkpoint is not None)
    budget.at_least([Size(*declared_size(part, f"subproblem {k}")) for k, part in enumerate(given)])
    program = checked_master(master, sign).with_whole_bounds()
    makers = [Maker(part, f"subproblem {k}", sign, program.columns) for k, part in enumerate(given)]
    pieces = None
    try:
        with clock.catching_interrupts(), clock.charge("compile"):
            pieces = _read(makers, program, budget, automatic, clock)
    except Stop as stop:
        outcome = Outcome(stop.status, None, -sign * math.inf)
    else:
        if pieces.packed:
            config.lp_solver = "block_ipm"
        if config.search == "auto" and pieces.column_start[-1] >= _MULTI_TREE_COLUMNS:
            config.search = "multi_tree"
        outcome, _ = run.solve_arrays(TwoStage(program, pieces), config, clock, maximize=maximize)
    results = ClassicBenders.results(replace(outcome, values=None), maximize, clock.elapsed)
    x = y = None
    if outcome.values is not None and pieces is not None:
        x, y = outcome.values[: program.columns].copy(), pieces.unpacked(outcome.values[program.columns :])
    vars(results).update(x=x, y=y)
    return results


def _read(makers: list[Maker], master: Program, budget: Budget, automatic: bool, clock: Clock) -> Pieces:
    """Estimate from each subproblem's first piece, and only then go through them all.

    If `automatic`, subproblems are sifted only if that is faster for one, or if they would not fit otherwise.
    """
    found = [_guess(maker.source, master, budget.whole, clock) for maker in makers]
    guesses, faster = [size for size, _ in found], any(wins for _, wins in found)
    unsifted = [replace(size, blocks=None) for size in guesses]
    if automatic and not faster and budget.needed(unsifted, True) <= budget.limit / 2:
        guesses = unsifted
    spare = budget.limit - budget.plan(guesses)[1]
    allowance = Allowance(_KEPT_SHARE * spare, budget.limit - _KEPT_SHARE * spare)
    tables, rows, sizes = [], [], []
    with closing(Executor(budget.threads)) as pool:
        for maker, guess in zip(makers, guesses, strict=True):
            source = None if guess.blocks is None else _with_structure(maker.source)
            tables.append(table := None if source is None else Table.read(source, master, allowance, pool.map, clock))
            count, entries = maker.totals(clock)
            rows.append(count)
            sizes.append(replace(guess, entries=entries, blocks=None if table is None else table.blocks))
    return Pieces([maker.source for maker in makers], rows, tables, budget.plan(sizes)[0])


def _with_structure(source: Source) -> Source | None:
    """A subproblem that comes in one piece may have linking rows among its own."""
    return source if source.pieces > 1 else Source.found_in(source.assembled)


def _guess(source: Source, master: Program, whole: bool, clock: Clock) -> tuple[Size, bool]:
    """The size, and whether sifting is the fastest way."""
    clock.check()
    split = None if whole else _with_structure(source)
    piece = (split or source).make(0)
    times = source.columns / piece.program.columns
    size = Size(source.pieces, source.columns, times * (piece.program.matrix.nnz + piece.linking.nnz))
    if split is None or not may_sift(split) or (batches := batches_of(piece, Border(split, master))) is None:
        return size, False
    sample = sum(batch.cost.size * sample_share(split, batch.cost.shape[1]) for batch in batches)
    size = replace(size, blocks=times * sum(len(batch.size) for batch in batches), sample=times * sample)
    return size, sifting_wins(split, master, batches, times)
