"""Marginal effects of variables, against predictions from statsmodels' fit at changed data."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import hdscore
from hdscore.datasets import make_sparse
from tests.support import CLASSICAL, words

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


def people(family="binomial", n=500, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.uniform(20, 70, n),
            "z": rng.normal(size=n),
            "d": rng.integers(2, size=n),
            "g": rng.choice(list("abc"), n),
            "k": rng.integers(1, 4, n),
        }
    )
    eta = (data.age - 45) / 30 * (1 + data.d) + (data.g == "b") * (1 + data.z / 2) - data.d / 2
    noisy = {"gaussian": eta + rng.normal(size=n), "poisson": rng.poisson(np.exp(eta / 2))}
    return data.assign(y=noisy.get(family, 1 * (rng.random(n) < expit(eta))))


def by_prediction(formula, data, family, name, levels=None, at=None, offset=None):
    """The mean change of statsmodels' predictions, and its error by the delta method."""
    y, X = patsy.dmatrices(formula, data)
    shift = offset or (lambda rows: np.zeros(len(rows)))
    fit = sm.GLM(y, X, FAMILIES[family], offset=shift(data)).fit(tol=1e-12)
    rows = data.assign(**at or {})
    if levels is None:
        ends = [np.clip(rows[name] + h, data[name].min(), data[name].max()) for h in (-1e-4, 1e-4)]
    sides = [rows.assign(**{name: value}) for value in levels or ends]
    matrices = [patsy.build_design_matrices([X.design_info], side)[0] for side in sides]

    def effect(coef):
        pairs = zip(matrices, sides, strict=True)
        low, high = (fit.family.link.inverse(M @ coef + shift(side)) for M, side in pairs)
        return np.mean((high - low) / (1 if levels else ends[1] - ends[0]))

    steps = np.diag(1e-3 * fit.bse / np.sqrt(np.linalg.cond(np.corrcoef(X.T[1:]))))
    slopes = [(effect(fit.params + h) - effect(fit.params - h)) / (2 * h.sum()) for h in steps]
    return effect(fit.params), np.sqrt(slopes @ fit.cov_params() @ slopes)


def figures(margins, label):
    return margins.tidy().loc[label, ["estimate", "std_error"]].to_numpy(float)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "right",
    [
        "age * d + g * z",
        "age + I(age**2) + d * g + I(z * d)",
        "np.log(age) * C(g, Sum) + d + z",
        "bs(age, df=4) * d + C(g, Helmert) + z",
        "g + g:age + d:z + C(k) * d",
    ],
)
def test_a_variable_moves_through_all_its_columns(family, right):
    data, formula = people(family), f"y ~ {right}"
    margins = hdscore.glm(formula, data, family).fit(**CLASSICAL).get_margeff()
    asked = {"age": ("age",), "z": ("z",), "d": ("d", (0, 1)), "g[T.c]": ("g", ("a", "c"))}
    for label, how in asked.items():
        assert_allclose(figures(margins, label), by_prediction(formula, data, family, *how), 1e-4)


def test_chosen_values_set_numbers_and_levels():
    data, formula = people(), "y ~ age * d + I(age**2) + g * z"
    results = hdscore.logit(formula, data).fit(**CLASSICAL)
    margins = results.get_margeff(at={"age": [30, 60], "g": ["b", "c"]})
    assert margins.margeff.shape == (4 * len(results.params),)
    asked = {"age": ("age",), "z": ("z",), "d": ("d", (0, 1)), "g[T.b]": ("g", ("a", "b"))}
    for label, how in asked.items():
        expected = by_prediction(formula, data, "binomial", *how, at={"age": 60.0, "g": "b"})
        assert_allclose(figures(margins, f"{label} at age=60, g=b"), expected, 1e-4)
    third = margins.margeff.reshape(4, -1)[2]
    assert_allclose(third, results.get_margeff(at={"age": 60, "g": "b"}).margeff)
    assert margins.tidy().at_age.unique().tolist() == [30, 60]


def test_at_the_means_products_are_those_of_the_means():
    data, formula = people(), "y ~ age * z + I(age**2) + d"
    margins = hdscore.logit(formula, data).fit(**CLASSICAL).get_margeff("mean")
    means = data[["age", "z", "d"]].mean().to_dict()
    for how in (("age",), ("d", (0, 1))):
        expected = by_prediction(formula, data, "binomial", *how, at=means)
        assert_allclose(figures(margins, how[0]), expected, 1e-4)


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_each_column_alone_gives_statsmodels_numbers_in_the_same_rows(at):
    data, formula = people(), "y ~ age * z + I(age**2) + g"
    theirs = sm.Logit.from_formula(formula, data).fit(disp=0).get_margeff(at, dummy=True)
    results = hdscore.logit(formula, data).fit(**CLASSICAL)
    alone = results.get_margeff(at, through_terms=False)
    assert_allclose(alone.summary_frame(), theirs.summary_frame(), rtol=1e-4, atol=1e-12)
    margins = results.get_margeff()
    frame = margins.summary_frame()
    assert list(frame.index) == list(results.params.index) and margins.conf_int().shape == (6, 2)
    assert list(margins.tidy().index) == ["g[T.b]", "g[T.c]", "age", "z"]
    if at == "overall":
        assert_allclose(frame.loc["age:z"], alone.summary_frame().loc["age:z"])
    assert "column alone" in words(frame) and "age:z" not in margins.summary().tables[1].as_text()


@pytest.mark.parametrize("right", ["{} + age", "{} * age"])
def test_nothing_depends_on_the_coding(right):
    data = people()

    def table(factor):
        margins = hdscore.logit("y ~ " + right.format(factor), data).fit().get_margeff()
        return margins.tidy().drop(columns="p_value")

    for coding in ("C(g, Sum)", "C(g, Poly)", "0 + g"):
        assert_allclose(table(coding), table("g"), rtol=1e-3)
    turned = table("C(g, Treatment('c'))")
    assert turned.estimate.iloc[0] == pytest.approx(-table("g").estimate["g[T.c]"])


def test_grouped_rows_and_the_unit_of_weights_change_nothing():
    data, right = people(n=900), "g * k + d"
    cells = data.groupby(["g", "k", "d"]).y.agg(s="sum", n="size").reset_index().eval("f = n - s")
    counted = data.groupby(["g", "k", "d", "y"]).size().rename("n").reset_index()

    def table(left, rows, **keywords):
        model = hdscore.logit(f"{left} ~ {right}", rows, **keywords)
        return model.fit(**CLASSICAL).get_margeff().tidy()

    expected = table("y", data)
    assert_allclose(table("y", counted, freq_weights="n"), expected, 1e-5)
    assert_allclose(table("s + f", cells), expected, 1e-5)
    assert_allclose(table("I(s / n)", cells, var_weights="n"), expected, 1e-5)
    sampled = table("y", counted, sampling_weights="n")
    assert_allclose(sampled.estimate, expected.estimate, 1e-5)
    assert_allclose(table("y", counted, sampling_weights=1e4 * counted.n), sampled, 1e-5)


def test_precisions_do_not_weigh_the_average():
    data = people("gaussian")
    results = hdscore.ols("y ~ z * k", data, var_weights="k").fit(**CLASSICAL)
    expected = results.params["z"] + results.params["z:k"] * data.k.mean()
    assert results.get_margeff().margeff[0] == pytest.approx(expected)


def test_an_offset_moves_with_its_variable_and_can_be_set():
    data, formula = people("poisson"), "y ~ age + d"
    results = hdscore.poisson(formula + " + offset(np.log(age))", data).fit(**CLASSICAL)
    expected = by_prediction(formula, data, "poisson", "age", offset=lambda k: np.log(k.age))
    assert_allclose(figures(results.get_margeff(), "age"), expected, 1e-4)
    results = hdscore.poisson(formula, data, exposure="k").fit(**CLASSICAL)
    expected = by_prediction(formula, data, "poisson", "d", (0, 1), {"k": 1}, lambda k: np.log(k.k))
    assert_allclose(figures(results.get_margeff(at={"k": 1}), "d at k=1"), expected, 1e-4)


def test_absorbed_effects_count_as_their_dummies_do():
    data = people("poisson").assign(firm=np.arange(500) % 25)
    model = hdscore.poisson("y ~ age * g | firm", data)
    margins = model.fit(**CLASSICAL, cov_kwds={"use_correction": False}).get_margeff()
    for label, how in {"age": ("age",), "g[T.b]": ("g", ("a", "b"))}.items():
        expected = by_prediction("y ~ age * g + C(firm)", data, "poisson", *how)
        assert_allclose(figures(margins, label), expected, 1e-4)
    with pytest.raises(hdscore.OptionError, match="absorbed effects"):
        model.fit().get_margeff(at={"firm": 3})


def test_a_product_of_absorbed_variables_is_shown_alone():
    data = people("gaussian").assign(firm=np.arange(500) // 5, year=np.arange(500) % 5)
    data = data.assign(treated=data.firm % 2, post=1 * (data.year > 2))
    results = hdscore.ols("y ~ treated:post + z | firm + year", data).fit()
    assert_allclose(results.get_margeff().tidy().sort_index(), results.tidy().sort_index(), 1e-6)
    study = hdscore.ols("y ~ i(year, treated, ref=2) | firm + year", data).fit()
    assert_allclose(study.get_margeff().tidy(), study.tidy(), 1e-6)


def test_expressions_that_use_the_whole_sample_or_jump():
    data = people()

    def table(right, **how):
        margins = hdscore.logit(f"y ~ {right}", data).fit(**CLASSICAL).get_margeff(**how)
        return margins.tidy().iloc[:, :2]

    for how in ({}, {"at": {"age": 30}}, {"at": "mean"}):
        expected = table("age * d", **how)
        assert_allclose(table("I(age - age.mean()) * d", **how), expected, 1e-3)
        assert_allclose(table("standardize(age) * d", **how), expected, 1e-3)
    assert list(table("age + I(age > 50)").index) == ["I(age > 50)[T.True]", "age"]
    with pytest.warns(hdscore.DataWarning, match="jumps or has an infinite slope"):
        table("I(k * (k > 2))  + z")
    with pytest.raises(hdscore.OptionError, match="center"):
        table("z + I((z - z.mean()) * age)", at={"z": 1})


@pytest.mark.parametrize("right", ["d + z", "d * z", "g * np.log(age) + d"])
def test_imputed_variables_keep_their_kind(right):
    data = people("poisson")
    holed = data.assign(**{k: data[k].mask(data.index % 100 == j) for j, k in enumerate(data)})
    ours = hdscore.poisson(f"y ~ {right}", holed, missing="impute").fit().get_margeff()
    whole = hdscore.poisson(f"y ~ {right}", data).fit().get_margeff().tidy()
    assert np.all(np.abs(ours.tidy().estimate - whole.estimate) < 0.5 * whole.std_error)
    assert_allclose(ours.tidy().std_error, whole.std_error, 0.1)
    assert "from 0 to 1, not a slope: 'd'" in words(ours)


@pytest.mark.filterwarnings("ignore:Not estimable")
def test_an_empty_cell_leaves_its_effects_without_an_estimate():
    data = people().query("g != 'c' or d == 0")
    with pytest.warns(hdscore.DataWarning, match=r"effect of .*'d' is not estimable"):
        table = hdscore.logit("y ~ g * d", data).fit().get_margeff().tidy()
    assert table.estimate.isna().tolist() == [False, True, True]
    assert "g[T.c]:d" in table.not_estimable["d"]


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"agee": 1}, "Did you mean 'age'"),
        ({"g": "x"}, "among its levels"),
        ({"age": "old"}, "finite numbers"),
        ({"age": [np.nan]}, "finite numbers"),
        ({"age": []}, "no value"),
        ({}, "is empty"),
        ([30], "a dict of chosen values"),
    ],
)
def test_wrong_chosen_values_are_explained(at, message):
    with pytest.raises(hdscore.HDScoreError, match=message):
        hdscore.logit("y ~ age + g", people()).fit().get_margeff(at=at)


def test_arrays_take_chosen_values_and_results_can_be_pickled():
    data = people()
    results = hdscore.Model(data.y, data[["age", "z", "g"]], "binomial").fit(**CLASSICAL)
    margins = pickle.loads(pickle.dumps(results.get_margeff(at={"age": 30})))
    expected = by_prediction("y ~ age + z + g", data, "binomial", "g", ("a", "c"), {"age": 30.0})
    assert_allclose(figures(margins, "g[T.c] at age=30"), expected, 1e-4)
    assert_allclose(np.diag(margins.cov_params()), margins.margeff_se**2)


def test_after_a_selection_the_tests_agree_with_the_intervals():
    data = make_sparse(150, 100, "binomial").assign(d=np.arange(150) % 2)
    margins = hdscore.logit("y ~ d * (. - d)", data).fit().get_margeff()
    low, high = margins.conf_int(0.3).T
    assert np.array_equal(low * high > 0, margins.pvalues < 0.3) and len(margins.tidy()) == 101


@settings(max_examples=5, deadline=None)
@given(st.floats(-100, 100), st.floats(0.01, 100))
def test_the_origin_and_the_unit_of_a_partner_change_nothing(origin, unit):
    data = people("poisson", 200)
    tables = [
        hdscore.poisson("y ~ d * z", rows).fit().get_margeff().tidy().loc["d"]
        for rows in (data, data.assign(z=unit * (data.z + origin)))
    ]
    assert_allclose(*tables, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize("formula", ["y ~ d + age + z", "y ~ d * age + z"])
def test_intervals_agree_with_tests_where_the_chosen_risk_is_poorly_known(formula):
    found = hdscore.logit(formula, people(n=400)).fit().get_margeff(at={"age": [-150, 200]})
    for alpha in (0.5, 0.2, 0.05):
        table = found.tidy(alpha)
        assert ((table.p_value < alpha) == (table.conf_low * table.conf_high > 0)).all()


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_a_variable_with_a_copy_has_no_effect_in_wide_data():
    data = make_sparse(80, 60).assign(copy=lambda frame: frame.x1)
    found = hdscore.ols("y ~ x1 * x2 + .", data).fit(["x1", "x9"]).get_margeff(at={"x2": [1]})
    assert list(found.tidy().estimate.isna()) == [True, False]


def test_a_table_of_counts_gives_the_answers_of_its_people():
    data = people(n=900)
    table = data.groupby(["d", "g", "k"]).y.agg(["sum", "size"]).reset_index()
    fits = [
        hdscore.logit(f"{response} ~ d * k + g", rows).fit(["d", "k"])
        for response, rows in (("y", data), ("cbind(sum, size - sum)", table))
    ]
    assert_allclose(*(fit.tidy() for fit in fits), rtol=1e-4)
    assert_allclose(*(fit.get_margeff().tidy() for fit in fits), rtol=1e-4)


def test_precisions_beside_trials_do_not_weigh_the_population():
    data = people(n=900).assign(w=lambda frame: frame.k**2)
    table = data.groupby(["d", "g", "k", "w"]).y.agg(["sum", "size"]).reset_index()
    found = [
        hdscore.logit(f"{response} ~ d * k + g", rows, var_weights="w").fit("d").get_margeff()
        for response, rows in (("y", data), ("cbind(sum, size - sum)", table))
    ]
    assert_allclose(found[0].margeff, found[1].margeff, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_a_row_far_out_does_not_blow_up_the_interval_of_a_count():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "z": rng.normal(size=300)})
    data.loc[0] = 60.0, 70.0  # its mean is about exp(-50), so it has no weight in the fit
    data["y"] = rng.poisson(np.exp(0.3 * data.x - data.z))
    row = hdscore.poisson("y ~ x + z + I(x**3)", data).fit("x").get_margeff().tidy().loc["x"]
    assert 3 < (row.conf_high - row.conf_low) / row.std_error < 6


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_far_bounds_of_a_sum_of_coefficients_do_not_depend_on_the_order_of_the_rows():
    data = people("poisson", n=60).assign(z=lambda frame: np.exp(1.5 * frame.z))
    found = [
        hdscore.poisson("y ~ z * (g + d + age)", rows).fit("z").get_margeff().conf_int(1e-4)
        for rows in (data, data[::-1])
    ]
    assert_allclose(*found, rtol=1e-4)
