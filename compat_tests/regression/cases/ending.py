"""How a solve ends at a kink, under an offset, or short of its limits."""

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.transform import Rotation

from .helpers import close
from .trackers import best_fit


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


def case_an_active_inequality_holds_as_the_user_computes_it(minimize):
    """Programs assert `fun(x) >= 0`, and differential_evolution fails a polish out by 1e-16."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        target, weights = 3 + rng.normal(size=4), rng.uniform(0.5, 2, 4)

        def rows(x):
            return np.array([1 - weights @ x**2, 0.7 - x[0] - x[1]])

        res = minimize(
            lambda x: np.sum((x - target) ** 2),
            np.zeros(4),
            constraints={"type": "ineq", "fun": rows},
        )
        assert res.success and rows(res.x).min() >= 0, (
            f"seed {seed}: out by {-rows(res.x).min():.1e}"
        )


def huber(seed, rows=50, columns=20):
    """Huber's regression with its scale as a variable. A tenth of the rows are outliers."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    y = X[:, : columns // 2] @ rng.uniform(0, 100, columns // 2) + 0.05 * rng.normal(size=rows)
    X[: rows // 10] = 2 * rng.normal(size=(rows // 10, columns))
    X = np.c_[X, np.ones(rows)]

    def both(p):
        r = (y - X @ p[:-1]) / p[-1]
        clipped = np.clip(r, -1.35, 1.35)
        loss = rows + clipped @ (2 * r - clipped)
        return p[-1] * loss, np.r_[-2 * X.T @ clipped, rows - clipped @ clipped]

    return dict(
        fun=both,
        x0=np.r_[np.zeros(columns + 1), 1.0],
        jac=True,
        bounds=[(None, None)] * (columns + 1) + [(1e-15, None)],
    )


def gains_within(minimize, problems, limits):
    """The mean and the worst of what so many iterations leave to gain, over L-BFGS-B's."""
    logs = []
    for problem in problems:
        least = optimize.minimize(
            **problem, method="L-BFGS-B", options={"ftol": 1e-15, "gtol": 1e-10}
        ).fun
        for maxiter in limits:
            theirs = optimize.minimize(
                **problem, method="L-BFGS-B", options={"maxiter": maxiter}
            ).fun
            ours = minimize(**problem, options={"maxiter": maxiter}).fun
            logs.append(
                np.log(
                    (max(ours - least, 0) + 1e-6 * abs(least))
                    / (max(theirs - least, 0) + 1e-6 * abs(least))
                )
            )
    return np.exp(np.mean(logs)), np.exp(np.max(logs))


def case_a_library_s_few_iterations_gain_as_much(minimize):
    """Libraries keep the point after 5 to 100 iterations. It must be as good as L-BFGS-B's."""
    mean, worst = gains_within(minimize, [huber(seed) for seed in range(5)], (5, 20, 100))
    assert mean < 1.1 and worst < 10, f"{mean:.2f} times as much is left, at worst {worst:.0f}"


def growth(minimize, seed=0, start=(100.0, 10.0, 1.0, 1.0)):
    week, truth = np.arange(1.0, 16), [700, 5.3, 0.76, 1.3]

    def weight(p):
        return p[0] * (1 + np.exp(p[1] - p[2] * week)) ** (-1 / p[3])

    seen = weight(truth) + 10 * np.random.default_rng(seed).normal(size=15)
    res = minimize(lambda p: np.sum((weight(p) - seen) ** 2), start)
    return res.success and res.fun <= 1.001 * best_fit(lambda p: weight(p) - seen, truth)[1]


def case_growth_curve_from_a_low_guess(minimize):
    """After NIST's Rat43. A very long step would turn the curve into a constant or a step."""
    missed = {seed for seed in range(60) if not growth(minimize, seed)}
    # The path depends on the last bit of `exp`, and about 1 in 300 ends in a higher, flat valley.
    assert not missed & {1, 6, 8} and len(missed) <= 2, missed


def case_camera_calibration_has_no_kink(minimize):
    """A smooth reprojection error is no kink, and costs under three times BFGS's 5,300 calls."""
    rng = np.random.default_rng(0)
    board = np.array([[i * 30.0 - 90, j * 30.0 - 60, 0] for i in range(7) for j in range(5)])

    def project(p):
        pose = p[6:].reshape(-1, 6)
        X = (
            np.einsum("vij,pj->vpi", Rotation.from_rotvec(pose[:, :3]).as_matrix(), board)
            + pose[:, None, 3:]
        )
        u = X[..., :2] / X[..., 2:]
        r2 = (u * u).sum(-1, keepdims=True)
        return (u * (1 + p[4] * r2 + p[5] * r2 * r2) * p[:2] + p[2:4]).ravel()

    pose = np.c_[rng.normal(0, 0.35, (5, 3)), rng.normal(0, 40, (5, 2)), rng.uniform(350, 500, 5)]
    seen = project(np.r_[820, 815, 325, 238, -0.25, 0.1, pose.ravel()]) + 0.3 * rng.normal(size=350)
    x0 = np.r_[
        750,
        750,
        320,
        240,
        0,
        0,
        (pose + rng.normal(size=(5, 6)) * [0.05, 0.05, 0.05, 5, 5, 20]).ravel(),
    ]
    res = minimize(
        lambda p: 0.5 * np.sum(((project(p) - seen) / 0.3) ** 2), x0, options={"maxiter": 1000}
    )
    assert res.fun < 159.18
    assert "kink" not in res.message and res.nfev < 16000, f"{res.nfev} calls: {res.message[37:70]}"


def case_a_loose_tolerance_costs_no_more(minimize):
    """Along an arm's path, warm solves at tol=1e-3 make no more calls than at the default."""

    def pose(q):
        T = np.eye(4)
        for th, d, a, al in zip(
            q,
            [0.0892, 0, 0, 0.1092, 0.0947, 0.0823],
            [0, -0.425, -0.392, 0, 0, 0],
            np.pi / 2 * np.array([1, 0, 0, 1, -1, 0]),
            strict=True,
        ):
            c, s, ca, sa = np.cos(th), np.sin(th), np.cos(al), np.sin(al)
            T = T @ np.array(
                [
                    [c, -s * ca, s * sa, a * c],
                    [s, c * ca, -c * sa, a * s],
                    [0, sa, ca, d],
                    [0, 0, 0, 1],
                ]
            )
        return T

    def calls(tol):
        q, res, total = np.array([0.3, -1.2, 1.4, -1.7, -1.5, 0.2]), None, 0
        home = pose(q)
        for s in 0.02 * np.arange(1, 61):
            goal = home.copy()
            goal[:3, 3] += 0.1 * np.array([np.sin(s), 1 - np.cos(s), s / 10])
            res = minimize(
                lambda q: 0.5 * np.sum((pose(q) - goal) ** 2),
                q,
                bounds=[(-np.pi, np.pi)] * 6,
                tol=tol,
                options={"warm_start": res},
            )
            q, total = res.x, total + res.nfev
        return total

    loose, tight = calls(1e-3), calls(None)
    assert loose <= 1.1 * tight, f"{loose} calls against {tight}"


def no_failure(minimize, gap=1.0, start=(0.0, 0.0)):
    def margin(u):  # a strength uniform on (1 + gap, 2 + gap), less a load uniform on (0, 1)
        return 1 + gap + special.ndtr(u[0]) - special.ndtr(u[1])

    res = minimize(lambda u: u @ u, start, constraints={"type": "eq", "fun": margin})
    if gap > 0:
        assert not res.success and res.nfev <= 1500, f"{res.nfev} calls"
    else:
        assert res.success
        close(res.fun, 2 * special.ndtri(-gap / 2) ** 2, rtol=1e-3)


def case_design_point_of_a_part_that_hardly_fails(minimize):
    """The limit state levels off. It is reached if the ranges overlap, and else given up soon."""
    for gap in (-0.1, -1e-3, 1.0):
        no_failure(minimize, gap)


def case_trace_species_hold_no_bound(minimize):
    """Acetylene's equilibrium is 3.15e-10 mol, so its bound at 1e-25 has no multiplier."""
    g = (
        np.array([4.61, 28.249, 40.604, -94.61, -47.942, 0, 0, -46.03, 26.13])
        * 4184
        / (8.314 * 1000)
    )
    atoms = np.array(
        [[0, 0, 0, 2, 1, 2, 0, 1, 0], [4, 4, 2, 0, 0, 0, 2, 2, 6], [1, 2, 2, 1, 1, 0, 0, 0, 2.0]]
    )
    res = minimize(
        lambda n: n @ (g + np.log(n / n.sum())),
        np.full(9, 0.5),
        bounds=[(1e-25, None)] * 9,
        constraints={"type": "eq", "fun": lambda n: atoms @ n - [4, 14, 2]},
    )
    assert res.success and abs(res.fun + 104.346173) < 1e-4
    assert res.v[-1][2] > -0.1
