"""Sends the calls of SciPy's gradient-based methods to the solver."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from scipy.optimize import minimize

from ..caller import warn_caller
from ..interception import current_handler, intercepting
from ..interface.arguments.options import SIZED_READERS, read_options
from ..interface.model import read_start
from ..interface.session import Arguments
from ..method import run_solver
from .calls import read_request, returned
from .conventions import restate, restated_callback
from .methods import METHODS
from .translation import as_slsqp_reads, read_settings


@contextmanager
def patch_scipy(**options: Any) -> Iterator[None]:
    """Solve with `ripopt_method` whatever the block asks of SciPy's gradient-based methods.

    That is `minimize` with SLSQP, trust-constr, L-BFGS-B, BFGS, TNC or no method, and `fmin_slsqp`,
    `fmin_l_bfgs_b`, `fmin_bfgs` and `fmin_tnc`, also where a library calls them. Each call gets the
    options, statuses, fields and callback of the method that it named. The block applies to its
    own thread or asyncio task, and to the tasks that it creates.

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
        if method not in METHODS:
            return original(**given)
        if ignored:
            warn_caller(f"Method {method} cannot handle {' or '.join(ignored)}.", RuntimeWarning)

        def solve(fun: Any, x0: Any, callback: Any, constraints: Any, **model: Any) -> Any:
            settings = read_settings(METHODS[method], arguments, x0.size, self.options)
            constraints = as_slsqp_reads(constraints) if method == "slsqp" else constraints
            problem = Arguments(fun, constraints=constraints, **model)
            return run_solver(
                settings, problem, read_start(x0), restated_callback(method, callback)
            )

        # SciPy reads `x0`, `args` and `jac=True`, as it does for any method.
        result = minimize(**arguments | {"method": solve, "tol": None, "options": None})
        restate(method, result)
        return returned(name, given, result)
