"""The one place where a request is checked against what its family and its question support.

A family declares its :class:`Capabilities`, and a question is a :class:`Question`. An option is
honoured, or else refused with the reason and a remedy.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from hdscore.exceptions import InferenceWarning, OptionError, warn
from hdscore.families.family import Family
from hdscore.families.loss import Sample

if TYPE_CHECKING:
    from hdscore.analysis.options import Options

_OVER_TIME = ("HAC", "hac-groupsum")


def check_keywords_apply(family: Family, keywords: Iterable[str]) -> None:
    """Refuse keywords of the model, such as ``strata``, that the family does not take."""
    accepted = family.capabilities
    for keyword in keywords:
        if keyword == "sampling_weights" and accepted.cov_types == ("nonrobust",):
            raise OptionError(
                "Sampling weights need a sandwich (robust) variance, which this model does not "
                "offer. Use hdscore.ols, with groups=."
            )
        if ("var_weights" if keyword == "sampling_weights" else keyword) not in accepted.keywords:
            raise OptionError(
                f"{keyword} does not apply to the {family.name} family, which takes "
                f"{', '.join(accepted.keywords)}. Leave it out."
            )


def design_arguments(family: Family) -> dict[str, Any]:
    """The arguments with which the front end reads a design for this family."""
    accepted = family.capabilities
    refusal = OptionError(
        f"The {family.name} family cannot absorb effects: with few rows per level, fixed effects "
        f"would bias the other estimates. {accepted.instead_of_absorbing}"
    )
    return {
        "response": accepted.response,
        "drop_intercept": not accepted.has_intercept,
        "absorbing": accepted.absorbing or refusal,
        "log_link": "exposure" in accepted.keywords,
        "matched": accepted.matched,
        "random": accepted.random,
        "cause": accepted.cause,
    }


def default_cov_type(family: Family, sandwich: str) -> str:
    """The covariance for independent rows, given the sandwich that the method prefers."""
    if family.likelihood and not family.capabilities.robust_by_default:
        return "nonrobust"
    return sandwich if sandwich in family.capabilities.cov_types else "HC0"


def check_cov_type(family: Family, cov_type: str) -> None:
    """Refuse a covariance that does not apply to the family."""
    if cov_type == "CR3":
        check_resampling(family, "cov_type='CR3'")
        cov_type = "cluster"
    accepted = family.capabilities
    usable = [name for name in accepted.cov_types if family.likelihood or name != "nonrobust"]
    if "cluster" in usable:
        usable += _OVER_TIME
    if cov_type not in usable:
        raise OptionError(
            f"cov_type={cov_type!r} does not apply to the {family.name} family: "
            f"{accepted.cov_limit}. Use one of {', '.join(map(repr, usable))}."
        )


def check_resampling(family: Family, option: str) -> None:
    """Refuse the jackknife or the wild bootstrap where a fit is no weighted regression."""
    accepted = family.capabilities
    if accepted.row_wise and accepted.linear_scores:
        return
    cause = "it needs a likelihood with a separate term for each row"
    if accepted.row_wise:
        cause = (
            "it treats the fit as weighted least squares, which does not suit a loss that limits "
            "the influence of large residuals"
        )
    remedy = "Leave it out."
    if "cluster" in accepted.cov_types:
        remedy += " With groups=, the default allows for few clusters."
    raise OptionError(
        f"{option} is for linear and generalised linear models, and not for the {family.name} "
        f"family: {cause}. {remedy}"
    )


def check_draws_kept(options: Options, n_boot: int) -> None:
    """Refuse to change the number of a wild bootstrap's draws after the fit."""
    if options.tails == "wild" and n_boot != options.n_boot:
        raise OptionError(
            f"The wild bootstrap of this fit has {options.n_boot:,} draws. For n_boot={n_boot}, "
            "pass it to model.fit or model.test."
        )


def check_steps(family: Family, projection: str, solver: str) -> None:
    """Refuse a projection or a solver that cannot serve the family."""
    if projection == "score" and not (family.likelihood and family.capabilities.row_wise):
        raise OptionError(
            "projection='score' needs a log-likelihood that is a sum over rows, which the "
            f"{family.name} loss is not. Use 'auto', 'lasso' or 'dantzig'."
        )
    if solver == "glmnet" and family.capabilities.glmnet is None:
        raise OptionError(
            f"python-glmnet has the gaussian and binomial families, not {family.name}. "
            "Use solver='native'."
        )


def check_weights(family: Family, sample: Sample, robust: bool) -> None:
    """Refuse the model's variance where weights are no precisions."""
    weighted = np.any(sample.weights != sample.counts)
    if family.capabilities.weights_need_sandwich and weighted and not robust:
        raise OptionError(
            f"In {family.name} a weight multiplies a row's loss and is not a precision, so the "
            "model needs a sandwich (robust) variance. Pass cov_type='HC3', or pass the weights as "
            "sampling_weights."
        )


class Limit(NamedTuple):
    """The values of an option that a question honours, and why it cannot honour others.

    Other values are refused. If a release took them in silence, programs may rely on that, so
    they are ``tolerated``: the question warns, and goes on without the option.
    """

    reason: str
    honoured: tuple[Any, ...] = ()
    tolerated: bool = False


class Resampling(NamedTuple):
    """Why a question cannot honour ``cov_type="CR3"`` or ``tails="wild"``; empty if it can."""

    name: str  # as the user calls it
    jackknife: str = ""
    wild: str = ""

    def honours(self, options: Options) -> bool:
        """Whether the question has an answer under these options."""
        return not (
            (options.jackknife and self.jackknife) or (options.tails == "wild" and self.wild)
        )

    def check(self, options: Options) -> None:
        """Refuse the options that it cannot honour."""
        if options.jackknife and self.jackknife:
            raise OptionError(f"{self.name} does not take cov_type='CR3': {self.jackknife}")
        if options.tails == "wild" and self.wild:
            raise OptionError(f"{self.name} does not take tails='wild': {self.wild}")


_FIT_AGAIN = "Fit the model again without that option."
_OWN_SCORE = (
    "an average effect is not a regression coefficient, and has its own correction for few "
    "clusters. Leave the option out, or use test() for the coefficient."
)
_OWN_TEST = "it has its own test, which holds with weak instruments. Use cov_type='cluster' alone."
_SEPARATE = (
    f"its separate models support only the default standard errors and p-values. {_FIT_AGAIN}"
)
AVERAGE_EFFECT = Resampling("effect()", _OWN_SCORE, _OWN_SCORE)
INSTRUMENTED = Resampling("iv()", _OWN_TEST, _OWN_TEST)
MARGINAL = Resampling("marginal()", _SEPARATE, _SEPARATE)
DISCOVERIES = Resampling(
    "discoveries()",
    "a search among all the columns needs very small p-values to be accurate, and those of the "
    f"jackknife are not. {_FIT_AGAIN}",
    "a search among all the columns needs smaller p-values than the bootstrap can give. "
    f"{_FIT_AGAIN}",
)
SUM_OF_SQUARES = Resampling(
    "The sum of squared scores",
    f"it resamples the clusters' scores, and uses no standard errors. {_FIT_AGAIN}",
)
PREDICTION = Resampling(
    "get_prediction()",
    wild=(
        "it gives only Wald intervals. Use cov_type='CR3', or t_test() for one linear predictor."
    ),
)


Feature = Literal["imputed values", "absorbed effects", "no intercept"]


@dataclass(frozen=True)
class Question:
    """What a question needs of a model, and the options of a fit that it cannot honour.

    ``refuses`` has the error for each feature of a model that leaves it without an answer.
    """

    name: str  # as the user calls it
    about_means: bool = False  # of the response, which some families do not give
    refuses: Mapping[Feature, str] = field(default_factory=dict)
    limits: Mapping[str, Limit] = field(default_factory=dict)

    def check_model(self, family: Family, features: Collection[Feature] = ()) -> None:
        """Refuse a model for which the question has no answer."""
        accepted = family.capabilities
        if self.about_means and accepted.without_means:
            raise OptionError(f"{self.name} {accepted.without_means}")
        if self.about_means and not (accepted.row_wise and accepted.has_intercept):
            raise OptionError(
                f"{self.name} is about the mean of the response, which the {family.name} model "
                "does not give. Use ols, logit or poisson instead. For example, fit a logit of one "
                "class against the others, or of having the event by a fixed time."
            )
        for feature, message in self.refuses.items():
            if feature in features:
                raise OptionError(message)

    def check_options(self, keywords: Mapping[str, Any]) -> None:
        """Refuse, or warn of, the options that the user gave and the question cannot honour."""
        for option, limit in self.limits.items():
            value = keywords.get(option)
            if value is None or value in limit.honoured:
                continue
            if not limit.tolerated:
                raise OptionError(limit.reason)
            warn(
                f"{option}={value!r} is not used by {self.name}: {limit.reason}. Leave it out.",
                InferenceWarning,
            )
