"""How alike the arms of a treatment are, before the weighting and after it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.causal.comparison import raw_columns
from hdscore.causal.doubly_robust import DoublyRobust
from hdscore.causal.treatment import Arms
from hdscore.numerics.arrays import Array
from hdscore.numerics.columns import DenseColumns
from hdscore.numerics.hessians import Diagonal
from hdscore.report import plots

_COLOURS = "#34567a", "#c0392b", "#e08214", "#1b9e77", "#7b52ab", "#8c564b", "#17a5bf", "#6b6b6b"


def _effective_rows(fit: DoublyRobust) -> tuple[Array, Array]:
    """By arm and level: the observations, and how many equally weighted ones they are worth."""
    counts, sums = fit.comparison.people.counts, fit.levels.sums
    arms = [fit.arm_weights(arm)[0] for arm in (0, 1)]
    rows = np.array([sums(counts * (weights > 0)) for weights in arms])
    return rows, np.array([1 / sums(weights**2 / counts) for weights in arms])


def effective_sizes(fit: DoublyRobust) -> pd.DataFrame:
    """Those two figures for all the rows. The two arms are numbered 0 and 1."""
    index = pd.Index([0, 1], name=fit.question.assignment.name)
    return pd.DataFrame(np.hstack(_effective_rows(fit)), index, ["rows", "effective"])


def propensities(fit: DoublyRobust) -> Array:
    """The chance at each row of the design. It is 0 or 1 where a level lies in one arm."""
    out = 1.0 * fit.question.assignment.rows
    out[fit.comparison.people.rows] = fit.chances
    return out


def balance_table(fit: DoublyRobust) -> pd.DataFrame:
    """Each control's difference of means, over the root of the arms' mean variance."""
    comparison, model = fit.comparison, fit.comparison.model
    X, scaling, places = model.X, model.scaling, comparison.places
    if model.absorption is not None:
        X = DenseColumns(np.asfortranarray(raw_columns(model, np.arange(X.d))))
    arms = [comparison.people.weights * fit.in_arm(arm) for arm in (0, 1)]
    plain = [comparison.at_design_rows(weights / weights.sum()) for weights in arms]
    variances = sum(X.squared_norms(Diagonal(arm)) - X.tdot(arm) ** 2 for arm in plain) / 2
    weighted = [comparison.at_design_rows(fit.arm_weights(arm)[0]) for arm in (0, 1)]
    spreads = np.where(variances > 1e-12, np.sqrt(np.abs(variances)), np.inf)
    table = {k: X.tdot(w[1] - w[0]) / spreads for k, w in (("before", plain), ("after", weighted))}
    frame = pd.DataFrame(table, model.design.names)
    frame["selected"] = np.isin(places, fit.controls.held) | (places < 0)
    return frame[~(fit.question.barred | scaling.constant | scaling.intercepts)]


def largest(table: pd.DataFrame) -> pd.Series:
    """The largest imbalance of a selected control, before the weighting and after it."""
    return table[table["selected"]][["before", "after"]].abs().max().fillna(0.0)


def poor_overlap(fit: DoublyRobust) -> str | None:
    """The warning, if few rows in one arm are like some of those in the other."""
    question, arms = fit.question, fit.question.assignment
    least = constants.EXTREME_PROPENSITY * (2 / len(arms.labels))  # more arms share the chances
    control, treated = fit.chances_of(0), fit.chances_of(1)
    if question.estimand == "att":
        least = constants.EXTREME_PROPENSITY
        extreme = control < least * (control + treated)
    else:
        extreme = np.minimum(control, treated) < least
    shares = fit.levels.sums(fit.levels.shares(fit.population) * extreme)
    rows, worth = (sizes.min(axis=0) for sizes in _effective_rows(fit))
    uneven = worth < constants.LEAST_EFFECTIVE_SHARE * rows
    if not len(poor := np.flatnonzero(uneven | (shares > least))):
        return None
    causes, most = [], "up to " if len(poor) > 1 else ""
    if shares.max() > least:
        share = f"{most}{shares.max():.1%} of the population"
        near = f"within {least:g} of 0 or 1"
        if arms.several:
            near = f"below {least:.2g} for one of the two"
        causes.append(f"{share} has a propensity {near}")
    if uneven.any():
        causes.append(
            f"the weights leave one arm an effective size of only {worth[uneven].min():.0f} rows"
        )
    remedy, between = f"Pass trim={0.2 / len(arms.labels):.1g}", ""
    if arms.several:
        between = f" between {arms.shown(fit.pair[1])} and the control"
    if question.estimand == "ate":
        remedy += ", or estimand='att' if it is untreated rows that have no match"
    return (
        f"Overlap is poor{between}{fit.where(poor)}: {', and '.join(causes)}. "
        "The answer then rests on extrapolation or on a few rows, and its interval may be too "
        f"short. See plot_overlap(). {remedy}. "
        f"Leave out controls that only predict {question.assignment.name!r}, or that it causes."
    )


def plot_overlap(fit: DoublyRobust, ax: Any) -> Any:
    """Mirrored histograms of the propensity."""
    ax, question, edges = plots.axes(ax, (6.4, 4.0)), fit.question, np.linspace(0, 1, 41)
    for arm, sign in enumerate((-1, 1)):
        weights: Array = fit.comparison.people.weights * (fit.comparison.assigned == arm)
        heights = np.histogram(fit.chances, edges, weights=weights / weights.sum())[0]
        label = question.assignment.shown(arm).replace("$", r"\$")
        ax.stairs(sign * heights, edges, fill=True, color=_COLOURS[arm], label=label)
    limits = (
        [1 - question.trim] if question.estimand == "att" else [1 - question.trim, question.trim]
    )
    for edge in limits if question.trim else ():
        ax.axvline(edge, color=plots.GUIDE, linestyle="--", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.0%}")
    ax.set(xlabel="Propensity", ylabel="Share of the arm", xlim=(0, 1))
    ax.legend(frameon=False, reverse=True)
    return ax


def plot_arms(fit: DoublyRobust, ax: Any) -> Any:
    """For the propensity of each of several arms, its spread in the rows of each arm."""
    comparison, arms = fit.comparison, fit.question.assignment
    count, weights = len(arms.labels), comparison.people.weights
    ax = plots.axes(ax, (8.0, max(3.2, 1.4 + 0.2 * count * (count + 1))))
    for arm in comparison.arms:
        rows, colour = comparison.assigned == arm, arm_colour(arm)
        spans = np.array([_quantiles(k[rows], weights[rows]) for k in fit.propensity.means]).T
        places = np.arange(count) + (arm - (count - 1) / 2) / (count + 1)
        label = arms.shown(arm).replace("$", r"\$")
        ax.hlines(places, spans[0], spans[4], color=colour, linewidth=1)
        ax.hlines(places, spans[1], spans[3], color=colour, linewidth=7, label=label)
        ax.scatter(spans[2], places, color="white", marker="|", s=40, zorder=3)
    if fit.question.trim and fit.question.estimand != "att":
        ax.axvline(fit.question.trim, color=plots.GUIDE, linestyle="--", linewidth=0.8)
    ax.set_yticks(range(count), list(map(str, arms.labels)), parse_math=False)
    ax.set(xlabel="Propensity (range and quartiles)", xlim=(0, 1), ylim=(count - 0.5, -0.5))
    ax.set_ylabel("Arm that the propensity is of")
    ax.legend(title="Rows with", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _quantiles(values: Array, weights: Array) -> Array:
    """The least value, the weighted quartiles and the largest."""
    order = np.argsort(values)
    middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp(np.linspace(0, 1, 5), middles, values[order])


def arm_colour(arm: int) -> str:
    """The same in every plot."""
    return _COLOURS[arm % len(_COLOURS)]


def plot_balances(tables: dict[int, pd.DataFrame], arms: Arms, ax: Any) -> Any:
    """A row for each control, with the two standardised differences of each of several arms."""
    names = next(iter(tables.values())).index
    ax = _balance_axes(names, 9.0, 0.12 + 0.1 * len(tables), ax)
    for k, (arm, table) in enumerate(tables.items()):
        rows = np.arange(len(names)) + 0.6 * (k - (len(tables) - 1) / 2) / len(tables)
        label = arms.shown(arm).replace("$", r"\$")
        ax.scatter(table["before"], rows, facecolor="white", edgecolor=arm_colour(arm), s=22)
        ax.scatter(table["after"], rows, color=arm_colour(arm), s=22, label=label)
    title = "Against the control:\nopen before weighting,\nfilled after"
    ax.legend(title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_balance(table: pd.DataFrame, ax: Any) -> Any:
    """A row for each control, with its two standardised differences."""
    ax, rows = _balance_axes(table.index, 6.4, 0.22, ax), np.arange(len(table))
    ax.scatter(table["before"], rows, facecolor="white", edgecolor=_COLOURS[1], label="before")
    ax.scatter(table["after"], rows, color=_COLOURS[0], s=22, label="after weighting")
    ax.legend(loc="lower right")
    return ax


def _balance_axes(names: pd.Index, width: float, height: float, ax: Any) -> Any:
    """A row of this ``height`` for each control, and the band that counts as balanced."""
    ax = plots.axes(ax, (width, max(2.6, 1.6 + height * len(names))))
    ax.axvspan(-0.1, 0.1, color="0.92")
    ax.axvline(0, color=plots.GUIDE, linewidth=0.8)
    ax.set_yticks(np.arange(len(names)), list(names), parse_math=False)
    ax.set(xlabel="Standardised difference of means", ylim=(len(names) - 0.4, -0.6))
    return ax
