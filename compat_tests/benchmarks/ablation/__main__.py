"""python -m compat_tests.benchmarks.ablation --out FILE [--seconds S] [WORD...]

Turns off each option and each rule of `rules.txt` in turn, or those whose names hold a WORD.

One pass over all runs records where each rule makes a difference. Only those runs are repeated
without it: the cases first, and then the others in a random order, for as long as `--seconds`
allows. The first row only changes the last digits of `x0`, and so shows the spread.
"""

from __future__ import annotations

import argparse
import json
import os
import pickle
import random
import resource
from functools import partial
from itertools import accumulate
from multiprocessing import Pool
from pathlib import Path
from statistics import geometric_mean

from . import switches

_JITTER = 1e-14
_WORKERS = 2


def share_memory() -> None:
    """Limit a worker to its share. A forced dense model could get it killed, and hang the pool."""
    share = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // _WORKERS
    resource.setrlimit(resource.RLIMIT_AS, (share, share))


def affordable(runs: list, base: dict, seconds: float) -> list:
    """All the cases among the runs, and a random sample of the others."""
    others = [run for run in runs if run.group != "cases"]
    random.Random(0).shuffle(others)
    costs = accumulate(base[run].seconds for run in others)
    sample = [run for run, cost in zip(others, costs, strict=True) if cost <= seconds]
    return [run for run in runs if run.group == "cases" and base[run].seconds < seconds] + sample


def row(label: str, touched: int, records: dict, base: dict) -> dict:
    """What has changed. Ratios are over the runs that are solved both ways."""

    def newly(outcome: str, new: dict, old: dict) -> list[str]:
        return [str(run) for run in records if new[run].outcome == outcome != old[run].outcome]

    both = [run for run in records if records[run].outcome == base[run].outcome == "solved"]
    lost = newly("solved", base, records)
    cells = {"change": label, "runs": f"{len(records)} of {touched}"}
    cells["cases lost"] = [run for run in lost if run.startswith("cases/")]
    cells["lost"] = [run for run in lost if not run.startswith("cases/")]
    cells["gained"] = newly("solved", records, base)
    cells["false"] = newly("false", records, base) + newly("raised", records, base)
    for field in ("calls", "iterations"):
        pairs = [
            (getattr(records[run], field) or 1, getattr(base[run], field) or 1) for run in both
        ]
        ratios = [new / old for new, old in pairs] or [1.0]
        total = sum(new for new, _ in pairs) / sum(old for _, old in pairs) if pairs else 1.0
        cells[field] = f"{geometric_mean(ratios):.2f}, {total:.2f}, {max(ratios):.1f}"
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--out", type=Path, required=True, help="one row a line, with the runs")
    parser.add_argument("--seconds", type=float, default=20, help="of CPU time for each row")
    parser.add_argument("--rules", type=Path, default=Path(__file__).with_name("rules.txt"))
    parser.add_argument("--first-pass", type=Path, help="keep that here, or reuse it")
    args = parser.parse_args()
    switches.install(edits := switches.read_edits(args.rules))
    from ..settings import EXTENSIONS, MODELS
    from .corpus import all_runs, perform

    with Pool(_WORKERS, share_memory) as pool, args.out.open("w", buffering=1) as out:

        def measure(runs: list, off: list[str], options: dict, jitter: float = 0.0) -> dict:
            task = partial(perform, off=off, options=options, jitter=jitter)
            return dict(zip(runs, pool.map(task, runs, 1), strict=True))

        if args.first_pass and args.first_pass.exists():
            base = pickle.loads(args.first_pass.read_bytes())
        else:
            base = measure(all_runs(), [], {})
        if args.first_pass:
            args.first_pass.write_bytes(pickle.dumps(base))
        # A run near its limit on time would be lost or gained by chance.
        steady = [run for run in base if base[run].seconds < run.limit / 2]
        changes = {"last digits of `x0`": ([], {}, _JITTER)}
        for options in EXTENSIONS + MODELS:
            changes["`{}={!r}`".format(*next(iter(options.items())))] = [], options
        changes |= {edit.rule: ([edit.rule], {}) for edit in edits}
        for label, change in changes.items():
            if not args.words or any(word in label for word in args.words):
                touched = [run for run in steady if not change[0] or label in base[run].fired]
                records = measure(affordable(touched, base, args.seconds), *change)
                print(json.dumps(row(label, len(touched), records, base)), file=out)


if __name__ == "__main__":
    main()
