import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_ipm.arrays import all_finite, dot, max_norm, one_norm, two_norm

SIZES = [1, 5, 127, 128, 20000]  # each length has its own routines


@pytest.mark.parametrize("size", [0, *SIZES])
@pytest.mark.parametrize("stride", [1, 2, -1])
def test_norms(size, stride):
    vector = np.random.default_rng(size).standard_normal(size * abs(stride))[::stride]
    assert max_norm(vector) == abs(vector).max(initial=0)
    assert_allclose(one_norm(vector), abs(vector).sum(), rtol=1e-13)
    assert_allclose(two_norm(vector), np.linalg.norm(vector), rtol=1e-13)
    assert_allclose(dot(vector, abs(vector)), vector @ abs(vector), atol=1e-9)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_a_value_that_is_not_finite_shows_wherever_it_stands(size, bad):
    for position in {0, size // 2, size - 1}:
        vector = np.ones(size)
        vector[position] = bad
        np.testing.assert_equal([max_norm(vector), one_norm(vector)], [abs(bad)] * 2)
        assert not all_finite(vector)


def test_huge_values_are_finite():
    with np.errstate(over="ignore"):
        assert all_finite(np.full((3, 2), 1e300))
