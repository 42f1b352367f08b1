"""What one run has estimated does not leak into another."""

import pytest
from scipy.optimize import NonlinearConstraint

from scipy_ipm.methods.barrier.step import Stepper
from scipy_ipm.solve import barrier
from tests.problems import rosenbrock, solve


@pytest.mark.parametrize("active_set", [True, False])
def test_a_warm_start_allows_for_dependent_differenced_rows(active_set, monkeypatch):
    twice = NonlinearConstraint(lambda x: [x @ x - 1, 2 * (x @ x - 1)], 0, 0)
    problem = {"fun": lambda x: x[0] + 2 * x[1], "x0": [0.5, -1], "constraints": twice}
    cold, steppers, make = solve(problem), [], Stepper.__init__
    monkeypatch.setattr(Stepper, "__init__", lambda *a: (steppers.append(a[0]), make(*a))[1])
    moved = problem | {"fun": lambda x: x[0] + 3 * x[1], "x0": cold.x}
    assert solve(moved, warm_start=cold, active_set=active_set, sqp_start=False).success
    assert steppers[-1].dual_shift > 0


def test_each_stage_starts_with_no_curvature(monkeypatch):
    firsts, make = {}, barrier.new_barrier

    def watch(stage, *arguments):
        firsts.setdefault(stage, stage.scales.curvature)
        return make(stage, *arguments)

    monkeypatch.setattr(barrier, "new_barrier", watch)
    problem = rosenbrock("gradient") | {"constraints": {"type": "eq", "fun": lambda x: x @ x + 1}}
    result = solve(problem, fallback=["differenced-hessian", "other-scaling"])
    assert not result.success and len(firsts) > 2 and not any(firsts.values())
