"""What the numbers of rows and columns make of the options: the switches for tall data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdscore import constants
from hdscore.analysis.options import METHODS, OVER_TIME, Lambda, Options
from hdscore.families.family import FitRules
from hdscore.fitting.descent import Glmnet, Native
from hdscore.fitting.penalties import Lasso
from hdscore.fitting.penalty_level import (
    CrossValidated,
    Fixed,
    LambdaRule,
    NormalThresholds,
    SaddlepointThresholds,
    Tuned,
)
from hdscore.fitting.selection import InitialEstimator, Penalised, Tall, Unpenalised
from hdscore.inference.adaptive import Adaptive
from hdscore.inference.covariance import (
    Correction,
    Covariance,
    DfCorrected,
    SandwichCovariance,
    Variance,
    cluster_counts,
    hc0,
    hc1,
    hc2,
    hc3,
    jackknife_counts,
    over_time,
    survey,
    survey_of_rows,
)
from hdscore.inference.jackknife import Jackknife
from hdscore.inference.method import Method, Preferences
from hdscore.inference.saddlepoint_tails import SaddlepointTails
from hdscore.inference.tails import JackknifeTails, NormalTails
from hdscore.inference.wild import WildTails
from hdscore.numerics.arrays import ramp
from hdscore.numerics.parallel import Workers
from hdscore.projection.nodewise import Dantzig, LeastSquares, Nodewise, NodewiseLasso, Regression
from hdscore.projection.projection import (
    BlendedProjection,
    ExactProjection,
    NodewiseProjection,
    Projection,
    RidgeProjection,
    StepwiseProjection,
)


@dataclass(frozen=True)
class Settings(Options):
    """The options on data of one shape. ``lam`` and ``lam_w`` are 0 beyond their switches."""

    tall: bool  # there are more rows than columns, and the method adapts to that
    ridge_share: float  # how far the rows suffice to show many small confounders
    averaging_share: float  # how far they may still fail to, so that weak ones are averaged over
    classical_share: float  # how far the data are on their way to the switch of lam
    exact_share: float  # and to that of lam_w
    as_fixest: bool  # a likelihood's own variance is corrected for the effects' degrees of freedom

    @classmethod
    def of(cls, options: Options, rules: FitRules, n: float, d: int, absorbed: bool) -> Settings:
        """For n rows and d penalised columns, beside effects that the formula has ``absorbed``."""
        lam, lam_w, affordable = options.lam, options.lam_w, d <= constants.MOST_CLASSICAL
        tall = METHODS[options.method].preferences.classical_when_tall and affordable and n > d
        rows = n / d if d else np.inf  # a column
        tuned = lam == "auto" and isinstance(options.penalty, Lasso)
        classical = tall * tuned * float(ramp(rows, constants.CLASSICAL_FROM))
        exact = tall * (lam_w == "auto") * float(ramp(rows, rules.exact_projection_from))
        truncated = options.projection == "truncated" and lam_w == "auto"  # remark 4.14
        switched: dict[str, Any] = {
            "lam": 0.0 if classical == 1 else lam,
            "lam_w": 0.0 if exact == 1 or truncated else lam_w,
        }
        averaging = float(np.interp(rows, constants.AVERAGING_ROWS, (1, 0))) if affordable else 1.0
        corrected = options.use_correction is not False and options.scale is None
        return cls(
            **vars(options) | switched,
            tall=tall,
            ridge_share=affordable * float(np.interp(n / max(d, 1), constants.RIDGE_ROWS, (0, 1))),
            averaging_share=averaging * (switched["lam_w"] != 0),
            classical_share=classical,
            exact_share=exact,
            as_fixest=absorbed and lam == lam_w == 0 and corrected,
        )


# From the settings to a method with its steps. No layer below reads an option.

_ENGINES = {"native": Native(), "glmnet": Glmnet()}
_ESTIMATORS: dict[str, type[Nodewise]] = {
    "dantzig": Dantzig,
    "truncated": Dantzig,
    "lasso": NodewiseLasso,
    "score": NodewiseLasso,
}
_CORRECTIONS: dict[str, Correction] = {
    "HC0": hc0,
    "HC1": hc1,
    "HC2": hc2,
    "HC3": hc3,
}


def assemble(settings: Settings) -> Method:
    """The method that the settings describe."""
    kind = METHODS[settings.method]
    method = kind(
        initial_estimator=_initial_estimator(settings, kind.preferences),
        projection=_projection(settings, kind.preferences),
        variance=_variance(settings, kind.preferences),
        tails=_tails(settings),
        reselects=settings.nuisance == "null",
        seed=settings.seed,
    )
    if isinstance(method, Adaptive):
        most = constants.MOST_SINGLED_OUT if settings.automatic else math.inf
        return replace(method, share=settings.averaging_share, most=most)
    return method


def _initial_estimator(settings: Settings, prefers: Preferences) -> InitialEstimator:
    engine = _ENGINES[settings.solver]
    switched = settings.classical_share == settings.exact_share == 1
    if settings.lam == 0 and not switched:
        return Unpenalised(settings.refit, engine)
    thresholds = (
        SaddlepointThresholds(settings.robust) if settings.guards_selection else NormalThresholds()
    )
    rule: LambdaRule = Tuned(thresholds)
    if settings.lam == "cv":
        rule = CrossValidated(settings.seed)
    elif isinstance(settings.lam, float) and settings.lam:
        rule = Fixed(settings.lam)
    review = thresholds if prefers.review and isinstance(rule, Tuned) else None
    steps = settings.refit, engine, settings.penalty, rule, review
    if settings.lam == 0 or (settings.tall and settings.refit and settings.lam == "auto"):
        return Tall(*steps, settings.classical_share)
    return Penalised(*steps)


def _projection(settings: Settings, prefers: Preferences) -> Projection:
    workers, name = Workers(settings.n_jobs, settings.progress), settings.projection
    if settings.lam_w == 0:
        return _exact(settings, prefers, workers)
    if name != "auto":
        return NodewiseProjection(workers, _ESTIMATORS[name], _regression(settings, settings.lam_w))
    lam_w = settings.lam_w if isinstance(settings.lam_w, float) else None
    steps = workers, lam_w, settings.lam != 0, settings.guards_selection
    where_needed = settings.ridge_share * (prefers.ridge == "when tall" and lam_w is None)
    if not (where_needed or prefers.ridge == "always"):
        return StepwiseProjection(*steps)
    projection = RidgeProjection(*steps, where_needed)
    if not settings.exact_share or settings.lam == 0:
        return projection
    return BlendedProjection(
        workers, projection, _exact(settings, prefers, workers), settings.exact_share
    )


def _exact(settings: Settings, prefers: Preferences, workers: Workers) -> Projection:
    regression = _regression(settings, 0.0)
    exact = NodewiseProjection(workers, LeastSquares, regression)
    if regression.truncated:
        return exact
    by_sparsity = settings.exact_share > 0 and prefers.ridge != "always"
    stepwise = settings.projection == "auto"
    return ExactProjection(workers, exact, stepwise, regression.on_scores, by_sparsity)


def _regression(settings: Settings, lam_w: Lambda) -> Regression:
    name = settings.projection
    return Regression(lam_w, settings.seed, name == "score", name == "truncated")


def _tails(settings: Settings) -> Callable[[Covariance], NormalTails]:
    if settings.tails == "wild":
        return partial(WildTails, draws=settings.n_boot, seed=settings.seed)
    if settings.tails == "auto":
        return SaddlepointTails
    return JackknifeTails if settings.jackknife else NormalTails


def _variance(settings: Settings, prefers: Preferences) -> Variance:
    if not settings.robust:
        return DfCorrected if settings.as_fixest else prefers.model_variance
    if settings.cov_type in OVER_TIME:
        kind = settings.use_correction
        selective = kind is None and prefers.counts_blocks
        usual = OVER_TIME[settings.cov_type]
        if kind is True:  # statsmodels' hac-groupsum knows its corrections by name only
            kind = "" if usual else "hac"
        kind = usual if kind is None else kind or ""
        return partial(
            SandwichCovariance,
            correction=partial(over_time, kind=kind, selective=selective),
            name=settings.cov_type,
        )
    if settings.linearized and settings.cov_type == "HC1":
        of_rows = partial(survey_of_rows, empty=settings.empty_units)
        return partial(SandwichCovariance, correction=of_rows, name="linearized")
    clustered: Correction = cluster_counts
    if settings.sampled or settings.use_correction is False:
        clustered = hc0 if settings.use_correction is False else survey
    if settings.jackknife:  # pyfixest gives it the factor of the usual clustered variance
        factor = jackknife_counts if settings.use_correction == "jackknife" else clustered
        return partial(Jackknife, correction=factor, name="CR3")
    correction = _CORRECTIONS.get(settings.cov_type, clustered)
    return partial(SandwichCovariance, correction=correction, name=settings.cov_type)
