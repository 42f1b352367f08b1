"""The tables of SciPy's methods, against the installed SciPy itself."""

import re
import warnings
from functools import partial
from textwrap import dedent

import numpy as np
import pytest
import scipy.optimize as so
from scipy.optimize import OptimizeWarning, minimize, rosen, rosen_der

from scipy_ipm import patch_scipy
from scipy_ipm.switch.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
X0 = np.array([-1.2, 1.0])
SAMPLES = {name: o.default for method in METHODS.values() for name, o in method.table.items()}
SAMPLES |= {"maxiter": 500, "maxfun": 5000, "maxfev": 5, "f_target": 1e9, "catol": 1, "tol": 1}
del SAMPLES["workers"]  # It is ours too, and so is honoured with every SciPy.


def is_unknown(method, name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            minimize(lambda x: x @ x, X0, method=method, options={name: SAMPLES[name]})
        except TypeError as error:  # trust-constr refuses what it does not know
            return name in str(error)
    return any(str(warning.message) == f"Unknown solver options: {name}" for warning in caught)


@pytest.mark.parametrize("method", METHODS)
def test_a_table_has_the_options_that_scipy_has(method):
    own = set(METHODS[method].options)
    text = so.show_options("minimize", method, disp=False)
    text = re.split(r"\n *(?:Returns|Notes)\n", dedent(text.partition("------\n")[2]))[0]
    documented = set(re.findall(r"^(\w+) ?: ", text, re.M)) - {"jac"}
    assert len(documented) > 3 and documented <= own
    assert {name for name in SAMPLES if not is_unknown(method, name)} == own - {"workers"}


@pytest.mark.parametrize("method", METHODS)
def test_a_table_has_scipys_defaults(method):
    defaults = {name: option.default for name, option in METHODS[method].options.items()}
    plain, spelled = (minimize(rosen, X0, method=method, options=o) for o in ({}, defaults))
    assert np.array_equal(plain.x, spelled.x) and plain.nfev == spelled.nfev


@pytest.mark.parametrize("method", METHODS)
def test_what_the_method_lacks_is_ignored_with_a_warning(method):
    lacking = {name: 1 for name in SAMPLES if name not in METHODS[method].options}
    with patch_scipy():
        plain = minimize(rosen, X0, method=method)
        with pytest.warns(OptimizeWarning, match="maxfev") as caught:
            burdened = minimize(rosen, X0, method=method, options=lacking)
    assert np.array_equal(plain.x, burdened.x) and plain.nfev == burdened.nfev
    assert [warning.filename for warning in caught] == [__file__]


def test_tnc_counts_a_differenced_gradient_as_one_evaluation():
    call = partial(minimize, rosen, np.zeros(6), method="TNC")
    with patch_scipy():
        differenced, given = (call(jac=jac, options={"maxfun": 9}) for jac in (None, rosen_der))
    assert 50 < differenced.nfev <= 9 * 7 and given.nfev <= 9


def test_a_step_that_the_method_does_not_use_is_not_used():
    with patch_scipy():
        for jac, name in (None, "finite_diff_rel_step"), ("3-point", "eps"):
            call = partial(minimize, rosen, X0, method="BFGS", jac=jac)
            assert np.array_equal(call(options={name: 0.1}).x, call().x)


def test_slsqp_does_not_ask_for_a_feasible_start():
    disc = so.NonlinearConstraint(lambda x: x @ x, 0, 1, keep_feasible=True)
    with patch_scipy(), pytest.warns(OptimizeWarning, match="keep_feasible"):
        assert minimize(rosen, X0, method="SLSQP", constraints=disc).success
    assert disc.keep_feasible is True


def test_only_the_real_part_counts():
    with patch_scipy():
        result = minimize(lambda x: rosen(x) + 1j * x[0], X0, jac=lambda x: rosen_der(x) + 1j)
    assert result.success and result.fun < 1e-10


@pytest.mark.parametrize("method", ["SLSQP", "BFGS", "L-BFGS-B"])
def test_a_limit_takes_no_success_from_a_point_that_is_a_minimum(method):
    fun, jac, x0 = classifier(np.random.default_rng(0))
    call = partial(minimize, fun, x0, method=method, jac=jac)
    with patch_scipy():
        whole = call()
        late, early = (call(options={"maxiter": most}) for most in (whole.nit - 2, 3))
    assert late.success and late.nit == whole.nit - 2 and late.fun < whole.fun * (1 + 1e-6)
    assert not early.success and early.nfev < 12


def likelihood(rng):
    data = rng.normal(50, 3, 20_000)
    count, mean, variance = data.size, data.mean(), data.var()

    def squares(p):
        return count * (variance + (mean - p[0]) ** 2) * np.exp(-2 * p[1])

    def jac(p):
        return np.array([count * (p[0] - mean) * np.exp(-2 * p[1]), count - squares(p)])

    return lambda p: squares(p) / 2 + count * p[1], jac, np.array([45.0, 0.5])


def dispatch(rng):
    price, rise = rng.uniform(10, 40, 6), rng.uniform(0.02, 0.2, 6)
    return (
        lambda p: 5e4 + (price - 45) @ p + rise @ p**2 + 1e-4 * np.sum(p**3),
        lambda p: price - 45 + 2 * rise * p + 3e-4 * p**2,
        np.full(6, 150.0),
    )


def classifier(rng):
    X = rng.normal(size=(200, 12)) * rng.uniform(0.3, 3, 12)
    X *= np.sign(X[:, :1] + rng.normal(size=(200, 1)))
    return (
        lambda b: np.logaddexp(0, -X @ b).mean(),
        lambda b: -X.T @ (0.5 - 0.5 * np.tanh(X @ b / 2)) / 200,
        np.zeros(12),
    )


def valley(rng):
    weight = 10 ** rng.uniform(-3, 3)
    return lambda x: weight * rosen(x), lambda x: weight * rosen_der(x), rng.uniform(0.3, 1.5, 3)


TOLERANCES = [1.0, 0.1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-10, 1e-14, 0.0]
CHOICES = {
    "ftol": TOLERANCES, "gtol": [*TOLERANCES, -1], "xtol": [1e-3, 1e-12], "barrier_tol": [1, 1e-10],
    "maxiter": [200, 1e3, 10**6], "maxfun": [2000, 15000], "maxfev": [5], "tol": [0.5],
    "eps": [1e-6, 1e-8, 0], "finite_diff_rel_step": [1e-5, 1e-7], "norm": [1, 2, -np.inf],
    "maxcor": [3, 30], "maxls": [5], "xrtol": [1e-4], "c2": [0.1], "eta": [0.5], "minfev": [-1],
    "initial_barrier_parameter": [1.0, 1e-3], "initial_tr_radius": [10], "return_all": [True],
}  # fmt: skip
ARGUMENTS = {
    "fmin_slsqp": {"iter": "maxiter", "acc": "ftol", "epsilon": "eps"},
    "fmin_bfgs": {"maxiter": "maxiter", "gtol": "gtol", "norm": "norm", "epsilon": "eps"},
    "fmin_l_bfgs_b": {"maxfun": "maxfun", "pgtol": "gtol", "m": "maxcor", "epsilon": "eps"},
    "fmin_tnc": {"maxfun": "maxfun", "pgtol": "gtol", "ftol": "ftol", "xtol": "xtol"},
}


def generated(name, seed):
    """A call of the method or function, which gives x and success; f; and its loosest tolerance."""
    rng = np.random.default_rng([seed, len(name), ord(name[-1])])
    fun, jac, x0 = (likelihood, dispatch, classifier, valley)[seed % 4](rng)
    own = ARGUMENTS[name].values() if name in ARGUMENTS else METHODS[name].options
    options = {
        option: values[rng.integers(len(values))]
        for option, values in CHOICES.items()
        if rng.random() < (0.4 if option in own else 0.1 * (name in METHODS) * (name[:2] != "tr"))
    }
    model = {"bounds": [(x - 2 * abs(x) - 1, x + 0.3 * abs(x) + 1) for x in x0]}
    model = model if rng.random() < 0.5 and name not in ("bfgs", "fmin_bfgs") else {}
    if name in ("slsqp", "trust-constr") and rng.random() < 0.5:
        model["constraints"] = so.LinearConstraint(np.ones(x0.size), x0.sum(), x0.sum())
    tol = TOLERANCES[rng.integers(8)] if name in METHODS and rng.random() < 0.3 else None
    jac = (jac, jac, None, "3-point")[rng.integers(4 if name in METHODS else 3)]

    def call():
        if name in METHODS:
            result = minimize(fun, x0, method=name, jac=jac, tol=tol, options=options, **model)
            return result.x, result.success
        given = {
            key: options[option] for key, option in ARGUMENTS[name].items() if option in options
        }
        function = partial(getattr(so, name), fun, x0, fprime=jac, **model, **given)
        if name in ("fmin_slsqp", "fmin_bfgs"):
            answer = function(disp=0, full_output=True)
            return answer[0], not answer[3 if name == "fmin_slsqp" else 6]
        if name == "fmin_tnc":
            x, _, status = function(approx_grad=jac is None, disp=0)
            return x, 0 <= status <= 2
        x, _, facts = function(approx_grad=jac is None)
        return x, not facts["warnflag"]

    call.description = name, seed, options, tol, jac, list(model)
    passed = [options.get(option, 0) for option in ("ftol", "gtol") if option in own]
    return call, fun, max(*passed, tol or 0, 0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*METHODS, *ARGUMENTS])
def test_whatever_succeeds_natively_succeeds_switched_and_ends_no_higher(name):
    compared = 0
    for seed in range(12 if name == "trust-constr" else 40):
        call, fun, tolerance = generated(name, seed)
        native, has_succeeded = call()
        if has_succeeded:
            with patch_scipy():
                ours, success = call()
            # SciPy's last step may go any way beyond a tolerance, by luck.
            luck = 1e-2 * tolerance + 1e-7 * max(abs(fun(native)), 1e-2)
            assert success and fun(ours) <= fun(native) + luck, call.description
            compared += 1
    assert compared > 8
