"""Error rates: far tails, weak confounders, hidden batches and sets."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hdscore import constants, each_outcome
from hdscore.outcomes.report import ControlsSelected
from tests.outcomes.helpers import outcomes, rows

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def arms(exposed, n):
    return pd.DataFrame({"d": 1 * (np.arange(n) < exposed)})


@pytest.mark.parametrize(("exposed", "n"), [(6, 80), (3, 12)])
def test_far_tails_hold_for_skewed_outcomes(exposed, n):
    # Of 20,000 true nulls, 4 should pass 2e-4, and more than 11 do so once in a thousand.
    rng = np.random.default_rng(0)
    Y = rng.lognormal(0, 1.0, (n, 20_000)) * rng.lognormal(0, 1.0, 20_000)
    model = each_outcome(Y, "~ d", arms(exposed, n))
    assert (model.test("d").pvalues < 2e-4).sum() <= 11
    assert (model.test("d", tails="normal").pvalues < 2e-4).sum() > 11


def test_normal_outcomes_keep_their_power():
    Y = outcomes(data := arms(8, 40), 2000, effect=0)
    Y.iloc[:8, :200] += 1.5 * Y.iloc[:, :200].std()
    model = each_outcome(Y, "~ d", data)
    ours, plain = (
        model.test("d", tails=k).adjusted_pvalues("fdr_bh") < 0.05 for k in ("auto", "normal")
    )
    assert ours[:200].mean() > plain[:200].mean() - 0.03 > 0.5


@pytest.mark.parametrize("family", ["binomial", "poisson", "negbin"])
def test_the_other_families_hold_their_level(family):
    Y = outcomes(data := rows(40), 2000, family, effect=0)
    rate = (each_outcome(Y, "~ d + age + site", data, family).test("d").pvalues < 0.05).mean()
    assert 0.025 < rate < 0.065  # the Monte Carlo error is 0.005


def confounded(count, effect, share, n=150, d=300, m=400):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    pull = effect * X[:, :count].sum(axis=1)
    data = pd.DataFrame(X).add_prefix("x").assign(d=pull + rng.normal(size=n))
    Y = np.outer(pull, np.arange(m) < share * m) + rng.normal(size=(n, m))
    return Y, data


def test_weak_confounders_of_many_outcomes_are_found_by_pooling(monkeypatch):
    Y, data = confounded(12, 0.18, 1.0)
    model = each_outcome(Y, "~ d + .", data)
    assert (model.test("d").pvalues < 0.05).mean() < 0.09
    monkeypatch.setattr(constants, "FEWEST_POOLED", np.inf)
    assert (model.test("d").pvalues < 0.05).mean() > 0.12
    assert (model.test("d", method="dense").pvalues < 0.05).mean() < 0.09


def test_each_outcome_is_fitted_on_the_controls_that_it_selects():
    Y, data = confounded(0, 0.0, 0.0, m=10)
    Y += 2 * data.iloc[:, 10:20].to_numpy() + 2 * data[["d"]].to_numpy()
    found = each_outcome(Y, "~ d + .", data).test("d", tails="normal", moderate=False)
    plain = np.flatnonzero(found.diagnostics().selected_size == 1)
    assert len(plain) > 6 and "by forward selection of 0 columns" in found.methods()
    for j in plain:
        columns = np.column_stack([data.d, data.iloc[:, 10 + j], np.ones(150)])
        assert found.params.iloc[j] == pytest.approx(np.linalg.lstsq(columns, Y[:, j])[0][0])


def test_a_level_keeps_its_reference_among_many_controls():
    Y, data = confounded(0, 0.0, 0.0, n=24, d=50, m=5)
    found = each_outcome(Y, "~ .", data.assign(site=list("abcdefgh") * 3)).test("site[T.b]")
    assert found._record[ControlsSelected].kept == 6  # the other levels


@pytest.mark.parametrize("family", ["binomial", "negbin"])
def test_other_families_select_too(family):
    Y, data = confounded(2, 0.8, 1.0, m=150)
    Y = Y > 0 if family == "binomial" else np.random.default_rng(1).poisson(np.exp(1 + Y / 2))
    assert (each_outcome(Y, "~ d + .", data, family).test("d").pvalues < 0.05).mean() < 0.11
    assert (each_outcome(Y, "~ d", data, family).test("d").pvalues < 0.05).mean() > 0.8


@pytest.mark.parametrize("hidden", ["auto", 2])
def test_hidden_batches_are_adjusted_for(hidden):
    rng, data = np.random.default_rng(0), arms(20, 40)
    batches = rng.normal(size=(40, 2)) + data[["d"]].to_numpy()
    Y = batches @ rng.normal(size=(2, 1000)) + rng.normal(size=(40, 1000))
    Y[:20, :100] += 2
    found = each_outcome(Y, "~ d", data, hidden=hidden).test("d")
    plain = each_outcome(Y, "~ d", data).test("d")
    assert found.hidden_factors.shape[1] == 2 and found.inflation < 1.4 < 3 < plain.inflation
    assert f"{plain.inflation:.2f} before that, and {found.inflation:.2f} after" in found.methods()
    claimed = found.adjusted_pvalues("fdr_bh") < 0.05
    assert claimed[:100].sum() > 85 and claimed[100:].sum() < 13
    noise = each_outcome(rng.normal(size=Y.shape), "~ d", data, hidden="auto").test("d")
    assert noise.hidden_factors.shape[1] == 0


def test_a_set_has_the_pvalue_of_random_rotations():
    rng, data = np.random.default_rng(0), arms(6, 12)
    Y = rng.normal(size=(12, 8)) + rng.normal(size=(12, 1)) + 0.7 * data[["d"]].to_numpy()
    found = each_outcome(Y, "~ d", data).test("d", tails="normal", moderate=False)
    names = list(found.params.index)
    table = found.test_sets({"all": names, "one": ["y1", "absent"], "none": ["absent"]})
    assert table.p_value["one"] == pytest.approx(found.pvalues["y1"], rel=1e-4)
    assert table["size"].tolist() == [8, 1, 0] and table.attrs["missing"] == ["absent"]
    directions = stats.zscore(np.column_stack([data.d, rng.normal(size=(12, 20_000))]))
    sums = np.sum((stats.zscore(Y).T @ directions) ** 2, axis=0)
    assert table.p_value["all"] == pytest.approx(np.mean(sums >= sums[0]), abs=0.01)
    assert np.allclose(np.diag(found.cov_params()), found.bse**2)
