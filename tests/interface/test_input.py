"""What may be passed in, and the errors for what may not."""

import copy
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from scipy_ipm import ripopt, ripopt_method, ripopt_shgo
from tests.problems import HS71_X, hs71, rosenbrock, solve

SPHERE = {"fun": lambda x: x @ x, "x0": [1.0, 2, 3]}
FINE = {"type": "eq", "fun": lambda x: x[0] - 1}


def rows(**arguments):
    return {
        "constraints": [
            FINE,
            FINE,
            NonlinearConstraint(**{"fun": lambda x: x[:2], "lb": 0, "ub": 1} | arguments),
        ]
    }


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        (
            rows(jac=lambda x: np.ones((3, 2))),
            ValueError,
            "constraints[2].jac returned shape (3, 2), expected (2, 3)",
        ),
        (
            rows(jac=lambda x: sparse.eye_array(3)),
            ValueError,
            "constraints[2].jac returned shape (3, 3)",
        ),
        (
            rows(hess=lambda x, v: np.eye(2)),
            ValueError,
            "constraints[2].hess returned shape (2, 2)",
        ),
        (rows(jac="4-point"), ValueError, "constraints[2].jac"),
        (rows(lb=[0, 0, 0]), ValueError, "constraints[2].lb"),
        (rows(fun=lambda x: np.eye(2)), ValueError, "constraints[2].fun returned shape (2, 2)"),
        (rows(fun=lambda x: None), ValueError, "constraints[2].fun returned"),
        (
            rows(finite_diff_jac_sparsity=np.eye(2)),
            ValueError,
            "constraints[2].finite_diff_jac_sparsity",
        ),
        (rows(keep_feasible=True), ValueError, "constraints[2] row 1"),
        ({"constraints": LinearConstraint(np.eye(2))}, ValueError, "constraints[0].A"),
        ({"constraints": [{"fun": sum}]}, KeyError, "constraints[0]"),
        ({"constraints": [{"type": 1, "fun": sum}]}, TypeError, "constraints[0]"),
        ({"constraints": [{"type": "le", "fun": sum}]}, ValueError, "constraints[0]"),
        ({"constraints": [{"type": "eq"}]}, ValueError, "constraints[0]"),
        ({"constraints": [FINE, sum]}, TypeError, "constraints[1]"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, ValueError, "bounds[1]"),
        ({"bounds": [(0, 1)] * 2}, ValueError, "length of `x0`"),
        ({"bounds": (0, 1)}, ValueError, "bounds[0]"),
        ({"bounds": []}, ValueError, "bounds"),
        ({"fun": lambda x: x}, ValueError, "fun must return a scalar"),
        ({"fun": lambda x: (1.0, x)}, ValueError, "jac=True"),
        ({"fun": lambda x: 1j}, ValueError, "fun returned"),
        ({"jac": lambda x: x[:2]}, ValueError, "jac returned shape (2,), expected (3,)"),
        ({"hess": "exact"}, ValueError, "hess"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_error_names_the_argument(change, error, text):
    with pytest.raises(error, match=re.escape(text)):
        solve(SPHERE | change)


def test_a_dense_jacobian_beyond_memory_is_refused_with_the_remedy():
    n = 10**6
    with pytest.raises(MemoryError, match=r"constraints\[0\].jac.*finite_diff_jac_sparsity"):
        solve({"fun": sum, "x0": np.ones(n), "constraints": NonlinearConstraint(np.sin, 0, 1)})


@pytest.mark.parametrize("curved_rows", ["exact", "operator", "2-point", BFGS()])
@pytest.mark.parametrize("objective", ["exact", "product", "no jac", "3-point", None])
def test_any_mix_of_derivatives(objective, curved_rows):
    problem = hs71()
    hess, row_hess = problem.pop("hess"), problem["constraints"].hess
    forms = {"exact": row_hess, "operator": lambda x, v: aslinearoperator(row_hess(x, v))}
    problem["constraints"].hess = forms.get(curved_rows, curved_rows)
    problem |= {
        "exact": {"hess": hess},
        "product": {"hessp": lambda x, p: hess(x) @ p},
        "no jac": {"hess": hess, "jac": None},
    }.get(objective, {"hess": objective})
    result = solve(problem, fallback=False)
    assert result.success
    assert_allclose(result.x, HS71_X, atol=1e-6)


def test_sparsity_groups_the_differences():
    n = 400
    pattern = sparse.diags_array([1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    links = NonlinearConstraint(lambda x: x[1:] * x[:-1], 1, 1, finite_diff_jac_sparsity=pattern)
    result = solve(
        {"fun": lambda x: x @ x, "jac": lambda x: 2 * x, "x0": np.full(n, 2), "constraints": links}
    )
    assert_allclose(result.x, 1, atol=1e-6)
    assert result.constr_nfev[0] < n


def test_a_large_sparse_pattern_may_change_between_calls():
    n = 400
    squares = NonlinearConstraint(
        lambda x: x[::2] ** 2 + x[1::2] ** 2, 1, 1,
        lambda x: sparse.csr_array(np.kron(np.eye(n // 2), [2, 2]) * x),
        lambda x, v: sparse.csr_array(np.diag(np.repeat(2 * v, 2))),
    )  # fmt: skip
    result = solve({
        "fun": lambda x: -x.sum(), "x0": np.resize([1, 0], n), "jac": lambda x: -np.ones(n),
        "hess": lambda x: sparse.csr_array((n, n)), "constraints": squares,
    })  # fmt: skip
    assert "dense" not in result.linear_solver
    assert_allclose(result.x, 0.5**0.5, atol=1e-8)


@pytest.mark.parametrize("start", [(0.1, 0.1), (0.0, 1.0), (0.5, 0.5)])
@pytest.mark.parametrize(
    "kept",
    [
        LinearConstraint([1, 1], ub=1, keep_feasible=True),
        NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True),
    ],
)
def test_keep_feasible_holds_for_differences_too(kept, start):
    is_linear = isinstance(kept, LinearConstraint)

    def fun(x):
        assert (kept.A @ x if is_linear else x @ x) <= 1
        return (x - 2) @ (x - 2)

    result = solve({"fun": fun, "x0": start, "bounds": Bounds(0, 5), "constraints": kept})
    assert result.success
    assert_allclose(result.x, 0.5 if is_linear else 0.5**0.5, atol=1e-6)


def test_the_users_objects_are_left_alone():
    given = {"x0": np.array([9.0, 2, 3]), "bounds": Bounds([0.0, 0, 2], [5.0, 5, 2])}
    given["constraints"] = [LinearConstraint(sparse.csr_array([[1.0, 2, 0]]), 1, 4), dict(FINE)]
    before = copy.deepcopy(given)
    assert solve(SPHERE | given).success
    assert repr(given["x0"]) + repr(given["bounds"]) == repr(before["x0"]) + repr(before["bounds"])
    assert repr(vars(given["constraints"][0])) == repr(vars(before["constraints"][0]))
    assert given["constraints"][1] == FINE


@pytest.mark.parametrize("error", [KeyboardInterrupt(), StopIteration(), np.linalg.LinAlgError()])
@pytest.mark.parametrize("call", [1, 3, 30])
def test_any_exception_arrives_unchanged(error, call):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == call:
            raise error
        return optimize.rosen(x)

    with pytest.raises(type(error)) as caught:
        solve({"fun": fun, "x0": [-1, 1]})
    checks = 2 * (isinstance(error, ValueError) and call > 1)  # whether it marks a domain's edge
    assert caught.value is error and len(calls) == call + checks


def test_floating_point_settings_apply_to_the_user_and_not_to_the_solver():
    with np.errstate(all="raise"), warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solve(hs71("values")).success
        with pytest.raises(FloatingPointError):
            solve({"fun": lambda x: np.log(x[0]), "x0": [-1.0]})


def test_solves_nest():
    def outer(x):
        return solve({"fun": lambda u: (u[0] - x[0]) ** 2 + (u[0] - 3) ** 2, "x0": [0]}).fun

    assert_allclose(solve({"fun": outer, "x0": [0]}).x, 3, atol=1e-5)


def test_inside_the_global_optimisers():
    box, fun = [(-2, 2)] * 2, rosenbrock()["fun"]
    local = {"method": ripopt, "bounds": box}
    assert ripopt is ripopt_method and not hasattr(ripopt, "lower")
    for result in (
        optimize.basinhopping(fun, [0, 0], niter=2, minimizer_kwargs=local, seed=0),
        optimize.dual_annealing(fun, box, maxiter=3, minimizer_kwargs=local, seed=0),
        optimize.shgo(fun, box, minimizer_kwargs={"method": ripopt_shgo}),
    ):
        assert_allclose(result.x, 1, atol=1e-5)
