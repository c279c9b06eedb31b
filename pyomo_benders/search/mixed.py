"""Integer subproblems that depend on continuous or general integer variables, which linear cuts cannot describe.

If the subproblems can be tabulated, a tree on their tenders closes the gap. Otherwise Lagrangian cuts raise the bound,
and points of the master and of single scenarios give incumbents. Either goes on while it earns its work by the gap
that it closes. What is left of the gap is the MIP solver's to close, on the whole model.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.problem.tenders import Tables, tabulate
from pyomo_benders.search.budget import Budget
from pyomo_benders.search.lagrangian import Lagrangian, lagrangian_rounds
from pyomo_benders.search.master import Master
from pyomo_benders.search.own_solutions import try_own_solutions
from pyomo_benders.search.root import solve_root
from pyomo_benders.search.session import Session
from pyomo_benders.search.tenders.tree import TenderTree
from pyomo_benders.search.unbounded import cut_off_rays, explain_failure
from pyomo_benders.search.whole import may_solve_whole

# The nodes of a MIP that only proposes a point, or prices one.
_NODES = 200
# The least share of a generous budget.
_LEAST_SHARE = 0.2


def solve_mixed(session: Session) -> None:
    """Close the gap, or narrow it as far as pays."""
    insisted = not may_solve_whole(session.problem, session.settings)
    with session.clock.charge("set-up"):
        tables = tabulate(session.problem)
    if tables is not None and _branch_on_tenders(session, tables, Budget(session, True, _LEAST_SHARE)):
        return
    budget = Budget(session, insisted, _LEAST_SHARE * insisted)
    session.gather_first_cuts()
    cut_off_rays(session)
    session.progress.after_bound = budget.check
    try:
        _cut(session, budget)
    finally:
        session.progress.after_bound = lambda: None


def _branch_on_tenders(session: Session, tables: Tables, budget: Budget) -> bool:
    """False if the tree has found no bound, as when the model is unbounded."""
    progress, master = session.progress, session.layout.master
    session.observer.note(
        f"The subproblems' solutions are tabulated, and the search branches on {tables.matrix.shape[0]} tenders: "
        "the activities of their linking rows."
    )
    tree = TenderTree(master, tables, progress, session.clock)
    try:
        for point in session.starts:
            tree.offer(master.snap(point))
        while not (tree.ended or progress.closed) and budget.left() > 0:
            progress.check_limits()
            with session.clock.charge("master"):
                tree.step()
            if tree.bound < np.inf:
                progress.raise_bound(tree.bound)
            progress.end_iteration("tree")
    finally:
        progress.spread_costs(session.oracle.groups)
    if tree.bound == np.inf:
        raise Stop(Status.INFEASIBLE)
    return tree.bound > -np.inf


def _cut(session: Session, budget: Budget) -> None:
    """Alternate between Lagrangian cuts at the master's LP solutions and at its integer ones, which are evaluated."""
    progress, loop, generator = session.progress, solve_root(session), Lagrangian(session.parts)
    moved = True
    while moved and not progress.closed:
        progress.check_limits()
        master = Master(session.layout, session.plan.mip_for_trees, session.separator.capped(loop.master.cuts))
        answer = session.master.solve(master, replace(session.master.request(), nodes=_NODES))
        if answer.values is None:
            raise explain_failure(session, answer, master.cuts)
        if not session.layout.needs_confirming(master.cuts):
            progress.raise_bound(answer.bound * session.layout.unit)
        raw, theta = session.layout.split(answer.values)
        point = session.layout.master.snap(raw)
        cuts = session.parts.violated(session.evaluator.settle(point, 0).cuts, generator.trial(point, theta))
        if progress.incumbent is None:
            try_own_solutions(session)
        if not (cuts or progress.closed):
            budget.check()
            cuts = generator.at(point, theta, budget.left())
        loop.add(cuts)
        progress.end_iteration("tree")
        if not progress.closed:
            loop.require_optimum()
            moved = lagrangian_rounds(loop, generator, budget.left) or len(cuts) > 0
