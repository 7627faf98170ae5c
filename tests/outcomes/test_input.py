"""Every container of outcomes, their messy cases, the refusals, the workers and the reports."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import hdscore
from hdscore import each_outcome
from hdscore.report.bibliography import ARTICLES
from tests.outcomes.helpers import outcomes, rows
from tests.support import words

DATA = rows()[["d", "age", "site"]]
Y = outcomes(DATA)
COUNTS = outcomes(DATA, family="poisson")


def pvalues(given, data=DATA, **options):
    return each_outcome(given, "~ .", data).test("d", **options).pvalues.to_numpy()


@pytest.mark.parametrize(
    ("given", "data"),
    [
        (Y.to_numpy(), DATA),
        (Y.to_numpy().tolist(), DATA),
        (Y.iloc[::-1], DATA),
        (Y.astype("Float64"), DATA),
        (pd.concat({"gene": Y}, axis=1), DATA),
        (Y.astype(object), DATA.to_dict("list")),
        (Y.to_dict("series"), DATA),
        (sparse.csr_matrix(Y), DATA),
        (sparse.coo_array(Y), DATA),
        ("g?", DATA.join(Y)),
        (list(Y), DATA.join(Y).to_dict("list")),
        (Y, DATA.join(Y)),  # the dot does not stand for the outcomes
    ],
)
def test_containers_agree(given, data):
    np.testing.assert_allclose(pvalues(given, data), pvalues(Y))


def test_anndata_and_polars():
    anndata, polars = pytest.importorskip("anndata"), pytest.importorskip("polars")
    cells = anndata.AnnData(sparse.csr_matrix(Y), DATA, pd.DataFrame(index=Y.columns))
    found = each_outcome(cells, "~ .").test("d").pvalues
    assert list(found.index) == list(Y)
    for other in (found, pvalues(polars.from_pandas(Y), polars.from_pandas(DATA))):
        np.testing.assert_allclose(other, pvalues(Y))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (Y.T, "wrong way round"),
        (Y.to_numpy().T, "wrong way round"),
        (Y.to_numpy()[1:], "59 rows, and the data 60"),
        (Y.iloc[1:], "no row with the data's labels 's0'"),
        (Y.reset_index(drop=True), r"to_numpy\(\)"),
        (Y.rename({"s1": "s0"}), "'s0' are repeated"),
        (Y.assign(g1="high"), "'g1' must hold real numbers"),
        (Y.assign(g1=-np.inf), "'g1' holds -inf"),
        (Y * 0, "not estimable in any outcome"),
        (Y[[]], "no outcomes"),
        (None, "real numbers|1 rows"),
        ("h*", "matches no column"),
        (["d"], "among the outcomes"),
        ("g1 ~ d", "outcomes come first"),
    ],
)
def test_bad_outcomes_are_refused(given, words):
    with pytest.raises(hdscore.HDScoreError, match=words):
        each_outcome(given, "~ d", DATA).test("d")


@pytest.mark.parametrize(
    ("model", "test", "words"),
    [
        ({"formula": "y ~ d"}, {}, "Write '~ d'"),
        ({"family": "cox"}, {}, "does not fit the cox"),
        ({"family": "binomial"}, {}, "not binary"),
        ({"family": "negbin"}, {}, "not a count"),
        ({"missing": "impute"}, {}, "impute"),
        ({"missing": "raise", "outcomes": Y.mask(Y > 2)}, {}, "missing in the outcomes"),
        ({"strata": "site"}, {}, "strata does not apply"),
        ({"exposure": "auto"}, {}, "exposure does not apply"),
        ({"outcomes": COUNTS, "family": "poisson", "offset": DATA.age * 9}, {}, "exposure="),
        ({"hidden": -1}, {}, "hidden=-1"),
        ({"hidden": 2}, {}, "10 outcomes"),
        ({"formula": "~ d + I(2 * d)"}, {}, "duplicate"),
        ({"formula": "~ d + I(d + age) + age"}, {}, "cannot be told from"),
        (
            {"data": DATA[:3], "outcomes": Y[:3], "formula": "~ age + site"},
            {"target": "age"},
            "too few",
        ),
        ({}, {"target": "e"}, "matches 'e'"),
        ({}, {"hidden": 2}, "belongs to the model"),
        ({}, {"lam": 0.1}, "lam=0"),
        ({}, {"penalty": "mcp"}, "no option 'penalty'"),
        ({}, {"tails": "wild"}, "smaller p-values"),
        ({}, {"cov_type": "HC1", "trend": True}, "robust standard errors"),
        ({}, {"target": "site", "alternative": "less"}, "always two-sided"),
    ],
)
def test_bad_options_are_refused(model, test, words):
    with pytest.raises(hdscore.HDScoreError, match=words):
        given = {"outcomes": Y, "formula": "~ d + site", "data": DATA} | model
        each_outcome(**given).test(**{"target": "d"} | test)


def test_nothing_is_dropped_in_silence():
    odd = Y.assign(flat=2.0, empty=np.nan, one_arm=Y.g0.where(DATA.d == 1), made=DATA.age / 3)
    data = DATA.assign(age=DATA.age.mask(DATA.index == "s5")).drop("s7")
    with pytest.warns(hdscore.DataWarning) as caught:
        found = each_outcome(odd, "~ d + age", data).test("d")
    said = " ".join(str(warning.message) for warning in caught)
    assert all(repr(name) in said for name in ["s7", "flat", "empty", "one_arm", "made"])
    table = found.tidy()
    assert list(table.index) == list(odd) and "1 row with missing values" in found.methods()
    assert table.p_value.isna().equals(table.not_estimable != "")
    kept = each_outcome(Y.drop(["s5", "s7"]), "~ d + age", DATA.drop(["s5", "s7"])).test("d")
    np.testing.assert_allclose(table.p_adjusted[:5], kept.adjusted_pvalues("fdr_bh"))
    assert "n/e" in str(found)


def test_a_small_matrix_is_copied_and_a_mapped_one_is_watched(tmp_path):
    values = Y.to_numpy(copy=True)
    model = each_outcome(values, "~ .", DATA)
    np.save(tmp_path / "y.npy", np.tile(values, 400))
    values[:] = 0
    np.testing.assert_allclose(model.test("d").pvalues, pvalues(Y))
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r+")
    found = each_outcome(mapped[:, 5:10], "~ .", DATA).test("d")
    assert len(pickle.dumps(each_outcome(mapped, "~ .", DATA))) < mapped.nbytes / 10
    np.testing.assert_allclose(pickle.loads(pickle.dumps(found)).tidy(), model.test("d").tidy())
    mapped[0, 6] += 1
    with pytest.raises(hdscore.DataError, match="'y2' has changed"):
        found.conf_int()


def test_threads_change_no_number_and_show_their_progress(capsys):
    many = outcomes(DATA, 5000)
    assert np.array_equal(pvalues(many, n_jobs=2, progress=True), pvalues(many, n_jobs=1))
    assert "outcome/s" in capsys.readouterr().err


@pytest.mark.thorough
def test_dask_changes_no_number(tmp_path):
    distributed = pytest.importorskip("distributed", reason="dask is an optional extra")
    np.save(tmp_path / "y.npy", outcomes(DATA, 5000))
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    local = {"processes": False, "protocol": "inproc", "dashboard_address": None}
    with distributed.Client(n_workers=1, **local), joblib.parallel_config("dask"):
        found = each_outcome(mapped, "~ .", DATA).test("d").tidy()
    assert found.equals(each_outcome(mapped, "~ .", DATA).test("d").tidy())


@pytest.mark.parametrize(("batches", "capped"), [(2, False), (12, True)])
def test_a_report_says_when_the_hidden_factors_reach_their_limit(batches, capped):
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(20, batches)) @ rng.normal(size=(batches, 600))
    Y += rng.normal(size=Y.shape) / 4
    found = each_outcome(Y, "~ d", {"d": np.arange(20) % 2}, hidden="auto").test("d")
    assert found.hidden_factors.shape[1] == min(batches, 6)
    assert ("stopped at its limit" in words(found)) == capped


def test_no_label_of_a_volcano_covers_another():
    pytest.importorskip("matplotlib")
    rng, d = np.random.default_rng(0), np.arange(200) % 2
    Y = pd.DataFrame(rng.normal(size=(200, 100)) + np.outer(d, np.arange(100) < 15))
    ax = each_outcome(Y.add_prefix("ENSG0000012"), "~ d", {"d": d}).test("d").plot_volcano()
    boxes = [label.get_window_extent().shrunk(1, 0.8) for label in ax.texts]
    assert len(boxes) > 3 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_the_reports():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    many = outcomes(DATA, 200, "negbin", effect=0)
    many["g7"] *= 1 + 9 * DATA.d
    model = each_outcome(many, "~ d + site", DATA, "negbin", hidden=1, exposure="auto")
    found = model.test("d")
    found.test_sets({"one": ["g7"]})
    text, listed = found.methods().split("\n\nReferences\n")
    assert listed.splitlines() == [str(k) for k in ARTICLES if k.is_cited(text)]
    assert all(name in listed for name in ("Anders", "Langsrud", "Lund", "Smyth, G. K. (", "Zhao"))
    assert "Inflation Before" in str(found) and "finds 1 of 200" in str(found)
    assert found.tidy().rate_ratio["g7"] == pytest.approx(10, rel=0.3)
    assert found.hidden_factors.index.equals(DATA.index)
    assert [label.get_text() for label in found.plot_volcano().texts] == ["g7"]
    assert len(found.plot_qq().collections[-1].get_offsets()) == 200
    joint = model.test("site")
    assert list(joint.tidy())[1:] == ["estimate site[T.c]", "statistic", "p_value", "p_adjusted"]
    assert "P>F" in str(joint)
    with pytest.raises(hdscore.OptionError, match="one coefficient"):
        joint.conf_int()
    pyplot.close("all")
