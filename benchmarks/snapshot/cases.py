"""The cases that cross models, kinds of data, options and questions."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.snapshot import corners, refusals, topics
from benchmarks.snapshot.questions import (
    BRIEF,
    INSTRUMENTS,
    LEAST,
    PLOTS,
    REFITTING,
    THOROUGH,
    USUAL,
    lines,
)


class Case(NamedTuple):
    """A script with its name. ``quick`` says whether the short run has it."""

    name: str
    script: list[str]
    quick: bool


class Kind(NamedTuple):
    """A model: its function in hdscore, the family of its data, and its further arguments."""

    function: str
    source: str
    arguments: str = ""
    formula: str = "y ~ ."


class Feature(NamedTuple):
    """Something that data can have: its columns, its terms, its keywords, and how it is made."""

    columns: str = ""
    terms: str = ""
    keywords: str = ""
    change: str = ""


_SURVIVAL = "Surv(y, event) ~ ."
MODELS = {
    "ols": Kind("ols", "gaussian"),
    "logit": Kind("logit", "binomial"),
    "poisson": Kind("poisson", "poisson"),
    "cox": Kind("cox", "cox", "", _SURVIVAL),
    "mnlogit": Kind("mnlogit", "mnlogit"),
    "ordinal": Kind("ordinal", "ordinal"),
    "negbin": Kind("negbin", "negbin"),
    "clogit": Kind("clogit", "clogit", "strata='stratum'"),
    "pairwise": Kind("pairwise", "gaussian"),
    "probit": Kind("probit", "probit"),
    "rlm": Kind("rlm", "gaussian"),
    "quantreg": Kind("quantreg", "gaussian", "q=0.4"),
    "mixedlm": Kind("mixedlm", "mixedlm", "", "y ~ . + (1|id)"),
    "finegray": Kind("finegray", "finegray", "cause=1", _SURVIVAL),
    "sandwich": Kind("glm", "sandwich", "'sandwich'"),
    "gamma": Kind("glm", "gamma", "'gamma'"),
    "log-binomial": Kind("glm", "log-binomial", "'log-binomial'"),
    "user-loss": Kind("glm", "gaussian", "Huber()"),
    "user-likelihood": Kind("glm", "poisson", "Counts()"),
}
MAIN = ["ols", "logit", "poisson", "cox", "mnlogit"]
# These share their code with one above, and get fewer cases.
VARIANTS = {
    **{k: Kind("glm", k, repr(k)) for k in ("cloglog", "loglog", "tweedie", "inverse-gaussian")},
    "ordinal-probit": Kind("ordinal", "ordinal", "link='probit'"),
    "breslow": Kind("cox", "cox", "ties='breslow'", "Surv(np.ceil(8 * y), event) ~ ."),
    "efron": Kind("cox", "cox", "ties='efron'", "Surv(np.ceil(8 * y), event) ~ ."),
    "second-cause": Kind("finegray", "finegray", "2", "Surv(np.ceil(8 * y), event) ~ ."),
    "trials": Kind("logit", "poisson", "", "cbind(y, 1 + y % 3) ~ ."),
    "many-cases": Kind("clogit", "binomial", "strata=data.index // 8"),
    "known-theta": Kind("glm", "negbin", "hdscore.families.NegativeBinomial(2.0)"),
    "quasi-poisson": Kind("glm", "poisson", "hdscore.families.Tweedie(1)"),
    "wide-bend": Kind("glm", "gaussian", "hdscore.families.RobustLinear(2.0)"),
    "crossed": Kind("mixedlm", "mixedlm", "", "y ~ . + (1|id) + (1|rater)"),
    "nested": Kind("mixedlm", "mixedlm", "", "y ~ . + (1|school/id)"),
    "user-gaussian": Kind("glm", "gaussian", "Softened()"),
    "user-binomial": Kind("glm", "binomial", "Steeper()"),
    "user-poisson": Kind("glm", "poisson", "Renamed()"),
}
_NEEDED = {"crossed": "rater=data.index % 7", "nested": "school=data.index // 16"}

FEATURES = {
    "plain": Feature(),
    "factor": Feature("site flag"),
    "levels": Feature("ward"),
    "products": Feature("site age", " + x1:age + site:x2 + treat:x3 + bs(x9, df=4) - x9"),
    "origin": Feature(terms=" - 1"),
    "offset": Feature("shift", keywords="offset='shift'"),
    "exposure": Feature("span", keywords="exposure='span'"),
    "freq": Feature("times", keywords="freq_weights='times'"),
    "var": Feature("weight", keywords="var_weights='weight'"),
    "sampled": Feature("weight", keywords="sampling_weights='weight'"),
    "survey": Feature(
        "weight firm region",
        keywords="sampling_weights='weight', groups='firm', sampling_strata='region'",
    ),
    "strata": Feature("region", keywords="strata='region'"),
    "clusters": Feature("family", keywords="groups='family'"),
    "twoway": Feature("firm year", keywords="groups=['firm', 'year']"),
    "absorbed": Feature("firm year", " | firm + year"),
    "slopes": Feature("firm year", " | firm[year]"),
    "drop": Feature(keywords="missing='drop'", change="holed(data, 0.04)"),
    "impute": Feature(keywords="missing='impute'", change="holed(data)"),
    "hidden": Feature(change="confounded(data)"),
    "spiky": Feature("rare spiky", change="data.assign(x4=data.pop('rare'), x3=data.pop('spiky'))"),
    "twins": Feature(change="data.assign(x8=data.x1 + data.x8 / 20, x4=data.x2 + data.x4 / 9)"),
    "awkward": Feature(change="data.assign(x5=data.x4, x6=1.0, x2=data.x7 + data.x8)"),
    "separated": Feature(change="data.assign(x4=1.0 * (data.y == data.y.min()))"),
    "entry": Feature(change="data.assign(start=data.y * (data.index % 3) / 4)"),
    "episodes": Feature(keywords="groups='subject'", change="episodes(data)"),
    "pieces": Feature(change="episodes(data, False).drop(columns='subject')"),
}
_STARTS = {"entry", "episodes", "pieces"}
# These bear on how coefficients and rows are mapped back, so they get each kind of question.
_MAPPED = {"levels", "origin", "offset", "freq", "survey", "absorbed", "drop", "awkward"}
SHAPES = {"wide": (64, 80), "square": (96, 80), "": (80, 19), "long": (160, 12), "tall": (256, 9)}

METHODS = {name: f"method={name!r}" for name in ("adaptive", "sparse", "dense")}
METHODS["paper"] = "method='paper', lam='auto', lam_w='auto'"
OPTIONS = {
    **METHODS,
    "paper-cv": "method='paper'",
    "classical": "lam=0, lam_w=0",
    "classical-tails": "lam=0, lam_w=0, tails='auto'",
    "unselected": "lam=0",
    "exact": "lam_w=0",
    "fixed": "lam=0.1, lam_w=0.15",
    "cv": "lam='cv', seed=3",
    "cv-projection": "lam_w='cv'",
    "no-refit": "refit=False",
    "null": "nuisance='null'",
    "paper-null": f"{METHODS['paper']}, nuisance='null'",
    "scad": "penalty='scad'",
    "mcp": "penalty='mcp', lam=0.1",
    "user-penalty": "penalty=Logarithmic(), method='sparse'",
    "unpenalized": "unpenalized=['x4', 'x7']",
    "scale": "scale=1.3",
    "glmnet": "solver='glmnet', method='sparse'",
    "normal": "tails='normal'",
    "spelt-out": "method='auto', penalty='lasso', refit=True, projection='auto', nuisance='full', "
    "solver='native', n_jobs=2, seed=1, progress=True",
    **{k: f"projection={k!r}" for k in ("dantzig", "lasso", "score", "truncated")},
    **{k: f"cov_type={k!r}" for k in ("nonrobust", "HC0", "HC1", "HC2", "HC3", "HAC")},
    "cluster": "cov_type='cluster', cov_kwds={'groups': data.index // 8, 'use_correction': False}",
    "hac-groupsum": "cov_type='hac-groupsum', cov_kwds={'time': data.index // 4, 'maxlags': 2}",
}
TARGETS = "['x1', 'x4', 'treat']"


def _opening(model: str, features: str, shape: str) -> list[str]:
    """The lines that make ``data``, some ``rows`` to predict, and the ``model``."""
    kind, used = (MODELS | VARIANTS)[model], [FEATURES[name] for name in features.split("+")]
    n, d = SHAPES[shape]
    columns = " ".join(dict.fromkeys(" ".join(feature.columns for feature in used).split()))
    script = [f"data = sample({kind.source!r}, {n}, {d}, {columns!r})"]
    script += [f"data = data.assign({_NEEDED[model]})"] if model in _NEEDED else []
    script += [f"data = {feature.change}" for feature in used if feature.change]
    formula = kind.formula + "".join(sorted(feature.terms for feature in used))
    if _STARTS.intersection(features.split("+")):
        formula = formula.replace("Surv(", "Surv(start, ")
    arguments = filter(None, [kind.arguments, *(feature.keywords for feature in used)])
    call = ", ".join([repr(formula), "data", *arguments])
    return [*script, "rows = data.dropna()[3:5]", f"model = hdscore.{kind.function}({call})"]


def _filled(questions: list[str], model: str, options: str) -> list[str]:
    suffix = "[b]" if model == "mnlogit" else ""
    filled = (line.replace("[k]", suffix).replace("OPTIONS", options) for line in questions)
    return [line.replace(", )", ")") for line in filled]


def _case(
    group: str,
    model: str,
    questions: list[str],
    features: str = "plain",
    shape: str = "",
    option: str = "",
    screen: bool = False,
) -> Case:
    """A screen is a fit of every column. Otherwise the fit has one target, or a few."""
    words = [group, model, features, shape, option, "screen" if screen else ""]
    name = "/".join(filter(None, words))
    targets = None if screen else "'x4'" if questions in (LEAST, BRIEF) else TARGETS
    fit = f"fit = model.fit({targets}, OPTIONS)"
    asked = _filled([fit, *questions], model, OPTIONS.get(option, ""))
    return Case(name, _opening(model, features, shape) + asked, _drawn(name))


def _drawn(name: str) -> bool:
    """One name in ten. A checksum decides, so that a new case does not move the others."""
    return zlib.crc32(name.encode()) % 10 == 0


def _models() -> Iterator[Case]:
    """Every question of every model, and each model on data of every shape."""
    for model in MODELS:
        plots = PLOTS if model in ("ols", "cox", "mnlogit") else []
        thorough = THOROUGH if model in (*MAIN, "mixedlm", "quantreg", "user-loss") else []
        case = _case("model", model, USUAL + REFITTING + thorough + plots, "factor")
        yield case._replace(quick=model in ("ols", "logit"))
        yield _case("model", model, LEAST, shape="wide", screen=True)._replace(quick=True)
        yield _case("model", model, LEAST, shape="tall", screen=True)
        yield _case("model", model, BRIEF, shape="long")
    for model in VARIANTS:
        yield _case("model", model, USUAL + ["fit.calibration(2)"], option="sparse")
        yield _case("model", model, BRIEF, shape="long", option="classical")
    for model in MAIN:
        yield _case("model", model, BRIEF + REFITTING[:2], "hidden", "square")


def _options() -> Iterator[Case]:
    """Every option with the main models. The others get those that a family can bear on."""
    shared = "paper dense classical cv null scale score HC3 HAC nonrobust normal"
    for model in MODELS:
        for option in OPTIONS if model in MAIN else shared.split():
            questions = BRIEF if model in ("logit", "cox") else LEAST
            if model == "ols" or model in MAIN and option in ("paper", "classical"):
                questions = USUAL
            yield _case("option", model, questions, option=option)
    for model, option in itertools.product(["ols", "logit"], [*METHODS, "HC3", "null", "lasso"]):
        for shape in ("wide", "long", "tall"):
            yield _case("option", model, LEAST, "hidden", shape, option)


def _features() -> Iterator[Case]:
    """Each kind of data with the main models, and each keyword with all."""
    keywords = "offset exposure freq var survey strata clusters absorbed impute awkward separated"
    for model in MODELS:
        for feature in FEATURES if model in MAIN else keywords.split():
            known = feature == "plain" or (model, feature) == ("clogit", "strata")
            if not known and (model == "cox" or feature not in _STARTS):
                if feature == "impute":
                    questions = USUAL if model in ("ols", "poisson") else LEAST
                    yield _case("data", model, questions, feature, option="sparse")
                elif model == "ols" or feature in _STARTS:
                    yield _case("data", model, USUAL + REFITTING, feature)
                elif model in MAIN:
                    questions = USUAL if feature in _MAPPED else BRIEF
                    yield _case("data", model, questions, feature, option="sparse")
                else:
                    yield _case("data", model, LEAST, feature)


def _crossed() -> Iterator[Case]:
    """The features that change what a coefficient is, together and under each method."""
    mixtures = {
        "ols": "factor+impute+absorbed+clusters factor+absorbed+twoway products+survey+drop",
        "poisson": "factor+absorbed+clusters+exposure levels+freq+offset",
        "logit": "products+clusters+var factor+impute+survey",
        "mnlogit": "factor+impute+clusters products+freq levels+twins",
        "cox": "factor+episodes+strata factor+pieces+impute",
    }
    thorough = {"factor+absorbed+twoway", "products+survey+drop", "factor+episodes+strata"}
    for model, offered in mixtures.items():
        for features, option in itertools.product(offered.split(), METHODS):
            factor = "ward" if "levels" in features else "site"
            questions = [*USUAL, f"fit.test({factor!r}, n_boot=49)"]
            imputed = "impute" in features  # which makes every question cost ten times as much
            if option == "sparse":
                questions += REFITTING if not imputed or model == "ols" else []
                questions += THOROUGH if features in thorough else []
            elif imputed:
                questions = BRIEF if model == "ols" else LEAST
            screen = option == "sparse" and not imputed and features not in thorough
            yield _case("cross", model, questions, features, option=option, screen=screen)


def _instruments() -> Iterator[Case]:
    """Instruments that are few, many or weak, with each kind of data and the main options."""
    designs = {
        "few": "",
        "one": "count=1",
        "many": "count=60",
        "weak": "count=12, strength=0.15",
        "wide": "64, 80, 6",
        "tall": "256, 9",
    }
    options = (
        "adaptive sparse dense paper classical unselected cv HC3 HAC cluster normal null lasso"
    )
    plans = [(design, "plain", option) for design in designs for option in ("", "HC1")]
    plans += [("few", "plain", option) for option in options.split()]
    features = "factor offset freq var survey twoway absorbed absorbed+clusters drop impute awkward"
    plans += [("few", feature, "") for feature in features.split()]
    for design, features, option in plans:
        used = [FEATURES[name] for name in features.split("+")]
        columns = " ".join(feature.columns for feature in used)
        given = ", ".join(filter(None, [designs[design], f"extras={columns!r}"]))
        formula = "y ~ . - wage" + "".join(feature.terms for feature in used)
        keywords = "".join(f", {feature.keywords}" for feature in used if feature.keywords)
        script = [
            f"data = instrumented({given})",
            *(f"data = {feature.change}" for feature in used if feature.change),
            f"model = hdscore.iv({formula!r}, data, 'price', 'z*'{keywords})",
            *_filled(INSTRUMENTS, "iv", OPTIONS.get(option, "")),
        ]
        name = "/".join(filter(None, ["iv", design, features, option]))
        yield Case(name, script, _drawn(name))


_SLOW = {
    "instruments",
    "warnings and notes",
    "arrays",
    "discoveries",
    "families at their limits",
    "large data",
    "imputation and rows",
}


def cases() -> list[Case]:
    """Every case."""
    found = [*_models(), *_options(), *_features(), *_crossed(), *_instruments()]
    written = {"topic": topics.SCRIPTS, "corner": corners.SCRIPTS, "refusal": refusals.SCRIPTS}
    for group, scripts in written.items():
        found += [
            Case(f"{group}/{name}", lines(text), name not in _SLOW)
            for name, text in scripts.items()
        ]
    return found
