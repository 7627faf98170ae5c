"""Average marginal effects, with statsmodels' names."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients
from hdscore.exceptions import DataWarning, OptionError, listing, warn
from hdscore.numerics.arrays import Array, Index
from hdscore.postestimation.margins import MARGINS, Margins, Request, Study
from hdscore.record import DataUsed, Record, SingleTests, Statement
from hdscore.report import heads, methods, notes, summary, text
from hdscore.report.text import Facts, TextTable
from hdscore.results.table import HEADINGS, CoefficientTable, Table, with_notes

_MOST_NAMED = 5


class MarginalEffects(CoefficientTable):
    """The change of the mean response with each variable. It prints as a table.

    It is a :class:`~hdscore.results.table.Table` of the effects. :meth:`summary` and :meth:`tidy`
    have a row for each variable, or for each level but the reference. The arrays, ``params``,
    :meth:`conf_int` and :meth:`summary_frame` have a row for each target column, as in statsmodels.
    There a variable's own column holds its effect, and a product or a further power holds the
    effect of that column alone. With chosen values, all the rows come again for each combination.

    Attributes
    ----------
    margeff, margeff_se : ndarray
        The effects and their standard errors.
    tvalues, pvalues : ndarray
        The tests of no effect.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="binomial")
    >>> hdscore.logit("y ~ .", data).fit(["x1", "x9"]).get_margeff().margeff.shape
    (2,)
    """

    _title = "Marginal Effects"
    _question, _kind, _measure = MARGINS, Study, "the mean response"
    _estimates: Margins

    def __init__(self, analysis: Analysis, targets: Coefficients, request: Request) -> None:
        self._question.check_model(analysis.problem.family)
        if targets.intercepts.all():
            raise OptionError("The intercept has no marginal effect. Fit with columns as targets.")
        slopes = targets[np.flatnonzero(~targets.intercepts)]
        self._study = study = self._kind(analysis, slopes, request)
        found = study.table(study.plan.by_column, list(slopes.labels))
        super().__init__(analysis, slopes, found)
        self.margeff, self.margeff_se = found.value.copy(), found.error.copy()
        self.tvalues, self.pvalues = found.statistic.copy(), found.pvalue

        # A product is shown only if it can say what the effects of its variables cannot.
        plan = study.plan
        known = np.isfinite(study.value).reshape(len(study.points), -1).any(axis=0)
        alone = [k for k, effects in plan.products.items() if not known[effects].any()]
        self._alone = np.array(alone, np.intp)
        self._shown = np.append(plan.by_variable, self._alone)
        self._by_variable = study.table(self._shown, [plan.effects[k].label for k in self._shown])
        self._warn()

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each variable, or for each of its levels but the reference.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            Estimates, errors, statistics, p-values and bounds. With chosen values, ``variable``
            names the effect, and a column such as ``at_age`` has each chosen variable.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(200, 3, "binomial")
        >>> list(hdscore.logit("y ~ x1 * x2", data).fit().get_margeff().tidy().index)
        ['x1', 'x2']
        """
        table, points = super().tidy(alpha), self._study.points
        if points[0]:
            table["variable"] = self._labels(self._shown) * len(points)
            for name in points[0]:
                table[f"at_{name}"] = [point[name] for point in points for _ in self._shown]
        return table

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a table, with the headings of statsmodels.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            One row for each target column. Below them it prints what a row holds, if the column's
            name does not say so.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="binomial")
        >>> hdscore.logit("y ~ .", data).fit("x1").get_margeff().summary_frame().columns[0]
        'dy/dx'
        """
        headings = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        frame = Table(self._estimates, self._record).tidy(alpha)[HEADINGS]
        frame = frame.set_axis(headings, axis=1).rename_axis(None)
        return with_notes(frame, self._about_columns())

    def _shaped(self, bounds: pd.DataFrame) -> Array:
        return bounds.to_numpy(copy=True)

    def _rows(self) -> Margins:
        return self._by_variable

    def _labels(self, effects: Index | list[int]) -> list[str]:
        return [self._study.plan.effects[k].label for k in effects]

    def _reasons(self) -> dict[str, str]:
        rows, reasons = self._by_variable, self._study.reasons
        pairs = zip(rows.labels, rows.places.tolist(), strict=True)
        return {label: reasons[place] for label, place in pairs if place in reasons}

    def _doubts(self) -> list[str]:
        """Why effects are missing or incomplete, unless the fit has said so of their columns."""
        by_reason: dict[str, list[str]] = {}
        lines = []
        told = set(self._analysis.log.reasons.values())
        for label, reason in self._reasons().items():
            if reason not in told or label not in self._coefficients.labels:
                by_reason.setdefault(reason, []).append(label)
        for reason, labels in list(by_reason.items())[:_MOST_NAMED]:
            lines.append(f"The effect of {listing(labels)} is not estimable. {reason}")
        if broken := self._study.without_slope:
            lines.append(
                f"{listing(broken)} jumps or has an infinite slope in some rows. Its slope is "
                "taken as 0 there, so the effect leaves that part out. For the effect of a jump, "
                "compare predict() on either side of it."
            )
        return lines

    def _warn(self) -> None:
        for line in self._doubts():
            warn(line, DataWarning)

    def _about_columns(self) -> list[str]:
        """What the rows by column hold, where that is not what their names say."""
        plan, lines = self._study.plan, []
        pairs = zip(self._coefficients.labels, plan.by_column.tolist(), strict=True)
        renamed = [(name, plan.effects[k]) for name, k in pairs if plan.effects[k].label != name]
        lines += [f"The row {name!r} shows {k.meaning}." for name, k in renamed[:_MOST_NAMED]]
        if len(renamed) > _MOST_NAMED:
            lines.append(
                "Other rows also show the effect of a variable, and not of a column. tidy() names "
                "each."
            )
        if plan.products:
            lines.append(_alone(self._labels(list(plan.products))))
        return lines

    def _facts(self) -> Facts:
        request = self._study.request
        at = "mean" if request.at_mean else "overall"
        if request.at is not None:
            at = f"chosen values of {', '.join(map(str, self._study.points[0]))}"
        data = self._analysis.record[DataUsed]
        facts = [("Dep. Variable", data.response), ("At", at), *heads.domain_facts(data)]
        return facts + (heads.bootstrap_facts(self._record) if self._study.corrected else [])

    def _text_table(self, alpha: float) -> TextTable:
        return summary.estimates_table(self._by_variable, alpha, "dy/dx", "z", text.number)

    def _lines(self, alpha: float) -> list[str]:
        plan, request, lines = self._study.plan, self._study.request, []
        effects = [plan.effects[k] for k in self._shown]
        binary = [k.label for k in effects if k.levels and not k.reference]
        if binary and request.dummy:
            lines.append(f"The change from 0 to 1, not a slope: {listing(binary)}.")
        if references := list(dict.fromkeys(k.reference for k in effects if k.reference)):
            more = len(references) - _MOST_NAMED
            named = ", ".join(references[:_MOST_NAMED]) + (
                f" and {more:,} more" if more > 0 else ""
            )
            how = "is compared with" if request.dummy else "has the slope on the way from"
            lines.append(f"Each level {how} its reference: {named}.")
        tied = self._labels(self._alone)
        if not request.through_terms:
            shared = self._analysis.variables.shares_variables()[self._coefficients.positions]
            tied = list(self._coefficients.labels[shared])
        elif hidden := self._labels([k for k in plan.products if k not in self._alone]):
            lines.append(
                f"The effects include what the variables contribute through {listing(hidden)}."
            )
        if tied:
            lines.append(f"Note: {_alone(tied)}")
        if np.isnan(self._by_variable.value).any():
            lines.append("n/e: not estimable. tidy() gives the reasons.")
        lines += [f"Note: {line}" for line in self._doubts()]
        return lines + notes.of_fit(self._analysis.record).lines()

    def _whole_record(self) -> Record:
        record, study = self._record, self._study
        request, effects = study.request, [study.plan.effects[k] for k in self._shown]
        where = "averaged over the rows"
        if request.at_mean:
            where = f"at the means of the {'variables' if request.through_terms else 'columns'}"
        elif request.at is not None:
            where += f" with {listing(list(study.points[0]))} set to chosen values"
        moved = "Each column was varied alone, with the others held fixed."
        if request.through_terms:
            moved = "When a variable was varied, all the terms that contain it were recomputed."
        said = [
            f"We estimated {text.counted(len(effects), 'marginal effect')} on {self._measure}, "
            f"{where}. {moved} Standard errors were found by the delta method."
        ]
        if request.dummy and any(k.levels and not k.reference for k in effects):
            said.append("For a column of zeros and ones, the effect was the change from 0 to 1.")
        if request.dummy and any(k.reference for k in effects):
            said.append(
                "For a level of a factor, the effect was the change from the reference level."
            )
        if study.has_functions:
            said.append(
                "Where an effect involved several coefficients, their weighted sum was "
                "decorrelated from the other columns as a single parameter."
            )
        if not study.corrected:
            said.append("We used Wald tests and intervals.")
        else:
            said.append(
                f"For each effect, we inverted a {methods.score_test(record)} of the underlying "
                "coefficient, transformed that interval to the scale of the effect, and widened it "
                "for the uncertainty in the other coefficients. The p-value was the level at which "
                "the resulting interval just reached 0."
            )
        tests = replace(record[SingleTests], intervals=False)
        return record.without(SingleTests).then(*map(Statement, said), tests)


def _alone(labels: list[str]) -> str:
    return (
        f"The effect of {listing(labels)} is that of the column alone, as in statsmodels: other "
        "columns from the same variables are held fixed, which no real row can do."
    )
