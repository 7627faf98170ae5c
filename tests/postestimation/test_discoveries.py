"""Sets of columns that hold an effect, and the test of any effect."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hdscore
from benchmarks.sets import discoveries
from hdscore.datasets import make_sparse
from hdscore.postestimation.marginal import any_effect
from tests.support import (
    FAMILIES,
    abundances,
    allowance,
    assert_valid,
    model_of,
    shared_data,
    skewed_noise,
    with_marker,
)


def with_twins(family="gaussian", n=200, d=60, seed=0):
    """x1 matters, and 'a' and 'b' are its near twins."""
    data = make_sparse(n, d, family, seed, coef=[1.0], rho=0.0)
    noise = np.random.default_rng(seed + 1).normal(size=(2, n)) / 20
    return data.assign(a=data.x1 + noise[0], b=data.x1 + noise[1])


def sets_of(results):
    return [sorted(members) for members in results.discoveries()["members"]]


@pytest.mark.parametrize("family", FAMILIES)
def test_twins_come_out_as_one_set(family):
    results = model_of(with_twins(family, d=220), family).fit()
    assert results.adjusted_pvalues()[["a", "b", "x1"]].min() > 0.05
    (members,) = [members for members in sets_of(results) if "x1" in members]
    # With classes a set of this strength can take in a column that chance has selected.
    assert members[:3] == ["a", "b", "x1"] and len(members) <= 3 + (family == "mnlogit")


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC1"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(200) // 4}},
        {"lam": 0, "lam_w": 0},
        {"method": "dense"},
        {"method": "paper", "projection": "truncated"},
        {"nuisance": "null"},
    ],
    ids=str,
)
def test_every_option_finds_the_effect(options):
    found = sets_of(hdscore.ols("y ~ .", with_twins(d=20)).fit(**options))
    assert any("x1" in members and set(members) <= {"a", "b", "x1"} for members in found)


@pytest.mark.filterwarnings("ignore:Not estimable")
def test_exact_copies_stay_together():
    data = make_sparse(100, 150, coef=[1.0], rho=0.0)
    assert sets_of(hdscore.ols("y ~ .", data.assign(copy=-2 * data.x1)).fit()) == [["copy", "x1"]]


def test_sets_are_made_of_targets():
    model = hdscore.ols("y ~ .", with_twins(d=220))
    assert sets_of(model.fit(["x1", "a", "b", "x9"])) == [["a", "b", "x1"]]
    empty = model.fit(["x8", "x9"]).discoveries()
    assert empty.empty and list(empty)[:4] == ["members", "size", "lead", "p_adjusted"]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.6, 0.95]), st.sampled_from([0.01, 0.2]))
def test_sets_are_disjoint_and_start_with_holms(seed, rho, alpha):
    results = hdscore.ols("y ~ .", make_sparse(60, 80, seed=seed, rho=rho)).fit()
    found, holm = results.discoveries(alpha), results.adjusted_pvalues()
    assert found["members"].explode().is_unique and (found["p_adjusted"] <= alpha).all()
    assert all(
        len(found_set.members) == found_set.size and found_set.lead in found_set.members
        for found_set in found.itertuples()
    )
    for found_set in found.itertuples():
        assert (
            set(found_set.core) <= set(found_set.members)
            and 0.97 <= sum(found_set.probabilities) < 1 + 1e-9
        )
        assert found_set.probabilities == sorted(found_set.probabilities, reverse=True)
    singles = found[found["size"] == 1].set_index("lead")["p_adjusted"]
    assert singles.to_dict() == holm[holm <= alpha].to_dict()


@pytest.mark.slow
def test_adjacent_signals_are_held_and_false_sets_are_rare():
    outcomes = discoveries.simulate("Eight adjacent, Toeplitz 0.9, 100 × 200", range(60), 2)
    assert_valid(outcomes["false"], 0.05, outcomes["any"], 0.8)
    assert outcomes["any"].mean() > 0.9 - allowance(0.9, 60 * 8) > 2 * outcomes["holm"].mean()


def test_riboflavin():
    results = hdscore.ols("y ~ .", shared_data("riboflavin.csv.gz")).fit()
    assert any("YXLD_at" in members and len(members) <= 20 for members in sets_of(results))


def test_progress_bar(capsys):
    results = hdscore.ols("y ~ .", with_twins()).fit(progress=True)
    capsys.readouterr()
    results.discoveries()
    assert "step" in capsys.readouterr().err


def test_any_effect_is_bonferroni_over_the_simple_regressions():
    data = make_sparse(80, 120, coef=[0.4])
    smallest = min(stats.pearsonr(data.y, data[name]).pvalue for name in data.columns[1:])
    results = hdscore.ols("y ~ .", data).fit("x9", tails="normal")
    assert any_effect(results._analysis).pvalue == pytest.approx(120 * smallest, rel=1e-6)
    assert re.search(r"Does any column matter\? p = ", str(results.summary()))


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_any_effect_holds_on_abundances(family):
    rng, rejected = np.random.default_rng(0), []
    for _ in range(60):
        model = hdscore.Model(skewed_noise(rng, 100, family), abundances(rng, 100, 150), family)
        rejected.append(any_effect(model.fit("x1", method="sparse")._analysis).pvalue <= 0.05)
    marked = any_effect(with_marker(model).fit("x1")._analysis)
    assert_valid(rejected, 0.05, [marked.pvalue < 0.05], 1)


def test_the_summary_names_twins_and_points_to_the_sets():
    summary = " ".join(str(hdscore.ols("y ~ .", with_twins()).fit(["a", "x9"]).summary()).split())
    assert (
        re.search("Highly correlated .* 'a' with 'x1', 'b'", summary)
        and "discoveries" not in summary
    )
    assert "Call discoveries()" in " ".join(
        str(hdscore.ols("y ~ .", with_twins()).fit().summary()).split()
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_a_clean_fit_has_no_notes(family):
    data = make_sparse(300, 350, family, coef=[0.6, 0, 0, 0.6], rho=0.3)
    assert "Note" not in str(model_of(data, family).fit().summary())


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_the_gravest_note_comes_first():
    data = make_sparse(100, 20).assign(same=1.0, site=np.arange(100) % 8)
    summary = str(hdscore.ols("y ~ .", data, groups="site").fit().summary())
    assert summary.index("only 8 clusters") < summary.index("Not estimable")


def test_plots_colour_by_holm_and_show_the_sets():
    pyplot = pytest.importorskip("matplotlib.pyplot", reason="matplotlib is an optional extra")
    data = with_twins(d=220)
    data = data.assign(y=data.y + data.x5, x5=1000 * data.x5)
    results = hdscore.ols("y ~ .", data).fit()
    ax = results.plot_coefficients(top=5, standardize=True)
    names, dots = [label.get_text() for label in ax.get_yticklabels()], ax.collections[1]
    assert (results.pvalues[names] < 0.05).all() and ax.get_legend() is not None
    assert [name for name, c in zip(names, dots.get_facecolors(), strict=True) if c[0] > 0.5] == [
        "x5"
    ]
    assert list(dots.get_offsets()[:, 0]) == pytest.approx(
        list(results.params[names] * data[names].std(ddof=0))
    )
    ax = results.plot_discoveries()
    names = [label.get_text() for label in ax.get_yticklabels()]
    np.testing.assert_allclose(ax.images[0].get_array(), data[names].corr(), atol=1e-9)
    assert sorted(names) == ["a", "b", "x1", "x5"]
    assert "No set" in hdscore.ols("y ~ x8 + x9", data).fit().plot_discoveries().get_title()
    pyplot.close("all")
