"""Under `patch_scipy`, each call is answered as the method that it names would answer."""

import asyncio
import inspect
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen, rosen_der

from scipy_ipm import interception, patch_scipy
from scipy_ipm.switch.patch import Switch

X0 = np.array([-1.2, 1.0])
METHODS = ["SLSQP", "trust-constr", "L-BFGS-B", "BFGS", "TNC", None]
EARLY = partial(minimize, rosen, X0)


def both(call):
    native = call()
    with patch_scipy():
        return native, call()


def is_ours(call=EARLY):
    return "stages" in call()


@pytest.mark.parametrize("jac", [rosen_der, None, "3-point"])
@pytest.mark.parametrize("method", METHODS)
def test_it_has_the_methods_fields_with_their_types(method, jac):
    bounds = None if method in ("BFGS", None) else [(-2, 2)] * 2
    native, ours = both(partial(EARLY, method=method, jac=jac, bounds=bounds))
    assert ours.success and "stages" in ours and set(native) <= set(ours)
    assert ours.status == (1 if method == "trust-constr" else 0)
    assert_allclose(ours.x, 1, atol=1e-5)
    assert type(ours.get("hess_inv", 0)) is type(native.get("hess_inv", ours.get("hess_inv", 0)))
    assert np.shape(ours.jac[0]) == np.shape(native.jac[0])


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_has_the_methods_status(method):
    options = {"maxfun": 3} if method == "TNC" else {"maxiter": 2}
    native, ours = both(partial(EARLY, method=method, jac=rosen_der, options=options))
    assert not ours.success and ours.status == native.status


def test_an_infeasible_problem_has_slsqps_status():
    rows = so.LinearConstraint([[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1])
    with patch_scipy():
        assert EARLY(constraints=rows).status == 4
        assert EARLY(constraints=rows, method="trust-constr").status == 4


@pytest.mark.parametrize("method", ["SLSQP", "L-BFGS-B", "BFGS", "TNC"])
def test_a_callback_gets_the_point_and_its_value_is_ignored(method):
    seen = []
    with patch_scipy():
        result = EARLY(method=method, callback=lambda x, other=None: seen.append(other) or True)
    assert result.success and seen == [None] * result.nit


def test_a_callback_stops_a_solve_as_under_the_method():
    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    for method, callback in (("BFGS", stop), ("trust-constr", lambda x, state: state.nit > 1)):
        native, ours = both(partial(EARLY, method=method, callback=callback))
        assert (ours.status, ours.success) == (native.status, False)
    states = []
    with patch_scipy():
        EARLY(method="trust-constr", callback=lambda x, state=None: states.append(state))
    assert states[0].jac == [] and "tr_radius" in states[0]


def test_what_the_method_cannot_use_is_ignored_with_a_warning():
    with patch_scipy(), pytest.warns(RuntimeWarning, match="bounds") as caught:
        result = EARLY(method="BFGS", bounds=[(-2, 0)] * 2, hess=lambda x: 1 / 0)
    assert_allclose(result.x, 1, atol=1e-5)
    assert caught[0].filename == __file__


OLDER = {
    "slsqp": partial(so.fmin_slsqp, rosen, X0, ieqcons=[lambda x: 1 - x @ x], iprint=0, acc=1e-12),
    "slsqp, full": partial(
        so.fmin_slsqp, rosen, X0, f_eqcons=lambda x: [x[0] - 0.5], disp=0, full_output=True,
        fprime_eqcons=lambda x: [[1.0, 0]], bounds=[(-2, 2)] * 2, acc=1e-12,
    ),
    "l_bfgs_b": partial(so.fmin_l_bfgs_b, lambda x, a: (a + rosen(x), rosen_der(x)), X0, args=[0]),
    "l_bfgs_b, by values": partial(so.fmin_l_bfgs_b, rosen, X0, approx_grad=True, m=5, factr=10),
    "bfgs": partial(so.fmin_bfgs, rosen, X0, disp=False),
    "bfgs, path": partial(so.fmin_bfgs, rosen, X0, rosen_der, disp=0, retall=True),
    "bfgs, full": partial(so.fmin_bfgs, rosen, X0, rosen_der, disp=0, full_output=1, retall=1),
    "tnc": partial(so.fmin_tnc, rosen, X0, rosen_der, bounds=[(-2, 0.5), (None, 2)], disp=0),
}  # fmt: skip


@pytest.mark.parametrize("name", OLDER)
def test_the_older_functions_return_what_they_did(name, capsys):
    native, ours = both(OLDER[name])
    native, ours = ((r if isinstance(r, tuple) else (r,)) for r in (native, ours))
    assert_allclose(ours[0], native[0], atol=1e-3)
    assert not np.array_equal(ours[0], native[0]) and not capsys.readouterr().out
    for own, theirs in zip(ours, native, strict=True):
        assert isinstance(own, type(theirs)) or (np.isscalar(own) and np.isscalar(theirs))
        assert not isinstance(own, dict) or own.keys() == theirs.keys()


def test_blocks_nest_and_their_options_override_the_calls():
    with patch_scipy(maxiter=3, return_all=True):
        with patch_scipy(maxiter=1):
            inner = EARLY(options={"maxiter": 50})
        assert (inner.nit, len(inner.allvecs), EARLY().nit) == (1, 2, 3)
    assert not is_ours()


def test_nothing_is_left_after_an_exception():
    def facts():
        functions = [getattr(so, name) for name in interception.NAMES]
        return [(f, f.__code__, f.__kwdefaults__, dict(vars(f))) for f in functions]

    before, signature = facts(), inspect.signature(minimize)
    with pytest.raises(KeyError), patch_scipy():
        assert is_ours() and inspect.signature(minimize) == signature
        raise KeyError
    assert facts() == before and not is_ours()


def test_two_threads_may_overlap():
    inside, release = threading.Event(), threading.Event()

    def other():
        with patch_scipy():
            inside.set()
            release.wait(10)
            return is_ours()

    with ThreadPoolExecutor(1) as pool:
        with patch_scipy():
            future = pool.submit(other)
            inside.wait(10)
        assert not is_ours()
        release.set()
        assert future.result()


def test_a_task_has_the_block_in_which_it_was_made_until_that_ends():
    async def later():
        first = is_ours()
        await asyncio.sleep(0)
        with patch_scipy(maxiter=50):
            return first, "allvecs" in EARLY()

    async def program():
        with patch_scipy(return_all=True):
            task = asyncio.create_task(later())
            await asyncio.sleep(0)
        return await task

    assert asyncio.run(program()) == (True, False)


def test_the_solvers_own_fallbacks_stay_scipys(monkeypatch):
    names = []

    call = Switch.__call__
    monkeypatch.setattr(Switch, "__call__", lambda *a: names.append(a[1]) or call(*a))
    with patch_scipy(fallback=["sqp", "augmented-lagrangian"]):
        result = EARLY(constraints={"type": "eq", "fun": lambda x: np.exp(x[0]) + x @ x + 1})
    assert {"sqp", "augmented-lagrangian"} & set(result.stages) and names == ["minimize"]


def test_a_model_that_minimises_is_switched_in_workers_too():
    def outer(x):
        inner = minimize(lambda v: 1e-9 * (v[0] - x[0]) ** 2, [0.0])  # SciPy's BFGS stays at 0
        return (inner.x[0] - 2) ** 2 + (x[1] - 1) ** 2

    with ThreadPoolExecutor(2) as pool, patch_scipy():
        result = minimize(outer, [0.5, 0.5], options={"workers": pool.map})
    assert_allclose(result.x, [2, 1], atol=1e-3)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="'maxiter'"), patch_scipy(maxiter=-1):
        pass
    with patch_scipy():
        with pytest.raises(TypeError, match="x0"):
            minimize(rosen)
        with pytest.raises(ValueError, match="Unknown solver"):
            EARLY(method="newton")


def test_a_scipy_that_cannot_be_patched_is_a_clear_error(monkeypatch):
    monkeypatch.setitem(interception._FUNCTIONS, "fmin_tnc", partial(print))
    with pytest.raises(RuntimeError, match="fmin_tnc cannot be patched"), patch_scipy():
        pass
    assert not is_ours()


def test_options_that_the_method_forgives():
    with patch_scipy():
        assert EARLY(method="TNC", options={"maxiter": 2}).success
        assert EARLY(method="L-BFGS-B", options={"maxfun": 0}).status == 1
