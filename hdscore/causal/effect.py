"""What :meth:`hdscore.Model.effect` returns: the estimates, and their report."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.estimates import Estimates
from hdscore.analysis.options import Options
from hdscore.arguments import check_whole
from hdscore.causal import effect_record, overlap
from hdscore.causal.doubly_robust import DoublyRobust
from hdscore.causal.effect_estimates import Effects
from hdscore.causal.effect_sensitivity import of_effect
from hdscore.causal.treatment import EffectQuestion
from hdscore.exceptions import listing
from hdscore.imputation.copies import Completions
from hdscore.imputation.pooling import pool
from hdscore.postestimation.benchmarks import Request
from hdscore.postestimation.diagnostics import sparsity_bound
from hdscore.record import (
    DataUsed,
    Log,
    MethodUsed,
    Record,
    VarianceUsed,
)
from hdscore.report import heads, notes, text
from hdscore.report import hypotheses as report
from hdscore.report.text import Facts
from hdscore.results.chi_squared import ChiSquared
from hdscore.results.sensitivity import Sensitivity
from hdscore.results.table import HEADINGS, Table

MOST_PRINTED = 30  # subgroups


class TreatmentEffect(Table):
    """An average effect, with the overlap and the balance behind it. It prints as a report.

    It is a :class:`~hdscore.results.table.Table`. With ``by``, the estimates are those of the
    levels, and ``tidy()`` and ``summary()`` put the effect in all the rows before them. With
    imputations, the propensity, the overlap and the balance are those of the first completed data
    set.

    Attributes
    ----------
    estimate, bse, statistic, pvalue : float or Series
        With ``by``, one for each level. A ratio is tested against 1.
    equality : ChiSquared or None
        With ``by``, the test that the levels have the same effect.
    propensity : Series
        Each row's fitted chance of the treatment, or of the instrument. It is 0 or 1 for a row
        that was left out because its level of a factor lies in one arm.
    effective_size : DataFrame
        Each arm's rows, and the number of equally weighted ones that they are worth. The treated
        arm has the label 1.
    selected : list of str
        The controls of the working models.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(400, 500).assign(d=[0, 1] * 200)
    >>> data["y"] += 2 * data["d"]
    >>> hdscore.ols("y ~ d + .", data).effect("d").pvalue < 1e-10
    True
    """

    def __init__(self, data: Completions, question: EffectQuestion, options: Options) -> None:
        copies = data.each(
            options,
            lambda copy, given, _: Effects.of(DoublyRobust.of(copy, given, question), given.seed),
        )
        first, self._all = copies[0], pool([copy.estimates for copy in copies])
        fit, model, by = first.fits[0], first.fits[0].comparison.model, question.by
        self._fits, self._question = first.fits, question
        self._copies = [[copy.fits] for copy in copies]  # by copy and arm
        self._means = np.mean([copy.means for copy in copies], axis=0)
        shares = [copy.fits[0].answer.compliers for copy in copies]
        self._compliers = [float(share.value[0]) for share in shares if share is not None]
        self._balance = overlap.balance_table(fit)
        log = Log(model.design.names)
        record = Record(tuple(effect_record.steps([first], len(copies), options, self._all)), log)
        levels = self._all[np.arange(0 if by is None else 1, len(self._all))]
        if by is not None:
            self._index_name = by.name
            levels.labels = levels.labels.rename(by.name)
            if len(by.names) > 1:
                levels.labels = pd.MultiIndex.from_tuples(by.labels, names=by.names)
        super().__init__(levels, record, effect_record.NAMES[question.estimand].capitalize())
        figures = self.params, self.bse, self.tvalues, self.pvalues
        self.estimate, self.bse, self.statistic, self.pvalue = (
            float(values.iloc[0]) if by is None else values.rename(name)
            for values, name in zip(figures, HEADINGS, strict=False)
        )
        self.equality = levels.equality() if len(levels) > 1 else None
        chances = model.variables.to_user_rows(overlap.propensities(fit))
        self.propensity: Any = pd.Series(chances, model.design.index)
        self.effective_size = overlap.effective_sizes(fit)
        self.selected = list(self._balance.index[self._balance["selected"]])
        self._warn(options)

    def balance(self) -> pd.DataFrame:
        """The difference between the arms' means of each control, in standard deviations.

        Returns
        -------
        DataFrame
            That ``before`` the weighting and ``after`` it, and whether it was ``selected``.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 20).assign(d=[0, 1] * 200)
        >>> hdscore.ols("y ~ d + .", data).effect("d").balance().shape
        (20, 3)
        """
        return self._balance.copy()

    def sensitivity(
        self,
        benchmark: Any = None,
        *,
        kd: Any = 1,
        ky: Any = None,
        strength: Any = None,
        value: float | None = None,
        alpha: float = 0.05,
        arm: Any = None,
        level: Any = None,
    ) -> Sensitivity:
        """How strong an unmeasured confounder would have to be to explain the effect away.

        A difference gets the robustness value and the bounds of Chernozhukov, Cinelli, Newey,
        Sharma and Syrgkanis (2022). A ratio gets the E-value of VanderWeele and Ding (2017).

        Parameters
        ----------
        benchmark : str, list or dict, optional
            The controls that a confounder is compared with: a variable, term or pattern; a list,
            for one benchmark each; or a dict of labelled groups. For a difference, the default is
            the strongest control that was adjusted for.
        kd, ky : float or list of float
            How many times as much as the benchmark a confounder explains of the treatment, and of
            the outcome. By default ``ky`` is ``kd``.
        strength : float, pair or list of pairs, optional
            A confounder's ties to the treatment and to the outcome, without a benchmark: two
            partial R², or for a ratio two risk ratios. One number serves for both.
        value : float, optional
            The effect that a confounder is to bring about. The default is 0, or a ratio of 1.
        alpha : float
            One less the confidence level.
        arm : optional
            Which of several arms to ask about.
        level : optional
            Which subgroup of ``by`` to ask about. The default is the effect in all the rows.

        Returns
        -------
        Sensitivity
            It prints as a report, with a sentence for a paper.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 10).assign(d=[0, 1] * 200)
        >>> data["y"] += data["d"]
        >>> round(hdscore.ols("y ~ d + .", data).effect("d").sensitivity().robustness_value, 1)
        0.4
        """
        question, by = self._question, self._question.by
        row = place = question.reported_place(arm)
        name, code = question.treatment.name, 0
        if question.treatment.several:
            name += f" = {question.treatment.labels[question.reported[place]]}"
        if level is not None:
            code = question.level_place(level)
            assert by is not None
            row = len(question.reported) + place * len(by.labels) + code
        fits = [copy[place][level is not None] for copy in self._copies]
        read = partial(Request.of, benchmark, kd, ky, strength, value, alpha)
        found, request = of_effect(fits, code, self._all[np.array([row])], name, read)
        if by is not None and level is not None:
            found = found._replace(where=f" where {by.name} = {by.shown(code)}")
        return Sensitivity(self._record, found, request)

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
        >>> data = hdscore.datasets.make_sparse(400, 20).assign(d=[0, 1] * 200)
        >>> hdscore.ols("y ~ d + .", data).effect("d").plot_overlap().get_xlabel()
        'Propensity'
        """
        return overlap.plot_overlap(self._fits[0], ax)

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
        >>> data = hdscore.datasets.make_sparse(400, 20).assign(d=[0, 1] * 200)
        >>> len(hdscore.ols("y ~ d + .", data).effect("d").plot_balance(top=5).get_yticks())
        5
        """
        table = self._balance.sort_values("before", key=abs, ascending=False)
        return overlap.plot_balance(table[: check_whole("top", top, 1)], ax)

    def __repr__(self) -> str:
        question, record = self._question, self._record
        name, response = question.treatment.name, record[DataUsed].response
        facts = [("effect", f"of {name!r} on {response!r}, as a {question.scale}")]
        facts += effect_record.arm_facts(self._fits[0])
        facts += self._estimate_facts() + self._design_facts()
        if (method := record[MethodUsed].name) != "classical":
            facts.append(("method", heads.MEANINGS[method]))
        if warned := [caution.topic for caution, showed in record.log.shown.items() if showed]:
            facts.append(("warnings", "; ".join(dict.fromkeys(warned))))
        hidden = [caution.message for caution, showed in record.log.shown.items() if not showed]
        return text.report(self._title, facts, hidden + self._remarks())

    def _warn(self, options: Options) -> None:
        log = self._record.log
        log.converged = all(k.converged for copy in self._copies for arm in copy for k in arm)
        for caution in effect_record.cautions_of(self._fits, options, log.converged):
            log.caution(caution)

    def _shaped(self, bounds: pd.DataFrame) -> Any:
        return bounds.to_numpy(copy=True)[0] if self._question.by is None else bounds

    def _rows(self) -> Estimates:
        return self._all

    def _facts(self) -> Facts:
        named = [
            (label.capitalize(), words) for label, words in effect_record.arm_facts(self._fits[0])
        ]
        first, *rest = super()._facts()
        return [first, *named, ("Scale", self._question.scale), *rest]

    def _lines(self, alpha: float) -> list[str]:
        facts = self._mean_facts() + self._design_facts()
        lines = [f"{label[0].upper()}{label[1:]}: {words}." for label, words in facts]
        if self._question.scale == "ratio":
            lines.insert(0, "A ratio is tested against 1.")
        return lines + notes.of_fit(self._record, self._remarks()).lines()

    def _diagnostics(self) -> tuple[pd.DataFrame, list[str]]:
        fit, (frame, remarks) = self._fits[0], super()._diagnostics()
        frame["effective_rows"] = np.concatenate([part.effective_units for part in self._fits])
        frame["selected_size"] = len(self.selected)
        frame["sparsity_bound"] = sparsity_bound(fit.comparison.whole)
        return frame.drop(columns="df"), remarks + self._remarks()

    def _remarks(self) -> list[str]:
        return effect_record.remarks(self._fits[:1], self._all, self.equality)

    def _estimate_facts(self) -> Facts:
        question, rows = self._question, self._all
        facts = report.estimate_facts(rows, ", against 1" if question.scale == "ratio" else "")
        facts += report.information_facts(self._record, rows[np.arange(1)]) + self._mean_facts()
        if (by := question.by) is not None:
            first = rows[np.arange(1, min(len(rows), 1 + MOST_PRINTED))]
            for k, bounds in enumerate(first.intervals(0.025)):
                figures = f"{text.number(first.shown[k])} {text.interval(bounds)}"
                facts.append((f"{by.name} = {by.shown(k)}", figures))
            if more := len(by.labels) - len(first):
                facts.append(("other levels", f"{more:,}; see tidy()"))
        return facts

    def _mean_facts(self) -> Facts:
        facts = [("means", "{} untreated, {} treated".format(*map(text.number, self._means)))]
        if self._compliers:
            share, arms = float(np.mean(self._compliers)), self._question.assignment
            facts.append(
                (
                    "compliers",
                    f"{abs(share):.1%} of the population; they take the treatment if "
                    f"{arms.shown(int(share > 0))}",
                )
            )
        return facts

    def _design_facts(self) -> Facts:
        """The test of equal effects, the overlap, the balance, the controls and the rows."""
        fit, equal = self._fits[0], self.equality
        facts = [] if equal is None else [("equal effects", chi_squared_words(equal))]
        candidates = len(self._balance) // len(self._question.reported)
        controls = f"{len(self.selected):,} of {candidates:,} kept"
        if fit.controls.components:
            controls += f", and {text.counted(fit.controls.components, 'principal component')}"
        if absorbed := self._record[DataUsed].absorbed:
            controls += f", and the levels of {listing([name for name, _ in absorbed])}"
        rows = _rows_used(self._record, fit)
        return [*facts, *self._overlap_facts(), ("controls", controls), ("rows", rows)]

    def _overlap_facts(self) -> Facts:
        fit, arms = self._fits[0], ("untreated", "treated")
        if (instrument := self._question.instrument) is not None:
            arms = instrument.shown(0), instrument.shown(1)
        spans, sizes = [], []
        for arm, (count, worth) in enumerate(self.effective_size.to_numpy()):
            chances = fit.chances[fit.kept & (fit.comparison.assigned == arm)]
            spans.append(f"{chances.min():.3f} to {chances.max():.3f} ({arms[arm]})")
            sizes.append(f"{worth:,.0f} of {count:,.0f} ({arms[arm]})")
        largest = overlap.largest(self._balance)
        return [
            ("propensity", "; ".join(spans)),
            ("effective size", "; ".join(sizes)),
            (
                "imbalance",
                "among the kept controls, at most {:.2f} standard deviations before weighting, "
                "{:.2f} after".format(*largest),
            ),
        ]


def chi_squared_words(test: ChiSquared) -> str:
    """A test in one line of a report."""
    return f"statistic {test.statistic:.3f}, {test.df} df, p-value {text.probability(test.pvalue)}"


def _rows_used(record: Record, fit: DoublyRobust) -> str:
    data, variance = record[DataUsed], record[VarianceUsed]
    words = f"{fit.comparison.people.counts.sum():,.0f}"
    others = {
        "rows dropped": data.incomplete,
        "without a match": effect_record.unmatched_counts(fit).sum() + data.singletons,
        "at levels whose counts are all 0": data.all_zero,
        "values imputed": data.filled,
    }
    if parts := [f"{count:,.0f} {what}" for what, count in others.items() if count]:
        words += f" ({'; '.join(parts)})"
    words += heads.domain_words(data)
    if variance.lags is not None:
        return f"{words}, with autocorrelation over {text.counted(variance.lags, 'lag')}"
    if fit.comparison.clusters is not None and variance.units < data.observations:
        return f"{words}, in {variance.units:,.0f} clusters"
    return words
