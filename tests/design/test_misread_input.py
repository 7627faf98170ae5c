"""Input that could be read as something else without a word."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hdscore
from hdscore import DataError, DataWarning, FormulaError, InferenceWarning, OptionError
from hdscore.datasets import make_sparse
from hdscore.design import syntax
from hdscore.design.keywords import periods
from hdscore.design.response import with_ties

DATA = make_sparse(120, 4)
IDS = [None] + [10**17 + k // 3 for k in range(1, 120)]
MONTHS = pd.date_range("2000-01-31", periods=60, freq=pd.offsets.MonthEnd())


@pytest.mark.parametrize("ordered", [True, False])
def test_arrow_keeps_the_declared_order(ordered):
    pa = pytest.importorskip("pyarrow")
    y = pd.Categorical(np.where(DATA.y > 0, "case", "control"), ["control", "case"], ordered)
    arrow = pd.Series(pd.arrays.ArrowExtensionArray(pa.array(y)))
    models = [hdscore.logit("y ~ .", DATA.assign(y=arrow))]
    models += [hdscore.Model(pa.array(y), DATA.drop(columns="y"), "binomial")]
    for model in models:
        assert_array_equal(model.endog, DATA.y > 0)


@pytest.mark.parametrize("kind", ["polars", "pyarrow", "list", "masked", "Int64"])
def test_long_ids_beside_a_null_stay_apart(kind):
    data = {name: DATA[name].to_numpy() for name in DATA}
    if kind in ("polars", "pyarrow"):
        library = pytest.importorskip(kind)
        data = (library.DataFrame if kind == "polars" else library.table)(data | {"id": IDS})
    elif kind == "masked":
        data["id"] = np.ma.masked_equal([k or 0 for k in IDS], 0)
    else:
        data["id"] = [k or np.nan for k in IDS] if kind == "list" else pd.array(IDS, "Int64")
    expected = hdscore.ols("y ~ x1 | id", DATA.assign(id=np.arange(120) // 3)[1:]).fit().params
    assert_allclose(hdscore.ols("y ~ x1 | id", data).fit().params, expected)


def test_ids_that_are_rounded_already_get_a_warning():
    with pytest.warns(DataWarning, match="'id' holds floats above"):
        hdscore.ols("y ~ x1", DATA.assign(id=np.array(IDS, float)), groups="id")


@pytest.mark.parametrize(
    "term", ["I(a * a)", "I(a * 9000000000)", "np.square(a)", "I(a * a * a - a)", "I(u - u.max())"]
)
def test_integer_arithmetic_does_not_overflow(term):
    data = DATA.assign(a=np.arange(120) * 10**8, u=np.arange(120, dtype=np.uint64))
    expected = hdscore.ols(f"y ~ {term}", data.astype(float)).exog
    assert_allclose(hdscore.ols(f"y ~ {term}", data).exog, expected)


def test_small_integers_stay_integers():
    data = DATA.assign(a=np.arange(120) % 2)
    assert "C(a * 2)[T.2]" in hdscore.ols("y ~ C(a * 2)", data).exog_names


@pytest.mark.parametrize(
    "spelt",
    [
        MONTHS.strftime("%Y%m%d").astype(int),
        MONTHS.strftime("%Y%m").astype(int),
        (MONTHS - MONTHS[0]).days,
        MONTHS.as_unit("s").astype("int64"),
        [10 * (1990 + k // 4) + k % 4 + 1 for k in range(60)],
        [100 * (2000 + k // 52) + k % 52 + 1 for k in range(60)],
        1700 + 5 * np.arange(60),
        pd.Categorical(MONTHS.strftime("%b %Y"), MONTHS.strftime("%b %Y")),
    ],
)
def test_spellings_of_time_are_one_step_apart(spelt):
    values = spelt if isinstance(spelt, pd.Categorical) else np.asarray(spelt)
    assert_array_equal(periods(values, values), np.arange(60))


def test_times_keep_their_gaps_and_text_needs_an_order():
    kept = np.delete(np.arange(60), [11, 12, 30])
    for values in (np.asarray((MONTHS - MONTHS[0]).days), MONTHS.strftime("%Y%m").astype(int)):
        assert_array_equal(periods(*[np.asarray(values)[kept]] * 2), kept)
    time = pd.Categorical(MONTHS.strftime("%b %Y")).repeat(2)
    with pytest.raises(DataError, match="order is not known"):
        hdscore.ols("y ~ x1", DATA).fit(cov_type="hac-groupsum", cov_kwds={"time": time})


def test_hac_follows_the_dates_of_the_index():
    dated = DATA.set_axis(pd.date_range("2000", periods=120))
    errors = [
        hdscore.ols("y ~ x1", data).fit(cov_type="HAC").bse
        for data in (DATA, dated.sample(frac=1, random_state=0))
    ]
    assert_allclose(*errors)
    with pytest.warns(DataWarning, match="out of order"):
        hdscore.ols("y ~ x1", DATA.set_axis(MONTHS.append(MONTHS))).fit(cov_type="HAC")


def test_hac_does_not_ignore_groups_in_silence():
    with pytest.raises(OptionError, match="ignores the groups"):
        hdscore.ols("y ~ x1", DATA, groups=np.arange(120) % 40).fit(cov_type="HAC")
    with pytest.warns(InferenceWarning, match="ignores the groups"):
        hdscore.ols("y ~ x1", DATA, groups=np.arange(120) // 3).fit(cov_type="HAC")


@pytest.mark.parametrize("term", ["x1:t", "x1:log(t)", "I(t > 1)", "strata(t > 1)"])
@pytest.mark.parametrize("left", ["Surv(t, e)", "Surv(t / 12, e)", "Surv(a, t, e)"])
def test_the_survival_time_is_no_predictor(left, term):
    data = DATA.assign(a=0, t=np.exp(DATA.y), e=1)
    with pytest.raises(DataError, match="'t' is the time at which a row ends.*split each row"):
        hdscore.cox(f"{left} ~ x1 + {term}", data)


def test_the_present_time_and_the_entry_are_predictors():
    month = np.arange(120) % 6
    data = DATA.assign(a=month, t=month + 1, e=DATA.y > 1)
    fits = [hdscore.cox(f"Surv(a, t, e) ~ x1 + x1:{k}", data).fit().params for k in "at"]
    assert fits[0].iloc[1] == pytest.approx(fits[1].iloc[1], rel=1e-5)
    assert hdscore.cox("Surv(t - a / 2, e) ~ x1 + a", data).fit().nobs == 120


def test_times_that_differ_by_rounding_are_ties():
    month = np.arange(120) % 12
    estimates = [
        hdscore.cox("Surv(a, b, y > 0) ~ x2", DATA.assign(a=month / k, b=month / k + 1 / k))
        .fit()
        .params
        for k in (1, 12)
    ]
    assert_allclose(*estimates)
    for apart in ([1.0, 1.000001, 2.0], [1e-12, 2e-12, 5.5], [1.7e9, 1.7e9 + 1, 2e9]):
        assert_array_equal(with_ties(np.array(apart)), apart)


@pytest.mark.parametrize("copy", ["100 * d", "d + x3", "d - x4"])
def test_an_instrument_that_copies_the_endogenous_column_is_refused(copy):
    data = DATA.assign(d=DATA.x1 + DATA.x4).eval(f"z = {copy}")
    with pytest.raises(DataError, match="'d' is an exact function of .*'z'"):
        hdscore.iv("y ~ d + x3", data, endog="d", instruments=["x2", "x4", "z"]).fit()


def test_the_second_argument_of_conf_int_picks_columns():
    results = hdscore.ols("y ~ .", DATA).fit()
    plain = results.conf_int()
    pd.testing.assert_frame_equal(results.conf_int(0.05, [0, 2]), plain.iloc[[0, 2]])
    pd.testing.assert_frame_equal(results.conf_int(cols=["x2"]), plain.loc[["x2"]])
    assert (results.conf_int(0.05, True)[1] > plain[1]).all()
    with pytest.raises(OptionError, match="positions or names"):
        results.conf_int(0.05, [9])


def test_a_bar_between_two_flags_warns():
    data = DATA.assign(a=1 * (DATA.x1 > 0), b=1 * (DATA.x2 > 0))
    with pytest.warns(DataWarning, match="their 'or'"):
        assert_array_equal(hdscore.ols("y ~ a | b", data).exog[:, 1], data.a | data.b)
    absorbed, dummy = (
        hdscore.ols(f, data).fit().params["a"] for f in ("y ~ a | C(b)", "y ~ a + b")
    )
    assert absorbed == pytest.approx(dummy)


@pytest.mark.parametrize(
    "levels",
    [
        ["<20", "20-40", ">40", "100+"],
        ["0", "1", "2", "3+"],
        [f"{k}-{k + 4}" for k in range(0, 75, 5)],
        ["12%", "15%"],
        ["2020-01", "2020-02", "2020-03"],
    ],
)
def test_bands_and_few_values_are_factors(levels):
    model = hdscore.ols("y ~ .", DATA.assign(age=np.resize(levels, 120)))
    assert len(model.exog_names) == 4 + len(levels)


def test_a_few_values_below_a_limit_make_no_factor():
    with pytest.raises(DataError, match="looks like numbers, such as '<0.1'"):
        hdscore.ols("y ~ .", DATA.assign(z=np.resize([*map(str, range(1, 30)), "<0.1"], 120)))


def test_a_row_of_units_is_quoted():
    header, body = DATA.to_csv(index=False).split("\n", 1)
    with pytest.raises(DataError, match="first row is 'kg'.*skiprows"):
        hdscore.ols("y ~ .", pd.read_csv(io.StringIO(f"{header}\n,kg,,cm,\n{body}")))


def test_a_long_sum_works_and_deep_brackets_have_a_limit():
    data = make_sparse(20, 3000)
    model = hdscore.ols(f"y ~ I({'+'.join(data.columns[1:])})", data)
    assert_allclose(model.exog[:, 1], data.iloc[:, 1:].sum(axis=1))
    assert hdscore.ols(f"y ~ {'(' * 50}x1{')' * 50}", DATA).exog_names[1] == "x1"
    with pytest.raises(FormulaError, match="may nest 50 deep"):
        hdscore.ols(f"y ~ {'(' * 500}x1{')' * 500}", DATA)


@given(
    st.lists(st.sampled_from(["+", "+", "+", "-", "*", "+ -", "* +", "<", "|", "or"]), max_size=12)
)
def test_bracketing_a_sum_keeps_its_value(operators):
    code = " ".join(f"{k + 2} {operator}" for k, operator in enumerate(operators)) + " 1"
    code = f"max ( {code} , - 5 + 1 + 1 + 1 )"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(syntax, "_RUN", 2)
        assert eval(syntax.bracketed(code.split())) == eval(code)


def test_backticks_hold_any_name_in_a_contrast():
    results = hdscore.ols("y ~ .", DATA.rename(columns={"x1": "-2+3"})).fit()
    expected = results.params["-2+3"] - results.params["x2"]
    assert results.t_test("`-2+3` - x2 = 0").effect == pytest.approx([expected])


def test_frailty_gets_advice_that_cox_takes():
    with pytest.raises(FormulaError, match=r"cluster\(id\).*strata\(id\)"):
        hdscore.cox("Surv(exp(y), x2 > 0) ~ x1 + frailty(x3)", DATA)


def test_many_kept_columns_are_not_blamed_on_a_factor_with_many_rows():
    data = make_sparse(200, 60, "binomial").assign(site=np.resize(list("abc"), 200))
    with pytest.warns(InferenceWarning, match="one for every ten rows") as caught:
        hdscore.logit("y ~ .", data).fit("x1", unpenalized=["site", "x1*", "x2*"])
    assert not any("fewer than ten" in str(warning.message) for warning in caught)


def test_the_tables_of_a_summary_keep_names_as_text():
    data = DATA.rename(columns={"y": "=y", "x1": "<b>", "x2": "=1+1"})
    facts, table = hdscore.ols("`=y` ~ .", data).fit().summary().tables
    assert "&lt;b&gt;" in table.as_html() and "<b>" not in table._repr_html_()
    assert "\n'=1+1," in table.as_csv() and ",'=y," in facts.as_csv()
    assert "<b>" in [row[0] for row in table.data]
