"""Runs a program with the solver in place of SciPy's gradient-based methods."""

from __future__ import annotations

import argparse
import atexit
import os
import runpy
import sys
from contextlib import ExitStack

from .interception import intercepting
from .switch.audit import Audit
from .switch.patch import Switch


def main() -> None:
    """Run the program as `python` would, with its own arguments, output and exit code."""
    parser = argparse.ArgumentParser("python -m scipy_ipm", description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "--verify", action="store_true",
        help="keep the program's own solvers, test each success by calling the model again, and "
        "list on stderr those at no minimum",
    )  # fmt: skip
    parser.add_argument("-m", action="store_true", help="the program is a module, and no file")
    parser.add_argument("program", help="a script, or with -m a module")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="the program's own")
    # What follows the program is its own, even if it looks like one of our options.
    end = next((i for i, word in enumerate(sys.argv[1:], 2) if not word.startswith("-")), None)
    given = parser.parse_args(sys.argv[1:end])
    if not (given.m or os.path.exists(given.program)):
        parser.error(f"cannot open {given.program!r}: there is no such file")

    # The program's threads may outlive its main one, so the patch stays until Python exits.
    atexit.register((stack := ExitStack()).close)
    handler = Audit() if given.verify else Switch({})
    stack.enter_context(intercepting(handler, all_threads=True))
    if isinstance(handler, Audit):
        stack.callback(lambda: print(handler.report(), file=sys.__stderr__))
    sys.argv[:] = [given.program, *sys.argv[end:]]
    if given.m:
        runpy.run_module(given.program, run_name="__main__", alter_sys=True)
        return
    if not sys.flags.safe_path:
        sys.path[0] = os.path.dirname(os.path.realpath(given.program))
    runpy.run_path(given.program, run_name="__main__")


if __name__ == "__main__":
    main()
