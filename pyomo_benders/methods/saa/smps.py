"""Samples of a stochastic program in SMPS files."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_benders.atomic import PathLike
from pyomo_benders.errors import ModelError
from pyomo_benders.formats.smps import parse_smps
from pyomo_benders.methods.decisions import Staged
from pyomo_benders.methods.saa.procedure import Draw


def smps_samples(paths: Sequence[PathLike]) -> Draw:
    program = parse_smps(paths)
    # A scenario tree is sampled by second-stage nodes, each with its whole future, which is sound.
    if any((factor.period or 1) > 1 for factor in program.distribution.factors):
        raise ModelError(
            "there is random data after the second period, and with a sample of that a decision would look better "
            "than it is; `pyomo-benders solve --sample N` solves one sampled tree"
        )

    def draw(size: int, rng: np.random.Generator) -> Staged:
        instance = program.sample(size, rng)
        return Staged(instance.problem, instance.maximize, instance.column_names)

    return draw
