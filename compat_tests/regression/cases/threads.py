"""Threads, and the caller's state."""

import contextvars
import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.optimize import (
    rosen,
)

from tests.scripts import run_script

from .helpers import quadratic


def case_feral_solve_in_a_thread_leaves_no_error(minimize):
    """What a solve in one thread leaves behind can be collected quietly in another."""

    def stop(x):
        raise KeyError("the user's own error")

    def solve(callback):
        return minimize(
            x0=[0.5, 0.5],
            bounds=[(0, 1)] * 2,
            callback=callback,
            options={"linear_solver": "feral"},
            **quadratic(np.eye(2), [-2, 1], 2),
        )

    errors, hook = [], sys.unraisablehook
    sys.unraisablehook = lambda unraisable: errors.append(str(unraisable.exc_value))
    try:
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(solve, None).result().success
            assert isinstance(pool.submit(solve, stop).exception(), KeyError)
        gc.collect()
    finally:
        sys.unraisablehook = hook
    assert not errors, errors[0]


MEDIUM = """
    def solve_medium(n=450):
        target = np.sin(np.arange(n))
        res = minimize(lambda x: (x - target) @ (x - target), np.zeros(n),
                       jac=lambda x: 2 * (x - target), bounds=so.Bounds(-0.5, 0.5),
                       constraints=so.LinearConstraint(np.ones((1, n)), 1, 1),
                       options={"quasi_newton": "lbfgs"})
        assert res.success
"""


def case_concurrent_solves_leave_openmp_as_found(minimize):
    """Solves in threads do not switch off the OpenMP that scikit-learn or CasADi bundles."""
    run_script(
        MEDIUM,
        """
        import ctypes, glob
        from concurrent.futures import ThreadPoolExecutor
        # In these older runtimes the number of active levels is one setting for all threads.
        paths = [path for folder in sys.path for wheel in ("scikit_learn.libs", "casadi")
                 for path in glob.glob(os.path.join(folder, wheel, "libgomp*"))]
        assert paths, "this case needs scikit-learn or casadi to be installed"
        runtime = ctypes.CDLL(paths[0])
        before = runtime.omp_get_max_active_levels()
        solve_medium()
        sys.setswitchinterval(1e-4)
        for _ in range(6):
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(solve_medium, [450] * 4))
            after = runtime.omp_get_max_active_levels()
            assert after == before, f"max_active_levels went from {before} to {after}"
    """,
    )


def case_interrupt_while_limiting_threads(minimize):
    """After Ctrl-C at any moment of limiting the pools, they and later solves are as before."""
    run_script(
        MEDIUM,
        """
        import threadpoolctl
        solve_medium()
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
        found, calls, interrupt_at = [pool.num_threads for pool in pools], [], 0

        def watched(method):
            def call(pool, *count):
                calls.append(count)
                if len(calls) == interrupt_at:
                    raise KeyboardInterrupt
                return method(pool, *count)
            return call

        for kind in {type(pool) for pool in pools}:
            kind.get_num_threads = watched(kind.get_num_threads)
            kind.set_num_threads = watched(kind.set_num_threads)

        def limits_the_pools(moment=0):
            global interrupt_at
            calls.clear()
            interrupt_at = moment
            try:
                solve_medium()
            except KeyboardInterrupt:
                pass
            interrupt_at = 0
            return (1,) in calls

        usual = limits_the_pools()
        for moment in range(1, min(len(calls) // 2, 12)):
            limits_the_pools(moment)
            assert [pool.num_threads for pool in pools] == found, "the pools stay limited"
            assert limits_the_pools() == usual, "later solves no longer limit the pools"
    """,
        threads=2,
    )


def case_context_variable_reaches_the_caller(minimize):
    """What the function stores in a ContextVar is there afterwards, as with SciPy's methods."""
    calls = contextvars.ContextVar("calls", default=0)

    def fun(x):
        calls.set(calls.get() + 1)
        return rosen(x)

    res = minimize(fun, [0.5, 0.5])
    assert calls.get() == res.nfev, f"the caller sees {calls.get()} of {res.nfev} calls"


def case_other_threads_can_still_limit_blas(minimize):
    """threadpoolctl 3.8 lets only the first thread that limits OpenBLAS do so afterwards."""
    run_script("""
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info, threadpool_limits

        def limited():
            with threadpool_limits(3):
                return [p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"]

        H = np.eye(500) + 1
        with ThreadPoolExecutor(1) as other:
            other.submit(threadpool_limits, 2).result()
            before = other.submit(limited).result()
            minimize(lambda x: x @ H @ x / 2, np.ones(500), jac=H.dot, hess=lambda x: H)
            assert other.submit(limited).result() == before
    """)


def case_context_variables_reach_worker_threads(minimize):
    centre = contextvars.ContextVar("centre", default=1.0)
    centre.set(3.0)
    with ThreadPoolExecutor(2) as pool:
        res = minimize(
            lambda x: np.sum((x - centre.get()) ** 2), [0.0, 0.0], options={"workers": pool.map}
        )
    assert res.success and np.allclose(res.x, 3, atol=1e-4)
