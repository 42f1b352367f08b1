"""Input that carries the rounding of earlier arithmetic."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from .helpers import INF, ROUND_OFF, SUM_TO_ONE, close, counted, on_simplex, quadratic, solved


def case_restart_from_answer_with_round_off(minimize):
    """An earlier answer whose zeros came back as 1e-17 is a cheap start for changed data."""
    old = np.array([0.6, -0.2, 0.45, -0.5, 0.3, -0.1, -0.3, 0.02])
    new = old + 0.02 * np.cos(np.arange(8))
    x0 = on_simplex(old)
    x0[x0 == 0] = [8.6e-17, 8.6e-17, 4.4e-17, 7.6e-17, 4.3e-17]
    res = minimize(
        counted(lambda w: np.sum((w - new) ** 2), 190),
        x0,
        constraints=[SUM_TO_ONE, {"type": "ineq", "fun": lambda w: w}],
    )
    # Closed form: projection on the simplex.
    assert res.success
    close(res.fun, np.sum((on_simplex(new) - new) ** 2))


def case_round_off_in_place_of_zero(minimize):
    """Starting at 1e-17 costs about the same as starting at 0."""
    aim, calls = np.array([3.0, -1.0, 2.0, 0.5]), []
    for x0 in ([1.0, 0, 0, 0], [1.0, 6e-17, -1e-16, 2e-17]):
        fun = counted(lambda x: np.sum((x - aim) ** 2))
        res = minimize(fun, x0, constraints={"type": "ineq", "fun": lambda x: 4 - x @ x})
        # Closed form: projection on a ball.
        assert res.success
        close(res.fun, (np.linalg.norm(aim) - 2) ** 2)
        calls.append(fun.calls)
    assert calls[1] <= 1.5 * calls[0], f"{calls[1]} calls from round-off, {calls[0]} from zeros"


def case_round_off_limit_lp_is_not_infeasible(minimize):
    """x - 2y = 0.1 + 0.2 - 0.3 and y = 3 can both hold."""
    for limit in (0.0, ROUND_OFF, -ROUND_OFF):
        rows = LinearConstraint([[1, -2], [0, 1]], [limit, 3], [limit, 3])
        for order in (2, 1, 0):
            solved(
                minimize(
                    x0=[0, 0],
                    bounds=Bounds(0, INF),
                    constraints=rows,
                    **quadratic(0, [1, 1], order),
                ),
                [6, 3],
            )


def case_round_off_limit_qp_is_not_infeasible(minimize):
    """Round-off in the limit of an inequality does not make a convex program infeasible."""
    for limit in (0.0, ROUND_OFF, 1e-15):
        rows = LinearConstraint([[1, -1, 0], [0, 1, 0]], [limit, 2], INF)
        for order in (2, 1, 0):
            solved(
                minimize(
                    x0=[0, 0, 0],
                    bounds=Bounds(0, INF),
                    constraints=rows,
                    **quadratic(np.diag([0, 0, 1]), [2, -1, -1], order),
                ),
                [2, 2, 1],
            )


def case_round_off_limit_is_not_unbounded(minimize):
    """A linear program whose least value is -1 keeps it when a limit of 0 becomes 5.6e-17."""
    for limit in (0.0, ROUND_OFF):
        rows = LinearConstraint([[1, -1, -1, -1], [2, -2, 0, 0]], [limit, 1], [INF, 1])
        for order in (2, 1, 0):
            res = minimize(
                x0=np.zeros(4),
                bounds=Bounds(0, INF),
                constraints=rows,
                **quadratic(0, [-1, 1, 0, -1], order),
            )
            assert res.success, f"status {res.status}"
            assert abs(res.fun + 1) <= 1e-5


def case_bounds_that_differ_by_rounding(minimize):
    def fun(x):
        assert np.all(np.isfinite(x)), "called at NaN"
        return (x[0] - x[1]) ** 2 + (x[2] - 2) ** 2 + 1

    for low, high in (0.3, 0.1 + 0.2), (3.3, 1.1 + 2.2):
        res = minimize(fun, np.full(3, 5.0), bounds=[(None, None), (low, high), (None, None)])
        assert res.success
        close(res.x, [low, low, 2])


def case_fixed_shares_miss_their_cap_by_rounding(minimize):
    """0.1 + 0.2 <= 0.3 is false in floating point, and no variable can mend it."""
    wish = np.array([0.3, 0.3, 0.3, 0.2, 0.1])
    rows = [
        {"type": "ineq", "fun": lambda x: 0.3 - x[0] - x[1]},
        {"type": "eq", "fun": lambda x: x.sum() - 1},
    ]
    res = minimize(
        lambda x: np.sum((x - wish) ** 2),
        [0.1, 0.2] + [0.7 / 3] * 3,
        bounds=[(0.1, 0.1), (0.2, 0.2)] + [(0, 1)] * 3,
        constraints=rows,
    )
    assert res.success
    close(res.x[2:], wish[2:] + 0.1 / 3, rtol=1e-3)
