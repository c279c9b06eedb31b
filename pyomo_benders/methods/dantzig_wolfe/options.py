"""The options: those of the Benders solver that apply here, and three more."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_benders.methods.dantzig_wolfe.cluster import check_client
from pyomo_benders.methods.options import SHARED
from pyomo_benders.plugin.options import OPTIONS, BendersConfig, declared
from pyomo_benders.search.domains import AMOUNT, non_negative, one_of
from pyomo_benders.search.options import option
from pyomo_benders.search.settings import Settings


def _share(value: Any) -> float | None:
    number = non_negative(value)
    return number if number is not None and number < 1 else None


@dataclass(frozen=True)
class Choices(Settings):
    master: str = option(
        "central", one_of("central", "consensus"), "One LP over all columns, or ADMM among the blocks."
    )
    smoothing: str | float = option(
        "auto",
        one_of("auto", other="a number from 0 to below 1", convert=_share),
        "For the central master: the weight of the best prices so far against the master's own.",
    )
    violation_limit: float | None = option(
        None, AMOUNT, "For consensus: the relative violation of the linking rows that counts as feasible: 1e-6."
    )
    client: Any = option(None, check_client, "A Dask client, on whose workers the blocks are solved.")


OWN = declared(Choices)


class DantzigWolfeConfig(BendersConfig):
    """The options of one solver object or one call."""

    _table, _solver = {name: OPTIONS[name] for name in SHARED} | OWN, "dantzig_wolfe"

    def settings(self, **extra: Any) -> Choices:
        """They go to the workers, and so without the client."""
        return self._filled(Choices, **extra, client=None)
