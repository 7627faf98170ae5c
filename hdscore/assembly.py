"""From resolved options to a method with its steps. No layer below reads an option."""

from __future__ import annotations

from functools import partial

from hdscore.inference import corrections
from hdscore.inference.covariance import Sandwich, Variance
from hdscore.inference.nodewise import Dantzig, LeastSquares, Nodewise, NodewiseLasso, Regression
from hdscore.inference.projection import ByNeighbours, ByRegression, Classical, Projection
from hdscore.methods import METHODS, Method
from hdscore.methods.base import Preferences
from hdscore.options import Settings
from hdscore.parallel import Workers
from hdscore.solvers.engines import Native
from hdscore.solvers.first_stage import FirstStage, Penalised, Unpenalised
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
        reselects=settings.nuisance == "null",
        seed=settings.seed,
    )


def _first_stage(settings: Settings, prefers: Preferences) -> FirstStage:
    engine = _ENGINES[settings.solver]
    if settings.lam == 0:
        return Unpenalised(settings.refit, engine)
    level: LevelRule
    if isinstance(settings.lam, float):
        level = Fixed(settings.lam)
    else:
        level = Tuned() if settings.lam == "auto" else CrossValidated(settings.seed)
    reviews = prefers.review and settings.lam == "auto"
    return Penalised(settings.refit, engine, settings.penalty, level, reviews)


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
        return ByNeighbours(workers, level, components=settings.lam != 0)
    exact: Projection = ByRegression(workers, LeastSquares, regression)
    if regression.truncated:
        return exact
    if name == "auto" and settings.lam == 0:
        exact = ByNeighbours(workers, 0.0, components=False)  # the fit's basis is all it needs
    return Classical(workers, exact, regression.on_scores)


def _variance(settings: Settings, prefers: Preferences) -> Variance:
    if not settings.robust:
        return prefers.model_variance
    clustered = prefers.cluster_correction if settings.use_correction else corrections.hc0
    return partial(Sandwich, correction=_CORRECTIONS.get(settings.cov_type, clustered))
