"""`python -m scipy_ipm` runs any program, and with `--verify` changes nothing in it."""

import subprocess
import sys
import tempfile
import zipapp
from pathlib import Path

from tests.scripts import run_file


def case_verify_flag_leaves_the_programs_output(minimize):
    """A program with a seeded Generator and a record of its best point prints the same when it is
    only checked.
    """
    script = """
import numpy as np
from scipy.optimize import minimize
rng, seen = np.random.default_rng(0), []
def cost(x):
    seen.append(((x[0] - 2) ** 2 + 1 + 1e-13 * rng.normal(), x[0]))
    return seen[-1][0]
minimize(cost, [0.0], method="Nelder-Mead")
print(len(seen), rng.normal(), min(seen))
"""
    plain, checked = run_file(script).stdout, run_file(script, "-m", "scipy_ipm", "--verify").stdout
    assert plain == checked, f"{plain[:30]} became {checked[:30]}"


def case_verify_flag_survives_a_model_that_exits(minimize):
    """The simulator quits on a range that only the check visits; the program must still save its
    result.
    """
    script = """
import sys
from scipy.optimize import minimize
def cost(x):
    if abs(x[0]) > 1.5:
        sys.exit("simulator: out of range")
    return 1e-9 * (x[0] - 2) ** 2
minimize(cost, [0.0])
print("saved")
"""
    done = run_file(script, "-m", "scipy_ipm", "--verify")
    assert (done.returncode, done.stdout) == (0, "saved\n"), done.stderr[:40]


def case_verify_flag_survives_a_silenced_stdout(minimize):
    """`redirect_stdout(None)` is a common way to silence a solver, and `print` accepts it."""
    script = """
from contextlib import redirect_stdout
from scipy.optimize import minimize, rosen
with redirect_stdout(None):
    minimize(rosen, [0.0, 0.0])
print("saved")
"""
    done = run_file(script, "-m", "scipy_ipm", "--verify")
    assert (done.returncode, done.stdout) == (0, "saved\n"), done.stderr.splitlines()[-2]


def case_verify_keeps_the_output_of_compiled_code(minimize):
    """--verify neither drops nor adds lines that the program writes through C's buffered stdout."""
    source = """
import ctypes, sys
import numpy as np
from scipy.optimize import minimize, rosen
printf = (ctypes.cdll.msvcrt if sys.platform == "win32" else ctypes.CDLL(None)).printf
def model(x):
    printf(b"simulator: one run " + b"." * 70 + b"\\n")
    return rosen(x)
printf(b"HEADER\\n")
minimize(model, np.ones(5), jac=lambda x: 0 * x)
"""
    plain, checked = run_file(source).stdout, run_file(source, "-m", "scipy_ipm", "--verify").stdout
    assert checked == plain, f"{len(checked.splitlines())} lines for {len(plain.splitlines())}"


def case_the_command_runs_a_folder_and_a_zipapp(minimize):
    """Python runs a folder or an archive that holds __main__.py as a script."""
    with tempfile.TemporaryDirectory() as folder:
        (app := Path(folder, "app")).mkdir()
        (app / "__main__.py").write_text("print('ran')")
        zipapp.create_archive(app, archive := Path(folder, "app.pyz"))
        for program in (app, archive):
            done = subprocess.run(
                [sys.executable, "-m", "scipy_ipm", program], capture_output=True, text=True
            )
            assert done.stdout == "ran\n", done.stderr.splitlines()[-1][:70]
