"""The linear predictor at new rows: the first stage's, and the debiased one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.arrays import Array
from hdscore.exceptions import DataWarning, InferenceWarning, OptionError, listing, warn
from hdscore.families.losses import Point, Sample
from hdscore.inference.directions import UNFINISHED


def coefficients(analysis: Analysis, coef: Array) -> pd.Series:
    """Coefficients of the core as those of the full design, in the user's units."""
    own = analysis.units.in_user_units(coef[: analysis.problem.X.d])
    if analysis.dummies is not None:
        predictor = analysis.problem.X.times(coef[: len(own)]) + analysis.problem.sample.offset
        own = analysis.dummies.coefficients(own, predictor)
    return pd.Series(own, analysis.full_design.names)


def fitted_rows(analysis: Analysis) -> tuple[Sample, Point]:
    """The sample and the first stage at the user's rows, which may be pieces of the core's."""
    problem, point, pieces = analysis.problem, analysis.fit.solution.point, analysis.design.pieces
    if pieces is None:
        return problem.sample, point
    sample = replace(problem.sample.at(pieces.owners), y=pieces.y)
    return sample, problem.family.bind(sample).at(point.eta[pieces.owners])


def linear_predictor(analysis: Analysis, new: Any, offset: Any, exposure: Any) -> pd.Series:
    """The first stage's linear predictor at new rows."""
    matrix, shift, index = analysis.full_design.transform(new, offset, exposure)
    coef, units = analysis.fit.coef, analysis.units
    shift = np.zeros(len(index)) if shift is None else shift
    if analysis.dummies is not None:
        return pd.Series(matrix @ coefficients(analysis, coef).to_numpy() + shift, index)
    eta = np.concatenate([rows @ coef for rows in units.standardised_blocks(matrix)])
    if (absorption := analysis.setting.absorption) is not None:
        predictor = analysis.fit.solution.point.eta + analysis.problem.sample.offset
        eta += absorption.at(analysis.design.levels(new), predictor, coef)
        if np.isnan(eta).any():
            warn(
                f"There is no prediction at rows {listing(list(index[np.isnan(eta)]))}: the fit "
                "has no effect for their absorbed levels, which are new, were dropped, or are "
                "linked by no rows. Leave those rows out.",
                DataWarning,
            )
    return pd.Series(eta + units.start + shift, index)


def debiased_predictor(
    analysis: Analysis, new: Any, offset: Any, exposure: Any
) -> tuple[pd.Series, Array]:
    """The linear predictor with each row decorrelated on its own, and its standard error."""
    analysis = analysis if analysis.dummies is None else analysis.dummies.analysis
    if analysis.design.panel is not None:
        raise OptionError(
            "Absorbed effects have no standard errors, so neither has a mean. Use predict(), or "
            "write the factors as C(name) before the bar."
        )
    matrix, shift, index = analysis.design.transform(new, offset, exposure)
    if analysis.settings.method == "dense" and analysis.settings.lam_w != 0:
        warn(
            "Intervals for means assume sparsity, also under method='dense'. With more rows than "
            "columns, lam=0 and lam_w=0 avoid that.",
            InferenceWarning,
        )
    found = map(analysis.estimate, analysis.units.standardised_blocks(matrix))
    parts = [(part.value, part.error, part.directions.status) for part in found]
    eta, error, status = map(np.concatenate, zip(*parts, strict=True))
    if np.isnan(eta).any():
        warn(
            f"The mean is not estimable at rows {listing(list(index[np.isnan(eta)]))}: "
            "they break an exact relation among the training columns. Correct those rows, or "
            "remove one of the related columns.",
            DataWarning,
        )
    if UNFINISHED in status:
        analysis.log.unfinished(f"rows {listing(list(index[status == UNFINISHED]))}")
    return pd.Series(eta + analysis.units.start + (0.0 if shift is None else shift), index), error
