"""What cannot honour cov_type="CR3" or tails="wild" refuses it, with the cause and a remedy."""

import numpy as np
import pytest

import hdscore
from hdscore.datasets import make_sparse
from tests.inference.clustered import clustered, formula
from tests.support import FAMILIES, model_of

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
DATA = clustered().assign(arm=lambda k: k.year % 2, layer=lambda k: k.g % 2)
BOTH = pytest.mark.parametrize("option", [{"cov_type": "CR3"}, {"tails": "wild"}], ids=str)


def model(data=DATA, **keywords):
    return hdscore.ols(formula(), data, **{"groups": "g"} | keywords)


@BOTH
@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda k: model(groups=["g", "site"]).fit(**k), "two-way"),
        (lambda k: model(sampling_weights="w", sampling_strata="layer").fit(**k), "strata"),
        (lambda k: hdscore.ols("y ~ arm + x", DATA, groups="g").effect("arm", **k), "use test"),
        (lambda k: hdscore.iv(formula(), DATA, "d", "z", groups="g").fit(**k), "its own test"),
        (lambda k: model().fit(**k).marginal(), "Fit the model again"),
        (lambda k: model().fit(**k).discoveries(), "a search among all the columns"),
    ],
)
def test_both_are_refused(ask, message, option):
    with pytest.raises(hdscore.OptionError, match=message):
        ask(option)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: model(groups=None).fit(cov_type="CR3"), "cov_type='HC3'"),
        (lambda: model().fit(cov_type="CR3", cov_kwds={"use_correction": "hac"}), "'jackknife'"),
        (lambda: model().test(["d", "x"], statistic="sum", cov_type="CR3"), "no standard errors"),
        (lambda: model().fit(cov_type="CR3").test_sets({"a": ["d", "x"]}), "no standard errors"),
        (lambda: model().fit(n_boot=999), "Pass both"),
        (lambda: model().fit(tails="wild", n_boot=5), "at least 19"),
        (lambda: model().fit(tails="wild").test("d", n_boot=99), "pass it to model.fit"),
        (lambda: model().fit(tails="wild", cov_type="nonrobust"), "robust standard error"),
        (lambda: model(groups=None).fit(tails="wild", scale=1), "robust standard error"),
        (lambda: model(groups=None).fit(tails="wild", cov_type="HAC"), "periods depend"),
        (
            lambda: model().fit(tails="wild", cov_type="hac-groupsum", cov_kwds={"time": "year"}),
            "periods depend",
        ),
        (
            lambda: model(DATA.assign(x=DATA.x.where(DATA.z < 1)), missing="impute").fit(
                tails="wild"
            ),
            "imputations",
        ),
        (lambda: model().fit(tails="wild").get_prediction(DATA), "t_test"),
        (lambda: model().test(["d", "x"], tails="wild").conf_region(), "not an ellipsoid"),
    ],
)
def test_other_refusals(ask, message):
    with pytest.raises(hdscore.OptionError, match=message):
        ask()


@BOTH
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_answers_or_refuses(family, option):
    found = model_of(make_sparse(80, 4, family), family)
    option = option | {"cov_kwds": {"groups": np.arange(80) // 4}}
    option |= {"n_boot": 199} if "tails" in option else {}
    accepted = found.family.capabilities
    if accepted.row_wise and accepted.linear_scores:
        low, high = (test := found.test("x1", **option)).conf_int()
        assert low < test.estimate < high and 0 < test.pvalue < 1
    else:
        with pytest.raises(hdscore.OptionError, match="Leave it out"):
            found.fit("x1", **option)


@BOTH
def test_sampling_weights_with_a_subpopulation(option):
    survey = model(sampling_weights="w", subpopulation=DATA.g > 0)
    plain = model(DATA[DATA.g > 0], sampling_weights="w")
    assert survey.test("d", **option).pvalue == pytest.approx(plain.test("d", **option).pvalue)


@BOTH
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("width", [4, 150])
def test_carriers_without_an_event_leave_nothing_to_resample(option, family, width):
    data = make_sparse(120, width, family)
    carriers = data.index[data.y == 0][:12:3]
    for rows, tested in [(carriers, False), (carriers.append(data.index[data.y > 0][-1:]), True)]:
        found = model_of(data.assign(d=data.index.isin(rows) * 1.0), family, groups=data.index // 3)
        test = found.test("d", method="sparse", **option)
        assert np.isfinite(test.pvalue) == tested
        assert tested or test.tidy().not_estimable.str.contains("eparat").all()
        if not tested:
            with pytest.raises(hdscore.DataError, match="cannot include 'd'"):
                found.test(["d", "x1"], **option)


@pytest.mark.parametrize("statistic", ["max", "sum"])
def test_joint_tests_with_their_own_signs_claim_no_other_draws(statistic):
    test = model(DATA[DATA.g < 8]).test(["d", "x"], statistic=statistic, tails="wild")
    assert "Webb" not in str(test) + test.methods()
