"""Incumbents from the scenarios' own solutions: what the master would do if one scenario were certain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Request
from pyomo_benders.backends.big_m import solve_with_big_ms
from pyomo_benders.problem.program import Array, cost_unit
from pyomo_benders.problem.two_stage import Subproblems
from pyomo_benders.search.session import Session
from pyomo_benders.search.settings import relative_gap

# So many scenarios are tried, each to this relative gap and with at most so many nodes.
_SCENARIOS, _GAP, _NODES = 3, 0.01, 20
# A scenario may have fallen apart into so many subproblems.
_MOST_PARTS = 50


def try_own_solutions(session: Session, within: float = np.inf) -> None:
    """Evaluate the own solutions of a few scenarios, until there is an incumbent.

    Integer subproblems are dear at poor points, so they are solved only `within` this relative gap of the bound.
    A scenario that has been infeasible comes first, since what serves it is likely to serve the others.
    """
    subproblems, evaluator = session.problem.subproblems, session.evaluator
    linked = subproblems.linked(session.layout.master.columns)
    untried = np.unique(np.linspace(0, len(subproblems) - 1, _SCENARIOS + 2, dtype=int)[1:-1]).tolist()
    tried: list[int] = []
    for _ in range(min(_SCENARIOS, len(subproblems))):
        first = next((k for k in [*evaluator.suspects, *untried] if k not in tried), None)
        if session.progress.incumbent is not None or first is None:
            return
        tried.append(first)
        if (span := _scenario(subproblems, first, linked)) is None:
            return
        point = _own_solution(session, *span)
        value = np.inf if point is None else evaluator.value(point, evaluator.evaluate(point))
        gap = relative_gap(value, session.progress.lower)
        if point is not None and value < np.inf and gap <= within:
            evaluator.with_integers(point, tolerances.INTEGER_GAP)


def _scenario(subproblems: Subproblems, k: int, linked: Array) -> tuple[int, int] | None:
    """The shortest run of subproblems from about k on that has all linking variables, if it is a small part."""
    count = len(subproblems)
    for length in range(1, min(count // 2, _MOST_PARTS) + 1):
        start = min(k, count - length)
        if len(np.unique(subproblems.arrays(start, start + length)[1].indices)) >= linked.sum():
            return start, start + length
    return None


def _own_solution(session: Session, start: int, stop: int) -> Array | None:
    master, subproblems = session.layout.master, session.problem.subproblems
    program, technology = subproblems.arrays(start, stop)
    whole = master.joined(replace(program, cost=program.cost * len(subproblems) / (stop - start)), technology)
    whole = replace(whole.with_whole_bounds(), cost=whole.cost / cost_unit(whole.cost), offset=0.0)
    with session.clock.charge("master"):
        request = Request(session.clock, rel_gap=_GAP, nodes=_NODES)
        values = solve_with_big_ms(session.plan.mip_for_trees, whole, request).values
    session.clock.check()
    return None if values is None else master.snap(values[: master.columns])
