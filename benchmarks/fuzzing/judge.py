"""Solve one random model, and compare the answer with what the oracle knows."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_benders as benders
from benchmarks.fuzzing import flows, general, hard_numbers, structures
from benchmarks.fuzzing.oracle import Dense, truth

FAMILIES = {
    family.__name__.lower(): family
    for family in (
        hard_numbers.big_m,
        hard_numbers.switches,
        hard_numbers.penalties,
        hard_numbers.budgets,
        hard_numbers.spending,
        hard_numbers.tariffs,
        hard_numbers.lazy,
        hard_numbers.mixed,
        hard_numbers.either_or,
        structures.location,
        structures.network,
        structures.shared,
        structures.accounts,
        general.linear,
        general.integer_recourse,
        general.risk,
        general.convex,
        general.Robust,
        general.mixed_linking,
        general.integer_risk,
        structures.assignment,
        flows.supply_chain,
        flows.sites,
        flows.dispatch,
    )
}


@dataclass
class Verdict:
    """`fault` says what is false about the answer, and is empty if nothing is."""

    status: str
    fault: str = ""
    highs_solves: bool = True
    solved_whole: bool = False


def judge(family, seed, units=None, **options):
    """With `units`, the package gets the model in those, and the oracle as it was drawn."""
    options = {"threads": 1, "time_limit": 30} | options
    drawn = FAMILIES[family](seed)
    model = drawn.whole() if family == "robust" else drawn
    variables = list(model.component_data_objects(pyo.Var))
    dense, sense = Dense.of(model, variables), int(model.total.sense)
    if family == "robust":
        results, point = _solve_robust(drawn, units, options), None
    else:
        results, point = _solve(model, variables, dense, units, options)
    scale = sense / (units.objective if units else 1)
    bounds = (results.problem.lower_bound, results.problem.upper_bound)[::sense]
    status, known = str(results.solver.termination_condition), truth(dense)
    fault = _fault(dense, known, status, *(scale * bound for bound in bounds), point)
    return Verdict(status, fault, known.highs_solves, getattr(results.solver, "solved_whole", False) is True)


def _solve(model, variables, dense, units, options):
    if units:
        units.apply(model)
    results = pyo.SolverFactory("benders").solve(model, load_solutions=False, **options)
    if not len(results.solution):
        return results, None
    for v in variables:
        v.value = None
    model.solutions.load_from(results)
    values = [np.nan if v.value is None else v.value * (units.columns[v] if units else 1) for v in variables]
    return results, np.where(np.isnan(values), np.clip(0, dense.lower, dense.upper), values)


def _solve_robust(drawn, units, options):
    model = drawn.first_stage()

    def recourse(block, outcome):
        cost = drawn.recourse(model, block, outcome)
        if not units:
            return cost
        units.apply(block)
        return units.objective * units.substituted(cost)

    if units:
        units.by_name()  # so that every outcome's block gets the same units
        units.apply(model)
    return benders.distributionally_robust(
        model, recourse, drawn.samples, drawn.support, radius=drawn.radius, method=drawn.method, **options
    )


def _fault(dense, known, status, bound, objective, point):
    if point is not None and not dense.admits(point, 1e-5):
        return "the point violates the rows"
    if status == "unbounded":
        return "" if known.unbounded else "false unbounded"
    if status == "infeasible":
        return "" if known.best is None else "false infeasible"
    if known.unbounded:
        return f"a bound of {bound} on an unbounded model" if bound > -np.inf else ""
    ours = None if point is None else dense.completed(point)
    exact = point if point is not None and dense.admits(point, 1e-13) else None
    checked = [found for found in (known.best, ours, exact) if found is not None]
    if not checked:
        return "a point where the oracle finds none" if objective < np.inf else ""
    best = min(checked, key=dense.value)
    least = dense.value(best)
    size = np.abs(dense.matrix[0] * best).sum() + dense.squares[0] @ best**2
    noise, gap = 2e-6 * size + 1e-6, 1e-4 * abs(least) * (dense.integer.any() or point is None)
    if point is not None and abs(dense.value(point) - objective) > noise + 1e-9 * abs(objective):
        return f"the objective is given as {objective}, but is {dense.value(point)} at the point"
    if bound > least + noise:
        return f"the bound {bound} passes a point of {least}"
    if objective < least - noise - gap:
        return f"the objective {objective} is below the best checked one, {least}"
    if status == "optimal" and not objective <= least + 1.01 * gap + noise:
        return f"false optimal: {objective}, where a point has {least}"
    return ""
