"""Models from a formula, one function a family."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal, Unpack

import numpy as np
import patsy

from hdscore import design, families
from hdscore.analysis.prepared import Prepared
from hdscore.arguments import is_number, spelt_out
from hdscore.causal.did import Compared, DIDModel
from hdscore.causal.iv import IVModel
from hdscore.design.adoption import Names, read_adoption
from hdscore.exceptions import OptionError
from hdscore.model import DataKeywords, Model, reading
from hdscore.results.quantiles import QuantileModels, label_of


@spelt_out(DataKeywords, missing="drop")
def glm(
    formula: str, data: Any, family: Any = "gaussian", **keywords: Unpack[DataKeywords]
) -> Model:
    """A model of any family.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    family : str, Family or statsmodels family
        A registered name, such as ``"binomial"``, or a family object.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="binomial")
    >>> hdscore.glm("y ~ .", data, family="binomial")
    <hdscore binomial model 'y ~ .', 200 x 501>
    """
    return Model.from_formula(formula, data, family, eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def ols(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Linear regression.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> round(hdscore.ols("y ~ x1 + .", data).test("x1").estimate, 1)
    1.1
    """
    return Model.from_formula(formula, data, "gaussian", eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def logit(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Logistic regression of a two-level response, or of ``successes + failures``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="binomial")
    >>> hdscore.logit("y ~ .", data).test("x2").pvalue < 0.05
    True
    """
    return Model.from_formula(formula, data, "binomial", eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def poisson(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Poisson regression of counts, or of rates with ``exposure=``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="poisson")
    >>> round(hdscore.poisson("y ~ .", data, exposure=2.0).test("x2").estimate, 1)
    0.3
    """
    return Model.from_formula(formula, data, "poisson", eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def negbin(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Negative binomial regression of overdispersed counts. The dispersion is estimated.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="negbin")
    >>> hdscore.negbin("y ~ .", data).test("x2").pvalue < 0.05
    True
    """
    return Model.from_formula(formula, data, "negbin", eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def clogit(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Conditional logistic regression of cases and controls, in the matched sets ``strata=``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="clogit")
    >>> hdscore.clogit("y ~ .", data, strata="stratum").test(["x1", "x2", "x3"]).pvalue < 0.05
    True
    """
    return Model.from_formula(formula, data, "clogit", eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def mnlogit(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Multinomial logistic regression of classes. A column is tested jointly over them.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="mnlogit")
    >>> hdscore.mnlogit("y ~ .", data).test("x2").names
    ['x2[b]', 'x2[c]']
    """
    return Model.from_formula(formula, data, "mnlogit", eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def ordinal(
    formula: str,
    data: Any,
    *,
    link: Literal["logit", "probit"] = "logit",
    **keywords: Unpack[DataKeywords],
) -> Model:
    """Regression of ordered levels: numbers, an ordered categorical, or ``C(y, levels=[...])``.

    A positive coefficient moves the response to higher levels, as in statsmodels and R's ``polr``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    link : {"logit", "probit"}
        The first gives the proportional odds model.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="ordinal")
    >>> hdscore.ordinal("y ~ .", data).test("x2").pvalue < 0.05
    True
    """
    return Model.from_formula(formula, data, families.Ordinal(link), eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def pairwise(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """A GLM of unknown distribution, by pairwise likelihood. No intercept; up to 10,000 rows.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(100, 150)
    >>> hdscore.pairwise("y ~ .", data).test("x2").pvalue < 0.05
    True
    """
    return Model.from_formula(formula, data, "pairwise", eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def cox(
    formula: str,
    data: Any,
    *,
    ties: Literal["efron", "breslow"] = "efron",
    **keywords: Unpack[DataKeywords],
) -> Model:
    """Cox regression of a response written ``Surv(time, event)`` or ``Surv(start, stop, event)``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    ties : {"efron", "breslow"}
        The approximation for tied times.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="cox")
    >>> hdscore.cox("Surv(y, event) ~ .", data).test("x2").pvalue < 0.05
    True
    """
    return Model.from_formula(formula, data, families.Cox(ties), eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def probit(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Probit regression of a two-level response, or of ``successes + failures``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="probit")
    >>> hdscore.probit("y ~ .", data).test("x2").pvalue < 0.05
    True
    """
    return Model.from_formula(formula, data, families.BinomialLink(), eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def rlm(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Linear regression by Huber's loss, which resists outliers in the response.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> hdscore.rlm("y ~ .", data).test("x2").pvalue < 0.05
    True
    """
    return Model.from_formula(formula, data, families.RobustLinear(), eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def quantreg(
    formula: str, data: Any, q: float | Sequence[float] = 0.5, **keywords: Unpack[DataKeywords]
) -> Any:
    """Quantile regression.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    q : float or list of float
        The quantile, or several.
    **keywords

    Returns
    -------
    Model or QuantileModels
        The second is for a list of quantiles.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> hdscore.quantreg("y ~ .", data, q=0.75).test("x2").pvalue < 0.05
    True
    """
    if not isinstance(q, Iterable) or isinstance(q, str) or getattr(q, "ndim", 1) == 0:
        one: Any = q[()] if isinstance(q, np.ndarray) else q
        return Model.from_formula(formula, data, families.Quantile(one), eval_env=1, **keywords)
    models, env = QuantileModels(), patsy.EvalEnvironment.capture(1)
    for each in q:
        family = families.Quantile(label_of(each) if is_number(each) else each)
        models[family.q] = Model.from_formula(formula, data, family, eval_env=env, **keywords)
    if not models:
        raise OptionError("q is empty. Pass a quantile, such as 0.5, or a list of them.")
    return models


@spelt_out(DataKeywords, missing="drop")
def mixedlm(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """Linear regression with random intercepts, written ``(1|id)`` or given as ``groups``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="mixedlm")
    >>> hdscore.mixedlm("y ~ . + (1|id)", data).test("x2").pvalue < 0.05
    True
    """
    return Model.from_formula(formula, data, families.RandomIntercepts(), eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def finegray(formula: str, data: Any, cause: Any = 1, **keywords: Unpack[DataKeywords]) -> Model:
    """Fine and Gray's regression of competing risks, written ``Surv(time, status)``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + ."``, where the dot is every other column. It runs as Python code,
        so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    cause : int or str
        The status of interest. The status 0 is censored, and any other one competes.
    **keywords

    Returns
    -------
    Model
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="finegray")
    >>> hdscore.finegray("Surv(y, event) ~ .", data, cause=1).test("x2").pvalue < 0.05
    True
    """
    return Model.from_formula(formula, data, families.FineGray(cause), eval_env=1, **keywords)


@spelt_out(DataKeywords, missing="drop")
def iv(
    formula: str, data: Any, endog: Any, instruments: Any, **keywords: Unpack[DataKeywords]
) -> IVModel:
    """Linear regression with instruments. Controls and instruments are selected from the data.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ d + . | firm"``. The dot leaves out ``endog`` and ``instruments``. It runs as
        Python code, so it must not come from strangers.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is copied and never changed.
    endog, instruments : str or list of str
        The endogenous columns and their instruments: names, patterns such as ``"z_*"``, or terms.
    **keywords

    Returns
    -------
    IVModel
        Call its ``fit`` or ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> hdscore.iv("y ~ x3 + .", data, endog="x3", instruments="x4*").test("x3").instruments
    ['x4']
    """
    family, env = families.Gaussian(), patsy.EvalEnvironment.capture(1)
    added = {"endog": endog, "instruments": instruments}
    found = design.from_formula(formula, data, env=env, added=added, **reading(family, keywords))
    return IVModel(Prepared.of(found, family))


def did(
    formula: str,
    data: Any,
    unit: str,
    time: str,
    first_treated: str | None = None,
    *,
    treatment: str | None = None,
    comparison: Compared = "never",
    anticipation: int = 0,
    groups: Any = None,
    sampling_weights: Any = None,
    missing: Literal["drop", "raise"] = "drop",
) -> DIDModel:
    """Difference in differences under staggered adoption, after Callaway and Sant'Anna (2021).

    Parameters
    ----------
    formula : str
        The response and the controls, such as ``"y ~ x1 + ."``, or ``"y ~ 1"`` for none. The dot
        leaves out the columns that the keywords name. It runs as Python code, so it must not come
        from strangers.
    data : DataFrame or dict
        One row for each unit and period. It is copied and never changed.
    unit, time : str
        The columns that say which unit and which period a row is.
    first_treated : str
        The column with each unit's first treated period. For the never treated it is 0, missing
        or infinite.
    treatment : str, optional
        In its place, a column that is 1 in the treated rows, and else 0.
    comparison : {"never", "not_yet"}
        Each cohort is compared with the never treated, or with all that are not yet treated.
    anticipation : int
        The number of periods before the adoption in which a unit may already respond.
    groups : str or array, optional
        Clusters of units, such as the states of counties. The default is the units themselves.
    sampling_weights : str or array, optional
        The number of units in the population that each one stands for.
    missing : {"drop", "raise"}
        What happens to rows that lack a value which is needed.

    Returns
    -------
    DIDModel
        Call its ``fit``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_staggered()
    >>> fit = hdscore.did("y ~ .", data, unit="unit", time="year", first_treated="first").fit()
    >>> round(fit.aggregate("overall").estimate)
    2
    """
    names, env = Names(unit, time, first_treated, treatment), patsy.EvalEnvironment.capture(1)
    columns = {"groups": groups, "sampling_weights": sampling_weights}
    return DIDModel(
        read_adoption(formula, data, env, names, anticipation, missing, **columns), comparison
    )
