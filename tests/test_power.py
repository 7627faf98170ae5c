"""Local power against remarks 3.24 and 3.25, and against statsmodels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from statsmodels.stats.power import normal_power

import hdscore
from hdscore.power import detectable_effect, local_power, sample_size


def test_formulas():
    shift = 0.2 * np.sqrt(150 * 0.6)
    both = 1 - norm.cdf(norm.ppf(0.975) + shift) + norm.cdf(-norm.ppf(0.975) + shift)
    assert local_power(0.2, 150, 0.6) == pytest.approx(both)
    assert both == pytest.approx(normal_power(0.2 * np.sqrt(0.6), 150, 0.05))
    one = 1 - norm.cdf(norm.ppf(0.95) - shift)
    assert local_power(0.2, 150, 0.6, alternative="greater") == pytest.approx(one)
    assert local_power([-0.2, 0], 150, 0.6, alternative="less") == pytest.approx([one, 0.05])


@given(st.integers(10, 10_000), st.floats(0.1, 0.99), st.sampled_from(["two-sided", "less"]))
def test_the_three_functions_invert_each_other(n, power, side):
    effect = detectable_effect(n, 0.5, power=power, alternative=side)
    assert local_power(effect, n, 0.5, alternative=side) == pytest.approx(power)
    assert sample_size(effect * 1.000001, 0.5, power=power, alternative=side) == n


def test_from_results():
    results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(100, 120)).fit("x4")
    error, source = results.bse["x4"], {"results": results, "target": "x4"}
    assert local_power(0.3, **source) == pytest.approx(normal_power(0.3 / error, 1, 0.05))
    assert detectable_effect(400, **source) == pytest.approx(detectable_effect(**source) / 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: local_power(0.2, 100), "either information"),
        (lambda: local_power(0.2, information=1), "n=None"),
        (lambda: sample_size(0.2, 1, alternative="less"), "on the side"),
        (lambda: detectable_effect(100, 1, power=0.01), "exceed alpha"),
    ],
)
def test_errors(call, message):
    with pytest.raises(hdscore.OptionError, match=message):
        call()
