"""Likelihoods that level off as a variable grows, and further out lose all their digits."""

from types import SimpleNamespace as Record

import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import minimize

from scipy_ipm import ripopt
from scipy_ipm.solve.cancellation import _has_fallen_suddenly

TRIALS = 12


def beta_binomial(successes):
    def fun(p):
        a, b = special.expit([p[0], -p[0]]) * np.exp(p[1])
        terms = special.betaln(successes + a, TRIALS - successes + b) - special.betaln(a, b)
        return -np.sum(terms + np.log(special.comb(TRIALS, successes)))

    return fun


def underdispersed(count):
    """Samples whose best fit is the binomial limit."""
    samples = (np.random.default_rng(seed).binomial(TRIALS, 0.3, 50) for seed in range(10 * count))
    return [k for k in samples if k.var() < 0.9 * k.mean() * (1 - k.mean() / TRIALS)][:count]


def test_no_success_rests_on_values_without_digits():
    """Beyond p[1] = 40 the differences of `betaln` are 0, which is far below any true value."""
    solved = 0
    samples = underdispersed(660)
    for successes in [*samples[:38], samples[119], samples[659]]:
        result = minimize(beta_binomial(successes), [0.0, 1.0], method=ripopt)
        share = successes.mean() / TRIALS
        if result.success:
            solved += 1
            least = -stats.binom.logpmf(successes, TRIALS, share).sum()
            assert result.fun == pytest.approx(least, abs=2e-3)
            assert special.expit(result.x[0]) == pytest.approx(share, abs=1e-3)
    assert solved >= 38


def test_a_plateau_that_keeps_its_digits_is_solved_once():
    result = minimize(lambda x: max(30 - x[0], 0) ** 2 + 1, [0.0], method=ripopt)
    assert result.success and result.fun == 1
    assert np.all(np.diff(result.history["objective"]) <= 0)


def test_a_bound_that_the_user_has_not_set_supports_no_success():
    """Noise sets in beyond 20, but the objective still falls there."""

    def fun(x):
        return (x[0] - 30) ** 2 + 1 + (np.exp(x[0] / 3) ** 3 - np.exp(x[0]))

    result = minimize(fun, [1.0], method=ripopt)
    assert result.x[0] == pytest.approx(30, abs=1)


@pytest.mark.parametrize("violation", [0.0, 0.1])
def test_a_fall_that_is_bought_with_violation_casts_no_doubt(violation):
    rows = (9.0, 0.0), (8.0, 0.0), (7.999, 0.0), (2.0, violation), (2.0, 0.0)
    history = [Record(objective=f, violation=v) for f, v in rows]
    run = Record(progress=Record(history=history, first=history[0]))
    assert _has_fallen_suddenly(run, Record(point=history[-1])) == (violation == 0)
