"""Taking a fit to another value of a target, with the nuisance following it.

A test needs the residuals at its null value. A refit for each target and each value would cost too
much, so the linear predictor η is moved along a line, and is refitted only where that is too rough.
The distance by which the target moves is its gap.

With r for the target's decorrelated residual and A for the Hessian of the loss in η, the target's
column is r / rᵀAr + v. A move along the first term is what a refit does to first order. The second,
v, is the nuisance part, which the other columns can take over. Here rᵀAr is called the information.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.families.error_distributions import ErrorDistribution
from hdscore.families.loss import Bounded, Curved, Rows, Straight
from hdscore.fitting.fit import Fit
from hdscore.fitting.newton import refit_at
from hdscore.numerics.arrays import TINY, Array, Index, column_dots, inverse_roots, ramp
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.roots import falling_roots

_ROUNDING = 1e-12  # the share of the information below which nothing of it is known


class Lines(NamedTuple):
    """The vectors r and v of k targets, each n × k. The other fields have k entries."""

    vectors: Array
    nuisance: Array
    information: Array  # rᵀAr
    correction_share: Array  # how far plain estimates and statistics give way to corrected ones
    reach: Array  # the longest move that may need a real refit

    def only(self, which: Index) -> Lines:
        """Some of the decorrelated residuals."""
        return Lines(*(field[..., which] for field in self))


def profile_for(path: Straight, distribution: ErrorDistribution, fit: Fit) -> Profile:
    """The profile that suits a family's path."""
    kinds = {"straight": Profile, "bounded": BoundedProfile, "curved": CurvedProfile}
    return kinds[path.kind](path, distribution, fit)


class Profile:
    """Moves along r, as a refit does to first order. For least squares that is exact."""

    exact = True
    one_step = True  # one Newton step reaches the root of the score

    def __init__(self, path: Straight, distribution: ErrorDistribution, fit: Fit) -> None:
        self.path, self.distribution, self.fit = path, distribution, fit

    def at(self, lines: Lines, gaps: Array) -> tuple[Rows, Array, Array]:
        """The rows once each target has moved by its gap, r there, and its rᵀAr."""
        rows, information = self.path.at(lines.vectors, gaps / lines.information)
        return rows, lines.vectors, information

    def steps(self, lines: Lines, steps: Array) -> tuple[Array, Array]:
        """The steps to the estimates, given the one-step ones, and the growth of rᵀAr on them."""
        return steps, np.ones(len(steps))


class _Refitting(Profile):
    """A profile on which a long move takes a new fit of the nuisance along v."""

    one_step = False
    path: Bounded | Curved

    @property
    def _noise(self) -> float:
        """The standard deviation of a score whose information is 1."""
        raise NotImplementedError

    @cached_property
    def _fitted(self) -> Array:
        """The fitted columns, orthonormal under the Hessian; none if a refit is too costly."""
        X, basis = self.fit.X, self.fit.basis
        size = len(basis.index)
        if size and X.n * size**2 <= constants.MOST_REFIT_WORK:
            return X.dot(basis.index, basis.root)
        return np.empty((X.n, 0))

    def _imbalances(self, lines: Lines, gaps: Array, rows: Rows) -> Array:
        """How far the other fitted columns' scores have moved at ``rows``, beside the target's."""
        out = np.zeros(len(gaps))
        t = np.flatnonzero((np.abs(gaps) <= lines.reach) & (gaps != 0))
        if len(t) and self._fitted.size:
            r, errors = lines.vectors[:, t], np.sqrt(lines.information[t])
            moved = rows.only(t).residuals - self.path.start.residuals
            moved -= (self.path.point.hessian @ r) * (column_dots(r, moved) / errors**2)
            sizes = np.linalg.norm(self._fitted.T @ moved, axis=0)
            out[t] = sizes / np.maximum(np.abs(gaps[t]) / errors, self._noise)
        return out

    def _refitted(self, lines: Lines, gap: float) -> tuple[Array, Array] | None:
        """The predictor and r at a real refit of the nuisance, for one target."""
        hessian = self.path.point.hessian
        (r,), (v,) = lines.vectors.T, lines.nuisance.T
        line = r / lines.information[0]
        # Take the target out of the fitted columns, and let its controls in through v.
        nuisance = self._fitted - np.outer(line + v, self._fitted.T @ (hessian @ r))
        nuisance = np.column_stack([nuisance, v])
        sizes = np.sqrt(np.maximum(column_dots(nuisance, hessian @ nuisance), 0.0))
        least = np.sqrt(_ROUNDING / lines.information[0])  # a smaller v is only rounding
        nuisance = nuisance / np.maximum(sizes, np.append(np.ones(len(sizes) - 1), least))
        root = inverse_roots(hessian.gram(nuisance), SPANNED)
        return refit_at(self.path.loss, self.path.point, line, nuisance @ root, gap, self._noise**2)

    def _refit(self, shifts: Array, v: Array, gaps: Array) -> Array:
        """The multiples of v that bring its score back to what it was before the ``shifts``."""
        before = self.path.start.scores(v)
        errors = np.sqrt(np.maximum(column_dots(v, self.path.point.hessian @ v), TINY))

        def excess(t: Index, steps: Array) -> Array:
            along = v[:, t]
            rows = self.path.moved(shifts[:, t] + along * (steps * self._noise / errors[t]))
            return np.arcsinh((rows.scores(along) - before[t]) / errors[t] / self._noise)

        # The new r is orthogonal to v, so an error here counts only by its square.
        found = falling_roots(excess, np.zeros(len(gaps)), 1e-3) * self._noise / errors
        return np.where(np.isfinite(found), found, gaps)


class BoundedProfile(_Refitting):
    """A bounded score is not linear, so the estimate is its root.

    A control that shares a target's largest row cannot follow it once that row is at the bound.
    So on a long move the nuisance is fitted again: along v and, if that is not enough, as a whole.
    """

    path: Bounded

    def at(self, lines: Lines, gaps: Array) -> tuple[Rows, Array, Array]:
        shifts = lines.vectors * (gaps / lines.information)
        sizes = np.abs(gaps) * np.abs(lines.nuisance).max(axis=0) / self._spread
        share = ramp(sizes, constants.NUISANCE_SHIFT)
        if len(t := np.flatnonzero(share)):
            v = lines.nuisance[:, t]
            shifts[:, t] += v * (share[t] * self._refit(shifts[:, t], v, gaps[t]))
        rows = self.path.moved(shifts)
        shares = ramp(self._imbalances(lines, gaps, rows), constants.NUISANCE_SCORES)
        for k in np.flatnonzero(shares).tolist():
            if (found := self._refitted(lines.only(np.array([k])), gaps[k])) is not None:
                shifts[:, k] += shares[k] * (found[0] - self.path.point.eta - shifts[:, k])
        return self.path.moved(shifts) if shares.any() else rows, lines.vectors, lines.information

    @cached_property
    def _noise(self) -> float:
        return float(self._spread * np.sqrt(self.path.point.hessian.trace / self.path.loss.total))

    @cached_property
    def _spread(self) -> float:
        """The shift of η that changes a residual by its typical size."""
        point = self.path.point
        return float(np.abs(point.gradient).sum() / point.hessian.trace) + TINY

    def steps(self, lines: Lines, steps: Array) -> tuple[Array, Array]:
        scales = np.abs(steps) + TINY

        def score(t: Index, multiples: Array) -> Array:
            rows, r, _ = self.at(lines.only(t), multiples * scales[t])
            return np.arcsinh(rows.scores(r) / scales[t])

        roots = falling_roots(score, np.sign(steps), 1e-6) * scales
        return np.where(np.isfinite(roots), roots, steps), np.ones(len(steps))


class CurvedProfile(_Refitting):
    """Where the move is long, the nuisance is fitted again along v, and r is decorrelated anew.

    A rare column's carriers soon stop responding, and its controls must then stop following.
    If that still leaves the other fitted columns far from their best, they are all fitted again.
    """

    exact = False
    path: Curved

    def at(self, lines: Lines, gaps: Array) -> tuple[Rows, Array, Array]:
        """The rows, the n × k vectors and their information, with each target moved by its gap."""
        rows, vectors, information = self._along_lines(lines, gaps)
        shares = ramp(self._imbalances(lines, gaps, rows), constants.NUISANCE_SCORES)
        if len(t := np.flatnonzero(shares)):
            eta = np.broadcast_to(rows.eta, vectors.shape)[:, t]
            vectors = vectors.copy()
            failed = []
            for place, k in enumerate(t.tolist()):
                if (found := self._refitted(lines.only(t[[place]]), gaps[k])) is None:
                    failed.append(k)
                    continue
                eta[:, place] += shares[k] * (found[0] - eta[:, place])
                vectors[:, k] += shares[k] * (found[1] * lines.information[k] - vectors[:, k])
            there, information[t] = self.path.loss.along(eta, vectors[:, t], vectors[:, t])
            _put(rows, t, there)
            if len(t := np.array(failed, np.intp)):  # no curve is to be trusted: Wald's line
                vectors[:, t] = lines.vectors[:, t]
                steps = gaps[t] / lines.information[t]
                there, information[t] = Straight.at(self.path, vectors[:, t], steps)
                _put(rows, t, there)
        return rows, vectors, information

    @cached_property
    def _noise(self) -> float:
        """The root of a quasi-likelihood's dispersion, and otherwise 1."""
        return float(np.sqrt(self.fit.dispersion / self.fit.excess))

    def _along_lines(self, lines: Lines, gaps: Array) -> tuple[Rows, Array, Array]:
        """The same as :meth:`at`, if the nuisance follows along v alone."""
        rows, vectors, information = super().at(lines, gaps)
        sizes = np.abs(gaps) * np.abs(lines.nuisance).max(axis=0) * self._eta_scale(lines)
        share = ramp(sizes, constants.NUISANCE_SHIFT)
        if len(t := np.flatnonzero(share)):
            r, v = vectors[:, t], lines.nuisance[:, t]
            along = gaps[t] / lines.information[t]
            shifts = r * along + v * (share[t] * self._refit(r * along, v, gaps[t]))
            there, curvature = self.path.shifted(shifts, v, v)
            least = _ROUNDING * column_dots(v, self.path.point.hessian @ v) + TINY
            slopes = share[t] * self.path.shifted(shifts, r, v)[1] / np.maximum(curvature, least)
            vectors = vectors.copy()
            vectors[:, t] = r = r - v * slopes
            information[t] = self.path.shifted(shifts, r, r)[1]
            _put(rows, t, there)
        return rows, vectors, information

    def steps(self, lines: Lines, steps: Array) -> tuple[Array, Array]:
        """The one-step moves, carried towards the roots of the score equations (step 8).

        Also returns the factor by which each target's information grows on the way.
        """
        start, growth = self.path.start, np.ones(len(steps))
        centred = self.path.loss.centred(start, lines.vectors)
        squares = start.curvatures * centred**2
        total = np.maximum(squares.sum(axis=0), TINY)
        mean = column_dots(squares, np.abs(centred)) / total
        shift = mean / np.sqrt(lines.information * total)  # of η in the loss, for a step of 1
        share = ramp(np.abs(steps) * shift, constants.ROOT_SHIFT)
        share *= lines.correction_share
        if len(t := np.flatnonzero(share)):
            roots = self._roots(lines.only(t), steps[t])
            steps = steps.copy()
            longest = constants.LONGEST_SHIFT / shift[t]
            steps[t] += share[t] * (np.clip(roots, -longest, longest) - steps[t])
            information = self.at(lines.only(t), steps[t])[2]
            growth[t] = np.maximum(information / lines.information[t], 1e-12) ** share[t]
        return steps, growth

    def _eta_scale(self, lines: Lines) -> Array:
        """The factor on η in the loss: 1 in a GLM, and a typical gap in the response for pairs."""
        start = self.path.start
        squares = start.curvatures[:, 0] @ self.path.loss.centred(start, lines.vectors) ** 2
        return np.sqrt(lines.information / np.maximum(squares, TINY))

    def _roots(self, lines: Lines, steps: Array) -> Array:
        """The root of each decorrelated score.

        Firth's term for the one r keeps it finite when no carrier has an event. The initial fit's
        terms of that kind stay as they are, and already hold that of a fitted target.
        """
        start, vectors = self.path.start, lines.vectors
        errors = self._noise * np.sqrt(lines.information)
        fitted = self.fit.basis.share(self.fit.X, self.path.point.hessian, vectors)
        constant = steps - start.scores(vectors) - fitted * self._firth(start, vectors)

        def score(t: Index, multiples: Array) -> Array:
            rows, r, _ = self.at(lines.only(t), multiples * errors[t])
            return np.arcsinh((rows.scores(r) + self._firth(rows, r) + constant[t]) / errors[t])

        roots = falling_roots(score, np.clip(steps / errors, -1.0, 1.0), 1e-6) * errors
        return np.where(np.isfinite(roots), roots, steps)

    def _firth(self, rows: Rows, vectors: Array) -> Array:
        """Half the derivative of the log information along each vector, from Jeffreys' prior."""
        centred = self.path.loss.centred(rows, vectors)
        squares = rows.curvatures * centred**2
        third = column_dots(squares, centred * self.distribution.skewness(rows))
        return third / (2 * np.maximum(squares.sum(axis=0), TINY))


def _put(rows: Rows, places: Index, source: Rows) -> None:
    """Overwrite the linear predictors of ``rows`` at these ``places`` with those of ``source``."""
    for field, found in zip(rows, source, strict=True):
        field[:, places if field.shape[1] > 1 else slice(None)] = found
