"""SciPy's own tests of SLSQP and trust-constr, and the cases that their users report."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from scipy.optimize import minimize

from compat_tests import user_cases
from scipy_ipm import ripopt_method

CASES = [name for name in vars(user_cases) if name.startswith("case_")]


@pytest.mark.parametrize("name", CASES)
def test_user_case(name):
    getattr(user_cases, name)(partial(minimize, method=ripopt_method))


def test_scipy_suite():
    root = Path(__file__).parents[1]
    run = subprocess.run(
        [sys.executable, "compat_tests/scipy_suite.py"], cwd=root, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert int(re.search(r"(\d+) passed, 0 failed", run.stdout)[1]) > 300
