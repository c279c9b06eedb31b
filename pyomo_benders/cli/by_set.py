"""The flags `--by` and `--groups`, which split a flat model by a set."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any, TypeVar

import pyomo.environ as pyo

from pyomo_benders.errors import ModelError, nearest
from pyomo_benders.modeling.marks import subproblem

T = TypeVar("T")


def declare_by(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--by",
        action="append",
        metavar="SET",
        help="Make a subproblem for each member of this set of an AMPL or Pyomo model. Repeat it for several sets.",
    )
    parser.add_argument("--groups", type=int, metavar="N", help="Join the members of --by into N consecutive groups.")


def split_by(model: T, arguments: Namespace) -> T:
    """The model that was read, marked as the flags say."""
    if not isinstance(model, pyo.Block):
        if arguments.by or arguments.groups is not None:
            raise ModelError("--by and --groups need a model that has sets: an AMPL or a Pyomo model. Leave them out.")
    elif arguments.by:
        if arguments.groups is not None and arguments.groups < 1:
            raise ModelError(f"--groups cannot be {arguments.groups}: it is a whole number ≥ 1.")
        subproblem(model, by=[_set(model, name) for name in arguments.by], groups=arguments.groups)
    elif arguments.groups is not None:
        raise ModelError("--groups joins the members of a set. Name that set with --by.")
    return model


def _set(model: Any, name: str) -> Any:
    sets = {own.name: own for own in model.component_objects((pyo.Set, pyo.RangeSet)) if not own.is_indexed()}
    if name not in sets:
        close = nearest(name, sets)
        hint = f"Did you mean {close}?" if close else f"Its sets are: {', '.join(sets) or 'none':.200}."
        raise ModelError(f"--by {name}: the model has no such set. {hint}")
    return sets[name]
