"""Find the frontier of a problem in arrays: the two ends by the engine, and then every weight between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.backends.highs import Highs
from pyomo_benders.methods.frontier.master import WeightedMaster
from pyomo_benders.methods.frontier.parametric import Unproved
from pyomo_benders.methods.frontier.problem import BiObjective, Certificate, mix
from pyomo_benders.methods.frontier.sums import WeightedSums
from pyomo_benders.methods.frontier.walk import Vertex, coincide, vertices, walk
from pyomo_benders.methods.options import solver_for
from pyomo_benders.search.settings import Outcome, Settings

METHODS = ("auto", "bbsa", "dichotomic")

# A point must stand out from its neighbours' chord by this share of the objectives' terms. A basis gives its
# point to almost all digits; the engine's points are as good as the gap that it can be asked to close.
_BASIS_RESOLUTION, _ENGINE_RESOLUTION = 1e-10, 1e-7
# Points nearer than this in both objectives are one: HiGHS's tolerance can put that much between two copies.
_SAME = 1e-8
# An unfinished search confirms a point that is optimal over weights at least this far apart.
_LEAST_WIDTH = 1e-7
# A sweep sums its cuts in this many groups at most. More groups make a heavier master, fewer make more rounds.
_GROUPS = 32
# Solutions are kept whole until they hold this many numbers. Of later ones, only the master's part is.
_MEMORY = 20_000_000


class Search:
    """After `run`, `vertices` has the confirmed points, and `unbounded` lists the objectives without an optimum."""

    def __init__(self, problem: BiObjective, method: str, settings: Settings, clock: Clock) -> None:
        self._problem, self._settings, self._clock = problem, settings, clock
        self.integer = bool(problem.whole.integer.any())
        self._lp = solver_for(settings, integer=False)
        plain = replace(settings, mip_solver_options={})
        in_highs = isinstance(self._lp, Highs) and isinstance(solver_for(plain, integer=True), Highs)
        self._parametric = in_highs and not self.integer and problem.master.columns + len(problem.subproblems) > 0
        self.method = self._choose(method, in_highs)
        self.resolution = _BASIS_RESOLUTION if self._parametric else _ENGINE_RESOLUTION

        if self._parametric:
            # Only the ends go to the engine, and the master then makes them exact.
            aggregation = _GROUPS if settings.aggregation == "auto" else settings.aggregation
            settings = replace(settings, aggregation=aggregation, rel_gap=_ENGINE_RESOLUTION, abs_gap=None)
        elif settings.rel_gap is None:
            settings = replace(settings, rel_gap=_ENGINE_RESOLUTION / 10)
        self._sums = WeightedSums(problem, settings, clock)
        self._master: WeightedMaster | None = None
        self._found: list[Certificate] = []
        self.reach = 1.0
        self.iterations = 0
        self.unbounded: list[int] = []
        self.vertices: list[Vertex] = []

    def _choose(self, method: str, in_highs: bool) -> str:
        if method == "bbsa" and self.integer:
            raise ValueError(
                "method='bbsa' follows the bases of an LP, and this model has integer variables. Use "
                "method='dichotomic' for its supported points, or relax them."
            )
        if method == "bbsa" and not in_highs:
            raise ValueError(
                "method='bbsa' follows the bases of HiGHS. Leave lp_solver and mip_solver at 'auto', or use "
                "method='dichotomic'."
            )
        if method != "auto":
            return method
        # A sweep visits every point, even those that a gap would let it skip.
        return (
            "bbsa" if self._parametric and not self._settings.rel_gap and not self._settings.abs_gap else "dichotomic"
        )

    @property
    def cuts(self) -> tuple[int, int]:
        """How many optimality cuts and feasibility cuts were made."""
        makers: list[WeightedSums | WeightedMaster] = [self._sums, self._master] if self._master else [self._sums]
        return sum(each.optimality_cuts for each in makers), sum(each.feasibility_cuts for each in makers)

    def run(self, report: Callable[[Certificate], None]) -> Status:
        """`report` hears of each new point, by falling weight. It may raise Stop."""
        status, kept = Status.OPTIMAL, 0
        try:
            first, last = self._ends()
            for found in walk(first, last, self._between, self._allowance, self.method == "bbsa"):
                self.reach = min(self.reach, found.low)
                if not self._found or not coincide(self._found[-1], found, max(self.resolution, _SAME)):
                    kept += len(found.values)
                    part = found.values[: self._problem.master.columns].copy()
                    self._found.append(found if kept <= _MEMORY else replace(found, values=part))
                    report(found)
        except Stop as stop:
            status = stop.status
        self.vertices = vertices(self._found, self.resolution)
        if status is not Status.OPTIMAL:
            confirmed = [vertex for vertex in self.vertices if vertex.high > self.reach + _LEAST_WIDTH]
            self.vertices = [replace(vertex, low=max(vertex.low, self.reach)) for vertex in confirmed]
        return status

    def _ends(self) -> tuple[Certificate, Certificate]:
        ends: list[Outcome] = []
        for k, weight in enumerate((1.0, 0.0)):
            self._count()
            ends.append(self._sums.outcome(weight, self._settings.start))
            if ends[k].status is Status.UNBOUNDED:
                self.unbounded.append(k)
            elif ends[k].status is not Status.OPTIMAL and not self.unbounded:
                raise Stop(ends[k].status)
        if self.unbounded:
            raise Stop(Status.UNBOUNDED)
        if self._parametric:
            self._master = WeightedMaster(self._problem, ends, self._lp, self._clock)
        last = self._exact(0.0, ends[1])
        return self._exact(1.0, ends[0]), last

    def _exact(self, weight: float, end: Outcome) -> Certificate:
        assert end.values is not None
        return self._by_master(weight) or self._problem.certificate(end.values, weight, weight)

    def _between(self, weight: float, left: Certificate) -> Certificate:
        self._count()
        return self._by_master(weight) or self._sums.solve(weight, left.values[: self._problem.master.columns])

    def _by_master(self, weight: float) -> Certificate | None:
        """None leaves the weight to the engine, which has remedies for bad numbers."""
        try:
            return None if self._master is None else self._master.solve(weight)
        except Unproved:
            return None

    def _count(self) -> None:
        self._clock.check()
        if self.iterations == self._settings.iteration_limit:
            raise Stop(Status.ITERATION_LIMIT)
        self.iterations += 1

    def _allowance(self, weight: float, left: Certificate, right: Certificate) -> float:
        """How far below a chord the frontier may still lie. As in a solve, a constant never loosens it."""
        noise, value = self.resolution * float(mix(weight, left.size)), left.at(weight)
        if left.low == 1 or right.high == 0:
            return noise  # an end may be weakly dominated, which no gap excuses
        size = min(abs(value), abs(value + float(mix(weight, self._problem.offsets))))
        return max(
            noise,
            (self._settings.rel_gap or 0.0) * size,
            (self._settings.abs_gap or 0.0) / self._problem.unit(weight),
        )
