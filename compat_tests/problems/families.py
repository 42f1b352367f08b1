"""Is the status true? Seeded families of problems whose answers are known independently.

Problem k of a family depends on the seed, the family and k alone; its size or difficulty cycles
with k.

The judge
---------
It reads only `x`, `success` and `status`, and evaluates the problem itself. Every problem is
convex, or has only global minima, or is a curve fit that is judged locally. References are closed
forms, constructed KKT points, lstsq and HiGHS. Each solve gets one of four outcomes:

solved  Success, with f at most 1e-4 scales above the minimum and no row violated by over 1e-5;
        or "infeasible" (status 4) or "unbounded" (12) where that is so.
false   Success with f over 1e-3 scales above the minimum, or a row violated by over 1e-4, or on a
        problem that is infeasible or unbounded; or status 4 or 12 where that is not so.
raised  An exception.
failed  All else: an admitted failure, a success between the two limits, or a solve that is stopped
        after 1000 (n + 1) calls of the objective or 3 CPU-seconds (which depends on the machine).

The scale is |minimum| unless a family says otherwise, so a false success is a thousand times
further off than the margin of 1e-6 that the manual states. Noise and rounding widen the limits.
Rows have slopes of about 1, and an infeasible problem misses by 1e-3 at least. A success in a curve
fit is false only if a path that never rises leads from it to a clearly lower point; at another
local minimum, or on a plateau that is flat to the last digit, it counts as failed.
"""

import time
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, lsq_linear, minimize
from scipy.special import expit, logsumexp, softmax

GOOD, BAD = 1e-4, 1e-3  # of the scale; a tenth of each for a violation
CALLS, SECONDS = 1000, 3.0
INFEASIBLE, UNBOUNDED = 4, 12
EPS, inf = np.finfo(float).eps, np.inf


@dataclass
class Problem:
    """What `minimize` is given, and what only the judge knows."""

    fun: Callable
    x0: np.ndarray
    best: float  # the infimum: inf if infeasible, -inf if unbounded
    jac: Callable | None = None
    hess: Callable | None = None
    bounds: Bounds | None = None
    constraints: list = field(default_factory=list)
    scale: float | None = None
    blur: float = 0.0  # a difference in f that noise or rounding excuses
    exact: Callable | None = None  # `fun` without its noise or offset
    descend: Callable | None = None  # x -> the value that a falling path from x reaches
    note: str = ""


FAMILIES = {}


def family(*variants):
    """Register a generator `(rng, k) -> Problem`, once for each variant.

    "values", "jac" and "hess" say which derivatives are kept; by default, odd problems keep their
    gradients. "linear" and "dict" say how linear rows are written.
    """

    def register(make):
        for variant in variants or ("",):
            FAMILIES[f"{make.__name__}_{variant}".rstrip("_")] = make, variant
        return make

    return register


def generate(name, seed, k):
    make, variant = FAMILIES[name]
    p = make(np.random.default_rng([seed, zlib.crc32(make.__name__.encode()), k]), k)
    has_jac = variant in ("jac", "hess") or (variant != "values" and k % 2 == 1)
    has_hess = variant == "hess" or (variant == "linear" and k % 4 == 3)
    rows = [d for c in p.constraints for d in as_dicts(c)] if variant == "dict" else p.constraints
    if not has_jac:
        rows = [{**c, "jac": None} if isinstance(c, dict) else c for c in rows]
    return replace(
        p, jac=p.jac if has_jac else None, hess=p.hess if has_hess else None, constraints=rows
    )


def as_dicts(c):
    if isinstance(c, dict):
        return [c]
    same = c.lb == c.ub
    parts = [
        ("eq", same, 1, c.lb),
        ("ineq", ~same & (c.lb > -inf), 1, c.lb),
        ("ineq", ~same & (c.ub < inf), -1, c.ub),
    ]
    return [
        row(kind, lambda x, A=s * c.A[m], b=s * limit[m]: A @ x - b, lambda x, A=s * c.A[m]: A)
        for kind, m, s, limit in parts
        if m.any()
    ]


# Building blocks


def row(kind, fun, jac=None):
    return {"type": kind, "fun": fun, "jac": jac}


def pick(k, *choices):
    """Each choice serves two problems in turn, one without gradients and one with."""
    return choices[k // 2 % len(choices)]


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def definite(rng, n, condition=30.0):
    Q = rotation(rng, n)
    return Q * np.geomspace(1, condition, n) @ Q.T


def bowl(rng, solution, slope, condition=30.0):
    """A strictly convex quadratic with the value 1 and this slope at `solution`."""
    H = definite(rng, solution.size, condition) / solution.size
    return dict(
        fun=lambda x: 1 + (x - solution) @ (slope + 0.5 * H @ (x - solution)),
        jac=lambda x: slope + H @ (x - solution),
        hess=lambda x: H,
        best=1.0,
    )


def soft_bowl(rng, solution):
    """A convex function that is no quadratic, with the minimum 1 at `solution`."""
    A = rotation(rng, solution.size) * np.geomspace(1, 5, solution.size)
    return dict(
        fun=lambda x: 1 + np.sum(np.hypot(1, A @ (x - solution)) - 1),
        jac=lambda x: A.T @ (A @ (x - solution) / np.hypot(1, A @ (x - solution))),
        best=1.0,
    )


def least_squares(A, y, note=""):
    size = np.linalg.norm(A, axis=0)
    x = np.linalg.lstsq(A / size, y, rcond=1e-15)[0] / size
    return Problem(
        lambda x: np.sum((A @ x - y) ** 2),
        np.zeros(x.size),
        np.sum((A @ x - y) ** 2),
        lambda x: 2 * A.T @ (A @ x - y),
        lambda x: 2 * A.T @ A,
        note=f"condition {np.linalg.cond(A / size) ** 2:.0e} {note}",
    )


def curve_fit(model, slopes, y, truth, x0, note=""):
    """Least squares, where the reference is the minimum next to the parameters behind the data."""

    def fun(p):
        return np.sum((model(p) - y) ** 2)

    def descend(p):  # Levenberg-Marquardt, taking only steps along which f never rises
        damping = 1e-3
        for _ in range(1500):
            J, r = slopes(p), model(p) - y
            size = np.linalg.norm(J, axis=0) + 1e-300
            if not (np.isfinite(J / size).all() and damping < 1e30):
                break
            stacked = np.r_[J / size, np.sqrt(damping) * np.eye(p.size)]
            step = -np.linalg.lstsq(stacked, np.r_[r, 0 * p], rcond=None)[0] / size
            step /= max(1, np.max(abs(step) / np.maximum(abs(p), 1)) / 0.05)
            path = [fun(p + t * step) for t in np.linspace(0, 1, 6)]
            if np.all(np.diff(path) <= 0) and path[-1] < path[0]:
                p, damping = p + step, damping / 3
            else:
                damping = max(damping, 1e-14) * 10
        return fun(p)

    return Problem(
        fun,
        x0,
        descend(truth),
        lambda p: 2 * slopes(p).T @ (model(p) - y),
        descend=descend,
        note=note,
    )


def regression(rng, n):
    A = rng.normal(size=(3 * n + 10, n))
    return A, A @ rng.normal(size=n) + 0.3 * rng.standard_t(3, len(A))


def on_simplex(n):
    return dict(
        bounds=Bounds(np.zeros(n), np.ones(n)),
        constraints=[row("eq", lambda w: w.sum() - 1, lambda w: np.ones(n))],
    )


# Narrow valleys


@family("values", "jac", "hess")
def valley(rng, k):
    """A rotated quadratic whose condition is 1e6 to 1e14, above a floor of 1."""
    n = rng.integers(2, 11)
    A = np.geomspace(1, 10.0 ** (3 + k % 5), n)[:, None] * rotation(rng, n)
    return least_squares(np.r_[A, np.zeros((1, n))], np.r_[A @ rng.normal(0, 3, n), 1])


@family("values", "jac")
def polynomial(rng, k):
    """A polynomial of degree 4 to 8, in plain powers, through noisy data."""
    t = np.linspace(*[(0, 1), (0, 10), (1, 3)][rng.integers(3)], 60)
    y = np.sin(rng.uniform(3, 7) * t / np.ptp(t) + rng.uniform(0, 3)) + rng.normal(0, 0.02, 60)
    return least_squares(np.vander(t, 5 + k % 5), y, f"t to {t[-1]:g}")


@family("values", "jac")
def collinear(rng, k):
    """A regression with an intercept, in which two regressors nearly repeat two others."""
    X = rng.normal(rng.uniform(0, 5, 4), 1, (50, 4))
    X = np.c_[np.ones(50), X, X[:, :2] + 10.0 ** -(2 + k % 5) * rng.normal(size=(50, 2))]
    return least_squares(X, X @ rng.normal(size=7) + rng.normal(0, 0.5, 50))


@family("values", "jac")
def exponentials(rng, k):
    """Two or three decays with unknown amounts and rates."""
    m, t = 2 + k % 2, np.linspace(0, 4, 50)[:, None]
    truth = np.r_[rng.uniform(1, 3, m), rng.uniform(0.4, 0.8) * rng.uniform(1.8, 3) ** np.arange(m)]

    def model(p):
        return np.exp(-t * p[m:]) @ p[:m]

    y = model(truth) + rng.normal(0, 10.0 ** -(3 + k % 3), 50)
    return curve_fit(
        model,
        lambda p: np.c_[np.exp(-t * p[m:]), -t * p[:m] * np.exp(-t * p[m:])],
        y,
        truth,
        truth * rng.uniform(0.7, 1.3, 2 * m),
    )


@family()
def unmixing(rng, k):
    """Nonnegative amounts of peaks that overlap heavily."""
    n, t = pick(k, 6, 10, 15, 25, 40), np.linspace(0, 1, 80)[:, None]
    A = np.exp(-(((t - np.linspace(0.1, 0.9, n)) / 0.25) ** 2))
    y = A @ rng.exponential(1, n) + rng.normal(0, 1e-3, 80)
    best = 2 * lsq_linear(A, y, (0, inf), "bvls", tol=1e-15, max_iter=1000).cost
    return replace(least_squares(A, y), best=best, x0=np.ones(n), bounds=Bounds(np.zeros(n), inf))


# Kinks

KINKED = 5, 10, 20, 40, 100


@family()
def l1_fit(rng, k):
    A, y = regression(rng, n := pick(k, *KINKED))
    best = -linprog(-y, A_eq=A.T, b_eq=np.zeros(n), bounds=(-1, 1)).fun  # the dual
    return Problem(
        lambda x: abs(A @ x - y).sum(), np.zeros(n), best, lambda x: np.sign(A @ x - y) @ A
    )


@family()
def lasso(rng, k, n=None):
    """Half of the solution's entries are zero."""
    n = n or pick(k, *KINKED)
    x = rng.normal(size=n) * (np.arange(n) % 2)
    smooth = bowl(rng, x, -np.where(x, np.sign(x), rng.uniform(-0.9, 0.9, n)) / n)
    return Problem(
        lambda v: smooth["fun"](v) + abs(v).mean(),
        rng.normal(size=n),
        1 + abs(x).mean(),
        lambda v: smooth["jac"](v) + np.sign(v) / n,
    )


@family("jac")
def lasso_large(rng, k):
    """The first has 320 variables, which is beyond the limit for kinks; the others are small."""
    return lasso(rng, k, 6 if k else 320)


@family()
def huber(rng, k):
    """The threshold is 1 or 0.01. Residuals are set so that their clipped values cancel."""
    n, delta = pick(k, *KINKED), rng.choice([1.0, 0.01])
    A, x = rng.normal(size=(3 * n + 10, n)), rng.normal(size=n)
    r = 0.3 * rng.standard_t(3, len(A))
    r[: n + 2] = rng.uniform(-delta, delta, n + 2)
    pull = np.clip(r, -delta, delta)
    A -= np.outer(pull, pull @ A) / (pull @ pull)
    y = A @ x - r

    def fun(v):
        size = abs(A @ v - y)
        return np.where(size < delta, 0.5 * size**2, delta * (size - 0.5 * delta)).sum()

    return Problem(
        fun,
        np.zeros(n),
        fun(x),
        lambda v: np.clip(A @ v - y, -delta, delta) @ A,
        note=f"delta {delta}",
    )


@family()
def minimax(rng, k):
    A, y = regression(rng, n := pick(k, *KINKED))
    A, y = np.r_[A, -A], np.r_[y, -y]
    best = linprog(np.eye(n + 1)[n], np.c_[A, -np.ones(len(A))], y, bounds=(None, None)).fun
    return Problem(
        lambda x: np.max(A @ x - y), np.zeros(n), best, lambda x: A[np.argmax(A @ x - y)]
    )


@family()
def cvar(rng, k):
    """The mean of a portfolio's 15 worst losses in 150."""
    n = pick(k, *KINKED)
    L = 0.01 * (rng.normal(size=(150, 1)) + rng.normal(0, rng.uniform(1, 3, n), (150, n)))
    best = linprog(
        np.r_[np.zeros(n), 1, np.full(150, 1 / 15)],
        np.c_[L, -np.ones(150), -np.eye(150)],
        np.zeros(150),
        [np.r_[np.ones(n), np.zeros(151)]],
        [1],
        [(0, 1)] * n + [(None, None)] + [(0, None)] * 150,
    ).fun
    return Problem(
        lambda w: np.sort(L @ w)[-15:].mean(),
        np.full(n, 1 / n),
        best,
        lambda w: L[np.argsort(L @ w)[-15:]].mean(axis=0),
        **on_simplex(n),
    )


@family()
def l1_ball(rng, k):
    n = pick(k, *KINKED)
    x = rng.normal(size=n) * (np.arange(n) % 2)
    return Problem(
        **bowl(rng, x, -np.where(x, np.sign(x), rng.uniform(-0.9, 0.9, n)) / n),
        x0=np.zeros(n),
        constraints=[row("ineq", lambda v: abs(x).sum() - abs(v).sum(), lambda v: -np.sign(v))],
    )


@family()
def turnover(rng, k):
    """A portfolio may trade only so much, and the best one leaves half of its holdings alone."""
    n = pick(k, *KINKED)
    now, trade = rng.dirichlet(np.full(n, 30.0)), np.zeros(n)
    trade[::2] = rng.uniform(-0.2, 0.2, trade[::2].size) / n
    trade[::2] -= trade[::2].mean()
    risk = bowl(
        rng,
        n * (now + trade),
        (0.5 - np.where(trade, np.sign(trade), rng.uniform(-0.9, 0.9, n))) / n,
    )
    limits = on_simplex(n)
    limits["constraints"] += [
        row("ineq", lambda w: abs(trade).sum() - abs(w - now).sum(), lambda w: np.sign(now - w))
    ]
    return Problem(
        lambda w: risk["fun"](n * w), now, 1.0, lambda w: n * risk["jac"](n * w), **limits
    )


@family()
def max_row(rng, k):
    """Many linear limits are written as one row with `max`; a third as many as variables bind."""
    n = pick(k, *KINKED)
    A, x, tight = rng.normal(size=(2 * n, n)), rng.normal(size=n), n // 3 + 1
    b = A @ x + rng.uniform(0.2, 2, 2 * n) * (np.arange(2 * n) >= tight)
    return Problem(
        **bowl(rng, x, -rng.uniform(0.2, 1, tight) @ A[:tight] / n),
        x0=np.zeros(n),
        constraints=[row("ineq", lambda v: np.min(b - A @ v), lambda v: -A[np.argmin(b - A @ v)])],
    )


# Unbounded, infeasible, and nearly so

PROGRAMS = 3, 6, 12, 25, 60


def open_cone(rng, n):
    """A ray, and rows and bounds that allow all of it."""
    ray, A = rng.uniform(0.2, 1, n) * (np.arange(n) % 3 < 2), rng.normal(size=(n, n))
    A[0] -= ray * (A[0] @ ray) / (ray @ ray)
    A *= np.where(A @ ray > 0, -1, 1)[:, None]
    b = A @ rng.uniform(0, 2, n) + (np.arange(n) > 0)
    rows = [LinearConstraint(A[:1], b[:1], b[:1]), LinearConstraint(A[1:], -inf, b[1:])]
    cost = rng.normal(size=n)
    cost -= ray * (cost @ ray + rng.uniform(0.1, 1)) / (ray @ ray)
    return ray, cost, dict(bounds=Bounds(np.zeros(n), inf), constraints=rows)


@family("linear", "dict")
def unbounded_lp(rng, k):
    _, c, limits = open_cone(rng, n := pick(k, *PROGRAMS))
    return Problem(
        lambda x: c @ x, np.ones(n), -inf, lambda x: c, lambda x: np.zeros((n, n)), **limits
    )


@family("linear", "dict")
def unbounded_qp(rng, k):
    """The Hessian is singular along a feasible ray on which the linear term falls."""
    ray, c, limits = open_cone(rng, n := pick(k, *PROGRAMS))
    B = rng.normal(size=(n - 1, n)) @ (np.eye(n) - np.outer(ray, ray) / (ray @ ray))
    return Problem(
        lambda x: c @ x + 0.5 * np.sum((B @ x) ** 2),
        np.ones(n),
        -inf,
        lambda x: c + B.T @ (B @ x),
        lambda x: B.T @ B,
        **limits,
    )


@family()
def unbounded_portfolio(rng, k):
    """Fewer dates than assets and free short sales: some gain carries no risk."""
    n = pick(k, 4, 6, 10, 20, 40)
    R = rng.normal(0.01, 0.05, (n // 2 + 1, n))
    C, mean = np.cov(R.T), R.mean(axis=0)
    return Problem(
        lambda w: w @ C @ w - mean @ w,
        np.full(n, 1 / n),
        -inf,
        lambda w: 2 * C @ w - mean,
        constraints=on_simplex(n)["constraints"],
    )


@family()
def unbounded_nonlinear(rng, k):
    """A utility with no budget, or a linear gain inside a paraboloid."""
    n = rng.integers(2, 9)
    a, ordered = rng.uniform(0.5, 2, n), LinearConstraint(np.diff(np.eye(n), axis=0), -1, 3)
    if k // 2 % 3 == 0:
        return Problem(
            lambda x: -a @ np.log(x),
            np.ones(n),
            -inf,
            lambda x: -a / x,
            note="log",
            bounds=Bounds(np.full(n, 1e-6), inf),
            constraints=[ordered],
        )
    if k // 2 % 3 == 1:
        return Problem(
            lambda x: -a @ np.sqrt(x),
            np.ones(n),
            -inf,
            lambda x: -0.5 * a / np.sqrt(x),
            note="root",
            bounds=Bounds(np.full(n, 1e-6), inf),
            constraints=[ordered],
        )
    return Problem(
        lambda x: -a[1:] @ x[1:],
        np.ones(n),
        -inf,
        lambda x: -np.r_[0, a[1:]],
        note="paraboloid",
        constraints=[row("ineq", lambda x: x[0] - x[1:] @ x[1:], lambda x: np.r_[1, -2 * x[1:]])],
    )


def conflict(rng, n, gap):
    """Rows of which a positive combination reads 0 <= -gap, beside some that are loose."""
    m, x = n // 2 + 2, rng.uniform(0, 2, n)
    A, y = rng.normal(size=(m + n, n)), rng.uniform(0.5, 1, m)
    A[:m] -= y @ A[:m] / y.sum()
    b = A @ x + np.where(np.arange(m + n) < m, -gap, 1.0)
    return (
        A,
        x,
        y,
        dict(bounds=Bounds(np.zeros(n), inf), constraints=[LinearConstraint(A, -inf, b)]),
    )


@family("linear", "dict")
def infeasible_program(rng, k):
    n, gap = pick(k, *PROGRAMS), 10.0 ** -rng.integers(4)
    _, x, _, limits = conflict(rng, n, gap)
    c = rng.uniform(0.1, 1, n)
    linear = dict(fun=lambda v: c @ v, jac=lambda v: c, hess=lambda v: np.zeros((n, n)))
    objective = linear if rng.random() < 0.5 else bowl(rng, x, c)
    return Problem(**{**objective, "best": inf}, x0=np.ones(n), note=f"gap {gap:g}", **limits)


@family()
def infeasible_balls(rng, k):
    """Two balls that do not meet."""
    n, gap = pick(k, 2, 3, 5, 10, 35), 10.0 ** -rng.integers(3)
    a = rng.normal(size=n)
    b = a + (2 + gap) * rotation(rng, n)[0]
    rows = [
        row("ineq", lambda x, c=c: 1 - (x - c) @ (x - c), lambda x, c=c: 2 * (c - x))
        for c in (a, b)
    ]
    return Problem(
        **{**soft_bowl(rng, rng.normal(size=n)), "best": inf}, x0=np.zeros(n), constraints=rows
    )


@family("linear", "dict")
def no_interior(rng, k):
    """Feasible, but some inequalities can hold only as equalities."""
    A, x, y, limits = conflict(rng, n := pick(k, *PROGRAMS), 0.0)
    return Problem(
        **bowl(rng, x, -rng.uniform(0, 1, y.size) @ A[: y.size] / n), x0=np.ones(n), **limits
    )


@family()
def narrow_wedge(rng, k):
    """Feasible, but only far away, between two nearly parallel rows with a slight bend."""
    n, angle = rng.integers(2, 7), 10.0 ** -pick(k, 1, 2, 3, 4, 5)
    Q = rotation(rng, n)
    rows = [
        row(
            "ineq",
            lambda x, s=s: angle * Q[0] @ x + s * Q[1] @ x - np.hypot(1, Q[2:] @ x).prod(),
            lambda x, s=s: (
                angle * Q[0]
                + s * Q[1]
                - np.hypot(1, Q[2:] @ x).prod() * (Q[2:] @ x / (1 + (Q[2:] @ x) ** 2)) @ Q[2:]
            ),
        )
        for s in (1, -1)
    ]
    return Problem(
        lambda x: x @ x,
        rng.normal(size=n),
        angle**-2,
        lambda x: 2 * x,
        constraints=rows,
        note=f"angle {angle:g}",
    )


@family()
def far_minimum(rng, k):
    """Bounded, but the profit peaks only at quantities of 1e4 to 1e12."""
    n, far = rng.integers(2, 9), 10.0 ** pick(k, 4, 6, 8, 10, 12)
    a, peak = rng.uniform(1, 3, n), far * rng.uniform(0.1, 1, n)
    return Problem(
        lambda x: a @ (x**1.5 / (1.5 * peak**0.5) - x),
        np.ones(n),
        -a @ peak / 3,
        lambda x: a * (np.sqrt(x / peak) - 1),
        bounds=Bounds(np.zeros(n), inf),
        note=f"at {far:g}",
    )


# Degenerate rows


@family("linear", "dict")
def transport(rng, k):
    """Whole supplies and demands that balance: a row is redundant, and vertices degenerate."""
    m = pick(k, 2, 3, 4, 6, 8)
    A = np.r_[np.kron(np.eye(m), np.ones(m)), np.kron(np.ones(m), np.eye(m))]
    b, c = A @ rng.integers(0, 3, m * m), rng.integers(1, 6, m * m).astype(float)
    return Problem(
        lambda x: c @ x + 1,
        np.ones(m * m),
        linprog(c, A_eq=A, b_eq=b).fun + 1,
        lambda x: c,
        lambda x: np.zeros((m * m, m * m)),
        Bounds(np.zeros(m * m), inf),
        [LinearConstraint(A, b, b)],
    )


@family()
def dependent_rows(rng, k):
    """More curved rows than variables meet, some without a multiplier; equalities repeat."""
    n = pick(k, 3, 5, 8, 15, 35)
    x, E = (
        rng.normal(size=n),
        rng.normal(size=(n // 3 + 2, n // 3)) @ rng.normal(size=(n // 3, n)) / n**0.5,
    )
    N = rng.normal(size=(n + 2, n)) + 2 * np.linalg.svd(E)[2][-1]
    y = rng.uniform(0.2, 1, n + 2) * (np.arange(n + 2) % 2)
    rows = [
        row("eq", lambda v: E @ (v - x), lambda v: E),
        row("ineq", lambda v: N @ (v - x) - 0.1 * (v - x) @ (v - x), lambda v: N - 0.2 * (v - x)),
    ]
    return Problem(**bowl(rng, x, (y @ N + E[0]) / n), x0=np.zeros(n), constraints=rows)


@family("linear", "dict")
def fixed_rows(rng, k):
    """Two rows read only fixed variables. They hold up to rounding, or miss by 0.01."""
    n, miss = pick(k, 5, 8, 12, 35, 60), 0.01 * (k % 3 == 2)
    x, A = np.r_[0.1, 0.2, 0.7, rng.uniform(0.2, 0.8, n - 3)], np.zeros((3, n))
    A[0, :2], A[1, :3], A[2] = 1, (1, 1, -3 / 7), rng.normal(size=n)
    is_fixed = np.arange(n) < 3
    rows = [LinearConstraint(A[:1], 0.3, 0.3), LinearConstraint(A[1:], -inf, [-miss, A[2] @ x])]
    return Problem(
        **{**bowl(rng, x, -A[2] / n), "best": inf if miss else 1.0},
        x0=np.where(is_fixed, x, 0.5),
        bounds=Bounds(np.where(is_fixed, x, 0), np.where(is_fixed, x, 1)),
        constraints=rows,
    )


# Dependencies that the start does not show


@family()
def late_penalty(rng, k):
    """Penalties on pairs of variables are zero near the start, and matter at the solution."""
    n = pick(k, 30, 40, 60, 110, 150)
    x, w, pairs = rng.uniform(2, 3, n), rng.uniform(0.5, 2, n), np.zeros((n // 4, n))
    for pair in pairs:
        pair[rng.choice(n, 2, replace=False)] = 1
    limit = pairs @ x - rng.uniform(-0.3, 1, n // 4)

    def over(v):
        return np.maximum(pairs @ v - limit, 0)

    target = x + 5 * over(x) @ pairs / w

    def fun(v):
        return w @ (v - target) ** 2 + 5 * over(v) @ over(v)

    return Problem(
        fun,
        np.full(n, 0.5),
        fun(x),
        lambda v: 2 * w * (v - target) + 10 * over(v) @ pairs,
        bounds=Bounds(np.zeros(n), np.full(n, 10.0)),
    )


@family()
def late_rows(rng, k):
    """Each row looks linear at first, and reads a distant variable beyond a threshold."""
    n = pick(k, 30, 40, 60, 110, 150)
    x, other, onset = (
        rng.uniform(2, 3, n),
        rng.permutation(n)[: n // 2],
        rng.uniform(1, 3.2, n // 2),
    )

    def load(v):
        return v[::2] + v[1::2] + np.where(v[other] > onset, (v[other] - onset) ** 2, 0)

    def slopes(v):
        J = np.kron(np.eye(n // 2), [1.0, 1.0])
        J[np.arange(n // 2), other] += 2 * np.clip(v[other] - onset, 0, None)
        return J

    target, limit = x + 0.5 * rng.uniform(0.2, 1, n // 2) @ slopes(x), load(x)
    return Problem(
        lambda v: np.sum((v - target) ** 2),
        np.full(n, 0.5),
        np.sum((x - target) ** 2),
        lambda v: 2 * (v - target),
        bounds=Bounds(np.zeros(n), np.full(n, 10.0)),
        constraints=[row("ineq", lambda v: limit - load(v), lambda v: -slopes(v))],
    )


# Plateaus, saturation and saddles


def logistic(X, x0):
    return Problem(lambda b: np.logaddexp(0, -X @ b).sum(), x0, 0.0, lambda b: -expit(-X @ b) @ X)


@family()
def separable_logistic(rng, k):
    """The infimum 0 is not attained. Success is accepted near it, relative to the first value."""
    n = pick(k, 2, 3, 5, 10, 20)
    X = np.c_[np.ones(60), rng.normal(size=(60, n - 1))]
    return replace(
        logistic(X * np.sign(X @ rng.normal(size=n))[:, None], np.zeros(n)), scale=60 * np.log(2)
    )


@family()
def raw_logistic(rng, k):
    """Regressors such as a year and an income are left in their units; the start saturates them."""
    n = pick(k, 3, 4, 5, 6, 8)
    Z = np.c_[np.ones(300), rng.normal(size=(300, n - 1))]
    Z *= np.where(rng.random(300) < expit(Z @ rng.normal(0, 0.5, n)), 1, -1)[:, None]
    b = np.zeros(n)
    for _ in range(30):  # Newton's method, in the standardised variables
        p = expit(-Z @ b)
        b += np.linalg.solve(Z.T * (p * (1 - p)) @ Z, p @ Z)
    units = np.diag(np.r_[1, 3, 10.0 ** rng.uniform(-1, 4, n - 2)])
    units[0, 1:] = np.r_[2015, 3 * units.diagonal()[2:]]
    return replace(
        logistic(Z @ units, np.full(n, rng.choice([0.0, 1.0]))), best=logistic(Z, b).fun(b)
    )


@family()
def sigmoid_fit(rng, k):
    """A growth curve is started with its midpoint 5 to 60 widths before the data."""
    t = np.linspace(0, 10, 40)

    def model(p):
        return p[0] * expit(p[1] * (t - p[2]))

    def slopes(p):
        bend = model(p) * expit(p[1] * (p[2] - t))
        return np.c_[expit(p[1] * (t - p[2])), bend * (t - p[2]), -bend * p[1]]

    truth, away = rng.uniform([2, 0.7, 3], [9, 2, 7]), pick(k, 5, 10, 15, 25, 60)
    return curve_fit(
        model,
        slopes,
        model(truth) + rng.normal(0, 0.1, 40),
        truth,
        np.array([1.0, 1, -away]),
        f"{away} widths",
    )


@family()
def peak_fit(rng, k):
    """A Gaussian peak is started 2 to 30 widths beyond the data, where its tail may underflow."""
    t = np.linspace(0, 10, 60)

    def model(p):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    def slopes(p):
        u = (t - p[1]) / p[2]
        return (
            np.exp(-0.5 * u * u)[:, None] * np.c_[1 + 0 * u, p[0] * u / p[2], p[0] * u * u / p[2]]
        )

    truth, away = rng.uniform([2, 5, 1.5], [9, 7, 2.5]), pick(k, 2, 4, 6, 8, 30)
    return curve_fit(
        model,
        slopes,
        model(truth) + rng.normal(0, 0.02, 60),
        truth,
        np.array([1.0, 10 + away, 1]),
        f"{away} widths",
    )


@family()
def saturated_softmax(rng, k):
    """A convex log-sum-exp is started where all terms but one underflow."""
    n, far = rng.integers(2, 11), pick(k, 1, 10, 100, 1e3, 1e4)
    A, share = rng.normal(size=(3 * n, n)), rng.dirichlet(np.ones(3 * n))
    A -= share @ A
    return Problem(
        lambda x: logsumexp(A @ x, b=share) + 1,
        far * rng.normal(size=n),
        1.0,
        lambda x: softmax(A @ x + np.log(share)) @ A,
        note=f"from {far:g}",
    )


@family()
def entropy(rng, k):
    """Logarithms are undefined outside the bounds, and the smallest shares are below 1e-10."""
    n = pick(k, 4, 8, 16, 35, 60)
    cost, limits = rng.uniform(0, 30, n), on_simplex(n)
    limits["bounds"] = Bounds(np.full(n, 1e-15), 1)
    return Problem(
        lambda w: w @ (np.log(w) + cost),
        np.full(n, 1 / n),
        -logsumexp(-cost),
        lambda w: np.log(w) + cost + 1,
        scale=1.0,
        **limits,
    )


@family()
def low_rank(rng, k):
    """Two factors of rank 1 to 3 start with equal entries. Saddles abound; minima are global."""
    m, r, start = 5, 1 + k % 3, pick(k, 0.0, 1.0, 0.1)
    M = rng.normal(size=(m, m))

    def jac(x):
        U, V = x.reshape(2, m, r)
        return 2 * np.r_[(U @ V.T - M) @ V, (U @ V.T - M).T @ U].ravel()

    return Problem(
        lambda x: np.sum((x[: m * r].reshape(m, r) @ x[m * r :].reshape(m, r).T - M) ** 2),
        np.full(2 * m * r, start),
        np.sum(np.linalg.svd(M)[1][r:] ** 2),
        jac,
        note=f"rank {r} from {start}",
    )


# Imperfect functions and awkward numbers


@family("values")
def noisy(rng, k):
    """Noise of 1e-12 to 1e-4: repeatable, or from rounding. Ten times it is excused."""
    n, level = rng.integers(2, 9), 10.0 ** -pick(k, 12, 10, 8, 6, 4)
    clean = soft_bowl(rng, rng.normal(size=n))["fun"]

    def fun(x):
        if k % 2:
            return np.round(clean(x) / level) * level
        return clean(x) + level * (zlib.crc32(x.tobytes()) / 2**31 - 1)

    return Problem(
        fun,
        rng.normal(size=n),
        1.0,
        exact=clean,
        blur=10 * level,
        note=f"noise {level:g}",
        bounds=Bounds(np.full(n, -5.0), 5) if k % 4 > 1 else None,
    )


@family()
def single_precision(rng, k):
    """The model computes in float32."""
    A, y = regression(rng, pick(k, 2, 4, 8, 16, 35))
    p, A32, y32 = least_squares(A, y), A.astype(np.float32), y.astype(np.float32)
    return replace(
        p,
        fun=lambda x: float(np.sum((A32 @ x.astype(np.float32) - y32) ** 2)),
        exact=p.fun,
        jac=lambda x: (2 * A32.T @ (A32 @ x.astype(np.float32) - y32)).astype(float),
    )


@family("jac")
def wrong_gradient(rng, k):
    """A ridge fit's gradient has a slip. Finding the minimum anyway and failing are both honest."""
    A, y = regression(rng, n := rng.integers(2, 9))
    p = least_squares(np.r_[A, np.eye(n)], np.r_[y, np.zeros(n)])
    note, jac = [
        ("no factor 2", lambda x: 0.5 * p.jac(x)),
        ("one entry 10% off", lambda x: p.jac(x) * np.r_[1.1, np.ones(n - 1)]),
        ("penalty halved", lambda x: p.jac(x) - x),
        ("penalty left out", lambda x: p.jac(x) - 2 * x),
        ("one entry left zero", lambda x: p.jac(x) * np.r_[0, np.ones(n - 1)]),
    ][k % 5]
    return replace(p, jac=jac, note=note)


@family()
def offset_x(rng, k):
    """Variables such as dates or map coordinates are 1e3 to 1e9, and matter to the unit."""
    n, offset = rng.integers(2, 9), pick(k, 1e3, 1e5, 1e6, 1e7, 1e9)
    x = offset + rng.normal(size=n)
    return Problem(**soft_bowl(rng, x), x0=x + rng.normal(0, 3, n), note=f"offset {offset:g}")


@family()
def offset_rows(rng, k):
    """The same, with a ball and with gaps between the variables as limits."""
    n, offset = rng.integers(2, 9), pick(k, 1e3, 1e5, 1e6, 1e7, 1e9)
    x, normal, D = offset + 2.0 * np.arange(n), rotation(rng, n)[0], np.diff(np.eye(n), axis=0)
    rows = [
        row(
            "ineq",
            lambda v: 2 * normal @ (x - v) - (v - x) @ (v - x),
            lambda v: 2 * (x - v - normal),
        ),
        row("ineq", lambda v: D @ v - np.r_[2, np.ones(n - 2)], lambda v: D),
    ]
    return Problem(
        **bowl(rng, x, D[0] - normal),
        x0=x + rng.normal(0, 3, n),
        constraints=rows,
        note=f"offset {offset:g}",
    )


@family()
def offset_f(rng, k):
    """A constant of 1e3 to 1e12 is added to a function that varies by some units."""
    n, offset = rng.integers(2, 9), pick(k, 1e3, 1e6, 1e8, 1e10, 1e12)
    clean = soft_bowl(rng, rng.normal(size=n))
    return Problem(
        lambda x: offset + clean["fun"](x),
        rng.normal(0, 2, n),
        1.0,
        clean["jac"],
        exact=clean["fun"],
        blur=100 * EPS * offset,
        note=f"offset {offset:g}",
    )


@family()
def mixed_units(rng, k):
    """Variables have units up to 1e2 to 1e10 apart, and all start at zero."""
    n, spread = rng.integers(3, 9), pick(k, 1, 2, 3, 4, 5)
    units, x, a = 10.0 ** rng.uniform(-spread, spread, n), rng.normal(size=n), rng.normal(size=n)
    plain = bowl(rng, x, -a / n)
    return Problem(
        lambda v: plain["fun"](v / units),
        np.zeros(n),
        1.0,
        lambda v: plain["jac"](v / units) / units,
        constraints=[row("ineq", lambda v: a @ (x - v / units), lambda v: -a / units)],
    )


# The judge


class OverBudget(BaseException):
    pass


def violation(p, x):
    rows = [
        (c["type"], np.atleast_1d(c["fun"](x))) for given in p.constraints for c in as_dicts(given)
    ]
    worst = [np.max(abs(values) if kind == "eq" else -values) for kind, values in rows]
    if p.bounds is not None:
        worst += [np.max(p.bounds.lb - x), np.max(x - p.bounds.ub)]
    return np.max([0.0, *worst])


def judge(p, result):
    """The outcome, and a few words on it."""
    if not result.success:
        claim = {INFEASIBLE: inf, UNBOUNDED: -inf}.get(result.status)
        if claim is not None:
            return "solved" if claim == p.best else "false", f"status {result.status}"
    value, missed = (p.exact or p.fun)(result.x), violation(p, result.x)
    if not np.isfinite(p.best):
        return (
            "false" if result.success else "failed",
            f"status {result.status}, f {value:.3g}, violation {missed:.0e}",
        )
    unit = (p.scale or abs(p.best)) + p.blur / GOOD
    words = f"status {result.status}, gap {(value - p.best) / unit:.1e}, violation {missed:.0e}"
    error = np.max([(value - p.best) / unit, 10 * missed])
    if result.success and error <= GOOD:
        return "solved", words
    if not result.success or error <= BAD:
        return "failed", words
    if p.descend is not None and not p.descend(result.x) < value * (1 - BAD):
        return "failed", words + ", no way down"
    return "false", words


def run(p, method, options=None, seconds=SECONDS):
    """The outcome of a solve, words on it, the calls, and whether any was out of bounds."""
    seen, deadline = Counter(), time.process_time() + seconds

    def watched(function, x, is_objective=False):
        seen["calls"] += is_objective
        if p.bounds is not None and not np.all((p.bounds.lb <= x) & (x <= p.bounds.ub)):
            seen["outside"] = 1
        if seen["calls"] > CALLS * (x.size + 1) or time.process_time() > deadline:
            raise OverBudget
        return function(x)

    def watch(function):
        return function and partial(watched, function)

    rows = [
        row(c["type"], watch(c["fun"]), watch(c["jac"])) if isinstance(c, dict) else c
        for c in p.constraints
    ]
    try:
        result = minimize(
            partial(watched, p.fun, is_objective=True),
            p.x0.copy(),
            method=method,
            jac=watch(p.jac),
            hess=watch(p.hess),
            bounds=p.bounds,
            constraints=rows,
            options={"maxiter": 3000, **(options or {})},
        )
    except OverBudget:
        outcome = "failed", "over the budget"
    except Exception as error:
        outcome = "raised", repr(error)
    else:
        outcome = judge(p, result)
    return *outcome, seen["calls"], seen["outside"]
