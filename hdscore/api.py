"""Models from a formula, one function a family."""

from __future__ import annotations

from typing import Any, Literal, Unpack

import patsy

from hdscore import design, families
from hdscore.helpers.signatures import spelt_out
from hdscore.instrumented.iv_model import IVModel
from hdscore.model import DataKeywords, Model, reading
from hdscore.preparation.prepared import Prepared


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
    >>> round(hdscore.ols("y ~ x1 + .", data).test("x1").estimate, 2)
    1.09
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
def pairwise(formula: str, data: Any, **keywords: Unpack[DataKeywords]) -> Model:
    """The semiparametric GLM of appendix F.2, for up to 10,000 rows. It has no intercept.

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
def iv(
    formula: str, data: Any, endog: Any, instruments: Any, **keywords: Unpack[DataKeywords]
) -> IVModel:
    """Linear regression with instruments. Controls and instruments are selected from the data.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ d + . | firm"``. The dot leaves out the next two. It runs as Python code,
        so it must not come from strangers.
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
