"""Random two-stage models whose subproblems are block-angular, as the engine's arrays and as the user's."""

from dataclasses import replace

import numpy as np
from scipy import sparse

import pyomo_benders as benders
from pyomo_benders.problem.program import Program
from pyomo_benders.problem.two_stage import Slices, TwoStage
from tests.backends.block_ipm.programs import block_angular


def two_stage(master, program, technology):
    sizes = (np.array([0, size]) for size in (program.rows, program.columns))
    return TwoStage(master, Slices(program, sparse.csr_array(technology), *sizes, "subproblem {}".format))


def plain_master(cost, upper, integer):
    none = np.zeros(0)
    return Program(cost, sparse.csr_array((0, len(cost))), none, none, 0 * cost, upper, integer)


def assignment(seed, customers=60, sites=4):
    """Blocks of one row, written in one of many ways: the seed decides which."""
    rng = np.random.default_rng(seed)
    shares, ragged, shortage, strong, bounded, budget, quota, turned = rng.random(8) < 0.45
    integer = rng.random(sites) < rng.choice([0.0, 0.7, 1.0, 1.0])
    demand = rng.integers(0 if rng.random() < 0.2 and not shares else 1, 20, customers).astype(float)
    routes = rng.random((customers, sites + 1)) < (0.8 if ragged else 1)
    routes[:, 0], routes[:, 1], routes[:, sites] = True, True, shortage
    customer, site = np.nonzero(routes)
    real, every = site < sites, np.arange(len(site))
    load, whole = (demand[customer], np.ones(customers)) if shares else (np.ones(len(site)), demand)
    cost = load * np.where(real, rng.integers(1, rng.choice([2, 30]), len(site)), rng.choice([25, 1e6]))

    sense = rng.choice(["=", "=", ">", "<"])
    cost = cost - 20 * load * real if sense == "<" else cost
    sides = [(np.where(sense == "<", -np.inf, whole), np.where(sense == ">", np.inf, whole))]
    rows, links = [np.eye(customers)[customer].T], [np.zeros((customers, sites))]

    def add(matrix, technology, lower, upper):
        rows.append(np.atleast_2d(matrix))
        links.append(np.broadcast_to(technology, (len(rows[-1]), sites)))
        sides.append((np.full(len(rows[-1]), lower), np.full(len(rows[-1]), upper)))

    capacity = demand.sum() * rng.choice([0.25, 0.4, 0.5, 0.7], sites)
    add(np.eye(sites + 1, sites)[site].T * load, -np.diag(capacity), -np.inf, 0.0)
    if strong:
        add(np.eye(len(site))[real], -np.eye(sites)[site[real]] * whole[customer[real], None], -np.inf, 0.0)
    if budget:
        add(load * rng.uniform(0, 2, len(site)) * real, 0.0, -np.inf, 0.8 * demand.sum())
    if quota and sense != ">":
        add(load * (site < 2), 0.0, 0.2 * demand.sum(), np.inf)
    most = np.where(real & (bounded and not strong) & (every % 3 == 0), 0.6 * whole[customer], np.inf)
    most = np.minimum(most, whole[customer]) if seed % 2 else most

    matrix, (lower, upper) = np.vstack(rows), map(np.concatenate, zip(*sides, strict=True))
    factor = rng.choice([-10, -1, 0.5, 2], len(matrix)) if turned else np.ones(len(matrix))
    lower, upper = np.sort([factor * lower, factor * upper], axis=0)
    program = Program(cost, sparse.csr_array(factor[:, None] * matrix), lower, upper, 0 * cost, most, every < 0)
    master = plain_master(capacity * rng.uniform(0.5, 5, sites), np.ones(sites), integer)
    return two_stage(master, program, factor[:, None] * np.vstack(links))


def general(seed):
    """Blocks of several rows, any of which the master may move. The origin is a feasible point."""
    rng, program = np.random.default_rng(seed), block_angular(seed, blocks=12, free=seed % 4 == 0)
    technology = rng.integers(-3, 4, (program.rows, 3)) * (rng.random((program.rows, 3)) < 0.08)
    return two_stage(plain_master(rng.uniform(-8, 8, 3), np.full(3, 2.0), rng.random(3) < 0.6), program, technology)


def as_arrays(program, **others):
    bounds = {name: getattr(program, name) for name in ("row_lower", "row_upper", "lower", "upper", "integer")}
    return benders.Arrays(program.cost, program.matrix, **bounds, **others)


def user_arrays(problem, sign=1.0):
    program, technology = problem.subproblems.arrays(0, 1)
    master, program = (replace(part, cost=sign * part.cost) for part in (problem.master, program))
    return as_arrays(master), [as_arrays(program, technology=technology)]
