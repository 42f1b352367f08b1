"""Problems with several minima, most from practice. A seed draws each one's data.

Each function gives the objective, the bounds, and any inequalities `c(x) >= 0`.
"""

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt
from scipy.spatial.distance import pdist

PROBLEMS = {}


def problem(function):
    PROBLEMS[function.__name__] = function
    return function


def make(name, seed):
    """The keywords of `minimize`, with a start drawn within the bounds."""
    random = np.random.default_rng(seed)
    fun, bounds, *rows = PROBLEMS[name](random)
    constraints = [{"type": "ineq", "fun": row} for row in rows]
    x0 = random.uniform(*np.transpose(bounds))
    return dict(fun=fun, x0=x0, bounds=bounds, constraints=constraints)


@problem
def normal_mixture(random):
    """Three components with one width, for lengths in millimetres."""
    data = random.choice([42, 50, 63, 80], 150, p=[0.4, 0.3, 0.2, 0.1]) + 3 * random.normal(
        size=150
    )

    def fun(p):
        shares = np.append(p[3:5], 1) / (p[3:5].sum() + 1)
        return -log(
            exp(-0.5 * ((data[:, None] - p[:3]) / p[5]) ** 2) @ shares / p[5] + 1e-300
        ).sum()

    return fun, [(30, 90)] * 3 + [(0.1, 10)] * 2 + [(1, 15)]


@problem
def coating(random):
    """Four layers, in nanometres, that should reflect little of the visible light."""
    waves, indices = np.linspace(420, 680, 9), np.array([1.38, 2.3, 1.46, random.uniform(1.9, 2.2)])

    def fun(thickness):
        admittance = np.full(waves.size, 1.52 + 0j)
        for index, d in zip(indices[::-1], thickness[::-1], strict=True):
            c, s = cos(2 * pi * index * d / waves), sin(2 * pi * index * d / waves)
            admittance = (admittance * c + 1j * index * s) / (c + 1j * admittance * s / index)
        return 100 * np.mean(abs((1 - admittance) / (1 + admittance)) ** 2)

    return fun, [(5, 250)] * 4


@problem
def orbit(random):
    """A planet's period, phase and amplitude from uneven radial velocities."""
    days = np.sort(random.uniform(0, 60, 25))
    speeds = 40 * sin(2 * pi * days / random.uniform(7, 20) + 1) + 8 * random.normal(size=25)
    return (
        lambda p: np.sum((p[2] * sin(2 * pi * days / p[0] + p[1]) - speeds) ** 2) / 128,
        [(5, 40), (-pi, 3 * pi), (0, 100)],
    )


@problem
def sensors(random):
    """Four sensors' places in metres, from ranges to each other and to three anchors."""
    anchors, truth = random.uniform(0, 50, (3, 2)), random.uniform(0, 50, (4, 2))
    is_heard = random.random(21) < 0.75
    ranges = pdist(np.vstack((anchors, truth))) + 0.3 * random.normal(size=21)
    return (
        lambda x: np.sum((pdist(np.vstack((anchors, x.reshape(4, 2)))) - ranges)[is_heard] ** 2),
        [(0, 50)] * 8,
    )


@problem
def depots(random):
    """Four depots, each serving the towns that are nearest, in kilometres."""
    towns, people = random.uniform(0, 300, (40, 2)), random.lognormal(3, 1, 40)

    def fun(x):
        squares = ((towns[:, None] - x.reshape(4, 2)) ** 2).sum(axis=2) + 25
        return people @ (squares**-3.0).sum(axis=1) ** (-1 / 6)

    return fun, [(0, 300)] * 8


@problem
def kernel_regression(random):
    """A Gaussian process's length, signal and noise, which can explain the data in two ways."""
    t = np.sort(random.uniform(0, 10, 20))
    y, gaps = sin(0.6 * t) + 0.4 * sin(5 * t) + 0.05 * random.normal(size=20), (t - t[:, None]) ** 2

    def fun(p):
        root = np.linalg.cholesky(p[1] * exp(-0.5 * gaps / p[0] ** 2) + p[2] * np.eye(20))
        return log(root.diagonal()).sum() + 0.5 * np.sum(np.linalg.solve(root, y) ** 2)

    return fun, [(0.01, 100), (1e-3, 100), (1e-5, 10)]


@problem
def spectrum(random):
    """Two lines, where the data hold four."""
    nm = np.linspace(400, 700, 120)
    line = lambda height, centre, width: height / (1 + ((nm - centre) / width) ** 2)  # noqa: E731
    seen = sum(map(line, random.uniform(2, 9, 4), random.uniform(420, 680, 4), [6, 9, 5, 12]))
    return (
        lambda p: np.sum((line(*p[:3]) + line(*p[3:]) - seen) ** 2),
        [(0, 12), (400, 700), (2, 40)] * 2,
    )


@problem
def torsions(random):
    """A chain molecule's five dihedral angles, in radians."""
    phases, coupling = random.uniform(0, 2 * pi, 5), random.normal(0, 0.8, 4)
    return (
        lambda a: np.sum(1.2 * cos(3 * a) + 0.8 * cos(a - phases)) + coupling @ cos(np.diff(a)),
        [(-4, 4)] * 5,
    )


@problem
def antenna(random):
    """Five elements' places along a line, in wavelengths, for low side lobes."""
    sines = np.linspace(random.uniform(0.12, 0.18), 1, 60)
    return (
        lambda x: np.mean((cos(2 * pi * np.outer(sines, x)).mean(axis=1) * 4) ** 4) ** 0.25,
        [(0.1, 5)] * 5,
    )


@problem
def atoms(random):
    """Six atoms of two sizes under Lennard-Jones forces, in ångströms."""
    radii = random.choice([1.6, 1.9], 6)
    contact = (radii + radii[:, None])[np.triu_indices(6, 1)]

    def fun(x):
        ratio = (contact**2 / (pdist(x.reshape(6, 3)) ** 2 + 0.1)) ** 3
        return np.sum(ratio * (ratio - 2))

    return fun, [(-4, 4)] * 18


@problem
def wells(random):
    """Shekel's function, with wells of random places and depths."""
    centres, floors = random.uniform(1, 9, (10, 4)), random.uniform(0.1, 0.7, 10)
    return lambda x: -np.sum(1 / (((x - centres) ** 2).sum(axis=1) + floors)), [(0, 10)] * 4


@problem
def circles_in_a_square(random):
    """Five discs of unequal sizes in the least square."""
    radii = random.uniform(0.6, 1.4, 5)
    contact = (radii + radii[:, None])[np.triu_indices(5, 1)]

    def rows(x):
        places = x[1:].reshape(5, 2)
        walls = np.c_[places, x[0] - places] - radii[:, None]
        return np.append(pdist(places) ** 2 - contact**2, walls)

    return lambda x: x[0], [(2, 10)] + [(0, 10)] * 10, rows


@problem
def cables_in_a_duct(random):
    """Six cables, in millimetres, in the narrowest round duct."""
    radii = random.uniform(3, 9, 6)
    contact = (radii + radii[:, None])[np.triu_indices(6, 1)]

    def rows(x):
        places = x[1:].reshape(6, 2)
        return np.r_[pdist(places) ** 2 - contact**2, (x[0] - radii) ** 2 - (places**2).sum(axis=1)]

    return lambda x: x[0], [(9, 50)] + [(-25, 25)] * 12, rows


@problem
def wind_farm(random):
    """Four turbines on a plot, in metres, out of each other's wakes."""
    angles, shares = random.uniform(0, pi, 5), random.dirichlet(np.ones(5))
    first, second = np.triu_indices(4, 1)

    def fun(x):
        gaps = (z := x[::2] + 1j * x[1::2])[first] - z[second]
        turned = gaps * exp(-1j * angles)[:, None]
        width = 40 + 0.08 * abs(gaps)
        return (
            100 * shares @ ((40 / width) ** 2 * exp(-((turned.imag / width) ** 2))).sum(axis=1) + 1
        )

    return fun, [(0, 500)] * 8, lambda x: pdist(x.reshape(4, 2)) ** 2 / 160**2 - 1


@problem
def floor_plan(random):
    """Five round machines that exchange goods, and must not overlap."""
    radii, flows = random.uniform(1, 3, 5), random.exponential(size=10)
    contact = (radii + radii[:, None])[np.triu_indices(5, 1)]
    return (
        lambda x: flows @ pdist(x.reshape(5, 2)) ** 2,
        [(0, 20)] * 10,
        lambda x: pdist(x.reshape(5, 2)) ** 2 - contact**2,
    )


@problem
def lens(random):
    """A thin triplet's curvatures per metre, for a focal length of 100 mm and little blur."""
    index, dispersion = random.uniform(1.5, 1.75, 3), 1 / np.array([60, 34, 50])

    def fun(c):
        power, bend = (index - 1) * (c[::2] - c[1::2]), c[::2] + c[1::2]
        height = 1 - 0.008 * np.r_[0, np.cumsum(np.cumsum(power)[:2])]
        conjugate = 2 * np.r_[0, np.cumsum(power)[:2]] + power
        shape = (index + 2) / index * bend**2 - 4 * (index + 1) / index * bend * conjugate
        spherical = height**4 * power * (shape + (3 * index + 2) / index * conjugate**2)
        spherical += height**4 * power**3 * (index / (index - 1)) ** 2
        coma = (
            height**2 * power * ((index + 1) / index * bend - (2 * index + 1) / index * conjugate)
        )
        errors = 1e-4 * spherical.sum(), 3e-3 * coma.sum(), 8 * (height**2 * power) @ dispersion
        return (
            np.dot(errors, errors)
            + 1e-9 * spherical @ spherical
            + 0.01 * (power @ (1 / index)) ** 2
        )

    def rows(c):
        total = (index - 1) @ (c[::2] - c[1::2])
        return [total - 9.9, 10.1 - total]

    return fun, [(-50, 50)] * 6, rows


@problem
def dispatch(random):
    """Four steam units, in megawatts, whose valves make their costs ripple."""
    linear, ripple = random.uniform(7.5, 8.5, 4), random.uniform(0.035, 0.06, 4)
    return (
        lambda p: np.sum(linear * p + 0.002 * p**2 + 120 * sin(ripple * (p - 60)) ** 2),
        [(60, 330)] * 4,
        lambda p: p.sum() - 800 - 4e-5 * p @ p,
    )


@problem
def pooling(random):
    """Two crudes meet in one tank, whose sulphur then limits two products."""
    prices = np.array([9, 15]) * random.uniform(0.95, 1.05, 2)

    def fun(x):
        return (
            (6 * x[0] + 16 * (1 - x[0])) * x[1:3].sum()
            + 10 * x[3:].sum()
            - prices @ (x[1:3] + x[3:])
        )

    def rows(x):
        sold = x[1:3] + x[3:]
        return np.r_[[2.5, 1.5] * sold - (1 + 2 * x[0]) * x[1:3] - 2 * x[3:], [100, 200] - sold]

    return fun, [(0, 1)] + [(0, 200)] * 4, rows


@problem
def economies_of_scale(random):
    """Six plants whose costs are concave must meet three demands."""
    costs, yields = random.uniform(1, 2, 6), random.uniform(0.1, 1, (3, 6))
    return lambda x: costs @ (x + 1) ** 0.6, [(0, 100)] * 6, lambda x: yields @ x - 60


@problem
def route(random):
    """Four waypoints past round hazards, in kilometres."""
    centres = np.c_[np.linspace(2, 8, 5), random.uniform(-1.2, 1.2, 5)]
    along, radii = np.linspace(0, 10, 26), random.uniform(0.5, 0.9, 5)

    def rows(y):
        path = np.c_[along, np.interp(along, np.arange(0, 11, 2), np.r_[0, y, 0])]
        return (((path[:, None] - centres) ** 2).sum(axis=2) - radii**2).ravel()

    return lambda y: sqrt(4 + np.diff(np.r_[0, y, 0]) ** 2).sum(), [(-4, 4)] * 4, rows


@problem
def arm(random):
    """Four joints reach a part with the least turning, and keep clear of a post."""
    goal, post = (1.6 + random.normal(0, 0.2)) * 1j - 0.5, 0.1 + 0.8j

    def rows(angles):
        joints = np.cumsum(0.7 * exp(1j * np.cumsum(angles)))
        return np.r_[abs(joints - post) ** 2 - 0.4, 0.01 - abs(joints[-1] - goal) ** 2]

    return lambda angles: [3, 2, 1, 1] @ (1 - cos(angles)), [(-3, 3)] * 4, rows


@problem
def survey_design(random):
    """Five soil samples, away from a pond, that pin a quadratic trend best."""
    pond = random.uniform(-0.6, 0.6, 2)

    def fun(x):
        u, v = x[::2], x[1::2]
        terms = np.array([1 + 0 * u, u, v, u * v, u * u + 0.5 * v * v])
        return -np.linalg.slogdet(terms @ terms.T + 1e-3 * np.eye(5))[1]

    def rows(x):
        return np.r_[((x.reshape(5, 2) - pond) ** 2).sum(axis=1) - 0.25, 1.3 - x[::2] - x[1::2]]

    return fun, [(-1, 1)] * 10, rows
