"""The controls of an instrumental-variables model, taken out by a method's own steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore.core.basis import MOST_RELATED, SPANNED
from hdscore.helpers.arrays import Array, Index, Mask, column_dots
from hdscore.instrumented.anderson_rubin import Moments
from hdscore.methods.method import Method
from hdscore.projections.decorrelated import UNIDENTIFIED
from hdscore.scores.covariance import Covariance
from hdscore.selection.fit import Fit
from hdscore.selection.unselected import with_columns
from hdscore.tails.normal import NormalTails


class Partialled:
    """The controls selected for the response, for each endogenous column and for the error.

    The instruments are decorrelated from these and from their own controls, like any target.
    """

    def __init__(
        self, method: Method, covariance: Covariance, endog: Index, instruments: Index
    ) -> None:
        self.method, self.problem, self.fit = method, covariance.problem, covariance.fit
        self.endog, self.instruments = endog, instruments
        sample = self.problem.sample
        self.responses = np.column_stack([sample.y - sample.offset, self.problem.X.take(endog)])
        self.add_controls(self.responses[:, 1:])

    def add_controls(self, columns: Array) -> None:
        """Add the controls that are selected for each of these columns."""
        problem, fit, found = self.problem, self.fit, self.fit.support
        held = np.isin(np.flatnonzero(problem.usable), found).all()
        for column in () if held else columns.T:
            sample = replace(problem.sample, y=column, offset=np.zeros(len(column)))
            support = self.method.fit(replace(problem, sample=sample)).support
            found = np.union1d(found, support[support < problem.X.d])
        if not held:
            fit = with_columns(problem, fit, np.setdiff1d(found, fit.support), fit.classical)
        self.fit = fit.with_dispersion(problem)
        self.vectors, self.live = self._decorrelate(self.fit)

    def explained(self) -> Mask:
        """The endogenous columns that the controls leave nothing of."""
        return ~self._varies(self.left(self.responses[:, 1:]))

    def spanning(self, column: int) -> Index:
        """The few instruments that copy an endogenous column beside the controls; usually none."""
        index = self.instruments[self.live]
        left = self.left(self.problem.X.take(np.append(column, index)))
        left = left / np.linalg.norm(left, axis=0)
        most = min(MOST_RELATED, max(int(self.fit.df_resid) // 2, 1))
        near = np.argsort(-np.abs(left[:, 0] @ left[:, 1:]))[:most]
        coef = np.linalg.lstsq(left[:, 1 + near], left[:, 0], rcond=None)[0]
        exact = np.sum((left[:, 0] - left[:, 1 + near] @ coef) ** 2) < SPANNED
        return index[near[exact & (np.abs(coef) > 1e-5)]]

    def moments(self, kept: Index, every: bool) -> Moments:
        """The moments of the ``live`` instruments. The ``kept`` ones instrument themselves."""
        fit = replace(self.fit, df_resid=max(self.fit.df_resid - len(self.endog), 1.0))
        covariance = self.method.covariance(self.problem, fit)
        own = np.flatnonzero(np.isin(self.instruments[self.live], kept))
        return Moments(
            covariance,
            self.left(self.responses),
            self.vectors[:, self.live],
            own,
            every,
            self.method.tails is not NormalTails,
        )

    def _decorrelate(self, fit: Fit) -> tuple[Array, Mask]:
        problem, instruments = self.problem, self.instruments
        vectors = self.left(problem.X.take(instruments))
        live = self._varies(vectors)
        if live.any() and not np.isin(np.flatnonzero(problem.usable), fit.support).all():
            found = self.method.projection.decorrelate(problem, fit, instruments[live], instruments)
            vectors[:, live] = self.left(found.vectors())
            live[live] = found.status != UNIDENTIFIED
        return vectors, live

    def left(self, columns: Array) -> Array:
        """What the controls leave of the columns."""
        fit = self.fit
        return fit.basis.residuals(fit.X, fit.solution.point.hessian, columns)

    def _varies(self, left: Array) -> Mask:
        hessian = self.fit.solution.point.hessian
        return column_dots(left, hessian @ left) > SPANNED * hessian.trace
