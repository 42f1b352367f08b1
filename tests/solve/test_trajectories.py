"""Optimal control on fine grids, where one variable is the objective and states hug bounds."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint

from tests.problems import solve


def trajectory(rates, start, step, lower, upper, ends, maximised):
    """Three states and a control at each node, and then the step, under the trapezoidal rule.

    `ends` maps (state, node) to its value, and the last value of one state is `maximised`.
    """
    nodes = start.shape[1]
    n, grid = start.size + 1, np.arange(start.size).reshape(4, nodes)
    places, units = np.vstack((grid, np.full(nodes, n - 1))), np.eye(5)[:, :, None]
    left, right = (
        sparse.kron(sparse.eye_array(3), sparse.eye_array(nodes - 1, nodes, k=k)) for k in (0, 1)
    )
    fixed = sparse.eye_array(n, format="csr")[[grid[end] for end in ends]]
    linear = sparse.vstack(((right - left) @ sparse.eye_array(3 * nodes, n), fixed), "csr")
    mean = sparse.vstack(((left + right) / 2, sparse.csr_array((len(ends), 3 * nodes))), "csr")

    def moves(local):
        return local[4] * np.array(rates(*local[:4]))

    def slopes(local):  # by complex steps: variable, state, node
        return np.array([moves(local + 1e-30j * unit).imag / 1e-30 for unit in units])

    def scattered(values, rows, columns, height):
        rows, columns = (np.broadcast_to(index, values.shape).ravel() for index in (rows, columns))
        return sparse.csr_array((values.ravel(), (rows, columns)), (height, n))

    def jacobian(x):
        return linear - mean @ scattered(slopes(x[places]), grid[:3], places[:, None], 3 * nodes)

    def hessian(x, v):
        local, weights = x[places], -(mean.T @ v).reshape(3, nodes)
        changes = [slopes(local + 1e-7 * unit) - slopes(local - 1e-7 * unit) for unit in units]
        half = scattered((changes * weights).sum(2) / 4e-7, places[:, None], places, n)
        return half + half.T

    limits = np.r_[np.zeros(3 * nodes - 3), list(ends.values())]
    cost = -1.0 * (np.arange(n) == grid[maximised, -1])
    return {
        "fun": lambda x: cost @ x,
        "x0": np.append(start, step),
        "jac": lambda x: cost,
        "hess": lambda x: sparse.csr_array((n, n)),
        "bounds": Bounds(*(np.repeat(side, [nodes] * 4 + [1]) for side in (lower, upper))),
        "constraints": NonlinearConstraint(
            lambda x: linear @ x - mean @ moves(x[places]).ravel(),
            limits,
            limits,
            jacobian,
            hessian,
        ),
    }


@pytest.mark.parametrize("steps", [1000, 3600, 5000])
def test_goddards_rocket_takes_no_more_iterations_on_a_finer_grid(steps):
    def rates(height, speed, mass, thrust):
        drag = 310 * speed**2 * np.exp(-500 * (height - 1))
        return speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust

    t = np.linspace(0, 1, steps + 1)
    start = np.array([1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t])
    limits = [1, 0, 0.6, 0, 0], [np.inf, np.inf, 1, 3.5, np.inf]
    ends = {(0, 0): 1, (1, 0): 0, (2, 0): 1, (2, -1): 0.6}
    result = solve(trajectory(rates, start, 1 / steps, *limits, ends, 0), maxiter=60)
    assert result.success and result.fun == pytest.approx(-1.012837, abs=2e-6)


@pytest.mark.parametrize("steps", [500, 600, 700, 1100])
def test_a_soft_landing_is_not_restarted_for_its_last_tiny_heights(steps):
    def rates(height, speed, mass, thrust):
        return speed, thrust / mass - 1, -thrust / 2.349

    left = np.linspace(1, 0, steps + 1)
    start = np.array([left, -0.783 * left, 1 + 0 * left, 0.5 + 0 * left])
    limits = [0, -np.inf, 0.1, 0, 0.1 / steps], [np.inf, np.inf, 1, 1.227, 10 / steps]
    ends = {(0, 0): 1, (1, 0): -0.783, (2, 0): 1, (0, -1): 0, (1, -1): 0}
    result = solve(trajectory(rates, start, 1.5 / steps, *limits, ends, 2), maxiter=40)
    assert result.success and result.fun == pytest.approx(-0.39535, abs=1e-5)
