"""Choose HiGHS's method for a large LP that is solved once, and not decomposed."""

from __future__ import annotations

from dataclasses import replace

from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.backends.highs import Highs
from pyomo_benders.problem.program import Program

# The simplex method gets so many seconds, and so many more for each matrix entry.
_SECONDS, _SECONDS_EACH = 0.1, 4e-6


def solve_large_lp(backend: Backend, program: Program, request: Request) -> Answer:
    """A short try of the simplex method, and then the interior-point method with crossover.

    Where its pivots are cheap, the simplex method is many times faster. Where they are not, its time grows far more
    quickly with the size. Any options of the user's are taken to have made this choice.
    """
    if not isinstance(backend, Highs) or backend.options:
        return backend.solve(program, request)
    brief = request.clock.within(_SECONDS + _SECONDS_EACH * program.matrix.nnz)
    answer = backend.solve(program, replace(request, clock=brief))
    if answer.verdict is not Verdict.UNFINISHED or not request.clock.remaining:
        return answer
    return Highs(backend.name, backend.role, {"solver": "ipx"}).solve(program, request)
