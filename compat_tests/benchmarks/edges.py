"""python -m compat_tests.benchmarks.edges FIRST LAST

Searches those seeds of `problems/edges.py`, and prints each broken promise.
"""

import sys
import traceback

from ..problems.edges import assert_promises, edge

if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            if assert_promises(case := edge(seed)).status == 8:
                print(seed, "stalled", "(convex)" * case.is_convex, flush=True)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            print(seed, f"{error!r:.90} in {place.name}:{place.lineno}", flush=True)
