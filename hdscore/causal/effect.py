"""What :meth:`hdscore.Model.effect` returns: the estimates, their record and their report."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from hdscore.analysis import cautions, recording
from hdscore.analysis.estimates import EXPONENTIAL, UNCHANGED, Estimates, WaldEstimates
from hdscore.analysis.options import Options
from hdscore.analysis.prepared import Prepared
from hdscore.arguments import check_whole
from hdscore.causal import overlap
from hdscore.causal.doubly_robust import (
    Answer,
    DoublyRobust,
    Linearised,
    allowance_for,
    with_allowance,
)
from hdscore.causal.treatment import EffectQuestion
from hdscore.exceptions import DataWarning
from hdscore.imputation.copies import Completions
from hdscore.imputation.pooling import pool
from hdscore.numerics import distributions
from hdscore.postestimation.diagnostics import sparsity_bound
from hdscore.record import (
    Caution,
    DataUsed,
    Imputation,
    Log,
    MethodUsed,
    Record,
    Statement,
    Step,
    VarianceUsed,
    WeakConfounders,
)
from hdscore.report import heads, methods, notes, text
from hdscore.report import hypotheses as report
from hdscore.report.text import Facts
from hdscore.results.chi_squared import ChiSquared
from hdscore.results.table import HEADINGS, Table

NAMES = {
    "ate": "average treatment effect",
    "att": "average effect on the treated",
    "late": "local average treatment effect",
}
_WEAK = 10  # the usual bar for a first-stage F


class _Copy(NamedTuple):
    """The effect in one completed copy of the data: in all the rows, and then in each level."""

    data: Prepared
    fit: DoublyRobust
    answers: list[Answer]
    estimates: WaldEstimates
    averaging_share: float  # the weight of the allowance for weak confounders, or 0

    @classmethod
    def of(cls, data: Prepared, options: Options, question: EffectQuestion) -> _Copy:
        fit = DoublyRobust.of(data, options, question)
        levels = [] if question.by is None else question.labels
        parts = [question.levels >= 0, *(question.levels == k for k in range(len(levels)))]
        answers, share = [fit.answer(rows) for rows in parts], 0.0
        effects = [answer.effect for answer in answers]
        covariance = fit.covariance(effects)
        if (allowed := allowance_for(data, options, fit, answers)) is not None:
            answers, covariance = with_allowance(allowed[0], answers, covariance, question.scale)
            share = allowed[1]
        estimates = WaldEstimates.of(
            pd.Index(["all", *levels], name=question.by, dtype=object),
            [answer.effect.value for answer in answers],
            covariance,
            np.array([answer.df for answer in answers]),
            transform=EXPONENTIAL if question.scale == "ratio" else UNCHANGED,
            design_effect=fit.design_effects(effects),
            seed=options.seed,
        )
        return cls(data, fit, answers, estimates, share)


class TreatmentEffect(Table):
    """An average effect, with the overlap and the balance behind it. It prints as a report.

    It is a :class:`~hdscore.results.table.Table`. With ``by``, the estimates are those of the
    levels, and ``tidy()`` and ``summary()`` put the effect in all the rows before them. With
    imputations, the propensity, the overlap and the balance are those of the first completed data
    set.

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
    >>> data = hdscore.datasets.make_sparse(400, 500).assign(d=[0, 1] * 200)
    >>> data["y"] += 2 * data["d"]
    >>> hdscore.ols("y ~ d + .", data).effect("d").pvalue < 1e-10
    True
    """

    def __init__(self, data: Completions, options: Options, question: EffectQuestion) -> None:
        copies = data.each(options, lambda copy, given, _: _Copy.of(copy, given, question))
        first, self._all = copies[0], pool([copy.estimates for copy in copies])
        self._fit, self._question, design = first.fit, question, first.data.design
        self._means = np.mean([copy.answers[0].means for copy in copies], axis=0)
        self._compliers = None
        if question.estimand == "late":
            shares = [cast(Linearised, copy.answers[0].compliers).value for copy in copies]
            self._compliers = float(np.mean(shares))
        self._balance = overlap.balance_table(first.data, first.fit)
        log = Log(design.names)
        record = Record(tuple(_steps(copies, options, self._all, len(self._balance))), log)
        rows = np.arange(0 if question.by is None else 1, len(self._all))
        super().__init__(self._all[rows], record, NAMES[question.estimand].capitalize())
        self._index_name = question.by
        figures = self.params, self.bse, self.tvalues, self.pvalues
        self.estimate, self.bse, self.statistic, self.pvalue = (
            float(values.iloc[0]) if question.by is None else values.rename(name)
            for values, name in zip(figures, HEADINGS, strict=False)
        )
        self.equality = self._equality() if len(rows) > 1 else None
        chances = first.data.variables.to_user_rows(first.fit.propensity.means)
        self.propensity = pd.Series(chances, design.index)
        self.effective_size = overlap.effective_sizes(first.fit)
        self.selected = list(first.data.variables.column_labels(first.fit.controls))
        log.converged = all(model.converged for copy in copies for model in copy.fit.models)
        for caution in _cautions(first, options, log.converged):
            log.caution(caution)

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
        return overlap.plot_overlap(self._fit, ax)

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
        question, record, rows = self._question, self._record, self._all
        what = f"of {question.treatment!r} on {record[DataUsed].response!r}, as a {question.scale}"
        facts = [("effect", what)]
        facts += report.estimate_facts(rows, ", against 1" if question.scale == "ratio" else "")
        facts += report.information_facts(record, rows[np.arange(1)]) + self._mean_facts()
        for label, value, bounds in list(
            zip(rows.labels, rows.shown, rows.intervals(0.025), strict=True)
        )[1:]:
            facts.append(
                (f"{question.by} = {label}", f"{text.number(value)} {text.interval(bounds)}")
            )
        facts += self._design_facts()
        if (method := record[MethodUsed].name) != "classical":
            facts.append(("method", heads.MEANINGS[method]))
        if warned := sum(record.log.shown.values()):
            facts.append(("warnings", f"{warned}, given when it was computed"))
        hidden = [caution.message for caution, showed in record.log.shown.items() if not showed]
        return text.report(self._title, facts, hidden + _trimming(self._fit))

    def _shaped(self, bounds: pd.DataFrame) -> Any:
        return bounds.to_numpy(copy=True)[0] if self._question.by is None else bounds

    def _rows(self) -> Estimates:
        return self._all

    def _facts(self) -> Facts:
        question = self._question
        return [*super()._facts(), ("Treatment", question.treatment), ("Scale", question.scale)]

    def _lines(self, alpha: float) -> list[str]:
        facts = self._mean_facts() + self._design_facts()
        lines = [f"{label.capitalize()}: {words}." for label, words in facts]
        if self._question.scale == "ratio":
            lines.insert(0, "A ratio is tested against 1, on the scale of its logarithm.")
        return lines + notes.of_fit(self._record, _trimming(self._fit)).lines()

    def _diagnostics(self) -> tuple[pd.DataFrame, list[str]]:
        fit, (frame, remarks) = self._fit, super()._diagnostics()
        levels = [fit.question.levels == k for k in range(len(self._all) - 1)]
        parts = [fit.question.levels >= 0, *levels]
        frame["effective_rows"] = [fit.effective_units(rows) for rows in parts]
        frame["selected_size"] = len(fit.controls)
        frame["sparsity_bound"] = sparsity_bound(fit.problem)
        return frame.drop(columns="df"), remarks + _trimming(fit)

    def _mean_facts(self) -> Facts:
        facts = [("means", "{} untreated, {} treated".format(*map(text.number, self._means)))]
        if self._compliers is not None:
            facts.append(("compliers", f"{self._compliers:.1%}, by {self._question.instrument!r}"))
        return facts

    def _design_facts(self) -> Facts:
        """The test of equal effects, the overlap, the balance, the controls and the rows."""
        fit, balance, facts = self._fit, self._balance, []
        if (equal := self.equality) is not None:
            pvalue = text.probability(equal.pvalue)
            facts.append(
                (
                    "equal effects",
                    f"statistic {equal.statistic:.3f}, {equal.df} df, p-value {pvalue}",
                )
            )
        chances = [
            fit.propensity.means[fit.kept & (fit.question.assigned == arm)] for arm in (0, 1)
        ]
        spans = (f"{p.min():.3f} to {p.max():.3f} in arm {arm}" for arm, p in enumerate(chances))
        sizes = (f"{worth:,.0f} of {count:,.0f}" for count, worth in self.effective_size.to_numpy())
        largest = balance[balance["selected"]][["before", "after"]].abs().max().fillna(0.0)
        controls = f"{len(fit.controls):,} of {len(balance):,} kept"
        if fit.components:
            controls += f", and {fit.components} components"
        return [
            *facts,
            ("propensity", "; ".join(spans)),
            ("effective size", "; ".join(sizes)),
            (
                "imbalance",
                "at most {:.2f} standard deviations before, {:.2f} after".format(*largest),
            ),
            ("controls", controls),
            ("rows", _rows_used(self._record)),
        ]

    def _equality(self) -> ChiSquared:
        """Wald's statistic, with Hotelling's tail on the levels' harmonic mean of df."""
        levels = self._estimates
        contrasts = np.diff(np.eye(len(levels)), axis=0)
        matrix = contrasts @ levels.covariance() @ contrasts.T
        form, rank = distributions.quadratic_form(contrasts @ levels.value, matrix)
        df = min(len(levels) ** 2 / np.sum(1 / levels.df), self._fit.problem.units - 1)
        return ChiSquared(form, rank, distributions.hotelling_pvalue(form, rank, df))


def _rows_used(record: Record) -> str:
    data, variance = record[DataUsed], record[VarianceUsed]
    words = f"{data.observations:,.0f}"
    if data.incomplete:
        words += f" ({data.incomplete:,} dropped)"
    if data.filled:
        words += f" ({data.filled:,} cells filled)"
    if variance.lags is not None:
        return f"{words}, with autocorrelation over {text.counted(variance.lags, 'lag')}"
    if variance.units < data.observations:
        return f"{words}, in {variance.units:,.0f} clusters"
    return words


def _cautions(copy: _Copy, options: Options, converged: bool) -> Iterator[Caution]:
    """What may make the answer wrong."""
    fit = copy.fit
    if (message := overlap.poor_overlap(fit)) is not None:
        yield Caution("poor overlap", message)
    shares = [answer.compliers for answer in copy.answers if answer.compliers is not None]
    if any(share.value**2 / (fit.covariance([share])[0, 0] + 1e-300) < _WEAK for share in shares):
        yield Caution(
            "a weak instrument",
            f"{fit.question.instrument!r} is a weak instrument, so the estimate and its interval "
            "are unreliable. hdscore.iv has a test that holds regardless.",
        )
    if not converged:
        yield Caution(
            "no convergence",
            "A working model did not converge. Look for separation or extreme values in the data.",
        )
    yield from cautions.about_units(fit.problem, options.groups)
    for message in copy.data.design.doubts:
        yield Caution("suspect values", message, DataWarning)


# The record


def _steps(
    copies: list[_Copy], options: Options, estimates: Estimates, candidates: int
) -> Iterator[Step]:
    """What was done, as far as the first copy of the data shows it."""
    first, fit = copies[0], copies[0].fit
    question, data = fit.question, recording.data_used(first.data.variables, fit.problem)
    instrument = ""
    if question.instrument is not None:
        instrument = f", with the instrument {question.instrument!r} (Imbens and Angrist, 1994)"
    yield Statement(
        f"We estimated the {NAMES[question.estimand]} of {question.treatment!r} on "
        f"{data.response!r} in {data.rows:,} rows{methods.with_extras(data)}, as a {question.scale}"
        f"{instrument}, by augmented inverse probability weighting with normalised weights "
        "(Robins, Rotnitzky and Zhao, 1994)."
    )
    yield data
    if len(copies) > 1:
        yield Imputation(len(copies))
    yield from map(Statement, [_working_models(fit), *_controls(fit, candidates)])
    yield from map(Statement, methods.component_sentences(fit.components))
    if first.averaging_share:
        yield WeakConfounders(f"{question.assignment!r} and the outcome", first.averaging_share)
    selective = "sparse" if len(fit.controls) < candidates else "classical"
    yield MethodUsed("adaptive" if first.averaging_share else selective)
    yield from map(Statement, _trimming(fit))
    if question.by is not None:
        yield Statement(
            f"The effect was also estimated within each of the {len(question.labels):,} levels of "
            f"{question.by!r}, and their equality was tested by Wald's statistic."
        )
    yield Statement(
        "The variance is the sandwich of all the estimating equations, corrected for leverage, "
        "with Satterthwaite's (1946) degrees of freedom."
    )
    name = "sandwich" if options.cov_type.startswith("HC") else options.cov_type
    yield recording.variance_used(fit.problem, name, options.groups)
    yield recording.single_tests(estimates)


def _working_models(fit: DoublyRobust) -> str:
    """The models that were fitted. An arm whose outcome is constant has none."""
    arms = "untreated rows", "treated rows"
    if fit.question.instrument is not None:
        arms = "rows without the instrument", "rows with it"
    titles = {
        arm: recording.model_fitted(found.problem).title.rstrip(",")
        for arm, found in zip(arms, fit.selections[1:3], strict=False)
        if found is not None
    }
    outcome = ", and ".join(f"{title} in the {arm}" for arm, title in titles.items())
    if len(titles) == 2 and len(set(titles.values())) == 1:
        outcome = f"{titles[arms[0]]} in each arm"
    words = "The working model for the propensity was a logistic one"
    if outcome:
        words += f", and that for the outcome was {outcome}"
    if fit.question.instrument is not None:
        words += ". The treatment, and its product with the outcome, were modelled in each arm too"
    return f"{words}."


def _controls(fit: DoublyRobust, candidates: int) -> Iterator[str]:
    """How the working models' controls were chosen."""
    apart = sum(not model.on_union for model in fit.models)
    steps = [step for found in fit.selections if found for step in found.fit.steps]
    if not steps or (len(fit.controls) == candidates and not apart):
        yield f"Each held all {text.counted(candidates, 'control')}."
        return
    yield (
        f"Controls were selected for each by {methods.selection_words(steps)}. The models were "
        f"refitted on their union, {len(fit.controls):,} of {candidates:,} (after Farrell, 2015)."
    )
    if apart:
        yield f"For lack of rows, {apart} of the models kept to their own selections instead."


def _trimming(fit: DoublyRobust) -> list[str]:
    if not (trim := fit.question.trim):
        return []
    where = f"above {1 - trim:g}"
    if fit.question.estimand != "att":
        where += f" or below {trim:g}"
    count = text.counted(round(float(fit.problem.sample.counts @ ~fit.kept)), "row")
    return [
        f"Trimming left out {count} with a propensity {where}. That changes the estimand: the "
        "effect is that among the remaining rows (Crump, Hotz, Imbens and Mitnik, 2009)."
    ]
