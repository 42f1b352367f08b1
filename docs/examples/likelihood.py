"""A constrained likelihood fit with no derivatives: two normal components, in raw units."""

import numpy as np
from scipy.optimize import minimize
from scipy.stats import norm

from scipy_ipm import ripopt_method

rng = np.random.default_rng(0)
seconds = np.concatenate([rng.normal(2e-6, 3e-7, 700), rng.normal(4e-6, 8e-7, 300)])


def negative_log_likelihood(p):
    weights, means, widths = p.reshape(3, 2)
    return -np.log(norm.pdf(seconds[:, None], means, widths) @ weights).sum()


result = minimize(
    negative_log_likelihood,
    [0.5, 0.5, 1e-6, 5e-6, 1e-6, 1e-6],
    method=ripopt_method,
    bounds=[(0, 1)] * 2 + [(0, None)] * 2 + [(1e-7, None)] * 2,
    constraints=[
        {"type": "eq", "fun": lambda p: p[0] + p[1] - 1},
        {"type": "ineq", "fun": lambda p: p[3] - p[2]},  # keep the means in order
    ],
)
print(result.message)
print("weights, means and widths:", result.x.reshape(3, 2), sep="\n")
