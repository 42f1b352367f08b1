import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from scipy_ipm.options import FALLBACKS
from scipy_ipm.solve import driver, kinks, remedies
from scipy_ipm.solve.barrier import solve_by_barrier
from scipy_ipm.solve.budget import RecoveryBudget
from scipy_ipm.solve.monitor import Monitor
from scipy_ipm.solve.stage import Stage
from scipy_ipm.state import State, cold_start
from scipy_ipm.status import Exit, Reason
from scipy_ipm.verdict.record import Verdict
from tests.problems import HS71_X, hs71, large_with_a_wrong_hessian, rosenbrock, solve

FEASIBLE = [2, 4, 4, 2]


@pytest.fixture
def impatient(monkeypatch):
    """Makes the main stage give up after three iterations, so that the fallbacks have work."""
    give_up_after(3, monkeypatch)


def give_up_after(iterations, monkeypatch, x=None):
    def main(run, start):
        start = start if x is None else cold_start(run.problem, np.array(x))
        return solve_by_barrier(
            Stage(run, run.problem, run.options, iterations), State(start.point)
        )

    monkeypatch.setattr(driver, "with_structure", main)
    monkeypatch.setattr(remedies, "main_method", main)
    monkeypatch.setattr(remedies, "suits_newton", lambda _: False)


@pytest.mark.parametrize("fallback", FALLBACKS)
def test_each_fallback_solves(fallback, impatient):
    calls = []
    problem = hs71("gradient" if fallback == "differenced-hessian" else "hessian")
    result = solve(problem | {"callback": calls.append, "x0": FEASIBLE}, fallback=[fallback])
    assert result.success and result.stages == ["main", fallback] and result.stage == fallback
    assert_allclose(result.x, HS71_X, atol=1e-6)
    assert_allclose(result.v[0], [-0.55229366, 0.16146857], atol=1e-6)
    assert len(calls) == result.nit == result.history["phase"].size


@pytest.mark.parametrize("fallback", FALLBACKS)
def test_fallbacks_share_the_limits(fallback, impatient):
    problem = hs71("values" if fallback == "differenced-hessian" else "hessian") | {"x0": FEASIBLE}
    result = solve(problem, fallback=[fallback], maxiter=4)
    assert (result.status, result.nit, result.stages[-1]) == (9, 4, fallback)
    budget = result.nfev - 1
    result = solve(problem, fallback=[fallback], maxfun=budget)
    assert (result.status, result.stages[-1]) == (10, fallback)
    assert budget - result.nfev in (0, 1)  # the last call is kept for going back to the result


def test_a_wrong_hessian_of_a_large_problem_is_overcome_only_with_fallback():
    problem = large_with_a_wrong_hessian()
    assert not solve(problem, fallback=False).success
    for fallback in (True, ["quasi-newton"]):
        result = solve(problem, fallback=fallback)
        assert result.success and result.stage != "main"
        assert_allclose(result.x, 1, atol=1e-6)


def test_a_later_fallback_never_replaces_a_better_point(monkeypatch):
    give_up_after(0, monkeypatch, [-0.9])  # in the deeper well
    problem = {"fun": lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2, "x0": [1.1]}
    result = solve(problem, fallback=["other-scaling"])
    # The fallback ends in the shallower well, at 0.93, and must go on from the better point.
    assert result.success and result.x == pytest.approx(-1.0575, abs=1e-4)
    result = solve(problem, fallback=["other-scaling", "best-point"])
    assert result.success and result.x < -1


def test_clear_failures_do_not_pay_for_the_fallbacks():
    rows = LinearConstraint([[1, 1], [1, 1]], [3, -np.inf], [np.inf, 2])
    infeasible = solve(rosenbrock("values") | {"constraints": rows})
    unbounded = solve({"fun": lambda x: x[0] + x[1] ** 2, "x0": [0, 1]})
    assert (infeasible.status, infeasible.stages) == (4, ["main"])
    assert (unbounded.status, unbounded.stages) == (12, ["main"])
    curved = solve(
        rosenbrock("values") | {"constraints": {"type": "ineq", "fun": lambda x: -1 - x @ x}}
    )
    assert curved.status == 4 and len(curved.stages) <= 3


def test_a_start_on_a_saddle_of_the_violation():
    hyperbola = {"type": "eq", "fun": lambda x: 1 + x[0] ** 2 - x[1] ** 2 / 16}
    result = solve({"fun": lambda x: x @ x, "x0": [0, 0], "constraints": hyperbola})
    assert_allclose(abs(result.x), [0, 4], atol=1e-6)


def rough_bowl():
    """A bowl with noise of a tenth of its value, which no method can get to the bottom of."""

    def fun(x):
        return (1 + x @ x) * (1 + 0.1 * zlib.crc32(x.tobytes()) / 2**32)

    return {"fun": fun, "x0": [3.0, 2.0, 1.0]}


def test_noise_that_hides_the_objective_ends_the_solve_soon():
    result = solve(rough_bowl())
    assert not result.success and result.nfev < 500
    assert "noise" in result.message and "abs, max" not in result.message


@pytest.mark.parametrize("unit", [1e-250, 1e-120, 1e160, 1e200])
def test_noise_is_recognised_at_any_magnitude_of_the_objective(unit):
    def fun(x):
        bowl = 1 + (x - [1, 2, 3]) ** 2 @ [1, 3, 10]
        return unit * bowl * (1 + 1e-6 * zlib.crc32(x.tobytes()) / 2**32)

    result = solve({"fun": fun, "x0": [0.5, 0.5, 0.5]})
    assert result.success
    assert_allclose(result.x, [1, 2, 3], atol=1e-2)


def test_a_search_at_a_kink_ends_where_the_subproblem_gives_no_step(monkeypatch):
    monkeypatch.setattr(kinks, "bundle_steps", lambda _, __, centre, *a, **k: (centre, False))
    monkeypatch.setattr(Monitor, "run", lambda _: Exit.KINK)
    corner = {"fun": lambda x: abs(x - 2).sum(), "x0": [1.0, 1.0], "bounds": [(0, 1)] * 2}
    assert solve(corner).x.tolist() == [1, 1]


def test_an_attempt_that_gains_earns_a_new_budget():
    budget = RecoveryBudget(10_000, (0.0, 100.0), 5)
    budget.renew(15_000, (0.0, 99.999), 200.0)
    assert budget.spent(20_000) == 1
    budget.renew(20_000, (0.0, 90.0), 200.0)
    assert budget.spent(25_000) == 0.5


def test_a_limit_after_a_conflict_still_names_the_constraints():
    problem = rosenbrock("values") | {"constraints": {"type": "ineq", "fun": lambda x: -1 - x @ x}}
    first, whole = solve(problem, fallback=False), solve(problem)
    assert first.status == whole.status == 4 and first.nfev + 20 < whole.nfev
    result = solve(problem, maxfun=first.nfev + 20)
    assert result.status == 10 and "constraints[0]" in result.message
    assert [conflict["index"] for conflict in result.conflicts] == [0]
    assert_allclose(result.x, first.x)


def test_every_refusal_has_its_remedies():
    final = {Reason.UNBOUNDED, Reason.UNTESTED}
    assert set(remedies.REMEDIES) == {r for r in Reason if not r.confirms} - final


def test_a_limit_during_the_last_newton_step_leaves_the_success(monkeypatch):
    confirmed_at, polished = [], driver.polished

    def watch(context, found):
        confirmed_at.append(len(calls))
        return polished(context, found)

    def fun(x):
        calls.append(0)
        return 1e6 + np.cosh(x - [1, 2]).sum()

    monkeypatch.setattr(driver, "polished", watch)
    monkeypatch.setattr(
        Monitor, "run", lambda self, run=Monitor.run: run(self) and Exit.NOISE_FLOOR
    )
    calls = []
    problem = {"fun": fun, "x0": [0.0, 0.0]}
    assert solve(problem, sqp_start=False).nfev > confirmed_at[0] + 1
    assert solve(problem, sqp_start=False, maxfun=confirmed_at[0] + 1).success


def test_a_nearly_feasible_iterate_is_repaired_before_the_solve_gives_up(monkeypatch):
    def main(run, start):  # passes a low point just outside the disc, and stalls far inside
        for x in ([-1.00001, 0.0], [0.5, 0.0]):
            run.progress.record_point(point := run.problem.evaluate(np.array(x)), "main")
        return State(point, Exit.STALLED)

    monkeypatch.setattr(driver, "with_structure", main)
    monkeypatch.setitem(remedies.REMEDIES, Reason.SLOPE, ())
    monkeypatch.setattr(driver, "judge", lambda _, state: Verdict(Reason.SLOPE, state))
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = solve({"fun": lambda x: x[0], "x0": [0.0, 0.0], "constraints": disc})
    assert result.fun == pytest.approx(-1) and result.constr_violation < 1e-8


def test_the_verdict_keeps_small_sizes_after_a_method_without_scaling(monkeypatch):
    sizes = []

    def refusing(context, state):
        sizes.append(context.problem.precision.sizes[0])
        return Verdict(Reason.VIOLATED, state)

    monkeypatch.setattr(driver, "judge", refusing)
    metres = {"fun": lambda x: (1e9 * x[0] - 2) ** 2 + x[1] ** 2, "x0": [1e-9, 1.0]}
    result = solve(metres, fallback=["other-scaling"])
    assert "other-scaling" in result.stages and max(sizes) < 1e-6
