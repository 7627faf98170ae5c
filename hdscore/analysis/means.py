"""The linear predictor at new rows: the first stage's, and the debiased one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.arrays import Array
from hdscore.exceptions import DataWarning, InferenceWarning, listing, warn
from hdscore.inference.directions import UNFINISHED


def linear_predictor(analysis: Analysis, new: Any, offset: Any, exposure: Any) -> pd.Series:
    """The first stage's linear predictor at new rows."""
    matrix, shift, index = analysis.design.transform(new, offset, exposure)
    coef, units = analysis.fit.coef, analysis.units
    eta = np.concatenate([rows @ coef for rows in units.standardised_blocks(matrix)])
    return pd.Series(eta + units.start + (0.0 if shift is None else shift), index)


def debiased_predictor(
    analysis: Analysis, new: Any, offset: Any, exposure: Any
) -> tuple[pd.Series, Array]:
    """The linear predictor with each row decorrelated on its own, and its standard error."""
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
