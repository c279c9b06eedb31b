"""Feasibility cuts that can be read off the matrix, such as "total capacity covers total demand"."""

from __future__ import annotations

import numpy as np

from pyomo_benders.oracles.lp.lagrangian import Lagrangian
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, Cuts
from pyomo_benders.problem.packing import packing_rows
from pyomo_benders.problem.program import row_maxima, row_of_entries, scale_rows


def capacity_cuts(lagrangian: Lagrangian) -> Cuts:
    """Per part, the sum of its switched capacity rows, set against the rows that demand something of them.

    Each capacity row is first divided by the geometric mean of its weights, which undoes the user's scaling.
    """
    bundle, program = lagrangian.bundle, lagrangian.bundle.program
    if not ((np.diff(program.matrix.indptr) > 1) & (np.diff(bundle.technology.indptr) == 1)).any():
        return Cuts.none(bundle.technology.shape[1])
    packing = packing_rows(bundle)
    packing = packing.take(np.flatnonzero((packing.switch >= 0) & (np.diff(packing.weights.indptr) > 1)))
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
    cuts, _ = lagrangian.cuts(multipliers, 0.0)
    cuts = cuts.take(np.flatnonzero((cuts.constant > 0) & (np.diff(cuts.slope.indptr) > 0)))
    return cuts.relabelled(FEASIBILITY_CUT)
