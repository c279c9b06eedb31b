"""Read stochastic programs in SMPS format straight to arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pyomo_benders.atomic import PathLike
from pyomo_benders.errors import FormatError, ModelError
from pyomo_benders.formats.mps import parse_mps
from pyomo_benders.formats.smps.files import smps_files
from pyomo_benders.formats.smps.instance import Instance, StochasticProgram
from pyomo_benders.formats.smps.periods import read_periods
from pyomo_benders.formats.smps.stoch import read_distribution

__all__ = ["Instance", "StochasticProgram", "blaming_stoch_file", "parse_smps", "read_smps"]


def parse_smps(paths: Sequence[PathLike]) -> StochasticProgram:
    core_path, time_path, stoch_path = smps_files(paths)
    core = parse_mps(core_path)
    if core.table.quadratic or core.table.discrete:
        raise FormatError(
            core_path,
            "quadratic terms, special ordered sets, indicator constraints and semi-continuous variables are not "
            "supported in the core of an SMPS model; expected linear rows",
        )
    periods = read_periods(time_path, core)
    return StochasticProgram(core, periods, read_distribution(stoch_path, core, periods))


def read_smps(paths: Sequence[PathLike], sample: int | None = None, seed: int = 0) -> Instance:
    """The problem over all its scenarios, or over `sample` scenarios drawn with `seed`."""
    program = parse_smps(paths)
    with blaming_stoch_file(paths):
        return program.choose(sample, seed)


@contextmanager
def blaming_stoch_file(paths: Sequence[PathLike]) -> Iterator[None]:
    """Name the stoch file in an error about the scenarios."""
    try:
        yield
    except ModelError as error:
        raise FormatError(smps_files(paths)[2], str(error)) from None
