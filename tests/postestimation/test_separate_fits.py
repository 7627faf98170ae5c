"""marginal() against the separate models that it stands for."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import hdscore
from hdscore.datasets import make_sparse
from tests.support import FAMILIES, assert_valid, model_of

FIGURES = ["estimate", "std_error"]


def assert_separate(table, separate, error=1e-4):
    """The estimates and errors are the separate model's, and the intervals are near its own."""
    theirs = separate.tidy().filter(table.index, axis=0)
    ours = table.loc[theirs.index]
    assert len(theirs) and np.all(
        np.abs(ours.estimate - theirs.estimate) < error * theirs.std_error
    )
    assert_allclose(ours.std_error, theirs.std_error, error)
    for bound in ("conf_low", "conf_high"):
        assert np.all(np.abs(ours[bound] - theirs[bound]) < 0.5 * theirs.std_error)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_gives_the_separate_fits(family):
    data = make_sparse(150, 4, family, coef=[1.2])
    table = model_of(data, family).fit(unpenalized="x4").marginal()
    for name in ("x1", "x3"):
        others = [k for k in ("x1", "x2", "x3") if k != name]
        separate = model_of(data.drop(columns=others), family).fit()
        if family == "poisson":  # the effects that are left out overdisperse a count
            fit = smf.glm(f"y ~ {name} + x4", data, family=sm.families.Poisson()).fit()
            widened = fit.bse[name] * np.sqrt(max(fit.pearson_chi2 / fit.df_resid, 1))
            assert_allclose(table.loc[name, FIGURES], [fit.params[name], widened], 1e-5)
        else:
            assert_separate(table.filter(regex=name, axis=0), separate, 1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("bar", "keywords", "options"),
    [
        ("", {"var_weights": "w"}, {"cov_type": "HC3"}),
        ("", {"freq_weights": "w", "offset": "shift"}, {"cov_type": "HC1"}),
        ("", {"groups": "firm"}, {}),
        (" | firm", {}, {"cov_type": "HC2"}),
    ],
)
def test_the_separate_fits_keep_the_rest_of_the_model(family, bar, keywords, options):
    data = make_sparse(200, 3, family)
    data = data.assign(w=1 + data.index % 3, shift=np.cos(data.index) / 3, firm=data.index % 40)
    model = hdscore.glm(f"y ~ x1 + x2 + x3{bar}", data, family, **keywords)
    table = model.fit(**options).marginal()
    for name in ("x1", "x3"):
        separate = hdscore.glm(f"y ~ {name}{bar}", data, family, **keywords).fit(**options)
        assert_separate(table, separate)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "mnlogit"])
def test_a_product_a_power_and_a_level_stand_beside_their_lower_terms(family):
    data = make_sparse(300, 3, family).assign(d=np.arange(300) % 2, g=list("abc") * 100)
    formula = "y ~ I(x1**2) + d * (x1 + x2) + x3 + g"
    table = hdscore.glm(formula, data, family).fit(lam=0.05).marginal()
    for right, rows in {
        "d * x1": "d:x1",
        "x1 + I(x1**2)": r"I\(",
        "g": "^g",
        "d": r"^d(\[|$)",
    }.items():
        separate = hdscore.glm(f"y ~ {right}", data, family).fit()
        assert_separate(found := table.filter(regex=rows, axis=0), separate, 1e-3)
        if family == "gaussian":
            assert_allclose(found.p_value, separate.pvalues[found.index], 1e-5)
        if family == "mnlogit" and right != "d":
            assert_allclose(found.p_column, separate.tidy().p_column[found.index], 1e-2)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_coin_toss_interacts_with_nothing(family):
    data = make_sparse(400, 150, family, coef=[0.4] * 100, rho=0.5).assign(d=np.arange(400) % 2)
    results = hdscore.glm("y ~ d * (. - d)", data, family).fit(unpenalized="d")
    pvalues = results.marginal().p_value
    products, mains = pvalues.filter(like="d:"), pvalues[[f"x{k}" for k in range(1, 101)]]
    assert_valid(products < 0.05, 0.05, mains < 0.05, 0.3)


def test_the_p_values_are_adjusted_as_asked():
    results = hdscore.ols("y ~ .", make_sparse(100, 30)).fit()
    for method, table in {
        "holm": results.marginal(),
        "fdr_bh": results.marginal(adjust="fdr_bh"),
    }.items():
        assert_allclose(table.p_adjusted, multipletests(table.p_value, method=method)[1])
    with pytest.raises(hdscore.OptionError, match="'holmes' is not known"):
        results.marginal(adjust="holmes")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("levels", [list("abc"), list("cab")])
def test_factors_that_the_fit_keeps_stay_out_unless_they_are_listed(family, levels):
    data = make_sparse(900, 3, family, coef=[0.8])
    data["g"] = pd.Categorical(pd.qcut(data.x1 + data.x3, 3, list("abc")), levels)
    model = hdscore.glm("y ~ g * x1 + x2", data, family)
    for listed, formula in (([], "y ~ x1"), ("g", "y ~ g + x1")):
        table = model.fit(["x1", "x2"], unpenalized=listed).marginal()
        assert_separate(table, hdscore.glm(formula, data, family).fit("x1"))
        assert ("adjusts every column for 'g'" in repr(table)) == (not listed)
