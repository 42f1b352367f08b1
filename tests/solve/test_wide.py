"""Many variables with a gradient: projected L-BFGS, and Newton's method by Hessian products."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from scipy.sparse.linalg import LinearOperator

from scipy_ipm.derivatives.inverse_pairs import InverseLBFGS
from tests.problems import solve

N = 2400
RNG = np.random.default_rng(0)
SPECTRUM = 1e-2 + 1 / (1 + np.arange(N // 2 + 1) / 50) ** 2
DATA = RNG.normal(size=N)


def product(v):
    return np.fft.irfft(SPECTRUM * np.fft.rfft(v), N)


def kernel(scale=1.0, **others):
    """A quadratic whose Hessian is dense."""
    return {
        "fun": lambda x: x @ (product(x) / 2 - scale * DATA),
        "jac": lambda x: product(x) - scale * DATA,
        "x0": np.zeros(N),
    } | others


def assert_stationary(problem, result, atol=1e-6):
    rows = sum(jac.T @ v for jac, v in zip(result.constr_jac, result.v, strict=False))
    bounds = result.v[-1] if "bounds" in problem else 0.0
    assert result.success and result.constr_violation < 1e-8
    assert_allclose(problem["jac"](result.x) + rows + bounds, 0, atol=atol)


def inverse_by_updates(pairs):
    step, change = pairs[-1]
    inverse = step @ change / (change @ change) * np.eye(step.size)
    for step, change in pairs:
        turn = np.eye(step.size) - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    return inverse


def test_the_pairs_give_the_bfgs_inverse_of_the_last_few():
    rng, model = np.random.default_rng(1), InverseLBFGS(9, 1.0, 4)
    pairs = [(s, np.arange(1, 10) * s) for s in rng.normal(size=(7, 9))]
    for pair in pairs:
        model.update(*pair)
    vector = rng.normal(size=9)
    assert_allclose(model.solve(vector), inverse_by_updates(pairs[-4:]) @ vector)
    assert_allclose(model.export(), np.swapaxes(pairs[-4:], 0, 1))
    model.hold(np.array([0, 5]))
    free = ~np.isin(np.arange(9), [0, 5])
    model.update(*(last := (free * vector, free * vector * np.arange(1, 10))))
    held = [(free * s, free * y) for s, y in pairs[-3:]] + [last]
    assert_allclose(model.solve(free * DATA[:9]), inverse_by_updates(held) @ (free * DATA[:9]))


@pytest.mark.parametrize("bounds", [{}, {"bounds": Bounds(0, 60)}])
def test_a_gradient_alone_costs_about_as_much_as_lbfgsb(bounds):
    problem = kernel(**bounds)
    result = solve(problem)
    peer = minimize(**problem, method="L-BFGS-B", options={"ftol": 0, "gtol": 1e-7})
    assert_stationary(problem, result, 1e-5)
    assert result.linear_solver == "none" and result.nfev < 1.3 * peer.nfev + 50
    assert result.fun <= peer.fun + 1e-11 * abs(peer.fun)
    assert not bounds or np.count_nonzero(result.x == 0) > N // 4


def test_a_distant_solution_keeps_the_conditioning():
    near, far = solve(kernel()), solve(kernel(1e4))
    assert far.success and far.nit < 1.5 * near.nit
    assert_allclose(far.x, 1e4 * near.x, atol=1.0)


def test_a_wide_problem_may_be_unbounded():
    slope = np.append(-1.0, np.zeros(N - 1))
    flat = {"fun": lambda x: x[0] * slope[0] + kernel()["fun"](x * (slope == 0))}
    flat["jac"] = lambda x: slope + kernel()["jac"](x * (slope == 0)) * (slope == 0)
    assert solve(kernel() | flat).status == 12


def test_its_pairs_serve_a_warm_start():
    first = solve(kernel(bounds=Bounds(0, 60)))
    warm = solve(kernel(1.001, bounds=Bounds(0, 60), x0=first.x), warm_start=first)
    assert warm.success and warm.nit < first.nit
    assert first.hess_inv.matvec(DATA) @ DATA > 0


BALL = NonlinearConstraint(
    lambda x: x @ x, -np.inf, 1e4, lambda x: 2 * x[None],
    lambda x, y: LinearOperator((N, N), lambda v: 2 * y[0] * v, dtype=float),
)  # fmt: skip
LIMITS = {
    "none": {},
    "bounds": {"bounds": Bounds(-30, 30)},
    "fixed": {"bounds": Bounds(np.r_[1, np.full(N - 1, -30)], np.r_[1, np.full(N - 1, 30)])},
    "rows": {"constraints": LinearConstraint(RNG.normal(size=(3, N)), [0, 1, 2], [0, 9, 2])},
    "operator row": {"constraints": BALL},
    "learned row": {"constraints": NonlinearConstraint(BALL.fun, -np.inf, 1e4, BALL.jac)},
}


@pytest.mark.parametrize("form", ["hessp", "hess"])
@pytest.mark.parametrize("limits", LIMITS)
def test_products_give_newtons_method(limits, form):
    given = {
        "hessp": lambda x, v: product(v),
        "hess": lambda x: LinearOperator((N, N), product, dtype=float),
    }
    problem = kernel(**LIMITS[limits], **{form: given[form]})
    result = solve(problem)
    assert_stationary(problem, result)
    assert "cg" in result.linear_solver and result.nit < 30 and result.nhev > 0


def test_products_find_the_way_off_a_saddle():
    wells = {
        "fun": lambda x: np.sum((x**2 - 1) ** 2) + 0.1 * x @ product(x),
        "jac": lambda x: 4 * x * (x**2 - 1) + 0.2 * product(x),
        "hessp": lambda x, v: (12 * x**2 - 4) * v + 0.2 * product(v),
        "x0": 0.01 * DATA,
    }
    result = solve(wells)
    assert_stationary(wells, result)
    assert abs(result.x).min() > 0.8 and result.nit < 40


def test_hessp_is_called_with_the_model_at_its_point():
    state = {}

    def fun(x):
        state["x"] = x.copy()
        return kernel()["fun"](x) + np.cosh(x / 50).sum()

    def hessp(x, v):
        assert np.array_equal(x, state["x"])
        return product(v) + np.cosh(x / 50) / 2500 * v

    jac = {"jac": lambda x: kernel()["jac"](x) + np.sinh(x / 50) / 50}
    assert solve(kernel(fun=fun, hessp=hessp, constraints=BALL, **jac)).success


def test_a_hessian_that_needs_too_many_products_is_assembled():
    n = 400
    turn = np.linalg.qr(RNG.normal(size=(n, n)))[0]
    hessian = (turn * np.logspace(-9, 0, n)) @ turn.T
    result = solve(
        {
            "fun": lambda x: 1 + (x - 1) @ hessian @ (x - 1) / 2,
            "jac": lambda x: hessian @ (x - 1),
            "hessp": lambda x, v: hessian @ v,
            "x0": np.zeros(n),
        }
    )
    assert result.success and result.fun - 1 < 1e-10 and result.nhev < 10 * n
