"""Pick the oracle for the subproblems: the first in `_REGISTRY` that can take them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.block_ipm import BlockIpm
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import Highs
from pyomo_benders.oracles.base import Oracle, even_groups
from pyomo_benders.oracles.block_angular import BlockAngularOracle
from pyomo_benders.oracles.cluster import ClusterOracle
from pyomo_benders.oracles.composite import MixedOracle
from pyomo_benders.oracles.convex.oracle import ConvexOracle
from pyomo_benders.oracles.external import ExternalOracle, Judge
from pyomo_benders.oracles.integer.oracle import IntegerOracle
from pyomo_benders.oracles.lp.commodities import CommodityOracle, is_flow
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.oracles.scenarios.oracle import ScenarioOracle
from pyomo_benders.problem.links import tighten
from pyomo_benders.problem.overflow import find_overflow_columns
from pyomo_benders.problem.packing import packing_rows
from pyomo_benders.problem.pieces import find_pieces
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.sharing import FEWEST_SCENARIOS, as_scenarios, scenario_range
from pyomo_benders.problem.two_stage import Bundle, TwoStage

# Up to this many scenarios, lifted cuts are worth more than shared duals if integer variables switch their columns.
_MOST_TO_LIFT = 2000
# Columns that binaries switch indirectly count if more than this share of all get a tighter link.
_MANY_LINKS = 0.4


@dataclass(frozen=True)
class Recipe:
    """What the options ask of the oracle. It is plain data, so that it can travel to a worker."""

    lp_solver: tuple[str, Mapping[str, Any]]
    mip_solver: tuple[str, Mapping[str, Any]]
    nlp_solver: tuple[str | None, Mapping[str, Any]]
    threads: int
    lifting: str
    rel_gap: float
    # The most variables θ, and whether the user left that to us, so that commodities may have their own.
    groups: int
    free_to_group: bool
    # Whether cuts must carry their multipliers; whether the search keeps those that they carry; and whether it has a
    # passing use for them.
    needs_multipliers: bool = False
    keeps_multipliers: bool = False
    wants_multipliers: bool = False


@dataclass(frozen=True)
class Order:
    """The subproblems that need an oracle. Without `given_group`, they are put in groups of about equal size.

    If they are wanted `by_pieces` and fall into such, each kind of piece has a θ. If they are wanted `lifted`,
    scenarios whose columns are switched do not share their duals, however many they are. No scenarios do if they are
    wanted `for_rows`, that is, to take valid rows of their own.
    """

    problem: TwoStage
    recipe: Recipe
    clock: Clock
    given_group: Array | None = None
    client: Any = None
    externals: Sequence[Judge] = ()
    by_pieces: bool = False
    lifted: bool = False
    for_rows: bool = False

    @property
    def may_have_pieces(self) -> bool:
        """Whether the θ are left to us, and linear subproblems are solved in this process under an integer master."""
        problem, linear = self.problem, not (self.problem.convex or isinstance(self.lp, BlockIpm))
        free = self.recipe.free_to_group and self.client is None and not self.externals and len(problem.subproblems) > 0
        return free and linear and bool(problem.master.integer.any()) and not problem.subproblems.has_integers

    @cached_property
    def lp(self) -> Backend:
        return backend(self.recipe.lp_solver[0], "lp_solver", self.recipe.lp_solver[1])

    @cached_property
    def scenarios(self) -> Scenarios | str:
        """The subproblems as scenarios that can share their duals, or the reason why they cannot."""
        problem, count = self.problem, len(self.problem.subproblems)
        if problem.convex:
            return "they have nonlinear terms"
        if not isinstance(self.lp, Highs):
            return "that needs lp_solver='highs'"
        if self.for_rows:
            return "each gets cutting planes of its own"
        switched = "integer variables switch their columns, and lifted cuts are worth more"
        most = np.inf if self.lifted else _MOST_TO_LIFT
        if 1 < count <= most and _switched(problem):
            return switched
        found = as_scenarios(problem.subproblems) if count else None
        if found is None or not found.base.rows or found.contradictory:
            return "they differ in their matrices or costs"
        return switched if len(found) <= most and _switched(replace(problem, subproblems=found)) else found

    @property
    def switched(self) -> bool:
        """Whether they are scenarios that share their duals, although integer variables switch their columns."""
        return not isinstance(self.scenarios, str) and _switched(replace(self.problem, subproblems=self.scenarios))

    @property
    def together(self) -> int:
        """How many consecutive subproblems make one scenario."""
        return 1 if isinstance(self.scenarios, str) else len(self.problem.subproblems) // len(self.scenarios)

    @cached_property
    def group(self) -> Array:
        if self.given_group is not None:
            return self.given_group
        together = self.together if self.recipe.free_to_group else 1
        return even_groups(len(self.problem.subproblems), self.recipe.groups, together)


def open_oracle(order: Order) -> Oracle:
    """The first oracle that can take the subproblems. Its `passed_over` has the reasons that earlier ones gave."""
    reasons: list[str] = []
    for entry in _REGISTRY:
        found = entry(order)
        if isinstance(found, Oracle):
            found.passed_over = [*reasons, *found.passed_over]
            return found
        reasons += [found] if found else []
    raise AssertionError("the last entry takes any subproblems")


def linear_oracle(order: Order, oracle: Oracle) -> LinearOracle:
    """The subproblems' relaxation with its rows in this process, grouped as in `oracle`, which may be it already."""
    if isinstance(oracle.relaxation, LinearOracle):
        return oracle.relaxation
    recipe, problem = order.recipe, order.problem.relaxed_recourse()
    return LinearOracle(problem, oracle.group, order.lp, order.clock, recipe.threads, True, recipe.lifting)


def _master_for_links(problem: TwoStage) -> Program:
    """The master, but without its rows if the subproblems have integers.

    Links through those rows would give the LP cuts a slope on variables that are not in the subproblem. The cuts of
    an integer subproblem are built from them on its own linking variables alone.
    """
    return problem.master.select(slice(0), slice(None)) if problem.subproblems.has_integers else problem.master


def _switched(problem: TwoStage) -> bool:
    """Whether integer variables open and close columns of the first subproblem."""
    master = _master_for_links(problem)
    if not master.integer.any():
        return False
    bundle = problem.subproblems.bundle(0, 1)
    switches = packing_rows(bundle).switch
    if master.integer[switches[switches >= 0]].any() or find_overflow_columns(bundle, master):
        return True
    links = tighten(bundle, master, bundle).program.rows - bundle.program.rows if master.binary.any() else 0
    return links > _MANY_LINKS * bundle.program.columns


def _open_range(recipe: Recipe, clock: Clock, problem: TwoStage, group: Array) -> Oracle:
    return open_oracle(Order(problem, recipe, clock, group))


def _open_shard(recipe: Recipe, problem: TwoStage, group: Array, clock: Clock) -> Oracle:
    return _open_range(replace(recipe, threads=1, wants_multipliers=False), clock, problem, group)


def _external(order: Order) -> Oracle | None:
    if not order.externals:
        return None
    return ExternalOracle(open_oracle(replace(order, externals=())), order.externals, order.clock)


def _cluster(order: Order) -> Oracle | None:
    count = len(order.problem.subproblems)
    if order.client is None or not count:
        return None
    opener = partial(_open_shard, replace(order.recipe, free_to_group=order.recipe.free_to_group and count == 1))
    return ClusterOracle(order.problem, order.group, opener, order.client, order.clock, order.together)


def _convex(order: Order) -> Oracle | None:
    if not order.problem.convex:
        return None
    recipe = order.recipe
    return ConvexOracle(
        order.problem, order.group, order.lp, order.clock, recipe.threads, recipe.lifting, recipe.nlp_solver
    )


def _integer(order: Order) -> Oracle | None:
    problem, recipe = order.problem, order.recipe
    if not problem.subproblems.has_integers:
        return None
    reasons = list[str]()

    def relax(own: TwoStage, group: Array) -> Oracle:
        relaxed = replace(own.relaxed_recourse(), master=_master_for_links(own))
        shared = _shared(order if own is problem else replace(order, problem=own), relaxed, group)
        if isinstance(shared, Oracle):
            return shared
        reasons[:] = [shared] if shared else []
        return _plain(order, relaxed, group)

    mip = backend(recipe.mip_solver[0], "mip_solver", recipe.mip_solver[1])
    oracle = IntegerOracle(problem, order.group, relax, mip, order.clock, recipe.threads)
    oracle.passed_over = reasons
    return oracle


def _block_angular(order: Order) -> Oracle | str | None:
    lp, recipe = order.lp, order.recipe
    if not isinstance(lp, BlockIpm) or not len(order.group):
        return None
    lp.threads = recipe.threads
    if recipe.needs_multipliers:
        return "The subproblems are solved whole, not sampled and sifted, since all their duals are needed."
    return BlockAngularOracle(order.problem, order.group, lp, order.clock, recipe.lifting, recipe.rel_gap)


def _scenarios(order: Order) -> Oracle | str | None:
    return _shared(order, order.problem, order.group)


def _shared(order: Order, linear: TwoStage, group: Array) -> Oracle | str | None:
    scenarios, recipe = order.scenarios, order.recipe
    if not isinstance(scenarios, str) and np.ptp(group.reshape(len(scenarios), -1), axis=1).any():
        scenarios = "the groups of `aggregation` divide a scenario"
    if isinstance(scenarios, str):
        return f"The subproblems do not share their duals: {scenarios}." if len(group) >= FEWEST_SCENARIOS else None
    relaxed = replace(scenarios, base=scenarios.base.relaxed())
    return ScenarioOracle(linear, relaxed, group, order.lp, order.clock, recipe.threads, recipe.keeps_multipliers)


def _scenarios_and_others(order: Order) -> Oracle | None:
    """Most subproblems are scenarios that can share their duals, and those before or after them are not."""
    problem, count = order.problem, len(order.group)
    if not isinstance(order.scenarios, str) or (span := scenario_range(problem.subproblems)) is None:
        return None
    most = Order(TwoStage(problem.master, problem.subproblems.part(*span)), order.recipe, order.clock)
    if isinstance(most.scenarios, str):
        return None
    opener = partial(_open_range, replace(order.recipe, free_to_group=False, wants_multipliers=False), order.clock)
    return MixedOracle(problem, order.group, np.unique([0, *span, count]), opener)


def _pieces(order: Order) -> Oracle | None:
    if not (order.by_pieces and order.may_have_pieces):
        return None
    return _in_pieces(order, _plain(order, order.problem, np.zeros(len(order.problem.subproblems), int)))


def _linear(order: Order) -> Oracle:
    """Any linear subproblems; with a θ for each commodity if a single one has those, under an integer master."""
    whole = _plain(order, order.problem, order.group)
    flow = order.may_have_pieces and len(whole.solvers) == 1 and is_flow(whole.solvers[0].bundle)
    return (_in_pieces(order, whole) if flow else None) or whole


def _in_pieces(order: Order, whole: LinearOracle) -> CommodityOracle | None:
    master, recipe, subproblems = order.problem.master, order.recipe, order.problem.subproblems
    # The pieces of scenarios that share their duals can do so too. They are taken without tighter links, which differ.
    shared = order.by_pieces and not isinstance(order.scenarios, str)
    bundles = [subproblems.bundle(0, len(subproblems))] if shared else [solver.bundle for solver in whole.solvers]
    bundle = Bundle.side_by_side(bundles)
    if whole.has_overflow_columns or (pieces := find_pieces(bundle)) is None:
        return None
    # Pieces that depend on few master variables have sparse cuts, so the master can take more of them.
    most = int(recipe.groups * master.columns / pieces.width.mean()) if order.by_pieces else recipe.groups
    group, problem = even_groups(pieces.kinds, most)[pieces.kind], TwoStage(master, pieces.slices)
    plain = replace(recipe, free_to_group=False, keeps_multipliers=False, wants_multipliers=False)
    if shared:
        edges = np.searchsorted(pieces.kind, np.arange(pieces.kinds + 1))
        apart: Oracle = MixedOracle(problem, group, edges, partial(_open_range, replace(plain, threads=1), order.clock))
    else:
        apart = _plain(replace(order, recipe=plain), problem, group)
    return CommodityOracle(bundle, pieces, master, whole, apart)


def _plain(order: Order, linear: TwoStage, group: Array) -> LinearOracle:
    recipe = order.recipe
    multipliers = recipe.keeps_multipliers or recipe.wants_multipliers
    return LinearOracle(linear, group, order.lp, order.clock, recipe.threads, multipliers, recipe.lifting)


# An entry returns its oracle, or None if it is not meant for such subproblems, or a sentence on why it passes.
_REGISTRY: Sequence[Callable[[Order], Oracle | str | None]] = (
    _external,
    _cluster,
    _convex,
    _integer,
    _pieces,
    _block_angular,
    _scenarios_and_others,
    _scenarios,
    _linear,
)
