"""Choose HiGHS's method for a large LP that is solved once, and not decomposed."""

from __future__ import annotations

from pyomo_benders.backends.base import Backend
from pyomo_benders.backends.highs import Highs


def for_one_large_lp(backend: Backend) -> Backend:
    """The interior-point method with crossover, unless the user has chosen the solver's options.

    The simplex method can be somewhat faster on such an LP, but its time grows far more quickly with the size.
    """
    if isinstance(backend, Highs) and not backend.options:
        return Highs(backend.name, backend.role, {"solver": "ipx"})
    return backend
