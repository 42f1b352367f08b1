"""Every option changes behaviour, and a bad one is named."""

import dataclasses
import time

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, OptimizeWarning

from scipy_ipm.interface.arguments.options import IGNORED, READERS, SIZED_READERS
from scipy_ipm.options import Options
from tests.interface import test_option_meanings
from tests.problems import (
    DERIVED_SETTINGS,
    DOUBLE_ROOT,
    DOUBLE_WELL,
    MARATOS,
    OVERSHOOT,
    QUARTIC,
    hs71,
    portfolio,
    rosenbrock,
    smoothing,
    solve,
    waechter_biegler,
)

BARRIER = {"sqp_start": False}
# option: (a value, a problem, the other options of both runs)
ITERATES = {
    "tol": (1e-2, rosenbrock("gradient"), {}),
    "ftol": (1e-2, rosenbrock("gradient"), {"tol": 1e-10}),
    "gtol": (1e-2, rosenbrock("gradient"), {"tol": 1e-10}),
    "catol": (1e-2, DOUBLE_ROOT, BARRIER),
    "barrier_tol": (1e-12, hs71(), {"active_set": False}),
    "maxiter": (2, hs71(), {}),
    "maxfun": (9, hs71("values"), {}),
    "maxfev": (9, hs71("values"), {}),
    "feasibility_tol": (1e-2, DOUBLE_ROOT, BARRIER),
    "hess_inv0": (np.diag([1e-3, 5e-3]), rosenbrock("gradient"), {}),
    "f_target": (1.0, rosenbrock(), {}),
    "finite_diff_scheme": ("3-point", hs71("values"), {}),
    "finite_diff_rel_step": (1e-4, hs71("values"), {}),
    "eps": ([1e-4] * 4, hs71("values"), {}),
    "quasi_newton": ("sr1", hs71("gradient"), {}),
    "maxcor": (2, hs71("gradient"), {"quasi_newton": "lbfgs"}),
    "scaling": (False, portfolio(10), BARRIER),
    "x_scale": ([1e-4, 1e3], rosenbrock("gradient"), {}),
    "barrier_strategy": ("quality", hs71(), BARRIER),
    "initial_barrier_parameter": (10.0, hs71(), BARRIER),
    "predictor_corrector": (not Options.predictor_corrector, hs71(), BARRIER),
    "centrality_corrections": (3 - Options.centrality_corrections, portfolio(60, "hessian"), {}),
    "second_order_corrections": (0, MARATOS, BARRIER),
    "extrapolation": (False, QUARTIC, BARRIER),
    "watchdog": (
        not Options.watchdog,
        OVERSHOOT,
        BARRIER | {"maxiter": 40, "extrapolation": False},
    ),
    "gauss_newton": (not Options.gauss_newton, waechter_biegler(), BARRIER),
    "active_set": (False, hs71(), BARRIER),
    "sqp_start": (False, hs71("gradient"), {}),
    "structure": (False, smoothing(120, "gradient"), {}),
    "presolve": (False, QUARTIC | {"constraints": LinearConstraint(np.eye(2), 0.5)}, BARRIER),
    "convex_programs": (False, portfolio(60, "hessian"), {}),
    "kinks": (False, {"fun": lambda x: abs(x - [0.3, 0.6]).sum(), "x0": [2.0, 1]}, {}),
    "saddles": (False, DOUBLE_WELL, {}),
    "fallback": (False, rosenbrock() | {"hess": lambda x: 1e7 * np.eye(2)}, {}),
}
TESTED_ELSEWHERE = {
    "starts",
    "max_time",
    "verbose",
    "progress",
    "disp",
    "iprint",
    "check_derivatives",
    "warm_start",
    "workers",
    "return_all",
    "linear_solver",
    "domain_errors",
}


def test_no_option_is_untested():
    names = {field.name for field in dataclasses.fields(Options)} - DERIVED_SETTINGS
    assert names | set(READERS) | set(SIZED_READERS) == set(ITERATES) | TESTED_ELSEWHERE
    aliases = {"ftol", "gtol", "feasibility_tol", "maxfev"}
    assert all(hasattr(test_option_meanings, f"test_{name}") for name in set(ITERATES) - aliases)


@pytest.mark.parametrize("name", ITERATES)
def test_changes_the_iterates(name):
    value, problem, common = ITERATES[name]
    without, with_it = solve(problem, **common), solve(problem, **common, **{name: value})
    assert without.history["objective"].tolist() != with_it.history["objective"].tolist()


@pytest.mark.parametrize("maxfun", [1, 3, 40])
def test_maxfun_is_a_hard_limit_with_the_best_point(maxfun):
    problem = rosenbrock("values")
    result = solve(problem, maxfun=maxfun)
    assert (result.status, result.nfev, result.success) == (10, maxfun, False)
    assert (
        result.fun
        == problem["fun"](result.x)
        == min([problem["fun"](problem["x0"]), *result.history["objective"]])
    )


def test_max_time():
    problem = rosenbrock("values")
    result = solve(problem | {"fun": lambda x: time.sleep(0.01) or problem["fun"](x)}, max_time=0.1)
    assert result.status == 11 and result.nfev <= 11 and "max_time" in result.message
    assert result.fun == problem["fun"](result.x)


@pytest.mark.parametrize(
    ("options", "summary", "lines"),
    [
        ({}, False, False),
        ({"iprint": 2}, False, False),
        ({"disp": True, "iprint": 0}, False, False),
        ({"disp": True}, True, False),
        ({"verbose": 1}, True, False),
        ({"verbose": 2}, True, True),
        ({"disp": True, "iprint": 2}, True, True),
    ],
)
def test_printing(options, summary, lines, capsys):
    result = solve(hs71(), **options)
    out, err = capsys.readouterr()
    assert not err and bool(out) == summary == (result.message in out)
    assert (
        sum(line.endswith(("  main", "  active-set")) for line in out.splitlines())
        == lines * result.nit
    )


def test_lines_appear_as_they_happen(capsys):
    seen = []
    solve(hs71() | {"callback": lambda x: seen.append(capsys.readouterr().out)}, verbose=2)
    assert [out.splitlines()[-1].split()[0] for out in seen] == [
        str(k + 1) for k in range(len(seen))
    ]


def test_unknown_options_warn_once_and_known_foreign_ones_do_not():
    with pytest.warns(OptimizeWarning, match="colour, size$") as caught:
        assert solve(hs71(), colour=1, size=2, **dict.fromkeys(IGNORED, 1)).success
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("name", "value"),
    [("tol", -1), ("maxiter", "many"), ("linear_solver", "lu"), ("fallback", ["magic"]),
     ("workers", 0), ("eps", [1, 2]), ("eps", 0), ("scaling", "yes"), ("warm_start", 3),
     ("x_scale", 0), ("x_scale", [1, 2]), ("x_scale", "auto"), ("domain_errors", "ValueError"),
     ("domain_errors", KeyboardInterrupt)],
)  # fmt: skip
def test_bad_value_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        solve(hs71(), **{name: value})


@pytest.mark.parametrize("options", [{"max_time": 0}, {"maxfun": 1, "check_derivatives": True}])
@pytest.mark.parametrize("mode", ["hessian", "values"])
def test_a_limit_that_strikes_at_once_still_returns_a_point(mode, options):
    problem = hs71(mode)
    result = solve(problem, **options)
    assert result.status in (10, 11) and result.fun == problem["fun"](result.x)
