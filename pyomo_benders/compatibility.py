"""The names that moved or appeared between Pyomo 6.8 and now. The package imports them from here alone."""

from __future__ import annotations

from typing import Any

from pyomo.common import enums
from pyomo.opt import SolverFactory as ClassicFactory
from pyomo.version import version_info

if version_info[:3] >= (6, 9, 2):
    from pyomo.contrib.solver.common import solution_loader as _loaders
    from pyomo.contrib.solver.common.base import Availability, SolverBase
    from pyomo.contrib.solver.common.config import BranchAndBoundConfig
    from pyomo.contrib.solver.common.factory import SolverFactory
    from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
    from pyomo.contrib.solver.common.util import (
        NoDualsError,
        NoFeasibleSolutionError,
        NoOptimalSolutionError,
        NoReducedCostsError,
        NoSolutionError,
    )

    # The field of Results that holds the options.
    CONFIG_FIELD = "solver_config"
else:
    from pyomo.contrib.solver import solution as _loaders
    from pyomo.contrib.solver.base import SolverBase
    from pyomo.contrib.solver.config import BranchAndBoundConfig
    from pyomo.contrib.solver.factory import SolverFactory
    from pyomo.contrib.solver.results import Results, SolutionStatus, TerminationCondition

    def _error(name: str, message: str) -> type[RuntimeError]:
        """Pyomo's solvers of these versions raise RuntimeError."""

        def __init__(self: RuntimeError, text: str = message) -> None:
            RuntimeError.__init__(self, text)

        return type(name, (RuntimeError,), {"__init__": __init__, "__module__": __name__})

    NoDualsError = _error("NoDualsError", "There are no duals. They exist only for an optimal linear program.")
    NoReducedCostsError = _error(
        "NoReducedCostsError", "There are no reduced costs. They exist only for an optimal linear program."
    )
    NoSolutionError = _error("NoSolutionError", "There is no solution. Check the termination condition.")
    NoFeasibleSolutionError = _error(
        "NoFeasibleSolutionError", "There is no solution to load. Pass load_solutions=False, and check the results."
    )
    NoOptimalSolutionError = _error(
        "NoOptimalSolutionError",
        "No optimum was proved. Pass raise_exception_on_nonoptimal_result=False, and check the results.",
    )
    Availability, CONFIG_FIELD = SolverBase.Availability, "solver_configuration"

SolutionLoader: Any = getattr(_loaders, "SolutionLoader", None) or _loaders.SolutionLoaderBase
# What `api_version` gives for the classic interface.
CLASSIC_API = enums.SolverAPIVersion.V1 if hasattr(enums, "SolverAPIVersion") else 1

__all__ = [
    "CLASSIC_API",
    "CONFIG_FIELD",
    "Availability",
    "BranchAndBoundConfig",
    "NoDualsError",
    "NoFeasibleSolutionError",
    "NoOptimalSolutionError",
    "NoReducedCostsError",
    "NoSolutionError",
    "Results",
    "SolutionLoader",
    "SolutionStatus",
    "SolverBase",
    "SolverFactory",
    "TerminationCondition",
    "register",
]


def register(name: str, doc: str, solver: type, classic: type) -> None:
    """Put a solver in the factory of pyomo.contrib.solver, and its classic form in that of pyomo.environ."""
    SolverFactory.register(name, doc=doc)(solver)
    ClassicFactory.register(name, doc)(classic)  # in place of the wrapper that the line above put there
