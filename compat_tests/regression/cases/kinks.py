"""Functions with abs, max, sorting or tables in them."""

import numpy as np
from scipy import optimize

from .helpers import SUM_TO_ONE, close, counted


def case_tail_loss_by_sorting(minimize):
    """The mean of the worst tenth of the losses, found by sorting, is minimised."""
    rng = np.random.default_rng(3)
    loss = rng.normal(-0.3, [2.0, 3.0, 2.5, 4.0], (120, 4)) + rng.normal(0, 1, (120, 1))
    res = minimize(
        counted(lambda w: np.sort(loss @ w)[-12:].mean(), 850),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints=SUM_TO_ONE,
    )
    # Reference: the LP in the weights, a threshold and each scenario's excess over it.
    lp = optimize.linprog(
        np.r_[np.zeros(4), 1, np.full(120, 1 / 12)],
        np.c_[loss, -np.ones(120), -np.eye(120)],
        np.zeros(120),
        [np.r_[np.ones(4), np.zeros(121)]],
        [1],
        [(0, 1)] * 4 + [(None, None)] + [(0, None)] * 120,
    )
    assert res.success
    close(res.x.sum(), 1, 1e-6)
    close(res.fun, lp.fun, 1e-4)


def case_blend_by_mean_absolute_error(minimize):
    """Four forecasts are blended for the least mean absolute error."""
    rng = np.random.default_rng(2)
    truth = rng.normal(20, 5, 60)
    F = truth[:, None] + rng.normal([0.5, -1, 0, 1], [2, 3, 2.5, 4], (60, 4))
    res = minimize(
        counted(lambda w: np.abs(F @ w - truth).mean(), 1000),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints=SUM_TO_ONE,
    )
    # Reference: the LP with each error split into its two signs.
    lp = optimize.linprog(
        np.r_[np.zeros(4), np.full(120, 1 / 60)],
        A_eq=np.r_[np.c_[F, np.eye(60), -np.eye(60)], [np.r_[np.ones(4), np.zeros(120)]]],
        b_eq=np.r_[truth, 1],
    )
    assert res.success
    close(res.x.sum(), 1, 1e-6)
    close(res.fun, lp.fun, 1e-4)


def case_costs_from_lookup_tables(minimize):
    """Load is shared between machines whose costs come from np.interp, two ending on a knot."""
    knots = np.array([0.0, 2, 4, 6, 8])
    slopes = np.array([[1.0, 1.8, 3.1, 4.5], [1.3, 2.2, 2.6, 5.0], [0.7, 2.4, 3.6, 4.0]])
    tables = np.c_[np.zeros(3), np.cumsum(2 * slopes, axis=1)]
    res = minimize(
        counted(
            lambda p: sum(np.interp(q, knots, t) for q, t in zip(p, tables, strict=False)), 2250
        ),
        [3.0, 3.0, 7.0],
        bounds=[(0, 8)] * 3,
        constraints={"type": "eq", "fun": lambda p: p.sum() - 13},
    )
    # Closed form: the tables are convex, so fill the cheapest six and a half segments.
    cheapest = np.sort(slopes, axis=None)
    assert res.success
    close(res.x.sum(), 13, 1e-6)
    close(res.fun, 2 * cheapest[:6].sum() + cheapest[6], 1e-4)


def case_largest_eigenvalue(minimize):
    """The largest eigenvalue is minimised although it is double at the best point."""
    Q = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]

    def top(x):
        M = [[2 + x[0] - 0.4, x[1] + 0.3, 0], [x[1] + 0.3, 2 - x[0] + 0.4, 0], [0, 0, x[0] - 1]]
        return np.linalg.eigvalsh(Q @ M @ Q.T)[-1] + 0.1 * x @ x

    res = minimize(counted(top, 850), [1.0, 1.0], bounds=[(-2, 2)] * 2)
    # Closed form: the eigenvalue is 2 + |x - (0.4, -0.3)|, and the rest is too gentle
    # to pull the minimum off the tip of that cone.
    assert res.success
    close(res.fun, 2 + 0.1 * 0.25, 1e-4)


def case_limits_folded_into_one_max(minimize):
    """Several linear limits passed as one np.max are met where two of them cross."""
    A = np.array([[1.0, 2, 0.5], [2, 0.5, 1], [-1, 1, 1], [0.3, -1, 2]])
    b, aim = np.array([3.0, 3, 4, 5]), np.array([3.0, 2.5, 1.5])
    res = minimize(
        counted(lambda x: np.sum((x - aim) ** 2), 1100),
        np.ones(3),
        constraints={"type": "ineq", "fun": lambda x: -np.max(A @ x - b)},
    )
    # Reference: the dual of this projection is an NNLS problem; two multipliers are positive.
    y = optimize.nnls(np.r_[A.T, [A @ aim - b]], [0, 0, 0, 1])[0]
    step = A.T @ y / (1 - (A @ aim - b) @ y)
    assert res.success
    assert np.max(A @ res.x - b) <= 1e-6
    close(res.fun, step @ step, 1e-4)


def case_trading_cost_with_abs(minimize):
    """A cost on abs(w - held) leaves some holdings untouched, and that counts as solved."""
    held = np.array([0.3, 0.25, 0.2, 0.15, 0.1])
    gain, risk, fee = np.array([2.0, 5.2, 7.5, 3.1, 4.5]), np.array([12.0, 14, 16, 10, 30]), 0.6

    def net(w):
        return np.sum(risk * w * w / 2 - gain * w + fee * np.abs(w - held))

    def best(price):
        pull = gain - price - risk * held
        return np.clip(held + np.sign(pull) * np.maximum(np.abs(pull) - fee, 0) / risk, 0, 1)

    res = minimize(counted(net, 2100), held, bounds=[(0, 1)] * 5, constraints=SUM_TO_ONE)
    # Reference: separable for a given price of the budget; find the price that spends it.
    w = best(optimize.brentq(lambda price: best(price).sum() - 1, -20, 20, xtol=1e-14))
    assert res.success
    close(res.x.sum(), 1, 1e-6)
    close(res.fun, net(w), 1e-4)
