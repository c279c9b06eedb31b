"""Dantzig-Wolfe beside HiGHS on the whole LP, on the family of examples/linked_blocks.py.

    python -m benchmarks.dantzig_wolfe [--sizes BLOCKSxVARIABLESxROWS ...] [--links N] [--time-limit SECONDS]

All solvers start from the same arrays, so no time of Pyomo's is counted. Exits with 1 if any two optima differ.
"""

import argparse
import sys
import time

import highspy
import numpy as np
from scipy import sparse

from benchmarks.timing import LIMIT, header, ratio_cell, row, seconds_cell
from examples.linked_blocks import LARGEST, block_data, targets
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.methods.dantzig_wolfe.blocks import split_by_columns
from pyomo_benders.methods.dantzig_wolfe.options import DantzigWolfeConfig
from pyomo_benders.methods.dantzig_wolfe.run import solve_structure
from pyomo_benders.problem.partition import Names
from pyomo_benders.problem.program import Program

SIZES = ["4x100x50", "16x100x50", "64x100x50", "256x100x50", "4x200x100", "16x200x100", "64x200x100", "128x200x100"]


def instance(blocks, variables, rows, links, seed):
    costs, linkings, owns, limits = zip(
        *(block_data(n, variables, rows, links, seed) for n in range(blocks)), strict=True
    )
    diagonal = sparse.block_diag([sparse.csr_array(own) for own in owns])
    size = blocks * variables
    return Program(
        np.concatenate(costs).astype(float),
        sparse.vstack([sparse.csr_array(np.hstack(linkings)), diagonal], format="csr", dtype=float),
        np.append(targets(blocks, variables, rows, links, seed), np.full(blocks * rows, -np.inf)),
        np.concatenate([np.full(links, np.inf), *limits]),
        np.zeros(size),
        np.full(size, float(LARGEST)),
        np.zeros(size, bool),
    )


def whole(program, limit, method):
    """The optimum, or None at the limit. `method` "choose" is HiGHS's default."""
    highs, matrix = highspy.Highs(), program.matrix
    for name, value in {"output_flag": False, "time_limit": limit, "solver": method}.items():
        highs.setOptionValue(name, value)
    highs.addVars(program.columns, program.lower, program.upper)
    highs.changeColsCost(program.columns, np.arange(program.columns, dtype=np.int32), program.cost)
    highs.addRows(
        program.rows, program.row_lower, program.row_upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
    )
    highs.run()
    return highs.getObjectiveValue() if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal else None


def decomposed(program, blocks, **options):
    config = DantzigWolfeConfig().updated(options)
    marks = 1 + np.arange(program.columns) * blocks // program.columns
    ending, _ = solve_structure(split_by_columns(program, marks, Names(str, str)), config, Clock(config.time_limit))
    return ending.objective if ending.status is Status.OPTIMAL else None


def timed(limit, function, *arguments, **options):
    """The optimum and the seconds. A run without an optimum counts as the limit."""
    start = time.perf_counter()
    optimum = function(*arguments, **options)
    return optimum, limit if optimum is None else time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--sizes", nargs="+", default=SIZES)
    parser.add_argument("--links", type=int, default=10)
    parser.add_argument("--consensus-blocks", type=int, default=64, help="the most blocks to run consensus on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=LIMIT)
    arguments = parser.parse_args()
    limit, differences = arguments.time_limit, 0
    header("blocks", "variables × rows each", "HiGHS", "HiGHS IPM", "central", "consensus", "ratio")
    for size in arguments.sizes:
        blocks, variables, rows = map(int, size.split("x"))
        program = instance(blocks, variables, rows, arguments.links, arguments.seed)
        runs = [timed(limit, whole, program, limit, method) for method in ("choose", "ipm")]
        for master in ("central", "consensus")[: 1 + (blocks <= arguments.consensus_blocks)]:
            runs.append(timed(limit, decomposed, program, blocks, master=master, time_limit=limit))
        found = [(run[0], gap) for run, gap in zip(runs, (1e-7, 1e-7, 2e-6, 2e-4), strict=False) if run[0] is not None]
        differences += any(abs(optimum - found[0][0]) > gap * abs(optimum) for optimum, gap in found)
        cells = [seconds_cell(seconds, optimum is not None) for optimum, seconds in runs]
        cells += ["not run"] * (4 - len(runs))
        peer, central = min(runs[:2], key=lambda run: run[1]), runs[2]
        ratio = "" if central[0] is None else ratio_cell(peer[1] / central[1], peer[0] is not None)
        row(blocks, f"{variables} × {rows}", *cells, ratio)
    return 1 if differences else 0


if __name__ == "__main__":
    sys.exit(main())
