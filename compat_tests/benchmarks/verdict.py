"""python -m compat_tests.benchmarks.verdict

The verdict's share of the calls and of the time, over the small problems that end in success.
"""

import time
import warnings
from functools import partial
from unittest import mock

import numpy as np

from scipy_ipm import ripopt_method
from scipy_ipm.solve import driver, gain, newton

from .settings import SECONDS, SUITE
from .yardstick import runner, solvers


def shares(problem, mode):
    """The verdict's calls and seconds, and the whole solve's; None unless that succeeds."""
    spent = np.zeros(2)

    def used():
        return np.array([problem.f.calls, time.process_time()])

    def measured(verdict, *arguments):
        before = used()
        try:
            return verdict(*arguments)
        finally:
            spent[:] += used() - before

    start = used()
    judge, test = partial(measured, driver.judge), partial(measured, gain.predicted_neighbourhood)
    with (
        mock.patch.object(driver, "judge", judge),
        mock.patch.object(newton, "judge", judge),
        mock.patch.object(gain, "predicted_neighbourhood", test),
    ):
        answer = solvers.through_minimize(ripopt_method, problem, mode, max_time=SECONDS)
    return (spent, used() - start) if answer.success else None


def main():
    warnings.simplefilter("ignore")
    problems = [runner.load(name) for name in SUITE]
    print("| mode | median calls | of the calls: median, total, worst | of the time: likewise |")
    print("| --- | --- | --- | --- |")
    for mode in solvers.MODES:
        own, whole = np.array([s for p in problems if (s := shares(p, mode))]).swapaxes(0, 1)
        parts = np.array(
            [np.median(own / whole, 0), own.sum(0) / whole.sum(0), (own / whole).max(0)]
        )
        cells = (", ".join(f"{part:.0%}" for part in column) for column in parts.T)
        print(f"| {mode} | {np.median(own[:, 0]):.0f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
