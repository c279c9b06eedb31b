"""Subproblems of many small blocks that a few rows tie together, for lp_solver="block_ipm"."""

from pyomo_benders.oracles.block_angular.choice import block_ipm_wins
from pyomo_benders.oracles.block_angular.oracle import BlockAngularOracle

__all__ = ["BlockAngularOracle", "block_ipm_wins"]
