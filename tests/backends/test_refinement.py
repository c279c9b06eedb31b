"""A violation below every tolerance is noise if it can be mended nearby, and real if it cannot."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.refinement import refined, strictest_factors
from pyomo_benders.problem.program import Program
from pyomo_benders.reductions.hidden import hidden_violation
from tests.reductions.test_scaling import program

# x ≥ 1e-8 and x ≤ 10·z, beside a variable that costs 1.
ROWS = program([[1, 0, 0], [1, -10, 0]], [1e-8, -np.inf], [np.inf, 0], [np.inf, 1, 1], [0, 1, 0])
ONES = np.ones(2)


def test_a_tiny_need_is_met_where_the_switch_is_on():
    assert hidden_violation(ROWS, np.array([0.0, 1, 1]), ONES).rows.tolist() == [0]
    assert refined(ROWS, np.array([0.0, 1, 0]), ONES, Clock()) == pytest.approx([1e-8, 1, 0], abs=1e-14)


def test_and_cannot_be_met_where_it_is_off():
    assert refined(ROWS, np.array([1e-8, 0, 1]), ONES, Clock()) is None


def test_noise_that_nothing_rests_on_is_no_violation():
    idle = program([[1, -10, 0]], [-np.inf], [0], [np.inf, 1, 1], [0, 1, 0])
    assert hidden_violation(idle, np.array([1e-8, 0, 1]), ONES[:1]) is None


@pytest.mark.parametrize(("room", "excused"), [(1.0, False), (0.0, True)])
def test_a_tiny_entry_is_excused_only_if_nothing_can_make_up_for_it(room, excused):
    matrix, one, values = sparse.csr_array([[1.0, -1e-9]]), np.ones(1), np.array([0.0, 40.0])
    program = Program(np.zeros(2), matrix, 0 * one, np.inf * one, values, np.array([room, 40.0]), values < 0)
    assert hidden_violation(program, values, one) is None
    assert (hidden_violation(program, values, strictest_factors(program, values, one, Clock())) is None) == excused
