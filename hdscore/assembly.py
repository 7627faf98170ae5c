"""From resolved options to a method with its steps. No layer below reads an option."""

from __future__ import annotations

from functools import partial

from hdscore.inference import corrections
from hdscore.inference.covariance import Sandwich, Variance
from hdscore.inference.nodewise import Dantzig, LeastSquares, Nodewise, NodewiseLasso, Regression
from hdscore.inference.projection import ByNeighbours, ByRegression, Classical, Projection
from hdscore.inference.skewed import SaddlepointTails
from hdscore.inference.tails import NormalTails
from hdscore.methods import METHODS, Method
from hdscore.methods.base import Preferences
from hdscore.options import Settings
from hdscore.parallel import Workers
from hdscore.solvers.bars import NormalBars, TailBars
from hdscore.solvers.engines import Native
from hdscore.solvers.first_stage import FirstStage, Penalised, Tall, Unpenalised
from hdscore.solvers.glmnet import Glmnet
from hdscore.solvers.levels import CrossValidated, Fixed, LevelRule, Tuned

_ENGINES = {"native": Native(), "glmnet": Glmnet()}
_ESTIMATORS: dict[str, type[Nodewise]] = {
    "dantzig": Dantzig,
    "truncated": Dantzig,
    "lasso": NodewiseLasso,
    "score": NodewiseLasso,
}
_CORRECTIONS: dict[str, corrections.Correction] = {
    "HC0": corrections.hc0,
    "HC1": corrections.hc1,
    "HC2": corrections.hc2,
    "HC3": corrections.hc3,
}


def assemble(settings: Settings) -> Method:
    """The method that the settings describe."""
    kind = METHODS[settings.method]
    return kind(
        first_stage=_first_stage(settings, kind.preferences),
        projection=_projection(settings),
        variance=_variance(settings, kind.preferences),
        tails=SaddlepointTails if settings.tails == "auto" else NormalTails,
        reselects=settings.nuisance == "null",
        seed=settings.seed,
    )


def _first_stage(settings: Settings, prefers: Preferences) -> FirstStage:
    engine = _ENGINES[settings.solver]
    if settings.lam == 0 and settings.switched != {"lam", "lam_w"}:
        return Unpenalised(settings.refit, engine)
    bars = TailBars(settings.robust) if settings.tails == "auto" else NormalBars()
    level: LevelRule = Tuned(bars)
    if settings.lam == "cv":
        level = CrossValidated(settings.seed)
    elif isinstance(settings.lam, float) and settings.lam:
        level = Fixed(settings.lam)
    review = bars if prefers.review and isinstance(level, Tuned) else None
    stage = Penalised(settings.refit, engine, settings.penalty, level, review)
    return Tall(settings.refit, engine, stage) if settings.lam == 0 else stage


def _projection(settings: Settings) -> Projection:
    workers, name, lam_w = (
        Workers(settings.n_jobs, settings.progress),
        settings.projection,
        settings.lam_w,
    )
    regression = Regression(lam_w, settings.seed, name == "score", name == "truncated")
    if lam_w != 0:
        if name != "auto":
            return ByRegression(workers, _ESTIMATORS[name], regression)
        level = lam_w if isinstance(lam_w, float) else None
        return ByNeighbours(
            workers, level, components=settings.lam != 0, blind=settings.tails == "auto"
        )
    exact = ByRegression(workers, LeastSquares, regression)
    if regression.truncated:
        return exact
    return Classical(
        workers, exact, name == "auto", regression.on_scores, "lam_w" in settings.switched
    )


def _variance(settings: Settings, prefers: Preferences) -> Variance:
    if not settings.robust:
        return prefers.model_variance
    clustered = prefers.cluster_correction if settings.use_correction else corrections.hc0
    return partial(Sandwich, correction=_CORRECTIONS.get(settings.cov_type, clustered))
