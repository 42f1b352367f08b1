"""Constraints that are redundant, leave no interior, or exclude each other."""

import numpy as np
from scipy import optimize
from scipy.optimize import LinearConstraint

from .helpers import close


def case_redundant_row_and_column_totals(minimize):
    """Row and column totals of a table, one of them implied by the rest, are accepted."""
    seed = np.array([[4.0, 7, 2, 5], [6, 3, 8, 4], [5, 5, 3, 9]])
    rows, cols = np.array([20.0, 19, 25]), np.array([16.0, 17, 12, 19])
    res = minimize(
        lambda x: np.sum((x - seed.ravel()) ** 2),
        np.ones(12),
        constraints=[
            {"type": "eq", "fun": lambda x: x.reshape(3, 4).sum(1) - rows},
            {"type": "eq", "fun": lambda x: x.reshape(3, 4).sum(0) - cols},
        ],
    )
    # Closed form: additive row and column corrections.
    best = (
        seed
        + (rows - seed.sum(1))[:, None] / 4
        + (cols - seed.sum(0)) / 3
        - (rows.sum() - seed.sum()) / 12
    )
    assert res.success
    close(res.x, best.ravel(), 1e-4)


def case_more_equalities_than_variables(minimize):
    """Five consistent range equations in two unknowns, plus an inequality, are solved."""
    beacons = np.array([[0.0, 0], [9, 1], [2, 8], [10, 10], [-3, 5]])
    ranges = np.linalg.norm(beacons - [4, 3], axis=1)
    res = minimize(
        lambda x: x @ x,
        [5.0, 5.0],
        constraints=[
            {"type": "eq", "fun": lambda x: np.linalg.norm(beacons - x, axis=1) - ranges},
            {"type": "ineq", "fun": lambda x: x[1]},
        ],
    )
    # By construction (4, 3) is the only feasible point.
    assert res.success
    close(res.x, [4, 3])


def case_pinned_weight_and_single_feasible_point(minimize):
    """The top of an efficient frontier, with one weight pinned, has no interior but is found."""
    mean, vol = np.array([0.03, 0.11, 0.07, 0.05]), np.array([0.05, 0.25, 0.15, 0.1])
    res = minimize(
        lambda w: np.linalg.norm(vol * w),
        np.full(4, 0.25),
        bounds=[(0.25, 0.25), (0, 1), (0, 1), (0, 1)],
        constraints=[
            {"type": "eq", "fun": lambda w: w.sum() - 1},
            {"type": "eq", "fun": lambda w: mean @ w - 0.09},
        ],
    )
    # By inspection only the best asset can deliver the target.
    assert res.success
    close(res.x, [0.25, 0.75, 0, 0], 1e-4)


def case_every_variable_fixed(minimize):
    """When all bounds are equal the fixed point comes back, flagged by its feasibility."""
    # By inspection the point is (2, -1) with f = 5, and x0 + x1 = 1.
    for floor, feasible in ((0, True), (3, False)):
        res = minimize(
            lambda x: x @ x,
            [0.0, 0.0],
            bounds=[(2, 2), (-1, -1)],
            constraints={"type": "ineq", "fun": lambda x, floor=floor: x.sum() - floor},
        )
        assert bool(res.success) == feasible
        if feasible:
            close(np.r_[res.x, res.fun], [2, -1, 5])


def case_constant_objective_reach_target(minimize):
    """With a constant objective any point that meets the constraints counts as success."""

    def miss(q):
        angle = np.cumsum(q)
        return np.array([np.cos(angle), np.sin(angle)]) @ [0.9, 0.6, 0.4] - [0.8, 1.1]

    res = minimize(lambda q: 0, [0.0, 0.0, 0.0], constraints={"type": "eq", "fun": miss})
    # Feasible: the target is 1.36 away and the arm covers 0 to 1.9. It starts straight.
    assert res.success
    close(miss(res.x), 0, 0, 1e-6)


def case_either_or_pairs(minimize):
    """With x*y = 0 on each pair, the answer is a minimum along the branch that it ends on."""
    a, b = np.array([1.0, 2.5, 0.8]), np.array([2.0, 0.7, 1.6])
    res = minimize(
        lambda v: np.sum((v[:3] - a) ** 2 + (v[3:] - b) ** 2),
        np.ones(6),
        bounds=[(0, None)] * 6,
        constraints={"type": "eq", "fun": lambda v: v[:3] * v[3:]},
    )
    # Closed form: each pair has two local minima, (a, 0) and (0, b). Either will do.
    first = res.x[:3] > res.x[3:]
    assert res.success
    close(res.x[:3] * res.x[3:], 0, atol=1e-6)
    close(res.fun, np.sum(np.where(first, b, a) ** 2))


def case_store_never_charges_while_discharging(minimize):
    """A lossy store that may not charge and discharge at once earns all it can, also from idle."""
    price = np.array([4.0, 7.0, 2.0, 4.0, 3.0, 2.0])
    cost, run = np.r_[price, -price], np.tril(np.ones((6, 6)))
    level = np.c_[0.9 * run, -run / 0.9]
    # Reference: the LP without the products. Doing both only wastes energy, so its solution
    # obeys them. The cost is convex in the net flows, so every local minimum is global.
    lp = optimize.linprog(
        cost, np.r_[level, -level], np.r_[np.full(6, 1.5), np.zeros(6)], bounds=(0, 1)
    )
    close(lp.x[:6] * lp.x[6:], 0, atol=1e-12)
    for start in (0.5, 0.0):
        res = minimize(
            lambda v: cost @ v,
            np.full(12, start),
            bounds=[(0, 1)] * 12,
            constraints=[
                LinearConstraint(level, 0, 1.5),
                {"type": "eq", "fun": lambda v: v[:6] * v[6:]},
            ],
        )
        assert res.success
        close(res.x[:6] * res.x[6:], 0, atol=1e-6)
        close(res.fun, lp.fun)
