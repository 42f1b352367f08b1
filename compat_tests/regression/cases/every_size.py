"""A success must mean the same on both sides of every size."""

import numpy as np
import scipy.sparse as sp

import scipy_ipm

from .helpers import counted, least_squares_of


def no_false_success(res, best):
    assert not res.success or res.fun <= best + 1e-3 * abs(best), (
        f"success at {res.fun:.6g}, least is {best:.6g}"
    )


def case_regression_on_unix_time_with_61_coefficients(minimize):
    """A convex least-squares fit from values, with one column of timestamps; 60 coefficients are
    solved.
    """
    n = 61
    for seed in range(3):
        rng = np.random.default_rng(seed)
        stamp, Z = 1.7e9 + rng.uniform(0, 3600, 2 * n), rng.normal(size=(2 * n, n - 2))
        y = Z @ rng.normal(size=n - 2) + (stamp - 1.7e9) / 600 + rng.normal(size=2 * n)
        both, best = least_squares_of(np.c_[np.ones(2 * n), stamp, Z], y)
        no_false_success(minimize(lambda b: both(b)[0], np.zeros(n)), best)


def year_regression(seed, n):
    rng = np.random.default_rng(seed)
    year, Z = rng.uniform(2000, 2024, 2 * n), rng.normal(size=(2 * n, n - 3))
    y = Z @ rng.normal(size=n - 3) + 0.02 * (year - 2012) ** 2 + rng.normal(size=2 * n)
    return least_squares_of(np.c_[np.ones(2 * n), year, year**2, Z], y)


def case_regression_on_year_and_its_square_with_210_coefficients(minimize):
    """A convex fit with an exact gradient, which is solved with 200 coefficients."""
    for seed in 1, 3, 5:
        both, best = year_regression(seed, 210)
        res = minimize(both, np.zeros(210), jac=True)
        no_false_success(res, best)
        assert res.success


def case_mixture_of_two_gaussians_from_equal_means(minimize):
    """With 62 variables the two means must part, as they do with 60."""
    for seed in 0, 2, 3:
        rng = np.random.default_rng(seed)
        X = 0.7 * rng.normal(size=(300, 31))
        X[:, 0] += 3 * rng.integers(2, size=300)

        def loss(x):
            means = x.reshape(2, 31)
            return (
                0.5 * np.sum(X * X) - np.logaddexp(*(X @ means.T - 0.5 * (means**2).sum(1)).T).sum()
            )

        res = minimize(loss, np.zeros(62))
        assert res.success and abs(res.x[0] - res.x[31]) > 2, (
            f"the means coincide, at {res.fun:.6g}"
        )


def case_buckled_strut_on_a_fine_grid(minimize):
    """At 1.5 times Euler's load the straight strut is a saddle, 14% above the bent one; its Hessian
    is found sparse.
    """
    n = 1000
    h, load = 1 / n, 1.5 * np.pi**2 / 4
    D = sp.diags([np.ones(n), -np.ones(n - 1)], [0, -1]).tocsr()
    K = D.T @ D / h
    res = minimize(
        lambda t: (0.5 * t @ (K @ t) + load * h * np.cos(t).sum(), K @ t - load * h * np.sin(t)),
        np.zeros(n),
        jac=True,
    )
    no_false_success(res, 3.2472)


def case_verify_refutes_a_fit_far_above_its_minimum(minimize):
    """Leaving out the timestamp's trend costs a factor of four in a fit of 61 coefficients."""
    n, rng = 61, np.random.default_rng(0)
    stamp, Z = 1.7e9 + rng.uniform(0, 3600, 2 * n), rng.normal(size=(2 * n, n - 2))
    y = Z @ rng.normal(size=n - 2) + (stamp - 1.7e9) / 600 + rng.normal(size=2 * n)
    both, best = least_squares_of(np.c_[np.ones(2 * n), stamp, Z], y)
    x = np.r_[
        0, np.linalg.lstsq(np.c_[stamp / 1e9, Z], y, rcond=None)[0] / np.r_[1e9, np.ones(n - 2)]
    ]
    assert both(x)[0] > 3 * best
    assert not scipy_ipm.verify(x, fun=lambda b: both(b)[0]).success


def factorisation(seed, a, b, k=3):
    rng = np.random.default_rng(seed)
    A = (rng.random((a, k)) * 0.1 ** np.arange(k)) @ rng.random((k, b)) * 10 + 0.01 * rng.normal(
        size=(a, b)
    )

    def misfit(x):
        return 0.5 * np.sum((x[: a * k].reshape(a, k) @ x[a * k :].reshape(k, b) - A) ** 2)

    return misfit, np.ones((a + b) * k), 0.5 * np.sum(np.linalg.svd(A)[1][k:] ** 2)


def case_matrix_factorisation_at_its_minimum_is_a_success(minimize):
    """With 60 variables the solve reaches the global minimum, and must not call it a stall."""
    for seed in 0, 2, 3:
        misfit, start, best = factorisation(seed, 10, 10)
        res = minimize(misfit, start)
        assert res.success and res.fun < 1.001 * best, f"{res.fun / best:.6f} times the least"


def case_a_peak_fit_in_which_no_variable_has_any_effect(minimize):
    """From the customary start of ones the peak misses the data; a fit that explains nothing is no
    success.
    """
    rng = np.random.default_rng(2)
    nm = np.linspace(400, 700, 200)
    seen = 3 * np.exp(-0.5 * ((nm - 550) / 10) ** 2) + 0.1 * rng.normal(size=200)

    def misfit(p):
        return np.sum((p[0] * np.exp(-0.5 * ((nm - p[1]) / p[2]) ** 2) - seen) ** 2)

    no_false_success(minimize(misfit, np.ones(3)), misfit([3, 550, 10]))


def case_a_saturated_loss_is_confirmed_cheaply(minimize):
    """Neighbourhood components analysis of three far clusters starts at its least value, -30.

    L-BFGS-B needs one call. The saving must not come from trusting every plateau: a dip that lies
    far from its start is still to be noticed.
    """
    label = np.arange(30) % 3
    same = label[:, None] == label
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = 3 * (rng.normal(size=(30, 5)) + 5 * rng.normal(size=(3, 5))[label])

        def loss(a):
            Y = X @ a.reshape(5, 5).T
            distance = ((Y[:, None] - Y) ** 2).sum(2) + np.diag(np.full(30, np.inf))
            chance = np.exp(distance.min(1)[:, None] - distance)
            chance /= chance.sum(1)[:, None]
            pull = chance * same - chance * (chance * same).sum(1)[:, None]
            pull = pull + pull.T
            return -(chance * same).sum(), -2 * (Y.T @ (pull - np.diag(pull.sum(0))) @ X).ravel()

        res = minimize(counted(loss, 300), np.eye(5).ravel(), jac=True)
        assert res.success and res.fun < -30 + 1e-6

    nm = np.linspace(400, 700, 200)
    for seed in range(4):
        seen = -3 * np.exp(-0.5 * ((nm - 550) / 10) ** 2) + 0.1 * np.random.default_rng(
            seed
        ).normal(size=200)
        res = minimize(
            lambda p: np.sum((p[0] * np.exp(-0.5 * ((nm - p[1]) / p[2]) ** 2) - seen) ** 2),
            np.ones(3),
        )
        assert not res.success or res.fun < (1 - 1e-6) * (seen @ seen), (
            "a fit that explains nothing is a success"
        )
