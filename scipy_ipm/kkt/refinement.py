"""Iterative refinement, accelerated by GMRES so that an approximate factorisation serves."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite

from ..arrays import Array, dot, quotient, two_norm

_MAX_STEPS = 12  # One refinement makes at most this many corrections.


def refine(
    multiply: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    rhs: Array,
    target: float,
    solution: Array,
    residual: Array,
) -> tuple[Array, float]:
    """Improve a `solution` of `multiply(u) = rhs`, which leaves `residual`, in place.

    Returns it with its relative residual, for which the aim is `target`. Each correction is
    orthogonalised against the earlier ones in residual space (GCR), which gives GMRES's iterates.
    """
    rhs_norm, error = two_norm(rhs), two_norm(residual)
    if error <= target * rhs_norm:
        return solution, 0.0 if not error else quotient(error, rhs_norm)
    if not isfinite(error):
        return solution, inf
    corrections: list[tuple[Array, Array]] = []
    slow_steps = 0
    for _ in range(_MAX_STEPS):
        correction = solve(residual)
        image = multiply(correction)
        for earlier, earlier_image in corrections:
            overlap = dot(image, earlier_image)
            correction -= overlap * earlier
            image -= overlap * earlier_image
        length = two_norm(image)
        if not 0 < length < inf:
            break
        correction /= length
        image /= length
        corrections.append((correction, image))
        weight = dot(image, residual)
        solution += weight * correction
        residual -= weight * image
        previous, error = error, two_norm(residual)
        slow_steps = slow_steps + 1 if error > 0.7 * previous else 0
        if error <= target * rhs_norm or slow_steps == 2:
            break
    if len(corrections) > 1:  # the recurrence can underestimate the true residual
        residual = rhs - multiply(solution)
        error = two_norm(residual)
    return solution, quotient(error, rhs_norm) if isfinite(error) else inf
