import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint

from scipy_ipm.kkt.choice import LinearSolver, rank_paths
from scipy_ipm.kkt.formulation import Inertia
from scipy_ipm.kkt.regularization import Regularization
from scipy_ipm.linalg.matrix import from_scipy
from scipy_ipm.linalg.threads import ThreadLimit
from tests.problems import HS71_X, MODES, hs71, smoothing, solve


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("path", ["dense", "dense-condensed", "cholmod", "feral"])
def test_each_path_can_be_forced(path, mode, cholmod):
    result = solve(hs71(mode), linear_solver=path)
    assert result.success and result.linear_solver == path
    assert_allclose(result.x, HS71_X, atol=1e-6)


@pytest.mark.parametrize("mode", MODES[:2])
def test_large_sparse_goes_to_cholmod(mode, cholmod):
    result = solve(smoothing(3000, mode))
    assert result.success and result.linear_solver == "cholmod"


def test_without_scikit_sparse(without_cholmod):
    problem = smoothing(1000)
    banded = solve(problem)
    # Slack rows between far variables, which no order brings into a band.
    ends = np.random.default_rng(0).permutation(1000)
    links = sparse.csr_array((np.resize([1.0, -1], 1000), ends, np.arange(0, 1001, 2)))
    rows = [*problem["constraints"], LinearConstraint(links, -50, 50)]
    general = solve(problem | {"constraints": rows}, presolve=False)
    assert (banded.linear_solver, general.linear_solver) == ("banded", "feral-condensed")
    assert banded.success and general.success
    assert_allclose(banded.x, general.x, atol=1e-5)
    with pytest.raises(ValueError, match=r"linear_solver.*scikit-sparse"):
        solve(problem, linear_solver="cholmod")


def test_a_factor_without_large_blocks_goes_to_qdldl(without_cholmod):
    n = 2000
    children = np.arange(1, n)  # A tree has no fill, and no narrow band.
    ends = np.c_[(children - 1) // 2, children].ravel()
    tree = sparse.csr_array((np.resize([1.0, -1], ends.size), ends, np.arange(0, 2 * n - 1, 2)))
    weights = np.linspace(1, 2, n)
    problem = {
        "fun": lambda x: np.cosh(x - weights).sum(),
        "jac": lambda x: np.sinh(x - weights),
        "hess": lambda x: sparse.diags_array(np.cosh(x - weights)),
        "x0": np.zeros(n),
        "constraints": LinearConstraint(tree, -0.1, 0.1),
    }
    result = solve(problem)
    assert result.success and result.linear_solver == "qdldl-condensed"
    assert_allclose(result.x, solve(problem, linear_solver="feral").x, atol=1e-6)


def test_many_inequalities_are_condensed():
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    polygon = LinearConstraint(np.c_[np.cos(angles), np.sin(angles)], ub=1)
    result = solve({"fun": lambda x: (x - 2) @ (x - 2), "x0": [0, 0], "constraints": polygon})
    assert result.linear_solver == "dense-condensed"
    assert_allclose(result.x, 0.5**0.5, atol=1e-6)


def test_dense_input_that_is_mostly_zeros_is_solved_as_sparse(cholmod):
    problem = smoothing(700)
    slopes, budget = problem["constraints"]
    dense = {
        "constraints": [LinearConstraint(slopes.A.toarray(), slopes.lb, slopes.ub), budget],
        "hess": lambda x: problem["hess"](x).toarray(),
    }
    assert solve(problem | dense).linear_solver == "cholmod"


def links(height, width, entries):
    rng = np.random.default_rng(0)
    columns = np.ravel([rng.choice(width, entries, replace=False) for _ in range(height)])
    parts = rng.normal(size=columns.size), columns, entries * np.arange(height + 1)
    return sparse.csr_array(parts, (height, width))


@pytest.mark.parametrize("n", [500, 1900, 2000, 4000])
def test_a_wholly_dense_problem_is_priced_by_its_factor(n):
    hessian, jacobian = np.broadcast_to(1.0, (n, n)), np.broadcast_to(1.0, (n // 2, n))
    assert rank_paths(hessian, jacobian, 0, True)[0].startswith("dense")


@pytest.mark.parametrize(
    ("shape", "coupled", "first"),
    [
        ((300, 2000, 2000), 0, "condensed"),  # full rows, which are set aside
        ((1000, 2000, 10), 0, "normal"),
        ((150, 1400, 30), 50, "augmented"),  # long rows, and an H that cannot be inverted
        ((1000, 2000, 3), 50, "condensed"),
    ],
)
def test_the_shape_decides_the_path(shape, coupled, first):
    hessian = sparse.diags_array(1.0 * (np.arange(shape[1] - 1) < coupled), offsets=1).tocsr()
    hessian.eliminate_zeros()
    hessian = from_scipy(hessian + hessian.T + 3 * sparse.eye_array(shape[1]))
    paths = rank_paths(hessian, from_scipy(links(*shape)), 0, True)
    assert paths[0] == first and paths[-1] in ("dense", "augmented")


@pytest.mark.parametrize("shape", [(2500, 1000), (15000, 6000), (14000, 8000), (40000, 100)])
def test_the_last_path_cannot_refuse(shape):
    paths = rank_paths(None, np.broadcast_to(1.0, shape), 0, True)
    assert paths[-1] in ("dense", "dense-condensed", "augmented")


def projection(rows):
    target = np.random.default_rng(1).normal(size=rows.shape[1])
    return {
        "fun": lambda x: (x - target) @ (x - target) / 2,
        "x0": 0 * target,
        "jac": lambda x: x - target,
        "hess": lambda x: sparse.eye_array(x.size),
        "constraints": LinearConstraint(rows, -0.3, 0.3),
    }


@pytest.mark.parametrize(
    ("shape", "path"),
    [((150, 900, 900), "banded"), ((300, 600, 10), "banded"), ((1000, 20, 20), "dense-condensed")],
)
def test_heavy_fill_goes_to_lapack_without_cholmod(shape, path, without_cholmod):
    problem = projection(links(*shape))
    result = solve(problem)
    assert result.success and result.linear_solver.split("+")[0] == path
    assert_allclose(result.x, solve(problem, linear_solver="feral").x, atol=1e-6)


def test_a_filter_design_with_many_nearly_active_rows_stays_condensed():
    angles = np.pi * np.r_[np.linspace(0, 0.3, 1500), np.linspace(0.34, 1, 3500)]
    response, wanted = np.cos(np.outer(angles, np.arange(80))), 1.0 * (angles < 1)
    rows = sparse.csr_array(np.c_[np.r_[response, -response], -np.ones(2 * angles.size)])
    result = solve({
        "fun": lambda x: x[-1], "x0": np.zeros(81), "jac": lambda x: np.eye(81)[-1],
        "hess": lambda x: np.zeros((81, 81)),
        "constraints": LinearConstraint(rows, ub=np.r_[wanted, -wanted]),
    })  # fmt: skip
    assert result.success and result.linear_solver == "dense-condensed"
    assert result.fun == pytest.approx(abs(response @ result.x[:-1] - wanted).max(), rel=1e-5)


def test_hands_over_when_only_a_dense_row_makes_the_problem_convex(cholmod):
    signs = np.r_[-1e-4, np.ones(999)]
    result = solve({
        "fun": lambda x: signs @ x**2, "x0": np.ones(1000), "jac": lambda x: 2 * signs * x,
        "hess": lambda x: sparse.diags_array(2 * signs),
        "constraints": LinearConstraint(np.ones(1000), 1, 1),
    })  # fmt: skip
    assert result.linear_solver == "cholmod+feral" and result.nit <= 2
    assert_allclose(result.x, 1 / signs / (1 / signs).sum(), atol=1e-9)


def test_structural_degeneracy_saves_the_futile_factorisation():
    regularization, counts = Regularization(True, False), []

    def factor():
        counts[-1] += 1
        return Inertia.CORRECT if regularization.dual else Inertia.SINGULAR

    for _ in range(6):
        counts.append(0)
        assert regularization.correct(factor, 0.1)
    assert counts == [2, 2, 2, 1, 1, 1]


def test_a_solver_that_has_no_matrix_yet_cannot_improve():
    assert not LinearSolver("auto", 2, 0, 0, ThreadLimit()).improve()
