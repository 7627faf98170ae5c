"""Factors are controlled for as a whole."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from benchmarks.confounding.confounders import DESIGNS
from tests.support import FAMILIES, assert_same, assert_valid, words

quietly = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def _sets(n):
    return np.arange(n) // 3


def coded(seed, n, factors, family="gaussian", numbers=40):
    """Text columns of three or four levels. The first two confound d, and x0 has an effect."""
    rng = np.random.default_rng(seed)
    codes = np.column_stack([rng.integers(3 + k % 2, size=n) for k in range(factors)])
    data = pd.DataFrame(np.array(list("abcd"))[codes]).add_prefix("g")
    data = data.join(pd.DataFrame(rng.normal(size=(n, numbers))).add_prefix("x"))
    level = np.array([0.0, 1.0, -1.0, 0.5])[codes[:, :2]].sum(axis=1)
    eta, data["d"] = level + 0.7 * data.x0, level + rng.normal(size=n)
    laws = {
        "binomial": lambda: 1 * (rng.logistic(size=n) < eta),
        "poisson": lambda: rng.poisson(np.exp(eta / 2 + 1)),
        "negbin": lambda: rng.poisson(np.exp(eta / 2 + 1) * rng.gamma(2, 0.5, n)),
        "clogit": lambda: 1 * (pd.Series(eta + rng.gumbel(size=n)).groupby(_sets(n)).rank() == 1),
        "mnlogit": lambda: np.argmax(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(n, 3)), axis=1),
        "cox": lambda: rng.exponential(np.exp(-eta)),
        "gamma": lambda: np.exp(eta / 2) * rng.gamma(2, 0.5, n),
        "log-binomial": lambda: 1 * (rng.random(n) < 0.8 * np.exp((eta - eta.max()) / 4)),
    }
    laws |= {"probit": laws["binomial"], "finegray": laws["cox"]}
    return data.assign(y=laws.get(family, lambda: eta + rng.normal(size=n))(), event=1)


def fitted(data, family, right=".", **options):
    left = "Surv(y, event)" if family in ("cox", "finegray") else "y"
    keywords = {"strata": _sets(len(data))} if family == "clogit" else {}
    keywords["groups"] = options.pop("groups", None)
    model = hdscore.glm(f"{left} ~ {right}", data, family, **keywords)
    return model.fit(["d", "x0", "x1"], **options)


def panel(seed, units=60, periods=4, numbers=30):
    rng, unit = np.random.default_rng(seed), np.arange(units * periods) // periods
    data = pd.DataFrame(rng.normal(size=(len(unit), numbers))).add_prefix("x")
    level = rng.normal(size=units)[unit]
    d = level + rng.normal(size=len(unit))
    return data.assign(id=unit, d=d, y=level + data.x0 + rng.normal(size=len(unit)))


@pytest.mark.thorough
@quietly
@settings(max_examples=40)
@given(
    st.sampled_from(FAMILIES),
    st.integers(0, 999),
    st.sampled_from([2, 15, 60]),
    st.sampled_from(["sparse", "sparse", "adaptive", "dense"]),
    st.sampled_from([".", "g0 * g1 + .", "g1 * x5 + ."]),
    st.booleans(),
)
def test_no_other_result_depends_on_a_reference_level(
    family, seed, count, method, right, clustered
):
    data = coded(seed, 150, count, family)
    renamed = data.replace({name: {"a": "z"} for name in data.filter(like="g")})
    groups = (
        np.arange(150) // 3 if (clustered and family != "pairwise") or family == "mixedlm" else None
    )
    before, after = (
        fitted(f, family, right, method=method, groups=groups) for f in (data, renamed)
    )
    assert_same(before, after, rtol=1e-4)


@pytest.mark.parametrize("right", ["d + C(id) + .", "d + C(id, Sum) + .", "d + ."])
def test_a_factor_is_kept_however_it_is_written(right):
    data = panel(0)
    written = data.assign(id=data.id.map("u{}".format)) if "C(" not in right else data
    results = hdscore.ols(f"y ~ {right}", written).fit("d")
    assert_same(results, hdscore.ols("y ~ d + C(id) + .", data).fit("d", unpenalized="id"))
    assert "with all their levels: '" in words(results.summary())
    assert abs(results.params["d"]) < 3 * results.bse["d"]


def test_hundreds_of_small_factors_are_selected_whole():
    results = hdscore.ols("y ~ . - event", coded(0, 200, 300)).fit()
    assert results.converged and np.isfinite(results.pvalues).all()
    assert {"g0[T.b]", "g0[T.c]", "g1[T.b]", "g1[T.c]", "g1[T.d]", "x0"} <= set(results.selected)
    assert len(results.selected) < 15 and "their levels: 'g0', 'g1'" in words(results.summary())
    assert results.params["g0[T.b]"] == pytest.approx(1, abs=3 * results.bse["g0[T.b]"])


def test_a_level_of_an_unselected_factor_is_compared_with_its_reference():
    data = coded(1, 200, 300)
    first = hdscore.ols("y ~ . - event", data).test("g8[T.b]")
    second = hdscore.ols("y ~ C(g8, Treatment('b')) + . - event", data)
    assert second.test("C(g8, Treatment('b'))[T.a]").estimate == pytest.approx(-first.estimate)


def test_the_cluster_variable_is_kept_among_many_factors():
    data = coded(0, 200, 100).assign(id=[f"u{k // 10}" for k in range(200)])
    data = data.join(pd.DataFrame(np.random.default_rng(0).choice(list("abcdefghijkl"), (200, 8))))
    with pytest.warns(hdscore.InferenceWarning, match="20 clusters"):
        results = hdscore.ols("y ~ C(id) + . - event", data, groups="id").fit("d")
    assert "their levels: 'C(id)'" in words(results.summary())


@pytest.mark.parametrize("numbers", [3, 30, 300])
@pytest.mark.parametrize("method", ["auto", "dense"])
def test_a_column_constant_within_levels_is_not_estimable(numbers, method):
    data = panel(0, numbers=numbers).assign(u=lambda f: np.sin(f.id))
    with pytest.warns(hdscore.DataWarning, match=r"'u'.*constant within the levels of 'C\(id\)'"):
        results = hdscore.ols("y ~ C(id) + .", data).fit(["u", "d"], method=method)
    assert np.isnan(results.params["u"]) and "within the levels" in results.not_estimable["u"]
    assert abs(results.params["d"]) < 3 * results.bse["d"]


def test_effects_nested_in_the_clusters_cost_no_degrees_of_freedom():
    data = panel(0, units=100, periods=2, numbers=1)
    within = data - data.groupby("id").transform("mean")
    theirs = smf.ols("y ~ d + x0 - 1", within).fit(cov_type="cluster", cov_kwds={"groups": data.id})
    model = hdscore.ols("y ~ d + x0 + C(id)", data, groups="id")
    assert model.test("d").bse == pytest.approx(theirs.bse["d"], rel=0.01)
    # The classical fit counts them, as statsmodels does.
    assert model.test("d", lam=0, lam_w=0).bse == pytest.approx(2**0.5 * theirs.bse["d"], rel=0.02)


@pytest.mark.slow
def test_clustered_errors_match_the_spread_beside_unit_effects():
    models = (hdscore.ols("y ~ C(id) + .", panel(k, 100, 3, 100), groups="id") for k in range(100))
    estimates, errors = np.array(
        [(t.estimate, t.bse) for t in (m.test("d", method="sparse") for m in models)]
    ).T
    assert_allclose(errors.mean(), 200**-0.5, rtol=0.1)  # 200 rows are left within the units
    assert_valid(np.abs(estimates) > 2 * errors, 0.05, estimates + 0.3 > 2 * errors, 0.9)


@pytest.mark.parametrize("family", ["binomial", "cox"])
@pytest.mark.slow
def test_few_rows_a_level_keep_the_size_and_earn_a_warning(family):
    design = next(d for d in DESIGNS if (d.label, d.family) == ("80 units as a factor", family))
    with pytest.warns(hdscore.HDScoreWarning) as caught:
        models = (design.draw(np.random.default_rng(k), False)[0] for k in range(100))
        statistics = [model.test("treatment", method="sparse").statistic for model in models]
    assert any("than ten rows for each level of 'unit'" in str(w.message) for w in caught)
    assert np.std(statistics) < 1 + 2.5 / np.sqrt(200)  # the plain variance gives 1.23


def test_a_factor_too_large_to_keep_is_named():
    data = panel(0).assign(id=np.arange(240) % 200)
    with pytest.warns(hdscore.HDScoreWarning) as caught:
        hdscore.ols("y ~ C(id) + .", data).test("d")
    assert any("'C(id)' has too many levels" in str(w.message) for w in caught)


def test_levels_inside_one_cluster_are_not_to_be_tested():
    model = hdscore.ols("y ~ C(id) + .", panel(0), groups="id")
    for names in ("C(id)[T.1]", "id"):
        with pytest.warns(hdscore.InferenceWarning, match="lies in one cluster"):
            model.test(names)
    assert "one cluster" not in words(model.test("d"))
