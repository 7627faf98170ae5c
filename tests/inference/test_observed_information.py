"""Quadratic forms in many scores of a Cox model."""

import numpy as np
import pandas as pd
import pytest

import hdscore
from hdscore.inference.observed_information import form_inflation
from tests.support import assert_rate, shared_data

FORCED = ["x1", "x2", "x3", "x4", "x5", "x6"]


def few_events(seed, width=30, ties=False):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(144, width)), columns=[f"x{j + 1}" for j in range(width)])
    time = rng.exponential(np.exp(-(data.x1 - data.x2 + data.x3 / 2)))
    end = np.quantile(time, 1 / 3)
    time = np.minimum(time, end) / end
    return data.assign(time=np.ceil(8 * time) if ties else time, event=time < 1)


def forced_fit(data, **keywords):
    model = hdscore.cox(f"Surv(time, event) ~ {' + '.join(FORCED)}", data, **keywords)
    return model.fit(unpenalized=FORCED)._analysis.covariance


def test_the_rows_information_is_the_diagonal_of_the_hessian():
    covariance = forced_fit(few_events(0))
    found = covariance.problem.loss.row_information(covariance.point)
    assert found == pytest.approx((covariance.point.hessian @ np.eye(144)).diagonal())


@pytest.mark.parametrize("rank", [5, 24])
def test_the_factor_is_near_the_mean_form_in_columns_of_noise(rank):
    covariance = forced_fit(few_events(0))
    hessian, fitted = covariance.point.hessian, covariance.fit.whitened()
    left = hessian @ np.eye(144) - (hessian @ fitted) @ (hessian @ fitted).T
    noise = np.random.default_rng(1).normal(size=(600, 144, rank))
    scores = covariance.point.gradient @ noise
    solved = np.linalg.solve(noise.transpose(0, 2, 1) @ (left @ noise), scores[..., None])
    mean = np.sum(scores * solved[..., 0]) / scores.size  # good to 0.03
    assert mean > 1.1
    assert form_inflation(covariance, rank) == pytest.approx(mean, rel=0.1)


def test_the_factor_is_the_same_for_rows_that_come_grouped():
    data = few_events(0, ties=True).assign(count=np.arange(144) % 2 + 1)
    repeated = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    grouped = form_inflation(forced_fit(data, freq_weights="count"), 40)
    assert grouped > 1
    assert grouped == pytest.approx(form_inflation(forced_fit(repeated), 40))


def test_only_a_corrected_test_is_divided_and_says_so():
    model = hdscore.cox("Surv(time, event) ~ .", few_events(0))
    group = [f"x{j}" for j in range(7, 31)]
    tests = [
        model.test(group, statistic="chi2", unpenalized=FORCED, tails=tails)
        for tails in ("auto", "normal")
    ]
    assert tests[0].statistic < tests[1].statistic / 1.1
    assert ["included a division" in test.methods() for test in tests] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("size", [24, 70])
def test_many_columns_beside_few_events_hold_their_size(size):
    group, found = [f"x{j + 7}" for j in range(size)], []
    for seed in range(400):
        model = hdscore.cox("Surv(time, event) ~ .", few_events(seed, 76))
        results = model.fit("x1", unpenalized=FORCED, method="sparse")
        wald = results.wald_test([f"{name} = 0" for name in group])
        found.append([results.test(group, statistic="chi2").pvalue, wald.pvalue])
    for pvalues in np.transpose(found):
        assert_rate(pvalues < 0.05, 0.03)  # the correction errs on the safe side


@pytest.mark.slow
def test_shuffled_genes_beside_clinical_columns_hold_their_size():
    data = shared_data("nki70.csv.gz")
    clinical, genes, found = list(data.columns[2:7]), list(data.columns[7:]), []
    for seed in range(300):
        shuffled = data.copy()
        shuffled[genes] = np.random.default_rng(seed).permutation(data[genes].to_numpy())
        model = hdscore.cox("Surv(time, event) ~ .", shuffled)
        results = model.fit("Age", unpenalized=clinical, method="sparse")
        found.append([results.test(k, statistic="chi2").pvalue for k in (genes[:20], genes)])
    for pvalues in np.transpose(found):
        assert_rate(pvalues < 0.05, 0.05)
