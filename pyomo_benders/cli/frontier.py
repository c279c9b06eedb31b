"""`pyomo-benders frontier`: the trade-off between two objectives of an AMPL or Pyomo model."""

from __future__ import annotations

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_benders.atomic import atomic_bytes, atomic_text
from pyomo_benders.cli.console import Console
from pyomo_benders.cli.inputs import load_inputs
from pyomo_benders.cli.result import check_output
from pyomo_benders.errors import FormatError, ModelError, printable
from pyomo_benders.formats.cards import suggestion
from pyomo_benders.formats.kinds import kind
from pyomo_benders.methods import frontier as method
from pyomo_benders.methods.frontier.search import METHODS
from pyomo_benders.plugin.options import OPTIONS
from pyomo_benders.reporting.figure import pyplot
from pyomo_benders.search.settings import Record

_PICTURES = (".png", ".svg", ".pdf")


def declare_frontier(parser: ArgumentParser) -> None:
    """The arguments beyond those of every command, and beyond the solver's options."""
    parser.add_argument(
        "--objectives", nargs=2, metavar=("FIRST", "SECOND"), help="Their names, unless the model has exactly two."
    )
    parser.add_argument("--method", choices=METHODS, default="auto", help="One sweep of the weights, or a bisection.")
    parser.add_argument("--json", action="store_true", help="Print the frontier as one JSON object.")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="Write the frontier to .json or .csv.")
    parser.add_argument("--variables", action="store_true", help="Add each point's solution to the JSON or CSV.")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="Draw the frontier to .png, .svg or .pdf.")


def frontier(arguments: Namespace, console: Console) -> tuple[str, bool]:
    output, picture = arguments.output and check_output(arguments.output), arguments.plot
    figure = picture and _figure(picture)
    model = load_inputs(arguments, [path for path in (output, picture) if path])
    if not isinstance(model, pyo.ConcreteModel):
        raise ModelError("MPS, LP and SMPS files hold one objective; for a frontier, give an AMPL or Pyomo model")

    def show(record: Record) -> None:
        console.activity = f"Weight {record['weight']:.4f}: {record['first']:.8g}, {record['second']:.8g}"

    console.activity = "Solving"
    options = {name: value for name, value in vars(arguments).items() if name in OPTIONS}
    options |= {"method": arguments.method, "tee": console.tee, "callback": show}
    curve = method.frontier(model, *_objectives(model, arguments.objectives), **options)
    console.activity = "Writing"
    to_json = output and kind(output) == "json"
    as_json = _as_json(curve, arguments.variables, console.elapsed) if arguments.json or to_json else ""
    if to_json:
        with atomic_text(output) as stream:
            stream.write(as_json + "\n")
    elif output:
        curve.to_csv(output, arguments.variables)
    if picture:
        with atomic_bytes(picture) as binary:
            curve.plot(figure.subplots()).savefig(binary, format=picture.suffix[1:].lower())
    return as_json if arguments.json else "\n".join(map(printable, str(curve).split("\n"))), curve.complete


def _figure(path: Path) -> Any:
    """Made first, so that a missing extra shows before the work is done."""
    if path.suffix.lower() not in _PICTURES:
        raise FormatError(path, "cannot draw to this kind of file; expected .png, .svg or .pdf")
    try:
        return pyplot().Figure(layout="constrained")
    except ImportError as error:
        raise ValueError(str(error)) from None


def _objectives(model: Any, names: list[str] | None) -> list[Any]:
    declared = {objective.name: objective for objective in model.component_data_objects(pyo.Objective)}
    listed = ", ".join(list(declared)[:10]) or "none"
    if names is None:
        if len(declared) != 2:
            remedy = "choose with --objectives FIRST SECOND" if len(declared) > 2 else "declare them in the model"
            raise ModelError(f"a frontier needs two objectives, and the model has {listed}; {remedy}")
        return list(declared.values())
    for name in names:
        if name not in declared:
            raise ModelError(f"the model has no objective '{name}'{suggestion(name, list(declared))}; it has {listed}")
    return [declared[name] for name in names]


def _as_json(curve: method.Frontier, variables: bool, seconds: float) -> str:
    names = ("status", "complete", "supported_only", "message", "method", "iterations", "names", "points", "weights")
    fields = {name: getattr(curve, name) for name in names} | {"seconds": round(seconds, 3)}
    if variables:
        fields["variables"] = [
            {variable.name: value for variable, value in curve.solution(k).items()} for k in range(len(curve))
        ]
    return json.dumps(fields, indent=1, allow_nan=False)
