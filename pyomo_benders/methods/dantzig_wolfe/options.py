"""The options: those of the Benders solver that apply here, and three more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from pyomo_benders.methods.dantzig_wolfe.cluster import check_client
from pyomo_benders.plugin.options import OPTIONS, BendersConfig
from pyomo_benders.search.domains import AMOUNT, non_negative, one_of
from pyomo_benders.search.settings import Settings

SHARED = (
    *("mip_solver", "lp_solver", "mip_solver_options", "lp_solver_options"),
    *("rel_gap", "abs_gap", "time_limit", "iteration_limit", "threads", "warmstart", "callback"),
)


def _share(value: Any) -> float | None:
    number = non_negative(value)
    return number if number is not None and number < 1 else None


# Name: default, domain, help.
OWN: dict[str, tuple[Any, Callable[[Any], Any], str]] = {
    "master": ("central", one_of("central", "consensus"), "One LP over all columns, or ADMM among the blocks."),
    "smoothing": (
        "auto",
        one_of("auto", other="a number from 0 to below 1", convert=_share),
        "For the central master: the weight of the best prices so far against the master's own.",
    ),
    "violation_limit": (
        None,
        AMOUNT,
        "For consensus: the relative violation of the linking rows that counts as feasible: 1e-6.",
    ),
    "client": (None, check_client, "A Dask client, on whose workers the blocks are solved."),
}


@dataclass(frozen=True)
class Choices(Settings):
    master: str = "central"
    smoothing: str | float = "auto"
    violation_limit: float | None = None


class DantzigWolfeConfig(BendersConfig):
    """The options of one solver object or one call."""

    _table, _solver = {name: OPTIONS[name] for name in SHARED} | OWN, "dantzig_wolfe"

    def _hint(self, name: str) -> str:
        return " It belongs to the benders solver." if name in OPTIONS else super()._hint(name)

    def settings(self, **extra: Any) -> Choices:
        names = {field.name for field in fields(Choices)} & self._table.keys() - {"client"}
        return Choices(**{name: self[name] for name in names if self[name] is not None}, **extra)
