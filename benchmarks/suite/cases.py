"""What the suite's list is made of: families of instances, each with the source of its model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.timing import apart

OURS = "benders"


@dataclass(frozen=True)
class Model:
    """A function that builds a Pyomo model. `for_peers` builds another form of it, if the peers need one."""

    build: Callable
    for_peers: Callable | None = None
    nonlinear: bool = False

    def whole(self):
        return (self.for_peers or self.build)()


@dataclass(frozen=True)
class Files:
    """The SMPS files, or the one MPS or LP file, of a minimization. `sample` draws so many scenarios."""

    paths: tuple[Path, ...]
    sample: int | None = None

    @property
    def is_smps(self):
        return len(self.paths) > 1


@dataclass(frozen=True)
class LpFile:
    """A function that builds a Pyomo model, which the solvers get as an LP file without marks."""

    build: Callable

    def written(self, folder):
        path = Path(folder) / "model.lp"
        apart(_write, self.build, path)
        return Files((path,))


def _write(build, path):
    build().write(str(path))


@dataclass(frozen=True)
class Instance:
    """`optimum` is the published minimum, with its digits as published. Without a `gap`, solvers use their default.

    `papers` has the seconds that papers report, by the heading of their column.
    """

    name: str
    source: Model | Files | LpFile
    optimum: str | None = None
    gap: float | None = None
    papers: Mapping[str, float] = field(default_factory=dict)

    def missing_file(self):
        """A file that the instance needs and that is absent, or None."""
        given = self.source.paths if isinstance(self.source, Files) else getattr(self.source.build, "args", ())
        return next((path for path in given if isinstance(path, Path) and not path.exists()), None)


@dataclass(frozen=True)
class Family:
    """The first instance stands for the family in a short run, and `small` in a quick one.

    We are compared with the fastest of the `baseline` solvers.
    """

    key: str
    title: str
    instances: list[Instance]
    small: Instance
    baseline: tuple[str, ...] = ("HiGHS",)


def in_rounds(families):
    """The first instance of every family, then the second of every family, and so on."""
    for place in range(max((len(family.instances) for family in families), default=0)):
        for family in families:
            if place < len(family.instances):
                yield family, family.instances[place]
