"""Solve a model that is given as arrays, because it is too large for Pyomo expressions."""

from pyomo_benders.methods.huge.arrays import Arrays, Blocks
from pyomo_benders.methods.huge.run import solve_arrays

__all__ = ["Arrays", "Blocks", "solve_arrays"]
