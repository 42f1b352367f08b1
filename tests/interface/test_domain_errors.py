"""An exception at the edge of a function's domain counts as NaN, and every other one arrives."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeResult, rosen

from scipy_ipm import covariance, verify
from tests.problems import solve


class SimulatorError(Exception):
    pass


def fenced(function, is_inside, error=ValueError):
    """`function`, raising outside its domain. Its `errors` holds all that it has raised."""

    def wrapper(x, *rest):
        wrapper.calls += 1
        if not is_inside(x):
            wrapper.errors.append(error("off the table"))
            raise wrapper.errors[-1]
        return function(x, *rest)

    wrapper.calls, wrapper.errors = 0, []
    return wrapper


def overshooting(error=ValueError):
    """Newton's first step on x - log x goes from 5 to -15."""
    return {
        "fun": fenced(lambda x: np.sum(x - np.log(x)), lambda x: x.min() > 0, error),
        "x0": [5.0, 4.0],
        "jac": lambda x: 1 - 1 / x,
        "hess": lambda x: np.diag(x**-2.0),
    }


@pytest.mark.parametrize("error", [ValueError, ZeroDivisionError, np.linalg.LinAlgError])
def test_the_steps_are_those_that_nan_would_give(error):
    problem = overshooting(error)
    result = solve(problem)
    plain = solve(problem | {"fun": lambda x: np.sum(x - np.log(x)) if x.min() > 0 else np.nan})
    assert result.success and problem["fun"].errors
    assert result.history["objective"].tolist() == plain.history["objective"].tolist()
    assert result.nfev == plain.nfev + 2  # the one check that the error belongs to its point


def test_the_result_counts_the_errors_and_quotes_the_first():
    problem = overshooting()
    message = solve(problem).message
    assert f"domain: {len(problem['fun'].errors) - 1}." in message  # one came from the check
    assert "fun raised ValueError: off the table" in message


def test_a_constraint_may_raise_too():
    row = fenced(lambda x: math.log(x[0]) + math.log(x[1]) + 8, lambda x: x.min() > 0)
    result = solve({"fun": np.sum, "x0": [5.0, 3.0], "constraints": {"type": "ineq", "fun": row}})
    assert result.success and row.errors and "constraints[0].fun raised" in result.message
    assert_allclose(result.x, math.exp(-4), rtol=1e-4)


def test_the_option_chooses_the_types():
    for error, options in (ValueError, {"domain_errors": ()}), (SimulatorError, {}):
        problem = overshooting(error)
        with pytest.raises(error) as caught:
            solve(problem, **options)
        assert problem["fun"].errors == [caught.value]
    assert solve(overshooting(SimulatorError), domain_errors=SimulatorError).success


def test_an_error_at_the_start_arrives_at_once():
    problem = overshooting() | {"x0": [-1.0, 1.0]}
    with pytest.raises(ValueError) as caught:
        solve(problem)
    assert problem["fun"].errors == [caught.value] and problem["fun"].calls == 1


@pytest.mark.parametrize("is_lasting", [False, True])
def test_an_error_that_belongs_to_no_point_arrives_within_two_calls(is_lasting):
    fun = fenced(rosen, lambda x: fun.calls < 20 or (fun.calls > 20 and not is_lasting))
    with pytest.raises(ValueError) as caught:
        solve({"fun": fun, "x0": [-1.2, 1.0]})
    assert caught.value is fun.errors[0] and fun.calls <= 22


@pytest.mark.parametrize("n", [2, 8])
def test_an_error_that_hides_the_minimum_arrives_promptly(n):
    for is_inside in (lambda x: x[0] < 0.5), (lambda x: x.sum() < 0.5 * n):
        fun = fenced(lambda x: np.sum((x - 1) ** 2), is_inside)
        with pytest.raises(ValueError) as caught:
            solve({"fun": fun, "x0": np.zeros(n)})
        assert caught.value in fun.errors and fun.calls < 150 * (n + 1)


def test_the_solve_slides_along_the_edge_of_a_table():
    """The valley leaves the table on its way to a minimum that is well inside."""
    fun = fenced(rosen, lambda x: x[1] > 0.02)
    result = solve({"fun": fun, "x0": [-1.2, 1.0]})
    assert result.success and fun.errors
    assert_allclose(result.x, 1, atol=1e-4)


def test_workers_treat_errors_as_the_calling_process_does():
    def problem():  # the start is so near the edge that its differences cross it
        fun = fenced(lambda x: np.sum((x - 0.2) ** 2), lambda x: x.max() <= 1)
        return {"fun": fun, "x0": np.ones(4)}

    with ThreadPoolExecutor(2) as pool:
        spread = solve(problem(), workers=pool.map)
    alone = solve(problem())
    assert spread.success and "fun raised ValueError" in spread.message
    assert spread.x.tolist() == alone.x.tolist()


def test_the_analysis_functions_probe_up_to_the_edge():
    def bowl(x, centre):
        return 1 + 0.5 * np.sum((x - centre) ** 2)

    fun = fenced(bowl, lambda x: x.max() < 1.0002)
    model = {"fun": fun, "args": (1.0,)}
    assert verify(np.ones(2), **model).success
    assert fun.errors
    with pytest.raises(ValueError, match="off the table"):
        verify(np.ones(2), **model, options={"domain_errors": ()})
    fun = fenced(bowl, lambda x: x.max() < 1.004)
    found = covariance(OptimizeResult(x=np.ones(2)), **model | {"fun": fun})
    assert fun.errors
    assert_allclose(found, np.eye(2), atol=1e-3)
