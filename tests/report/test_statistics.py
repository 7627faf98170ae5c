"""A table says so where its statistic is not the estimate over its standard error."""

import numpy as np
import pytest

import hdscore
from hdscore.datasets import make_sparse
from tests.inference.clustered import clustered, formula
from tests.support import CLASSICAL, words

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
DATA = clustered(effect=1)


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
@pytest.mark.parametrize(
    ("options", "meaning"), [({}, "the score statistic"), ({"tails": "wild"}, "has the bootstrap")]
)
def test_every_format_says_so(form, options, meaning):
    results = hdscore.ols(formula(), DATA, groups="g").fit(**options)
    assert not np.allclose(results.tvalues, results.params / results.bse, rtol=0.01)
    for table in (results, results.test("d"), results.t_test("d - x = 0")):
        printed = words(getattr(table.summary(), form)())
        assert "The statistic t is not coef / std err" in printed and meaning in printed


@pytest.mark.parametrize("options", [CLASSICAL, {"cov_type": "CR3"}])
def test_nothing_is_said_of_a_plain_ratio(options):
    results = hdscore.ols(formula(), DATA, groups="g").fit(**options)
    for report in (results.summary(), results.test("d"), results.get_margeff().summary()):
        assert "/ std err" not in words(report)
    assert "null value, and not from 0" in words(results.test("d", 1).summary())


def test_the_short_reports_say_so():
    results = hdscore.logit(formula(), clustered(family="binomial", effect=1)).fit(**CLASSICAL)
    assert "a score statistic, not estimate / std err" in words(results.test("d"))
    assert "with its variance under the null" in words(results.summary())
    results = hdscore.ols(formula(), DATA, groups="g").fit()
    assert "is not coef / std err" in words(results.t_test("d - x = 0"))
    assert "is not dy/dx / std err" in words(results.get_margeff().summary())


def test_ratios_and_instruments():
    data = make_sparse(200, 5, "binomial").assign(x1=lambda k: 1 * (k.x1 > 0))
    effect = hdscore.logit("y ~ .", data).effect("x1", scale="ratio")
    assert "tested by its logarithm" in words(effect.summary())
    model = hdscore.iv("y ~ .", make_sparse(100, 5), endog="x3", instruments="x4")
    assert "is not coef / std err" in words(model.fit().summary())


def test_a_few_rows_are_named():
    data = make_sparse(200, 5, "binomial")
    results = hdscore.logit("y ~ .", data).fit(["x1", "x4"], **CLASSICAL)
    differs = ~np.isclose(results.tvalues, results.params / results.bse, rtol=0.002, atol=0.002)
    assert differs.sum() == 1
    assert f"std err for {results.params.index[differs][0]!r}" in words(results.summary())
