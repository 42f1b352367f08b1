"""Error bars, sensitivities, and the check of another method's answer."""

import warnings

import numpy as np
import scipy.optimize as so

import scipy_ipm

from .helpers import SUM_TO_ONE, close

COVARIANCE = np.diag([1.0, 2.0, 4.0]) * 1e-7  # so small that SLSQP returns its start, with success
WEIGHTS, EVEN = np.array([4, 2, 1]) / 7, np.ones(3) / 3
PORTFOLIO = dict(fun=lambda w: w @ COVARIANCE @ w, bounds=[(0, 1)] * 3, constraints=SUM_TO_ONE)


def decay(points, bias=0.0):
    """u' = -k u by Euler's rule. The variables are k and every u, and each fifth u is measured."""
    t = np.linspace(0, 4, points)
    seen = (
        10 * np.exp(-0.5 * t[::5]) + 0.1 * np.random.default_rng(0).normal(size=t[::5].size) + bias
    )
    return dict(
        fun=lambda z: 50 * np.sum((z[1::5] - seen) ** 2),
        constraints={"type": "eq", "fun": lambda z: np.diff(z[1:]) + t[1] * z[0] * z[1:-1]},
    )


def case_error_bars_with_unmeasured_states(minimize):
    """The rows are independent, so no warning is due. The reference eliminates the states."""
    for points in 51, 151, 601:
        problem = decay(points)
        res = minimize(x0=np.r_[1, np.full(points, 5.0)], **problem)

        def f(p):
            return problem["fun"](
                np.r_[p[0], p[1] * (1 - 4 * p[0] / (points - 1)) ** np.arange(points)]
            )

        p, E = res.x[:2], 1e-4 * np.eye(2)
        H = (
            np.array(
                [[f(p + a + b) - f(p + a - b) - f(p - a + b) + f(p - a - b) for a in E] for b in E]
            )
            / 4e-8
        )
        with warnings.catch_warnings(action="error"):
            close(
                scipy_ipm.covariance(res, variables=[0, 1], **problem), np.linalg.inv(H), rtol=1e-3
            )


def case_sensitivity_with_unmeasured_states(minimize):
    at = {
        bias: minimize(x0=np.r_[1, np.full(51, 5.0)], **decay(51, bias))
        for bias in (-0.01, 0.0, 0.01)
    }
    found = scipy_ipm.sensitivity(lambda p: decay(51, p[0]), [0.0], at[0.0])
    close(found.x[:, 0], (at[0.01].x - at[-0.01].x) / 0.02, rtol=1e-3)


def case_verify_refutes_with_a_better_point(minimize):
    poor = so.minimize(x0=EVEN, method="SLSQP", **PORTFOLIO)
    check = scipy_ipm.verify(poor, **PORTFOLIO)
    assert poor.success and not check.success
    assert (
        check.fun == PORTFOLIO["fun"](check.x) < 0.99 * poor.fun and abs(check.x.sum() - 1) < 1e-6
    )


def case_verify_accepts_a_minimum_and_refuses_a_saddle(minimize):
    assert scipy_ipm.verify(WEIGHTS, **PORTFOLIO).success
    assert scipy_ipm.verify(
        so.minimize(so.rosen, [-1.2, 1.0]), fun=so.rosen
    ).success  # 2e-11 above a minimum of 0
    assert not scipy_ipm.verify(np.zeros(2), fun=lambda x: 1 + x[0] * x[1] + np.sum(x**4)).success
