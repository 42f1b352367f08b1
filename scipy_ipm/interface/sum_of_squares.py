"""An objective that shows its residuals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .evaluation.coerce import as_floats
from .evaluation.functions import SCHEMES
from .evaluation.loss import Loss


class SumOfSquares:
    """Half the sum of the squares of some residuals, as the `fun` of `scipy.optimize.minimize`.

    Every method can call it. `ripopt_method` and the other functions of this package use the
    residuals themselves, and so need far fewer calls.

    Parameters
    ----------
    residuals : callable
        ``residuals(x, *args)`` gives an array, always of the same size.
    jac : callable or {"2-point", "3-point", "cs"}, optional
        ``jac(x, *args)`` gives the residuals' Jacobian, dense or sparse, with a row for each.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable, optional
        Lessens the pull of outliers, as in `scipy.optimize.least_squares`.
    f_scale : float, optional
        The size of residual from which the `loss` takes effect.
    jac_sparsity : array_like or sparse array, optional
        Nonzero where the Jacobian may be. It spares a large fit the search for that pattern.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> from scipy_ipm import SumOfSquares, ripopt_method
    >>> t, seen = np.arange(4.0), np.array([5.0, 3.1, 1.8, 1.1])
    >>> misfit = SumOfSquares(lambda p: p[0] * np.exp(-p[1] * t) - seen)
    >>> minimize(misfit, [1.0, 1.0], method=ripopt_method).x.round(2).tolist()
    [5.02, 0.5]
    """

    def __init__(
        self, residuals: Callable[..., Any], jac: Any = None, *, loss: Any = "linear",
        f_scale: float = 1.0, jac_sparsity: Any = None,
    ) -> None:  # fmt: skip
        if not callable(residuals):
            raise TypeError(f"residuals must be callable, not {type(residuals).__name__}.")
        if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in SCHEMES)):
            raise ValueError(f"jac must be callable or one of {SCHEMES}, not {jac!r}.")
        Loss(loss, f_scale)  # This checks them.
        self.residuals, self.jac, self.jac_sparsity = residuals, jac, jac_sparsity
        self.loss, self.f_scale = loss, f_scale

    def __call__(self, x: Any, *args: Any) -> float:
        """The cost at `x`, as `scipy.optimize.least_squares` defines it."""
        residuals = as_floats(self.residuals(x, *args), "residuals returned").ravel()
        return Loss(self.loss, self.f_scale).cost(residuals)
