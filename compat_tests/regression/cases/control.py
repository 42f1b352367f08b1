"""A predictive controller, which solves a short horizon at every sampling time."""

import numpy as np
from scipy.optimize import Bounds

from .helpers import INFEASIBLE, counted


def reactor(c, T, coolant, h=0.025):
    """One sampling time of a stirred tank, by two Runge-Kutta steps."""

    def rates(s):
        burnt = 7.2e10 * np.exp(-8750 / s[1]) * s[0]
        return np.array([1 - s[0] - burnt, 350 - s[1] + 209.2 * burnt + 2.092 * (coolant - s[1])])

    s = np.array([c, T])
    for _ in range(2):
        k2 = rates(s + h / 2 * (k1 := rates(s)))
        k4 = rates(s + h * (k3 := rates(s + h / 2 * k2)))
        s = s + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return s


def horizon(c, T, coolant, goal, hottest, budget=np.inf):
    """Twenty steps by multiple shooting: concentrations, temperatures, then the coolant's."""

    def defects(z):
        return z[:40] - reactor(np.r_[c, z[:19]], np.r_[T, z[20:39]], z[40:]).ravel()

    def cost(z):
        moves = np.diff(np.r_[coolant, z[40:]])
        return 100 * np.sum((z[:20] - goal) ** 2) + 1e-3 * np.sum(moves**2)

    return dict(
        fun=cost,
        bounds=Bounds(np.repeat([0, 300, 280], 20), np.repeat([1, hottest, 320], 20)),
        constraints={"type": "eq", "fun": counted(defects, budget)},
    )


def case_an_infeasible_step_is_reported_promptly(minimize):
    """Full cooling cannot hold 355 K, and the solve says so within 5,000 calls."""
    res = minimize(x0=np.repeat([0.771, 352, 290], 20), **horizon(0.771, 352, 290, 0.5, 355, 5000))
    assert res.status == INFEASIBLE


def case_warm_steps_of_a_controller_are_cheap(minimize):
    """They take about three iterations with five colours."""
    rng, state, coolant, res, calls = (
        np.random.default_rng(0),
        np.array([0.877, 324.5]),
        300.0,
        None,
        [],
    )
    z = np.repeat([*state, coolant], 20)
    for _ in range(40):
        problem = horizon(*state, coolant, 0.75, 400)
        res = minimize(x0=z, options={"warm_start": res}, **problem)
        assert res.success
        calls.append((res.nfev, problem["constraints"]["fun"].calls))
        coolant, plan = res.x[40], res.x.reshape(3, 20)
        state, z = (
            reactor(*state, coolant) + rng.normal(0, [1e-3, 0.1]),
            np.c_[plan[:, 1:], plan[:, -1]].ravel(),
        )
    assert np.all(np.median(calls, axis=0) <= [80, 120]), f"{np.median(calls, axis=0)} calls"
