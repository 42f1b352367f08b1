"""A solve leaves no threads that would hang a forked process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_forked_after_a_small_sparse_solve_can_solve(cholmod):
    script = """
import os, signal
from scipy.optimize import minimize
from scipy_ipm import ripopt_method
from compat_tests.benchmarks.paths import Shape, program
problem = program(Shape(220, 110, 55, 10, 10))
assert minimize(**problem, method=ripopt_method).linear_solver == "cholmod"
if not os.fork():
    signal.alarm(60)
    os._exit(int(minimize(**problem, method=ripopt_method).status))
assert not os.wait()[1]
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
