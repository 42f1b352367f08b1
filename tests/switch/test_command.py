"""`python -m scipy_ipm`."""

import os
import subprocess
import sys
import textwrap
from multiprocessing import get_all_start_methods

import numpy as np
import pytest
import scipy.optimize as so

from scipy_ipm.interception import intercepting
from scipy_ipm.switch.audit import Audit

PROGRAM = """
    import sys, threading, time
    from scipy.optimize import minimize
    import helper

    def late():
        time.sleep(0.2)
        print(round(minimize(helper.faint, [0.0]).x[0], 3), sys.argv[1:], __name__)

    threading.Thread(target=late).start()
    raise KeyError("the program's own")
"""


def run(folder, *words):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-m", "scipy_ipm", *words]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=60
    )


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "study.py").write_text(textwrap.dedent(PROGRAM))
    (tmp_path / "code" / "helper.py").write_text("def faint(x): return 1e-9 * (x[0] - 2) ** 2")
    return tmp_path


def test_a_script_with_its_threads_arguments_and_failure(folder):
    done = run(folder, "code/study.py", "--verify", "-m", "--", "-h")
    assert done.stdout == "2.0 ['--verify', '-m', '--', '-h'] __main__\n"
    assert done.returncode == 1 and "the program's own" in done.stderr


def test_a_module_is_checked_after_its_threads_have_ended(folder):
    done = run(folder / "code", "--verify", "-m", "study", "3")
    assert done.stdout.startswith("0.0 ") and done.returncode == 1
    assert "study.py:8: bfgs reported success" in done.stderr and "lower by 4e-09" in done.stderr


def test_a_missing_script_is_named(folder):
    done = run(folder, "absent.py")
    assert done.returncode == 2 and "absent.py" in done.stderr


def faint(x):
    return 1e-9 * (x[0] - 2) ** 2


@pytest.mark.parametrize(
    "call",
    [
        lambda: so.minimize(faint, [0.0], method="L-BFGS-B").x,
        lambda: so.fmin_slsqp(faint, [0.0], iprint=0),
        lambda: so.fmin_bfgs(faint, [0.0], disp=0),
        lambda: so.fmin_bfgs(faint, [0.0], disp=0, retall=True)[0],
        lambda: so.fmin_l_bfgs_b(faint, [0.0], approx_grad=True)[0],
        lambda: so.fmin_tnc(faint, [0.0], approx_grad=True, disp=0, pgtol=1e-5)[0],
    ],
)
def test_each_function_keeps_its_answer_and_is_reported(call):
    native = call()
    with intercepting(audit := Audit()):
        assert np.array_equal(call(), native)
    assert f"{__file__}:" in audit.report() and "1 were at no minimum" in audit.report()


def test_the_model_is_left_at_the_programs_answer_and_loops_are_summed_up():
    last = []

    def model(x):
        last[:] = [x.copy()]
        return faint(x)

    with intercepting(audit := Audit()):
        for start in (0.0, 1.0, 2.0):
            result = so.minimize(model, [start])
            assert np.array_equal(last[0], result.x)
        so.minimize(so.rosen, [0.0, 0.0], options={"maxiter": 1})
        so.minimize(so.rosen, [0.0, 0.0], method="Nelder-Mead", tol=1e-8)
    first, summary = audit.report().splitlines()
    assert "worst of 2 among 3" in first and "of 4 claims" in summary


def test_a_model_that_fails_under_the_test_does_not_end_the_program():
    calls = []

    def model(x):
        calls.append(x)
        assert len(calls) < 4
        return faint(x)

    with intercepting(audit := Audit()):
        assert so.minimize(model, [0.0]).success
    assert "AssertionError" in audit.report() and "1 could not be tested" in audit.report()


WORKERS = """
    import atexit, logging, multiprocessing, os, pickle, sys
    from scipy.optimize import minimize

    class Answer:
        pass

    def model(x):
        logging.warning("called")
        return 1e-9 * (x[0] - 2) ** 2

    def work(_):
        minimize(lambda x: 1e-9 * (x[0] - 2) ** 2, [0.0])
        return Answer()

    if __name__ == "__main__":
        logging.basicConfig(stream=sys.stdout)
        with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
            print(type(pool.map(work, [0])[0]) is Answer, os.path.isabs(__file__))
        minimize(model, [0.0], bounds=zip([-1], [0]))
        atexit.register(lambda: print(len(pickle.dumps(Answer()))))
"""


@pytest.mark.parametrize("start", sorted({"spawn", "fork"} & {*get_all_start_methods()}))
def test_a_checked_program_prints_what_it_does_alone(tmp_path, start):
    (tmp_path / "study.py").write_text(textwrap.dedent(WORKERS))
    command = [sys.executable, "study.py", start]
    alone = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    done = run(tmp_path, "--verify", "study.py", start)
    assert done.stdout == alone.stdout and "0 were at no minimum and 0 could" in done.stderr
    assert ("study.py:13" in done.stderr) == (start == "fork")
