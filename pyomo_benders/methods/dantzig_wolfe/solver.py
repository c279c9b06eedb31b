"""The solver in both of Pyomo's factories."""

from __future__ import annotations

from operator import attrgetter

from pyomo.opt import SolverResults, TerminationCondition

from pyomo_benders.backends.clock import Status
from pyomo_benders.compatibility import register
from pyomo_benders.methods.dantzig_wolfe.options import DantzigWolfeConfig
from pyomo_benders.methods.dantzig_wolfe.progress import ColumnOutcome
from pyomo_benders.methods.dantzig_wolfe.run import solve_model
from pyomo_benders.plugin.classic import ClassicSolver
from pyomo_benders.plugin.solver import Method, Solver
from pyomo_benders.search.settings import Outcome

_METHOD = Method(
    "dantzig_wolfe", DantzigWolfeConfig, solve_model, ColumnOutcome.statistics, attrgetter("outcome.sketch")
)


class DantzigWolfe(Solver):
    """Dantzig-Wolfe decomposition of marked blocks that are tied by constraints."""

    METHOD, CONFIG = _METHOD, DantzigWolfeConfig()


class ClassicDantzigWolfe(ClassicSolver):
    """Dantzig-Wolfe decomposition of marked blocks that are tied by constraints."""

    METHOD = _METHOD

    @classmethod
    def results(cls, outcome: Outcome, maximize: bool, seconds: float) -> SolverResults:
        """With integers, a gap that stays open is no fault, and Pyomo has a name for it."""
        results = super().results(outcome, maximize, seconds)
        if outcome.status is Status.STALLED:
            found = outcome.objective is not None
            results.solver.termination_condition = (
                TerminationCondition.feasible if found else TerminationCondition.other
            )
            results.solver.termination_message = "the gap stays open" if found else "the columns give no solution"
        return results


register(_METHOD.name, "Dantzig-Wolfe decomposition", DantzigWolfe, ClassicDantzigWolfe)
