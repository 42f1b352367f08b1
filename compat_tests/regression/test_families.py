"""A seeded sample of the families, limited by calls and not by time."""

from collections import Counter

import numpy as np
import pytest

from compat_tests.benchmarks import verify_rates
from compat_tests.problems import families
from scipy_ipm import ripopt_method

SEED, COUNT = 3, 6  # the later problems of a family are its largest, and take too long
MAY_END_ELSEWHERE = "sigmoid_fit", "peak_fit"  # at another local minimum, or on a plateau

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


def test_a_curved_valley_without_noise_is_no_noise_floor():
    problem = families.generate("peak_fit", 2, 7)
    assert families.run(problem, ripopt_method, seconds=np.inf)[0] in ("solved", "failed")


def test_verify_tells_the_false_successes_of_slsqp_from_its_true_ones():
    problems = (p for name in verify_rates.NAMES for p in sample(name)[:4])
    seen, refuted = verify_rates.count(problems)
    assert min(seen.values()) > 30
    assert verify_rates.are_acceptable(seen, refuted), (seen, refuted)


@pytest.mark.parametrize("seed", [41, 42])
def test_a_constant_that_inflates_the_sizes_does_not_widen_the_margin(seed):
    problem = families.generate("offset_f", seed, 8)
    assert families.run(problem, ripopt_method, seconds=np.inf)[0] == "solved"
