"""What a success must mean."""

import numpy as np
from scipy import optimize
from scipy.optimize import LinearConstraint

from .helpers import INF, close, counted


def case_an_undefined_probe_confirms_nothing(minimize):
    """Beside a wall of NaN, one can still fall from 25 to 16."""
    res = minimize(
        lambda x: np.nan if x[0] > 1 + 1e-9 else (x[0] - 5) ** 2 + (x[1] - 3) ** 2,
        [1.0, 0.0],
        jac=lambda x: 2 * (x - [5, 3]),
    )
    assert not res.success or res.fun < 16.001


def case_a_long_straight_slope_is_no_ray(minimize):
    """A robust loss has no curvature far from its minimum, and is bounded all the same."""
    res = minimize(lambda x: np.sum(np.sqrt(1 + (x - 1e6) ** 2)), np.zeros(2))
    assert res.success
    close(res.x, 1e6, rtol=0, atol=1e-2)


def case_a_dip_timed_in_julian_days(minimize):
    """An hour-long dip lies near day 2,460,000. L-BFGS-B needs under 50 calls."""
    day = 2460310.0
    days = day + np.linspace(0.2, 0.6, 200)

    def light(t, middle, depth, width):
        return 1 - depth * np.exp(-0.5 * ((t - middle) / width) ** 2)

    for seed in range(4):
        seen = light(days, day + 0.41, 0.02, 0.03) + 1e-3 * np.random.default_rng(seed).normal(
            size=200
        )
        want = optimize.curve_fit(light, days - day, seen, [0.41, 0.02, 0.03])[0]
        for bounds in None, [(day + 0.3, day + 0.5), (0.001, 0.1), (0.005, 0.1)]:
            misfit = counted(lambda p: np.sum(((light(days, *p) - seen) / 1e-3) ** 2), 400)
            res = minimize(misfit, [day + 0.40, 0.015, 0.04], bounds=bounds)
            assert res.success
            close(res.x - [day, 0, 0], want, rtol=0, atol=1e-4)


def case_gradient_off_by_a_constant_factor(minimize):
    """The loss averages over three outputs and its gradient sums. Both have the same zero."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(80, 4)) + 0.5
    outputs = inputs @ rng.normal(size=(4, 3)) + 0.3 * rng.normal(size=(80, 3))

    def loss(w):
        miss = inputs @ w.reshape(4, 3) - outputs
        return 0.5 * np.mean(miss**2), (inputs.T @ miss).ravel() / 80

    res = minimize(counted(loss, 1000), np.zeros(12), jac=True)
    close(res.x, np.linalg.lstsq(inputs, outputs, rcond=None)[0].ravel(), rtol=1e-2)
    assert res.success


def case_energy_sampled_afresh_at_each_call(minimize):
    """Each value is a mean of 8,192 shots, as is the shift-rule gradient. Any status will do."""
    rng = np.random.default_rng(2)
    weight, phase = np.array([0.6, 0.9, 0.4]), np.array([0.3, -0.8, 1.1])

    def energy(a):
        return weight @ (2 * rng.binomial(8192, np.cos((a - phase) / 2) ** 2) / 8192 - 1)

    energy = counted(energy, 20000)

    def slope(a):
        return np.array([energy(a + s) - energy(a - s) for s in np.pi / 2 * np.eye(3)]) / 2

    res = minimize(energy, [1.5, 0.7, 2.0], jac=slope)
    close(weight @ np.cos(res.x - phase), -weight.sum(), rtol=0, atol=0.02)


def case_conflict_seen_from_far_away(minimize):
    """x - y >= 2 and x - y <= 1 conflict wherever the start is."""
    rows = LinearConstraint([[1, -1], [1, -1]], [2, -INF], [INF, 1])
    assert minimize(lambda x: x @ x, [1e12, 1e12], constraints=rows).status == 4


def case_conflict_among_loose_rows(minimize):
    """Rows with huge limits must not push a conflict below the LP solver's tolerance."""
    rows = LinearConstraint(
        [[1, -1, 0], [1, -1, 0], [0, 0, 1], [0, 0, 2], [0, 0, 3]],
        [2] + [-INF] * 4,
        [INF, 1] + [1e9] * 3,
    )
    assert minimize(lambda x: x[2] ** 2 - x[0] - x[1], np.ones(3), constraints=rows).status == 4
