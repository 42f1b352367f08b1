import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import csr_array

from scipy_ipm.linalg.maps import Assembler, Scaler, Selector, Sparsifier
from scipy_ipm.linalg.matrix import column_range, row_maxima, to_dense

MATRIX = np.array([[1.0, 0, -2], [0, 0, 0], [0, 3, 4]])


def test_assembler_keeps_its_pattern_until_a_new_entry_appears():
    assemble = Assembler((3, 3))
    first = assemble([(csr_array(MATRIX), 0)])
    fewer = assemble([(csr_array(MATRIX * (MATRIX > 1)), 0)])
    more = assemble([(csr_array(MATRIX), 0), (csr_array(np.ones((2, 3))), 1)])
    assert fewer.pattern is first.pattern is not more.pattern
    assert_array_equal(to_dense(fewer), MATRIX * (MATRIX > 1))
    assert_array_equal(to_dense(more), MATRIX + np.array([[0], [1], [1]]))


def test_assembler_sums_duplicate_and_unsorted_entries():
    term = csr_array((np.array([1.0, 2, 4]), np.array([2, 0, 2]), np.array([0, 3])), (1, 3))
    assert_array_equal(to_dense(Assembler((1, 3))([(term, 0)])), [[2, 0, 5]])


def test_sparse_and_dense_operations_agree():
    weights, kept, sparse = np.array([2.0, 3, 5]), np.array([0, 2]), Sparsifier()(MATRIX)
    for matrix in (MATRIX, sparse):
        assert_array_equal(to_dense(Selector(kept, kept)(matrix)), [[1, -2], [0, 4]])
        assert_array_equal(
            to_dense(Scaler(weights, weights)(matrix)), MATRIX * np.outer(weights, weights)
        )
        assert_array_equal(row_maxima(matrix, weights), [10, 0, 20])
        assert_array_equal(column_range(matrix, weights), [[2, 15, 4], [2, 15, 20]])


@pytest.mark.parametrize("shape", [(5000, 31), (3, 40000)])
def test_row_maxima_of_a_matrix_that_is_taken_in_blocks(shape):
    rng = np.random.default_rng(0)
    matrix, weights = rng.standard_normal(shape), rng.uniform(1, 2, shape[1])
    assert np.array_equal(row_maxima(matrix, weights), (abs(matrix) * weights).max(axis=1))


def test_a_constant_matrix_is_selected_once():
    select = Selector(None, np.array([0, 2]))
    assert select(MATRIX) is select(MATRIX)
    assert_array_equal(select(2 * MATRIX), 2 * MATRIX[:, ::2])
