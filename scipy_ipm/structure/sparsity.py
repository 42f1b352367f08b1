"""The structure that one solve passes to the next, and the cheap test that it still holds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask, all_finite
from ..derivatives.precision import Precision
from .detection import Structure, detect_structure
from .linearity import LINEAR, LinearityTest, rounding_tolerance
from .probe_point import Source, probe_point_near, table


class Sparsity(NamedTuple):
    """All that a search has found, in the user's variables.

    Attributes
    ----------
    positions : Indices
        The indices of the differenced values, in a list of the objective and then all the rows.
    structure : Structure or None
        The structure of the differenced values.
    hessian : tuple or None
        For the functions with a `jac`: `i n + j` for each second derivative, and the dense rows.
    seconds : Array or None
        The second derivatives of the differenced values that are quadratic.
    residuals : Structure or None
        The structure of a fit's residuals.
    """

    positions: Indices
    structure: Structure | None
    hessian: tuple[Indices, Mask] | None
    seconds: Array | None = None
    residuals: Structure | None = None


def revalidated(
    source: Source, earlier: Structure, x: Array, precision: Precision
) -> tuple[Structure, LinearityTest] | None:
    """An earlier solve's structure, for use near `x`. None if the rows are not finite there.

    New data often change the coefficients of linear rows, which are then measured again. All else
    is left to the tests that each iterate makes.
    """
    base, count = probe_point_near(x, precision), earlier.degrees.size
    values = table(source.sampler(np.arange(count)), (base.x, base.x + base.steps), 2, count)
    if not all_finite(values):
        return None
    tolerance = np.maximum(earlier.tolerance, rounding_tolerance(values, 0.0))
    seen = LinearityTest(base, values[0], tolerance, earlier.degrees)
    rows, secants = earlier.part(earlier.degrees == LINEAR, x.size)
    errors = (values[1] - values[0])[rows] - secants.dot(base.steps)
    if np.all(abs(errors) <= tolerance[rows] * np.sqrt(1 + secants.pattern.counts)):
        return earlier, seen
    found = detect_structure(source, earlier.rows, seen, precision, earlier, False)
    return found and (found._replace(pairs=earlier.pairs, tolerance=earlier.tolerance), seen)
