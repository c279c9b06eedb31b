"""Carry what a caller gives and gets between the model's units and those of the scaled problem."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_benders.oracles.external import Judge, Objection
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.rows import from_rows
from pyomo_benders.reductions.scaling import TwoStageScaling, repeated, scaled_cuts
from pyomo_benders.search.checkpoint import Saved
from pyomo_benders.search.settings import Outcome, Settings


def scaled_settings(settings: Settings, scaling: TwoStageScaling) -> Settings:
    """The settings with their points, cuts and functions in terms of the scaled variables."""
    if not scaling:
        return settings
    columns, measure = scaling.master.columns, settings.cuts

    def measure_in_model_units(coefficients: Array) -> object:
        return measure(coefficients / np.append(columns, 1.0))

    return replace(
        settings,
        start=None if settings.start is None else settings.start / columns,
        known_cuts=None if settings.known_cuts is None else scaled_cuts(settings.known_cuts, columns),
        externals=[partial(_judged, judge, columns) for judge in settings.externals],
        resume=settings.resume and _scaled_resumption(settings.resume, scaling),
        cuts=measure_in_model_units if callable(measure) else measure,
    )


def _scaled_resumption(saved: Saved, scaling: TwoStageScaling) -> Saved:
    if (change := saved.cost_change) is not None:
        saved = replace(saved, cost_change=change * repeated(scaling.recourse.columns, len(change)))
    return scaled_saved(saved, scaling.master.columns, scaling.recourse.rows)


def _judged(judge: Judge, columns: Array, point: Array) -> Objection | None:
    if (objection := judge(point * columns)) is None:
        return None
    return Objection(
        scaled_cuts(objection.cuts, columns), None if objection.raised is None else objection.raised / columns
    )


def scaled_saved(saved: Saved, columns: Array, rows: Array | None = None) -> Saved:
    """In variables of which the present ones are these multiples.

    Multipliers are kept if `rows` has the factors of the subproblems' rows, or of one scenario's.
    """

    def scaled(cuts: Cuts) -> Cuts:
        weights, result = cuts.multipliers, scaled_cuts(cuts, columns)
        if weights is None or rows is None:
            return result
        entries = weights.data / rows[weights.indices % len(rows)] if len(rows) else weights.data
        return replace(result, multipliers=from_rows(entries, weights.indices, weights.indptr, weights.shape[1]))

    return replace(
        saved,
        cuts=scaled(saved.cuts),
        stale=None if saved.stale is None else scaled(saved.stale),
        lower=saved.lower / columns,
        upper=saved.upper / columns,
        point=None if saved.point is None else saved.point / columns,
        center=None if saved.center is None else saved.center / columns,
    )


def in_model_units(outcome: Outcome, scaling: TwoStageScaling, master: Program) -> Outcome:
    """`master` is the model's own."""
    columns, fixed = scaling.master.columns, outcome.master
    return replace(
        outcome,
        values=None if outcome.values is None else scaling.values(outcome.values),
        duals=None if outcome.duals is None else scaling.duals(outcome.duals),
        cuts=outcome.cuts if outcome.cuts is None or not scaling else scaled_cuts(outcome.cuts, 1 / columns),
        learnt=outcome.learnt and scaled_saved(outcome.learnt, 1 / columns, 1 / scaling.recourse.rows),
        master=None
        if fixed is None
        else replace(
            master,
            lower=np.maximum(master.lower, fixed.lower * columns),
            upper=np.minimum(master.upper, fixed.upper * columns),
        ),
    )
