"""Score tests of one coefficient or of several."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.variables import Effects
from hdscore.arguments import check_probability
from hdscore.exceptions import OptionError, listing
from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array
from hdscore.postestimation import hypotheses, influence
from hdscore.postestimation.diagnostics import control_table
from hdscore.postestimation.hypotheses import Hypothesis, Joint, Single
from hdscore.report import hypotheses as report
from hdscore.report import methods as prose
from hdscore.results.comparison import Comparison, compare, dense_analysis
from hdscore.results.table import diagnosed


def score_test(analysis: Analysis, hypothesis: Hypothesis) -> ScoreTest | JointTest:
    """Run a test, and wrap its outcome for the user."""
    if hypothesis.kind == "auto":
        return ScoreTest(analysis, hypotheses.single(analysis, hypothesis))
    return JointTest(analysis, hypotheses.joint(analysis, hypothesis))


class ScoreTest:
    """The decorrelated score test of one coefficient. It prints as a short report.

    Attributes
    ----------
    name : str
        The column.
    value, alternative
        The null value, and the side of the alternative.
    statistic, pvalue : float
        The score statistic, signed like the effect, and its p-value.
    estimate, bse : float
        The decorrelated estimate and its standard error.
    converged : bool
        Whether every solver met its stopping rule.

    Examples
    --------
    >>> import hdscore
    >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
    >>> test = model.test("x1", value=1)
    >>> round(test.estimate, 1), round(test.pvalue, 1)
    (1.1, 0.3)
    """

    def __init__(self, analysis: Analysis, outcome: Single) -> None:
        self._analysis, self._outcome = analysis, outcome
        hypothesis, effects = outcome.hypothesis, outcome.effects
        self.name = analysis.design.names[hypothesis.columns[0]]
        self.value, self.alternative = float(hypothesis.null[0]), hypothesis.alternative
        self.estimate, self.bse = float(effects.shown[0]), float(effects.error[0])
        self.statistic, self.pvalue = outcome.statistic, outcome.pvalue
        self.converged = analysis.log.converged

    @property
    def controls(self) -> pd.DataFrame:
        """The columns that the estimate was adjusted for.

        Principal components and absorbed effects are not listed. With missing values imputed,
        these are the controls in the first completed data set.

        Returns
        -------
        DataFrame
            By column: the ``reason``, and the ``probability`` that the response's model holds it.
            That is 1 for a column that is always held. The adaptive method also gives every other
            column some probability, and those with at least 0.25 are listed.

        Examples
        --------
        >>> import hdscore
        >>> test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).test("x1")
        >>> test.controls.loc["x3", "reason"]
        'predicts the response'
        """
        effects = self._outcome.effects
        return control_table(self._analysis, int(effects.columns[0]), effects.estimates)

    @cached_property
    def dense(self) -> ScoreTest | None:
        """The same test by ``method="dense"``, computed when it is first needed.

        Returns
        -------
        ScoreTest or None
            None unless the method is the adaptive or the sparse one, with its own projection.

        Examples
        --------
        >>> import hdscore
        >>> test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).test("x1")
        >>> test.dense.bse > test.bse
        True
        """
        settings = self._analysis.settings
        if settings.method not in ("adaptive", "sparse") or settings.projection != "auto":
            return None
        analysis = self._analysis.each(dense_analysis)
        return ScoreTest(analysis, hypotheses.single(analysis, self._outcome.hypothesis))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The confidence interval. A one-sided test has a one-sided interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            The lower and the upper bound.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> model.test("x1", alternative="greater").conf_int().round()
        array([ 1., inf])
        """
        sides = 2 if self.alternative == "two-sided" else 1
        analysis, effects = self._analysis, self._outcome.effects
        quantile = analysis.quantile(check_probability("alpha", alpha) / sides)
        lower = -np.inf if self.alternative == "less" else analysis.bound(effects, quantile)[0]
        upper = np.inf if self.alternative == "greater" else analysis.bound(effects, -quantile)[0]
        return np.array([lower, upper])

    def compare(self, alpha: float = 0.05) -> Comparison:
        """The estimate with no controls, by each method, and with all the controls.

        The row "selected" is the sparse method, which adjusts for the selected controls alone.
        Absorbed effects and strata stay throughout. In tall data the selected ones are all.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Comparison
            A DataFrame: each estimate with its error, interval, p-value and count of controls.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> list(model.test("x1").compare().index)
        ['no controls', 'selected', 'adaptive', 'dense', 'all controls']
        """
        return compare(self._analysis, self._outcome.hypothesis, check_probability("alpha", alpha))

    def influence(self) -> pd.DataFrame:
        """The estimate without each row, or without each cluster or matched set.

        Returns
        -------
        DataFrame
            By label: that ``estimate``, and its ``change`` in standard errors. The leading and the
            odd ones are ``refitted`` from the start. The rest take one step with the same controls.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> data.loc[7, "x2"] = 40
        >>> table = hdscore.ols("y ~ .", data).test("x1").influence()
        >>> int(table["change"].abs().idxmax())
        7
        """
        with self._analysis.threads():
            return influence.table(self._analysis, self._outcome.effects)

    def diagnostics(self) -> pd.DataFrame:
        """:meth:`Results.diagnostics` for the target, with the notes on the controls.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse().assign(x9=1.0)
        >>> hdscore.ols("y ~ .", data).test("x1").diagnostics().attrs["notes"][0][:20]
        "Not estimable: 'x9'."
        """
        return diagnosed(self._analysis, self._outcome.effects)

    def methods(self) -> str:
        """A paragraph for a paper that says what this test did, and then its references.

        Returns
        -------
        str
            Plain text, with the paragraph on one line.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> "It kept 3 of 500 columns" in model.test("x1").methods()
        True
        """
        return prose.of_test(self._analysis, self._outcome)

    def __repr__(self) -> str:
        return report.single(self._analysis, self._outcome, self.conf_int())


@dataclass(frozen=True)
class Ellipsoid:
    """The points b with ``(b - center) @ inverse(cov) @ (b - center) <= critical_value``.

    Attributes
    ----------
    center : Series
        The estimates.
    cov : DataFrame
        Their covariance matrix.
    critical_value : float
        The bound on the quadratic form.

    Examples
    --------
    >>> import hdscore
    >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
    >>> test = model.test(["x1", "x2"])
    >>> test.conf_region().center.round(1).to_dict()
    {'x1': 1.1, 'x2': 1.0}
    """

    center: pd.Series
    cov: pd.DataFrame
    critical_value: float

    def contains(self, point: Any) -> bool:
        """Whether the region holds a point.

        Parameters
        ----------
        point : Series, dict or sequence
            Values by name, or in the order of ``center``.

        Returns
        -------
        bool

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> test = model.test(["x1", "x2"])
        >>> test.conf_region().contains({"x1": 1, "x2": 1})
        True
        """
        if isinstance(point, Mapping | pd.Series):
            point = [point[name] for name in self.center.index]
        gap = np.asarray(point, dtype=float) - self.center.to_numpy()
        return distributions.quadratic_form(gap, self.cov.to_numpy())[0] <= self.critical_value


class JointTest:
    """The score test that several coefficients equal their null values. It prints as a report.

    Attributes
    ----------
    names : list of str
        The columns.
    kind : {"chi2", "max"}
        The statistic that was used.
    statistic, pvalue : float
        Its value and its p-value.
    df : int or None
        The degrees of freedom of chi2.
    drivers : Series
        For the maximum, the bootstrap p-values of the columns that reject at 5% on their own,
        smallest first.
    converged : bool
        Whether every solver met its stopping rule.

    Examples
    --------
    >>> import hdscore
    >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
    >>> sorted(model.test("x1*", statistic="max").drivers.index)
    ['x1']
    """

    def __init__(self, analysis: Analysis, outcome: Joint) -> None:
        self._analysis, self._outcome = analysis, outcome
        hypothesis = outcome.hypothesis
        self.names = list(analysis.labels(hypothesis.columns))
        self.kind, self.alternative = hypothesis.kind, hypothesis.alternative
        self.statistic, self.pvalue, self.df = outcome.statistic, outcome.pvalue, outcome.rank
        self.drivers, self.converged = outcome.drivers, analysis.log.converged

    @cached_property
    def _effects(self) -> Effects:
        return self._analysis.effects(self._outcome.hypothesis.columns)

    @property
    def estimate(self) -> pd.Series:
        """The decorrelated estimates."""
        return pd.Series(self._effects.shown, self.names)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self._effects.error, self.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Two-sided intervals, each at its own level.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            The lower and upper bounds, in columns 0 and 1.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> test = model.test(["x1", "x2"])
        >>> test.conf_int().loc["x1"].round(1).tolist()
        [0.9, 1.3]
        """
        multiple = self._analysis.quantile(check_probability("alpha", alpha) / 2)
        return self._analysis.intervals(self._effects, multiple)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates.

        Returns
        -------
        DataFrame
            NaN for columns that are not estimable.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> test = model.test(["x1", "x2"])
        >>> test.cov_params().shape
        (2, 2)
        """
        return self._analysis.covariance_of(self._effects)

    def conf_region(self, alpha: float = 0.05) -> Ellipsoid:
        """The joint confidence region of section 2.4, for a few estimable columns.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Ellipsoid
            The region.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> test = model.test(["x1", "x2"])
        >>> test.conf_region(0.1).contains([0, 0])
        False
        """
        analysis, count = self._analysis, len(self.names)
        if count >= analysis.problem.units - 1 or self.bse.isna().any():
            raise OptionError(
                f"{listing(self.names)} have no confidence region: it needs a few columns, all "
                "estimable. Use conf_int(simultaneous=True) on the results."
            )
        critical = analysis.region(self._effects, check_probability("alpha", alpha))
        return Ellipsoid(self.estimate, self.cov_params(), critical)

    def diagnostics(self) -> pd.DataFrame:
        """:meth:`Results.diagnostics` for the members, with the notes on the controls.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse().assign(x9=1.0)
        >>> hdscore.ols("y ~ .", data).test(["x1", "x2"]).diagnostics().attrs["notes"][0][:20]
        "Not estimable: 'x9'."
        """
        return diagnosed(self._analysis, self._effects)

    def methods(self) -> str:
        """A paragraph for a paper that says what this test did, and then its references.

        Returns
        -------
        str
            Plain text, with the paragraph on one line.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> "multiplier bootstrap" in model.test("x1*").methods()
        True
        """
        return prose.of_joint_test(self._analysis, self._outcome)

    def __repr__(self) -> str:
        return report.joint(self._analysis, self._outcome)
