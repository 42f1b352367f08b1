"""python -m compat_tests.benchmarks.downstream [--results DIR] [SUITE | NAME=MODULE,MODULE...]...

Runs test modules that installed libraries ship, natively and then with our solver, and prints the
comparison. The last line has the geometric means over the suites of their ratios to the native
methods. By default the six known suites run, which need the extras `test` and `clients`.

DIR keeps each suite's logs, pytest's output and, in NAME.txt, the comparison call by call. A native
log that is already there is reused.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import sysconfig
from pathlib import Path
from statistics import geometric_mean

import pytest

from .report import compare

SUITES = {
    "openmdao": ["openmdao.drivers.tests.test_scipy_optimizer"],
    "gp": ["sklearn.gaussian_process.tests.test_gpr", "sklearn.gaussian_process.tests.test_gpc"],
    "holtwinters": ["statsmodels.tsa.holtwinters.tests.test_holtwinters"],
    "arch": [
        "arch.tests.univariate.test_mean",
        "arch.tests.univariate.test_arch_in_mean",
        "arch.tests.univariate.test_rescale",
    ],
    "sklearn": [
        "sklearn.linear_model.tests.test_huber",
        "sklearn.neighbors.tests.test_nca",
        "sklearn.tests.test_calibration",
    ],
    "statsmodels": [
        "statsmodels.tsa.arima.estimators.tests.test_innovations",
        "statsmodels.multivariate.tests.test_ml_factor",
        "statsmodels.tsa.forecasting.tests.test_theta",
    ],
}
ENVIRONMENT = {
    "PYTHONPATH": str(Path(__file__).parents[3]),
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OPENMDAO_REPORTS": "0",
    "MPLBACKEND": "agg",
}


def run(modules, side, log, *flags):
    """Run the modules' tests in the log's folder, free of this project's settings for pytest."""
    command = [sys.executable, "-m", "pytest", "-q", "-c", os.devnull]
    # Outside the root, a test's id lacks its file, and namesakes would count as one.
    command += ["--rootdir", sysconfig.get_path("purelib")]
    command += ["-p", f"{__package__}.swap_plugin", "-p", "no:cacheprovider"]
    command += [f"--swap={side}", f"--swap-log={log.name}", *flags, "--pyargs", *modules]
    output = log.with_suffix(".out")
    with output.open("w") as file:
        done = subprocess.run(
            command, cwd=log.parent, env=os.environ | ENVIRONMENT, stdout=file, stderr=file
        )
    ran = pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED, pytest.ExitCode.NO_TESTS_COLLECTED
    if done.returncode not in ran:
        log.unlink(missing_ok=True)  # or it would be reused
        sys.exit(f"pytest could not run {', '.join(modules)}; see {output}")


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("suites", nargs="*", default=list(SUITES), help=", ".join(SUITES))
    parser.add_argument("--results", type=Path, default=Path("build/downstream"))
    args, suites = parser.parse_args(), []
    if unknown := [word for word in args.suites if "=" not in word and word not in SUITES]:
        parser.error(f"unknown suites {unknown}; choose from {list(SUITES)}")
    args.results.mkdir(parents=True, exist_ok=True)
    for word in args.suites:
        name, _, given = word.partition("=")
        modules = given.split(",") if "=" in word else SUITES[name]
        native, ours = (args.results / f"{name}.{side}.jsonl" for side in ("native", "ours"))
        if not native.exists():
            run(modules, "native", native)
        run(modules, "ours", ours, f"--swap-after={native.name}")
        with (args.results / f"{name}.txt").open("w") as file, contextlib.redirect_stdout(file):
            compare(native, ours)
        print(f"== {name}")
        suites.append(compare(native, ours, each_call=False))
    kept, passed, slow = (sum(s[key] for s in suites) for key in ("kept", "passed", "over time"))
    calls, seconds, median = (
        geometric_mean([s[key] for s in suites if key in s] or [float("nan")])
        for key in ("all calls", "all seconds", "median calls")
    )
    print(
        f"{kept} of {passed} tests kept, {slow} over time, "
        f"{sum(not s['passed'] for s in suites)} empty suites; "
        f"all calls {calls:.2f} all time {seconds:.2f} median calls {median:.2f}"
    )


if __name__ == "__main__":
    main()
