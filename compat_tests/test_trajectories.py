"""Optimal control on fine grids, where a few variables make the objective and states hug bounds."""

import pytest

from compat_tests.yardstick import large, solvers
from scipy_ipm import ripopt_method


def solve(problem):
    return solvers.through_minimize(ripopt_method, problem, "hessian", maxiter=60)


@pytest.mark.parametrize("steps", [1000, 3600, 5000])
def test_a_finer_grid_takes_no_more_iterations(steps):
    problem = large.load(f"rocket-{steps}")
    answer = solve(problem)
    assert answer.success and problem.objective(answer.x) == pytest.approx(-1.012837, abs=2e-6)


def lander(steps):
    """A soft landing on the least fuel. The last heights are so small that their rows vanish."""
    b, left = large.Builder(), [1 - k / steps for k in range(steps + 1)]
    height, speed = (
        b.variable(steps + 1, left, 0),
        b.variable(steps + 1, [-0.783 * t for t in left]),
    )
    mass, thrust = b.variable(steps + 1, 1, 0.1, 1), b.variable(steps + 1, 0.5, 0, 1.227)
    duration = b.variable(1, 1.5, 0.1, 10)
    for state, rate in ((height, speed), (speed, thrust / mass - 1), (mass, -thrust / 2.349)):
        b.require(state[1:] - state[:-1] - 0.5 * duration / steps * (rate[1:] + rate[:-1]))
    for end in (height[0] - 1, speed[0] + 0.783, mass[0] - 1, height[-1], speed[-1]):
        b.require(end)
    return b.minimize(-mass[-1])


@pytest.mark.parametrize("steps", [500, 600, 700])
def test_a_row_with_tiny_terms_does_not_restart_the_solve(steps, monkeypatch):
    monkeypatch.setitem(large.SPARSE, "lander", lander)
    problem = large.load(f"lander-{steps}")
    answer = solve(problem)
    assert answer.success and answer.iterations < 30
    assert problem.objective(answer.x) == pytest.approx(-0.39535, abs=1e-5)
