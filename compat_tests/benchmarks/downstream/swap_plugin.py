"""A pytest plugin that runs another library's own tests with our solver in place of SciPy's.

`python -m compat_tests.benchmarks.downstream` drives it. By hand, with the checkout on PYTHONPATH,
run the
library's tests twice and compare the two logs:

    export PYTEST_ADDOPTS="-p compat_tests.benchmarks.downstream.swap_plugin"
    pytest --swap native --swap-log native.jsonl TESTS
    pytest --swap ours --swap-log ours.jsonl --swap-after native.jsonl TESTS
    python -m compat_tests.benchmarks.downstream.report native.jsonl ours.jsonl

The tests run under `patch_scipy`, in all threads. Calls of `minimize` with a gradient-based method
are logged.

--swap native --swap-log native.jsonl TESTS
    pytest --swap ours --swap-log ours.jsonl --swap-after native.jsonl TESTS
    python -m compat_tests.benchmarks.downstream.report native.jsonl ours.jsonl

`scipy.optimize.minimize` is replaced before the library is imported, and so is every copy of it
that a loaded module holds (shgo's and dual_annealing's, for instance). A call whose method is
SLSQP, trust-constr, L-BFGS-B, BFGS, TNC or the default goes to `ripopt_method` with all its other
arguments unchanged. Other methods are left alone, as are `fmin_slsqp` and its relatives, which
do not go through `minimize`.

--swap native   Change nothing, and only log.
--swap ours     Redirect.
--swap both     Solve natively, then redirect, and return our result. This pairs every call, also
                those whose data depend on an earlier answer, but the functions must have no side
                effects. The callback is kept from the native solve. Compare this log with the
                native one in the same way.
--swap-after    Run only the tests that passed and reached `minimize` in that earlier log.
--swap-limit    CPU seconds for one test (30 by default); a test that needs more fails.

The log has one JSON object a line. A test has its outcome, its error and its warnings. A call has
its test, the native method, n, m, the options and, for each side that ran: success, message,
objective, violation, iterations, calls of the objective (differences included) and of its gradient,
CPU seconds, or the exception. Calls from two runs are paired if they come in the same test, from
the same start and with the same first value. Each test starts from the same global NumPy seed.
"""

import contextlib
import hashlib
import json
import signal
import time

import numpy as np
import pytest

from scipy_ipm.interception import intercepting
from scipy_ipm.switch.calls import read_request
from scipy_ipm.switch.methods import METHODS
from scipy_ipm.switch.patch import Switch

from .report import read


def violations(call, x):
    """How far `x` is outside each constraint row, and how far outside the bounds."""
    given = call.get("constraints") or ()
    is_one = isinstance(given, dict) or hasattr(given, "lb")
    rows = [np.zeros(0)]
    for c in [given] if is_one else given:
        if isinstance(c, dict):
            value = np.ravel(c["fun"](x.copy(), *c.get("args", ())))
            rows.append(abs(value) if c["type"].lower() == "eq" else -value)
        else:
            value = np.ravel(c.A @ x if hasattr(c, "A") else c.fun(x.copy()))
            rows.append(np.maximum(np.ravel(c.lb) - value, value - np.ravel(c.ub)))
    bounds = call.get("bounds")
    if bounds is None:
        return np.concatenate(rows), 0.0
    lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else np.array([*bounds], float).T
    return np.concatenate(rows), np.fmax.reduce(np.r_[0.0, lower - x, x - upper])


def solve(minimize, call, record, side):
    """Call SciPy's `minimize` or answer for it, and describe what it did in `record[side]`."""
    facts = record[side] = {"calls": 0, "gradients": 0}

    def fun(x, *args):
        facts["calls"] += 1
        value = call["fun"](x, *args)
        if "first" not in facts:
            facts["first"] = repr(value[0] if call.get("jac") is True else value)[:40]
        return value

    def jac(x, *args):
        facts["gradients"] += 1
        return call["jac"](x, *args)

    counted = {"fun": fun, "jac": jac} if callable(call.get("jac")) else {"fun": fun}
    start = time.process_time()
    try:
        result = (
            Switch({})("minimize", minimize, call | counted)
            if side == "ours"
            else minimize(**call | counted)
        )
    except BaseException as error:
        facts["raised"] = f"{type(error).__name__}: {error}"[:200]
        raise
    finally:
        facts["seconds"] = time.process_time() - start
    facts.update(success=bool(result.success), message=str(result.message)[:200])
    facts.update(f=float(np.ravel(result.fun)[0]), iterations=int(result.get("nit", 0)))
    facts["stages"] = str(result.get("stages", ""))[:400]
    try:
        rows, outside = violations(call, np.asarray(result.x, float))
        record["m"], facts["violation"] = rows.size, float(rows.max(initial=outside))
    except Exception:  # measuring must not decide a test
        facts["violation"] = np.nan
    return result


class Swap:
    """The handler of calls of `minimize`, and the hooks that log each test."""

    def __init__(self, options):
        self.mode, self.limit, self.after = options.swap, options.swap_limit, options.swap_after
        self.patch = contextlib.ExitStack()
        self.log = open(options.swap_log, "w", buffering=1)  # noqa: SIM115
        self.test, self.forced = "(collection)", None

    def write(self, **fields):
        print(json.dumps(fields), file=self.log)

    def pytest_unconfigure(self):
        self.patch.close()
        self.log.close()

    def install(self):
        self.patch.enter_context(intercepting(self.redirect, all_threads=True))

    def redirect(self, name, minimize, call):
        method = read_request(name, call).method
        # Inside the native half of "both", nested solves stay native.
        if self.forced or method not in METHODS or (name != "minimize" and self.mode == "native"):
            return minimize(**call)
        if name != "minimize":
            return Switch({})(name, minimize, call)
        x0 = np.asarray(call["x0"])
        record = {"kind": "call", "test": self.test, "method": method, "n": x0.size}
        record["start"] = hashlib.sha1(x0.tobytes()).hexdigest()[:10]
        record["given"] = [k for k in ("jac", "hess", "hessp", "bounds") if call.get(k) is not None]
        record["options"] = repr({"tol": call.get("tol"), **(call.get("options") or {})})[:200]
        try:
            if self.mode == "native":
                return solve(minimize, call, record, "native")
            if self.mode == "both":
                self.forced = True
                try:
                    with contextlib.suppress(Exception):  # it is in the record
                        solve(
                            minimize, call | {"x0": x0.copy(), "callback": None}, record, "native"
                        )
                finally:
                    self.forced = False
            return solve(minimize, call, record, "ours")
        finally:
            self.write(**record)

    def pytest_collection_modifyitems(self, items):
        if self.after:
            tests, calls = read(self.after)
            wanted = {c["test"] for c in calls if tests.get(c["test"]) == "passed"}
            items[:] = [item for item in items if item.nodeid in wanted]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self.test = item.nodeid
        np.random.seed(0)
        signal.signal(signal.SIGPROF, lambda *_: pytest.fail(f"over {self.limit:g} CPU seconds"))
        signal.setitimer(signal.ITIMER_PROF, self.limit)
        try:
            return (yield)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            crash = getattr(report.longrepr, "reprcrash", None)
            error = f"line {crash.lineno}: {crash.message}"[:600] if crash else ""
            self.write(kind="test", test=report.nodeid, outcome=report.outcome, error=error)

    def pytest_warning_recorded(self, warning_message, nodeid):
        text = f"{warning_message.category.__name__}: {warning_message.message}"[:160]
        self.write(kind="warning", test=nodeid, text=text)


def pytest_addoption(parser):
    add = parser.getgroup("swap", "another solver in place of SciPy's").addoption
    add("--swap", choices=["native", "ours", "both"], help="which side solves")
    add("--swap-log", default="swap.jsonl", help="the log to write")
    add("--swap-after", help="only the tests that passed and reached minimize in this log")
    add("--swap-limit", type=float, default=30.0, help="CPU seconds for one test")


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests(early_config):
    """Install before any conftest.py can import the library."""
    if early_config.known_args_namespace.swap:
        swap = Swap(early_config.known_args_namespace)
        swap.install()
        early_config.pluginmanager.register(swap)
