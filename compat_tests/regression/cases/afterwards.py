"""No number after a solve is silently wrong: verdicts, sensitivities and error bars."""

import numpy as np
import scipy.optimize as so
from scipy import signal

import scipy_ipm

from .helpers import least_squares_of


def case_verify_keeps_its_tolerance_below_zero(minimize):
    """A GARCH start is 10.7 log-likelihood units too high, and `tol` allows 4.7.

    SLSQP calls it solved.
    """
    h, e = 1.4e-4, []
    for z in np.random.default_rng(5).normal(size=5000):
        e.append(h**0.5 * z)
        h = 1.7e-6 + 0.1 * e[-1] ** 2 + 0.888 * h
    e = np.array(e)

    def nll(p):
        h = signal.lfilter([1], [1, -p[2]], np.r_[e.var(), p[0] + p[1] * e[:-1] ** 2])
        return 0.5 * (np.log(2 * np.pi * h) + e * e / h).sum()

    start, bounds = np.array([0.02 * e.var(), 0.1, 0.88]), [(1e-12, None), (0, 1), (0, 1)]
    best = minimize(
        lambda q: nll(q * start) / 5000,
        np.ones(3),
        bounds=[(0.1, 9), (0.5, 1.5), (0.9, 1.05)],
        tol=1e-10,
    )
    assert nll(start) - 5000 * best.fun > 2 * 3e-4 * abs(nll(start))
    assert (
        scipy_ipm.verify(start, fun=lambda p: nll(p) - 2 * nll(start), bounds=bounds).verdict
        == "refuted"
    )
    assert scipy_ipm.verify(start, fun=nll, bounds=bounds).verdict == "refuted"


def case_sensitivity_to_a_date(minimize):
    """The fitted depth of a dip depends on its assumed time, in Julian days; an error will do, but
    not 0.
    """
    day = 2460310.0
    days = day + np.linspace(0.2, 0.6, 200)

    def dip(middle):
        return np.exp(-0.5 * ((days - middle) / 0.03) ** 2)

    seen = 1 - 0.02 * dip(day + 0.41) + 1e-3 * np.random.default_rng(0).normal(size=200)

    def model(p):
        return dict(fun=lambda x: 0.5 * np.sum(((1 - x[0] * dip(p[0]) - seen) / 1e-3) ** 2))

    def depth(middle):
        return dip(middle) @ (1 - seen) / (dip(middle) @ dip(middle))

    p = day + 0.39
    want, res = (depth(p + 1e-4) - depth(p - 1e-4)) / 2e-4, minimize(x0=[0.01], **model([p]))
    try:
        got = scipy_ipm.sensitivity(model, [p], res).x[0, 0]
    except ValueError:
        return
    assert abs(got - want) < 0.02 * want, f"{got:.4g} for {want:.4g}"


def case_sensitivity_of_a_model_that_sets_its_simulator(minimize):
    """`model(p)` stores p in a shared object. The derivative is 6."""
    plant = {}

    def model(p):
        plant["gain"] = p[0]
        return dict(fun=lambda x: (x[0] - plant["gain"] ** 2) ** 2 + 1)

    res = minimize(x0=[1.0], **model([3.0]))
    got = scipy_ipm.sensitivity(model, [3.0], res).x[0, 0]
    assert abs(got - 6) < 1e-3, f"{got:.4g} for 6"


def case_error_bars_at_a_minimum_of_exactly_zero(minimize):
    """`covariance` must accept the solver's own answer to x², and not refuse it for a fall of
    1e-17.
    """
    res = minimize(lambda x: x[0] ** 2, [3.0])
    assert (
        res.success and abs(scipy_ipm.covariance(res, fun=lambda x: x[0] ** 2)[0, 0] - 0.5) < 1e-3
    )


def case_hess_inv_is_still_an_array_without_bounds(minimize):
    """BFGS gives an array here, so programs call `np.diag` on it."""
    rng = np.random.default_rng(0)
    res = minimize(
        least_squares_of(rng.normal(size=(700, 101)), rng.normal(size=700))[0],
        np.zeros(101),
        jac=True,
    )
    assert isinstance(res.hess_inv, np.ndarray), type(res.hess_inv).__name__


def case_patched_bfgs_keeps_its_standard_errors(minimize):
    """With 101 coefficients and a gradient, BFGS's own `hess_inv` gives the standard errors."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(700, 101)), rng.normal(size=700)
    with scipy_ipm.patch_scipy():
        res = so.minimize(least_squares_of(X, y)[0], np.zeros(101), jac=True, method="BFGS")
    ratio = np.sqrt(np.diag(res.hess_inv) / np.diag(np.linalg.inv(X.T @ X)))
    assert ratio.min() > 0.5 and ratio.max() < 2, (
        f"{ratio.min():.3g} to {ratio.max():.3g} times the truth"
    )
