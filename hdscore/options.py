"""The options of a fit: their defaults, and which combinations are refused."""

from __future__ import annotations

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from hdscore.exceptions import OptionError
from hdscore.families import Family
from hdscore.solvers.penalties import MCP, SCAD, Lasso, Penalty

Method = Literal["auto", "paper"]
Level = Literal["auto", "cv"] | float
Projection = Literal["auto", "dantzig", "lasso", "score", "truncated"]
Nuisance = Literal["full", "null"]
CovType = Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"]
Solver = Literal["native", "glmnet"]
Alternative = Literal["two-sided", "greater", "less"]
Statistic = Literal["auto", "chi2", "max"]

_PENALTIES = {"lasso": Lasso(), "scad": SCAD(), "mcp": MCP()}
_SIDES = {"larger": "greater", "smaller": "less", "two.sided": "two-sided"}
ROWS_PER_COLUMN = 20  # from here on, the default is the classical fit
_EXACT_FROM = 10  # rows a column, from which the exact projection widens intervals by 5% at most
_MOST_CLASSICAL = 6000  # columns; the classical fit holds their Gram matrix


class FitOptions(TypedDict, total=False):
    """The keywords of :meth:`hdscore.Model.fit`. ``None`` means the default."""

    method: Method | None
    penalty: Literal["lasso", "scad", "mcp"] | Penalty | None
    lam: Level | None
    lam_w: Level | None
    refit: bool | None
    unpenalized: Any
    projection: Projection | None
    nuisance: Nuisance | None
    cov_type: CovType | None
    cov_kwds: dict[str, Any] | None
    scale: float | None
    solver: Solver | None
    n_jobs: int | None
    seed: int | None
    progress: bool | None


@dataclass(frozen=True)
class Settings:
    """The options with every default filled in."""

    method: Method
    penalty: Penalty
    lam: Level
    lam_w: Level
    refit: bool
    projection: Projection
    nuisance: Nuisance
    cov_type: CovType
    use_correction: bool
    scale: float | None
    solver: Solver
    n_jobs: int | None
    seed: int
    progress: bool | None

    @property
    def as_printed(self) -> bool:
        """Whether statistics follow the paper's formulas, without small-sample corrections."""
        return self.method == "paper"

    @property
    def robust(self) -> bool:
        """Whether the variance is a sandwich."""
        return self.cov_type != "nonrobust"


def choose(name: str, value: Any, allowed: Sequence[str]) -> Any:
    """The allowed spelling of ``value``, or an error that lists the choices."""
    for choice in allowed:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise OptionError(f"{name}={value!r} is not known. Use one of {', '.join(map(repr, allowed))}.")


def choose_alternative(value: Any) -> Alternative:
    """An alternative hypothesis, also in statsmodels' and R's spellings."""
    spelt = _SIDES.get(value, value) if isinstance(value, str) else value
    return choose("alternative", spelt, get_args(Alternative))


def check_probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    if not (_is_number(value) and 0 < value < 1):
        raise OptionError(f"{name}={value!r} is not valid. Pass a number between 0 and 1.")
    return float(value)


def check_whole(name: str, value: Any, least: int) -> int:
    """A whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name}={value!r} is not valid. Pass a whole number, at least {least}.")
    return int(value)


def check_keywords(given: Any, known: Sequence[str], where: str) -> None:
    """Refuse a keyword that ``where`` does not take, naming the closest one."""
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise OptionError(f"{where} has no option {name!r}. {hint}It takes {', '.join(known)}.")


def resolve(options: FitOptions, family: Family, n: float, d: int, clustered: bool) -> Settings:
    """Fill in and check the options for a family, n rows and d penalised columns."""
    check_keywords(options, list(FitOptions.__annotations__), "fit")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    method = choose("method", given.get("method", "auto"), get_args(Method))
    paper = method == "paper"
    penalty = given.get("penalty", "lasso")
    if not isinstance(penalty, Penalty):
        penalty = _PENALTIES[choose("penalty", penalty, list(_PENALTIES))]
    lam, lam_w = (_level(k, given.get(k, "cv" if paper else "auto")) for k in ("lam", "lam_w"))
    projection = given.get("projection", "dantzig" if paper else "auto")
    projection = choose("projection", projection, get_args(Projection))
    if projection == "auto" and lam_w == "cv":
        projection = "lasso"  # stepwise selection has no path to cross-validate
    if not paper and d <= _MOST_CLASSICAL:
        if lam == "auto" and n >= ROWS_PER_COLUMN * d and isinstance(penalty, Lasso):
            lam = 0.0
        if lam_w == "auto" and n >= (_EXACT_FROM if family.row_wise else ROWS_PER_COLUMN) * d:
            lam_w = 0.0
    if projection == "truncated" and lam_w == "auto":
        lam_w = 0.0  # remark 4.14
    n_jobs = given.get("n_jobs")
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs={n_jobs!r} is not valid. Pass a number of workers, or -1.")
    settings = Settings(
        method=method,
        penalty=penalty,
        lam=lam,
        lam_w=lam_w,
        # Cross-validation keeps many false columns, and a refit would fit their noise.
        refit=_flag("refit", given.get("refit", not paper and lam != "cv")),
        projection=projection,
        nuisance=choose("nuisance", given.get("nuisance", "full"), get_args(Nuisance)),
        cov_type=_cov_type(given.get("cov_type"), family, paper, clustered),
        use_correction=_flag(
            "use_correction", given.get("cov_kwds", {}).get("use_correction", True)
        ),
        scale=given.get("scale"),
        solver=choose("solver", given.get("solver", "native"), get_args(Solver)),
        n_jobs=None if n_jobs is None else int(n_jobs),
        seed=check_whole("seed", given.get("seed", 0), 0),
        progress=_flag("progress", given["progress"]) if "progress" in given else None,
    )
    if "groups" in given.get("cov_kwds", {}) and settings.cov_type != "cluster":
        raise OptionError(
            f"cov_kwds has groups, which cov_type={settings.cov_type!r} would ignore. Pass "
            "cov_type='cluster', or leave the groups out."
        )
    _check_combination(settings, family)
    return settings


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name}={value!r} is not valid. Pass True or False.")
    return bool(value)


def _level(name: str, value: Any) -> Level:
    if isinstance(value, str) and value in ("auto", "cv"):
        return "auto" if value == "auto" else "cv"
    if _is_number(value) and value >= 0:
        return float(value)
    raise OptionError(f"{name}={value!r} is not valid. Use 'auto', 'cv' or a number, at least 0.")


def _cov_type(value: Any, family: Family, paper: bool, clustered: bool) -> CovType:
    if value is None:
        if clustered:
            value = "cluster"
        elif family.likelihood and not family.robust_by_default:
            value = "nonrobust"
        else:
            value = "HC3" if "HC3" in family.cov_types and not paper else "HC0"
    cov_type = choose("cov_type", value, get_args(CovType))
    usable = [name for name in family.cov_types if family.likelihood or name != "nonrobust"]
    if cov_type not in usable:
        reason = family.cov_limit or "its loss is not a likelihood"
        raise OptionError(
            f"cov_type={cov_type!r} does not apply to the {family.name} family: {reason}. "
            f"Use one of {', '.join(map(repr, usable))}."
        )
    if cov_type == "cluster" and not clustered:
        raise OptionError(
            "cov_type='cluster' needs the clusters. Pass groups= to the model, or "
            "cov_kwds={'groups': ...} here."
        )
    return cov_type


def _check_combination(settings: Settings, family: Family) -> None:
    if settings.scale is not None:
        if not (_is_number(settings.scale) and settings.scale > 0):
            raise OptionError(
                f"scale={settings.scale!r} is not valid. Pass the known error variance, a "
                "positive number, or leave it out."
            )
        if not family.has_dispersion:
            raise OptionError(
                f"scale= is the error variance of a linear model; the {family.name} family has "
                "none. Leave it out, and use a robust cov_type for overdispersion."
            )
        if settings.robust:
            raise OptionError(
                f"scale= has no role in cov_type={settings.cov_type!r}, which estimates the "
                "variance from the residuals. Leave it out, or pass cov_type='nonrobust'."
            )
    if settings.projection == "score" and not (family.likelihood and family.row_wise):
        raise OptionError(
            "projection='score' (2.8) needs a log-likelihood that is a sum over rows, which the "
            f"{family.name} loss is not. Use 'auto', 'lasso' or 'dantzig'."
        )
    if settings.solver == "glmnet" and not isinstance(settings.penalty, Lasso):
        raise OptionError(
            f"solver='glmnet' fits only the lasso, not penalty={str(settings.penalty)!r}. "
            "Use solver='native'."
        )
