"""One contract for every factorisation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_ipm.linalg import dense
from scipy_ipm.linalg.banded import banded_factor
from scipy_ipm.linalg.cholmod import Cholmod
from scipy_ipm.linalg.factor import INDEFINITE, SINGULAR
from scipy_ipm.linalg.feral import Feral
from scipy_ipm.linalg.matrix import Pattern
from scipy_ipm.linalg.qdldl import Qdldl

COUNTING = ("ldl", "ldl without dsytrs", "feral", "qdldl")
BANDS = ("banded", "diagonal", "shuffled", "bordered")
SPARSE = {"cholmod": Cholmod, "feral": Feral, "qdldl": Qdldl} | dict.fromkeys(BANDS, banded_factor)


@pytest.fixture(params=[*COUNTING, "cholesky", "cholmod", *BANDS])
def kind(request, monkeypatch):
    if request.param == "cholmod":
        request.getfixturevalue("cholmod")
    if request.param == "ldl without dsytrs":
        monkeypatch.setattr(dense, "_sytrs", None)
    return request.param


def make(kind, n):
    """A factorisation, a positive definite matrix, and the way to hand it one like that."""
    band = np.triu(np.tri(n, k=0 if kind == "diagonal" else 3))
    weights = np.random.default_rng(n).uniform(-1, 1, (n, n))
    if kind == "bordered":
        band[0], weights[0] = 1.0, weights[0] / n
    if kind == "shuffled":
        order = np.random.default_rng(n).permutation(n)
        band = np.triu((band + band.T)[np.ix_(order, order)] > 0)
    upper = band * weights
    matrix = upper + upper.T + 9 * np.eye(n)
    if kind not in SPARSE:
        return (dense.DenseCholesky if kind == "cholesky" else dense.DenseLDL)(), matrix, np.triu
    keys = np.flatnonzero(band)
    return SPARSE[kind](Pattern.from_keys((n, n), keys)), matrix, lambda full: full.take(keys)


@pytest.mark.parametrize("n", [1, 7, 90, 300])
def test_solves_after_each_refactorisation(kind, n):
    factor, matrix, values = make(kind, n)
    rhs = np.random.default_rng(0).standard_normal((n, 2))
    for scale in (1, 3):
        assert factor.factor(values(scale * matrix)) == 0
        assert_allclose(scale * matrix @ factor.solve(rhs), rhs, atol=1e-12)
        assert_allclose(scale * matrix @ factor.solve(rhs[:, 0]), rhs[:, 0], atol=1e-12)


def test_reports_negative_eigenvalues_and_recovers(kind):
    factor, matrix, values = make(kind, 300)
    indefinite = matrix - 9 * np.eye(300)
    negative = np.count_nonzero(np.linalg.eigvalsh(indefinite) < 0)
    assert factor.factor(values(indefinite)) == (negative if kind in COUNTING else INDEFINITE)
    assert factor.factor(values(matrix)) == 0


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_reports_a_singular_matrix(kind):
    factor, matrix, values = make(kind, 6)
    matrix[2] = matrix[:, 2] = 0
    assert factor.factor(values(matrix)) == (SINGULAR if kind in COUNTING else INDEFINITE)
