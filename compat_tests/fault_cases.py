"""Acceptance cases for false verdicts, broken limits, hangs and fragile dependencies.

Each case takes `minimize` (scipy.optimize.minimize without `method`). A verdict
is false if it is success at a wrong point, or "infeasible" or "unbounded" for a
problem that has a solution. `solved` demands the solution; `honest` also
accepts a failure that claims nothing. Cases that need a fresh interpreter run a
script, which imports `scipy_ipm` itself.
"""

import contextlib
import contextvars
import copy
import gc
import os
import signal
import subprocess
import sys
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, rosen, rosen_der, rosen_hess

INF = np.inf
DUST = 0.1 + 0.2 - 0.3  # 5.6e-17
INFEASIBLE, EVALUATION_LIMIT, UNBOUNDED = 4, 10, 12


def honest(res, x, rtol=1e-4):
    assert res.status not in (INFEASIBLE, UNBOUNDED), f"status {res.status}, but {x} solves it"
    if res.success:
        assert np.max(np.abs(res.x - x)) <= rtol * np.max(np.abs(x)), f"success at {res.x}"


def solved(res, x):
    honest(res, x)
    assert res.success


def quadratic(H, c, order):
    """Arguments for x'Hx/2 + c'x, with derivatives up to `order`."""
    c = np.array(c, float)
    H = np.zeros((c.size, c.size)) + H
    given = {
        "fun": lambda x: 0.5 * x @ H @ x + c @ x,
        "jac": lambda x: H @ x + c,
        "hess": lambda x: H,
    }
    return dict(list(given.items())[: order + 1])


PRELUDE = """\
import os, sys
import numpy as np
import scipy.optimize as so
from scipy import sparse

def minimize(*args, **kwargs):
    from scipy_ipm import ripopt_method
    return so.minimize(*args, method=ripopt_method, **kwargs)
"""


def run_script(*parts, files=None, threads=1):
    """Run the text as `python -c` does, in a new folder. It must exit with 0 within 15 s."""
    code = PRELUDE + "".join(textwrap.dedent(part) for part in parts)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        for name, text in (files or {}).items():
            with open(os.path.join(folder, name), "w") as file:
                file.write(textwrap.dedent(text))
        env = dict(
            os.environ,
            PYTHONDONTWRITEBYTECODE="1",
            OMP_NUM_THREADS=str(threads),
            OPENBLAS_NUM_THREADS=str(threads),
            PYTHONPATH=os.pathsep.join([folder, *map(os.path.abspath, sys.path)]),
        )
        process = subprocess.Popen(
            [sys.executable, "-c", code],
            cwd=folder,
            env=env,
            stdout=log,
            stderr=log,
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            status = process.wait(15)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # the script's own group, workers included
            process.wait()
        assert status is not None, "still running after 15 s"
        log.seek(0)
        assert status == 0, (log.read().strip().splitlines() or [f"exit code {status}"])[-1]


# ---------------------------------------------------------------- tiny starts


def case_tiny_start_without_derivatives(minimize):
    """A start of 1e-12 is a way of writing zero, and is not taken for the minimum."""
    for start in (1e-12, 1e-11, 1e-13, -1e-12):
        solved(minimize(rosen, [start, start]), [1, 1])


def case_tiny_start_is_not_unbounded(minimize):
    """A variable that grows from 1e-30 to an ordinary size has not run away."""
    for start in (1e-22, 1e-30, 1e-60):
        for order in (2, 1, 0):
            solved(minimize(x0=[start, start], **quadratic(2 * np.eye(2), [-2, -4], order)), [1, 2])
    solved(minimize(rosen, [1e-30, 1e-30], jac=rosen_der), [1, 1])


def case_dust_in_the_start_is_not_infeasible(minimize):
    """A linear program that is solved from [2, 0] is also solved from [2, 3e-14]."""
    rows = LinearConstraint([[0, 3], [-3, 1], [-2, -3]], [3, -5, -10], [INF, -5, INF])
    for start in (0.0, 3e-14, DUST):
        for order in (2, 1, 0):
            solved(
                minimize(
                    x0=[2, start],
                    bounds=Bounds(0, INF),
                    constraints=rows,
                    **quadratic(0, [0, 3], order),
                ),
                [2, 1],
            )


def case_warm_start_with_stale_sizes(minimize):
    """A variable that was near 1e-9 in the earlier solve moves to 1 when the data say so."""

    def cost(x, target):
        return 1e-9 * ((x[0] - target) ** 2 + (x[1] - 1) ** 2)

    first = minimize(cost, [1e-9, 0.5], args=(1e-9,), bounds=[(0, 3e-9), (0, 3)])
    assert first.success
    solved(
        minimize(
            cost, first.x, args=(1.0,), bounds=[(0, 3), (0, 3)], options={"warm_start": first}
        ),
        [1, 1],
    )


# ---------------------------------------------------------------- dust in a limit


def case_dust_limit_lp_is_not_infeasible(minimize):
    """x - 2y = 0.1 + 0.2 - 0.3 and y = 3 can both hold."""
    for limit in (0.0, DUST, -DUST):
        rows = LinearConstraint([[1, -2], [0, 1]], [limit, 3], [limit, 3])
        for order in (2, 1, 0):
            solved(
                minimize(
                    x0=[0, 0],
                    bounds=Bounds(0, INF),
                    constraints=rows,
                    **quadratic(0, [1, 1], order),
                ),
                [6, 3],
            )


def case_dust_limit_qp_is_not_infeasible(minimize):
    """Dust in the limit of an inequality does not make a convex quadratic program infeasible."""
    for limit in (0.0, DUST, 1e-15):
        rows = LinearConstraint([[1, -1, 0], [0, 1, 0]], [limit, 2], INF)
        for order in (2, 1, 0):
            solved(
                minimize(
                    x0=[0, 0, 0],
                    bounds=Bounds(0, INF),
                    constraints=rows,
                    **quadratic(np.diag([0, 0, 1]), [2, -1, -1], order),
                ),
                [2, 2, 1],
            )


def case_dust_limit_is_not_unbounded(minimize):
    """A linear program whose least value is -1 keeps it when a limit of 0 becomes 5.6e-17."""
    for limit in (0.0, DUST):
        rows = LinearConstraint([[1, -1, -1, -1], [2, -2, 0, 0]], [limit, 1], [INF, 1])
        for order in (2, 1, 0):
            res = minimize(
                x0=np.zeros(4),
                bounds=Bounds(0, INF),
                constraints=rows,
                **quadratic(0, [-1, 1, 0, -1], order),
            )
            assert res.success, f"status {res.status}"
            assert abs(res.fun + 1) <= 1e-5


# ---------------------------------------------------------------- large and small units


def case_far_solution_without_derivatives(minimize):
    """A variable whose effect is lost in the rounding of a large objective is not optimal."""
    for total in (1e10, 1e12, 1e14):
        res = minimize(
            lambda x: x @ x,
            [0, 1],
            bounds=[(None, None), (0, None)],
            constraints=LinearConstraint([[1, 2]], total, total),
        )
        honest(res, total * np.array([0.2, 0.4]))


def case_far_solution_is_not_infeasible(minimize):
    """A linear program with limits of 1e8 or more is feasible, from a start near 1 too."""
    A = [[3, -3, 0, 1], [-2, -1, 1, 2], [1, -2, 1, 3]]
    for unit in (1.0, 1e8, 1e10, 1e12):
        rows = LinearConstraint(A, unit * np.array([6, 1, 11]), [INF, unit, INF])
        for order in (2, 1):
            res = minimize(
                x0=[0, 1, 1, 1],
                bounds=Bounds([0, -INF, 0, 0], INF),
                constraints=rows,
                **quadratic(0, [6, -4, 0, 2], order),
            )
            # Reference: unit * [3, 2, 3, 3] is a solution.
            assert res.status not in (INFEASIBLE, UNBOUNDED), f"status {res.status}"
            assert not res.success or abs(res.fun / unit - 16) <= 1e-3


def case_huge_start_is_not_unbounded(minimize):
    """A sum of squares is not unbounded, however far out one variable starts."""
    for start in (1e30, 1e40, 1e60):
        honest(
            minimize(
                x0=[start, 1],
                bounds=Bounds(0, INF),
                constraints=LinearConstraint([[1, 1]], 1, INF),
                **quadratic(2 * np.eye(2), [0, 0], 2),
            ),
            [0.5, 0.5],
        )


def case_small_units_with_zeros_in_the_start(minimize):
    """A quadratic program in millionths has the same solution as in whole units."""
    H, A = [[10, 0, -3], [0, 6, -2], [-3, -2, 6]], [[1, 1, 2], [1, 2, 3], [3, 3, 3]]
    for unit in (1.0, 1e-6, 1e-8):
        rows = LinearConstraint(A, unit * np.array([4, 5, 9]), unit * np.array([4, 5, INF]))
        res = minimize(
            x0=[0, 2 * unit, 0],
            bounds=Bounds([0, -INF, 0], INF),
            constraints=rows,
            **quadratic(H, unit * np.array([-29, -3, 17]), 1),
        )
        solved(res, unit * np.array([3, 1, 0]))


# ---------------------------------------------------------------- random convex programs


def random_program(seed, twist):
    """A convex program with small whole numbers, built around a known KKT point."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 6), rng.integers(1, 4)
    best = 1.0 * rng.integers(0, 4, n)
    A = 1.0 * rng.integers(-3, 4, (m, n))
    A[~A.any(axis=1), 0] = 1
    B = rng.integers(-2, 3, (n, n))
    H = (B @ B.T + np.eye(n)) * (rng.random() < 0.7)
    kind = rng.integers(0, 3, m)  # an equality, an active inequality, an inactive one
    y = np.choose(kind, [rng.integers(-2, 3, m), rng.integers(1, 3, m), 0])
    lower = A @ best - (kind == 2) * rng.integers(1, 4, m)
    c = A.T @ y + (best == 0) * rng.integers(1, 3, n) - H @ best
    floor = np.where((best == 0) | (rng.random(n) < 0.6), 0.0, -INF)
    x0, unit = 1.0 * rng.integers(0, 3, n), 1.0
    if twist == "dust":
        x0 = np.where(x0 == 0, 10 ** rng.uniform(-18, -12, n), x0)
    elif twist == "tiny":
        x0 = rng.uniform(0.5, 2, n) * 10.0 ** -rng.integers(6, 40)
    elif twist == "far":
        unit = 10.0 ** rng.integers(6, 13)
    rows = LinearConstraint(A, unit * lower, np.where(kind == 0, unit * lower, INF))
    return H, unit * c, rows, Bounds(floor, INF), x0, unit * best, unit


def sweep(minimize, seeds, twist):
    """No verdict is false, and nine in ten solves succeed."""
    false, successes = [], 0
    for seed in seeds:
        H, c, rows, bounds, x0, best, unit = random_program(seed, twist)
        for order in (2, 1, 0):
            given = quadratic(H, c, order)
            res = minimize(
                x0=x0, bounds=bounds, constraints=rows, options={"maxiter": 300}, **given
            )
            # A solution far out on a flat ray is forgiven what rounding does to it.
            rounding, least = 1e-12 * np.abs(res.x).max(), given["fun"](best)
            gap = given["fun"](res.x) - least - rounding * np.abs(c).sum()
            violation = -min(side.min() for side in rows.residual(res.x)) - rounding
            is_wrong = gap > 1e-4 * max(abs(least), unit**2) or violation > 1e-5 * unit
            if res.status in (INFEASIBLE, UNBOUNDED) or (res.success and is_wrong):
                false.append((seed, order, int(res.status)))
            successes += res.success
    assert not false, f"{len(false)} false verdicts; (seed, order, status): {false[:4]}"
    assert successes >= 0.9 * 3 * len(seeds), f"only {successes} successes"


def case_sweep_dust_in_the_start(minimize):
    """Random convex programs get true verdicts when the start's zeros are rounding dust."""
    sweep(minimize, range(100), "dust")


def case_sweep_tiny_start(minimize):
    """Random convex programs get true verdicts from starts between 1e-6 and 1e-39."""
    sweep(minimize, range(40), "tiny")


def case_sweep_far_solution(minimize):
    """Random convex programs get true verdicts when the solution lies between 1e6 and 1e12."""
    sweep(minimize, range(40), "far")


# ---------------------------------------------------------------- float32


def case_float32_with_a_fixed_scheme(minimize):
    """Forward differences that float32 rounds to zero do not prove a point optimal."""
    options = {"finite_diff_scheme": "2-point"}
    honest(minimize(lambda x: np.float32(rosen(x)), [-1.2, 1], options=options), [1, 1], 0.05)
    honest(
        minimize(lambda x: float(rosen(x.astype(np.float32))), [-1.2, 1], options=options),
        [1, 1],
        0.05,
    )


def case_float32_with_a_fixed_step(minimize):
    """Differences with the user's own step, such as SLSQP's `eps`, fake no float32 optimum."""
    for options in ({"eps": 1.49e-8}, {"finite_diff_rel_step": 1e-8}):
        honest(
            minimize(
                lambda x: np.float32(100 + (x[0] - 1) ** 2 + (x[1] - 2) ** 2),
                [3, 3],
                options=options,
            ),
            [1, 2],
            0.05,
        )
        honest(minimize(lambda x: np.float32(rosen(x)), [-1.2, 1], options=options), [1, 1], 0.05)


# ---------------------------------------------------------------- limits and counts


def counted_rosen(calls):
    def both(x):
        calls.append(x.copy())
        return rosen(x), rosen_der(x)

    return both


def case_jac_true_keeps_maxfun(minimize):
    """With jac=True a gradient is a call of `fun`, and `maxfun` limits those too."""
    calls = []
    res = minimize(
        counted_rosen(calls), np.full(30, -1.0), jac=True, hess="2-point", options={"maxfun": 20}
    )
    assert res.status == EVALUATION_LIMIT
    assert len(calls) <= 20, f"{len(calls)} calls for maxfun=20"


def case_jac_true_is_counted(minimize):
    """With jac=True, `nfev` leaves out no call of `fun`."""
    calls = []
    res = minimize(counted_rosen(calls), np.full(6, 0.5), jac=True, hess="2-point")
    assert res.success
    assert res.nfev >= len(calls), f"nfev is {res.nfev} after {len(calls)} calls"


def case_jac_true_keeps_feasible(minimize):
    """With jac=True, `fun` is not called for its gradient where a kept row is violated."""
    sums = []

    def both(x):
        sums.append(x.sum())
        return np.exp(-x).sum() + x[0] ** 4, -np.exp(-x) + [4 * x[0] ** 3, 0]

    res = minimize(
        both,
        [0, 0],
        jac=True,
        hess="2-point",
        constraints=LinearConstraint([[1, 1]], -INF, 1, keep_feasible=True),
    )
    solved(res, [0.354106, 0.645894])
    assert max(sums) <= 1, f"called {max(sums) - 1:.1e} beyond the limit"


def case_check_derivatives_leaves_maxfun_to_the_solve(minimize):
    """The check's calls are beyond the limits, so a `maxfun` that sufficed still does."""
    x0 = np.full(8, 0.5)
    plain = minimize(rosen, x0, jac=rosen_der)
    assert plain.success
    solved(
        minimize(
            rosen, x0, jac=rosen_der, options={"maxfun": plain.nfev + 5, "check_derivatives": True}
        ),
        plain.x,
    )


def case_keep_feasible_with_a_tiny_maxfun(minimize):
    """However early `maxfun` strikes, `x` satisfies the kept rows and `fun` is its value."""
    row = LinearConstraint([[1, 1]], -INF, 1, keep_feasible=True)
    for maxfun in range(1, 8):
        res = minimize(
            lambda x: (x - 2) @ (x - 2),
            [0, 1],
            bounds=Bounds(0, INF),
            constraints=row,
            options={"maxfun": maxfun},
        )
        assert res.x.sum() <= 1, f"x = {res.x} for maxfun={maxfun}"
        assert np.isclose(res.fun, (res.x - 2) @ (res.x - 2))


# ---------------------------------------------------------------- bad options

BARRIER = """
    try:
        res = minimize(lambda x: (x - 2) @ (x - 2), [0.5, 0.5], bounds=[(0, 1)] * 2,
                       options={"initial_barrier_parameter": mu})
    except ValueError as error:
        assert "initial_barrier_parameter" in str(error), error
    else:
        assert res.success and np.allclose(res.x, 1), res.message
"""


def case_infinite_barrier_parameter(minimize):
    """An infinite `initial_barrier_parameter` is refused by name, or the solve succeeds."""
    run_script("mu = np.inf\n", BARRIER)


def case_huge_barrier_parameter(minimize):
    """An `initial_barrier_parameter` of 1e300 is refused by name, or the solve succeeds."""
    run_script("mu = 1e300\n", BARRIER)


def case_damaged_warm_start(minimize):
    """A damaged warm start raises a ValueError that names the option, or does no harm."""
    problem = {"bounds": [(0, 3)] * 2, "constraints": LinearConstraint([[1, 1]], -INF, 1)}
    first = minimize(rosen, [0.2, 0.2], **problem)
    raw = []
    for key, value in first.warm_start.items():
        damages = {"missing": None, "None": None, "text": "abc", "wrong": np.array([7])}
        if isinstance(value, np.ndarray):
            damages.update(short=value[:-1], nan=value * np.nan, list=value.tolist())
        for damage, replacement in damages.items():
            damaged = copy.deepcopy(first)
            damaged.warm_start[key] = replacement
            if damage == "missing":
                del damaged.warm_start[key]
            try:
                res = minimize(rosen, [0.3, 0.2], options={"warm_start": damaged}, **problem)
            except Exception as error:
                if not (isinstance(error, ValueError) and "warm_start" in str(error)):
                    raw.append(f"{key} {damage}: {type(error).__name__}")
            else:
                solved(res, first.x)
    assert not raw, f"{len(raw)} raw errors: {raw[:3]}"


def case_non_finite_warm_start_under_feral(minimize):
    """NaN, infinite or zero scales are refused by name or do no harm, on the feral path too."""
    problem = {
        "jac": rosen_der,
        "hess": rosen_hess,
        "bounds": [(0, 3)] * 2,
        "constraints": LinearConstraint([[1, 1]], -INF, 1),
    }
    first = minimize(rosen, [0.2, 0.2], **problem)
    for value in (np.nan, 0.0, INF):
        damaged = copy.deepcopy(first)
        damaged.warm_start["scaling"][:] = value
        try:
            res = minimize(
                rosen,
                [0.3, 0.2],
                **problem,
                options={"warm_start": damaged, "linear_solver": "feral"},
            )
        except ValueError as error:
            assert "warm_start" in str(error), error
        else:
            solved(res, first.x)


# ---------------------------------------------------------------- workers

MODEL = {
    "model.py": """
    import multiprocessing, os, time
    import numpy as np

    class MeshError(Exception):
        def __init__(self, cell, reason):
            super().__init__(f"cell {cell}: {reason}")

    def bowl(x, *unused):
        return (x - 2) @ (x - 2)

    def dies_in_a_worker(x):
        if multiprocessing.parent_process() is not None:
            os._exit(1)
        return bowl(x)

    def fails_off_the_start(x):
        if np.any(x != 1):
            raise MeshError(7, "inverted")
        return bowl(x)

    def slow(x):
        with open("calls", "a") as file:
            file.write(".")
        time.sleep(0.2)
        return bowl(x)

    def needs_strict_arithmetic(x):
        assert np.geterr()["divide"] == "raise", f"divide is {np.geterr()['divide']!r}"
        return bowl(x)
"""
}


def case_workers_one_dies(minimize):
    """When a worker process dies, the solve raises or goes on; it does not wait for ever."""
    run_script(
        """
        import model, scipy_ipm
        try:
            res = minimize(model.dies_in_a_worker, np.ones(3), options={"workers": 2})
        except Exception:
            pass
        else:
            assert not res.success or np.allclose(res.x, 2)
    """,
        files=MODEL,
    )


def case_workers_exception_with_two_arguments(minimize):
    """An exception that cannot be unpickled still reaches the caller, at least by name."""
    run_script(
        """
        import model, traceback
        try:
            minimize(model.fails_off_the_start, np.ones(3), options={"workers": 2})
        except Exception:
            assert "MeshError" in traceback.format_exc()
        else:
            raise AssertionError("the exception was lost")
    """,
        files=MODEL,
    )


INTERACTIVE = """
    import multiprocessing
    multiprocessing.set_start_method(start_method)

    def bowl(x):
        return (x - 2) @ (x - 2)

    try:
        res = minimize(bowl, np.ones(3), options={"workers": 2})
    except Exception as error:
        assert "workers" in str(error), repr(error)
    else:
        assert res.success and np.allclose(res.x, 2)
"""


def case_workers_interactive_function_spawn(minimize):
    """A function typed at the prompt, which workers cannot import, is solved or refused."""
    run_script("start_method = 'spawn'\n", INTERACTIVE)


def case_workers_interactive_function_forkserver(minimize):
    """Such a function is also solved or refused under forkserver, Python 3.14's default."""
    run_script("start_method = 'forkserver'\n", INTERACTIVE)


def case_workers_keep_max_time(minimize):
    """`max_time` stops a parallel gradient of 60 slow calls part of the way through."""
    run_script(
        """
        import model
        res = minimize(model.slow, np.ones(60), options={"workers": 2, "max_time": 1.0})
        assert res.status == 11, res.message
        calls = os.path.getsize("calls")
        assert calls <= 25, f"{calls} calls of 0.2 s on 2 workers for max_time=1"
    """,
        files=MODEL,
    )


def case_workers_keep_errstate(minimize):
    """The caller's `np.errstate` holds for the function in a worker, as it does without one."""
    run_script(
        """
        import model
        for workers in (1, 2):
            with np.errstate(divide="raise"):
                res = minimize(model.needs_strict_arithmetic, np.ones(3),
                               options={"workers": workers})
            assert res.success
    """,
        files=MODEL,
    )


def case_workers_unpicklable_arguments(minimize):
    """What pickle refuses with a ValueError or a RuntimeError is differenced in the caller."""
    run_script(
        """
        import ctypes, multiprocessing, model
        for handle in (ctypes.pointer(ctypes.c_int(1)), multiprocessing.Lock()):
            res = minimize(model.bowl, np.ones(3), args=(handle,), options={"workers": 2})
            assert res.success and np.allclose(res.x, 2)
    """,
        files=MODEL,
    )


# ---------------------------------------------------------------- memory

WITHIN_4_GB = """
    import resource, scipy_ipm
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))

    def fits_or_is_refused(n, constraint):
        try:
            minimize(lambda x: x @ x, np.ones(n), jac=lambda x: 2 * x, constraints=constraint,
                     hess=lambda x: 2 * sparse.eye_array(n, format="csr"),
                     options={"max_time": 2})
        except MemoryError as error:
            assert isinstance(error, ValueError), f"not refused beforehand: {error}"
"""


def case_memory_dense_row_in_a_sparsity_pattern(minimize):
    """One dense row in `finite_diff_jac_sparsity` does not lead to an n x n allocation."""
    run_script(
        WITHIN_4_GB,
        """
        n = 40_000
        pattern = sparse.vstack([sparse.eye_array(n), sparse.csr_array(np.ones((1, n)))])
        fits_or_is_refused(n, so.NonlinearConstraint(
            lambda x: np.append(x, x.sum()), 0.5, np.inf, finite_diff_jac_sparsity=pattern))
    """,
    )


def case_memory_guard_sees_the_process_limit(minimize):
    """A dense Jacobian of 1.5 GiB that `ulimit -v` leaves no room for is refused beforehand."""
    run_script(
        WITHIN_4_GB,
        """
        data = np.empty(2_600_000_000, np.uint8)  # address space only; never touched
        fits_or_is_refused(14_000, so.NonlinearConstraint(lambda x: x**3, 0.5, np.inf))
    """,
    )


# ---------------------------------------------------------------- dependencies

SPARSE = """
    def solve_sparse(k=40):
        # Heat on a k x k grid, with a total and a cap. The solution is built in.
        line = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(k, k))
        H = sparse.csr_array(sparse.kronsum(line, line))
        A = sparse.csr_array(sparse.kron(sparse.eye_array(k), np.ones((1, k))))
        best = np.minimum(np.sin(np.arange(k * k)), 0.5)
        c = A.T @ np.ones(k) - (best == 0.5) - H @ best
        res = minimize(lambda x: 0.5 * x @ (H @ x) + c @ x, np.zeros(k * k),
                       jac=lambda x: H @ x + c, hess=lambda x: H, bounds=so.Bounds(-np.inf, 0.5),
                       constraints=so.LinearConstraint(A, A @ best, A @ best))
        assert res.success and abs(res.x - best).max() < 1e-4, res.message
"""


def case_without_feral_small_problem(minimize):
    """Where feral-solver has no wheel, the package imports and solves a small problem."""
    run_script("""
        sys.modules["feral"] = None
        res = minimize(so.rosen, [0.5, 0], constraints={"type": "ineq", "fun": lambda x: 3 - x @ x})
        assert res.success and np.allclose(res.x, 1, atol=1e-4)
    """)


def case_without_feral_sparse_problem(minimize):
    """With neither feral-solver nor scikit-sparse, a sparse problem is still solved."""
    run_script(
        SPARSE,
        """
        sys.modules["feral"] = sys.modules["sksparse"] = None
        solve_sparse()
    """,
    )


# ---------------------------------------------------------------- threads and the caller's state


def case_feral_solve_in_a_thread_leaves_no_error(minimize):
    """What a solve in one thread leaves behind can be collected quietly in another."""

    def stop(x):
        raise KeyError("the user's own error")

    def solve(callback):
        return minimize(
            x0=[0.5, 0.5],
            bounds=[(0, 1)] * 2,
            callback=callback,
            options={"linear_solver": "feral"},
            **quadratic(np.eye(2), [-2, 1], 2),
        )

    errors, hook = [], sys.unraisablehook
    sys.unraisablehook = lambda unraisable: errors.append(str(unraisable.exc_value))
    try:
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(solve, None).result().success
            assert isinstance(pool.submit(solve, stop).exception(), KeyError)
        gc.collect()
    finally:
        sys.unraisablehook = hook
    assert not errors, errors[0]


MEDIUM = """
    def solve_medium(n=450):
        target = np.sin(np.arange(n))
        res = minimize(lambda x: (x - target) @ (x - target), np.zeros(n),
                       jac=lambda x: 2 * (x - target), bounds=so.Bounds(-0.5, 0.5),
                       constraints=so.LinearConstraint(np.ones((1, n)), 1, 1),
                       options={"quasi_newton": "lbfgs"})
        assert res.success
"""


def case_concurrent_solves_leave_openmp_as_found(minimize):
    """Solves in threads do not switch off the OpenMP that scikit-learn or CasADi bundles."""
    run_script(
        MEDIUM,
        """
        import ctypes, glob
        from concurrent.futures import ThreadPoolExecutor
        # In these older runtimes the number of active levels is one setting for all threads.
        paths = [path for folder in sys.path for wheel in ("scikit_learn.libs", "casadi")
                 for path in glob.glob(os.path.join(folder, wheel, "libgomp*"))]
        assert paths, "this case needs scikit-learn or casadi to be installed"
        runtime = ctypes.CDLL(paths[0])
        before = runtime.omp_get_max_active_levels()
        solve_medium()
        sys.setswitchinterval(1e-4)
        for _ in range(6):
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(solve_medium, [450] * 4))
            after = runtime.omp_get_max_active_levels()
            assert after == before, f"max_active_levels went from {before} to {after}"
    """,
    )


def case_interrupt_while_limiting_threads(minimize):
    """After Ctrl-C at any moment of limiting the pools, they and later solves are as before."""
    run_script(
        MEDIUM,
        """
        import threadpoolctl
        solve_medium()
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
        found, calls, interrupt_at = [pool.num_threads for pool in pools], [], 0

        def watched(method):
            def call(pool, *count):
                calls.append(count)
                if len(calls) == interrupt_at:
                    raise KeyboardInterrupt
                return method(pool, *count)
            return call

        for kind in {type(pool) for pool in pools}:
            kind.get_num_threads = watched(kind.get_num_threads)
            kind.set_num_threads = watched(kind.set_num_threads)

        def limits_the_pools(moment=0):
            global interrupt_at
            calls.clear()
            interrupt_at = moment
            try:
                solve_medium()
            except KeyboardInterrupt:
                pass
            interrupt_at = 0
            return (1,) in calls

        usual = limits_the_pools()
        for moment in range(1, min(len(calls) // 2, 12)):
            limits_the_pools(moment)
            assert [pool.num_threads for pool in pools] == found, "the pools stay limited"
            assert limits_the_pools() == usual, "later solves no longer limit the pools"
    """,
        threads=2,
    )


def case_context_variable_reaches_the_caller(minimize):
    """What the function stores in a ContextVar is there afterwards, as with SciPy's methods."""
    calls = contextvars.ContextVar("calls", default=0)

    def fun(x):
        calls.set(calls.get() + 1)
        return rosen(x)

    res = minimize(fun, [0.5, 0.5])
    assert calls.get() == res.nfev, f"the caller sees {calls.get()} of {res.nfev} calls"
