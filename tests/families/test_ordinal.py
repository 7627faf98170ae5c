"""Ordinal models, beside statsmodels, R, and transcriptions of their likelihood."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

import hdscore
from hdscore.datasets import make_sparse
from hdscore.families.loss import Sample
from hdscore.numerics.basis import Basis
from hdscore.numerics.cgf import Drawn
from hdscore.numerics.columns import DenseColumns
from tests.support import CLASSICAL, assert_same, r_data, uneven, words

LAWS = {"logit": stats.logistic, "probit": stats.norm}
links = pytest.mark.parametrize("link", LAWS)
GRADES = ["none", "mild", "moderate", "severe"]


def chances(link, thresholds, eta):
    """Rows × levels, for thresholds that may differ by row."""
    below = LAWS[link].cdf(thresholds - eta[:, None])
    return np.diff(below, axis=1, prepend=0, append=1)


def reference(data, link, **options):
    """statsmodels' fit, and a function from its parameters to the slopes and the thresholds."""
    model = OrderedModel(data.y, data.filter(like="x"), distr=link)
    fit, count = model.fit(method="newton", disp=0, **options), model.exog.shape[1]
    return fit, lambda p: (p[:count], model.transform_threshold_params(p)[1:-1])


@links
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_the_classical_fit_is_statsmodels(link, cov_type):
    data = uneven(150, 3, "ordinal")
    options = {"cov_type": cov_type}
    if cov_type == "cluster":
        options["cov_kwds"] = {"groups": np.arange(150) // 5}
    theirs, parts = reference(data, link, **options)
    ours = hdscore.ordinal("y ~ .", data, link=link).fit(**CLASSICAL, **options)
    params, covariance = theirs.params.to_numpy(), theirs.cov_params().to_numpy()
    assert_allclose(ours.params, params[:3], rtol=1e-6)
    assert_allclose(ours.cov_params(), covariance[:3, :3], rtol=1e-4)
    assert_allclose(ours.thresholds, parts(params)[1], rtol=1e-6)
    slopes = approx_fprime(params, lambda p: parts(p)[1], centered=True)
    for error in np.sqrt(np.diag(slopes @ covariance @ slopes.T)):
        assert f"{error:.4f}" in str(ours.summary())
    new = data.iloc[:4, 1:]
    kinds = {"mean": "prob", "cumulative": "cumprob", "linear": "linpred"}
    for which, name in kinds.items():
        expected = theirs.model.predict(params, new.to_numpy(), which=name)
        assert_allclose(ours.predict(new, which=which), expected, rtol=1e-6)
    assert_allclose(ours.fittedvalues[:4], ours.predict(new))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_classical_fit_is_polr_with_frequencies_and_an_offset():
    script = """
        d <- transform(MASS::housing, o = (Cont == "High") / 3)
        for (method in c("logistic", "probit")) {
          f <- MASS::polr(Sat ~ Infl + offset(o), d, Freq, method = method, Hess = TRUE,
                          control = list(reltol = 1e-14))
          cat(coef(f), sqrt(diag(vcov(f)))[1:2], f$zeta, "")
        }"""
    found = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    data, order = r_data("MASS", "housing"), ["Low", "Medium", "High"]
    data["o"] = (data.Cont == "High") / 3
    formula = f"C(Sat, levels={order}) ~ C(Infl, levels={order}) + offset(o)"
    for link, theirs in zip(LAWS, np.reshape(found.stdout.split(), (2, -1)), strict=True):
        ours = hdscore.ordinal(formula, data, link=link, freq_weights="Freq").fit(**CLASSICAL)
        assert_allclose([*ours.params, *ours.bse, *ours.thresholds], theirs.astype(float), 1e-4)


def test_two_levels_are_a_logit():
    data = make_sparse(200, 3, "binomial")
    ours, logit = (f("y ~ .", data).fit(**CLASSICAL) for f in (hdscore.ordinal, hdscore.logit))
    assert_allclose([ours.params, ours.bse], [logit.params, logit.bse], rtol=1e-7)
    assert_allclose(ours.get_margeff().margeff_se[3:], logit.get_margeff().margeff_se, rtol=1e-6)
    with pytest.raises(hdscore.OptionError, match="two levels"):
        ours.test_proportional_odds()


# The response


def test_every_way_to_give_the_order_has_one_answer():
    data = make_sparse(80, 100, "ordinal")
    plain, text = hdscore.ordinal("y ~ .", data).fit(), np.take(GRADES, data.y - 1)
    unused = ["absent", *GRADES[:2], "unseen", *GRADES[2:]]
    for y in (
        pd.Categorical(text, GRADES, ordered=True),
        pd.Categorical(text, unused, ordered=True),
        pd.Categorical(data.y, [3, 1, 4, 2]),  # numbers keep their own order
        data.y**3 / 2,
        data.y / 10 + 1e-16 * (data.index % 2),  # rounding makes no new level
    ):
        assert_same(hdscore.ordinal("y ~ .", data.assign(y=y)).fit(), plain)
    written = hdscore.ordinal(f"C(y, levels={unused}) ~ .", data.assign(y=text)).fit()
    assert_same(written, plain)
    assert list(written.predict().columns) == GRADES and "mild/moderate" in str(written.summary())
    flipped = hdscore.ordinal("I(-y) ~ .", data).fit()
    assert_allclose(flipped.tvalues, -plain.tvalues, atol=1e-5)


def test_responses_that_are_refused_or_doubted():
    data = make_sparse(200, 3, "ordinal")
    text = np.take(GRADES, data.y - 1)
    for y in (text, pd.Categorical(text, GRADES), data.y.astype(str)):
        with pytest.raises(hdscore.DataError, match="'y' have no order.*levels=.*ordered=True"):
            hdscore.ordinal("y ~ .", data.assign(y=y))
    with pytest.raises(hdscore.DataError, match="200 levels.*ols"):
        hdscore.ordinal("x1 ~ x2", data)
    with pytest.raises(hdscore.DataError, match="a level twice"):
        hdscore.ordinal("C(y, levels=[1, 2, 3, 4, 2]) ~ .", data)
    with pytest.raises(hdscore.DataError, match="constant"):
        hdscore.ordinal("y ~ .", data[data.y == 2])
    with pytest.warns(hdscore.DataWarning, match="99 is repeated in 'y'"):
        hdscore.ordinal("y ~ .", data.assign(y=data.y.mask(data.index < 5, 99))).fit()
    with pytest.warns(hdscore.InferenceWarning, match="only 6 of 200 rows"):
        hdscore.ordinal("y ~ .", data.assign(y=np.append([1, 2] * 3, [0] * 194))).fit()


def test_mnlogit_says_that_it_ignores_an_order():
    data = make_sparse(200, 3, "ordinal").astype({"y": pd.CategoricalDtype([1, 2, 3, 4], True)})
    with pytest.warns(hdscore.DataWarning, match="ignores their order. hdscore.ordinal"):
        warned = hdscore.mnlogit("y ~ .", data).fit()
    assert_same(hdscore.mnlogit("C(y, Treatment(1)) ~ .", data).fit(), warned)


@pytest.mark.parametrize("level", [0, 2.5, 5])
def test_a_level_of_one_row_is_kept_and_changes_little(level):
    data = make_sparse(200, 250, "ordinal")
    row = (data.x1 + data.x2 + data.x3 - 2 * (level - 2.5)).abs().idxmin()
    rare = hdscore.ordinal("y ~ .", data.assign(y=data.y.mask(data.index == row, level)))
    before, after = hdscore.ordinal("y ~ .", data).fit(), rare.fit()
    assert len(after.thresholds) == 4 and after.selected == before.selected
    assert np.mean(np.abs(after.params - before.params) / before.bse) < 0.2
    assert after.test_proportional_odds().df["x1"] == 2  # the rare level adds none
    assert rare.fit("x1", lam="cv").pvalues["x1"] < 0.01  # a fold lacks the level


@links
def test_separation_gives_a_finite_estimate_and_a_warning(link):
    data = make_sparse(150, 3, "ordinal")
    data["marker"] = 1 * ((data.y == 4) & (data.index % 4 == 0))
    with pytest.warns(hdscore.DataWarning, match="separation by 'marker'"):
        results = hdscore.ordinal("y ~ .", data, link=link).fit()
    assert 0 < results.params["marker"] < 10 and results.converged


def test_what_makes_no_sense_is_refused():
    data = make_sparse(100, 3, "ordinal").assign(d=[0, 1] * 50)
    model = hdscore.ordinal("y ~ .", data)
    for reason, call in {
        "get_margeff": lambda: model.effect("d"),
        "each level has its own": lambda: model.fit().get_prediction(data),
        "no single leverage": lambda: model.fit(cov_type="HC3"),
        "exposure does not apply": lambda: model.fit().predict(data, exposure=2),
        "cannot absorb": lambda: hdscore.ordinal("y ~ x1 | d", data),
        "'logit'": lambda: hdscore.ordinal("y ~ .", data, link="cauchit"),
    }.items():
        with pytest.raises(hdscore.OptionError, match=reason):
            call()


# The loss and its scores


def bound(link, seed, levels=4, n=40):
    rng = np.random.default_rng(seed)
    y, counts = rng.permutation(n) % levels * 1.0, rng.integers(1, 3, n) * 1.0
    sample = Sample(y, counts * rng.uniform(0.5, 2, n), counts, rng.normal(size=n))
    return hdscore.families.Ordinal(link).bind(sample), rng


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(list(LAWS)), st.integers(0, 999), st.integers(2, 12), st.floats(-2, 1.5))
def test_the_thresholds_are_the_best_however_far_the_rows_lie(link, seed, levels, power):
    loss, rng = bound(link, seed, levels)
    eta = rng.standard_t(3, 40) * 10**power
    point, weights = loss.at(eta), loss.sample.weights
    terms = point.hessian.terms
    assert np.all(np.diff(point.hessian.thresholds) > 0)
    above, below = (np.bincount(loss.codes, weights * k) for k in (terms.upper, terms.lower))
    assert_allclose(above[:-1], below[1:], rtol=1e-6)
    assert loss.value(eta + 5) == pytest.approx(point.value)
    left, right = rng.normal(size=(2, 40, 1))
    rows, information = loss.along(eta[:, None], left, right)
    assert_allclose(rows.residuals[:, 0], -point.gradient, atol=1e-9)
    assert_allclose(information, (left.T @ (point.hessian @ right))[0], atol=1e-8)


@links
def test_firths_terms_are_the_derivatives_of_the_information(link):
    loss, rng = bound(link, 0)
    X = DenseColumns(np.asfortranarray(rng.normal(size=(40, 3))))
    eta, step = rng.normal(size=40), 1e-5 * rng.normal(size=40)
    points = [loss.at(eta + k * step) for k in (0, 1, -1)]
    bases = [Basis.of(X, np.arange(3), point.hessian) for point in points]
    up, down = (-np.linalg.slogdet(basis.root)[1] for basis in bases[1:])
    assert loss.jeffreys(points[0], X, bases[0]) @ step == pytest.approx((up - down) / 2, rel=1e-5)
    thresholds = points[0].hessian.thresholds[None]
    up, down = (np.log(sum(loss.terms(eta[:, None] + k, thresholds)[3:])[0]) for k in (1e-5, -1e-5))
    assert_allclose(loss.skewness(eta), (up - down) / 2e-5, atol=1e-5)


@links
def test_a_score_has_the_tails_of_a_draw_among_the_levels(link):
    loss, rng = bound(link, 1)
    eta, vector, sample = rng.normal(size=(40, 1)), rng.lognormal(size=(40, 1)), loss.sample
    thresholds, full = loss.thresholds(eta)[0, 1:-1], eta[:, 0] + sample.offset
    p = chances(link, thresholds, full)
    residuals = (chances(link, thresholds, full + 1e-6) - p) / 1e-6 / p
    rows = loss.along(eta, vector, vector)[0]
    distribution = hdscore.families.Ordinal(link).error_distribution(sample, False, rows)
    ours = distribution.cgf(rows, vector, 30)
    jumps, p = (residuals * vector).reshape(-1, 1), p.reshape(-1, 1)
    theirs = Drawn(jumps, sample.weights[:, None], p, 0 * p, np.ones(len(p)))
    assert_allclose(ours.variance, theirs.variance, rtol=1e-4)
    assert_allclose(ours.cumulants(), theirs.cumulants(), rtol=1e-3)
    which, scores = np.zeros(2, np.intp), np.array([-3.0, 3.5])
    # They differ a little in the allowance for a lattice.
    assert_allclose(ours.deviates(which, scores), theirs.deviates(which, scores), rtol=0.03)


# Proportional odds


@links
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_the_classical_test_of_proportional_odds_is_raos(link, cov_type):
    data = uneven(200, 3, "ordinal")
    results = hdscore.ordinal("y ~ .", data, link=link).fit(**CLASSICAL, cov_type=cov_type)
    X, table = data.iloc[:, 1:].to_numpy(), results.test_proportional_odds()
    for term, tested in {"x2": X[:, [1]], "Global": X}.items():

        def model(p, tested=tested):
            departures = tested @ np.c_[np.zeros(tested.shape[1]), p[6:].reshape(-1, 2)]
            return chances(link, p[3:6] + departures, X @ p[:3]).ravel()

        fitted = np.r_[results.params, results.thresholds, np.zeros(2 * tested.shape[1])]
        scores = approx_fprime(fitted, lambda p: np.log(model(p)), centered=True)
        information = scores.T * model(fitted) @ scores
        seen = scores[4 * np.arange(200) + data.y - 1]
        form = seen.sum(axis=0) @ np.linalg.solve(information, seen.sum(axis=0))
        df = 2 * tested.shape[1]
        pvalue = stats.chi2.sf(form, df)
        if cov_type == "HC0":
            left = seen[:, 6:] - seen[:, :6] @ np.linalg.solve(
                information[:6, :6], information[:6, 6:]
            )
            form = left.sum(axis=0) @ np.linalg.solve(np.cov(left.T) * 199, left.sum(axis=0))
            pvalue = stats.f.sf(form * (200 - df) / 199 / df, df, 200 - df)
        assert_allclose(table.loc[term], [stats.chi2.isf(pvalue, df), df, pvalue], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::hdscore.DataWarning")
def test_a_departure_is_found_after_selection_and_imputation():
    data, rng = make_sparse(300, 350, "ordinal"), np.random.default_rng(1)
    data = data.assign(arm=rng.choice(list("abc"), 300), flat=1.0)
    latent = data.x1 + data.x2 + rng.logistic(size=300) * np.where(data.arm == "c", 3, 1)
    data["y"] = np.digitize(latent, [-1.5, 0, 1.5])
    results = hdscore.ordinal("y ~ .", data).fit(["arm", "x1", "flat"], method="sparse")
    table = results.test_proportional_odds()
    assert table.df.to_dict() == {"arm": 4, "x1": 2, "flat": 0, "Global": 6}
    assert table.p_value[["arm", "Global"]].max() < 0.01 < table.p_value["x1"]
    assert "'flat' does not vary" in words(table) and "at all the thresholds" in results.methods()
    screen = results.model.fit(["arm", "x1*"]).test_proportional_odds()
    assert screen.p_value["Global"] == pytest.approx(screen.p_value["arm"] * (len(screen) - 1))
    assert "too many terms for a joint test" in words(screen)
    holed = data.assign(x1=data.x1.mask(data.index < 30))
    pooled = hdscore.ordinal("y ~ arm + x1 + x2", holed, missing="impute").fit()
    assert pooled.test_proportional_odds().p_value["arm"] < 0.01
    assert_allclose(pooled.predict().sum(axis=1), 1)


# Marginal effects


@links
@pytest.mark.parametrize(
    ("at", "cov_type"), [("overall", "HC0"), ("mean", "nonrobust"), ({"x2": 1}, "nonrobust")]
)
def test_classical_margins_are_the_delta_methods(link, at, cov_type):
    data = uneven(150, 3, "ordinal")
    data["x3"] = 1.0 * (data.x3 > data.x3.median())
    theirs, parts = reference(data.assign(x4=data.x1 * data.x2), link, cov_type=cov_type)
    rows = (
        data.mean().to_frame().T if at == "mean" else data.assign(**at if at != "overall" else {})
    )

    def effects(params):
        def mean(**changes):
            X = rows.assign(**changes).eval("x4 = x1 * x2").filter(like="x").to_numpy()
            return chances(link, parts(params)[1], X @ parts(params)[0]).mean(axis=0)

        slopes = (mean(x1=rows.x1 + 1e-4) - mean(x1=rows.x1 - 1e-4)) / 2e-4
        return np.column_stack([slopes, mean(x3=1.0) - mean(x3=0.0)]).ravel()

    results = hdscore.ordinal("y ~ . + x1:x2", data, link=link).fit(
        ["x1", "x3"], **CLASSICAL, cov_type=cov_type
    )
    ours, params = results.get_margeff(at), theirs.params.to_numpy()
    slopes = approx_fprime(params, effects, epsilon=1e-4, centered=True)
    assert_allclose(ours.margeff, effects(params), atol=1e-6)
    assert_allclose(
        ours.cov_params(), slopes @ theirs.cov_params().to_numpy() @ slopes.T, 1e-3, 1e-8
    )
    assert ours.tidy().level.tolist() == [1, 1, 2, 2, 3, 3, 4, 4]


def test_with_many_levels_the_probit_sandwich_is_the_linear_one():
    # The normal scores of 20 levels are all but a normal response. The penalty keeps x1 out of the
    # fit, so its score is large.
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 5))
    ranks = stats.rankdata(0.4 * X[:, 0] + rng.standard_normal(2000)) - 1
    models = (
        hdscore.Model(ranks // 100, X, "ordinal-probit"),
        hdscore.Model(stats.norm.ppf((ranks + 0.5) / 2000), X),
    )
    probit, linear = (k.fit(lam=10, cov_type="HC0", tails="normal") for k in models)
    assert not probit.selected
    assert probit.tvalues["x1"] == pytest.approx(linear.tvalues["x1"], rel=0.05)


def test_a_rare_levels_margin_has_wilsons_far_bound():
    # The coefficient is all but known, so the effect on the top level errs as its count of 2 does.
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 20_000)
    y = np.digitize(0.5 * x + rng.logistic(size=len(x)), [0.0])
    y[np.flatnonzero(y)[:2]] = 2
    found = hdscore.ordinal("y ~ x", pd.DataFrame({"x": x, "y": y})).fit().get_margeff().tidy()
    wilson = stats.binomtest(2, len(x)).proportion_ci(method="wilson").high / (2 / len(x))
    assert found.conf_high["x[2]"] / found.estimate["x[2]"] == pytest.approx(wilson, rel=0.01)


def test_each_margins_interval_ends_at_0_at_its_p_value():
    results = hdscore.ordinal("y ~ .", make_sparse(100, 120, "ordinal")).fit(
        ["x1", "x7", "x9"], method="sparse"
    )
    found = results.get_margeff()
    assert_allclose(found.margeff.reshape(4, 3).sum(axis=0), 0, atol=1e-12)
    assert_allclose(found.pvalues[[0, 1, 2, 9, 10, 11]], np.tile(results.pvalues, 2))
    for k in (4, 6, 8):
        nearest = np.abs(found.conf_int(found.pvalues[k])[k]).min()
        assert nearest < 0.01 * found.margeff_se[k]
