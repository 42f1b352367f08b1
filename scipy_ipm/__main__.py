"""Runs a program with the solver in place of SciPy's gradient-based methods."""

from __future__ import annotations

import argparse
import atexit
import builtins
import os
import sys
from contextlib import ExitStack
from importlib.machinery import SourceFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any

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
    if not (given.m or os.path.isfile(given.program)):
        parser.error(f"cannot open {given.program!r}: there is no such file")

    # The program's threads may outlive its main one, so the patch stays until Python exits.
    atexit.register((stack := ExitStack()).close)
    handler = Audit() if given.verify else Switch({})
    stack.enter_context(intercepting(handler, all_threads=True))
    if isinstance(handler, Audit):
        stack.callback(lambda: print(handler.report(), file=sys.__stderr__))
    sys.argv[:] = [given.program, *sys.argv[end:]]
    # Unlike `runpy`, this leaves the program as `__main__`, where pickle looks for its classes.
    program = sys.modules["__main__"] = sys.modules["__mp_main__"] = ModuleType("__main__")
    vars(program)["__builtins__"] = builtins
    exec((_module_code if given.m else _script_code)(given.program, program), vars(program))


def _script_code(path: str, program: ModuleType) -> Any:
    """The code of a script, after setting up the `program` and the path as Python does."""
    if not sys.flags.safe_path:
        sys.path[0] = os.path.dirname(os.path.realpath(path))
    program.__file__ = os.path.abspath(path)
    loader = program.__loader__ = SourceFileLoader("__main__", program.__file__)
    return loader.source_to_code(loader.get_data(program.__file__), program.__file__)


def _module_code(name: str, program: ModuleType) -> Any:
    """The code of a module or of a package's `__main__`, after setting up the `program`."""
    spec: Any = find_spec(name)
    if spec is not None and spec.submodule_search_locations is not None:
        spec = find_spec(name := f"{name}.__main__")
    if spec is None:
        sys.exit(f"python -m scipy_ipm: there is no module {name!r}")
    sys.argv[0] = program.__file__ = spec.origin
    program.__spec__, program.__loader__, program.__package__ = spec, spec.loader, spec.parent
    return spec.loader.get_code(spec.name)


if __name__ == "__main__":
    main()
