"""Loads whatever `python` can run, and sets up `__main__`, `sys.argv` and `sys.path` as it does.

Unlike `runpy`, this leaves the program as `__main__` for good, where pickle looks for its classes.
"""

from __future__ import annotations

import builtins
import io
import os
import pkgutil
import sys
from collections.abc import Callable
from importlib.machinery import SourceFileLoader, SourcelessFileLoader
from importlib.util import find_spec
from types import ModuleType
from typing import Any, NoReturn

Refusal = Callable[[str], NoReturn]


def prepare(words: list[str], refuse: Refusal) -> tuple[Any, dict[str, Any]]:
    """The code and the namespace of the program that these `words` would make `python` run."""
    if words and words[0][:2] in ("-m", "-c") and words[0][2:]:
        words = [words[0][:2], words[0][2:], *words[1:]]
    if not words or words in (["-m"], ["-c"]):
        refuse("the program is missing")
    program = sys.modules["__main__"] = sys.modules["__mp_main__"] = ModuleType("__main__")
    vars(program)["__builtins__"] = builtins
    first = words[0]
    sys.argv[:] = [first, *words[2 if first in ("-m", "-c") else 1 :]]
    if first == "-m":
        code = _module_code(words[1], program)
    elif first == "-c":
        _look_first_in("")
        code = compile(words[1], "<string>", "exec", dont_inherit=True)
    elif first == "-":
        _look_first_in("")
        code = compile(sys.stdin.buffer.read(), "<stdin>", "exec", dont_inherit=True)
    elif (finder := pkgutil.get_importer(path := os.path.abspath(first))) is not None:
        sys.path[: 0 if sys.flags.safe_path else 1] = [path]  # a folder or a zip archive
        code = _code_of(finder.find_spec("__main__"), program, f"'__main__' in {first!r}")
    else:
        code = _script_code(first, program, refuse)
    return code, vars(program)


def _look_first_in(folder: str) -> None:
    if not sys.flags.safe_path:
        sys.path[0] = folder


def _script_code(path: str, program: ModuleType, refuse: Refusal) -> Any:
    try:
        with io.open_code(file := os.path.abspath(path)) as stream:
            data = stream.read()
    except OSError as error:
        refuse(f"cannot open {path!r}: {error.strerror}")
    _look_first_in(os.path.dirname(os.path.realpath(path)))
    compiled = pkgutil.read_code(io.BytesIO(data))
    kind = SourceFileLoader if compiled is None else SourcelessFileLoader
    program.__file__, program.__loader__ = file, kind("__main__", file)
    return compiled or compile(data, file, "exec", dont_inherit=True)


def _module_code(name: str, program: ModuleType) -> Any:
    """The code of a module, or of a package's `__main__`."""
    spec = find_spec(name)
    if spec is not None and spec.submodule_search_locations is not None:
        spec = find_spec(name := f"{name}.__main__")
    code = _code_of(spec, program, repr(name))
    sys.argv[0] = str(program.__file__)
    return code


def _code_of(spec: Any, program: ModuleType, name: str) -> Any:
    if spec is None:
        sys.exit(f"python -m scipy_ipm: there is no module {name}")
    program.__spec__, program.__loader__, program.__package__ = spec, spec.loader, spec.parent
    program.__file__ = spec.origin
    return spec.loader.get_code(spec.name)
