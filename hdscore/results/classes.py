"""The results of a fit whose response has classes."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import chdtri

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.support import check_keywords_apply
from hdscore.arguments import choose
from hdscore.inference.tails import column_pvalues
from hdscore.numerics.arrays import Array, Index
from hdscore.postestimation import predictions
from hdscore.postestimation.hypotheses import column_forms, column_romano_wolf
from hdscore.report import summary
from hdscore.results.results import Results
from hdscore.results.table import Per


class ClassResults(Results):
    """:class:`hdscore.Results` with a coefficient for each column and class, named as ``x[b]``.

    A screen is of whole columns: ``adjusted_pvalues``, ``test_terms``, ``discoveries``,
    ``plot_pvalues`` and ``calibration`` use each column's joint test over the classes.

    Examples
    --------
    >>> import hdscore
    >>> results = hdscore.mnlogit("y ~ .", hdscore.datasets.make_sparse(family="mnlogit")).fit("x2")
    >>> list(results.params.index), list(results.adjusted_pvalues().index)
    (['x2[b]', 'x2[c]'], ['x2'])
    """

    @property
    def resid(self) -> pd.DataFrame:
        """For each class: 1 in its own rows and 0 elsewhere, less its probability."""
        codes = self.model.endog.astype(np.intp)
        return np.eye(len(self._analysis.design.classes))[codes] - self.predict()

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: Literal["mean", "linear"] = "mean",
    ) -> pd.DataFrame:
        """The initial fit's probabilities at new rows, or at the rows used.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows, with the columns that the model was given.
        offset, exposure : None
            They do not apply.
        which : {"mean", "linear"}
            Probabilities, or log odds against the reference class.

        Returns
        -------
        DataFrame
            A column for each class.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="mnlogit")
        >>> hdscore.mnlogit("y ~ .", data).fit("x1").predict(data[:2]).shape
        (2, 3)
        """
        family, which = self._analysis.problem.family, choose("which", which, ["mean", "linear"])
        for keyword, value in {"offset": offset, "exposure": exposure}.items():
            if value is not None:
                check_keywords_apply(family, [keyword])

        def predicted(copy: Analysis) -> pd.DataFrame:
            eta = predictions.class_predictors(copy, exog)
            values = eta.to_numpy() if which == "linear" else family.mean(eta.to_numpy())
            return pd.DataFrame(values, eta.index, eta.columns)

        return self._analysis.averaged(predicted)

    def tidy(self, alpha: float = 0.05, *, per: Per = "unit") -> pd.DataFrame:
        """One row for each column and class, with the column's joint p-value beside it.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        per : {"unit", "sd"}
            As in :meth:`hdscore.Results.tidy`. The classes of a column share its step.

        Returns
        -------
        DataFrame
            As for other models, with ``column``, ``class`` and ``p_column``.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="mnlogit")
        >>> hdscore.mnlogit("y ~ .", data).fit("x1").tidy()["class"].tolist()
        ['b', 'c']
        """
        table, variables = super().tidy(alpha, per=per), self._analysis.variables
        positions = self._coefficients.positions
        names = variables.column_labels(variables.columns_of(positions))
        table.insert(0, "column", names)
        table.insert(1, "class", variables.classes_of(positions))
        return table.assign(p_column=self._screen[1][names].to_numpy())

    def _summary(self, alpha: float, top: Any) -> Any:
        columns, joint = self._screen
        tests = {"chi2": self._forms, "p_value": joint, "holm": self.adjusted_pvalues("holm")}
        given = self._analysis, self._coefficients, columns, pd.DataFrame(tests)
        return summary.of_classes(*given, alpha, top, self._sets)

    @cached_property
    def _columns(self) -> Index:
        return pd.unique(self._analysis.variables.columns_of(self._coefficients.positions))

    @cached_property
    def _forms(self) -> Array:
        return column_forms(self._analysis, self._columns)

    @property
    def _screen(self) -> tuple[Index, pd.Series]:
        variables = self._analysis.variables
        joint = column_pvalues(self._forms, variables.per_column)
        return self._columns, pd.Series(joint, variables.column_labels(self._columns))

    def _with_adjusted(self, alpha: float, method: str, joint: dict[int, float]) -> pd.DataFrame:
        places = pd.Index(self._columns).get_indexer(list(joint))
        self._forms[places] = chdtri(self._analysis.variables.per_column, list(joint.values()))
        table = self.tidy(alpha)
        return table.assign(p_adjusted=self.adjusted_pvalues(method)[table["column"]].to_numpy())

    def _column_tests(self) -> dict[int, tuple[str, float, float]]:
        columns, joint = self._screen
        rows = zip(columns.tolist(), self._forms, joint.to_numpy(), strict=True)
        return {k: ("not estimable" if np.isnan(p) else "chi2", form, p) for k, form, p in rows}

    def _romano_wolf(self, live: Index, count: int) -> Array:
        return column_romano_wolf(self._analysis, self._columns[live], self._forms[live], count)
