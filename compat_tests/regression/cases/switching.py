"""Switching a whole program, with `patch_scipy` or `python -m scipy_ipm`."""

import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import scipy.optimize as so
from scipy.optimize import minimize as bound_at_import

import scipy_ipm

from .analysis import EVEN, PORTFOLIO, WEIGHTS

SCRIPT = """
import sys
import numpy as np
from scipy.optimize import minimize
assert __name__ == "__main__" and sys.argv[1:] == ["--size", "3"]
good = minimize(lambda x: (x[0] - 1) ** 2 + 1, [3.0])
poor = minimize(lambda w: w @ (w * [1e-7, 2e-7, 4e-7]), np.ones(3) / 3, method="SLSQP",
                constraints={"type": "eq", "fun": lambda w: w.sum() - 1})
print(round(poor.x[0], 3))
sys.exit(7)
"""


def run_study(*flags):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.py").write_text(SCRIPT)
        command = [
            sys.executable,
            "-m",
            "scipy_ipm",
            *flags,
            str(Path(folder, "study.py")),
            "--size",
            "3",
        ]
        return subprocess.run(command, capture_output=True, text=True)


def case_patch_reaches_names_that_were_imported_earlier(minimize):
    with scipy_ipm.patch_scipy():
        inside = [f(x0=EVEN, method="SLSQP", **PORTFOLIO) for f in (so.minimize, bound_at_import)]
    after = bound_at_import(x0=EVEN, method="SLSQP", **PORTFOLIO)
    assert all(np.allclose(r.x, WEIGHTS, atol=1e-5) for r in inside) and np.allclose(
        after.x, EVEN, atol=1e-3
    )


def case_patch_leaves_derivative_free_methods_and_other_threads(minimize):
    results = []
    ready = threading.Event()
    other = threading.Thread(
        target=lambda: (
            ready.wait() and results.append(so.minimize(x0=EVEN, method="SLSQP", **PORTFOLIO))
        )
    )
    other.start()
    with scipy_ipm.patch_scipy():
        ready.set()
        other.join()
        simplex = so.minimize(so.rosen, [0.0, 0.0], method="Nelder-Mead")
    assert "final_simplex" in simplex and np.allclose(results[0].x, EVEN, atol=1e-3)


def case_patch_answers_in_the_named_methods_conventions(minimize):
    """trust-constr's success is status 1 or 2, and its `jac` lists the constraints' Jacobians."""
    row = so.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    native = so.minimize(so.rosen, [0.0, 0.0], method="trust-constr", constraints=row)
    with scipy_ipm.patch_scipy():
        ours = so.minimize(so.rosen, [0.0, 0.0], method="trust-constr", constraints=row)
    assert "stages" in ours and ours.status in (1, 2) and set(native) <= set(ours)
    assert isinstance(ours.jac, list) and np.allclose(ours.jac[0], native.jac[0], atol=1e-2)


def case_patch_reaches_the_older_functions(minimize):
    with scipy_ipm.patch_scipy():
        x = so.fmin_slsqp(PORTFOLIO["fun"], EVEN, f_eqcons=lambda w: [w.sum() - 1], iprint=0)
        y, value, info = so.fmin_l_bfgs_b(
            lambda v: 1e-9 * (v[0] - 2) ** 2, [0.0], approx_grad=True, bounds=[(-5, 5)]
        )
    assert np.allclose(x, WEIGHTS, atol=1e-5)
    assert abs(y[0] - 2) < 1e-3 and value < 1e-14 and info["warnflag"] == 0 and info["funcalls"] > 0


def case_a_script_runs_unchanged(minimize):
    done = run_study()
    assert (done.returncode, done.stdout.strip()) == (7, "0.571"), done.stderr


def case_a_script_is_only_checked(minimize):
    """Its own results stand, and the report points at the one call that ended wrongly."""
    done = run_study("--verify")
    assert (done.returncode, done.stdout.strip()) == (7, "0.333"), done.stderr
    assert "study.py:7" in done.stderr and "study.py:6" not in done.stderr
