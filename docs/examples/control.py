"""Sparse optimal control: bring a pendulum to rest with limited torque, in 6,000 variables."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from scipy_ipm import ripopt_method

steps, dt = 2000, 0.004
weights = dt * np.repeat([1.0, 0.1, 0.05], steps)  # angle, speed and torque at each step
now = sparse.eye_array(steps - 1, steps)
change = sparse.eye_array(steps - 1, steps, k=1) - now


def dynamics(z):
    angle, speed, torque = z.reshape(3, steps)
    acceleration = torque - np.sin(angle)
    return np.r_[np.diff(angle) - dt * speed[:-1], np.diff(speed) - dt * acceleration[:-1]]


def dynamics_jacobian(z):
    gravity = dt * now @ sparse.diags_array(np.cos(z[:steps]))
    return sparse.block_array([[change, -dt * now, None], [gravity, change, -dt * now]])


def dynamics_hessian(z, v):
    curvature = -dt * np.sin(z[: steps - 1]) * v[steps - 1 :]
    return sparse.diags_array(np.r_[curvature, np.zeros(2 * steps + 1)])


upper = np.repeat([np.inf, np.inf, 0.5], steps)
lower = -upper
lower[[0, steps]] = upper[[0, steps]] = 1.5, 0.0  # the initial state

result = minimize(
    lambda z: weights @ z**2,
    np.zeros(3 * steps),
    jac=lambda z: 2 * weights * z,
    hess=lambda z: sparse.diags_array(2 * weights),
    method=ripopt_method,
    bounds=Bounds(lower, upper),
    constraints=NonlinearConstraint(dynamics, 0, 0, dynamics_jacobian, dynamics_hessian),
    options={"disp": True},
)
print("steps at full torque:", np.count_nonzero(abs(result.x[2 * steps :]) == 0.5))
