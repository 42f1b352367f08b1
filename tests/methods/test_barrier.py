import numpy as np
import pytest

from scipy_ipm.methods.barrier.form import Iterate
from scipy_ipm.methods.barrier.parameter import Barrier
from scipy_ipm.options import Options


def iterate(step_size, theta, error=1e3, product=0.1):
    it = Iterate()
    it.step_size, it.theta, it.objective, it.dual_error = step_size, theta, 0.0, error
    it.y, it.z, it.distance, it.residual = np.ones(1), np.ones(1), np.full(1, product), np.zeros(1)
    return it


def after(step_sizes, theta=10.0, is_newton=True):
    """The barrier, from μ = 50, after steps that each reduce the violation a little."""
    barrier = Barrier(Options(), 50.0, 1e-9, is_newton)
    for count, step_size in enumerate(step_sizes):
        barrier.update(iterate(step_size, theta * 0.8**count))
    return barrier


def test_a_crawl_fixes_a_lower_mu_until_its_problem_is_solved():
    barrier = after([0.01, 0.01, 0.01, 1.0, 1.0])
    assert not barrier.is_free and barrier.mu == 10
    barrier.update(iterate(1.0, 1.0, error=0.5))
    assert barrier.mu < 10
    barrier.update(iterate(1.0, 0.5))
    assert barrier.is_free


@pytest.mark.parametrize(
    "case",
    [
        {"step_sizes": [0.01, 0.01, 0.5, 0.01, 0.01]},
        {"step_sizes": [0.01] * 4, "theta": 9e-5},
        {"step_sizes": [0.01] * 4, "is_newton": False},
    ],
    ids=["interrupted", "feasible", "learned"],
)
def test_other_short_steps_leave_mu_free(case):
    barrier = after(**case)
    assert barrier.is_free and barrier.mu == 50
