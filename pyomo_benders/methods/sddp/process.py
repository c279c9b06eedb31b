"""The outcomes of each stage with their probabilities, and the other arguments that say what is minimized."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_benders.errors import ModelError
from pyomo_benders.multistage.graph import Risk
from pyomo_benders.problem.program import Array

# Probabilities may miss a sum of 1 by this much. They are then divided by their sum.
_ROUNDING = 1e-5
_SENSES = {"minimize": False, "min": False, "maximize": True, "max": True}


@dataclass(frozen=True)
class Process:
    """`chances[t]` has the probabilities of stage t's outcomes: one row, or one for each outcome before."""

    outcomes: list[list[Any]]
    chances: list[Array]
    discount: float
    risk: Risk
    maximize: bool

    @staticmethod
    def checked(outcomes: Any, probability: Any, transition: Any, discount: Any, risk: Any, sense: Any) -> Process:
        listed = listed_outcomes(outcomes)
        if probability is not None and transition is not None:
            raise ModelError("Give either probability, for independent stages, or transition, for a Markov chain.")
        chances = _independent(listed, probability) if transition is None else _markov(listed, transition)
        if not (_is_number(discount) and discount > 0):
            raise ModelError(f"discount is {discount!r}. It must be a number > 0: stage t's cost counts discount**t.")
        return Process(listed, chances, float(discount), _risk(risk), _maximizes(sense))

    @property
    def sign(self) -> float:
        """The factor that turns what a stage returns into a cost, and back."""
        return -1.0 if self.maximize else 1.0

    def after(self, t: int, previous: int) -> Array:
        """The probabilities of stage t's outcomes after that outcome of the stage before."""
        return self.chances[t][previous if len(self.chances[t]) > 1 else 0]


def label(t: int, k: int) -> str:
    return f"stage {t}, outcome {k}"


def listed_outcomes(outcomes: Any) -> list[list[Any]]:
    stages = _by_stage(outcomes, "outcomes")
    if not stages:
        raise ModelError("outcomes is empty. Give a list of outcomes for each stage, from stage 0.")
    for t, own in enumerate(stages):
        if not isinstance(own, Iterable) or isinstance(own, str | Mapping):
            raise ModelError(f"The outcomes of stage {t} must be a list. Put a single outcome in a list of its own.")
        stages[t] = list(own)
        if not stages[t]:
            raise ModelError(f"There are no outcomes in stage {t}. A stage without chance has one, such as [None].")
    return stages


def _by_stage(given: Any, name: str) -> list[Any]:
    if isinstance(given, Mapping) and set(given) == set(range(len(given))):
        return [given[t] for t in range(len(given))]
    if not isinstance(given, Iterable) or isinstance(given, str | Mapping):
        raise ModelError(f"{name} must be a list with one entry for each stage, from stage 0.")
    return list(given)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _independent(outcomes: list[list[Any]], probability: Any) -> list[Array]:
    given = [None] * len(outcomes) if probability is None else _by_stage(probability, "probability")
    if len(given) != len(outcomes):
        raise ModelError(
            f"probability has {len(given)} entries for {len(outcomes)} stages. Give a list for each stage."
        )
    return [_distribution(own, t, len(outcomes[t]), f"stage {t}")[None] for t, own in enumerate(given)]


def _markov(outcomes: list[list[Any]], transition: Any) -> list[Array]:
    matrices = _by_stage(transition, "transition")
    if len(matrices) == len(outcomes) - 1:
        matrices.insert(0, None)
    if len(matrices) != len(outcomes):
        raise ModelError(
            f"transition has {len(matrices)} matrices for {len(outcomes)} stages. Give one for each step from a stage "
            "to the next. One more, in front, may hold the probabilities of stage 0 as its only row."
        )
    chances = []
    for t, matrix in enumerate(matrices):
        count = len(outcomes[t - 1]) if t else 1
        rows = [None] * count if matrix is None else list(matrix) if isinstance(matrix, Iterable) else []
        if t == 0 and rows and _is_number(rows[0]):
            rows = [rows]
        if len(rows) != count:
            needed = f"one for each of the {count} outcomes of stage {t - 1}" if t else "only one"
            raise ModelError(f"The transition matrix into stage {t} has {len(rows)} rows. It needs {needed}.")
        whose = [f"stage {t} after {label(t - 1, i)}," if t else "stage 0" for i in range(count)]
        chances.append(np.array([_distribution(rows[i], t, len(outcomes[t]), whose[i]) for i in range(count)]))
    return chances


def _distribution(given: Any, t: int, count: int, whose: str) -> Array:
    if given is None:
        return np.full(count, 1 / count)
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, Mapping) else []
    if len(values) != count:
        raise ModelError(f"The probabilities of {whose} must be a list of {count} numbers, one for each outcome.")
    for k, value in enumerate(values):
        if not (_is_number(value) and value >= 0):
            raise ModelError(f"The probabilities of {whose} have {value} for {label(t, k)}. It must be a number ≥ 0.")
    if abs((total := math.fsum(values)) - 1) > _ROUNDING:
        raise ModelError(f"The probabilities of {whose} sum to {total:.6g}, not 1. Divide them by their sum.")
    return np.array(values, float) / total


def _risk(risk: Any) -> Risk:
    if risk is None:
        return Risk()
    pair = list(risk) if isinstance(risk, Iterable) else []
    if len(pair) != 2 or not all(map(_is_number, pair)) or not (0 <= pair[0] <= 1 and 0 <= pair[1] < 1):
        raise ModelError(
            f"risk is {risk!r}. It must be (weight, alpha), with the weight of CVaR in [0, 1] and alpha in [0, 1): "
            "(0.5, 0.95) gives half the weight to the mean of the worst 5%."
        )
    return Risk(*map(float, pair))


def _maximizes(sense: Any) -> bool:
    if isinstance(sense, str) and sense in _SENSES:
        return _SENSES[sense]
    if isinstance(sense, int) and sense in (pyo.minimize, pyo.maximize):
        return bool(sense == pyo.maximize)
    raise ModelError(f"sense is {sense!r}. It must be pyo.minimize or pyo.maximize.")
