"""Models from a formula, one function a family."""

from __future__ import annotations

from typing import Any, Literal, Unpack

from hdscore import families
from hdscore.model import DataKeywords, Model


def glm(
    formula: str, data: Any, family: Any = "gaussian", **keywords: Unpack[DataKeywords]
) -> Model:
    """A model of any family: a registered name, a family object or a statsmodels family.

    ``data`` is a pandas or polars frame, or a dict of columns. The keywords are those of
    :class:`Model`. The formula runs as Python code, so it must not come from strangers.
    """
    return Model.from_formula(formula, data, family, eval_env=1, **keywords)


def ols(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Linear regression, such as ``ols("y ~ x1 + .", data)``."""
    return Model.from_formula(formula, data, "gaussian", eval_env=1, **keywords)


def logit(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Logistic regression of a two-level response, or of ``successes + failures``."""
    return Model.from_formula(formula, data, "binomial", eval_env=1, **keywords)


def poisson(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Poisson regression of counts, or of rates with ``exposure=``."""
    return Model.from_formula(formula, data, "poisson", eval_env=1, **keywords)


def pairwise(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """The semiparametric GLM of appendix F.2, for up to 10,000 rows. It has no intercept."""
    return Model.from_formula(formula, data, "pairwise", eval_env=1, **keywords)


def cox(
    formula: str,
    data: Any,
    *,
    ties: Literal["efron", "breslow"] = "efron",
    **keywords: Unpack[DataKeywords],
) -> Model:
    """Cox regression, such as ``cox("Surv(time, event) ~ treat + .", data, strata="site")``."""
    return Model.from_formula(formula, data, families.Cox(ties), eval_env=1, **keywords)
