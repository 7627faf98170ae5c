"""The results of a fit whose response has ordered levels."""

from __future__ import annotations

from typing import Any, Literal, NoReturn, cast

import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.support import Question, check_keywords_apply
from hdscore.arguments import choose
from hdscore.exceptions import OptionError, listing
from hdscore.families.ordinal import Ordinal
from hdscore.imputation.pooling import pool
from hdscore.postestimation import levels, predictions, proportional_odds
from hdscore.record import Statement
from hdscore.report import summary, text
from hdscore.report.text import TextTable
from hdscore.results.margins import MarginalEffects
from hdscore.results.results import Results
from hdscore.results.table import with_notes


class LevelEffects(MarginalEffects):
    """Marginal effects on the chance of each level, named as ``x[level]``."""

    _question, _kind = Question("get_margeff()"), levels.LevelStudy
    _measure = "the chance of each level"
    _study: levels.LevelStudy

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """As for other models, with the ``variable`` and the response's ``level`` of each row."""
        study, places = self._study, self._by_variable.places
        variables = self._labels(self._shown) * len(study.points)
        found = [study.labels[k] for k in study.levels(places)]
        return super().tidy(alpha).assign(variable=variables, level=found)

    def _lines(self, alpha: float) -> list[str]:
        return ["Each effect is on the chance of the level in brackets.", *super()._lines(alpha)]


class OrdinalResults(Results):
    """:class:`hdscore.Results` of an ordered response, with its thresholds.

    ``get_margeff`` gives the effects on the chance of each level, and ``resid`` the derivative of
    each row's log-likelihood in its linear predictor.

    Examples
    --------
    >>> import hdscore
    >>> results = hdscore.ordinal("y ~ .", hdscore.datasets.make_sparse(family="ordinal")).fit("x1")
    >>> list(results.thresholds.index)
    ['1/2', '2/3', '3/4']
    >>> list(results.get_margeff().tidy().index)
    ['x1[1]', 'x1[2]', 'x1[3]', 'x1[4]']
    """

    _marginal_effects = LevelEffects

    @property
    def thresholds(self) -> pd.Series:
        """The initial fit's thresholds: P(y ≤ level) is F(threshold − linear predictor)."""
        found = pool([levels.thresholds(copy) for copy in self._analysis.copies])
        return pd.Series(found.value, found.labels)

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: Literal["mean", "linear", "cumulative"] = "mean",
    ) -> Any:
        """The initial fit's probabilities at new rows, or at the rows used.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows, with the columns that the model was given.
        offset : str or array, optional
            That of the new rows, if the model's did not come from a named column.
        exposure : None
            It does not apply.
        which : {"mean", "linear", "cumulative"}
            The probability of each level, the linear predictor, or the probability of each level
            or a lower one.

        Returns
        -------
        DataFrame or Series
            A column for each level. The linear predictor is a Series.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="ordinal")
        >>> list(hdscore.ordinal("y ~ .", data).fit("x1").predict(data[:2]).columns)
        [1, 2, 3, 4]
        """
        family = cast(Ordinal, self._analysis.problem.family)
        which = choose("which", which, ["mean", "linear", "cumulative"])
        if exposure is not None:
            check_keywords_apply(family, ["exposure"])
        if exog is None and offset is not None:
            raise OptionError("offset belongs to new rows. Pass those rows too.")

        def predicted(copy: Analysis) -> Any:
            eta = predictions.initial_predictor(copy, exog, offset)
            if which == "linear":
                return eta + levels.origin(copy)
            gaps = levels.in_core(copy) - eta.to_numpy()[:, None]
            lowest = gaps[:, :-1] if which == "mean" else gaps[:, :1]
            return pd.DataFrame(family.chances(gaps[:, 1:], lowest), eta.index, copy.design.ordered)

        return self._analysis.averaged(predicted)

    def get_prediction(self, exog: Any, *, offset: Any = None, exposure: Any = None) -> NoReturn:
        """It is refused, since a row of an ordinal model has no one mean.

        Parameters
        ----------
        exog, offset, exposure : optional
            As for other models.

        Returns
        -------
        None
            It raises an error that points to :meth:`predict`.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(200, 3, "ordinal")
        >>> hdscore.ordinal("y ~ .", data).fit().get_prediction(data)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        hdscore.exceptions.OptionError: get_prediction gives intervals for one mean per row...
        """
        raise OptionError(
            "get_prediction gives intervals for one mean per row, and here each level has its own "
            "chance. Use predict(), or hdscore.logit of I(y >= level)."
        )

    def test_proportional_odds(self) -> pd.DataFrame:
        """The score test that a term has the same effect at every threshold.

        Each term that holds a target is tested, with the other columns' effects taken to be
        constant. Under the probit link this is the test of parallel slopes.

        Returns
        -------
        DataFrame
            By term, and in a last row "Global" for them all: the χ² ``statistic``, its ``df`` and
            the ``p_value``. Where the terms are too many for a joint test, the last row has the
            smallest p-value with Bonferroni's correction.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ordinal("y ~ .", hdscore.datasets.make_sparse(family="ordinal"))
        >>> model.fit(["x1", "x9"]).test_proportional_odds()["df"].to_dict()
        {'x1': 2, 'x9': 2, 'Global': 4}
        """
        table, joint = proportional_odds.table(self._analysis, self._coefficients.positions)
        terms, remarks = table.iloc[:-1], []
        if len(lost := terms.index[terms.df == 0]):
            remarks.append(f"{listing(list(lost))} does not vary, so its test is not estimable.")
        said = (
            "We tested whether each target had the same effect at all the thresholds (proportional "
            "odds) by a score test"
        )
        if not joint:
            remarks.append(
                "There are too many terms for a joint test. The row 'Global' has the smallest "
                f"p-value, multiplied by the {len(terms) - len(lost):,} terms that were tested."
            )
        together = "jointly" if joint else "with Bonferroni's correction"
        self._set_tests += (Statement(f"{said}, and all the targets {together}."),)
        return with_notes(table, remarks)

    def _summary(self, alpha: float, top: Any) -> Any:
        analysis, holm = self._analysis, self.adjusted_pvalues("holm").to_numpy()
        found = pool([levels.thresholds(copy) for copy in analysis.copies])
        columns, remark = {"threshold": (found.value, text.number)}, ""
        if analysis.fit.selects:
            remark = " They are those of the selected model, and so have no standard errors."
        else:
            columns["std err"] = found.error, text.number
        remark = f"At the threshold a/b, a row is as likely to be at most a as at least b.{remark}"
        more = TextTable.of(found.labels, columns)._replace(remark=remark)
        return summary.of_fit(analysis, self._coefficients, holm, alpha, top, self._sets, [more])
