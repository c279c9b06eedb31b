"""The values of the `cuts` option: each is a way to measure a cut, by which its violation is divided."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.cuts.frame import Frame
from pyomo_benders.cuts.projectors import AlongAxes, ByGauge, ByWidening, InBall, InBox, Projector, Task, TowardsCore
from pyomo_benders.problem.program import Array


@dataclass(frozen=True)
class Normalization:
    """`weights`, for a pseudonorm in the multipliers, gives those of the subproblems' rows and of the objective.

    `p` is the norm that the objective's slope is measured in, to find the scale β of `Frame`.
    """

    projector: Callable[[Task, Frame], Projector]
    weights: Callable[[sparse.csr_array, Frame], tuple[Array, float]] | None = None
    p: float = 1.0


def _norm(p: float) -> Normalization:
    if p == 1:
        return Normalization(lambda task, _: InBox(task))
    if p == math.inf:
        return Normalization(lambda task, _: AlongAxes(task), p=p)
    return Normalization(lambda task, _: InBall(task, p / (p - 1)), p=p)


def _linked_rows(technology: sparse.csr_array, frame: Frame) -> tuple[Array, float]:
    return np.sign(np.diff(technology.indptr)).astype(float), 1.0


def _row_sizes(technology: sparse.csr_array, frame: Frame) -> tuple[Array, float]:
    return abs(technology).sum(axis=1), 1 + float(np.abs(frame.master.cost).sum()) / frame.beta


NAMED = {
    "l1": _norm(1),
    "l2": _norm(2),
    "linf": _norm(math.inf),
    "mis": Normalization(lambda task, _: ByWidening(task), _linked_rows),
    "relaxed_l1": Normalization(lambda task, _: ByWidening(task), _row_sizes),
    # A cut's slack at the core point; Conforti and Wolsey add its violation. Both rank cuts alike.
    "mwp": Normalization(lambda task, frame: TowardsCore(task, frame.core, odds=True)),
    "cw": Normalization(lambda task, frame: TowardsCore(task, frame.core, odds=False)),
}
NAMED["deepest"] = NAMED["l1"]


def normalization(cuts: Any, columns: int) -> Normalization:
    """From a name, a number p, or a user's function of the coefficients of a cut on `columns` master variables."""
    if isinstance(cuts, str):
        return NAMED[cuts]
    if not callable(cuts):
        return _norm(float(cuts))
    gauge = _checked(cuts)
    rng = np.random.default_rng(0)
    for scale in (0.25, 3.0, 100.0) * 4:
        coefficients = rng.normal(size=columns + 1)
        coefficients[-1] = abs(coefficients[-1])
        once, scaled = gauge(coefficients), gauge(scale * coefficients)
        if not math.isclose(scaled, scale * once, rel_tol=1e-6):
            raise ValueError(
                f"The normalization in cuts= is not homogeneous: times {scale}, a cut's value goes from {once:.6g} to "
                f"{scaled:.6g}. It must satisfy g(t·a) = t·g(a) for t > 0, as a norm does and a squared norm does not."
            )
    return Normalization(lambda task, _: ByGauge(task, gauge))


def _checked(function: Callable[[Array], Any]) -> Callable[[Array], float]:
    def gauge(coefficients: Array) -> float:
        value = function(coefficients.copy())
        if np.ndim(value) or value is None or not 0 <= value < math.inf:
            raise ValueError(
                f"The normalization in cuts= returned {np.asarray(value).tolist()!r}. It must return one finite "
                "number that is never negative, as a norm does: take absolute values."
            )
        return float(value)

    return gauge
