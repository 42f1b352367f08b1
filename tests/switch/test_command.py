"""`python -m scipy_ipm`."""

import os
import py_compile
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from multiprocessing import get_all_start_methods

import numpy as np
import pytest
import scipy.optimize as so

from scipy_ipm import ripopt
from scipy_ipm.interception import intercepting
from scipy_ipm.switch import trial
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


def run(folder, *words, ours=True, given=None):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, *["-m", "scipy_ipm"] * ours, *words]
    return subprocess.run(
        command,
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=60,
        input=given,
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


@contextmanager
def auditing(**tolerances):
    with closing(Audit(**tolerances)) as audit, intercepting(audit):
        yield audit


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
    with auditing() as audit:
        assert np.array_equal(call(), native)
    assert f"{__file__}:" in audit.report() and "1 were at no minimum" in audit.report()


def test_idle_workers_do_not_prevent_a_fork():
    so.minimize(so.rosen, [0.0, 0.0], method=ripopt, options={"workers": 2})
    with auditing() as audit:
        so.fmin_tnc(faint, [0.0], approx_grad=True, disp=0, pgtol=1e-5)
    assert "1 were at no minimum" in audit.report()


def test_loops_are_summed_up():
    with auditing() as audit:
        for start in (0.0, 1.0, 2.0):
            so.minimize(faint, [start])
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

    with auditing() as audit:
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


FACTS = "import sys; print(sys.argv, sys.path[0], __name__, __spec__ and __spec__.name)"


@pytest.mark.parametrize("words", [["-c", FACTS], ["-"], ["facts.pyc"], ["-mfacts"], ["."]])
def test_it_runs_what_python_runs(tmp_path, words):
    for name in ("facts.py", "__main__.py"):
        (tmp_path / name).write_text(FACTS)
    py_compile.compile(tmp_path / "facts.py", tmp_path / "facts.pyc")
    ours, plain = (run(tmp_path, *words, "--tol", ours=o, given=FACTS) for o in (True, False))
    assert "--tol" in plain.stdout and ours.stdout == plain.stdout.replace("/. ", " "), ours.stderr


def test_the_command_takes_the_tolerances_of_verify(tmp_path):
    code = "import scipy.optimize as so; so.minimize(lambda x: 1 + 1e-7 * (x[0] - 2) ** 2, [0.0])"
    for words, count in ([], 0), (["--atol", "1e-7"], 1), (["--tol=1e-7"], 1):
        assert f"{count} were at no" in run(tmp_path, "--verify", *words, "-c", code).stderr
    assert "--atol must be a positive" in run(tmp_path, "--verify", "--atol=0", "-c", code).stderr


KILN = """
    import numpy as np
    rng, runs, log = np.random.default_rng(0), [], open("kiln.log", "w")
    loads = open("loads.txt")

    def fuel(x):
        runs.append(rng.random())
        print(loads.readline(), file=log, flush=True)
        with open("runs.csv", "a") as file:
            print(x, file=file)
        np.savetxt("deck.txt", x)
        np.save(f"run{len(runs)}.npy", x)
        return 1e-9 * (float(np.loadtxt("deck.txt")) - 900) ** 2
"""
FIRING = """
    import pathlib, kiln
    from scipy.optimize import minimize
    minimize(kiln.fuel, [850.0])
    print(kiln.rng.random(), kiln.runs, kiln.loads.read())
    print([(file.name, file.read_bytes()) for file in sorted(pathlib.Path().glob("*.*"))])
"""


def test_a_models_module_and_files_stay_as_they_were(tmp_path):
    for name in ("checked", "plain"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "kiln.py").write_text(textwrap.dedent(KILN))
        (tmp_path / name / "loads.txt").write_text("\n".join(map(str, range(9000))))
    checked = run(tmp_path / "checked", "--verify", "-c", textwrap.dedent(FIRING))
    plain = run(tmp_path / "plain", "-c", textwrap.dedent(FIRING), ours=False)
    assert checked.stdout == plain.stdout != "" and "1 were at no minimum" in checked.stderr


CENTRE = [2.0]


def shifted(x):
    return 1e-9 * (x[0] - CENTRE[0]) ** 2


def test_beside_other_threads_a_pickled_copy_is_tested_or_the_report_says_why_not():
    calls, lock = [], threading.Lock()
    with ThreadPoolExecutor(1) as pool, auditing() as audit:
        pool.submit(int).result()
        result = so.minimize(lambda x: calls.append(x) or faint(x), [0.0])
        so.minimize(lambda x: lock and faint(x), [0.0])
        CENTRE[0] += 1  # A new process imports this module afresh.
        so.minimize(shifted, [0.0])
    copied, locked, changed, _ = audit.report().splitlines()
    assert len(calls) == result.nfev and "lower by 4e-09" in copied
    assert "no copy" in locked and "pickle" in locked and "other values" in changed


def test_a_copy_that_hangs_is_given_up(monkeypatch):
    monkeypatch.setattr(trial, "_LEAST_PATIENCE", 0.2)
    program = os.getpid()
    with auditing() as audit:
        so.minimize(lambda x: faint(x) if os.getpid() == program else threading.Event().wait(), [0])
    assert "crashed or hung" in audit.report()
