import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_ipm.linalg.qp import QuadraticProgram


def random_program(rng, n, m):
    """A feasible program whose first row is an equality."""
    root, normals = rng.normal(size=(n + 1, n)), rng.normal(size=(m, n))
    below = normals @ rng.normal(size=n) - rng.random(m) * (np.arange(m) > 0)
    above = below + 2 * (np.arange(m) > 0)
    gradient = 9 * rng.normal(size=n)
    return QuadraticProgram(root.T @ root, gradient, normals, below, above, below == above)


@pytest.mark.parametrize("n", [5, 40])
@pytest.mark.parametrize("seed", range(10))
def test_meets_the_kkt_conditions_from_any_guess(seed, n):
    rng, m = np.random.default_rng(seed), 2 * n + 2
    hessian, gradient, normals, below, above, _ = program = random_program(rng, n, m)
    step, y, _ = program.solve(1.0 * rng.integers(-1, 2, m))
    assert_allclose(hessian @ step + y @ normals, -gradient, atol=1e-9)
    values = normals @ step
    assert np.all((below - 1e-9 <= values) & (values <= above + 1e-9))
    assert_allclose(y * (np.where(y > 0, above, below) - values), 0, atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_the_units_of_variables_and_rows_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    hessian, gradient, normals, below, above, is_equality = program = random_program(rng, 5, 12)
    units, rows = 10 ** rng.uniform(-12, 12, 5), 10 ** rng.uniform(-12, 12, 12)
    step, y, _ = QuadraticProgram(
        hessian * np.outer(units, units), gradient * units, normals * np.outer(rows, units),
        below * rows, above * rows, is_equality,
    ).solve()  # fmt: skip
    assert_allclose(np.r_[step * units, y * rows], np.concatenate(program.solve()[:2]), atol=1e-8)


def test_repeated_and_empty_rows_do_no_harm():
    normals, limits = np.array([[1.0, 1.0], [2.0, 2.0], [0.0, 0.0]]), np.array([1.0, 2.0, 0.0])
    program = QuadraticProgram(np.eye(2), np.ones(2), normals, limits, limits, np.ones(3, bool))
    assert_allclose(program.solve().step, [0.5, 0.5])


@pytest.mark.parametrize("normal", [1.0, 0.0])
def test_inconsistent_rows_have_no_solution(normal):
    limits, normals = (np.array([1.0, -np.inf]), np.array([np.inf, 0.0])), np.full((2, 1), normal)
    program = QuadraticProgram(np.eye(1), np.ones(1), normals, *limits, np.zeros(2, bool))
    assert program.solve() is None


@pytest.mark.parametrize("curvature", [1e-6, 1e-9, 1e-12])
def test_a_nearly_linear_program_keeps_its_rows(curvature):
    """A minimax fit on a fine grid, whose neighbouring rows are nearly dependent."""
    t = np.linspace(0, np.pi, 270)
    waves, wanted = np.cos(np.outer(t, np.arange(16))), 1.0 * (t < 1.5)
    normals = np.c_[np.r_[waves, -waves], np.ones(540)]
    below, above = np.r_[wanted, -wanted], np.full(540, np.inf)
    root = np.random.default_rng(0).normal(size=(17, 17))
    program = QuadraticProgram(
        curvature * root.T @ root, np.eye(17)[-1], normals, below, above, below == above
    )
    step = (program.solve_unscaled() or program.solve(None, True)).step
    assert (normals @ step - below).min() > -1e-6


@pytest.mark.parametrize("error", [1e-12, 1e-8, 1e-1])
def test_a_lenient_solve_tells_a_slight_error_from_a_conflict(error):
    normals, limits = np.array([[1.0, 1.0], [1.0, 1.0]]), np.array([1.0, 1.0 + error])
    program = QuadraticProgram(np.eye(2), np.zeros(2), normals, limits, limits, np.ones(2, bool))
    step, _, has_conflict = program.solve(None, True)
    assert has_conflict == (error > 1e-6)
    assert_allclose(step, 0.5 + error / 4, atol=1e-7)
