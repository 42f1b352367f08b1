"""Profile-likelihood intervals, against closed forms and against profiles found by brute force."""

import math
import pickle
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from compat_tests.problems import fits
from scipy_ipm import SumOfSquares, confidence_intervals, ripopt
from scipy_ipm.analysis.profile import Guess, Sample, distance_to_level

Z = stats.norm.ppf(0.975)
RISE = Z**2 / 2


def intervals(x0, level=0.95, variables=None, workers=None, **problem):
    result = optimize.minimize(x0=x0, method=ripopt, **problem)
    return confidence_intervals(result, level, variables, workers=workers, **problem)


def assert_ends(found, wanted):
    """Each end is right to 0.2% of its interval, and an open one exactly."""
    wanted = np.array(wanted, float)
    widths = np.nan_to_num(np.ptp(wanted, axis=1, keepdims=True), posinf=1.0)
    assert np.allclose(found / widths, wanted / widths, rtol=0, atol=2e-3), found


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
@pytest.mark.parametrize("offset", [0.0, 1e7])
def test_a_linear_model_has_the_intervals_of_its_error_bars(level, offset):
    random = np.random.default_rng(0)
    design = random.normal(size=(40, 4)) * [1e-3, 1, 1e5, 1] + [0, 0, 0, 30]
    seen = design @ [3e3, 1, 2e-5, 0.1] + random.normal(size=40)
    inverse = np.linalg.pinv(design)
    half = stats.norm.ppf(0.5 + level / 2) * np.linalg.norm(inverse, axis=1)
    squares = SumOfSquares(lambda b: design @ b - seen)
    found = intervals(
        np.zeros(4), level, fun=(lambda b: squares(b) + offset) if offset else squares
    )
    assert_ends(found, np.c_[inverse @ seen - half, inverse @ seen + half])


@pytest.mark.parametrize("name", ["arrhenius", "smile", "power_law", "creep"])
@pytest.mark.parametrize("is_plain", [False, True])
def test_the_best_fit_at_each_end_has_risen_by_the_level(name, is_plain):
    fit = fits.make(name, 7)
    squares = SumOfSquares(fit.residuals)
    best = optimize.minimize(squares, fit.truth, method=ripopt)
    found = confidence_intervals(best, fun=squares.__call__ if is_plain else squares)
    for (j, _), end in np.ndenumerate(found):
        others = np.delete(best.x, j)
        for value in np.linspace(best.x[j], end, 12):

            def held(p, j=j, value=value):
                return fit.residuals(np.insert(p, j, value))

            peer = optimize.least_squares(held, others, x_scale="jac", ftol=1e-12, xtol=1e-14)
            others = peer.x
        assert peer.cost - best.fun == pytest.approx(RISE, rel=0.01)


def test_variables_chooses_the_rows_and_a_fixed_one_has_no_width():
    problem = dict(fun=lambda x: 0.5 * x @ x, bounds=[(None, None), (2, 2), (-0.5, None)])
    assert_ends(intervals(np.ones(3), variables=[2, 1], **problem), [[-0.5, Z], [2, 2]])
    assert intervals(np.ones(3), variables=np.zeros(3, bool), **problem).shape == (0, 2)


def test_a_minimum_on_a_bound_has_that_end_and_a_linear_rise():
    assert_ends(intervals([1.0], fun=lambda x: 40 * x[0], bounds=[(0, None)]), [[0, RISE / 40]])


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_an_end_stops_where_the_constraints_do(keep_feasible):
    def fun(x):
        assert not keep_feasible or x @ x <= 1
        return 0.5 * (x[0] - 0.5) ** 2 + 50 * x[1] ** 2

    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=keep_feasible)
    assert_ends(intervals([0.1, 0.1], fun=fun, constraints=disc), [[-1, 1], [-Z / 10, Z / 10]])


def test_an_equality_narrows_the_intervals_and_may_close_one():
    rows = LinearConstraint([[1, 1, 0], [0, 0, 1]], [1, 4], [1, 4])
    found = intervals(np.zeros(3), fun=lambda x: 0.5 * x @ x, constraints=rows)
    half = Z / 2**0.5
    assert_ends(found[:2], [[0.5 - half, 0.5 + half]] * 2)
    assert found[2] == pytest.approx([4, 4])


def test_a_laplace_likelihood_has_kinks_everywhere():
    data = np.random.default_rng(0).laplace(3, 1, 21)

    def fun(m):
        return abs(data - m[0]).sum()

    def excess(m):
        return fun([m]) - fun([np.median(data)]) - RISE

    wanted = [optimize.brentq(excess, np.median(data), side) for side in (-9, 9)]
    assert_ends(intervals([0.0], fun=fun), [wanted])


def test_noise_far_below_the_rise_does_little_harm():
    random = np.random.default_rng(0)

    def fun(x):
        return 0.5 * (x[0] - x[1]) ** 2 + 0.5 * x[1] ** 2 + 1e-4 * random.normal()

    assert_ends(intervals([1.0, 2.0], fun=fun), np.outer([2**0.5, 1], [-Z, Z]))


def test_only_a_product_is_determined():
    def fun(x):
        return 50 * (x[0] * x[1] - 2) ** 2 + 0.5 * (x[2] - 1) ** 2

    found = intervals([1.0, 1.0, 0.0], fun=fun, bounds=[(0.5, None), (0, 8), (None, None)])
    assert_ends(found, [[0.5, np.inf], [0, 2 * (2 + Z / 10)], [1 - Z, 1 + Z]])


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 14, 20, 21, 29, 85, 199, 229, 287])
def test_a_dispersion_that_may_be_absent_has_no_upper_end(seed):
    """Far out, `gammaln` loses all its digits. That must pass for no minimum, and for no end."""
    counts = np.random.default_rng(seed).poisson(4, 60)

    def fun(p):
        mean, size = np.exp(p)
        terms = special.gammaln(counts + size) - special.gammaln(size) + counts * p[0]
        return -np.sum(terms + size * p[1] - (counts + size) * np.log(size + mean))

    found = intervals([1.0, 1.0], fun=fun)
    assert found[1, 1] == np.inf and np.isfinite(found.ravel()[:3]).all()
    least = min(
        optimize.minimize_scalar(lambda m, k=k: fun([m, k])).fun for k in np.arange(1, 13, 0.1)
    )
    at_the_end = optimize.minimize_scalar(lambda m: fun([m, found[1, 0]])).fun
    assert at_the_end - least == pytest.approx(RISE, rel=0.01)


@pytest.mark.parametrize("seed", [2, 5, 7, 17, 44, 83, 90])
def test_a_variable_that_ran_away_comes_back_along_the_profile_of_another(seed):
    """Normal data need no heavy tails, until their scale is held too small."""
    seen = np.random.default_rng(seed).normal(20, 3, 80)

    def fun(p):
        freedom, z = np.exp(p[2]), (seen - p[0]) / np.exp(p[1])
        norm = special.gammaln((freedom + 1) / 2) - special.gammaln(freedom / 2) - p[2] / 2 - p[1]
        return np.sum((freedom + 1) / 2 * np.log(1 + z * z / freedom) - norm)

    def least(held):
        def exact(free):
            mean, log_scale, log_freedom = (held.get(j, free[j]) for j in range(3))
            freedom = np.exp(min(log_freedom, 14))
            return -stats.t.logpdf(seen, freedom, mean, np.exp(log_scale)).sum()

        return optimize.minimize(exact, [20, 1, 2], method="Nelder-Mead").fun

    found = intervals([15.0, 1.0, 1.0], variables=[0, 1], fun=fun)
    rises = [least({j: end}) - least({}) for j in (0, 1) for end in found[j]]
    assert rises == pytest.approx([RISE] * 4, rel=0.01)


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_a_steep_rise_is_an_end_only_if_rounding_has_not_made_it(noise):
    class Ramp:
        def at(self, distance, start):
            return Sample(distance, 0.1 * distance + 30 * max(distance - 10, 0), start)

        def noise(self, sample):
            return noise * (sample.distance > 5)

    guess = Guess(np.zeros(1), np.zeros(1), np.nan, 1.0, 1.0, np.inf, 0.0)
    end = np.nan if noise else (RISE + 300) / 30.1
    assert distance_to_level(Ramp(), guess, Z) == pytest.approx(end, 1e-3, nan_ok=True)


@pytest.mark.parametrize("height", [3.0, 1e7])
def test_a_higher_branch_that_a_poor_start_leads_to_is_no_end(height):
    """Solves whose start is far from the true profile end on another, with a false jump between."""

    class TwoBranches:
        def at(self, distance, start):
            if abs(start[0] - distance) > 0.5:
                return Sample(distance, height, np.array([1e3]))
            return Sample(distance, distance**2 / 2, np.array([distance]))

        def noise(self, sample):
            return 0.0

    guess = Guess(np.zeros(1), np.zeros(1), np.nan, 1.0, 1.0, np.inf, 0.0)
    assert distance_to_level(TwoBranches(), guess, Z) == pytest.approx(Z, 1e-3)


def test_the_way_back_from_an_asymptote_has_an_end():
    """The first long steps find the profile level, and the next one leaves the domain."""
    found = intervals([5.0], fun=lambda x: 400 + 30 / math.sqrt(x[0]) ** 2)
    assert found[0] == pytest.approx([30 / RISE, np.inf], rel=1e-2)
    found = intervals([0.0], fun=lambda x: 4 * np.logaddexp(0, -x[0]))
    assert found[0] == pytest.approx([special.logit(np.exp(-RISE / 4)), np.inf], rel=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize("centre", [0.0, 3.0, 1e3])
@pytest.mark.parametrize("height", [1.5, 2.1])
def test_a_profile_that_levels_off_just_below_or_above_the_level(unit, centre, height):
    def fun(x):
        move = x[0] / unit - centre
        return 500 + height * move**2 / (1 + move**2) + 0.5 * (x[1] - move) ** 2

    half = (RISE / (height - RISE)) ** 0.5 if height > RISE else np.inf
    found = confidence_intervals({"x": [centre * unit, 0.0]}, variables=[0], fun=fun)
    assert found[0] / unit - centre == pytest.approx([-half, half], rel=5e-3)


def test_an_undeclared_domain_ends_an_interval():
    found = intervals([1.0], fun=lambda x: 0.5 * (math.sqrt(x[0] - 0.1) - 1) ** 2)
    assert_ends(found, [[0.1, 0.1 + (1 + Z) ** 2]])


def test_a_support_that_moves_with_the_parameters():
    _, fun, start, bounds = next(model for model in fits.likelihoods(0) if model[0] == "floods")
    best = optimize.minimize(fun, start, method=ripopt, bounds=bounds)
    for end in confidence_intervals(best, variables=[0], fun=fun, bounds=bounds)[0]:
        peer = optimize.minimize(
            lambda p, end=end: fun([end, *p]), [300, 300], method="Nelder-Mead"
        )
        assert peer.fun - best.fun == pytest.approx(RISE, rel=0.01)


def test_a_lower_minimum_is_reported_and_can_be_started_from():
    def fun(x):
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + (x[1] - x[0]) ** 2

    with pytest.raises(ValueError, match="not the lowest minimum") as caught:
        intervals([1.0, 1.0], fun=fun)
    lower = pickle.loads(pickle.dumps(caught.value)).result
    assert lower.x[0] < 0 and np.isfinite(intervals(lower.x, fun=fun)).all()


def test_a_point_that_is_no_minimum_is_refused():
    with pytest.raises(ValueError, match="can fall by 2"):
        confidence_intervals({"x": [2.0]}, fun=lambda x: 0.5 * x @ x)


def test_an_end_that_no_solve_reaches_is_nan():
    random = np.random.default_rng(0)

    def endless(x):
        return 0.5 * x @ x if x[0] <= 1 else 1e3 + 1e9 * random.random()

    with pytest.warns(OptimizeWarning, match=r"NaN.*x\[0\]"):
        found = intervals([0.5, 0.5], variables=[0], fun=endless)
    assert found[0, 0] == pytest.approx(-Z, rel=1e-3) and np.isnan(found[0, 1])


def test_a_large_sparse_fit():
    fit, jacobian = fits.smoother(400)
    squares = SumOfSquares(lambda x: 10 * fit.residuals(x), lambda x: 10 * jacobian(x))
    best = optimize.minimize(squares, fit.start, method=ripopt)
    slopes = squares.jac(best.x).toarray()
    half = Z * np.linalg.inv(slopes.T @ slopes)[200, 200] ** 0.5
    found = confidence_intervals(best, variables=[200], fun=squares)
    assert found[0] - best.x[200] == pytest.approx([-half, half], rel=0.05)


def test_workers_give_the_same_ends():
    fit = fits.make("enzyme", 0)
    problem = dict(x0=fit.start, fun=SumOfSquares(fit.residuals))
    serial, batches = intervals(**problem), []

    def together(_, points):
        batches.append(len(points))
        return [fit.residuals(point) for point in points]

    with ThreadPool(2) as pool:
        for workers in 2, pool.map, together:
            assert np.array_equal(intervals(workers=workers, **problem), serial)
    assert max(batches) > 1


def test_a_bug_in_the_function_reaches_the_user():
    def fun(x):
        return 0.5 * x @ x if x[0] < 1 else {}["missing"]

    with pytest.raises(KeyError, match="missing"):
        confidence_intervals({"x": [0.0]}, fun=fun)


@pytest.mark.parametrize("level", [0, 1, 95, "high", np.nan])
def test_a_bad_level_is_named(level):
    with pytest.raises(ValueError, match="level must"):
        confidence_intervals({"x": [0.0]}, level, fun=np.sum)
