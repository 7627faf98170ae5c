"""Strong signal, cores, groups, and the reports of a screen."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, stats

import hdscore
from hdscore import constants
from hdscore.datasets import make_sparse
from hdscore.numerics import parallel
from hdscore.projection.ridge import Ridge
from hdscore.report.findings import sets_table
from tests.postestimation.test_discoveries import with_twins
from tests.support import FAMILIES, assert_same, assert_valid, model_of, words

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def block(rng, n=300):
    twins = rng.normal(size=(n, 1)) + 0.1 * rng.normal(size=(n, 30))
    return np.c_[twins, rng.normal(size=(n, 420))]


def test_a_block_that_makes_a_component_is_found():
    false, found = [], []
    for rng in map(np.random.default_rng, range(20)):
        X = block(rng)
        sets = hdscore.Model(X[:, 2] + rng.normal(size=300), X).fit().discoveries().members
        found.append(any("x3" in members for members in sets))
        false.append(any("x3" not in members for members in sets))
    assert_valid(false, 0.05, found, 0.95)


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["binomial", "mnlogit"])
@pytest.mark.parametrize("markers", [20, 50, 400])
def test_more_markers_never_mean_no_finding(markers, family):
    y = np.digitize(np.arange(120), [33] if family == "binomial" else [33, 70])
    X = np.random.default_rng(markers).normal(size=(120, 600))
    X[:, :markers] += 3 * (y[:, None] == 0)
    found = hdscore.Model(y, X, family).fit().discoveries()
    assert len(found) and int(found.core.iloc[-1][0][1:]) <= markers


@pytest.mark.parametrize("d", [3, 200])
def test_a_separating_column_is_a_finding_and_no_fault(d):
    y, X = 1 * (np.arange(100) < 40), np.random.default_rng(0).normal(size=(100, d))
    X[:, 1] += 12 * y
    results = hdscore.Model(y, X, "binomial").fit()
    (found,) = results.discoveries().itertuples()
    assert found.core == ["x2"] and "separated by 'x2'" in found.note
    assert "remove" not in words(results.summary()).lower()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_probabilities_are_normalised_likelihoods(family):
    data = with_twins(family, d=220)
    (found,) = (found_set for found_set in model_of(data, family).fit().discoveries().itertuples())
    kind = sm.families.Poisson() if family == "poisson" else sm.families.Gaussian()
    fits = {k: sm.GLM(data.y, sm.add_constant(data[k]), kind).fit() for k in ("x1", "a", "b")}
    logs = pd.Series({k: fit.llf for k, fit in fits.items()})
    weights = np.exp(logs - logs.max())
    assert found.probabilities == pytest.approx(list(weights[found.core] / weights.sum()), abs=0.01)
    assert found.purity == pytest.approx(data[found.core].corr().abs().min(axis=None))
    assert found.sign == 1


def test_copies_share_their_probability_and_the_sign_is_the_first_ones():
    data = make_sparse(100, 150, coef=[-1.0], rho=0.0)
    (found,) = hdscore.ols("y ~ .", data.assign(copy=-data.x1)).fit().discoveries().itertuples()
    assert (found.core, found.probabilities, found.sign) == (["x1", "copy"], [0.5, 0.5], -1)


def test_the_classical_shortcut_is_the_score_test_of_the_set():
    data = with_twins(n=900, d=20)
    (found,) = hdscore.ols("y ~ .", data).fit().discoveries().itertuples()
    outside = sm.add_constant(data.drop(columns=["y", *found.members]))
    r = sm.OLS(data[found.lead], outside).fit().resid
    whole = sm.OLS(data.y, sm.add_constant(data.drop(columns="y"))).fit()
    t = r @ data.y / np.sqrt(whole.scale * (r @ r))
    pvalue = 2 * stats.t.sf(abs(t), whole.df_resid)
    assert np.log(found.p_adjusted) == pytest.approx(np.log(2 * 22 * pvalue), rel=0.01)


def test_fdr_finds_more_and_keeps_its_share():
    shares, gains = [], []
    for seed in range(12):
        data = make_sparse(200, 300, seed=seed, coef=[0.35, 0, 0, 0, 0, 0] * 8, rho=0.7)
        results, real = hdscore.ols("y ~ .", data).fit(), {f"x{k}" for k in range(1, 48, 6)}
        sets = results.discoveries(control="fdr")
        assert sets.members.explode().is_unique and (sets.p_adjusted <= 0.05).all()
        shares.append(sum(real.isdisjoint(members) for members in sets.members) / max(len(sets), 1))
        gains.append(len(sets) - len(results.discoveries()))
    assert_valid(shares, 0.05, gains, 0.3)


def test_fdr_among_two_targets_is_not_loosened_by_the_other_leads():
    data = with_twins(d=220)
    data["y"] += data.iloc[:, 5:17].sum(axis=1)
    sets = hdscore.ols("y ~ .", data).fit(["x1", "a", "b"]).discoveries(0.5, control="fdr")
    assert "x1" in sets.members.explode().tolist() and (sets.p_adjusted <= 0.5).all()


def test_only_a_proposed_set_pays_for_the_ridge_control(monkeypatch):
    results, made, make = hdscore.ols("y ~ .", with_twins(d=150)).fit(), [], Ridge.__init__
    monkeypatch.setattr(Ridge, "__init__", lambda *given: made.append(make(*given)))
    assert sorted(results.discoveries().members[0]) == ["a", "b", "x1"] and len(made) == 1


def test_threads_find_the_same_sets(monkeypatch):
    model = hdscore.ols("y ~ .", make_sparse(100, 200, coef=[1] * 8, rho=0.9))
    alone = model.fit(n_jobs=1).discoveries()
    monkeypatch.setattr(parallel, "_LARGE_PASS", 0)
    monkeypatch.setattr(parallel, "_blas_threads", lambda: 3)
    assert (alone["size"] > 1).sum() > 1
    pd.testing.assert_frame_equal(model.fit().discoveries(), alone)


def test_a_core_of_unlike_columns_is_marked(monkeypatch):
    data = make_sparse(200, 300, coef=[0, 0.5], rho=0.98)
    results = hdscore.ols("y ~ .", data).fit()
    ((purity, core),) = results.discoveries()[["purity", "core"]].to_numpy()
    assert len(core) > 1 and purity == pytest.approx(data[core].corr().min(axis=None))
    for least in (purity - 0.01, purity + 0.01):
        monkeypatch.setattr(constants, "LEAST_PURITY", least)
        assert ("weakly correlated" in results.discoveries().note[0]) == (least > purity)


def test_no_set_spans_two_groups():
    data = with_twins(d=220)
    results, by = hdscore.ols("y ~ .", data).fit(), dict.fromkeys(data.columns, 1)
    assert sorted(results.discoveries(by=pd.Series(by)).members[0]) == ["a", "b", "x1"]
    # Twins in two groups hide each other, and neither group can claim the effect.
    assert results.discoveries(by=by | {"a": 2, "b": 2}).empty
    with pytest.raises(hdscore.OptionError, match="names none of the model's columns"):
        results.discoveries(by={0: 1})
    with pytest.raises(hdscore.OptionError, match="must map"):
        results.discoveries(by=[1] * 222)
    with pytest.raises(hdscore.OptionError, match="fdr"):
        results.discoveries(control="bh")


@pytest.mark.parametrize(("carriers", "note"), [(2, "It rests on two rows: "), (12, "")])
def test_a_finding_on_two_rows_is_marked(carriers, note):
    data = make_sparse(200, 250, "poisson", coef=[0]).set_axis([f"r{k}" for k in range(200)])
    data["x1"] = 1.0 * (np.arange(200) < carriers)
    data["y"] += 15 * data.x1
    found = hdscore.poisson("y ~ .", data).fit().discoveries().set_index("lead").note["x1"]
    assert found.startswith(note) and ("'r0'" in found) == bool(found) == bool(note)


def test_a_weighted_row_that_carries_a_finding_keeps_its_label():
    # A sandwich for classes repeats the rows by their frequencies.
    data = with_twins("mnlogit", d=20).set_axis([f"r{k}" for k in range(200)])
    results = hdscore.mnlogit("y ~ .", data, freq_weights=np.full(200, 2)).fit(cov_type="HC0")
    found = results._sets(0.05)[0]
    found = found._replace(core=found.core._replace(rows=np.array([398, 399])))
    assert "It rests on one row: 'r199'." in sets_table(results._analysis, [found], 0.05).note[0]


def test_an_empty_result_explains_itself():
    results = hdscore.ols("y ~ .", make_sparse(100, 150, coef=[0])).fit()
    empty = pickle.loads(pickle.dumps(results.discoveries()))
    assert empty.empty and "no column is significant" in words(empty)
    assert "Found at 0.05: nothing" in str(results.summary())


def test_the_summary_of_a_screen_leads_with_its_findings():
    summary = hdscore.ols("y ~ .", with_twins(d=220)).fit().summary()
    for page in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert page.index("in a set of 3") < page.index("std err")
    assert not {"x1", "a", "b"} & {row[0] for row in summary.tables[1].data}


def test_marginal_least_squares_is_one_regression_a_column():
    data = make_sparse(150, 200, coef=[0.5, 0.5]).assign(copy=lambda f: f.x1)
    table = hdscore.ols("y ~ .", data).fit(unpenalized="x2").marginal()
    for name in ("x1", "copy", "x3", "x50"):
        theirs = sm.OLS(data.y, sm.add_constant(data[[name, "x2"]])).fit()
        expected = [theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues]
        expected = [part[name] for part in expected] + list(theirs.conf_int().loc[name])
        assert list(table.loc[name, :"conf_high"]) == pytest.approx(expected, rel=1e-5)


def test_marginal_logit_is_raos_test_beside_the_usual_estimate():
    data = make_sparse(300, 350, "binomial")
    table = hdscore.logit("y ~ .", data).fit().marginal()
    null = sm.GLM(data.y, np.ones(300), sm.families.Binomial()).fit()
    for name in ("x1", "x4", "x50"):
        theirs = sm.Logit(data.y, sm.add_constant(data[name])).fit(disp=0)
        rao = np.sqrt(null.score_test(exog_extra=data[[name]].to_numpy())[0]).item()
        assert abs(table.statistic[name]) == pytest.approx(rao, rel=0.03)
        assert table.estimate[name] == pytest.approx(theirs.params[name], abs=theirs.bse[name] / 3)


@pytest.mark.parametrize("family", FAMILIES)
def test_marginal_tests_hold_beside_other_effects(family):
    data = make_sparse(200, 300, family, coef=[0.9, 0.9], rho=0.0)
    pvalues = model_of(data, family).fit().marginal().p_value
    real = pvalues.index.str.match(r"x[12]\b")
    assert_valid(pvalues[~real] < 0.05, 0.05, pvalues[real] < 0.05, 0.5)


def test_the_manhattan_plot_takes_positions_and_ignores_a_forced_column():
    pyplot = pytest.importorskip("matplotlib.pyplot", reason="matplotlib is an optional extra")
    data = with_twins(d=220)
    data = data.assign(y=data.y + 30 * data.x9)
    results = hdscore.ols("y ~ .", data).fit(list(data.columns[1:]), unpenalized="x9")
    genome = pd.DataFrame(
        {"group": ["10", "X", "2"] * 74, "position": range(222)}, data.columns[1:]
    )
    ax = results.plot_pvalues("manhattan", positions=genome)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "10", "X"]
    assert 10 < ax.get_ylim()[1] < 100 < -np.log10(results.pvalues["x9"] + 1e-300)
    assert len(ax.collections[-1].get_offsets()) == len(results.discoveries().core.iloc[-1])
    (bars,) = results.plot_discoveries().child_axes
    assert sum(bar.get_width() for bar in bars.patches) == pytest.approx(2, abs=0.03)
    with pytest.raises(hdscore.OptionError, match="'group' and 'position'"):
        results.plot_pvalues("manhattan", positions=genome.group)
    pyplot.close("all")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_an_annotated_matrix_is_read_with_its_observations(form):
    data = make_sparse(80, 100).rename(index="cell{}".format)
    genes = data.drop(columns="y")
    annotated = SimpleNamespace(X=form(genes.to_numpy()), obs=data[["y"]], var_names=genes.columns)
    expected = hdscore.ols("y ~ .", data).fit()
    assert_same(expected, hdscore.ols("y ~ .", annotated).fit())
    assert_same(expected, hdscore.Model(annotated.obs.y, annotated).fit())


def test_a_summary_does_not_deny_a_column_that_passes_holms_correction():
    data = make_sparse(200, 4, coef=[0], rho=0.0)
    data = data.assign(x2=data.x1 + data.x2 / 20, y=data.y + data.x2)  # they matter only together
    summary = words(hdscore.ols("y ~ x1 + x2", data).fit().summary())
    assert "Does any column matter? Yes: Holm's correction finds 'x1', 'x2'" in summary
    kept = hdscore.ols("y ~ .", make_sparse(200, 4, coef=[1], rho=0.0)).fit(unpenalized="x1")
    assert "Does any further column matter, beside the 1 always included?" in words(kept.summary())


def test_a_set_of_most_columns_is_diffuse_signal():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(100, 1))
    data = pd.DataFrame(common + rng.normal(size=(100, 200)) / 10).add_prefix("x")
    results = hdscore.ols("y ~ .", data.assign(y=common[:, 0] + rng.normal(size=100))).fit()
    summary = words(results.summary())
    assert "Diffuse signal in a set of" in summary and "likely" not in summary.lower()
    assert "diffuse" in results.discoveries().note[0]
