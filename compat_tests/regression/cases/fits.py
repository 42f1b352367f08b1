"""Fits and likelihoods from users' fields.

A budget is about three times what SciPy's usual method needs.
"""

import numpy as np
from scipy import integrate, linalg, optimize
from scipy.optimize import Bounds
from scipy.special import expit

from .helpers import close, counted


def case_separable_classes(minimize):
    """The likelihood has no maximum. The solve ends soon, near the infimum."""
    rng = np.random.default_rng(1)
    X = np.c_[np.ones(60), rng.normal(size=(60, 3))]
    sign = np.sign(X @ [0.3, 1.0, -2.0, 0.5])
    loss = counted(lambda b: np.logaddexp(0, -sign * (X @ b)).sum(), 150)
    res = minimize(loss, np.zeros(4), jac=lambda b: -X.T @ (sign * expit(-sign * (X @ b))))
    assert res.fun < 1e-4 and np.all(np.isfinite(res.x))


def case_gaussian_process_on_exact_data(minimize):
    """The kernel matrix is nearly singular, so the likelihood and its gradient are noisy."""
    x = np.linspace(0, 5, 25)
    y, squares = x * np.sin(x), np.subtract.outer(x, x) ** 2

    def likelihood(theta):
        kernel = np.exp(theta[0] - squares / 2 * np.exp(-2 * theta[1]))
        try:
            factor = linalg.cho_factor(kernel + 1e-10 * np.eye(25))
        except linalg.LinAlgError:
            return np.inf, np.zeros(2)
        alpha = linalg.cho_solve(factor, y)
        inner = linalg.cho_solve(factor, np.eye(25)) - np.outer(alpha, alpha)
        slopes = [np.sum(inner * kernel), np.sum(inner * kernel * squares) * np.exp(-2 * theta[1])]
        return y @ alpha / 2 + np.log(np.diag(factor[0])).sum(), np.array(slopes) / 2

    lowest = min(
        likelihood([a, b])[0] for a in np.linspace(3, 7, 41) for b in np.linspace(0.6, 1.3, 36)
    )
    res = minimize(counted(likelihood, 200), [0.0, 0.0], jac=True, bounds=[(-11.5, 11.5)] * 2)
    assert res.success and res.fun < lowest + 0.05


def case_rates_of_a_dose_model(minimize):
    """Three rates and a dose from seven samples, through `odeint` at its own tolerances."""
    hours, truth = np.array([0, 1, 2, 4, 8, 12, 24, 48.0]), np.array([0.7, 0.25, 0.08, 9.0])

    def curve(p):
        def slopes(y, t):
            return [-p[0] * y[0], p[0] * y[0] - p[1] * y[1] + p[2] * y[1] / (1 + y[1])]

        return integrate.odeint(slopes, [p[3], 0], hours)[1:, 1]

    seen = curve(truth) * (1 + 0.02 * np.sin(np.arange(7) * 2.0))
    want = optimize.least_squares(
        lambda p: curve(p) - seen, truth, bounds=(0, np.inf), diff_step=1e-5
    )
    res = minimize(
        counted(lambda p: np.sum((curve(p) - seen) ** 2), 700),
        [1.0, 0.5, 0.1, 10.0],
        bounds=[(0, None)] * 4,
    )
    assert res.success
    close(res.fun, 2 * want.cost, rtol=1e-3)


def case_circuit_with_spare_angles(minimize):
    """Twelve angles prepare a state of two qubits, so the minima form a surface."""
    rng = np.random.default_rng(2)
    hamiltonian = rng.normal(size=(4, 4))
    hamiltonian += hamiltonian.T

    def energy(angles):
        state = np.eye(4)[0]
        for pair in angles.reshape(-1, 2):
            turns = [
                [[np.cos(a / 2), -np.sin(a / 2)], [np.sin(a / 2), np.cos(a / 2)]] for a in pair
            ]
            state = np.kron(*turns) @ state * [1, 1, 1, -1]
        return state @ hamiltonian @ state

    res = minimize(counted(energy, 500), rng.uniform(0, 1, 12))
    assert res.success
    close(res.fun, np.linalg.eigvalsh(hamiltonian)[0])


def case_finding_structure_must_pay_for_itself(minimize):
    """Predators and prey are fitted by collocation. Ipopt calls the Jacobian about 30 times."""
    t = np.linspace(0, 20, 76)

    def rates(u, p):
        return np.c_[u[:, 0] * (p[0] - p[1] * u[:, 1]), u[:, 1] * (p[3] * u[:, 0] - p[2])]

    def defects(z):
        r = rates(u := z[4:].reshape(-1, 2), z)
        return (np.diff(u, axis=0) - t[1] / 2 * (r[1:] + r[:-1])).ravel()

    seen = integrate.odeint(lambda u, _: rates(u[None], [0.55, 0.028, 0.8, 0.024])[0], [33, 6], t)[
        ::3
    ]
    seen = seen * np.exp(0.1 * np.random.default_rng(0).normal(size=seen.shape))
    start = np.r_[
        1,
        0.05,
        1,
        0.05,
        np.c_[np.interp(t, t[::3], seen[:, 0]), np.interp(t, t[::3], seen[:, 1])].ravel(),
    ]
    read = np.arange(4, start.size).reshape(-1, 2)[::3]

    def misfit(z):
        gradient, miss = np.zeros(z.size), np.log(z[read] / seen)
        gradient[read] = 100 * miss / z[read]
        return 50 * np.sum(miss**2), gradient

    jacobian = counted(
        lambda z: np.array([defects(z + 1e-30j * e).imag / 1e-30 for e in np.eye(z.size)]).T, 90
    )
    res = minimize(
        misfit,
        start,
        jac=True,
        bounds=Bounds(1e-4, np.inf),
        constraints={"type": "eq", "fun": defects, "jac": jacobian},
    )
    assert res.success
    close(res.x[:4] / [0.55, 0.028, 0.8, 0.024], 1, rtol=0.15)
