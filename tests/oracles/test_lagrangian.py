import numpy as np
from scipy import sparse

from pyomo_benders.oracles.lp.lagrangian import Lagrangian
from pyomo_benders.problem.program import Program
from pyomo_benders.problem.two_stage import Bundle


def test_rounding_errors_in_a_proof_make_no_cut_of_their_own():
    """y₀ + x ≥ 2 with y₀ ≤ 1, and apart from it y₁ ≥ 5. Any x ≥ 1 is feasible."""
    sides, free = np.array([2.0, 5.0]), np.full(2, np.inf)
    matrix, upper = sparse.eye_array(2, format="csr"), np.array([1, np.inf])
    program = Program(np.zeros(2), matrix, sides, free, np.zeros(2), upper, np.zeros(2, bool))
    bundle = Bundle("", program, sparse.csr_array([[1.0], [0.0]]), np.zeros(2, int), np.zeros(2, int), 1)
    cuts, _ = Lagrangian(bundle).split(np.array([1.0, 1e-13]), np.zeros(1))
    assert (cuts.at(np.ones(1)) <= 0).all() and (cuts.at(np.zeros(1)) > 0).any()


def test_terms_that_cancel_show_no_violation():
    """y = 0.1 + 0.2 and y = 0.3, which differ by rounding."""
    sides, matrix = np.array([0.1 + 0.2, 0.3]), sparse.csr_array(np.ones((2, 1)))
    program = Program(np.zeros(1), matrix, sides, sides, np.zeros(1), np.ones(1), np.zeros(1, bool))
    bundle = Bundle("", program, sparse.csr_array((2, 1)), np.zeros(2, int), np.zeros(1, int), 1)
    cuts, doubt = Lagrangian(bundle).split(np.array([1.0, -1.0]), np.zeros(1))
    assert 0 < cuts.constant[0] < doubt[0]
