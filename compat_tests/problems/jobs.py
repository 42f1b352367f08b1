"""Models of any size, written as a user would, for timing each public function.

Each takes a size and a random generator, and gives the keyword arguments of `minimize`.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint
from scipy.special import expit


def insurance_claims(size, rng):
    """A Poisson regression of claim counts on `size` rating factors, with a weak prior."""
    factors = rng.normal(size=(400 + 10 * size, size)) / size**0.5
    years = rng.uniform(0.5, 8, len(factors))
    claims = rng.poisson(years * np.exp(factors @ rng.normal(0, 0.6, size)))

    def fun(effects):
        score = factors @ effects
        return years @ np.exp(score) - claims @ score + 0.05 * effects @ effects

    def jac(effects):
        return (years * np.exp(factors @ effects) - claims) @ factors + 0.1 * effects

    return dict(fun=fun, jac=jac, x0=np.zeros(size))


def seismic_trace(size, rng):
    """Recovers nonnegative impedances from a noisy trace, with an edge-preserving penalty."""
    layers = np.repeat(rng.uniform(0, 3, size // 20 + 1).clip(0.6) - 0.6, 20)[:size]
    trace = layers + rng.normal(0, 0.3, size)

    def fun(x):
        return 0.5 * np.sum((x - trace) ** 2) + 0.4 * np.hypot(np.diff(x), 0.1).sum()

    def jac(x):
        jumps = np.diff(x)
        return x - trace - 0.4 * np.diff(np.r_[0, jumps / np.hypot(jumps, 0.1), 0])

    return dict(fun=fun, jac=jac, x0=np.ones(size), bounds=Bounds(0, np.inf))


def pumping_schedule(size, rng, tank=900.0):
    """Hourly flows in m³ that meet a town's demand from a tank, at the least cost of power."""
    hours = np.arange(size)
    demand = 300 + 150 * np.sin(hours * np.pi / 12) + rng.uniform(0, 40, size)
    price = 0.12 + 0.05 * np.cos(hours * np.pi / 12 + 1) + rng.uniform(0, 0.02, size)
    balance = sparse.hstack(
        [-sparse.eye_array(size), sparse.eye_array(size) - sparse.eye_array(size, k=-1)]
    ).tocsr()

    def fun(x):
        return price @ (0.15 * x[:size] + 4e-7 * x[:size] ** 3)

    return dict(
        fun=fun,
        jac=lambda x: np.r_[price * (0.15 + 1.2e-6 * x[:size] ** 2), np.zeros(size)],
        hess=lambda x: sparse.diags_array(np.r_[2.4e-6 * price * x[:size], np.zeros(size)]),
        x0=np.r_[demand, np.full(size, 100.0)],
        bounds=Bounds(0, np.repeat([600.0, tank], size)),
        constraints=LinearConstraint(balance, -demand, -demand),
    )


def advertising(size, rng, budget=40.0):
    """Thousands of euros in each of `size` channels, for the most reach at a limited overlap."""
    audience, cost = rng.uniform(2e4, 9e4, size), rng.uniform(20, 80, size)
    overlap = rng.uniform(0, 1, (size, 3))
    return dict(
        fun=lambda x: audience @ np.expm1(-x / cost),
        jac=lambda x: -audience / cost * np.exp(-x / cost),
        x0=np.full(size, 10.0),
        bounds=[(0, 200)] * size,
        constraints=[
            dict(type="ineq", fun=lambda x: budget * size - x.sum(), jac=lambda x: -np.ones(size)),
            dict(
                type="ineq",
                fun=lambda x: 900 - np.sum((x @ overlap / size) ** 2),
                jac=lambda x: -2 * overlap @ (x @ overlap) / size**2,
            ),
        ],
    )


def melting_curves(size, rng):
    """The residuals of `size` fluorescence readings of two proteins that unfold, and a start."""
    kelvin = np.linspace(295, 365, size)

    def signal(p):
        return p[0] + p[1] * expit((kelvin - p[2]) / p[3]) + p[4] * expit((kelvin - p[5]) / p[6])

    seen = signal([1200, 5200, 322, 2.1, 2600, 343, 3.0]) + rng.normal(0, 40, size)
    return lambda p: (signal(p) - seen) / 40, np.array([1e3, 4e3, 318, 3, 3e3, 346, 2.0])


def antenna_array(size, rng):
    """The positions of `size` elements, in wavelengths, for low side lobes. It has many minima."""
    waves = 2 * np.pi * np.sin(np.sort(rng.uniform(0.2, 1.5, 40)))[:, None]

    def fun(x):
        return np.mean(np.cos(waves * x).mean(axis=1) ** 2)

    def jac(x):
        field = np.cos(waves * x).mean(axis=1)
        return -2 * field @ (waves * np.sin(waves * x)) / waves.size / size

    bounds = [(0.4 * k, 0.4 * k + 2) for k in range(size)]
    return dict(fun=fun, jac=jac, x0=0.4 * np.arange(size) + 1.0, bounds=bounds)
