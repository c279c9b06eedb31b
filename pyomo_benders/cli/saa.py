"""`pyomo-benders saa`: statistical bounds for SMPS files with too many scenarios to list."""

from __future__ import annotations

import json
import math
from argparse import ArgumentParser, Namespace

from pyomo_benders.cli.console import Console
from pyomo_benders.cli.result import finite_or_none, listing
from pyomo_benders.errors import ModelError
from pyomo_benders.formats.read import identify
from pyomo_benders.methods.decisions import for_many_solves
from pyomo_benders.methods.saa.bounds import Approximation
from pyomo_benders.methods.saa.procedure import Design, NoDecision, approximate
from pyomo_benders.methods.saa.smps import smps_samples
from pyomo_benders.plugin.options import OPTIONS

_FIGURES = ("lower", "upper", "gap", "lower_interval", "upper_interval", "gap_interval", "interval", "optima")


def declare_saa(parser: ArgumentParser) -> None:
    """The arguments beyond those of every command, and beyond the solver's options."""
    parser.set_defaults(sample=Design.size)
    parser.add_argument(
        "--size", dest="sample", type=int, default=Design.size, metavar="N", help="The same as --sample: %(default)s."
    )
    for name, kind, metavar, summary in (
        ("replications", int, "M", "How many samples to solve"),
        ("evaluation", int, "N", "On how many new scenarios to try the decision"),
        ("confidence", float, "P", "The confidence of the intervals"),
    ):
        default = getattr(Design, name)
        parser.add_argument(f"--{name}", type=kind, default=default, metavar=metavar, help=f"{summary}: {default}.")
    parser.add_argument("--json", action="store_true", help="Print the result as one JSON object.")


def saa(arguments: Namespace, console: Console) -> tuple[str, bool]:
    design = Design(
        arguments.sample, arguments.replications, arguments.evaluation, arguments.seed, arguments.confidence
    )
    options = {name: value for name, value in vars(arguments).items() if name in OPTIONS}
    config = for_many_solves(options | {"tee": console.tee})
    kind, files = identify(arguments.files, arguments.format)
    if kind != "SMPS":
        raise ModelError(f"only SMPS files can be sampled, and these are {kind} files; in Python, use benders.saa()")
    draw = smps_samples(files)
    console.activity = "Solving samples"
    found: Approximation | None
    try:
        found = approximate(draw, design, config)
        status = "estimated" if math.isfinite(found.gap) else "one_bound"
    except NoDecision as failure:
        console.write(f"{failure}\n")
        found, status = None, failure.status.name.lower()
    text = _as_json(status, found, design, console.elapsed) if arguments.json else _as_text(status, found)
    return text, status == "estimated"


def _as_json(status: str, found: Approximation | None, design: Design, seconds: float) -> str:
    fields = {
        "status": status,
        **{name: finite_or_none(getattr(found, name, None)) for name in _FIGURES},
        **vars(design),
        "seconds": round(seconds, 3),
        "variables": {} if found is None else found.decision,
    }
    return json.dumps(fields, indent=1, allow_nan=False)


def _as_text(status: str, found: Approximation | None) -> str:
    lines = [f"status     {status.replace('_', ' ')}"]
    if found is not None:
        lines += [str(found), *listing(found.decision, "--json prints")]
    return "\n".join(lines).rstrip()
