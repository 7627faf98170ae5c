"""Two-way clusters, and dependence over time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from benchmarks import panels
from benchmarks.calibration.designs import toeplitz
from hdscore.fitting import penalty_level
from hdscore.numerics.dependence import Serial, TwoWay
from tests.support import CLASSICAL, allowance, assert_same, assert_valid

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.InferenceWarning")
FORMULA = "y ~ a + b"


@pytest.fixture(scope="module")
def data():
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(360), 30)
    a, b, e = toeplitz(0.5)(rng, 3, 360) + rng.normal(size=(3, 30))[:, year]
    return pd.DataFrame(
        {"y": rng.poisson(np.exp((a + e) / 3)), "a": a, "b": b, "firm": firm, "year": year}
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("cov_type", "keywords"),
    [
        ("cluster", {"groups": ["firm", "year"]}),
        ("cluster", {"groups": ["firm", "year"], "use_correction": False}),
        ("HAC", {"maxlags": 4}),
        ("HAC", {"maxlags": 0, "use_correction": True}),
        ("HAC", {"maxlags": 3, "kernel": "uniform"}),
        ("HAC", {"maxlags": 3, "weights_func": lambda lags: 0.5 ** np.arange(lags + 1)}),
        ("hac-groupsum", {"time": "year", "maxlags": 2}),
        ("hac-groupsum", {"time": "year", "maxlags": 2, "use_correction": "hac"}),
        ("hac-groupsum", {"time": "year", "maxlags": 2, "use_correction": False}),
        ("hac-groupsum", {"time": "year", "maxlags": 2, "use_correction": True}),
    ],
)
def test_classical_fits_equal_statsmodels(data, family, cov_type, keywords):
    values = {k: data[v].to_numpy() if k in ("groups", "time") else v for k, v in keywords.items()}
    peer = smf.ols(FORMULA, data) if family == "gaussian" else smf.poisson(FORMULA, data)
    theirs = peer.fit(
        cov_type=cov_type, cov_kwds=values, **({} if family == "gaussian" else {"disp": 0})
    )
    for given_ in (keywords, values):
        ours = hdscore.glm(FORMULA, data, family).fit(
            **CLASSICAL, cov_type=cov_type, cov_kwds=given_
        )
        assert_allclose(ours.cov_params(), theirs.cov_params().iloc[1:, 1:], rtol=1e-6)


def test_two_ways_however_they_are_given(data):
    expected = hdscore.ols("y ~ .", data, groups=["firm", "year"]).fit()
    assert list(expected.params.index) == ["a", "b"] and "t(11)" in str(expected.test("a"))
    for groups in (["year", "firm"], data[["firm", "year"]], [data.firm, data.year.to_numpy()]):
        assert_same(hdscore.ols(FORMULA, data, groups=groups).fit(), expected)
    assert_same(hdscore.ols("y ~ . + cluster(firm, year)", data).fit(), expected)
    with pytest.raises(hdscore.OptionError, match="3 columns"):
        hdscore.ols(FORMULA, data, groups=["firm", "year", "b"])


@given(st.integers(0, 10_000), st.booleans())
def test_variances_are_never_negative(seed, flag):
    rng = np.random.default_rng(seed)
    scores, (first, second) = rng.normal(size=(12, 4)), np.divmod(np.arange(12), 4)
    scores -= scores.reshape(3, 4, 4).mean(axis=1)[first] * 0.99
    for dependence in (
        TwoWay([first, second], flag, True),
        Serial(np.arange(12), 3, np.ones(4) if flag else None),
    ):
        assert (
            dependence.variances(scores).min() > 0
            and np.linalg.eigvalsh(dependence.products(scores))[0] > -1e-9
        )


def test_dropped_rows_leave_gaps(data):
    holed = data.assign(a=data.a.mask(data.index % 11 == 4))
    ours = hdscore.ols(FORMULA, holed).fit(**CLASSICAL, cov_type="HAC", cov_kwds={"maxlags": 3})
    plain = smf.ols(FORMULA, holed).fit()
    places, X = plain.resid.index.to_numpy(), plain.model.exog
    kernel = np.maximum(1 - np.abs(places - places[:, None]) / 4, 0)
    scores = X @ np.linalg.inv(X.T @ X) * plain.resid.to_numpy()[:, None]
    assert_allclose(ours.cov_params(), (scores.T @ kernel @ scores)[1:, 1:])


def test_time_may_be_years_or_dates_in_any_order(data):
    def fit(frame, time):
        return hdscore.ols(FORMULA, frame).fit(cov_type="hac-groupsum", cov_kwds={"time": time})

    shuffled, expected = data.sample(frac=1, random_state=0), fit(data, "year")
    for time in (1900 + 5 * shuffled.year, pd.to_datetime((1990 + shuffled.year).astype(str))):
        assert_same(fit(shuffled, time), expected)
    with pytest.raises(hdscore.DataError, match="order is not known"):
        fit(data, "period " + data.year.astype(str))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cov_type": "hac-groupsum"}, "needs each row's period"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": -1}}, "maxlags"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 360}}, "Lower maxlags"),
        ({"cov_type": "HAC", "cov_kwds": {"kernel": "flat"}}, "bartlett"),
        ({"cov_type": "HC1", "cov_kwds": {"maxlags": 2}}, "no option 'maxlags'"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(hdscore.OptionError, match=words):
        hdscore.ols(FORMULA, data).fit(**options)


def test_folds_keep_related_rows_apart(data):
    model = hdscore.ols(FORMULA, data)
    crossed = model.fit(lam="cv", cov_kwds={"groups": ["firm", "year"]})._analysis.problem
    for train, test in penalty_level.draw_folds(crossed, 0):
        assert all(set(data[way][train]).isdisjoint(data[way][test]) for way in ("firm", "year"))
    serial = model.fit(lam="cv", cov_type="HAC", cov_kwds={"maxlags": 5})._analysis.problem
    for train, test in penalty_level.draw_folds(serial, 0):
        assert np.abs(np.flatnonzero(train) - np.flatnonzero(test)[:, None]).min() == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [panels.Panel("series", cov_type="HAC"), panels.Panel("two-way")], ids=str
)
def test_error_rates_with_more_columns_than_rows(design):
    outcomes = panels.simulate(design, range(25), 2)
    assert outcomes["one"].mean() < 0.05 + allowance(0.05, 25 * 27)  # a draw tests 27 nulls
    assert outcomes["one_power"].mean() > 0.6
    assert_valid(outcomes["holm"], 0.05, outcomes["holm_power"], 0.2)
    model, coef = design.draw(np.random.default_rng(0))
    results, signals = model.fit("x1", cov_type=design.cov_type), np.flatnonzero(coef)
    names = [model.exog_names[k + 1] for k in signals]
    for test in ("chi2", "max"):
        assert_valid(outcomes[test], 0.05, [results.test(names, statistic=test).pvalue < 0.05], 1)


def test_selection_and_the_bootstrap_allow_for_time():
    rng = np.random.default_rng(0)
    columns = toeplitz(0.8)(rng, 301, 300).T
    model = hdscore.Model(columns[:, 0], columns[:, 1:])
    naive, serial = (model.fit(cov_type=name, tails="normal") for name in ("HC1", "HAC"))
    assert len(serial.selected) < len(naive.selected) / 2
    assert naive.test("x*").pvalue < 0.01 < serial.test("x*").pvalue
    assert serial.calibration(10).size < 0.1
