"""Let the MIP solver finish the whole model, from the incumbent."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.oracles.block_angular.memory import available_memory
from pyomo_benders.problem.partition import unsplit
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.two_stage import Slices, TwoStage
from pyomo_benders.search.progress import Incumbent, Progress
from pyomo_benders.search.second_process import SecondProcess
from pyomo_benders.search.settings import Display, Observer, Outcome, Settings
from pyomo_benders.search.turns import Turns

# About what a MIP solver takes for each row, column and matrix entry, with our copies of them.
_BYTES_EACH = 600
_SETTLED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
# A second process gets this share of the time that is left, so that its outcome arrives within the time limit.
_IN_TIME = 0.95

Engine = Callable[[TwoStage, Settings, Clock, Observer], Outcome]


def may_solve_whole(problem: TwoStage, settings: Settings, memory_share: float = 1.0) -> bool:
    """Whether the options allow the fallback, and the whole model is linear and fits in this share of the memory."""
    # The MIP solver's run is one iteration, in which neither a limit on those nor a callback could end the solve.
    if (
        not settings.fallback
        or settings.iteration_limit is not None
        or not isinstance(settings.callback, Display | None)
    ):
        return False
    if problem.convex or settings.externals or not (isinstance(settings.cuts, str) and settings.cuts == "auto"):
        return False
    subproblems = problem.subproblems
    if not isinstance(subproblems, Scenarios | Slices):  # on workers, or made on demand because they are too large
        return False
    size = _BYTES_EACH * (subproblems.entries + int(subproblems.row_start[-1] + subproblems.column_start[-1]))
    return size < 1e8 or size < memory_share * available_memory()


def _solve_whole(solve: Engine, whole: Program, settings: Settings, clock: Clock) -> Outcome:
    return solve(unsplit(whole).problem, settings, clock, Observer())


class Whole:
    """`duals` are those of the last run, for the minimized problem."""

    def __init__(
        self,
        solve: Engine,
        settings: Settings,
        mip_solver: str,
        progress: Progress,
        clock: Clock,
        observer: Observer,
    ) -> None:
        """`mip_solver` is the one that the user's options are meant for."""
        name = mip_solver if settings.mip_solver_options else settings.mip_solver
        self._settings = replace(
            settings,
            mip_solver=name,
            callback=None,
            maximize=False,
            known_cuts=None,
            checkpoint=None,
            client=None,
            scaled=True,
            resume=None,
            remember=False,
            earlier=(),
        )
        self._solve, self._progress, self._clock, self._observer = solve, progress, clock, observer
        self.duals: Array | None = None
        self._in_turns: tuple[Program, Turns] | None = None
        self._beside: tuple[Program, TwoStage, SecondProcess] | None = None

    def finish(self, problem: TwoStage, reason: str, to_prevent: str) -> Status:
        """Solve, and count that as one iteration."""
        incumbent, whole = self._progress.incumbent, problem.extensive_form()
        self._observer.note(
            f"{reason}: the whole model goes to {self._solver}"
            f"{', with the best point so far' if incumbent else ''}. {to_prevent} to keep it decomposed."
        )
        return self._adopted(self._run(whole, self._clock), whole, problem)

    def race(self, problem: TwoStage, seconds: float) -> Status | None:
        """As `finish`, if that takes at most so many seconds, or if they give an integer model a better bound than the
        search has. Otherwise None, and nothing has changed.
        """
        self._observer.note(
            f"The gap falls slowly: {self._solver} tries the whole model for {seconds:.1f} s. Set fallback=False to "
            "keep it decomposed."
        )
        with self._clock.charge("whole model"):
            whole = problem.extensive_form()
            outcome = self._run(whole, self._clock.within(seconds))
        if outcome.status in _SETTLED:
            return self._adopted(outcome, whole, problem)
        if whole.integer.any() and outcome.bound - whole.offset > self._progress.lower and self._clock.remaining:
            return self.finish(problem, "In less time, that has given a better bound", "Set fallback=False")
        self._observer.note("That was not enough: going on with the decomposition.")
        return None

    def take_turn(self, problem: TwoStage, seconds: float) -> Status | None:
        """As `race`, but the solve goes on from where its last turn ended. It lasts until `close`."""
        with self._clock.charge("whole model"):
            if self._in_turns is None:
                self._observer.note(
                    f"The gap falls slowly: {self._solver} tries the whole model, in turns with the decomposition. "
                    "Set fallback=False to keep it decomposed."
                )
                whole = problem.extensive_form()
                self._in_turns = whole, Turns(partial(self._run, whole), self._clock)
            outcome = self._in_turns[1].take(seconds)
        if outcome is None or outcome.status not in _SETTLED:
            return None
        return self._adopted(outcome, self._in_turns[0], problem)

    @property
    def runs_beside(self) -> bool:
        return self._beside is not None

    def start_beside(self, problem: TwoStage) -> None:
        """Solve in a second process, while the search goes on. That lasts until `close`."""
        # The system may refuse the memory, the process or the thread that waits for it.
        with self._clock.charge("whole model"), suppress(MemoryError, OSError, RuntimeError):
            whole = problem.extensive_form()
            solve = partial(_solve_whole, self._solve, whole, self._from_incumbent())
            self._beside = whole, problem, SecondProcess(solve, _IN_TIME * self._clock.remaining)
            self._observer.note(
                f"The gap falls slowly: {self._solver} tries the whole model, in a second process. "
                "Set fallback=False to keep it decomposed."
            )

    def result_beside(self, last_chance: bool = False) -> Status | None:
        """Adopt the second process's outcome if that settles the model.

        At the `last_chance`, a better bound is adopted too, and a better point is taken in any case.
        """
        if self._beside is None or (outcome := self._beside[2].outcome) is None:
            return None
        (whole, problem, _), progress = self._beside, self._progress
        bound = outcome.bound - whole.offset
        if bound > progress.upper + progress.allowance():  # the incumbent refutes it
            return None
        if outcome.status in _SETTLED or (last_chance and bound > progress.lower):
            return self._adopted(outcome, whole, problem)
        if last_chance:
            self._take_point(outcome, whole, problem)
        return None

    def close(self) -> None:
        if self._beside is not None:
            self._beside[2].close()
            self._beside = None
        if self._in_turns is not None:
            self._in_turns[1].close()
            self._in_turns = None

    @property
    def _solver(self) -> str:
        return self._settings.mip_solver.replace("auto", "highs")

    def _run(self, whole: Program, clock: Clock) -> Outcome:
        return _solve_whole(self._solve, whole, self._from_incumbent(), clock)

    def _from_incumbent(self) -> Settings:
        incumbent = self._progress.incumbent
        start = None if incumbent is None else np.append(incumbent.point, incumbent.values())
        return replace(self._settings, start=start)

    def _take_point(self, outcome: Outcome, whole: Program, problem: TwoStage) -> None:
        if outcome.values is not None:
            point, values = np.split(outcome.values, [problem.master.columns])
            self._progress.take(Incumbent(point, np.array([whole.cost[len(point) :] @ values]), lambda: values))

    def _adopted(self, outcome: Outcome, whole: Program, problem: TwoStage) -> Status:
        progress, incumbent = self._progress, self._progress.incumbent
        progress.solved_whole, self.duals = True, outcome.duals
        self._take_point(outcome, whole, problem)
        if outcome.status is Status.UNBOUNDED:
            progress.lower, progress.upper, progress.incumbent = -np.inf, np.inf, None
        elif outcome.status is not Status.INFEASIBLE:
            progress.lower = max(progress.lower, outcome.bound - whole.offset)
        progress.end_iteration("whole")
        unproved = outcome.status is Status.OPTIMAL or (outcome.status is Status.INFEASIBLE and incumbent is not None)
        return Status.STALLED if unproved and not progress.closed else outcome.status
