"""Runs a program with the solver in place of SciPy's gradient-based methods."""

from __future__ import annotations

import argparse
import atexit
import sys
from contextlib import ExitStack, closing

from .interception import intercepting
from .switch.audit import Audit
from .switch.patch import Switch
from .switch.program import prepare

_USAGE = """\
python -m scipy_ipm [--verify [--tol TOL] [--atol ATOL]] PROGRAM [ARGUMENT ...]

PROGRAM is a script, a folder, a zip archive, -m MODULE, -c CODE, or - for standard input."""
_WITH_VALUES = "--tol", "--atol"


def main() -> None:
    """Run the program as `python` would, with its own arguments, output and exit code."""
    parser = argparse.ArgumentParser("python -m scipy_ipm", _USAGE, __doc__, allow_abbrev=False)
    parser.add_argument(
        "--verify", action="store_true",
        help="keep the program's own solvers, test each success on a copy of the model, and list "
        "on stderr those at no minimum",
    )  # fmt: skip
    parser.add_argument("--tol", type=float, help="the part of the objective that may be left")
    parser.add_argument("--atol", type=float, help="the same, in the objective's own units")
    own, words = _split(sys.argv[1:])
    given = parser.parse_args(own)
    if not given.verify and (given.tol, given.atol) != (None, None):
        parser.error("--tol and --atol need --verify")
    try:
        handler = Audit(given.tol, given.atol) if given.verify else Switch({})
    except ValueError as error:
        parser.error(f"--{error}")
    code, namespace = prepare(words, parser.error)

    # The program's threads may outlive its main one, so the patch stays until Python exits.
    atexit.register((stack := ExitStack()).close)
    stack.enter_context(intercepting(handler, all_threads=True))
    if isinstance(handler, Audit):
        stack.enter_context(closing(handler))
        stack.callback(lambda: print(handler.report(), file=sys.__stderr__))
    exec(code, namespace)


def _split(words: list[str]) -> tuple[list[str], list[str]]:
    """Our options, and the program with all that follows it, however much that looks like them."""
    end = 0
    while end < len(words) and (word := words[end]).startswith("-"):
        if word == "--":
            return words[:end], words[end + 1 :]
        if word[:2] in ("-", "-m", "-c"):
            break
        end += 2 if word in _WITH_VALUES else 1
    return words[:end], words[end:]


if __name__ == "__main__":
    main()
