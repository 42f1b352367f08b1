"""The `method=` callable."""

from __future__ import annotations

from collections.abc import Callable, Sized
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .arrays import Array
from .interface.arguments.options import read_options
from .interface.model import read_start
from .interface.results.inverse import require_room_for_inverse
from .interface.results.printing import print_summary
from .interface.session import Arguments, solve_once
from .options import Options
from .starts.search import solve_from_starts


def ripopt_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a function under bounds and constraints by an interior-point method.

    Pass this as the `method` of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for SLSQP or trust-constr. Any derivative may be left out.
    **options
        Those of SLSQP and trust-constr, such as `maxiter`, `tol` and `disp`, and those in
        ``docs/options.md``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With the fields of both those methods, and those in ``docs/results.md``. `success` is
        true only if a separate test has confirmed `x` as a local minimum.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from scipy_ipm import ripopt_method
    >>> result = minimize(lambda x: x @ x, [3.0, 1.0], method=ripopt_method,
    ...                   constraints={"type": "ineq", "fun": lambda x: x.sum() - 1})
    >>> result.x.round(6).tolist()
    [0.5, 0.5]
    """
    x = read_start(x0)
    has_none = constraints is None or (isinstance(constraints, Sized) and not len(constraints))
    settings = read_options(options, x.size, not has_none)
    arguments = Arguments(fun, args, jac, hess, hessp, bounds, constraints)
    return run_solver(settings, arguments, x, callback)


def run_solver(settings: Options, arguments: Arguments, x: Array, callback: Any) -> OptimizeResult:
    """`ripopt_method`, once the options and the start have been read."""
    require_room_for_inverse(x.size, settings)
    if settings.starts is None:
        result = solve_once(arguments, x, settings, callback).result
    else:
        result = solve_from_starts(arguments, x, settings, callback)
    if settings.verbose:
        print_summary(result)
    return result


class _ShgoMethod:
    """`ripopt_method` for `scipy.optimize.shgo`, which calls ``method.lower()``.

    It is a separate object because other callers take anything with `lower` for a method's name.
    """

    __call__ = staticmethod(ripopt_method)

    def lower(self) -> str:
        return "_custom"


ripopt = ripopt_method
ripopt_shgo = _ShgoMethod()
