"""The option `starts`: where they lie, which minima are the same, and the shared limits."""

import math
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import scipy_ipm
from compat_tests.problems import fits, multimodal
from scipy_ipm.interface.differentiation import detector, residuals
from scipy_ipm.starts.basin import Basin
from scipy_ipm.starts.points import StartPoints

INF = np.inf


def solve(fun, x0, bounds=None, constraints=(), callback=None, jac=None, **options):
    given = dict(bounds=bounds, constraints=constraints, callback=callback, jac=jac)
    return optimize.minimize(fun, x0, method=scipy_ipm.ripopt, options=options, **given)


def himmelblau(x):
    """It has four minima, which the tilt puts in order."""
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 + 0.1 * x[0] + 0.03 * x[1]


BOX = dict(x0=[3.0, 2.0], bounds=[(-5, 5)] * 2)


def recording(function, seen):
    return lambda x: (seen.append(x), function(x))[1]


def test_the_minima_are_whole_results_in_order_with_their_counts():
    seen = []
    res = solve(recording(himmelblau, seen), **BOX, starts=30)
    assert res.success and len(res.minima) == 4 and res.x == pytest.approx([-3.78, -3.28], abs=0.01)
    assert [m.fun for m in res.minima] == sorted(m.fun for m in res.minima)
    assert sum(m.starts for m in res.minima) == 30 and res.starts == res.minima[0].starts
    assert f"4 distinct minima were found, the best by {res.starts} of 30 starts." in res.message
    assert res.nfev == len(seen) and np.array_equal(seen[-1], res.x)
    stored = pickle.loads(pickle.dumps(res))
    assert type(stored.minima[3]) is optimize.OptimizeResult
    again = solve(himmelblau, stored.minima[3].x, BOX["bounds"], warm_start=stored.minima[3])
    assert again.fun == pytest.approx(res.minima[3].fun) and "minima" not in again


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_units_change_no_minimum(unit):
    units = np.array([unit, 1 / unit])
    bounds = np.outer(units, [-5, 5])
    res = solve(lambda x: unit * himmelblau(x / units), units * [3, 2], bounds, starts=30)
    assert len(res.minima) == 4 and res.x / units == pytest.approx([-3.78, -3.28], abs=0.01)


@pytest.mark.parametrize(
    ("fun", "count"),
    [
        (lambda x: (x[0] + x[1] - 1) ** 2 + 1, 1),
        (lambda x: (x @ x - 4) ** 2 + 1, 1),
        (lambda x: (x[0] ** 2 - 1) ** 2, 2),
        (lambda x: ((x[0] + x[1]) ** 2 - 1) ** 2 + 3, 2),
        (lambda x: (x[0] - 1) ** 4 + x[1] ** 2, 1),
        (lambda x: (x[0] ** 2 - 1) ** 4 + x[1] ** 2, 2),
        (lambda x: (x[1] - np.sin(x[0])) ** 2, 1),
        (lambda x: abs(x[0] ** 2 - 1) + abs(x[1] - 0.3) + 1, 2),
        (lambda x: (x[0] ** 2 - 1e-4) ** 2 * 1e8 + x[1] ** 2, 2),
    ],
    ids=["line", "ring", "idle", "two lines", "quartic", "two quartics", "wave", "kinks", "close"],
)
def test_flat_directions_and_kinks_make_no_further_minima(fun, count):
    res = solve(fun, [0.5, 0.7], [(-3, 3)] * 2, starts=12)
    assert len(res.minima) == count and sum(m.starts for m in res.minima) == 12


def test_noise_and_an_asymptote_make_no_further_minima():
    random = np.random.default_rng(0)
    assert (
        len(solve(lambda x: himmelblau(x) + 1e-3 * random.normal(), **BOX, starts=12).minima) == 4
    )
    assert len(solve(lambda x: 5 + np.exp(-x[0]) + x[1] ** 2, [1.0, 1.0], starts=6).minima) == 1


@pytest.mark.parametrize("name", ["sensors", "pooling", "arm"])
def test_stopping_a_start_early_saves_calls_and_changes_no_count(name, monkeypatch):
    problem = multimodal.make(name, 0)
    early = solve(**problem, starts=20)
    monkeypatch.setattr(Basin, "attracts", lambda self, point: False)
    whole = solve(**problem, starts=20)
    assert [(m.fun, m.starts) for m in early.minima] == [(m.fun, m.starts) for m in whole.minima]
    assert early.nfev < 0.95 * whole.nfev


def points(x0, lower, upper, count=64):
    spread = StartPoints(np.array([x0]), np.array([lower]), np.array([upper]), count)
    return np.array([spread[index].item() for index in range(1, count)])


@pytest.mark.parametrize(
    ("x0", "bounds", "quartiles"),
    [
        (1.0, (-4, 4), [-2, 0, 2]),
        (1.0, (1e-4, 1e4), [1e-2, 1, 1e2]),
        (-1.0, (-1e4, -1e-4), [-1e2, -1, -1e-2]),
        (0.5, (1e-12, 1), [0.25, 0.5, 0.75]),
        (3e5, (-INF, INF), [0, 3e5, 6e5]),
        (0.0, (-1e20, 1e20), [-1, 0, 1]),
        (2e-6, (0, INF), [6.3e-7, 2e-6, 6.3e-6]),
        (0.0, (0, INF), [0.5, 1, 1.5]),
        (7.0, (7, 7), [7, 7, 7]),
    ],
)
def test_starts_are_spread_by_the_bounds_or_by_x0(x0, bounds, quartiles):
    found = points(x0, *map(float, bounds))
    assert bounds[0] <= found.min() and found.max() <= bounds[1]
    if bounds[0] < bounds[1]:
        assert [np.mean(found < q) for q in quartiles] == pytest.approx([0.25, 0.5, 0.75], abs=0.05)
    assert np.array_equal(found[:9], points(x0, *map(float, bounds), 10))


@pytest.mark.parametrize("log", [math.log, np.log])
def test_an_undefined_start_is_replaced(log):
    with np.errstate(all="ignore"):
        res = solve(lambda x: x @ x - log(1 - x @ x) - x[0], np.zeros(4), [(-2, 2)] * 4, starts=8)
    assert res.success and res.starts == 8


def test_no_start_violates_keep_feasible():
    def fun(x):
        assert x @ x <= 16
        return himmelblau(x)

    disc = NonlinearConstraint(lambda x: x @ x, -INF, 16, keep_feasible=True)
    res = solve(fun, **BOX, constraints=disc, starts=12)
    assert res.success and len(res.minima) == 4 and sum(m.starts for m in res.minima) == 12


def test_given_points_come_after_x0():
    res = solve(himmelblau, [3.0, 2.0], starts=[[-3, 3], [-2.8, 3.2]])
    assert [m.starts for m in res.minima] == [2, 1] and "2 of 3 starts" in res.message


def test_failures_are_counted_and_a_lower_one_is_mentioned():
    res = solve(lambda x: x[0] ** 2 - 0.4 * x[0] ** 3, [0.5], starts=[[5.0]])
    assert res.success and "1 with status 12" in res.message and "got lower" in res.message
    rows = LinearConstraint([[1], [1]], [2, -INF], [INF, 1])
    res = solve(np.sum, [0.0], constraints=rows, starts=3)
    assert res.status == 4 and res.minima == [] and "No minimum was found from 3" in res.message


@pytest.mark.parametrize("workers", [1, map])
@pytest.mark.parametrize("maxfun", [1, 5, 40, 41, 200, 900])
def test_maxfun_is_shared(maxfun, workers):
    seen = []
    res = solve(recording(himmelblau, seen), **BOX, starts=500, maxfun=maxfun, workers=workers)
    assert maxfun - 3 <= res.nfev <= maxfun and res.nfev <= len(seen) <= res.nfev + 1
    assert "ended by `maxfun`" in res.message and res.status == (0 if maxfun > 5 else 10)


def test_the_other_limits_are_shared():
    res = solve(himmelblau, **BOX, starts=500, maxiter=50)
    assert res.success and res.nit == 50 and "`maxiter`" in res.message
    res = solve(himmelblau, **BOX, starts=500, f_target=-0.3)
    assert res.status == 14 and res.fun < -0.3 and res.nfev < 1000
    res = solve(lambda x: (time.sleep(1e-3), himmelblau(x))[1], **BOX, starts=10**6, max_time=0.3)
    assert "`max_time`" in res.message
    assert solve(optimize.rosen, [3.0] * 4, starts=200).nit > 3000  # The default is for each start.


def test_an_interruption_keeps_the_minima():
    def fun(x):
        if len(seen := fun.__dict__.setdefault("seen", [])) == 400:
            raise KeyboardInterrupt
        seen.append(x)
        return himmelblau(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(fun, **BOX, starts=100)
    assert len(caught.value.result.minima) > 1 and caught.value.result.success


def test_the_callback_sees_all_starts_and_its_errors_pass():
    seen = []

    def stop(xk):
        if len(seen) == 40:
            raise StopIteration
        seen.append(xk)

    assert solve(himmelblau, **BOX, starts=100, callback=stop).nit == 41
    with pytest.raises(ValueError, match=r"math domain|positive input"):
        solve(himmelblau, **BOX, starts=9, callback=lambda xk: math.log(xk[0]))


def test_workers_give_the_minima_and_counts_of_a_serial_run():
    problem = multimodal.make("arm", 1)
    serial = solve(**problem, starts=24)

    def together(_, batch):
        return [problem["fun"](x) for x in batch]

    with ThreadPoolExecutor(2) as pool:
        for workers in 2, pool.map, together:
            spread = solve(**problem, starts=24, workers=workers)
            assert spread.message == serial.message
            for one, other in zip(spread.minima, serial.minima, strict=True):
                assert np.array_equal(one.x, other.x) and one.starts == other.starts


def test_dask_runs_whole_starts():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, dashboard_address=None) as client:
        res = solve(himmelblau, **BOX, starts=12, workers=client.get_executor(pure=False).map)
    assert res.message == solve(himmelblau, **BOX, starts=12).message


@pytest.mark.parametrize("is_fit", [False, True])
def test_sparsity_is_found_once(is_fit, monkeypatch):
    searches, module = [], residuals if is_fit else detector
    search = module.probe_linearity
    monkeypatch.setattr(module, "probe_linearity", lambda *a: (searches.append(0), search(*a))[1])
    squares = scipy_ipm.SumOfSquares(fits.smoother(60)[0].residuals)
    res = solve(squares if is_fit else squares.__call__, np.zeros(60), starts=4)
    assert len(searches) == len(res.minima) == 1 and res.structure and res.starts == 4


def test_under_the_patch_and_with_progress(capsys):
    with scipy_ipm.patch_scipy(starts=12):
        assert len(optimize.minimize(himmelblau, **BOX, method="L-BFGS-B").minima) == 4
    with scipy_ipm.patch_scipy():
        res = optimize.minimize(
            himmelblau, **BOX, method="SLSQP", options={"starts": 12, "progress": True}
        )
    assert len(res.minima) == 4 and "12/12 starts" in capsys.readouterr().err


@pytest.mark.parametrize("starts", [0, True, 2.5, "many", [1.0, 2.0], [[1.0, np.nan]], [[1.0]]])
def test_bad_starts_are_named(starts):
    with pytest.raises(ValueError, match="'starts'"):
        solve(himmelblau, **BOX, starts=starts)
