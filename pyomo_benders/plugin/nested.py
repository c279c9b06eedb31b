"""Runs over many stages with the solver's options and log, and the choice of nested Benders for a Pyomo model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.errors import NumericalError
from pyomo_benders.modeling.marks import Marks
from pyomo_benders.modeling.nodes import nodes_of
from pyomo_benders.multistage.folding import Folded, folded
from pyomo_benders.multistage.graph import Graph
from pyomo_benders.multistage.run import OPTION_NAMES, Run
from pyomo_benders.multistage.training import Goal
from pyomo_benders.multistage.tree import MERGED_SIZE, Tree
from pyomo_benders.plugin.compile import Compiled
from pyomo_benders.plugin.options import OPTIONS, BendersConfig
from pyomo_benders.plugin.version import VERSION
from pyomo_benders.problem.partition import unsplit
from pyomo_benders.problem.program import row_of_entries
from pyomo_benders.reductions.linking import tying_rows
from pyomo_benders.reporting.log import Log
from pyomo_benders.reporting.policy import describe_graph, outcome_of
from pyomo_benders.search.options import Options
from pyomo_benders.search.settings import Outcome
from pyomo_benders.search.solve import solve

# Any other option, if it is set, speaks of the two-stage search. So do a checkpoint and a cluster.
_NESTED_OPTIONS = {*OPTION_NAMES, "time_limit", "fallback", "assume_convex", "linking"} - {"checkpoint", "client"}


def new_log(config: BendersConfig, maximize: bool) -> Log:
    log = Log(config.tee or [], maximize)
    log.note(f"pyomo-benders {VERSION}")
    return log


def train(graph: Graph, config: BendersConfig, clock: Clock, log: Log, duals: bool = False, **goal: Any) -> Run:
    """A finished run. `goal` has the fields of Goal that are not options."""
    options = Options(**{name: config[name] for name in OPTION_NAMES if config[name] is not None})
    log.note(f"{'Nested Benders' if goal.get('exact') else 'SDDP'}: {describe_graph(graph)}")
    with clock.catching_interrupts():
        run = Run(graph, options, clock, Goal(observe=log.iteration, **goal), duals)
        run.train()
    return run


def suits_nested(config: BendersConfig) -> bool:
    others = all(config[name] == default for name, (default, _, _) in OPTIONS.items() if name not in _NESTED_OPTIONS)
    return others and config.lp_solver in ("auto", "highs")


def solve_tree(
    tree: Folded, config: BendersConfig, clock: Clock, log: Log, maximize: bool, duals: bool = False
) -> Outcome:
    """The outcome has the values and duals of the tree's program."""
    run = train(tree.graph, config, clock, log, duals, exact=True, maximize=maximize)
    outcome = replace(outcome_of(run.training), subproblems=len(tree.tree.parent) - 1)
    if run.training.best is None:
        return outcome
    if not tree.tree.program.admits(values := tree.values(run)):
        status = Status.STALLED if outcome.status is Status.OPTIMAL else outcome.status
        message = f"{status.value.capitalize()}. The best point found violates the model's rows, and is withheld."
        return replace(outcome, status=status, objective=None, message=message)
    prices = tree.duals(run) * (-1 if maximize else 1) if duals and outcome.status is Status.OPTIMAL else None
    return replace(outcome, values=values, duals=prices)


def nested_tree(model: Any, marks: Marks, compiled: Compiled, config: BendersConfig) -> Folded | None:
    """The tree of a linear model's marked blocks or scenarios, if nested Benders suits it better than two stages."""
    program = compiled.program
    if compiled.convex is not None or program.integer.any() or not suits_nested(config):
        return None
    stage, node, name = nodes_of(model, marks, compiled.variables, program.integer)
    tied = tying_rows(program, stage).any()
    if (config.linking == "refuse" if tied else node.max(initial=0) == stage.max(initial=0)) or compiled.externals:
        return None
    tree = Tree.found(program, node, name)
    if tree is None or not tree.is_deep:
        return None
    small = program.rows + program.columns <= MERGED_SIZE
    if tied:
        chains = all(len(own) <= 1 for own in tree.children[1:])
        return None if chains and (small or _has_common_master(tree)) else folded(tree)[0]
    if small:
        return None
    found, shares = folded(tree)
    return found if shares or found.tree.is_deep else None


def _has_common_master(tree: Tree) -> bool:
    """Whether most nodes beyond the second stage use the root's variables, as a chain of weeks uses capacities."""
    matrix = tree.program.matrix
    users = np.unique(tree.row_node[row_of_entries(matrix)[tree.node[matrix.indices] == 0]])
    return bool(2 * np.count_nonzero(tree.parent[users] > 0) > np.count_nonzero(tree.parent > 0))


def solve_compiled(
    tree: Folded, maximize: bool, config: BendersConfig, clock: Clock, duals: bool
) -> tuple[Outcome, str]:
    """The outcome and the log. If the solvers' numbers fail nested Benders, the fallback solves the model whole."""
    log, fallback = new_log(config, maximize), config.fallback and config.iteration_limit is None
    try:
        outcome = solve_tree(tree, config, clock, log, maximize, duals)
    except NumericalError:
        if not fallback:
            raise
        outcome = Outcome(Status.STALLED, None, -np.inf)
    if outcome.status is Status.STALLED and fallback:
        log.note("Nested Benders has stalled, so the model is solved whole.")
        whole = solve(unsplit(tree.tree.program).problem, config.settings(maximize=maximize, duals=duals), clock, log)
        outcome = replace(whole, solved_whole=True)
    log.finish(outcome, clock)
    return outcome, log.text
