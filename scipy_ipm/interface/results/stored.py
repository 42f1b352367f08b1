"""Checked access to a stored warm start, and the format of its key 'structure'."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from functools import cache
from typing import Any

import numpy as np

from ...arrays import Array, Indices, all_finite
from ...structure.detection import Structure
from ...structure.linearity import GENERAL, LINEAR
from ...structure.sparsity import Sparsity
from ..evaluation.coerce import as_floats


class LazyMapping(Mapping[str, Any]):
    """A dict that is made when it is first read, and is pickled as a plain one."""

    def __init__(self, make: Callable[[], dict[str, Any]]) -> None:
        self._data = cache(make)

    def __getitem__(self, key: str) -> Any:
        return self._data()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data())

    def __len__(self) -> int:
        return len(self._data())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._data(),)


def write_sparsity(sparsity: Sparsity) -> dict[str, Any]:
    """The sparsity as a dict of copied arrays."""
    data: dict[str, Any] = {"positions": sparsity.positions}
    if sparsity.structure is not None:
        data |= sparsity.structure._asdict()
    if sparsity.hessian is not None:
        data |= {"hessian": sparsity.hessian[0], "dense": np.flatnonzero(sparsity.hessian[1])}
    if sparsity.seconds is not None:
        data["seconds"] = sparsity.seconds
    if sparsity.residuals is not None:
        data["residuals"] = sparsity.residuals._asdict()
    return deepcopy(data)


def read_sparsity(data: Any, n: int) -> Sparsity | None:
    """What `write_sparsity` has stored of a problem with `n` variables."""
    if data is None:
        return None
    require(isinstance(data, Mapping), "structure", "is not a dict")
    positions, hessian = _indices(data, "positions", np.inf), None
    if "hessian" in data:
        hessian = (
            _indices(data, "hessian", n * n),
            np.isin(np.arange(n), _indices(data, "dense", n)),
        )
    structure = _structure(data, positions.size, n) if "rows" in data else None
    seconds = stored_numbers(data, "seconds") if "seconds" in data else None
    if (residuals := data.get("residuals")) is not None:
        require(isinstance(residuals, Mapping), "residuals", "is not a dict")
        residuals = _structure(residuals, stored_numbers(residuals, "degrees").size, n)
    return Sparsity(positions, structure, hessian, seconds, residuals)


def stored_numbers(data: Mapping[str, Any], key: str, size: int | None = None) -> Array:
    """A copy of the finite vector under `key`."""
    require(key in data, key, "is missing")
    numbers = as_floats(data[key], f"Option 'warm_start' is damaged: {key!r} holds")
    require(numbers.ndim == 1 and size in (None, numbers.size), key, "has the wrong length")
    require(all_finite(numbers), key, "holds NaN or an infinity")
    return numbers


def require(condition: bool, key: str, fault: str) -> None:
    """Raise the error for a damaged `key`, unless the condition holds."""
    if not condition:
        raise ValueError(f"Option 'warm_start' is damaged: {key!r} {fault}. Start cold.")


def _structure(data: Mapping[str, Any], count: int, n: int) -> Structure:
    rows, entries = _indices(data, "rows", count), _indices(data, "entries", count * n)
    require(bool(np.isin(entries // n, rows).all()), "entries", "names a row that was not searched")
    degrees = stored_numbers(data, "degrees", count).astype(np.intp)
    require(bool(np.all((degrees >= LINEAR) & (degrees <= GENERAL))), "degrees", "is out of range")
    pairs = None if data.get("pairs") is None else _indices(data, "pairs", count * n * n)
    if pairs is not None:
        ends = np.append(pairs // n, pairs // n**2 * n + pairs % n)
        require(bool(np.isin(ends, entries).all()), "pairs", "names a variable that its row lacks")
    secants = stored_numbers(data, "secants", entries.size)
    return Structure(
        rows, degrees, stored_numbers(data, "tolerance", count), entries, secants, pairs
    )


def _indices(data: Mapping[str, Any], key: str, limit: float) -> Indices:
    """The increasing indices under `key`, read as integers since a float may lose digits."""
    stored_numbers(data, key)
    indices = np.array(data[key], np.int64)
    is_valid = np.all(np.diff(indices, prepend=-1) > 0) and np.all(indices < limit)
    require(bool(is_valid), key, "does not list rising indices within their range")
    return indices
