"""Effects per standard deviation are those of a fit to the scaled measurements."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
CLASSICAL = {"lam": 0, "lam_w": 0}


def sample(family="binomial", n=300):
    data, rng = hdscore.datasets.make_sparse(n, 4, family), np.random.default_rng(1)
    return data.assign(
        x1=data.x1 / 20 + 3,
        x2=50 * data.x2,
        x4=np.exp(data.x4),
        flag=rng.integers(2, size=n),
        sex=rng.choice([-1, 1], n),
        g=rng.choice(list("abc"), n),
        w=rng.integers(1, 5, n),
    )


def steps(model, *targets):
    return model.fit(*targets, **CLASSICAL).tidy(per="sd")["per"]


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("binomial", "y ~ x1 * x2 + flag * x3 + g * x2 + sex"),
        ("binomial", "y ~ C(g, Sum):x3:x4 + x1:x2 + bs(x3, 3)"),
        ("cox", "Surv(y, event) ~ x1 + x2 * flag + strata(g)"),
        ("gaussian", "y ~ x1 + x2 * sex | g"),
        ("mnlogit", "y ~ x1 + x2 + g"),
    ],
)
def test_the_table_is_that_of_the_scaled_variables(family, formula):
    data, names = sample(family), ["x1", "x2", "x3", "x4"]
    scaled = data.assign(**data[names] / data[names].std(), sex=data.sex / 2)
    ours = hdscore.glm(formula, data, family).fit(**CLASSICAL).tidy(0.1, per="sd")
    theirs = hdscore.glm(formula, scaled, family).fit(**CLASSICAL).tidy(0.1)
    pd.testing.assert_frame_equal(ours.drop(columns="per"), theirs, rtol=1e-5)


def test_the_step_of_each_kind_of_column():
    data = sample()
    genes = data[["x2", "x3"]].to_numpy()
    model = hdscore.logit("y ~ np.log(x4) + flag + sex + g + I(x1 > 3) + genes", data)
    found = steps(model, ["Intercept", "np.log(x4)", "flag", "sex", "g", "I(x1 > 3)", "genes"])
    assert_allclose(found, [1, np.log(data.x4).std(), 1, 2, 1, 1, 1, *genes.std(axis=0, ddof=1)])
    assert found["flag"] == 1


def test_weights_count_if_they_describe_the_population():
    data = sample().assign(failures=lambda d: d.w * (1 - d.y), successes=lambda d: d.w * d.y)
    repeated, n = data.x2.repeat(data.w), len(data)
    surveyed = repeated.std(ddof=0) * np.sqrt(n / (n - 1))
    expected = {"freq_weights": repeated.std(), "sampling_weights": surveyed}
    for keyword, value in (expected | {"var_weights": data.x2.std()}).items():
        assert_allclose(steps(hdscore.logit("y ~ x2", data, **{keyword: "w"})), value)
    assert_allclose(steps(hdscore.logit("successes + failures ~ x2", data)), repeated.std())


def test_holes_are_left_out_of_the_deviation():
    data = sample("gaussian", 100)
    data.loc[:9, ["x2", "flag"]] = data.loc[10:19, ["x3", "x4"]] = np.nan
    model = hdscore.ols("y ~ x2 + flag + flag:x3 + np.log(x4)", data, missing="impute")
    assert_allclose(steps(model), [data.x2.std(), 1, data.x3.std(), np.log(data.x4).std()])
    assert_allclose(steps(hdscore.ols("y ~ x2 + x3", data))["x2"], data.x2[20:].std())


def test_a_factor_that_is_absorbed_for_speed_changes_no_step():
    data = sample("gaussian", 1000).assign(firm=np.arange(1000) // 3)
    found = steps(hdscore.ols("y ~ C(firm) + x1 * x2", data), ["x2", "x1:x2"])
    assert_allclose(found, data.x2.std() * np.array([1, data.x1.std()]))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-8, 8), st.floats(-100, 100))
def test_the_unit_of_a_column_does_not_matter(power, origin):
    data = sample(n=100)[["y", "x1", "sex"]]
    changed = data.assign(**(data[["x1", "sex"]] + origin) * 10**power)
    tables = [hdscore.logit("y ~ .", k).fit(**CLASSICAL).tidy(per="sd") for k in (data, changed)]
    assert_allclose(*(table.drop(columns="per") for table in tables), rtol=1e-6)


def test_the_plot_shows_the_ratios_of_the_table_and_names_its_axis():
    pyplot = pytest.importorskip("matplotlib.pyplot", reason="matplotlib is an optional extra")
    results = hdscore.cox("Surv(y, event) ~ x1 + x2 + flag", sample("cox")).fit()
    for per in ("unit", "sd"):
        ax, table = results.plot_coefficients(per=per), results.tidy(per=per)
        assert_allclose(ax.collections[1].get_offsets()[:, 0], table.hazard_ratio)
        bounds = [line[:, 0] for line in ax.collections[0].get_segments()]
        assert_allclose(bounds, table[["hazard_ratio_low", "hazard_ratio_high"]])
        assert ax.get_xscale() == "log" and ax.lines[0].get_xdata()[0] == 1
    assert ax.get_xlabel().startswith("Hazard ratio per standard deviation and 95% interval\n*")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x1", "x2", "flag *"]
    assert results.plot_coefficients("flag", per="sd").get_xlabel().startswith("Hazard ratio and")
    assert results.plot_coefficients().get_xlabel() == "Log hazard ratio and 95% interval"
    linear = hdscore.ols("y ~ x1", sample("gaussian")).fit().plot_coefficients(per="sd")
    assert linear.get_xscale() == "linear" and linear.get_xlabel().startswith("Estimate per")
    pyplot.close("all")
    with pytest.raises(hdscore.OptionError, match="only one"):
        results.plot_coefficients(per="sd", standardize=True)
    with pytest.raises(hdscore.OptionError, match="'sd'"):
        results.tidy(per="iqr")
