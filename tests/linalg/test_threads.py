from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from scipy_ipm.linalg.threads import SingleThreaded
from tests.problems import smoothing, solve


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


THREADS = max(blas_threads(), default=1)


@pytest.fixture(autouse=True)
def several_threads(cholmod):
    if blas_threads() != {THREADS} or THREADS == 1:
        pytest.skip("the BLAS pools are limited already")


def test_limits_inside_and_restores_after_an_exception():
    with pytest.raises(KeyError), SingleThreaded():
        assert blas_threads() == {1}
        raise KeyError
    assert blas_threads() == {THREADS}


def test_overlapping_holders_restore_what_the_first_found():
    first, second = SingleThreaded(), SingleThreaded()
    with ThreadPoolExecutor(1) as other_thread:
        first.__enter__()
        other_thread.submit(second.__enter__).result()
        assert blas_threads() == {1}
        first.__exit__()
        other_thread.submit(second.__exit__).result()
    assert blas_threads() == {THREADS}


def test_user_functions_keep_their_threads():
    seen = []
    assert solve(smoothing(500) | {"callback": lambda x: seen.append(blas_threads())}).success
    assert seen and all(threads == {THREADS} for threads in seen)


def test_solves_in_threads_agree_and_leave_the_pools_as_found():
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(solve, [smoothing(600)] * 6))
    assert all(result.success and result.fun == results[0].fun for result in results)
    assert blas_threads() == {THREADS}
