"""Mid-size models as people write them: plain NumPy, no derivatives, nothing declared.

Each returns the arguments of `minimize`. Their best objectives are in everyday.json.
"""

import math

import numpy as np
from scipy import special


def eq(fun):
    return {"type": "eq", "fun": fun}


def ineq(fun):
    return {"type": "ineq", "fun": fun}


def cart_pole():
    """Swing-up by the trapezoidal rule."""
    k, h = 41, 2 / 40

    def defects(z):
        q, a, v, w, u = z.reshape(5, k)
        s, c = np.sin(a), np.cos(a)
        dv = (0.15 * s * w**2 + u + 2.943 * c * s) / (1 + 0.3 * s**2)
        dw = -(0.15 * c * s * w**2 + u * c + 12.753 * s) / (0.5 + 0.15 * s**2)
        pairs = (q, v), (a, w), (v, dv), (w, dw)
        return np.concatenate([y[1:] - y[:-1] - h / 2 * (r[1:] + r[:-1]) for y, r in pairs])

    def ends(z):
        y = z.reshape(5, k)[:4]
        return np.concatenate([y[:, 0], y[:, -1] - [1, np.pi, 0, 0]])

    t = np.linspace(0, 1, k)
    return dict(
        fun=lambda z: h * np.sum(z[4 * k :] ** 2),
        x0=np.concatenate([t, np.pi * t, np.zeros(3 * k)]),
        bounds=[(-2, 2)] * k + [(None, None)] * (3 * k) + [(-20, 20)] * k,
        constraints=[eq(defects), eq(ends)],
    )


def hanging_chain():
    """Eighty rigid links between two posts."""
    k = 79

    def lengths(z):
        x, y = np.concatenate([[0], z[:k], [1]]), np.concatenate([[1], z[k:], [1.3]])
        return np.sqrt(np.diff(x) ** 2 + np.diff(y) ** 2) - 2 / (k + 1)

    t = np.linspace(0, 1, k + 2)[1:-1]
    x0 = np.concatenate([t, 1 + 0.3 * t - 2 * t * (1 - t)])
    return dict(fun=lambda z: np.mean(z[k:]), x0=x0, constraints=eq(lengths))


def savings():
    """Consumption over a hundred periods, with a borrowing limit."""
    k = 100
    income = 1 + 0.5 * np.sin(np.arange(k) / 6) - 0.6 * (np.arange(k) > 70)

    def budget(z):
        c, wealth = z[:k], np.concatenate([[1.0], z[k:]])
        return wealth[1:] - 1.02 * wealth[:-1] - income + c

    return dict(
        fun=lambda z: -np.sum(0.97 ** np.arange(k) * np.log(z[:k])),
        x0=np.ones(2 * k),
        bounds=[(1e-6, None)] * k + [(0, None)] * k,
        constraints=eq(budget),
    )


def transport():
    """Shipping with congestion; a constraint for each plant and each market."""
    rng = np.random.default_rng(1)
    cost, supply, demand = (
        rng.uniform(1, 9, (12, 18)),
        rng.uniform(80, 120, 12),
        rng.uniform(30, 70, 18),
    )
    rows = [ineq(lambda z, i=i: supply[i] - z.reshape(12, 18)[i].sum()) for i in range(12)]
    rows += [eq(lambda z, j=j: z.reshape(12, 18)[:, j].sum() - demand[j]) for j in range(18)]
    return dict(
        fun=lambda z: np.sum(cost.ravel() * z + 0.02 * z**2),
        x0=np.full(216, 4.0),
        bounds=[(0, None)] * 216,
        constraints=rows,
    )


def max_entropy():
    """A distribution on 200 points with three known moments."""
    t = np.linspace(0, 1, 200)
    return dict(
        fun=lambda p: -special.entr(p).sum(),
        x0=np.full(200, 1 / 200),
        bounds=[(0, 1)] * 200,
        constraints=[
            eq(lambda p, k=k, m=m: p.dot(t**k) - m) for k, m in enumerate((1, 0.35, 0.16))
        ],
    )


def monotone_smoother():
    """A smooth, nondecreasing curve through noisy points."""
    t = np.linspace(0, 1, 150)
    y = np.tanh(8 * (t - 0.4)) + np.random.default_rng(2).normal(0, 0.2, 150)
    return dict(
        fun=lambda s: np.sum((s - y) ** 2) + 50 * np.sum(np.diff(s, 2) ** 2),
        x0=np.zeros(150),
        constraints=ineq(np.diff),
    )


def oscillator_loop():
    """Control of a Van der Pol oscillator, written as a Python loop."""
    k, h = 50, 0.1

    def dynamics(z):
        out, a, b = [], 0.0, 1.0
        for i in range(k):
            p, q, u = z[3 * i], z[3 * i + 1], z[3 * i + 2]
            out += [p - a - h * ((1 - b * b) * a - b + u), q - b - h * a]
            a, b = p, q
        return out

    return dict(
        fun=lambda z: h * sum(v * v for v in z),
        x0=np.zeros(3 * k),
        bounds=[(-0.25, None), (None, None), (-1, 1)] * k,
        constraints=eq(dynamics),
    )


def spaced_depots():
    """Depots near their customers but apart from each other; a constraint for each pair."""
    k = 25
    rng = np.random.default_rng(3)
    wanted = np.array([(i, j) for i in range(5) for j in range(5)]) + rng.normal(0, 0.08, (k, 2))
    rows = [
        ineq(
            lambda z, i=i, j=j: (
                (z[2 * i] - z[2 * j]) ** 2 + (z[2 * i + 1] - z[2 * j + 1]) ** 2 - 1.1
            )
        )
        for i in range(k)
        for j in range(i)
    ]
    return dict(
        fun=lambda z: np.sum((z - wanted.ravel()) ** 2), x0=wanted.ravel(), constraints=rows
    )


def sharpe_ratio():
    """The best Sharpe ratio of 120 assets under sector caps: dense, and not a quadratic."""
    rng = np.random.default_rng(4)
    loadings = rng.normal(0.5, 0.4, (120, 4))
    cov = (loadings @ loadings.T + np.diag(rng.uniform(0.5, 3, 120))) * 1e-4
    mean = rng.normal(4e-4, 3e-4, 120)
    caps = [ineq(lambda w, s=s: 0.2 - w[s::6].sum()) for s in range(6)]
    return dict(
        fun=lambda w: -(mean @ w) / np.sqrt(w @ cov @ w),
        x0=np.full(120, 1 / 120),
        bounds=[(0, 0.05)] * 120,
        constraints=[eq(lambda w: w.sum() - 1), *caps],
    )


def battery():
    """Four days of a battery against hourly prices: running sums, with wear."""
    hours = np.arange(96)
    price = (
        60 + 35 * np.sin(2 * np.pi * (hours - 12) / 24) + np.random.default_rng(5).normal(0, 8, 96)
    )

    def level(z):
        return 5 + np.cumsum(0.93 * z[:96] - z[96:] / 0.93)

    return dict(
        fun=lambda z: price @ (z[:96] - z[96:]) + 1.5 * np.sum(z**2),
        x0=np.zeros(192),
        bounds=[(0, 3)] * 192,
        constraints=[
            ineq(lambda z: level(z) - 1),
            ineq(lambda z: 10 - level(z)),
            eq(lambda z: level(z)[-1] - 5),
        ],
    )


def stepped_beam():
    """A cantilever of 50 segments in SI units, under stress and deflection limits."""
    k, load, length = 50, 5e4, 5.0
    far = length * (1 - np.arange(k) / k)
    share = (far**3 - (far - length / k) ** 3) / 3
    return dict(
        fun=lambda z: np.sum(z[:k] * z[k:]) * length / k,
        x0=np.concatenate([np.full(k, 0.05), np.full(k, 0.7)]),
        bounds=[(0.01, 0.1)] * k + [(0.05, 1)] * k,
        constraints=[
            ineq(lambda z: 1.4e8 - 6 * load * far / (z[:k] * z[k:] ** 2)),
            ineq(lambda z: 20 * z[:k] - z[k:]),
            ineq(lambda z: 0.025 - np.sum(12 * load * share / (2e11 * z[:k] * z[k:] ** 3))),
        ],
    )


def brachistochrone():
    """The quickest slide through 80 heights, summed with the math module."""
    k = 80

    def time(depth):
        total, last = 0.0, 0.0
        for d in [*depth, 1.0]:
            total += (
                2
                * math.hypot(2 / (k + 1), d - last)
                / (math.sqrt(19.62 * d) + math.sqrt(19.62 * last))
            )
            last = d
        return total

    return dict(fun=time, x0=np.linspace(0, 1, k + 2)[1:-1], bounds=[(1e-6, None)] * k)


def heat_fin():
    """A radiating fin of 60 cells, whose widths share a budget of metal."""
    k = 60

    def balance(z):
        width, heat = z[:k], np.concatenate([[400.0], z[k:]])
        flow = np.append(2e2 * width * -np.diff(heat), 0)
        return flow[:-1] - flow[1:] - 2e-10 * (heat[1:] ** 4 - 290**4)

    return dict(
        fun=lambda z: -2e2 * z[0] * (400 - z[k]) + 1e3 * np.sum(np.diff(z[:k]) ** 2),
        x0=np.concatenate([np.full(k, 0.1), np.linspace(399, 350, k)]),
        bounds=[(0.01, 1)] * k + [(290, 400)] * k,
        constraints=[eq(balance), ineq(lambda z: 6 - z[:k].sum())],
    )


def soap_film():
    """The least area over a 12 by 12 grid, with a wavy frame."""
    t = np.linspace(0, 1, 14)
    frame = np.sin(3 * t)[:, None] * np.cos(4 * t)

    def area(z):
        u = frame.copy()
        u[1:-1, 1:-1] = z.reshape(12, 12)
        return np.mean(np.sqrt(1 + 169 * (np.diff(u, axis=0)[:, 1:] ** 2 + np.diff(u)[1:] ** 2)))

    return dict(fun=area, x0=np.zeros(144))


def stock_levels():
    """Production against demand, with overtime that starts at a threshold."""
    demand = 100 + 40 * np.sin(np.arange(52) / 4)

    def cost(made):
        overtime = np.maximum(made - 115, 0)
        return np.sum(5 * made + 0.3 * overtime**2) + 0.2 * np.sum(np.cumsum(made - demand))

    return dict(
        fun=cost,
        x0=np.full(52, 100.0),
        bounds=[(0, 150)] * 52,
        constraints=ineq(lambda made: np.cumsum(made - demand)),
    )


def quickest_stop():
    """A car with drag covers a distance in the least time, which is itself a variable."""
    k = 40

    def motion(z):
        s, v, u, h = z[: k + 1], z[k + 1 : 2 * k + 2], z[2 * k + 2 : -1], z[-1] / k
        ends = [s[0], v[0], s[-1] - 100, v[-1]]
        mean = (v[1:] + v[:-1]) / 2
        return np.concatenate([ends, np.diff(s) - h * mean, np.diff(v) - h * (u - 0.01 * mean**2)])

    return dict(
        fun=lambda z: z[-1],
        x0=np.concatenate([np.linspace(0, 100, k + 1), np.ones(k + 1), np.zeros(k), [20]]),
        bounds=[(None, None)] * (2 * k + 2) + [(-4, 3)] * k + [(1, 60)],
        constraints=eq(motion),
    )
