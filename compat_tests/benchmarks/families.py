"""python -m compat_tests.benchmarks.families [--seed S] [--count K] [--method M] [FAMILY...]

Solves the problems of `problems/families.py`, which describes the outcomes. A FAMILY is any
beginning of a name. `--each` also prints a line for every problem.

"outside" counts the solves in which any function was called outside the bounds. "calls" is the
median number of calls of the objective. SLSQP runs with its own tolerance and 3000 iterations, and
has no status for "unbounded".
"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np

from ..problems.families import FAMILIES, generate, run


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=10)
    parser.add_argument("--method", help="one of SciPy's; by default, scipy_ipm")
    parser.add_argument("--each", action="store_true")
    parser.add_argument("families", nargs="*", metavar="FAMILY")
    args = parser.parse_args()
    names = [name for name in FAMILIES if name.startswith(tuple(args.families or [""]))]
    if not names:
        parser.error("the families are " + ", ".join(FAMILIES))
    if (method := args.method) is None:
        from scipy_ipm import ripopt_method as method
    warnings.simplefilter("ignore")
    columns, total = ("solved", "failed", "false", "raised", "outside"), Counter()
    print(f"{'family':26}" + "".join(f"{c:>8}" for c in (*columns, "calls", "CPU s")))
    for name in names:
        tally, calls, start = Counter(), [], time.process_time()
        for k in range(args.count):
            p = generate(name, args.seed, k)
            outcome, words, count, outside = run(p, method)
            tally.update({outcome: 1, "outside": outside})
            calls.append(count)
            if args.each:
                print(
                    f"  {name} {k}: {outcome}; n {p.x0.size}, {'jac' if p.jac else 'values'}, "
                    f"{count} calls, {words}; {p.note}"
                )
        total.update(tally)
        print(
            f"{name:26}"
            + "".join(f"{tally[c]:8}" for c in columns)
            + f"{np.median(calls):8.0f}{time.process_time() - start:8.1f}",
            flush=True,
        )
    print(", ".join(f"{total[c]} {c}" for c in columns[:4]), "of", len(names) * args.count)


if __name__ == "__main__":
    main()
