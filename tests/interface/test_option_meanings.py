"""Each option does what the manual says. A test is named after its option."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, rosen, rosen_der

from scipy_ipm.methods.barrier import parameter as barrier
from scipy_ipm.methods.barrier.line_search import LineSearch
from scipy_ipm.methods.barrier.restoration import restore
from scipy_ipm.methods.barrier.step import Stepper
from scipy_ipm.methods.mehrotra import MehrotraMethod
from tests.problems import (
    DOUBLE_ROOT,
    DOUBLE_WELL,
    MARATOS,
    OVERSHOOT,
    QUARTIC,
    hs71,
    large_with_a_wrong_hessian,
    portfolio,
    rosenbrock,
    smoothing,
    solve,
    waechter_biegler,
)


@pytest.fixture
def runs(monkeypatch):
    """Counts how often a solve runs the part of the algorithm that an option stands for."""

    def count(owner, name, problem, **options):
        calls, original = [], getattr(owner, name)
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, lambda *a, **k: calls.append(0) or original(*a, **k))
            solve(problem, sqp_start=False, **options)
        return len(calls)

    return count


def points_called(x0, **options):
    """Where a sum of squares is called, in a solve that takes no step."""
    points = []
    problem = {"fun": lambda x: points.append(x) or x @ x, "x0": x0}
    solve(problem, maxiter=0, scaling=False, **options)
    return np.array(points)


@pytest.mark.parametrize("name", ["tol", "ftol", "gtol"])
def test_tol(name):
    """On a quartic each Newton step gains a fixed factor, so the solve ends near the tolerance."""
    problem = QUARTIC | {"fun": lambda x: 1 + QUARTIC["fun"](x)}
    for tolerance in (1e-3, 1e-6, 1e-9):
        result = solve(problem, extrapolation=False, **{name: tolerance})
        assert result.success and tolerance / 100 < result.optimality <= 10 * tolerance


@pytest.mark.parametrize("name", ["catol", "feasibility_tol"])
def test_catol(name):
    loose, tight = (solve(DOUBLE_ROOT, **{name: tolerance}) for tolerance in (1e-3, 1e-18))
    assert loose.success and tight.success
    assert tight.constr_violation <= 1e-18 < 1e-8 < loose.constr_violation <= 1e-3


def test_barrier_tol():
    def gap(tolerance):
        result = solve(hs71(), active_set=False, barrier_strategy="monotone", barrier_tol=tolerance)
        return abs(result.v[-1][0]) * (result.x[0] - 1) / result.fun

    assert 0 < gap(1e-12) <= 1e-12 < gap(1e-6) <= 1e-6


@pytest.mark.parametrize("limit", [0, 1, 3])
def test_maxiter(limit):
    result = solve(rosenbrock(), maxiter=limit)
    assert (result.status, result.nit) == (9, limit)


@pytest.mark.parametrize("name", ["maxfun", "maxfev"])
def test_maxfun(name):
    result = solve(rosenbrock("values"), **{name: 25})
    assert (result.status, result.nfev) == (10, 25)


def test_f_target():
    objectives = solve(rosenbrock(), f_target=1.0).history["objective"]
    assert objectives[-1] <= 1.0 < objectives[:-1].min()


def test_hess_inv0():
    weights = np.array([1.0, 30.0, 900.0])
    problem = {"fun": lambda x: weights @ x**2, "jac": lambda x: 2 * weights * x, "x0": [0.1] * 3}
    assert solve(problem, hess_inv0=np.diag(0.5 / weights)).history["objective"][0] < 1e-20
    assert solve(problem).history["objective"][0] > 1e-6


def test_finite_diff_scheme():
    x0 = np.array([2.0, 3.0])
    assert np.all(points_called(x0, finite_diff_scheme="2-point") >= x0)
    moves = points_called(x0, finite_diff_scheme="3-point") - x0
    assert_allclose(moves.min(axis=0), -moves.max(axis=0), rtol=1e-6)
    assert moves.any() and points_called(x0, finite_diff_scheme="cs").imag.any(axis=0).all()


def test_finite_diff_rel_step():
    x0 = np.array([2.0, 300.0])
    assert_allclose(abs(points_called(x0, finite_diff_rel_step=1e-3)[1:3] - x0), np.diag(1e-3 * x0))


def test_eps():
    x0 = np.array([2.0, 300.0])
    assert_allclose(abs(points_called(x0, eps=[1e-3, 1e-2])[1:3] - x0), np.diag([1e-3, 1e-2]))


def stored_model(problem=None, **options):
    problem = problem or {"fun": rosen, "jac": rosen_der, "x0": np.zeros(8)}
    stored = solve(problem, maxiter=20, **options).warm_start
    return stored["model"].reshape(stored["model_shape"])


def test_quasi_newton():
    assert np.linalg.eigvalsh(stored_model(quasi_newton="bfgs")).min() > 0
    assert stored_model(quasi_newton="lbfgs").ndim == 3  # steps and changes, and no matrix
    # SR1 alone keeps all earlier secant equations, so it learns a quadratic exactly.
    weights = np.array([1.0, 3.0, 9.0])
    problem = {"fun": lambda x: weights @ x**2, "jac": lambda x: 2 * weights * x, "x0": [1] * 3}
    learned = stored_model(problem, quasi_newton="sr1", scaling=False)
    assert_allclose(learned, np.diag(2 * weights), atol=1e-6)


@pytest.mark.parametrize("pairs", [2, 5])
def test_maxcor(pairs):
    assert stored_model(maxcor=pairs).shape == (2, pairs, 8)


def test_scaling():
    problem = {"fun": lambda x: 1e9 * rosen(x * [1e6, 1]), "x0": [-1.2e-6, 1.0]}
    on, off = (solve(problem, scaling=flag, maxiter=3).warm_start for flag in (True, False))
    first_size, _, objective_factor, _ = on["scaling"]
    assert first_size < 1e-4 and objective_factor < 1e-6
    assert np.all(off["scaling"][:3] == 1)


def test_barrier_strategy(runs):
    for oracle, users in ("probing_sigma", {"probing", "quality"}), ("quality_sigma", {"quality"}):
        names = ("monotone", "probing", "quality")
        assert {
            name for name in names if runs(barrier, oracle, hs71(), barrier_strategy=name)
        } == users


@pytest.mark.parametrize("mu", [0.5, 20.0])
def test_initial_barrier_parameter(mu):
    options = {"barrier_strategy": "monotone", "scaling": False, "maxiter": 1}
    problem = rosenbrock() | {"bounds": [(-5, 5)] * 2}
    assert solve(problem, initial_barrier_parameter=mu, **options).barrier_parameter == mu


def test_predictor_corrector(runs):
    for flag in (True, False):
        options = {"predictor_corrector": flag, "centrality_corrections": 0}
        assert bool(runs(LineSearch, "_try_corrected", hs71(), **options)) == flag


def test_centrality_corrections(runs):
    """Each costs one more solve of the Newton system."""
    problem = portfolio(60, "hessian")
    none, one = (
        runs(Stepper, "direction", problem, centrality_corrections=most, maxiter=4)
        for most in (0, 1)
    )
    assert none < one <= none + 4


def test_second_order_corrections():
    """They let the full step pass where the curvature of a row would have it cut."""
    assert solve(MARATOS, second_order_corrections=0).history["step"][0] < 1
    assert solve(MARATOS).history["step"][0] == 1


def test_extrapolation():
    """Newton's step on a quartic goes a third of the way."""
    first = QUARTIC["fun"](np.array(QUARTIC["x0"]))
    assert_allclose(solve(QUARTIC, extrapolation=False).history["objective"][0], first * 16 / 81)
    assert solve(QUARTIC, sqp_start=False).history["objective"][0] < first / 50


def test_watchdog():
    """Only a step on trust can raise the objective of a problem without constraints."""
    for flag in (True, False):
        result = solve(OVERSHOOT, watchdog=flag, maxiter=40, extrapolation=False)
        assert np.any(np.diff(result.history["objective"]) > 0) == flag


def test_gauss_newton(runs):
    for flag in (True, False):
        assert bool(runs(restore, "GaussNewton", waechter_biegler(), gauss_newton=flag)) == flag


def test_active_set():
    assert solve(hs71()).x[0] == 1 < solve(hs71(), active_set=False).x[0]


def test_sqp_start():
    assert solve(hs71("gradient")).history["phase"][0] == "active-set"
    assert solve(hs71("gradient"), sqp_start=False).history["phase"][0] == "main"


def test_structure():
    assert "sparse Hessian" in solve(smoothing(120, "gradient")).structure
    assert not solve(smoothing(120, "gradient"), structure=False).structure


def test_presolve():
    """Rows that became bounds are never crossed, not even at the start."""
    for flag in (True, False):
        points = []
        problem = QUARTIC | {
            "jac": lambda x, points=points: points.append(x) or 4 * x**3,
            "constraints": LinearConstraint(np.eye(2), 3.0),
        }
        assert solve(problem, presolve=flag).success and (np.min(points) >= 3) == flag


def test_convex_programs(runs):
    for flag in (True, False):
        problem = portfolio(60, "hessian")
        assert bool(runs(MehrotraMethod, "step", problem, convex_programs=flag)) == flag


def test_kinks():
    problem = {"fun": lambda x: abs(x - [0.3, 0.6]).sum(), "x0": [2.0, 1]}
    assert "at a kink" in solve(problem).message
    assert "at a kink" not in solve(problem, kinks=False).message


def test_saddles():
    assert solve(DOUBLE_WELL).fun < 1e-12 and solve(DOUBLE_WELL, saddles=False).fun == 1


def test_fallback():
    problem = large_with_a_wrong_hessian()
    assert solve(problem, fallback=False).stages == ["main"]
    result = solve(problem, fallback=["quasi-newton", "sqp"])
    assert result.success and result.stages == ["main", "quasi-newton"]


@pytest.mark.parametrize("mode", ["gradient", "values"])
def test_x_scale(mode):
    """With the true sizes given, the solve takes the same steps in any units."""

    def objectives(units):
        problem = {"fun": lambda x: rosen(x / units), "x0": [-1.2, 1.0] * units}
        problem |= {"jac": lambda x: rosen_der(x / units) / units} if mode == "gradient" else {}
        result = solve(problem, x_scale=units)
        assert result.success
        return result.history["objective"][:8]

    assert_allclose(objectives(np.array([2.0**-7, 2.0**8])), objectives(np.ones(2)), rtol=1e-3)


def test_progress(capsys):
    result = solve(hs71("values"), progress=True)
    out, shown = capsys.readouterr()
    last = shown.strip().split("\r")[-1]
    assert not out and shown.count("\n") == 1 and last.startswith("100%")
    assert f"iteration {result.nit}, {result.nfev} calls, objective 17.01401" in last
    solve(hs71("values"), progress=True, maxiter=3)
    assert 0 < int(capsys.readouterr().err.strip().split("\r")[-1].partition("%")[0]) < 100
