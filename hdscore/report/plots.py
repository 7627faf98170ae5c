"""The plots. Each draws on ``ax``, or on a new figure, and returns it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from hdscore.exceptions import DataError, MissingExtraError
from hdscore.helpers.arrays import TINY, Array
from hdscore.tails.multiplicity import holm

_MARKED, _PLAIN, GUIDE = "#c0392b", "#34567a", "0.45"
OBSERVED = r"$-\log_{10}\,p$"


def forest(table: pd.DataFrame, alpha: float, among: int, standardised: bool, ax: Any) -> Any:
    """A row for each estimate, its bounds, and whether it passes Holm's correction."""
    count, own = len(table), ax is None
    longest = max(map(len, table.index))
    ax = axes(ax, (max(6.4, 4.8 + 0.08 * longest), max(2.6, 1.6 + 0.22 * count)))
    estimates, low, high, found = table.to_numpy(float).T
    shades = np.where(found, _MARKED, _PLAIN)
    rows = np.arange(count)
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    finite = np.concatenate([low, high, estimates, [0.0]])
    finite = finite[np.isfinite(finite)]
    margin = 0.1 * np.ptp(finite)  # an unbounded interval runs past all the others
    ax.hlines(
        rows,
        np.maximum(low, finite.min() - margin),
        np.minimum(high, finite.max() + margin),
        colors=shades,
    )
    ax.scatter(estimates, rows, c=shades, s=18, zorder=3)
    notes = np.where(np.isnan(estimates), " (not estimable)", "")
    labels = [name + note for name, note in zip(table.index, notes, strict=True)]
    ax.set_yticks(rows, labels, parse_math=False)
    ax.set_ylim(count - 0.4, -0.6)
    unit = " per standard deviation" if standardised else ""
    ax.set_xlabel(f"Estimate{unit} and {100 * (1 - alpha):g}% interval")
    if among > count:
        title = f"The {count} most significant of {among:,}\n(intervals not adjusted)"
        ax.set_title(title, fontsize="medium", wrap=True)
    legend(ax, alpha, own)
    return ax


def event_study(table: pd.DataFrame, reference: Any, leads: int, alpha: float, ax: Any) -> Any:
    """Two bounds and an estimate for each period. The ``reference`` follows so many ``leads``."""
    ax, periods = axes(ax, (6.4, 4.0)), list(table.index)
    periods[leads:leads] = [reference] * (reference is not None)
    spaced = table.index.dtype.kind in "fiu"
    places = np.array(periods, float) if spaced else np.arange(len(periods))
    own = places if reference is None else np.delete(places, leads)
    low, high, estimates = table.to_numpy(float).T
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    ax.scatter(own, estimates, color=_PLAIN, s=22, zorder=3)
    if reference is not None:
        ax.axvline(places[leads], color=GUIDE, linewidth=0.8, linestyle="--")
        ax.scatter(places[leads], 0, facecolor="white", edgecolor=_PLAIN, s=22, zorder=3)
    bounded = np.isfinite(high - low)
    ax.vlines(own[bounded], low[bounded], high[bounded], color=_PLAIN)
    ax.vlines(own[np.isinf(high - low)], 0, 1, color=_PLAIN, transform=ax.get_xaxis_transform())
    step = -(-len(periods) // 12)
    labels = [f"{k:g}" if spaced else str(k) for k in periods[::step]]
    ax.set_xticks(places[::step], labels, parse_math=False)
    ax.set_xlabel(table.index.name, parse_math=False)
    ax.set_ylabel("Estimate" + f" and {100 * (1 - alpha):g}% interval" * bool(np.any(high > low)))
    return ax


def qq(pvalues: pd.Series, alpha: float, ax: Any) -> Any:
    """Sorted p-values against those of independent null targets."""
    pvalues, own = pvalues.sort_values(), ax is None
    observed = heights(pvalues)
    ax, count = axes(ax, (5.6, 5.0)), len(observed)
    ranks = np.arange(1, count + 1)
    expected = -np.log10(ranks / (count + 1))
    band = (-np.log10(betaincinv(ranks, ranks[::-1], q)) for q in (alpha / 2, 1 - alpha / 2))
    label = f"{100 * (1 - alpha):g}% band for independent nulls"
    ax.fill_between(expected, *band, color="0.9", label=label)
    ax.plot([0, expected[0]], [0, expected[0]], color=GUIDE, linewidth=0.8)
    ax.scatter(expected, observed, c=colours(pvalues, alpha), s=dot_size(count), zorder=3)
    ax.set(xlabel=f"Expected {OBSERVED}", ylabel=f"Observed {OBSERVED}")
    legend(ax, alpha, own)
    return ax


def colours(pvalues: pd.Series, alpha: float) -> Array:
    """Red for the p-values that pass Holm's correction."""
    return np.where(holm(pvalues.to_numpy()) <= alpha, _MARKED, _PLAIN)


def legend(ax: Any, alpha: float, own: bool) -> None:
    """What the colours mean. In a figure of our own it stands below, where it hides nothing."""
    from matplotlib.lines import Line2D
    from matplotlib.transforms import offset_copy

    meanings = {_MARKED: f"Significant at {alpha:g} after Holm", _PLAIN: "Not significant"}
    handles = [Line2D([], [], color=c, marker="o", ls="", label=s) for c, s in meanings.items()]
    handles += ax.get_legend_handles_labels()[0]
    place: dict[str, Any] = {"loc": "best"}
    if own:
        below = ax.xaxis.get_tightbbox().y0 - ax.bbox.y0
        anchor = offset_copy(ax.transAxes, ax.figure, y=below / ax.figure.dpi)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": anchor}
    ax.legend(handles=handles, ncols=2 if own else 1, fontsize="small", frameon=not own, **place)


def heights(pvalues: pd.Series) -> Array:
    """−log₁₀ p."""
    if pvalues.empty:
        raise DataError("No target is estimable, so there is nothing to plot. See the summary.")
    return -np.log10(np.maximum(pvalues.to_numpy(), TINY))


def dot_size(count: int) -> int:
    """The area of each of so many dots."""
    return 18 if count <= 200 else 6


def axes(ax: Any, size: tuple[float, float]) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingExtraError(
            "Plots need the plot extra (hdscore[plot]). Install it with: pip install matplotlib"
        ) from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]
