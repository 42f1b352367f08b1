"""Small dense models from users' fields are solved from values alone, within a budget of calls."""

import pytest
from scipy.optimize import minimize

from compat_tests.benchmarks.everyday.runner import FIELD, load, verdict
from scipy_ipm import ripopt_method

MODELS, BEST = load(FIELD)
MANY_MINIMA = {"circle_packing"}  # the best known is only one of them


@pytest.mark.parametrize("name", MODELS)
def test_is_solved_within_a_budget_of_calls(name):
    model, best, gradients = MODELS[name](), BEST[name], 250
    result = minimize(**model, method=ripopt_method)
    if name in MANY_MINIMA:
        polished = minimize(**model | {"x0": result.x}, method="SLSQP", tol=1e-10)
        best, gradients = polished.fun, 600
    assert verdict(model, result, best) == "solved", result
    assert max([result.nfev, *result.constr_nfev]) < gradients * model["x0"].size
