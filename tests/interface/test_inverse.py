"""The field `hess_inv`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LbfgsInvHessProduct

from tests.problems import MODES, solve


def fit(hessian, mode, **others):
    centre = 1 + np.sin(np.arange(hessian.shape[0]))
    problem = {
        "x0": 0 * centre,
        "fun": lambda x: 50 + 0.5 * (x - centre) @ (hessian @ (x - centre)),
        "jac": lambda x: hessian @ (x - centre),
        "hess": lambda x: hessian,
    }
    return solve(problem | dict.fromkeys(["hess", "jac"][: MODES.index(mode)]) | others)


def regression(n, decades=0):
    rng = np.random.default_rng(n)
    X = rng.normal(size=(7 * n, n)) * 10 ** rng.uniform(-decades, decades, n)
    return X.T @ X


def errors(inverse, hessian):
    """The ratios of the standard errors to the true ones."""
    return np.sqrt(inverse.diagonal() / np.linalg.inv(hessian).diagonal())


@pytest.mark.parametrize(("mode", "n"), [("hessian", 300), ("gradient", 150), ("values", 20)])
def test_it_is_what_the_verdict_has_measured(mode, n):
    hessian = regression(n, 1)
    assert_allclose(errors(fit(hessian, mode).hess_inv, hessian), 1, rtol=0.05)


def test_a_learned_one_has_the_problems_scale():
    hessian = regression(400)
    assert_allclose(errors(fit(hessian, "gradient").hess_inv, hessian), 1, rtol=0.25)


@pytest.mark.parametrize("n", [30, 1200])
def test_under_bounds_it_is_an_operator_that_survives_pickling(n):
    hessian = sparse.diags_array([-1e3, 2.001e3, -1e3], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    result = fit(hessian, "hessian", bounds=[(1, 1)] + [(-9, 9)] * (n - 1))
    assert isinstance(result.hess_inv, LbfgsInvHessProduct)
    assert_allclose(errors(result.hess_inv.todense()[1:, 1:], hessian.toarray()[1:, 1:]), 1, 1e-4)
    stored = pickle.dumps(result)
    assert b"scipy_ipm" not in stored
    assert_allclose(pickle.loads(stored).hess_inv @ result.x, result.hess_inv @ result.x)


@pytest.mark.parametrize(
    "read", [dict, lambda r: r.copy(), lambda r: {**r}, lambda r: r | {}, lambda r: dict(r.items())]
)
def test_every_way_of_reading_a_result_gives_the_array(read):
    assert type(read(fit(np.eye(2), "values"))["hess_inv"]) is np.ndarray
