"""Sends the calls of SciPy's gradient-based methods to the solver."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from scipy.optimize import minimize

from ..interception import current_handler, intercepting
from ..interface.arguments.options import SIZED_READERS, read_options
from ..method import ripopt_method
from .calls import read_request, returned
from .conventions import STATUSES, restate, restated_callback

_STACK_LEVEL = 4  # A handler's warning points this many frames up, past the relay, at the caller.


@contextmanager
def patch_scipy(**options: Any) -> Iterator[None]:
    """Solve with `ripopt_method` whatever this thread asks of SciPy's gradient-based methods.

    That is `minimize` with SLSQP, trust-constr, L-BFGS-B, BFGS, TNC or no method, and `fmin_slsqp`,
    `fmin_l_bfgs_b`, `fmin_bfgs` and `fmin_tnc`, also where a library calls them. Each call gets the
    statuses, the fields and the callback of the method that it named.

    Parameters
    ----------
    **options
        Options for every such solve. They override the call's own, and those of an outer block.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from scipy_ipm import patch_scipy
    >>> with patch_scipy():
    ...     result = minimize(lambda x: 1e-9 * (x[0] - 2) ** 2, [0.0], method="L-BFGS-B")
    >>> result.x.round(6).tolist()
    [2.0]
    """
    read_options({name: options[name] for name in options.keys() - SIZED_READERS}, 0)
    outer = current_handler()
    with intercepting(Switch((outer.options if isinstance(outer, Switch) else {}) | options)):
        yield


@dataclass(frozen=True)
class Switch:
    """The handler that answers with the solver, under these `options`."""

    options: dict[str, Any]
    changes_answers = True  # So `workers` must run the user's model under this handler too.

    def __call__(self, name: str, original: Callable[..., Any], given: dict[str, Any]) -> Any:
        method, arguments, ignored = read_request(name, given)
        if method not in STATUSES:
            return original(**given)
        if ignored:
            message = f"Method {method} cannot handle {' or '.join(ignored)}."
            warnings.warn(message, RuntimeWarning, stacklevel=_STACK_LEVEL)
        options = dict(arguments.get("options") or {})
        if isinstance(scheme := arguments.get("jac"), str) and scheme in ("3-point", "cs"):
            options["finite_diff_scheme"] = scheme  # SciPy passes no scheme on to a callable method
        if options.get("maxfun") == 0:  # the start is evaluated whatever the limit
            options["maxfun"] = 1
        if method == "tnc":
            options.pop("maxiter", None)  # TNC ignores it.
        if method == "l-bfgs-b":
            options.setdefault("maxls", None)  # An L-BFGS-B option makes `hess_inv` an operator.
        callback = restated_callback(method, arguments.get("callback"))
        changes = {"method": ripopt_method, "callback": callback, "options": options | self.options}
        result = minimize(**arguments | changes)
        restate(method, result)
        return returned(name, given, result)
