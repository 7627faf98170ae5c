"""Multiple imputation where one filled-in value misleads. Rates allow for Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hdscore
from benchmarks.holes import holed
from hdscore.families.loss import Sample
from hdscore.fitting.problem import stacked
from hdscore.imputation import draws
from tests.support import FAMILIES, assert_valid, shared_data

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def test_candidates_come_from_the_conditional_normal():
    rng = np.random.default_rng(0)
    covariance, row = np.cov(rng.normal(size=(4, 9))), rng.normal(size=4)
    precision, gone, kept = np.linalg.inv(covariance), np.array([0, 2]), [1, 3]
    steps = np.vstack([np.zeros(2), np.eye(2)])
    given = precision, row[None] @ precision, np.empty((0, 4)), np.array([0, 2]), gone
    draws.conditional_steps(*given, steps, np.empty((5, 4)))
    slopes = covariance[np.ix_(gone, kept)] @ np.linalg.inv(covariance[np.ix_(kept, kept)])
    assert_allclose(row[gone] + steps[0], slopes @ row[kept])
    left = covariance[np.ix_(gone, gone)] - slopes @ covariance[np.ix_(kept, gone)]
    assert_allclose((steps[1:] - steps[0]).T @ (steps[1:] - steps[0]), left)


# Random intercepts are held at their predictions, so there a row has a likelihood of its own.
@pytest.mark.parametrize("name", [k for k in FAMILIES if k != "mixedlm"])
def test_a_rows_likelihood_is_the_change_of_the_whole_loss(name):
    rng, n = np.random.default_rng(1), 400
    family, eta = (
        hdscore.families.get(name).adapted("abc" if name == "mnlogit" else [], [], False),
        0.3 * rng.normal(size=n),
    )
    kind = holed.responses.law_for(family)
    law = kind(kind.noises[-1] if name == "clogit" else kind.noises[0])
    y = law.draw(rng, rng.random(n), eta, np.ones(n, int), eta[:, None])
    sample = Sample(y, np.ones(n), np.ones(n), np.zeros(n), law.keywords(n).get("strata"))
    if classes := family.class_count:
        sample, eta = stacked(sample, classes), rng.normal(size=n * classes)
    loss, width = family.bind(sample), max(classes, 1)
    shifts = 0.5 * rng.normal(size=(len(eta), 1))
    ours, theirs = loss.moved(loss.at(eta), shifts)[:40, 0], np.empty(40)
    for row in range(40):
        shift = shifts[:, 0] * (np.arange(len(eta)) // width == row)
        theirs[row] = loss.value(eta + shift) - loss.value(eta)
    if name == "pairwise":  # its own loss is no likelihood, but agrees with one to first order
        assert np.corrcoef(ours, theirs)[0, 1] > 0.9
    else:
        assert_allclose(ours, theirs, atol=0.02 if name in ("cox", "finegray", "ordinal") else 1e-9)


def outcomes(family, draws, **fixed):
    false, found = [], []
    for seed in range(draws):
        case = holed.draw(family, np.random.default_rng([2, seed]), **fixed)
        model = hdscore.glm(case.formula, case.data, family, missing="impute", **case.keywords)
        pvalues = model.fit(["d", "e"], **case.options)._screen[1]
        false.append(pvalues["d"] < 0.05)
        found.append(pvalues["e"] < 0.05)
    return false, found


@pytest.mark.slow
def test_holes_in_several_confounders_do_not_pass_their_effect_on():
    fixed = {"shape": "400 × 50", "confounders": 5, "strength": "strong", "rows": "independent"}
    false, found = outcomes("gaussian", 40, **fixed)
    assert_valid(false, 0.05, found, 0.5)


# Under a log link, confounders this strong leave too few events to show any power.
@pytest.mark.slow
@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"pairwise", "sandwich", "log-binomial"}))
def test_a_null_keeps_its_level_in_every_family(family):
    rows = {"rows": "independent"} if family == "mixedlm" else {}  # it has groups of its own
    false, found = outcomes(family, 30, shape="500 × 15", **rows)
    assert_valid(false, 0.05, found, 0.5)


@pytest.mark.slow
def test_holes_in_a_factor_do_not_pass_its_effect_on():
    false, found = [], []
    for seed in range(40):
        rng = np.random.default_rng([3, seed])
        site = rng.integers(20, size=600)
        d, y = rng.normal(size=20)[site] + rng.normal(size=(2, 600))
        data = pd.DataFrame({"y": y, "d": d, "site": pd.Categorical(site)})
        data.site = data.site.mask(rng.random(600) < 0.25)
        results = hdscore.ols("y ~ .", data, missing="impute").fit("d")
        false.append(results.pvalues["d"] < 0.05)
        found.append(results.test("d", 0.2).pvalue < 0.05)
    assert_valid(false, 0.05, found, 0.8)


def test_a_cross_with_half_its_genotypes_missing_gives_its_known_loci():
    results = hdscore.ols("bp ~ .", shared_data("hyper.csv.gz"), missing="impute").fit()
    chromosomes = {core[0].split("M")[0] for core in results.discoveries()["core"]}
    assert {"D4"} <= chromosomes <= {"D4", "D1"}
    assert results.scale > 35  # the holes have not come to explain the response, of variance 71
