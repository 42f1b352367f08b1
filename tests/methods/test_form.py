import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

from scipy_ipm.interface.evaluation.budget import EvaluationBudget
from scipy_ipm.interface.model import UserProblem
from scipy_ipm.methods.barrier.form import Form
from scipy_ipm.methods.barrier.pinned import pinned_variables
from scipy_ipm.options import Options


@pytest.mark.parametrize("elastics", [[], [0.5, 0.5, 0.25, 0.25]])
def test_a_slack_follows_its_curved_row_at_most_halfway_to_the_limit(elastics):
    rows = NonlinearConstraint(lambda x: x**2, -np.inf, 4)
    user = UserProblem(
        np.sum, np.ones(2), (), None, None, None, None, rows, EvaluationBudget(Options()), Options()
    )
    form, w = Form(user, np.zeros(2), 1.0 * bool(elastics)), np.array([1.0, 3, 2, 2, *elastics])
    plain, followed = form.evaluate(w.copy()), form.evaluate(w.copy(), resets_slacks=True)
    assert_allclose(plain.w, w)
    assert plain.residual[0] != 0 and followed.residual[0] == 0 and followed.w[3] == 3


def test_equalities_pin_variables_to_bounds_directly_and_through_a_chain():
    x, options = np.full(4, 0.5), Options()
    rows = NonlinearConstraint(lambda x: [x[0], x[0] + x[1] - 1, x[2] - 0.25], 0, 0)
    given = np.sum, x, (), None, None, None, [(0, 1)] * 4, rows
    user = UserProblem(*given, EvaluationBudget(options), options)
    assert pinned_variables(user, user.evaluate(x)).tolist() == [True, True, False, False]
