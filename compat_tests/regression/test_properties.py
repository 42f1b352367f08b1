"""Properties that must hold on any generated problem. EXAMPLES=2000 searches harder."""

import os

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from compat_tests.problems.generated import MODES, around_kkt_point, convex, infeasible

seeded = settings(max_examples=int(os.environ.get("EXAMPLES", 60)), deadline=None, derandomize=True)
seeds, modes = st.integers(0, 10**6), st.sampled_from(MODES)
curved_kinds = st.sampled_from(("qp", "ball", "logsumexp"))


def assert_kkt(case, result):
    """Recompute the KKT conditions from `x` and `v` alone."""
    assert result.success, result.message
    x, multipliers = result.x, np.concatenate(result.v)
    normals = np.vstack([case.rows, *(f.jac(x) for f in case.curved), np.eye(x.size)])
    values = np.concatenate([case.rows @ x, [f.fun(x) for f in case.curved], x])
    lower = np.concatenate([case.low, [-np.inf] * len(case.curved), case.lower])
    upper = np.concatenate([case.high, case.limits, case.upper])
    assert np.all((lower - 1e-8 <= values) & (values <= upper + 1e-8))
    assert_allclose(multipliers @ normals, -case.objective.jac(x), atol=2e-5)
    gaps = np.where(multipliers > 0, upper - values, values - lower)[multipliers != 0]
    assert np.all(abs(gaps * multipliers[multipliers != 0]) <= 1e-6)


@seeded
@given(seeds, curved_kinds, modes)
def test_agrees_with_slsqp(seed, kind, mode):
    case = convex(seed, kind)
    ours = case.solve(mode, "dict")
    theirs = case.solve("gradient", "dict", "SLSQP", ftol=1e-13)
    assert ours.success
    assume(theirs.success)
    assert_allclose(ours.x, theirs.x, atol=2e-5)
    if "multipliers" in theirs:  # from SciPy 1.16
        assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-3, rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
@settings(seeded, max_examples=seeded.max_examples // 3)
@given(seeds, curved_kinds)
def test_agrees_with_trust_constr(seed, kind):
    case = convex(seed, kind)
    ours = case.solve()
    theirs = case.solve(method="trust-constr", gtol=0, xtol=1e-10, barrier_tol=1e-10, maxiter=400)
    assert_kkt(case, ours)
    assume(theirs.success and theirs.optimality < 1e-7)
    assert_allclose(ours.x, theirs.x, atol=1e-4)
    assert_allclose(np.concatenate(ours.v), np.concatenate(theirs.v), atol=1e-3, rtol=1e-3)


@seeded
@given(seeds, modes)
def test_agrees_with_linprog(seed, mode):
    case = convex(seed, "lp")
    rows, limits = np.vstack([case.rows, -case.rows]), np.r_[case.high, -case.low]
    finite = np.isfinite(limits)
    theirs = linprog(
        case.objective.jac(case.x0),
        rows[finite],
        limits[finite],
        bounds=np.c_[case.lower, case.upper],
    )
    marginals = np.zeros(limits.size)
    marginals[finite] = theirs.ineqlin.marginals
    ours = case.solve(mode)
    assert_kkt(case, ours)
    assert_allclose(ours.x, theirs.x, atol=1e-7)
    assert_allclose(ours.v[0], np.diff(marginals.reshape(2, -1), axis=0)[0], atol=1e-5, rtol=1e-5)
    assert_allclose(
        ours.v[1], -theirs.lower.marginals - theirs.upper.marginals, atol=1e-5, rtol=1e-5
    )


@seeded
@given(seeds, modes)
def test_finds_the_known_kkt_point(seed, mode):
    case, point = around_kkt_point(seed)
    result = case.solve(mode)
    assert_kkt(case, result)
    assert_allclose(result.x, point, atol=1e-5)


@pytest.mark.parametrize("mode", ["values", "gradient"])
def test_the_last_steps_at_degenerate_limits_keep_the_multipliers_and_reach_the_limits(mode):
    """About one problem in a hundred ends with steps of rounding size, or beside an idle bound."""
    for seed in range(500, 900):
        case = around_kkt_point(seed)[0]
        assert_kkt(case, case.solve(mode))


@seeded
@given(seeds, modes, st.sampled_from((1e-3, 1.0, 100.0)))
def test_never_succeeds_when_infeasible(seed, mode, gap):
    result = infeasible(seed, gap).solve(mode)
    assert not result.success
    assert result.status == 4


@seeded
@given(seeds, curved_kinds, modes, st.sampled_from(("f", "c", "x", "each x", "all")))
def test_units_do_not_matter(seed, kind, mode, what):
    case, rng = convex(seed, kind), np.random.default_rng(seed)

    def factors(part, size=None):
        return 10 ** (rng.uniform(-8, 8, size) * (what in (part, "all")))

    units = factors("x") * np.ones(case.x0.size) if what == "x" else factors("each x", case.x0.size)
    twin = case.transformed(np.diag(units), factors("f"), factors("c", case.low.size), factors("c"))
    result = twin.solve(mode)
    assert result.success, result.message
    assert_allclose(units * result.x, case.solve().x, atol=1e-4)


@seeded
@given(seeds, curved_kinds, modes, st.sampled_from(("permuted", "doubled", "dict", "sparse")))
def test_spelling_does_not_matter(seed, kind, mode, how):
    case = twin = convex(seed, kind)
    order = np.eye(case.x0.size)
    if how == "permuted":
        order = np.random.default_rng(seed).permutation(order)
        twin = case.transformed(order)
    if how == "doubled":
        twin = case.with_rows(3 * case.rows[::-1], 3 * case.low[::-1], 3 * case.high[::-1])
    result = twin.solve(mode, how if how in ("dict", "sparse") else "object")
    assert result.success, result.message
    assert_allclose(order @ result.x, case.solve().x, atol=1e-5)
