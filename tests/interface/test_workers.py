import multiprocessing
import os

import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

from tests.problems import solve


def ball(x):
    return 2 - x @ x


def rosen_that_signs(x, folder):
    (folder / str(os.getpid())).touch()
    return rosen(x)


PROBLEM = {
    "fun": rosen,
    "x0": [0.5, 0.6, 0.7],
    "constraints": [
        NonlinearConstraint(rosen_der, -50, 50),
        {"type": "ineq", "fun": ball},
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


def test_a_count_of_processes_uses_them_and_leaves_none_behind(tmp_path):
    before = multiprocessing.active_children()
    spread = solve(PROBLEM | {"fun": rosen_that_signs, "args": (tmp_path,)}, workers=2)
    assert 1 <= len({int(file.name) for file in tmp_path.iterdir()} - {os.getpid()}) <= 2
    assert multiprocessing.active_children() == before
    serial = solve(PROBLEM)
    assert_array_equal(serial.x, spread.x)
    assert (serial.nfev, serial.constr_nfev) == (spread.nfev, spread.constr_nfev)


def test_a_lambda_is_differenced_in_the_calling_process():
    problem = PROBLEM | {"fun": lambda x: rosen(x)}
    assert_array_equal(solve(problem, workers=2).x, solve(problem).x)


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
