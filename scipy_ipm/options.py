"""The solver's settings. `docs/options.md` describes each."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import Any

from .arrays import Array
from .tolerances import ACCEPTABLE

BARRIER_STRATEGIES = ("probing", "quality", "monotone")
DIFFERENCE_SCHEMES = ("auto", "2-point", "3-point", "cs")
LINEAR_SOLVERS = ("auto", "dense", "dense-condensed", "cholmod", "feral")
QUASI_NEWTON_MODELS = ("auto", "bfgs", "sr1", "lbfgs")
FALLBACKS = (
    "differenced-hessian",
    "other-barrier",
    "other-scaling",
    "quasi-newton",
    "sqp",
    "augmented-lagrangian",
    "slacks",
    "best-point",
)
# These are off by default, because the benchmark is no better with them.
_OPTIONAL_FALLBACKS = ("quasi-newton", "slacks")


@dataclass(frozen=True)
class Options:
    """Validated options, under the names that users write."""

    tol: float = 1e-8
    catol: float = 1e-8
    barrier_tol: float = 1e-8

    maxiter: int = 3000
    maxfun: float = inf
    max_time: float = inf
    f_target: float = -inf

    verbose: int = 0
    progress: bool = False
    check_derivatives: bool = False
    warm_start: Any = None
    domain_errors: tuple[type[Exception], ...] = (ValueError, ArithmeticError)
    return_all: bool = False
    starts: int | Array | None = None

    finite_diff_scheme: str = "auto"
    finite_diff_rel_step: Array | None = None
    eps: Array | None = None
    workers: Any = None
    quasi_newton: str = "auto"
    maxcor: int | None = None
    hess_inv0: Array | None = None

    linear_solver: str = "auto"
    scaling: bool = True
    x_scale: Array | None = None
    barrier_strategy: str = "probing"
    initial_barrier_parameter: float | None = None
    predictor_corrector: bool = True
    centrality_corrections: int = 3
    second_order_corrections: int = 4
    extrapolation: bool = True
    watchdog: bool = True
    gauss_newton: bool = True
    active_set: bool = True
    sqp_start: bool = True
    structure: bool = True
    presolve: bool = True
    convex_programs: bool = True
    kinks: bool = True
    saddles: bool = True
    fallback: tuple[str, ...] = tuple(name for name in FALLBACKS if name not in _OPTIONAL_FALLBACKS)

    # The rest are no options, but follow from them or from the method that a program has named.
    margin: float = ACCEPTABLE  # The verdict's margin, as a fraction of the objective's scale.
    absolute_tol: float = inf  # The tolerance that was passed, read in the user's own units.
    # If this is not 0, it is the margin in the objective's units, and only f is wanted, not x.
    absolute_margin: float = 0.0
    is_limited_memory: bool = False  # Whether the caller was written for L-BFGS-B.
    needs_dense_inverse: bool = False  # Whether `hess_inv` must be an array at any size.
    discards_imaginary: bool = False  # Whether only the real part of the objective counts.
    # Whether the scheme and the relative step of differences are those of the objective alone.
    differences_rows_apart: bool = False

    def stricter(self, relative: float, scale: float, default: float) -> float:
        """A tolerance as a fraction of `scale`: the `relative` one, or else the absolute one.

        The absolute reading never asks for more than the `default`, which is free of units.
        """
        return min(relative, max(self.absolute_tol / scale, default))

    @property
    def names_its_fallbacks(self) -> bool:
        """Whether the user has listed the fallbacks, which then all run whatever they cost."""
        return bool(self.fallback) and self.fallback is not Options.fallback

    def are_default(self, names: tuple[str, ...]) -> bool:
        """Whether each of the named options has its default value."""
        return all(getattr(self, name) == getattr(Options, name) for name in names)
