import os
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
import scipy
from threadpoolctl import threadpool_info

from scipy_ipm import verify
from scipy_ipm.linalg.threads import ThreadLimit
from scipy_ipm.methods.barrier.stall import StallDetector
from scipy_ipm.model.conjugate import Basis
from scipy_ipm.solve.progress import Progress
from tests.problems import portfolio, smoothing, solve


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


PACKAGES = ("numpy", "scipy", "sksparse")
THREADS = max(blas_threads(), default=1)


@pytest.fixture(autouse=True)
def several_threads(cholmod):
    if blas_threads() != {THREADS} or THREADS == 1:
        pytest.skip("the BLAS pools are limited already")


def test_limits_inside_and_restores_after_an_exception():
    with pytest.raises(KeyError), ThreadLimit() as limit:
        limit.hold(*PACKAGES)
        assert min(blas_threads()) == 1
        raise KeyError
    assert blas_threads() == {THREADS}


def test_overlapping_holders_restore_what_the_first_found():
    first, second = ThreadLimit(), ThreadLimit()
    with ThreadPoolExecutor(1) as other_thread:
        first.hold(*PACKAGES)
        other_thread.submit(second.hold, *PACKAGES).result()
        assert min(blas_threads()) == 1
        first.__exit__()
        other_thread.submit(second.__exit__).result()
    assert blas_threads() == {THREADS}


def threads_between_factorisations(problem, monkeypatch, **options):
    seen, see = [], StallDetector.see
    monkeypatch.setattr(StallDetector, "see", lambda *a: (seen.append(blas_threads()), see(*a)))
    assert solve(problem, **options).success and blas_threads() == {THREADS}
    return min(seen[-1])


def test_the_limit_covers_the_work_between_factorisations(monkeypatch):
    assert threads_between_factorisations(smoothing(500), monkeypatch) == 1


@pytest.mark.parametrize(("mode", "threads"), [("hessian", THREADS), ("gradient", 1)])
def test_a_narrow_band_needs_the_limit_only_with_l_bfgs(mode, threads, monkeypatch):
    problem = smoothing(1000, mode)
    problem["constraints"] = problem["constraints"][:1]
    assert threads_between_factorisations(problem, monkeypatch, structure=False) == threads


def test_the_limit_covers_the_verdicts_conjugate_directions(monkeypatch):
    seen, append = [], Basis.append
    monkeypatch.setattr(Basis, "append", lambda *a: (seen.append(blas_threads()), append(*a)))
    weights = np.linspace(1, 9, 1000)
    problem = {"fun": lambda x: weights @ (x - 1) ** 2, "jac": lambda x: 2 * weights * (x - 1)}
    assert verify(np.ones(1000), **problem).success
    assert seen and all(min(threads) == 1 for threads in seen)


def test_the_pools_of_other_packages_are_left_alone():
    folder = os.path.realpath(scipy.__path__[0])
    if not any(pool["filepath"].startswith(folder) for pool in threadpool_info()):
        pytest.skip("SciPy shares its BLAS")
    with ThreadLimit() as limit:
        limit.hold("scipy")
        limited = [pool["filepath"] for pool in threadpool_info() if pool["num_threads"] == 1]
    assert limited and all(path.startswith(folder) for path in limited)


@pytest.mark.parametrize("name", ["fun", "jac", "callback"])
def test_user_functions_keep_their_threads(name):
    problem, seen = smoothing(500) | {"callback": lambda x: None}, []
    own = problem[name]
    assert solve(problem | {name: lambda x: (seen.append(blas_threads()), own(x))[1]}).success
    assert seen and all(threads == {THREADS} for threads in seen)


def test_differenced_functions_keep_their_threads():
    calls, seen = count(), []

    def fun(x):
        if not next(calls) % 100:
            seen.append(blas_threads())
        return ((x - 1) ** 2).sum()

    assert solve({"fun": fun, "x0": np.zeros(400)}).success
    assert len(seen) > 8 and all(threads == {THREADS} for threads in seen)


def test_a_users_exception_leaves_the_pools_as_found():
    def callback(x):
        raise KeyError

    with pytest.raises(KeyError):
        solve(smoothing(500) | {"callback": callback})
    assert blas_threads() == {THREADS}


def test_solves_in_threads_agree_and_leave_the_pools_as_found():
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(solve, [smoothing(600)] * 6))
    assert all(result.success and result.fun == results[0].fun for result in results)
    assert blas_threads() == {THREADS}


def test_a_later_hold_adds_its_pools():
    with ThreadLimit() as limit:
        limit.hold("scipy")
        limit.hold("numpy", "sksparse")
        assert blas_threads() == {1}
    assert blas_threads() == {THREADS}


def test_the_sqp_phase_of_a_dense_problem_holds_the_pools(monkeypatch):
    seen, record = [], Progress.record
    monkeypatch.setattr(Progress, "record", lambda *a: (seen.append(blas_threads()), record(*a)))
    assert solve(portfolio(150)).success and min(seen[0]) == 1
