"""The command `pyomo-benders`."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Sequence

from pyomo_benders.cli.arguments import parse
from pyomo_benders.cli.console import Console
from pyomo_benders.cli.convert import convert
from pyomo_benders.cli.frontier import frontier
from pyomo_benders.cli.inspect import inspect
from pyomo_benders.cli.nested import sddp
from pyomo_benders.cli.saa import saa
from pyomo_benders.cli.scheduler import connected
from pyomo_benders.cli.solve import solve
from pyomo_benders.errors import SolverError

__all__ = ["main"]

_SUCCESS, _NOT_OPTIMAL, _BAD_INPUT = 0, 1, 2
# A command gives the text for standard output, and whether it did all that was asked.
_COMMANDS = {"solve": solve, "saa": saa, "sddp": sddp, "inspect": inspect, "convert": convert, "frontier": frontier}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console can show every name
    arguments = parse(argv)
    with Console(arguments.quiet) as console:
        try:
            with connected(arguments):
                text, succeeded = _COMMANDS[arguments.command](arguments, console)
        except (ValueError, SolverError) as error:  # a ModelError, or options that do not go together
            console.write(f"error: {error}\n")
            return _BAD_INPUT
        except KeyboardInterrupt:
            console.write("error: interrupted\n")
            return _NOT_OPTIMAL
        except MemoryError:
            console.write("error: out of memory\n")
            return _NOT_OPTIMAL
    _print(text)
    return _SUCCESS if succeeded else _NOT_OPTIMAL


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
