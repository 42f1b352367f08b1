"""Simulators, sampled estimates, curved kinks, and fits that have no finite answer."""

import numpy as np
from scipy import integrate, linalg, optimize, special, stats

import scipy_ipm

PLAIN = "Optimization terminated successfully."


def jittered(function, width, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + width * rng.normal(size=np.shape(width))


def tank_cost(x):
    """Dollars for a pressure vessel of this radius and length in metres, with a wall in mm."""
    radius, length, wall = x
    return 90 * wall * radius * (length + 2 * radius) + 400 * radius**2 + 35 * length


def tank_limits(x):
    radius, length, wall = x
    return np.array([np.pi * radius**2 * (length + 4 * radius / 3) - 20, wall - 9 * radius])


TANK = {"x0": [1.0, 8.0, 15.0], "bounds": [(0.3, 3), (1, 20), (2, 40)]}


def case_a_vessel_whose_cost_and_limits_are_both_noisy(minimize):
    exact = minimize(tank_cost, constraints={"type": "ineq", "fun": tank_limits}, **TANK)
    widths = np.array([2e-3, 1e-3])
    width = np.linalg.norm([0.5, *(widths * exact.multipliers)])
    for seed in range(4):
        rows = {"type": "ineq", "fun": jittered(tank_limits, widths, seed)}
        res = minimize(jittered(tank_cost, 0.5, seed + 9), constraints=rows, **TANK)
        assert res.success and res.nfev < 500, f"{res.nfev} calls: {res.message}"
        assert abs(tank_cost(res.x) - exact.fun) < 10 * width
        assert (tank_limits(res.x) > -4 * widths).all()
        assert width / 4 < res.noise < 4 * width and "noise" in res.message


def case_noise_with_a_gradient_and_a_fixed_variable(minimize):
    centre = np.array([3.0, -2.0, 0.5, 40.0, 7.0, 1.0])
    bounds = [(None, None)] * 5 + [(2, 2)]

    def exact(x):
        return 10 + np.cosh((x - centre) / abs(centre)).sum()

    least = exact(np.r_[centre[:5], 2])
    for jac in None, jittered(lambda x: np.sinh((x - centre) / abs(centre)) / abs(centre), 1e-3):
        res = minimize(jittered(exact, 1e-3), 2 * abs(centre), jac=jac, bounds=bounds)
        assert res.success and res.x[5] == 2 and exact(res.x) - least < 1e-2
        assert 2e-4 < res.noise < 5e-3


def case_noise_in_eighty_variables(minimize):
    """Heights of a beam on springs. A complete model would cost 3,300 calls each time."""
    ground = np.sin(np.arange(80) / 9)

    def energy(h):
        return 5 + np.cosh(h - ground).sum() + 4 * np.sum(np.diff(h) ** 2)

    least = optimize.minimize(energy, ground, method="BFGS").fun
    res = minimize(jittered(energy, 1e-4), np.ones(80))
    assert res.success and energy(res.x) - least < 1e-3 and res.nfev < 12_000
    assert "most suspicious" in res.message


def case_a_start_at_zero_in_large_units_under_noise(minimize):
    """Two pressures in pascals, of which nothing tells the size."""

    def exact(p):
        return 3 + ((p[0] - 2e5) / 1e5) ** 2 + ((p[1] + 4e4) / 3e4) ** 2

    res = minimize(jittered(exact, 1e-3), [0.0, 0.0])
    assert res.success and exact(res.x) < 3.01


def case_noise_at_a_saddle(minimize):
    def exact(x):
        return 4 + (x[0] * x[1] - 1) ** 2 + 0.01 * x @ x

    res = minimize(jittered(exact, 1e-4), [0.0, 0.0])
    assert res.success and exact(res.x) < 4.021


def case_a_newsvendor_from_fresh_samples(minimize):
    """Each call draws the demands for two products anew."""
    rng, means, ratio = np.random.default_rng(0), np.array([120.0, 800.0]), np.array([0.7, 0.4])

    def cost(stock):
        demand = means * rng.lognormal(0, 0.3, (20_000, 2))
        return np.mean((1 - ratio) @ stock - np.minimum(demand, stock).sum(axis=1))

    res = minimize(cost, means / 2, bounds=[(0, None)] * 2)
    assert res.success and res.nfev < 400
    assert np.allclose(res.x, means * np.exp(0.3 * special.ndtri(ratio)), rtol=0.2)


def case_a_damper_through_an_adaptive_integrator(minimize):
    """A car's damper and bump stop, at the integrator's default tolerance."""

    def discomfort(p, **tolerances):
        def slopes(t, s):
            force = -2e4 * s[0] - p[0] * s[1] - p[1] * min(s[0] + 0.05, 0)
            return [s[1], force / 300, (force / 300) ** 2 + 4e3 * s[0] ** 2]

        return integrate.solve_ivp(slopes, (0, 3), [0, -1.5, 0], **tolerances).y[2, -1]

    model = {"x0": [800.0, 5e4], "bounds": [(100, 1e4), (1e3, 2e5)]}
    least = minimize(lambda p: discomfort(p, rtol=1e-10, atol=1e-10), **model).fun
    res = minimize(discomfort, **model)
    assert res.success and res.nfev < 1500, f"{res.nfev} calls"
    assert discomfort(res.x, rtol=1e-10, atol=1e-10) < 1.02 * least


def case_a_smooth_model_has_no_noise_to_report(minimize):
    for tol in None, 1e-14:
        res = minimize(tank_cost, constraints={"type": "ineq", "fun": tank_limits}, tol=tol, **TANK)
        assert res.message == PLAIN and res.noise < 1e-8


def case_a_t_distribution_on_light_tails(minimize):
    """No t distribution fits uniform data as well as the normal one that is its limit."""
    data = np.random.default_rng(0).uniform(2, 9, 200)
    res = minimize(
        lambda p: -stats.t.logpdf(data, p[2], p[0], p[1]).sum(),
        [4.0, 1.0, 6.0],
        bounds=[(None, None), (1e-3, None), (1, None)],
    )
    limit = -stats.norm.logpdf(data, data.mean(), data.std()).sum()
    assert res.success and abs(res.fun - limit) < 1e-5 * limit
    assert "no finite best value" in res.message and "x[2]" in res.message
    assert "x[0]" not in res.message and "x[1]" not in res.message


def case_a_ward_without_any_infection(minimize):
    """In a Poisson regression, a group whose counts are all zero has an infinite effect."""
    rng = np.random.default_rng(1)
    X = np.c_[np.ones(60), np.arange(60) < 9, rng.normal(size=60)]
    counts = rng.poisson(np.exp(1 + 0.4 * X[:, 2])) * (1 - X[:, 1])

    def deviance(b):
        return np.sum(np.exp(X @ b) - counts * (X @ b))

    for jac in None, lambda b: X.T @ (np.exp(X @ b) - counts):
        res = minimize(deviance, np.zeros(3), jac=jac)
        assert res.success and "run away: x[1]." in res.message, res.message
        assert scipy_ipm.verify(res, fun=deviance, jac=jac).success


def case_a_classifier_that_makes_no_error(minimize):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = np.c_[np.ones(30), rng.normal(37, 1, 30), rng.normal(80, 15, 30)]
        labels = 1.0 * (X @ [-45, 1, 0.1] > 0)
        model = {
            "fun": lambda b, X=X, y=labels: np.sum(np.logaddexp(0, X @ b) - y * (X @ b)),
            "jac": lambda b, X=X, y=labels: X.T @ (special.expit(X @ b) - y),
        }
        res = minimize(x0=np.zeros(3), **model)
        assert res.success and res.fun < 1e-8 and "no finite best value" in res.message
        assert "kink" not in res.message and "disagrees" not in res.message
        assert scipy_ipm.verify(res, **model).success


def case_flat_minima_do_not_run_away(minimize):
    for fun in (
        lambda x: 1 + (x[0] - 30) ** 4 + (x[1] - 1) ** 2,
        lambda x: (x[0] + x[1] - 50) ** 2,
        lambda x: 1 + (x[1] - 20) ** 2,
        lambda x: 1 + np.exp(-x[0]) + 1e-4 * x[0] + (x[1] - 1) ** 2,
    ):
        res = minimize(fun, [1.0, 2.0])
        assert res.success and "finite" not in res.message


def case_a_curved_kink_is_followed_to_its_end(minimize):
    def fun(x):
        return 1 + (x[0] - 1) ** 2 + 9 * abs(x[1] - x[0] ** 2)

    def jac(x):
        return [2 * (x[0] - 1), 0] + 9 * np.sign(x[1] - x[0] ** 2) * np.array([-2 * x[0], 1])

    for seed in range(8):
        res = minimize(fun, np.random.default_rng(seed).uniform(-2, 2, 2), jac=jac)
        assert res.success and res.fun < 1 + 1e-4, f"start {seed}: {res.fun}"


def case_masses_on_a_ring_whose_frequencies_meet(minimize):
    """The lightest springs that keep a ring's lowest frequency up. That one is double."""
    links, masses = np.eye(5) - np.roll(np.eye(5), 1, axis=1), np.diag([2.0, 3, 2.5, 4, 3])

    def margin(springs):
        return linalg.eigvalsh(links.T * springs @ links, masses)[1] - 400

    found = []
    for seed in range(3):
        start = 2000 * np.random.default_rng(seed).uniform(0.6, 1.5, 5)
        rows = {"type": "ineq", "fun": margin}
        found.append(minimize(np.sum, start, bounds=[(10, 1e4)] * 5, constraints=rows))
    assert all(res.success and res.nfev < 2500 for res in found), [res.nfev for res in found]
    assert np.ptp([res.fun for res in found]) < 1e-4 * found[0].fun  # The problem is convex.


def case_a_reservoir_rule_on_a_tabulated_value(minimize):
    """Releases for two weeks, with the value of the water that is left from `np.interp`."""
    levels, inflows, calls = np.linspace(0, 200, 21), np.array([5.0, 20.0, 45.0]), 0
    for stored in np.linspace(40, 150, 12):

        def loss(release, stored=stored):
            left = stored - release.sum() + inflows
            worth = np.interp(left, levels, 12 * np.sqrt(levels)).mean()
            return -(worth + np.sqrt(release) @ [6, 5])

        res = minimize(loss, [10.0, 10.0], bounds=[(0.1, stored / 2)] * 2)
        near = res.x * np.exp(0.02 * np.random.default_rng(0).normal(size=(200, 2)))
        assert res.success and res.fun < min(map(loss, near)) + 1e-5 * abs(res.fun)
        calls += res.nfev
    assert calls < 2000
