"""The arguments of the command. The solver's options come from their declaration."""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from pyomo_benders.cli import dantzig_wolfe
from pyomo_benders.cli.by_set import declare_by
from pyomo_benders.cli.frontier import declare_frontier
from pyomo_benders.cli.nested import declare_sddp
from pyomo_benders.cli.saa import declare_saa
from pyomo_benders.errors import nearest
from pyomo_benders.formats.read import NAMED_FORMATS
from pyomo_benders.methods.sddp.run import SddpConfig
from pyomo_benders.plugin.options import OPTIONS
from pyomo_benders.plugin.run import VERSION

# Their values are Python objects, which a command line cannot give.
_PYTHON_ONLY = ("callback", "client")

_FILES = (
    "AMPL .mod, .dat and .run; SMPS .cor, .tim and .sto, or .smps; .mps or .lp, with .ann or .dec; "
    "a Pyomo .py, with .dat; or a PySP folder. In any order, plain, .gz or .bz2. Others are recognized by content."
)
_EXITS = "Exit code 0: optimal, or done. 1: ran, but no proven optimum. 2: bad input."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee '{self.prog} --help'.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments; for `solve` and `sddp`, the solver's options are in `config`. Bad ones exit with code 2."""
    parser = _Parser(prog="pyomo-benders", description="Benders decomposition of model files.", epilog=_EXITS)
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    _declare_solve(_command(commands, "solve", "Solve a model."))
    sampling = _command(commands, "saa", "Estimate the optimum of SMPS files from samples.")
    declare_saa(sampling)
    _declare_options(sampling)
    policy = _command(commands, "sddp", "Find a bound and a policy for SMPS files of many independent periods.")
    declare_sddp(policy)
    _declare_options(policy, SddpConfig._table)
    curve = _command(commands, "frontier", "Find the trade-off between two objectives.")
    declare_frontier(curve)
    _declare_options(curve)
    _declare_inspect(_command(commands, "inspect", "Show how a model splits, without solving it."))
    _declare_convert(_command(commands, "convert", "Write a model as MPS or LP, with its partition as .ann."))

    arguments, others = parser.parse_known_args(argv)
    command = commands.choices[arguments.command]
    for word in others:
        if word.startswith("-"):
            close = nearest(word.partition("=")[0], command._option_string_actions)
            command.error(f"{word} is not an option." + (f" Did you mean {close}?" if close else ""))
        arguments.files.append(Path(word))
    try:
        if arguments.command == "solve":
            arguments.config = dantzig_wolfe.configured(arguments)
        elif arguments.command == "sddp":
            arguments.config = SddpConfig().updated(
                {name: own for name, own in vars(arguments).items() if name in OPTIONS}
            )
    except ValueError as error:
        command.error(str(error))
    return arguments


def _command(commands: argparse._SubParsersAction, name: str, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary, epilog=_EXITS, allow_abbrev=False)
    parser.usage = "%(prog)s FILE... [options]"
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help=_FILES)
    parser.add_argument(
        "--format", choices=NAMED_FORMATS, type=str.lower, help="The files' format, whatever their names."
    )
    parser.add_argument("--sample", type=int, metavar="N", help="Draw N scenarios from SMPS files.")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="The seed of the sample: 0.")
    parser.add_argument("-q", "--quiet", action="store_true", help="Log only warnings and errors.")
    return parser


def _declare_solve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print the result as one JSON object.")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="Write the result to .json or .csv.")
    parser.add_argument("--report", type=Path, metavar="FILE", help="Write a page about the run to .html.")
    parser.add_argument("--recourse", action="store_true", help="For SMPS files, report every stage's variables.")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="Solve the subproblems on this Dask cluster.")
    declare_by(parser)
    _declare_options(parser)
    dantzig_wolfe.declare(parser)


def _declare_options(parser: argparse.ArgumentParser, options: Mapping[str, Any] = OPTIONS) -> None:
    parser.add_argument("--tee", dest="quiet", action="store_false", default=False, help=argparse.SUPPRESS)
    group = parser.add_argument_group("solver options")
    for name, (default, domain, description) in options.items():
        if name in _PYTHON_ONLY:
            continue
        flag, text = "--" + name.replace("_", "-"), description.replace("%", "%%")
        if isinstance(default, bool):
            group.add_argument(flag, action=argparse.BooleanOptionalAction, default=argparse.SUPPRESS, help=text)
            continue
        values = getattr(domain, "domain_name", "").removesuffix(", or a normalization function")
        if values.startswith("a dict"):
            values = "'name=value name=value'"
        text += f" Takes {values}." if values else ""
        group.add_argument(flag, default=argparse.SUPPRESS, metavar="VALUE", help=text)
        for spelling in {f"--{name}", f"--{name.replace('_', '')}"} - {flag}:
            group.add_argument(spelling, dest=name, default=argparse.SUPPRESS, help=argparse.SUPPRESS)


def _declare_inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print the sizes as one JSON object.")
    declare_by(parser)


def _declare_convert(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="The .mps or .lp file; .gz may follow.",
    )
    parser.add_argument("--ann", type=Path, metavar="FILE", help="The .ann file: beside the output.")
