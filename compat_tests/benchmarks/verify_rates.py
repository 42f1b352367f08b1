"""python -m compat_tests.benchmarks.verify_rates [SEED]

How often `verify` refutes SLSQP's false successes on the families, and how often its true ones.
The exit code is 1 unless that is at least 97% of the false and at most 1% of the true.
"""

import argparse
import sys
import warnings
from collections import Counter

from scipy.optimize import minimize

from compat_tests.problems import families
from scipy_ipm import verify

# The judge knows a scale that the point does not show: `offset_f` hides its gap under a huge
# constant, and `separable_logistic` has no minimum.
NO_SCALE = "offset_f", "separable_logistic"
NAMES = [name for name in families.FAMILIES if name not in NO_SCALE]


def count(problems):
    """SLSQP's successes and those that `verify` refutes, each counted as "solved" or "false"."""
    seen, refuted = Counter(), Counter()
    for p in problems:
        model = dict(fun=p.fun, jac=p.jac, bounds=p.bounds, constraints=p.constraints)
        with warnings.catch_warnings(action="ignore"):
            result = minimize(x0=p.x0, method="SLSQP", options={"maxiter": 3000}, **model)
        if result.success and (kind := families.judge(p, result)[0]) != "failed":
            seen[kind] += 1
            refuted[kind] += not verify(result, **model).success
    return seen, refuted


def are_acceptable(seen, refuted):
    return refuted["false"] >= 0.97 * seen["false"] and refuted["solved"] <= 0.01 * seen["solved"]


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("seed", nargs="?", type=int, default=0)
    seed = parser.parse_args().seed
    warnings.simplefilter("ignore")
    seen, refuted = count(families.generate(name, seed, k) for name in NAMES for k in range(10))
    print(
        f"refuted {refuted['false']} of {seen['false']} false successes, "
        f"{refuted['solved']} of {seen['solved']} true ones"
    )
    return not are_acceptable(seen, refuted)


if __name__ == "__main__":
    sys.exit(main())
