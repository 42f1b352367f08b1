"""Troubles that users have reported to other libraries, in our own models."""

import numpy as np
from scipy import optimize, special


def reaches(res, least, rtol=1e-5, atol=0.0):
    assert res.fun <= least + rtol * abs(least) + atol, (
        f"fun {res.fun:.8g}, least {least:.8g}, {res.nfev} calls"
    )
    assert res.success, f"right value but no success, {res.nfev} calls"


def polished(fun, start):
    for _ in range(2):
        res = optimize.minimize(
            fun,
            start,
            method="Nelder-Mead",
            options={"xatol": 1e-9, "fatol": 1e-12, "maxfev": 4000},
        )
        start = res.x
    return res


def defective_share(minimize, seed=0, units=4000):
    rng = np.random.default_rng(seed)
    failed = 30 * rng.weibull(0.5, 28)
    failed = failed[failed < 1400]

    def deviance(p):
        share, scale, shape = p
        z = (failed / scale) ** shape
        alive = np.log1p(share * np.expm1(-((1400 / scale) ** shape)))
        return -np.sum(np.log(share * shape * z / failed) - z) - (units - failed.size) * alive

    want = polished(lambda u: deviance(np.exp(u)), np.log([28 / units, 30, 0.5]))
    reaches(
        minimize(deviance, [0.5, 1400.0, 1.0], bounds=[(1e-9, 1), (1e-9, None), (1e-9, None)]),
        want.fun,
    )


def case_few_units_can_fail_at_all(minimize):
    """Under 1% of 4,000 units are defective.

    A long valley leads to 'all can fail, at a huge scale'.
    """
    defective_share(minimize)


def best_fit(residuals, truth, low=-np.inf, high=np.inf):
    """The least sum of squares near the true parameters, found in units of those."""
    truth = np.asarray(truth, float)
    size = np.abs(truth)
    fit = optimize.least_squares(
        lambda u: residuals(u * size),
        truth / size,
        jac="3-point",
        xtol=1e-15,
        ftol=1e-15,
        gtol=None,
        bounds=(low / size, high / size),
        max_nfev=2000,
    )
    return fit.x * size, 2 * fit.cost


def squares(residuals):
    return lambda p: np.sum(residuals(p) ** 2)


def unstable_shooting(minimize, growth=1.25, steps=40, with_jac=False):
    powers = np.arange(1, steps + 1)
    effect = np.tril(growth ** (powers[:, None] - powers).astype(float))
    drift = growth**powers
    cost_to_go = 1.0
    for _ in range(steps):  # Riccati's recursion
        cost_to_go = 1 + growth**2 * cost_to_go / (1 + cost_to_go)

    def cost(u):
        return np.sum((drift + effect @ u) ** 2) + u @ u

    jac = (lambda u: 2 * (effect.T @ (drift + effect @ u) + u)) if with_jac else None
    reaches(
        minimize(cost, np.zeros(steps), jac=jac, bounds=[(-2, 2)] * steps),
        cost_to_go - 1,
        rtol=1e-4,
    )


def case_shooting_through_an_unstable_plant(minimize):
    """The first input acts 6,000 times as strongly as the last, and the bounds are not reached."""
    unstable_shooting(minimize)


def coating(minimize, seed=0, start=(100.0, 1e6, 1e-6, 0.9), truth=(250.0, 5e8, 2e-10, 0.85)):
    omega = 2j * np.pi * np.logspace(-2, 5, 50)

    def impedance(p):
        return p[0] + p[1] / (1 + p[1] * p[2] * omega ** p[3])

    noise = np.random.default_rng(seed).normal(size=(2, 50))
    seen = impedance(truth) * (1 + 0.01 * (noise[0] + 1j * noise[1]))

    def residuals(p):
        return ((impedance(p) - seen) / np.abs(seen)).view(float)

    least = best_fit(residuals, truth, 0, np.array([np.inf, np.inf, np.inf, 1]))[1]
    reaches(
        minimize(squares(residuals), start, bounds=[(0, None)] * 3 + [(0, 1)]), least, rtol=1e-4
    )


def case_impedance_of_a_coating(minimize):
    """A resistance of 5e8 and a capacitance of 2e-10 are each guessed three decades off, in
    opposite directions.
    """
    coating(minimize)


def perfusion(minimize, seed=0, unit=1e-6):
    b = np.array([0, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 600, 800, 1000]) / unit
    truth = np.array([1000, 0.12, 0.012 * unit, 0.0009 * unit])

    def signal(p):
        return p[0] * (p[1] * np.exp(-b * p[2]) + (1 - p[1]) * np.exp(-b * p[3]))

    seen = signal(truth) + 3 * np.random.default_rng(seed).normal(size=b.size)
    least = best_fit(lambda p: signal(p) - seen, truth)[1]
    res = minimize(
        squares(lambda p: signal(p) - seen),
        [seen[0], 0.1, 0.01 * unit, 0.001 * unit],
        bounds=[(0, None), (0, 1), (0, 1), (0, 1)],
    )
    reaches(res, least, rtol=1e-4)


def case_good_start_inside_wide_default_bounds(minimize):
    """Two diffusivities near 1e-8 and 1e-9 are guessed within 20%, under the library's bounds of
    (0, 1).
    """
    perfusion(minimize)


def yield_curve(minimize, seed=0, start=(1.0, 1.0)):
    years = np.array([0.25, 0.5, 1, 2, 3, 4, 5, 7, 10, 15, 20, 30])

    def factors(taus):
        z = years[:, None] / taus
        slope = -np.expm1(-z) / z
        return np.c_[np.ones(years.size), slope[:, 0], slope - np.exp(-z)]

    seen = factors(np.array([0.7, 6.0])) @ [
        0.05,
        -0.02,
        0.03,
        -0.04,
    ] + 5e-5 * np.random.default_rng(seed).normal(size=12)

    def misfit(taus):
        return np.sum(
            (factors(taus) @ np.linalg.lstsq(factors(taus), seen, rcond=None)[0] - seen) ** 2
        )

    res = minimize(misfit, start, bounds=[(0.05, 30)] * 2)
    # There are several local minima. Any will do, but no point within 5% of it may be lower.
    near = np.clip(
        res.x
        * np.exp(
            np.random.default_rng(1).normal(size=(300, 2)) * np.logspace(-4, -1.8, 300)[:, None]
        ),
        0.05,
        30,
    )
    reaches(res, min(map(misfit, near)), rtol=1e-3)


def case_yield_curve_with_equal_decay_times(minimize):
    """An inner linear fit loses a column where two decay times are equal, and the start has them
    equal.
    """
    yield_curve(minimize)


def each_close(got, want, rtol=1e-5, atol=0.0):
    """Every entry is within its own tolerance."""
    error, allowed = np.abs(np.asarray(got, float) - want), atol + rtol * np.abs(want)
    assert np.all(error <= allowed), f"got {np.round(got, 12)}, want {np.round(want, 12)}"


def group_spread(minimize, seed=0, start=1.0, groups=10, size=5, ratio=0.07):
    rng = np.random.default_rng(seed)
    within = 4 * rng.chisquare(groups * (size - 1))
    between = within * (1 + size * ratio) / (size - 1)  # so that the estimate is sqrt(ratio)

    def deviance(s):
        inflation = 1 + size * s[0] ** 2
        return groups * np.log(inflation) + groups * size * np.log(within + between / inflation)

    res = minimize(deviance, [start], bounds=[(0, None)])
    each_close(res.x, np.sqrt(ratio), rtol=0.03)
    assert res.success


def case_spread_between_groups_is_not_zero(minimize):
    """A standard deviation has zero slope at its bound of 0, which is a maximum, and a first step
    lands there.
    """
    for start in (1.0, 0.0):
        group_spread(minimize, start=start)


def interval_end(minimize, seed=0, events=2000, sign=1):
    data = np.random.default_rng(seed).normal(91.2, 2.5, events)

    def half_deviance(p):
        return events * np.log(p[1]) + np.sum((data - p[0]) ** 2) / (2 * p[1] ** 2)

    best = np.array([data.mean(), data.std()])
    limit = half_deviance(best) + 1.92
    res = minimize(
        lambda p: sign * p[0],
        best,
        bounds=[(None, None), (1e-6, None)],
        constraints={"type": "ineq", "fun": lambda p: limit - half_deviance(p)},
    )
    each_close(
        sign * (best[0] - res.x[0]), best[1] * np.sqrt(np.expm1(2 * 1.92 / events)), rtol=5e-3
    )
    assert res.success


def case_ends_of_a_likelihood_interval(minimize):
    """A parameter is pushed as far as a likelihood limit allows, from the best fit, where that row
    has no slope.
    """
    for sign in (1, -1):
        interval_end(minimize, sign=sign)


def improvement(minimize, seed=0, n=3, distance=0.45):
    rng = np.random.default_rng(seed)
    centre, way = rng.uniform(0.47, 0.53, n), rng.normal(size=n)

    def loss(x):
        z = -1 - 45 * np.sum((x - centre) ** 2)
        return -0.1 * (z * special.ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))

    res = minimize(loss, centre + distance * way / np.linalg.norm(way), bounds=[(0, 1)] * n)
    reaches(res, loss(centre), rtol=1e-4)


def case_expected_improvement_far_in_its_tail(minimize):
    """The objective is -2e-26 at the start, with all its digits, and falls steadily to -0.008."""
    improvement(minimize)


def smoothing(minimize, seed=0, size=1e6):
    rng = np.random.default_rng(seed)
    sales = size * (
        1
        + 0.01 * np.arange(48)
        + np.tile([0.1, -0.05, -0.15, 0.1], 12)
        + 0.03 * rng.normal(size=48).cumsum()
        + 0.03 * rng.normal(size=48)
    )

    def errors(p):
        level, trend, season, out = p[3], p[4], list(p[5:]), []
        for value in sales.tolist():
            out.append(value - level - trend - season[-4])
            level, trend = level + trend + p[0] * out[-1], trend + p[1] * out[-1]
            season.append(season[-4] + p[2] * out[-1])
        return np.array(out)

    def profiled(weights):  # The errors are linear in the starting states.
        base = errors(np.r_[weights, np.zeros(6)])
        columns = np.array([errors(np.r_[weights, size * e]) - base for e in np.eye(6)[:5]]).T
        return (
            np.sum((base - columns @ np.linalg.lstsq(columns, base, rcond=None)[0]) ** 2) / size**2
        )

    rows = optimize.LinearConstraint(
        np.c_[[[1, -1, 0], [-1, 0, -1]], np.zeros((2, 6))], [0, -1], np.inf
    )
    first = sales[:4].mean()
    res = minimize(
        squares(errors),
        np.r_[0.5, 0.05, 0.05, first, 0, sales[:4] - first],
        constraints=rows,
        bounds=[(0, 1)] * 3 + [(None, None)] * 6,
    )
    want = optimize.minimize(
        profiled,
        np.clip(res.x[:3], 0, 1),
        method="SLSQP",
        bounds=[(0, 1)] * 3,
        tol=1e-13,
        constraints=optimize.LinearConstraint(rows.A[:, :3], rows.lb, rows.ub),
    )
    reaches(res, want.fun * size**2, rtol=1e-4)


def case_smoothing_weights_beside_states_in_millions(minimize):
    """Three weights below 1 are fitted with six starting states, of which level and seasons share a
    free constant.
    """
    smoothing(minimize)
