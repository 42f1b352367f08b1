"""Rows that go before the solve leave no trace in the result."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array
from scipy.special import xlogy

from scipy_ipm.interface.evaluation.budget import EvaluationBudget
from scipy_ipm.interface.model import UserProblem
from scipy_ipm.interface.reducing import reduce
from scipy_ipm.options import Options
from tests.problems import solve

inf = np.inf


def nearest(target, rows, lower, upper, bounds=None, mode="hessian"):
    target = np.asarray(target, float)
    problem = {
        "fun": lambda x: 0.5 * (x - target) @ (x - target),
        "x0": np.full(target.size, 0.5),
        "bounds": bounds,
        "constraints": [LinearConstraint(rows, lower, upper)],
    }
    if mode != "values":
        problem["jac"] = lambda x: x - target
    if mode == "hessian":
        problem["hess"] = lambda x: np.eye(x.size)
    return problem


def reduced(problem):
    budget, options = EvaluationBudget(Options()), Options()
    given = [problem.get(name) for name in ("jac", "hess", "hessp", "bounds", "constraints")]
    with budget.solving():
        user = UserProblem(problem["fun"], problem["x0"], (), *given, budget, options)
        return reduce(user, budget, options)[0]


def cluttered(seed, n, mode, is_sparse=False):
    """A feasible problem with rows of every kind that can go, in any order and scale."""
    random = np.random.default_rng(seed)
    inside = random.integers(0, 3, n) * 0.7  # on the lower bound, between, or on the upper
    rows, limits = [], []

    def add(row, below, above):
        scale = random.choice([-3.0, -1.0, 0.1, 1.0, 7.0])
        rows.append(scale * row)
        limits.append(sorted(scale * (row @ inside + np.array([-below, above]))))

    def room():
        return random.choice([0.0, 0.2, 0.2, inf, inf, inf], 2)

    for count in random.choice([0, 1, 1, 2, 3, 3], n):
        row = np.zeros(n)
        row[random.choice(n, count, replace=False)] = random.uniform(0.5, 2, count)
        for _ in range(random.integers(1, 3)):
            add(row, *room())
    for _ in range(2):
        add((random.random(n) < 3 / n) * (0.7 - inside), inf, 0.0)
    order = random.permutation(len(rows))
    matrix, (lower, upper) = np.array(rows)[order], np.array(limits)[order].T
    matrix = csr_array(matrix) if is_sparse else matrix
    bounds = Bounds(np.zeros(n), np.full(n, 1.4))
    return nearest(random.normal(0.7, 2, n), matrix, lower, upper, bounds, mode)


def assert_multipliers_fit(multipliers, values, lower, upper):
    gaps = np.where(multipliers > 0, upper - values, np.where(multipliers < 0, values - lower, 0))
    assert np.all(abs(multipliers * gaps) < 1e-6)


@pytest.mark.parametrize("mode", ["hessian", "gradient", "values"])
@pytest.mark.parametrize(("seed", "n"), [(seed, 6 + 9 * seed) for seed in range(8)])
def test_the_point_and_all_multipliers_are_restored(seed, n, mode):
    problem = cluttered(seed, n, mode, is_sparse=seed % 2)
    rows, bounds = problem["constraints"][0], problem["bounds"]
    result, plain = solve(problem), solve(problem, presolve=False)
    assert result.success and reduced(problem).row_lower.size < rows.lb.size
    assert_allclose(result.x, plain.x, atol=1e-5)
    y, z = result.v
    assert_allclose(result.constr[0], rows.A @ result.x, atol=1e-12)
    assert_allclose(csr_array(result.constr_jac[0]).toarray(), csr_array(rows.A).toarray())
    assert_allclose(result.jac + rows.A.T @ y + z, 0, atol=1e-6)
    assert_multipliers_fit(y, result.constr[0], rows.lb, rows.ub)
    assert_multipliers_fit(z, result.x, bounds.lb, bounds.ub)


def test_a_converged_point_is_not_lost_to_a_last_noisy_step():
    results = [solve(cluttered(seed, 15, "values")) for seed in range(150)]
    assert all(result.success for result in results)
    assert not any("noise" in result.message for result in results)


@pytest.mark.parametrize(
    ("rows", "lower", "upper", "left"),
    [
        ([[2, 0, 0], [0, -1, 0]], [0.2, -0.5], [inf, inf], (3, 0)),  # singletons
        ([[2, 0, 0], [1, 1, 0]], [1, 0.7], [1, 0.7], (1, 0)),  # one leads to another
        ([[0, 0, 0], [1, 1, 1]], [-1, -inf], [1, 3], (3, 0)),  # empty, and never reached
        ([[1, 1, 0], [-2, -2, 0]], [-inf, -inf], [1, -1], (3, 1)),  # duplicates
        ([[1, 1, 0], [1, 1 + 1e-9, 0]], [-inf, -inf], [1, 1], (3, 2)),  # but not near ones
        ([[1, -1, 0]], [1], [inf], (1, 0)),  # forcing
        ([[1, 1e-17, 0]], [-inf], [0], (3, 1)),  # but not by round-off
    ],
)
def test_what_is_left(rows, lower, upper, left):
    problem = reduced(nearest([2, 2, 2], rows, lower, upper, Bounds(0, 1)))
    assert (problem.lower.size, problem.row_lower.size) == left


@pytest.mark.parametrize(("lower", "upper"), [(-inf, 1), (1, inf)])
def test_a_free_variable_takes_either_bound(lower, upper):
    problem = reduced(nearest([2], [[2]], lower, upper))
    assert (problem.lower, problem.upper, problem.row_lower.size) == (lower / 2, upper / 2, 0)


def test_bounds_written_as_rows_give_exact_zeros():
    target = np.linspace(-1, 1, 400)
    result = solve(nearest(target, np.eye(400), 0, 0.5, mode="gradient"))
    assert result.success and not result.x[target < 0].any()
    assert_allclose(result.v[0], target - np.clip(target, 0, 0.5), atol=1e-7)
    assert len(result.v) == 1


def test_the_tightest_of_duplicates_bears_the_multiplier():
    result = solve(nearest([2, 2], [[4, 4], [-1, -1], [2, 2]], [-inf, -1, -inf], [8, inf, 3]))
    assert_allclose(result.v[0], [0, -1.5, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("rows", "lower", "upper", "names"),
    [
        ([[1, 0, 0, 0], [0, 1, 1, 0], [2, 0, 0, 0]], [2, 1, -inf], [inf, 1, 1], "0 2"),
        ([[1, -1, 0, 0], [0, 0, 0, 1], [2, -2, 0, 0]], [2, 1, -inf], [inf, 2, 1], "0 2"),
        # The conflict is in the rows that are left, and passes through those that went.
        ([[0, 0, 0, 1], [1, 0, 0, 0], [1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 3, 0]],
         [1, 2, -inf, -inf, -inf], [1, inf, 0, 0, 3], "1 2 3 4"),
        ([[0, 0, 0, 1], [1, 0, 0, 0], [1, -1, 1, 0], [0, 1, -1, 0], [0, 2, -2, 0]],
         [1, 2, -inf, -inf, -inf], [2, 2, 0, 5, 2], "1 2 4"),
    ],
)  # fmt: skip
def test_conflicts_keep_the_users_indices(rows, lower, upper, names):
    result = solve(nearest([0, 0, 0, 0], rows, lower, upper))
    assert "infeasible" in result.message
    expected = [f"constraints[0] row {row}" for row in names.split()]
    assert [conflict["name"] for conflict in result.conflicts] == expected


@pytest.mark.parametrize("presolve", [True, False])
def test_a_fixed_variable_counts_in_a_proof(presolve):
    bounds = [(2, 2), (None, None), (None, None)]
    problem = nearest([0, 0, 0], [[1, -1, 1], [0, 2, -2]], -inf, [0, 2], bounds)
    result = solve(problem, presolve=presolve)
    assert "infeasible" in result.message and result.stages == ["main"]
    assert [conflict["kind"] for conflict in result.conflicts] == ["constraint"] * 2 + ["bound"]


def test_a_conflict_names_the_bounds_behind_a_forcing_row():
    rows = [[1, 1, 0, 0], [1, 0, 1, -1], [0, 0, -1, 1]]
    bounds = [(0, None), (0, None), (None, None), (None, None)]
    result = solve(nearest([0, 0, 0, 0], rows, [-inf, 1, 0], [0, inf, inf], bounds))
    names = [conflict["name"] for conflict in result.conflicts]
    assert names == [*(f"constraints[0] row {row}" for row in range(3)), "bounds[1]"]


def test_rows_that_disagree_within_the_tolerance_are_still_solved():
    rows, limits = [[1, 0, 0], [0, 1, 0], [1, -1, 0]], [1, 1 + 1e-10, 0]
    result = solve(nearest([0, 0, 2], rows, limits, limits))
    assert result.success
    assert_allclose(result.x, [1, 1, 2], atol=1e-7)


@pytest.mark.parametrize("limit", [0.3 - 0.1 - 0.2, -1e-13])
def test_an_empty_row_may_have_round_off_for_a_limit(limit):
    rounded, wrong = (
        solve(nearest([2, 2], [[0, 0], [1, 1]], -inf, [u, 1])) for u in (limit, -1e-3)
    )
    assert rounded.success and [conflict["row"] for conflict in wrong.conflicts] == [0]


def test_a_row_that_leaves_a_sliver_stays():
    result = solve(nearest([2, 2], [[5, 0]], -inf, 1e-15, Bounds(0, 1), mode="values"))
    assert_allclose(result.v[0], [0.4], atol=1e-6)


def test_a_start_is_not_moved_out_of_the_domain():
    problem = {
        "fun": lambda x: x @ x - np.log(x[0] - x[1]) if x[0] > x[1] else np.nan,
        "x0": np.array([5.0, 4.0]),
        "constraints": LinearConstraint([[1, 0]], -inf, 3),
    }
    assert_allclose(solve(problem).x, [0.5, -0.5], atol=1e-6)


def test_nonlinear_rows_keep_their_places():
    problem = nearest([2, 2, 2], np.eye(3), -inf, [0.5, 5, 5], mode="values")
    problem["constraints"].append(NonlinearConstraint(lambda x: x[1:] @ x[1:], -inf, 2))
    result = solve(problem)
    assert_allclose(result.x, [0.5, 1, 1], atol=1e-6)
    assert_allclose(np.concatenate(result.v), [1.5, 0, 0, 0.5], atol=1e-6)


@pytest.mark.parametrize(("first", "second"), [(True, True), (False, True), (True, False)])
def test_a_warm_start_is_in_the_users_terms(first, second):
    problem = cluttered(3, 30, "hessian")
    earlier = pickle.loads(pickle.dumps(solve(problem, presolve=first)))
    assert_array_equal(earlier.warm_start["multipliers"][: earlier.v[0].size], earlier.v[0])
    options = {"presolve": second, "sqp_start": False}
    result = solve(problem | {"x0": earlier.x}, warm_start=earlier, **options)
    assert result.success and result.nit < solve(problem, **options).nit
    assert_allclose(result.x, earlier.x, atol=1e-6)


@pytest.mark.parametrize("square", [2.0, 2e9])
def test_rounding_in_a_row_of_pinned_variables_is_no_conflict(square):
    problem = nearest([2, 2], [[1, 0]], square**0.5, square**0.5)
    again = {"type": "eq", "fun": lambda x: x[0] ** 2 - square, "jac": lambda x: [2 * x[0], 0]}
    problem["constraints"].append(again)
    result = solve(problem)
    assert result.success
    assert_allclose(result.x, [square**0.5, 2], rtol=1e-7)


def test_no_variable_is_fixed_where_its_slope_is_infinite():
    problem = {
        "fun": lambda x: xlogy(x, x).sum(),
        "jac": lambda x: xlogy(1, x) + 1,
        "hess": lambda x: np.diag(1 / np.maximum(x, 1e-300)),
        "x0": np.full(3, 0.3),
        "bounds": Bounds(0, 1),
        "constraints": LinearConstraint([[1, 1, 0]], -inf, 0),
    }
    assert reduced(problem).lower.size == 3


def test_multipliers_at_a_kink_balance_the_averaged_gradient():
    problem = {
        "fun": lambda x: abs(x[0] - np.sin(x[1])) + 0.1 * (x - 2) @ (x - 2),
        "jac": lambda x: np.sign(x[0] - np.sin(x[1])) * np.r_[1, -np.cos(x[1]), 0] + 0.2 * (x - 2),
        "x0": np.array([0.3, -1.0, 0.0]),
        "constraints": LinearConstraint([[0, 0, 2]], -inf, 2),
    }
    result = solve(problem)
    assert result.success and "kink" in result.message and result.optimality < 1e-3
    assert_allclose(result.v[0], [0.1], atol=1e-3)
