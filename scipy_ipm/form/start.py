"""The first iterate, from a point of the problem."""

from __future__ import annotations

import numpy as np

from ..problem.base import Point
from ..problem.interior import push_inside
from .form import Form, Iterate


def first_iterate(form: Form, point: Point, push: float) -> Iterate:
    """The iterate at `point`, with its multipliers and with slacks pushed inside their limits."""
    assert point.gradient is not None and point.jacobian is not None
    w, z, rows = point.x.copy(), point.z, form.slack_rows
    if rows.size:
        slacks = push_inside(
            point.constraints[rows], form.lower[form.n :], form.upper[form.n :], 1.0, push
        )
        w, z = np.concatenate((w, slacks)), np.concatenate((z, point.y[rows]))
    it = form.evaluate(w, point)
    it.gradient, it.jacobian, it.y = point.gradient, point.jacobian, point.y
    it.z = np.maximum(form.bounds.pick(-z), 0.0)
    form.update_residuals(it)
    return it
