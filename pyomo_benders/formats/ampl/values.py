"""Numbers, strings and the tuples of them that index a model."""

import re
from typing import Any

from pyomo_benders.formats.ampl.source import NUMBER

Scalar = float | str
# A set member or a subscript. It is a tuple at every dimension, and () for what is not indexed.
Key = tuple[Any, ...]

_SIGNED_NUMBER = re.compile(rf"[+-]?(?:{NUMBER}|Infinity)")
_EXACT_INTEGERS = 2**53


class EvaluationError(Exception):
    """An operation has no result. The expression that asked for it adds the place."""


def tidy(value: Any) -> Any:
    """Make a whole number an int, so that names read x[1] and not x[1.0], and a huge one a float."""
    if type(value) is float:
        return int(value) if value.is_integer() and abs(value) < _EXACT_INTEGERS else value
    if type(value) is int and abs(value) >= _EXACT_INTEGERS:
        return float(value)
    return value


def parse_number(text: str) -> float | None:
    if not _SIGNED_NUMBER.fullmatch(text):
        return None
    try:
        return tidy(float(text))
    except ValueError:
        return tidy(float(text.lower().replace("d", "e")))


def as_text(value: Scalar) -> str:
    return value if isinstance(value, str) else str(tidy(value)).replace("inf", "Infinity")


def show(value: Scalar) -> str:
    """A value as a message quotes it."""
    if isinstance(value, str):
        return repr(value if len(value) <= 60 else value[:57] + "...")
    return as_text(value)


def show_member(key: Key) -> str:
    return show(key[0]) if len(key) == 1 else f"({','.join(map(show, key))})"


def show_item(name: str, key: Key) -> str:
    return f"{name}[{','.join(map(show, key))}]" if key else name
