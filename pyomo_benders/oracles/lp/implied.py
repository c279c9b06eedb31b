"""Feasibility cuts that can be read off the matrix, such as "total capacity covers total demand"."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pyomo_benders.oracles.lp.lagrangian import Lagrangian
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.networks import Networks, find_networks
from pyomo_benders.problem.packing import PackingRows, packing_rows
from pyomo_benders.problem.program import Array, row_maxima, row_of_entries, scale_rows
from pyomo_benders.problem.two_stage import Bundle

# At most so many cut-sets are tried in each direction, and no more than make this many visits to arcs in all.
_MOST_CUT_SETS, _MOST_VISITS = 100, 3_000_000


def capacity_cuts(lagrangian: Lagrangian) -> Cuts:
    """Per part, sums of its switched capacity rows, set against the demand that must pass through them."""
    bundle, program = lagrangian.bundle, lagrangian.bundle.program
    if not ((np.diff(program.matrix.indptr) > 1) & (np.diff(bundle.technology.indptr) == 1)).any():
        return Cuts.none(bundle.technology.shape[1])
    packing = packing_rows(bundle)
    packing = packing.take(np.flatnonzero((packing.switch >= 0) & (np.diff(packing.weights.indptr) > 1)))
    found = [lagrangian.cuts(own, 0.0)[0] for own in (_in_total(bundle, packing), *_by_cut_set(bundle, packing))]
    cuts = Cuts.join(found)
    return cuts.where((cuts.constant > 0) & (np.diff(cuts.slope.indptr) > 0)).relabelled(FEASIBILITY_CUT)


def _in_total(bundle: Bundle, packing: PackingRows) -> Array:
    """Multipliers that set all capacity against all demand.

    Each capacity row is first divided by the geometric mean of its weights, which undoes the user's scaling.
    """
    program = bundle.program
    logs = np.bincount(row_of_entries(packing.weights), np.log(packing.weights.data), len(packing.rows))
    prices = np.exp(-logs / np.diff(packing.weights.indptr))
    multipliers = np.zeros(program.rows)
    multipliers[packing.rows] = -packing.sign * prices

    sign = np.where(program.row_lower > 0, 1.0, np.where(program.row_upper < 0, -1.0, 0.0))
    sign[packing.rows] = 0.0
    rows = np.flatnonzero(sign)
    demands = scale_rows(program.matrix[rows], sign[rows])
    # A demand is priced as high as its cheapest column allows. A column in several demands serves each in part.
    charge = (packing.weights.T @ prices) / np.maximum(1, np.bincount(demands.indices, minlength=program.columns))
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.where(demands.data > 0, demands.data / charge[demands.indices], np.inf)
        reach = row_maxima(demands, reach)
        multipliers[rows] = np.where(reach > 0, sign[rows] / reach, 0.0)
    return multipliers


def _by_cut_set(bundle: Bundle, packing: PackingRows) -> Iterator[Array]:
    """Multipliers for the arcs into a node and for those out of it, over all commodities.

    In a supply chain the arcs into any node of an echelon are switched by the same variables, those of the echelon
    before it. So this also sets each echelon's capacity against all demand.
    """
    matrix = bundle.program.matrix
    if not (row_maxima(matrix, 1.0 * (matrix.data > 0)) * row_maxima(matrix, 1.0 * (matrix.data < 0))).any():
        return  # no flow passes through a node, and the total says as much
    networks = find_networks(bundle)
    row, arc = row_of_entries(packing.weights), packing.weights.indices
    key = np.random.default_rng(0).integers(1, 2**31, bundle.technology.shape[1])
    for own in (networks, networks.reversed()) if len(networks.arcs) else ():
        head = own.head[arc]
        switches = sparse.csr_array(
            (np.ones((head >= 0).sum()), (head[head >= 0], packing.switch[row[head >= 0]])),
            shape=(len(own.rows), len(key)),
        ).sign()
        nodes = np.flatnonzero(np.diff(switches.indptr) > 1)
        _, first, repeats = np.unique((switches @ key)[nodes], return_index=True, return_counts=True)
        most = min(_MOST_CUT_SETS, _MOST_VISITS // len(own.size) + 1)
        for node in nodes[first[np.argsort(-repeats, kind="stable")[:most]]]:
            closed = packing.take(np.flatnonzero(np.isin(packing.switch, switches[[node]].indices)))
            if (multipliers := _across(own, closed, bundle.program.rows)) is not None:
                yield multipliers


def _across(networks: Networks, closed: PackingRows, rows: int) -> Array | None:
    """Multipliers that set these capacities against the demand that no supply can reach without them, if any."""
    nodes, is_open = len(networks.rows), networks.size > 0
    is_open[closed.weights.indices] = False
    arcs, sources = np.flatnonzero(is_open & (networks.head >= 0)), np.flatnonzero(networks.least < 0)
    # The outside becomes the last node, and leads to each supply.
    tails = np.append(networks.tail[arcs] % (nodes + 1), np.full(len(sources), nodes))
    heads = np.append(networks.head[arcs], sources)
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(nodes + 1, nodes + 1))
    beyond = np.ones(nodes + 1, bool)
    beyond[breadth_first_order(graph, nodes, return_predecessors=False)] = False
    demanding = np.bincount(networks.network, beyond[:nodes] & (networks.least > 0)) > 0
    beyond[:nodes] &= demanding[networks.network]
    row, arc = row_of_entries(closed.weights), closed.weights.indices
    crossing = beyond[networks.head[arc]] & ~beyond[networks.tail[arc]]
    if not crossing.any():
        return None

    # A unit of flow takes about (a factor of the row) × (a factor of the commodity) of a capacity.
    row, arc = row[crossing], arc[crossing]
    commodity, use = networks.network[networks.head[arc]], closed.weights.data[crossing] / networks.size[arc]
    of_commodity = np.zeros(len(demanding))
    for _ in range(3):
        of_row = _means(np.log(use) - of_commodity[commodity], row, len(closed.rows))
        of_commodity = _means(np.log(use) - of_row[row], commodity, len(demanding))
    prices = np.where(np.bincount(row, minlength=len(closed.rows)) > 0, np.exp(-of_row), 0.0)
    worth = np.full(len(demanding), np.inf)
    np.minimum.at(worth, commodity, np.bincount(arc, prices[row] * use)[arc])
    multipliers = np.zeros(rows)
    multipliers[closed.rows] = -closed.sign * prices
    multipliers[networks.rows] = (
        beyond[:nodes] * networks.factor * np.where(worth < np.inf, worth, 0.0)[networks.network]
    )
    return multipliers


def _means(values: Array, group: Array, groups: int) -> Array:
    return np.bincount(group, values, groups) / np.maximum(np.bincount(group, minlength=groups), 1)
