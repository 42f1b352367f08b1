"""A seeded sample of `sizes.py`, whose solves are limited by calls."""

import pytest

from compat_tests.problems import sizes

SEED = 7
SAMPLE = [(65, False), (210, True), (500, True)]
MAY_END_ELSEWHERE = {"network"}  # It has other local minima.


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", sizes.FAMILIES)
def test_success_is_true_beyond_the_complete_model(name):
    runs = [
        sizes.run(sizes.generate(name, SEED, n), has_gradient)[:3] for n, has_gradient in SAMPLE
    ]
    outcomes = [outcome for outcome, *_ in runs]
    assert set(outcomes) <= {"solved", "failed"}, runs
    assert outcomes.count("failed") <= (2 if name in MAY_END_ELSEWHERE else 1), runs
