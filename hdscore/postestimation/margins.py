"""Average marginal effects with their tests and intervals, pooled over any imputations.

``margin_terms.py`` says which effects there are, and ``margin_paths.py`` makes each a function of
one decorrelated estimate, its key θ. Under normal tails, tests and intervals are the delta
method's. Under corrected tails an interval carries that of θ over, and adds the error of the other
coefficients, as in the method of variance estimates recovery.

An effect is *simple* if every row's gap is a multiple of θ, and all the multiples have one sign. It
is then 0 just when θ is, and keeps the test of θ. Any other effect's test inverts its interval.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients, Estimates, ScoreEstimates
from hdscore.analysis.support import Question
from hdscore.design.scenarios import Scenarios
from hdscore.imputation import pooling
from hdscore.inference.adaptive import Adaptive
from hdscore.inference.one_step import MovedEstimates
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index, Mask, mask_of
from hdscore.numerics.roots import falling_roots
from hdscore.postestimation.margin_paths import Change, Paths, Site, along, scenarios_of
from hdscore.postestimation.margin_terms import Catalogue, Effect, Point
from hdscore.projection.decorrelated import UNFINISHED
from hdscore.record import TailsUsed

MARGINS = Question("get_margeff()", about_means=True)

_USUAL_TAIL = 0.025  # that of the intervals which are computed with the estimates
_ON_THE_WAY = 0.25, 0.5, 0.75  # shares of the move that takes an effect to 0
_NOWHERE = "The form of the model makes it 0 at these values, whatever the data."


class Request(NamedTuple):
    """The arguments of :meth:`hdscore.Results.get_margeff`. ``at`` has any chosen values."""

    at_mean: bool
    at: Mapping[Any, Any] | None
    dummy: bool
    through_terms: bool


class Batch(NamedTuple):
    """Some effects at one point, with their keys in each copy of the data and pooled."""

    places: Index  # among all the effects
    sites: list[Site]
    effects: list[Effect]
    parts: list[ScoreEstimates]
    rows: list[sparse.csr_array]
    keys: Estimates
    simple: Mask

    def paths(self, copy: int) -> Paths:
        return self.sites[copy].paths(self.effects, self.parts[copy], self.rows[copy])


class Study:
    """Every effect that a request needs, at each of its points in turn.

    ``reasons`` says, by their places, why some are not estimable.
    """

    def __init__(self, analysis: Analysis, targets: Coefficients, request: Request) -> None:
        self.request, self.df, self.seed = request, targets.df, targets.seed
        columns = analysis.variables.in_model(targets.positions)
        panel, absorption = analysis.variables.model.design.panel, analysis.absorption
        absorbed = absorption.absorbed if panel and absorption else None
        catalogue = Catalogue(scenarios := scenarios_of(analysis.copies[0], False), absorbed)
        self.plan = catalogue.plan(columns, request.through_terms)
        self.points = self._points(catalogue)
        self.averages = analysis.averages(targets.positions)

        # A large factor that was absorbed for speed is needed again if it is to be set.
        keys = {effect.key for effect in self.plan.effects if effect.key is not None}
        products = scenarios.products_of([*keys, *self.points[0]])
        used = [j for product in products for j in product.columns if j < scenarios.width]
        self.analysis, positions = analysis.holding(np.append(columns, used).astype(np.intp))
        self.targets = pd.Index(positions[: len(columns)])
        self._by_copy = [k.coefficients(self.targets.to_numpy()) for k in self.analysis.copies]

        count = len(self.plan.effects) * len(self.points)
        self.value, self.error, self.statistic, self.missing = np.full((4, count), np.nan)
        self.reasons: dict[int, str] = {}
        self.batches: list[Batch] = []
        self.corrected = self.analysis.record[TailsUsed].name != "normal"
        copies = [scenarios_of(copy, request.at_mean) for copy in self.analysis.copies]
        with self.analysis.threads():
            for k in range(len(self.points)):
                sites = [
                    self._site(*pair, k) for pair in zip(self.analysis.copies, copies, strict=True)
                ]
                self._add_batches(sites, k * len(self.plan.effects))
        self._bounds: dict[float, Array] = {}
        self.bounds(_USUAL_TAIL)
        self.without_slope = sorted(copies[0].without_slope)

    @property
    def has_functions(self) -> bool:
        """Whether some key is more than a coefficient."""
        return any(not isinstance(batch.parts[0], Coefficients) for batch in self.batches)

    # What a study of another mean changes

    def _points(self, catalogue: Catalogue) -> list[Point]:
        return [{}] if self.request.at is None else catalogue.points(self.request.at)

    def _site(self, copy: Analysis, scenarios: Scenarios, number: int) -> Site:
        """One copy of the data at the point of this ``number``."""
        request = self.request
        return Site(copy, scenarios, self.points[number], request.through_terms, request.dummy)

    def _inference(self, batch: Batch) -> Inference:
        return Inference(batch)

    def _products(self, analysis: Analysis, chosen: list[tuple[Paths, Mask]]) -> Array:
        """The covariance matrix of some effects of each batch."""
        vectors = np.hstack([paths.directions()[0][:, wanted] for paths, wanted in chosen])
        return analysis.covariance.matrix(along(vectors, analysis))

    # The keys

    def _add_batches(self, sites: list[Site], start: int) -> None:
        """Sort the effects into those of one target's coefficient, and those of a function."""
        effects, X = self.plan.effects, self.analysis.problem.X
        simple, targets = np.ones(len(effects), bool), np.full(len(effects), -1)
        for k, effect in enumerate(effects):
            if effect.key is None:
                columns = self.analysis.variables.in_core(np.array([effect.column]))
            else:
                gap = sites[0].changes(effect)[1]
                simple[k], columns = _is_simple(gap), gap.columns
            if columns is not None and simple[k] and len(columns) == 1:
                targets[k] = self.targets.get_loc(columns[0]) if columns[0] in self.targets else -1
        size = len(sites) * max(16 * X.n, 4 * X.d)
        for which in (np.flatnonzero(targets >= 0), np.flatnonzero(targets < 0)):
            for t in (which[block] for block in memory.blocks(len(which), size)):
                chosen = [effects[k] for k in t]
                if targets[t[0]] >= 0:
                    parts, rows, reasons = self._coefficients(targets[t], sites[0])
                else:
                    parts, rows, reasons = self._functions(chosen, sites)
                self.reasons |= {start + int(t[k]): reason for k, reason in reasons.items()}
                if len(live := np.flatnonzero(~mask_of(list(reasons), len(t)))):
                    parts, rows = [part[live] for part in parts], [row[live] for row in rows]
                    chosen, keys = [chosen[k] for k in live], pooling.pool(parts)
                    given = sites, chosen, parts, rows, keys, simple[t[live]]
                    self.batches.append(Batch(start + t[live], *given))

    def _coefficients(
        self, targets: Index, site: Site
    ) -> tuple[list[ScoreEstimates], list[sparse.csr_array], dict[int, str]]:
        """The keys that are targets of the fit, their weights, and why any are not estimable."""
        parts: list[ScoreEstimates] = [part[targets] for part in self._by_copy]
        positions, count = self.targets.to_numpy()[targets], len(targets)
        entries = np.ones(count), positions, np.arange(count + 1)
        rows = sparse.csr_array(entries, shape=(count, self.analysis.problem.X.d))
        lost = np.flatnonzero(np.isnan([part.value for part in parts]).any(axis=0)).tolist()
        reasons = {k: self.analysis.log.reasons[int(positions[k])] for k in lost}
        if reason := self._unreachable(site):
            reasons = dict.fromkeys(range(count), reason) | reasons
        return parts, [rows] * len(parts), reasons

    def _functions(
        self, effects: list[Effect], sites: list[Site]
    ) -> tuple[list[ScoreEstimates], list[sparse.csr_array], dict[int, str]]:
        """The same for keys that are linear functions. Each is decorrelated as a whole."""
        parts, matrices, reasons = [], [], {}
        labels = pd.Index([effect.label for effect in effects])
        for site in sites:
            analysis = site.analysis
            rows = np.zeros((len(effects), analysis.problem.X.d))
            for k, effect in enumerate(effects):
                low, gap = site.changes(effect)
                rows[k, gap.columns] = site.loadings(low, gap)
                if reason := self._unreachable(site) or self._obstacle(rows[k], gap):
                    reasons[k] = reason
            rows *= analysis.variables.usable
            # A function's scale is arbitrary, and one that has no estimate needs a stand-in.
            rows[list(reasons)] = np.eye(1, rows.shape[1], int(analysis.problem.usable.argmax()))
            sizes = np.linalg.norm(rows, axis=1)
            rows /= sizes[:, None]
            core = analysis.tails.refine(analysis.estimate(rows))
            if self.averages and isinstance(method := analysis.method, Adaptive):
                each = (core[np.array([k])] for k in range(len(rows)))
                pairs = zip(rows, each, strict=True)
                moves = [method.allowed_for_function(analysis.tails, *pair) for pair in pairs]
                core = MovedEstimates.of(core, moves)
            for k in np.flatnonzero(np.isnan(core.value)).tolist():
                reasons.setdefault(k, cautions.EXPLAINED)
            for k in np.flatnonzero(analysis.covariance.unmeasured(core.decorrelated)).tolist():
                reasons.setdefault(k, cautions.ONE_CLUSTER)
            if (unfinished := core.decorrelated.status == UNFINISHED).any():
                analysis.log.unfinished([], what=f"the effect of {labels[unfinished][0]!r}")
            parts.append(ScoreEstimates.of(core, analysis.tails, sizes, 0 * sizes, labels=labels))
            matrices.append(sparse.csr_array(rows))
        return parts, matrices, reasons

    def _obstacle(self, row: Array, gap: Change) -> str:
        """Why a linear function of the coefficients has no estimate, if it has none."""
        analysis, names = self.analysis, self.analysis.variables.names
        if not row.any():
            return _NOWHERE
        reasons = analysis.log.reasons
        known = [j for j in gap.columns.tolist() if j in reasons]
        # A column that is seen once is fitted all the same, and may be a small part of an average.
        lost = [j for j in known if not analysis.variables.scaling.single_row[j]]
        lost = [
            j for j in lost if reasons[j] != cautions.EXPLAINED or not analysis.problem.usable[j]
        ]
        if lost := known if len(known) == len(gap.columns) else lost:
            return f"It needs the coefficient of {names[lost[0]]!r}. {reasons[lost[0]]}"
        return ""

    def _unreachable(self, site: Site) -> str:
        """Why the means at the chosen values have no estimate, if effects depend on them."""
        columns, variables = site.chosen.columns, self.analysis.variables
        empty = columns[variables.scaling.constant[columns]]
        if site.linear or not site.point or not len(empty):
            return ""
        return (
            f"The chosen values need the coefficient of {variables.names[empty[0]]!r}, but that "
            "column is constant in the data. Choose other values, or merge levels."
        )

    # Inference

    def bounds(self, tail: float) -> Array:
        """The lower and upper bounds. The first call also finds the estimates and their tests."""
        if tail not in self._bounds:
            out = np.full((len(self.value), 2), np.nan)
            with self.analysis.threads():
                for batch in self.batches:
                    found = self._inference(batch)
                    out[batch.places] = found.bounds(tail, self.corrected)
                    if not self._bounds:
                        self.value[batch.places] = found.value
                        self.error[batch.places] = found.error
                        self.statistic[batch.places] = found.statistics(self.corrected)
                        self.missing[batch.places] = batch.keys.missing_information
            self._bounds[tail] = out
        return self._bounds[tail]

    def covariance(self, places: Index) -> Array:
        """With imputations, the correlations are those in the first completed copy."""
        analysis, out = self.analysis.copies[0], np.full((len(places), len(places)), np.nan)
        wanted = mask_of(places, len(self.value))
        if batches := [batch for batch in self.batches if wanted[batch.places].any()]:
            with analysis.threads():
                matrix = self._products(analysis, [(k.paths(0), wanted[k.places]) for k in batches])
            found = pd.Index(np.concatenate([k.places[wanted[k.places]] for k in batches]))
            live = np.flatnonzero((order := found.get_indexer(places)) >= 0)
            correlations = distributions.correlation_matrix(matrix)[
                np.ix_(order[live], order[live])
            ]
            errors = self.error[places[live]]
            out[np.ix_(live, live)] = correlations * np.outer(errors, errors)
        return out

    # The tables

    def table(self, effects: Index, labels: list[str]) -> Margins:
        """Some of the plan's effects at every point, under these labels."""
        starts = len(self.plan.effects) * np.arange(len(self.points))
        places = (starts[:, None] + effects).ravel()
        where = [", ".join(f"{k}={_shown(v)}" for k, v in point.items()) for point in self.points]
        found = Margins(
            labels=pd.Index([f"{k} at {point}" if point else k for point in where for k in labels]),
            value=self.value[places],
            error=self.error[places],
            df=self.df,
            missing_information=self.missing[places] if self.analysis.copies[1:] else None,
            seed=self.seed,
            study=self,
            places=places,
        )
        found.statistic = self.statistic[places]
        return found


@dataclass(eq=False, repr=False, kw_only=True)
class Margins(Estimates):
    """The marginal effects at some ``places`` of a study."""

    study: Study
    places: Index

    def _parts(self, which: Index) -> dict[str, Any]:
        return super()._parts(which) | {"places": self.places[which]}

    def bounds(self, tail: float) -> Array:
        return self.study.bounds(tail)[self.places]

    def covariance(self) -> Array:
        return self.study.covariance(self.places)


class Inference:
    """The estimates of a batch, pooled over the copies, and their tests and bounds."""

    def __init__(self, batch: Batch) -> None:
        self.keys, self.simple = batch.keys, batch.simple
        self.paths = [batch.paths(copy) for copy in range(len(batch.sites))]
        values = np.array([paths.effects(paths.keys.value) for paths in self.paths])
        variance, apart, signs = np.mean([paths.variances() for paths in self.paths], axis=0)
        if (missing := self.keys.missing_information) is not None:
            between = values.var(axis=0, ddof=1) / np.maximum(variance, TINY)
            growth = np.maximum(1 + pooling.growth(between, len(values), 1.0), 1 / (1 - missing))
            variance, apart = variance * growth, apart * growth
        self.value, self.error = values.mean(axis=0), np.sqrt(np.maximum(variance, TINY))
        self.apart, self.signs = np.sqrt(apart), np.where(signs < 0, -1.0, 1.0)

    def bounds(self, tail: float, corrected: bool) -> Array:
        keys, multiples = self.keys, self.keys.wald_multiples(tail)
        reach = multiples * self.error * np.ones((2, 1))
        if corrected:
            ends = keys.bounds(tail).T
            paths = np.array([self._effects(k) for k in np.where(self.signs < 0, ends[::-1], ends)])
            reach = np.hypot(paths - self.value, keys.quantile(tail) * self.apart)
            reach = np.where(self.simple, self._simple_reach(paths, multiples), reach)
        return (self.value + reach * [[-1], [1]]).T

    def _simple_reach(self, paths: Array, multiples: Array) -> Array:
        """How far the bounds of simple effects lie, given the ``paths`` at the bounds of θ.

        The other coefficients multiply such an effect, so their part shrinks with it. Towards 0 the
        two parts are joined on the log scale, so that the interval holds 0 just when θ's does.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios, relative = paths / self.value, multiples * self.apart / self.value
            shrunk = np.hypot(
                paths - self.value, multiples * np.fmin(np.abs(ratios), 1.0) * self.apart
            )
            on_logs = -np.abs(self.value) * np.expm1(-np.hypot(np.log(ratios), relative))
        inward = np.sign(self.value) == [[1], [-1]]
        return np.where(inward & (ratios > 0) & np.isfinite(ratios), on_logs, shrunk)

    def statistics(self, corrected: bool) -> Array:
        keys = self.keys
        out = keys.wald_statistics(self.value / self.error)
        if not corrected:
            return out
        if len(t := np.flatnonzero(self.simple)):
            out[t] = self.signs[t] * keys[t].statistic
        if len(t := np.flatnonzero(~self.simple & (self.value != 0))):
            steps = -np.sign(self.value) * self.signs * keys.error  # which take an effect towards 0

            def moved(which: Index, errors: Array) -> tuple[Array, Array]:
                theta = keys.value[which] + errors * steps[which]
                return theta, np.abs(keys[which].pivots(theta))

            def shortfall(which: Index, errors: Array) -> Array:
                theta, sizes = moved(k := t[which], errors)
                reach = np.hypot(self._effects(theta, k) - self.value[k], sizes * self.apart[k])
                return np.arcsinh((np.abs(self.value[k]) - reach) / self.error[k])

            bracket = np.zeros(len(t)), np.full(len(t), np.inf)
            roots = falling_roots(shortfall, np.abs(self.value / self.error)[t], bracket=bracket)
            if len(t := t[(found := np.isfinite(roots))]):
                # Far out a score statistic can fall again, and an interval ends where it first
                # reaches its level. So the points on the way count too, as far as they exclude 0.
                best = moved(t, roots[found])[1]
                for share in _ON_THE_WAY:
                    theta, sizes = moved(t, share * roots[found])
                    room = self.value[t] ** 2 - (self._effects(theta, t) - self.value[t]) ** 2
                    allowed = np.sqrt(np.maximum(room, 0.0)) / np.maximum(self.apart[t], 1e-150)
                    best = np.maximum(best, np.minimum(sizes, allowed))
                out[t] = np.sign(self.value[t]) * best
        return out

    def _effects(self, theta: Array, which: Index | slice = slice(None)) -> Array:
        """The pooled effects at these values of the pooled keys; infinite where those are."""
        value = self.keys.value[which]
        finite = np.where(np.isfinite(theta), theta, value)
        # A simple key is the same quantity in each copy. Any other has its own weights there.
        shifts = [(k.keys.value[which] - value) * ~self.simple[which] for k in self.paths]
        pairs = zip(self.paths, shifts, strict=True)
        found = np.mean([paths.effects(finite + shift, which) for paths, shift in pairs], axis=0)
        return np.where(np.isfinite(theta) & ~np.isnan(found), found, np.inf)


def _is_simple(gap: Change) -> bool:
    """Whether every row's gap is a multiple of one function, and the multiples have one sign."""
    matrix = gap.matrix
    if gap.offset.any() or not matrix.size:
        return False
    longest = matrix[np.abs(matrix).sum(axis=1).argmax()]
    multiples = matrix @ longest / (longest @ longest)
    left = np.abs(matrix - np.outer(multiples, longest)).max()
    return bool(multiples.min() >= 0 and left <= 1e-7 * np.abs(longest).max())


def _shown(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
