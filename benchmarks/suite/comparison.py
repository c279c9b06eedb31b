"""Judge the runs on an instance: whether their answers are right, and by how much we are ahead or behind."""

import math
import statistics
from dataclasses import dataclass

from benchmarks.suite.cases import OURS

# Solvers meet their constraints only to a tolerance, which can move an optimum by this share.
_TOLERANCE = 1e-5
_DEFAULT_GAP = 1e-4


@dataclass(frozen=True)
class Ratio:
    """A peer's time over ours. If the peer was stopped the true ratio may be higher, and if we were, lower."""

    value: float
    may_be_higher: bool = False
    may_be_lower: bool = False

    def __str__(self):
        sign = {(True, False): "> ", (False, True): "< ", (True, True): "~ "}.get(
            (self.may_be_higher, self.may_be_lower), ""
        )
        return f"{sign}{self.value:.{0 if self.value >= 10 else 1 if self.value >= 1 else 2}f}"

    @staticmethod
    def mean(ratios):
        value = statistics.geometric_mean(ratio.value for ratio in ratios)
        return Ratio(value, any(r.may_be_higher for r in ratios), any(r.may_be_lower for r in ratios))


class Comparison:
    """The runs on one instance, by solver."""

    def __init__(self, family, instance, runs):
        self.family, self.instance, self.runs, self.ours = family, instance, runs, runs.get(OURS)
        self._peers = {name: run for name, run in runs.items() if name != OURS and run.timed}

    @property
    def baseline(self):
        """The run of the fastest baseline solver, or None until all of them have been tried."""
        if any(name not in self.runs for name in self.family.baseline):
            return None
        runs = [self._peers[name] for name in self.family.baseline if name in self._peers]
        return min(runs, key=lambda run: (run.seconds, not run.optimal, _gap(run)), default=None)

    @property
    def compared(self):
        return self.ours is not None and self.baseline is not None

    @property
    def ratio(self):
        """None if neither has finished. A solve that ended with the whole model counts as 1 at best."""
        if not self.compared or self.fault or not (self.ours.optimal or self.baseline.optimal):
            return None
        value = self.baseline.seconds / self.ours.seconds
        if self.ours.solved_whole and value >= 1:
            return Ratio(1.0, may_be_lower=not self.ours.optimal)
        return Ratio(value, not self.baseline.optimal, not self.ours.optimal)

    @property
    def lost(self):
        """Whether the baseline was faster, or left the smaller gap where neither finished, or we failed."""
        if self.fault or not self.compared:
            return bool(self.fault)
        return _gap(self.baseline) < _gap(self.ours) if self.ratio is None else self.ratio.value < 1

    @property
    def fault(self):
        """What is amiss with our run, or None."""
        if self.ours is None:
            return None
        if not self.ours.timed:
            return self.ours.ending
        if self.ours.optimal and _gap(self.ours) > (self.instance.gap or _DEFAULT_GAP) + _TOLERANCE:
            return "optimal with an open gap"
        if self.instance.optimum is not None:
            return "WRONG" if self.misses_optimum(self.ours) else None
        peers = {name: run for name, run in self._peers.items() if name in self.family.baseline}
        others = [name for name, run in peers.items() if _exclude(self.ours, run) or _exclude(run, self.ours)]
        return f"CONTRADICTS {' and '.join(others)}" if others else None

    def is_from_elsewhere(self, run):
        """Whether a peer's run was made on another machine than ours."""
        return run is not None and self.ours is not None and run.machine != self.ours.machine

    def is_off(self, run):
        """Whether a peer's run contradicts the published optimum or, without one, our bounds."""
        if self.instance.optimum is not None:
            return self.misses_optimum(run)
        return self.ours is not None and (_exclude(self.ours, run) or _exclude(run, self.ours))

    def misses_optimum(self, run):
        optimum = float(self.instance.optimum)
        slack = 0.5 * 10.0 ** -len(self.instance.optimum.partition(".")[2]) + _TOLERANCE * abs(optimum)
        return not _lower(run) - slack <= optimum <= _upper(run) + slack

    @property
    def check(self):
        """What our answer was checked against."""
        if self.ours is None or self.fault:
            return self.fault or ""
        if self.instance.optimum is not None:
            return "published"
        agreeing = [run for run in self._peers.values() if not self.is_off(run)]
        if any(run.optimal for run in agreeing):
            return "peer"
        return (
            "peer's bounds" if any(math.isfinite(x) for run in agreeing for x in (_lower(run), _upper(run))) else "no"
        )


def _gap(run):
    return math.inf if run.gap is None else run.gap


def _lower(run):
    return -math.inf if run.bound is None else run.bound


def _upper(run):
    return math.inf if run.objective is None else run.objective


def _exclude(first, second):
    """Whether the first run's bound lies above a solution of the second."""
    return _lower(first) > _upper(second) + _TOLERANCE * abs(_upper(second)) + 1e-9
