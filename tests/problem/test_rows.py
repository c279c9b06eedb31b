"""Against SciPy's own constructor and indexing."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pyomo_benders.problem.rows import from_rows, take_rows


@given(seed=st.integers(0, 2**32), rows=st.sampled_from([1, 7, 6000]), taken=st.sampled_from([0, 1, 9, 7000]))
def test_taken_rows(seed, rows, taken):
    rng = np.random.default_rng(seed)
    dense, chosen = rng.integers(-1, 2, (rows, 4)) * 1.5, rng.integers(0, rows, taken)
    found = take_rows(sparse.csr_array(dense), chosen)
    found.check_format(full_check=True)
    assert np.array_equal(found.toarray(), dense[chosen])


def test_matrices_of_one_shape_share_nothing():
    first = from_rows(np.array([1.0, 2.0]), np.array([0, 1]), np.array([0, 2]), 2)
    assert first.has_canonical_format
    second = from_rows(np.array([3.0, 4.0, 5.0]), np.array([1, 0, 1]), np.array([0, 3]), 2)
    second.sum_duplicates()
    assert second.data.tolist() == [4.0, 8.0]
    assert first.toarray().tolist() == [[1.0, 2.0]]
