"""Variables, functions and starts that are far from 1."""

import numpy as np
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, rosen, rosen_der

from .helpers import INF, ROUND_OFF, close, quadratic, solved


def case_min_variance_daily_returns(minimize):
    """A variance near 1e-5 is still minimised; equal weights are not handed back."""
    vol = np.array([0.004, 0.006, 0.009, 0.005, 0.012, 0.007])
    cov = np.outer(vol, vol) * (0.45 + 0.55 * np.eye(6))
    res = minimize(
        lambda w: w @ cov @ w,
        np.full(6, 1 / 6),
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    # Reference: min y'Cy/2 - sum(y), y >= 0 is an NNLS problem; normalise y.
    L = np.linalg.cholesky(cov)
    y = optimize.nnls(L.T, np.linalg.solve(L, np.ones(6)))[0]
    w = y / y.sum()
    assert res.success
    close(res.x.sum(), 1, 1e-6)
    close(res.x @ cov @ res.x, w @ cov @ w)


def case_budget_split_large_amounts(minimize):
    """Spending in the hundreds of thousands, with slopes near 1e-4, moves off the even split."""
    gain, total = np.array([0.08, 0.21, 0.13]), 600_000
    res = minimize(
        lambda s: -gain @ np.sqrt(s),
        [200_000] * 3,
        bounds=[(0, total)] * 3,
        constraints={"type": "eq", "fun": lambda s: s.sum() - total},
    )
    # Closed form (Cauchy-Schwarz): spending is proportional to gain squared.
    assert res.success
    close(res.x.sum(), total, 1e-6)
    close(res.fun, -np.sqrt(total * gain @ gain))


def case_peak_fit_nanoamp_signal(minimize):
    """A peak a few nanoamps high is fitted from a guess that is already in the right place."""
    t = np.linspace(0, 6, 80)
    true = np.array([4e-9, 2.7, 0.6])

    def peak(p):
        return p[0] / (1 + ((t - p[1]) / p[2]) ** 2)

    data = peak(true)
    res = minimize(
        lambda p: np.sum((peak(p) - data) ** 2),
        [3e-9, 3.0, 0.8],
        bounds=[(0, None), (0, 6), (0.05, 3)],
    )
    # Reference: noise-free data, so the generating parameters are the minimiser.
    assert res.success
    close(res.x / true, 1, 1e-4)


def case_monotone_cubic_in_raw_units(minimize):
    """A cubic in an unscaled variable up to 3000 can be fitted under a no-decrease rule."""
    t = np.array([40.0, 90, 170, 300, 520, 800, 1200, 1650, 2100, 2550, 3000])
    y = np.array([12.0, 25, 41, 60, 79, 88, 93, 94, 96, 97, 101])
    V = np.vander(t, 4, increasing=True)
    D = np.c_[0 * t, np.ones(11), 2 * t, 3 * t**2]
    res = minimize(
        lambda p: np.sum((V @ p - y) ** 2),
        np.polyfit(t, y, 3)[::-1],
        constraints={"type": "ineq", "fun": lambda p: D @ p},
    )
    # Reference: the dual of this convex QP is an NNLS problem after scaling and QR.
    unit = 3000.0 ** -np.arange(4)
    Q, R = np.linalg.qr(V * unit)
    G = 3000 * (D * unit) @ np.linalg.inv(R)
    z = Q.T @ y + G.T @ optimize.nnls(G.T, -Q.T @ y)[0]
    assert res.success
    assert (D @ res.x).min() >= -1e-6
    close(res.fun, np.sum((Q @ z - y) ** 2))


def case_huge_gradient_at_start(minimize):
    """Starting next to a pole does not loosen the final accuracy."""
    c = np.array([2.0, 5.0])
    res = minimize(
        lambda q: np.sum(c / q),
        [1e-10, 1e-10],
        jac=lambda q: -c / q**2,
        bounds=[(1e-10, None)] * 2,
        constraints=LinearConstraint([[1, 1]], ub=8),
    )
    # Closed form: q is proportional to sqrt(c).
    assert res.success
    close(res.fun, np.sqrt(c).sum() ** 2 / 8)


def case_optimum_far_from_start(minimize):
    """A best order size of billions is reached from 1 and is not called unbounded."""
    size = np.array([3e9, 8e9])
    res = minimize(
        lambda q: np.sum(q * q / (2 * size) - q),
        [1, 1],
        jac=lambda q: q / size - 1,
        bounds=[(0, None)] * 2,
    )
    # Closed form: q = size.
    assert res.success
    close(res.fun, -size.sum() / 2)


def case_large_constant_in_objective(minimize):
    """With an exact gradient, adding a fixed cost of 1e9 does not change the answer."""
    a = np.array([0.3, -0.8, 1.1])
    res = minimize(
        lambda x: 1e9 + np.sum(np.cosh(x - a)),
        [1.0, 1.0, 1.0],
        jac=lambda x: np.sinh(x - a),
        constraints=LinearConstraint([[1, 1, 1]], 3, 3),
    )
    # Closed form: all x - a are equal. f itself resolves x only to about 5e-4.
    assert res.success
    close(res.x, a + (3 - a.sum()) / 3, 1e-3)


def case_poisson_fit_many_nuisance_terms(minimize):
    """A counting likelihood with 31 bounded parameters converges on default options."""
    rng = np.random.default_rng(2)
    back, sig = np.geomspace(4000, 3, 30), 25 * np.exp(-0.03 * (np.arange(30) - 18) ** 2)
    n, side = rng.poisson(back + 1.4 * sig), rng.poisson(5 * back)

    def nll(p):
        main, control = p[0] * sig + p[1:] * back, 5 * p[1:] * back
        return np.sum(
            main - n - n * np.log(main / n) + control - side - side * np.log(control / side)
        )

    res = minimize(nll, np.ones(31), bounds=[(0, 10)] + [(1e-10, 10)] * 30)

    # Reference: convex; each nuisance term solves a quadratic, leaving a 1-D root.
    def profile(mu):
        b = 6 * mu * sig - n - side
        return (-b + np.sqrt(b * b + 24 * side * mu * sig)) / 12

    mu = optimize.brentq(lambda m: np.sum(sig * (1 - n / (m * sig + profile(m)))), 0, 10)
    assert res.success
    close(res.fun, nll(np.r_[mu, profile(mu) / back]))


def case_tiny_start_without_derivatives(minimize):
    """A start of 1e-12 is a way of writing zero, and is not taken for the minimum."""
    for start in (1e-12, 1e-11, 1e-13, -1e-12):
        solved(minimize(rosen, [start, start]), [1, 1])


def case_tiny_start_is_not_unbounded(minimize):
    """A variable that grows from 1e-30 to an ordinary size has not run away."""
    for start in (1e-22, 1e-30, 1e-60):
        for order in (2, 1, 0):
            solved(minimize(x0=[start, start], **quadratic(2 * np.eye(2), [-2, -4], order)), [1, 2])
    solved(minimize(rosen, [1e-30, 1e-30], jac=rosen_der), [1, 1])


def case_round_off_in_the_start_is_not_infeasible(minimize):
    """A linear program that is solved from [2, 0] is also solved from [2, 3e-14]."""
    rows = LinearConstraint([[0, 3], [-3, 1], [-2, -3]], [3, -5, -10], [INF, -5, INF])
    for start in (0.0, 3e-14, ROUND_OFF):
        for order in (2, 1, 0):
            solved(
                minimize(
                    x0=[2, start],
                    bounds=Bounds(0, INF),
                    constraints=rows,
                    **quadratic(0, [0, 3], order),
                ),
                [2, 1],
            )


def case_warm_start_with_stale_sizes(minimize):
    """A variable that was near 1e-9 in the earlier solve moves to 1 when the data say so."""

    def cost(x, target):
        return 1e-9 * ((x[0] - target) ** 2 + (x[1] - 1) ** 2)

    first = minimize(cost, [1e-9, 0.5], args=(1e-9,), bounds=[(0, 3e-9), (0, 3)])
    assert first.success
    solved(
        minimize(
            cost, first.x, args=(1.0,), bounds=[(0, 3), (0, 3)], options={"warm_start": first}
        ),
        [1, 1],
    )


def case_far_solution_without_derivatives(minimize):
    """A variable whose effect is lost in the rounding of a large objective is not optimal."""
    for total in (1e10, 1e12, 1e14):
        res = minimize(
            lambda x: x @ x,
            [0, 1],
            bounds=[(None, None), (0, None)],
            constraints=LinearConstraint([[1, 2]], total, total),
        )
        solved(res, total * np.array([0.2, 0.4]))


def case_far_solution_is_not_infeasible(minimize):
    """A linear program with limits of 1e8 or more is feasible, from a start near 1 too."""
    A = [[3, -3, 0, 1], [-2, -1, 1, 2], [1, -2, 1, 3]]
    for unit in (1.0, 1e8, 1e10, 1e12):
        rows = LinearConstraint(A, unit * np.array([6, 1, 11]), [INF, unit, INF])
        for order in (2, 1):
            res = minimize(
                x0=[0, 1, 1, 1],
                bounds=Bounds([0, -INF, 0, 0], INF),
                constraints=rows,
                **quadratic(0, [6, -4, 0, 2], order),
            )
            # Reference: unit * [3, 2, 3, 3] is a solution.
            assert res.success and abs(res.fun / unit - 16) <= 1e-3


def case_huge_start_is_not_unbounded(minimize):
    """A sum of squares is not unbounded, however far out one variable starts."""
    for start in (1e30, 1e40, 1e60):
        solved(
            minimize(
                x0=[start, 1],
                bounds=Bounds(0, INF),
                constraints=LinearConstraint([[1, 1]], 1, INF),
                **quadratic(2 * np.eye(2), [0, 0], 2),
            ),
            [0.5, 0.5],
        )


def case_small_units_with_zeros_in_the_start(minimize):
    """A quadratic program in millionths has the same solution as in whole units."""
    H, A = [[10, 0, -3], [0, 6, -2], [-3, -2, 6]], [[1, 1, 2], [1, 2, 3], [3, 3, 3]]
    for unit in (1.0, 1e-6, 1e-8):
        rows = LinearConstraint(A, unit * np.array([4, 5, 9]), unit * np.array([4, 5, INF]))
        res = minimize(
            x0=[0, 2 * unit, 0],
            bounds=Bounds([0, -INF, 0], INF),
            constraints=rows,
            **quadratic(H, unit * np.array([-29, -3, 17]), 1),
        )
        solved(res, unit * np.array([3, 1, 0]))
