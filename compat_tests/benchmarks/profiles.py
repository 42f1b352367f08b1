"""Dolan-Moré performance profiles of the time to solve."""

from __future__ import annotations

from math import inf
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .tables import OURS, by_solver

PANELS = {
    "hessian": "small, with Hessians",
    "gradient": "small, with gradients",
    "values": "small, values only",
    "everyday": "everyday models, values only",
    "programs": "linear and quadratic programs",
    "medium": "medium, with Hessians",
    "medium-gradient": "medium, with gradients",
    "grids": "power grids, with Hessians",
    "large-one-thread": "large, with Hessians",
}


def _seconds(run: dict) -> float:
    return run["seconds"] if run.get("verdict") == "solved" else inf


def performance_ratios(runs: list[dict]) -> dict[str, np.ndarray]:
    """For each solver, its time over the best on each problem; infinite where it failed."""
    groups = by_solver(runs)
    problems = list(groups[OURS])
    seconds = np.array(
        [[_seconds(group.get(p, {})) for p in problems] for group in groups.values()]
    )
    best = seconds.min(axis=0)
    return dict(zip(groups, seconds / np.where(best < inf, best, 1), strict=True))


def draw(stored: dict[str, list[dict]], path: Path) -> None:
    figure, colors = Figure(figsize=(13, 10), layout="constrained"), {}
    factors = np.geomspace(1, 64, 300)
    for axes, (part, title) in zip(figure.subplots(3, 3).flat, PANELS.items(), strict=True):
        for solver, ratios in performance_ratios(stored[part]).items():
            color = colors.setdefault(solver, f"C{len(colors)}")
            shares = (ratios <= factors[:, None]).mean(axis=1)
            axes.semilogx(
                factors,
                shares,
                base=2,
                label=solver,
                color=color,
                lw=2.5 if solver == OURS else 1.2,
            )
        axes.set(title=title, xlim=(1, 64), ylim=(0, 1.02), ylabel="share of problems solved")
        axes.set_xlabel("within this factor of the fastest solver's time")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right", fontsize="small")
    figure.savefig(path, dpi=90)
