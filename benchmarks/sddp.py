"""SDDP on the Brazilian system, beside a plain loop on warm HiGHS LPs.

    python -m benchmarks.sddp INSTANCES [--limit SECONDS] [--quick]

The plain loop follows one path in each iteration, solves every outcome at each of its states, and adds one mean cut to
each stage. It is given its LPs as arrays and the bound θ ≥ 0. Our times include building the stages from Pyomo.
"""

import argparse
import time
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo

from benchmarks.timing import LIMIT, header, ratio_cell, row, seconds_cell
from examples import hydro_thermal
from pyomo_benders.plugin.compile import compile_model


class PlainStage:
    """Columns 0 to 3 are the stored energy, the last is θ, and rows 0 to 3 are the water balances."""

    def __init__(self, system, t):
        model, nothing = pyo.ConcreteModel(), [0.0] * len(system.size)
        model.cost = pyo.Objective(expr=system.stage(model, t, argparse.Namespace(stored=nothing), nothing))
        own = compile_model(model, first=list(model.stored.values())).program
        self.highs, self.water = highspy.Highs(), np.arange(len(nothing), dtype=np.int32)
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("presolve", "off")
        self.highs.addVars(own.columns + 1, np.append(own.lower, 0.0), np.append(own.upper, np.inf))
        self.highs.changeColsCost(own.columns + 1, np.arange(own.columns + 1), [*own.cost, hydro_thermal.DISCOUNT])
        matrix = own.matrix
        self.highs.addRows(
            own.rows, own.row_lower, own.row_upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        self.cut_columns = np.append(self.water, own.columns).astype(np.int32)

    def solve(self, water):
        self.highs.changeRowsBounds(len(water), self.water, water, water)
        self.highs.run()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self.highs.clearSolver()
            self.highs.run()
        return self.highs.getObjectiveValue(), self.highs.getSolution()

    def add_cut(self, value, slope, state):
        self.highs.addRow(
            value - slope @ state, np.inf, len(self.cut_columns), self.cut_columns, np.append(-slope, 1.0)
        )


def plain_sddp(system, months, seconds, seed=0):
    """The CPU seconds and the bound after each iteration."""
    rng, inflows = np.random.default_rng(seed), [np.array(own) for own in system.outcomes(months)]
    stages, width = [PlainStage(system, t) for t in range(months)], len(system.size)
    start, history = time.process_time(), []
    while not history or history[-1][0] < seconds:
        states = [np.array(system.level)]
        for stage, own in zip(stages[:-1], inflows, strict=False):
            states.append(np.array(stage.solve(states[-1] + rng.choice(own))[1].col_value[:width]))
        for t in range(months - 1, 0, -1):
            solved = [stages[t].solve(states[t] + inflow) for inflow in inflows[t]]
            slope = np.mean([solution.row_dual[:width] for _, solution in solved], axis=0)
            stages[t - 1].add_cut(np.mean([value for value, _ in solved]), slope, states[t])
        history.append((time.process_time() - start, stages[0].solve(states[0] + inflows[0][0])[0]))
    return history


def ours(system, months, seconds):
    """The policy, and the CPU seconds and the bound after each iteration."""
    start, history = time.process_time(), []

    def watch(record):
        history.append((time.process_time() - start, record["bound"]))
        return history[-1][0] >= seconds

    return hydro_thermal.schedule(system, months, callback=watch, iteration_limit=10**6, threads=1), history


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("instances", type=Path)
    parser.add_argument("--quick", action="store_true", help="24 months in place of 120, and 10 seconds")
    parser.add_argument("--limit", type=float, default=LIMIT, help="the processor seconds of each training")
    arguments = parser.parse_args()
    system = hydro_thermal.read_brazil(arguments.instances / "brazil")
    months, seconds = (24, 10) if arguments.quick else (120, arguments.limit)

    plain = plain_sddp(system, months, seconds)
    policy, history = ours(system, months, seconds)
    header("plain loop, iterations", "its bound", "its seconds", "our seconds to that bound", "ratio")
    for count in sorted({max(1, len(plain) // share) for share in (8, 4, 2, 1)}):
        spent, bound = plain[count - 1]
        reached = next((own for own, value in history if value >= bound), None)
        cells = (seconds_cell(reached), ratio_cell(spent / reached)) if reached else (seconds_cell(seconds, False), "")
        row(count, f"{bound:,.0f}", seconds_cell(spent), *cells)

    paths = 200 if arguments.quick else 2000
    (low, high), bound = policy.simulate(paths).interval, history[-1][1]
    inside = next((seconds_cell(own) for own, value in history if value >= low), seconds_cell(seconds, False))
    header("our last bound", f"our policy's cost on {paths:,} paths, at 95%", "seconds until the bound is inside")
    row(f"{bound:,.0f}", f"{low:,.0f} to {high:,.0f}", inside)
    # The margin is as wide as the interval, so that chance alone all but never fails this check.
    if max(bound, plain[-1][1]) > high + (high - low):
        raise SystemExit("A lower bound is above the cost of a policy.")


if __name__ == "__main__":
    main()
