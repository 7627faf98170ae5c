"""How alike the two arms of a treatment are, before the weighting and after it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.analysis.prepared import Prepared
from hdscore.causal.doubly_robust import DoublyRobust
from hdscore.numerics.arrays import TINY, Array
from hdscore.numerics.hessians import Diagonal
from hdscore.report import plots

_COLOURS = "#34567a", "#c0392b"


def effective_sizes(fit: DoublyRobust) -> pd.DataFrame:
    """Each arm's observations, and the number of equally weighted ones that they are worth."""
    counts, rows = fit.problem.sample.counts, []
    for arm in (0, 1):
        weights = fit.arm_weights(arm)[0]
        rows.append([counts @ (weights > 0), weights.sum() ** 2 / np.sum(weights**2 / counts)])
    return pd.DataFrame(rows, pd.Index([0, 1], name=fit.question.assignment), ["rows", "effective"])


def balance_table(prepared: Prepared, fit: DoublyRobust) -> pd.DataFrame:
    """Each control's difference of means, over the root of the arms' mean variance."""
    X, scaling, assigned = prepared.X, prepared.scaling, fit.question.assigned

    def shares(weights: Array) -> Array:
        return weights / weights.sum()

    plain = [shares(fit.weights * rows) for rows in (~assigned, assigned)]
    variances = sum(X.squared_norms(Diagonal(arm)) - X.tdot(arm) ** 2 for arm in plain) / 2
    weighted = [shares(fit.arm_weights(arm)[0]) for arm in (0, 1)]
    spreads = np.sqrt(np.maximum(variances, TINY))
    table = {k: X.tdot(w[1] - w[0]) / spreads for k, w in (("before", plain), ("after", weighted))}
    frame = pd.DataFrame(table, prepared.design.names)
    frame["selected"] = np.isin(np.arange(X.d), fit.controls)
    return frame[~(fit.question.barred | scaling.constant | scaling.intercepts)]


def extreme_share(fit: DoublyRobust) -> float:
    """The share of the population whose like is seldom seen in an arm that the estimand needs."""
    chances, least = fit.propensity.means, constants.EXTREME_PROPENSITY
    extreme = (chances > 1 - least) | ((chances < least) & (fit.question.estimand != "att"))
    return float(fit.population @ extreme / fit.population.sum())


def poor_overlap(fit: DoublyRobust) -> str | None:
    """The warning, if few rows in one arm are like some of those in the other."""
    question, share, causes = fit.question, extreme_share(fit), []
    sizes, least = effective_sizes(fit), constants.EXTREME_PROPENSITY
    if share > least:
        causes.append(f"{share:.1%} of the population has a propensity within {least:g} of 0 or 1")
    if (worth := sizes["effective"].min()) < constants.LEAST_EFFECTIVE_SHARE * sizes["rows"].min():
        causes.append(f"the weights leave an arm worth only {worth:.0f} rows")
    if not causes:
        return None
    remedy = "Pass trim=0.1"
    if question.estimand == "ate":
        remedy += ", or estimand='att' if it is untreated rows that have no match"
    return (
        f"Overlap is poor: {', and '.join(causes)}. "
        "The answer then rests on extrapolation or on a few rows, and its interval may be too "
        f"short. See plot_overlap(). {remedy}. "
        f"Leave out controls that only predict {question.assignment!r}, or that it causes."
    )


def plot_overlap(fit: DoublyRobust, ax: Any) -> Any:
    """Mirrored histograms of the propensity."""
    ax, question, edges = plots.axes(ax, (6.4, 4.0)), fit.question, np.linspace(0, 1, 41)
    for arm, sign in enumerate((-1, 1)):
        weights: Array = fit.weights * (question.assigned == arm)
        heights = np.histogram(fit.propensity.means, edges, weights=weights / weights.sum())[0]
        label = f"{question.assignment}: arm {arm}".replace("$", r"\$")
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
