"""Settle every "auto" from the problem and the solvers at hand."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.blas import cores
from pyomo_benders.backends.block_ipm import BlockIpm
from pyomo_benders.cuts.normalizations import Normalization, normalization
from pyomo_benders.oracles.block_angular import block_ipm_wins
from pyomo_benders.oracles.lp.oracle import are_knapsacks
from pyomo_benders.oracles.registry import Recipe
from pyomo_benders.problem.absorbing import has_mixed_links
from pyomo_benders.problem.gap import GapRule
from pyomo_benders.problem.program import row_of_entries
from pyomo_benders.problem.two_stage import Slices, TwoStage
from pyomo_benders.search.settings import Settings

# More groups give stronger cuts and a heavier master. This many coefficients per round is the measured balance.
_COEFFICIENTS_IN_TREE, _COEFFICIENTS_IN_LINEAR = 50_000, 8000
# The most groups in a tree, in a linear model, and with the level method, whose projections are slow with many.
_MOST_IN_TREE, _MOST_IN_LINEAR, _MOST_WITH_LEVEL = 2000, 125, 20
# The most in a tree whose subproblems have one row: they cost less to solve again than many cuts cost the master.
_MOST_WITH_KNAPSACKS = 32
# A small master is described well by few groups: it may have so many, or so many for each of its variables.
_ALWAYS_IN_TREE, _PER_COLUMN = 64, 5
# With this many groups a root needs few rounds anyway, and the dense points of stabilization cost more than they save.
_MANY_GROUPS = 200


@dataclass(frozen=True)
class Plan:
    """`relaxation` solves the master while it is an LP, `mip` in a single tree, and `mip_for_trees` in many.

    `needs_rows` is whether the cuts are made from the subproblems' rows, and not only from evaluations. `mixed` is
    whether integer subproblems depend on variables that are not binary. `pareto` is whether a tree may take
    Pareto-optimal cuts in place of classical ones.
    """

    mip: Backend
    mip_for_trees: Backend
    lp: Backend
    relaxation: Backend
    integer: bool
    mixed: bool
    single_tree: bool
    decomposed: bool
    stabilization: str
    normalization: Normalization | None
    pareto: bool
    separation: str
    blurring: bool
    needs_rows: bool
    restarts: int
    groups: int
    adaptive: bool
    wants_duals: bool
    recipe: Recipe

    def describe(self) -> str:
        if not self.decomposed:
            return f"Nothing to decompose: the whole model goes to {self.mip.name}."
        if not self.integer:
            search = f"cutting planes, with the master in {self.relaxation.name}"
        elif self.mixed:
            search = "bounds on integer subproblems whose linking variables are not all binary"
        elif self.single_tree:
            search = f"single tree in {self.mip.name}"
        else:
            allowed = "also allows single_tree" if self.mip.single_tree else "allows multi_tree only"
            search = f"multi tree in {self.mip.name}, which {allowed}"
        cuts = "classical cuts" if self.normalization is None else f"normalized cuts ({self.separation})"
        return f"Search: {search}. Stabilization: {self.stabilization}.\nSubproblems: in {self.lp.name}, with {cuts}."


def make_plan(problem: TwoStage, settings: Settings) -> Plan:
    """Choose the solvers, the search and the cuts. Raise a ValueError for options that do not combine."""
    subproblems, mixed = len(problem.subproblems), not settings.externals and has_mixed_links(problem)
    integer = bool(problem.master.integer.any() or settings.externals or mixed)
    decomposed = bool(subproblems or settings.externals)
    lp = backend(_lp_solver(problem, settings), "lp_solver", settings.lp_solver_options)
    name, many_trees = settings.mip_solver, settings.search == "multi_tree" or _only_checks(problem, settings)
    if name == "auto":
        name = "scip_direct" if problem.master.integer.any() and decomposed and not (many_trees or mixed) else "highs"
    mip = backend(name, "mip_solver", settings.mip_solver_options)
    if settings.search == "single_tree" and integer and decomposed and not mixed and not mip.single_tree:
        raise ValueError(
            f"search='single_tree' needs a solver that takes cuts during its search, and mip_solver={name!r} "
            "does not. Use search='multi_tree', or mip_solver='scip_direct', 'cplex_direct' or 'gurobi_direct'."
        )
    mip.check_options()
    lp.check_options()
    deep = not (isinstance(settings.cuts, str) and settings.cuts in ("auto", "classical"))
    measure = normalization(settings.cuts, problem.master.columns) if deep and subproblems else None
    separation, blurring = _chosen(settings.separation, "projections"), integer and _chosen(settings.blurring, False)
    weighted = measure is not None and measure.weights is not None
    needs_rows = weighted or blurring or (deep and separation == "direct")
    if needs_rows and settings.client is not None:
        raise ValueError(
            "separation='direct', cuts='mis', cuts='relaxed_l1' and blurring need all subproblems in one process. "
            "Leave them out, or leave out client."
        )
    if needs_rows and problem.convex:
        raise ValueError(
            "separation='direct', cuts='mis', cuts='relaxed_l1' and blurring need linear subproblems, and "
            "this model has nonlinear terms. Leave them out."
        )
    most_groups = _groups(problem, settings)
    groups = min(subproblems, most_groups)
    wants_duals = settings.duals and not integer
    recipe = Recipe(
        lp_solver=(lp.name, dict(lp.options)),
        mip_solver=(_chosen(settings.mip_solver, "highs"), {} if settings.mip_solver == "auto" else dict(mip.options)),
        nlp_solver=(settings.nlp_solver, dict(settings.nlp_solver_options)),
        threads=settings.threads or cores(),
        lifting=_chosen(settings.lifting, "knapsacks"),
        rel_gap=GapRule.of(settings.rel_gap, None, integer).relative,
        groups=most_groups,
        free_to_group=settings.aggregation == "auto",
        needs_multipliers=wants_duals,
        keeps_multipliers=wants_duals or settings.remember,
        wants_multipliers=weighted or (deep and settings.lifting != "none"),
    )
    return Plan(
        mip=mip,
        mip_for_trees=backend("highs", "mip_solver", {}) if settings.mip_solver == "auto" and not mip.options else mip,
        lp=lp,
        relaxation=(lp.reserve if isinstance(lp, BlockIpm) else lp) if integer else mip,
        integer=integer,
        mixed=mixed,
        single_tree=mip.single_tree and not many_trees and decomposed and bool(problem.master.integer.any()),
        decomposed=decomposed,
        stabilization=_chosen(
            settings.stabilization, "none" if deep or (integer and groups >= _MANY_GROUPS) else "in_out"
        ),
        normalization=measure,
        pareto=integer and bool(subproblems) and not (isinstance(settings.cuts, str) and settings.cuts == "classical"),
        separation=separation,
        blurring=blurring,
        needs_rows=needs_rows,
        restarts=_chosen(settings.restarts, 0),
        groups=groups,
        adaptive=settings.aggregation == "auto" and not deep and not problem.subproblems.has_integers,
        wants_duals=wants_duals,
        recipe=recipe,
    )


def _only_checks(problem: TwoStage, settings: Settings) -> bool:
    """Whether the search is left to us, and the subproblems are integer and have no costs, as schedules often are.

    Their LPs then say little at a tree's fractional points, and a few masters solved in full need fewer of them.
    """
    if settings.search != "auto" or settings.restarts != "auto" or not problem.subproblems.has_integers:
        return False
    costs = problem.subproblems.largest_costs()
    return costs is not None and not costs.any()


def _lp_solver(problem: TwoStage, settings: Settings) -> str:
    if settings.lp_solver != "auto":
        return settings.lp_solver
    plain = isinstance(settings.cuts, str) and settings.cuts in ("auto", "classical") and settings.blurring is not True
    plain = plain and not settings.lp_solver_options and settings.client is None
    wants_duals = settings.duals and not problem.master.integer.any()
    return "block_ipm" if plain and not wants_duals and block_ipm_wins(problem) else "highs"


def _chosen(option: Any, automatic: Any) -> Any:
    return automatic if option == "auto" else option


def _groups(problem: TwoStage, settings: Settings) -> int:
    if isinstance(settings.aggregation, int):
        return settings.aggregation
    if settings.aggregation != "auto":
        return 1 if settings.aggregation == "single" else len(problem.subproblems)
    most = _MOST_IN_TREE if problem.master.integer.any() else _MOST_IN_LINEAR
    if settings.stabilization == "level":
        most = _MOST_WITH_LEVEL
    elif problem.master.integer.any() and are_knapsacks(problem.subproblems):
        most = _MOST_WITH_KNAPSACKS
    elif problem.master.integer.any() and not problem.subproblems.has_integers:
        most = min(most, max(_ALWAYS_IN_TREE, _PER_COLUMN * problem.master.columns))
    coefficients = _COEFFICIENTS_IN_TREE if problem.master.integer.any() else _COEFFICIENTS_IN_LINEAR
    return max(1, min(most, coefficients // max(_cut_width(problem, most), 1)))


def _cut_width(problem: TwoStage, most: int) -> int:
    """How many coefficients a cut will have: with a θ for each subproblem, only those of its own master variables."""
    master, subproblems = problem.master, problem.subproblems
    if master.binary.any() or not isinstance(subproblems, Slices) or not 0 < len(subproblems) <= most:
        return master.columns
    part = np.searchsorted(subproblems.row_start, row_of_entries(subproblems.technology), "right")
    return len(np.unique(part * master.columns + subproblems.technology.indices)) // len(subproblems)
