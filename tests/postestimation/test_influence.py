"""Rows that decide an answer, codes for missing values, and sampling weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse

import hdscore
from hdscore.datasets import make_sparse
from hdscore.design.values import about_codes
from tests.support import shared_data, words


def model_of(data, family="gaussian", **keywords):
    left = "Surv(y, event)" if "event" in data else "y"
    keywords |= {"strata": "stratum"} if "stratum" in data else {}
    return hdscore.glm(f"{left} ~ .", data, family, **keywords)


def labelled(data):
    return data.set_axis([f"p{k}" for k in range(len(data))])


@pytest.mark.parametrize("weighted", [False, True])
def test_a_classical_linear_fit_has_the_exact_estimates_without_each_row(weighted):
    data = labelled(make_sparse(60, 2, coef=[1.0]))
    weights = pd.Series(1.0 + weighted * np.arange(60) / 60, data.index)
    table = model_of(data, var_weights=weights).test("x1").influence()
    exact = [
        smf.wls("y ~ x1 + x2", data.drop(k), weights=weights.drop(k)).fit().params.x1
        for k in data.index
    ]
    assert_allclose(table["estimate"], exact)
    assert table.index.equals(data.index) and table["refitted"].sum() == 3


@pytest.mark.parametrize("family", ["binomial", "poisson", "negbin", "cox", "clogit", "mnlogit"])
def test_one_step_follows_the_refit_in_every_family(family):
    data = make_sparse(200, 3, family=family)
    name = "x1[b]" if family == "mnlogit" else "x1"
    test = model_of(data, family).test(name)
    table, units = test.influence(), data["stratum"] if family == "clogit" else data.index
    assert list(table.index) == sorted(set(units))
    exact = [model_of(data[units != k], family).test(name).estimate for k in table.index[:15]]
    assert_allclose(table["estimate"][:15], exact, atol=0.06 * test.bse)
    assert np.corrcoef(table["estimate"][:15], exact)[0, 1] > 0.95


@pytest.mark.parametrize("late", [False, True])
def test_clusters_are_left_out_whole_and_keep_their_labels(late):
    data = make_sparse(400, 3).assign(firm=[f"f{k % 40}" for k in range(400)])
    model = hdscore.ols("y ~ x1 + x2 + x3", data, groups=None if late else "firm")
    test = model.test("x1", cov_kwds={"groups": "firm"} if late else None)
    table = test.influence()
    exact = [smf.ols("y ~ x1 + x2 + x3", data[data.firm != k]).fit().params.x1 for k in table.index]
    assert table.index.name == "firm" and len(table) == 40
    assert_allclose(table["estimate"], exact, atol=0.05 * test.bse)


@pytest.mark.parametrize(
    ("cells", "column", "value"),
    [(["p0"], "x2", 40), (["p0"], "x2", -4e5), (["p4", "p9"], "x2", 35), (["p3"], "x1", 30)],
)
def test_the_report_names_a_mistyped_cell_and_gives_the_estimate_without_it(cells, column, value):
    data = labelled(make_sparse(200, 300, seed=1))
    data.loc[cells, column] = value + np.arange(len(cells))
    model = model_of(data)
    test, right = model.test("x1"), model_of(data.drop(cells)).test("x1")
    assert f"{column!r} is {value:g} in row {cells[0]!r}" in words(test)
    assert f"is {right.estimate:.4f} (std err {right.bse:.4f})" in words(test)
    assert abs(test.estimate - right.estimate) > test.bse and model.fit("x1").nobs == 200
    assert f"in row {cells[0]!r}" in words(model.fit().summary())
    if len(cells) == 1:
        assert test.influence()["estimate"][cells[0]] == pytest.approx(right.estimate)


@pytest.mark.parametrize(("family", "value"), [("gaussian", -80), ("poisson", 900)])
@pytest.mark.filterwarnings("ignore::hdscore.InferenceWarning")
def test_a_wild_response_is_named_with_the_robust_model(family, value):
    data = make_sparse(200, 300, seed=1, family=family)
    data.loc[1, "y"] = value
    report = words(model_of(data, family).test("x1"))
    assert f"'y' is {value} in row 1" in report


@pytest.mark.parametrize("how", ["absorbed", "clustered", "HAC", "counts", "sparse", "holes"])
def test_the_slip_is_found_beside_other_options(how):
    data = make_sparse(200, 60, seed=1)
    data.loc[0, "x2"], firm = 60, np.arange(200) % 40
    if how == "holes":
        data.loc[5:15, "x7"] = np.nan
    keywords = {
        "clustered": {"groups": firm},
        "counts": {"freq_weights": 1 + np.arange(200) % 2},
        "holes": {"missing": "impute"},
    }.get(how, {})
    model = model_of(data, **keywords)
    if how == "absorbed":
        model = hdscore.ols("y ~ . | firm", data.assign(firm=firm))
    if how == "sparse":
        model = hdscore.Model(data.y, sparse.csr_array(data.drop(columns="y").to_numpy()))
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}} if how == "HAC" else {}
    assert "'x2' is 60 in row 0" in words(model.test("x1", **options))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_clean_fits_seldom_get_the_note(family):
    fits = (model_of(make_sparse(150, 40, seed=seed, family=family), family) for seed in range(30))
    assert sum("Nothing was dropped" in words(model.test("x1")) for model in fits) <= 3


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (np.linspace(-3, 3, 50), [-999]),
        (np.linspace(-3, 3, 50), [-9]),
        (np.linspace(1500, 4500, 50), [9999]),
        (np.arange(50) % 3, [-127]),
        (np.linspace(15, 50, 50).astype(np.float32), [np.float32(999.9)]),
        (np.arange(50) % 5, [998, 999]),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_a_repeated_code_is_found_and_a_single_value_is_not(values, codes, form):
    def messages(more):
        return about_codes(form(np.append(values, more)[:, None] * 1.0), np.arange(1), ["x"])

    assert f"The value {codes[-1]:g} is repeated in 'x'" in messages(codes * 2)[0]
    assert not messages(codes)


def test_doses_indicators_and_counts_are_no_codes():
    rng = np.random.default_rng(0)
    doses = 10.0 ** rng.integers(-1, 4, (300, 1))
    X = np.hstack([doses, 1000 * (doses > 1), rng.negative_binomial(0.3, 0.05, (300, 500))])
    assert not about_codes(X, np.arange(502), list(map(str, range(502))))


@pytest.mark.parametrize("column", ["x2", "y"])
def test_a_code_gives_a_warning_or_a_note(column):
    data = make_sparse(200, 300, seed=1)
    data.loc[:9, column] = -999
    with pytest.warns(hdscore.DataWarning, match=f"-999 is repeated in '{column}'"):
        assert "warnings: suspect values" in words(model_of(data).test("x1"))
    with warnings.catch_warnings(action="ignore"):
        assert "replace it by NaN" in words(model_of(data).test("x1"))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox", "mnlogit"])
@pytest.mark.parametrize("unit", [1.0, 3000.0])
def test_sampling_weights_without_a_sandwich_are_warned_of(family, unit):
    weights = unit * np.random.default_rng(0).lognormal(-0.3, 0.8, 600)
    model = model_of(make_sparse(600, 3, family=family), family, var_weights=weights)
    for cov_type in ("nonrobust", "HC1"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.test("x1", cov_type=cov_type)
        warned = any("look like sampling weights" in str(warning.message) for warning in caught)
        assert warned == (cov_type == "nonrobust")


def test_precisions_are_not_taken_for_sampling_weights():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(500, 2)), rng.integers(1, 40, 500)
    shares = rng.binomial(w, 1 / (1 + np.exp(-x[:, 0]))) / w
    responses = {"gaussian": x[:, 0] + rng.normal(size=500) / w**0.5, "binomial": shares}
    for family, y in (responses | {"poisson": rng.poisson(w * np.exp(x[:, 0])) / w}).items():
        assert "sampling" not in words(hdscore.Model(y, x, family, var_weights=w).test("x1"))


def test_the_weights_of_a_real_survey_are_warned_of():
    model = hdscore.logit(
        "HI_CHOL ~ RIAGENDR", shared_data("nhanes.csv.gz"), var_weights="WTMEC2YR"
    )
    with pytest.warns(hdscore.InferenceWarning, match="sampling weights"):
        model.test("RIAGENDR")
