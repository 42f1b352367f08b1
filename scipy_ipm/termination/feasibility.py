"""Which rows a point violates, judged by their own terms and by the user's start."""

from __future__ import annotations

import numpy as np

from ..arrays import EPSILON, ROUND_OFF, Array, Mask, largest, max_norm
from ..linalg.matrix import Matrix, absolute, column_range, row_maxima
from ..problem.base import Point
from ..problem.feasibility import infeasibility, row_terms
from ..problem.probing import noise_in
from ..tolerances import ACCEPTABLE, NOISE_MARGIN
from .context import SolveContext

_MAX_ROUNDING = 1e-10  # Even a row with huge terms may be violated by only this fraction of them.
_ROUNDING = 30 * EPSILON  # A row's sum and the last step may leave this fraction of its terms.
# Only this fraction of a row's first value counts as its size, which a far start overstates.
_START_FRACTION = 1e-2
_VANISHED = 1e-9  # A row's terms or first value below this fraction of a borrowed size are zero.
_SWEEPS = 4  # A length is passed through up to this many rows to variables that are all zero.
_NOISE_UP_TO = 100  # A violation of more tolerances than this is real, however noisy the row.


def violated_rows(context: SolveContext, point: Point, longest: Array | float = np.inf) -> Array:
    """Each row's violation where it is beyond the tolerance and the noise, and else 0.

    A variable near zero is assumed to vary over a length, which `longest` limits if it is known.
    """
    problem, x, jacobian = context.problem, point.x, point.jacobian
    outside = problem.violations(point.constraints) if point.y.size else point.y
    if not np.count_nonzero(outside):
        return outside
    assert jacobian is not None
    tolerance = max(context.options.catol, ACCEPTABLE)
    terms = np.maximum(row_terms(problem, point), problem.limit_sizes)
    if not np.count_nonzero(infeasibility(outside, np.minimum(terms, 1.0)) > tolerance):
        return 0 * outside
    # A row whose terms all vanish at the solution has no size of its own, and borrows one.
    first = abs(context.first_constraints)
    units = np.fmax(terms, np.minimum(_START_FRACTION * first, 1.0))
    borrowed = row_maxima(jacobian, np.minimum(_lengths(context, point, terms), longest))
    has_own = np.minimum(terms, first) > np.maximum(_START_FRACTION * first, _VANISHED * borrowed)
    units = np.where(has_own, units, np.maximum(units, borrowed))
    # Large terms allow for their rounding, but not for a large violation in the user's units.
    caps = np.maximum(row_maxima(jacobian, np.ones(x.size)), np.maximum(problem.limit_sizes, 1.0))
    natural = row_maxima(jacobian, np.maximum(abs(context.start), _natural_length(context, point)))
    rounding = np.fmin(_ROUNDING * terms, _MAX_ROUNDING * natural)
    rounding += round_off_limits(context, jacobian, _offsets(context, point))
    rounding += 2 * absolute(jacobian).dot(abs(x) * _is_on_round_off(context, x))
    units = np.minimum(units, caps)
    if 1 < largest(outside / (tolerance * units + rounding)) <= _NOISE_UP_TO:
        sizes = np.maximum(abs(x), np.minimum(abs(context.start), 1.0))
        rounding += NOISE_MARGIN * noise_in(problem, x, sizes, lambda row: row[1:], outside.size)
    return np.where(infeasibility(outside, units, rounding) <= tolerance, 0.0, outside)


def is_roughly_feasible(context: SolveContext, point: Point) -> bool:
    """Whether the violation is small beside the rows' own terms, however large those are."""
    assert point.jacobian is not None
    terms = absolute(point.jacobian).dot(abs(point.x)) + context.problem.limit_sizes
    outside = context.problem.violations(point.constraints)
    return not np.count_nonzero(outside > _MAX_ROUNDING * terms + context.options.catol)


def round_off_length(context: SolveContext) -> float:
    """What rounding may leave of a variable's zero, beside numbers like those of the start."""
    start = max_norm(context.start)
    return ROUND_OFF * (start if ROUND_OFF < start < 1 else 1.0)


def round_off_limits(context: SolveContext, jacobian: Matrix, limits: Array) -> Array:
    """The allowance for each row's limit that is so small that it may be round-off for zero."""
    slopes = row_maxima(jacobian, np.ones(jacobian.shape[1]))
    most = round_off_length(context) * np.where(slopes > 0, slopes, 1.0)
    return np.where(abs(limits) <= most, 2 * abs(limits), 0.0)


def _is_on_round_off(context: SolveContext, x: Array) -> Mask:
    """The variables that rest on a bound which is round-off for zero."""
    is_on_bound = (x == context.problem.lower) | (x == context.problem.upper)
    is_on_round_off: Mask = is_on_bound & (abs(x) < round_off_length(context))
    return is_on_round_off


def _natural_length(context: SolveContext, point: Point) -> float:
    """The length that the objective or a row calls for. Beyond it, x has only drifted."""
    assert point.gradient is not None and point.jacobian is not None
    slopes = row_maxima(point.jacobian, np.ones(point.x.size))
    rows = np.fmax(abs(context.first_constraints), context.problem.limit_sizes) / slopes
    magnitude = max(abs(point.objective), abs(context.first_objective))
    steepest = max_norm(point.gradient)
    return max(largest(rows[slopes > 0]), magnitude / steepest if steepest else 0.0)


def _offsets(context: SolveContext, point: Point) -> Array:
    """The limit that each row would have, were it linear and written without a constant."""
    assert point.jacobian is not None
    problem, values = context.problem, point.constraints
    nearest = np.minimum(np.maximum(values, problem.row_lower), problem.row_upper)
    constants = values - point.jacobian.dot(point.x)
    offsets: Array = nearest - np.where(problem.linear_rows, problem.linear_constants, constants)
    return offsets


def _lengths(context: SolveContext, point: Point, terms: Array) -> Array:
    """How far each variable has moved, or would have to move to matter to another function."""
    assert point.gradient is not None and point.jacobian is not None
    x, slopes = abs(point.x), abs(point.gradient)
    own = np.where(slopes > 0, max_norm(slopes * x) / slopes, 0.0)
    lengths = np.maximum(np.maximum(x, abs(context.start)), np.minimum(own, 1.0))
    for _ in range(_SWEEPS):
        terms = np.maximum(terms, row_maxima(point.jacobian, lengths))
        gentlest = column_range(point.jacobian, np.where(terms > 0, 1 / terms, 0.0))[0]
        borrowed = np.minimum(1 / gentlest, 1.0)
        lengths = np.where(lengths < ACCEPTABLE**0.5 * borrowed, borrowed, lengths)
    return lengths
