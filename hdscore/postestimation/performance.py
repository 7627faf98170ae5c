"""How well a fit predicts new rows, by cross-validation of the whole analysis.

Each fold repeats the standardising, any imputation, the choice of the penalty and the selection on
its training rows, and predicts the others as ``predict`` would. It does the same with the forced
columns alone. ``folds.py`` makes the folds, and ``accuracy.py`` has the measures.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.options import Options
from hdscore.analysis.posing import DataSource, analysis_of
from hdscore.analysis.prepared import Prepared
from hdscore.exceptions import DataError, HDScoreError
from hdscore.families import ConditionalLogit, Family
from hdscore.families.loss import Sample
from hdscore.fitting.absorbed_effects import fit_with_effects
from hdscore.fitting.descent import Native
from hdscore.fitting.problem import Problem, stacked
from hdscore.fitting.selection import Unpenalised
from hdscore.imputation.copies import Completions
from hdscore.inference.algorithm import profile_out
from hdscore.inference.method import Method
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.columns import DenseColumns
from hdscore.numerics.parallel import Workers, map_blocks, single_blas_thread
from hdscore.postestimation import accuracy, predictions
from hdscore.postestimation.folds import (
    Dealer,
    Fold,
    held_out_columns,
    informative,
    training_data,
    unseen_levels,
)

_HELD_OUT, _MOST_REPEATS = 1000, 5  # by default, splits are repeated until so many are predicted
_WORTH_PROCESSES = 6.0  # seconds of work
_CONSTANT = 1e-8  # a predictor with less than this share of its size left does not vary


class Performance(NamedTuple):
    """The cross-validated ``measure`` of the fit and of its ``forced`` terms, and how it was found.

    The errors are the standard errors of the fit's measure and of its gain over the other one.
    """

    measure: accuracy.Measure
    full: float
    alone: float
    error: float
    gain_error: float
    slope: float
    forced: list[str]
    folds: int
    repeats: int
    kept_whole: str
    new_levels: list[str]  # the factors whose levels are new in all of a fold's held-out rows
    failures: int  # the folds whose fit did not converge


def cross_validate(
    data: Prepared,
    analysis: Analysis,
    folds: int | None,
    repeats: int | None,
    seed: int,
    workers: Workers,
) -> Performance:
    """See :meth:`hdscore.Results.performance`. ``data`` are those of the model."""
    dealer = Dealer(data, analysis)
    count, rng = dealer.count(folds), np.random.default_rng([seed, 0xF01D])
    if repeats is None:  # an imputation costs far more than a fit
        held = data.sample.size / count ** (len(dealer.ways) - 1)
        repeats = 1 if data.design.holes else int(min(-(-_HELD_OUT // held), _MOST_REPEATS))
    splits = [dealer.deal(count, rng) for _ in range(dealer.distinct_splits(repeats))]
    forced = np.ones(data.X.d, bool)  # a large factor that the fit has absorbed is forced too
    columns = np.arange(len(analysis.variables.usable))
    forced[analysis.variables.in_model(columns)] = analysis.problem.plain.forced
    options = cast(DataSource, analysis.dummies or analysis.source).options
    if not analysis.fit.selects:  # a fold may be too short for the default to keep every column
        options = replace(options, lam=0.0)
    job = _Judge(data, options, forced, [fold for split in splits for fold in split])
    verdicts = _run(job, workers)

    full, alone, total = np.transpose([verdict.sums for verdict in verdicts])
    if not total.sum() > _CONSTANT * np.abs(total).max(initial=0.0):
        raise DataError(
            f"No fold of {count} holds rows whose responses can be compared, within any strata or "
            "absorbed levels. Pass a smaller number as folds=."
        )
    ends = np.cumsum([len(split) for split in splits])
    slopes, weights = np.transpose(
        [
            _slope(data, analysis.method, verdicts[end - len(split) : end])
            for split, end in zip(splits, ends, strict=True)
        ]
    )
    unseen = unseen_levels(data, job.folds[0], np.flatnonzero(job.folds[0].held))
    named = forced & ~data.scaling.intercepts
    return Performance(
        measure=accuracy.measure_of(data.family),
        full=full.sum() / total.sum(),
        alone=alone.sum() / total.sum(),
        error=_error(full, total, count),
        gain_error=_error(full - alone, total, count),
        slope=weights @ slopes / weights.sum() if weights.any() else np.nan,
        forced=[name for name, term in data.design.terms.items() if named[term].any()],
        folds=count,
        repeats=len(splits),
        kept_whole=dealer.kept_whole,
        new_levels=[term.name for term, lacking in unseen if lacking.all()],
        failures=sum(not verdict.converged for verdict in verdicts),
    )


def _run(job: _Judge, workers: Workers) -> list[_Verdict]:
    """Small fits hold Python's lock, so only processes share them out, and those start slowly."""
    with single_blas_thread():
        start, first = time.perf_counter(), job(np.arange(1))
    many = (time.perf_counter() - start) * len(job.folds) > _WORTH_PROCESSES
    rest = map_blocks(
        job,
        list(np.arange(1, len(job.folds))[:, None]),
        n_jobs=workers.n_jobs,
        progress=workers.progress,
        heavy=many,
        unit="fold",
        prefer="processes" if many else "threads",
    )
    return [verdict for part in (first, *rest) for verdict in part]


def _error(sums: Array, totals: Array, folds: int) -> float:
    """The standard error of a ratio of sums over folds, as corrected by Nadeau and Bengio (2003).

    The folds share their training rows, so more splits cannot take it down to 0.
    """
    gaps = (sums - totals * sums.sum() / totals.sum()) / totals.mean()
    return float(np.sqrt(gaps @ gaps / max(len(gaps) - 1, 1) * (1 / len(gaps) + 1 / (folds - 1))))


# One fold


class _Verdict(NamedTuple):
    """What a fold found at its held-out ``rows``, which stand for so many ``counts``.

    ``sums`` are the measure's numerators for the fit and for the forced columns, and its
    denominator. ``centred`` is the fit's linear predictor, less its mean in the training rows.
    """

    rows: Index
    counts: Array
    sums: tuple[float, float, float]
    centred: Array
    converged: bool


@dataclass
class _Judge:
    """Fits and judges some of the ``folds``."""

    data: Prepared
    options: Options
    forced: Mask
    folds: list[Fold]

    def __call__(self, numbers: Index) -> list[_Verdict]:
        try:
            return [self._verdict(self.folds[k]) for k in numbers]
        except HDScoreError as error:
            raise DataError(
                "performance() could not fit the model once a fold was left out. More folds would "
                f"leave more rows. The cause: {error}"
            ) from error

    def _verdict(self, fold: Fold) -> _Verdict:
        data, rows = self.data, informative(self.data, fold.held)
        if not len(rows):
            return _Verdict(rows, fold.held[rows], (0.0, 0.0, 0.0), np.empty(0), True)
        training, options = training_data(data, self.options, fold.training)
        copies = Completions(training)(options)
        matrix, scaling = held_out_columns(data, rows, copies[0]), copies[0].scaling
        unseen = list(unseen_levels(data, fold, rows))

        def predictor(fits: list[Analysis]) -> tuple[Array, Array]:
            """At the held-out rows: less its mean in the training rows, and whole."""
            coef = np.zeros((data.X.d, data.variables.per_column))
            for fit in fits:
                values = predictions.on_data_scale(fit, fit.fit.coef).to_numpy()
                coef += values.reshape(coef.shape) / len(fits)
            level = (scaling.mean + scaling.intercepts * scaling.scale) @ coef
            coef[scaling.intercepts] = 0.0
            centred = matrix @ coef - scaling.mean @ coef
            for term, lacking in unseen:  # such a level gets the mean of the others' effects
                places, columns = np.flatnonzero(lacking), term.columns
                part = coef[columns]
                centred[places] += scaling.mean[columns] @ part - matrix[places][:, columns] @ part
            if not data.family.class_count:
                return centred[:, 0], centred[:, 0] + level[0]
            return np.pad(centred, ((0, 0), (1, 0))), np.pad(centred + level, ((0, 0), (1, 0)))

        def classical(kept: Mask, copies: list[Prepared]) -> list[Analysis]:
            if not np.any(kept & ~scaling.constant):
                return []
            return [DataSource(copy, options).again(~kept, {"lam": 0.0}) for copy in copies]

        fits = [analysis_of(copy, options, rows[:0], quiet=True)[0] for copy in copies]
        centred, eta = predictor(fits)
        etas = [eta, predictor(classical(self.forced, copies))[1]]
        sample = _held_out(data, rows, fold.held[rows])
        if accuracy.measure_of(data.family) == "r2":
            # Any parameter of the family, such as a scale, is that of the model without columns.
            empty = classical(scaling.intercepts, copies[:1])
            family = (empty or fits)[0].problem.family
            etas.append(predictor(empty)[1])
            full, alone, total = (self._deviance(family, sample, rows, eta) for eta in etas)
            sums = total - full, total - alone, total
        else:
            pairs = [accuracy.agreeing_pairs(data.family, sample, eta) for eta in etas]
            sums = pairs[0][0], pairs[1][0], pairs[0][1]
        converged = all(fit.fit.converged for fit in fits)
        return _Verdict(rows, fold.held[rows], sums, centred, converged)

    def _deviance(self, family: Family, sample: Sample, rows: Index, eta: Array) -> float:
        """Absorbed effects are fitted to the held-out rows, whose levels the training may lack."""
        if (panel := self.data.design.panel) is not None:
            panel, eta = panel.at(rows), eta + self.data.start
            shifted = replace(sample, offset=sample.offset + eta)
            absorbed = Absorbed(panel.codes, sample.weights, panel.slopes)
            eta = eta + fit_with_effects(_problem(family, shifted, eta, absorbed), rows[:0])[0].eta
        return accuracy.deviance(family, sample, eta)


def _held_out(data: Prepared, rows: Index, counts: Array) -> Sample:
    """The sample at some rows with these counts, and with the user's offset."""
    sample = data.sample.at(rows)
    weights = sample.weights / sample.counts * counts
    return replace(sample, weights=weights, counts=counts, offset=sample.offset - data.start)


def _problem(family: Family, sample: Sample, columns: Array, absorbed: Absorbed | None) -> Problem:
    """The unpenalised model of a few columns."""
    X = DenseColumns(np.asfortranarray(columns.reshape(len(columns), -1)))
    every, dispersion = np.ones(X.d, bool), family.dispersion(None)
    return Problem(X, family, sample, dispersion, every, every, -1, None, None, absorbed=absorbed)


# The calibration slope


def _slope(data: Prepared, method: Method, verdicts: list[_Verdict]) -> tuple[float, float]:
    """The coefficient of the predictor, in the same model of one split's held-out rows.

    With it comes the predictor's sum of squares, as a weight. Each fold's predictor is centred, and
    a fold has its own strata or absorbed effects, so the level of no fit plays a part.
    """
    verdicts = [verdict for verdict in verdicts if len(verdict.rows)]
    if not any(verdict.centred.any() for verdict in verdicts):
        return 0.0, 0.0
    rows, counts, x = (np.concatenate([verdict[k] for verdict in verdicts]) for k in (0, 1, 3))
    folds = np.repeat(np.arange(len(verdicts)), [len(verdict.rows) for verdict in verdicts])
    family, sample, absorbed = data.family, _held_out(data, rows, counts), None
    size = float(np.abs(x).max())

    def by_fold(codes: Index | None) -> Index:
        keys = folds if codes is None else codes * len(verdicts) + folds
        return np.unique(keys, return_inverse=True)[1]

    beside = np.empty((len(x), 0))
    if classes := family.class_count:  # an observation is a matched set of its possible classes
        family, sample = ConditionalLogit(), stacked(sample, classes)
        x, beside = x.ravel(), np.tile(np.eye(classes)[:, 1:], (len(x), 1))
    elif "strata" in family.capabilities.keywords:
        sample = replace(sample, strata=by_fold(sample.strata))
    elif family.capabilities.has_intercept:
        sample = replace(sample, offset=sample.offset + family.start(sample))
        if (panel := data.design.panel) is None:
            beside = np.ones((len(x), 1))
        else:
            panel = panel.at(rows)
            absorbed = Absorbed(list(map(by_fold, panel.codes)), sample.weights, panel.slopes)
            x = x - absorbed.spread(absorbed.effects(x))
    spread = float(np.sqrt(np.average(x**2, weights=sample.weights)))
    if spread <= _CONSTANT * size:
        return 0.0, 0.0
    problem = _problem(family, sample, np.column_stack([x / spread, beside]), absorbed)
    unpenalised = replace(method.quiet(), initial_estimator=Unpenalised(True, Native()))
    fit = profile_out(unpenalised, problem)[1]
    return (fit.coef[0] / spread, spread**2) if 0 in fit.basis.index else (0.0, 0.0)
