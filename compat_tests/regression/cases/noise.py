"""Simulations, single precision and other functions with few digits."""

import numpy as np
from scipy import integrate, optimize
from scipy.optimize import rosen

from .helpers import close, counted, solved

TIMES = np.linspace(0.5, 8, 12)


def intermediate(k):
    """The amount of B in A -> B -> C with rates k, in closed form."""
    return 10 * k[0] / (k[1] - k[0]) * (np.exp(-k[0] * TIMES) - np.exp(-k[1] * TIMES))


def case_rates_from_loose_ode_solves(minimize):
    """Rates are fitted through a loose ODE solve, with a long step, in a fair number of runs."""

    def simulated(k):
        return integrate.odeint(
            lambda c, _: [-k[0] * c[0], k[0] * c[0] - k[1] * c[1]],
            [10.0, 0.0],
            np.r_[0, TIMES],
            rtol=1e-4,
            atol=1e-4,
        )[1:, 1]

    data = intermediate([1.3, 0.35]) + np.random.default_rng(4).normal(0, 0.15, 12)
    res = minimize(
        counted(lambda k: np.sum((simulated(k) - data) ** 2), 350),
        [1.0, 0.5],
        bounds=[(0.6, 5), (0.05, 0.55)],
        options={"eps": 1e-3},
    )
    # Reference: least squares on the closed form. The step limits the accuracy to about 1e-3.
    assert res.success
    close(res.x / optimize.least_squares(lambda k: intermediate(k) - data, [1.3, 0.35]).x, 1, 3e-3)


def case_outputs_printed_to_four_decimals(minimize):
    """A model whose results are read back rounded is fitted, given a step that clears them."""
    data = intermediate([1.3, 0.35]) + np.random.default_rng(4).normal(0, 0.15, 12)
    res = minimize(
        counted(lambda k: np.sum((intermediate(k).round(4) - data) ** 2), 500),
        [1.0, 0.5],
        bounds=[(0.6, 5), (0.05, 0.55)],
        options={"eps": 1e-3},
    )
    # Reference: least squares without the rounding. The step limits the accuracy to about 1e-3.
    assert res.success
    close(res.x / optimize.least_squares(lambda k: intermediate(k) - data, [1.3, 0.35]).x, 1, 3e-3)


def case_one_simulation_feeds_every_function(minimize):
    """Functions that share a simulation through a last-point cache do not each rerun it."""
    load, last = np.array([4.0, 9, 1, 6, 2.5]), {"x": None, "runs": 0}

    def simulate(x):
        if not np.array_equal(x, last["x"]):
            last.update(x=x.copy(), runs=last["runs"] + 1, out=(x.sum(), load @ (1 / x), x @ x))
        return last["out"]

    mass = counted(lambda x: simulate(x)[0])
    sag, bulk = counted(lambda x: 8 - simulate(x)[1]), counted(lambda x: 90 - simulate(x)[2])
    res = minimize(
        mass,
        np.full(5, 3.5),
        bounds=[(0.1, 10)] * 5,
        constraints=[{"type": "ineq", "fun": sag}, {"type": "ineq", "fun": bulk}],
    )
    # Closed form: x is proportional to sqrt(load), and the second limit is slack.
    assert res.success
    close(res.fun, np.sqrt(load).sum() ** 2 / 8)
    points = max(mass.calls, sag.calls, bulk.calls)
    assert last["runs"] <= 1.25 * points, f"{last['runs']} simulations for {points} calls of each"


def case_maxfev_limits_the_calls(minimize):
    """maxfev, the name other SciPy methods use, stops the run within one gradient of the limit."""
    fun = counted(optimize.rosen)
    res = minimize(fun, np.full(6, -1.0), bounds=[(-2, 2)] * 6, options={"maxfev": 50})
    # Reference: no method gets from here to the minimum in 50 values.
    assert fun.calls <= 50 + 7, f"{fun.calls} calls"
    assert not res.success
    close(res.fun, optimize.rosen(res.x), 1e-12)


def case_unused_variables_stay_put(minimize):
    """Parameters that no function reads come back as they were given."""
    x0 = np.array([0.0, 0.0, 0.7, 3.0, -2.0])
    res = minimize(
        lambda p: (p[0] - 2) ** 2 + (p[1] - 1) ** 2,
        x0,
        bounds=[(-5, 5), (-5, 5), (0, 10), (0, None), (None, None)],
        constraints={"type": "ineq", "fun": lambda p: 2 - p[0] - p[1]},
    )
    # Closed form: (1.5, 0.5). Nothing gives the other three a reason to move.
    assert res.success
    close(res.fun, 0.5)
    close(res.x[2:], x0[2:], 1e-6)


def solves_rosenbrock(minimize, fun, options):
    """The user's steps are too short for single precision. The minimum is reached all the same."""
    for start in ([-1.2, 1], [0, 0]):
        solved(minimize(fun, start, options=options), [1, 1], 0.05)
        solved(minimize(fun, start), [1, 1], 1e-3)


def case_float32_with_a_fixed_scheme(minimize):
    """Forward differences that float32 rounds to zero do not prove a point optimal."""
    for fun in (lambda x: np.float32(rosen(x)), lambda x: float(rosen(x.astype(np.float32)))):
        solves_rosenbrock(minimize, fun, {"finite_diff_scheme": "2-point"})


def case_float32_with_a_fixed_step(minimize):
    """Differences with the user's own step, such as SLSQP's `eps`, fake no float32 optimum."""

    def bowl(x):
        return np.float32(100 + (x[0] - 1) ** 2 + (x[1] - 2) ** 2)

    for options in ({"eps": 1.49e-8}, {"finite_diff_rel_step": 1e-8}):
        solved(minimize(bowl, [3, 3], options=options), [1, 2], 0.05)
        solves_rosenbrock(minimize, lambda x: np.float32(rosen(x)), options)
