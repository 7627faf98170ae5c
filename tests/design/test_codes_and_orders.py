"""Periods given as text, the never treated, survival statuses and offsets."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from hdscore import DataError, DataWarning
from hdscore.design.chronology import chronology
from tests.support import assert_same, words

MONTHS = pd.date_range("2019-07-15", periods=12, freq=pd.DateOffset(months=1))
WAVES = [f"w{k}" for k in range(1, 13)]


def panel():
    rng, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(480), 12)
    data = pd.DataFrame({"unit": unit, "t": t, "treated": 1 * (unit < 20)})
    data["first"] = np.where(data.treated, 5 + unit % 2, np.nan)
    return data.assign(y=(data.t >= data["first"]) + rng.normal(size=480), x=rng.normal(size=480))


def quietly(call):
    with warnings.catch_warnings():
        warnings.simplefilter("error", hdscore.DataWarning)
        return call()


@pytest.mark.parametrize(
    ("labels", "certainty"),
    [
        *[(MONTHS.strftime(form), "known") for form in ("%b %Y", "%d/%m/%Y", "%m/%d/%Y", "%Ym%m")],
        (MONTHS.strftime("%B %d, %Y 00:00"), "known"),
        (["Q4 2019", "Q1 2020"], "known"),
        (["-10", "-2", "0", "3", "11"], "known"),
        (["FY1999", "FY2000"], "known"),
        (WAVES, "guessed"),
        (["wave-2", "wave-10"], "guessed"),
        (["t-10", "t-2", "t0", "t+1"], "guessed"),
        (["Jan", "February", "Sept"], "guessed"),
        (["01/02/2020", "02/01/2020"], "unknown"),
        (["Dec-19", "Jan-20"], "unknown"),
        (["pre1", "post1"], "unknown"),
        (["w1", "w01"], "unknown"),
        (["before", "after"], "unknown"),
    ],
)
def test_text_has_a_known_a_guessed_or_no_order(labels, certainty):
    found = chronology("t", sorted(labels), object)
    assert found.certainty == certainty
    assert found.periods == (sorted(labels) if certainty == "unknown" else list(labels))


@given(
    st.sets(st.dates(pd.Timestamp(1900, 1, 1).date(), pd.Timestamp(2100, 1, 1).date()), min_size=1),
    st.sampled_from(["%d/%m/%Y", "%m-%d-%Y", "%Y.%m.%d", "%d %b %Y", "%b %d, %Y", "%d.%m.%y"]),
)
def test_an_order_that_is_known_is_that_of_the_dates(dates, form):
    labels = list(dict.fromkeys(date.strftime(form) for date in sorted(dates)))
    found = chronology("t", sorted(labels), object)
    assert found.periods == labels or found.certainty == "unknown"


def event_study(labels, spell=np.asarray):
    data = panel().sample(frac=1, random_state=0)
    data["wave"] = spell(np.asarray(labels)[data.t])
    return hdscore.ols(f"y ~ i(wave, treated, ref='{labels[4]}') | unit + wave", data).fit()


def test_leads_and_plots_follow_time_and_warn_of_a_guess():
    expected = hdscore.ols("y ~ i(t, treated, ref=4) | unit + t", panel()).fit().test_leads().pvalue
    for spell in (np.asarray, pd.Categorical):
        with pytest.warns(DataWarning, match="taken in the order 'w1', 'w2'"):
            assert event_study(WAVES, spell).test_leads().pvalue == pytest.approx(expected)
    with pytest.warns(DataWarning, match="taken in the order 'w1', 'w10'"):
        event_study(WAVES, lambda values: pd.Categorical(values, ordered=True)).test_leads()
    names = list("ZYXWVUTSRQPO")
    for results in (
        event_study(list(MONTHS.strftime("%b %Y"))),
        event_study(names, lambda values: pd.Categorical(values, names, ordered=True)),
    ):
        assert quietly(results.test_leads).pvalue == pytest.approx(expected)
    for question in ("test_leads", "plot_event_study"):
        with pytest.raises(DataError, match="wave holds text .* order is not known"):
            getattr(event_study(names), question)()


def test_a_series_follows_its_dates_in_text():
    data = panel()[:60].set_axis(pd.date_range("2020-01-01", periods=60).strftime("%d %b %Y"))
    ordered, shuffled = (hdscore.ols("y ~ x", f) for f in (data, data.sample(60, random_state=0)))
    assert_same(shuffled.fit(cov_type="HAC"), ordered.fit(cov_type="HAC"))


@pytest.mark.parametrize("labels", [WAVES, MONTHS.strftime("%b %Y"), list("QWERTYUIOPAS")])
@pytest.mark.parametrize("staggered", [True, False])
def test_staggered_adoption_is_noted_whatever_the_periods_are_called(labels, staggered):
    data = panel()
    start = data["first"] if staggered else data["first"].clip(upper=5)
    data = data.assign(d=1 * (data.t >= start), wave=np.asarray(labels)[data.t])
    test = hdscore.ols("y ~ d + x | unit + wave", data).test("d")
    assert ("Goodman-Bacon" in words(test)) == staggered


@pytest.mark.parametrize(
    "term",
    [
        "i(since, treated, ref=-1)",
        "i(since.astype('Int64'), treated, ref=-1)",
        "i(t - first, first > 0, ref=-1)",
        "i(t - first, var=first.notna(), ref=-1)",
        "i(t - first.fillna(np.inf), treated, ref=-1)",
        "i(t - first.fillna(0) + 99 * (1 - treated), treated, ref=-1)",
        "i(span, treated, ref=pd.Timedelta(days=-1))",
        "i(since, ref=[-1, np.nan])",
        "i(since, ref=-1)",
        "i(since.fillna(-np.inf), ref=-1)",
        "i(span, ref=pd.Timedelta(days=-1))",
    ],
)
def test_the_never_treated_need_no_time_to_treatment(term):
    data = panel().assign(since=lambda frame: frame.t - frame["first"])
    data["span"] = pd.to_timedelta(data.since, unit="D")
    coded = hdscore.ols("y ~ i(since.fillna(-99), ref=[-99, -1]) | unit + t", data).fit()
    model = hdscore.ols(f"y ~ {term} | unit + t", data)
    if term.count(",") == 1:
        with pytest.warns(DataWarning, match="in 240 of the rows.*never treated"):
            results = model.fit()
    else:
        results = quietly(model.fit)
    assert results.nobs == 480 and results.test_leads().pvalue == coded.test_leads().pvalue
    assert_allclose(results.params, coded.params)
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(data[-9:]), coded.predict()[-9:])


def test_other_missing_times_still_drop_their_rows():
    data = panel().assign(since=lambda frame: (frame.t - frame["first"]).mask(frame.index < 3))
    assert hdscore.ols("y ~ i(since, treated, ref=-1) | unit + t", data).fit().nobs == 477
    assert hdscore.ols("y ~ i(year)", data.assign(year=data.t[3:])).fit().nobs == 477
    data.loc[479, "treated"] = np.nan
    assert hdscore.ols("y ~ i(since, treated, ref=-1)", data).fit().nobs == 476


def test_a_status_without_a_code_of_censoring_is_warned_of():
    data = panel().assign(time=lambda frame: np.exp(frame.y), status=np.arange(480) % 3 + 1)

    def fit(model, status):
        return model(f"Surv(time, {status}) ~ x", data).fit()

    with pytest.warns(DataWarning, match="no row is taken as censored"):
        uncensored = fit(hdscore.finegray, "status")
    assert_same(quietly(lambda: fit(hdscore.finegray, "C(status, levels=range(4))")), uncensored)
    quietly(lambda: fit(hdscore.finegray, "status.replace(2, 0)"))
    with pytest.warns(DataWarning, match="2 is taken for the event"):
        shifted = fit(hdscore.cox, "treated + 1")
    assert_same(quietly(lambda: fit(hdscore.cox, "treated")), shifted)
    assert "Event: 2" in words(shifted.summary())
    with pytest.raises(DataError, match="has 'alive', 'dead'.*status == 'dead'"):
        fit(hdscore.cox, "np.where(treated, 'dead', 'alive')")


@pytest.mark.parametrize("cause", [np.array([1, 2]), [1], None])
def test_a_cause_is_one_status(cause):
    with pytest.raises(hdscore.OptionError, match="cause must be one status"):
        hdscore.finegray("Surv(t, treated) ~ x", panel(), cause=cause)


def counts(low, high):
    rng, data = np.random.default_rng(1), panel()
    data["size"] = rng.uniform(low, high, 480)
    return data.assign(y=rng.poisson(6 * data["size"] / high * np.exp(0.3 * data.x)))


@pytest.mark.parametrize(
    "right",
    [
        "x + offset(log(size)) | t",
        "x | t + offset(log(size))",
        "(x + offset(log(size))) | t",
        "offset(log(size / 2)) + x + offset(log(2 + 0 * size)) | t",
        "offset(log(size)) + x + offset(log(size)) | t",
    ],
)
def test_an_offset_may_stand_anywhere(right):
    data = counts(500, 50_000)
    expected = hdscore.poisson("y ~ x | t", data, exposure="size").fit()
    assert_same(hdscore.poisson(f"y ~ {right}", data).fit(), expected)


@pytest.mark.parametrize("model", [hdscore.poisson, hdscore.negbin])
def test_an_exposure_is_not_taken_for_an_offset(model):
    for low, high in (500, 50_000), (1, 25):
        data = counts(low, high)
        with pytest.raises(DataError, match="pass exposure="):
            model("y ~ x", data, offset="size")
        quietly(model("y ~ x", data, offset=np.log(data["size"]) + 900).fit)
    with pytest.warns(DataWarning, match="looks like an exposure"):
        model("y ~ x + offset(size)", counts(1, 5)).fit()


@pytest.mark.parametrize(
    ("formula", "family"), [("treated ~ x", "binomial"), ("Surv(t, treated) ~ x", "cox")]
)
def test_other_models_refuse_an_offset_on_another_scale(formula, family):
    data = counts(500, 50_000)
    with pytest.raises(DataError, match="offset 'size' runs from"):
        hdscore.glm(formula, data, family, offset="size")
    # Rows that cannot have the event are often given a huge negative offset.
    impossible = -999.0 * (data.unit > 29)
    ours = hdscore.glm(formula, data, family, offset=impossible).fit()
    assert_allclose(ours.params, hdscore.glm(formula, data[:360], family).fit().params, atol=1e-5)
