"""Linear and convex quadratic programs from Netlib and from Maros and Mészáros, read from files."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
from scipy import sparse

from .problem import Array, Problem


class _Function:
    def __init__(self, function) -> None:
        self._function, self.calls = function, 0

    def __call__(self, x: Array) -> Array:
        self.calls += 1
        return self._function(x)


class _Constant:
    """A constant matrix behind Evaluator's interface. A third argument multiplies it."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self._matrix = sparse.csr_array(matrix)
        entries = self._matrix.tocoo()
        self.rows, self.cols = entries.row.astype(np.int32), entries.col.astype(np.int32)

    def __call__(self, x: Array, v: Array | None = None, weight: float = 1.0) -> Array:
        return weight * self._matrix.data

    def dense(self, *arguments: Array) -> Array:
        return self._matrix.toarray()

    def sparse(self, *arguments: Array) -> sparse.csr_array:
        return self._matrix.copy()


def load(name: str) -> Problem:
    """min x'Px/2 + q'x + r. `name` is qp/NAME, lp/NAME or infeasible/NAME."""
    if "YARDSTICK_DATA" not in os.environ:
        raise SystemExit(
            "Set YARDSTICK_DATA to the folder of programs; see the yardstick's README."
        )
    d = dict(np.load(Path(os.environ["YARDSTICK_DATA"]) / f"{name}.npz"))
    q, r, n = d["q"], float(d["r"]), d["q"].size
    P, A = (
        sparse.csr_array((d[f"{k}_data"], d[f"{k}_indices"], d[f"{k}_indptr"]), shape=(rows, n))
        for k, rows in (("P", n), ("A", d["cl"].size))
    )
    parts = {
        "x0": np.clip(np.zeros(n), d["lb"], d["ub"]),
        "f": _Function(lambda x: np.array([x @ (0.5 * (P @ x) + q) + r])),
        "grad": _Function(lambda x: P @ x + q),
        "c": _Function(lambda x: A @ x),
        "hess": _Constant(P),
        "jac": _Constant(A),
        "constraint_hess": _Constant(sparse.csr_array((n, n))),
        "lagrangian_hess": _Constant(sparse.tril(P)),
        "is_convex_program": True,
    }
    return Problem(name, d | parts, is_sparse=True)
