"""Draws a result's history."""

from __future__ import annotations

from typing import Any

import numpy as np

_PANELS = (
    ("objective", ("objective",)),
    ("error", ("violation", "optimality", "mu")),
    ("step size", ("step",)),
)


def plot_convergence(result: Any) -> Any:
    """Plot the objective, the errors and the step size of each iteration.

    Iterations outside the main phase are shaded by phase. Needs matplotlib: the extra `plot`.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        A result that `ripopt_method` returned.

    Returns
    -------
    matplotlib.figure.Figure
        A new pyplot figure. Show it with ``plt.show()``, or call its ``savefig``.
    """
    if "history" not in getattr(result, "keys", tuple)():
        raise ValueError("result has no `history`; it must come from `ripopt_method`.")
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError("plot_convergence needs matplotlib: install the extra `plot`.") from error
    history = result["history"]
    iterations = np.arange(1, len(history["objective"]) + 1)
    figure, axes = pyplot.subplots(
        3, sharex=True, figsize=(7, 7), height_ratios=(2, 3, 1), layout="constrained"
    )
    for panel, (label, names) in zip(axes, _PANELS, strict=True):
        for name in names:
            values = history[name]
            if label != "error":
                panel.plot(iterations, values, ".-", color="C4")
            elif np.any(values > 0):
                panel.semilogy(
                    iterations,
                    np.where(values > 0, values, np.nan),
                    ".-",
                    label=name.replace("mu", "μ"),
                )
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
        _shade_phases(panel, history["phase"], label == "error")
    if axes[1].get_legend_handles_labels()[0]:
        axes[1].legend()
    axes[0].set_title(
        f"{'Solved' if result['success'] else 'Not solved'} after {result['nit']} iterations"
    )
    axes[2].set(xlabel="iteration", ylim=(0, 1.1))
    axes[2].xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return figure


def _shade_phases(panel: Any, phases: Any, with_labels: bool) -> None:
    colors: dict[str, str] = {}
    starts = [k for k in range(len(phases)) if not k or phases[k] != phases[k - 1]]
    for start, end in zip(starts, [*starts[1:], len(phases)], strict=False):
        if (phase := str(phases[start])) != "main":
            label = phase if with_labels and phase not in colors else None
            color = colors.setdefault(phase, f"C{(3 + 2 * len(colors)) % 10}")
            panel.axvspan(start + 0.5, end + 0.5, color=color, alpha=0.12, lw=0, label=label)
