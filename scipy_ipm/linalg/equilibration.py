"""Ruiz's equilibration, which scales a matrix until each row's and column's largest entry is 1."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .matrix import Matrix, column_range, row_maxima

_PASSES = 6  # Each pass takes the square root of the remaining imbalance.


def ruiz_factors(matrix: Matrix, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The factors of the rows and of the columns, improved from the given ones."""
    for _ in range(_PASSES if rows.size else 0):
        greatest = column_range(matrix, rows)[1]
        columns = columns / np.sqrt(np.where(greatest > 0, greatest * columns, 1.0))
        greatest = row_maxima(matrix, columns)
        rows = rows / np.sqrt(np.where(greatest > 0, greatest * rows, 1.0))
    return rows, columns
