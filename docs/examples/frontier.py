"""An efficient frontier, each point started from the one before."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from scipy_ipm import ripopt_method

rng = np.random.default_rng(0)
assets = 30
factors = rng.normal(0, 0.1, (assets, 3))
risk = factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, assets))
returns = rng.uniform(0.02, 0.12, assets)

result, frontier = None, []
for target in np.linspace(0.08, 0.11, 7):
    result = minimize(
        lambda w: w @ risk @ w,
        np.full(assets, 1 / assets) if result is None else result.x,
        jac=lambda w: 2 * risk @ w,
        method=ripopt_method,
        bounds=[(0, 1)] * assets,
        constraints=[LinearConstraint(np.ones(assets), 1, 1), LinearConstraint(returns, target)],
        options={"warm_start": result},
    )
    frontier.append(result)
    held = np.count_nonzero(result.x)
    print(f"return {target:.3f}: risk {result.fun**0.5:.4f}, {held} held, {result.nit} iterations")
