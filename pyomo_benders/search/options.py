"""Every option, declared once with its type, default, domain and help.

The solvers' configuration, the command's flags and the manual's table are all made from this declaration.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_benders.cuts.normalizations import NAMED
from pyomo_benders.search.domains import AMOUNT, NAME, PASSED, count_from, norm, one_of


def option(default: Any, domain: Callable[[Any], Any], description: str) -> Any:
    """A dataclass field for an option. `domain` converts a user's value, or raises ValueError."""
    metadata = {"domain": domain, "description": description}
    return (
        field(default_factory=dict, metadata=metadata) if default is dict else field(default=default, metadata=metadata)
    )


@dataclass(frozen=True)
class Options:
    mip_solver: str = option(
        "auto", NAME, "The solver of the master and of integer subproblems: any name that Pyomo's SolverFactory knows."
    )
    lp_solver: str = option(
        "auto",
        NAME,
        "The solver of the subproblems and of the root relaxation. It must give duals. block_ipm is for huge "
        "subproblems.",
    )
    mip_solver_options: Mapping[str, Any] = option(dict, PASSED, "Options passed on to mip_solver.")
    lp_solver_options: Mapping[str, Any] = option(dict, PASSED, "Options passed on to lp_solver.")
    nlp_solver: str | None = option(
        None,
        NAME,
        "A Pyomo solver, such as ipopt, for subproblems with nonlinear terms. The default is Clarabel for the terms "
        "that can be verified, and tangents alone for the others.",
    )
    nlp_solver_options: Mapping[str, Any] = option(dict, PASSED, "Options passed on to nlp_solver.")
    assume_convex: bool = option(False, bool, "Take nonlinear terms as convex where that cannot be verified.")
    cuts: Any = option(
        "auto",
        one_of("auto", "classical", *NAMED, other="a number p ≥ 1, or a normalization function", convert=norm),
        "Which cut to make at a point. auto is the classical cut, or in a tree a Pareto-optimal one where that pays.",
    )
    separation: str = option(
        "auto", one_of("auto", "direct", "projections"), "How a cut other than the classical is found."
    )
    search: str = option(
        "auto", one_of("auto", "single_tree", "multi_tree"), "One tree with cuts in it, or a tree per round."
    )
    stabilization: str = option(
        "auto",
        one_of("auto", "none", "in_out", "level"),
        "Where the cutting-plane loop separates. auto is in_out, or none with other than classical cuts or an integer "
        "master of 200 or more groups. Beside large subproblems, a slow in_out gives way to the interior level method.",
    )
    aggregation: str | int = option(
        "auto",
        one_of("auto", "single", "multi", other="a number of groups", convert=count_from(1)),
        "One cut for all subproblems, one for each, or one for each of so many groups.",
    )
    lifting: str = option(
        "auto",
        one_of("auto", "knapsacks", "equal_weights", "none"),
        "How the coefficients of closed master variables are found.",
    )
    blurring: str | bool = option(
        "auto",
        one_of(
            "auto", other="True or False", convert=lambda value: {"true": True, "false": False}.get(str(value).lower())
        ),
        "At fractional points, first try a cut from the subproblems without their capacity rows.",
    )
    restarts: str | int = option(
        "auto",
        one_of("auto", other="a whole number ≥ 0", convert=count_from(0)),
        "How often the single tree starts over after its root node.",
    )
    rel_gap: float | None = option(
        None,
        AMOUNT,
        "The relative gap that counts as optimal: 1e-4 with integers, 1e-6 without. A constant in the objective "
        "never loosens it.",
    )
    abs_gap: float | None = option(
        None, AMOUNT, "The absolute gap that counts as optimal: 1e-7, or less if costs are small."
    )
    time_limit: float | None = option(None, AMOUNT, "Seconds for the whole call.")
    iteration_limit: int | None = option(
        None,
        one_of(other="a whole number ≥ 0", convert=count_from(0)),
        "The most iterations. Each separates one point.",
    )
    threads: int | None = option(
        None,
        one_of(other="a whole number ≥ 0", convert=count_from(0)),
        "Threads for subproblems. The default is all cores. With 1, the fallback starts no second process either.",
    )
    fallback: bool = option(
        True,
        bool,
        "Let the MIP solver finish the whole model if the decomposition stalls or fails. A callback, an "
        "iteration_limit or a chosen cut rule also keeps the model decomposed.",
    )
    linking: str = option(
        "auto",
        one_of("auto", "refuse"),
        "Whether constraints that tie subproblems are rewritten, or refused with a DecompositionError.",
    )
    warmstart: bool = option(False, bool, "Try the master variables' current values first.")
    checkpoint: Any = option(
        None,
        one_of(
            other="a file's path",
            convert=lambda value: value if isinstance(value, str | os.PathLike) and value else None,
            numeric=False,
        ),
        "A file to save the search in as it goes, and to resume from if it exists.",
    )
    client: Any = option(
        None,
        one_of(
            other="a distributed.Client (pip install 'dask[distributed]')",
            convert=lambda value: value if hasattr(value, "nthreads") else None,
        ),
        "Solve the subproblems on this Dask client's workers.",
    )
    callback: Callable[[dict[str, Any]], object] | None = option(
        None,
        one_of(other="a function", convert=lambda value: value if callable(value) else None),
        "Called with each iteration's record. If it returns True, the solve stops.",
    )
