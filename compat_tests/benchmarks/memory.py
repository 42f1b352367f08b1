"""The resident memory that each large solve adds, compiled libraries included. Linux only."""

from __future__ import annotations

import argparse
import ctypes
import gc
import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .yardstick import judge, runner, solvers

PROCESS = Path("/proc/self")


def _megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", (PROCESS / "status").read_text())[1]) / 1024


def added_megabytes(work: Callable[[], object]) -> float:
    """The peak during `work`, over what was in use before it."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the work would reuse freed pages unseen
    (PROCESS / "clear_refs").write_text("5")  # resets the peak
    before = _megabytes("VmRSS")
    work()
    return _megabytes("VmHWM") - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    suite = json.loads((Path(judge.__file__).parent / "suites" / "large.json").read_text())
    with parser.parse_args().out.open("w") as out:
        for name in suite:
            solve, row = partial(solvers.ours, runner.load(name)), {"problem": name}
            for mode in ("hessian", "gradient"):
                row[f"MB, {mode}"] = round(added_megabytes(partial(solve, mode)))
            print(json.dumps(row), file=out)


if __name__ == "__main__":
    main()
