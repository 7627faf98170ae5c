"""The contour plot of a sensitivity analysis."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdscore.numerics.arrays import Array
from hdscore.report import plots

_NULL, _MARK = "#c0392b", "#34567a"
_LINES = 8  # at most, beside that of the null


class Surface(NamedTuple):
    """``heights`` has a row for each of the ``outcome`` strengths, and a column for each other."""

    treatment: Array
    outcome: Array
    heights: Array
    null: float


def brief(value: float) -> str:
    """A number as a paper would print it."""
    return f"{value:,.0f}" if 99.9 < abs(value) < 1e9 else f"{value:#.3g}"


def plot(
    surface: Surface,
    points: pd.DataFrame,
    title: str,
    labels: tuple[str, str],
    shares: bool,
    ax: Any,
) -> Any:
    """The contours, and the ``points``: rows of two strengths and a height, by their labels."""
    ax, (x, y, heights, null) = plots.axes(ax, (6.4, 5.2)), surface
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    if len(finite := heights[np.isfinite(heights)]) and np.ptp(finite):
        levels = np.array(MaxNLocator(_LINES).tick_values(*np.quantile(finite, [0.02, 0.98])))
        levels = levels[np.abs(levels - null) > 0.25 * (levels[1] - levels[0])]
        lines = ax.contour(
            x, y, heights, levels, colors=plots.GUIDE, linewidths=0.7, linestyles="-"
        )
        ax.clabel(lines, fmt="%g", fontsize="small")
        if finite.min() < null < finite.max():
            line = ax.contour(x, y, heights, [null], colors=_NULL, linewidths=1.6, linestyles="--")
            ax.clabel(line, fmt="%g", fontsize="small")
    for k, (label, (treatment, outcome, height)) in enumerate(points.iterrows()):
        ax.scatter(
            treatment, outcome, color=_MARK, marker="D" if k else "^", zorder=3, clip_on=False
        )
        ax.annotate(
            f"{label} ({brief(height)})",
            (treatment, outcome),
            (7, 5 if k else -13),
            textcoords="offset points",
            fontsize="small",
            parse_math=False,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
        )
    for axis, label, values in zip((ax.xaxis, ax.yaxis), labels, (x, y), strict=True):
        axis.set_label_text(label, parse_math=False)
        axis.set_view_interval(values[0] - 0.06 * np.ptp(values), values[-1], ignore=True)
        if shares:
            axis.set_major_formatter(PercentFormatter(1))
    ax.set_autoscale_on(False)
    ax.set_title(title, fontsize="medium")
    return ax
