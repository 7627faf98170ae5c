"""Score tests of one coefficient or of several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdscore.analysis import recording
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients, Estimates
from hdscore.arguments import check_probability
from hdscore.exceptions import OptionError, listing
from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array
from hdscore.postestimation import hypotheses, influence
from hdscore.postestimation.benchmarks import Request
from hdscore.postestimation.diagnostics import control_table
from hdscore.postestimation.hypotheses import Hypothesis, Joint
from hdscore.postestimation.sensitivity import of_coefficient
from hdscore.record import Choices, Decorrelation, Record, Step
from hdscore.report import hypotheses as report
from hdscore.report import methods
from hdscore.report.text import Facts
from hdscore.results.comparison import Comparison, compare, dense_analysis
from hdscore.results.sensitivity import Sensitivity
from hdscore.results.table import ColumnTable

# What users look for on the test of one column
_OF_A_FIT = (
    *("predict", "predict_survival", "get_margeff", "performance", "calibration"),
    *("test_proportional_hazards", "plot_proportional_hazards", "test_proportional_odds"),
)


def score_test(analysis: Analysis, hypothesis: Hypothesis) -> ScoreTest | JointTest:
    """Run a test, and wrap its outcome for the user."""
    if hypothesis.kind == "auto":
        return ScoreTest(analysis, hypothesis)
    return JointTest(analysis, hypotheses.joint(analysis, hypothesis))


class ScoreTest(ColumnTable):
    """The decorrelated score test of one coefficient. It prints as a short report.

    It is also a :class:`~hdscore.results.table.Table` of one row.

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

    _title = "Decorrelated Score Test"

    def __init__(self, analysis: Analysis, hypothesis: Hypothesis) -> None:
        super().__init__(analysis, tested := hypotheses.single(analysis, hypothesis))
        self._hypothesis, self.name = hypothesis, tested.labels[0]
        self.value, self.alternative = float(hypothesis.null[0]), hypothesis.alternative
        self.estimate, self.bse = float(tested.shown[0]), float(tested.error[0])
        self.statistic, self.pvalue = float(tested.statistic[0]), float(tested.pvalue[0])
        self.converged = analysis.log.converged

    @property
    def controls(self) -> pd.DataFrame:
        """The columns that the estimate was adjusted for.

        Principal components and absorbed effects are not listed. With missing values imputed,
        these are the controls in the first completed data set.

        Returns
        -------
        DataFrame
            By column: the ``reason``, and the ``probability`` that it is in the model of the
            response. That is 1 for a column that is always included. The adaptive method also gives
            every other column some probability, and those with at least 0.25 are listed.

        Examples
        --------
        >>> import hdscore
        >>> test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).test("x1")
        >>> test.controls.loc["x3", "reason"]
        'predicts the response'
        """
        tested = self._coefficients
        return control_table(self._analysis, int(tested.positions[0]), tested.core)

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
        chosen = self._analysis.record[Choices]
        if chosen.method not in ("adaptive", "sparse") or chosen.projection != "auto":
            return None
        return ScoreTest(self._analysis.each(dense_analysis), self._hypothesis)

    def compare(self, alpha: float = 0.05) -> Comparison:
        """The estimate with no controls, by each method, and with all the controls.

        The row "selected" is the sparse method, which adjusts for the selected controls alone.
        Absorbed effects and strata stay throughout. With many rows per column, the selected
        controls are all the controls.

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
        return compare(self._analysis, self._hypothesis, check_probability("alpha", alpha))

    def influence(self) -> pd.DataFrame:
        """The estimate without each row, or without each cluster or matched set.

        Returns
        -------
        DataFrame
            By label: that ``estimate``, and its ``change`` in standard errors. For the most
            influential ones, and those with outlying values, the whole analysis is repeated, as
            ``refitted`` shows. The others are approximated by one Newton step with the same
            controls.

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
            return influence.table(self._analysis, self._coefficients)

    def sensitivity(
        self,
        benchmark: Any = None,
        *,
        kd: Any = 1,
        ky: Any = None,
        strength: Any = None,
        value: float | None = None,
        alpha: float = 0.05,
        rare: bool | None = None,
    ) -> Sensitivity:
        """How strong an unmeasured confounder would have to be to explain the estimate away.

        A linear coefficient gets the robustness value and the bounds of Cinelli and Hazlett (2020).
        An odds, risk, rate or hazard ratio gets the E-value of VanderWeele and Ding (2017).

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
            The coefficient that a confounder is to bring about. The default is the test's null.
        alpha : float
            One less the confidence level.
        rare : bool, optional
            Whether the outcome is rare in the population, so that an odds or a hazard ratio is a
            risk ratio. By default it is if its risk in the data is under 15%.

        Returns
        -------
        Sensitivity
            It prints as a report, with a sentence for a paper.

        Examples
        --------
        >>> import hdscore
        >>> test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(400, 10)).test("x1")
        >>> print(test.sensitivity(strength=0.1).pvalues["10% and 10%"] < 0.001)
        True
        """
        read = partial(Request.of, benchmark, kd, ky, strength, value, alpha)
        found = of_coefficient(self._analysis, self._coefficients, read, rare)
        return Sensitivity(self._whole_record(), *found)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            remedy = ""
            if name in _OF_A_FIT:
                remedy = f" It belongs to a fit, as in model.fit({self.name!r}).{name}()."
            raise AttributeError(f"A test has no attribute {name!r}.{remedy}")

    def __repr__(self) -> str:
        return report.single(self._analysis, self._record, self._coefficients)

    def _shaped(self, bounds: pd.DataFrame) -> Array:
        return bounds.to_numpy(copy=True)[0]

    def _facts(self) -> Facts:
        return [*super()._facts(), ("Null Value", f"{self.value:g}")]

    def _whole_record(self) -> Record:
        null = self._hypothesis.null
        return self._record.then(methods.tested(self._record, [self.name], null, self.alternative))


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


class JointTest(ColumnTable):
    """The score test that several coefficients equal their null values. It prints as a report.

    As a :class:`~hdscore.results.table.Table` it has the members' estimates, each with its own
    two-sided test and interval.

    Attributes
    ----------
    names : list of str
        The columns.
    kind : {"chi2", "max", "sum"}
        The statistic that was used.
    statistic, pvalue : float
        Its value and its p-value. The sum is given as a multiple of its mean under the null.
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

    _title = "Members of a Joint Test"

    def __init__(self, analysis: Analysis, outcome: Joint) -> None:
        self._analysis, self._outcome, hypothesis = analysis, outcome, outcome.hypothesis
        self.names = list(analysis.variables.labels(hypothesis.positions))
        self.kind, self.alternative = hypothesis.kind, hypothesis.alternative
        self.statistic, self.pvalue, self.df = outcome.statistic, outcome.pvalue, outcome.rank
        self.drivers, self.converged = outcome.drivers, analysis.log.converged

    @cached_property
    def _coefficients(self) -> Coefficients:  # type: ignore[override]
        """The members' estimates, which the test itself does not need."""
        hypothesis = self._outcome.hypothesis
        return self._analysis.coefficients(hypothesis.positions, hypothesis.null)

    @property
    def _estimates(self) -> Estimates:  # type: ignore[override]
        return self._coefficients

    @cached_property
    def _record(self) -> Record:  # type: ignore[override]
        return self._after(self._outcome.steps)

    @property
    def estimate(self) -> pd.Series:
        """The decorrelated estimates."""
        return self.params

    def conf_region(self, alpha: float = 0.05) -> Ellipsoid:
        """The joint confidence region, for a few estimable columns.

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
        if len(self.names) >= self._analysis.problem.units - 1 or self.bse.isna().any():
            raise OptionError(
                f"{listing(self.names)} have no confidence region: it needs a few columns, all "
                "estimable. Use conf_int(simultaneous=True) on the results."
            )
        critical = self._coefficients.region(check_probability("alpha", alpha))
        return Ellipsoid(self.estimate, self.cov_params(), critical)

    def __repr__(self) -> str:
        return report.joint(self._analysis, self._record, self._outcome)

    def _whole_record(self) -> Record:
        record, steps = self._record, self._outcome.steps
        if record.find(Decorrelation) is None:  # a test over the classes keeps no projection
            projected = recording.projection_steps(self._coefficients.core.decorrelated)
            record = self._after((*projected, *steps))
        null = self._outcome.hypothesis.null
        return record.then(methods.tested(record, self.names, null, self.alternative))

    def _after(self, steps: Sequence[Step]) -> Record:
        """The fit's record, the test's ``steps``, and the method that answered."""
        method = recording.of_targets(self._analysis, self._outcome.hypothesis.positions, None)
        if self.kind == "sum":
            method = iter([recording.without_averaging(self._analysis.record)])
        return self._analysis.record.then(*steps, *method)
