"""What :meth:`hdscore.Model.effect` returns."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.analysis import cautions
from hdscore.analysis.options import Options
from hdscore.analysis.prepared import Prepared
from hdscore.arguments import check_probability, check_whole
from hdscore.causal.doubly_robust import Answer, DoublyRobust, allowance_for, with_allowance
from hdscore.causal.treatment import EffectQuestion
from hdscore.design import Design
from hdscore.exceptions import DataWarning, InferenceWarning, warn
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array
from hdscore.numerics.hessians import Diagonal
from hdscore.report import choices, plots, text
from hdscore.report import methods as prose
from hdscore.report.bibliography import with_references
from hdscore.results.chi_squared import ChiSquared

_HEADINGS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


class TreatmentEffect:
    """An average effect, with the overlap and the balance behind it. It prints as a report.

    Attributes
    ----------
    estimate, bse, statistic, pvalue : float or Series
        With ``by``, one for each level. A ratio is tested against 1, on the scale of its logarithm.
    equality : ChiSquared or None
        With ``by``, the test that the levels have the same effect.
    propensity : Series
        Each row's fitted chance of the treatment, or of the instrument.
    effective_size : DataFrame
        Each arm's rows, and the number of equally weighted ones that they are worth.
    selected : list of str
        The controls of the working models.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(400, 500).assign(d=lambda own: own.index % 2)
    >>> data["y"] += 2 * data["d"]
    >>> hdscore.ols("y ~ d + .", data).effect("d").pvalue < 1e-10
    True
    """

    def __init__(self, prepared: Prepared, options: Options, question: EffectQuestion) -> None:
        self._fit = fit = DoublyRobust.of(prepared, options, question)
        self._design, self._balance = prepared.design, _balance_table(prepared, fit)
        levels = range(len(question.labels) * (question.by is not None))
        parts = [question.levels >= 0, *(question.levels == k for k in levels)]
        self._answers = [fit.answer(rows) for rows in parts]
        self._covariance = fit.covariance([own.effect for own in self._answers])
        self._allowance = allowance_for(prepared, options, fit, self._answers)
        if self._allowance is not None:
            self._answers, self._covariance = with_allowance(
                self._allowance, self._answers, self._covariance, question.scale
            )
        table = self.tidy()
        figures = table.iloc[0] if question.by is None else table.iloc[1:]
        self.estimate, self.bse, self.statistic, self.pvalue = (
            figures[k] if question.by else float(figures[k]) for k in _HEADINGS[:4]
        )
        self.equality = self._equality() if len(levels) > 1 else None
        self.propensity = pd.Series(fit.propensity.means, self._design.index)
        self.effective_size = effective_sizes(fit)
        self.selected = [self._design.names[k] for k in fit.controls.tolist()]
        doubts = [(own, InferenceWarning) for own in _doubts(fit, self._answers, options)]
        messages = [*doubts, *((own, DataWarning) for own in self._design.doubts)]
        self._notes = [message for message, category in messages if not warn(message, category)]
        self._warned = len(messages) - len(self._notes)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The confidence interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray or DataFrame
            The lower and the upper bound; with ``by``, a row for each level.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 20).assign(d=lambda own: own.index % 2)
        >>> hdscore.ols("y ~ d + .", data).effect("d").conf_int().shape
        (2,)
        """
        bounds = self.tidy(alpha)[_HEADINGS[-2:]].set_axis([0, 1], axis=1)
        return bounds.to_numpy()[0] if self._fit.question.by is None else bounds.iloc[1:]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effect in all the rows, and then that in each level of ``by``.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            Estimates, errors, statistics, p-values and bounds.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 20).assign(d=lambda own: own.index % 2)
        >>> list(hdscore.ols("y ~ d + .", data).effect("d", by=data.x1 > 0).tidy().index)
        ['all', False, True]
        """
        question, rows = self._fit.question, []
        for answer, variance in zip(self._answers, self._covariance.diagonal(), strict=True):
            value, error = answer.effect.value, max(np.sqrt(variance), 1e-150)
            quantile = distributions.upper_quantile(
                check_probability("alpha", alpha) / 2, answer.df
            )
            tests = value / error, float(distributions.pvalue(value / error, answer.df))
            figures = value + quantile * error * np.array([0, -1, 1])
            if question.scale == "ratio":
                figures, error = np.exp(np.minimum(figures, 700)), error * np.exp(value)
            rows.append([figures[0], error, *tests, *figures[1:]])
        labels = pd.Index(["all", *question.labels][: len(rows)], name=question.by, dtype=object)
        return pd.DataFrame(rows, labels, _HEADINGS)

    def balance(self) -> pd.DataFrame:
        """The difference between the arms' means of each control, in standard deviations.

        Returns
        -------
        DataFrame
            That ``before`` the weighting and ``after`` it, and whether it was ``selected``.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 20).assign(d=lambda own: own.index % 2)
        >>> hdscore.ols("y ~ d + .", data).effect("d").balance().shape
        (20, 3)
        """
        return self._balance.copy()

    def plot_overlap(self, *, ax: Any = None) -> Any:
        """The distribution of the propensity in each arm.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 20).assign(d=lambda own: own.index % 2)
        >>> hdscore.ols("y ~ d + .", data).effect("d").plot_overlap().get_xlabel()
        'Propensity'
        """
        return _plot_overlap(self._fit, ax)

    def plot_balance(self, *, top: int = 25, ax: Any = None) -> Any:
        """The table of :meth:`balance`, for the controls that differed most.

        Parameters
        ----------
        top : int
            How many to show.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 20).assign(d=lambda own: own.index % 2)
        >>> len(hdscore.ols("y ~ d + .", data).effect("d").plot_balance(top=5).get_yticks())
        5
        """
        table = self._balance.sort_values("before", key=abs, ascending=False)
        return _plot_balance(table[: check_whole("top", top, 1)], ax)

    def methods(self) -> str:
        """A paragraph for a paper that says how the effect was estimated, and then its references.

        Returns
        -------
        str
            Plain text, with the paragraph on one line.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 500).assign(d=lambda own: own.index % 2)
        >>> "Farrell" in hdscore.ols("y ~ d + .", data).effect("d").methods()
        True
        """
        averaged = self._allowance is not None
        return _methods(self._fit, self._design, len(self._balance), averaged)

    def __repr__(self) -> str:
        parts = self._answers[0], self.tidy(), self.equality, self._balance
        remarks = self._notes, self._warned, self._allowance is not None
        return _report(self._fit, self._design, *parts, *remarks)

    def _equality(self) -> ChiSquared:
        """Wald's statistic, with Hotelling's tail on the levels' harmonic mean of df."""
        values, dfs = np.array([(own.effect.value, own.df) for own in self._answers[1:]]).T
        contrasts = np.diff(np.eye(len(values)), axis=0)
        matrix = contrasts @ self._covariance[1:, 1:] @ contrasts.T
        form, rank = distributions.quadratic_form(contrasts @ values, matrix)
        df = min(len(dfs) ** 2 / np.sum(1 / dfs), self._fit.problem.units - 1)
        return ChiSquared(form, rank, distributions.hotelling_pvalue(form, rank, df))


# How alike the two arms are, before the weighting and after it.


def effective_sizes(fit: DoublyRobust) -> pd.DataFrame:
    """Each arm's observations, and the number of equally weighted ones that they are worth."""
    counts, rows = fit.problem.sample.counts, []
    for arm in (0, 1):
        weights = fit.arm_weights(arm)[0]
        rows.append([counts @ (weights > 0), weights.sum() ** 2 / np.sum(weights**2 / counts)])
    return pd.DataFrame(rows, pd.Index([0, 1], name=fit.question.assignment), ["rows", "effective"])


def _balance_table(prepared: Prepared, fit: DoublyRobust) -> pd.DataFrame:
    """Each control's difference of means, over the root of the arms' mean variance."""
    X, scaling, assigned = prepared.X, prepared.scaling, fit.question.assigned

    def shares(weights: Array) -> Array:
        return weights / weights.sum()

    plain = [shares(fit.weights * rows) for rows in (~assigned, assigned)]
    variances = sum(X.squared_norms(Diagonal(own)) - X.tdot(own) ** 2 for own in plain) / 2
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


# The report, the paragraph and the pictures of a treatment effect.

NAMES = {
    "ate": "average treatment effect",
    "att": "average effect on the treated",
    "late": "local average treatment effect",
}
_WEAK = 10  # the usual bar for a first-stage F
_COLOURS = "#34567a", "#c0392b"


def _doubts(fit: DoublyRobust, answers: list[Answer], options: Options) -> Iterator[str]:
    """What may make the answer wrong."""
    question, share = fit.question, extreme_share(fit)
    sizes, least = effective_sizes(fit), constants.EXTREME_PROPENSITY
    worth = sizes["effective"].min()
    causes = {
        f"{share:.1%} of the population has a propensity within {least:g} of 0 or 1": share > least,
        f"the weights leave an arm worth only {worth:.0f} rows": (
            worth < constants.LEAST_EFFECTIVE_SHARE * sizes["rows"].min()
        ),
    }
    if any(causes.values()):
        other = ", or estimand='att' if it is untreated rows that have no match"
        yield (
            f"Overlap is poor: {', and '.join(k for k, holds in causes.items() if holds)}. "
            "The answer then rests on extrapolation or on a few rows, and its interval may be too "
            f"short. See plot_overlap(). Pass trim=0.1{other * (question.estimand == 'ate')}. "
            f"Leave out controls that only predict {question.assignment!r}, or that it causes."
        )
    shares = [own.compliers for own in answers if own.compliers is not None]
    if (
        shares
        and min(own.value**2 / (fit.covariance([own])[0, 0] + 1e-300) for own in shares) < _WEAK
    ):
        yield (
            f"{question.instrument!r} is a weak instrument, so the estimate and its interval are "
            "unreliable. hdscore.iv has a test that holds regardless."
        )
    if not all(
        own.converged for own in [fit.propensity, *(m for _, pair in fit.outcomes for m in pair)]
    ):
        yield "A working model did not converge. Look for separation or extreme values in the data."
    yield from (own.message for own in cautions.about_units(fit.problem, options.groups))


def _report(
    fit: DoublyRobust,
    design: Design,
    answer: Answer,
    rows: pd.DataFrame,
    equality: Any,
    balance: pd.DataFrame,
    notes: list[str],
    warned: int,
    averaged: bool,
) -> str:
    """``rows`` has the overall effect, and then any levels', in the form of ``tidy()``."""
    question, sizes, chances = fit.question, effective_sizes(fit), fit.propensity.means
    (estimate, error, statistic, pvalue, *bounds), ratio = rows.iloc[0], question.scale == "ratio"
    facts = [
        ("effect", f"of {question.treatment!r} on {design.response_name!r}, as a {question.scale}"),
        ("estimate", f"{text.number(estimate)} (std err {text.number(error)})"),
        ("95% interval", text.interval(np.array(bounds))),
        ("statistic", f"{statistic:.3f}, {text.distribution(answer.df)}" + ", against 1" * ratio),
        ("p-value", text.probability(pvalue)),
        ("means", "{} untreated, {} treated".format(*map(text.number, answer.means))),
    ]
    if answer.compliers is not None:
        facts.append(("compliers", f"{answer.compliers.value:.1%}, by {question.instrument!r}"))
    for label, own in rows.iloc[1:].iterrows():
        figures = f"{text.number(own['estimate'])} {text.interval(own.to_numpy()[-2:])}"
        facts.append((f"{question.by} = {label}", figures))
    if equality is not None:
        pvalue = text.probability(equality.pvalue)
        facts.append(
            (
                "equal effects",
                f"statistic {equality.statistic:.3f}, {equality.df} df, p-value {pvalue}",
            )
        )
    spans = (chances[fit.kept & (question.assigned == arm)] for arm in (0, 1))
    largest = balance[balance["selected"]][["before", "after"]].abs().max().fillna(0.0)
    facts += [
        (
            "propensity",
            "; ".join(
                f"{own.min():.3f} to {own.max():.3f} in arm {k}" for k, own in enumerate(spans)
            ),
        ),
        (
            "effective size",
            "; ".join(f"{own:,.0f} of {count:,.0f}" for count, own in sizes.to_numpy()),
        ),
        ("imbalance", "at most {:.2f} standard deviations before, {:.2f} after".format(*largest)),
        (
            "controls",
            f"{len(fit.controls):,} of {len(balance):,} kept"
            + f", and {fit.components} components" * bool(fit.components),
        ),
        (
            "rows",
            f"{fit.problem.n:,.0f}"
            + f" ({design.n_dropped:,} dropped)" * bool(design.n_dropped)
            + f", in {fit.problem.units:,.0f} clusters" * (fit.problem.units < fit.problem.n),
        ),
    ]
    if averaged or len(fit.controls) < len(balance):
        facts.append(("method", choices.MEANINGS["adaptive" if averaged else "sparse"]))
    facts += [("warnings", f"{warned}, given when it was computed")] * bool(warned)
    return text.report(NAMES[question.estimand].capitalize(), facts, notes + _trimming(fit))


def _methods(fit: DoublyRobust, design: Design, candidates: int, averaged: bool) -> str:
    """The paragraph for a paper."""
    question, problem = fit.question, fit.problem
    instrument = f", with the instrument {question.instrument!r} (Imbens and Angrist, 1994)"
    choice = f"Each held all {prose.counted(candidates, 'control')}."
    if len(fit.controls) < candidates:
        choice = (
            "Controls were selected for each by the lasso (Tibshirani, 1996), and the models were "
            f"refitted on their union, {len(fit.controls):,} of {candidates:,} (after Farrell, "
            "2015)."
        )
    clustered = f", clustered in {problem.units:,.0f} units" * (problem.units < problem.n)
    sentences = [
        f"We estimated the {NAMES[question.estimand]} of {question.treatment!r} on "
        f"{design.response_name!r} in {len(design.index):,} rows, as a {question.scale}"
        f"{instrument * (question.instrument is not None)}, by augmented inverse probability "
        "weighting with normalised weights (Robins, Rotnitzky and Zhao, 1994).",
        "The working models were a logistic propensity, and the outcome in each arm.",
        choice,
        *prose.component_sentences(fit.components),
        *choices.averaging(f"{question.assignment!r} and the outcome") * averaged,
        *_trimming(fit),
        f"The variance is the sandwich of all the estimating equations{clustered}, corrected for "
        "leverage, with Satterthwaite's degrees of freedom.",
    ]
    return with_references([*sentences, prose.SOFTWARE])


def _trimming(fit: DoublyRobust) -> list[str]:
    if not (trim := fit.question.trim):
        return []
    where = f"above {1 - trim:g}" + f" or below {trim:g}" * (fit.question.estimand != "att")
    count = prose.counted(round(float(fit.problem.sample.counts @ ~fit.kept)), "row")
    return [
        f"Trimming left out {count} with a propensity {where}. That changes the estimand: the "
        "effect is that among the remaining rows (Crump, Hotz, Imbens and Mitnik, 2009)."
    ]


def _plot_overlap(fit: DoublyRobust, ax: Any) -> Any:
    """Mirrored histograms of the propensity."""
    ax, question, edges = plots.axes(ax, (6.4, 4.0)), fit.question, np.linspace(0, 1, 41)
    for arm, sign in enumerate((-1, 1)):
        weights: Array = fit.weights * (question.assigned == arm)
        heights = np.histogram(fit.propensity.means, edges, weights=weights / weights.sum())[0]
        label = f"{question.assignment}: arm {arm}".replace("$", r"\$")
        ax.stairs(sign * heights, edges, fill=True, color=_COLOURS[arm], label=label)
    for edge in [1 - question.trim, question.trim][
        : (1 + (question.estimand != "att")) * bool(question.trim)
    ]:
        ax.axvline(edge, color=plots.GUIDE, linestyle="--", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.0%}")
    ax.set(xlabel="Propensity", ylabel="Share of the arm", xlim=(0, 1))
    ax.legend(frameon=False, reverse=True)
    return ax


def _plot_balance(table: pd.DataFrame, ax: Any) -> Any:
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
