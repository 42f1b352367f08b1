"""A fit with its states as variables has the error bars of the fit with the states eliminated."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeResult, least_squares
from scipy.signal import lfilter

from compat_tests.regression.test_properties import seeded, seeds
from scipy_ipm import covariance, sensitivity
from tests.analysis.test_covariance import in_mode
from tests.problems import MODES

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


def spring(seed, points, unit, bias=0.0):
    """u'' = -k u - c u' on a grid, from rest. The variables are k, c and all u; few are seen."""
    rng, h = np.random.default_rng(seed), 6 / points
    watched = np.linspace(0, points - 1, 12).astype(int)

    def states(p):
        poles = [1 + h * p[1] / 2, h * h * p[0] - 2, 1 - h * p[1] / 2]
        impulse = np.r_[poles[0], poles[0] + poles[1], np.zeros(points - 2)]
        return p[2] * lfilter([1], poles, impulse)

    truth = np.array([rng.uniform(1, 4), rng.uniform(0.1, 0.6), unit])
    seen = states(truth)[watched] + 0.05 * unit * (rng.normal(size=12) + bias)

    def misses(u):
        return (u[watched] - seen) / (0.05 * unit)

    def motion(z):
        k, c, u = z[0], z[1], z[2:]
        return np.r_[
            u[1] - u[0], np.diff(u, 2) / h**2 + k * u[1:-1] + c * (u[2:] - u[:-2]) / (2 * h)
        ]

    tight = dict(x_scale=truth, xtol=1e-14, ftol=1e-14, gtol=1e-14, jac="3-point")
    p = least_squares(lambda p: misses(states(p)), truth, **tight).x
    whole = {
        "fun": lambda z: 0.5 * np.sum(misses(z[2:]) ** 2),
        "constraints": {"type": "eq", "fun": motion},
    }
    return whole, np.r_[p[:2], states(p)], lambda p: 0.5 * np.sum(misses(states(p)) ** 2)


def inverse_hessian(fun, p):
    steps = 1e-3 * np.diag(p)
    sums = [
        [fun(p + a + b) - fun(p + a - b) - fun(p - a + b) + fun(p - a - b) for a in steps]
        for b in steps
    ]
    return np.linalg.inv(sums) * np.outer(2e-3 * p, 2e-3 * p)


def assert_same_error_bars(seed, points, unit):
    whole, z, eliminated = spring(seed, points, unit)
    found, want = (
        covariance(OptimizeResult(x=z), variables=[0, 1, 2], **whole),
        inverse_hessian(eliminated, z[:3]),
    )
    errors = np.outer(*[want.diagonal() ** 0.5] * 2)
    assert_allclose(found / errors, want / errors, atol=2e-3)


@seeded
@given(seeds, st.integers(15, 150), st.sampled_from((1e-6, 1.0, 1e6)))
def test_error_bars_do_not_depend_on_eliminating_the_states(seed, points, unit):
    assert_same_error_bars(seed, points, unit)


@pytest.mark.parametrize("unit", [1e-6, 1e-9, 1e-12])
def test_tiny_states_that_the_objective_lacks_leave_the_rows_independent(unit):
    assert_same_error_bars(0, 32, unit)


@pytest.mark.parametrize("points", [600, 3000])
def test_nor_do_they_with_thousands_of_states(points):
    assert_same_error_bars(1, points, 1.0)


@pytest.mark.parametrize("points", [60, 600])
def test_sensitivities_are_those_of_fitting_again(points):
    z, (above, below) = (
        spring(2, points, 1.0)[1],
        (spring(2, points, 1.0, b)[1] for b in (0.01, -0.01)),
    )
    change = sensitivity(lambda bias: spring(2, points, 1.0, bias)[0], 0.0, OptimizeResult(x=z))
    assert_allclose(change.x.ravel(), (above - below) / 0.02, atol=1e-4)


@pytest.mark.parametrize(
    ("mode", "nodes"),
    [(mode, 30) for mode in MODES] + [("hessian", 1500), ("gradient", 1500), ("values", 250)],
)
def test_a_reconciliation_has_error_bars_for_its_unmetered_flows(mode, nodes):
    """Each node of a pipeline has a metered offtake. One pipe in five is metered too."""
    rng, pipes = np.random.default_rng(0), sparse.eye_array(nodes) - sparse.eye_array(nodes, k=1)
    balance = sparse.hstack([pipes, -sparse.eye_array(nodes)]).tocsr()
    weights = np.r_[(np.arange(nodes) % 5 == 0) / 4.0, rng.uniform(1, 100, nodes)]
    flows = np.r_[np.triu(np.ones((nodes, nodes))), np.eye(nodes)]  # from the offtakes
    seen = flows @ rng.uniform(1, 2, nodes) + rng.normal(0, 0.1, 2 * nodes)
    want = flows @ np.linalg.inv(flows.T * weights @ flows) @ flows.T
    model = in_mode(
        mode, lambda x: 0.5 * weights @ (x - seen) ** 2, lambda x: weights * (x - seen),
        lambda x: sparse.diags_array(weights), constraints=LinearConstraint(balance, 0, 0),
    )  # fmt: skip
    chosen = [1, 2, nodes - 2, nodes + 3]
    found = covariance(OptimizeResult(x=want @ (weights * seen)), variables=chosen, **model)
    assert_allclose(found, want[np.ix_(chosen, chosen)], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (lambda x: 5 + abs(x).sum() + x @ x, "cannot be trusted"),
        (lambda x: 5 + x @ x + 0.1 * np.sin(1e9 * x.sum() ** 2 + 1e7 * x[0]), "trusted|no minimum"),
    ],
)
def test_a_curvature_that_cannot_be_trusted_is_an_error(fun, cause):
    with pytest.raises(ValueError, match=cause):
        covariance(OptimizeResult(x=np.zeros(2)), fun=fun)


@pytest.mark.parametrize("mode", ["values", "gradient"])
def test_a_product_of_parameters_determines_neither(mode):
    t = np.linspace(0, 1, 9)
    seen = 6 * t + 1 + 0.1 * np.cos(9 * t)
    slope, level = np.polyfit(t, seen, 1)

    def misses(p):
        return p[0] * p[1] * t + p[2] - seen

    def jac(p):
        return misses(p) @ np.c_[p[1] * t, p[0] * t, np.ones(9)]

    model = in_mode(mode, lambda p: 0.5 * np.sum(misses(p) ** 2), jac, None)
    with pytest.warns(Warning, match=r"Not determined by the problem: x\[0\], x\[1\]\."):
        found = covariance(OptimizeResult(x=[2, slope / 2, level]), **model)
    assert found[2, 2] == pytest.approx(
        np.linalg.inv(np.vander(t, 2).T @ np.vander(t, 2))[1, 1], rel=1e-3
    )
