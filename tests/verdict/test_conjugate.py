"""The test for a minimum beyond the sizes at which every direction is measured."""

import re

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from scipy_ipm import verify
from scipy_ipm.model import conjugate
from tests.problems import solve


def with_spectrum(values, has_gradient, slope=0.0):
    """A function with these curvatures along random axes, and a `slope` along the first, at 1."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(values.size,) * 2))[0]
    quartic = 1.0 * (values < 0)

    def fun(x):
        u = (x - 1) @ axes
        return 10 + slope * u[0] + values @ u**2 / 2 + quartic @ u**4

    def jac(x):
        u = (x - 1) @ axes
        return slope * axes[:, 0] + axes @ (values * u + 4 * quartic * u**3)

    return {"fun": fun, "jac": jac if has_gradient else None}


@pytest.mark.parametrize(("n", "has_gradient"), [(70, False), (230, True), (600, True)])
@pytest.mark.parametrize("has_row", [False, True])
def test_one_bad_direction_among_many_is_found(n, has_gradient, has_row):
    bulk, x = np.geomspace(10, 100, n - 1), np.ones(n)
    rows = {"constraints": LinearConstraint(np.arange(n) < 2, 2, 2)} if has_row else {}
    assert verify(x, **with_spectrum(np.r_[5, bulk], has_gradient), **rows).success
    assert verify(x, **with_spectrum(np.r_[-5, bulk], has_gradient), **rows).gain > 0.1
    if not has_row:
        valley = verify(x, **with_spectrum(np.r_[1e-9, bulk], has_gradient, 3e-5))
        assert valley.gain == pytest.approx(0.45, rel=0.1)


def test_repeated_rows_hide_no_direction():
    model, rows = with_spectrum(np.r_[-50, np.geomspace(10, 20, 499)], True), np.eye(500)[:100]
    fixed = LinearConstraint(sparse.csr_array(np.tile(rows, (5, 1))), 1, 1)
    assert verify(np.ones(500), **model, constraints=fixed).verdict == "refuted"


def test_a_flat_minimum_is_confirmed():
    values = np.r_[np.zeros(5), np.geomspace(10, 100, 295)]
    assert verify(np.ones(300), **with_spectrum(values, True)).success


def test_the_message_says_when_only_some_directions_were_checked():
    easy, hard = (with_spectrum(np.geomspace(1, most, 700), True) for most in (2, 1e4))
    assert "too large" not in verify(np.ones(700), **easy).message
    found = verify(np.ones(700), **hard)
    assert found.success and 20 <= int(re.search(r"The (\d+) most", found.message)[1]) < 700


def test_doubt_that_outlasts_the_budget_is_no_success(monkeypatch):
    model, x = with_spectrum(np.geomspace(1, 1e4, 700), True), 1 + 1e-12 * np.sin(np.arange(700))
    assert verify(x, **model).success
    for threshold in ("_MAX_OPERATIONS", "_DEEPENING", "_GROWING"):  # Any growth is now suspicious.
        monkeypatch.setattr(conjugate, threshold, 0)
    result = solve(model | {"x0": x}, fallback=False)
    assert result.status == 8 and "could not be confirmed" in result.message


@pytest.mark.parametrize("has_hessian", [False, True])
@pytest.mark.parametrize("bounds", [None, Bounds(0, np.inf)])
def test_a_wire_leaves_its_normal_state_on_a_fine_grid(bounds, has_hessian):
    """The saddle's curvature is 1e-7 of the diagonal's, and the bounds have no multipliers."""
    n = 2500
    steps = sparse.diags([1.0, -1.0], [0, -1], shape=(n + 1, n)).tocsr()
    stiffness, gain, loss = n * steps.T @ steps, 1.3 * np.pi**2 / n, 10 / n
    model = {
        "fun": lambda u: (
            1 + (n * np.sum((steps @ u) ** 2) - gain * u @ u + loss * u @ u**3 / 2) / 2
        ),
        "jac": lambda u: stiffness @ u - gain * u + loss * u**3,
        "hess": (lambda u: stiffness + sparse.diags(3 * loss * u**2 - gain))
        if has_hessian
        else None,
        "bounds": bounds,
    }
    found = verify(np.zeros(n), **model)
    assert found.verdict == "refuted" and found.gain > 0.05


def test_a_minimum_that_is_flat_under_rigid_motions_is_a_success():
    rng = np.random.default_rng(0)
    places, pairs = rng.uniform(0, 100, (35, 2)), np.array(np.triu_indices(35, 1))[:, ::3]
    lengths = np.linalg.norm(np.subtract(*places[pairs]), axis=1) + rng.normal(
        0, 0.1, pairs.shape[1]
    )

    def misfit(x):
        return np.sum(
            (np.linalg.norm(np.subtract(*x.reshape(35, 2)[pairs]), axis=1) - lengths) ** 2
        )

    result = solve({"fun": misfit, "x0": (places + rng.normal(size=(35, 2))).ravel()})
    assert result.success and result.fun < misfit(places.ravel())


def test_a_direction_that_is_rounded_to_zero_confirms_nothing(monkeypatch):
    def rounded_away(self, scaled):
        return 0 * scaled, self.move(0 * scaled)

    saddle = with_spectrum(np.r_[-5, np.geomspace(10, 100, 229)], True)
    monkeypatch.setattr(conjugate.Products, "_on_grid", rounded_away)
    assert not verify(np.ones(230), **saddle).success
