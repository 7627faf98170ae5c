"""Survival curves and cumulative incidences, from the initial fit and its baseline hazard.

A subject with the linear predictor η has the cumulative hazard H(t) = H₀(t) exp(η), where the
baseline H₀ of its stratum is Breslow's estimate, or Efron's under his handling of ties. It survives
from a time s to t with the chance exp(H(s) − H(t)). In the model of Fine and Gray, H is that of the
subdistribution, and 1 − exp(−H(t)) is the cumulative incidence.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.arguments import is_number
from hdscore.exceptions import DataWarning, OptionError, listing, warn
from hdscore.families.survival import CoxLoss
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index
from hdscore.postestimation import predictions

_LARGEST = 300.0  # a log hazard ratio; beyond it nobody survives an event


class Subjects(NamedTuple):
    """The rows to predict for, as the user gave them. Without ``new`` they are the rows used."""

    new: Any = None
    strata: Any = None
    offset: Any = None


class Curves(NamedTuple):
    """The ``values`` are rows × times. ``ends`` has the last time in each row's stratum."""

    values: pd.DataFrame
    ends: Array


def competes(analysis: Analysis) -> bool:
    """Whether the curves are cumulative incidences."""
    return analysis.problem.family.capabilities.cause is not None


def event_times(analysis: Analysis) -> Array:
    """The distinct times of the events."""
    y = analysis.problem.sample.y
    return np.unique(y[y[:, -1] > 0, -2])


def corners(analysis: Analysis, start: float) -> Array:
    """The times that a picture needs: its origin, every later event, and each stratum's end."""
    y = analysis.problem.sample.y
    if np.isinf(start):
        start = y[:, 0].min() if y.shape[1] == 3 else min(y[:, 0].min(), 0.0)
    times = np.union1d(event_times(analysis), _ends(analysis))
    return np.append(start, times[times > start])


def read_times(times: Any) -> Array:
    """One time or several, as numbers."""
    values = np.atleast_1d(np.asarray(times))
    if values.dtype.kind == "O" and all(map(is_number, values.ravel())):
        values = values.astype(float)
    numeric = values.dtype.kind in "fiu" and values.ndim == 1 and len(values)
    if not numeric or not np.isfinite(values).all():
        raise OptionError(
            "times must be a number or a list of numbers, none of them missing, in the unit of the "
            "model's times. Pass, for example, times=[1, 5, 10]."
        )
    return values


def check_start(analysis: Analysis, start: Any) -> float:
    """The time at which the subjects are known to be free of the event, or −∞."""
    if start is None:
        return -np.inf
    if not is_number(start):
        raise OptionError(f"start={start!r} is not valid. Pass one time, as a number.")
    if competes(analysis):
        raise OptionError(
            "start= does not apply to finegray, which does not model the competing events before "
            "that time. Fit it to the subjects who are still free of any event then."
        )
    if start >= (end := _ends(analysis).max()):
        raise OptionError(
            f"Follow-up ends at {end:g}, and start is {start:g}. Pass an earlier one."
        )
    return float(start)


def curves(analysis: Analysis, subjects: Subjects, times: Array, start: float) -> Curves:
    """The chance of surviving from ``start`` to each time, or else the cumulative incidence."""
    new, design, sample = subjects.new, analysis.design, analysis.problem.sample
    if new is None and not (subjects.strata is None and subjects.offset is None):
        raise OptionError("strata and offset belong to new rows. Pass those rows too.")
    if sample.strata is None and subjects.strata is not None:
        raise OptionError("The model has no strata. Leave strata= out.")
    etas = [predictions.initial_predictor(k, new, subjects.offset) for k in analysis.copies]
    index, known = etas[0].index, np.flatnonzero(etas[0].notna())  # a lag leaves some without one
    strata = np.zeros(len(index), np.intp)
    if sample.strata is not None and new is None:
        strata = analysis.variables.to_user_rows(sample.strata)
    elif sample.strata is not None:
        strata[known] = design.strata_of(new, subjects.strata, known)
    what = f"A table of {len(index):,} rows and {len(times):,} times"
    memory.require(32.0 * len(index) * len(times), what, "Pass fewer rows or times.")
    total = np.zeros((len(index), len(times)))
    for copy, eta in zip(analysis.copies, etas, strict=True):
        hazards = _cumulative_hazards(copy, eta.to_numpy(), strata, times, start)
        total += -np.expm1(-hazards) if competes(analysis) else np.exp(-hazards)
    values = pd.DataFrame(total / len(etas), index, pd.Index(times, name="time"))
    return Curves(values, _ends(analysis)[strata])


def warn_of_late_times(found: Curves) -> None:
    """The data say nothing of the hazard after their follow-up."""
    times = found.values.columns
    if len(late := times[times > found.ends.min()]):
        where = "" if np.ptp(found.ends) == 0 else " in one of these strata"
        warn(
            f"Follow-up ends at {found.ends.min():g}{where}, so the data say nothing of the times "
            f"{listing(late.tolist())}. They get the curve's last value, which understates the "
            "risk. Pass earlier times.",
            DataWarning,
        )


def _ends(analysis: Analysis) -> Array:
    """The last time in each stratum."""
    return pd.Series(analysis.problem.sample.y[:, -2]).groupby(_codes(analysis)).max().to_numpy()


def _codes(analysis: Analysis) -> Index:
    """The stratum of each of the core's rows."""
    loss = analysis.problem.loss
    assert isinstance(loss, CoxLoss)
    return loss.strata


def _cumulative_hazards(
    analysis: Analysis, eta: Array, strata: Index, times: Array, start: float
) -> Array:
    """Between ``start`` and each of the ``times``, for rows with these predictors and strata."""
    problem, fit = analysis.problem, analysis.fit
    assert isinstance(problem.loss, CoxLoss)
    fitted = fit.solution.point.eta + analysis.roles.between_strata(fit.coef)
    baseline, origins = problem.loss.baseline(fitted)
    out, stops = np.empty((len(eta), len(times))), problem.sample.y[:, -2]
    for stratum in np.unique(strata).tolist():
        rows, asked = np.flatnonzero(_codes(analysis) == stratum), strata == stratum
        rows = rows[np.argsort(stops[rows])]
        places = np.searchsorted(stops[rows], np.append(start, times), side="right")
        reached = np.append(0.0, baseline[rows])[places]
        ratios = np.exp(np.minimum(eta[asked] - origins[rows[0]], _LARGEST))
        out[asked] = np.outer(ratios, np.maximum(reached[1:] - reached[0], 0.0))
    return out
