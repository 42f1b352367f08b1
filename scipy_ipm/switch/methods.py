"""SciPy's five gradient-based methods: a table for each, of its options and what they mean.

The facts are those of SciPy 1.13 to 1.18. A meaning gives our options for one of the method's.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import inf
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..arrays import EPSILON
from ..status import Status

_SCIPY = tuple(map(int, scipy.__version__.split(".")[:2]))
_FORWARD_STEP = EPSILON**0.5  # This is the default step of SLSQP's and BFGS's differences.


class Call(NamedTuple):
    """What the meaning of an option may depend on.

    Attributes
    ----------
    passed : mapping
        The options that the call has given.
    settings : mapping
        All the method's options, with its defaults for the others.
    scheme : str or None
        The scheme of differences, if `jac` names one.
    """

    passed: Mapping[str, Any]
    settings: Mapping[str, Any]
    n: int
    scheme: str | None
    has_gradient: bool


Meaning = Callable[[Any, Call], dict[str, Any]]


class Option(NamedTuple):
    """One option of a method, which SciPy has from version `since` and lacks from `until`.

    It has no `meaning` if it only steers the method's inner workings, or can only end it sooner.
    """

    default: Any
    meaning: Meaning | None = None
    since: tuple[int, int] = (0, 0)
    until: tuple[float, int] = (inf, 0)


class Statuses(NamedTuple):
    """A method's status for each ending. `own` has the failures with a separate number."""

    solved: int
    limit: int
    callback: int
    failed: int
    own: Mapping[Status, int]


class Method(NamedTuple):
    """One of SciPy's methods. It ignores any other option with a warning.

    Attributes
    ----------
    most_iterations : callable
        How many iterations its limits allow if `maxiter` is not passed.
    conventions : mapping
        The fields of `Options` that make the solver behave as this method does.
    """

    table: Mapping[str, Option]
    tol_sets: tuple[str, ...]
    most_iterations: Callable[[Call], Any]
    statuses: Statuses
    conventions: Mapping[str, bool]

    @property
    def options(self) -> dict[str, Option]:
        """The options that the installed SciPy has."""
        return {name: row for name, row in self.table.items() if row.since <= _SCIPY < row.until}


def _same(name: str) -> Meaning:
    """It means what our option of this name does."""
    return lambda value, call: {name: value}


def _count(name: str, least: int) -> Meaning:
    """A limit that the method rounds up, and takes for `least` if it is smaller."""
    return lambda value, call: {
        name: max(np.ceil(float(value)), least) if isinstance(value, Real) else value
    }


def _evaluations(value: Any, call: Call) -> dict[str, Any]:
    """TNC counts a value with its gradient as one evaluation, whatever the differences cost."""
    calls = 1 if call.has_gradient else 1 + call.n * (2 if call.scheme == "3-point" else 1)
    return _count("maxfun", 1)(calls * value if isinstance(value, Real) else value, call)


def _tolerance(value: Any, call: Call) -> dict[str, Any]:
    """An absolute tolerance. A negative one is never met, or means TNC's default."""
    return {} if isinstance(value, Real) and value < 0 else {"tol": value}


def _tolerance_on_norm(value: Any, call: Call) -> dict[str, Any]:
    """BFGS bounds the gradient's p-norm, which is at most n^(1/p) times its largest entry."""
    order = call.settings["norm"]
    is_summed = isinstance(value, Real) and isinstance(order, Real) and not order < 1
    return _tolerance(value / call.n ** (1 / order) if is_summed else value, call)


def _tolerance_on_change(value: Any, call: Call) -> dict[str, Any]:
    """The test on the change in f can only end the method sooner than its `gtol` would."""
    has_gtol = "gtol" in call.passed and _tolerance(call.passed["gtol"], call)
    return {} if has_gtol else _tolerance(value, call)


def _absolute_step(value: Any, call: Call) -> dict[str, Any]:
    """It is not used if `jac` names a scheme. For a step of 0, SciPy chooses its own."""
    return {"eps": value} if call.scheme is None and np.all(value) else {}


def _relative_step(value: Any, call: Call) -> dict[str, Any]:
    """It is used only where there is no absolute step, as under trust-constr."""
    is_used = call.scheme is not None or call.settings.get("eps") is None
    return {"finite_diff_rel_step": value} if is_used and np.all(value) else {}


def _printing(level: Any) -> dict[str, Any]:
    return {"disp": True, "iprint": level}


def _prints(value: Any, call: Call) -> dict[str, Any]:
    """A true value prints a summary, or as much as SLSQP's `iprint` says."""
    return _printing(call.settings.get("iprint", 1)) if value else {}


def _fortran_prints(value: Any, call: Call) -> dict[str, Any]:
    """L-BFGS-B's level is `disp`, or else `iprint`. From SciPy 1.15 it prints nothing."""
    disp = call.settings["disp"]
    level = call.settings["iprint"] if disp is None else disp or -1
    return {} if _SCIPY >= (1, 15) else _printing(level + 1)


def _messages(value: Any, call: Call) -> dict[str, Any]:
    """TNC's `mesg_num` overrides its `disp`."""
    level = call.settings["mesg_num"]
    return _printing(1) if (call.settings["disp"] if level is None else level) else {}


# Our `workers` spreads the differences with any version of SciPy.
_WORKERS = Option(None, _same("workers"), since=(1, 16))

METHODS = {
    "slsqp": Method(
        {
            "maxiter": Option(100, _count("maxiter", 0)),
            "ftol": Option(1e-6, _tolerance),  # on the change in f, the step and the violation
            "eps": Option(_FORWARD_STEP, _absolute_step),
            "finite_diff_rel_step": Option(None, _relative_step),
            "disp": Option(False, _prints),
            "iprint": Option(1),
            "workers": _WORKERS,
        },
        tol_sets=("ftol",),
        most_iterations=lambda call: call.settings["maxiter"],
        statuses=Statuses(0, 9, 99, 8, {Status.INFEASIBLE: 4}),
        conventions={},
    ),
    "trust-constr": Method(
        {
            "maxiter": Option(1000, _count("maxiter", 0)),
            "gtol": Option(1e-8, _tolerance),  # on the Lagrangian's gradient and the violation
            "xtol": Option(1e-8),  # With `barrier_tol`, this is a second way to stop.
            "barrier_tol": Option(1e-8),
            "finite_diff_rel_step": Option(None, _relative_step),
            "verbose": Option(0, _count("verbose", 0)),
            "disp": Option(False, _prints),
            "initial_barrier_parameter": Option(0.1, _same("initial_barrier_parameter")),
            "initial_barrier_tolerance": Option(0.1),
            "initial_constr_penalty": Option(1.0),
            "initial_tr_radius": Option(1.0),
            "sparse_jacobian": Option(None),
            "factorization_method": Option(None),
            "workers": _WORKERS,
        },
        tol_sets=("xtol", "gtol", "barrier_tol"),
        most_iterations=lambda call: call.settings["maxiter"],
        statuses=Statuses(1, 0, 3, 4, {}),
        conventions={"differences_rows_apart": True},
    ),
    "l-bfgs-b": Method(
        {
            "maxiter": Option(15000, _count("maxiter", 1)),  # It is tested after each iteration.
            "maxfun": Option(15000, _count("maxfun", 1)),  # calls, those for differences included
            "gtol": Option(1e-5, _tolerance),  # on the projected gradient
            "ftol": Option(1e7 * EPSILON, _tolerance_on_change),  # relative to max(|f|, 1)
            "eps": Option(1e-8, _absolute_step),
            "finite_diff_rel_step": Option(None, _relative_step),
            "maxcor": Option(10, _count("maxcor", 1)),
            "maxls": Option(20),
            "disp": Option(None, _fortran_prints, until=(1, 18)),
            "iprint": Option(-1, _fortran_prints, until=(1, 18)),
            "workers": _WORKERS,
        },
        tol_sets=("ftol", "gtol"),
        most_iterations=lambda call: call.settings["maxiter"],
        statuses=Statuses(0, 1, 99, 2, {}),
        conventions={"is_limited_memory": True},
    ),
    "bfgs": Method(
        {
            "maxiter": Option(None, _count("maxiter", 0)),
            "gtol": Option(1e-5, _tolerance_on_norm),
            "norm": Option(inf),
            "xrtol": Option(0),
            "eps": Option(_FORWARD_STEP, _absolute_step),
            "finite_diff_rel_step": Option(None, _relative_step),
            "hess_inv0": Option(None, _same("hess_inv0")),
            "c1": Option(1e-4),
            "c2": Option(0.9),
            "disp": Option(False, _prints),
            "return_all": Option(False, _same("return_all")),
            "workers": _WORKERS,
        },
        tol_sets=("gtol",),
        most_iterations=lambda call: 200 * call.n,
        statuses=Statuses(0, 1, 99, 2, {Status.NOT_FINITE: 3}),
        conventions={"is_limited_memory": False, "needs_dense_inverse": True},
    ),
    "tnc": Method(
        {
            "maxfun": Option(None, _evaluations),
            "gtol": Option(-1, _tolerance),  # on the scaled projected gradient
            "ftol": Option(-1, _tolerance_on_change),
            "xtol": Option(-1),
            "accuracy": Option(0),
            "eps": Option(1e-8, _absolute_step),
            "finite_diff_rel_step": Option(None, _relative_step),
            "disp": Option(False, _messages),
            "mesg_num": Option(None, _messages),
            "scale": Option(None),
            "offset": Option(None),
            "rescale": Option(-1),
            "minfev": Option(0),  # This is a guess of the least f, and no count.
            "maxCGit": Option(-1),
            "eta": Option(-1),
            "stepmx": Option(0),
            "workers": _WORKERS,
        },
        tol_sets=("xtol", "ftol", "gtol"),
        most_iterations=lambda call: call.passed.get("maxfun", 10 * call.n),
        statuses=Statuses(0, 3, 7, 6, {Status.INFEASIBLE: -1}),
        conventions={},
    ),
}
