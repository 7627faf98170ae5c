"""Programs and families that were written for a release keep working.

releases.txt lists what each release's docs/api.md offered: the names, the members and bases of the
classes, and the parameters. A line starts with the releases that had it in that form. Lines are
never removed. To add a release, run `python -m tests.test_releases` in its checkout.
"""

import functools
import inspect
import pickle
import pkgutil
import re
from inspect import Parameter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

import hdscore
from hdscore import families
from hdscore.datasets import make_sparse, make_staggered

LISTING = Path(__file__).with_name("releases.txt")
CLASSICAL = {"lam": 0, "lam_w": 0}
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIABLE = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def read_listing():
    """The releases of each line."""
    lines = LISTING.read_text(encoding="utf-8").splitlines()
    return {entry: releases.split(",") for releases, entry in (k.split(" ", 1) for k in lines)}


@functools.cache
def instance(path):
    """An object of a documented class, made as a user gets it."""
    data = make_sparse(120, 4).assign(d=np.arange(120) % 2)
    model = hdscore.ols("y ~ .", data)
    fit = model.fit(**CLASSICAL)
    arms = pd.Categorical(np.arange(120) % 3)

    def outcomes():
        return hdscore.each_outcome("x*", "~ d", data)

    def staggered():
        return hdscore.did("y ~ .", make_staggered(d=2), "unit", "year", "first")

    makers = {
        "Model": lambda: model,
        "Results": lambda: fit,
        "ClassResults": lambda: hdscore.mnlogit("y ~ .", make_sparse(120, 3, "mnlogit")).fit(),
        "ScoreTest": lambda: fit.test("x1"),
        "JointTest": lambda: fit.test(["x1", "x2"]),
        "Ellipsoid": lambda: fit.test(["x1", "x2"]).conf_region(),
        "ContrastTest": lambda: fit.t_test("x1 = x2"),
        "WaldTest": lambda: fit.wald_test("x1 = x2"),
        "Prediction": lambda: fit.get_prediction(data[:2]),
        "Calibration": lambda: fit.calibration(2),
        "TreatmentEffect": lambda: model.effect("d"),
        "MarginalEffects": lambda: fit.get_margeff(),
        "Comparison": lambda: fit.test("x1").compare(),
        "QuantileModels": lambda: hdscore.quantreg("y ~ .", data, [0.4, 0.6]),
        "QuantileResults": lambda: hdscore.quantreg("y ~ .", data, [0.4, 0.6]).fit("x1"),
        "ChiSquared": lambda: model.effect("d", by=data.x4 > 0).equality,
        "IVModel": lambda: hdscore.iv("y ~ x1", data, "x3", "x4"),
        "IVResults": lambda: hdscore.iv("y ~ x1", data, "x3", "x4").fit(),
        "IVTest": lambda: hdscore.iv("y ~ x1", data, "x3", "x4").test("x3"),
        "Table": lambda: fit.test("x1").as_table(),
        "OrdinalResults": lambda: hdscore.ordinal("y ~ .", make_sparse(120, 3, "ordinal")).fit(),
        "Sensitivity": lambda: fit.test("x1").sensitivity(),
        "ArmEffects": lambda: hdscore.ols("y ~ .", data.assign(d=arms)).effect("d", control=0),
        "OutcomeModel": outcomes,
        "OutcomeResults": lambda: outcomes().test("d"),
        "DIDModel": staggered,
        "DIDResults": lambda: staggered().fit(),
        "AggregatedEffects": lambda: staggered().fit().aggregate(),
        "Family": lambda: families.get("gaussian"),
        "Penalty": hdscore.SCAD,
    }
    return makers.get(path.rpartition(".")[2], pkgutil.resolve_name(path))()


def spelt(function):
    """The parameters with their kinds. A default is written as 0, whatever it is."""
    bare = [
        Parameter(
            parameter.name,
            parameter.kind,
            default=parameter.empty if parameter.default is parameter.empty else 0,
        )
        for parameter in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare))


def members(path, listed):
    """A class's public members. Those of a family are its arguments and the ones `listed`."""
    kind, example = pkgutil.resolve_name(path), instance(path)
    if issubclass(kind, families.Family):
        return listed or [k for k in inspect.signature(kind).parameters if hasattr(example, k)]
    ours = [base for base in kind.__mro__ if base.__module__.startswith("hdscore")]
    names = {name for base in ours for name in vars(base)}
    names |= set(vars(example)) if type(example) is kind else set()
    return sorted(name for name in names if not name.startswith("_"))


def offered(page):
    """The lines of the listing for the package that is imported, whose docs/api.md is `page`."""
    entries = re.findall(r"auto(?:function|class):: ([\w.]+)(\(\))?(?:\n +:members: (.+))?", page)
    entries += [(f"hdscore.power.{name}", "", "") for name in hdscore.power.__all__]
    errors = [k for k in hdscore.__all__ if k.endswith(("Error", "Warning"))]
    for place in ("hdscore", "hdscore.exceptions"):
        entries += [(f"{place}.{name}", "()", "") for name in errors]
    paths = {pkgutil.resolve_name(path): path for path, _, _ in reversed(entries)}
    for path, internal_constructor, listed in entries:
        found = pkgutil.resolve_name(path)
        yield path if internal_constructor else path + spelt(found)
        if not inspect.isclass(found):
            continue
        # Which built-in family derives from which is no promise.
        for base in (
            [families.Family] if families.Family in found.__mro__[1:] else found.__mro__[1:-1]
        ):
            if base in paths:
                yield f"{path} < {paths[base]}"
            elif base in found.__bases__ and base.__module__.startswith(("builtins", "pandas")):
                yield f"{path} < {base.__module__.partition('.')[0]}.{base.__name__}"
        for name in (
            [] if issubclass(found, Exception) else members(path, re.findall(r"\w+", listed))
        ):
            member = getattr(instance(path), name)
            yield f"{path}:{name}" + (spelt(member) if inspect.isroutine(member) else "")


def assert_takes_the_calls(function, released):
    """Every call that the released parameters allowed is still understood in the same way."""
    before = inspect.signature(eval(f"lambda {released[1:-1]}: None")).parameters
    now = inspect.signature(function).parameters
    places = [name for name, parameter in before.items() if parameter.kind in POSITIONAL]
    assert [name for name, parameter in now.items() if parameter.kind in POSITIONAL][
        : len(places)
    ] == places
    for name, parameter in before.items():
        if parameter.kind in VARIABLE:  # its keywords may since have been spelt out
            assert any(k.kind in (parameter.kind, Parameter.KEYWORD_ONLY) for k in now.values()), (
                name
            )
        else:
            assert now[name].kind in (parameter.kind, Parameter.POSITIONAL_OR_KEYWORD), name
    for name, parameter in now.items():
        if parameter.default is parameter.empty and parameter.kind not in VARIABLE:
            assert name in before and before[name].default is parameter.empty, (
                f"{name} is now required"
            )


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize("entry", read_listing())
def test_what_a_release_offered_is_still_there(entry):
    pattern = r"([\w.]+)(?::(\w+))?(\(.*\))?(?: < (.+))?"
    path, member, parameters, base = re.fullmatch(pattern, entry).groups()
    found = pkgutil.resolve_name(path)
    if base:
        assert issubclass(found, pkgutil.resolve_name(base))
    if member:
        assert isinstance(instance(path), found)
        found = getattr(instance(path), member)
        assert inspect.isroutine(found) == bool(parameters)
    if parameters:
        assert_takes_the_calls(found, parameters)


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a=0, *, c=0: None,
        lambda a, *, b=0, c=0: None,
        lambda a, b, *, c=0: None,
        lambda a, new=0, b=0, *, c=0: None,
        lambda a, b=0, *, c=0, new: None,
        lambda a, b=0, *, renamed=0: None,
        lambda a, /, b=0, *, c=0: None,
    ],
)
def test_a_change_of_parameters_that_breaks_a_call_is_seen(changed):
    assert_takes_the_calls(lambda a, b=1, c=2, *, new=3: None, "(a, b=0, *, c=0)")
    with pytest.raises((AssertionError, KeyError)):
        assert_takes_the_calls(changed, "(a, b=0, *, c=0)")


class Huber(families.Family):
    """The example in every release's docs/families.md."""

    name = "huber of the manual"

    def __init__(self, delta=1.345):
        self.delta = delta

    def loss(self, y, eta):
        size = np.abs(y - eta)
        return np.where(size <= self.delta, size**2 / 2, self.delta * (size - self.delta / 2))

    def gradient(self, y, eta):
        return np.clip(eta - y, -self.delta, self.delta)

    def hessian(self, y, eta):
        return 1.0 * (np.abs(y - eta) <= self.delta)


class Counts(families.Family):
    """Every member that 0.1.0 names."""

    name, likelihood = "counts of a user", True

    def loss(self, y, eta):
        return np.exp(eta) - y * eta

    def gradient(self, y, eta):
        return np.exp(eta) - y

    def hessian(self, y, eta):
        return np.exp(eta)

    def mean(self, eta):
        return np.exp(eta)


class Logistic(families.Family):
    """A likelihood whose mean is a probability, which calibration() takes since 0.2.0."""

    name, likelihood = "logistic of a user", True

    def loss(self, y, eta):
        return np.logaddexp(0, eta) - y * eta

    def gradient(self, y, eta):
        return expit(eta) - y

    def hessian(self, y, eta):
        return expit(eta) * expit(-eta)

    def mean(self, eta):
        return expit(eta)


def rewritten(base, source, **members):
    """A subclass of a built-in family, as 0.3.0 allows, with the loss of `source`."""
    losses = {name: vars(source)[name] for name in ("loss", "gradient", "hessian")}
    return type("Mine", (base,), {"name": "mine", "delta": 1.345, **losses, **members})()


@pytest.fixture
def registry(monkeypatch):
    """What a test registers is forgotten after it."""
    scope = inspect.unwrap(families.register).__globals__
    for name, value in list(scope.items()):
        if isinstance(value, dict) and any(isinstance(k, families.Family) for k in value.values()):
            monkeypatch.setitem(scope, name, dict(value))


def test_0_1_a_family_is_registered_listed_and_replaced(registry):
    data = make_sparse(100, 120)
    assert families.register(Huber) is Huber
    assert Huber.name in families.available() and families.get(Huber.name).delta == 1.345
    by_name = hdscore.glm("y ~ .", data, family=Huber.name).fit("x1")
    assert by_name.params.equals(hdscore.glm("y ~ .", data, family=Huber()).fit("x1").params)
    assert Huber.name in str(by_name.summary())
    with pytest.raises(hdscore.OptionError, match="replace=True"):
        families.register(Huber(2.0))
    families.register(Huber(2.0), replace=True)
    assert families.get(Huber.name).delta == 2.0


def test_0_1_a_loss_is_minimised_and_gets_a_sandwich():
    data, family = make_sparse(200, 4), Huber(2.0)
    data.loc[:4, "y"] += 100
    X, y = sm.add_constant(data.iloc[:, 1:]).to_numpy(), data.y.to_numpy()
    best = minimize(
        lambda coef: family.loss(y, X @ coef).sum(),
        np.zeros(5),
        jac=lambda coef: X.T @ family.gradient(y, X @ coef),
        tol=1e-10,
    ).x
    shares = np.linalg.solve(X.T * family.hessian(y, X @ best) @ X, X.T)
    errors = np.linalg.norm(shares * family.gradient(y, X @ best), axis=1)
    model = hdscore.glm("y ~ .", data, family)
    fit = model.fit(cov_type="HC0", **CLASSICAL)
    assert_allclose([fit.params, fit.bse], [best[1:], errors[1:]], rtol=1e-4)
    assert_allclose(fit.predict(data[:3]), X[:3] @ best, rtol=1e-4)  # the default mean is η
    assert model.fit().cov_type.startswith("HC")
    with pytest.raises(hdscore.OptionError, match="likelihood"):
        model.fit(cov_type="nonrobust")


@pytest.mark.parametrize("keyword", ["offset", "freq_weights", "var_weights", "groups"])
def test_0_1_a_likelihood_gets_weights_offsets_clusters_and_predictions(keyword):
    data, row = make_sparse(160, 4, "poisson"), np.arange(160)
    data["given"] = {"offset": row % 3 / 9, "groups": row // 4}.get(keyword, 1 + row % 3)
    mine, theirs = (
        hdscore.glm("y ~ .", data, family, **{keyword: "given"}).fit(**CLASSICAL)
        for family in (Counts(), "poisson")
    )
    assert mine.cov_type == ("cluster" if keyword == "groups" else "nonrobust")
    for ask in (
        lambda fit: [fit.params, fit.bse, fit.tvalues],
        lambda fit: fit.test(["x3", "x4"]).statistic,
        lambda fit: fit.predict(data[:3]),
        lambda fit: fit.get_prediction(data[:3]).conf_int(),
    ):
        assert_allclose(ask(mine), ask(theirs), rtol=1e-5)


@pytest.mark.parametrize("penalty", ["lasso", "scad", hdscore.MCP(2.0)])
def test_0_1_a_family_gets_penalties_and_its_results_pickle(penalty):
    data = make_sparse(100, 120, "poisson")
    mine, theirs = (
        hdscore.glm("y ~ .", data, family).fit("x1", penalty=penalty, lam=0.3)
        for family in (Counts(), "poisson")
    )
    assert mine.selected
    assert_allclose(mine.penalized_params, theirs.penalized_params, atol=1e-5)
    assert pickle.loads(pickle.dumps(mine)).test("x2").pvalue == mine.test("x2").pvalue


def test_0_2_a_family_gets_the_tails():
    data = make_sparse(100, 120, coef=[0])
    data["y"], data["x1"] = np.exp(data.y), np.exp(2 * data.x1)
    model = hdscore.glm("y ~ .", data, Huber())
    allowed, normal = (np.ptp(model.test("x1", tails=k).conf_int()) for k in ("auto", "normal"))
    assert allowed > normal


@pytest.mark.parametrize(
    ("family", "source"), [(Huber(), "gaussian"), (Counts(), "poisson"), (Logistic(), "binomial")]
)
def test_0_2_calibration_simulates_from_a_familys_mean(family, source):
    check = hdscore.glm("y ~ .", make_sparse(150, 20, source), family).fit().calibration(10)
    assert check.draws == 10 and check.size < 0.15 and check.coverage > 0.7


@pytest.mark.parametrize("name", ["probit", "gamma", "tweedie", "rlm", "quantreg"])
def test_0_2_a_name_that_the_package_has_since_taken_can_be_registered(name, registry):
    families.register(type("Mine", (Huber,), {"name": name}))
    assert isinstance(hdscore.glm("y ~ .", make_sparse(50, 3), name).family, Huber)


def test_0_3_a_subclass_of_the_negative_binomial_is_fitted_by_its_own_loss():
    data = make_sparse(160, 4, "poisson")
    mine = hdscore.glm("y ~ .", data, rewritten(families.NegativeBinomial, Counts)).fit(**CLASSICAL)
    theirs = hdscore.poisson("y ~ .", data).fit(**CLASSICAL)
    assert_allclose([mine.params, mine.bse], [theirs.params, theirs.bse], rtol=1e-6)
    assert_allclose(mine.predict(), theirs.predict(), rtol=1e-6)  # the base's mean


def test_0_3_a_subclass_reads_the_response_as_its_base_does():
    data = make_sparse(160, 4, "binomial")
    named = data.assign(y=np.where(data.y, "yes", "no"))
    mine = hdscore.glm("y ~ .", named, rewritten(families.Binomial, Logistic)).fit(**CLASSICAL)
    assert mine.cov_type == "nonrobust"  # the base's likelihood
    assert_allclose(mine.params, hdscore.logit("y ~ .", data).fit(**CLASSICAL).params, rtol=1e-6)


def test_0_3_a_subclass_may_set_its_mean_and_its_likelihood():
    data = make_sparse(160, 4, "poisson")
    plain = hdscore.glm("y ~ .", data, rewritten(families.Gaussian, Counts)).fit(**CLASSICAL)
    family = rewritten(families.Gaussian, Counts, likelihood=True, mean=Counts.mean)
    declared = hdscore.glm("y ~ .", data, family).fit(**CLASSICAL)
    assert plain.cov_type.startswith("HC") and declared.cov_type == "nonrobust"
    assert_allclose(declared.predict(), np.exp(plain.predict()))
    assert_allclose(declared.bse, hdscore.poisson("y ~ .", data).fit(**CLASSICAL).bse, rtol=1e-6)


def test_0_3_a_subclass_with_its_own_loss_cannot_absorb_effects():
    data = make_sparse(80, 4).assign(firm=np.arange(80) // 8)
    with pytest.raises(hdscore.HDScoreError, match="bsorb"):
        hdscore.glm("y ~ . | firm", data, rewritten(families.Gaussian, Huber)).fit()


if __name__ == "__main__":
    listing = read_listing()
    page = (Path(hdscore.__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for entry in offered(page):
        listing[entry] = sorted({*listing.get(entry, []), hdscore.__version__})
    lines = [f"{','.join(listing[entry])} {entry}\n" for entry in sorted(listing)]
    LISTING.write_text("".join(lines), encoding="utf-8")
