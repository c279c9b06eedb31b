"""Benders decomposition as a Pyomo solver. Importing this package registers SolverFactory("benders")."""

from pyomo_benders.compatibility import register as _register
from pyomo_benders.errors import CheckpointError, DecompositionError, ModelError, SolverError
from pyomo_benders.formats.read import read
from pyomo_benders.formats.scenario_models import from_scenario_creator
from pyomo_benders.methods.dantzig_wolfe import solve_agents
from pyomo_benders.methods.frontier import frontier
from pyomo_benders.methods.huge import Arrays, Blocks, solve_arrays
from pyomo_benders.methods.robust import Grid, ZeroOne, distributionally_robust, out_of_sample
from pyomo_benders.methods.saa import saa
from pyomo_benders.methods.sddp import scenario_tree, sddp
from pyomo_benders.methods.stochastic_value import stochastic_value
from pyomo_benders.modeling.budgeted import budgeted
from pyomo_benders.modeling.external import Reply, external
from pyomo_benders.modeling.marks import master, subproblem
from pyomo_benders.modeling.risk import cvar, regret, wasserstein, worst_case
from pyomo_benders.modeling.scenarios import expectation, scenarios
from pyomo_benders.plugin import persistent as _persistent
from pyomo_benders.plugin.classic import ClassicBenders as _ClassicBenders
from pyomo_benders.plugin.decomposition import decompose
from pyomo_benders.plugin.distributed import solve_distributed
from pyomo_benders.plugin.export import export_master
from pyomo_benders.plugin.run import VERSION as __version__
from pyomo_benders.plugin.solver import Benders as _Benders
from pyomo_benders.reporting.figure import plot
from pyomo_benders.reporting.page import report

__all__ = [
    "Arrays",
    "Blocks",
    "CheckpointError",
    "DecompositionError",
    "Grid",
    "ModelError",
    "Reply",
    "SolverError",
    "ZeroOne",
    "__version__",
    "budgeted",
    "cvar",
    "decompose",
    "distributionally_robust",
    "expectation",
    "export_master",
    "external",
    "from_scenario_creator",
    "frontier",
    "master",
    "out_of_sample",
    "plot",
    "read",
    "regret",
    "report",
    "saa",
    "scenario_tree",
    "scenarios",
    "sddp",
    "solve_agents",
    "solve_arrays",
    "solve_distributed",
    "stochastic_value",
    "subproblem",
    "wasserstein",
    "worst_case",
]

_register("benders", "Benders decomposition", _Benders, _ClassicBenders)
_register(
    _persistent.NAME,
    "Benders decomposition that keeps what still holds from solve to solve",
    _persistent.PersistentBenders,
    _persistent.ClassicPersistentBenders,
)
