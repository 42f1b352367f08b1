"""One contract for every Hessian model."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_ipm.derivatives.quasi_newton import DenseBFGS, DenseSR1, LimitedBFGS, ReinitialisedBFGS

MATRIX, STEPS = np.diag([1.0, 2, 3, 4]), np.random.default_rng(0).standard_normal((6, 4))
POSITIVE = [
    DenseBFGS,
    lambda n, initial: ReinitialisedBFGS(np.ones(n), initial),
    partial(LimitedBFGS, memory=3),
]


def as_matrix(model):
    return np.array([model.curvature().dot(unit) for unit in np.eye(4)])


@pytest.mark.parametrize("make", [*POSITIVE, DenseSR1])
def test_secant_equation_and_export(make):
    model, copy = make(4, 1.0), make(4, 1.0)
    for step in STEPS:
        model.update(step, MATRIX @ step)
        assert_allclose(model.curvature().dot(step), MATRIX @ step)
    copy.load(model.export())
    assert_allclose(as_matrix(copy), as_matrix(model), atol=1e-12)


@pytest.mark.parametrize("make", POSITIVE)
def test_stays_positive_definite_under_negative_curvature(make):
    model = make(4, 1.0)
    for step in STEPS:
        model.update(step, (MATRIX - 3 * np.eye(4)) @ step)
        assert np.linalg.eigvalsh(as_matrix(model)).min() > 0


def test_sr1_learns_an_indefinite_matrix():
    model = DenseSR1(4, 0.0)
    for step in STEPS:
        model.update(step, (MATRIX - 3 * np.eye(4)) @ step)
    assert_allclose(as_matrix(model), MATRIX - 3 * np.eye(4), atol=1e-9)
