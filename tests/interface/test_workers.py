import multiprocessing

import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

from tests.problems import solve

PROBLEM = {
    "fun": rosen,
    "x0": [0.5, 0.6, 0.7],
    "constraints": [
        NonlinearConstraint(rosen_der, -50, 50),
        {"type": "ineq", "fun": lambda x: 2 - x @ x},
    ],
}


def assert_same_as_serial(workers, **options):
    serial, spread = solve(PROBLEM, **options), solve(PROBLEM, workers=workers, **options)
    assert_array_equal(serial.x, spread.x)
    assert (serial.nfev, serial.constr_nfev) == (spread.nfev, spread.constr_nfev)


@pytest.mark.parametrize("options", [{}, {"maxfun": 15}])
def test_a_map_gets_the_differences_of_all_functions(options):
    functions = set()

    def recording_map(task, points):
        functions.update(function for function, _ in task.functions)
        return map(task, points)

    assert_same_as_serial(recording_map, **options)
    assert len(functions) == 3


def test_a_count_of_processes_leaves_none_behind():
    before = multiprocessing.active_children()
    assert_same_as_serial(2)
    assert multiprocessing.active_children() == before


def test_a_dask_cluster():
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        assert_same_as_serial(client.get_executor(pure=False).map, maxiter=5)
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
