"""A stochastic program as its files give it, and as a two-stage problem over chosen scenarios."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pyomo_benders.errors import ModelError
from pyomo_benders.formats.mps import MpsFile
from pyomo_benders.formats.names import distinct
from pyomo_benders.formats.smps.distribution import SAMPLE_ADVICE, Distribution, Outcomes
from pyomo_benders.formats.smps.periods import Periods
from pyomo_benders.formats.smps.stages import join, split
from pyomo_benders.formats.table import Table
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.two_stage import TwoStage

# The most rows, columns and entries, together, of scenarios that are written out side by side: about 2 GB.
MAX_WRITTEN_OUT = 3 * 10**7


def check_written_out(paths: Scenarios, limit: int, purpose: str) -> None:
    base = paths.base
    size = len(paths) * (base.rows + base.columns + base.matrix.nnz + paths.technology.nnz)
    if size > limit:
        raise ModelError(
            f"{len(paths):,} scenarios make {size:,} rows, columns and entries, "
            f"over the limit of {limit:,} for {purpose}; {SAMPLE_ADVICE}"
        )


@dataclass(frozen=True)
class Instance:
    """A two-stage problem, which minimizes, with the names and the sense that the files give it.

    `paths` has each scenario with all its later periods. With two periods these are the subproblems.
    With more, the subproblems have the rows and columns of `paths` that `kept` lists.
    """

    problem: TwoStage
    maximize: bool
    objective_name: str
    row_names: list[str]
    column_names: list[str]
    recourse_row_names: list[str]
    recourse_column_names: list[str]
    paths: Scenarios
    kept: tuple[Array, Array] | None = None
    periods: Periods | None = None

    def recourse_rows(self) -> list[tuple[str, str]]:
        """The scenario and the name of each row of the subproblems."""
        return self._labelled(self.recourse_row_names, self.kept[0] if self.kept else None)

    def recourse_columns(self) -> list[tuple[str, str]]:
        """Likewise for the columns. One that several scenarios share goes by the first of them."""
        return self._labelled(self.recourse_column_names, self.kept[1] if self.kept else None)

    def nodes(self) -> list[tuple[str, Array]]:
        """With more than two periods: the name of each later node, and its columns among the subproblems'."""
        if self.kept is None or self.periods is None:
            return []
        path, column = np.divmod(self.kept[1], len(self.recourse_column_names))
        keys = self.periods.of_column[self.periods.of_column > 0][column] * len(self.paths) + path
        order = np.argsort(keys, kind="stable")
        known, starts = np.unique(keys[order], return_index=True)
        pairs = (divmod(key, len(self.paths)) for key in known.tolist())
        names = [f"period {self.periods.names[t]!r} of scenario {self.paths.label(k)}" for t, k in pairs]
        return list(zip(names, np.split(order, starts[1:]), strict=True))

    def _labelled(self, names: list[str], kept: Array | None) -> list[tuple[str, str]]:
        labels = [self.paths.label(k) for k in range(len(self.paths))]
        if kept is None:
            return [(label, name) for label in labels for name in names]
        return [(labels[k // len(names)], names[k % len(names)]) for k in kept.tolist()]

    def all_column_names(self) -> list[str]:
        """The columns of the extensive form: X of the first stage, then Y of scenario S as `Y@S`."""
        return _joined(self.column_names, self.recourse_columns())

    def extensive_form(self) -> Table:
        check_written_out(self.paths, MAX_WRITTEN_OUT, "an extensive form")
        sizes = np.append(len(self.column_names), np.diff(self.problem.subproblems.column_start))
        return Table(
            self.problem.extensive_form(),
            self.maximize,
            _joined(self.row_names, self.recourse_rows()),
            self.all_column_names(),
            self.objective_name,
            np.repeat(np.arange(len(sizes)), sizes),
        )


def _joined(first: list[str], later: list[tuple[str, str]]) -> list[str]:
    return distinct(first + [f"{name}@{label}" for label, name in later])


@dataclass(frozen=True)
class StochasticProgram:
    """The three files, parsed. One of these gives any number of instances."""

    core: MpsFile
    periods: Periods
    distribution: Distribution

    def enumerate(self) -> Instance:
        return self.instance(self.distribution.enumerate())

    def sample(self, size: int, rng: np.random.Generator) -> Instance:
        return self.instance(self.distribution.sample(size, rng))

    def choose(self, sample: int | None, seed: int) -> Instance:
        """Over all scenarios, or over `sample` of them drawn with `seed`."""
        _check_seed(seed)
        return self.enumerate() if sample is None else self.sample(sample, np.random.default_rng(seed))

    def drawn(self, sample: int | None, seed: int) -> StochasticProgram:
        """The program whose scenarios are those that `choose` gives, without listing them."""
        _check_seed(seed)
        if sample is None:
            return self
        return replace(self, distribution=self.distribution.drawn(sample, np.random.default_rng(seed)))

    def instance(self, outcomes: Outcomes) -> Instance:
        table, periods = self.core.table, self.periods
        master, paths = split(self.core, periods, self.distribution.elements, outcomes)
        problem, kept = TwoStage(master, paths), None
        if len(periods.names) > 2:
            check_written_out(paths, MAX_WRITTEN_OUT, "more than two periods")
            subproblems, rows, columns = join(paths, periods, outcomes.nodes)
            problem, kept = TwoStage(master, subproblems), (rows, columns)
        return Instance(
            problem,
            table.maximize,
            table.objective_name,
            list(compress(table.row_names, periods.of_row == 0)),
            list(compress(table.column_names, periods.of_column == 0)),
            list(compress(table.row_names, periods.of_row > 0)),
            list(compress(table.column_names, periods.of_column > 0)),
            paths,
            kept,
            periods,
        )


def _check_seed(seed: int) -> None:
    if seed < 0:
        raise ModelError(f"the seed is {seed}; it cannot be negative")
