"""A warm start keeps the structure that was found, and gives it up where it no longer holds."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.problems import hs71, solve

N = 120
AIM = np.linspace(-1, 2, N)


def rod(load=0.0, weights=1.0, extra=lambda x: 0.0, has_jac=False):
    """Curved rows between neighbours, linear rows with these `weights`, and a quartic cost."""

    def rows(x):
        return np.append(x[1:20:2] - np.sin(x[:20:2]) + extra(x), weights * x[20:25] - x[25:30])

    def cost(x):
        return np.sum((x - AIM - load) ** 2) + 0.1 * np.sum(np.diff(x) ** 4)

    def gradient(x):
        return 2 * (x - AIM - load) - 0.4 * np.diff(np.r_[0, np.diff(x) ** 3, 0])

    if has_jac:
        return {"fun": cost, "jac": gradient, "x0": np.zeros(N)}
    return {"fun": cost, "x0": np.zeros(N), "constraints": {"type": "eq", "fun": rows}}


def again(problem, first, **options):
    return solve(problem | {"x0": first.x}, warm_start=pickle.loads(pickle.dumps(first)), **options)


@pytest.fixture(scope="module")
def first():
    return solve(rod())


def test_the_same_structure_is_not_searched_again(first):
    warm, cold = again(rod(0.01), first), solve(rod(0.01))
    assert warm.success and warm.structure == cold.structure != ""
    assert_allclose(warm.x, cold.x, atol=1e-6)
    assert warm.constr_nfev[0] < N // 2 < cold.constr_nfev[0] // 2


def test_nor_is_the_pattern_of_a_hessian():
    first = solve(rod(has_jac=True))
    warm = again(rod(0.01, has_jac=True), first)
    unaware = copy.deepcopy(first)
    unaware.warm_start["structure"] = None
    assert warm.success and warm.structure == first.structure != ""
    assert 1.5 * warm.njev < again(rod(0.01, has_jac=True), unaware).njev


def test_new_coefficients_leave_linear_rows_linear(first):
    warm = again(rod(weights=1.1), first)
    assert warm.success and warm.structure == first.structure
    assert_allclose(warm.x, solve(rod(weights=1.1)).x, atol=1e-6)


@pytest.mark.parametrize("strength", [1.0, 1e-2, 1e-4])
def test_a_new_term_is_noticed(first, strength):
    problem = rod(extra=lambda x: strength * x[50:60] * x[70:80])
    warm, cold = again(problem, first), solve(problem, structure=False)
    assert warm.success
    assert_allclose(warm.fun, cold.fun, rtol=1e-8)


def test_other_derivatives_or_options_may_come_with_it(first):
    problem = rod() | {"jac": rod(has_jac=True)["jac"]}
    for warm in (again(problem, first), again(rod(), first, maxcor=5)):
        assert warm.success
        assert_allclose(warm.x, first.x, atol=1e-6)
    assert again(rod(), first, structure=False).structure == ""


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("entries", lambda v: v[::-1]), ("entries", lambda v: v + 10**6),
        ("pairs", lambda v: np.append(v, 12 * N * N + 90)), ("degrees", lambda v: v + 7),
        ("secants", lambda v: v[1:]), ("tolerance", lambda v: v * np.nan),
        ("rows", lambda v: v - 1),
    ],
)  # fmt: skip
def test_a_damaged_structure_is_a_clear_error(first, key, damage):
    stored = copy.deepcopy(first)
    stored.warm_start["structure"][key] = damage(stored.warm_start["structure"][key])
    with pytest.raises(ValueError, match=f"'warm_start' is damaged: '{key}'"):
        solve(rod(), warm_start=stored)


@pytest.mark.parametrize("name", ["hs71", "rod"])
@pytest.mark.parametrize("file", ["release_88fcd8a", "version_2"])
def test_stored_results_open_whole_and_warm_start(file, name):
    stored = pickle.loads((Path(__file__).parent / "stored" / f"{file}.pickle").read_bytes())[name]
    problem = hs71("gradient") if name == "hs71" else rod()
    warm = again(problem, stored)
    assert stored.success and stored.history["objective"].size == stored.nit
    assert warm.success and warm.nit <= 2
    assert_allclose(warm.x, stored.x, atol=1e-6)


@pytest.mark.parametrize("stiffness", [1.0, 1.0001, 3.0])
def test_a_quadratics_second_derivatives_are_reused_only_if_they_hold(stiffness):
    def tracking(load, stiffness):
        weights = np.r_[stiffness, np.ones(N - 1)]
        return rod() | {"fun": lambda x: weights @ (x - AIM - load) ** 2 + np.sum(np.diff(x) ** 2)}

    first, problem = solve(tracking(0.0, 1.0)), tracking(0.01, stiffness)
    unaware = copy.deepcopy(first)
    del unaware.warm_start["structure"]["seconds"]
    warm, other = again(problem, first), again(problem, unaware)
    assert warm.success and warm.structure == first.structure
    assert_allclose(warm.x, other.x, atol=1e-7)
    assert warm.nfev < other.nfev - N if stiffness == 1 else warm.nfev <= other.nfev + 2
