"""How alike the two arms of a treatment are, before the weighting and after it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.causal.comparison import raw_columns
from hdscore.causal.doubly_robust import DoublyRobust
from hdscore.numerics.arrays import Array
from hdscore.numerics.columns import DenseColumns
from hdscore.numerics.hessians import Diagonal
from hdscore.report import plots

_COLOURS = "#34567a", "#c0392b"


def _effective_rows(fit: DoublyRobust) -> tuple[Array, Array]:
    """By arm and level: the observations, and how many equally weighted ones they are worth."""
    counts, sums = fit.comparison.people.counts, fit.levels.sums
    arms = [fit.arm_weights(arm)[0] for arm in (0, 1)]
    rows = np.array([sums(counts * (weights > 0)) for weights in arms])
    return rows, np.array([1 / sums(weights**2 / counts) for weights in arms])


def effective_sizes(fit: DoublyRobust) -> pd.DataFrame:
    """Those two figures for all the rows. The arms are numbered 0 and 1."""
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
    arms = [comparison.people.weights * (comparison.assigned == arm) for arm in (0, 1)]
    plain = [comparison.at_design_rows(weights / weights.sum()) for weights in arms]
    variances = sum(X.squared_norms(Diagonal(arm)) - X.tdot(arm) ** 2 for arm in plain) / 2
    weighted = [comparison.at_design_rows(fit.arm_weights(arm)[0]) for arm in (0, 1)]
    spreads = np.where(variances > 1e-12, np.sqrt(np.abs(variances)), np.inf)
    table = {k: X.tdot(w[1] - w[0]) / spreads for k, w in (("before", plain), ("after", weighted))}
    frame = pd.DataFrame(table, model.design.names)
    frame["selected"] = np.isin(places, fit.controls.held) | (places < 0)
    return frame[~(fit.question.barred | scaling.constant | scaling.intercepts)]


def poor_overlap(fit: DoublyRobust) -> str | None:
    """The warning, if few rows in one arm are like some of those in the other."""
    question, chances, least = fit.question, fit.chances, constants.EXTREME_PROPENSITY
    extreme = (chances > 1 - least) | ((chances < least) & (question.estimand != "att"))
    shares = fit.levels.sums(fit.levels.shares(fit.population) * extreme)
    rows, worth = (sizes.min(axis=0) for sizes in _effective_rows(fit))
    uneven = worth < constants.LEAST_EFFECTIVE_SHARE * rows
    if not len(poor := np.flatnonzero(uneven | (shares > least))):
        return None
    causes, most = [], "up to " if len(poor) > 1 else ""
    if shares.max() > least:
        share = f"{most}{shares.max():.1%} of the population"
        causes.append(f"{share} has a propensity within {least:g} of 0 or 1")
    if uneven.any():
        causes.append(f"the weights leave an arm worth only {worth[uneven].min():.0f} rows")
    remedy = "Pass trim=0.1"
    if question.estimand == "ate":
        remedy += ", or estimand='att' if it is untreated rows that have no match"
    return (
        f"Overlap is poor{fit.where(poor)}: {', and '.join(causes)}. "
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


def plot_balance(table: pd.DataFrame, ax: Any) -> Any:
    """A row for each control, with its two standardised differences."""
    ax = plots.axes(ax, (6.4, max(2.6, 1.6 + 0.22 * len(table))))
    rows = np.arange(len(table))
    ax.axvspan(-0.1, 0.1, color="0.92")
    ax.axvline(0, color=plots.GUIDE, linewidth=0.8)
    ax.scatter(table["before"], rows, facecolor="white", edgecolor=_COLOURS[1], label="before")
    ax.scatter(table["after"], rows, color=_COLOURS[0], s=22, label="after weighting")
    ax.set_yticks(rows, list(table.index), parse_math=False)
    ax.set(xlabel="Standardised difference of means", ylim=(len(table) - 0.4, -0.6))
    ax.legend(frameon=False)
    return ax
