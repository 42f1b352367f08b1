"""The Jacobian and the Hessians of a source's rows, from their structure."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, join, scatter
from ..derivatives.precision import Precision
from ..linalg.matrix import Pattern, Sparse
from .colour_group import ColourGroup
from .detection import Structure
from .linearity import GENERAL, LINEAR, QUADRATIC, LinearityTest
from .parts import General, Part, Quadratic
from .probe_point import Source


class ModelledRows:
    """The derivatives of a source's rows, grouped by their degree and width.

    Narrow and wide rows are coloured separately, as one wide row would cost them all n calls.

    Attributes
    ----------
    differenced : list of ColourGroup
        The rows that cost calls at each iterate.
    """

    def __init__(
        self, source: Source, structure: Structure, seen: LinearityTest, precision: Precision
    ) -> None:
        n, degrees, self.structure = precision.lower.size, structure.degrees, structure
        if structure.pairs is None:
            degrees = np.where(degrees == QUADRATIC, GENERAL, degrees)
        self._parts = [Part(*structure.part(degrees == LINEAR, n), seen)]
        self.differenced: list[ColourGroup] = []
        for is_narrow in (structure.is_narrow(n), ~structure.is_narrow(n)):
            for degree, kind in ((QUADRATIC, Quadratic), (GENERAL, General)):
                if (chosen := is_narrow & (degrees == degree))[structure.rows].any():
                    group = structure.group(chosen, source, precision)
                    self._parts.append(kind(group, seen, precision))
                    self.differenced += [group] * (degree == GENERAL)
        keys = np.concatenate([part.rows * n + part.columns for part in self._parts])
        self._order = np.argsort(keys)
        self._pattern = Pattern.from_keys((degrees.size, n), keys[self._order])
        self._owners, left, right = np.concatenate([part.second for part in self._parts], axis=1)
        self._square, self._places = Pattern.merging((n, n), left * n + right)

    @property
    def seconds(self) -> Array:
        """The quadratic rows' second derivatives, for a later solve to `recall`."""
        return join([part.seconds for part in self._parts if isinstance(part, Quadratic)])

    def recall(self, seconds: Array) -> None:
        """Offer an earlier solve's `seconds` to the quadratic rows, which check them."""
        for part in self._parts:
            if isinstance(part, Quadratic):
                part.earlier, seconds = np.split(seconds, [part.seconds.size])

    def jacobian(self, x: Array, values: Array) -> Sparse:
        """The Jacobian of all the source's rows, in which those left out are empty."""
        slopes = np.concatenate([part.slopes(x, values) for part in self._parts])
        return Sparse(self._pattern, slopes[self._order])

    def hessian(self, x: Array, values: Array, weights: Array) -> Sparse:
        """The Hessian of `weights · rows`."""
        curvatures = np.concatenate([part.curvatures(x, values) for part in self._parts])
        size = self._square.columns.size
        return Sparse(self._square, scatter(self._places, weights[self._owners] * curvatures, size))
