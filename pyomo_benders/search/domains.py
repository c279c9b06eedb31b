"""The domains of options: functions that convert a user's value, or say what it must be."""

from __future__ import annotations

import math
import numbers
import shlex
from collections.abc import Callable, Mapping
from typing import Any

from pyomo_benders.errors import did_you_mean


def _from_text(value: Any) -> Any:
    """A number, if the value is one written as text, as on a command line."""
    if isinstance(value, str):
        for convert in (int, float):
            try:
                return convert(value)
            except ValueError:
                pass
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)


def one_of(
    *words: str, other: str = "", convert: Callable[[Any], Any] | None = None, numeric: bool = True
) -> Callable[[Any], Any]:
    """A domain of words, and of whatever `convert` does not turn into None."""

    def domain(value: Any) -> Any:
        if isinstance(value, str) and value in words:
            return value
        converted = None if convert is None else convert(_from_text(value) if numeric else value)
        if converted is None:
            allowed = ", ".join(map(repr, words)) + (f", or {other}" if words and other else other)
            raise ValueError(f"it must be {allowed}.{did_you_mean(value, words)}")
        return converted

    domain.domain_name = ", ".join([*words, other] if other else words)  # type: ignore[attr-defined]
    return domain


def count_from(least: int) -> Callable[[Any], int | None]:
    """A check that returns a whole number of at least `least`, and None for any other value."""
    return lambda value: int(value) if _is_number(value) and value >= least and float(value).is_integer() else None


def non_negative(value: Any) -> float | None:
    """The value if it is a number that is not negative; otherwise None."""
    return float(value) if _is_number(value) and value >= 0 else None


def norm(value: Any) -> Any:
    """The value if it is a function or a number p ≥ 1; otherwise None."""
    return value if callable(value) or (_is_number(value) and value >= 1) else None


def _solver_options(value: Any) -> dict[str, Any] | None:
    if isinstance(value, str):
        return {key: _from_text(text) for key, text in parse_options(value).items()}
    return dict(value.items()) if isinstance(value, Mapping) else None


NAME = one_of(other="a solver's name", convert=lambda value: value if isinstance(value, str) and value else None)
PASSED = one_of(other="a dict of the solver's own options", convert=_solver_options)
AMOUNT = one_of(other="a number ≥ 0", convert=non_negative)


def parse_options(text: str) -> dict[str, str]:
    """Options as Pyomo's command line passes them: name=value, apart by spaces."""
    options = {}
    for word in shlex.split(text):
        name, equals, value = word.partition("=")
        if not equals:
            raise ValueError(f"Options given as text must read name=value, and {word!r} does not.")
        options[name] = value
    return options
