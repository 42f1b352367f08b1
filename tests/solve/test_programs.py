"""Convex programs take their own way through the loop, and others do not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog

from tests.problems import solve


def transport(seed, plants=20, markets=30, shortage=0.0):
    """Degenerate, with a redundant row, and in units that differ by six decades."""
    rng, n = np.random.default_rng(seed), plants * markets
    flows, units = rng.integers(0, 3, (plants, markets)), 10 ** rng.uniform(-3, 3, n)
    rows = sparse.vstack(
        [
            sparse.kron(sparse.eye(plants), np.ones(markets)),
            sparse.kron(np.ones(plants), sparse.eye(markets)),
        ]
    ) @ sparse.diags(units)
    limits = 1e4 * np.append(flows.sum(axis=1) * (1 - shortage), flows.sum(axis=0))
    cost = rng.uniform(1, 9, n) * units
    problem = {
        "fun": lambda x: cost @ x,
        "jac": lambda x: cost,
        "hess": lambda x: sparse.csr_array((n, n)),
        "x0": np.zeros(n),
        "bounds": Bounds(0),
        "constraints": LinearConstraint(rows.tocsr(), limits, limits),
    }
    return problem, linprog(cost, A_eq=rows, b_eq=limits)


@pytest.mark.parametrize("seed", range(4))
def test_a_degenerate_program_takes_few_iterations_and_ends_on_exact_zeros(seed):
    problem, reference = transport(seed)
    result = solve(problem)
    assert result.success and result.nit <= 20
    assert_allclose(result.fun, reference.fun, rtol=1e-8)
    assert np.mean(result.x[reference.x == 0] == 0) > 0.98


def test_an_infeasible_program_names_the_users_rows():
    result = solve(transport(0, shortage=0.1)[0])
    assert (result.status, result.stages) == (4, ["main"]) and result.nit < 60
    assert {f"constraints[0] row {row}" for row in range(50)} <= {
        c["name"] for c in result.conflicts
    }


def test_a_gap_that_soars_ends_an_infeasible_program():
    rows = np.random.default_rng(0).uniform(-1, 1, (30, 60))
    conflict = LinearConstraint(np.vstack((rows, -rows.sum(axis=0))), 1)
    result = solve(quadratic(np.zeros(60), np.ones(60), Bounds(0)) | {"constraints": conflict})
    assert result.status == 4 and result.nit < 10  # ten idle steps would end it too


LOOSE = LinearConstraint(np.arange(60) > 0, -np.inf, 1e3)


def quadratic(diagonal, linear, bounds):
    return {
        "fun": lambda x: 0.5 * diagonal @ x**2 + linear @ x,
        "jac": lambda x: diagonal * x + linear,
        "hess": lambda x: np.diag(diagonal),
        "x0": np.full(diagonal.size, 0.1),
        "bounds": bounds,
        "constraints": LOOSE,
    }


def test_an_unbounded_program_is_called_so():
    result = solve(quadratic(1.0 * (np.arange(60) > 0), -np.ones(60), Bounds(0)))
    assert (result.status, result.stages) == (12, ["main"])


def test_a_concave_program_takes_the_general_way():
    problem = quadratic(-np.ones(60), np.zeros(60), Bounds(-3, 1))
    result, general = (solve(problem, presolve=False, convex_programs=on) for on in (True, False))
    assert result.success and np.array_equal(result.x, general.x)


def test_an_objective_that_is_quadratic_only_near_the_start():
    def far(x):
        return np.maximum(x - 2, 0)

    problem = {
        "fun": lambda x: np.sum(0.5 * (x - 11) ** 2 + 2 * far(x) ** 4),
        "x0": np.ones(60),
        "jac": lambda x: x - 11 + 8 * far(x) ** 3,
        "hess": lambda x: np.diag(1 + 24 * far(x) ** 2),
    }
    assert_allclose(solve(problem | {"bounds": Bounds(0), "constraints": LOOSE}).x, 3, atol=1e-7)


def test_conflicting_linear_rows_of_a_small_problem_are_proved_without_the_barrier():
    rows = LinearConstraint([[1, 1, 0], [0, 1, 1], [1, 2, 1]], [4, 4, -np.inf], [9, 9, 7])
    result = solve({"fun": lambda x: np.cosh(x).sum(), "x0": np.zeros(3), "constraints": rows})
    assert result.status == 4 and set(result.history["phase"]) == {"active-set"}


def test_a_saddle_behind_bounds_is_no_convex_program():
    """Each pair of the first three variables is convex, and their sum is not."""
    n = 70
    hessian = np.eye(n)
    hessian[:3, :3] = 1.6 * np.eye(3) - 0.6
    problem = {
        "fun": lambda x: 0.5 * x @ hessian @ x,
        "jac": lambda x: hessian @ x,
        "hess": lambda x: hessian,
        "x0": np.zeros(n),
        "bounds": Bounds(0, 1),
        "constraints": LinearConstraint(np.arange(n) >= 3, 1, 1),
    }
    result = solve(problem)
    assert result.success
    assert_allclose(result.x[:3], 1, atol=1e-7)
