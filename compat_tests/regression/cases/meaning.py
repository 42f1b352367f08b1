"""Switching keeps what a program's tolerances, options and arguments mean."""

import asyncio
import contextlib
import io
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize as so
from scipy.optimize import rosen, rosen_der

import scipy_ipm

X0 = np.array([-1.2, 1.0])


def dispatch(seed):
    """Eight generators meet a demand, at a cost of about 50,000."""
    rng = np.random.default_rng(seed)
    a, c = rng.uniform(10, 40, 8), rng.uniform(0.02, 0.2, 8)
    return dict(
        fun=lambda p: 5000 + a @ p + c @ p**2 + 1e-4 * np.sum(p**3),
        x0=np.full(8, 150.0),
        bounds=[(0, 400)] * 8,
        constraints=so.LinearConstraint(np.ones(8), 1200, 1200),
    )


def case_one_argument_switch_keeps_an_absolute_ftol(minimize):
    """A program asks SLSQP for a cost of 50,000 to the dollar.

    Changing `method` must not return the start.
    """
    model = dispatch(1)
    best = minimize(**model).fun
    for loose in {"options": {"ftol": 1.0}}, {"tol": 0.5}:
        res = minimize(**model, **loose)
        assert res.success and res.fun - best < 10, f"{loose}: {res.fun - best:.0f} too high"


def case_patch_keeps_a_tolerance_of_one_dollar(minimize):
    """SLSQP's `ftol` is absolute: on a cost of 50,000, ftol=1 ends within about a dollar."""
    model = dispatch(0)
    best = minimize(**model).fun
    with scipy_ipm.patch_scipy():
        res = so.minimize(**model, method="SLSQP", options={"ftol": 1.0})
    assert res.fun - best < 10, (
        f"success={res.success}, {res.fun - best:.0f} too high after {res.nit} iterations"
    )


def both(call):
    native = call()
    with scipy_ipm.patch_scipy():
        return native, call()


def case_patch_keeps_gtol_a_bound_on_the_gradient(minimize):
    """gtol is absolute in BFGS, so gtol=1 on a large log-likelihood still asks for the minimum."""
    data = np.random.default_rng(0).normal(50, 3, 100_000)

    def cost(p):
        r = (data - p[0]) * np.exp(-p[1])
        slope = np.array([-r.sum() * np.exp(-p[1]), data.size - r @ r])
        return r @ r / 2 + data.size * p[1], slope

    for gtol in (1.0, 0.1):
        native, ours = both(
            lambda: so.minimize(cost, [40.0, 0.0], jac=True, method="BFGS", options={"gtol": gtol})
        )
        assert native.success and abs(native.jac).max() <= gtol
        assert ours.success and abs(ours.jac).max() <= gtol, (
            f"f={ours.fun:.0f}, natively {native.fun:.0f}"
        )


def case_patch_keeps_the_iteration_limit_of_lbfgsb(minimize):
    """L-BFGS-B allows 15,000 iterations by default, and solves this in about 4,900."""
    native, ours = both(
        lambda: so.minimize(rosen, np.zeros(1000), jac=rosen_der, method="L-BFGS-B")
    )
    assert native.success and native.fun < 1e-6
    assert ours.success and ours.fun < 1e-6, f"f={ours.fun:.0f} after {ours.nit} iterations"


def case_patch_keeps_complex_steps_from_a_nonlinear_constraint(minimize):
    """Under trust-constr jac='cs' is the objective's alone; a constraint keeps '2-point'."""
    for norm in (np.linalg.norm, lambda x: np.hypot(*x)):
        disc = so.NonlinearConstraint(norm, 0, 1)
        native, ours = both(
            lambda: so.minimize(rosen, X0, jac="cs", method="trust-constr", constraints=disc)
        )
        assert native.success
        assert ours.success and abs(ours.fun - native.fun) < 1e-4, f"status {ours.status}"


def case_patch_ignores_limits_and_tolerances_that_the_method_lacks(minimize):
    """SLSQP has no maxfun or gtol and BFGS no maxfev: SciPy warns, and solves without them."""
    for method, options in (
        ("SLSQP", {"maxfun": 20}),
        ("BFGS", {"maxfev": 20}),
        ("SLSQP", {"ftol": 1e-12, "gtol": 0.1}),
    ):
        native, ours = both(lambda: so.minimize(rosen, X0, method=method, options=options))
        assert native.success and native.fun < 1e-7
        assert ours.success and ours.fun < 1e-7, f"{method} {options}: f={ours.fun:.2g}"


def case_patch_takes_an_empty_dict_as_no_constraints(minimize):
    """constraints={} with no method, or with L-BFGS-B, means none."""
    for method in (None, "L-BFGS-B"):
        native, ours = both(lambda: so.minimize(rosen, X0, method=method, constraints={}))
        assert native.success and ours.success


def case_patch_takes_a_real_value_of_complex_type(minimize):
    """L-BFGS-B solves an objective such as vdot(r, r), whose type is complex, with a warning."""

    def cost(x):
        residual = x * (1 + 1j) - np.array([1, 2]) * (1 + 1j)
        return np.vdot(residual, residual)

    native, ours = both(lambda: so.minimize(cost, [0.0, 0.0], method="L-BFGS-B"))
    assert np.allclose(native.x, [1, 2], atol=1e-4) and np.allclose(ours.x, [1, 2], atol=1e-4)


def case_patch_is_silent_where_the_method_is(minimize):
    """fmin_bfgs with disp=None prints nothing, nor does L-BFGS-B with disp, from SciPy 1.15."""
    for call in (
        lambda: so.fmin_bfgs(rosen, X0, disp=None),
        lambda: so.minimize(rosen, X0, method="L-BFGS-B", options={"disp": -1}),
    ):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            both(call)
        assert not printed.getvalue()


def case_patch_points_warnings_at_the_caller(minimize):
    """A warning names the line that called minimize, also for a method that is left alone."""
    for keywords in (
        {"method": "Nelder-Mead", "jac": rosen_der},
        {"method": "BFGS", "options": {"typo": 1}},
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            both(lambda: so.minimize(rosen, X0, **keywords))
        native, ours = (Path(warning.filename).name for warning in caught)
        assert ours == native, ours


def case_patch_stays_in_its_own_asyncio_task(minimize):
    """A task that never opened a block must get neither our solver nor another task's `maxiter`."""

    async def patched():
        with scipy_ipm.patch_scipy(maxiter=1):
            await asyncio.sleep(0)

    async def plain():
        return so.minimize(so.rosen, [-1.2, 1.0], jac=so.rosen_der)

    async def both():
        return await asyncio.gather(patched(), plain())

    res = asyncio.run(both())[1]
    assert res.success and "stages" not in res, f"switched, and stopped after {res.nit} iteration"
