"""The options of a fit: the keywords as users give them, their checks and their defaults."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from hdscore import constants
from hdscore.analysis.support import (
    check_cov_type,
    check_keywords_apply,
    check_resampling,
    check_steps,
    default_cov_type,
)
from hdscore.arguments import (
    check_draws,
    check_flag,
    check_jobs,
    check_keywords,
    check_whole,
    choose,
    is_number,
)
from hdscore.design import Design
from hdscore.design.keywords import ways
from hdscore.exceptions import InferenceWarning, OptionError, warn
from hdscore.families import Family
from hdscore.fitting.penalties import MCP, SCAD, Lasso, Penalty
from hdscore.inference import wild
from hdscore.inference.adaptive import Adaptive
from hdscore.inference.method import Dense, Method, Paper, Sparse
from hdscore.numerics.arrays import Array, Index
from hdscore.numerics.dependence import Serial

MethodName = Literal["auto", "adaptive", "sparse", "dense", "paper"]
Lambda = Literal["auto", "cv"] | float
Projection = Literal["auto", "dantzig", "lasso", "score", "truncated"]
Nuisance = Literal["full", "null"]
CovType = Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR3", "HAC", "hac-groupsum"]
Tails = Literal["auto", "normal", "wild"]
Solver = Literal["native", "glmnet"]

METHODS: dict[str, type[Method]] = {
    "adaptive": Adaptive,
    "sparse": Sparse,
    "dense": Dense,
    "paper": Paper,
}
_PENALTIES = {"lasso": Lasso(), "scad": SCAD(), "mcp": MCP()}
OVER_TIME = {"HAC": "", "hac-groupsum": "cluster"}  # with statsmodels' default corrections
_LAGS = ["maxlags", "kernel", "weights_func", "use_correction"]
_KEYWORDS = {"HAC": _LAGS, "hac-groupsum": ["time", *_LAGS]}
_CLUSTERED = ("cluster", "CR3")
_FEWEST_PERIODS = 4


class FitOptions(TypedDict, total=False):
    """The keywords of :meth:`hdscore.Model.fit`. ``None`` means the default.

    Parameters
    ----------
    method : {"auto", "adaptive", "sparse", "dense", "paper"}
        ``"adaptive"`` allows for confounders that are too weak to select, and ``"sparse"`` assumes
        that there are none. ``"auto"`` is adaptive for a test of one column or a fit of up to 20
        named ones, and otherwise sparse. ``"dense"`` does not assume that few columns matter, and
        ``"paper"`` follows Ning and Liu (2017). The method sets the other options' defaults.
    penalty : {"lasso", "scad", "mcp"} or Penalty
        The penalty of the initial fit, which selects the columns that predict the response.
    lam : {"auto", "cv"} or float
        The penalty level. With ``lam=0, lam_w=0`` the fit is the classical one, with every column
        and no penalty.
    lam_w : {"auto", "cv"} or float
        The penalty level of the projection, which is the regression of each tested column on the
        other columns. A smaller one adjusts for more of them.
    refit : bool
        Whether the selected columns are refitted without penalty.
    unpenalized : str or list of str
        Columns or terms that are always in the model, without penalty. Reports call them forced.
    projection : {"auto", "dantzig", "lasso", "score", "truncated"}
        How each tested column is regressed on the other columns: by forward selection, or by one of
        the estimators of Ning and Liu (2017).
    nuisance : {"full", "null"}
        ``"null"`` selects and fits again under each null hypothesis.
    cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR3", "HAC", "hac-groupsum"}
        The variance. The default is ``"cluster"`` with groups, and else the family's. ``"CR3"`` is
        the cluster jackknife. The last two are Newey-West's for rows in order of time, and
        Driscoll-Kraay's for panels.
    cov_kwds : dict
        ``groups``, ``time``, ``maxlags``, ``kernel`` and ``use_correction``, as in statsmodels.
    tails : {"auto", "normal", "wild"}
        The reference distribution of the statistics. ``"auto"`` corrects it for skewed residuals,
        and for estimates that rest on few rows or clusters. ``"normal"`` is the usual normal or t
        distribution, and is the default with ``method="paper"``, ``lam=0, lam_w=0`` or
        ``cov_type="CR3"``. ``"wild"`` is the restricted wild bootstrap, over any clusters.
    n_boot : int
        The number of bootstrap draws: 9,999 for ``tails="wild"``, and 1,999 for the maximum in a
        joint test.
    scale : float
        The known error variance of a linear model.
    solver : {"native", "glmnet"}
        What solves the lasso.
    n_jobs : int
        The number of parallel workers. The results do not depend on it.
    seed : int
        Seeds the folds, the bootstrap and the adaptive method's sampler.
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
    n_boot: int | None
    scale: float | None
    solver: Solver | None
    n_jobs: int | None
    seed: int | None
    progress: bool | None


@dataclass(frozen=True)
class Options:
    """The checked keywords of :class:`FitOptions`. They hold nothing of the caller's."""

    method: MethodName  # never "auto"
    automatic: bool  # the question may choose between the sparse method and the adaptive one
    penalty: Penalty
    lam: Lambda
    lam_w: Lambda
    refit: bool
    unpenalized: Index  # columns of the model's design
    keeps_factors: bool  # a factor enters with all its levels or not at all
    projection: Projection
    nuisance: Nuisance
    cov_type: CovType  # never "CR3", which is "cluster" with the next
    jackknife: bool
    groups: dict[str, Index]  # the codes of each way of clustering, by its name
    group_labels: dict[str, list[Any]]
    sampled: bool  # the rows are a survey's
    linearized: bool  # and its sampling units, and no cov_type was asked for
    empty_units: int  # the further units of that survey, which hold no row
    serial: Serial | None  # the periods and lags of a variance over time
    use_correction: bool | str | None
    cov_kwds: dict[str, Any]  # as given, for the results to show
    tails: Tails
    n_boot: int  # the draws of a wild bootstrap
    scale: float | None
    solver: Solver
    n_jobs: int | None
    seed: int
    progress: bool | None

    @property
    def robust(self) -> bool:
        """Whether the variance is a sandwich."""
        return self.cov_type != "nonrobust"

    @property
    def resamples(self) -> bool:
        """Whether the tests rest on the wild bootstrap or on the jackknife alone."""
        return self.tails == "wild" or (self.jackknife and self.tails == "normal")

    @property
    def guards_selection(self) -> bool:
        """Whether selections allow for heavy tails. Resampling does not change the estimates."""
        return self.tails != "normal" or self.jackknife

    def singling_out(self, count: int) -> Options:
        """The options for a question about ``count`` columns that the user has named."""
        few = self.automatic and count <= constants.MOST_SINGLED_OUT
        return replace(self, method="adaptive") if few else self


def read_options(
    keywords: FitOptions, design: Design, family: Family, recall: Callable[[Any], Any]
) -> Options:
    """Check the keywords for a model. ``recall`` gives the values of a column that it has kept."""
    check_keywords(keywords, list(FitOptions.__annotations__), "fit")
    given: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}
    asked = choose("method", given.get("method", "auto"), get_args(MethodName))
    method: MethodName = "sparse" if asked == "auto" else asked
    prefers, cov_kwds = METHODS[method].preferences, given.get("cov_kwds", {})
    groups, group_labels = read_groups(design, cov_kwds, recall)
    if groups:
        check_keywords_apply(family, ["groups"])
    penalty = given.get("penalty", "lasso")
    if not isinstance(penalty, Penalty):
        penalty = _PENALTIES[choose("penalty", penalty, list(_PENALTIES))]
    lam, lam_w = (_lambda(k, given.get(k, prefers.lam)) for k in ("lam", "lam_w"))
    projection = choose(
        "projection", given.get("projection", prefers.projection), get_args(Projection)
    )
    if projection == "auto" and lam_w == "cv":
        projection = "lasso"  # stepwise selection has no path to cross-validate
    if method in ("adaptive", "dense") and projection != "auto":
        raise OptionError(
            f"method={method!r} has its own projection. Leave out projection= and lam_w='cv', or "
            "use method='sparse'."
        )
    linearized = design.sampled and not groups and "cov_type" not in given
    cov_type = given.get("cov_type", "HC1" if linearized else None)
    cov_type = _cov_type(cov_type, family, prefers.sandwich, bool(groups))
    usual = family.capabilities.classical_tails if lam == lam_w == 0 else prefers.tails
    tails = given.get("tails", "normal" if cov_type == "CR3" else usual)
    if (tails := choose("tails", tails, get_args(Tails))) == "wild":
        cov_type = _wild_cov_type(cov_type, given, design, family, len(groups))
    elif "n_boot" in given:
        raise OptionError("n_boot is the number of draws of tails='wild'. Pass both, or neither.")
    if cov_type == "CR3":
        _check_one_way("cov_type='CR3'", design, len(groups))
    _check_survey(design, cov_type, "groups" in cov_kwds)
    kept = [event.columns for event in design.events.values()]
    kept += [design.resolve(given["unpenalized"])] if "unpenalized" in given else []
    # Cross-validation keeps many false columns, and a refit would fit their noise.
    refit = check_flag("refit", given.get("refit", prefers.refit and lam != "cv"))
    default_steps = lam == lam_w == projection == "auto" and isinstance(penalty, Lasso) and refit
    options = Options(
        method=method,
        automatic=asked == "auto" and default_steps,
        penalty=penalty,
        lam=lam,
        lam_w=lam_w,
        refit=refit,
        unpenalized=np.concatenate([np.empty(0, np.intp), *kept]),
        keeps_factors=prefers.whole_factors and lam == "auto",
        projection=projection,
        nuisance=choose("nuisance", given.get("nuisance", "full"), get_args(Nuisance)),
        cov_type="cluster" if cov_type == "CR3" else cov_type,
        jackknife=cov_type == "CR3",
        groups=groups,
        sampled=design.sampled,
        linearized=linearized,
        empty_units=0 if (empty := design.survey.empty_units) is None else int(empty.sum()),
        group_labels=group_labels,
        cov_kwds=dict(cov_kwds or {}),
        use_correction=read_correction(cov_type, cov_kwds),
        serial=read_serial(design, cov_type, cov_kwds, recall),
        tails=tails,
        n_boot=check_draws("n_boot", given.get("n_boot", wild.DRAWS)),
        scale=given.get("scale"),
        solver=choose("solver", given.get("solver", "native"), get_args(Solver)),
        n_jobs=check_jobs(given["n_jobs"]) if "n_jobs" in given else None,
        seed=check_whole("seed", given.get("seed", 0), 0),
        progress=check_flag("progress", given["progress"]) if "progress" in given else None,
    )
    _check_combination(options, family)
    return options


def _lambda(name: str, value: Any) -> Lambda:
    if isinstance(value, str) and value in ("auto", "cv"):
        return "auto" if value == "auto" else "cv"
    if is_number(value) and value >= 0:
        return float(value)
    raise OptionError(f"{name}={value!r} is not valid. Use 'auto', 'cv' or a number, at least 0.")


def _cov_type(value: Any, family: Family, sandwich: str, clustered: bool) -> CovType:
    if value is None:
        value = "cluster" if clustered else default_cov_type(family, sandwich)
    value = "hac-groupsum" if value == "nw-groupsum" else value
    cov_type = choose("cov_type", value, get_args(CovType))
    check_cov_type(family, cov_type)
    if cov_type in _CLUSTERED and not clustered:
        rows = (
            " For independent rows, the jackknife is cov_type='HC3'." if cov_type == "CR3" else ""
        )
        raise OptionError(
            f"cov_type={cov_type!r} needs the clusters. Pass groups= to the model, or "
            f"cov_kwds={{'groups': ...}} here.{rows}"
        )
    return cov_type


def _wild_cov_type(
    cov_type: CovType, given: dict[str, Any], design: Design, family: Family, ways: int
) -> CovType:
    """The sandwich that studentises the draws of a wild bootstrap; or else a refusal."""
    check_resampling(family, "tails='wild'")
    if cov_type in OVER_TIME:
        raise OptionError(
            f"tails='wild' resamples independent rows or clusters, and cov_type={cov_type!r} says "
            "that periods depend on each other. Leave tails out, or cluster with groups=."
        )
    if design.n_filled:
        raise OptionError(
            "tails='wild' cannot be pooled over imputations, since Rubin's rules combine variances "
            "and the bootstrap gives none. Use cov_type='CR3', or leave tails out."
        )
    _check_one_way("tails='wild'", design, ways if cov_type in _CLUSTERED else 0)
    if cov_type == "nonrobust" and ("cov_type" in given or "scale" in given):
        raise OptionError(
            "tails='wild' resamples a t statistic with a robust standard error, so it takes "
            "neither cov_type='nonrobust' nor scale=. Leave those out."
        )
    return "HC1" if cov_type == "nonrobust" else cov_type


def _check_one_way(option: str, design: Design, ways: int) -> None:
    """Refuse to resample clusters that are not alike and independent."""
    if ways > 1:
        raise OptionError(
            f"{option} resamples one set of independent clusters, and groups= asks for two-way "
            "clustering. Leave it out, or cluster only by the variable with fewer clusters, as in "
            "cov_kwds={'groups': ...}."
        )
    if design.sampling_strata is not None:
        raise OptionError(
            f"{option} takes no account of sampling_strata. Leave it out for the variance of the "
            "survey's design, or leave the strata out of the model."
        )


def _check_survey(design: Design, cov_type: str, regrouped: bool) -> None:
    if design.sampled and cov_type == "nonrobust":
        raise OptionError(
            "Sampling weights and strata need a sandwich (robust) variance. Leave cov_type out, or "
            "pass the weights as var_weights if they are precisions."
        )
    if design.sampling_strata is not None and (cov_type != "cluster" or regrouped):
        raise OptionError(
            "With sampling_strata the variance is that of the survey design, with the model's "
            "groups as the primary sampling units. Leave out cov_type, and any groups in cov_kwds."
        )


def _check_combination(options: Options, family: Family) -> None:
    if options.scale is not None:
        if not (is_number(options.scale) and options.scale > 0):
            raise OptionError(
                f"scale={options.scale!r} is not valid. Pass the known error variance, a "
                "positive number, or leave it out."
            )
        family.dispersion(options.scale)  # refuses a family that has no error variance
        if options.robust:
            raise OptionError(
                f"scale= has no role in cov_type={options.cov_type!r}, which estimates the "
                "variance from the residuals. Leave it out, or pass cov_type='nonrobust'."
            )
    if options.solver == "glmnet" and not isinstance(options.penalty, Lasso):
        raise OptionError(
            f"solver='glmnet' fits only the lasso, not penalty={str(options.penalty)!r}. "
            "Use solver='native'."
        )
    check_steps(family, options.projection, options.solver)


# Reading ``cov_kwds``: the clusters, the periods and the small-sample correction.


def read_groups(
    design: Design, cov_kwds: Any, recall: Callable[[Any], Any]
) -> tuple[dict[str, Index], dict[str, list[Any]]]:
    """The codes of each way of clustering by its name, and their labels."""
    if not isinstance(cov_kwds, dict):
        raise OptionError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    check_keywords(cov_kwds, ["groups", "time", *_LAGS], "cov_kwds")
    if cov_kwds.get("groups") is None:
        return design.groups, design.group_labels
    return design.clusterings(list(map(recall, ways(cov_kwds["groups"]))))


def read_correction(cov_type: str, cov_kwds: dict[str, Any]) -> bool | str | None:
    """``use_correction``. Keys that the ``cov_type`` would ignore are refused."""
    if "groups" in cov_kwds and cov_type not in _CLUSTERED:
        raise OptionError(
            f"cov_kwds has groups, which cov_type={cov_type!r} would ignore. Pass "
            "cov_type='cluster', or leave the groups out."
        )
    known = _KEYWORDS.get(cov_type, ["groups", "use_correction"])
    check_keywords(cov_kwds, known, f"cov_kwds of cov_type={cov_type!r}")
    correction = cov_kwds.get("use_correction")
    if cov_type in OVER_TIME and isinstance(correction, str):
        return choose("use_correction", correction, ["hac", "cluster"])
    if cov_type == "CR3" and isinstance(correction, str):
        return choose("use_correction", correction, ["jackknife"])
    return None if correction is None else check_flag("use_correction", correction)


def default_lags(periods: int) -> int:
    """It lies between the usual rules, which reject too often, and those that cost power."""
    return max(round(constants.DEFAULT_LAGS * periods**0.5), 1)


def read_serial(
    design: Design, cov_type: str, cov_kwds: dict[str, Any], recall: Callable[[Any], Any]
) -> Serial | None:
    """The dependence over time, if the ``cov_type`` allows for one."""
    if cov_type not in OVER_TIME:
        return None
    if cov_type != "HAC" and cov_kwds.get("time") is None:
        raise OptionError(
            f"cov_type={cov_type!r} needs each row's period. Pass cov_kwds={{'time': 'year'}}."
        )
    for name, codes in design.groups.items() if cov_type == "HAC" else ():
        message = (
            f"cov_type='HAC' treats the rows as one time series, and ignores the groups {name!r}. "
            "For a panel use cov_type='cluster' or 'hac-groupsum'; for one series leave the groups "
            "out."
        )
        if np.count_nonzero(np.diff(codes)) > codes.max():  # its lags would join different groups
            raise OptionError(message)
        warn(message, InferenceWarning)
    times = design.times(recall(cov_kwds.get("time")))
    periods = len(np.unique(times))
    lags = cov_kwds.get("maxlags")
    lags = default_lags(periods) if lags is None else check_whole("maxlags", lags, 0)
    if periods < _FEWEST_PERIODS or lags >= periods:
        raise OptionError(
            f"cov_type={cov_type!r} needs at least {_FEWEST_PERIODS} periods, and more than "
            f"maxlags={lags}; there are {periods:,}. Lower maxlags, or cluster with groups=."
        )
    return Serial(times, lags, _kernel(cov_kwds.get("kernel", cov_kwds.get("weights_func")), lags))


def _kernel(given: Any, lags: int) -> Array | None:
    if given is None:
        return None
    if not callable(given):
        uniform = choose("kernel", given, ["bartlett", "uniform"]) == "uniform"
        return np.ones(lags + 1) if uniform else None
    weights = np.asarray(given(lags), dtype=float)
    if weights.shape != (lags + 1,) or not np.isfinite(weights).all():
        raise OptionError(f"The kernel must give {lags + 1} finite weights, for lags 0 to {lags}.")
    return weights
