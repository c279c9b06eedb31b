"""`benders.frontier`: from a Pyomo model to its frontier, with the log."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.errors import counted, did_you_mean
from pyomo_benders.methods.decisions import for_many_solves
from pyomo_benders.methods.frontier.objectives import Reading, read_objectives
from pyomo_benders.methods.frontier.problem import Certificate
from pyomo_benders.methods.frontier.result import Frontier
from pyomo_benders.methods.frontier.search import METHODS, Search
from pyomo_benders.methods.options import start_values
from pyomo_benders.plugin.run import VERSION
from pyomo_benders.reporting.log import Log, describe_partition
from pyomo_benders.search.settings import Record, Settings

logger = logging.getLogger("pyomo_benders")

# After the first lines of the log, one is written only after this many seconds.
_FIRST_LINES, _PAUSE = 10, 1.0


def frontier(model: Any, first: Any, second: Any, *, method: str = "auto", **options: Any) -> Frontier:
    """Every non-dominated extreme point of two objectives; with integer variables, every supported one.

    An objective is an `Objective`, active or not and of either sense, or an expression, which is minimized.
    `method` is "bbsa", one parametric sweep over the weights, or "dichotomic", a bisection of them; "auto" takes
    the faster. The options are the solver's. The model is not changed until the result's `load` is called.
    """
    if method not in METHODS:
        hint = did_you_mean(method, METHODS)
        raise ValueError(f"Option method cannot be {method!r}: it must be {', '.join(map(repr, METHODS))}.{hint}")
    config = for_many_solves(options)
    clock = Clock(config.time_limit)
    with clock.catching_interrupts():
        with clock.charge("compile"):
            reading = read_objectives(model, first, second)
        settings = config.settings()
        if config.warmstart:
            values = start_values(reading.variables[: reading.problem.master.columns])
            settings = replace(settings, start=values / reading.units[: len(values)])
        search = Search(reading.problem, method, settings, clock)
        progress = _Progress(reading, search, settings, Log(config.tee or []), clock)
        status = search.run(progress.report)
    result = Frontier(reading, search, status, settings)
    progress.finish(result)
    if status is Status.UNBOUNDED:
        logger.warning("%s", result.message)
    return result


class _Progress:
    """Tells the log and the user's callback of each point as it is found."""

    def __init__(self, reading: Reading, search: Search, settings: Settings, log: Log, clock: Clock) -> None:
        self._reading, self._search, self._callback = reading, search, settings.callback
        self._log, self._clock = log, clock
        self._count, self._shown_at = 0, 0.0
        self._unshown: Record | None = None
        aims = [
            f"{'minimize' if sign > 0 else 'maximize'} {name}"
            for sign, name in zip(reading.signs, reading.names, strict=True)
        ]
        log.note(f"pyomo-benders {VERSION}\n{describe_partition(reading.problem.structure)}")
        log.note(f"Frontier: {', '.join(aims)}. Method: {search.method}.")

    def report(self, found: Certificate) -> None:
        problem, (optimality_cuts, feasibility_cuts) = self._reading.problem, self._search.cuts
        first, second = (self._reading.signs * problem.given_point(found.point) + 0.0).tolist()
        self._count += 1
        record = self._unshown = {
            "iteration": self._search.iterations,
            "weight": problem.given_weight(found.high),
            "first": first,
            "second": second,
            "optimality_cuts": optimality_cuts,
            "feasibility_cuts": feasibility_cuts,
            "seconds": self._clock.elapsed,
        }
        if self._count == 1:
            names = "".join(f" {name[:16]:>16}" for name in self._reading.names)
            header = f"{'iteration':>9} {'weight':>10}{names} {'cuts':>8} {'seconds':>8}"
            self._log.note(f"\n{header}\n{'-' * len(header)}")
        if self._count <= _FIRST_LINES or record["seconds"] >= self._shown_at + _PAUSE:
            self._show()
        if self._callback is not None and self._callback(dict(record)) is True:
            raise Stop(Status.INTERRUPTED)

    def _show(self) -> None:
        record, self._unshown = self._unshown, None
        if record is not None:
            self._shown_at = record["seconds"]
            self._log.note(
                "{iteration:>9} {weight:>10.6f} {first:>16.10g} {second:>16.10g} {cuts:>8} {seconds:>8.2f}".format(
                    cuts=record["optimality_cuts"] + record["feasibility_cuts"], **record
                )
            )

    def finish(self, result: Frontier) -> None:
        self._show()
        optimality_cuts, feasibility_cuts = self._search.cuts
        self._log.note(
            f"\n{result.message}\n{counted(result.iterations, 'weighted sum')}, "
            f"{counted(optimality_cuts, 'optimality cut')}, {counted(feasibility_cuts, 'feasibility cut')}, "
            f"{self._clock.elapsed:.2f} s."
        )
