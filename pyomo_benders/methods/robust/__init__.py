"""Two-stage models that guard against the worst distribution in a Wasserstein ball around the samples.

After El Tonbari, "Decomposition Methods in Column Generation and Data-Driven Stochastic Optimization", ch. 3 and 4.
"""

from pyomo_benders.methods.robust.evaluation import out_of_sample
from pyomo_benders.methods.robust.solver import distributionally_robust
from pyomo_benders.methods.robust.supports import Grid, ZeroOne

__all__ = ["Grid", "ZeroOne", "distributionally_robust", "out_of_sample"]
