import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_ipm.linalg.qp import QuadraticProgram


@pytest.mark.parametrize("seed", range(20))
def test_meets_the_kkt_conditions_from_any_guess(seed):
    rng, n, m = np.random.default_rng(seed), 5, 12
    root, normals, gradient = (
        rng.normal(size=(n + 1, n)),
        rng.normal(size=(m, n)),
        9 * rng.normal(size=n),
    )
    bounded = np.arange(1, n) if seed % 2 else None
    if bounded is not None:
        normals[-bounded.size :] = np.eye(n)[bounded]
    below = normals @ rng.normal(size=n) - rng.random(m) * (np.arange(m) > 0)
    above = below + 2 * (np.arange(m) > 0)
    program = QuadraticProgram(
        root.T @ root, gradient, normals, below, above, below < above, bounded
    )
    step, y, _ = program.solve(np.append(1.0, rng.integers(-1, 2, m - 1)))
    assert_allclose(root.T @ root @ step + y @ normals, -gradient, atol=1e-9)
    values = normals @ step
    assert np.all((below - 1e-9 <= values) & (values <= above + 1e-9))
    assert_allclose(y * (np.where(y > 0, above, below) - values), 0, atol=1e-8)


def test_inconsistent_rows_have_no_solution():
    limits = np.array([1.0, -np.inf]), np.array([np.inf, 0.0])
    program = QuadraticProgram(np.eye(1), np.ones(1), np.ones((2, 1)), *limits, np.ones(2, bool))
    assert program.solve(np.zeros(2)) is None
