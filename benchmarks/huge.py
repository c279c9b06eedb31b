"""The block-angular interior-point method on multi-period facility location.

python -m benchmarks.huge 100 100000 3                     time and memory on locations × customers × periods
python -m benchmarks.huge 100 1000 3 --beside ipm cold     the same, beside HiGHS's interior-point method as lp_solver
python -m benchmarks.huge 20 3000 1 --beside simplex       the same, beside HiGHS's simplex method
python -m benchmarks.huge --table largest                  one of the tables of doc/benchmarks.md
"""

import argparse
import resource
import time

import numpy as np
from scipy import sparse

import pyomo_benders as benders
from benchmarks.timing import Run, apart, header, ratio_cell, row
from examples import facility_location
from examples import multi_period_facility as example
from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.highs import Highs

HIGHS_IPM = {"lp_solver": "highs", "lp_solver_options": {"solver": "ipm"}}
WAYS = {
    "block_ipm": {"lp_solver": "block_ipm"},
    "one-thread": {"lp_solver": "block_ipm", "threads": 1},
    "ipm": HIGHS_IPM,
    "cold": HIGHS_IPM | {"cold": True},
    "simplex": {"lp_solver": "highs"},
    "default": {},
}
# The kinds and sizes of each table, and the ways that run beside block_ipm.
TABLES = {
    "largest": ([("paper", (100, 100_000, 3)), ("paper", (200, 1_000_000, 3))], []),
    "ipm": ([("paper", (20, 3000, 3)), ("docks", (20, 1000, 1))], ["cold"]),
    "simplex": (
        [("classic", (20, customers, 1)) for customers in (1000, 3000, 10_000)]
        + [("planar", (20, customers, 1)) for customers in (1000, 3000)]
        + [("paper", (20, 1000, 1)), ("docks", (20, 1000, 1))],
        ["simplex", "default"],
    ),
}


class Planar(example.Instance):
    """Locations and customers lie at random in a square, so that it matters who serves whom.

    The paper puts nearly all customers far beyond the last location, where all locations cost them about the same.
    """

    def unit_cost(self, period, customers):
        sites = np.random.default_rng(0).random((self.locations + 1, 2)) @ [1, 1j]
        homes = np.random.Generator(np.random.PCG64(1).advance(2 * int(customers[0]))).random((len(customers), 2))
        cost = np.abs((homes @ [1, 1j])[:, None] - sites) * (np.sqrt(self.locations) / 2 * example.DISCOUNT**period)
        cost[:, -1] = self.locations * self.customers
        return cost


def with_docks(instance):
    """Subproblems whose blocks have three rows: a customer takes two goods, through one dock of limited size."""
    n, m = instance.locations, instance.customers
    customers, dock = np.arange(1, m + 1), np.append(np.random.default_rng(0).uniform(0.5, 1.5, n), 0)
    block = np.vstack([np.kron(np.eye(2), np.ones(n + 1)), np.tile(dock, 2)])
    shipped = sparse.kron(np.ones((1, 2 * m)), sparse.eye_array(n, n + 1))
    matrix = sparse.vstack([sparse.kron(sparse.eye_array(m), block), shipped])
    for period in range(1, instance.periods + 1):
        cost, demand = instance.unit_cost(period, customers), instance.demand(period, customers)
        cost[:, -1] = 10 * cost[:, :-1].max()
        links = example.subproblem(instance, period).technology
        yield benders.Arrays(
            np.hstack([cost, cost * np.append(dock[:-1], 1)]).ravel(),
            matrix,
            row_lower=np.append(np.outer(demand, [0.5, 0.5, 0]), np.full(n, -np.inf)),
            row_upper=np.append(np.outer(demand, [0.5, 0.5, 1.1]), np.zeros(n)),
            technology=sparse.vstack([sparse.csr_array((3 * m, links.shape[1])), links]),
        )


def classic(locations, customers):
    """The model of examples/facility_location.py, which has one period and no shortage, with its rows x ≤ y."""
    data = facility_location.generate(locations, customers, ratio=3)
    sites, shares = sparse.eye_array(locations), locations * customers
    served = sparse.kron(sparse.eye_array(customers), np.ones((1, locations)))
    links = [sparse.diags_array(data.capacity), sparse.kron(np.ones((customers, 1)), sites)]
    sides = [np.append(np.ones(customers), np.full(locations + shares, side)) for side in (-np.inf, 0)]
    recourse = benders.Arrays(
        data.cost.T.ravel(),
        sparse.vstack([served, sparse.kron(data.demand[None], sites), sparse.eye_array(shares)]),
        row_lower=sides[0],
        row_upper=sides[1],
        technology=-sparse.vstack([sparse.csr_array((customers, locations)), *links]),
    )
    # The recipe is for about ten customers to a location. With more, it would pay to open them all.
    return benders.Arrays(data.fixed_cost * customers / (10 * locations), upper=1, integer=True), [recourse]


def solve(kind, size, cold=False, **options):
    """`cold` gives HiGHS each LP whole and with presolve, since the engine's sifting is made for a warm simplex."""
    if cold:
        Highs.warm, Highs.open = False, Backend.open
    instance = (example.Instance if kind == "paper" else Planar)(*size)
    if kind in ("paper", "planar"):
        return example.solve(instance, **options)
    model = classic(*size[:2]) if kind == "classic" else (example.master(instance), with_docks(instance))
    return benders.solve_arrays(*model, **{"rel_gap": 1e-3} | options)


def run(kind, size, limit, options):
    start = time.perf_counter()
    results = solve(kind, size, time_limit=limit, **options)
    seconds, solver, problem = time.perf_counter() - start, results.solver, results.problem
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    optimal = str(solver.termination_condition) == "optimal"
    return Run(seconds, optimal, problem.upper_bound, megabytes, solver.optimality_cuts), problem.lower_bound


def checked_runs(kind, size, ways, limit, tee):
    """The run and the bound of each way, each in a process of its own."""
    runs = [apart(run, kind, size, limit, WAYS[name] | {"tee": tee}) for name in ways]
    if max(bound for _, bound in runs) > min(found.objective for found, _ in runs) * (1 + 1e-7):
        raise SystemExit("One solver's bound is above another's objective.")
    return runs


def table(instances, beside, limit, tee):
    peers = [title for name in beside for title in (f"`{name}`, s", "ratio")]
    header("model", "size", "`block_ipm`, s", "GB", "gap", *peers)
    for kind, size in instances:
        (ours, bound), *others = checked_runs(kind, size, ["block_ipm", *beside], limit, tee)
        cells = [ours, ours.megabytes * 2**20 / 1e9, f"{1 - bound / ours.objective:.1e}"]
        for other, _ in others:
            cells += [other, ratio_cell(other.seconds / ours.seconds, other.optimal) if ours.optimal else ""]
        row(f"`{kind}`", " × ".join(f"{count:,}" for count in size), *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("size", type=int, nargs="*", help="locations, customers and periods")
    parser.add_argument("--kind", choices=["paper", "planar", "classic", "docks"], default="paper")
    parser.add_argument("--beside", nargs="+", choices=list(WAYS)[1:], default=[])
    parser.add_argument("--table", choices=TABLES, help="in place of a size")
    parser.add_argument("--limit", type=float, help="seconds for each solve")
    parser.add_argument("--tee", action="store_true")
    arguments = parser.parse_args()
    if len(arguments.size) != (0 if arguments.table else 3):
        parser.error("give either three numbers for the size, or --table")
    chosen = TABLES.get(arguments.table) or ([(arguments.kind, arguments.size)], arguments.beside)
    table(*chosen, arguments.limit, arguments.tee)


if __name__ == "__main__":
    main()
