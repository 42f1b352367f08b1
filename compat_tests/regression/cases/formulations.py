"""Different ways of writing the same model."""

import numpy as np
from scipy import optimize
from scipy.optimize import LinearConstraint

from .helpers import INF, SUM_TO_ONE, close, counted


def case_largest_float_as_no_limit(minimize):
    """1e20 or the largest float, written for 'no limit', acts as no limit."""
    aim = np.array([3.0, -2.0, 5.0])
    for big in (1e10, 1e20, np.finfo(float).max):
        res = minimize(
            lambda x: np.sum((x - aim) ** 2),
            np.ones(3),
            bounds=[(-big, big), (0, big), (-big, big)],
            constraints=LinearConstraint([[1, 1, 1]], -big, 4),
        )
        # Closed form: (1, 0, 3).
        assert res.success
        close(res.fun, 12)


def case_variable_held_by_a_hairline_range(minimize):
    """A variable held by bounds 1e-10 apart does not disturb the others."""
    H = np.array([[3.0, 1, 0.5], [1, 2, -0.4], [0.5, -0.4, 1.5]])
    g = np.array([1.0, -4, 2])
    res = minimize(
        lambda x: x @ H @ x / 2 + g @ x,
        [2.0, 0, 0],
        bounds=[(2, 2 + 1e-10), (None, None), (None, None)],
        constraints={"type": "ineq", "fun": lambda x: 10 - x.sum()},
    )
    # Reference: a linear solve with the first variable at 2; the constraint is slack.
    x = np.r_[2, np.linalg.solve(H[1:, 1:], -g[1:] - 2 * H[1:, 0])]
    assert res.success
    close(res.fun, x @ H @ x / 2 + g @ x)


def case_failed_runs_return_a_huge_number(minimize):
    """A model that returns 1e12 where it breaks down is still minimised, close to that edge."""

    def cost(x):
        room = 1 - x.sum()
        return 1e12 if room <= 0 else np.sum((x - 2) ** 2) - 0.05 * np.log(room)

    res = minimize(cost, [0.1, 0.2], bounds=[(0, 3)] * 2)
    # Closed form: x = y, and the root of 2 (x - 2) (1 - 2 x) + 0.05 = 0 below 1/2.
    x = (10 - np.sqrt(100 - 16 * 3.95)) / 8
    assert res.success
    close(res.fun, cost(np.array([x, x])))


def case_equality_as_two_inequalities(minimize):
    """A curved equality written as h >= 0 and -h >= 0, as for COBYLA, is solved."""
    c, d = np.array([1.0, -2.0, 0.5]), np.array([1.0, 4.0, 2.0])
    res = minimize(
        lambda x: c @ x,
        [1.0, 1.0, 1.0],
        constraints=[
            {"type": "ineq", "fun": lambda x: d @ x**2 - 3},
            {"type": "ineq", "fun": lambda x: 3 - d @ x**2},
        ],
    )
    # Closed form: the lowest point of a plane on an ellipsoid.
    assert res.success
    close(d @ res.x**2, 3, 1e-6)
    close(res.fun, -np.sqrt(3 * np.sum(c * c / d)))


def case_distance_that_reaches_zero(minimize):
    """A plain norm, not its square, is driven to zero and that counts as solved."""
    aim = np.random.default_rng(8).uniform(-1, 1, 10)
    res = minimize(
        counted(lambda x: np.linalg.norm(x - aim), 2150), np.zeros(10), bounds=[(-2, 2)] * 10
    )
    # Closed form: x = aim.
    assert res.success
    close(res.x, aim, 1e-4)


def case_more_donors_than_observations(minimize):
    """Thirty nearly parallel series are mixed to match six readings; the Hessian has rank six."""
    rng = np.random.default_rng(6)
    D = 50 + 2 * np.arange(6)[:, None] + rng.normal(0, 4, 30) + rng.normal(0, 1, (6, 30))
    y = 50 + 2 * np.arange(6) + rng.normal(0, 3, 6)
    res = minimize(
        lambda w: np.sum((D @ w - y) ** 2),
        np.full(30, 1 / 30),
        bounds=[(0, 1)] * 30,
        constraints=SUM_TO_ONE,
    )
    # Reference: the nearest point of a hull is an NNLS problem; normalise its solution.
    w = optimize.nnls(np.r_[D - y[:, None], np.ones((1, 30))], np.r_[np.zeros(6), 1])[0]
    assert res.success
    close(res.x.sum(), 1, 1e-6)
    close(res.fun, np.sum((D @ w / w.sum() - y) ** 2))


def case_rotation_with_all_nine_conditions(minimize):
    """R'R = I passed whole, three of its nine equations repeated, gives the nearest rotation."""
    M = np.array([[0.8, -0.7, 0.2], [0.5, 0.9, -0.3], [0.1, 0.4, 1.1]])
    res = minimize(
        lambda r: np.sum((r - M.ravel()) ** 2),
        np.eye(3).ravel(),
        constraints={
            "type": "eq",
            "fun": lambda r: (r.reshape(3, 3).T @ r.reshape(3, 3) - np.eye(3)).ravel(),
        },
    )
    # Closed form: the polar factor of M, whose determinant is positive.
    U, _, Vt = np.linalg.svd(M)
    assert res.success
    close(res.x, (U @ Vt).ravel(), 1e-4)


def case_objective_constant_where_feasible(minimize):
    """When every feasible point is equally good, reaching any of them is success."""
    res = minimize(
        lambda x: 3 * x @ x,
        np.full(4, 0.2),
        jac=lambda x: 6 * x,
        bounds=[(0, None)] * 4,
        constraints={"type": "eq", "fun": lambda x: x @ x - 2, "jac": lambda x: 2 * x},
    )
    # Closed form: f is 6 all over the sphere.
    assert res.success
    close(res.fun, 6)


def case_largest_float_as_a_rows_limit(minimize):
    rows = LinearConstraint([[0, 1, 1], [0, 2, 0]], -INF, np.finfo(float).max)
    assert minimize(lambda x: -x[0], np.ones(3), constraints=rows).status == 12
