"""Score tests of one coefficient or of several, and their reports."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from hdscore.arrays import Array, Index
from hdscore.exceptions import DataError, DataWarning, OptionError, listing, warn
from hdscore.inference import distributions
from hdscore.inference.joint import GroupScore
from hdscore.options import (
    Alternative,
    Statistic,
    check_probability,
    check_whole,
    choose,
    choose_alternative,
)
from hdscore.results import cautions, diagnostics, text
from hdscore.results.analysis import Analysis, Effects

_MOST_CHI2 = 20  # columns; statistic="auto" also wants five independent units for each


def score_test(
    analysis: Analysis,
    columns: Index,
    value: Any,
    alternative: Any,
    statistic: Any,
    rescale: bool,
    n_boot: int,
) -> ScoreTest | JointTest:
    """The test that suits the number of columns."""
    alternative = choose_alternative(alternative)
    statistic = choose("statistic", statistic, get_args(Statistic))
    if not len(columns):
        raise OptionError("There is nothing to test. Name at least one column.")
    null = _null_values(analysis, columns, value)
    if len(columns) == 1 and statistic == "auto":
        return ScoreTest(analysis, columns, float(null[0]), alternative)
    if statistic == "auto":
        few = len(columns) <= max(2, min(_MOST_CHI2, analysis.problem.units // 5))
        statistic = "chi2" if few and alternative == "two-sided" and rescale else "max"
    if statistic == "chi2" and alternative != "two-sided":
        raise OptionError(
            "The chi2 statistic has no side. Use statistic='max' for one-sided tests."
        )
    if analysis.design.intercept and 0 in columns:
        raise OptionError(
            "'Intercept' cannot be part of a joint score test. Test it alone, or use wald_test."
        )
    draws = check_whole("n_boot", n_boot, 19)
    with analysis.threads():
        return JointTest(analysis, columns, null, alternative, statistic, rescale, draws)


def _null_values(analysis: Analysis, columns: Index, value: Any) -> Array:
    try:
        if isinstance(value, Mapping | pd.Series):
            value = [value[name] for name in analysis.labels(columns)]
        null = np.broadcast_to(np.asarray(value, dtype=float), columns.shape)
    except (KeyError, TypeError, ValueError):
        null = np.array(np.nan)
    if not np.isfinite(null).all():
        raise OptionError(
            f"value={value!r} does not fit {listing(list(analysis.labels(columns)))}. Pass one "
            "finite number, or one for each column."
        )
    return null


def _model_line(analysis: Analysis) -> tuple[str, str]:
    problem, design = analysis.problem, analysis.design
    dropped = f" ({design.n_dropped:,} rows dropped)" if design.n_dropped else ""
    event = "" if design.event is None else f", event {design.event!r}"
    return "model", (
        f"{problem.family.name}{event}, n = {problem.n:,.0f}{dropped}, "
        f"d = {problem.X.d - design.intercept:,}, covariance {text.covariance(problem)}"
    )


class ScoreTest:
    """The decorrelated score test of one coefficient. It prints as a short report.

    Attributes: ``name``, ``value`` (the null value), ``alternative``, ``statistic`` (signed
    like the effect), ``pvalue``, ``estimate`` (one-step), ``bse`` and ``converged``.
    """

    def __init__(
        self, analysis: Analysis, column: Index, value: float, alternative: Alternative
    ) -> None:
        self._analysis, self._effects = analysis, analysis.effects(column)
        self.name, self.value, self.alternative = analysis.names[column[0]], value, alternative
        self.estimate, self.bse = float(self._effects.value[0]), float(self._effects.error[0])
        self.statistic = float(analysis.statistics(self._effects, np.array([value]))[0])
        df = analysis.covariance.df
        self.pvalue = float(distributions.pvalue(self.statistic, df, alternative))
        self.converged = analysis.converged

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper bound. A one-sided test has a one-sided interval."""
        sides = 2 if self.alternative == "two-sided" else 1
        reach = self.bse * self._analysis.quantile(check_probability("alpha", alpha) / sides)
        lower = -np.inf if self.alternative == "less" else self.estimate - reach
        upper = np.inf if self.alternative == "greater" else self.estimate + reach
        return np.array([lower, upper])

    def __repr__(self) -> str:
        analysis = self._analysis
        claim = f"{self.name} = {self.value:g}"
        rival = f"{self.name} {text.RELATIONS[self.alternative]} {self.value:g}"
        facts = [("null", f"{claim}, against {rival}")]
        if np.isnan(self.estimate):
            facts.append(("result", "not estimable"))
        else:
            reference, bounds = text.distribution(analysis.covariance.df), self.conf_int()
            facts += [
                ("estimate", f"{text.number(self.estimate)} (std err {text.number(self.bse)})"),
                ("95% interval", _interval(bounds)),
                ("statistic", f"{self.statistic:.3f}, {reference}"),
                ("p-value", text.probability(self.pvalue)),
            ]
            if ratio := analysis.problem.family.ratio:
                with np.errstate(over="ignore"):
                    figures = f"{text.number(np.exp(self.estimate))} {_interval(np.exp(bounds))}"
                facts.append((ratio.replace("_", " "), figures))
        notes = [*analysis.notes, *diagnostics.doubts(analysis, self._effects)]
        return text.report("Decorrelated score test", [*facts, _model_line(analysis)], notes)


def _interval(bounds: Array) -> str:
    return f"[{text.number(bounds[0])}, {text.number(bounds[1])}]"


@dataclass(frozen=True)
class Ellipsoid:
    """The points b with ``(b - center) @ inverse(cov) @ (b - center) <= critical_value``."""

    center: pd.Series
    cov: pd.DataFrame
    critical_value: float

    def contains(self, point: Any) -> bool:
        """Whether the region holds a point: a Series or dict by name, or values in order."""
        if isinstance(point, Mapping | pd.Series):
            point = [point[name] for name in self.center.index]
        gap = np.asarray(point, dtype=float) - self.center.to_numpy()
        return distributions.quadratic_form(gap, self.cov.to_numpy())[0] <= self.critical_value


class JointTest:
    """The score test that several coefficients equal their null values. It prints as a report.

    Attributes: ``names``, ``kind`` (``"chi2"`` or ``"max"``), ``statistic``, ``pvalue``,
    ``df`` (for chi2), ``converged``, and ``drivers``: for the max statistic, the bootstrap
    p-values of the columns that reject at 5% on their own, smallest first.
    """

    def __init__(
        self,
        analysis: Analysis,
        columns: Index,
        null: Array,
        alternative: Alternative,
        kind: str,
        rescale: bool,
        draws: int,
    ) -> None:
        self._analysis, self._columns, self._null = analysis, columns, null
        self._rescale, self._draws = rescale, draws
        self.names = list(analysis.labels(columns))
        self.kind, self.alternative = kind, alternative
        self._notes: list[str] = []
        scored = self._score()
        self.df: int | None = None
        self.drivers = pd.Series(dtype=float)
        if kind == "chi2":
            self.statistic, self.df = scored.chi2()
            df = analysis.covariance.df
            self.pvalue = distributions.quadratic_pvalue(self.statistic, self.df, df)
            self._leading = np.abs(scored.standardised())
        else:
            statistics, pvalues = scored.maximum(alternative, rescale, draws)
            self._leading = distributions.oriented(statistics, alternative)
            self.statistic, self.pvalue = float(self._leading.max()), float(pvalues.min())
            order = np.argsort(-self._leading, kind="stable")
            order = order[pvalues[order] <= 0.05]
            self.drivers = pd.Series(pvalues[order], analysis.labels(scored.group[order]))
        self._tested = scored.group
        self.converged = analysis.converged

    def _score(self) -> GroupScore:
        analysis, columns = self._analysis, self._columns
        units = analysis.problem.units
        if self.kind == "chi2" and len(columns) >= units - 1:
            raise OptionError(
                f"The chi2 statistic cannot test {len(columns):,} columns with {units:,.0f} "
                "independent rows or clusters. Use statistic='max'."
            )
        kept = np.array([analysis.reasons.get(k) in cautions.TESTABLE for k in columns.tolist()])
        scored = None
        if kept.any():
            standard = (self._null * analysis.scaling.scale[columns])[kept]
            scored = GroupScore(analysis.covariance, columns[kept], standard)
            kept[kept] = scored.identified
        if scored is None or not kept.any():
            raise DataError(
                f"None of {listing(self.names)} is estimable: each is constant, seen once or "
                "explained by other columns. Test other columns, or remove their copies."
            )
        if not kept.all():
            left = listing(list(analysis.labels(columns[~kept])))
            self._notes.append(f"Left out of the joint test as not estimable: {left}.")
            warn(f"{self._notes[0]} Remove them from the group.", DataWarning)
        if not scored.converged:
            analysis.unfinished(listing(self.names), at_null=True)
        return scored

    @cached_property
    def _effects(self) -> Effects:
        return self._analysis.effects(self._columns)

    @property
    def estimate(self) -> pd.Series:
        """The one-step estimates."""
        return pd.Series(self._effects.value, self.names)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self._effects.error, self.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Two-sided intervals, each at its own level."""
        multiple = self._analysis.quantile(check_probability("alpha", alpha) / 2)
        return self._analysis.intervals(self._effects, multiple)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return self._analysis.covariance_of(self._effects)

    def conf_region(self, alpha: float = 0.05) -> Ellipsoid:
        """The joint confidence region of section 2.4, for a few estimable columns."""
        analysis, count = self._analysis, len(self.names)
        if count >= analysis.problem.units - 1 or self.estimate.isna().any():
            raise OptionError(
                f"{listing(self.names)} have no confidence region: it needs a few columns, all "
                "estimable. Use conf_int(simultaneous=True) on the results."
            )
        tail, df = check_probability("alpha", alpha), analysis.covariance.df
        critical = distributions.quadratic_quantile(tail, count, df)
        return Ellipsoid(self.estimate, self.cov_params(), critical)

    def __repr__(self) -> str:
        analysis = self._analysis
        values = f"{self._null[0]:g}" if np.ptp(self._null) == 0 else "the given values"
        rival = f"at least one {text.RELATIONS[self.alternative]} {values}"
        if self.df is None:
            scaled = "rescaled" if self._rescale else "unscaled"
            reference = f"{scaled} maximum, multiplier bootstrap with {self._draws:,} draws"
        else:
            reference = text.quadratic_distribution(self.df, analysis.covariance.df)
        facts = [
            ("null", f"{listing(self.names)} = {values}, against {rival}"),
            ("statistic", f"{self.statistic:.3f}, {reference}"),
            ("p-value", text.probability(self.pvalue)),
        ]
        if len(self.drivers):
            facts.append(("driven by", listing(list(self.drivers.index), most=8)))
        elif self.pvalue <= 0.05:
            facts.append(
                ("largest score", repr(analysis.names[self._tested[self._leading.argmax()]]))
            )
        notes = [*analysis.notes, *self._notes, *diagnostics.doubts(analysis)]
        return text.report("Joint decorrelated score test", [*facts, _model_line(analysis)], notes)
