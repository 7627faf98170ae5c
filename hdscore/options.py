"""The options of a fit: their defaults, and which combinations are refused."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from hdscore.exceptions import OptionError
from hdscore.families import Family
from hdscore.helpers.arguments import (
    check_flag,
    check_jobs,
    check_keywords,
    check_whole,
    choose,
    is_number,
)
from hdscore.methods import METHODS
from hdscore.optimisers.penalties import MCP, SCAD, Lasso, Penalty

MethodName = Literal["auto", "dense", "paper"]
Lambda = Literal["auto", "cv"] | float
Projection = Literal["auto", "dantzig", "lasso", "score", "truncated"]
Nuisance = Literal["full", "null"]
CovType = Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC", "hac-groupsum"]
Tails = Literal["auto", "normal"]
Solver = Literal["native", "glmnet"]

_PENALTIES = {"lasso": Lasso(), "scad": SCAD(), "mcp": MCP()}
OVER_TIME = {"HAC": "", "hac-groupsum": "cluster"}  # with statsmodels' default corrections
ROWS_PER_COLUMN = 20  # from here on, the default is the classical fit
_RIDGE_FROM = 0.75, 0.9  # rows a column, between which the control for small confounders sets in
_RIDGE_SURE = 3  # and from which the data show them reliably
MOST_CLASSICAL = 6000  # columns; the classical fit holds their Gram matrix


class FitOptions(TypedDict, total=False):
    """The keywords of :meth:`hdscore.Model.fit`. ``None`` means the default.

    Parameters
    ----------
    method : {"auto", "dense", "paper"}
        The default recipe, the one that assumes no sparsity, or the paper's. It sets the other
        options' defaults.
    penalty : {"lasso", "scad", "mcp"} or Penalty
        The penalty of the first stage.
    lam : {"auto", "cv"} or float
        The penalty level. With ``lam=0, lam_w=0`` the fit is the classical one.
    lam_w : {"auto", "cv"} or float
        The level of the projection.
    refit : bool
        Whether the selected columns are refitted without penalty.
    unpenalized : str or list of str
        Columns or terms that are always kept.
    projection : {"auto", "dantzig", "lasso", "score", "truncated"}
        How a target is decorrelated from the other columns.
    nuisance : {"full", "null"}
        ``"null"`` selects and fits again under each null hypothesis.
    cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC", "hac-groupsum"}
        The variance. The default is ``"cluster"`` with groups, and else the family's. The last
        two are Newey-West's for rows in order of time, and Driscoll-Kraay's for panels.
    cov_kwds : dict
        ``groups``, ``time``, ``maxlags``, ``kernel`` and ``use_correction``, as in statsmodels.
    tails : {"auto", "normal"}
        ``"auto"`` allows for skewed residuals, and for columns that few rows carry. ``"normal"``
        is the plain reference, which the paper's method and ``lam=0, lam_w=0`` keep by default.
    scale : float
        The known error variance of a linear model.
    solver : {"native", "glmnet"}
        What solves the lasso.
    n_jobs : int
        Workers; the numbers do not depend on it.
    seed : int
        Seeds the folds and the bootstrap.
    progress : bool
        Whether to show a progress bar. By default a terminal gets one after two seconds.
    """

    method: MethodName | None
    penalty: Literal["lasso", "scad", "mcp"] | Penalty | None
    lam: Lambda | None
    lam_w: Lambda | None
    refit: bool | None
    unpenalized: Any
    projection: Projection | None
    nuisance: Nuisance | None
    cov_type: CovType | None
    cov_kwds: dict[str, Any] | None
    tails: Tails | None
    scale: float | None
    solver: Solver | None
    n_jobs: int | None
    seed: int | None
    progress: bool | None


@dataclass(frozen=True)
class Settings:
    """The options with every default filled in."""

    method: MethodName
    penalty: Penalty
    lam: Lambda
    lam_w: Lambda
    refit: bool
    projection: Projection
    nuisance: Nuisance
    cov_type: CovType
    use_correction: bool | str | None
    tails: Tails
    tall: bool  # there are more rows than columns, and the method adapts to that
    ridge_share: float  # how far the rows suffice to show many small confounders
    nearly_square: bool  # they may still fail to, so a report leads with the dense answer
    classical_share: float  # how far the data are on their way to the switch of lam
    exact_share: float  # and to that of lam_w
    as_fixest: bool  # a likelihood's own variance is charged for the fitted effects
    scale: float | None
    solver: Solver
    n_jobs: int | None
    seed: int
    progress: bool | None

    @property
    def robust(self) -> bool:
        """Whether the variance is a sandwich."""
        return self.cov_type != "nonrobust"


def resolve(
    options: FitOptions, family: Family, n: float, d: int, clustered: bool, absorbed: bool
) -> Settings:
    """Fill in and check the options for a family, n rows and d penalised columns."""
    check_keywords(options, list(FitOptions.__annotations__), "fit")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    method = choose("method", given.get("method", "auto"), list(METHODS))
    prefers = METHODS[method].preferences
    penalty = given.get("penalty", "lasso")
    if not isinstance(penalty, Penalty):
        penalty = _PENALTIES[choose("penalty", penalty, list(_PENALTIES))]
    lam, lam_w = (_lambda(k, given.get(k, prefers.lam)) for k in ("lam", "lam_w"))
    projection = given.get("projection", prefers.projection)
    projection = choose("projection", projection, get_args(Projection))
    if projection == "auto" and lam_w == "cv":
        projection = "lasso"  # stepwise selection has no path to cross-validate
    as_fixest = absorbed and lam == lam_w == 0
    tails = given.get("tails", "normal" if lam == lam_w == 0 else prefers.tails)
    if prefers.ridge == "always" and projection != "auto":
        raise OptionError(
            f"method={method!r} has its own projection. Leave out projection= and lam_w='cv', or "
            "use method='auto'."
        )
    tall = prefers.classical_when_tall and d <= MOST_CLASSICAL and n > d
    classical = _progress(n, ROWS_PER_COLUMN * d) * (lam == "auto" and isinstance(penalty, Lasso))
    exact = _progress(n, family.exact_projection_from() * d) * (lam_w == "auto")
    lam = 0.0 if tall and classical == 1 else lam
    lam_w = 0.0 if tall and exact == 1 else lam_w
    if projection == "truncated" and lam_w == "auto":
        lam_w = 0.0  # remark 4.14
    cov_type = _cov_type(given.get("cov_type"), family, prefers.sandwich, clustered)
    correction = given.get("cov_kwds", {}).get("use_correction")
    if cov_type in OVER_TIME and isinstance(correction, str):
        correction = choose("use_correction", correction, ["hac", "cluster"])
    elif correction is not None:
        correction = check_flag("use_correction", correction)
    settings = Settings(
        method=method,
        penalty=penalty,
        lam=lam,
        lam_w=lam_w,
        # Cross-validation keeps many false columns, and a refit would fit their noise.
        refit=check_flag("refit", given.get("refit", prefers.refit and lam != "cv")),
        projection=projection,
        nuisance=choose("nuisance", given.get("nuisance", "full"), get_args(Nuisance)),
        cov_type=cov_type,
        use_correction=correction,
        tails=choose("tails", tails, get_args(Tails)),
        tall=tall,
        ridge_share=float(np.interp(n / max(d, 1), _RIDGE_FROM, (0, 1))) * (d <= MOST_CLASSICAL),
        nearly_square=_RIDGE_FROM[1] * d <= n < _RIDGE_SURE * d,
        classical_share=tall * classical,
        exact_share=tall * exact,
        as_fixest=as_fixest and correction is not False and given.get("scale") is None,
        scale=given.get("scale"),
        solver=choose("solver", given.get("solver", "native"), get_args(Solver)),
        n_jobs=check_jobs(given["n_jobs"]) if "n_jobs" in given else None,
        seed=check_whole("seed", given.get("seed", 0), 0),
        progress=check_flag("progress", given["progress"]) if "progress" in given else None,
    )
    if "groups" in given.get("cov_kwds", {}) and settings.cov_type != "cluster":
        raise OptionError(
            f"cov_kwds has groups, which cov_type={settings.cov_type!r} would ignore. Pass "
            "cov_type='cluster', or leave the groups out."
        )
    _check_combination(settings, family)
    return settings


def keeps_factors(options: FitOptions) -> bool:
    """Whether factors enter whole, which must be known before the columns can be counted."""
    method = choose("method", options.get("method") or "auto", list(METHODS))
    lam = options.get("lam")
    return METHODS[method].preferences.whole_factors and (
        lam is None or _lambda("lam", lam) == "auto"
    )


def _progress(n: float, switch: float) -> float:
    """From 0 at half the rows of a switch to 1 at the switch, so that no answer jumps there."""
    return 1.0 if n >= switch else max(2 * n / max(switch, 1) - 1, 0.0)


def _lambda(name: str, value: Any) -> Lambda:
    if isinstance(value, str) and value in ("auto", "cv"):
        return "auto" if value == "auto" else "cv"
    if is_number(value) and value >= 0:
        return float(value)
    raise OptionError(f"{name}={value!r} is not valid. Use 'auto', 'cv' or a number, at least 0.")


def _cov_type(value: Any, family: Family, sandwich: str, clustered: bool) -> CovType:
    if value is None:
        value = "cluster" if clustered else family.default_cov_type(sandwich)
    value = "hac-groupsum" if value == "nw-groupsum" else value
    cov_type = choose("cov_type", value, get_args(CovType))
    family.permit_cov_type(cov_type)
    if cov_type == "cluster" and not clustered:
        raise OptionError(
            "cov_type='cluster' needs the clusters. Pass groups= to the model, or "
            "cov_kwds={'groups': ...} here."
        )
    return cov_type


def _check_combination(settings: Settings, family: Family) -> None:
    if settings.scale is not None:
        if not (is_number(settings.scale) and settings.scale > 0):
            raise OptionError(
                f"scale={settings.scale!r} is not valid. Pass the known error variance, a "
                "positive number, or leave it out."
            )
        family.dispersion(settings.scale)  # refuses a family that has no error variance
        if settings.robust:
            raise OptionError(
                f"scale= has no role in cov_type={settings.cov_type!r}, which estimates the "
                "variance from the residuals. Leave it out, or pass cov_type='nonrobust'."
            )
    if settings.projection == "score":
        family.permit_score_projection()
    if settings.solver == "glmnet" and not isinstance(settings.penalty, Lasso):
        raise OptionError(
            f"solver='glmnet' fits only the lasso, not penalty={str(settings.penalty)!r}. "
            "Use solver='native'."
        )
