"""Warn of options that the user has set, and that have no effect on the model at hand."""

from __future__ import annotations

import logging
from collections.abc import Iterator

from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search.options import Options
from pyomo_benders.search.settings import Settings

_FOR_SUBPROBLEMS = ("cuts", "separation", "stabilization", "aggregation", "lifting", "blurring", "client")


def warn_of_idle_options(problem: TwoStage, settings: Settings) -> None:
    """Log a warning for each option that was set and has no effect on this problem."""
    defaults, warned = Options(), set()
    for names, reason in _idle(problem, settings):
        for name in names:
            if name not in warned and getattr(settings, name) != getattr(defaults, name):
                warned.add(name)
                logging.getLogger("pyomo_benders").warning("The option %s has no effect here: %s.", name, reason)


def _idle(problem: TwoStage, settings: Settings) -> Iterator[tuple[tuple[str, ...], str]]:
    """Options that would have no effect, with the reason."""
    count = len(problem.subproblems)
    if not count:
        yield _FOR_SUBPROBLEMS, "the model has no subproblems that a solver could take"
    if not count and not settings.externals:
        yield ("search", "restarts", "lp_solver", "lp_solver_options"), "nothing is decomposed"
    if not problem.master.integer.any():
        yield ("search", "restarts", "blurring"), "the master has no integer variables"
    if settings.search == "multi_tree":
        yield ("restarts",), "only a single tree is restarted"
    if isinstance(settings.cuts, str) and settings.cuts in ("auto", "classical"):
        yield ("separation",), "it says how deepest cuts are found, and the cuts are classical"
    if not problem.convex:
        yield ("nlp_solver", "nlp_solver_options", "assume_convex"), "the model has no nonlinear terms"
