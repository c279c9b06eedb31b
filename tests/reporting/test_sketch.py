import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_benders as benders
from examples import facility_location
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.two_stage import TwoStage
from pyomo_benders.reporting.sketch import BLOCK, LINKING, MASTER, SHOWN, sketch_stages
from pyomo_benders.reporting.summary import summary_of
from tests.arrays import arrays
from tests.reporting.runs import columns
from tests.support import RandomModel, two_stage


@given(st.integers(0, 2**32))
def test_a_small_matrix_is_drawn_entry_by_entry(seed):
    problem = arrays(RandomModel(seed, integer=True).pyomo())
    expected = np.full(problem.extensive_form().matrix.shape, BLOCK)
    expected[:, : problem.master.columns] = LINKING
    expected[: problem.master.rows] = MASTER
    found = sketch_stages(problem)
    assert np.array_equal(found.cells(), expected * (problem.extensive_form().matrix.toarray() != 0))
    assert "scale" not in found.caption()


def test_a_large_matrix_is_binned_and_its_master_stays_visible():
    problem = arrays(facility_location.build(facility_location.generate(10, 60)))
    found, whole = sketch_stages(problem), problem.extensive_form().matrix.tocoo()
    master, block = found.parts
    assert (len(master.column_cells), found.rows, found.columns) == (10, *whole.shape) and max(found.shape) < 150
    expected = np.zeros(found.shape, bool)
    column = np.where(whole.col < 10, whole.col, 10 + (whole.col - 10) * len(block.column_cells) // block.columns)
    expected[whole.row * found.shape[0] // whole.shape[0], column] = True
    assert np.array_equal(found.cells() > 0, expected)


def test_of_a_million_scenarios_only_the_first_are_written_out(monkeypatch):
    one = arrays(two_stage({}, [(0, None)], lambda x, y: [y >= x], lambda x, y: y))
    many, asked = Scenarios(*one.subproblems.arrays(0, 1), np.full(10**6, 1e-6)), []
    monkeypatch.setattr(many, "arrays", lambda *span: asked.append(span) or Scenarios.arrays(many, *span))
    found = sketch_stages(TwoStage(one.master, many))
    assert asked == [(0, SHOWN)] and len(found.filled) < 100
    assert found.caption() == f"The master and the first {SHOWN} of 1,000,000 subproblems."


@pytest.mark.parametrize(("limits", "second"), [((1, 2), "part[1]"), ((1, 1), "the same as part[0]")])
def test_blocks_that_are_tied_by_a_row(limits, second):
    m = pyo.ConcreteModel()
    m.part = pyo.Block([0, 1])
    for k, part in m.part.items():
        part.x = pyo.Var([0, 1], bounds=(0, None))
        part.limit = pyo.Constraint(expr=part.x[0] + part.x[1] <= limits[k])
    m.tie = pyo.Constraint(expr=m.part[0].x[1] + m.part[1].x[1] <= 1)
    m.total = pyo.Objective(expr=-sum(part.x[0] + 2 * part.x[1] for part in m.part.values()))
    benders.subproblem(m.part)
    found = summary_of(columns(m)).sketch
    assert [part.name for part in found.parts] == ["master", "part[0]", second]
    assert found.cells().tolist() == [[0, LINKING, 0, LINKING], [BLOCK, BLOCK, 0, 0], [0, 0, BLOCK, BLOCK]]
