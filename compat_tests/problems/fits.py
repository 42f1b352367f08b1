"""Fits from many fields, in physical units, with data and starts drawn from a seed."""

from typing import Any, NamedTuple

import numpy as np
from numpy import exp, log, sin, sqrt
from scipy import sparse, special, stats

_wide = np.geomspace


def _sabr(p, strike, forward=0.03, years=5.0):
    a, b, rho, nu = p
    mean, ratio = (forward * strike) ** ((1 - b) / 2), log(forward / strike)
    z = nu / a * mean * ratio
    x = log((sqrt(1 - 2 * rho * z + z * z) + z - rho) / (1 - rho))
    drift = (1 - b) ** 2 / 24 * a * a / mean**2 + rho * b * nu * a / 4 / mean
    drift += (2 - 3 * rho**2) / 24 * nu * nu
    return a / (mean * (1 + (1 - b) ** 2 / 24 * ratio**2)) * z / x * (1 + drift * years)


def _peak(height, centre, width, x):
    return height * exp(-0.5 * ((x - centre) / width) ** 2)


# Each has its formula, its true parameters, its abscissae, and the error of a measurement. All the
# formulas take complex parameters, so that complex steps give their exact derivatives.
MODELS = {
    "enzyme": (
        lambda p, s: p[0] * s / (p[1] + s + s * s / p[2]),
        [2e-7, 4e-5, 3e-3],
        _wide(2e-6, 1e-2, 18),
        4e-9,
    ),
    "dose_response": (
        lambda p, c: p[0] + (p[1] - p[0]) / (1 + (c / p[2]) ** p[3]),
        [150, 4200, 3e-8, 1.3],
        _wide(1e-10, 1e-5, 24),
        90,
    ),
    "arrhenius": (
        lambda p, t: p[0] * exp(-p[1] / (8.314 * t)),
        [2e9, 6.5e4],
        np.linspace(320, 380, 12),
        0.02,
    ),
    "antoine": (
        lambda p, t: p[0] - p[1] / (t + p[2]),
        [10.2, 1730, -39.7],
        np.linspace(280, 420, 20),
        1e-3,
    ),
    "oral_dose": (
        lambda p, t: p[0] * (exp(-p[1] * t) - exp(-p[2] * t)),
        [12, 0.11, 1.4],
        _wide(0.2, 36, 14),
        0.2,
    ),
    "fluorescence": (
        lambda p, t: p[0] * exp(-t / p[1]) + p[2] * exp(-t / p[3]) + p[4],
        [8e3, 7e-10, 2e3, 4e-9, 25],
        np.linspace(0, 2.5e-8, 200),
        20,
    ),
    "ringdown": (
        lambda p, t: p[0] * exp(-p[1] * t) * sin(p[2] * t + p[3]),
        [0.02, 900, 3000, 0.8],
        np.linspace(0, 3e-3, 90),
        5e-4,
    ),
    "doublet": (
        lambda p, e: _peak(*p[:3], e) + _peak(*p[3:6], e) + p[6],
        [900, 2.1, 0.6, 400, 4.4, 0.9, 60],
        np.linspace(0, 8, 160),
        15,
    ),
    "soil_water": (
        lambda p, h: p[0] + (p[1] - p[0]) * (1 + (p[2] * h) ** p[3]) ** (1 / p[3] - 1),
        [0.07, 0.43, 0.036, 1.9],
        _wide(1, 1.5e4, 16),
        5e-3,
    ),
    "fish_growth": (
        lambda p, t: p[0] * (1 - exp(-p[1] * (t + p[2]))),
        [0.85, 0.2, 0.6],
        np.linspace(1, 14, 60),
        0.03,
    ),
    "mortality": (
        lambda p, a: log(p[0] + p[1] * exp(p[2] * a)),
        [5e-4, 3e-5, 0.095],
        np.arange(20.0, 95),
        0.05,
    ),
    "creep": (
        lambda p, t: p[0] + p[1] * t ** p[2] + p[3] * t,
        [1e-3, 4e-5, 0.33, 2e-10],
        _wide(60, 1e7, 40),
        3e-5,
    ),
    "viscosity": (
        lambda p, g: log(p[0] * (1 + (p[1] * g) ** 2) ** ((p[2] - 1) / 2) + p[3]),
        [3200, 0.8, 0.35, 0.6],
        _wide(1e-2, 1e6, 30),
        0.03,
    ),
    "dispersion": (
        lambda p, w: sqrt(1 + p[0] * w * w / (w * w - p[1]) + p[2] * w * w / (w * w - p[3])),
        [1.1, 0.008, 0.9, 98],
        np.linspace(0.3, 3.5, 30),
        2e-5,
    ),
    "diode": (
        lambda p, i: p[0] * log(i / p[1] + 1) + p[2] * i,
        [0.047, 2e-9, 0.6],
        _wide(1e-6, 0.5, 25),
        2e-3,
    ),
    "yield_curve": (
        lambda p, t: p[0] + (p[1] + p[2]) * p[3] * (1 - exp(-t / p[3])) / t - p[2] * exp(-t / p[3]),
        [0.045, -0.02, 0.03, 2.0],
        _wide(0.25, 30, 12),
        2e-4,
    ),
    "smile": (_sabr, [0.04, 0.5, -0.3, 0.4], 0.0301 + np.linspace(-0.02, 0.02, 11), 3e-4),
    "power_law": (
        lambda p, x: p[0] * (p[1] + x) ** (-1 / p[2]),
        [2500, 47, 0.93],
        np.linspace(7.5, 12.5, 150),
        2e-3,
    ),
    "rotation_curve": (
        lambda p, r: sqrt(p[0] * (log(1 + r / p[1]) - r / (r + p[1])) / r),
        [3e30, 5e20],
        np.linspace(5e19, 1e21, 25),
        800,
    ),
    "epidemic": (
        lambda p, t: p[0] / (1 + p[3] * exp(-p[1] * (t - p[2]))) ** (1 / p[3]),
        [8e4, 0.22, 35, 0.7],
        np.arange(0.0, 80, 2),
        600,
    ),
}


class Fit(NamedTuple):
    """Residuals in units of their errors, with a start and the parameters behind the data."""

    residuals: Any
    start: np.ndarray
    truth: np.ndarray

    def jacobian(self, p):
        steps = 1e-30 * abs(self.truth)
        return np.array([self.residuals(p + 1j * step).imag for step in np.diag(steps)]).T / steps

    def hessian(self, p):
        """That of half the sum of squares. Only the residuals' own small part is differenced."""
        jacobian, residuals, steps = self.jacobian(p), self.residuals(p), 1e-5 * abs(self.truth)
        changes = [self.jacobian(p + step) - self.jacobian(p - step) for step in np.diag(steps)]
        own = residuals @ np.array(changes) / (2 * steps[:, None])
        return jacobian.T @ jacobian + 0.5 * (own + own.T)


def make(name, seed, scatter=0.3, outliers=0.0):
    """The fit of this name, whose start is off by factors with this logarithmic `scatter`."""
    formula, truth, x, error = MODELS[name]
    random, truth = np.random.default_rng(seed), np.array(truth, float)
    noise = random.normal(size=x.size) * np.where(random.random(x.size) < outliers, 30, 1)
    seen = formula(truth, x) + error * noise

    def residuals(p):
        with np.errstate(all="ignore"):
            return (formula(p, x) - seen) / error

    for _ in range(100):
        start = truth * exp(scatter * random.normal(size=truth.size))
        if np.isfinite(residuals(start)).all():
            break
    return Fit(residuals, start, truth)


def smoother(n, seed=0):
    """A log-intensity with n values, from noisy readings and a penalty on its roughness."""
    truth = sin(np.linspace(0, n / 150, n))
    seen = exp(truth) + 0.1 * np.random.default_rng(seed).normal(size=n)
    rough = 30 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))

    def jacobian(x):
        return sparse.vstack((sparse.diags_array(exp(x)), rough), "csr")

    return Fit(lambda x: np.r_[exp(x) - seen, 30 * np.diff(x, 2)], np.zeros(n), truth), jacobian


def bundle(cameras, points, seed=0):
    """Cameras and points from their images, in pixels. Moving or scaling the scene changes none.

    With the fit comes the pattern of its Jacobian.
    """
    random = np.random.default_rng(seed)
    poses = np.c_[0.2 * random.normal(size=(cameras, 3)), random.normal(size=(cameras, 3))]
    poses[:, 5] += 8
    truth = np.r_[poses.ravel(), random.normal(size=3 * points)]
    point = np.repeat(np.arange(points), 4)
    camera = np.argsort(random.random((points, cameras)))[:, :4].ravel()

    def images(x):
        pose, place = (
            x[: 6 * cameras].reshape(-1, 6)[camera],
            x[6 * cameras :].reshape(-1, 3)[point],
        )
        twist = np.cross(half := 0.5 * pose[:, :3], place)  # This is Cayley's form of a rotation.
        turned = 2 * (twist + np.cross(half, twist)) / (1 + (half**2).sum(axis=1))[:, None]
        moved = place + turned + pose[:, 3:]
        return (800 * moved[:, :2] / moved[:, 2:]).ravel()

    seen = images(truth) + 0.5 * random.normal(size=2 * point.size)
    columns = np.c_[
        6 * camera[:, None] + np.arange(6), 6 * cameras + 3 * point[:, None] + np.arange(3)
    ]
    entries = (
        np.ones(18 * point.size),
        columns.repeat(2, axis=0).ravel(),
        9 * np.arange(seen.size + 1),
    )
    start = truth + 0.05 * random.normal(size=truth.size)
    return Fit(lambda x: images(x) - seen, start, truth), sparse.csr_array(entries)


def light_curve(count, seed=0):
    """A star's brightness at so many times, with a pulsation, a trend and a flare."""
    t, truth = np.linspace(0, 30, count), np.array([1e4, 12.0, 300, 0.9, 0.5, 900, 14, 0.8])

    def formula(p):
        return p[0] + p[1] * t + p[2] * sin(p[3] * t + p[4]) + _peak(*p[5:], t)

    seen = formula(truth) + 100 * np.random.default_rng(seed).normal(size=count)
    start = truth * [1.02, 0.5, 0.7, 1.02, 0.7, 0.6, 1.03, 1.4]
    return Fit(lambda p: (formula(p) - seen) / 100, start, truth)


def likelihoods(seed):
    """Yields the name, the negative log-likelihood, a start and the bounds of some small models."""
    random, free, positive = np.random.default_rng(seed), (None, None), (1e-9, None)
    hours = 900 * random.weibull(1.7, 25)
    seen, failed = np.minimum(hours, 1200), hours < 1200

    def lifetimes(p):
        return np.sum(
            (seen / p[0]) ** p[1] - failed * (log(p[1] / p[0]) + (p[1] - 1) * log(seen / p[0]))
        )

    yield "lifetimes", lifetimes, [700.0, 1.0], [positive] * 2
    rain = random.gamma(2.5, 4e-3, 30)
    yield (
        "rainfall",
        lambda p: -stats.gamma.logpdf(rain, p[0], scale=p[1]).sum(),
        [2.0, 5e-3],
        [positive] * 2,
    )
    design = np.c_[
        np.ones(120), random.normal(size=(120, 5)) * [10, 1, 0.1, 1, 3] + [50, 0, 0, 2, 0]
    ]
    sick = random.random(120) < special.expit(design @ [-3, 0.05, 0.8, 4, 0, 0.1])
    yield (
        "logistic",
        lambda b: np.sum(np.logaddexp(0, design @ b) - sick * (design @ b)),
        np.zeros(6),
        [free] * 6,
    )
    floods = stats.genextreme.rvs(-0.1, 300, 80, 60, random_state=random)
    yield (
        "floods",
        lambda p: -stats.genextreme.logpdf(floods, *p).sum(),
        [-0.05, 280, 90],
        [free, free, positive],
    )
    mass = np.arange(100.0, 160, 2)

    def rate(p):
        return _peak(p[0], p[1], p[2], mass) + p[3] * exp(-(mass - 100) / p[4])

    events = random.poisson(rate([40, 125, 2.5, 90, 35]))
    yield (
        "resonance",
        lambda p: np.sum(rate(p) - events * log(rate(p))),
        [30, 124, 3, 80, 30],
        [positive] * 5,
    )
