"""Marginal effects in one copy of the data, as functions of the quantity that each rests on.

An effect is a mean over the rows of μ(η + gap) − μ(η), or of μ′(η) · gap for a slope. Here μ is the
mean response, and η a row's linear predictor at the reference level and at any chosen values. The
gap is linear in the coefficients of all the columns that the variable moves.

The *key* θ of an effect is the mean of its gap: a single coefficient, or a linear function of
several. It is estimated like any target, along its own decorrelated residual r. When θ moves, the
fit follows along r, and so the effect is a function of θ. The rest of its error comes from the
other fitted coefficients, by the delta method. Arrays over the rows have a column for each effect.
"""

from __future__ import annotations

import itertools
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import ScoreEstimates
from hdscore.design.scenarios import Cells, Key, Scenarios
from hdscore.exceptions import OptionError
from hdscore.families.family import highest_predictor
from hdscore.numerics.arrays import TINY, Array, Index, column_dots
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.columns import DenseColumns
from hdscore.postestimation.margin_terms import Effect, Point
from hdscore.projection.decorrelated import Decorrelated

_STEP = 1e-3  # in η, for the differences that give the mean's derivatives


def population_shares(analysis: Analysis) -> Array:
    """Each row's share of the observations. Trials count, and precisions do not."""
    design, sample = analysis.design, analysis.problem.sample
    # A proportion's weight is its number of trials, as in statsmodels and R.
    binomial = analysis.problem.family.capabilities.response == "binary"
    trials = binomial and design.trials is None and np.any(design.y % 1)
    counted = design.sampled or design.var_weights is None or trials
    weights = sample.weights if counted else sample.weights / design.var_weights
    return weights / weights.sum()


def scenarios_of(analysis: Analysis, at_mean: bool) -> Scenarios:
    """The rows of the user's model, in one copy of the data."""
    variables, shares = analysis.variables, population_shares(analysis) if at_mean else None
    read = partial(_model_columns, analysis)
    return Scenarios(variables.model.design, read, variables.to_design_rows, shares)


def _model_columns(analysis: Analysis, columns: Index) -> Array:
    places = analysis.variables.in_core(columns)
    assert places is not None and analysis.source is not None
    return analysis.source.values(places)


class Change(NamedTuple):
    """What is added to some standardised ``columns`` of the core, and to the offset."""

    columns: Index
    matrix: Array  # rows × columns, with a single row if all are alike
    offset: Array

    def times(self, coef: Array) -> Array:
        """The change in the linear predictor under these coefficients, as a column."""
        return (self.matrix @ coef[self.columns] + self.offset)[:, None]

    def means(self, weights: Array) -> Array:
        """The sums over the rows of each column's change, for each column of ``weights``."""
        if len(self.matrix) == 1:
            return np.outer(self.matrix[0], weights.sum(axis=0))
        return self.matrix.T @ weights


class Site:
    """One copy of the data with the variables of a ``point`` set, where effects are taken."""

    def __init__(
        self, analysis: Analysis, scenarios: Scenarios, point: Point, whole: bool, discrete: bool
    ) -> None:
        """With ``whole``, products follow the means. Without ``discrete``, levels have slopes."""
        self.analysis, self.scenarios, self.point = analysis, scenarios, point
        self.discrete, self.at_mean = discrete, scenarios.shares is not None
        self.population, self.mean = population_shares(analysis), analysis.problem.family.mean
        self.shares = np.ones(1) if self.at_mean else self.population
        probe = np.linspace(-3, 3, 7)
        self.linear = np.array_equal(self.mean(probe), probe)
        products = scenarios.products_of(point)
        if self.at_mean and whole:  # a factor by itself is at its mean already
            products = [k for k in scenarios.products if len(k.parts) > 1 or not k.parts[0][1]]
        self.set = scenarios.rows(products, point)
        columns = [j for product in products for j in product.columns]
        self.set |= {j: np.zeros(1) for j in columns if j not in self.set}
        self.chosen = self._change(self.set, scenarios.columns(columns))
        self._reference: tuple[Key | None, Cells, Change | None] = None, {}, None

    @cached_property
    def coef(self) -> Array:
        """The initial fit's coefficients."""
        return self.analysis.fit.coef

    @cached_property
    def eta(self) -> Array:
        """Its linear predictor at the chosen values, as a column."""
        eta = self.analysis.fit.solution.point.eta + self.analysis.problem.sample.offset
        return self.at_rows(eta[:, None]) + self.chosen.times(self.coef)

    def at_rows(self, values: Array) -> Array:
        """Columns of values at the rows over which effects are averaged."""
        return self.population[None] @ values if self.at_mean else values

    def from_rows(self, weights: Array) -> Array:
        """The transpose of :meth:`at_rows`: from weights on those rows to weights on the data's."""
        return self.population[:, None] * weights if self.at_mean else weights

    def paths(self, effects: list[Effect], keys: ScoreEstimates, rows: sparse.csr_array) -> Paths:
        """Some effects here, as functions of their keys."""
        return Paths(self, effects, keys, rows)

    def changes(self, effect: Effect) -> tuple[Change | None, Change]:
        """The change from these rows to the reference level, if any; and from there on."""
        scenarios, key = self.scenarios, effect.key
        is_discrete = self.discrete and effect.levels is not None
        if key is None:
            low = self._change({}, self._present([effect.column])) if is_discrete else None
            return low, self._change({effect.column: np.ones(1)}, {})
        products = scenarios.products_of([key])
        if effect.levels is None or (not self.discrete and self._is_number(effect)):
            return None, self._change(scenarios.slopes(products, key, self.point), {})
        if self._reference[0] != key:  # a factor's levels come together, and share this
            cells = scenarios.rows(products, self.point | {key: effect.levels[0]})
            columns = [j for product in products for j in product.columns]
            low = self._change(cells, self._present(columns)) if is_discrete else None
            self._reference = key, cells, low
        _, reference, low = self._reference
        level = scenarios.rows(products, self.point | {key: effect.levels[1]})
        return low, self._change(level, reference)

    def slope(self, eta: Array) -> Array:
        """The derivative of the mean."""
        if self.linear:
            return np.ones(eta.shape)
        near, far = (self.mean(eta + k * _STEP) - self.mean(eta - k * _STEP) for k in (1, 2))
        return (8 * near - far) / (12 * _STEP)

    def loadings(self, low: Change | None, gap: Change) -> Array:
        """The weights of an effect's key on the columns of its ``gap``.

        Each row counts by the slope of its mean, so the key is proportional to the effect to first
        order.
        """
        eta = self.eta if low is None else self.eta + low.times(self.coef) + gap.times(self.coef)
        weights = self.shares[:, None] * np.maximum(self.slope(eta), 1e-100)
        return gap.means(weights / weights.sum())[:, 0]

    def _is_number(self, effect: Effect) -> bool:
        """Whether an effect with levels is that of a numeric variable of zeros and ones."""
        parts = self.scenarios.parts_of(key := effect.key or 0)
        return isinstance(key, str) and all(self.scenarios.is_smooth(k, key) for k in parts)

    def _present(self, columns: list[int]) -> Cells:
        unset = self.scenarios.columns([j for j in columns if j not in self.set])
        return unset | {j: self.set[j] for j in columns if j in self.set}

    def _change(self, new: Cells, old: Cells) -> Change:
        variables, width = self.analysis.variables, self.scenarios.width
        cells = {j: new.get(j, 0.0) - old.get(j, 0.0) for j in sorted({*new, *old})}
        offset = sum((values for j, values in cells.items() if j >= width), start=np.zeros(1))
        cells = {j: values for j, values in cells.items() if j < width and np.any(values)}
        columns = variables.in_core(np.array(list(cells), np.intp))
        assert columns is not None
        matrix = np.empty((max(map(np.size, cells.values()), default=1), len(cells)), order="F")
        for k, values in enumerate(cells.values()):
            matrix[:, k] = values
        return Change(columns, matrix / variables.spread(columns), np.asarray(offset))


class Paths:
    """Some ``effects`` at a ``site``, as functions of their ``keys``.

    The key of effect k is the sum of the core's coefficients with the weights ``rows[k]``.
    """

    def __init__(
        self, site: Site, effects: list[Effect], keys: ScoreEstimates, rows: sparse.csr_array
    ) -> None:
        self.site, self.keys, self.analysis = site, keys, site.analysis
        fit, decorrelated = site.analysis.fit, keys.core.decorrelated
        self.vectors = decorrelated.vectors()
        # The change in the coefficients that goes with a move of 1 in each key.
        moves = decorrelated.weights[: fit.X.width].toarray() / decorrelated.variance
        moves = moves[: fit.X.d] + fit.loadings @ moves[fit.X.d :]
        weights = rows.T.toarray()
        moves += weights * (1 - column_dots(weights, moves)) / column_dots(weights, weights)

        # η and the gap, each at the initial fit and as it changes with the key.
        shape = len(site.shares), len(effects)
        self.eta, self.gap, self.gap_drift = np.zeros((3, *shape))
        self.eta += site.eta
        self.drift = site.at_rows(self.vectors) / decorrelated.variance
        self.drift += site.chosen.matrix @ moves[site.chosen.columns]
        self.discrete = np.zeros(len(effects), bool)
        lows = []
        for k, effect in enumerate(effects):
            low, gap = site.changes(effect)
            self.gap[:, [k]] = gap.times(site.coef)
            self.gap_drift[:, k] = gap.matrix @ moves[gap.columns, k]
            self.discrete[k] = low is not None
            lows.append(low)
        # A row far out on r would make a mean that grows exponentially explode. A refit would not
        # let it, so rows that stand as they were observed stay near the range of the fit.
        observed = not (site.point or site.at_mean)
        highest = highest_predictor(site.analysis.problem.family, site.eta)
        self.highest = np.where(observed & ~self.discrete, highest, np.inf)
        self.lows: list[tuple[Change, Index]] = []
        for _, group in itertools.groupby(np.flatnonzero(self.discrete), lambda k: id(lows[k])):
            members = np.array(list(group))
            assert (low := lows[members[0]]) is not None
            self.eta[:, members] += low.times(site.coef)
            self.drift[:, members] += low.matrix @ moves[np.ix_(low.columns, members)]
            self.lows.append((low, members))

    def effects(self, theta: Array, which: Index | slice = slice(None)) -> Array:
        """The effects at the places ``which`` if their keys were ``theta``, or NaN on overflow."""
        site, (eta, gap) = self.site, self._at(theta, which)
        if site.linear:
            return site.shares @ gap
        out, discrete = np.empty(len(theta)), self.discrete[which]
        with np.errstate(over="ignore", invalid="ignore"):
            if discrete.any():
                low = eta[:, discrete]
                out[discrete] = site.shares @ (site.mean(low + gap[:, discrete]) - site.mean(low))
            if not discrete.all():
                out[~discrete] = site.shares @ (gap[:, ~discrete] * site.slope(eta[:, ~discrete]))
        return out

    def directions(self) -> tuple[Array, Array]:
        """For each effect, the vector whose product with the residuals is its error.

        With them comes the derivative of each effect in its key, where every row's η is held.
        """
        if self.site.linear:
            direct = self.site.shares @ self.gap_drift
            return direct * self.vectors, direct
        by_row, direct = self.derivatives()
        return direct * self.vectors + self._through_fit(by_row), direct

    def derivatives(self) -> tuple[Array, Array]:
        """Those of each effect in every row's η, and in its key where these are held."""
        site, (eta, gap) = self.site, self._at(self.keys.value, slice(None))
        above = site.slope(eta + gap * self.discrete)
        bend = (site.slope(eta + _STEP) - site.slope(eta - _STEP)) / (2 * _STEP)
        by_row = site.shares[:, None] * np.where(self.discrete, above - site.slope(eta), gap * bend)
        return by_row, site.shares @ (above * self.gap_drift)

    def variances(self) -> tuple[Array, Array, Array]:
        """Each effect's variance, the part that is apart from its key's, and its sign in that."""
        core, (directions, direct) = self.keys.core, self.directions()
        # On one scale, the three variances give the covariance without loss of precision.
        sizes = np.linalg.norm(directions, axis=0) / np.linalg.norm(self.vectors, axis=0) + TINY
        directions = directions / sizes
        both = np.hstack([directions, self.vectors, directions + self.vectors])
        covariance, scored = self.analysis.covariance, along(both, self.analysis)
        if covariance.unmeasured(scored).any():
            raise OptionError(
                "These marginal effects need coefficients that cannot be estimated once a certain "
                "cluster is left out, as when each cluster has a dummy, so cov_type='CR3' has no "
                "variance for them. Fit with another cov_type, or remove those columns."
            )
        variances = covariance.variances(scored)
        variance, alone, summed = variances.reshape(3, -1)
        apart = np.maximum(variance - (summed - variance - alone) ** 2 / (4 * alone + TINY), 0.0)
        if core.moves:  # the key's part grows with its error
            variance = apart + (variance - apart) * (core.error / core.unmoved.error) ** 2
        return variance * sizes**2, apart * sizes**2, np.where(direct < 0, -1.0, 1.0)

    def _at(self, theta: Array, which: Index | slice) -> tuple[Array, Array]:
        """η and the gap once each key has moved to its ``theta``."""
        keys = self.keys
        moves = (theta - keys.origin[which]) / keys.factor[which] - keys.core.initial[which]
        eta = np.minimum(self.eta[:, which] + moves * self.drift[:, which], self.highest[which])
        return eta, self.gap[:, which] + moves * self.gap_drift[:, which]

    def _through_fit(self, by_row: Array) -> Array:
        """The vectors along which the residuals move each sum Σ cᵢηᵢ, for c in ``by_row``.

        They move it through the fitted columns, any absorbed effects, and the key's r.
        """
        site, fit, absorbed = self.site, self.analysis.fit, self.analysis.problem.absorbed
        X, basis, hessian = fit.X, fit.basis, fit.solution.point.hessian
        along_key = column_dots(by_row, self.drift) * self.keys.core.decorrelated.variance
        changed = np.zeros((X.d, by_row.shape[1]))  # the weights that the changed columns add
        changed[site.chosen.columns] = site.chosen.means(by_row)
        for low, members in self.lows:
            changed[np.ix_(low.columns, members)] += low.means(by_row[:, members])
        by_row = site.from_rows(by_row)
        on_basis = np.vstack([changed, fit.loadings.T @ changed])[basis.index]
        out = X.dot(basis.index, basis.solve(on_basis + X.slopes(basis.index, by_row)))
        left = basis.residuals(X, hessian, self.vectors)
        norms, whole = (column_dots(v, hessian @ v) for v in (left, self.vectors))
        beyond = along_key - column_dots(out, hessian @ self.vectors)
        if absorbed is not None:
            absorbed = absorbed.under(hessian.weights() + 1e-100)
            out += absorbed.spread(absorbed.effects(by_row / absorbed.weights[:, None]))
        return out + left * beyond / np.where(norms > SPANNED * whole, norms, np.inf)


def along(vectors: Array, analysis: Analysis) -> Decorrelated:
    """Any vectors over the rows, in the form whose scores a covariance measures."""
    vectors, count = np.asfortranarray(vectors), vectors.shape[1]
    norms = column_dots(vectors, analysis.fit.solution.point.hessian @ vectors)
    identity, status = sparse.eye_array(count, format="csc"), np.zeros(count, np.int8)
    return Decorrelated(DenseColumns(vectors), identity, norms, norms, 0 * norms, status)
