"""Stationary points that are no minimum."""

import numpy as np

from .helpers import close


def case_start_on_a_ridge(minimize):
    """A start on a line of symmetry does not end in success at the saddle on that line."""
    res = minimize(
        lambda v: v[0] ** 2 - v[1] ** 2 + v[1] ** 4,
        [1.0, 0.0],
        bounds=[(-2, 2)] * 2,
        jac=lambda v: np.array([2 * v[0], 4 * v[1] ** 3 - 2 * v[1]]),
    )
    # Closed form: x = 0 and y**2 = 1/2. The origin is a saddle.
    assert res.success
    close(res.fun, -0.25)


def case_even_split_is_the_worst(minimize):
    """With economies of scale, the even split of an order is a maximum and is left."""
    res = minimize(
        lambda q: np.sum(8 * q - 0.5 * q * q),
        [2.0, 2.0, 2.0],
        bounds=[(0, 6)] * 3,
        constraints={"type": "eq", "fun": lambda q: q.sum() - 6},
    )
    # Closed form: the cost is concave, so every local minimum gives one supplier all 6.
    assert res.success
    close(res.fun, 30)


def case_product_model_from_zeros(minimize):
    """A table is fitted by row effects times column effects, from all zeros."""
    table = np.array([[4.0, 2.1, 1.2], [2.2, 0.9, 0.4], [6.1, 3.2, 1.4]])
    res = minimize(
        lambda v: np.sum((np.outer(v[:3], v[3:]) - table) ** 2), np.zeros(6), bounds=[(-10, 10)] * 6
    )
    # Reference: the best rank-one fit leaves the smaller singular values. Zero is a saddle.
    assert res.success
    close(res.fun, np.sum(np.linalg.svd(table)[1][1:] ** 2), 1e-4)


def case_a_refuted_success_is_never_returned(minimize):
    """Each variable that leaves zero makes the next one a saddle."""

    def fun(x):
        return np.sum(x**4 / 4 - x**2 * np.tanh(4 * (np.r_[1.0, x[:-1]] ** 2 - 0.5)) / 2)

    def jac(x):
        return np.array([fun(x + 1e-30j * e).imag / 1e-30 for e in np.eye(20)])

    def hess(x):
        half = np.array([(jac(x + 1e-6 * e) - jac(x - 1e-6 * e)) / 4e-6 for e in np.eye(20)])
        return half + half.T

    res = minimize(fun, np.zeros(20), jac=jac, hess=hess)
    assert res.success and np.linalg.eigvalsh(hess(res.x))[0] > 0


def case_a_saddle_among_many_directions(minimize):
    """The path never leaves the first axis, and only the last of the others curves down."""
    for n in 10, 30, 100:
        d = np.r_[1.0, 10 ** np.random.default_rng(n).uniform(0, 3, n - 2), -0.5]
        res = minimize(
            lambda x: 1 + d @ x**2 / 2 + x[-1] ** 4,
            np.eye(n)[0],
            jac=lambda x: d * x + 4 * x[-1] ** 3 * np.eye(n)[-1],
        )
        assert res.success
        close(res.fun, 1 - 1 / 64)


def case_a_saddle_behind_bounds_that_hold_nothing(minimize):
    """At the corner every multiplier is zero, and the way down is into the box."""
    res = minimize(
        lambda x: 1 + x @ x - 3 * x[0] * x[1] + np.sum(x**4), np.zeros(4), bounds=[(0, None)] * 4
    )
    assert res.success
    close(res.fun, 0.875)
