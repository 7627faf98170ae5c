"""The plots. Each draws on ``ax``, or on a new figure, and returns it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from hdscore.exceptions import DataError, MissingExtraError
from hdscore.inference.multiplicity import benjamini_hochberg, holm
from hdscore.numerics.arrays import TINY, Array, Mask

_MARKED, _PLAIN, GUIDE = "#c0392b", "#34567a", "0.45"
_CORE = "#e08214"
_MOST_TICKS, _MOST_LABELS = 30, 5
_FARTHEST = 200.0  # the logarithm of the largest ratio that is drawn
_OFFSET, _LETTER = 5, 0.65  # from a dot to its label in points, and a letter's width over its size
_FILLED = 0.9  # the share of the axes that the data span
_GAP = 0.01  # between two groups, as a share of the axis
OBSERVED = r"$-\log_{10}\,p$"


class EffectScale(NamedTuple):
    """What the axis of a forest plot measures."""

    ratio: str | None  # what exp(coefficient) is called
    shows_ratios: bool  # and not their logarithms
    per_deviation: bool
    unscaled: Mask  # the rows that are not per standard deviation all the same

    def label(self, alpha: float) -> str:
        """The name of the axis."""
        name = (self.ratio or "estimate").replace("_", " ")
        name = f"log {name}" if self.ratio and not self.shows_ratios else name
        if self.per_deviation and not self.unscaled.all():
            name += " per standard deviation"
        label = f"{name.capitalize()} and {100 * (1 - alpha):g}% interval"
        return (
            f"{label}\n* not scaled: an indicator, level or spline" if self.starred.any() else label
        )

    @property
    def starred(self) -> Mask:
        """The rows that are an exception to the name of the axis."""
        return self.unscaled & ~self.unscaled.all()


def forest(table: pd.DataFrame, alpha: float, among: int, scale: EffectScale, ax: Any) -> Any:
    """A row for each coefficient, its bounds, and whether it passes Holm's correction."""
    count, new_figure = len(table), ax is None
    longest = max(map(len, table.index))
    ax = axes(ax, (max(6.4, 4.8 + 0.08 * longest), max(2.6, 1.6 + 0.22 * count)))
    estimates, low, high, found = table.to_numpy(float).T
    shades = np.where(found, _MARKED, _PLAIN)
    rows = np.arange(count)
    finite = np.concatenate([low, high, estimates, [0.0]])
    finite = finite[np.isfinite(finite)]
    margin = 0.1 * np.ptp(finite)  # an unbounded interval runs past all the others
    low, high = np.maximum(low, finite.min() - margin), np.minimum(high, finite.max() + margin)
    if scale.shows_ratios:
        estimates, low, high = np.exp(np.clip([estimates, low, high], -_FARTHEST, _FARTHEST))
        _ratio_axis(ax, np.ptp(finite) / np.log(10))
    ax.axvline(float(scale.shows_ratios), color=GUIDE, linewidth=0.8)
    ax.hlines(rows, low, high, colors=shades)
    ax.scatter(estimates, rows, c=shades, s=18, zorder=3)
    notes = np.where(np.isnan(estimates), " (not estimable)", np.where(scale.starred, " *", ""))
    labels = [name + note for name, note in zip(table.index, notes, strict=True)]
    ax.set_yticks(rows, labels, parse_math=False)
    ax.set_ylim(count - 0.4, -0.6)
    ax.set_xlabel(scale.label(alpha))
    if among > count:
        title = f"The {count} most significant of {among:,}\n(intervals not adjusted)"
        ax.set_title(title, fontsize="medium", wrap=True)
    legend(ax, alpha, new_figure)
    return ax


def _ratio_axis(ax: Any, decades: float) -> None:
    """Make the horizontal axis logarithmic, with plain numbers that suit so many ``decades``."""
    from matplotlib import ticker

    ax.set_xscale("log")
    ax.minorticks_off()
    ax.xaxis.set_major_formatter("{x:g}")
    if decades < 0.5:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    elif decades < 3:
        multiples = (1, 2, 5) if decades > 1.2 else (1, 1.5, 2, 3, 5, 7)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=multiples))


def event_study(table: pd.DataFrame, reference: Any, leads: int, alpha: float, ax: Any) -> Any:
    """Two bounds and an estimate for each period. The ``reference`` follows so many ``leads``."""
    ax, periods = axes(ax, (6.4, 4.0)), list(table.index)
    if reference is not None:
        periods.insert(leads, reference)
    spaced = table.index.dtype.kind in "fiu"
    places = np.array(periods, float) if spaced else np.arange(len(periods))
    estimated = places if reference is None else np.delete(places, leads)
    low, high, estimates = table.to_numpy(float).T
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    ax.scatter(estimated, estimates, color=_PLAIN, s=22, zorder=3)
    if reference is not None:
        ax.axvline(places[leads], color=GUIDE, linewidth=0.8, linestyle="--")
        ax.scatter(places[leads], 0, facecolor="white", edgecolor=_PLAIN, s=22, zorder=3)
    bounded = np.isfinite(high - low)
    ax.vlines(estimated[bounded], low[bounded], high[bounded], color=_PLAIN)
    ax.vlines(
        estimated[np.isinf(high - low)], 0, 1, color=_PLAIN, transform=ax.get_xaxis_transform()
    )
    step = -(-len(periods) // 12)
    labels = [f"{k:g}" if spaced else str(k) for k in periods[::step]]
    ax.set_xticks(places[::step], labels, parse_math=False)
    ax.set_xlabel(table.index.name, parse_math=False)
    shows_intervals = np.any(high > low)
    ax.set_ylabel(
        f"Estimate and {100 * (1 - alpha):g}% interval" if shows_intervals else "Estimate"
    )
    return ax


def qq(pvalues: pd.Series, alpha: float, ax: Any) -> Any:
    """Sorted p-values against those of independent null targets."""
    pvalues, new_figure = pvalues.sort_values(), ax is None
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
    legend(ax, alpha, new_figure)
    return ax


def volcano(table: pd.DataFrame, label: str, alpha: float, top: int, ax: Any) -> Any:
    """Each outcome's ``p_value`` against its ``estimate``, with the ``top`` ones named."""
    new_figure, tops = ax is None, heights(table["p_value"])
    ax, x = axes(ax, (6.4, 5.0)), table["estimate"].to_numpy()
    found = benjamini_hochberg(table["p_value"].to_numpy()) <= alpha
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    style = {"s": dot_size(len(x)), "linewidths": 0, "rasterized": len(x) > 5000}
    ax.scatter(x, tops, c=np.where(found, _MARKED, _PLAIN), zorder=3, **style)
    ceiling = 1.08 * max(tops.max(), 1.0)
    leaders = np.argsort(-tops, kind="stable")[:top].tolist()
    points = {str(table.index[k]): (x[k], tops[k]) for k in leaders if found[k]}
    _annotate(ax, points, x.min(), np.ptp(x), ceiling)
    ax.set_xlabel(label, parse_math=False)
    ax.set(ylabel=OBSERVED, ylim=(0, ceiling))
    legend(ax, alpha, new_figure, f"False discovery rate at most {alpha:g}")
    return ax


def colours(pvalues: pd.Series, alpha: float) -> Array:
    """Red for the p-values that pass Holm's correction."""
    return np.where(holm(pvalues.to_numpy()) <= alpha, _MARKED, _PLAIN)


def legend(ax: Any, alpha: float, new_figure: bool, marked: str = "") -> None:
    """What the colours mean. In a figure of our own it stands below, where it hides nothing."""
    from matplotlib.lines import Line2D
    from matplotlib.transforms import offset_copy

    meanings = {
        _MARKED: marked or f"Significant at {alpha:g} after Holm",
        _PLAIN: "Not significant",
    }
    handles = [Line2D([], [], color=c, marker="o", ls="", label=s) for c, s in meanings.items()]
    handles += ax.get_legend_handles_labels()[0]
    place: dict[str, Any] = {"loc": "best"}
    if new_figure:
        below = ax.xaxis.get_tightbbox().y0 - ax.bbox.y0
        anchor = offset_copy(ax.transAxes, ax.figure, y=below / ax.figure.dpi)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": anchor}
    ax.legend(
        handles=handles,
        ncols=2 if new_figure else 1,
        fontsize="small",
        frameon=not new_figure,
        **place,
    )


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


# The pictures of a screen's findings: along the columns, and set by set.


class ShownSet(NamedTuple):
    """A set in a Manhattan plot: its core's probabilities by name, and its own p-value."""

    probabilities: pd.Series
    pvalue: float


def manhattan(
    pvalues: pd.Series,
    forced: pd.Index,
    sets: list[ShownSet],
    places: pd.DataFrame | None,
    names: pd.Index,
    alpha: float,
    ax: Any,
) -> Any:
    """P-values and the sets' cores, in the order of ``names`` or at their ``places``."""
    table = pd.DataFrame({"y": heights(pvalues), "colour": colours(pvalues, alpha)}, pvalues.index)
    new_figure, threshold = ax is None, -np.log10(alpha / len(table))
    ax = axes(ax, (7.5 if places is None else 10.0, 4.0))
    x = pd.Series(1.0 + np.arange(len(names)), names) if places is None else _along(places, ax)
    if (left_out := np.sum(~table.index.isin(x.index))) == len(table):
        raise DataError("No estimable target has a position. Add them to positions=.")
    if left_out:
        ax.set_title(f"Without a position, and not shown: {left_out:,}", fontsize="medium")
    table = table.join(x.rename("x"), how="inner")
    tops = heights(pd.Series([drawn.pvalue for drawn in sets] or [1.0]))
    ceiling = 1.2 * max(threshold, *tops, *table.y[~table.index.isin(forced)].nlargest(1))
    beyond = table.y > ceiling  # a forced column, such as sex, can dwarf every finding
    table.loc[beyond, "y"] = 0.97 * ceiling
    shown = table[~beyond]
    ax.scatter(shown.x, shown.y, c=shown.colour, s=dot_size(len(table)))
    if beyond.any():
        ax.scatter(table.x[beyond], table.y[beyond], c=table.colour[beyond], marker="^")
    ax.axhline(
        threshold, color=GUIDE, linestyle="--", linewidth=0.8, label=f"Bonferroni, {alpha:g}"
    )
    leads, label = {}, "Likely members of a set, sized by probability"
    for drawn, top in zip(sets, tops, strict=False):
        if len(core := drawn.probabilities[drawn.probabilities.index.isin(x.index)]):
            style = {"s": 8 + 70 * core, "c": _CORE, "marker": "D", "edgecolors": "white"}
            ax.scatter(x[core.index], np.full(len(core), top), label=label, lw=0.4, **style)
            leads[core.index[0]], label = (x[core.index[0]], top), "_"
    if places is None and len(names) <= _MOST_TICKS:
        ax.set_xticks(x, list(names), rotation=90, parse_math=False)
    else:
        ax.set_xlabel("Target" if places is None else "Position")
        passed = table[table.y > threshold] if leads else table
        points = {
            name: (row.x, row.y) for name, row in passed.nlargest(_MOST_LABELS, "y").iterrows()
        }
        _annotate(ax, points | leads, x.min(), np.ptp(x.to_numpy()), ceiling)
    ax.set(ylabel=OBSERVED, ylim=(0, ceiling))
    legend(ax, alpha, new_figure)
    return ax


def set_matrix(
    correlations: pd.DataFrame,
    probabilities: list[float],
    shown: list[int],
    labels: list[str],
    title: str,
    ax: Any,
) -> Any:
    """The members' correlations and probabilities, with a frame for each set's ``shown`` ones."""
    count, new_figure = len(correlations), ax is None
    side = np.clip(0.17 * count, 2.5, 10.0)
    margin = 0.065 * max(map(len, correlations.index), default=0)
    ax = axes(ax, (1.4 * side + margin + 4.2, side + margin + 0.9))
    ax.set_title(title, fontsize="medium", wrap=True)
    if not count:
        ax.set_axis_off()
        return ax
    picture = ax.imshow(correlations.to_numpy(), cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    names, style = list(correlations.index), {"fontsize": "small", "parse_math": False}
    ax.set_xticks(range(count), names, rotation=90, **style)
    ax.set_yticks(range(count), names, **style)
    bars, edges = ax.inset_axes((1.04, 0, 0.4, 1)), np.cumsum([0, *shown]) - 0.5
    bars.barh(range(count), probabilities, color=_CORE)
    bars.set(xlim=(0, 1), xticks=(0, 0.5, 1), ylim=ax.get_ylim(), xlabel="Probability")
    for a, b in zip(edges, edges[1:], strict=False):
        ax.plot([a, b, b, a, a], [a, a, b, b, a], color="black", linewidth=1.5, clip_on=False)
        bars.axhline(b, color=GUIDE, linewidth=0.8)
    bars.yaxis.tick_right()
    bars.set_yticks((edges[:-1] + edges[1:]) / 2, labels, **style)
    ax.figure.colorbar(picture, ax=ax, label="Correlation", shrink=0.7, location="left")
    for _ in range(3 if new_figure else 0):  # the layout finds room for the inset only by degrees
        ax.figure.draw_without_rendering()
    return ax


def _along(places: pd.DataFrame, ax: Any) -> pd.Series:
    """Lay the groups end to end, numbered ones by their number, and mark them on the axis."""
    groups = dict(list(places.groupby("group", observed=True, sort=False)["position"]))
    numbers = pd.to_numeric(pd.Series(list(groups)).astype(str).str.removeprefix("chr"), "coerce")
    order = [list(groups)[k] for k in np.argsort(numbers.fillna(np.inf), kind="stable")]
    gap = _GAP * sum(np.ptp(group.to_numpy()) for group in groups.values()) or 1.0
    start, parts, middles = 0.0, [], []
    for number, group in enumerate(order):
        parts.append(start + groups[group] - groups[group].min())
        end = parts[-1].max()
        if number % 2:
            ax.axvspan(start - gap / 2, end + gap / 2, color="0.93", linewidth=0, zorder=0)
        middles.append((start + end) / 2)
        start = end + gap
    if len(order) == 1:  # its own positions say more than its name
        return groups[order[0]].astype(float)
    ax.set_xticks(middles, list(map(str, order)), fontsize="small", parse_math=False)
    ax.set_xlim(-gap, start)
    return pd.concat(parts)


def _annotate(
    ax: Any, points: dict[Any, tuple[float, float]], start: float, span: float, ceiling: float
) -> None:
    """Name the highest points, each on a side where its label covers no earlier one."""
    from matplotlib.font_manager import FontProperties

    size = FontProperties(size="small").get_size_in_points()
    width, height = ax.bbox.size * _FILLED * 72 / ax.figure.dpi  # of the data, in points
    boxes: list[tuple[float, float, float]] = []  # each label's left end, right end and height
    for name, (x, y) in sorted(points.items(), key=lambda item: -item[1][1]):
        across, up = width * (x - start) / max(span, TINY), height * y / ceiling
        length = _OFFSET + _LETTER * size * len(str(name))
        for side in (1, -1):
            left, right = sorted((across, across + side * length))
            covers = any(left < b and a < right and top - up < size for a, b, top in boxes)
            if not covers and left >= 0 and right <= width:
                boxes.append((left, right, up))
                style = {"ha": "left" if side > 0 else "right", "size": size, "parse_math": False}
                ax.annotate(name, (x, y), (side * _OFFSET, 3), textcoords="offset points", **style)
                break
