"""Predictions at the rows used and at new ones: the initial fit's, and the debiased ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import WaldEstimates
from hdscore.analysis.support import PREDICTION
from hdscore.exceptions import DataWarning, InferenceWarning, OptionError, listing, warn
from hdscore.families.loss import Point, Sample
from hdscore.imputation.pooling import pool
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask, column_dots
from hdscore.projection.decorrelated import UNFINISHED

_SAME = 1e-5  # standard deviations


def on_data_scale(analysis: Analysis, coef: Array) -> pd.Series:
    """The core's values of the coefficients, as those of the user's model."""
    values = analysis.variables.on_data_scale(coef[: analysis.problem.X.d])
    if analysis.dummies is not None:
        predictor = analysis.problem.X.times(coef[: len(values)]) + analysis.problem.sample.offset
        values = analysis.dummies.coefficients(values, predictor)
    return pd.Series(values, analysis.variables.model.names)


def fitted_rows(analysis: Analysis) -> tuple[Sample, Point]:
    """The sample and the initial fit at the user's rows, which may be pieces of the core's."""
    problem, point, variables = analysis.problem, analysis.fit.solution.point, analysis.variables
    point = point._replace(eta=point.eta + analysis.roles.between_strata(analysis.fit.coef))
    if (sample := variables.user_sample(problem.sample)) is problem.sample:
        return sample, point
    return sample, problem.family.bind(sample).at(variables.to_user_rows(point.eta))


def residuals(analysis: Analysis) -> Array:
    """The response less its mean. A loss without an intercept gives minus its gradient instead."""
    family, (sample, point) = analysis.problem.family, fitted_rows(analysis)
    if not family.capabilities.has_intercept:
        return -point.gradient / sample.weights
    return sample.y - family.mean(point.eta + sample.offset)


def initial_predictor(
    analysis: Analysis, new: Any, offset: Any = None, exposure: Any = None
) -> pd.Series:
    """The initial fit's linear predictor with any offset: at new rows, or else at the rows used."""
    if new is not None:
        return linear_predictor(analysis, new, offset, exposure)
    sample, point = fitted_rows(analysis)
    return pd.Series(point.eta + sample.offset, analysis.design.index)


def linear_predictor(analysis: Analysis, new: Any, offset: Any, exposure: Any) -> pd.Series:
    """The initial fit's linear predictor at new rows."""
    variables, coef = analysis.variables, analysis.fit.coef
    matrix, shift, index, rows = variables.model.design.transform(new, offset, exposure)
    if analysis.dummies is not None:
        eta = matrix @ on_data_scale(analysis, coef).to_numpy()
    else:
        eta = np.concatenate(
            [
                variables.standardised(block) @ coef + variables.origins(block)
                for block in _blocks(matrix)
            ]
        )
    if analysis.dummies is None and (absorption := analysis.absorption) is not None:
        predictor = analysis.fit.solution.point.eta + analysis.problem.sample.offset
        eta += absorption.at(*analysis.design.levels(new, rows), predictor, coef)
        if np.isnan(eta).any():
            warn(
                f"There is no prediction at rows {_named(index, rows, np.isnan(eta))}: the fit has "
                "no effect for their absorbed levels, which are new, were dropped, or occur in a "
                "combination that the fitted rows do not connect. Leave those rows out.",
                DataWarning,
            )
    return pd.Series(
        _spread(eta + (0.0 if shift is None else shift), index, rows, quiet=False), index
    )


def class_predictors(analysis: Analysis, new: Any) -> pd.DataFrame:
    """Each class's log odds against the first, at new rows or else at the rows used."""
    design, variables, X = analysis.design, analysis.variables, analysis.roles.X
    coef = np.column_stack([np.zeros(X.d), analysis.fit.coef.reshape(X.d, -1)])
    if new is None:
        return pd.DataFrame(variables.to_user_rows(X.times(coef)), design.index, design.classes)
    matrix, _, index, rows = design.transform(new)
    eta = np.concatenate([variables.standardised(block) @ coef for block in _blocks(matrix)])
    return pd.DataFrame(_spread(eta, index, rows, quiet=False), index, design.classes)


def debiased_predictor(analysis: Analysis, new: Any, offset: Any, exposure: Any) -> WaldEstimates:
    """The linear predictor at new rows, with each row decorrelated on its own."""
    PREDICTION.check(analysis.settings)
    found = pool([_debiased(copy, new, offset, exposure) for copy in analysis.copies])
    return replace(found, df=np.nanmin(found.df, initial=analysis.covariance.df))


def _debiased(analysis: Analysis, new: Any, offset: Any, exposure: Any) -> WaldEstimates:
    analysis = analysis if analysis.dummies is None else analysis.dummies.analysis
    if analysis.design.classes:
        raise OptionError(
            "get_prediction gives intervals for one mean per row, and here each class has its own. "
            "Use predict(), or hdscore.logit of one class against the others."
        )
    if analysis.design.panel is not None:
        raise OptionError(
            "Absorbed effects have no standard errors, so a predicted mean has no interval. Use "
            "predict(), or write the factors as C(name) before the bar."
        )
    matrix, shift, index, rows = analysis.design.transform(new, offset, exposure)
    settings = analysis.settings
    asked = settings.method == "dense" or (settings.method == "adaptive" and not settings.automatic)
    if asked and settings.lam_w != 0:
        warn(
            "Intervals for means assume that the selection missed no column that matters, even "
            f"under method={settings.method!r}. With more rows than columns, lam=0 and lam_w=0 "
            "avoid that.",
            InferenceWarning,
        )
    variables, parts = analysis.variables, []
    for block in _blocks(matrix):
        found = analysis.estimate(variables.standardised(block))
        if analysis.covariance.unmeasured(found.decorrelated).any():
            raise OptionError(
                "Some of these means cannot be estimated once a certain cluster is left out, as "
                "when each cluster has its own effect, so cov_type='CR3' has no interval for "
                "them. Use predict(), or fit with another cov_type."
            )
        lost = np.where(_breaks_copies(analysis, variables.centred(block)), np.nan, 0.0)
        value = found.value + variables.origins(block)
        parts.append((value + lost, found.error + lost, found.decorrelated.status))
    eta, error, status = map(np.concatenate, zip(*parts, strict=True))
    if np.isnan(eta).any():
        warn(
            f"The mean is not estimable at rows {_named(index, rows, np.isnan(eta))}: some columns "
            "are exactly collinear in the fitted data, but not in those rows. Correct those rows, "
            "or remove one of the related columns.",
            DataWarning,
        )
    if UNFINISHED in status:
        analysis.log.unfinished([], what=f"rows {_named(index, rows, status == UNFINISHED)}")
    eta = _spread(eta + (0.0 if shift is None else shift), index, rows, quiet=False)
    error = _spread(error, index, rows, quiet=True)
    return WaldEstimates(labels=index, value=eta, error=error, df=analysis.covariance.df)


def _breaks_copies(analysis: Analysis, centred: Array) -> Mask:
    """The rows in which a constant column differs, or a copy parts from its first."""
    X, scaling, first = analysis.problem.X, analysis.variables.scaling, analysis.roles.first
    copies = np.flatnonzero(first != np.arange(X.d))
    signs = np.ones(len(copies))
    for block in X.blocks(len(copies)):
        signs[block] = np.sign(column_dots(X.take(copies[block]), X.take(first[copies[block]])))
    gaps = np.abs(centred[:, copies] - signs * centred[:, first[copies]])
    moved = np.abs(centred[:, scaling.constant]) > 1e-12 * np.abs(scaling.mean[scaling.constant])
    return np.any(gaps > _SAME * (1 + np.abs(centred[:, copies])), axis=1) | moved.any(axis=1)


def _blocks(matrix: Any) -> Iterator[Array]:
    """A large dense or sparse matrix, a block of rows at a time."""
    matrix = matrix.tocsr() if sparse.issparse(matrix) else matrix
    for block in memory.blocks(*matrix.shape):
        yield matrix[block].toarray() if sparse.issparse(matrix) else matrix[block]


def _named(index: pd.Index, rows: Index | None, marked: Mask) -> str:
    return listing(list((index if rows is None else index[rows])[marked]))


def _spread(values: Array, index: pd.Index, rows: Index | None, quiet: bool) -> Array:
    """The values at ``rows``, and NaN where a lag has none."""
    if rows is None:
        return values
    out = np.full((len(index), *values.shape[1:]), np.nan)
    out[rows] = values
    if not quiet:
        warn(
            f"There is no prediction at rows {listing(list(index.delete(rows)))}, where a lag has "
            "no value. Put the earlier rows before them in the new data.",
            DataWarning,
        )
    return out
