"""Generated problems, and ways to restate them, for the property tests."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from scipy.special import logsumexp, softmax

from scipy_ipm import ripopt_method

MODES = ("hessian", "gradient", "values")


@dataclass
class Smooth:
    """A scalar function with its derivatives."""

    fun: object
    jac: object
    hess: object

    def composed(self, matrix, weight):
        """`weight * fun(matrix @ u)`."""
        return Smooth(
            lambda u: weight * self.fun(matrix @ u),
            lambda u: weight * self.jac(matrix @ u) @ matrix,
            lambda u: weight * matrix.T @ self.hess(matrix @ u) @ matrix,
        )


def quadratic(matrix, linear, centre=0.0):
    return Smooth(
        lambda x: 0.5 * (x - centre) @ matrix @ (x - centre) + linear @ (x - centre),
        lambda x: matrix @ (x - centre) + linear,
        lambda x: matrix,
    )


def log_sum_exp(matrix):
    def hess(x):
        p = softmax(matrix @ x)
        return matrix.T @ (np.diag(p) - np.outer(p, p)) @ matrix

    return Smooth(lambda x: logsumexp(matrix @ x), lambda x: softmax(matrix @ x) @ matrix, hess)


@dataclass
class Case:
    """min objective under bounds, `low <= rows @ x <= high` and `curved[i](x) <= limits[i]`."""

    objective: Smooth
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray
    curved: list = field(default_factory=list)
    limits: list = field(default_factory=list)

    def constraints(self, mode, spelling):
        given = [LinearConstraint(self.rows, self.low, self.high)]
        if spelling == "sparse":
            given = [LinearConstraint(sparse.coo_array(self.rows), self.low, self.high)]
        if spelling == "dict":
            given = []
            for row, low, high in zip(self.rows, self.low, self.high, strict=True):
                sides = [("eq", 1, low)] if low == high else [("ineq", 1, low), ("ineq", -1, high)]
                given += [
                    self._dict(kind, quadratic(np.zeros((row.size,) * 2), row), sign, limit, mode)
                    for kind, sign, limit in sides
                    if np.isfinite(limit)
                ]
        for function, limit in zip(self.curved, self.limits, strict=True):
            if spelling == "dict":
                given.append(self._dict("ineq", function, -1, limit, mode))
                continue
            wrap = sparse.csr_array if spelling == "sparse" else np.asarray
            extra = {}
            if mode != "values":
                extra["jac"] = lambda x, f=function, wrap=wrap: wrap([f.jac(x)])
            if mode == "hessian":
                extra["hess"] = lambda x, v, f=function, wrap=wrap: wrap(v[0] * f.hess(x))
            given.append(NonlinearConstraint(self._guarded(function.fun), -np.inf, limit, **extra))
        return given

    def _dict(self, kind, function, sign, limit, mode):
        constraint = {
            "type": kind,
            "fun": self._guarded(lambda x: sign * (function.fun(x) - limit)),
        }
        if mode != "values":
            constraint["jac"] = lambda x: sign * function.jac(x)
        return constraint

    def _guarded(self, function):
        def guarded(x):
            assert not self.is_guarded or np.all((self.lower <= x) & (x <= self.upper)), x
            return function(x)

        return guarded

    def solve(self, mode="hessian", spelling="object", method=ripopt_method, **options):
        """Every solve by our method also checks that no call leaves the bounds."""
        self.is_guarded = method is ripopt_method
        return minimize(
            self._guarded(self.objective.fun),
            self.x0,
            jac=None if mode == "values" else self._guarded(self.objective.jac),
            hess=self._guarded(self.objective.hess) if mode == "hessian" else None,
            method=method,
            bounds=Bounds(self.lower, self.upper),
            constraints=self.constraints(mode, spelling),
            options=options,
        )

    def transformed(self, matrix, weight=1.0, row_weights=1.0, curved_weight=1.0):
        """The same problem in `u`, where `x = matrix @ u` and the matrix is monomial."""
        source, factors = matrix.argmax(axis=0), matrix.max(axis=0)
        return Case(
            self.objective.composed(matrix, weight),
            *(vector[source] / factors for vector in (self.x0, self.lower, self.upper)),
            np.reshape(row_weights, (-1, 1)) * self.rows @ matrix,
            row_weights * self.low,
            row_weights * self.high,
            [function.composed(matrix, curved_weight) for function in self.curved],
            [curved_weight * limit for limit in self.limits],
        )

    def with_rows(self, rows, low, high):
        return replace(
            self,
            rows=np.vstack([self.rows, rows]),
            low=np.append(self.low, low),
            high=np.append(self.high, high),
        )


def _frame(rng, point):
    """Bounds and rows that hold strictly at `point`, but for the equalities."""
    n, m = point.size, rng.integers(1, 5)
    rows, gaps = rng.standard_normal((m, n)), rng.uniform(0.2, 2, (4, max(n, m)))
    gaps[rng.random(gaps.shape) < 0.35] = np.inf
    gaps[2, :m][np.isinf(gaps[2:, :m]).all(axis=0)] = 1.0
    gaps[2:, : rng.integers(0, min(m, n - 1) + 1)] = 0
    x0 = np.zeros(n) if rng.random() < 0.3 else rng.normal(0, 2, n)
    limits = rows @ point - gaps[2, :m], rows @ point + gaps[3, :m]
    return x0, point - gaps[0, :n], point + gaps[1, :n], rows, *limits


def _positive_definite(rng, n):
    root = rng.standard_normal((n, n))
    return root @ root.T / n + 0.3 * np.eye(n)


def convex(seed, kind):
    """A feasible 'lp', 'qp', or a QP with a 'ball' or 'logsumexp' constraint."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 9)
    point, linear = rng.standard_normal(n), rng.normal(0, 3, n)
    case = Case(quadratic(_positive_definite(rng, n), linear), *_frame(rng, point))
    if kind == "lp":
        case.objective = quadratic(np.zeros((n, n)), linear)
        case.lower, case.upper = np.maximum(case.lower, -6), np.minimum(case.upper, 6)
    if kind in ("ball", "logsumexp"):
        ball = quadratic(2 * np.eye(n), np.zeros(n), rng.standard_normal(n))
        case.curved = [ball if kind == "ball" else log_sum_exp(rng.standard_normal((4, n)))]
        case.limits = [case.curved[0].fun(point) + rng.uniform(0.2, 1)]
    return case


def around_kkt_point(seed):
    """A strictly convex problem, and the point that was made its solution."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 9)
    point = rng.standard_normal(n)
    x0, lower, upper, rows, low, high = _frame(rng, point)
    ball = quadratic(2 * np.eye(n), np.zeros(n), rng.standard_normal(n))
    on_bound, on_limit = rng.random(n) < 0.3, (rng.random(low.size) < 0.4) | (low == high)
    lower[on_bound], high[on_limit] = point[on_bound], (rows @ point)[on_limit]
    # Some of the active bounds have a zero multiplier.
    z, y = on_bound * rng.choice([0, 0.5, 2], n), on_limit * rng.uniform(0.3, 2, low.size)
    gradient = z - y @ rows - rng.uniform(0.3, 2) * ball.jac(point)
    objective = quadratic(_positive_definite(rng, n), gradient, point)
    return Case(objective, x0, lower, upper, rows, low, high, [ball], [ball.fun(point)]), point


def infeasible(seed, gap):
    """A convex problem with a half-space that misses a ball, or another half-space, by `gap`."""
    rng, case = np.random.default_rng(seed), convex(seed, "ball" if seed % 2 else "qp")
    normal = rng.standard_normal(case.x0.size)
    normal /= np.linalg.norm(normal)
    if not case.curved:
        return case.with_rows([normal, normal], [gap, -np.inf], [np.inf, 0])
    centre = -0.5 * case.curved[0].jac(np.zeros(normal.size))
    return case.with_rows([normal], normal @ centre + case.limits[0] ** 0.5 + gap, np.inf)
