"""What one run has estimated does not leak into another."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from scipy_ipm.convergence.scales import NoiseFloor
from scipy_ipm.ipm.step import Stepper
from scipy_ipm.stages.interior import solve as barrier
from scipy_ipm.stages.interior.accuracy import Accuracy
from tests.problems import hs71, rosenbrock, solve


@pytest.mark.parametrize("active_set", [True, False])
def test_a_warm_start_allows_for_dependent_differenced_rows(active_set, monkeypatch):
    twice = NonlinearConstraint(lambda x: [x @ x - 1, 2 * (x @ x - 1)], 0, 0)
    problem = {"fun": lambda x: x[0] + 2 * x[1], "x0": [0.5, -1], "constraints": twice}
    cold, steppers, make = solve(problem), [], Stepper.__init__
    monkeypatch.setattr(Stepper, "__init__", lambda *a: (steppers.append(a[0]), make(*a))[1])
    moved = problem | {"fun": lambda x: x[0] + 3 * x[1], "x0": cold.x}
    assert solve(moved, warm_start=cold, active_set=active_set).success
    assert steppers[-1].dual_shift > 0


def test_noise_excuses_nothing_far_from_where_it_was_measured(monkeypatch):
    seen, follow = [], Accuracy.follow

    def noisy_at_first(self, it, previous=None):
        if not seen:
            self.scales = self.scales._replace(noise=NoiseFloor(rows=0.1, x=np.full(4, 50.0)))
        seen.append(follow(self, it, previous))
        assert self.scales.noise.rows == 0
        return seen[-1]

    monkeypatch.setattr(Accuracy, "follow", noisy_at_first)
    assert solve(hs71()).constr_violation < 1e-8 and seen


def test_each_stage_starts_with_no_curvature_and_no_noise(monkeypatch):
    firsts, make = {}, barrier._new_phase

    def watch(stage, *arguments):
        firsts.setdefault(stage, stage.scales)
        return make(stage, *arguments)

    monkeypatch.setattr(barrier, "_new_phase", watch)
    problem = rosenbrock("gradient") | {"constraints": {"type": "eq", "fun": lambda x: x @ x + 1}}
    result = solve(problem, fallback=["differenced-hessian", "other-scaling"])
    assert not result.success and len(firsts) > 2
    assert all(not scales.curvature and scales.noise.x is None for scales in firsts.values())
