"""Problems with many variables, or with dense matrices."""

import numpy as np
from scipy import ndimage, optimize
from scipy.optimize import Bounds

from tests.scripts import run_script

from .helpers import close, counted


def case_budget_over_many_channels(minimize):
    """20,000 amounts with diminishing returns under 40 dense rows, and 1e12 for no limit."""
    run_script("""
        import resource
        from compat_tests.regression.cases.helpers import close
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # it may be the parent's
        rng = np.random.default_rng(3)
        use, price = rng.uniform(0, 1000, (40, 20_000)), rng.uniform(0.5, 1.5, 40)
        best = rng.uniform(1, 100, 20_000)
        gain = 2 * np.sqrt(best) * (price @ use)  # makes `best` stationary
        res = minimize(lambda x: -gain @ np.sqrt(x), np.ones(20_000),
                       jac=lambda x: -gain / 2 / np.sqrt(x), bounds=so.Bounds(0, 1e12),
                       constraints=so.LinearConstraint(use, ub=use @ best))
        assert res.success, res.message
        assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss <= max(1000 * 1024, before)
        close(res.fun, -gain @ np.sqrt(best))
    """)


def case_nonnegative_deblurring(minimize):
    """16,384 pixels with bounds and a gradient take at most three times L-BFGS-B's calls."""
    rng = np.random.default_rng(5)

    def blur(x):
        return ndimage.gaussian_filter(x.reshape(128, 128), 1.5, mode="wrap").ravel()

    seen = blur(1.0 * (rng.uniform(size=128**2) > 0.97)) + 0.002 * rng.normal(size=128**2)

    def misfit(x):
        r = blur(x) - seen
        return r @ r + 1e-3 * x @ x, 2 * blur(r) + 2e-3 * x

    problem = dict(x0=np.zeros(128**2), jac=True, bounds=Bounds(0, np.inf))
    want = optimize.minimize(
        misfit, method="L-BFGS-B", options={"ftol": 1e-13, "gtol": 1e-10}, **problem
    )
    res = minimize(counted(misfit, 3 * want.nfev), **problem)
    assert res.success
    close(res.fun, want.fun, rtol=1e-4)


def case_smoothing_with_hessian_products(minimize):
    """30,000 variables, a stiff penalty and a dense low-rank term, given as products alone."""
    run_script("""
        import resource
        from compat_tests.regression.cases.helpers import close, counted
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # it may be the parent's
        n, rng = 30_000, np.random.default_rng(4)
        D = sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n)).tocsr()
        G = rng.normal(size=(5, n)) / 10
        product = lambda v: v + 1e5 * (D.T @ (D @ v)) + G.T @ (G @ v)
        best = np.sin(np.linspace(0, 20, n))
        b = product(best)
        fun = counted(lambda x: (x - best) @ (product(x) - b) / 2 + 1, 100)
        res = minimize(fun, np.zeros(n), jac=lambda x: product(x) - b,
                       hessp=lambda x, v: product(v))
        assert res.success, res.message
        assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss <= max(1000 * 1024, before)
        close(res.fun, 1)
    """)
