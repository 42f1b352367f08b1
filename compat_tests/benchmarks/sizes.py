"""python -m compat_tests.benchmarks.sizes [--seed S] [--each] [FAMILY...]

Solves the problems of `problems/sizes.py`, which describes the outcomes.
"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np

from ..problems.sizes import FAMILIES, SIZES, generate, run


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", action="store_true")
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    args, total, calls = parser.parse_args(), Counter(), []
    warnings.simplefilter("ignore")
    for name in args.families or FAMILIES:
        outcomes, start = [], time.process_time()
        for n, has_gradient in SIZES:
            outcome, words, count, _ = run(generate(name, args.seed, n), has_gradient)
            outcomes.append(outcome)
            calls.append(count)
            if args.each:
                print(
                    f"  {name} {n} {'jac' if has_gradient else 'values'}: {outcome}; "
                    f"{count} calls, {words}"
                )
        total.update(outcomes)
        print(
            f"{name:16}",
            *(f"{o:6}" for o in outcomes),
            f"{time.process_time() - start:5.1f} s",
            flush=True,
        )
    print(
        ", ".join(f"{total[o]} {o}" for o in ("solved", "failed", "false", "raised")),
        f"of {len(calls)}; calls {np.exp(np.mean(np.log(calls))):.0f}",
    )


if __name__ == "__main__":
    main()
