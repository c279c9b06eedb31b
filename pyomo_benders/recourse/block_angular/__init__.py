"""Subproblems of many small blocks that a few rows tie together, for lp_solver="block_ipm"."""

from pyomo_benders.recourse.block_angular.choice import block_ipm_wins
from pyomo_benders.recourse.block_angular.recourse import BlockAngularRecourse

__all__ = ["BlockAngularRecourse", "block_ipm_wins"]
