"""The log of a solve: the partition, a table of iterations, and where the time went."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TextIO

import numpy as np

from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.errors import counted
from pyomo_benders.executor import every
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.search.settings import Observer, Outcome, Record

_HEADER = (
    f"{'iteration':>9}  {'phase':<6} {'lower bound':>16} {'upper bound':>16} {'gap':>9} {'cuts':>8} {'seconds':>8}"
)
# After the first lines, one is written only for a new phase, a new incumbent, or after this many seconds.
_FIRST_LINES, _PAUSE = 10, 1.0
_LISTED = 5
# After so many silent seconds, the streams are told that the solve is still going on.
_SILENCE = 5.0


def describe_partition(problem: TwoStage) -> str:
    master, subproblems = problem.master, problem.subproblems
    lines = [
        f"Master: {counted(master.columns, 'variable')} ({int(master.integer.sum()):,} integer), "
        f"{counted(master.rows, 'constraint')}"
    ]
    rows, columns = np.diff(subproblems.row_start), np.diff(subproblems.column_start)
    if not len(subproblems):
        return lines[0] + "\n0 subproblems"
    lines.append(
        f"{counted(len(subproblems), 'subproblem')}: {counted(int(columns.sum()), 'variable')}, "
        f"{counted(int(rows.sum()), 'constraint')}"
    )
    for k in range(min(len(subproblems), _LISTED)):
        lines.append(f"  {subproblems.name(k)}: {counted(columns[k], 'variable')}, {counted(rows[k], 'constraint')}")
    if len(subproblems) > _LISTED:
        lines.append(f"  and {len(subproblems) - _LISTED:,} more; the largest has {counted(columns.max(), 'variable')}")
    return "\n".join(lines)


class Log(Observer):
    """Writes to the streams as the solve goes, and keeps the text."""

    _header = _HEADER

    def __init__(self, streams: Sequence[TextIO], maximize: bool = False) -> None:
        self._streams, self._lines = streams, list[str]()
        self._incumbent = "lower_bound" if maximize else "upper_bound"
        self._shown: Record | None = None
        self._lock, self._written = threading.Lock(), time.monotonic()

    @property
    def text(self) -> str:
        return "".join(self._lines)

    def note(self, text: str) -> None:
        self._lines.append(text + "\n")
        self._write(text)

    def _write(self, text: str) -> None:
        with self._lock:
            self._written = time.monotonic()
            for stream in self._streams:
                stream.write(text + "\n")
                stream.flush()

    def never_silent(self, clock: Clock) -> AbstractContextManager[None]:
        """Inside, a long step gives a line on the streams every few seconds. The text does not keep those."""

        def watch() -> None:
            if time.monotonic() - self._written >= _SILENCE:
                activity = "" if clock.activity == "other" else f" ({clock.activity})"
                self._write(f"Still working after {clock.elapsed:.0f} s{activity}.")

        return every(_SILENCE / 5, watch) if self._streams else nullcontext()

    def iteration(self, record: Record) -> None:
        last = self._shown
        if last is None or record["iteration"] <= _FIRST_LINES or record["phase"] != last["phase"]:
            self._row(record)
            return
        waited = record["seconds"] - last["seconds"]
        if waited >= _PAUSE or (record[self._incumbent] != last[self._incumbent] and waited >= _PAUSE / 10):
            self._row(record)

    def _row(self, record: Record) -> None:
        if self._shown is None:
            self.note(f"\n{self._header}\n{'-' * len(self._header)}")
        self._shown = dict(record)
        self.note(self._line(record))

    def _line(self, record: Record) -> str:
        return (
            f"{record['iteration']:>9}  {record['phase']:<6} {record['lower_bound']:>16.10g} "
            f"{record['upper_bound']:>16.10g} {percent(record['gap']):>9} "
            f"{record['optimality_cuts'] + record['feasibility_cuts']:>8} {record['seconds']:>8.2f}"
        )

    def _end_table(self, outcome: Outcome) -> None:
        if outcome.history:
            last, shown = outcome.history[-1], self._shown or {}
            if any(last[key] != shown.get(key) for key in ("iteration", "lower_bound", "upper_bound")):
                self._row(last)
            self.note("-" * len(self._header))

    def finish(self, outcome: Outcome, clock: Clock, status: str = "") -> None:
        """A `status` is told in place of the outcome's, and without advice."""
        self._end_table(outcome)
        result = f"Status: {status.replace('_', ' ') or outcome.status.value}."
        if outcome.objective is not None and outcome.gap is not None:
            result += f" Objective {outcome.objective:.10g}, bound {outcome.bound:.10g}, gap {percent(outcome.gap)}."
        result += outcome.message.partition(".")[2]
        if outcome.status is Status.STALLED and not status:
            result += " The solvers could not close the gap: rescale the model, or loosen rel_gap."
        self.note(result)
        self.note(
            f"{counted(outcome.iterations, 'iteration')}, {counted(outcome.optimality_cuts, 'optimality cut')}, "
            f"{counted(outcome.feasibility_cuts, 'feasibility cut')}."
        )
        spent = {activity: seconds for activity, seconds in clock.spent.items() if activity != "other"}
        spent["other"] = max(0.0, clock.elapsed - sum(spent.values()))
        shares = ", ".join(f"{activity} {seconds:.2f}" for activity, seconds in spent.items())
        self.note(f"Time: {clock.elapsed:.2f} s ({shares}).")


def percent(gap: float) -> str:
    return f"{gap:.3%}" if math.isfinite(gap) and gap < 10 else "-"
