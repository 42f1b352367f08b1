"""Small problems that several test modules share, as keyword arguments of `minimize`."""

import numpy as np
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
)  # fmt: skip

from scipy_ipm import ripopt_method

MODES = ("hessian", "gradient", "values")
HS71_X = np.array([1.0, 4.74299964, 3.82114998, 1.37940829])


# These fields of `Options` follow from the others, or from the method that a program has named.
DERIVED_SETTINGS = {
    "margin", "absolute_tol", "is_limited_memory", "needs_dense_inverse", "discards_imaginary",
    "differences_rows_apart", "absolute_margin",
}  # fmt: skip


def solve(problem, **options):
    return minimize(method=ripopt_method, options=options, **problem)


def supplied(mode, jac, hess):
    return {"hessian": {"jac": jac, "hess": hess}, "gradient": {"jac": jac}, "values": {}}[mode]


def rosenbrock(mode="hessian", n=2):
    return {"fun": rosen, "x0": np.resize([-1.2, 1.0], n)} | supplied(mode, rosen_der, rosen_hess)


def hs71(mode="hessian"):
    """Problem 71 of Hock and Schittkowski."""

    def gradient(x):
        a, b, c, d = x
        return np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])

    def hessian(x):
        a, b, c, d = x
        upper = np.array([[d, d, d, 2 * a + b + c], [0, 0, 0, a], [0, 0, 0, a], [0, 0, 0, 0]])
        return upper + upper.T

    rows = supplied(
        mode,
        lambda x: np.array([x.prod() / x, 2 * x]),
        lambda x, v: v[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)) + 2 * v[1] * np.eye(4),
    )
    return {
        "fun": lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        "x0": [1, 5, 5, 1],
        "bounds": [(1, 5)] * 4,
        "constraints": NonlinearConstraint(
            lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40], **rows
        ),
    } | supplied(mode, gradient, hessian)


def waechter_biegler():
    """The example on which interior methods jam without restoration; x* = (1, 0, 0.5)."""
    return {
        "fun": lambda x: x[0],
        "x0": [-2, 3, 1],
        "jac": lambda x: [1, 0, 0],
        "hess": lambda x: np.zeros((3, 3)),
        "bounds": [(None, None), (0, None), (0, None)],
        "constraints": NonlinearConstraint(
            lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0,
            lambda x: [[2 * x[0], -1, 0], [1, 0, -1]], lambda x, v: np.diag([2 * v[0], 0, 0]),
        ),
    }  # fmt: skip


def portfolio(n, mode="gradient", level=0.5):
    """Long-only minimum variance, for a return between the average (0) and the best (1)."""
    rng = np.random.default_rng(0)
    loadings, means = rng.normal(0, 0.1, (n, 3)), rng.uniform(0.02, 0.12, n)
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, n))
    floor = means.mean() + level * (means.max() - means.mean())
    return {
        "fun": lambda w: w @ risk @ w,
        "x0": np.full(n, 1 / n),
        "bounds": Bounds(0, 1),
        "constraints": [LinearConstraint(np.ones(n), 1, 1), LinearConstraint(means, floor)],
    } | supplied(mode, lambda w: 2 * risk @ w, lambda w: 2 * risk)


def smoothing(n, mode="hessian"):
    """A sparse problem: follow a wave, under bounds, a limit on slopes and a dense budget row."""
    wave = np.sin(np.linspace(0, 12, n))
    slopes = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    return {
        "fun": lambda x: np.cosh(x - wave).sum(),
        "x0": np.zeros(n),
        "bounds": Bounds(-0.8, 0.8),
        "constraints": [
            LinearConstraint(slopes, -9 / n, 9 / n),
            LinearConstraint(np.ones(n), 1, 1),
        ],
    } | supplied(mode, lambda x: np.sinh(x - wave), lambda x: sparse.diags_array(np.cosh(x - wave)))


QUARTIC = {
    "fun": lambda x: (x**4).sum(),
    "x0": [2.0, 1],
    "jac": lambda x: 4 * x**3,
    "hess": lambda x: np.diag(12 * x**2),
}
DOUBLE_ROOT = {
    "fun": lambda x: 0,
    "x0": [2.0],
    "constraints": {"type": "eq", "fun": lambda x: x**2},
}
MARATOS = {
    "fun": lambda x: 2 * (x @ x - 1) - x[0],
    "x0": [np.cos(0.5), np.sin(0.5)],
    "jac": lambda x: 4 * x - [1, 0],
    "hess": lambda x: 4 * np.eye(2),
    "constraints": NonlinearConstraint(
        lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2)
    ),
}
DOUBLE_WELL = {"fun": lambda x: (x @ x - 1) ** 2, "jac": lambda x: 4 * (x @ x - 1) * x, "x0": [0.0]}
OVERSHOOT = rosenbrock() | {"hess": lambda x: 10 * np.eye(2)}


def large_with_a_wrong_hessian(n=250):
    """Its minimum is at ones. It has too many directions for the verdict's model to solve it."""
    weights = np.geomspace(1, 100, n)
    return {
        "fun": lambda x: weights @ np.cosh(x - 1),
        "jac": lambda x: weights * np.sinh(x - 1),
        "hess": lambda x: sparse.diags_array(np.full(n, 1e9)),
        "x0": np.zeros(n),
    }
