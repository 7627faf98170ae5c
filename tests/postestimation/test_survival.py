"""Tests of proportional hazards and survival curves, against R and against plain transcriptions."""

import io
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chi2, f

import hdscore
from benchmarks.sets.susie import installed
from hdscore.datasets import make_sparse
from tests.support import CLASSICAL, assert_valid, shared_data, words

TIMES = [0.0, 1.0, 2.5, 4.0]


def cohort(n=120, seed=0):
    """Tied times, late entry, strata, weights, a factor, an offset and a competing event."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(3, 2, n), "z": rng.normal(size=n)})
    data["g"], data["site"] = rng.choice(list("abc"), n), rng.choice(["north", "south"], n)
    data["o"], data["w"] = rng.normal(0, 0.3, n), rng.uniform(0.5, 2, n)
    data["count"] = rng.integers(1, 4, n)
    data["time"] = np.ceil(20 * rng.exponential(np.exp(0.6 - 0.2 * data.x + 0.5 * data.z))) / 4
    data["entry"] = np.floor(4 * data.time * rng.uniform(-1, 0.9, n).clip(0)) / 4
    data["status"] = rng.choice([0, 1, 1, 1, 2], n)
    return data.assign(event=1 * (data.status == 1))


def in_pieces(data):
    """Each row cut at half its time."""
    middle = (data.entry + data.time) / 2
    return pd.concat(
        [data.assign(time=middle, event=0), data.assign(entry=middle)], ignore_index=True
    )


def crossing(n=300, d=400, seed=0):
    """The effect of the arm is 1.2 at first, and −1.2 later."""
    data, rng = make_sparse(n, d, "cox", seed), np.random.default_rng(seed)
    arm, needed = rng.integers(2, size=n), rng.exponential(size=n)
    early, late = np.exp(1.2 * arm), np.exp(-1.2 * arm)
    time = np.where(needed < 0.3 * early, needed / early, 0.3 + (needed - 0.3 * early) / late)
    return data.assign(arm=arm, y=time, event=1)


# Our formula and keywords, and what coxph takes after its formula
CASES = {
    "plain": ("Surv(time, event) ~ g + x + z", {}, "data = d"),
    "breslow": ("Surv(time, event) ~ g + x + z", {"ties": "breslow"}, "data = d, ties = 'breslow'"),
    "strata": ("Surv(time, event) ~ g + x + z + strata(site)", {}, "data = d"),
    "weights": (
        "Surv(time, event) ~ g + x + z",
        {"var_weights": "w"},
        "data = d, weights = w, robust = FALSE",
    ),
    "counts": ("Surv(time, event) ~ g + x + z", {"freq_weights": "count"}, "data = repeated"),
    "offset": ("Surv(time, event) ~ g + x + z + x:z + offset(o)", {}, "data = d"),
    "entry": ("Surv(entry, time, event) ~ g + x + z + strata(site)", {}, "data = d"),
    "pieces": ("Surv(entry, time, event) ~ g + x + z", {}, "data = pieces"),
}
TRANSFORMS = ["km", "rank", "identity", "log"]
_SCRIPT = """
suppressMessages({library(survival); library(cmprsk)})
both <- read.csv("stdin"); d <- both[both$whole == 1, ]; pieces <- both[both$whole == 0, ]
repeated <- d[rep(seq_len(nrow(d)), d$count), ]; times <- c(0, 1, 2.5, 4)
say <- function(name, values) cat(name, format(as.numeric(values), digits = 14), "\\n")
curves <- function(fit, ...) sapply(1:4, function(k)
  summary(survfit(fit, newdata = d[k, ], ...), times = times, extend = TRUE)$surv)
ask <- function(name, fit) {
  for (k in c("km", "rank", "identity", "log")) say(paste0(name, "-", k), cox.zph(fit, k)$table)
  say(paste0(name, "-curves"), curves(fit))
  say(paste0(name, "-later"), curves(fit, start.time = 0.6))
  z <- cox.zph(fit, terms = FALSE); say(paste0(name, "-residuals"), sort(z$y[, "x"]))
}
risks <- crr(d$time, d$status, d[c("x", "z")], gtol = 1e-12)
found <- predict(risks, as.matrix(d[1:4, c("x", "z")]))
say("finegray", rbind(0, found[, -1])[findInterval(times, found[, 1]) + 1, ])
"""


@pytest.fixture(scope="module")
def in_r():
    if not installed("cmprsk"):
        pytest.skip("R or its package cmprsk is not installed")
    asked = [f"ask('{k}', coxph({formula}, {rest}))" for k, (formula, _, rest) in CASES.items()]
    both = pd.concat([cohort().assign(whole=1), in_pieces(cohort()).assign(whole=0)])
    command = ["Rscript", "-e", _SCRIPT, "-e", "\n".join(asked)]
    done = subprocess.run(command, input=both.to_csv(), capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr
    return {line.split()[0]: np.array(line.split()[1:], float) for line in io.StringIO(done.stdout)}


def classical(case):
    formula, keywords, _ = CASES[case]
    data = in_pieces(cohort()) if case == "pieces" else cohort()
    return hdscore.cox(formula, data, **keywords).fit(**CLASSICAL)


@pytest.mark.filterwarnings("ignore:var_weights look like")
@pytest.mark.parametrize("case", CASES)
def test_the_classical_fit_equals_cox_zph_and_survfit(in_r, case):
    results, new = classical(case), cohort()[:4]
    for transform in TRANSFORMS:
        table = results.test_proportional_hazards(transform)
        assert_allclose(table.to_numpy().T.ravel(), in_r[f"{case}-{transform}"], rtol=1e-5)
    for name, start in {"curves": None, "later": 0.6}.items():
        ours = results.predict_survival(new, TIMES, start=start)
        assert_allclose(ours.to_numpy().ravel(), in_r[f"{case}-{name}"], rtol=1e-6)


@pytest.mark.parametrize("case", ["plain", "entry"])
def test_the_plotted_residuals_equal_those_of_r(in_r, case):
    pyplot = pytest.importorskip("matplotlib.pyplot", reason="matplotlib is an optional extra")
    points = classical(case).plot_proportional_hazards("x").collections[0].get_offsets()
    pyplot.close("all")
    assert_allclose(np.sort(points[:, 1]), in_r[f"{case}-residuals"], atol=1e-6)


def test_the_cumulative_incidence_equals_cmprsk(in_r):
    results = hdscore.finegray("Surv(time, status) ~ x + z", cohort()).fit(**CLASSICAL)
    found = results.predict_survival(cohort()[:4], TIMES)
    assert_allclose(found.to_numpy().ravel(), in_r["finegray"], atol=1e-7)
    assert "cumulative incidences of cause 1" in words(found)


def test_the_clinical_model_of_the_breast_cancer_cohort_fails():
    formula = "Surv(time, event) ~ Diam + N + ER + Grade + Age"
    results = hdscore.cox(formula, shared_data("nki70.csv.gz")).fit(**CLASSICAL)
    table = results.test_proportional_hazards()
    assert table.statistic[["Age", "Global"]].round(2).tolist() == [4.54, 25.06]
    assert table.df["Global"] == 6 and "not proportional" in words(results.summary())


@pytest.mark.parametrize("groups", [None, "cluster"])
def test_a_target_outside_the_selection_has_the_transcribed_score_test(groups):
    data = make_sparse(80, 100, "cox", 3).assign(cluster=np.arange(80) // 2)
    results = hdscore.cox("Surv(y, event) ~ . - cluster", data, groups=groups).fit("x50")
    assert results.selected and "x50" not in results.selected
    risks, X = results.predict().to_numpy(), data[[*results.selected, "x50"]].to_numpy()
    information, rows = 0.0, np.zeros((80, X.shape[1] + 1))
    for i in np.flatnonzero(data.event):
        columns = np.column_stack([X, X[:, -1] * data.y[i]])
        chances = risks * (data.y >= data.y[i]).to_numpy()
        chances /= chances.sum()
        gaps = columns - chances @ columns
        information += gaps.T @ (chances[:, None] * gaps)
        rows += ((np.arange(80) == i) - chances)[:, None] * gaps
    along = np.linalg.inv(information)[-1]
    scores = (rows @ along).reshape(40, 2).sum(axis=1)
    expected = scores.sum() ** 2 / (scores @ scores if groups else along[-1])
    table = results.test_proportional_hazards("identity")
    pvalue = chi2.sf(expected, 1) if groups else f.sf(expected, 1, results._estimates.df)
    assert_allclose(table, 2 * [[expected, 1, pvalue]], rtol=1e-6)


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.floats(0.01, 100), st.sampled_from(["Sum", "Helmert"]))
def test_no_coding_unit_order_or_cut_changes_the_answers(seed, unit, coding):
    data = cohort(60, seed)
    other = in_pieces(data).sample(frac=1, random_state=seed)
    other = other.assign(x=unit * other.x + 5, entry=unit * other.entry, time=unit * other.time)
    first, second = (
        hdscore.cox(f"Surv(entry, time, event) ~ x + {g}", rows, strata="site").fit(**CLASSICAL)
        for g, rows in [("g", data), (f"C(g, {coding})", other)]
    )
    assert_allclose(first.test_proportional_hazards(), second.test_proportional_hazards(), 1e-4)
    curves = first.predict_survival(data[:5])
    assert_allclose(curves, second.predict_survival(other.loc[range(5)]), atol=1e-6)
    assert (
        np.all(np.diff(curves) <= 0) and curves.min(axis=None) >= 0 and curves.max(axis=None) <= 1
    )


@pytest.mark.thorough
def test_the_size_holds_after_selection_and_a_change_is_found():
    def pvalue(data, name):
        results = hdscore.cox("Surv(y, event) ~ .", data).fit(name, method="sparse", tails="normal")
        return results.test_proportional_hazards().p_value[name]

    false = [pvalue(make_sparse(100, 120, "cox", seed), "x1") < 0.05 for seed in range(80)]
    found = [pvalue(crossing(100, 120, seed), "arm") < 0.05 for seed in range(10)]
    assert_valid(false, 0.05, found, 0.8)


def test_a_report_notes_a_gross_failure_of_its_target_alone():
    data = crossing()
    model = hdscore.cox("Surv(y, event) ~ .", data.assign(arm=data.arm.map({0: "a", 1: "b"})))
    report = words(model.test("arm", method="sparse"))
    assert "not proportional for 'arm[T.b]'" in report and "Surv(start, stop, event)" in report
    early, late = map(float, re.search(r"from about (\S+) at time \S+ to (\S+)", report).groups())
    assert early > 0.5 and late < -0.5
    assert "not proportional for 'arm[T.b]'" in words(model.test(["arm", "x9"]))
    assert "proportional" not in words(model.test("x9", method="sparse"))


def test_a_slight_change_in_a_large_cohort_is_found_but_not_noted():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    data = pd.DataFrame({"x": x, "time": rng.exponential(size=len(x)) ** np.exp(0.04 * x)})
    results = hdscore.cox("Surv(time, time > 0) ~ x", data).fit()
    assert results.test_proportional_hazards().p_value["x"] < 0.001
    assert "proportional" not in words(results.test("x"))


def test_a_screen_gets_a_row_for_each_term_and_bonferroni_s_global_test():
    data = crossing(150, 200)
    results = hdscore.cox("Surv(y, event) ~ .", data).fit()
    table = results.test_proportional_hazards()
    assert len(table) == 202 and table.p_value.iloc[:-1].idxmin() == "arm"
    assert table.p_value["Global"] == pytest.approx(201 * table.p_value["arm"])
    alone = hdscore.cox("Surv(y, event) ~ .", data).fit("x7", method="sparse")
    assert_allclose(alone.test_proportional_hazards().loc["x7"], table.loc["x7"])
    assert "Bonferroni" in results.methods() and "Grambsch, P. M." in results.methods()


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_a_term_without_a_test_is_named():
    data = cohort().assign(north=lambda rows: 1.0 * (rows.site == "north"))
    results = hdscore.cox("Surv(time, event) ~ x + north", data, strata="site").fit()
    table = results.test_proportional_hazards()
    assert table.df.tolist() == [1, 0, 1] and "not estimable for 'north'" in words(table)
    once = hdscore.cox("Surv(time, time == 1) ~ x", data).fit().test_proportional_hazards()
    assert once.p_value.isna().all() and "two or more times" in words(once)


def test_imputed_values_are_pooled():
    data = crossing(150, 5)
    holed = data.assign(x2=data.x2.mask(data.index % 10 == 0))
    whole, pooled = (
        hdscore.cox("Surv(y, event) ~ .", rows, missing="impute").fit() for rows in (data, holed)
    )
    tables = [fit.test_proportional_hazards() for fit in (whole, pooled)]
    assert tables[1].statistic["arm"] == pytest.approx(tables[0].statistic["arm"], rel=0.1)
    assert tables[1].df.equals(tables[0].df)
    assert_allclose(
        *(fit.predict_survival(data[:3], [0.1, 1]) for fit in (whole, pooled)), atol=0.03
    )


def test_curves_after_selection_give_the_martingale_residuals():
    data = make_sparse(150, 200, "cox").assign(site=np.arange(150) % 2, ward=np.arange(150) % 3)
    data["x1"] += 3 * data.site
    results = hdscore.cox("Surv(y, event) ~ . + strata(site, ward)", data).fit(
        "x1", method="sparse"
    )
    curves = results.predict_survival(data)
    assert_allclose(curves, results.predict_survival(), atol=1e-9)
    reached = [curves.loc[k, : data.y[k]].to_numpy().min(initial=1) for k in data.index]
    assert_allclose(data.event + np.log(reached), results.resid, atol=1e-8)


def test_strata_that_were_an_array_must_be_given():
    data, formula = cohort(), "Surv(time, event) ~ x"
    results = hdscore.cox(formula, data, strata=data.site.to_numpy()).fit()
    with pytest.raises(hdscore.OptionError, match="Pass strata="):
        results.predict_survival(data[:3], 1)
    expected = hdscore.cox(formula, data, strata="site").fit().predict_survival(data[:3], 1)
    assert_allclose(results.predict_survival(data[:3], 1, strata=data.site[:3]), expected)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit, new: fit.predict_survival(new.assign(site="east"), 1), "'site' has levels"),
        (lambda fit, new: fit.predict_survival(new.drop(columns="site"), 1), "site"),
        (lambda fit, new: fit.predict_survival(new.assign(site=None), 1), "its stratum"),
        (lambda fit, new: fit.predict_survival(new, [1, np.nan]), "times must be"),
        (lambda fit, new: fit.predict_survival(new, "5 years"), "times must be"),
        (lambda fit, new: fit.predict_survival(new, []), "times must be"),
        (lambda fit, new: fit.predict_survival(new, 1, start=1e4), "Follow-up ends"),
        (lambda fit, new: fit.predict_survival(new, 1, start="entry"), "one time"),
        (lambda fit, new: fit.predict_survival(strata="site"), "belong to new rows"),
        (lambda fit, new: fit.test_proportional_hazards("sqrt"), "'km'"),
        (lambda fit, new: hdscore.ols("x ~ z", new).fit().predict_survival(), "survival models"),
        (
            lambda fit, new: hdscore.ols("x ~ z", new).fit().test_proportional_hazards(),
            "survival models",
        ),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(hdscore.HDScoreError, match=message):
        ask(classical("strata"), cohort()[:9])


def test_a_time_after_follow_up_is_warned_of():
    results, end = classical("plain"), cohort().time.max()
    with pytest.warns(hdscore.DataWarning, match="Follow-up ends"):
        found = results.predict_survival(cohort()[:2], [end, end + 1])
    assert found[end].equals(found[end + 1])


def test_the_pictures_show_the_tables():
    pyplot = pytest.importorskip("matplotlib.pyplot", reason="matplotlib is an optional extra")
    results, new = classical("entry"), cohort()[:2].set_axis(["_low", "$high"])
    ax = results.plot_survival(new, start=0.5)
    times, values = ax.lines[1].get_data()
    assert_allclose(values, results.predict_survival(new[1:], times, start=0.5).iloc[0])
    assert times[0] == 0.5 and times[-1] == cohort().query("site == @new.site.iloc[1]").time.max()
    assert [name.get_text() for name in ax.get_legend().get_texts()] == ["_low", "$high"]
    panels = results.plot_proportional_hazards()
    assert [panel.get_title().split(",")[0] for panel in panels] == list(results.params.index)
    with pytest.raises(hdscore.OptionError, match="axes for each"):
        results.plot_proportional_hazards(ax=ax)
    pyplot.close("all")
