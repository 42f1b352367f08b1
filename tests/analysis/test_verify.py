import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeResult, minimize, rosen

from scipy_ipm import verify
from tests.analysis.test_covariance import gaussian, positive_definite
from tests.problems import MODES


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
def test_tol_sets_how_far_above_the_minimum_a_point_may_be(mode, unit):
    centre, precision = unit * np.array([1.0, -2, 3]), positive_definite(3) / unit**2
    model, step = gaussian(mode, precision, centre), np.ones(3) / precision.sum() ** 0.5
    near, far = (centre + (2 * 100 * part) ** 0.5 * step for part in (1e-5, 1e-2))
    accepted = verify(near, **model)
    assert accepted.success and accepted.verdict == "confirmed"
    assert np.array_equal(accepted.x, near) and accepted.fun == model["fun"](near)
    for refuted in verify(far, **model), verify(near, tol=1e-7, **model):
        assert (
            not refuted.success and refuted.verdict == "refuted" and "lower by" in refuted.message
        )
        assert refuted.fun == model["fun"](refuted.x) == pytest.approx(100, rel=1e-7)


@pytest.mark.parametrize("method", ["BFGS", "SLSQP", "Nelder-Mead", "L-BFGS-B", "trust-constr"])
@pytest.mark.parametrize("weight", [1.0, 1e6])
def test_accepts_where_scipy_stops_beside_a_minimum_of_zero(method, weight):
    result = minimize(rosen, [-1.2, 1], method=method)
    assert verify(result, fun=lambda x: weight * rosen(x)).success
    assert not verify(result.x * [1.05, 1.05**2], fun=lambda x: weight * rosen(x)).success


@pytest.mark.parametrize(
    ("x", "cause"), [([0.2, 0.2], "constraints[0] by 0.6"), ([-1, 2], "bound on x[0] by 1")]
)
def test_names_a_violation_and_gives_a_feasible_point(x, cause):
    rows = LinearConstraint([[1, 1]], 1)
    check = verify(x, fun=lambda x: x @ x, bounds=[(0, None)] * 2, constraints=rows)
    assert check.verdict == "refuted" and cause in check.message
    assert_allclose(check.x, 0.5, atol=1e-3)


def test_keeps_the_point_if_no_feasible_one_exists():
    check = verify([3.0], fun=np.sum, constraints={"type": "eq", "fun": lambda x: x @ x + 1})
    assert check.verdict == "refuted" and "violates" in check.message and check.x == 3


def test_says_why_a_stationary_point_is_no_minimum():
    assert "saddle" in verify([0, 0], fun=lambda x: (x[0] * x[1] - 1) ** 2).message
    assert "without limit" in verify([0, 0], fun=lambda x: x[0] ** 2 - x[1] ** 2).message
    assert "not finite" in verify([0], fun=lambda x: np.nan).message


def test_what_it_could_not_test_is_no_success():
    check = verify([1.0, 2.0], fun=lambda x: 3.0 if x[0] == 1 and x[1] == 2 else np.nan)
    assert not check.success and check.verdict == "inconclusive" and "not finite" in check.message


def test_a_wrong_jac_is_named_and_decides_nothing():
    model = {"fun": lambda x: 1 + x @ x, "jac": lambda x: 2 * x - 1}
    check = verify([0.5, 0.5], **model)
    assert check.verdict == "refuted" and "jac disagrees" in check.message
    assert verify([0.0, 0.0], **model).success


def test_fixed_variables_keep_their_places():
    model = {"fun": lambda x: (x[2] - x[0]) ** 2 + 1, "bounds": [(2, 2), (None, None), (0, 9)]}
    assert_allclose(verify([2, 5, 3], **model).x, [2, 5, 2], atol=1e-3)
    assert "have no effect: x[1]." in verify([2, 5, 2], **model).message
    assert verify([2.0], fun=np.sum, bounds=[(2, 2)]).success


@pytest.mark.parametrize(("mode", "n"), [("hessian", 5000), ("gradient", 5000), ("values", 400)])
def test_judges_a_large_problem(mode, n):
    precision = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    model = gaussian(mode, precision, 1)
    assert verify(np.ones(n), **model).success
    assert verify(1 + (np.arange(n) == 7), **model).fun < 100.01


def test_the_result_is_plain_and_the_point_is_left_alone():
    x = np.array([3.0, 4.0])
    check = pickle.loads(pickle.dumps(verify(OptimizeResult(x=x), fun=lambda x: x @ x)))
    assert type(check) is OptimizeResult and check.nfev > 0 and x.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("point", "arguments", "culprit"),
    [
        ([np.nan], {"fun": sum}, "result_or_x"),
        ("one", {"fun": sum}, "result_or_x"),
        ({"y": 1}, {"fun": sum}, "field x"),
        ([0], {}, "fun"),
        ([0], {"fun": sum, "tol": -1}, "tol"),
        ([0], {"fun": sum, "atol": 0}, "atol"),
        ([0], {"fun": sum, "method": "SLSQP"}, "method"),
    ],
)
def test_names_a_bad_argument(point, arguments, culprit):
    with pytest.raises((TypeError, ValueError), match=culprit):
        verify(point, **arguments)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(("pull", "verdict"), [(3.0, "refuted"), (0.0, "confirmed")])
def test_a_point_without_a_finite_derivative_is_judged_by_values(pull, verdict):
    model = {
        "fun": lambda x: 1 + np.linalg.norm(x) + x @ x - pull * x[0],
        "jac": lambda x: x / np.linalg.norm(x) + 2 * x - [pull, 0],
    }
    assert verify([0.0, 0.0], **model).verdict == verdict


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("least", [-1e7, -300.0, 300.0, 1e7])
def test_atol_is_in_the_objectives_units_and_the_gain_is_always_given(mode, least):
    model = gaussian(mode, precision := positive_definite(3), np.array([1.0, -2, 3]))
    model["fun"] = lambda x, fun=model["fun"]: fun(x) - 100 + least
    x = np.array([1.0, -2, 3]) + (2 * 0.05 / precision.sum()) ** 0.5
    cases = [({}, True), ({"atol": 0.02}, False), ({"atol": 0.1}, True)]
    cases += [({"atol": 0.1, "tol": 1e-9}, False), ({"tol": 0.02 / abs(least)}, False)]
    for tolerances, is_minimum in cases:
        check = verify(x, **tolerances, **model)
        assert check.success == is_minimum and check.verdict != "inconclusive"
        assert check.gain == pytest.approx(0.05, rel=0.01) and "lower by 0.05" in check.message


def test_a_loose_atol_replaces_the_default_tol():
    assert verify([3.0], fun=lambda x: 1 + x @ x, atol=10).gain == pytest.approx(9)
    assert verify([3.0], fun=lambda x: 1 + x @ x, atol=10).success


def test_a_minimum_at_the_origin_is_judged_in_the_variables_units():
    assert verify([1e-8, -1e-9], fun=lambda x: x @ x).success
    assert not verify([1e-8], fun=lambda x: 1e16 * x @ x).success
    assert not verify([1e-8], fun=lambda x: (x[0] - 3e-8) ** 2).success


def test_a_row_of_many_small_terms_is_measured_against_their_sum():
    x = np.full(200, (1 + 1e-6) / 200)
    row = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
    assert verify(x, fun=lambda w: w @ w, jac=lambda w: 2 * w, constraints=row).success
