"""SciPy's own tests of SLSQP and trust-constr, and the cases that their users report."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.optimize

from compat_tests.regression.cases import all_cases
from scipy_ipm import ripopt_method

# Earlier versions of SciPy have fewer tests.
FEWEST = 300 if tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 17) else 180
CASES = all_cases()


def minimize(fun, x0, args=(), **others):
    return scipy.optimize.minimize(fun, x0, args, ripopt_method, **others)


@pytest.mark.parametrize("name", CASES)
def test_case(name):
    CASES[name](minimize)


def test_scipy_suite():
    root = Path(__file__).parents[2]
    run = subprocess.run(
        [sys.executable, "compat_tests/regression/scipy_suite.py"],
        cwd=root,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert int(re.search(r"(\d+) passed, 0 failed", run.stdout)[1]) > FEWEST
