"""A model: data and a family, ready to be fitted or tested."""

from __future__ import annotations

import copy
import functools
from types import SimpleNamespace
from typing import Any, Literal, TypedDict, Unpack, cast

import numpy as np
import patsy

from hdscore import design as designs
from hdscore import families
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.options import FitOptions
from hdscore.analysis.prepared import Prepared
from hdscore.analysis.support import check_keywords_apply, design_arguments
from hdscore.arguments import Alternative, Statistic, check_draws, check_keywords, spelt_out
from hdscore.causal.arm_effects import ArmEffects
from hdscore.causal.effect import TreatmentEffect
from hdscore.causal.treatment import Estimand, Scale, read_question
from hdscore.exceptions import InferenceWarning, OptionError, warn
from hdscore.imputation.copies import Completions
from hdscore.inference.multiplicity import DRAWS
from hdscore.numerics.arrays import Array, Index
from hdscore.numerics.columns import Columns
from hdscore.postestimation.hypotheses import null_values, read_hypothesis
from hdscore.results.classes import ClassResults
from hdscore.results.hypotheses import JointTest, ScoreTest, score_test
from hdscore.results.ordinal import OrdinalResults
from hdscore.results.results import Results

# By the kind of response
_RESULTS: dict[str, type[Results]] = {"classes": ClassResults, "ordered": OrdinalResults}


class DataKeywords(TypedDict, total=False):
    """The keywords that every model takes.

    Parameters
    ----------
    offset : str or array, optional
        A known part of the linear predictor. Every keyword here but ``missing`` takes a column's
        name, or the values themselves.
    exposure : str or array, optional
        For counts: its logarithm is an offset.
    freq_weights : str or array, optional
        How often each row occurred.
    var_weights : str or array, optional
        A row's variance is inverse to its weight.
    sampling_weights : str or array, optional
        A survey's weights. They make the robust (sandwich) variance the default.
    groups : str or array, or a list of two, optional
        Clusters, one way or two. They make ``cov_type="cluster"`` the default.
    strata : str or array, optional
        For Cox models, each has its own baseline hazard; for clogit, they are the matched sets.
    sampling_strata : str or array, optional
        A survey's strata. Its sampling units are the ``groups`` within them, or else the rows.
    subpopulation : str or array, optional
        A survey's domain, as True and False. The model is fitted to its rows, and the sampling
        units and strata outside it still count in the variance.
    missing : {"drop", "raise", "impute"}
        What happens to incomplete rows. ``"impute"`` imputes the predictors ten times, fits each
        data set, and pools the results. Every report counts what was dropped or imputed.
    """

    offset: Any
    exposure: Any
    freq_weights: Any
    var_weights: Any
    sampling_weights: Any
    groups: Any
    strata: Any
    sampling_strata: Any
    subpopulation: Any
    missing: Literal["drop", "raise", "impute"]


def reading(family: families.Family, keywords: DataKeywords) -> dict[str, Any]:
    """The arguments with which the design is read for a family."""
    for name, value in keywords.items():
        if name in FitOptions.__annotations__:
            shown = repr(value) if isinstance(value, str | int | float) else "..."
            raise OptionError(
                f"{name} is an option of the fit, not of the model. Write "
                f"model.fit({name}={shown}), or pass it to model.test."
            )
    check_keywords(keywords, list(DataKeywords.__annotations__), "A model")
    given = [name for name in ("exposure", "sampling_weights") if keywords.get(name) is not None]
    check_keywords_apply(family, given)
    return {**keywords, **design_arguments(family)}


def _refuse_data_keywords(options: FitOptions) -> None:
    if "q" in options:
        raise OptionError("q belongs to the model. Write hdscore.quantreg(formula, data, q=0.25).")
    for name in options.keys() & DataKeywords.__annotations__:
        raise OptionError(
            f"fit has no option {name!r}, which is a keyword of the model. Write "
            f"hdscore.ols(formula, data, {name}=...)."
        )


@spelt_out(DataKeywords, missing="drop")
class Model:
    """A regression of ``endog`` on the columns of ``exog``.

    The data are copied once and never changed.

    Parameters
    ----------
    endog : array or Series
        The response; for Cox models, columns of times, or of starts and stops, and of events.
    exog : array, DataFrame or sparse matrix
        The columns. An array's are named x1, x2, ...
    family : str, Family or statsmodels family
        A registered name, such as ``"binomial"``, or a family object.
    intercept : bool
        Whether to add an unpenalised intercept.
    **keywords

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> model = hdscore.Model(data.pop("y"), data)
    >>> model.exog_names[:3]
    ['Intercept', 'x1', 'x2']
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = "gaussian",
        intercept: bool = True,
        **keywords: Unpack[DataKeywords],
    ) -> None:
        self.family = families.get(family)
        self._adopt(
            designs.from_arrays(endog, exog, intercept=intercept, **reading(self.family, keywords))
        )

    @classmethod
    @spelt_out(DataKeywords, missing="drop")
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any = "gaussian",
        *,
        eval_env: int = 0,
        **keywords: Unpack[DataKeywords],
    ) -> Model:
        """A model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x1 + ."``, where the dot is every other column, and ``| firm + year``
            at its end absorbs effects. It runs as Python
            code, so it must not come from strangers.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is copied and never changed.
        family : str, Family or statsmodels family
            A registered name, such as ``"binomial"``, or a family object.
        eval_env : int
            Where to look for names in the formula that are not columns: 0 is the calling code, 1 is
            its caller, and so on.
        **keywords

        Returns
        -------
        Model
            Call its ``fit`` or ``test``.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> hdscore.Model.from_formula("y ~ x1 + x2", data).exog_names
        ['Intercept', 'x1', 'x2']
        """
        model = cls.__new__(cls)
        model.family = families.get(family)
        env = patsy.EvalEnvironment.capture(eval_env, reference=1)
        model._adopt(
            designs.from_formula(formula, data, env=env, **reading(model.family, keywords))
        )
        return model

    @spelt_out(FitOptions)
    def fit(self, targets: Any = None, **options: Unpack[FitOptions]) -> Results:
        """Estimates, p-values and intervals for ``targets``.

        Parameters
        ----------
        targets : str or list of str, optional
            Names of columns or terms, or patterns such as ``"gene_*"``. The default is every
            column but the intercept. Up to 20 named columns get the adaptive method, which allows
            for weak confounders. Any other table gets the sparse method, which assumes that the
            selection missed no confounder.
        **keywords

        Returns
        -------
        Results
            The table of the targets, and tests of any column.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> model.fit(["x1", "x9"], cov_type="HC3").params.round(1).to_dict()
        {'x1': 1.1, 'x9': 0.2}
        """
        _refuse_data_keywords(options)
        variables = self._prepared.variables
        every = np.arange(variables.slopes.start, variables.slopes.stop)
        positions = every if targets is None else variables.resolve(targets)
        if not len(positions):
            raise OptionError("There are no targets. Name a column, or add one to the formula.")
        model = self
        if not np.array_equal(positions, every):
            # statsmodels' summary_col labels rows by position, from the model.
            model = copy.copy(self)
            model.data = SimpleNamespace(param_names=list(variables.labels(positions)))
        null = np.zeros(len(positions))
        analysis, positions = self._analyse(options, positions, null, targets is not None)
        analysis.known = analysis.coefficients(positions, null)
        kind = _RESULTS.get(self.family.capabilities.response, Results)
        return kind(model, analysis, analysis.known)

    @spelt_out(FitOptions)
    def test(
        self,
        names: Any,
        value: Any = 0,
        alternative: Alternative = "two-sided",
        statistic: Statistic = "auto",
        *,
        rescale: bool = True,
        **options: Unpack[FitOptions],
    ) -> ScoreTest | JointTest:
        """Test one hypothesis, decorrelating only its columns.

        Parameters
        ----------
        names : str or list of str
            A column, a term, a pattern such as ``"gene_*"``, or a list of these. Several
            columns are tested jointly. One column gets the adaptive method by default.
        value : float, array or dict
            The value under the null: one for all the columns, or one for each.
        alternative : {"two-sided", "greater", "less"}
            Where the coefficients lie if the null is false.
        statistic : {"auto", "chi2", "max", "sum"}
            For a joint test: the quadratic form, the largest score against bootstrap draws, or the
            sum of squared scores, which suits many small effects. ``"auto"`` takes ``"chi2"`` for a
            few columns, and otherwise ``"max"``.
        rescale : bool
            Whether the maximum or the sum standardises each score. If not, the sum depends on the
            columns' units of measurement.
        **keywords

        Returns
        -------
        ScoreTest or JointTest
            It prints as a report.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> model.test("x1").pvalue < 1e-10
        True
        >>> model.test(["x8", "x9"]).kind
        'chi2'
        """
        _refuse_data_keywords(options)
        variables, null = self._prepared.variables, None
        # Without a wild bootstrap, the draws are only those of a joint test's maximum.
        wild = str(options.get("tails")).lower() == "wild"
        n_boot = options.get("n_boot") if wild else options.pop("n_boot", None)
        single = len(positions := variables.resolve(names)) == 1 and statistic == "auto"
        if n_boot is not None and not wild and (single or statistic == "chi2"):
            warn(
                "n_boot is not used, since this test makes no random draws. Leave it out, or pass "
                "tails='wild' for the wild bootstrap.",
                InferenceWarning,
            )
        n_boot = DRAWS if n_boot is None else n_boot
        if single:
            null = null_values(list(variables.labels(positions)), value)
        else:
            check_draws("n_boot", n_boot)  # before the fit, which may be long
        alone = len(variables.distinct_columns(positions)) == 1
        analysis, positions = self._analyse(options, positions, null, alone)
        hypothesis = read_hypothesis(
            analysis, positions, value, alternative, statistic, rescale, n_boot
        )
        return score_test(analysis, hypothesis)

    def effect(
        self,
        treatment: str,
        estimand: Estimand | None = None,
        *,
        treated: Any = None,
        control: Any = None,
        scale: Scale = "difference",
        instrument: str | None = None,
        by: Any = None,
        trim: float = 0.0,
        **options: Any,
    ) -> TreatmentEffect:
        """The average effect of a treatment, or of each of its arms, by the doubly robust score.

        The model's other columns are the controls, but for those that are made from the treatment.

        Parameters
        ----------
        treatment : str
            A column with two values, or a factor whose levels are several arms.
        estimand : {"ate", "att", "late"}, optional
            The mean over all the rows, the treated, or the compliers. The default is the first,
            or with an instrument the last.
        treated : optional
            The value that marks the treated rows. The default is the larger number, True, or the
            later level of an ordered categorical. Other text needs it, or else gets a warning. Of
            several arms, it picks one or a list to report.
        control : optional
            The value that the others are compared with. The default is the first level, with a
            warning for text without an order. It makes a column of a few numbers a factor.
        scale : {"difference", "ratio"}
            How the two mean responses are compared.
        instrument : str, optional
            A column with two values.
        by : str or array, or a list of these, optional
            Factors, within whose levels or combinations the effect is also given.
        trim : float
            Rows with a propensity this near to 0 or 1 are left out, which changes the estimand.
        options : keywords
            Those of :meth:`fit` that set the selection, the variance or the tails.

        Returns
        -------
        TreatmentEffect
            It prints as a report. For several arms it is an ``ArmEffects``, with a row for each.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 500).assign(d=[0, 1] * 200)
        >>> data["y"] += 2 * data["d"]
        >>> round(hdscore.ols("y ~ d + .", data).effect("d").estimate)
        2
        """
        _refuse_data_keywords(keywords := cast(FitOptions, options))
        asked = treatment, treated, estimand, scale, instrument, by, trim, control
        question, checked = read_question(self._prepared, keywords, *asked)
        kind = ArmEffects if question.treatment.several else TreatmentEffect
        return kind(self._copies, question, checked)

    @property
    def formula(self) -> str | None:
        """The formula, if the model came from one."""
        return self._design.formula

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._design.response_name

    @property
    def exog_names(self) -> list[str]:
        """The names of all columns, the intercept included."""
        return list(self._design.names)

    @property
    def endog(self) -> Array:
        """A copy of the response at the rows used."""
        pieces = self._design.pieces
        return (self._design if pieces is None else pieces).y.copy()

    @property
    def exog(self) -> Array:
        """The dense design matrix, rebuilt from its standardised copy and exact to rounding.

        A missing value has the mean of its imputations.
        """
        copies, every = self._copies(self._prepared.read({})), np.arange(self._X.d)
        return functools.reduce(np.add, (data.exog(every) for data in copies)) / len(copies)

    def __repr__(self) -> str:
        what = self.formula or self.endog_names
        return f"<hdscore {self.family.name} model {what[:60]!r}, {self._X.n} x {self._X.d}>"

    def _analyse(
        self, keywords: FitOptions, positions: Index, null: Array | None, singled_out: bool
    ) -> tuple[Analysis, Index]:
        options = self._prepared.read(keywords)
        if singled_out:
            options = options.singling_out(
                len(self._prepared.variables.distinct_columns(positions))
            )
        return self._copies.analysis(options, positions, null)

    def _adopt(self, design: designs.Design) -> None:
        self._prepared = Prepared.of(design, self.family)
        self.family, self._copies = self._prepared.family, Completions(self._prepared)
        variables = self._prepared.variables
        self.data = SimpleNamespace(param_names=variables.names[variables.slopes.start :])

    @property
    def _design(self) -> designs.Design:
        return self._prepared.design

    @property
    def _X(self) -> Columns:
        return self._prepared.X
