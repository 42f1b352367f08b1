"""Convex programs with a known solution, made dirty. EXAMPLES=2000 searches harder."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, linprog, minimize

from compat_tests.problems import kinked
from compat_tests.problems.generated import around_kkt_point
from compat_tests.regression.test_properties import modes, seeded, seeds
from scipy_ipm import ripopt_method

ROUND_OFF = 0.1 + 0.2 - 0.3
STARTS = ("given", "zeros", "round-off", "tiny", "huge")


def starting_at(case, start, rng):
    signs = rng.choice([-1.0, 1.0], case.x0.size)
    factor = {"zeros": 0.0, "round-off": ROUND_OFF, "tiny": 1e-12, "huge": 1e9}.get(start)
    return (
        case if factor is None else replace(case, x0=factor * signs * rng.uniform(1, 2, signs.size))
    )


def assert_solved(result, point, units=1.0):
    assert result.success, result.message
    assert_allclose(units * result.x, point, atol=2e-4)


@seeded
@given(seeds, modes, st.sampled_from(STARTS))
def test_any_start_leads_to_the_solution(seed, mode, start):
    case, point = around_kkt_point(seed)
    assert_solved(starting_at(case, start, np.random.default_rng(seed)).solve(mode), point)


@pytest.mark.parametrize("seed", [147, 155, 200, 210, 425, 434664])
def test_a_huge_start_puts_no_distant_bound_near_the_solution(seed):
    case, point = around_kkt_point(seed)
    assert_solved(starting_at(case, "huge", np.random.default_rng(seed)).solve("hessian"), point)


def assert_solved_in_odd_units(seed, mode, start, decades):
    (case, point), rng = around_kkt_point(seed), np.random.default_rng(seed)
    units, rows, (weight, ball) = (
        10 ** rng.uniform(-decades, decades, size) for size in (point.size, case.low.size, 2)
    )
    twin = starting_at(case, start, rng).transformed(np.diag(units), weight, rows, ball)
    assert_solved(twin.solve(mode), point, units)


@seeded
@given(seeds, modes, st.sampled_from(("given", "zeros")), st.sampled_from((3, 9)))
def test_any_units_lead_to_the_solution(seed, mode, start, decades):
    assert_solved_in_odd_units(seed, mode, start, decades)


@pytest.mark.parametrize("seed", [113, 142, 171, 262, 458, 557, 1053, 1119, 96388])
def test_a_far_minimum_of_zero_may_round_to_either_sign(seed):
    assert_solved_in_odd_units(seed, "hessian", "given", 9)


@seeded
@given(seeds, modes, st.sampled_from((1e6, 1e12)))
def test_a_far_solution_is_reached_from_zero(seed, mode, distance):
    case, point = around_kkt_point(seed)
    twin = case.transformed(np.eye(point.size) / distance)
    assert_solved(replace(twin, x0=np.zeros(point.size)).solve(mode), point, 1 / distance)


@seeded
@given(seeds, modes, st.sampled_from((1.0, 1e-7, 1e7)))
def test_a_warm_start_from_other_units_leads_to_the_solution(seed, mode, unit):
    case, point = around_kkt_point(seed)
    earlier = case.transformed(unit * np.eye(point.size), 1 / unit).solve(mode)
    assert_solved(case.solve(mode, warm_start=earlier), point)


@seeded
@given(seeds, modes)
def test_round_off_in_a_limit_is_zero(seed, mode):
    (case, point), rng = around_kkt_point(seed), np.random.default_rng(seed)
    normal = rng.normal(size=point.size)
    normal -= point * (normal @ point) / (point @ point)
    twin = case.with_rows([normal, normal], [ROUND_OFF, -np.inf], [np.inf, -ROUND_OFF])
    assert_solved(twin.solve(mode), point)


@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize("n", [2, 5])
@pytest.mark.parametrize("build", kinked.MODELS)
def test_a_kink_is_solved(build, n, has_jac):
    model, least = build(np.random.default_rng(n), n)
    result = minimize(**(model if has_jac else kinked.from_values(model)), method=ripopt_method)
    assert result.success and result.maxcv < 1e-6
    assert result.fun == pytest.approx(least, rel=1e-4, abs=1e-6)


def store_that_charges_or_discharges(seed, unit):
    """The result, and how far its objective is from the least one, in units."""
    rng = np.random.default_rng(seed)
    price, run = rng.uniform(2, 8, 6), np.tril(np.ones((6, 6)))
    cost, level = np.r_[price, -price], np.c_[0.9 * run, -run / 0.9]
    rows = [LinearConstraint(level, 0, 1.5 * unit), {"type": "eq", "fun": lambda v: v[:6] * v[6:]}]
    result = minimize(
        lambda v: cost @ v, np.full(12, 0.5 * unit * (seed % 2)), method=ripopt_method,
        bounds=[(0, unit)] * 12, constraints=rows,
    )  # fmt: skip
    best = linprog(cost, np.r_[level, -level], np.repeat([1.5, 0], 6), bounds=(0, 1))
    return result, abs(result.fun / unit - best.fun)


@pytest.mark.parametrize("seed", range(12))
def test_either_or_rows_end_at_a_minimum_of_their_branch(seed):
    result, error = store_that_charges_or_discharges(seed, 1.0)
    assert result.success and error < 1e-5


def test_either_or_rows_in_any_unit_seldom_stall_and_never_give_a_false_status():
    """About one in a hundred stalls, and rounding decides which."""
    seeds = [*range(48), 59, 104, 371, 395, 559, 563]
    runs = [store_that_charges_or_discharges(seed, 1e3 ** (seed // 2 % 3)) for seed in seeds]
    assert all(result.status == 8 or (result.success and error < 1e-5) for result, error in runs)
    assert sum(not result.success for result, _ in runs) <= 4
