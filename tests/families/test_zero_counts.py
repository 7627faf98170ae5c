"""An arm or a level whose counts are all zero is a finding, and the Poisson limit is a model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hdscore
from hdscore.datasets import make_sparse
from hdscore.families import NegativeBinomial

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.exceptions.HDScoreWarning")
COUNTS = ["poisson", "negbin", NegativeBinomial(0.5), "tweedie", "log-binomial"]


def taxon(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": [0] * 85 + [1] * 54, "x": rng.normal(size=139)})
    data["y"] = data.d * rng.negative_binomial(0.5, 0.1, 139)
    data["site"] = np.where(data.d == 0, "none", np.where(data.index % 2, "a", "b"))
    return data.assign(y=1 * (data.y > 0)) if family == "log-binomial" else data


@pytest.mark.parametrize("family", COUNTS)
def test_a_count_that_one_arm_lacks_is_a_strong_finding(family):
    model = hdscore.glm("y ~ d + x", taxon(family), family)
    with pytest.warns(hdscore.DataWarning, match="separation by 'd'"):
        test = model.test("d")
    assert test.pvalue < 1e-10 and 0 < test.conf_int()[0] < test.estimate - 1
    results = model.fit()
    assert results.pvalues["d"] < 1e-10 and results.marginal().p_value["d"] < 1e-5
    levels = hdscore.glm("y ~ site + x", taxon(family), family).fit()
    assert levels.pvalues["site[T.none]"] < 1e-5 and not levels.not_estimable


def test_the_tweedie_finding_ignores_the_unit_of_the_response():
    data = taxon("tweedie")
    tables = [
        hdscore.glm("y ~ d + x", data.assign(y=unit * data.y), "tweedie").fit().tidy().iloc[:, :4]
        for unit in (1e-4, 1e4)
    ]
    assert_allclose(*tables, rtol=1e-2)


@pytest.mark.parametrize("family", ["poisson", "negbin", "tweedie"])
def test_a_few_zeros_among_small_counts_are_no_finding(family):
    # Six zeros in a row have the chance exp(-1.8) = 0.17.
    y = np.append(np.zeros(6), np.random.default_rng(0).poisson(0.3, 194))
    data = pd.DataFrame({"y": y, "d": 1 * (np.arange(200) < 6)})
    assert hdscore.glm("y ~ d", data, family).test("d").pvalue > 0.1


@pytest.mark.filterwarnings("ignore:Negative binomial")
def test_a_negative_binomial_without_overdispersion_is_poissons():
    data = make_sparse(200, 3, "poisson")
    expected = hdscore.poisson("y ~ .", data).fit().tidy()
    for family in (NegativeBinomial(alpha=0), sm.families.NegativeBinomial(alpha=0)):
        assert_allclose(hdscore.glm("y ~ .", data, family).fit().tidy(), expected, rtol=1e-6)
    assert NegativeBinomial(alpha=0.25).alpha == NegativeBinomial(4).alpha
    with pytest.raises(hdscore.OptionError, match="alpha=-1.0 is not valid"):
        hdscore.glm("y ~ .", data, sm.families.NegativeBinomial(alpha=-1))
    with pytest.raises(hdscore.OptionError, match="only one"):
        NegativeBinomial(2, alpha=0.5)
