"""The one table of the public questions. A new question joins the judge with one entry."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hdscore
from benchmarks.outcomes import questions as outcomes
from benchmarks.questions import adoption
from benchmarks.questions.settings import LEVELS, REFERENCE, Setting, has_means

RECODINGS = ("reference level", "coding", "spelling")  # a new spelling moves the reference
GROUPINGS = ("freq_weights", "cbind")
_FIGURES = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
_REMARKS = ["not_estimable", "note"]


def tidy(setting: Setting, result: Any) -> pd.DataFrame:
    """The estimates of a table, with their tests and intervals."""
    table = result if isinstance(result, pd.DataFrame) else result.tidy()
    return table.filter([*_FIGURES, *_REMARKS])


def pvalue(setting: Setting, result: Any) -> pd.DataFrame:
    """The p-value alone, where the estimates depend on the coding."""
    return pd.DataFrame({"p_value": np.ravel(result.pvalue)})


def _first(result: Any) -> float:
    return float(np.ravel(result.pvalue)[0])


def _always(setting: Setting) -> bool:
    return True


@dataclass(frozen=True)
class Question:
    """A way to ask, and to read the answer.

    Attributes
    ----------
    name
        Its name in the tables.
    covers
        The public methods that it calls, as ``Class.method``.
    ask
        ``ask(setting, **options)`` gives what the user gets.
    figures
        Makes of that a frame which no change of :mod:`benchmarks.questions.changes` may move.
    null
        Picks from it the p-value of a hypothesis that is true unless u, d, g or a lead matters.
    options
        For each keyword, another value than the default, which must change the answer.
    fit_options
        Likewise the names of options of the fit, whose values are in ``FIT_OPTIONS``.
    owed
        Whether a setting should get an answer. The others are asked too, and may refuse.
    posed
        Whether the question can be put at all, if it has a function of its own such as ``iv``.
    exempt
        The changes that rightly move the answer, and why.
    random
        Whether the p-values come from a bootstrap, whose draws follow the rows and the columns.
    read
        Whether every report of the answer is made too.
    powered
        Whether the planted effects make its null false.
    """

    name: str
    covers: tuple[str, ...]
    ask: Callable[..., Any]
    figures: Callable[[Setting, Any], pd.DataFrame] = tidy
    null: Callable[[Any], float] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    fit_options: tuple[str, ...] = ("cov_type",)
    owed: Callable[[Setting], bool] = _always
    posed: Callable[[Setting], bool] = _always
    exempt: Mapping[str, str] = field(default_factory=dict)
    random: bool = False
    read: bool = True
    powered: bool = True


FIT_OPTIONS = {
    "method": "dense",
    "penalty": "mcp",
    "lam": 0.3,
    "lam_w": 0.3,
    "refit": False,
    "unpenalized": "v_*",
    "projection": "lasso",
    "nuisance": "null",
    "cov_type": "HC1",
    "cov_kwds": {"groups": "t"},
    "tails": "normal",
    "scale": 4.0,
    "seed": 1,
    "n_boot": 499,
}
_EVERY = tuple(FIT_OPTIONS)
_IV = tuple(k for k in _EVERY if k != "tails")  # the tails of iv act only on a sandwich


def coefficient(setting: Setting, column: str = "u") -> str:
    """A column's coefficient; with classes, the first of them."""
    if setting.family.capabilities.response != "classes":
        return column
    return next(k for k in setting.model.data.param_names if k.startswith(f"{column}["))


def _single(setting: Setting, **options: Any) -> Any:
    return setting.model.test(coefficient(setting), **setting.options, **options)


def _joint(setting: Setting, names: list[str], **options: Any) -> Any:
    return setting.model.test(list(map(setting.term, names)), **setting.options, **options)


def _resampled(setting: Setting, names: list[str], **options: Any) -> Any:
    """Without clusters, the jackknife takes runs of six rows, and the bootstrap takes the rows."""
    given = {k: v for k, v in setting.options.items() if v != "nonrobust"} | options
    if given.get("cov_type") == "CR3":  # the default factor counts the rows, grouped or not
        groups = {} if "groups" in setting.keywords else {"groups": setting.data.row // 6}
        given["cov_kwds"] = groups | {"use_correction": "jackknife"}
    return setting.model.test(list(map(setting.term, names)), **given)


def _one_way(setting: Setting) -> bool:
    return setting.covariance not in ("two-way", "HAC", "hac-groupsum")


def _regression(setting: Setting) -> bool:
    return setting.family.capabilities.row_wise and setting.family.capabilities.linear_scores


def _region(setting: Setting, region: Any) -> pd.DataFrame:
    edges = np.sqrt(np.diag(region.cov) * region.critical_value)
    region.contains(region.center)
    return pd.DataFrame({"estimate": region.center, "std_error": edges}).filter(regex="^u", axis=0)


def _constraints(setting: Setting, method: str, r_matrix: str = "{u} = 0", **options: Any) -> Any:
    """The constraints are on u and on the treatment, of which only a zero survives a recoding."""
    names = setting.results.params.index
    d = next(name for name in names if name.startswith(setting.term("{d}")))
    return getattr(setting.results, method)(r_matrix.format(u=coefficient(setting), d=d), **options)


def _of_u(setting: Setting, result: Any) -> pd.DataFrame:
    """The rows of u, whose meaning no coding changes."""
    table = result if isinstance(result, pd.DataFrame) else result.tidy()
    return table.filter(regex=r"^u($|\[)", axis=0).filter([*_FIGURES, *_REMARKS])


def _terms(setting: Setting, table: pd.DataFrame) -> pd.DataFrame:
    names = {setting.term(f"{{{name}}}"): name for name in "dg"}
    return table.rename(names).loc[["d", "g", "u"], ["p_value"]]


def _leads(setting: Setting, **options: Any) -> Any:
    terms = [f"i(t, dose, ref={REFERENCE})", "C(t)", *setting.terms]
    model = setting.model_of([term for term in terms if term != "{d}:x"])
    return model.fit("t::*", **setting.options).test_leads(**options)


def _margins(setting: Setting, result: Any) -> pd.DataFrame:
    """The slopes of x and u, which no coding changes, whatever products x is in."""
    table = tidy(setting, result)
    return table[table.index.astype(str).str.match(r"[xu]\b(?!:)")]


def _marginal(setting: Setting, beside: Any = (), **options: Any) -> pd.DataFrame:
    forced = {"unpenalized": "x"} | setting.options
    return setting.model.fit(["u", *beside], **forced).marginal(**options)


def _sets(setting: Setting, **options: Any) -> pd.DataFrame:
    """The first set is a plain column, and the others hold factors."""
    d, g = setting.term("{d}"), setting.term("{g}")
    results = setting.model.fit("u", **{"unpenalized": "x"} | setting.options)
    return results.test_sets({"u": ["u"], "factor": [g], "all": ["u", d, g]}, **options)


def _marginal_product(setting: Setting) -> pd.DataFrame:
    model = setting.model_of(list(dict.fromkeys([*setting.terms, "{d}:x"])))
    return model.fit(setting.term("{d}:x"), **setting.options).marginal()


def _discoveries(setting: Setting, found: pd.DataFrame) -> pd.DataFrame:
    """The adjusted p-value of u, if it is a set by itself. The other columns are recoded."""
    alone = [
        p for members, p in zip(found.members, found.p_adjusted, strict=True) if members == ["u"]
    ]
    return pd.DataFrame({"p_value": alone or [0.05]})


def _false_set(found: pd.DataFrame) -> float:
    """0 if a set lacks x, which is the only effect under the null; and else 1."""
    return float(all("x" in members for members in found.members))


def _predicted(setting: Setting, predicted: Any) -> pd.DataFrame:
    """Without an intercept, a coding may shift the linear predictor."""
    values = np.ravel(predicted)
    return pd.DataFrame({"estimate": values - values[0] * (setting.family.name == "pairwise")})


def _fitted(setting: Setting) -> Any:
    """The means at the first rows that were used. The residuals need only exist."""
    assert len(setting.results.resid) == len(means := setting.results.fittedvalues)
    return means.set_axis(setting.data.row[means.index]).groupby(level=0).first().iloc[:5]


def _prediction(setting: Setting, prediction: Any) -> pd.DataFrame:
    names = {"mean": "estimate", "mean_se": "std_error"}
    table = prediction.summary_frame().rename(columns=names)
    # Precisions have a unit: a new observation is one of weight 1.
    return table.filter(regex="^(?!obs)") if "var_weights" in setting.keywords else table


def _influence(setting: Setting, table: pd.DataFrame) -> pd.DataFrame:
    """The changes in standard errors, in order, since a cluster's label may be respelt."""
    return pd.DataFrame({"estimate": np.sort(table["change"]), "std_error": 1.0})


def _calibration(setting: Setting, found: Any) -> pd.DataFrame:
    rates = [found.size, found.fwer, found.coverage, found.draws]
    return pd.DataFrame({"estimate": rates})


def _effect(setting: Setting, name: str = "d", **options: Any) -> Any:
    """The variance is a sandwich anyway, so only a kind of dependence is passed on."""
    given = dict(setting.options)
    if given.get("cov_type") == setting.covariance and setting.covariance[:2] in ("no", "HC"):
        del given["cov_type"]
    if "treated" in setting.spelt and name == "d":
        given["treated"] = setting.spelt["treated"]
    return setting.model.effect(name, **given | options)


def _arms(setting: Setting, **options: Any) -> Any:
    """The treated rows are split into two arms, which are spelt and coded as g is."""
    labels, data = [setting.spelt.get(level, level) for level in LEVELS], setting.data
    arm = np.take(labels, (data.dose * (1 + data.row % 2)).astype(int))
    codings = setting.codings | {"d": setting.codings["g"].replace("g", "arm")}
    setting = replace(setting.with_columns(arm=arm), codings=codings)
    return _effect(setting, "arm", **{"control": labels[0]} | options)


def _with_joint(setting: Setting, effects: Any) -> pd.DataFrame:
    joint = pd.DataFrame({"p_value": effects.joint.pvalue, **_NO_ESTIMATE}, ["joint"])
    return pd.concat([tidy(setting, effects), joint])


def _by_levels(setting: Setting, effect: Any) -> pd.DataFrame:
    equality = pd.DataFrame({"p_value": effect.equality.pvalue}, ["equality"])
    return pd.concat([tidy(setting, effect), equality]).fillna(equality.assign(**_NO_ESTIMATE))


_NO_ESTIMATE = {"estimate": 0.0, "std_error": 1.0, "conf_low": 0.0, "conf_high": 0.0}


def _balance(setting: Setting, balance: pd.DataFrame) -> pd.DataFrame:
    return balance.loc[["x", "u"]].assign(std_error=1.0)


def _sensitivity(setting: Setting, of: Callable[[Setting], Any] = _single, **options: Any) -> Any:
    return of(setting).sensitivity(**{"benchmark": "x"} | options)


def _robustness(setting: Setting, found: Any) -> pd.DataFrame:
    """The table, and the strengths that would explain the estimate away."""
    needed = [found.robustness_value, found.robustness_value_ci]
    if found.e_value is not None:
        needed = np.log([found.e_value, found.e_value_ci])
    rows = pd.DataFrame({**_NO_ESTIMATE, "p_value": 0.5}, ["estimate", "interval"])
    table = tidy(setting, found).reset_index(drop=True)
    return pd.concat([table, rows.assign(estimate=needed)])


def _has_sensitivity(setting: Setting) -> bool:
    """A linear model has one, and so has any ratio."""
    ratios = ("binomial", "poisson", "negbin", "cox", "clogit", "mnlogit", "finegray")
    return setting.family.name in ("gaussian", *ratios)


def _iv(setting: Setting) -> Any:
    terms = ["dose", *(term for term in setting.terms if "{d}" not in term)]
    roles = {"endog": "dose", "instruments": ["z", "z:h"]}
    return hdscore.iv(setting.formula(terms), setting.data, **roles, **setting.keywords)


def _iv_test(setting: Setting, names: Any = "dose", **options: Any) -> Any:
    return _iv(setting).test(names, **setting.options, **options)


def _iv_fit(setting: Setting, targets: Any = None) -> Any:
    return _iv(setting).fit(targets, **setting.options)


def _overidentification(setting: Setting) -> Any:
    if (test := _iv_fit(setting.with_options(lam=0)).overidentification) is None:
        raise hdscore.DataError("The controls explain all the instruments but one.")
    return test


def _pieces(setting: Setting, pieces: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"estimate": np.ravel(pieces)})


def _quantiles(setting: Setting, targets: Any = "u") -> Any:
    keywords = setting.keywords | {"q": [0.25, 0.5]}
    options = {k: v for k, v in setting.options.items() if v != "nonrobust"}
    return hdscore.quantreg(setting.formula(), setting.data, **keywords).fit(targets, **options)


def _performance(setting: Setting, **options: Any) -> pd.Series:
    """A product with the treatment is forced if that is a factor, so here it always is."""
    forced = ["x", *(setting.term(term) for term in setting.terms if "{d}" in term)]
    results = setting.model.fit("u", **{"unpenalized": forced} | setting.options)
    return results.performance(**{"folds": 3, "repeats": 1} | options)


def _curves(setting: Setting, **options: Any) -> pd.DataFrame:
    times = setting.data.drop_duplicates("row").y.quantile([0.2, 0.6]) if _times(setting) else 1
    return setting.results.predict_survival(**{"new": setting.new_rows, "times": times} | options)


def _hazards(setting: Setting, table: pd.DataFrame) -> pd.DataFrame:
    """A coding changes what a product's main effects mean, and so their rows and the last."""
    return table.loc[["u"], ["p_value"]]


def _times(setting: Setting) -> bool:
    return setting.family.capabilities.response == "survival"


def _means(setting: Setting) -> bool:
    return has_means(setting.family)


def _risks(setting: Setting) -> bool:
    """A ratio needs positive means."""
    return _means(setting) and not setting.is_linear


def _ordered(setting: Setting) -> bool:
    return setting.family.capabilities.response == "ordered"


def _linear(setting: Setting) -> bool:
    return setting.is_linear


def _first_pvalue(table: pd.DataFrame) -> float:
    return table.p_value.iloc[0]


_TESTS = {"value": 0.1, "alternative": "greater"}
_ALPHA = {"alpha": 0.3}
_ROWS = dict.fromkeys(GROUPINGS, "a grouped row is left out whole")
_SHARES = {"cbind": "rows of several trials get Pearson's dispersion, as counts do"}
_DRAWN = dict.fromkeys(
    (*RECODINGS, *GROUPINGS, "order of the rows"), "the responses are drawn afresh"
)
_TRIALS = {"cbind": "without clusters, a row of several trials takes one weight"}
_SUMS = {"cbind": "a row of several trials has one residual to permute"}
_jackknife = partial(_resampled, cov_type="CR3")
_wild = partial(_resampled, tails="wild", n_boot=1999)
_resampling = partial(
    Question, covers=(), null=_first, fit_options=(), owed=_regression, posed=_one_way
)
_FAMILY = dict.fromkeys(RECODINGS, "other contrasts are another family of hypotheses")
_CONFOUNDERS = {"benchmark": "g", "kd": 2, "ky": 2, "strength": 0.1, "value": 0.1, **_ALPHA}
_effects = partial(Question, covers=("Model.effect",), null=_first, owed=_means)
_UNITS = dict.fromkeys(GROUPINGS, "each row is a unit of the panel")
_did = partial(Question, fit_options=(), posed=adoption.is_posed, exempt=_UNITS)

QUESTIONS = [
    Question(
        "fit",
        ("Model.fit",),
        lambda s, **k: s.model.fit(**k, **s.options) if k else s.results,
        _of_u,
        options={"targets": "u"},
        fit_options=_EVERY,
    ),
    Question(
        "tidy, per standard deviation",
        ("ColumnTable.tidy", "ClassResults.tidy"),
        lambda s, per="sd", **k: s.results.tidy(per=per, **k),
        _of_u,
        options={**_ALPHA, "per": "unit"},
        fit_options=(),
    ),
    Question("test", ("Model.test",), _single, tidy, _first, _TESTS, _EVERY),
    Question("test, a treatment", (), partial(_joint, names=["{d}"]), pvalue, _first),
    Question(
        "test, a factor",
        ("Model.test",),
        partial(_joint, names=["{g}"]),
        pvalue,
        _first,
        {"value": 0.1, "statistic": "max"},
        tuple(k for k in _EVERY if k not in ("seed", "n_boot")),
    ),
    Question(
        "test, the maximum",
        ("Model.test",),
        lambda s, statistic="max", **k: _joint(s, ["u", "{d}"], statistic=statistic, **k),
        pvalue,
        _first,
        {**_TESTS, "rescale": False, "n_boot": 499},
        ("cov_type", "seed"),
        random=True,
    ),
    Question(
        "test, after a fit",
        ("Results.test",),
        lambda s, **k: s.screen.test(coefficient(s), **k),
        null=_first,
        options=_TESTS,
    ),
    _resampling("test, the jackknife", ask=partial(_jackknife, names=["u"]), options=_TESTS),
    _resampling(
        "test, a factor, the jackknife", ask=partial(_jackknife, names=["{g}"]), figures=pvalue
    ),
    _resampling(
        "test, the wild bootstrap",
        ask=partial(_wild, names=["u"]),
        figures=pvalue,
        options={**_TESTS, "n_boot": 499, "seed": 1, "cov_type": "CR3"},
        exempt=_TRIALS,
        random=True,
    ),
    _resampling(
        "test, a factor, the wild bootstrap",
        ask=partial(_wild, names=["{g}"], statistic="chi2"),
        figures=pvalue,
        exempt=_TRIALS,
        random=True,
    ),
    Question(
        "test, the maximum after a fit",
        ("Results.test",),
        lambda s, statistic="max", **k: s.screen.test(
            ["u", s.term("{d}")], 0, statistic=statistic, **k
        ),
        pvalue,
        options={"statistic": "chi2", "rescale": False, "n_boot": 499},
        fit_options=(),
        random=True,
    ),
    Question(
        "test, the sum",
        ("Model.test",),
        lambda s, **k: _joint(s, ["u", "{d}", "{g}"], statistic="sum", **k),
        pvalue,
        _first,
        {"value": 0.1, "rescale": False},
        ("cov_type",),
        exempt=_SUMS,
        random=True,
    ),
    Question(
        "test_sets",
        ("Results.test_sets",),
        _sets,
        null=_first_pvalue,
        options={"given": "forced", "adjust": "bonferroni"},
        exempt=_SUMS,
        random=True,
    ),
    Question(
        "test_sets, given the forced",
        ("Results.test_sets",),
        partial(_sets, given="forced"),
        null=_first_pvalue,
        options={"n_boot": 499},
        exempt=_SUMS,
        random=True,
    ),
    Question(
        "conf_region",
        ("JointTest.conf_region", "Ellipsoid.contains"),
        lambda s, **k: _joint(s, ["u", "{d}"]).conf_region(**k),
        _region,
        options=_ALPHA,
    ),
    Question("test_terms", ("Results.test_terms",), lambda s: s.results.test_terms(), _terms),
    Question("test_leads", ("Results.test_leads",), _leads, pvalue, _first, {"term": "x"}),
    Question(
        "t_test",
        ("Results.t_test",),
        partial(_constraints, method="t_test", r_matrix="2 * {u} = 0"),
        null=_first,
        options={"r_matrix": "2 * {u} = 1"},
    ),
    *(
        Question(
            method,
            (f"Results.{method}",),
            partial(_constraints, method=method, r_matrix="{u} = 0, {d} = 0"),
            pvalue,
            _first if method == "wald_test" else None,  # they have one p-value
            {"r_matrix": "{u} = 1, {d} = 0"},
        )
        for method in ("wald_test", "f_test")
    ),
    Question(
        "conf_int",
        ("Table.conf_int",),
        lambda s, simultaneous=True, **k: s.results.conf_int(simultaneous=simultaneous, **k),
        lambda s, bounds: bounds.filter(regex=r"^u", axis=0).set_axis(["low", "high"], axis=1),
        options={"alpha": 0.3, "simultaneous": False, "cols": [-1], "n_boot": 499},
        exempt=_FAMILY | {"order of the rows": "where a statistic is flat, new draws move a bound"},
        random=True,
    ),
    Question(
        "adjusted_pvalues",
        ("Table.adjusted_pvalues",),
        lambda s, method="romano-wolf", **k: s.results.adjusted_pvalues(method, **k),
        lambda s, adjusted: _of_u(s, adjusted.to_frame("p_value")),
        options={"method": "fdr_bh", "n_boot": 499},
        exempt=_FAMILY,
        random=True,
    ),
    Question(
        "predict",
        ("Results.predict", "ClassResults.predict", "OrdinalResults.predict"),
        lambda s, **k: s.results.predict(**{"exog": s.new_rows} | k),
        _predicted,
        options={"exog": None, "offset": "u", "exposure": "t", "which": "linear"},
        fit_options=("lam",),
    ),
    Question("fitted values", (), _fitted, _predicted, fit_options=("lam",)),
    Question(
        "get_prediction",
        ("Results.get_prediction", "OrdinalResults.get_prediction"),
        lambda s, **k: s.results.get_prediction(s.new_rows, **k),
        _prediction,
        options={"offset": "u", "exposure": "t"},
        owed=lambda s: _means(s) and not s.absorbs,
    ),
    Question(
        "get_margeff",
        ("Results.get_margeff",),
        lambda s, **k: s.results.get_margeff(**k),
        _margins,
        lambda found: found.as_table().pvalues.filter(regex=r"^u($|\[)").iloc[-1],
        {"at": "mean", "method": "eyex", "dummy": False, "through_terms": False},
        owed=lambda s: _means(s) or _ordered(s),
    ),
    Question(
        "get_margeff, at values",
        (),
        lambda s: s.results.get_margeff(at={"x": [-1, 1]}),
        _margins,
        owed=lambda s: _means(s) or _ordered(s),
    ),
    Question(
        "test_proportional_odds",
        ("OrdinalResults.test_proportional_odds",),
        lambda s: s.results.test_proportional_odds(),
        _terms,
        lambda table: table.p_value["Global"],
        posed=_ordered,
        powered=False,
    ),
    Question(
        "marginal",
        ("Results.marginal",),
        _marginal,
        null=_first_pvalue,
        options=_ALPHA,
        exempt=_SHARES,
    ),
    Question(
        "marginal, adjusted",
        ("Results.marginal",),
        partial(_marginal, beside=["x"]),
        lambda s, table: pd.DataFrame({"p_value": table.p_adjusted}),
        options={"adjust": "sidak"},
        exempt=_SHARES,
    ),
    Question(
        "marginal, a product",
        (),
        _marginal_product,
        lambda s, table: table.filter(["p_value", *_REMARKS]).reset_index(drop=True),
        _first_pvalue,
        exempt=_SHARES,
    ),
    Question(
        "discoveries",
        ("Results.discoveries",),
        lambda s, **k: s.screen.discoveries(**k),
        _discoveries,
        _false_set,
        {"alpha": 0.5, "control": "fdr", "by": {"x": 1, "u": 2}},
    ),
    Question(
        "influence",
        ("ScoreTest.influence",),
        lambda s: _single(s).influence(),
        _influence,
        exempt=_ROWS,
    ),
    Question(
        "compare",
        ("ScoreTest.compare",),
        lambda s, **k: _single(s).compare(**k),
        options=_ALPHA,
    ),
    Question(
        "sensitivity",
        ("ScoreTest.sensitivity",),
        _sensitivity,
        _robustness,
        options=_CONFOUNDERS | {"rare": True},
        owed=_has_sensitivity,
    ),
    Question(
        "calibration",
        ("Results.calibration",),
        lambda s, draws=20, **k: s.model.fit("u", **s.options).calibration(draws, **k),
        _calibration,
        options={"draws": 21, "alpha": 0.5, "seed": 1},
        fit_options=(),
        exempt=_DRAWN,
    ),
    Question(
        "performance",
        ("Prognosis.performance",),
        _performance,
        lambda s, found: found.to_frame("estimate"),
        options={"folds": 4, "repeats": 2, "seed": 1},
        fit_options=("lam", "unpenalized"),
        exempt=dict.fromkeys((*GROUPINGS, "order of the rows"), "the folds are drawn afresh"),
    ),
    Question(
        "predict_survival",
        ("Prognosis.predict_survival",),
        _curves,
        _predicted,
        options={"new": None, "times": None, "start": 0.05, "strata": "h", "offset": "u"},
        fit_options=("lam",),
        owed=_times,
    ),
    Question(
        "test_proportional_hazards",
        ("Prognosis.test_proportional_hazards",),
        lambda s, **k: s.results.test_proportional_hazards(**k),
        _hazards,
        lambda table: table.p_value["u"],
        {"transform": "rank"},
        owed=_times,
        powered=False,
    ),
    _effects(
        "effect",
        ask=_effect,
        options={
            "estimand": "att",
            "scale": "ratio",
            "instrument": "z",
            "by": "h",
            "trim": 0.25,
            "treated": 0,
        },
        fit_options=tuple(k for k in _EVERY if k != "scale"),
    ),
    _effects("effect, on the treated", ask=partial(_effect, estimand="att")),
    _effects("effect, on compliers", ask=partial(_effect, instrument="z")),
    _effects("effect, a ratio", ask=partial(_effect, scale="ratio"), owed=_risks),
    _effects("effect, trimmed", ask=partial(_effect, trim=0.2)),
    _effects(
        "effect, by levels",
        ask=partial(_effect, by="g"),
        figures=_by_levels,
        null=lambda found: found.pvalue[LEVELS[-1]],
    ),
    _effects(
        "effect, by two columns",
        ask=lambda s: _effect(s.with_columns(late=s.data.t > 9), by=["h", "late"]),
        figures=_by_levels,
        null=lambda found: found.equality.pvalue,
    ),
    _effects(
        "effect, several arms",
        ask=_arms,
        figures=_with_joint,
        null=lambda found: found.joint.pvalue,
        options={
            "control": LEVELS[1],
            "treated": LEVELS[1],
            "estimand": "att",
            "scale": "ratio",
            "instrument": "z",
            "by": "h",
            "trim": 0.15,
        },
        fit_options=("cov_type", "lam", "method", "tails"),
    ),
    Question(
        "effect, sensitivity",
        ("TreatmentEffect.sensitivity",),
        partial(_sensitivity, of=_effect, benchmark=None),
        _robustness,
        options=_CONFOUNDERS | {"arm": 0, "level": 0},
        owed=_means,
    ),
    Question(
        "balance",
        ("TreatmentEffect.balance",),
        lambda s: _effect(s).balance(),
        _balance,
        fit_options=(),
        owed=_means,
    ),
    Question(
        "iv, test", ("IVModel.test",), _iv_test, tidy, _first, {"value": 0.1}, _IV, posed=_linear
    ),
    Question(
        "iv, fit",
        ("IVModel.fit",),
        _iv_fit,
        options={"targets": "x"},
        fit_options=_IV,
        posed=_linear,
    ),
    Question(
        "iv, with a sandwich",
        ("IVModel.fit", "IVModel.test"),
        lambda s: _iv_fit(s if s.covariance != "nonrobust" else s.with_options(cov_type="HC1")),
        fit_options=("tails",),
        posed=_linear,
    ),
    Question(
        "iv, overidentification",
        (),
        _overidentification,
        pvalue,
        _first,
        posed=lambda s: s.is_linear and s.shape != "wide",
        powered=False,
    ),
    Question(
        "iv, joint test",
        ("IVResults.test",),
        lambda s, **k: _iv_fit(s).test(["dose", "u"], **k),
        pvalue,
        _first,
        {"value": 0.1},
        posed=_linear,
        read=False,  # the interval of a control takes seconds
    ),
    Question(
        "iv, conf_set",
        ("IVTest.conf_set",),
        lambda s, **k: _iv_test(s).conf_set(**k),
        _pieces,
        options=_ALPHA,
        posed=_linear,
    ),
    _did(
        "did",
        ("DIDModel.fit",),
        adoption.fit,
        options={"comparison": "not_yet", "anticipation": 1},
        fit_options=_EVERY,
    ),
    _did(
        "did, overall",
        ("DIDResults.aggregate",),
        adoption.aggregate,
        null=_first,
        options={"kind": "cohort", "window": (0, 0)},
    ),
    _did("did, by time since adoption", (), adoption.events),
    _did(
        "did, the leads",
        ("DIDResults.test_leads",),
        adoption.leads,
        pvalue,
        _first,
        {"window": (-2, 0)},
    ),
    *(Question(**entry) for entry in outcomes.ENTRIES),
    Question(
        "several quantiles",
        ("QuantileModels.fit",),
        _quantiles,
        options={"targets": "x"},
        null=lambda found: found[0.5].pvalues.iloc[0],
        posed=lambda s: s.family.name == "quantreg",
    ),
]
BY_NAME = {question.name: question for question in QUESTIONS}
