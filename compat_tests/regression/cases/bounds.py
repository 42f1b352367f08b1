"""Bounds, and functions that exist on only part of the space."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from .helpers import close


def case_objective_never_called_outside_bounds(minimize):
    """A model that raises outside its bounds is never called there, even for an optimum on them."""

    def cost(x):
        if x.min() < 0 or x.max() > 1:
            raise RuntimeError("called outside the bounds")
        return 2 + x[0] + x[0] ** 1.5 - x[1] + (1 - x[1]) ** 1.5 + (x[2] - 0.3) ** 2

    res = minimize(cost, [0.5, 0.5, 0.5], bounds=[(0, 1)] * 3)
    # Closed form: separable and monotone in x0 and x1, so x = (0, 1, 0.3).
    assert res.success
    close(res.fun, 1)


def case_keep_feasible_start_on_bound(minimize):
    """keep_feasible with x0 exactly on a bound still moves to the optimum inside."""
    res = minimize(
        lambda x: 1 + (x[0] - 0.7) ** 2 + (x[1] - 1.2) ** 2,
        [0.0, 2.0],
        bounds=Bounds([0, 0], [2, 2], keep_feasible=True),
    )
    # Closed form: x = (0.7, 1.2).
    assert res.success
    close(res.fun, 1)


def case_keep_feasible_linear_constraint(minimize):
    """With keep_feasible on a linear limit, the objective is only called where it holds."""
    counts = np.array([140.0, 55, 3])

    def nll(p):
        if p.sum() > 1 or p.min() < 0:
            raise RuntimeError("called at an infeasible point")
        full = np.r_[p, 1 - p.sum()]
        return -counts @ np.log(full), counts[2] / full[2] - counts[:2] / p

    res = minimize(
        nll,
        [0.1, 0.1],
        jac=True,
        bounds=Bounds(1e-9, 1, keep_feasible=True),
        constraints=LinearConstraint([[1, 1]], ub=1 - 1e-9, keep_feasible=True),
    )
    # Closed form: the observed frequencies.
    assert res.success
    close(res.fun, -counts @ np.log(counts / counts.sum()))


def case_start_outside_one_sided_bounds(minimize):
    """A guess outside the bounds, where the model is undefined, is moved inside first."""
    res = minimize(
        lambda x: x[0] - 3 * np.log(x[0]) + (x[1] - 2) ** 2,
        [-4.0, 9.0],
        bounds=[(0.1, None), (None, 1)],
    )
    # Closed form: x = (3, 1).
    assert res.success
    close(res.fun, 4 - 3 * np.log(3))


def case_max_entropy_with_tiny_tail(minimize):
    """Plain p*log(p) on bounds (0, 1) works when the tail probabilities are near 1e-6."""
    k = np.arange(20)
    # Closed form: a geometric law; the target mean is taken from it.
    best = np.exp(-0.7 * k) / np.exp(-0.7 * k).sum()
    res = minimize(
        lambda p: p @ np.log(p),
        np.full(20, 0.05),
        bounds=[(0, 1)] * 20,
        constraints=[
            {"type": "eq", "fun": lambda p: p.sum() - 1},
            {"type": "eq", "fun": lambda p: k @ p - k @ best},
        ],
    )
    assert res.success
    close([res.x.sum(), k @ res.x], [1, k @ best], 1e-6)
    close(res.fun, best @ np.log(best))


def case_infinite_objective_outside_domain(minimize):
    """Returning inf for a matrix that is not positive definite just shortens the step."""
    S = np.array([[1.0, 0.8, 0.6], [0.8, 1, 0.7], [0.6, 0.7, 1]])

    def nll(r):
        C = np.array([[1, r[0], r[1]], [r[0], 1, r[2]], [r[1], r[2], 1]])
        eig = np.linalg.eigvalsh(C)
        if not eig[0] > 0:
            return np.inf
        return 50 * (np.log(eig).sum() + np.trace(np.linalg.solve(C, S)))

    res = minimize(nll, [0.0, 0.0, 0.0], bounds=[(-1, 1)] * 3)
    # Closed form: the Gaussian likelihood peaks at C = S.
    assert res.success
    close(res.fun, 50 * (np.log(np.linalg.det(S)) + 3))
