"""An interior-point method for LPs of many small blocks that a few rows tie together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.backends.block_ipm.method import Goal, solve_blocks
from pyomo_benders.backends.block_ipm.structure import Structure, find_structure
from pyomo_benders.backends.highs import Highs
from pyomo_benders.problem.program import Program

_SCHUR = ("auto", "dense", "pcg")


class BlockIpm(Backend):
    """HiGHS takes over an LP that lacks the structure, or on which the method does not converge."""

    def __init__(self, name: str, role: str, options: Mapping[str, Any]) -> None:
        super().__init__(name, role, options)
        if role != "lp_solver":
            raise ValueError(f"{name} solves subproblems, so it cannot be {role}. Pass lp_solver={name!r}.")
        for key, value in options.items():
            if key != "schur" or value not in _SCHUR:
                raise ValueError(
                    f"lp_solver_options: {name} does not accept {key}={value!r}. Its only option is schur, which "
                    f"is one of {', '.join(map(repr, _SCHUR))}."
                )
        self.reserve = Highs("highs", role, {})
        # The threads work inside one LP.
        self.threads = 1

    def check_options(self) -> None:
        """The constructor has."""

    def follow(self, program: Program, structure: Structure, request: Request, goal: Goal) -> Answer:
        """The interior-point method's own answer."""
        return solve_blocks(program, structure, request.clock, goal, self.threads, self.options.get("schur", "auto"))

    def solve(self, program: Program, request: Request) -> Answer:
        structure = None if request.tight or program.integer.any() else find_structure(program.matrix)
        if structure is not None:
            answer = self.follow(program, structure, request, Goal())
            if answer.verdict is not Verdict.UNFINISHED:
                return answer
        return self.reserve.solve(program, request)
