"""Each kind of point that is stationary, or looks so along the axes, and is no minimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.special import expit

from scipy_ipm import verify
from tests.analysis.test_covariance import in_mode
from tests.problems import MODES, solve


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def quartic(mode, matrix, **others):
    """`1 + xᵀA x / 2 + |x|⁴`, from 0."""
    n = matrix.shape[0]
    return in_mode(
        mode, lambda x: 1 + 0.5 * x @ (matrix @ x) + (x @ x) ** 2,
        lambda x: matrix @ x + 4 * (x @ x) * x,
        lambda x: matrix + 4 * (x @ x) * np.eye(n) + 8 * np.outer(x, x), x0=np.zeros(n), **others,
    )  # fmt: skip


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("n", [2, 9, 25])
def test_a_saddle_is_left_in_any_orientation(mode, n):
    basis = rotation(np.random.default_rng(n), n)
    result = solve(quartic(mode, basis * np.r_[-1, np.geomspace(1, 1e4, n - 1)] @ basis.T))
    assert result.success and result.fun == pytest.approx(1 - 1 / 16)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize(("coupling", "least"), [(-3, 1 - 1 / 16), (3, 1.0)])
def test_weak_limits_hide_no_saddle_and_make_none(mode, as_rows, coupling, least):
    """The steepest bend, along (0, 0, 1, -1), leaves the limits on either side."""
    matrix = np.array([[2.0, coupling, 0, 0], [coupling, 2, 0, 0], [0, 0, 1, 9], [0, 0, 9, 1]])
    rows = NonlinearConstraint(np.sinh, 0, np.inf)
    limits = {"constraints": rows} if as_rows else {"bounds": [(0, None)] * 4}
    result = solve(quartic(mode, matrix, **limits))
    assert result.success and result.fun == pytest.approx(least)


@pytest.mark.parametrize("mode", ["values", "gradient"])
def test_a_saddle_that_only_a_row_bends_is_left(mode):
    weights = np.array([3.0, 1, 2, 5])
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    problem = in_mode(mode, lambda x: weights @ x**2, lambda x: 2 * weights * x, None)
    result = solve(problem | {"x0": np.eye(4)[2], "constraints": sphere})
    assert result.success and result.fun == pytest.approx(1)


@pytest.mark.parametrize("mode", ["hessian", "gradient"])
def test_a_saddle_of_a_large_sparse_problem_is_left(mode):
    bends = np.where(np.arange(3000) == 1234, -1.0, 1.0)
    problem = in_mode(
        mode, lambda x: 1 + 0.5 * bends @ x**2 + np.sum(x**4), lambda x: bends * x + 4 * x**3,
        lambda x: sparse.diags_array(bends + 12 * x**2), x0=np.zeros(3000),
    )  # fmt: skip
    result = solve(problem)
    assert result.success and result.fun == pytest.approx(1 - 1 / 16)


def allen_cahn(mode, shape, load, **others):
    """The Allen-Cahn energy on a unit cube, whose zero is unstable above a load of 1.

    With it comes the least energy of the first sine mode, which other modes can only lower.
    """
    count, cell = shape[0], (shape[0] + 1.0) ** -len(shape)
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(count, count))
    laplacian = (count + 1) ** 2 * (line if len(shape) == 1 else sparse.kronsum(line, line)).tocsr()
    pull = load * len(shape) * np.pi**2
    problem = in_mode(
        mode, lambda x: 1 + cell * (0.5 * x @ (laplacian @ x - pull * x) + np.sum(x**4)),
        lambda x: cell * (laplacian @ x - pull * x + 4 * x**3),
        lambda x: cell * (laplacian + sparse.diags_array(12 * x**2 - pull)), **others,
    )  # fmt: skip
    return problem, 1 - 0.98 * (pull - pull / load) ** 2 / (16 * 1.5 ** len(shape))


@pytest.mark.parametrize(("shape", "load"), [((30, 30), 3.0), ((2000,), 1.1), ((10000,), 3.0)])
def test_a_large_saddle_is_left_whatever_shift_its_hessian_needs(shape, load):
    problem, one_mode = allen_cahn("hessian", shape, load, x0=np.zeros(shape).ravel())
    result = solve(problem)
    assert result.success and result.fun < one_mode


@pytest.mark.parametrize("mode", ["hessian", "gradient"])
def test_a_symmetric_start_does_not_end_on_a_large_saddle(mode):
    """The iterates keep a wall in the middle, which a stale differenced Hessian shows as stable."""
    x0 = np.sin(2 * np.pi * np.arange(1, 601) / 601)
    problem, one_mode = allen_cahn(mode, x0.shape, 12.0, x0=x0, bounds=[(-20, 20)] * x0.size)
    result = solve(problem)
    assert result.success and result.fun < one_mode


@pytest.mark.parametrize(("count", "load"), [(4000, 0.9), (8000, 0.9), (12000, 1.2)])
def test_ill_conditioned_rows_hide_no_saddle_and_make_none(count, load):
    """A cantilever on a fine grid, with u = y'' as rows. It buckles above a load of 1."""
    slope = count * sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(count, count))
    rows = sparse.hstack([slope @ slope, -sparse.eye_array(count)], format="csr")
    bends, is_deflection = np.repeat([-load * 1.8751**4, 1.0], count), np.repeat([1.0, 0.0], count)
    found = verify(
        np.zeros(2 * count), fun=lambda x: 1 + np.mean(bends * x**2 + is_deflection * x**4),
        jac=lambda x: (2 * bends * x + 4 * is_deflection * x**3) / x.size,
        hess=lambda x: sparse.diags_array((2 * bends + 12 * is_deflection * x**2) / x.size),
        constraints=LinearConstraint(rows, 0, 0), tol=1e-6,
    )  # fmt: skip
    assert found.verdict == ("refuted" if load > 1 else "confirmed")


@pytest.mark.parametrize("mode", MODES)
def test_an_inflection_is_passed(mode):
    problem = in_mode(mode, lambda x: x[0] ** 3, lambda x: 3 * x**2, lambda x: np.diag(6 * x))
    result = solve(problem | {"x0": [0.0], "bounds": [(-1, 1)]})
    assert result.success and result.fun == pytest.approx(-1)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("ridge", "status"), [(0.0, 12), (1e-9, 0)])
def test_a_singular_quadratic_is_unbounded_and_a_nearly_singular_one_is_not(mode, ridge, status):
    rng = np.random.default_rng(0)
    root, gain = rng.normal(size=(3, 6)), rng.normal(size=7) * [1, 1, 1, 1, 1, 1, 0]
    matrix = np.eye(7)
    matrix[:6, :6] = root.T @ root + ridge * np.eye(6)
    problem = in_mode(
        mode,
        lambda x: 0.5 * x @ matrix @ x - gain @ x,
        lambda x: matrix @ x - gain,
        lambda x: matrix,
    )
    result = solve(problem | {"x0": np.ones(7)})
    assert result.status != 12 - status and not (result.success and status)
    if status:
        assert result.status == 12 and result.nfev < 1000
        assert "x[0]" in result.message and "x[6]" not in result.message


@pytest.mark.parametrize("mode", ["values", "gradient"])
def test_a_distant_bound_ends_a_ray(mode):
    problem = in_mode(
        mode,
        lambda x: (x[0] - x[1]) ** 2 - x[0],
        lambda x: 2 * (x[0] - x[1]) * np.array([1, -1]) - [1, 0],
        None,
    )
    result = solve(problem | {"x0": [0.0, 0.0], "constraints": LinearConstraint([[1, 1]], ub=2e11)})
    assert result.success and result.fun == pytest.approx(-1e11)


def test_a_wrong_jacobian_of_a_row_is_named_and_replaced():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: [2 * x[0], x[1]])
    result = solve({"fun": np.sum, "jac": np.ones_like, "x0": [0.1, 0.2], "constraints": disc})
    assert result.success and "constraints[0].jac disagrees" in result.message
    assert_allclose(result.x, -(0.5**0.5), rtol=1e-6)


def test_a_wrong_hessian_fakes_no_minimum():
    problem = quartic("hessian", np.diag([1.0, -1.0])) | {"hess": lambda x: np.eye(2)}
    result = solve(problem)
    assert result.success and result.fun == pytest.approx(1 - 1 / 16)


def test_a_plateau_is_left_or_named():
    def saturating(start):
        return solve({"fun": lambda x: (x[0] - 1) ** 2 + (expit(x[1]) - aim) ** 2, "x0": start})

    aim = 0.3
    assert saturating([0.0, 200.0]).fun < 1e-12
    aim = 2.0
    assert "plateau, where these have no effect: x[1]." in saturating([0.0, 200.0]).message


@pytest.mark.parametrize("mode", ["values", "gradient"])
@pytest.mark.parametrize("offset", [1e4, 1e7, 1e9])
def test_an_offset_changes_neither_the_answer_nor_the_order_of_the_cost(mode, offset):
    towers = np.array([[0.0, 0], [30, 5], [12, 40], [-8, 22]])

    def located(origin):
        def misses(x):
            return np.linalg.norm(x - origin - towers, axis=1) - [17, 22, 26, 20]

        def jac(x):
            away = x - origin - towers
            return 2 * misses(x) / np.linalg.norm(away, axis=1) @ away

        problem = in_mode(mode, lambda x: np.sum(misses(x) ** 2), jac, None)
        fence = LinearConstraint([[1, 1]], ub=2 * origin + 21)
        return solve(problem | {"x0": np.full(2, origin + 5), "constraints": fence})

    plain, moved = located(0.0), located(offset)
    assert moved.success and moved.nfev < 10 * plain.nfev
    assert_allclose(moved.x - offset, plain.x, atol=1e-4)
    assert_allclose(moved.v[0], plain.v[0], rtol=1e-3)


def growth_since(start, rate):
    """A culture has grown since a time stamp. A step in proportion to that stamp overflows."""

    def balance(x):
        with np.errstate(over="ignore"):
            return np.exp(rate * (x[0] - start)) + x[1] - 3

    row = {"type": "eq", "fun": balance}
    return {"fun": lambda x: (x[1] - 1) ** 2, "x0": [start, 0.0], "constraints": row}


@pytest.mark.parametrize(("start", "rate"), [(4e8, 5), (1.7e9, 5), (1.7e9, 40)])
def test_an_offset_is_found_where_the_first_probe_overflows(start, rate):
    result = solve(growth_since(start, rate))
    assert result.success
    assert_allclose([rate * (result.x[0] - start), result.x[1]], [np.log(2), 1], atol=1e-4)


@pytest.mark.parametrize("start", [4e8, 1.7e9])
def test_differences_that_are_far_too_steep_excuse_no_violation(start):
    result = solve(growth_since(start, 5), scaling=False)
    assert not result.success or result.maxcv < 1e-4


@pytest.mark.parametrize(("start", "width"), [(1.7e9, 1e-3), (1.7e12, 1.0)])
def test_a_pulse_of_a_few_thousand_floats_is_no_noise(start, width):
    result = solve({"fun": lambda t: -np.exp(-(((t[0] - start) / width - 0.7) ** 2)), "x0": start})
    assert result.fun < -1 + 1e-4


@pytest.mark.parametrize("mode", ["values", "gradient"])
@pytest.mark.parametrize(("centre", "width"), [(632.816, 1e-4), (632.816, 1e-6), (6.3e-7, 1e-14)])
def test_a_narrow_line_is_fitted_at_any_magnitude_of_its_centre(mode, centre, width):
    grid = np.linspace(-5, 5, 41)

    def parts(x):
        detuning = grid - (x[0] - centre) / width
        shape = 1 / (1 + detuning**2)
        return detuning, shape, x[1] * shape + x[2] - 2 / (1 + (grid - 0.4) ** 2) - 0.1

    def jac(x):
        detuning, shape, misses = parts(x)
        return 2 * misses @ np.c_[2 * x[1] * detuning * shape**2 / width, shape, shape**0]

    problem = in_mode(mode, lambda x: np.sum(parts(x)[2] ** 2), jac, None)
    result = solve(problem | {"x0": [centre, 1, 0]})
    assert result.success
    assert_allclose([(result.x[0] - centre) / width, *result.x[1:]], [0.4, 2, 0.1], atol=1e-4)


@pytest.mark.parametrize("n", [20, 120])
def test_a_term_that_cancels_to_zero_hides_no_saddle(n):
    """A straight column under 1.5 times Euler's load buckles. Its energy starts at exactly 0."""

    def energy(angles):
        return 1e3 * n * np.sum(np.diff(angles) ** 2) + 3e4 * (np.cos(angles).mean() - 1)

    ends = {"type": "eq", "fun": lambda angles: np.sin(angles).mean()}
    result = solve({"fun": energy, "x0": np.zeros(n), "constraints": ends})
    assert result.success and result.fun < -1000


def test_a_variable_in_a_huge_unit_is_followed_beside_a_rough_model():
    """A soap film on a level frame is flat, in whatever units its heights are."""
    unit = 10 ** np.random.default_rng(109).uniform(-9, 9, 16)

    def area(x):
        z = np.pad((x / unit).reshape(4, 4), 1, constant_values=1.0)
        slopes = (z[1:, 1:] - z[:-1, :-1]) ** 2 + (z[1:, :-1] - z[:-1, 1:]) ** 2
        return np.sqrt(1 + 12 * slopes).mean()

    result = solve({"fun": area, "x0": np.zeros(16)})
    assert result.success and result.fun < 1 + 1e-6


def test_a_rate_that_has_saturated_far_out_is_searched_towards_zero():
    """The fit is exactly flat in such a rate. Steps that only grow leap over all lower points."""
    times, found = np.linspace(0.1, 5, 20), 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = 3 * np.tanh(rng.uniform(0.3, 2) * times)

        def misfit(p, data=data):
            return np.sum((p[0] * np.tanh(p[1] * times) - data) ** 2)

        found += solve({"fun": misfit, "x0": [1, 10 ** rng.uniform(2.5, 7)]}).fun < 1e-6
    assert found >= 10


@pytest.mark.parametrize("mode", ["hessian", "gradient"])
def test_a_variable_that_nothing_reads_is_not_left_where_the_barrier_pushed_it(mode):
    problem = {"fun": lambda x: (x[0] - 1) ** 2, "jac": lambda x: [2 * x[0] - 2, 0]}
    problem |= {"hess": lambda x: np.diag([2.0, 0])} if mode == "hessian" else {}
    result = solve(problem | {"x0": [0, 0.3], "bounds": [(0, 3), (0, 9)]}, sqp_start=False)
    assert result.success and result.x[1] == 0.3
