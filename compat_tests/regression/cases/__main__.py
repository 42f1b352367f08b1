"""python -m compat_tests.regression.cases [--method NAME] [part of a name ...]

Runs each case in a process of its own, so that a crash or a hang costs that case alone. The method
is ours, or one of SciPy's to compare with. Cases that run a script always use ours.
"""

import argparse
import multiprocessing
import sys
import time
import traceback
import warnings

import scipy.optimize

from scipy_ipm import ripopt_method

from . import all_cases

SECONDS = 20


def attempt(case, method, pipe):
    """Send why the case failed, or an empty text."""

    def minimize(fun, x0, args=(), **others):
        return scipy.optimize.minimize(fun, x0, args, method, **others)

    warnings.simplefilter("ignore")
    try:
        case(minimize)
        pipe.send("")
    except Exception as error:
        line = traceback.extract_tb(error.__traceback__)[-1].line
        pipe.send(" ".join(f"{type(error).__name__}: {str(error) or line}".split())[:110])


def failure(case, method):
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=attempt, args=(case, method, sender))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(SECONDS) else f"over {SECONDS} s"
    except EOFError:
        return "the process died"
    finally:
        process.kill()
        process.join()


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--method", default=ripopt_method)
    parser.add_argument("parts", nargs="*", default=[""])
    arguments, outcomes = parser.parse_args(), []
    for name, case in all_cases().items():
        if any(part in name for part in arguments.parts):
            start, why = time.monotonic(), failure(case, arguments.method)
            seconds = time.monotonic() - start
            print(f"{'fail' if why else 'pass'} {name} {seconds:.2f} s {why}".rstrip(), flush=True)
            outcomes.append(not why)
    print(f"{sum(outcomes)} passed, {outcomes.count(False)} failed")
    return not all(outcomes)


if __name__ == "__main__":
    sys.exit(main())
