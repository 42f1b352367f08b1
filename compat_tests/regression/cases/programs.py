"""Linear and convex quadratic programs."""

import numpy as np
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint

from .helpers import INF, INFEASIBLE, UNBOUNDED, close, quadratic


def case_linear_program_through_minimize(minimize):
    """A purely linear blending problem, with no curvature at all, reaches its vertex."""
    price = np.array([31.0, 47, 22, 58, 39])
    A = np.array([[0.09, 0.36, 0.04, 0.48, 0.16], [-0.02, -0.07, -0.14, -0.03, -0.09]])
    floor = np.array([330.0, -95.0])
    res = minimize(
        lambda x: price @ x,
        np.zeros(5),
        bounds=[(0, 700)] * 5,
        constraints=[LinearConstraint(A, floor), LinearConstraint(np.ones(5), 1500, 1500)],
    )
    # Reference: linprog.
    best = optimize.linprog(price, -A, -floor, np.ones((1, 5)), [1500], bounds=(0, 700))
    assert res.success
    close(res.x.sum(), 1500, 1e-6)
    close(res.fun, best.fun)


def random_program(seed, twist):
    """A convex program with small whole numbers, built around a known KKT point."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 6), rng.integers(1, 4)
    best = 1.0 * rng.integers(0, 4, n)
    A = 1.0 * rng.integers(-3, 4, (m, n))
    A[~A.any(axis=1), 0] = 1
    B = rng.integers(-2, 3, (n, n))
    H = (B @ B.T + np.eye(n)) * (rng.random() < 0.7)
    kind = rng.integers(0, 3, m)  # an equality, an active inequality, an inactive one
    y = np.choose(kind, [rng.integers(-2, 3, m), rng.integers(1, 3, m), 0])
    lower = A @ best - (kind == 2) * rng.integers(1, 4, m)
    c = A.T @ y + (best == 0) * rng.integers(1, 3, n) - H @ best
    floor = np.where((best == 0) | (rng.random(n) < 0.6), 0.0, -INF)
    x0, unit = 1.0 * rng.integers(0, 3, n), 1.0
    if twist == "round-off":
        x0 = np.where(x0 == 0, 10 ** rng.uniform(-18, -12, n), x0)
    elif twist == "tiny":
        x0 = rng.uniform(0.5, 2, n) * 10.0 ** -rng.integers(6, 40)
    elif twist == "far":
        unit = 10.0 ** rng.integers(6, 13)
    rows = LinearConstraint(A, unit * lower, np.where(kind == 0, unit * lower, INF))
    return H, unit * c, rows, Bounds(floor, INF), x0, unit * best, unit


def sweep(minimize, seeds, twist):
    """No verdict is false, and nine in ten solves succeed."""
    false, successes = [], 0
    for seed in seeds:
        H, c, rows, bounds, x0, best, unit = random_program(seed, twist)
        for order in (2, 1, 0):
            given = quadratic(H, c, order)
            res = minimize(
                x0=x0, bounds=bounds, constraints=rows, options={"maxiter": 300}, **given
            )
            # A solution far out on a flat ray is forgiven what rounding does to it.
            rounding, least = 1e-12 * np.abs(res.x).max(), given["fun"](best)
            gap = given["fun"](res.x) - least - rounding * np.abs(c).sum()
            violation = -min(side.min() for side in rows.residual(res.x)) - rounding
            is_wrong = gap > 1e-4 * max(abs(least), unit**2) or violation > 1e-5 * unit
            if res.status in (INFEASIBLE, UNBOUNDED) or (res.success and is_wrong):
                false.append((seed, order, int(res.status)))
            successes += res.success
    assert not false, f"{len(false)} false verdicts; (seed, order, status): {false[:4]}"
    assert successes >= 0.9 * 3 * len(seeds), f"only {successes} successes"


def case_sweep_round_off_in_the_start(minimize):
    """Random convex programs get true verdicts when the start's zeros are round-off."""
    sweep(minimize, range(100), "round-off")


def case_sweep_tiny_start(minimize):
    """Random convex programs get true verdicts from starts between 1e-6 and 1e-39."""
    sweep(minimize, range(40), "tiny")


def case_sweep_far_solution(minimize):
    """Random convex programs get true verdicts when the solution lies between 1e6 and 1e12."""
    sweep(minimize, range(40), "far")


def case_a_variable_left_near_its_start_is_not_idle(minimize):
    """One variable is still near 1 while the others have reached 1e10. Its slope must count."""
    sweep(minimize, (88, 111, 323, 832, 2241), "far")


def case_a_flat_ray_is_not_unbounded(minimize):
    """A multiplier of 1e-35 gives the Lagrangian a slope along a ray on which f is constant."""
    sweep(minimize, (1434, 1995, 2038, 2350), "far")


def case_a_far_solution_among_many_variables(minimize):
    """A solve that stalls beside a bound leaves a multiplier there that has the wrong sign."""
    for seed in (6, 20, 22, 32):
        H, c, rows, bounds, x0, best, _ = random_program(seed, "far")
        extra = 420  # variables, which put the problem beyond the complete model
        H, c = sparse.block_diag((H, sparse.eye(extra)), "csr"), np.pad(c, (0, extra))
        res = minimize(
            lambda x: 0.5 * x @ (H @ x) + c @ x,
            np.append(x0, np.ones(extra)),
            jac=lambda x: H @ x + c,
            hess=lambda x: H,
            bounds=Bounds(np.append(bounds.lb, np.full(extra, -INF)), INF),
            constraints=LinearConstraint(np.pad(rows.A, ((0, 0), (0, extra))), rows.lb, rows.ub),
            options={"maxiter": 300, "convex_programs": False},
        )
        best = np.pad(best, (0, extra))
        assert res.success
        close(res.fun, 0.5 * best @ (H @ best) + c @ best, 1e-4)
