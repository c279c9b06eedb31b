"""Solve a reduced problem, and check the answer."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends import backend
from pyomo_benders.backends.base import Request
from pyomo_benders.backends.big_m import with_whole_integers
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.backends.refinement import refined, strictest_factors
from pyomo_benders.errors import ModelError, NumericalError, SolverError
from pyomo_benders.oracles.base import NoLowerBound
from pyomo_benders.oracles.registry import Order, open_oracle
from pyomo_benders.problem.program import Array, has_big_m
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.reductions.hidden import hidden_violation, without_noise
from pyomo_benders.reductions.reduced import Reduced
from pyomo_benders.search.checkpoint import Checkpoint
from pyomo_benders.search.diagnosis import diagnose
from pyomo_benders.search.hand_over import (
    PoorFit,
    Race,
    RaceBeside,
    SharedRace,
    Watch,
    may_hand_over,
    may_race,
    may_race_beside,
    takes_turns,
)
from pyomo_benders.search.phases import run_phases
from pyomo_benders.search.plan import make_plan
from pyomo_benders.search.progress import Incumbent, Progress
from pyomo_benders.search.reordering import Reordered
from pyomo_benders.search.resumption import learnt, resume
from pyomo_benders.search.revision import Revised, Revision
from pyomo_benders.search.session import Session
from pyomo_benders.search.settings import Observer, Outcome, Record, Settings
from pyomo_benders.search.units import scaled_saved, scaled_settings
from pyomo_benders.search.whole import Engine, Whole, may_solve_whole

# A smaller value of a scaled variable may be rounding error, and says nothing of its size.
_NOTICED = tolerances.FEASIBILITY
# Where most scaled values are larger than this, a reduced cost within the tolerance is worth too much to be ignored.
_HUGE = 1 / tolerances.FEASIBILITY
_LIMITS = (Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.INTERRUPTED)


class Attempt:
    """The searches on a reduced problem, one for each revision of it, and the last resort after them."""

    def __init__(
        self,
        solve: Engine,
        reduced: Reduced,
        settings: Settings,
        clock: Clock,
        observer: Observer,
        checkpoint: Checkpoint | None,
        history: list[Record],
    ) -> None:
        """`solve` is the engine, for the problems that this one leads to. The `history` is added to."""
        settings = scaled_settings(settings, reduced.scaling)
        self._reduced, self._settings, self._clock, self._observer = reduced, settings, clock, observer
        self._checkpoint, self._columns = checkpoint, reduced.scaling.master.columns
        self._solve, self._plan = solve, make_plan(reduced.problem, settings)
        self._progress = Progress(reduced.problem.master, settings, clock, observer)
        self._progress.history = history
        if self._plan.mixed:  # the master may have no integers of its own
            self._progress.rule.relative = self._plan.recipe.rel_gap
        self._whole = Whole(solve, settings, self._plan.mip.name, self._progress, clock, observer)
        self._session: Session | None = None
        self._duals: Array | None = None
        self._cleanup = ExitStack()
        # What the searches so far have asked of the oracle.
        self._changes: dict[str, Any] = {}
        # Tightening only takes points away, so a point of any later problem is one of this.
        self._first = reduced.exact
        self._revision = Revision(reduced, self._progress, settings.fixing)

    def run(self, may_rescale: bool) -> Outcome | Reduced:
        """The outcome, or the problem reduced in another way if what was found calls for that."""
        problem, progress = self._first, self._progress
        self._observer.note(self._plan.describe())
        resort = self._plan.groups > 0 and may_solve_whole(problem, self._settings)
        try:
            status = self._checked(self._decomposed())
        except NumericalError as error:
            if not resort and (self._plan.groups or not self._reduced.scaling):
                raise
            self._observer.note(str(error).split(". ")[0] + ".")
            error.discard_file()
            status = Status.STALLED
        if status in (Status.OPTIMAL, Status.STALLED):
            examined = self._examined(status, may_rescale)
            if isinstance(examined, Reduced):
                self._observer.note("The values found are far from the expected sizes: scaling again.")
                return examined
            status = examined
        if status is Status.STALLED and resort and not progress.solved_whole:
            status = self._checked(self._last_resort())
        if self._reduced.lacks_limits and (status is Status.UNBOUNDED or not self._within_limits()):
            self._observer.note("A huge bound or side, which was left out, is needed: starting again with those.")
            return self._reduced.with_limits()
        cause = ""
        if status is Status.INFEASIBLE and len(problem.subproblems) and not self._settings.externals:
            suspects = self._session.evaluator.suspects if self._session else []
            cause = diagnose(problem, suspects, backend("highs", "mip_solver", {}), self._clock)
        return self._outcome(status, f"{status.value.capitalize()}. {cause}".strip())

    def _decomposed(self) -> Status:
        progress = self._progress
        progress.before_bound, progress.at_true_prices = self._revision.check, self._revision.at_true_prices
        with self._cleanup:
            self._cleanup.callback(self._whole.close)
            try:
                if self._first.master.contradictory:
                    raise Stop(Status.INFEASIBLE)
                while self._search_is_revised():
                    pass
                return Status.STALLED
            except Stop as stop:
                unfinished = stop.status in (Status.TIME_LIMIT, Status.STALLED) and not progress.solved_whole
                return (unfinished and self._whole.result_beside(last_chance=True)) or stop.status
            except NoLowerBound:
                return self._unbounded_if_feasible()
            finally:
                progress.fetch_values()

    def _search_is_revised(self) -> bool:
        """Search once, and say whether the problem has changed and must be searched again."""
        reason = "Large penalties must be priced higher"
        try:
            self._duals = self._run_while_it_pays(self._open())
            if self._progress.closed or not self._revision.raise_prices():
                return False
        except Revised as revised:
            reason = str(revised)
            self._changes |= revised.changes if isinstance(revised, Reordered) else {}
        except (NoLowerBound, Stop) as end:
            if (isinstance(end, Stop) and end.status is not Status.STALLED) or not self._revision.raise_prices():
                raise
        self._observer.note(f"{reason}: starting again from the cuts so far.")
        return True

    def _open(self) -> Session:
        self._clock.check()
        saved = None if self._checkpoint is None else self._checkpoint.saved
        source = "last solve" if saved is None else "checkpoint"
        saved = self._settings.resume if saved is None else scaled_saved(saved, self._columns)
        problem, earlier, progress = self._reduced.problem, self._session, self._progress
        chosen = saved is not None and self._settings.aggregation == "auto" and earlier is None
        group = saved.aggregation.group if saved is not None and chosen else None
        if saved is not None and chosen and saved.aggregation.by_commodity and len(problem.subproblems) > 1:
            group, self._changes["by_pieces"] = None, True
        order = Order(problem, self._plan.recipe, self._clock, group, self._settings.client, self._settings.externals)
        order = replace(order, **self._changes)
        reordered = earlier is not None and not all(getattr(earlier.parts.order, name) for name in self._changes)
        with self._clock.charge("set-up"):
            same = earlier is not None and earlier.problem is problem and not reordered
            oracle = earlier.oracle if earlier is not None and same else open_oracle(order)
            self._cleanup.callback(oracle.close)
            unit = self._revision.unit
            self._session = session = Session(order, oracle, self._settings, self._plan, self._observer, progress, unit)
        self._cleanup.callback(session.parts.close)
        session.store.conditional = self._reduced.has_smaller_big_ms
        if unit is None:
            progress.rule.typical_cost = session.layout.unit
        if earlier is not None:
            progress.fetch_values()
            session.succeed(earlier)
            if earlier.oracle is not oracle:
                earlier.oracle.close()
            return session
        if self._plan.groups:
            self._observer.note("\n".join([oracle.describe(), *oracle.passed_over]))
        if saved is not None:
            resume(session, saved, source)
        if self._checkpoint is not None:
            progress.after_iteration = self._save
            self._cleanup.callback(self._save, always=True)
        return session

    def _save(self, always: bool = False) -> None:
        if self._checkpoint is not None and self._session is not None and (always or self._checkpoint.due):
            with self._clock.charge("checkpoint"):
                self._checkpoint.write(scaled_saved(self._session.snapshot(), 1 / self._columns))

    def _run_while_it_pays(self, session: Session) -> Array | None:
        if self._plan.groups and not self._plan.mixed and may_hand_over(session.problem, self._settings):
            self._progress.after_bound = Watch(session)
            with suppress(PoorFit):
                return run_phases(session)
            self._progress.after_bound = lambda: None
            try:
                raise Stop(
                    self._whole.finish(self._reduced.exact, "Decomposition suits this model poorly", "Mark the model")
                )
            except SolverError as refusal:  # a licence may cover the master, but not the whole model
                self._observer.note(f"{refusal}\nGoing on with the decomposition.")
        elif self._plan.groups and may_race_beside(session):
            self._progress.after_bound = RaceBeside(session, self._whole, self._reduced.exact)
        elif self._plan.groups and may_race(session.problem, self._settings):
            race, run = (SharedRace, self._whole.take_turn) if takes_turns(session) else (Race, self._whole.race)
            self._progress.after_bound = race(session, partial(self._race, run))
        return run_phases(session)

    def _race(self, run: Callable[[TwoStage, float], Status | None], seconds: float) -> None:
        with suppress(SolverError):  # a licence may cover the master, but not the whole model
            if (status := run(self._reduced.exact, seconds)) is not None:
                raise Stop(status)

    def _unbounded_if_feasible(self) -> Status:
        if self._settings.externals:
            raise ModelError(
                "Without its external subproblems, the model is unbounded or has no point. Bound its variables."
            )
        self._observer.note("The objective improves without end along a ray. Looking for a feasible point.")
        quiet = replace(
            self._settings, duals=False, callback=None, checkpoint=None, known_cuts=None, resume=None, remember=False
        )
        anywhere, progress = self._solve(self._first.costless(), quiet, self._clock, Observer()), self._progress
        progress.lower, progress.upper, progress.incumbent = -np.inf, np.inf, None
        return Status.UNBOUNDED if anywhere.values is not None else anywhere.status

    def _last_resort(self) -> Status:
        reason = (
            "Cuts no longer pay for these integer subproblems" if self._plan.mixed else "The decomposition has stalled"
        )
        try:
            return self._whole.finish(self._reduced.exact, reason, "Set fallback=False")
        except SolverError as refusal:
            self._observer.note(str(refusal))
            return Status.STALLED

    def _checked(self, status: Status) -> Status:
        """The status that the incumbent and the bound bear out."""
        progress, incumbent = self._progress, self._progress.incumbent
        if incumbent is not None and not self._first.subproblems.admit(incumbent.point, incumbent.values()):
            return self._withheld()
        if progress.crossed:
            self._observer.note("The bound passed a feasible point, so a solver went wrong.")
            progress.lower = -np.inf
            return Status.STALLED
        if status is Status.INFEASIBLE and incumbent is None:
            progress.lower = np.inf
        return Status.OPTIMAL if progress.closed else status

    def _examined(self, status: Status, may_rescale: bool) -> Status | Reduced:
        """Look for what the tolerances hide in the incumbent, and for a scaling that suits it better."""
        progress, written = self._progress, self._reduced.written_out()
        if progress.incumbent is None or written is None:
            return status
        (whole, factors), values = written, np.append(progress.incumbent.point, progress.incumbent.values())
        factors = strictest_factors(whole, values, factors, self._clock)
        violation = hidden_violation(whole, values, factors)
        mended = (
            without_noise(whole, values, factors) if violation is None else refined(whole, values, factors, self._clock)
        )
        if mended is not None and mended is not values:  # zeros in place of noise may leave another row short
            mended = with_whole_integers(whole, mended, Request(self._clock))
        if mended is not None and mended is not values:
            point, rest = np.split(mended, [self._first.master.columns])
            change = whole.cost @ (mended - values)
            slight = (abs(change) if violation is None else change) <= progress.allowance(tolerances.LINEAR_GAP)
            if slight and self._first.subproblems.admit(point, rest):
                found = Incumbent(point, np.array([whole.cost[len(point) :] @ rest]), lambda: rest)
                if violation is None:  # the value and the bound stand, since noise is worth less than the gap
                    progress.incumbent = found
                else:
                    progress.upper = np.inf
                    progress.take(found)
                violation = None
        if violation is not None:
            values = values * violation.columns
            values = values * (np.abs(values) > _NOTICED * np.abs(values).max(initial=0.0))
            return (may_rescale and self._reduced.rescaled(values, needed=True)) or self._withheld()
        sizes = np.abs(values[(values != whole.lower) & (values != whole.upper) & ~whole.integer])
        # Beside coefficients that are far apart, one huge value shows that its size was misjudged.
        huge = sizes.max(initial=0.0) > _HUGE and (np.median(sizes) > _HUGE or has_big_m(whole))
        if may_rescale and (status is Status.STALLED or huge):
            return self._reduced.rescaled(values * (np.abs(values) > _NOTICED), needed=False) or status
        return status

    def _within_limits(self) -> bool:
        scaled, incumbent = self._reduced.scaled, self._progress.incumbent
        return incumbent is None or (
            scaled.master.admits(incumbent.point) and scaled.subproblems.admit(incumbent.point, incumbent.values())
        )

    def _withheld(self) -> Status:
        self._observer.note("The best point found violates the model's rows, and is withheld.")
        self._progress.incumbent, self._progress.upper = None, np.inf
        return Status.STALLED

    def _outcome(self, status: Status, message: str) -> Outcome:
        progress, session, incumbent = self._progress, self._session, self._progress.incumbent
        if progress.history and incumbent is not None:
            progress.history[-1].update(progress.snapshot())
        duals = self._whole.duals if progress.solved_whole else self._duals
        if status in _LIMITS and not progress.solved_whole and self._session is not None:
            duals = self._session.duals_at_hand()
        return Outcome(
            status=status,
            objective=None if incumbent is None else progress.in_model_terms(progress.upper),
            bound=progress.bound,
            values=None if incumbent is None else np.append(incumbent.point, incumbent.values()),
            duals=None
            if duals is None or status not in (Status.OPTIMAL, *_LIMITS)
            else -duals
            if self._settings.maximize
            else duals,
            subproblems=len(self._first.subproblems),
            optimality_cuts=progress.optimality_cuts,
            feasibility_cuts=progress.feasibility_cuts,
            history=progress.history,
            message=message,
            cuts=None if session is None else session.store.everything(session.layout.theta_lower),
            groups=None if session is None or session.oracle.aggregation.by_commodity else session.oracle.group,
            master=None if session is None else session.layout.master,
            learnt=learnt(session) if session is not None and self._settings.remember else None,
            solved_whole=progress.solved_whole,
        )
