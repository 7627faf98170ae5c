"""Columns that are constant within groups, factors of many levels, and columns seen once."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hdscore
from benchmarks.holes import groups as study
from hdscore.imputation.groups import Grouping
from hdscore.imputation.levels import Levels
from hdscore.imputation.pooling import growth
from tests.support import assert_valid, words

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def pupils(seed=0, groups=30):
    """Five rows in each group, to which `b` and `f` belong; `p` belongs to the periods."""
    rng, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(5 * groups), 5)
    b, u = rng.normal(size=(2, groups))[:, g]
    x, z, noise = rng.normal(size=(3, len(g)))
    f, y = np.array(list("abc"))[g % 3], b + x + u + noise
    return pd.DataFrame({"y": y, "b": b, "f": f, "x": x, "z": z, "e": z + noise, "g": g, "t": t})


def lacking(data):
    """Some groups have no `b` or no `f`, and the others lack `b` in one row."""
    return data.assign(
        b=data.b.mask((data.g % 5 == 0) | (data.t == 2)), f=data.f.mask(data.g % 7 == 0)
    )


MODELS = {
    "clusters": lambda data: hdscore.ols("y ~ b + f + x", data, groups="g", missing="impute"),
    "mixed": lambda data: hdscore.mixedlm("y ~ b + f + x + (1|g)", data, missing="impute"),
    "absorbed": lambda data: hdscore.ols("y ~ b + f + x | g + t", data, missing="impute"),
    "dummies": lambda data: hdscore.ols("y ~ b + f + x + C(g)", data, missing="impute"),
    "sets": lambda data: hdscore.clogit("I(x > z) ~ b + f + x", data, strata="g", missing="impute"),
    "logit": lambda data: hdscore.logit("I(y > 0) ~ b + f + x", data, groups="g", missing="impute"),
}


def copies_of(model, **options):
    """The standardised columns of each completed copy."""
    copies = model._copies(model._prepared.read(options))
    return [pd.DataFrame(copy.X.matrix, columns=copy.design.names) for copy in copies]


@pytest.mark.parametrize("name", ["clusters", "mixed", "dummies", "logit"])
def test_imputed_values_are_constant_within_groups_and_differ_between_copies(name):
    data = pupils()
    copies = copies_of(MODELS[name](lacking(data)))
    seen = data.g % 5 > 0
    for copy in copies:
        assert copy.groupby(data.g)[["b", "f[T.b]", "f[T.c]"]].std().max(axis=None) < 1e-10
        assert_allclose(np.corrcoef(copy.b[seen], data.b[seen])[0, 1], 1)
    assert len({round(copy.b[0], 9) for copy in copies}) == len(copies) == 10


@pytest.mark.parametrize("name", MODELS)
def test_the_other_rows_of_a_group_give_back_the_complete_fit(name):
    data = pupils()
    holed = data.assign(b=data.b.mask(data.t == 2), f=data.f.mask(data.t < 2))
    ours, complete = (MODELS[name](k).test("x") for k in (holed, data))
    assert_allclose([ours.estimate, ours.pvalue], [complete.estimate, complete.pvalue], rtol=1e-6)
    assert "'b', 'f' constant within" in words(ours)
    assert "other rows of the same level" in ours.methods()
    assert "Rubin" not in ours.methods()


@pytest.mark.parametrize("name", ["absorbed", "dummies"])
def test_drawn_values_give_no_estimate_of_what_the_groups_explain(name):
    assert np.isnan(MODELS[name](lacking(pupils())).test("b").pvalue)


def test_products_and_instruments_are_filled_from_the_groups_too():
    data = pupils()
    ours, complete = (
        hdscore.iv("y ~ e + b * x", k, "e", "z", groups="g", missing="impute").test("e")
        for k in (data.assign(b=data.b.mask(data.t == 2)), data)
    )
    assert_allclose(ours.pvalue, complete.pvalue, rtol=1e-6)
    assert "constant within the levels of 'g'" in ours.methods()


def test_a_summary_names_the_groups():
    data = pupils()
    summary = words(MODELS["clusters"](data.assign(b=data.b[1:])).fit("b").summary())
    assert "Values Imputed: 1 " in summary
    assert "Imputed by Levels of: g " in summary


@pytest.mark.parametrize(("cov_type", "key"), [("cluster", "groups"), ("hac-groupsum", "time")])
def test_the_groups_may_come_with_the_fit(cov_type, key):
    data = pupils()
    model = hdscore.ols("y ~ b + x", data.assign(b=data.b.mask(data.t == 2)), missing="impute")
    assert "constant within" not in words(model.test("b"))
    options = {"cov_type": cov_type, "cov_kwds": {key: data.g}}
    complete = hdscore.ols("y ~ b + x", data).test("b", **options)
    assert_allclose(model.test("b", **options).pvalue, complete.pvalue, rtol=1e-6)


def test_a_column_belongs_to_the_largest_groups_in_which_it_is_constant():
    data = pupils(groups=40).assign(school=lambda k: k.g // 2)
    data["b"] = data.b.groupby(data.school).transform("first")
    ours, complete = (
        hdscore.ols("y ~ b + x + C(g)", k, groups="school", missing="impute").test("x")
        for k in (data.assign(b=data.b.mask(data.g % 4 == 0)), data)
    )
    assert "constant within 'school'" in words(ours)
    assert_allclose(ours.estimate, complete.estimate)


@pytest.mark.parametrize(("pairs", "holds"), [(6, False), (7, True)])
def test_agreement_that_chance_explains_is_not_taken_for_constancy(pairs, holds):
    codes = np.append(np.arange(20), np.arange(pairs))  # a fair coin agrees 7 times once in 128
    grouping, values = Grouping.of("g", codes, np.ones(len(codes))), 1.0 * (codes[:, None] % 2)
    assert grouping.holds(values, np.arange(len(codes))) == holds
    values[-1] = 1 - values[-1]
    assert not grouping.holds(values, np.arange(len(codes)))


@pytest.mark.parametrize(("levels", "grouped"), [(9, False), (10, True)])
def test_a_factor_of_the_formula_groups_the_rows_if_it_has_many_levels(levels, grouped):
    data = pupils(groups=levels)
    test = hdscore.ols("y ~ b + x + C(g)", data.assign(b=data.b[1:]), missing="impute").test("x")
    assert ("constant within 'C(g)'" in words(test)) == grouped


@settings(max_examples=30)
@given(st.floats(0, 3), st.floats(1, 20), st.floats(0, 1))
def test_draws_for_whole_clusters_keep_rubins_rule(between, design_effect, share):
    plain = growth(between, 10, 1.0)
    assert growth(between, 10, design_effect, 0.0) == plain
    assert plain <= growth(between, 10, design_effect, share) <= growth(between, 10, design_effect)


def with_factor(levels, rows_each=6):
    design = study.Levelled(levels, rows_each * levels)
    return design.draw(np.random.default_rng(levels))


@pytest.mark.parametrize(("levels", "whole"), [(50, False), (51, True)])
def test_a_factor_of_many_levels_gets_whole_ones(levels, whole):
    data = with_factor(levels, 15)[1]
    model = hdscore.ols("y ~ d + f", data, missing="impute")
    dummies = copies_of(model)[0].filter(like="f[")
    assert (dummies.round(9).nunique().max() == 2) == whole
    assert ("as categories" in model.test("d").methods()) == whole


@pytest.mark.parametrize("formula", ["y ~ d + f + b", "y ~ 0 + f + d * b"])
def test_the_codes_of_a_large_factor_give_back_its_dummies(formula):
    data = with_factor(60)[0]
    holed = data.assign(b=data.b[1:], f=data.f[:-1])
    holes = hdscore.ols(formula, holed, missing="impute")._design.holes
    whole = hdscore.ols(formula, data).exog
    known = holes.known_in(range(whole.shape[1]))
    assert len(holes.factors) == 1
    assert np.isnan(known[-1]).sum() == len(holes.factors[0].columns)
    assert_allclose(known[1:-1], whole[1:-1], atol=1e-12)
    assert_allclose(holes.matrix(np.nan_to_num(holes.values))[1:-1], whole[1:-1], atol=1e-12)


def test_levels_are_drawn_with_the_chances_of_bayes_rule():
    rng, centres = np.random.default_rng(0), np.array([-1.0, 0.0, 2.0])
    codes = rng.choice(3, 12_000, p=(shares := [0.5, 0.3, 0.2]))
    values = centres[codes] + rng.normal(size=len(codes))
    given = np.where(np.arange(len(codes)) < 4000, np.nan, codes)
    levels = Levels(given, Grouping.of("rows", np.arange(len(codes)), np.ones(len(codes))))
    for _ in range(3):
        levels.draw(values[:, None], rng)
    assert_array_equal(levels.codes[4000:], codes[4000:])
    chances = shares * np.exp(-((values[:4000, None] - centres) ** 2) / 2)
    errors = np.eye(3)[levels.levels[:4000]] - chances / chances.sum(axis=1, keepdims=True)
    assert np.abs(np.array([np.ones(4000), values[:4000]]) @ errors / 4000).max() < 0.03


@pytest.mark.thorough
def test_no_array_has_rows_times_levels_entries():
    data = with_factor(3000)[1]
    hdscore.ols("y ~ d + f", with_factor(200)[1], missing="impute").test("d")  # loads the kernels
    tracemalloc.start()
    model = hdscore.ols("y ~ d + f", data, missing="impute")
    test, peak = model.test("d"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sparse.issparse(model._prepared.X.matrix)
    assert peak < 2 * len(data) * 3000  # a quarter of one dense design
    assert abs(test.statistic) < 4


@pytest.mark.parametrize("column", ["b", "f"])
def test_a_column_with_one_observed_value_is_set_aside_for_that_reason(column):
    data = pupils()
    model = hdscore.ols(f"y ~ x + {column}", data.assign(**data[[column]][:1]), missing="impute")
    assert_allclose(model.test("x").estimate, hdscore.ols("y ~ x", data).test("x").estimate)
    assert "Only one value of such a column was observed" in words(model.test("x").diagnostics())


@pytest.mark.slow
@pytest.mark.parametrize("cell", study.cells()[:-1], ids=lambda cell: cell.name)
def test_size_and_coverage_hold(cell):
    outcomes = study.simulate(*cell.arguments, range(200), 2)
    assert_valid(outcomes["size"], 0.05, outcomes["power"], 0.1)
    assert_valid(1 - outcomes["coverage"], 0.05, outcomes["power"], 0.1)
