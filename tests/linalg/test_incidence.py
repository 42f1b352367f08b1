import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_ipm.linalg.incidence import Incidence


@pytest.mark.parametrize(("height", "size"), [(0, 0), (3, 0), (4, 7), (90, 200), (50, 4000)])
def test_products_agree_with_the_matrix(height, size):
    rng = np.random.default_rng(0)
    positions, signs = rng.integers(height or 1, size=size), rng.choice([-1.0, 1.0], size)
    matrix, incidence = np.eye(height)[:, positions] * signs, Incidence(positions, signs, height)
    values, vector = rng.standard_normal(size), rng.standard_normal(height)
    assert_allclose(incidence.dense(), matrix)
    assert_allclose(incidence.spread(values), matrix @ values)
    assert_allclose(incidence.pick(vector), vector @ matrix)
    assert_allclose(incidence.total(values), abs(matrix) @ values)
