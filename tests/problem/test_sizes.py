"""The survey of the variables' sizes, on problems too large to probe each."""

import numpy as np
from scipy.optimize import LinearConstraint

from scipy_ipm.interface.evaluation.budget import EvaluationBudget
from scipy_ipm.interface.model import UserProblem
from scipy_ipm.options import Options
from scipy_ipm.problem.sizes.estimate import estimate_sizes, guess_sizes


def survey(others, weight):
    """The sizes and the calls of `fun`, where the first variable matters over 1e-5.

    A row that it hardly moves leaves that in doubt until it is probed.
    """
    x0, weights = np.r_[1e-5, others], np.r_[1e10, np.full(others.size, weight)]
    centre = np.r_[2e-5, np.full(others.size, 3.0)]
    user = UserProblem(
        lambda x: weights @ (x - centre) ** 2, x0, (), lambda x: 2 * weights * (x - centre),
        None, None, None, LinearConstraint(np.eye(1, x0.size), ub=1),
        EvaluationBudget(Options()), Options(),
    )  # fmt: skip
    with np.errstate(all="ignore"):
        sizes = estimate_sizes(user, user.evaluate(x0), x0, guess_sizes(user, x0))
    return sizes, user.cost.fun.count


def test_a_rare_small_variable_is_found_among_many_insensitive_ones():
    sizes, calls = survey(np.ones(1000), 1e-9)
    assert 1e-6 < sizes[0] < 1e-4 and np.all(sizes[1:] == 1)
    assert calls < 20


def test_one_small_variable_does_not_have_hundreds_probed():
    sizes, calls = survey(np.zeros(1000), 1e-3)
    assert 1e-6 < sizes[0] < 1e-4 and np.all(sizes[1:] == 1)
    assert calls < 20


def test_a_sample_stands_for_many_variables_of_one_kind():
    x0, weights = np.repeat([0.0, 1], [150, 300]), np.repeat([1e-9, 1], [150, 300])
    user = UserProblem(
        lambda x: weights @ (x - 3) ** 2, x0, (), lambda x: 2 * weights * (x - 3),
        None, None, None, (), EvaluationBudget(Options()), Options(),
    )  # fmt: skip
    with np.errstate(all="ignore"):
        sizes = estimate_sizes(user, user.evaluate(x0), x0, guess_sizes(user, x0))
    assert np.all(sizes == 1) and user.cost.fun.count < 150
