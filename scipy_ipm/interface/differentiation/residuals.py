"""Finds out which variables each residual of a fit reads."""

from __future__ import annotations

from copy import copy

import numpy as np

from ...arrays import Array
from ...linalg.matrix import Matrix
from ...structure.detection import Structure, detect_structure
from ...structure.linearity import GENERAL, LinearityTest, probe_linearity
from ...structure.probe_point import StructureMismatch
from ...structure.rows import ModelledRows
from ...structure.sparsity import revalidated
from ..evaluation.misfit import Residuals
from ..model import UserProblem
from .source import Rows

_DENSE_FRACTION = 0.5  # Colours save nothing if the residuals read more of the variables than this.


class ResidualSearch:
    """Searches the `vector` of residuals of `user`, as the detector does its rows.

    Attributes
    ----------
    structure : Structure or None
        What the last search has found.
    """

    def __init__(self, user: UserProblem, vector: Residuals, is_parallel: bool) -> None:
        self._user, self._vector, self._source = user, vector, Rows(user, [vector], is_parallel)
        self.structure: Structure | None = None
        self.summary = ""

    def coloured(self, x: Array, known: Structure | None) -> Residuals | None:
        """The residuals with the structure near `x`, or with an earlier solve's; None if dense."""
        precision, source, self.summary = self._user.precision, self._source, ""
        is_known = known is not None and known.degrees.size == self._vector.size
        found = revalidated(source, known, x, precision) if known and is_known else self._search(x)
        self.structure = found and found[0]
        if found is None:
            return None
        modelled, vector = ModelledRows(source, *found, precision), copy(self._vector)

        def slopes(at: Array) -> Matrix:
            try:
                return modelled.jacobian(at, self._user.evaluator.residuals(at))
            except StructureMismatch as mismatch:  # These rows are no longer taken as linear.
                degrees = modelled.structure.degrees.copy()
                degrees[mismatch.rows] = GENERAL
                self.structure = modelled.structure._replace(degrees=degrees)
                raise StructureMismatch(mismatch.x, mismatch.rows[:0]) from None

        groups = modelled.differenced
        vector.differenced_by(slopes, *((group.differences, group.rows) for group in groups))
        colours = sum(group.layout.colours.max() + 1 for group in groups)
        self.summary = f"{vector.size} residuals in {colours} colours"
        return vector

    def _search(self, x: Array) -> tuple[Structure, LinearityTest] | None:
        precision, source, rows = self._user.precision, self._source, np.arange(self._vector.size)
        seen = probe_linearity(source.sampler(rows), rows.size, x, precision)
        if seen is None or np.mean(seen.share) > _DENSE_FRACTION or np.any(seen.is_noisy):
            return None
        found = detect_structure(source, rows, seen, precision, self.structure, False)
        return found and (found, seen)
