import importlib
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import NonlinearConstraint, OptimizeWarning, rosen, rosen_der

from tests.problems import solve
from tests.scripts import run_script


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
        functions.update(task.wanted)
        return map(task, points)

    assert_same_as_serial(recording_map, **options)
    assert len(functions) == 3


def test_a_count_of_processes_uses_them_and_keeps_them_for_the_next_solve(tmp_path):
    spread = solve(PROBLEM | {"fun": rosen_that_signs, "args": (tmp_path,)}, workers=2)
    assert 1 <= len({int(file.name) for file in tmp_path.iterdir()} - {os.getpid()}) <= 2
    kept = set(multiprocessing.active_children())
    assert solve(PROBLEM | {"fun": lambda x: 2 * rosen(x)}, workers=2).success
    assert set(multiprocessing.active_children()) == kept
    serial = solve(PROBLEM)
    assert_array_equal(serial.x, spread.x)
    assert (serial.nfev, serial.constr_nfev) == (spread.nfev, spread.constr_nfev)


def test_a_closure_is_sent_once(tmp_path):
    class Data:
        def __reduce__(self):
            with open(tmp_path / "sent", "a") as file:
                file.write(".")
            return float, (1.0,)

        def __float__(self):
            return 1.0

    weight, calls = Data(), []
    problem = PROBLEM | {"fun": lambda x: calls.append(0) or float(weight) * rosen(x)}
    spread = solve(problem, workers=2)
    assert (tmp_path / "sent").read_text() == "." and len(calls) < spread.nfev / 2
    assert_array_equal(spread.x, solve(problem).x)


def test_what_cannot_be_sent_is_named_in_one_warning():
    lock = threading.Lock()
    problem = PROBLEM | {"constraints": {"type": "ineq", "fun": lambda x: lock and ball(x)}}
    with pytest.warns(OptimizeWarning, match=r"because constraints\[0\]\S* cannot be") as caught:
        assert_array_equal(solve(problem, workers=2).x, solve(problem).x)
    assert len(caught) == 1


def test_data_that_a_new_process_lacks_do_not_change_the_function():
    run_script(
        """
        import model, warnings
        model.CENTRE = 3.0
        with warnings.catch_warnings(record=True) as caught:
            result = minimize(model.bowl, [0.0, 0.0], options={"workers": 2})
        assert np.allclose(result.x, 3) and "other values" in str(caught[0].message)
        """,
        files={"model.py": "CENTRE = 1.0\ndef bowl(x): return (x - CENTRE) @ (x - CENTRE)"},
    )


def test_scripts_with_no_guard_or_with_functions_inside_it():
    script = """
        import warnings
        import numpy as np
        from scipy.optimize import minimize
        from scipy_ipm import ripopt_method
        from sklearn.ensemble import HistGradientBoostingRegressor
        warnings.simplefilter("error")
        X = np.random.default_rng(0).normal(size=(200, 2))
        trees = HistGradientBoostingRegressor(max_iter=2).fit(X, X[:, 0])  # uses OpenMP
        model = lambda x: 0 * trees.predict(x[None])[0] + (x - 2) @ (x - 2)
        assert minimize(model, [0, 0], method=ripopt_method, options={"workers": 2}).success
    """
    guarded = """
        import multiprocessing, warnings
        from scipy.optimize import minimize
        from scipy_ipm import ripopt_method
        if __name__ == "__main__":
            def bowl(x):
                return (x - 2) @ (x - 2)
            warnings.simplefilter("error")
            with multiprocessing.get_context("spawn").Pool(2) as pool:
                options = {"workers": pool.map}
                assert minimize(bowl, [0, 0], method=ripopt_method, options=options).success
    """
    for text in (script, guarded):
        run = "import subprocess; subprocess.run([sys.executable, 'study.py'], check=True)"
        run_script(run, files={"study.py": text}, threads=2)


def test_the_callers_handler_of_floating_point_errors_reaches_threads():
    threads = set()

    def fun(x):
        np.float64(1) / 0
        return rosen(x)

    handled = np.errstate(divide="call", call=lambda *_: threads.add(threading.get_ident()))
    with ThreadPoolExecutor(2) as pool, handled:
        assert solve(PROBLEM | {"fun": fun}, workers=pool.map).success
    assert len(threads) > 1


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


def test_kept_processes_are_replaced_when_they_are_stale_or_dead(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    source = "def fun(x):\n    return ((x - {}) ** 2).sum()\n"
    (tmp_path / "edited_model.py").write_text(source.format(1))
    module = importlib.import_module("edited_model")
    for centre in 1, 20.5, 300.25:
        (tmp_path / "edited_model.py").write_text(source.format(centre))
        with warnings.catch_warnings(action="error"):
            res = solve({"fun": importlib.reload(module).fun, "x0": [0.0, 0.0]}, workers=2)
        assert res.x == pytest.approx([centre] * 2)
        for child in multiprocessing.active_children() if centre > 1 else ():
            os.kill(child.pid, signal.SIGTERM)
            child.join(5)


@pytest.mark.parametrize(
    "workers",
    [
        lambda fun, points: rosen(np.array(list(points)).T),
        lambda fun, points: np.array([fun(x) for x in points]),
        lambda fun, points: (float(fun(x)) for x in points),
    ],
    ids=["ignores fun", "array", "floats"],
)
def test_a_map_that_gives_only_the_objective_as_for_scipy(workers):
    serial, batched = solve(PROBLEM), solve(PROBLEM, workers=workers)
    assert batched.x == pytest.approx(serial.x, abs=1e-6) and batched.success
    supplied = solve(PROBLEM | {"jac": rosen_der}, workers=workers)
    assert supplied.x == pytest.approx(serial.x, abs=1e-5)


def test_a_vectorised_map_gets_the_differences_and_the_probes():
    sizes = []

    def together(_, points):
        sizes.append(len(points))
        return rosen(np.array(points).T)

    res = solve({"fun": rosen, "x0": np.zeros(6)}, workers=together)
    assert res.success and sum(sizes) > 0.7 * res.nfev and max(sizes) == 21


def test_a_vectorised_map_of_another_function_or_length_is_named():
    with pytest.warns(OptimizeWarning, match="fun gave other values"):
        assert solve(PROBLEM, workers=lambda _, points: [1 + rosen(x) for x in points]).success
    with pytest.raises(ValueError, match="returned 1 values for 3 points"):
        solve(PROBLEM, workers=lambda _, points: [0.0])


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("is_dict", [False, True])
def test_a_constraint_may_return_its_jacobian_too(workers, is_dict):
    calls = []

    def both(x):
        calls.append(x)
        return ball(x), -2 * x

    given = {"type": "ineq", "fun": both, "jac": True}
    given = given if is_dict else NonlinearConstraint(both, 0, np.inf, jac=True)
    res = solve(PROBLEM | {"constraints": given}, workers=workers)
    apart = solve(PROBLEM | {"constraints": {"type": "ineq", "fun": ball, "jac": lambda x: -2 * x}})
    assert_array_equal(res.x, apart.x)
    assert len(calls) <= res.constr_nfev[0]
    with pytest.raises(TypeError, match="jac=True"):
        solve(PROBLEM | {"constraints": {"type": "ineq", "fun": ball, "jac": True}})
