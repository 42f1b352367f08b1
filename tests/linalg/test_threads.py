from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from scipy_ipm.linalg.threads import SingleThreaded
from tests.problems import smoothing, solve


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads(cholmod):
    with threadpool_limits(2):
        yield


def test_limits_inside_and_restores_after_an_exception():
    with pytest.raises(KeyError), SingleThreaded():
        assert blas_threads() == {1}
        raise KeyError
    assert blas_threads() == {2}


def test_overlapping_holders_restore_what_the_first_found():
    first, second = SingleThreaded(), SingleThreaded()
    with ThreadPoolExecutor(1) as other_thread:
        first.__enter__()
        other_thread.submit(second.__enter__).result()
        first.__exit__()
        assert blas_threads() == {1}
        other_thread.submit(second.__exit__).result()
    assert blas_threads() == {2}


def test_user_functions_keep_their_threads():
    seen = []
    assert solve(smoothing(500) | {"callback": lambda x: seen.append(blas_threads())}).success
    assert seen and all(threads == {2} for threads in seen)


def test_solves_in_threads_agree_and_leave_the_pools_as_found():
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(solve, [smoothing(600)] * 6))
    assert all(result.success and result.fun == results[0].fun for result in results)
    assert blas_threads() == {2}
