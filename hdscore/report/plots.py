"""Forest, QQ and Manhattan plots. Each draws on ``ax``, or on a new figure, and returns it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from hdscore.arrays import Array
from hdscore.exceptions import DataError, MissingExtraError

_MARKED, _PLAIN, _GUIDE = "#c0392b", "#34567a", "0.45"
_MOST_TICKS, _MOST_LABELS = 30, 5
_OBSERVED = r"$-\log_{10}\,p$"


def forest(estimates: Array, bounds: pd.DataFrame, alpha: float, among: int, ax: Any) -> Any:
    """Intervals, one a row; those that exclude 0 are marked."""
    count = len(bounds)
    ax = _axes(ax, (6.4, max(2.2, 1.2 + 0.22 * count)))
    low, high = bounds.to_numpy().T
    colours = np.where((low > 0) | (high < 0), _MARKED, _PLAIN)
    rows = np.arange(count)
    ax.axvline(0, color=_GUIDE, linewidth=0.8)
    finite = np.concatenate([low, high, estimates, [0.0]])
    finite = finite[np.isfinite(finite)]
    margin = 0.1 * np.ptp(finite)  # an unbounded interval runs past all the others
    ax.hlines(
        rows,
        np.maximum(low, finite.min() - margin),
        np.minimum(high, finite.max() + margin),
        colors=colours,
    )
    ax.scatter(estimates, rows, c=colours, s=18, zorder=3)
    notes = np.where(np.isnan(low), " (not estimable)", "")
    labels = [name + note for name, note in zip(bounds.index, notes, strict=True)]
    ax.set_yticks(rows, labels, parse_math=False)
    ax.set_ylim(count - 0.4, -0.6)
    ax.set_xlabel(f"Estimate and {100 * (1 - alpha):g}% interval")
    if among > count:
        ax.set_title(f"The {count} most significant of {among:,} (intervals not adjusted)")
    return ax


def qq(pvalues: pd.Series, alpha: float, ax: Any) -> Any:
    """Sorted p-values against those of independent null targets."""
    observed = np.sort(_heights(pvalues))[::-1]
    ax, count = _axes(ax, (4.8, 4.4)), len(observed)
    ranks = np.arange(1, count + 1)
    expected = -np.log10(ranks / (count + 1))
    band = (-np.log10(betaincinv(ranks, ranks[::-1], q)) for q in (alpha / 2, 1 - alpha / 2))
    label = f"{100 * (1 - alpha):g}% band for independent nulls"
    ax.fill_between(expected, *band, color="0.9", label=label)
    ax.plot([0, expected[0]], [0, expected[0]], color=_GUIDE, linewidth=0.8)
    ax.scatter(expected, observed, color=_PLAIN, s=_dot_size(count), zorder=3)
    ax.set(xlabel=f"Expected {_OBSERVED}", ylabel=f"Observed {_OBSERVED}")
    ax.legend(loc="upper left", frameon=False)
    return ax


def manhattan(pvalues: pd.Series, alpha: float, ax: Any) -> Any:
    """P-values in the order of the targets, with Bonferroni's line."""
    heights = _heights(pvalues)
    ax, count = _axes(ax, (7.5, 3.8)), len(heights)
    places, bar = np.arange(1, count + 1), -np.log10(alpha / count)
    ax.scatter(places, heights, c=np.where(heights > bar, _MARKED, _PLAIN), s=_dot_size(count))
    ax.axhline(bar, color=_GUIDE, linestyle="--", linewidth=0.8, label=f"Bonferroni, {alpha:g}")
    ceiling = 1.2 * max(bar, heights.max())
    if count <= _MOST_TICKS:
        ax.set_xticks(places, list(pvalues.index), rotation=90, parse_math=False)
    else:
        ax.set_xlabel("Target")
        named: list[int] = []
        for k in np.argsort(-heights)[:_MOST_LABELS]:
            near = (np.abs(named - k) < count / 8) & (heights[named] - heights[k] < ceiling / 20)
            if not near.any():
                named.append(k)
                side = -1 if k > 0.85 * count else 1
                ax.annotate(
                    pvalues.index[k],
                    (places[k], heights[k]),
                    (4 * side, 2),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    fontsize="small",
                    parse_math=False,
                )
    ax.set(ylabel=_OBSERVED, ylim=(0, ceiling))
    ax.legend(loc="upper right", frameon=False)
    return ax


def _heights(pvalues: pd.Series) -> Array:
    if pvalues.empty:
        raise DataError("No target is estimable, so there is nothing to plot. See the summary.")
    return -np.log10(np.maximum(pvalues.to_numpy(), 1e-300))


def _dot_size(count: int) -> int:
    return 18 if count <= 200 else 6


def _axes(ax: Any, size: tuple[float, float]) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingExtraError(
            "Plots need the plot extra (hdscore[plot]). Install it with: pip install matplotlib"
        ) from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]
