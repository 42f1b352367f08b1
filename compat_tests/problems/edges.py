"""Seeded problems at the edges that other generators avoid, and the promises that hold for all."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from scipy_ipm import ripopt_method

MODES = ("hessian", "gradient", "values")
# The numbers of variables at which the solver changes a method or a way of storing.
THRESHOLDS = (30, 40, 50, 60, 64, 100, 128, 200, 300, 400, 650, 1000, 2000)
EXTREMES = (1e10, 1e19, 1e20, 1e30, 1e100, 1e200, 1e299, np.finfo(float).max)
# Functions of t = x - centre, each with its first and second derivatives. All are least at 0.
SHAPES = {
    "square": (lambda t: t**2, lambda t: 2 * t, lambda t: 2 + 0 * t),
    "quartic": (lambda t: t**4, lambda t: 4 * t**3, lambda t: 12 * t**2),
    "cosh": (lambda t: np.cosh(t) - 1, np.sinh, np.cosh),
    "dip": (
        lambda t: 1 - np.exp(-(t**2)),
        lambda t: 2 * t * np.exp(-(t**2)),
        lambda t: (2 - 4 * t**2) * np.exp(-(t**2)),
    ),
    "ripple": (
        lambda t: t**2 / 8 + 1 - np.cos(3 * t),
        lambda t: t / 4 + 3 * np.sin(3 * t),
        lambda t: 0.25 + 9 * np.cos(3 * t),
    ),
}
CONVEX = ("square", "quartic", "cosh")


@dataclass
class Edge:
    """Arguments for `minimize`. They are feasible, and the objective is bounded below."""

    arguments: dict
    is_convex: bool
    calls: list = field(default_factory=list)
    iterates: list = field(default_factory=list)


def _bounds(rng, inside):
    """Each kind of range, round a point that is feasible."""
    n, huge = inside.size, rng.choice(EXTREMES)
    spacing = np.spacing(abs(inside)) * (inside != 0) + 5.6e-17 * (inside == 0)
    widths = [
        (np.inf, np.inf),
        (rng.uniform(0, 2, n), rng.uniform(0, 2, n)),
        (0.0, np.inf),
        (np.inf, 0.0),
        (0.0, 0.0),
        (0.0, spacing * rng.integers(1, 4, n)),
        (0.0, 10 ** rng.uniform(-15, -7, n)),
        (huge, huge),
    ]
    kinds = rng.choice(rng.integers(len(widths), size=rng.integers(1, 4)), n)
    below, above = (np.choose(kinds, [pair[side] for pair in widths]) for side in (0, 1))
    return inside - below, inside + above


def _rows(rng, inside, is_fixed, mode):
    """Linear rows that hold at `inside` but for rounding, in one of three spellings."""
    n, m = inside.size, rng.integers(1, 4)
    matrix = rng.integers(-2, 3, (m, n)) * (rng.random((m, n)) < max(4 / n, 0.05)) * 1.0
    if is_fixed.any() and rng.random() < 0.5:
        matrix[0] = is_fixed
    values = (matrix * inside)[:, ::-1].cumsum(axis=1)[:, -1]  # rounded unlike `matrix @ x`
    room = np.array([0.0, 0.0, 1.0, np.inf, rng.choice(EXTREMES)])
    lower, upper = values - rng.choice(room, m), values + rng.choice(room, m)
    spelling = rng.integers(3)
    if spelling == 0:
        return LinearConstraint(sparse.csr_array(matrix) if n > 100 else matrix, lower, upper)
    derivatives = {"jac": lambda x: matrix, "hess": lambda x, y: sparse.csr_array((n, n))}
    given = dict(list(derivatives.items())[: 2 - MODES.index(mode)])
    if spelling == 1:
        return NonlinearConstraint(matrix.dot, lower, upper, **given)
    kind = "eq" if lower[0] == upper[0] else "ineq"
    row = {"type": kind, "fun": lambda x: matrix[0] @ x - values[0]}
    return row | ({"jac": lambda x: matrix[0]} if given else {})


def edge(seed, n=None, mode=None):
    rng = np.random.default_rng(seed)
    n, mode = n or rng.integers(1, 7), mode or rng.choice(MODES)
    shape = rng.choice(list(SHAPES))
    value, slope, bend = SHAPES[shape]
    centre = rng.choice([0.0, 0.1, 0.2, 0.3, 1.0, -2.7], n) * (rng.random() < 0.7)
    weights = rng.uniform(1, 10, n) * rng.choice([1.0, 1.0, 1e-9, 1e9])
    offset = rng.choice([0.0, 0.0, 0.0, 1.0, -50.0]) * weights[0]
    inside = centre + np.round(rng.normal(size=n), 1) * (rng.random(n) < rng.choice([0, 0.5, 1]))
    lower, upper = _bounds(rng, inside)
    on_bounds = np.where(abs(lower) < 9, lower, np.where(abs(upper) < 9, upper, inside))
    tiny = np.full(n, 10.0 ** -rng.integers(20, 320))
    starts = centre, np.zeros(n), inside, on_bounds, tiny, inside + rng.normal(size=n)
    derivatives = {
        "jac": lambda x: weights * slope(x - centre),
        "hess": lambda x: sparse.diags_array(weights * bend(x - centre)),
    }
    limits = [{}, {}, {}, {"maxfun": int(rng.integers(1, 80))}, {"maxiter": int(rng.integers(4))}]
    arguments = dict(list(derivatives.items())[: 2 - MODES.index(mode)]) | {
        "fun": lambda x: weights @ value(x - centre) + offset,
        "x0": starts[rng.integers(len(starts))],
        "bounds": Bounds(lower, upper),
        "constraints": [_rows(rng, inside, lower == upper, mode) for _ in range(rng.integers(3))],
        "options": limits[rng.integers(len(limits))],
    }
    return Edge(arguments, shape in CONVEX)


def solve(case):
    """The result, with every call and every iterate noted in `case`."""
    bounds = case.arguments["bounds"]

    def watched(name, function):
        def call(x, *others):
            assert np.isfinite(x).all(), f"{name} was called at {x}"
            assert np.all((bounds.lb <= x) & (x <= bounds.ub)), f"{name} was called out of bounds"
            case.calls.append(name)
            with np.errstate(all="ignore"):
                return function(x, *others)

        return call

    def note(intermediate_result):
        case.iterates.append((intermediate_result.fun, intermediate_result.constr_violation))

    given = {k: watched(k, v) if callable(v) else v for k, v in case.arguments.items()}
    return minimize(**given, method=ripopt_method, callback=note)


def assert_promises(case):
    """What holds whatever the problem. Returns the result."""
    result, options = solve(case), case.arguments["options"]
    assert result.nfev == case.calls.count("fun") <= options.get("maxfun", np.inf)
    assert result.nit <= options.get("maxiter", np.inf)
    assert result.status in (0, 8, 9, 10), result.message
    if result.success:
        assert result.constr_violation <= 1e-6
        fun, x = case.arguments["fun"], result.x
        scale = max(abs(result.fun), abs(fun(x + 0.1) - result.fun))
        lowest = min((f for f, violation in case.iterates if violation <= 1e-10), default=np.inf)
        assert result.fun <= lowest + 1e-4 * scale, f"success at {result.fun}, after {lowest}"
    return result
