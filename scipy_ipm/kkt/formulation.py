"""The interface of a formulation: one way to solve the augmented system

[ H + diag(primal)   Jᵀ          ] [dx]   [a]
[ J                  -diag(dual) ] [dy] = [b],      dual >= 0.
"""

from __future__ import annotations

from enum import Enum, auto

from ..arrays import Array
from ..linalg.factor import INDEFINITE
from ..linalg.matrix import Matrix


class Inertia(Enum):
    """What a factorisation found."""

    CORRECT = auto()  # n positive and m negative eigenvalues
    NONCONVEX = auto()  # H is not positive definite along the constraints
    SINGULAR = auto()  # most likely, rows of J are dependent
    UNSUITABLE = auto()  # this formulation cannot tell, or would be too costly


class NegativeCurvature(Exception):
    """A solve has shown the inertia to be NONCONVEX, which the factorisation could not tell."""


def judge_inertia(negative: int, expected: int) -> Inertia:
    """Interpret what `Factor.factor` returned."""
    if negative == expected:
        return Inertia.CORRECT
    return Inertia.NONCONVEX if negative > expected or negative == INDEFINITE else Inertia.SINGULAR


class Formulation:
    """Factorises the augmented system, or one equivalent to it."""

    name: str
    is_exact = True  # whether a solve has only rounding errors for refinement to remove
    # The packages whose BLAS gets operands large enough to start its threads. None means that no
    # thread pool needs a limit, not even OpenMP's.
    threaded: tuple[str, ...] | None = ("numpy", "scipy")

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        """Take the matrices for the factorisations that follow. None means zero."""
        raise NotImplementedError

    def factor(self, primal: Array, dual: Array) -> Inertia:
        """Factorise with these diagonals."""
        raise NotImplementedError

    def solve(self, rhs: Array) -> Array:
        """Solve for `[a, b]`, a vector or a matrix of columns."""
        raise NotImplementedError

    def balance(self, rounding: float, bias: float) -> None:
        """Adapt the regularisation to the residual norms that an inexact solve has left.

        `rounding` is the norm in the first block of rows, and `bias` the norm in the second.
        """

    def improve(self) -> bool:
        """Make the next factorisation more accurate, if there is a way."""
        return False

    def close(self) -> None:
        """Release the factorisation, which is not used again."""
