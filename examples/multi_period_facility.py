"""Multi-period facility location at a size that Pyomo expressions cannot reach.

python multi_period_facility.py --locations 100 --customers 100000 --periods 3

The model and the generator are those of Castro, Nasini and Saldanha-da-Gama, "A cutting-plane approach for
large-scale capacitated multi-period facility location using a specialized interior-point method". A facility that has
opened stays open, and demand that is not met costs a penalty. The solve stops at a gap of 1e-3.
"""

import argparse
import sys
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import pyomo_benders as benders

# The paper's η, ϑ and ℓ for its hardest instances, in which the customers are scattered at random.
SPREAD, ANGLE, NEAREST = 20.0, 0.5, 0.5
# Its β, the share of the locations that may be open, and a discount per period, for which it names no value.
MOST_OPEN, DISCOUNT = 1.0, 0.95
# All facilities together can serve this many times the last period's demand.
CAPACITY_RATIO = 2.0
PIECE_COLUMNS = 500_000


@dataclass(frozen=True)
class Instance:
    """Periods count from 1, as do locations and customers in the formulas."""

    locations: int
    customers: int
    periods: int

    @property
    def sites(self):
        return np.arange(1, self.locations + 1)

    def fixed_cost(self, period):
        return (10 + 1000 * self.sites) / self.locations * DISCOUNT**period

    @property
    def total_demand(self):
        """That of the last period. Only its product with the unit costs matters, and the paper scales that as well:
        here, transport costs about as much as the facilities do, whatever the number of customers."""
        return 500.0 * self.locations

    @property
    def capacity(self):
        shape = 100.0 + 2 * self.sites
        return shape * CAPACITY_RATIO * self.total_demand / shape.sum()

    def demand(self, period, customers):
        return (
            period / self.periods * self.total_demand * (10 + customers) / (self.customers * (self.customers + 21) / 2)
        )

    def unit_cost(self, period, customers):
        """A line for each of these consecutive customers: from each location, and last the cost of shortage."""
        # A customer's random number does not depend on how the customers are divided into pieces.
        rng = np.random.Generator(np.random.PCG64(0).advance(int(customers[0])))
        scatter = rng.uniform(NEAREST, 1, len(customers))
        across, along = (scatter * customers)[:, None], (scatter * (customers - ANGLE / self.customers))[:, None]
        sites = np.append(self.sites, 0.0)
        cost = np.abs(sites - across) + np.abs(sites - along) + SPREAD
        cost *= DISCOUNT**period / (2 * (self.locations + self.customers))
        cost[:, -1] = self.locations * self.customers
        return cost

    @property
    def per_piece(self):
        return max(1, PIECE_COLUMNS // (self.locations + 1))

    @property
    def pieces(self):
        return -(-self.customers // self.per_piece)

    def customers_of(self, piece):
        return np.arange(piece * self.per_piece, min((piece + 1) * self.per_piece, self.customers)) + 1


def master(instance):
    """A binary variable for each period and location, which can only rise from one period to the next."""
    n, columns = instance.locations, instance.locations * instance.periods
    cost = np.concatenate([instance.fixed_cost(period) for period in range(1, instance.periods + 1)])
    stays_open = sparse.eye_array(columns - n, columns) - sparse.eye_array(columns - n, columns, k=n)
    how_many = sparse.kron(sparse.eye_array(instance.periods), np.ones((1, n)))
    most = np.append(np.zeros(columns - n), np.full(instance.periods, MOST_OPEN * n))
    return benders.Arrays(cost, sparse.vstack([stays_open, how_many]), row_upper=most, upper=1, integer=True)


@lru_cache(2)
def matrices(locations, customers):
    """The demand rows and the capacity rows, over each customer's shipments and shortage."""
    served = sparse.kron(sparse.eye_array(customers), np.ones((1, locations + 1)), format="csr")
    return served, sparse.kron(np.ones((1, customers)), sparse.eye_array(locations, locations + 1), format="csr")


def piece(instance, period, number):
    customers = instance.customers_of(number)
    served, shipped = matrices(instance.locations, len(customers))
    cost, demand = instance.unit_cost(period, customers).ravel(), instance.demand(period, customers)
    return benders.Arrays(cost, served, row_lower=demand, row_upper=demand, linking=shipped)


def subproblem(instance, period):
    """What a facility ships, less its capacity if it is open, is at most zero."""
    n = instance.locations
    own = sparse.eye_array(n, n * instance.periods, k=n * (period - 1))
    return benders.Blocks(
        partial(piece, instance, period),
        pieces=instance.pieces,
        columns=(n + 1) * instance.customers,
        row_upper=0,
        technology=sparse.diags_array(-instance.capacity) @ own,
    )


def solve(instance, **options):
    subproblems = [subproblem(instance, period) for period in range(1, instance.periods + 1)]
    return benders.solve_arrays(master(instance), subproblems, **{"rel_gap": 1e-3} | options)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--locations", type=int, default=20, metavar="N")
    parser.add_argument("--customers", type=int, default=2000, metavar="M")
    parser.add_argument("--periods", type=int, default=3, metavar="K")
    instance = Instance(**vars(parser.parse_args()))
    if min(instance.locations, instance.customers, instance.periods) < 1:
        parser.error("--locations, --customers and --periods must be at least 1.")
    try:
        results = solve(instance, lp_solver="block_ipm", tee=True)
    except (benders.ModelError, MemoryError) as error:
        parser.exit(2, f"{error}\n")
    upper, lower = results.problem.upper_bound, results.problem.lower_bound
    if results.x is not None:
        print("open in each period:", *results.x.reshape(instance.periods, -1).sum(axis=1).astype(int))
    print(f"objective {upper:.10g} gap {(upper - lower) / upper:.3g}")
    sys.exit(not pyo.check_optimal_termination(results))


if __name__ == "__main__":
    main()
