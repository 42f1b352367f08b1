"""Copies what the user's functions return into float arrays, or says what is wrong with it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import LinearOperator

from ...arrays import Array
from ...linalg.matrix import Pattern
from ...linalg.memory import require_memory

_FLOAT = np.dtype(float)
_REAL = 1e-8  # An imaginary part under this fraction of the real part is only rounding.


def plain(value: Any) -> Any:
    """`value` in a form that `np.array` reads correctly.

    It would refuse a PyTorch tensor that tracks gradients, and read the data under a mask. A masked
    entry is NaN, since `np.ma` masks where NumPy gives NaN.
    """
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if hasattr(value, "detach"):
        tensor = value.detach().cpu()
        return (tensor if tensor.is_complex() else tensor.double()).numpy()
    if type(value) in (list, tuple) and not all(isinstance(item, float) for item in value):
        return [plain(item) for item in value]
    return value


def as_floats(value: Any, name: str, discards_imaginary: bool = False) -> Array:
    """A float copy of `value`. `name` is the subject of the error, as in "fun returned"."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value.astype(float)
    try:
        array = np.asarray(value.toarray() if issparse(value) else plain(value))
        if array.dtype.kind == "c":
            if not discards_imaginary and np.any(abs(array.imag) > _REAL * abs(array.real)):
                raise TypeError("complex numbers")
            array = array.real
        if array.dtype.kind in "US" or (array.dtype.kind == "O" and None in array.ravel().tolist()):
            raise TypeError(f"{value!r:.60}")
        return np.array(array, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} something other than real numbers: {error}.") from None


def as_scalar(value: Any, name: str, discards_imaginary: bool = False) -> float:
    """The single number that `name` returned."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, tuple) and len(value) == 2:
        raise ValueError(
            f"{name} must return a scalar value; with a gradient beside it, pass jac=True."
        )
    array = as_floats(value, f"{name} returned", discards_imaginary)
    if array.size != 1:
        raise ValueError(f"{name} must return a scalar value, but returned shape {array.shape}.")
    return float(array.item())


def as_vector(value: Any, name: str, size: int | None, discards_imaginary: bool = False) -> Array:
    """The vector that `name` returned. A row or a column counts as one."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (size,):
        return value.copy()
    array = as_floats(value, f"{name} returned", discards_imaginary)
    is_flat = array.ndim <= 1 or array.size in (0, max(array.shape))
    if not is_flat or (size is not None and array.size != size):
        expected = "a vector" if size is None else f"({size},)"
        raise ValueError(f"{name} returned shape {array.shape}, expected {expected}.")
    return array if array.ndim == 1 else array.ravel()


def as_matrix(value: Any, name: str, shape: tuple[int, int]) -> Any:
    """The matrix that `name` returned: a new array, or a CSR array that may be the user's own."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == shape:
        return value.copy()
    if issparse(value) and value.shape == shape:
        matrix = value if value.format == "csr" else csr_array(value)
        return matrix if matrix.dtype == float else matrix.astype(float)
    if isinstance(value, LinearOperator) and value.shape == shape:
        require_memory(max(shape), shape[1], f"The operator from {name}", "Return a sparse matrix.")
        value = value.matmat(np.eye(shape[1]))
    if not (issparse(value) and value.ndim == 2) and not isinstance(value, LinearOperator):
        value = as_floats(value, f"{name} returned")
        is_vector = value.ndim <= 1 and min(shape) <= 1 and value.size == shape[0] * shape[1]
        if value.shape == shape or is_vector or value.size == 0 == shape[0]:
            return np.ascontiguousarray(value.reshape(shape))
    raise ValueError(f"{name} returned shape {value.shape}, expected {shape}.")


def as_pattern(sparsity: Any, name: str, shape: tuple[int, int]) -> Pattern:
    """The entries that are not zero in a matrix from the user's arguments."""
    matrix = csr_array(sparsity if issparse(sparsity) else np.atleast_2d(sparsity))
    if matrix.shape != shape:
        raise ValueError(f"{name} has shape {matrix.shape}, expected {shape}.")
    rows, columns = matrix.nonzero()
    return Pattern.merging(shape, rows.astype(np.int64) * shape[1] + columns)[0]


def broadcast(value: Any, name: str, size: int) -> Array:
    """A scalar or a vector from the user's arguments, as `size` floats."""
    array = as_floats(value, f"{name} holds")
    if array.shape == (size,):
        return array
    if array.size not in (1, size) or array.size != max(array.shape, default=1):
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to ({size},).")
    return np.full(size, array.ravel())
