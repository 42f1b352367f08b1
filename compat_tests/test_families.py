"""A seeded sample of the families, limited by calls and not by time."""

import warnings
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import minimize

from compat_tests import families
from scipy_ipm import ripopt_method, verify

SEED, COUNT = 3, 6  # the later problems of a family are its largest, and take too long
MAY_END_ELSEWHERE = "sigmoid_fit", "peak_fit"  # at another local minimum, or on a plateau
NO_SCALE = "offset_f", "separable_logistic"  # the judge knows one that the point does not show

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:compat_tests")


def sample(name):
    first = 1 if name == "lasso_large_jac" else 0
    return [families.generate(name, SEED, k) for k in range(first, COUNT)]


@pytest.mark.parametrize("name", families.FAMILIES)
def test_every_status_is_true(name):
    runs = [families.run(problem, ripopt_method, seconds=np.inf) for problem in sample(name)]
    outcomes = Counter(run[0] for run in runs)
    assert not outcomes["false"] and not outcomes["raised"], runs
    assert outcomes["failed"] <= (3 if name in MAY_END_ELSEWHERE else 1), runs
    assert not any(run[3] for run in runs), "a function was called outside the bounds"


def test_verify_tells_the_false_successes_of_slsqp_from_its_true_ones():
    seen, refuted = Counter(), Counter()
    for name in (name for name in families.FAMILIES if name not in NO_SCALE):
        for p in sample(name)[:4]:
            model = dict(fun=p.fun, jac=p.jac, bounds=p.bounds, constraints=p.constraints)
            with warnings.catch_warnings(action="ignore"):
                result = minimize(x0=p.x0, method="SLSQP", options={"maxiter": 3000}, **model)
            if result.success and (kind := families.judge(p, result)[0]) != "failed":
                seen[kind] += 1
                refuted[kind] += not verify(result, **model).success
    assert min(seen.values()) > 30
    assert refuted["false"] >= 0.97 * seen["false"] and refuted["solved"] <= 0.01 * seen["solved"]
