"""Found structure saves calls, and never costs the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_ipm.structure.patterns import square_pattern
from tests.problems import solve

N = 60


def counted(function):
    def wrapper(x):
        wrapper.points.append(x.copy())
        return function(x)

    wrapper.points = []
    return wrapper


def chain(n=N, **others):
    rows = {"type": "eq", "fun": lambda x: x[1::2] - np.sin(x[::2])}
    aim = np.linspace(-1, 2, n)
    return {
        "fun": lambda x: np.sum((x - aim) ** 2),
        "x0": np.zeros(n),
        "constraints": rows,
    } | others


def test_says_what_it_has_found(capsys):
    problem = chain()
    problem["constraints"] = [
        problem["constraints"],
        {"type": "ineq", "fun": lambda x: 90 - np.cumsum(x)},
    ]
    result = solve(problem, verbose=1)
    assert result.structure == "quadratic objective; 90 rows, 60 linear; 2 colours; sparse Hessian"
    assert result.structure in capsys.readouterr().out
    plain = solve(problem, structure=False)
    assert plain.structure == "" and result.nfev < plain.nfev
    assert_allclose(result.x, plain.x, atol=1e-6)
    assert_allclose(result.constr_jac[0], plain.constr_jac[0], atol=1e-5)


HIDDEN = {
    "maximum": lambda x, i, j: np.maximum(x[i] - 0.5, 0) ** 2 * x[j],
    "where": lambda x, i, j: np.where(x[i] > 0.5, (x[i] - 0.5) ** 3, 0.0) * (2 + np.cos(x[j])),
    "product": lambda x, i, j: np.prod(x[i : i + 12] / 1.2) * 0.1,
    "below rounding": lambda x, i, j: 0.3 * np.exp(-45 * (1 - x[i]) ** 2),
}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("place", ["objective", "linear row", "curved row"])
@pytest.mark.parametrize("kind", HIDDEN)
def test_a_hidden_term_never_costs_the_truth(kind, place, seed):
    rng = np.random.default_rng(seed)
    aim, (i, j), row = rng.uniform(0.8, 1.4, N), rng.integers(40, size=2), rng.integers(10)

    def term(x, here):
        return HIDDEN[kind](x, i, j) * (place == here)

    def fun(x):
        return np.sum((x - aim) ** 2) + term(x, "objective")

    def rows(x):
        first = np.arange(10) == row
        linear = x[40:50] - x[50:] + first * term(x, "linear row")
        return np.append(linear, np.tanh(x[20:30]) + x[30:40] - 2 + first * term(x, "curved row"))

    result = solve({"fun": fun, "x0": np.zeros(N), "constraints": {"type": "eq", "fun": rows}})
    assert result.success and abs(rows(result.x)).max() < 1e-7
    steps = 1e-6 * np.eye(N)
    gradient, jacobian = (
        np.array([f(result.x + h) - f(result.x - h) for h in steps]) / 2e-6 for f in (fun, rows)
    )
    assert_allclose(jacobian @ result.v[0], -gradient, atol=1e-5)


def test_a_pattern_that_grows_is_repaired_with_gradients_too():
    n = 200

    def excess(x):
        return np.maximum(x[:100] + x[:99:-1] - 1, 0)

    def jac(x):
        return 2 * (x - 2) + 100 * np.append(excess(x), excess(x)[::-1])

    result = solve(
        {
            "fun": lambda x: np.sum((x - 2) ** 2) + 50 * np.sum(excess(x) ** 2),
            "jac": jac,
            "x0": np.zeros(n),
        }
    )
    assert result.success and result.nit < 10 and "in 2 colours" in result.structure
    assert_allclose(result.x, 104 / 202, atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_group_tests_find_any_sparse_pattern(seed):
    n = 150 + 97 * seed
    matrix = sparse.random(n, n, 2 / n, "lil", random_state=seed)
    matrix[seed] = 1.0
    matrix = matrix.tocsr()
    pattern, is_wide = square_pattern(lambda moves: matrix @ moves != 0, n, 30, 3)
    assert np.flatnonzero(is_wide).tolist() == [seed]
    rows, columns = matrix.nonzero()
    assert pattern.keys().tolist() == sorted((rows * n + columns)[rows != seed])


def test_a_variable_that_meets_all_others_needs_one_more_colour():
    def jac(x):
        return np.append(
            4 * (x[:-1] - x[-1]) ** 3 + 2 * (x[:-1] - 1),
            -4 * np.sum((x[:-1] - x[-1]) ** 3) + 2 * x[-1],
        )

    def fun(x):
        return np.sum((x[:-1] - x[-1]) ** 4 + (x[:-1] - 1) ** 2) + x[-1] ** 2

    result = solve({"fun": fun, "jac": jac, "x0": np.zeros(1000)})
    assert result.success and result.structure == "sparse Hessian in 2 colours"
    assert abs(jac(result.x)).max() < 1e-6


def test_one_row_constraints_are_called_for_their_own_variables_only():
    rows = [
        {"type": "ineq", "fun": lambda x, i=i: 2 - np.exp(x[i]) - x[i + 1]} for i in range(N - 1)
    ]
    result, plain = (solve(chain(constraints=rows), structure=flag) for flag in (True, False))
    assert result.success and max(result.constr_nfev) < 0.6 * max(plain.constr_nfev)
    assert_allclose(result.x, plain.x, atol=1e-6)


def test_probes_keep_the_bounds_and_the_kept_rows_and_repeat():
    def run():
        fun = counted(chain()["fun"])
        kept = LinearConstraint(np.ones(N), -np.inf, 5, keep_feasible=True)
        limits = {
            "bounds": [(0, 0)] + [(0, 0.7)] * (N - 1),
            "constraints": [chain()["constraints"], kept],
        }
        result = solve(chain(fun=fun, **limits))
        assert result.success and result.structure and result.nfev == len(fun.points)
        return np.array(fun.points)

    points = run()
    assert points.min() >= 0 and points.max() <= 0.7
    assert points.sum(axis=1).max() <= 5 + N * np.spacing(5.0)  # the sum's order sets its last bits
    assert not points[:, 0].any() and np.array_equal(points, run())


@pytest.mark.parametrize("maxfun", [5, 50, 150])
def test_probes_count_towards_the_limit(maxfun):
    result = solve(chain(), maxfun=maxfun)
    assert result.status == 10 and result.nfev <= maxfun


def test_probes_go_through_the_workers():
    sent = []

    def workers(task, points):
        sent.extend(points := list(points))
        return map(task, points)

    spread, serial = solve(chain(), workers=workers), solve(chain())
    assert np.array_equal(spread.x, serial.x) and len(sent) > 0.8 * spread.nfev


def test_what_is_declared_is_not_probed():
    pattern = sparse.kron(sparse.eye(N // 2), [[1, 1]])
    rows = NonlinearConstraint(
        chain()["constraints"]["fun"], 0, 0, finite_diff_jac_sparsity=pattern
    )
    aim = np.linspace(-1, 2, N)
    result = solve(chain(constraints=rows, jac=lambda x: 2 * (x - aim)))
    assert result.success and not result.structure
    assert result.constr_nfev[0] < 10 * result.nit + 2 * N  # the verdict has N / 2 directions


@pytest.mark.parametrize("kind", ["dense", "noisy"])
def test_gives_up_early_where_it_cannot_pay(kind):
    matrix = np.random.default_rng(0).normal(size=(2 * N, N)) / N**0.5
    functions = {
        "dense": lambda x: np.logaddexp(0, matrix @ x).sum() + x @ x,
        "noisy": lambda x: np.float32(np.sum(np.cosh(x - 1))),
    }
    result, plain = (
        solve({"fun": functions[kind], "x0": np.zeros(N)}, structure=s) for s in (True, False)
    )
    assert result.success and not result.structure and result.nfev < plain.nfev + N


def test_a_kinked_sum_is_solved_all_the_same():
    aim = np.linspace(-2, 2, 32)
    result = solve({"fun": lambda x: 0.5 * np.sum((x - aim) ** 2) + abs(x).sum(), "x0": aim + 0.3})
    assert result.success
    assert_allclose(result.x, np.sign(aim) * np.maximum(abs(aim) - 1, 0), atol=1e-2)


def test_a_callback_costs_no_differences_beside_fixed_variables():
    total = LinearConstraint(np.ones(N), -np.inf, 99)
    problem = chain(bounds=[(1, 1)] + [(None, None)] * (N - 1))
    problem["constraints"] = [problem["constraints"], total]
    plain, watched = solve(problem), solve(problem | {"callback": lambda intermediate_result: None})
    assert watched.structure and watched.constr_nfev[0] == plain.constr_nfev[0]
    assert np.all(watched.constr_jac[1] == 1)
    assert_allclose(watched.constr_jac[0][1, 2:4], [-np.cos(watched.x[2]), 1], atol=1e-6)


def test_a_hessian_that_is_asked_for_by_differences_is_complete():
    result = solve(chain(hess="2-point", constraints=()))
    assert result.success and not result.structure
    assert result.nit < solve(chain(hess=lambda x: np.zeros((N, N)), constraints=())).nit
