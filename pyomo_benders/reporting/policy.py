"""A run over many stages, in words and as the result that the log and the reports take."""

from __future__ import annotations

from pyomo_benders.backends.clock import Status
from pyomo_benders.errors import counted
from pyomo_benders.multistage.graph import Graph
from pyomo_benders.multistage.training import Training
from pyomo_benders.search.settings import Outcome


def describe_graph(graph: Graph) -> str:
    digits = graph.nodes.bit_length() * 3 // 10
    nodes = counted(graph.nodes, "node") if digits < 12 else f"over 1e{digits - 1} nodes"
    largest = max((stage.program.columns - stage.incoming, stage.program.rows) for stage in graph.stages)
    return (
        f"{counted(len(graph.levels), 'stage')}, {nodes}, {counted(len(graph.futures) - 1, 'cost-to-go function')}\n"
        f"The largest stage: {counted(largest[0], 'variable')}, {counted(largest[1], 'constraint')}. "
        f"The largest state: {counted(max(stage.incoming for stage in graph.stages), 'variable')}."
    )


def explain(training: Training) -> str:
    """The status, and what is proved."""
    status, culprit = training.status, training.culprit
    if status is Status.OPTIMAL:
        return "Optimal."
    if status is Status.INFEASIBLE:
        if culprit:
            return f"Infeasible. The constraints of {culprit} cannot be met, whatever is decided before."
        return "Infeasible. No decisions in the first stage keep all later stages feasible."
    if culprit:
        proved = status is Status.UNBOUNDED
        return f"{'Unbounded' if proved else 'No bound'}. The objective improves without end in {culprit}" + (
            "." if proved else ", but it was not settled whether the whole problem is feasible and unbounded."
        )
    text = "Converged" if status is None else status.value.capitalize()
    text += f". The bound of {training.bound:.10g} is proved."
    if training.best is None:
        text += " The tree was not evaluated in full, so only a simulation tells the policy's cost."
    if status is Status.STALLED and training.engine.graph.integer:
        text += " With integer stages, cuts are sure to close the gap only if all state variables are binary."
    return text


def outcome_of(training: Training) -> Outcome:
    """Without values and duals. A bound that has converged without a proof counts as stalled."""
    optimality, feasibility = training.engine.cuts
    return Outcome(
        training.status or Status.STALLED,
        None if training.best is None else training.in_model_terms(training.upper),
        training.bound,
        subproblems=min(training.engine.graph.nodes - 1, 2**63 - 1),
        optimality_cuts=optimality,
        feasibility_cuts=feasibility,
        history=training.history,
        message=explain(training),
    )
