"""The judge of power: its resampling tests, its designs and its targets."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.power import designs, resampling, study
from benchmarks.runner.study import Cell

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


@pytest.mark.parametrize(
    ("family", "covariance", "noise"),
    [
        ("gaussian", "nonrobust", "normal"),
        ("gaussian", "HC", "normal"),
        ("poisson", "cluster", "counts"),
    ],
)
def test_the_resampling_tests_agree_with_the_classical_ones_on_easy_data(
    family, covariance, noise, monkeypatch
):
    monkeypatch.setattr(resampling, "RESAMPLES", 3999)
    rng, clusters = np.random.default_rng(0), {"cluster": np.arange(300) // 2}
    roles = pd.DataFrame(clusters if covariance == "cluster" else {}, range(300))
    design = designs.Design("", family, covariance, noise, rng.normal(size=(300, 3)), roles, None)
    y, truth = design.respond(rng)
    classical = design.fit(y, lam=0, lam_w=0)
    for null in (truth, truth / 2):
        expected = classical.test("x0", null).pvalue
        assert resampling.pvalue(design, y, null, rng) == pytest.approx(expected, abs=0.03)


def test_tuning_and_publishing_share_no_data_set():
    tuned, published = (
        {designs.draw("gaussian", "Driscoll-Kraay", "normal", k, stream).source for k in range(6)}
        for stream in (designs.TUNING, study.STUDIES[0].stream)
    )
    assert tuned.isdisjoint(published)


def test_each_target_can_be_missed():
    record = study.reduce(study.simulate("two-way", "gaussian", "residuals", range(2), 0))
    good = {"size": 0.05, "holm": 0.05, "peer_size": 0.05, "power": 0.7, "peer_power": 0.7}

    def misses(**changes):
        cell = Cell("", ("two-way", "gaussian", "residuals"), 2)
        return " ".join(study.misses({cell: record | good | changes}, False))

    assert not misses() and not misses(power=0.1, peer_size=0.2)
    assert "size" in misses(size=0.07) and "familywise" in misses(holm=0.07)
    assert "loss of power" in misses(power=0.6) and "far behind" in misses(power=[0.5, 0.9])
