"""The thresholds of an ordinal model, and the marginal effects on the chance of each level.

Both depend on the thresholds, which the fit has profiled out. Their error has two parts. One comes
with the coefficients', since the best thresholds follow the linear predictor η. The other is what
the thresholds would have if η were known, and a ``pull`` is a quantity's derivative in them there.

The chance of lying above the threshold θ is F(η − θ), as in a binary model. So ``margins.py`` does
the work for each threshold, and a level's effect is the difference between those of its two.
"""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import ScoreEstimates, WaldEstimates
from hdscore.design.scenarios import Scenarios
from hdscore.families.ordinal import Ordinal, OrdinalHessian
from hdscore.inference.covariance import SandwichCovariance
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots
from hdscore.numerics.roots import falling_roots
from hdscore.postestimation.margin_paths import Change, Paths, Site
from hdscore.postestimation.margin_terms import Catalogue, Effect, Point
from hdscore.postestimation.margins import Batch, Inference, Margins, Study

# The distances from a key's estimate, in standard errors, at which an effect's path is followed
_DISTANCES = np.array([0.4, 0.8, 1.2, 1.6, 2.0, 2.5, 3.0, 4.0, 6.0, 10.0, 20.0, 50.0])


def origin(analysis: Analysis) -> float:
    """The linear predictor of the data's own columns at their means, where the core's is 0."""
    return float(_centres(analysis) @ analysis.fit.coef)


def in_core(analysis: Analysis) -> Array:
    """The initial fit's thresholds for the core's linear predictor, with the infinite ones."""
    return _hessian(analysis).thresholds


def thresholds(analysis: Analysis) -> WaldEstimates:
    """Those of the initial fit, for the columns as they are. The errors ignore any selection."""
    hessian, fit, labels = _hessian(analysis), analysis.fit, analysis.design.ordered
    centres = np.append(_centres(analysis), _centres(analysis) @ fit.loadings)[fit.basis.index]
    slopes = fit.X.slopes(fit.basis.index, hessian.following[1:-1].T) + centres[:, None]
    vectors = fit.X.dot(fit.basis.index, fit.basis.solve(slopes))
    left, right = _errors(analysis, vectors, np.eye(len(labels) + 1)[:, 1:-1])
    names = [f"{low}/{high}" for low, high in zip(labels, labels[1:], strict=False)]
    value = hessian.thresholds[1:-1] + origin(analysis)
    return WaldEstimates.of(names, value, _matrix(analysis, left, right), analysis.covariance.df)


def _centres(analysis: Analysis) -> Array:
    scaling = analysis.variables.scaling
    return scaling.mean / scaling.scale


def _hessian(analysis: Analysis) -> OrdinalHessian:
    return cast(OrdinalHessian, analysis.fit.solution.point.hessian)


def _errors(analysis: Analysis, vectors: Array, pulls: Array) -> tuple[Array, Array | None]:
    """For errors of the residuals along ``vectors`` and of the thresholds along ``pulls``.

    Under a sandwich it gives the rows' parts of them, and None. Otherwise it gives two arrays whose
    inner products are the covariances.
    """
    covariance, hessian = analysis.covariance, _hessian(analysis)
    steps = hessian.solved(pulls)
    if not isinstance(covariance, SandwichCovariance):
        images = np.vstack([hessian @ vectors, steps])
        return np.vstack([vectors, pulls]), analysis.fit.dispersion * images
    scores = hessian.at_thresholds(hessian.terms.upper, -hessian.terms.lower).T @ steps
    scores -= analysis.problem.loss.row_scores(covariance.point, vectors)
    return scores * covariance.inflation, None


def _matrix(analysis: Analysis, left: Array, right: Array | None) -> Array:
    return analysis.problem.products(left) if right is None else left.T @ right


def _variances(analysis: Analysis, left: Array, right: Array | None) -> Array:
    return analysis.problem.variances(left) if right is None else column_dots(left, right)


# Marginal effects


class _AboveThreshold(Site):
    """Where the mean is the chance of lying above one ``threshold``, and η is measured from it."""

    def __init__(self, site: Site, threshold: int) -> None:
        vars(self).update(vars(site))
        self.threshold, self.following = threshold, _hessian(site.analysis).following[threshold]
        self.mean, self.linear = cast(Ordinal, site.analysis.problem.family).cumulative, False
        self.eta = site.eta - in_core(site.analysis)[threshold]

    def at_rows(self, values: Array) -> Array:
        return super().at_rows(values) - self.following @ values

    def from_rows(self, weights: Array) -> Array:
        return super().from_rows(weights) - np.outer(self.following, weights.sum(axis=0))


class _AtLevel(Site):
    """Where the mean is the chance of one ``level``."""

    level: int

    @cached_property
    def sides(self) -> list[tuple[float, _AboveThreshold]]:
        """Its finite thresholds, each with the sign that the chance of lying above it takes."""
        count = len(self.analysis.design.ordered)
        pairs = (1.0, self.level), (-1.0, self.level + 1)
        return [(sign, _AboveThreshold(self, k)) for sign, k in pairs if 0 < k < count]

    @property
    def share_variance(self) -> float:
        """The variance of the level's share of the rows, over the square of that share."""
        sample = self.analysis.problem.sample
        weights = sample.weights * (sample.y == self.level)
        relative = np.sum(weights**2 / sample.counts) / weights.sum() ** 2
        return float(relative * (1 - weights.sum() / sample.weights.sum()))

    def loadings(self, low: Change | None, gap: Change) -> Array:
        """Rows count by the slope of the level's chance. The key rises with η, whatever that is."""
        eta = self.eta if low is None else self.eta + low.times(self.coef) + gap.times(self.coef)
        cuts = in_core(self.analysis)[self.level : self.level + 2]
        densities = cast(Ordinal, self.analysis.problem.family).density(eta - cuts) + TINY
        lower, upper = gap.means(self.shares[:, None] * densities).T
        slopes, rising = lower - upper, lower + upper
        return slopes * np.sign(slopes @ rising) if slopes @ rising else rising

    def paths(self, effects: list[Effect], keys: ScoreEstimates, rows: sparse.csr_array) -> Paths:
        return _LevelPaths(self, effects, keys, rows)


class _LevelPaths(Paths):
    """The effects on a level's chance, from those at its thresholds."""

    def __init__(
        self, site: _AtLevel, effects: list[Effect], keys: ScoreEstimates, rows: sparse.csr_array
    ) -> None:
        self.keys, self.analysis = keys, site.analysis
        self.sides = [(sign, k.threshold, Paths(k, effects, keys, rows)) for sign, k in site.sides]
        self.vectors = self.sides[0][2].vectors

    def effects(self, theta: Array, which: Index | slice = slice(None)) -> Array:
        return np.sum([sign * paths.effects(theta, which) for sign, _, paths in self.sides], axis=0)

    def directions(self) -> tuple[Array, Array]:
        return self.parts[:2]

    @cached_property
    def parts(self) -> tuple[Array, Array, Array]:
        """The two arrays of :meth:`Paths.directions`, and the pulls on the thresholds."""
        vectors, direct = np.zeros(self.vectors.shape), np.zeros(len(self.keys))
        pulls = np.zeros((len(in_core(self.analysis)), len(direct)))
        for sign, threshold, paths in self.sides:
            found = paths.directions()
            vectors, direct = vectors + sign * found[0], direct + sign * found[1]
            pulls[threshold] = -sign * paths.derivatives()[0].sum(axis=0)
        return vectors, direct, pulls

    def variances(self) -> tuple[Array, Array, Array]:
        (variance, apart, signs), (vectors, _, pulls) = super().variances(), self.parts
        whole, without = (
            _variances(self.analysis, *_errors(self.analysis, vectors, k))
            for k in (pulls, 0 * pulls)
        )
        added = whole - without
        return np.maximum(variance + added, TINY), np.maximum(apart + added, 0.0), signs


class _OnLevel(Inference):
    """An effect on a rare level is proportional to its share, which a few rows estimate.

    A share that is too small by chance has too small a variance as well. So the bound that lies
    away from 0 takes the variance that the share would have there, as Wilson's interval does.
    """

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.share_variance = np.mean([cast(_AtLevel, k).share_variance for k in batch.sites])

    def bounds(self, tail: float, corrected: bool) -> Array:
        found = self._at_estimated_share(tail)
        half = self.keys.quantile(tail) ** 2 * self.share_variance * np.abs(self.value) / 2
        outer = np.arange(len(found)), 1 * (self.value > 0)
        reach = half + np.hypot(half, found[outer] - self.value)
        found[outer] = self.value + np.where(self.value > 0, reach, -reach)
        return found

    def _at_estimated_share(self, tail: float) -> Array:
        return super().bounds(tail, corrected=True)


class _Turning(_OnLevel):
    """For a middle level, whose chance first rises with η and then falls.

    An effect need not be monotone in its key. So its interval takes in the whole of its path over
    the key's interval, and not just the two ends. The test inverts that interval.
    """

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        keys = self.keys
        sizes, changes = np.zeros(
            (2, 2, len(_DISTANCES) + 1, len(keys))
        )  # sides × points × effects
        for side, sign in enumerate((-1, 1)):
            for k, distance in enumerate(_DISTANCES, 1):
                theta = keys.value + sign * distance * keys.error
                sizes[side, k] = np.abs(keys.pivots(theta))
                changes[side, k] = self._effects(theta) - self.value
        self.sizes = np.maximum.accumulate(sizes, axis=1)
        self.farthest = np.maximum.accumulate([-changes, changes], axis=2)  # down, and then up

    def _at_estimated_share(self, tail: float) -> Array:
        every = np.arange(len(self.value))
        quantiles = np.broadcast_to(self.keys.quantile(tail), len(every))
        down, up = (self._reach(every, 0 * every + way, quantiles) for way in (0, 1))
        return np.column_stack([self.value - down, self.value + up])

    def statistics(self, corrected: bool) -> Array:
        towards_zero, sizes = 1 * (self.value < 0), np.abs(self.value)

        def shortfall(t: Index, quantiles: Array) -> Array:
            return np.arcsinh(
                (sizes[t] - self._reach(t, towards_zero[t], quantiles)) / self.error[t]
            )

        bracket = np.zeros(len(sizes)), np.full(len(sizes), np.inf)
        roots = falling_roots(shortfall, sizes / self.error, bracket=bracket)
        return np.sign(self.value) * np.where(np.isfinite(roots), roots, sizes / self.error)

    def _reach(self, which: Index, ways: Index, quantiles: Array) -> Array:
        """How far some effects' intervals go down (0) or up (1), at these quantiles."""
        along_key = [
            max(
                np.interp(q, self.sizes[side, :, t], self.farthest[way, side, :, t])
                for side in (0, 1)
            )
            for t, way, q in zip(which, ways, quantiles, strict=True)
        ]
        return np.hypot(along_key, quantiles * self.apart[which])


class LevelStudy(Study):
    """Every effect on the chance of each level in turn, at each of the request's points."""

    def _points(self, catalogue: Catalogue) -> list[Point]:
        self.labels = catalogue.scenarios.design.ordered
        return [point for point in super()._points(catalogue) for _ in self.labels]

    def levels(self, places: Index) -> Index:
        """The level of the effect at each of some places."""
        return places // len(self.plan.effects) % len(self.labels)

    def _site(self, copy: Analysis, scenarios: Scenarios, number: int) -> Site:
        request = self.request
        site = _AtLevel(copy, scenarios, self.points[number], request.through_terms, request.dummy)
        site.level, site.linear = number % len(self.labels), False
        return site

    def _inference(self, batch: Batch) -> Inference:
        if not self.corrected:
            return Inference(batch)
        in_the_middle = len(cast(_AtLevel, batch.sites[0]).sides) == 2
        return _Turning(batch) if in_the_middle else _OnLevel(batch)

    def _products(self, analysis: Analysis, chosen: list[tuple[Paths, Mask]]) -> Array:
        parts = [(cast(_LevelPaths, paths).parts, wanted) for paths, wanted in chosen]
        vectors, pulls = (np.hstack([part[k][:, wanted] for part, wanted in parts]) for k in (0, 2))
        return _matrix(analysis, *_errors(analysis, vectors, pulls))

    def table(self, effects: Index, labels: list[str]) -> Margins:
        found, names = super().table(effects, labels), labels * len(self.points)
        found.labels = pd.Index(
            f"{name}[{self.labels[level]}]{label.removeprefix(name)}"
            for name, level, label in zip(
                names, self.levels(found.places), found.labels, strict=True
            )
        )
        return found
