"""Is success as true above the verdict's size limits as below? Ordinary models with known answers.

Each family is solved from values at about 55, 65, 120 and 250 variables, and with its gradient at
about 190, 210, 500, 1,500 and 5,000. References are singular values, a constructed KKT point, or
L-BFGS-B on a well-conditioned form of the model or from the parameters that made the data. The
judge reads only `x` and `success`:

solved  Success, feasible, with f at most 1e-4 of |minimum| above the minimum.
false   Success that is infeasible, or over 1e-3 above it. If the model may have other local minima,
        L-BFGS-B must also fall by that much from a point beside `x`.
raised  An exception.
failed  All else, such as a solve stopped after 400 n calls from values, or 4,000 with the gradient.
"""

import zlib
from collections import Counter
from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, minimize
from scipy.special import expit

from scipy_ipm import ripopt_method

SIZES = [(n, False) for n in (55, 65, 120, 250)] + [(n, True) for n in (190, 210, 500, 1500, 5000)]
LOSSES = dict(
    normal=(lambda s, y: 0.5 * (s - y) @ (s - y), lambda s, y: s - y),
    logistic=(lambda s, y: np.logaddexp(0, s).sum() - y @ s, lambda s, y: expit(s) - y),
    poisson=(lambda s, y: np.exp(s).sum() - y @ s, lambda s, y: np.exp(s) - y),
)


def problem(fun, jac, x0, best, bounds=None, rows=(), has_other_minima=False):
    return SimpleNamespace(**locals())


def lowest(fun, jac, x, bounds=None):
    return minimize(
        fun, x, jac=jac, bounds=bounds, method="L-BFGS-B", options=dict(ftol=1e-15, gtol=0)
    ).fun


def features(rng, m, n):
    """Standardised columns; in a large model each row has only twelve entries."""
    if n < 300:
        return rng.normal(size=(m, n)) / n**0.5
    entries = (
        rng.normal(size=12 * m) / 12**0.5,
        rng.permutation(12 * m) % n,
        np.arange(0, 12 * m + 1, 12),
    )
    return sparse.csr_array(entries, shape=(m, n))


def regression(rng, n, kind, columns, is_bounded=False, groups=0):
    """`columns(t, u)` are in raw units, t has an effect, and the other coefficients may sum to 0 in
    `groups`.
    """
    (loss, slope), ridge = LOSSES[kind], 0.0 if kind == "normal" else 0.3
    t, u = rng.uniform(-1, 1, (2, 3 * n))
    raw = np.c_[np.ones(3 * n), *columns(t, u)]
    k = raw.shape[1]
    Z = features(rng, 3 * n, n - k)
    s, Zt = Z @ rng.normal(size=n - k) / 2 + t + t**2 + u, Z.T
    y = (
        1.0
        * dict(
            normal=s + rng.normal(size=s.size) / 2,
            logistic=rng.random(s.size) < expit(s),
            poisson=rng.poisson(np.exp(s)),
        )[kind]
    )
    A = 1.0 * (np.arange(n) % max(groups, 1) == np.arange(groups)[:, None]) * (np.arange(n) >= k)

    def model(C):
        return (
            lambda b: loss(C @ b[:k] + Z @ b[k:], y) + ridge * b[k:] @ b[k:] / 2,
            lambda b: np.r_[(r := slope(C @ b[:k] + Z @ b[k:], y)) @ C, Zt @ r + ridge * b[k:]],
        )

    def on_rows(b):
        return b - (A @ b / A.sum(1)) @ A

    fun, jac = model(np.linalg.qr(raw)[0])
    bounds = (
        Bounds(np.where(np.arange(n) < n - n // 10, -np.inf, 0), np.inf) if is_bounded else None
    )
    best = lowest(
        lambda b: fun(on_rows(b)), lambda b: on_rows(jac(on_rows(b))), np.zeros(n), bounds
    )
    return problem(
        *model(raw), np.zeros(n), best, bounds, [LinearConstraint(A, 0, 0)] if groups else ()
    )


def mixture(rng, n):
    """The means of two Gaussians, from zero."""
    d = (n + 1) // 2
    side = rng.permutation(200) % 2
    X = rng.normal(size=(200, d)) / (1.1 + (d / 200) ** 0.5) + np.outer(
        side, 2.4 * (np.arange(d) == 0)
    )
    total, scores = np.sum(X * X) / 2, lambda M: M @ X.T - 0.5 * (M * M).sum(1)[:, None]

    def jac(x):
        share = np.exp((s := scores(x.reshape(2, d))) - np.logaddexp(*s))
        return (share.sum(1)[:, None] * x.reshape(2, d) - share @ X).ravel()

    def fun(x):
        return total - np.logaddexp(*scores(x.reshape(2, d))).sum()

    best = lowest(fun, jac, np.r_[X[side == 0].mean(0), X[side == 1].mean(0)])
    return problem(fun, jac, np.zeros(2 * d), best, has_other_minima=True)


def factorisation(rng, n):
    """A fit of rank three from ones. Every local minimum is global."""
    a, b = round(n / 3) - (b := min(n // 7, 30)), b
    A = 10 * (rng.random((a, 3)) * [1, 0.1, 0.02]) @ rng.random((3, b)) + 0.01 * rng.normal(
        size=(a, b)
    )

    def parts(x):
        return (U := x[: 3 * a].reshape(a, 3), V := x[3 * a :].reshape(3, b), U @ V - A)

    def jac(x):
        return (lambda U, V, R: np.r_[(R @ V.T).ravel(), (U.T @ R).ravel()])(*parts(x))

    best = np.sum(np.linalg.svd(A, compute_uv=False)[3:] ** 2) / 2
    return problem(lambda x: np.sum(parts(x)[2] ** 2) / 2, jac, np.ones(3 * (a + b)), best)


def network(rng, n):
    """Two tanh units with weight decay, which start with equal weights."""
    d = (n + 1) // 2 - 1
    X, true = features(rng, 5 * d, d), np.r_[1.0, 1.0, 1.5 * rng.normal(size=2 * d)]
    Xt, hidden = X.T, lambda x: np.tanh(X @ x[2:].reshape(d, 2))
    y = hidden(true) @ true[:2] + 0.05 * rng.normal(size=5 * d)
    decay = np.r_[0.1 * d, 0.1 * d, np.full(2 * d, 0.02)]

    def jac(x):
        r = (h := hidden(x)) @ x[:2] - y
        return np.r_[r @ h, (Xt @ (np.outer(r, x[:2]) * (1 - h * h))).ravel()] + decay * x

    def fun(x):
        return (np.sum((hidden(x) @ x[:2] - y) ** 2) + decay @ x**2) / 2

    return problem(fun, jac, np.full(2 * d + 2, 0.1), lowest(fun, jac, true), has_other_minima=True)


def strut(rng, n):
    """The angles of a strut beyond Euler's load, from straight.

    The reference solves for their differences.
    """
    load = rng.uniform(1.3, 2) * np.pi**2 / 4 / n

    def fun(t):
        return n * (t[0] ** 2 + np.sum((t[1:] - t[:-1]) ** 2)) / 2 + load * np.cos(t).sum()

    def jac(t):
        return -n * np.diff(np.r_[0, t, t[-1]], 2) - load * np.sin(t)

    best = lowest(
        lambda b: fun(b.cumsum()), lambda b: jac(b.cumsum())[::-1].cumsum()[::-1], np.full(n, 1 / n)
    )
    return problem(fun, jac, np.zeros(n), best)


def obstacle(rng, n):
    """A string on a fine grid that rests on a floor, with a penalty on its mean.

    The load fits a chosen shape.
    """
    t = np.linspace(0, 1, n + 2)[1:-1]
    shape = np.maximum(np.sin(np.pi * t) * np.sin(rng.uniform(6, 12) * t), 0) ** 2

    def product(x):
        return -n * np.diff(np.r_[0, x, 0], 2) + 10 * x.mean() / n

    load = product(shape) - 20 / n * (shape == 0)

    def fun(x):
        return (
            n * (x[0] ** 2 + x[-1] ** 2 + np.sum((x[1:] - x[:-1]) ** 2)) / 2
            + 5 * x.mean() ** 2
            - load @ x
        )

    return problem(
        fun, lambda x: product(x) - load, np.full(n, 0.1), fun(shape), Bounds(np.zeros(n), np.inf)
    )


FAMILIES = dict(
    timestamps=lambda rng, n: regression(rng, n, "normal", lambda t, u: [1.7e9 + 1800 * t]),
    years=lambda rng, n: regression(
        rng, n, "normal", lambda t, u: [2012 + 12 * t, (2012 + 12 * t) ** 2]
    ),
    map_with_rows=lambda rng, n: regression(
        rng, n, "normal", lambda t, u: [5.4e6 + 200 * t, 4e5 + 200 * u], groups=3
    ),
    logistic_twins=lambda rng, n: regression(
        rng, n, "logistic", lambda t, u: [170 + 20 * t, 67 + 8 * t + 1e-3 * u]
    ),
    poisson_bounded=lambda rng, n: regression(
        rng, n, "poisson", lambda t, u: [2012 + 12 * t, 20 + 5 * u], True
    ),
    mixture=mixture,
    factorisation=factorisation,
    network=network,
    strut=strut,
    obstacle=obstacle,
    plain_logistic=lambda rng, n: regression(rng, n, "logistic", lambda t, u: [t, u]),
    plain_bounded=lambda rng, n: regression(rng, n, "normal", lambda t, u: [t, u], True),
)


def generate(name, seed, n):
    return FAMILIES[name](np.random.default_rng([seed, zlib.crc32(name.encode()), n]), n)


def run(p, has_gradient):
    """Solve and judge: the outcome, words on it, the calls, and the result."""
    seen = Counter()

    def counted(x):
        seen["calls"] += 1
        return (p.fun(x), p.jac(x)) if has_gradient else p.fun(x)

    try:
        res = minimize(
            counted,
            p.x0.copy(),
            method=ripopt_method,
            jac=has_gradient or None,
            bounds=p.bounds,
            constraints=p.rows,
            options={"maxfun": 4000 if has_gradient else 400 * p.x0.size},
        )
    except Exception as error:
        return "raised", repr(error), max(seen["calls"], 1), None
    missed = max(
        [
            0,
            *(abs(row.A @ res.x).max() for row in p.rows),
            *(p.bounds.lb - res.x if p.bounds else ()),
        ]
    )
    gap = (p.fun(res.x) - p.best) / abs(p.best)
    is_false = res.success and (gap > 1e-3 or missed > 1e-4)
    if is_false and p.has_other_minima:
        beside = res.x + 1e-3 * np.random.default_rng(0).normal(size=res.x.size)
        is_false = lowest(p.fun, p.jac, beside) < p.fun(res.x) - 1e-3 * abs(p.best)
    outcome = (
        "false"
        if is_false
        else "solved"
        if res.success and gap <= 1e-4 and missed <= 1e-5
        else "failed"
    )
    return outcome, f"status {res.status}, gap {gap:.1e}", seen["calls"], res
