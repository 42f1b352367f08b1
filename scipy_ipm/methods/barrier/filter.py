"""Fletcher and Leyffer's filter."""

from __future__ import annotations


class Filter:
    """The pairs (violation, objective) that a new point must improve on in one or the other."""

    def __init__(self) -> None:
        self._corners: list[tuple[float, float]] = []

    def accepts(self, theta: float, phi: float) -> bool:
        """Whether no corner dominates the pair."""
        for corner_theta, corner_phi in self._corners:
            if theta >= corner_theta and phi >= corner_phi:
                return False
        return True

    def add(self, theta: float, phi: float) -> None:
        """Forbid all pairs that this one dominates."""
        self._corners = [(t, p) for t, p in self._corners if t < theta or p < phi]
        self._corners.append((theta, phi))

    def clear(self) -> None:
        """Forget all corners."""
        self._corners = []
