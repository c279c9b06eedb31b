"""Stochastic dual dynamic programming for stages that a Python function builds, and their scenario tree as a model."""

from pyomo_benders.methods.sddp.run import sddp
from pyomo_benders.methods.sddp.scenario_tree import scenario_tree

__all__ = ["scenario_tree", "sddp"]
