"""The file of results. It has one line of JSON for each run or study, and a later line replaces an earlier one."""

import json
import math
import os
import platform
import re
import subprocess
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path


@dataclass(frozen=True)
class Run:
    """`ending` is "optimal", "stopped", "unsuited" for the given `reason`, or else says how the run failed.

    `objective` and `bound` are those of the minimization. A stopped run's `seconds` are its limit.
    """

    ending: str
    seconds: float
    limit: float
    megabytes: int = 0
    objective: float | None = None
    bound: float | None = None
    solved_whole: bool = False
    reason: str = ""
    machine: str = ""
    commit: str = ""

    @property
    def optimal(self):
        return self.ending == "optimal"

    @property
    def timed(self):
        """Whether its seconds say anything about the solver's speed."""
        return self.ending in ("optimal", "stopped")

    @property
    def gap(self):
        if self.objective is None or self.bound is None or not math.isfinite(self.objective - self.bound):
            return None
        return (self.objective - self.bound) / max(abs(self.objective), 1e-10)

    def settles(self, limit):
        """Whether a new run with this limit would tell nothing new."""
        return self.ending in ("optimal", "unsuited") or (self.ending == "stopped" and self.limit >= limit)


@dataclass(frozen=True)
class Report:
    """What a study has printed."""

    text: str
    limit: float
    machine: str = ""
    commit: str = ""


class Results:
    """With a `path` of None, nothing is read or written."""

    def __init__(self, path):
        self._path, self._runs, self.reports = path, {}, {}
        text = path.read_text(encoding="utf-8") if path and path.exists() else ""
        self._cut_off = bool(text) and not text.endswith("\n")
        for line in text.splitlines():
            try:
                fields = json.loads(line)
            except json.JSONDecodeError:  # it was cut off as it was written
                continue
            if study := fields.pop("study", None):
                self.reports[study] = Report(**fields)
            else:
                self._keep(fields.pop("family"), fields.pop("instance"), fields.pop("solver"), Run(**fields))

    def of(self, family, instance):
        """The runs by solver."""
        return self._runs.get((family.key, instance.name), {})

    def add(self, family, instance, solver, run):
        self._keep(family.key, instance.name, solver, run)
        self._append({"family": family.key, "instance": instance.name, "solver": solver, **asdict(run)})

    def add_report(self, study, report):
        self.reports[study.name] = report
        self._append({"study": study.name, **asdict(report)})

    def _append(self, fields):
        if self._path is not None:
            with open(self._path, "a", encoding="utf-8") as file:
                file.write("\n" * self._cut_off + json.dumps(fields) + "\n")
            self._cut_off = False

    def _keep(self, family, instance, solver, run):
        self._runs.setdefault((family, instance), {})[solver] = run


def machine():
    """The hardware and the versions of the solvers, in words."""
    gigabytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    versions = ", ".join(f"{name} {version(name)}" for name in ("highspy", "PySCIPOpt", "Pyomo"))
    return f"{os.cpu_count()} cores of {_processor()} with {gigabytes:.0f} GB ({versions})"


def _processor():
    """Virtual machines give processors of different speeds the same name, so their numbers are added to it."""
    listing = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"^(.+?)\s*: (.*)", listing.read_text(), re.MULTILINE)) if listing.exists() else {}
    numbers = (
        f" (family {fields['cpu family']}, model {fields['model']})" if {"cpu family", "model"} <= {*fields} else ""
    )
    return fields.get("model name", platform.machine()) + numbers


def commit():
    try:
        words = ["git", "rev-parse", "--short", "HEAD"]
        return subprocess.run(words, cwd=Path(__file__).parent, capture_output=True, text=True).stdout.strip()
    except FileNotFoundError:
        return ""
