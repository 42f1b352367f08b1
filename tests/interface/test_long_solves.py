"""What a solve leaves behind when it is cut short."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, OptimizeResult, rosen, rosen_der

from scipy_ipm.interface.results import result as results
from tests.problems import hs71, solve

FIXED = {
    "x0": np.full(5, -1.0),
    "bounds": [(-2, 2)] * 4 + [(0.5, 0.5)],
    "constraints": [LinearConstraint(np.eye(5)[0], -1.5, 0.9), LinearConstraint(np.ones(5), -9, 3)],
}


@pytest.mark.parametrize("limits", [{"x0": np.full(5, -1.0)}, FIXED])
@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit, RuntimeError])
@pytest.mark.parametrize("share", [0.1, 0.5, 1.0])
def test_an_exception_carries_the_best_point_and_no_call_follows(share, error, limits):
    calls, last = [], [np.inf]

    def watched(function):
        def call(x):
            calls.append(x)
            if len(calls) >= last[0]:
                raise error("mine")
            return function(x)

        return call

    problem = {"fun": watched(rosen), "jac": watched(rosen_der)} | limits
    whole = solve(problem)
    last[0], calls[:] = int(share * len(calls)), []
    with pytest.raises(error) as caught:
        solve(problem)
    partial = pickle.loads(pickle.dumps(caught.value.result))
    assert len(calls) == last[0] and caught.value.args == ("mine",)
    assert "`result`" in caught.value.__notes__[0] and type(partial) is OptimizeResult
    assert (
        partial.keys() == whole.keys() and not partial.success and partial.fun == rosen(partial.x)
    )
    last[0] = np.inf
    assert_allclose(
        solve(problem | {"x0": partial.x}, warm_start=partial).fun, whole.fun, atol=1e-9
    )


def test_an_exception_keeps_a_result_of_its_own():
    class SearchResult(Exception):
        result = "mine"

    def callback(x):
        raise SearchResult

    with pytest.raises(SearchResult) as caught:
        solve(hs71() | {"callback": callback})
    assert caught.value.result == "mine" and not hasattr(caught.value, "__notes__")


def test_a_callbacks_warm_start_is_made_only_when_it_is_read(monkeypatch):
    made, states, write = [], [], results.write_warm_start
    monkeypatch.setattr(results, "write_warm_start", lambda *a: made.append(0) or write(*a))
    whole = solve(hs71("gradient") | {"callback": lambda x, state: states.append(state)})
    assert len(made) == 1
    saved = pickle.dumps(states[-2])
    assert len(made) == 2 and b"scipy_ipm" not in saved
    for state in (pickle.loads(saved), states[-2]):
        rest = solve(hs71("gradient") | {"x0": state.x}, warm_start=state)
        assert rest.success and rest.nit < whole.nit
