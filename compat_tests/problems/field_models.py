"""Models of the sorts that public code hands to `minimize`: plain NumPy, no derivatives.

Most are small and dense: fits, likelihoods, allocations, shooting. Each returns the arguments of
`minimize`. The JSON file has the least objective that other solvers reach from the same start.
"""

import math

import numpy as np
from scipy import integrate

from compat_tests.problems.everyday import eq, ineq


def svi_smile():
    """A raw SVI slice through 17 quotes, with a density that may not go negative."""
    k, grid = np.linspace(-0.45, 0.35, 17), np.linspace(-1, 1, 41)
    vol = 0.19 - 0.21 * k + 0.42 * np.hypot(k - 0.04, 0.11) - 0.04
    quoted = 0.5 * (vol + np.random.default_rng(101).normal(0, 0.003, 17)) ** 2

    def variance(p, k):
        a, b, rho, m, s = p
        return a + b * (rho * (k - m) + np.sqrt((k - m) ** 2 + s**2))

    def density(p):
        _, b, rho, m, s = p
        w, root = variance(p, grid), np.sqrt((grid - m) ** 2 + s**2)
        slope, bend = b * (rho + (grid - m) / root), b * s**2 / root**3
        return (1 - grid * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 0.25) + bend / 2

    return dict(
        fun=lambda p: np.sum((variance(p, k) - quoted) ** 2),
        x0=np.array([0.01, 0.1, -0.3, 0.0, 0.2]),
        bounds=[(-0.5, 0.5), (1e-4, 2), (-0.999, 0.999), (-1, 1), (1e-3, 2)],
        constraints=[ineq(density), ineq(lambda p: p[0] + p[1] * p[4] * np.sqrt(1 - p[2] ** 2))],
    )


def yield_curve():
    """Svensson's curve from the prices of 18 coupon bonds, with forward rates above zero."""
    rng = np.random.default_rng(103)
    t = np.arange(1, 61) / 2
    maturity = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 24, 30, 36, 42, 50, 60])
    flows = (np.arange(1, 61) <= maturity[:, None]) * rng.uniform(0.5, 2.5, (18, 1))
    flows[np.arange(18), maturity - 1] += 100

    def rates(p):
        u, v = t / p[4], t / p[5]
        first, second = (1 - np.exp(-u)) / u, (1 - np.exp(-v)) / v
        return p[0] + p[1] * first + p[2] * (first - np.exp(-u)) + p[3] * (second - np.exp(-v))

    prices = flows @ np.exp(-t * rates([0.036, -0.028, -0.03, 0.035, 1.6, 9])) + rng.normal(
        0, 0.04, 18
    )
    return dict(
        fun=lambda p: np.sum((flows @ np.exp(-t * rates(p)) - prices) ** 2 / maturity),
        x0=np.array([0.03, -0.01, -0.01, 0.01, 2, 8]),
        bounds=[(0, 0.15), (-0.15, 0.15), (-0.3, 0.3), (-0.3, 0.3), (0.1, 5), (5, 30)],
        constraints=[ineq(lambda p: np.diff(t * rates(p))), ineq(lambda p: p[0] + p[1])],
    )


def garch():
    """GJR-GARCH on 600 raw daily returns, whose constant is near 1e-6."""
    rng, returns, h = np.random.default_rng(104), [], 1e-4
    for shock in rng.standard_normal(600):
        e = math.sqrt(h) * float(shock)
        returns.append(3e-4 + e)
        h = 4e-6 + (0.04 + 0.11 * (e < 0)) * e * e + 0.86 * h
    first = float(np.var(returns))

    def minus_log_likelihood(p):
        mean, omega, alpha, gamma, beta = map(float, p)
        h, total = first, 0.0
        for r in returns:
            e = r - mean
            total += math.log(h) + e * e / h
            h = omega + (alpha + gamma * (e < 0)) * e * e + beta * h
        return total / 2

    return dict(
        fun=minus_log_likelihood,
        x0=np.array([0, 0.1 * first, 0.05, 0.05, 0.8]),
        bounds=[(-0.01, 0.01), (1e-10, 1), (0, 1), (0, 1), (0, 1)],
        constraints=ineq(lambda p: 0.999 - p[2] - p[3] / 2 - p[4]),
    )


def normal_mixture():
    """Three overlapping normal components for 800 lengths."""
    rng = np.random.default_rng(106)
    which = rng.choice(3, 800, p=[0.5, 0.3, 0.2])
    data = rng.normal(np.array([22, 31, 43])[which], np.array([2.5, 3.5, 5])[which])[:, None]

    def minus_log_likelihood(p):
        share, mean, spread = p.reshape(3, 3)
        each = (
            share * np.exp(-(((data - mean) / spread) ** 2) / 2) / (spread * math.sqrt(2 * math.pi))
        )
        return -np.sum(np.log(each.sum(axis=1) + 1e-300))

    return dict(
        fun=minus_log_likelihood,
        x0=np.concatenate([np.full(3, 1 / 3), np.percentile(data, [20, 50, 85]), np.full(3, 5.0)]),
        bounds=[(0, 1)] * 3 + [(None, None)] * 3 + [(0.1, None)] * 3,
        constraints=eq(lambda p: p[:3].sum() - 1),
    )


def arm_reach():
    """Seven joints put a tool at a point, pointing down, as near as can be to the last pose."""
    offsets = [0.32, 0, 0.41, 0, 0.38, 0, 0.14]
    twists = np.pi / 2 * np.array([-1, 1, 1, -1, -1, 1, 0])
    last = np.array([0.1, 0.5, 0.0, -1.2, 0.1, 0.9, 0.0])

    def pose(q):
        frame = np.eye(4)
        for angle, d, twist in zip(q, offsets, twists, strict=True):
            c, s, ct, st = np.cos(angle), np.sin(angle), np.cos(twist), np.sin(twist)
            frame = frame @ np.array(
                [[c, -s * ct, s * st, 0], [s, c * ct, -c * st, 0], [0, st, ct, d], [0, 0, 0, 1]]
            )
        return frame

    return dict(
        fun=lambda q: np.sum((q - last) ** 2),
        x0=last.copy(),
        bounds=[(-2.9, 2.9), (-2, 2)] * 3 + [(-3, 3)],
        constraints=[
            eq(lambda q: pose(q)[:3, 3] - [0.35, 0.42, 0.18]),
            eq(lambda q: pose(q)[:2, 2]),
        ],
    )


def fermenter_fit():
    """Monod growth from biomass and sugar samples, through solve_ivp with rtol=1e-6."""
    hours = np.linspace(1, 16, 12)

    def course(p):
        def rates(_, y):
            growth = p[0] * y[1] / (p[1] + y[1]) * y[0]
            return [growth - p[3] * y[0], -growth / p[2]]

        return integrate.solve_ivp(rates, (0, 16), [0.2, 20], t_eval=hours, rtol=1e-6, atol=1e-8).y

    seen = course([0.42, 3.5, 0.48, 0.03]) + np.random.default_rng(108).normal(
        0, [[0.1], [0.25]], (2, 12)
    )
    return dict(
        fun=lambda p: np.sum(((course(p) - seen) / [[0.1], [0.25]]) ** 2),
        x0=np.array([0.3, 2, 0.4, 0.01]),
        bounds=[(0.05, 1), (0.5, 20), (0.1, 1), (0, 0.2)],
    )


def forecast_blend():
    """Weights of six forecasts that give the least mean absolute error: a kink for each day."""
    rng = np.random.default_rng(109)
    truth = 40 + 10 * rng.standard_normal(365)
    shared = rng.standard_t(4, (365, 1)) * rng.uniform(1, 2.5, 6)
    forecasts = (
        truth[:, None] + shared + rng.normal(rng.normal(0, 0.7, 6), rng.uniform(1, 4, 6), (365, 6))
    )
    return dict(
        fun=lambda w: np.mean(np.abs(forecasts @ w - truth)),
        x0=np.full(6, 1 / 6),
        bounds=[(0, 1)] * 6,
        constraints=eq(lambda w: w.sum() - 1),
    )


def lane_change():
    """Single shooting for a bicycle model over 15 steps, in a Python loop; bounds only."""

    def cost(u):
        x, y, heading, speed, total, before = 0.0, 0.0, 0.0, 12.0, 0.0, (0.0, 0.0)
        for push, steer in u.reshape(15, 2):
            x, y = x + 0.2 * speed * np.cos(heading), y + 0.2 * speed * np.sin(heading)
            heading, speed = heading + 0.2 * speed * np.tan(steer) / 2.7, speed + 0.2 * push
            total += 2 * (y - 3.5) ** 2 + 15 * heading**2 + 0.5 * (speed - 16) ** 2 + 0.1 * push**2
            total += 0.5 * (push - before[0]) ** 2 + 200 * (steer - before[1]) ** 2
            before = push, steer
        return total

    return dict(fun=cost, x0=np.zeros(30), bounds=[(-4, 2), (-0.3, 0.3)] * 15)


def risk_parity():
    """Twenty assets that each carry the same risk, as a sum of squares of size 1e-7, with a cap."""
    rng = np.random.default_rng(111)
    loadings = rng.normal([0.8, 0, 0], 0.35, (20, 3))
    cov = loadings @ loadings.T + np.diag(rng.uniform(0.3, 1, 20))
    vols = rng.uniform(0.04, 0.35, 20) / np.sqrt(np.diag(cov))
    cov = cov * np.outer(vols, vols)

    def imbalance(w):
        risk = w * (cov @ w)
        return np.sum((risk - risk.mean()) ** 2)

    return dict(
        fun=imbalance,
        x0=np.full(20, 0.05),
        bounds=[(0, 0.1)] * 20,
        constraints=eq(lambda w: w.sum() - 1),
    )


def synthetic_control():
    """A blend of 38 regions that follows one more over 22 years: more weights than data."""
    rng = np.random.default_rng(112)
    trends = np.cumsum(rng.normal([1, 0, 0], 1.5, (22, 3)), axis=0)
    sales = (
        rng.uniform(80, 150, 39)
        + trends @ rng.normal(0.8, 0.6, (3, 39))
        + rng.normal(0, 2, (22, 39))
    )
    return dict(
        fun=lambda w: np.sqrt(np.mean((sales[:, 0] - sales[:, 1:] @ w) ** 2)),
        x0=np.full(38, 1 / 38),
        bounds=[(0, 1)] * 38,
        constraints=eq(lambda w: w.sum() - 1),
    )


def wind_farm():
    """Ten turbines in a round site, with Gaussian wakes from twelve directions, in metres."""
    angles = np.radians(np.arange(12) * 30 + 7)[:, None, None]
    often = 1 + 0.7 * np.cos(angles.ravel() - 0.6)
    first, second = np.triu_indices(10, 1)

    def minus_energy(z):
        dx, dy = z[:10, None] - z[:10], z[10:, None] - z[10:]
        down, across = (
            dx * np.cos(angles) + dy * np.sin(angles),
            dy * np.cos(angles) - dx * np.sin(angles),
        )
        width = 0.07 * np.maximum(down, 0) + 42
        loss = (
            (down > 0)
            * (1 - np.sqrt(1 - 0.8 * 110**2 / (8 * width**2)))
            * np.exp(-((across / width) ** 2) / 2)
        )
        return -1100 * often @ np.sum((1 - np.sqrt(np.sum(loss**2, axis=2))) ** 3, axis=1)

    ring = 2 * np.pi * np.arange(8) / 8 + 0.2
    return dict(
        fun=minus_energy,
        x0=np.concatenate([650 * np.cos(ring), [160, -170], 650 * np.sin(ring), [-90, 60]]),
        constraints=[
            ineq(lambda z: 700**2 - z[:10] ** 2 - z[10:] ** 2),
            ineq(lambda z: np.hypot(z[first] - z[second], z[10 + first] - z[10 + second]) - 275),
        ],
    )


def ising_circuit():
    """Sixteen rotation angles of a four-qubit circuit, for the ground state of an Ising chain."""
    bits = (np.arange(16)[:, None] >> np.arange(4)) & 1
    spins = 1 - 2 * bits
    energy = np.diag(
        -np.sum(spins[:, 1:] * spins[:, :-1] * [1, 0.8, 1.2], axis=1) - 0.2 * spins[:, 0]
    )
    for qubit in range(4):
        energy[np.arange(16), np.arange(16) ^ (1 << qubit)] = -1.1
    entangle = (-1.0) ** np.sum(bits[:, 1:] * bits[:, :-1], axis=1)

    def expectation(angles):
        state = np.eye(16)[0]
        for layer in angles.reshape(4, 4):
            for qubit, angle in enumerate(layer):
                c, s = math.cos(angle / 2), math.sin(angle / 2)
                state = (np.array([[c, -s], [s, c]]) @ state.reshape(-1, 2, 2**qubit)).ravel()
            state = entangle * state
        return state @ energy @ state

    return dict(fun=expectation, x0=np.random.default_rng(113).uniform(-0.5, 0.5, 16))


def crane_chebyshev():
    """A crane moves a swinging load, by collocation with a dense Chebyshev matrix on 21 nodes."""
    k, half = 21, 2.5
    t = -np.cos(np.pi * np.arange(k) / (k - 1))
    signs = np.where(np.arange(k) % (k - 1), 1, 2) * (-1.0) ** np.arange(k)
    derivative = np.outer(signs, 1 / signs) / (t[:, None] - t + np.eye(k))
    derivative -= np.diag(derivative.sum(axis=1))
    moments = [0 if j % 2 else 2 / (1 - j * j) for j in range(k)]
    weights = np.linalg.solve(np.polynomial.chebyshev.chebvander(t, k - 1).T, moments)

    def defects(z):
        _, v, a, w, u = rows = z.reshape(5, k)
        rates = np.array([v, u, w, -(9.81 * np.sin(a) + u * np.cos(a)) / 3])
        return (rows[:4] @ derivative.T - half * rates)[:, 1:].ravel()

    def ends(z):
        y = z.reshape(5, k)[:4]
        return np.concatenate([y[:, 0], y[:, -1] - [7, 0, 0, 0]])

    return dict(
        fun=lambda z: half * weights @ (z[4 * k :] ** 2 + 20 * z[2 * k : 3 * k] ** 2),
        x0=np.concatenate([3.5 * (t + 1), np.zeros(4 * k)]),
        bounds=[(None, None)] * k
        + [(-2.1, 2.1)] * k
        + [(None, None)] * (2 * k)
        + [(-1.8, 1.8)] * k,
        constraints=[eq(defects), eq(ends)],
    )


def circle_packing():
    """Twenty circles in a square with the largest sum of radii, from staggered rows."""
    k = 20
    centres = [((i + 0.5 + 0.5 * (j % 2)) / 4.5, (j + 0.5) / 5) for j in range(5) for i in range(4)]
    centres = np.array(centres) + np.random.default_rng(115).normal(0, 0.005, (k, 2))
    first, second = np.triu_indices(k, 1)

    def gaps(z):
        x, y, r = z.reshape(3, k)
        apart = np.hypot(x[first] - x[second], y[first] - y[second]) - r[first] - r[second]
        return np.concatenate([apart, x - r, y - r, 1 - x - r, 1 - y - r])

    return dict(
        fun=lambda z: -z[2 * k :].sum(),
        x0=np.append(centres.T, np.full(k, 0.08)),
        bounds=[(0, 1)] * (2 * k) + [(0, 0.5)] * k,
        constraints=ineq(gaps),
    )


def relaxation_spectrum():
    """Eighty nonnegative amplitudes of a decay curve, with a ridge: dense and ill-conditioned."""
    times, scales = np.geomspace(1e-3, 10, 150), np.geomspace(1e-3, 10, 80)
    kernel = np.exp(-times[:, None] / scales)
    truth = np.exp(-(np.log(scales / 0.02) ** 2) / 0.3) + 0.6 * np.exp(
        -(np.log(scales / 0.7) ** 2) / 0.5
    )
    signal = kernel @ truth + np.random.default_rng(119).normal(0, 0.03, 150)
    return dict(
        fun=lambda a: np.sum((kernel @ a - signal) ** 2) + 0.01 * a @ a,
        x0=np.full(80, 0.1),
        bounds=[(0, None)] * 80,
    )


def low_rank_correlation():
    """The nearest rank-three correlation matrix of 60 rates: a unit vector for each."""
    tenor = np.arange(60) / 3
    wanted = 0.3 + 0.7 * np.exp(
        -0.12 * np.abs(tenor[:, None] - tenor) / (1 + 0.05 * np.minimum.outer(tenor, tenor))
    )
    values, vectors = np.linalg.eigh(wanted)
    start = vectors[:, -3:] * np.sign(vectors[0, -3:]) * np.sqrt(values[-3:])

    def misfit(z):
        rows = z.reshape(60, 3)
        return np.sum((rows @ rows.T - wanted) ** 2)

    return dict(
        fun=misfit,
        x0=start.ravel(),
        constraints=eq(lambda z: np.sum(z.reshape(60, 3) ** 2, axis=1) - 1),
    )
