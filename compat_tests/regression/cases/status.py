"""The status, the point and the multipliers that come back are true."""

import numpy as np
from scipy import optimize

from .helpers import SUM_TO_ONE, close


def case_curved_valley_ending_on_bound(minimize):
    """A bound that cuts a curved valley is reached, not approached and abandoned."""
    res = minimize(
        lambda x: (2 - x[0]) ** 2 + 60 * (x[1] - x[0] ** 2) ** 2,
        [-1.0, 2.0],
        bounds=[(-3, 1.2), (-3, 4)],
    )
    # Closed form: x = (1.2, 1.44).
    assert res.success
    close(res.fun, 0.64)


def case_contradictory_constraints(minimize):
    """Two limits that miss each other by 0.01 give success False, with no exception."""
    # Infeasible by inspection.
    for start in ([0, 0], [1.5, 1.5], [4, -3]):
        res = minimize(
            lambda x: x @ x,
            start,
            constraints=[
                {"type": "ineq", "fun": lambda x: x[0] + x[1] - 3.01},
                {"type": "ineq", "fun": lambda x: 3 - x[0] - x[1]},
            ],
        )
        assert not res.success


def case_unbounded_problem(minimize):
    """A forgotten capacity limit makes profit unbounded, and that is never a success."""
    res = minimize(
        lambda x: -(x[0] ** 2) - 2 * x[1],
        [1.0, 1.0],
        bounds=[(0, None)] * 2,
        constraints={"type": "ineq", "fun": lambda x: x[0] - x[1] + 1},
    )
    # Unbounded along x0 = x1, and no feasible point is stationary.
    assert not res.success


def case_nan_in_data_or_start(minimize):
    """A missing value in the data or x0 gives a failure or a ValueError, never a false success."""
    # NaN data has no minimiser; a repaired NaN start would have to end at f = 0.
    for data, start in (([1, np.nan, 2], [0.5, 0.5, 0.5]), ([1, 3, 2], [0.5, np.nan, 0.5])):
        try:
            res = minimize(lambda x, data=data: np.sum((x - data) ** 2), start, bounds=[(0, 5)] * 3)
        except ValueError:
            continue
        assert not res.success or (np.isfinite(res.fun) and res.fun < 1e-8)


def case_cusp_without_multipliers(minimize):
    """At a cusp the solver may give up, but any success is feasible and near the tip."""

    def room(x):
        return (2 - x[0]) ** 3 - 2 * x[1]

    res = minimize(
        lambda x: (x[0] - 4) ** 2 + x[1] ** 2,
        [0.5, 0.5],
        bounds=[(0, None)] * 2,
        constraints={"type": "ineq", "fun": room},
    )
    # By inspection x = (2, 0); a violation of 1e-6 lets x0 drift by 1e-2.
    if res.success:
        assert room(res.x) >= -1e-6
        close(res.x, [2, 0], 0, 2e-2)


def case_gross_exposure_with_abs(minimize):
    """A limit on sum(abs(w)) has a kink in each weight."""
    want = np.array([0.9, -0.6, 0.1, -0.05, 0.4])
    res = minimize(
        lambda w: np.sum((w - want) ** 2),
        np.full(5, 0.1),
        constraints={"type": "ineq", "fun": lambda w: 1 - np.abs(w).sum()},
    )
    # Closed form: soft thresholding at 0.3.
    assert res.success and np.abs(res.x).sum() <= 1 + 1e-6
    close(res.fun, 3 * 0.09 + 0.01 + 0.0025, 1e-4)


def case_stopped_early_is_no_worse_than_start(minimize):
    """A run cut short by maxiter does not hand back something worse than its feasible start."""
    aim = np.r_[0.7, 0.5, -np.linspace(0.5, 3, 10)]
    x0 = np.r_[0.55, 0.45, np.zeros(10)]

    def fun(w):
        return np.sum((w - aim) ** 2)

    for limit in (1, 2, 3):
        res = minimize(
            fun, x0, bounds=[(0, 1)] * 12, constraints=SUM_TO_ONE, options={"maxiter": limit}
        )
        # Reference: x0 itself, which is feasible and close to the best point (0.6, 0.4, 0, ...).
        close(res.fun, fun(res.x), 1e-12)
        close(res.x.sum(), 1, 1e-6)
        assert res.fun <= fun(x0) + 1e-9, (
            f"{res.fun - fun(x0):.2e} above the start at maxiter={limit}"
        )


def case_multipliers_are_shadow_prices(minimize):
    """`multipliers` has SLSQP's order and signs: equalities first, and those may be negative."""
    res = minimize(
        lambda x: np.sum((x - [4, 3, 1]) ** 2),
        np.zeros(3),
        constraints=[
            {"type": "ineq", "fun": lambda x: [1 - x[0], 9 - x[1]]},
            {"type": "eq", "fun": lambda x: x.sum() - 3},
        ],
    )
    # Closed form: x = (1, 2, 0), where the gradient (-6, -2, -2) is -2 (1, 1, 1) + 4 (-1, 0, 0).
    assert res.success
    close(res.multipliers, [-2, 4, 0], 1e-4)


def case_sum_of_squares_started_at_its_minimum(minimize):
    for weights in np.random.default_rng(0).uniform(1, 10, size=(20, 3)):
        res = minimize(lambda x, w=weights: w @ x**2, np.zeros(3))
        assert res.success and res.fun < 1e-20


def case_success_is_no_worse_than_a_point_already_seen(minimize):
    """The fit of a dip reaches the answer, and must not leave it for a corner of the box."""
    days = np.linspace(0.2, 0.6, 200)

    def light(t, middle, depth, width):
        return 1 - depth * np.exp(-0.5 * ((t - middle) / width) ** 2)

    for seed in range(30):
        seen = light(days, 0.41, 0.02, 0.03) + 1e-3 * np.random.default_rng(seed).normal(size=200)
        res = minimize(
            lambda p, seen=seen: np.sum(((light(days, *p) - seen) / 1e-3) ** 2),
            [0.40, 0.015, 0.04],
            bounds=[(0.3, 0.5), (0.001, 0.1), (0.005, 0.1)],
        )
        assert res.success
        close(
            res.x, optimize.curve_fit(light, days, seen, [0.41, 0.02, 0.03])[0], rtol=0, atol=1e-4
        )
