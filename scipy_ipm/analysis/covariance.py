"""Error bars for a fit."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..interface.evaluation.budget import EvaluationBudget
from ..linalg.memory import require_memory
from ..options import Options
from .optimum import Optimum
from .reading import read_model, read_solution, read_variables


def covariance(result: Any, *, variables: ArrayLike | None = None, **model: Any) -> Array:
    """Invert the Lagrangian's Hessian on the space that the active limits leave free.

    If `fun` is a negative log-likelihood, this is the covariance of the estimate.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From any method. Only `x` is read.
    variables : array_like of int or bool, optional
        The variables that are wanted, which spares a large problem an n by n array.
    **model
        The keyword arguments of `minimize`, but for `x0` and `method`.

    Returns
    -------
    numpy.ndarray
        Of shape (n, n), or with a row and a column for each of `variables`. A variable that a bound
        holds has zeros. One that is not determined has an infinite variance, and NaN beside it.
        One whose variance cannot be measured to 1% has NaN throughout.

    Raises
    ------
    ValueError
        If `result.x` is no local minimum, or no wanted variance can be measured to 1%.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        Of a weakly active or dependent limit, and of a variable that gets no finite variance.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from scipy_ipm import covariance, ripopt_method
    >>> model = dict(fun=lambda x: 0.5 * ((x[0] - 1) / 0.2) ** 2)
    >>> result = minimize(x0=[0.0], method=ripopt_method, **model)
    >>> covariance(result, **model).round(6).tolist()
    [[0.04]]
    """
    x, budget = read_solution(result), EvaluationBudget(Options())
    wanted = read_variables(variables, x.size)
    require_memory(wanted.size, wanted.size, "The covariance", "Choose fewer `variables`.")
    with budget.solving(), closing(Optimum(read_model(model, x, budget), x, budget)) as optimum:
        matrix, free = np.zeros((wanted.size, wanted.size)), optimum.reduced.free
        basis = optimum.inverse.basis
        for place in np.flatnonzero(np.isin(wanted, free)):
            is_pushed = free == wanted[place]
            slopes = 1.0 * is_pushed if basis is None else basis[:, is_pushed].ravel()
            move = optimum.inverse.response(slopes)
            matrix[place] = optimum.reduced.all_variables(move, 0.0)[wanted]
    optimum.report(wanted)
    symmetric: Array = 0.5 * (matrix + matrix.T)
    np.fill_diagonal(symmetric, np.maximum(symmetric.diagonal(), 0.0))
    lost = np.flatnonzero(np.isin(wanted, optimum.undetermined))
    unknown = np.append(lost, np.flatnonzero(np.isin(wanted, optimum.unsure)))
    symmetric[unknown], symmetric[:, unknown] = np.nan, np.nan
    symmetric[lost, lost] = np.inf
    return symmetric
