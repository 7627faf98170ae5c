"""Rao's score test that a term has the same effect at every threshold of an ordinal model.

The alternative gives each of the term's columns a coefficient for each of the K − 1 thresholds, so
a column has K − 2 degrees of freedom. The scores are taken at the initial fit, less their
projection on those of the thresholds, the fitted columns and the term's own common effects. Their
variance is Fisher's information, since a rare level would make the observed one noisy.

A *direction* is an array of rows × thresholds, which says how far each threshold moves in each row.
Its *outcomes* are rows × levels: the score that the row would have at each level. Both have a last
axis for several directions. As in ``families/ordinal.py``, the infinite thresholds are included.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from hdscore import constants
from hdscore.analysis.analysis import Analysis
from hdscore.exceptions import OptionError
from hdscore.families.ordinal import OrdinalHessian, OrdinalLoss
from hdscore.imputation.pooling import pooled_pvalues
from hdscore.inference.covariance import SandwichCovariance
from hdscore.inference.saddlepoint_tails import SaddlepointTails
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index, inverse_roots
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.cgf import Drawn

# The global test is a joint one within these limits. Its cost grows with the square of its df.
_UNITS_PER_DF, _MOST_JOINT_DF = 4, 200
_FEWEST_ROWS = 5  # as for a cell in any χ² test


class Tested(NamedTuple):
    """A χ² statistic, which is NaN if it has no degrees of freedom."""

    statistic: float
    df: int
    p_value: float


def table(analysis: Analysis, targets: Index) -> tuple[pd.DataFrame, bool]:
    """The tests of the terms that hold ``targets``, and last the global one.

    With it comes whether that is their joint test. If they are too many, it is the smallest p-value
    with Bonferroni's correction.
    """
    levels, wanted = len(analysis.design.ordered), set(targets.tolist())
    if levels < 3:
        raise OptionError(
            f"The response {analysis.design.response_name!r} has two levels and so one threshold, "
            "which leaves no proportional odds to test."
        )
    terms = {k: np.array(v) for k, v in analysis.variables.terms.items() if wanted.intersection(v)}
    every = np.concatenate(list(terms.values()))
    most = min(analysis.problem.units / _UNITS_PER_DF, _MOST_JOINT_DF)
    joint = len(terms) == 1 or len(every) * (levels - 2) <= most
    with analysis.threads():
        copies = [_Scores(copy) for copy in analysis.copies]
        rows = [_pooled([copy.test(k) for copy in copies]) for k in terms.values()]
        if joint and len(terms) > 1:
            rows.append(_pooled([copy.test(every) for copy in copies]))
        else:
            live = [row for row in rows if row.df] or rows
            least = min(live, key=lambda row: row.p_value)
            rows.append(least._replace(p_value=min(least.p_value * len(live), 1.0)))
    return pd.DataFrame(rows, pd.Index([*terms, "Global"], name="term")), joint


def _pooled(tests: list[Tested]) -> Tested:
    """The test from those in the completed copies of the data."""
    df = min(test.df for test in tests)
    if len(tests) == 1 or not df:
        return min(tests, key=lambda test: test.df)
    pvalue = float(pooled_pvalues(np.array([test.p_value for test in tests]), df, 1.0))
    return Tested(float(chdtri(df, max(pvalue, TINY))), df, pvalue)


def _testable(counts: Array, corrected: bool) -> Index:
    """The middle levels whose two thresholds may have different coefficients.

    A rare level can show almost nothing, and its skewed score would lower the corrected statistic.
    So a level needs a few rows in it, below it and above it, unless no level has them.
    """
    middle, below = np.arange(1, len(counts) - 1), np.cumsum(counts) - counts
    enough = np.min([counts, below, counts.sum() - below - counts], axis=0)[middle] >= _FEWEST_ROWS
    return middle[enough] if corrected and enough.any() else middle


class _Scores:
    """The scores of directions at the initial fit of one copy of the data."""

    def __init__(self, analysis: Analysis) -> None:
        self.problem, self.covariance = problem, covariance = analysis.problem, analysis.covariance
        self.corrected = isinstance(analysis.tails, SaddlepointTails)
        loss, point, sample = cast(OrdinalLoss, problem.loss), covariance.point, problem.sample
        hessian = cast(OrdinalHessian, point.hessian)
        self.codes, self.levels, self.trace = loss.codes, len(loss.present), hessian.trace
        given = point.eta[:, None], hessian.thresholds[None]
        by_level = [loss.terms(*given, level)[:3] for level in range(self.levels)]
        self.chances, self.upper, self.lower = np.concatenate(by_level, axis=1).transpose(0, 2, 1)
        # Under a sandwich a weight multiplies a row's score. Otherwise it counts the row's trials.
        self.trials = sample.counts if covariance.robust else sample.weights
        self.expected = sample.weights[:, None] * self.chances

        # A column's first direction moves every threshold, and each other those above some level.
        tested = _testable(np.bincount(loss.codes, sample.counts), self.corrected)
        self.patterns = 1.0 * (np.arange(self.levels + 1)[:, None] > np.append(0, tested))

        self.fitted = analysis.fit.whitened()
        self.inner = np.eye(self.levels + 1)[None, :, 1:-1]  # moves each finite threshold alone
        cross = self._on_nuisance(self._outcomes(self.inner))
        variances = np.sum(self.expected * (self.upper - self.lower) ** 2, axis=1)
        of_columns = np.vstack(
            [cross[self.levels - 1 :].T, self.fitted.T * variances @ self.fitted]
        )
        self.root = distributions.whitening(np.hstack([cross, of_columns]))

    def test(self, columns: Index) -> Tested:
        """The test of some columns together."""
        outcomes = self._efficient(columns)
        if not (df := outcomes.shape[2]):
            return Tested(np.nan, 0, np.nan)
        weights, covariance = self.problem.sample.weights, self.covariance
        by_row = weights[:, None] * outcomes[np.arange(len(weights)), self.codes]
        pvalues = []
        if self.corrected or not covariance.robust:
            pvalues.append(chdtrc(df, self._modelled_form(outcomes, by_row.sum(axis=0))))
        if isinstance(covariance, SandwichCovariance):
            pvalues.append(self._sandwich_pvalue(by_row, covariance))
        pvalue = float(max(pvalues))
        return Tested(float(chdtri(df, max(pvalue, TINY))), df, pvalue)

    def _efficient(self, columns: Index) -> Array:
        """Orthonormal outcomes for the columns' departures, net of everything that is estimated."""
        values, count = self.problem.X.take(columns), self.levels - 1
        size = 40.0 * self.chances.size * count * len(columns)
        memory.require(size, "The test of proportional odds", "Fit with fewer targets.")
        directions = self.patterns[:, :, None] * values[:, None, None, :]
        directions = directions.reshape(len(values), self.levels + 1, -1)
        coef = self.root @ (self.root.T @ self._on_nuisance(self._outcomes(directions)))
        directions -= self.inner @ coef[:count] + (self.fitted @ coef[count:])[:, None]
        outcomes = self._outcomes(directions).reshape(self.chances.size, -1)
        common, departures = outcomes[:, : len(columns)], outcomes[:, len(columns) :]
        common = self._orthonormal(common)
        departures = departures - common @ (common.T * self.expected.ravel() @ departures)
        return self._orthonormal(departures).reshape(*self.chances.shape, -1)

    def _orthonormal(self, outcomes: Array) -> Array:
        gram = outcomes.T * self.expected.ravel() @ outcomes
        root = inverse_roots(gram, SPANNED * self.trace)
        return outcomes @ root[:, root.any(axis=0)]

    def _outcomes(self, directions: Array) -> Array:
        upper, lower = self.upper[:, :, None], self.lower[:, :, None]
        return upper * directions[:, 1:] - lower * directions[:, :-1]

    def _on_nuisance(self, outcomes: Array) -> Array:
        """The covariances of scores with those of the thresholds, and then of the columns."""
        upper, lower = (
            (self.expected * k)[:, :, None] * outcomes for k in (self.upper, self.lower)
        )
        pulls = upper[:, :-1] - lower[:, 1:]
        return np.vstack([pulls.sum(axis=0), self.fitted.T @ pulls.sum(axis=1)])

    def _modelled_form(self, outcomes: Array, scores: Array) -> float:
        """The quadratic form in the ``scores`` if the rows are independent and follow the model.

        It is the square of one score, along the best combination, which takes its saddlepoint tail.
        """
        multiples = self.problem.sample.weights / self.trials
        jumps = (outcomes * multiples[:, None, None]).reshape(self.chances.size, -1)
        means = (self.trials[:, None] * self.chances).ravel()
        best = np.linalg.solve(jumps.T * means @ jumps, scores)
        form = float(scores @ best) / self.covariance.fit.dispersion
        if not self.corrected or form < constants.UNCORRECTED_DEVIATE**2:
            return form
        chances, ones = self.chances.reshape(-1, 1), np.ones(len(means))
        cgf = Drawn(jumps @ best[:, None], self.trials[:, None], chances, 0 * chances, ones)
        return min(form, float(cgf.deviates(np.zeros(1, np.intp), np.sqrt([form]))[0]) ** 2)

    def _sandwich_pvalue(self, by_row: Array, covariance: SandwichCovariance) -> float:
        """Hotelling's test that the units' scores have the mean 0."""
        scores, weights = by_row.sum(axis=0), self.problem.sample.weights
        centred = by_row - np.outer(weights / weights.sum(), scores)
        matrix = self.problem.products(centred * covariance.inflation)
        form, rank = distributions.quadratic_form(scores, matrix)
        return distributions.hotelling_pvalue(
            form, rank, min(covariance.df, self.problem.units - 1)
        )
