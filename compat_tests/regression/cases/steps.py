"""Models on which a long step strays to where the solve cannot recover."""

import numpy as np
from scipy import optimize, special, stats
from scipy.optimize import Bounds

from .helpers import close, counted


def case_a_peak_on_a_falling_background(minimize):
    """The start is within a width of the peak. A long first step would lose the peak for good."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        mass = np.r_[rng.normal(5279, 15, 300), 5000 + rng.exponential(400, 5000)]
        mass = mass[mass < 5600]

        def deviance(p):
            background = np.exp((5000 - mass) / p[4]) / (p[4] * -np.expm1(-600 / p[4]))
            density = p[0] * stats.norm.pdf(mass, p[2], p[3]) + p[1] * background
            return 2 * (p[0] + p[1] - np.log(density + 1e-300).sum())

        res = minimize(
            deviance,
            [100, 3000, 5270, 20, 300],
            bounds=[(0, None), (0, None), (None, None), (1, None), (1, None)],
        )
        assert res.success
        close(res.x[2], 5279, rtol=0, atol=6)


def truss(bays, rows=2):
    """A cantilever in SI units under two loads: mass per area, limits, and their Jacobian."""
    node = np.arange((bays + 1) * (rows + 1)).reshape(bays + 1, rows + 1)
    pairs = [
        (node[:-1], node[1:]),
        (node[1:, :-1], node[1:, 1:]),
        (node[:-1, :-1], node[1:, 1:]),
        (node[:-1, 1:], node[1:, :-1]),
    ]
    a, b = (np.concatenate([pair[end].ravel() for pair in pairs]) for end in (0, 1))
    along = np.c_[b // (rows + 1) - a // (rows + 1), b % (rows + 1) - a % (rows + 1)]
    length, bar = np.hypot(*along.T), np.arange(a.size)
    B = np.zeros((a.size, node.size, 2))
    B[bar, a], B[bar, b] = -along / length[:, None], along / length[:, None]
    B, loads = B[:, rows + 1 :].reshape(a.size, -1), np.zeros((2, node.size - rows - 1, 2))
    loads[0, -rows - 1, 1], loads[1, -1, 0] = -2e5, 3e5
    loads[1, node[bays // 2, -1] - rows - 1, 1] = -2e5
    loads, tip = loads.reshape(2, -1).T, -2 * rows - 1
    stiff, euler = 210e9 / length, 4.2e11 / length**2

    def limits(area):
        moves = np.linalg.solve(B.T * (stiff * area) @ B, loads)
        stress = (stiff * (B @ moves).T).ravel()
        return np.r_[
            250e6 - stress,
            250e6 + stress,
            stress + np.tile(euler * area, 2),
            0.004 * bays + moves[tip, 0],
        ]

    def slopes(area):
        influence = np.linalg.solve(B.T * (stiff * area) @ B, B.T)
        moves = [-influence * stiff * (influence.T @ load) for load in loads.T]
        stress = np.vstack([stiff[:, None] * (B @ m) for m in moves])
        return np.vstack([-stress, stress, stress + np.tile(np.diag(euler), (2, 1)), moves[0][tip]])

    return 7850 * length, limits, slopes


def case_truss_sizing_from_a_safe_design(minimize):
    """Stresses go as 1 / area, so a full linear step lands ten decades outside the limits.

    Ipopt needs about 40 analyses.
    """
    for bays in 6, 8, 9:
        mass, limits, slopes = truss(bays)
        res = minimize(
            lambda area: mass @ area,
            np.full(mass.size, 5e-3),
            jac=lambda area: mass,
            bounds=Bounds(1e-5, 2e-2),
            constraints={"type": "ineq", "fun": counted(limits, 400), "jac": slopes},
        )
        assert res.success and limits(res.x).min() > -100
        assert res.fun < {6: 400, 8: 650, 9: 800}[bays]


def case_an_equality_pins_a_variable_to_its_bound(minimize):
    """Measurements round a reactor with recycle are reconciled. A row bars product in the feed."""
    volatility, reaction = np.array([8, 4, 0.02, 300]), np.array([-0.4, -0.6, 1, 0])

    def balances(z):
        # The streams are feed, mix, reactor, liquid, vapour, purge and recycle.
        flow, w = z[:7], z[7:35].reshape(7, 4)
        m, rate = flow[:, None] * w, z[36] * np.exp(-6000 / z[35]) * w[2, 0] * w[2, 1]
        return np.r_[
            m[0] + m[6] - m[1],
            m[1] + reaction * rate - m[2],
            m[2] - m[3] - m[4],
            flow[4] - flow[5] - flow[6],
            w[5] - w[4],
            w[6] - w[4],
            w[4] - volatility * w[3],
            w[:5].sum(1) - 1,
            w[0, 2],
        ]

    start = np.r_[1e4, 3e4, 3e4, 1e4, 2e4, 1e3, 2e4, np.tile([0.35, 0.45, 0.15, 0.05], 7), 520, 5e9]
    unit = np.r_[np.full(7, 1e4), np.full(28, 0.1), 100, 1e9]
    row_unit = np.r_[np.full(13, 1e4), np.ones(18)]
    truth = (
        unit
        * optimize.least_squares(
            lambda y: np.r_[
                balances(y * unit) / row_unit,
                (y * unit)[[0, 7, 10, 35]] / [1e4, 0.41, 4e-4, 520] - 1,
                y[5] / y[4] - 0.02,
                y[6] - 2,
            ],
            start / unit,
            bounds=(0, np.inf),
            xtol=1e-15,
            ftol=1e-15,
            gtol=1e-15,
        ).x
    )
    read = [0, 1, 3, 5, 6, 7, 8, 10, 23, 24, 26, 21, 35]
    error = np.r_[0.02 * truth[read[:-1]], 1]
    bounds = Bounds(
        np.r_[np.zeros(35), 300, 0], np.r_[np.full(7, np.inf), np.ones(28), 800, np.inf]
    )
    for seed in range(12):
        noise = np.random.default_rng(seed).normal(size=13)
        res = minimize(
            lambda z: np.sum(((z - truth)[read] / error - noise) ** 2),
            start,
            bounds=bounds,
            constraints={"type": "eq", "fun": counted(balances, 3000)},
        )
        assert res.success and res.fun <= noise @ noise


def case_no_descent_into_rounding(minimize):
    """A negative binomial tends to Poisson here. Far out, `gammaln` cancels to lower values."""
    group = np.arange(200) % 2
    counts = np.random.default_rng(3).binomial(12, np.where(group, 0.5, 0.3))

    def deviance(p):
        mean, size = np.exp(p[0] + p[1] * group), np.exp(-p[2])
        return -np.mean(
            special.gammaln(counts + size)
            - special.gammaln(size)
            - special.gammaln(counts + 1)
            + size * np.log(size / (size + mean))
            + counts * np.log(mean / (size + mean))
        )

    low, high = (np.log(counts[group == g].mean()) for g in (0, 1))
    res = minimize(counted(deviance, 600), [1.0, 0.0, 0.0])
    assert res.success
    close(res.x[:2], [low, high - low], rtol=0, atol=5e-3)
