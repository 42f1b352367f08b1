"""A hanging chain of 80 links in plain NumPy, beside SLSQP."""

import numpy as np
from scipy.optimize import minimize

from scipy_ipm import ripopt_method

K = 79  # joints between two posts


def link_errors(z):
    x, y = np.r_[0, z[:K], 1], np.r_[1, z[K:], 1.3]
    return np.hypot(np.diff(x), np.diff(y)) - 2 / (K + 1)


t = np.linspace(0, 1, K + 2)[1:-1]
results = {
    name: minimize(
        lambda z: z[K:].mean(),
        np.r_[t, 1 + 0.3 * t - 2 * t * (1 - t)],
        method=method,
        constraints={"type": "eq", "fun": link_errors},
    )
    for name, method in (("SLSQP", "SLSQP"), ("scipy_ipm", ripopt_method))
}
for name, result in results.items():
    print(f"{name:10} height {result.fun:.6f}, {result.nit} iterations, {result.nfev} calls")
print("found:", results["scipy_ipm"].structure)
