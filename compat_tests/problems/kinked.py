"""Models with kinks, each with its least value from a linear program or a closed form."""

import numpy as np
from scipy import optimize

SUM_TO_ONE = {"type": "eq", "fun": lambda w: w.sum() - 1}


def _largest_of(A, b, lower=None, upper=None, **rows):
    """The least value of max(A x - b), by a linear program."""
    n = A.shape[1]
    bounds = [(lower, upper)] * n + [(None, None)]
    return optimize.linprog(
        np.eye(n + 1)[-1], np.c_[A, -np.ones(len(b))], b, bounds=bounds, **rows
    ).fun


def absolute_errors(rng, n):
    A = rng.normal(size=(10 * n, n))
    b, eye = A @ rng.normal(size=n) + rng.standard_t(2, 10 * n), np.eye(10 * n)
    cost, bounds = np.r_[np.zeros(n), np.ones(20 * n)], [(None, None)] * n + [(0, None)] * 20 * n
    least = optimize.linprog(cost, A_eq=np.c_[A, eye, -eye], b_eq=b, bounds=bounds).fun
    model = {"fun": lambda x: abs(A @ x - b).sum(), "x0": np.zeros(n)}
    return model | {"jac": lambda x: np.sign(A @ x - b) @ A}, least


def largest_error(rng, n):
    A, b = rng.normal(size=(6 * n, n)), rng.normal(size=6 * n)
    A, b = np.r_[A, -A], np.r_[b, -b]
    model = {"fun": lambda x: np.max(A @ x - b), "x0": np.ones(n), "bounds": [(-3, 3)] * n}
    return model | {"jac": lambda x: A[np.argmax(A @ x - b)]}, _largest_of(A, b, -3, 3)


def worst_scenario(rng, n):
    A, b = rng.normal(1, 1, (5 * n, n)), np.zeros(5 * n)
    least = _largest_of(A, b, 0, 1, A_eq=[np.r_[np.ones(n), 0]], b_eq=[1])
    model = {"fun": lambda w: np.max(A @ w), "x0": np.full(n, 1 / n), "bounds": [(0, 1)] * n}
    return model | {"constraints": SUM_TO_ONE, "jac": lambda w: A[np.argmax(A @ w)]}, least


def lasso(rng, n):
    A, best = rng.normal(size=(3 * n, n)), rng.normal(size=n) * (np.arange(n) % 2)
    signs = np.where(best == 0, rng.uniform(-0.8, 0.8, n), np.sign(best))
    b = A @ best + A @ np.linalg.solve(A.T @ A, 2 * signs)

    def fun(x):
        return 0.5 * np.sum((A @ x - b) ** 2) + 2 * abs(x).sum()

    model = {"fun": fun, "x0": np.zeros(n), "jac": lambda x: (A @ x - b) @ A + 2 * np.sign(x)}
    return model, fun(best)


def within_an_l1_ball(rng, n):
    aim = 2 * rng.normal(size=n) + 1
    shift = np.max((np.cumsum(np.sort(abs(aim))[::-1]) - 1) / np.arange(1, n + 1))
    ball = {"type": "ineq", "fun": lambda x: 1 - abs(x).sum(), "jac": lambda x: -np.sign(x)}
    model = {"fun": lambda x: np.sum((x - aim) ** 2), "x0": np.full(n, 0.1), "constraints": ball}
    return model | {"jac": lambda x: 2 * (x - aim)}, np.sum(
        np.minimum(abs(aim), max(shift, 0)) ** 2
    )


def enclosing_ball(rng, n):
    """Two opposite points fix the ball, so the kink is a curved sheet."""
    centre, axis = rng.normal(size=(2, n))
    inner = rng.normal(size=(5, n))
    inner *= 0.8 * np.linalg.norm(axis) / np.linalg.norm(inner, axis=1)[:, None]
    points = centre + np.r_[[axis, -axis], inner]

    def jac(x):
        away = x - points[np.argmax(np.linalg.norm(x - points, axis=1))]
        return away / np.linalg.norm(away)

    model = {"fun": lambda x: np.linalg.norm(x - points, axis=1).max(), "x0": np.zeros(n)}
    return model | {"jac": jac}, np.linalg.norm(axis)


def largest_on_a_sphere(rng, n):
    """The least of max(-w x) on the unit sphere's positive part is where all are equal."""
    w = rng.uniform(0.5, 2, n)
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    model = {"fun": lambda x: np.max(-w * x), "x0": rng.uniform(0.2, 1, n), "constraints": sphere}
    return model | {"jac": lambda x: -w * np.eye(n)[np.argmax(-w * x)]}, -1 / np.linalg.norm(1 / w)


MODELS = [
    absolute_errors, largest_error, worst_scenario, lasso, within_an_l1_ball, enclosing_ball,
    largest_on_a_sphere,
]  # fmt: skip


def from_values(model):
    """The model with no derivatives."""
    bare = {key: value for key, value in model.items() if key != "jac"}
    if "constraints" in bare:
        bare["constraints"] = {key: bare["constraints"][key] for key in ("type", "fun")}
    return bare
