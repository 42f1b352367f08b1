"""Runs a case in a fresh interpreter, which imports `scipy_ipm` itself."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import textwrap

PRELUDE = """\
import os, sys
import numpy as np
import scipy.optimize as so
from scipy import sparse

def minimize(*args, **kwargs):
    from scipy_ipm import ripopt_method
    return so.minimize(*args, method=ripopt_method, **kwargs)
"""


def run_script(*parts, files=None, threads=1):
    """Run the text as `python -c` does, in a new folder. It must exit with 0 within 15 s."""
    code = PRELUDE + "".join(textwrap.dedent(part) for part in parts)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        for name, text in (files or {}).items():
            with open(os.path.join(folder, name), "w") as file:
                file.write(textwrap.dedent(text))
        env = dict(
            os.environ,
            PYTHONDONTWRITEBYTECODE="1",
            OMP_NUM_THREADS=str(threads),
            OPENBLAS_NUM_THREADS=str(threads),
            PYTHONPATH=os.pathsep.join([folder, *map(os.path.abspath, sys.path)]),
        )
        process = subprocess.Popen(
            [sys.executable, "-c", code],
            cwd=folder,
            env=env,
            stdout=log,
            stderr=log,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            status = process.wait(15)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # the script's own group, workers included
            process.wait()
        assert status is not None, "still running after 15 s"
        log.seek(0)
        assert status == 0, (log.read().strip().splitlines() or [f"exit code {status}"])[-1]


def run_file(source, *before):
    """Run a script with its output in a pipe, buffered as it is by default."""
    env = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    env["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    with tempfile.TemporaryDirectory() as folder:
        with open(os.path.join(folder, "study.py"), "w") as file:
            file.write(textwrap.dedent(source))
        command = [sys.executable, *before, "study.py"]
        return subprocess.run(
            command, capture_output=True, text=True, cwd=folder, env=env, timeout=60
        )
