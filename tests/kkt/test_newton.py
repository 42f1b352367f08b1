"""One contract for every path: agree with a dense solve of the unreduced primal-dual system."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_ipm.derivatives.quasi_newton import Curvature, LimitedBFGS
from scipy_ipm.kkt import iterative, newton
from scipy_ipm.kkt.choice import LinearSolver
from scipy_ipm.linalg import cholesky
from scipy_ipm.linalg.maps import Sparsifier
from scipy_ipm.linalg.threads import ThreadLimit
from scipy_ipm.methods.barrier.form import Form
from scipy_ipm.methods.barrier.step import Stepper
from scipy_ipm.problem.base import Problem

MU = 0.01


WITHOUT_CHOLMOD = "banded", "feral-condensed", "qdldl-condensed"
DIRECT = ["dense", "dense-condensed", "cholmod", *WITHOUT_CHOLMOD, "feral"]


@pytest.fixture(params=[*DIRECT, "dense-condensed+cg", "banded+cg", "feral+cg"])
def path(request, monkeypatch):
    """With "+cg" the Hessian is given by products, and the solves are not truncated."""
    if request.param.endswith("+cg"):
        monkeypatch.setattr(iterative, "_MAX_FORCING", 1e-12)
        monkeypatch.setattr(newton, "_ROUGH_TARGET", 1e-9)
    if request.param == "cholmod":
        request.getfixturevalue("cholmod")
    elif request.param.startswith(WITHOUT_CHOLMOD):
        request.getfixturevalue("without_cholmod")
    if request.param == "feral-condensed":
        monkeypatch.setattr(cholesky, "_BLOCKS_PAY_FROM", 0.0)
    if request.param in WITHOUT_CHOLMOD[1:]:
        monkeypatch.setattr(cholesky, "banded_factor", lambda *_: None)
    return request.param


@pytest.fixture(params=[12, 60])
def n(request):
    """The dense path holds the smaller system whole, and eliminates the larger one's slacks."""
    return request.param


class Linear(Problem):
    """Banded rows, a third of them equalities, and perhaps a dense or a repeated one.

    Or else dense inequalities.
    """

    def __init__(self, n, m, extra):
        rng = np.random.default_rng(1)
        self.matrix = rng.uniform(0.5, 2, (m, n)) * (np.tri(m, n, 2) - np.tri(m, n, -1))
        if extra in ("dense", "repeated"):
            self.matrix[0] = self.matrix[3] if extra == "repeated" else rng.uniform(1, 2, n)
        self.lower, self.upper = np.resize([-2, -np.inf], n), np.resize([np.inf, np.inf, 2], n)
        self.row_lower, self.row_upper = np.resize([0, -9, -np.inf], m), np.resize([0.0, 9, 9], m)
        if extra == "inequalities":
            self.matrix, self.row_lower = rng.standard_normal((m, n)), np.full(m, -np.inf)
            self.row_upper = np.full(m, 9.0)
        self.kept_rows, self.linear_rows = np.zeros(m, bool), np.ones(m, bool)

    def objective(self, x):
        return x.sum()

    def gradient(self, x):
        return np.ones(x.size)

    def constraints(self, x):
        return self.matrix @ x

    def jacobian(self, x):
        return self.matrix


def check(path, curvature, n, m=None, extra=None, penalty=0.0, is_sparse=False):
    path, _, form_of_hessian = path.partition("+")
    m = n // 3 + 1 if m is None else m
    rng = np.random.default_rng(2)
    form = Form(Linear(n, m, extra), np.zeros(m), penalty)
    it = form.evaluate(rng.uniform(0.1, 1, form.size))
    it.y, it.z = rng.standard_normal(m), 10 ** rng.uniform(-4, 4, form.bounded.size)
    form.differentiate(it)
    hessian = np.array([curvature.dot(unit) for unit in np.eye(n)])
    rows = np.hstack(
        [it.jacobian, np.eye(m)[:, form.row_variables.positions] * form.row_variables.signs]
    )
    if is_sparse:
        it.jacobian = Sparsifier()(it.jacobian)
        curvature = curvature._replace(matrix=Sparsifier()(curvature.matrix))
    if form_of_hessian:
        curvature = Curvature(product=curvature.dot)
    with ThreadLimit() as threads:
        requested = "condensed" if path in WITHOUT_CHOLMOD else path
        solver = LinearSolver(requested, n, m, m // 3, threads)
        stepper = Stepper(form, solver)
        assert stepper.factor(it, curvature, MU)
        step, perturbation = stepper.direction(MU, MU), stepper.system.regularization
    assert set(solver.used) <= {path, form_of_hessian} and solver.used
    assert form_of_hessian or solver.used == [path]

    bounds = np.eye(form.size)[form.bounded] * form.sides[:, None]
    top = np.pad(hessian, (0, form.size - n)) + perturbation.primal * np.eye(form.size)
    unreduced = np.block([
        [top, rows.T, -bounds.T],
        [rows, -perturbation.dual * np.eye(m), np.zeros((m, it.z.size))],
        [it.z[:, None] * bounds, np.zeros((it.z.size, m)), np.diag(it.distance)],
    ])  # fmt: skip
    rhs = -np.r_[it.dual_residual + MU * form.damping @ bounds, it.residual, it.products - MU]
    ours = np.r_[step.w, step.y, step.z]
    assert_allclose(unreduced @ ours, rhs, atol=1e-6 * np.linalg.norm(rhs))
    if extra != "repeated":
        reference = np.linalg.solve(unreduced, rhs)
        assert_allclose(ours, reference, atol=1e-6 * abs(reference).max())
    return perturbation


def tridiagonal(n, diagonal):
    return Curvature(diagonal * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1))


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("penalty", [0.0, 1e3])
def test_convex(path, n, penalty, is_sparse):
    perturbation = check(path, tridiagonal(n, 3), n, penalty=penalty, is_sparse=is_sparse)
    assert perturbation.primal == perturbation.dual == 0


def test_without_rows(path, n):
    assert check(path, tridiagonal(n, 3), n, m=0).primal == 0


def test_few_rows_and_many_variables(path):
    assert check(path, tridiagonal(200, 3), n=200, m=6).primal == 0


def test_rows_in_several_blocks():
    assert (
        check("dense-condensed", tridiagonal(60, 3), n=60, m=1200, extra="inequalities").primal == 0
    )


def test_dense_row(path, n):
    assert check(path, tridiagonal(n, 3), n, extra="dense").primal == 0


def test_nonconvex_is_corrected(path, n):
    assert 1 < check(path, tridiagonal(n, -3), n).primal < 500


def test_dependent_equalities(path, n):
    assert check(path, tridiagonal(n, 3), n, extra="repeated").primal == 0


def test_low_rank_update(path, n):
    model, matrix = LimitedBFGS(n, 1.0, 4), tridiagonal(n, 3).matrix
    for step in np.random.default_rng(3).standard_normal((6, n)):
        model.update(step, matrix @ step)
    assert check(path, model.curvature(), n).primal == 0


@pytest.mark.parametrize("m", [0, 20])
@pytest.mark.parametrize("least", [0.1, -2.0])
def test_a_hessian_that_no_band_resembles(path, least, m):
    turn = np.linalg.qr(np.random.default_rng(4).normal(size=(60, 60)))[0]
    hessian = (turn * np.r_[np.full(30, least), np.linspace(1, 5, 30)]) @ turn.T
    assert (check(path, Curvature(hessian), 60, m).primal > 0) == (least < 0)
