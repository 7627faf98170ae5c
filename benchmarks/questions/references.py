"""Each answer beside one that is found in another way. Each function gives ours, then theirs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import hdscore
from benchmarks.questions import asking, settings, surveys, table
from benchmarks.questions.settings import CLASSICAL, LEVELS, PERIODS, Rng, Setting
from benchmarks.runner.fingerprints import watch
from benchmarks.sweep import responses

Pair = tuple[pd.DataFrame, pd.DataFrame]
_STEP = 1e-4
_BOTH = ["estimate", "std_error"]


def margins(rng: Rng, setting: Setting, at: dict[str, list[float]] | None = None) -> Pair:
    """Differences of ``predict()`` in the classical fit, with errors by the delta method."""
    terms = ["d", "g", "x", "u", "g:x", "d:x", "I(x**2)"][: rng.integers(4, 8)]
    results, data = setting.model_of(terms).fit(**CLASSICAL, **setting.options), setting.data
    info = patsy.dmatrix(" + ".join(terms), data).design_info
    covariance = results.cov_params(info.column_names).loc[info.column_names, info.column_names]

    def mean_and_gradient(rows: pd.DataFrame) -> np.ndarray:
        eta = results.predict(rows, which="linear").to_numpy()
        slopes = (setting.family.mean(eta + _STEP) - setting.family.mean(eta - _STEP)) / (2 * _STEP)
        columns = np.asarray(patsy.build_design_matrices([info], rows)[0])
        return np.append(results.predict(rows).mean(), slopes @ columns / len(rows))

    def effects(rows: pd.DataFrame) -> dict[str, list[float]]:
        moves = {k: (k, rows[k] + _STEP, rows[k] - _STEP, 2 * _STEP) for k in "xu"}
        moves |= {f"g[T.{level}]": ("g", level, LEVELS[0], 1) for level in LEVELS[1:]}
        found = {}
        for name, (column, high, low, width) in (moves | {"d": ("d", 1, 0, 1)}).items():
            ends = [mean_and_gradient(rows.assign(**{column: end})) for end in (high, low)]
            value, *gradient = (ends[0] - ends[1]) / width
            found[name] = [value, np.sqrt(gradient @ covariance.to_numpy() @ gradient)]
        return found

    if at is None:
        theirs = pd.DataFrame(effects(data), _BOTH).T
        return results.get_margeff().tidy().loc[theirs.index, _BOTH], theirs
    theirs = pd.DataFrame([effects(data.assign(x=x))["d"] for x in at["x"]], columns=_BOTH)
    found = results.get_margeff(at=at).tidy()
    ours = found[found.variable == "d"]
    return ours[_BOTH].reset_index(drop=True), theirs


def margins_of_columns(rng: Rng, setting: Setting) -> Pair:
    """With ``through_terms=False``, statsmodels' figures. A probit is its ``GLM``."""
    formula, link = "y ~ g + x + u + x:u", sm.families.links.Probit()
    probit = partial(smf.glm, family=sm.families.Binomial(link))
    fit = {"binomial": smf.logit, "probit": probit, "poisson": smf.poisson}[setting.family.name]
    theirs = fit(formula, setting.data).fit(disp=0).get_margeff(dummy=True).summary_frame()
    results = hdscore.glm(formula, setting.data, setting.family.name).fit(**CLASSICAL)
    ours = results.get_margeff(through_terms=False).summary_frame()
    return tuple(t.iloc[:, :2].set_axis(_BOTH, axis=1).sort_index() for t in (ours, theirs))


def marginal(rng: Rng, setting: Setting) -> Pair:
    """The classical fit of each column alone, and of a product beside its lower terms."""
    fits = {"x": ["x"], "u": ["u"], "d": ["d"], "d:x": ["d", "x", "d:x"]}
    model = setting.model_of(list(dict.fromkeys([*setting.terms, "{d}:x"])))
    ours = model.fit(list(fits), **setting.options).marginal()
    alone = (setting.model_of(v).fit(k, **CLASSICAL, **setting.options) for k, v in fits.items())
    theirs = pd.concat([pd.DataFrame({"estimate": k.params, "std_error": k.bse}) for k in alone])
    # Its errors allow for the other columns' effects as noise, so only the estimates must agree.
    return theirs.assign(estimate=ours.estimate), theirs


def contrasts(rng: Rng, setting: Setting) -> Pair:
    """A combination of the estimates, and Wald's quadratic form, from ``cov_params()``."""
    results = setting.with_options(tails="normal").results
    matrix = rng.standard_normal((2, len(results.params)))
    values, covariance = (
        matrix @ results.params,
        matrix @ results.cov_params().to_numpy() @ matrix.T,
    )
    found, joint = results.t_test(matrix), results.f_test(matrix)
    ours = {"estimate": [*found.effect, np.sqrt(joint.fvalue)], "std_error": [*found.sd, 1]}
    root = np.sqrt(values @ np.linalg.solve(covariance, values) / 2)
    theirs = {"estimate": [*values, root], "std_error": [*np.sqrt(np.diag(covariance)), 1]}
    return pd.DataFrame(ours), pd.DataFrame(theirs)


def predictions(rng: Rng, setting: Setting) -> Pair:
    """statsmodels' means and errors at new rows."""
    formula, law = "y ~ d + g * x + u", surveys.FAMILIES[setting.family.name]()
    models = (
        hdscore.glm(formula, setting.data, setting.family.name),
        smf.glm(formula, setting.data, family=law),
    )
    if np.linalg.matrix_rank(models[1].exog) < models[1].exog.shape[1]:
        raise hdscore.DataError("statsmodels has no unique fit of this design.")
    fits = models[0].fit(**CLASSICAL), models[1].fit()
    frames = (fit.get_prediction(setting.new_rows).summary_frame() for fit in fits)
    return tuple(
        pd.DataFrame(frame[["mean", "mean_se"]].to_numpy(), None, _BOTH) for frame in frames
    )


def influence(rng: Rng, setting: Setting) -> Pair:
    """The classical fit without each of the leading rows, or clusters."""
    name, options = table.coefficient(setting, "u"), CLASSICAL | setting.options
    test = setting.model.test(name, **options)
    ours = test.influence().query("refitted")
    data, estimates = setting.data, []
    roles = {"strata": "level", "groups": "cluster"}
    units = data.get(roles.get(ours.index.name, ours.index.name), data.index)
    for label in ours.index:
        without = replace(setting, data=data[units != label])
        estimates.append(without.model.test(name, **options).estimate)
    ours = ours[["estimate"]].assign(std_error=test.bse)
    return ours, ours.assign(estimate=estimates)


def comparison(rng: Rng, setting: Setting) -> Pair:
    """The rows of ``compare()`` beside the tests that they stand for."""
    name, options = table.coefficient(setting, "u"), setting.options
    test = partial(setting.model.test, name, **options)
    classical = CLASSICAL | {"tails": "auto"}
    tests = {
        "no controls": setting.model_of(["u"]).test(name, **classical, **options),
        "selected": test(method="sparse"),
        "adaptive": test(method="adaptive"),
        "dense": test(method="dense"),
    }
    theirs = pd.DataFrame({k: [v.estimate, v.bse] for k, v in tests.items()}, _BOTH).T
    ours = pd.DataFrame(test().compare()).loc[theirs.index]
    borrowed = ours.note.str.contains("same model")  # it shows another row's standard error
    return ours[_BOTH], theirs.assign(std_error=theirs.std_error.mask(borrowed, ours.std_error))


def leads(rng: Rng, setting: Setting) -> Pair:
    """Periods written as text, beside the joint test of the early ones by name."""
    terms = ["i(t, dose, ref={})", "C(t)", "dose", "x"]
    numbered = setting.model_of([terms[0].format(PERIODS[2]), *terms[1:]])
    theirs = numbered.test([f"t::{k}:dose" for k in PERIODS[:2]], **CLASSICAL, **setting.options)
    worded = setting.with_columns(t="w" + setting.data.t.astype(str))
    model = worded.model_of([terms[0].format(f"'w{PERIODS[2]}'"), *terms[1:]])
    ours = model.fit("t::*", **CLASSICAL, **setting.options).test_leads()
    return table.pvalue(setting, ours), table.pvalue(setting, theirs)


def instruments(rng: Rng, setting: Setting) -> Pair:
    """Two-stage least squares, and Anderson and Rubin's F test of one instrument."""
    data, n = setting.data, len(setting.data)
    X, Z = (np.asarray(patsy.dmatrix(f"g + x + u + {k}", data)) for k in ("dose", "z"))
    inverse = np.linalg.inv(Z.T @ X)
    coefficients = inverse @ Z.T @ data.y
    variance = np.sum((data.y - X @ coefficients) ** 2) / (df := n - X.shape[1])
    error = np.sqrt(variance * (inverse @ Z.T @ Z @ inverse.T)[-1, -1])
    reduced = smf.ols("y ~ g + x + u + z", data).fit().tvalues["z"]
    theirs = [coefficients[-1], error, 2 * stats.t.sf(abs(reduced), df)]
    model = hdscore.iv("y ~ dose + g + x + u", data, endog="dose", instruments="z")
    test = model.test("dose", **CLASSICAL)
    rows = [test.estimate, test.bse, test.pvalue], theirs
    return tuple(pd.DataFrame([row], columns=[*_BOTH, "p_value"]) for row in rows)


def outlier(rng: Rng, setting: Setting) -> Pair:
    """A quantile fit whose largest response is far out, and a million times as far."""
    y, spread = setting.data.y, setting.data.y.std()
    far = (setting.with_columns(y=y.mask(y == y.max(), y.max() + k * spread)) for k in (1e7, 10))
    return tuple(table.tidy(k, k.model.test("u", **k.options)) for k in far)


def overall_effect(rng: Rng, setting: Setting) -> Pair:
    """The effect in all the rows, with and without a ``by`` column that is not in the formula."""
    effect = partial(table.BY_NAME["effect"].ask, setting)
    return tuple(found.tidy().iloc[:1][_BOTH].set_axis([0]) for found in (effect(by="h"), effect()))


def survey(rng: Rng, setting: Setting, domain: str, theirs: Callable[..., Any]) -> Pair:
    """A design drawn over the setting's rows."""
    drawn = surveys.sampled(rng, setting, domain)
    return surveys.ours(drawn), theirs(drawn)


def nhanes(rng: Rng, setting: Setting, domain: str, theirs: Callable[..., Any]) -> Pair:
    """A real design, whatever the setting."""
    return surveys.ours(drawn := surveys.nhanes(domain)), theirs(drawn)


class Reference(NamedTuple):
    """``plain`` ones take independent rows of one weight, in tall data."""

    pair: Callable[[Rng, Setting], Pair]
    families: Callable[[hdscore.families.Family], bool] = lambda family: True
    plain: bool = False
    draws: int = 20
    peer: str = ""


def _among(*names: str) -> Callable[[hdscore.families.Family], bool]:
    return lambda family: family.name in names


_MEANS, _CANONICAL = settings.has_means, _among(*surveys.FAMILIES)
REFERENCES = {
    "get_margeff: differences of predict": Reference(margins, _MEANS, True),
    "get_margeff at values: differences of predict": Reference(
        partial(margins, at={"x": [-1, 1]}), _MEANS, True
    ),
    "get_margeff of columns: statsmodels": Reference(
        margins_of_columns, _among("binomial", "probit", "poisson"), True
    ),
    "marginal: separate fits": Reference(marginal),
    "contrasts: cov_params": Reference(contrasts),
    "get_prediction: statsmodels": Reference(predictions, _CANONICAL, True),
    "influence: fits without the row": Reference(influence),
    "compare: separate tests": Reference(comparison),
    "test_leads: a test by name": Reference(leads),
    "iv: two-stage least squares": Reference(instruments, _among("gaussian"), True),
    "quantreg: a nearer outlier": Reference(outlier, _among("quantreg")),
    "effect by levels: effect alone": Reference(overall_effect, _MEANS),
    **{
        f"{name}, {domain}: {theirs.__name__}": Reference(
            partial(pair, domain=domain, theirs=theirs), _CANONICAL, True, draws, peer
        )
        for theirs, peer in ((surveys.linearised, ""), (surveys.svyglm, "survey"))
        for name, pair, draws in (("survey", survey, 3 if peer else 20), ("NHANES", nhanes, 1))
        for domain in surveys.DOMAINS
    },
}


def judge(reference: Reference, rng: Rng, setting: Setting) -> dict[str, Any]:
    """How far apart the two answers are, in units of what rounding may cause."""
    found = asking.attempt(lambda: reference.pair(rng, setting))
    if found.value is None:
        return {"fault": found.crash} if found.crash else {"refused": found.refusal}
    ours, theirs = (frame.astype(float) for frame in found.value)
    watch(ours)
    return {"distance": min(asking.moved(theirs, ours), 1e6)}


def draw(name: str, number: int, stream: int) -> tuple[Setting, Rng]:
    """The families take turns."""
    reference = REFERENCES[name]
    names = [k for k in settings.families() if reference.families(hdscore.families.get(k))]
    shape = "main effects" if reference.plain or number % 2 else None
    setting, rng = settings.draw(names[number % len(names)], name, number, stream, shape)
    setting = settings.plainest(setting) if reference.plain else setting
    kind = responses.law_for(setting.family)  # without rare events, which leave no classical fit
    return settings.respond(rng, setting, ("x", "u", "d"), kind(kind.noises[0])), rng


def simulate(name: str, draws: range, stream: int) -> pd.DataFrame:
    """A row for each design."""
    rows = []
    for number in draws:
        setting, rng = draw(name, number, stream)
        labels = {"number": number, "family": setting.family.name, "source": setting.source}
        rows.append(labels | judge(REFERENCES[name], rng, setting))
    return pd.DataFrame(rows)


def probe(name: str, draws: range, stream: int) -> pd.DataFrame:
    """As :func:`simulate`, with the transcription in the place of R."""
    return simulate(name.replace("svyglm", "linearised"), draws, stream)
