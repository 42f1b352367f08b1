"""The verdict refuses a wrong claim, whatever a stage believes."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from scipy_ipm import covariance, ripopt_method, verify
from scipy_ipm.interface.evaluation.budget import EvaluationBudget
from scipy_ipm.interface.model import UserProblem
from scipy_ipm.model.context import SolveContext
from scipy_ipm.nonsmooth.separable import Kinks
from scipy_ipm.options import Options
from scipy_ipm.state import State
from scipy_ipm.status import Exit, Reason, Status
from scipy_ipm.verdict import minimum
from scipy_ipm.verdict.judge import _along_the_ray, judge
from scipy_ipm.verdict.orthant import verdict_among_kinks
from scipy_ipm.verdict.record import Verdict


def judged(claim, x, fun, jac=None, bounds=None, constraints=(), y=None, start=None, **hints):
    x, budget = np.array(x, float), EvaluationBudget(Options())
    with budget.solving():
        problem = UserProblem(fun, x, (), jac, None, None, bounds, constraints, budget, Options())
        point = problem.evaluate(x)
        point = point if y is None else point._replace(y=np.array(y, float))
        first = point if start is None else problem.evaluate(start)
        context = SolveContext(problem, Options(), budget.threads, first.values)
        return judge(context, State(point, claim, **hints))


@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize("weight", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("size", [1e-9, 1.0, 1e12])
def test_solved_needs_the_solution_in_any_units(size, weight, has_jac):
    def fun(x):
        return weight * (1 + (x[0] / size - 1) ** 2)

    jac = (lambda x: 2 * weight * (x / size - 1) / size) if has_jac else None
    assert judged(Exit.CONVERGED, [size], fun, jac).status is Status.SOLVED
    refusal = judged(Exit.CONVERGED, [0.0], fun, jac)
    assert refusal.status is Status.STALLED and fun(refusal.lowest.x) < fun([0.0])


def test_solved_needs_feasibility_and_multipliers_of_the_right_sign():
    rows = LinearConstraint([[1.0]], 1, 2)
    for x, y, status in (
        (1, -1, Status.SOLVED),
        (2, -1, Status.STALLED),
        (0.99, -1, Status.STALLED),
    ):
        assert judged(Exit.CONVERGED, [x], np.sum, constraints=rows, y=[y]).status is status


@pytest.mark.parametrize(("gap", "status"), [(1e-3, Status.INFEASIBLE), (-1e-3, Status.STALLED)])
def test_infeasible_needs_a_certificate(gap, status):
    rows = LinearConstraint([[1.0, 1], [1, 1]], [1 + gap, -np.inf], [np.inf, 1])
    assert (
        judged(Exit.LEAST_VIOLATION, [0, 0], np.sum, constraints=rows, y=[-1, 1]).status is status
    )


def test_a_curved_row_is_infeasible_only_where_no_probe_lessens_it():
    rows = {"type": "ineq", "fun": lambda x: -1 - x @ x}
    for x, status in ((0.0, Status.INFEASIBLE), (0.5, Status.STALLED)):
        assert judged(Exit.LEAST_VIOLATION, [x], np.sum, constraints=rows, y=[-1]).status is status


@pytest.mark.parametrize("distance", [1e10, 1e18])
@pytest.mark.parametrize("ends_there", [True, False])
def test_a_distant_point_in_a_flat_valley_is_solved_only_at_its_end(distance, ends_there):
    def fun(x):
        return (x[0] - x[1]) ** 2 - x[0]

    def jac(x):
        return 2 * (x[0] - x[1]) * np.array([1, -1]) - [1, 0]

    bounds = [(None, distance)] * 2 if ends_there else None
    found = judged(Exit.NOISE_FLOOR, [distance] * 2, fun, jac, bounds, start=np.zeros(2))
    assert (found.status is Status.SOLVED) == ends_there


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_a_far_start_excuses_no_violation_in_small_units(unit):
    row = {"type": "ineq", "fun": lambda x: unit * (1 - x**6), "jac": lambda x: -6 * unit * x**5}
    at, y = [1 + 1e-4], [-1 / (6 * unit * (1 + 1e-4) ** 5)]
    found = judged(Exit.CONVERGED, at, lambda x: -x[0], None, None, row, y, np.array([5.0]))
    assert found.status is Status.STALLED


def test_a_large_point_is_not_unbounded():
    assert judged(Exit.DIVERGED, [1e15], lambda x: (x[0] / 1e16 - 1) ** 2).status is Status.STALLED


@pytest.mark.parametrize("sides", [8, 400])
@pytest.mark.parametrize(("radius", "status"), [(-0.1, Status.INFEASIBLE), (0.1, Status.STALLED)])
def test_a_polygon_is_judged_alike_with_few_and_with_many_sides(sides, radius, status):
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    normals = np.column_stack((np.cos(angles), np.sin(angles)))
    rows = LinearConstraint(normals, -np.inf, normals @ [3, 4] + radius)
    found = judged(Exit.LEAST_VIOLATION, [0, 0], np.sum, constraints=rows, y=np.zeros(sides))
    assert found.status is status
    if status is Status.STALLED:
        assert np.all(normals @ found.lowest.x <= rows.ub + 1e-9)


def test_a_ray_on_which_a_row_has_lost_its_terms_is_not_feasible():
    """A bar of no area carries no load, however far it is displaced."""
    load = {"type": "eq", "fun": lambda x: x[0] * x[1] - 1, "jac": lambda x: x[::-1]}
    x, budget = np.ones(2), EvaluationBudget(Options())
    with budget.solving():
        given = lambda x: x[1], x, (), None, None, None, [(0, 1), (None, None)], load
        problem = UserProblem(*given, budget, Options())
        point, far = problem.evaluate(x), problem.probe(np.array([0.0, -1e100]))
        context = SolveContext(problem, Options(), budget.threads, point.values)
        found = _along_the_ray(context, Verdict(Reason.UNBOUNDED, State(point), lower=far))
    assert found.status is Status.STALLED


def test_a_drift_excuses_no_violation_where_there_is_no_objective():
    row = {"type": "eq", "fun": lambda x: x[0] + x[1] + x[2] - 30, "jac": np.ones_like}
    far = judged(Exit.CONVERGED, [3e18, -3e18, 1], lambda x: 0.0, constraints=row, start=np.ones(3))
    assert far.status is Status.STALLED


def test_a_drift_excuses_no_violation_beside_an_empty_row():
    rows = {
        "type": "eq",
        "fun": lambda x: [x[0] + x[1] + x[2] - 30, 0.0],
        "jac": lambda x: [np.ones(3), np.zeros(3)],
    }
    given = {"constraints": rows, "start": np.ones(3)}
    assert judged(Exit.CONVERGED, [3e18, -3e18, 1], lambda x: 0.0, **given).status is Status.STALLED


def test_a_small_violation_of_large_variables_is_no_conflict():
    row = {"type": "eq", "fun": lambda x: x[0] * x[1], "jac": lambda x: x[::-1]}
    given = {"bounds": [(0, 1e6)] * 2, "constraints": row, "start": np.full(2, 5e5)}
    found = judged(Exit.LEAST_VIOLATION, [0.2, 0.25], np.sum, y=[1e-5], **given)
    assert found.status is Status.STALLED


def test_a_gain_from_meeting_an_equality_exactly_refutes_a_point():
    given = {"bounds": [(-1, 1), (0, 1)], "constraints": LinearConstraint([[1e-3, 1]], 1, 1)}
    found = judged(Exit.CONVERGED, [5e-4, 1], lambda x: 1 + x[0], y=[-1e3], **given)
    assert found.status is Status.STALLED and found.lowest.x[0] < 1e-4


def test_a_cell_between_kinks_must_hold_a_feasible_point():
    row, x = LinearConstraint([[1]], 1 + 5e-7, 1 + 5e-7), np.ones(1)
    walls = 1 + np.array([-1e-7, 1e-7])
    kinks, budget = Kinks(np.zeros(2, int), walls, walls), EvaluationBudget(Options())
    with budget.solving():
        problem = UserProblem(np.sum, x, (), np.ones_like, None, None, None, row, budget, Options())
        point = problem.evaluate(x)._replace(y=-np.ones(1))
        context = SolveContext(problem, Options(), budget.threads, point.values)
        assert verdict_among_kinks(context, State(point, Exit.CONVERGED), kinks, x) is None


def test_a_huge_first_objective_excuses_no_noise():
    def fun(x):  # Noise of 3% hides any minimum.
        return 1e5 + x[0] ** 4 + 3e3 * np.random.default_rng(x.view(np.uint64)).normal()

    for x in np.linspace(3, 12, 20):
        found = judged(Exit.NOISE_FLOOR, [x], fun, start=np.array([1e7]), is_noisy=True)
        assert found.status is Status.STALLED


def test_multipliers_that_only_cancel_each_other_do_not_hide_a_minimum():
    twice = LinearConstraint([[1.0, 1], [1, 1]], 1, 1)
    found = judged(
        Exit.CONVERGED, [0.5, 0.5], lambda x: x @ x, lambda x: 2 * x, None, twice, [1e15, -1e15]
    )
    assert found.status is Status.SOLVED and found.point.y.sum() == pytest.approx(-1)


@pytest.mark.parametrize(
    ("exit", "status"), [(Exit.CONVERGED, Status.SOLVED), (Exit.NOISE_FLOOR, Status.STALLED)]
)
def test_a_stalled_stage_does_not_vouch_for_a_degenerate_row(monkeypatch, exit, status):
    """The row is tested again without its multiplier. Here that test is made inconclusive."""

    def inconclusive(context, state, *first, usual=minimum.newton_round):
        is_first = context.without_multiplier is None
        return usual(context, state, *first) if is_first else Verdict(Reason.UNDEFINED, state)

    monkeypatch.setattr(minimum, "degenerate_rows", lambda *_: np.array([True]))
    monkeypatch.setattr(minimum, "newton_round", inconclusive)
    circle = NonlinearConstraint(lambda x: x @ x, 2, 2)
    found = judged(exit, [-1, -1], np.sum, None, None, circle, [0.5])
    assert found.status is status


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_violation_counts_in_the_units_that_the_curvature_shows(unit):
    """From a start at zero, nothing else tells that x[1] and x[2] are measured in `unit`."""
    units = np.array([1, unit, unit])

    def fun(x):
        return np.sum((x / units - [2, 0.002, 0]) ** 2) + x[1]

    def jac(x):
        return 2 * (x / units - [2, 0.002, 0]) / units + [0, 1, 0]

    rows = LinearConstraint([[1.0, 0, 0], [0, 1, -1]], [1, 0], [1, 0])
    x = units * [1, 0.002, 0]
    found = judged(Exit.NOISE_FLOOR, x, fun, jac, None, rows, [2, 0], np.zeros(3), is_noisy=True)
    assert found.status is Status.STALLED


@pytest.mark.parametrize("rows", [0, 1, 600])
@pytest.mark.parametrize("given", [("jac", "hess"), ("jac",)])
def test_a_large_vertex_leaves_no_variable_free(rows, given):
    n = 600
    cost = np.resize([-1.0, 2.0], n)
    derivatives = {"jac": lambda x: cost - x, "hess": lambda x: -sparse.eye_array(n)}
    model = {name: derivatives[name] for name in given}
    model |= {"fun": lambda x: cost @ x - x @ x / 2, "bounds": Bounds(0, 1)}
    if rows:
        pairs = sparse.eye_array(rows, n) + sparse.eye_array(rows, n, k=1)
        model["constraints"] = LinearConstraint(pairs, ub=1)
    result = minimize(x0=np.full(n, 0.4), method=ripopt_method, **model)
    assert result.success and verify(result, **model).success
    assert_allclose(result.x, cost < 0, atol=1e-7)
    with warnings.catch_warnings(action="ignore"):  # The rows depend on the bounds.
        assert not covariance(result, variables=[0, 1], **model).any()


def test_a_row_with_tiny_terms_must_hold_relative_to_those():
    row, start = LinearConstraint([[1.0, -1.0]], 0, 0), np.array([1e-5, 1e-5])
    x, fun = [1e-5, 1e-5 + 1e-10], lambda x: 1 + (x[0] - 1e-5) ** 2
    found = judged(Exit.CONVERGED, x, fun, constraints=row, y=[0.0], start=start)
    assert found.reason is Reason.VIOLATED
    result = minimize(fun, x, method=ripopt_method, constraints=row)
    assert result.success and abs(result.x @ [1, -1]) < 1e-12


def test_a_violation_is_not_excused_by_a_size_that_is_far_too_large():
    """The angle x[1] starts at zero in units of 1e-9, and no angle meets the row."""
    rows = NonlinearConstraint(
        lambda x: 1e3 * (np.sin(1e9 * x[1]) - 2), 0, 0, lambda x: [0, 1e12 * np.cos(1e9 * x[1])]
    )
    fun, jac = (lambda x: x[0] ** 2), (lambda x: np.array([2 * x[0], 0]))
    found = judged(Exit.CONVERGED, np.zeros(2), fun, jac, None, rows, [0], np.zeros(2))
    assert found.status is not Status.SOLVED
