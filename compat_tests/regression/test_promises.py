"""Promises that hold whatever the problem, on seeded problems at the edges of the input."""

import numpy as np
import pytest

from compat_tests.problems.edges import MODES, THRESHOLDS, assert_promises, edge

BATCH = 50


@pytest.mark.parametrize("first", range(0, 400, BATCH))
def test_small_problems(first):
    stalled = []
    for seed in range(first, first + BATCH):
        try:
            result = assert_promises(case := edge(seed))
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
        stalled += [seed] * (not result.success and not case.arguments["options"])
    assert len(stalled) <= 1  # a solver that always gave up would break no promise


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("threshold", THRESHOLDS)
def test_sizes_around_each_threshold(threshold, mode):
    """Fixed variables and rows count towards some thresholds, so one run of each size has none."""
    for n in (threshold - 1, threshold, threshold + 1):
        plain = edge(n, n, mode)
        plain.arguments["constraints"] = []
        plain.arguments["bounds"].lb[:], plain.arguments["bounds"].ub[:] = -9, np.inf
        for case in plain, edge(n + 1, n, mode):
            case.arguments["options"] = {"maxiter": 8, "maxfun": 5 * n} | case.arguments["options"]
            assert_promises(case)


@pytest.mark.parametrize("seed", range(12))
def test_every_limit_on_calls_holds(seed):
    for limit in range(1, 40):
        case = edge(seed)
        case.arguments["options"] = {"maxfun": limit}
        assert_promises(case)
