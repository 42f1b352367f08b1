"""An infeasible blend, and the constraints that are to blame."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from scipy_ipm import ripopt_method

price = np.array([31.0, 47.0, 22.0, 58.0])
protein, fibre = [0.09, 0.36, 0.0, 0.48], [0.02, 0.07, 0.14, 0.03]

result = minimize(
    lambda tonnes: price @ tonnes,
    np.full(4, 100.0),
    method=ripopt_method,
    bounds=[(0, 400), (0, 150), (0, 900), (0, 100)],
    constraints=[
        {"type": "eq", "fun": lambda tonnes: tonnes.sum() - 1000},
        LinearConstraint([fibre, protein], [0, 150], [120, np.inf]),
    ],
)
print(result.message)
for conflict in result.conflicts:
    print(f"{conflict['name']:22} violated by {conflict['violation']:.3g}")
