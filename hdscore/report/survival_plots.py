"""The pictures of a survival model: its curves, and its coefficients over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array, row_dots
from hdscore.postestimation.curves import Curves
from hdscore.postestimation.hazards import Residuals
from hdscore.report import plots, text

_SPLINE_DF, _EVENTS_PER_DF = 4, 5  # of the smooth curve, which is simpler for very few events
_PANELS_ACROSS = 3
_MOST_NAMED = 10  # curves, which is the number of matplotlib's colours


def survival(found: Curves, label: str, falling: bool, ax: Any) -> Any:
    """A step curve for each row, as far as its stratum was followed."""
    ax, values = plots.axes(ax, (6.4, 4.0)), found.values
    times, named = values.columns.to_numpy(), len(values) <= _MOST_NAMED
    style = {} if named else {"color": "C0", "alpha": 0.3, "linewidth": 0.8}
    lines = [
        ax.step(times[times <= end], row[times <= end], where="post", **style)[0]
        for row, end in zip(values.to_numpy(), found.ends, strict=True)
    ]
    ax.set(xlabel="Time", xlim=(times[0], None), ylim=(0, 1.02 if falling else None))
    ax.set_ylabel(label, parse_math=False)
    if named:
        title = None if values.index.name is None else str(values.index.name)
        place = {"loc": "lower left" if falling else "upper left", "fontsize": "small"}
        legend = ax.legend(lines, list(map(str, values.index)), title=title, **place)
        for name in legend.get_texts():
            name.set_parse_math(False)
    return ax


def coefficients_over_time(found: Residuals, pvalues: Array, alpha: float, ax: Any) -> Any:
    """A panel for each coefficient: its scaled residuals, their smooth curve and its estimate."""
    names, new_figure = found.values.columns, ax is None
    panels = _panels(len(names)) if new_figure else np.ravel(ax)
    grid = np.linspace(found.g[0], found.g[-1], 100)
    smoother = _smoother(found.g, found.weights, grid)
    # The curve's noise over that of the estimate, which is the residuals' mean
    ratios = row_dots(smoother, smoother / found.weights) * found.weights.sum()
    reach = distributions.upper_quantile(alpha / 2, np.inf)
    ticks, labels = _time_ticks(found)
    for k, (name, panel) in enumerate(zip(names, panels, strict=True)):
        curve = smoother @ found.values[name].to_numpy()
        width = reach * np.sqrt(found.variances[k] + (ratios - 1) * found.noise[k])
        panel.axhline(0, color=plots.GUIDE, linewidth=0.8)
        panel.scatter(found.g, found.values[name], s=plots.dot_size(4 * len(found.g)), color="0.6")
        band = f"Smooth curve, with its {100 * (1 - alpha):g}% band"
        panel.fill_between(grid, curve - width, curve + width, alpha=0.2, linewidth=0)
        panel.plot(grid, curve, label=band)
        panel.axhline(found.estimates[k], color="black", ls="--", lw=1, label="Estimate")
        title = f"{name}, {text.p_equals(pvalues[k])}"
        panel.set_title(title, fontsize="medium", parse_math=False)
        panel.set_xticks(ticks, labels)
        panel.set(xlabel="Time", ylabel="Coefficient")
    if new_figure:
        handles = panels[0].get_legend_handles_labels()[0]
        place = {"loc": "outside lower center", "ncols": 2, "frameon": False}
        panels[0].figure.legend(handles=handles, fontsize="small", **place)
    return panels[0] if len(panels) == 1 else panels


def _panels(count: int) -> Array:
    """So many axes in a new figure."""
    across = 2 if count == 4 else min(count, _PANELS_ACROSS)
    down = -(-count // across)
    first = plots.axes(None, (6.4, 4.2) if count == 1 else (3.4 * across, 2.7 * down + 0.3))
    figure = first.figure
    first.remove()
    return np.array([figure.add_subplot(down, across, k + 1) for k in range(count)])


def _smoother(g: Array, weights: Array, grid: Array) -> Array:
    """The matrix that takes values at ``g`` to their natural cubic spline at the ``grid``."""
    from scipy.interpolate import CubicSpline

    count = np.clip(len(g) // _EVENTS_PER_DF, 2, _SPLINE_DF)
    knots = np.quantile(np.unique(g), np.linspace(0, 1, count))
    basis, root = CubicSpline(knots, np.eye(count), bc_type="natural"), np.sqrt(weights)
    return basis(grid) @ np.linalg.pinv(root[:, None] * basis(g)) * root


def _time_ticks(found: Residuals) -> tuple[Array, list[str]]:
    """Round times at about even steps of g, which is the scale of the axis."""
    events = pd.Series(found.g, found.times).groupby(level=0).first()
    times = np.interp(np.linspace(found.g[0], found.g[-1], 11)[1::2], events, events.index)
    step = 10 ** np.floor(np.log10(np.diff(times).min()))
    digits = 10 ** np.floor(np.log10(np.gradient(times)) - 0.3)
    times = np.unique(np.round(times / np.maximum(digits, step)) * np.maximum(digits, step))
    times = times[(times >= found.times[0]) & (times <= found.times[-1])]
    return np.interp(times, events.index, events), [f"{time:g}" for time in times]
