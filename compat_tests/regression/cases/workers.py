"""The option `workers`."""

import os
import select
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from signal import SIGTERM

import numpy as np

from tests.scripts import run_file, run_script

MODEL = {
    "model.py": """
    import multiprocessing, os, time
    import numpy as np

    class MeshError(Exception):
        def __init__(self, cell, reason):
            super().__init__(f"cell {cell}: {reason}")

    def bowl(x, *unused):
        return (x - 2) @ (x - 2)

    def dies_in_a_worker(x):
        if multiprocessing.parent_process() is not None:
            os._exit(1)
        return bowl(x)

    def fails_off_the_start(x):
        if np.any(x != 1):
            raise MeshError(7, "inverted")
        return bowl(x)

    def slow(x):
        with open("calls", "a") as file:
            file.write(".")
        time.sleep(0.2)
        return bowl(x)

    def needs_strict_arithmetic(x):
        assert np.geterr()["divide"] == "raise", f"divide is {np.geterr()['divide']!r}"
        return bowl(x)
"""
}


def case_workers_one_dies(minimize):
    """When a worker process dies, the solve raises or goes on; it does not wait for ever."""
    run_script(
        """
        import model, scipy_ipm
        try:
            res = minimize(model.dies_in_a_worker, np.ones(3), options={"workers": 2})
        except Exception:
            pass
        else:
            assert not res.success or np.allclose(res.x, 2)
    """,
        files=MODEL,
    )


def case_workers_exception_with_two_arguments(minimize):
    """An exception that cannot be unpickled still reaches the caller, at least by name."""
    run_script(
        """
        import model, traceback
        try:
            minimize(model.fails_off_the_start, np.ones(3), options={"workers": 2})
        except Exception:
            assert "MeshError" in traceback.format_exc()
        else:
            raise AssertionError("the exception was lost")
    """,
        files=MODEL,
    )


INTERACTIVE = """
    import multiprocessing
    multiprocessing.set_start_method(start_method)

    def bowl(x):
        return (x - 2) @ (x - 2)

    try:
        res = minimize(bowl, np.ones(3), options={"workers": 2})
    except Exception as error:
        assert "workers" in str(error), repr(error)
    else:
        assert res.success and np.allclose(res.x, 2)
"""


def case_workers_interactive_function_spawn(minimize):
    """A function typed at the prompt, which workers cannot import, is solved or refused."""
    run_script("start_method = 'spawn'\n", INTERACTIVE)


def case_workers_interactive_function_forkserver(minimize):
    """Such a function is also solved or refused under forkserver, Python 3.14's default."""
    run_script("start_method = 'forkserver'\n", INTERACTIVE)


def case_workers_keep_max_time(minimize):
    """`max_time` stops a parallel gradient of 60 slow calls part of the way through."""
    run_script(
        """
        import model
        res = minimize(model.slow, np.ones(60), options={"workers": 2, "max_time": 1.0})
        assert res.status == 11, res.message
        calls = os.path.getsize("calls")
        assert calls <= 25, f"{calls} calls of 0.2 s on 2 workers for max_time=1"
    """,
        files=MODEL,
    )


def case_workers_keep_errstate(minimize):
    """The caller's `np.errstate` holds for the function in a worker, as it does without one."""
    run_script(
        """
        import model
        for workers in (1, 2):
            with np.errstate(divide="raise"):
                res = minimize(model.needs_strict_arithmetic, np.ones(3),
                               options={"workers": workers})
            assert res.success
    """,
        files=MODEL,
    )


def case_workers_unpicklable_arguments(minimize):
    """What pickle refuses with a ValueError or a RuntimeError is differenced in the caller."""
    run_script(
        """
        import ctypes, multiprocessing, model
        for handle in (ctypes.pointer(ctypes.c_int(1)), multiprocessing.Lock()):
            res = minimize(model.bowl, np.ones(3), args=(handle,), options={"workers": 2})
            assert res.success and np.allclose(res.x, 2)
    """,
        files=MODEL,
    )


def case_workers_take_lambdas(minimize):
    with tempfile.TemporaryDirectory() as folder:
        visit = lambda: (Path(folder, str(os.getpid())).touch(), time.sleep(0.002))  # noqa: E731
        res = minimize(
            lambda x: visit() and np.sum(np.cosh(x - x.mean() / 2 - 1)),
            np.zeros(12),
            constraints={"type": "ineq", "fun": lambda x: 20 - x @ x},
            options={"workers": 2},
        )
        assert res.success and len(os.listdir(folder)) == 3


def case_workers_end_on_a_system_without_pgrep(minimize):
    """loky kills workers through psutil or pgrep.

    With neither, the program must still end, and its workers too.
    """
    script = """
import os, sys
sys.modules["psutil"] = None
from scipy.optimize import minimize
from scipy_ipm import ripopt_method
os.environ["PATH"] = ""
minimize(lambda x: ((x - 1) ** 2).sum(), [0.0] * 4, method=ripopt_method, options={"workers": 2})
print("solved", flush=True)
"""
    job = subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, start_new_session=True
    )
    try:
        assert job.stdout.readline() == b"solved\n"
        assert select.select([job.stdout], [], [], 5)[0], "the program or its workers do not end"
    finally:
        os.killpg(
            job.pid, SIGTERM
        )  # the group that this case started; its leader is not yet reaped
        job.wait()


def case_workers_keep_what_the_model_prints(minimize):
    """After a normal end, the lines that the model printed in the workers are in the log."""
    done = run_file("""
from scipy.optimize import minimize
from scipy_ipm import ripopt_method
def model(x):
    print("call")
    return ((x - 1) ** 2).sum()
print("nfev", minimize(model, [0.0] * 4, method=ripopt_method, options={"workers": 2}).nfev)
""")
    calls = int(done.stdout.split("nfev")[1].split()[0])
    assert done.stdout.count("call") >= calls, (
        f"{done.stdout.count('call')} lines for {calls} calls"
    )


def case_workers_end_when_the_program_is_terminated(minimize):
    """After SIGTERM, as from `kill` or a scheduler, no worker may keep running and hold the output
    pipe.
    """
    script = """
import time, numpy as np, scipy.optimize as so, scipy_ipm
def wait(x):
    print("solving", flush=True)
    time.sleep(30)
so.minimize(lambda x: so.rosen(x), np.zeros(4), method=scipy_ipm.ripopt_method,
            callback=wait, options={"workers": 2})
"""
    job = subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, start_new_session=True
    )
    try:
        assert job.stdout.readline() == b"solving\n"
        job.terminate()
        assert select.select([job.stdout], [], [], 4)[0], "the workers outlive their program"
    finally:
        os.killpg(
            job.pid, SIGTERM
        )  # the group that this case started; its leader is not yet reaped
        time.sleep(0.1)
        job.wait()


def case_workers_that_hang_do_not_outlast_max_time(minimize):
    """One hangs in our processes, and then one in a pool of the user's."""
    run_script("""
        import multiprocessing, threading, time
        from concurrent.futures import ThreadPoolExecutor
        program, released = (os.getpid(), threading.get_ident()), []

        def model(x):
            while (os.getpid(), threading.get_ident()) != program and x[1] != 1 and not released:
                time.sleep(0.01)
            return (x - 2) @ (x - 2)

        with ThreadPoolExecutor(2) as pool:
            for workers, seconds in (2, 3.0), (pool.map, 0.2):
                res = minimize(model, np.ones(3), options={"workers": workers, "max_time": seconds})
                assert res.status == 11 and not multiprocessing.active_children(), res.message
            released.append(True)
    """)
