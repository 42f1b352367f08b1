"""How a solve ends at a kink, under an offset, or short of its limits."""

import numpy as np
from scipy import linalg, optimize


def case_minimax_fit_in_unix_times(minimize):
    """Three clock offsets near 1.7e9 s are fitted by their largest error."""
    for seed in range(3):
        rng, now = np.random.default_rng(seed), 1.7e9
        A = rng.normal(size=(12, 3))
        b = A @ [3, -2, 5] + rng.normal(size=12)
        least = optimize.linprog(
            [0, 0, 0, 1], np.c_[np.r_[A, -A], -np.ones(24)], np.r_[b, -b], bounds=(None, None)
        ).fun
        res = minimize(
            lambda x: abs(A @ (x - now) - b).max(), [now] * 3, bounds=[(now - 50, now + 50)] * 3
        )
        assert res.success and res.fun < 1.001 * least, f"{res.fun:.4g} for {least:.4g}"


def case_the_answer_does_not_depend_on_the_bits_of_a_constant(minimize):
    """1000000.25 happens to be a float32, and 1000000.3 does not. The start is a maximum."""
    for constant in 1000000.25, 1000000.3:
        res = minimize(lambda x: constant + 0.25 * (x[0] ** 2 - 1) ** 2, [0.0])
        assert res.success and abs(abs(res.x[0]) - 1) < 0.05, f"x = {res.x[0]} with {constant}"


def truss(unit):
    """The ten-bar truss under three frequency limits, with areas in `unit` square metres."""
    xy = 9.144 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0.0]])
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    K, M, lengths = np.zeros((10, 12, 12)), np.zeros((10, 12, 12)), np.zeros(10)
    for e, (a, b) in enumerate(bars):
        d = xy[b] - xy[a]
        lengths[e] = L = np.hypot(*d)
        v, ix = np.r_[-d, d] / L, np.ix_(*[[2 * a, 2 * a + 1, 2 * b, 2 * b + 1]] * 2)
        K[e][ix], M[e][ix] = (
            6.89e10 / L * np.outer(v, v),
            2770 * L / 6 * np.kron([[2, 1], [1, 2]], np.eye(2)),
        )

    def margins(a):
        a = a * unit
        w2 = linalg.eigh(
            np.tensordot(a, K, 1)[:8, :8],
            np.tensordot(a, M, 1)[:8, :8] + 454 * np.eye(8),
            eigvals_only=True,
        )
        return np.sqrt(w2[:3]) / (2 * np.pi) - [7, 15, 20]

    return dict(
        fun=lambda a: 2770 * lengths @ (a * unit),
        bounds=[(6.45e-5 / unit, 5e-3 / unit)] * 10,
        constraints={"type": "ineq", "fun": margins},
    )


def case_a_stall_keeps_the_design_that_it_had_reached(minimize):
    """Having stood at 540.31 kg within 1e-4 Hz of the limits, a solve may not return 615 kg."""
    problem, path = truss(1.0), []
    x0 = 2e-3 * np.exp(0.25 * np.random.default_rng(2).normal(size=20)[10:])
    res = minimize(x0=x0, callback=lambda x: path.append(x.copy()), **problem)
    near = [problem["fun"](x) for x in path if problem["constraints"]["fun"](x).min() > -1e-4]
    assert res.fun < 1.01 * min(near, default=np.inf), f"{res.fun:.1f} kg after {min(near):.1f}"


def case_survey_point_from_its_worst_range_in_map_coordinates(minimize):
    """A point is fixed from eight ranges by the largest residual, in UTM metres and near zero."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        beacons = rng.uniform(-40, 40, (8, 2))
        ranges = np.hypot(*(beacons - [3.0, -7.0]).T) + rng.normal(0, 0.05, 8)

        def worst(point, origin):
            return abs(np.hypot(*(beacons - (point - origin)).T) - ranges).max()

        origins = np.zeros(2), np.array([4.5e5, 5.4e6])
        local, mapped = (minimize(worst, origin, (origin,)) for origin in origins)
        assert local.success and mapped.success and abs(mapped.fun / local.fun - 1) < 1e-4


def case_single_precision_is_measured_whatever_the_constant(minimize):
    """A drag polar is computed in float32, and a fixed mass is added in double precision."""
    for fixed in (0.0, 0.1):

        def drag(x):
            speed, span = np.float32(x)
            return float(0.02 * speed**2 * span + 4e5 / (speed * span) ** 2 + span**2) + fixed

        res = minimize(drag, [30.0, 8.0], bounds=[(5, 80), (1, 20)])
        exact = optimize.minimize(
            lambda x: 0.02 * x[0] ** 2 * x[1] + 4e5 / (x[0] * x[1]) ** 2 + x[1] ** 2, res.x
        )
        assert res.success and res.fun - fixed < (1 + 1e-5) * exact.fun


def case_a_far_start_loosens_nothing_at_a_kink(minimize):
    """The largest of three smooth functions (CB2) is 1.9522245 at least, and huge at the starts."""

    def largest(x):
        return max(
            x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])
        )

    for start in ([-30.0, 3.0], [-20.0, 15.0], [300.0, 200.0]):
        res = minimize(largest, start)
        assert res.success and res.fun < 1.9523, f"{res.fun:.6g} from {start}"


def case_any_limit_leaves_the_model_at_the_result(minimize):
    """Frameworks read their answer from the model, also when a difference has met `maxfun`."""
    for limit in range(3, 30):
        seen = []
        res = minimize(
            lambda x: seen.append(x.copy()) or optimize.rosen(x),
            [-1.2, 1, 0.5],
            options={"maxfun": limit},
        )
        assert res.nfev <= limit and np.array_equal(seen[-1], res.x)
