"""i(), absorbed slopes and staggered adoption, beside pyfixest and dummies."""

import pickle

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hdscore
from hdscore import constants
from hdscore.datasets import make_sparse
from tests.support import CLASSICAL, words

EVENTS = "y ~ i(year, treated, ref=2004) + x1 | id + year"


def panel(family="gaussian", d=2, drop=30):
    data = make_sparse(400, d, family=family, coef=[0.5])
    data["id"], data["year"] = data.index // 8, 2000 + data.index % 8
    data["treated"] = 1 * (data.id < 25)
    return data.drop(np.random.default_rng(0).choice(400, drop, replace=False))


@pytest.mark.parametrize(
    "formula", [EVENTS, "y ~ i(year, ref=2001) + x1 | id", "y ~ i(year, x2) + x1 | id + year"]
)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("groups", [None, "id"])
def test_classical_event_studies_equal_pyfixest(formula, family, groups):
    data, fit = panel(family), pyfixest.feols if family == "gaussian" else pyfixest.fepois
    theirs = fit(formula, data, vcov={"CRV1": "id"} if groups else "iid")
    ours = hdscore.glm(formula, data, family, groups=groups).fit(**CLASSICAL)
    assert sorted(ours.params.index) == sorted(theirs.coef().index)
    assert_allclose(ours.params[theirs.coef().index], theirs.coef(), atol=1e-5)
    assert_allclose(ours.bse[theirs.coef().index], theirs.se(), rtol=1e-4)


def test_the_leads_are_tested_together_and_the_plot_marks_the_reference():
    data = panel()
    results = hdscore.ols(EVENTS, data).fit(**CLASSICAL)
    dummies = {f"d{k}": data.treated * (data.year == k) for k in range(2000, 2008) if k != 2004}
    theirs = smf.ols(
        f"y ~ {'+'.join(dummies)} + x1 + C(id) + C(year)", data.assign(**dummies)
    ).fit()
    assert results.test_leads().pvalue == pytest.approx(theirs.f_test(list(dummies)[:4]).pvalue)
    points, reference, *_ = results.plot_event_study().collections
    assert_allclose(points.get_offsets()[:, 1], results.params[:7])
    assert reference.get_offsets().tolist() == [[2004, 0]]
    again = pickle.loads(pickle.dumps(results))
    assert_allclose(again.predict(data[:9]), results.fittedvalues[:9])


def test_every_period_is_kept_in_wide_data():
    data = panel(d=500)
    results = hdscore.ols("y ~ i(year, treated, ref=2004) + . - treated | id + year", data).fit(
        "x1"
    )
    assert np.all(results.penalized_params.filter(like="year::") != 0)


def test_a_code_for_the_never_treated_is_a_second_reference():
    data = panel()
    data["since"] = np.where(data.treated, data.year - 2003 - data.id % 2, -1000.0)
    results = hdscore.ols("y ~ i(since, ref=[-1000, -1]) | id + year", data).fit()
    assert results.test_leads().names == ["since::-4", "since::-3", "since::-2"]
    assert "starts at different times" in words(results.summary())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ i(year, treated, ref=1999)", "reference 1999 of i"),
        ("y ~ i(year, id.astype(str))", "numeric or boolean"),
        ("y ~ x1 | id[C(year)]", "one numeric column"),
        ("y ~ x1 | id[[year]]", "only slopes"),
        ("y ~ x1", "no event study"),
        ("y ~ i(year, x1) + i(year, x2)", "Name one of the terms"),
        ("y ~ i(year, x1, ref=2000)", "no period before"),
    ],
)
def test_mistakes_are_explained(formula, message):
    with pytest.raises(hdscore.HDScoreError, match=message):
        hdscore.ols(formula, panel()).fit().test_leads()


def test_a_users_own_i_keeps_its_meaning():
    def i(values):
        return 2 * values

    assert hdscore.ols("y ~ i(x1)", panel()).exog_names == ["Intercept", "i(x1)"]


@pytest.mark.parametrize("by_hand", [False, True])
def test_one_treated_unit_has_estimates_and_under_a_sandwich_no_tests(by_hand):
    data = panel(drop=0).assign(treated=lambda frame: 1 * (frame.id == 3))
    theirs, formula = pyfixest.feols(EVENTS, data, vcov="iid"), EVENTS
    if by_hand:
        dummies = {f"d{k}": data.treated * (data.year == k) for k in range(2000, 2008) if k != 2004}
        data, formula = data.assign(**dummies), f"y ~ {'+'.join(dummies)} + x1 | id + year"
    with pytest.warns(hdscore.DataWarning, match="Its estimate is given"):
        results = hdscore.ols(formula, data, groups="id").fit()
    assert_allclose(results.params, theirs.coef(), atol=1e-7)
    assert results.bse.isna().tolist() == results.pvalues.isna().tolist() == [True] * 7 + [False]
    test = results.test(results.params.index[0])
    assert test.estimate == results.params.iloc[0] and "without a standard error" in words(test)
    assert_allclose(hdscore.ols(formula, data).fit(**CLASSICAL).bse, theirs.se(), rtol=1e-6)


@pytest.mark.parametrize(
    ("bar", "terms"),
    [
        ("id[year] + year", "C(id) * t + C(year)"),
        ("id[year, x2]", "C(id) * (t + x2)"),
        ("year + id[[x2]]", "C(year) + C(id):x2"),
        ("treated^year[x2] + id", "C(cell) * x2 + C(id)"),
    ],
)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("factored", [True, False])
@pytest.mark.filterwarnings("ignore:The design matrix is rank")
def test_absorbed_slopes_equal_their_dummies(bar, terms, family, factored, monkeypatch):
    monkeypatch.setattr(constants, "MOST_FACTORED", 1500 * factored)
    data = panel(family).assign(
        t=lambda frame: frame.year - 2004, cell=lambda frame: frame.year * 2 + frame.treated
    )
    data["y"] += family == "poisson"  # no level's slope runs off to infinity
    law = sm.families.Poisson() if family == "poisson" else sm.families.Gaussian()
    theirs = smf.glm(f"y ~ x1 + {terms}", data, family=law).fit(tol=1e-12)
    options = CLASSICAL | {"cov_kwds": {"use_correction": False}}
    ours = hdscore.glm(f"y ~ x1 | {bar}", data, family).fit(**options)
    assert ours.params.x1 == pytest.approx(theirs.params.x1, rel=1e-6)
    assert ours.bse.x1 == pytest.approx(theirs.bse.x1, rel=1e-5 if factored else 0.01)
    assert ours.df_resid == pytest.approx(theirs.df_resid, abs=0 if factored else 2)
    assert_allclose(ours.predict(data[5:40]), theirs.fittedvalues[5:40], atol=1e-5)


def test_slopes_work_with_selection_clusters_holes_and_influence():
    data = panel(d=300)
    data["y"] += np.cos(data.id) * data.year
    data.loc[data.index[::9], "x2"] = np.nan
    model = hdscore.ols("y ~ . - treated | id[year]", data, groups="id", missing="impute")
    test = model.test("x1", 0.5)
    assert test.pvalue > 0.01 and test.bse < 0.12 and len(test.influence()) == 50


@pytest.mark.parametrize(
    ("start", "noted"), [(lambda k: 2002 + k % 9, True), (lambda k: 2004 + 9 * (k % 2), False)]
)
def test_staggered_adoption_gets_a_note(start, noted):
    data = panel()
    data["d"], data["coin"] = 1 * (data.year >= start(data.id)), 1 * (data.x2 > 0)
    for frame in (
        data,
        data.sample(frac=1, random_state=0).assign(
            year=lambda frame: pd.to_datetime(frame.year.astype(str))
        ),
    ):
        model = hdscore.ols("y ~ d + coin + x1 | id + year", frame)
        assert ("Goodman-Bacon" in words(model.test("d"))) == noted
        assert "Goodman-Bacon" not in words(model.test("coin"))
