"""A debiased mean does not depend on how a factor that the fit left out is coded."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdscore
from hdscore.datasets import make_sparse


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("term", ["{}", "{} * x9"])
def test_predictions_depend_on_no_reference_level(family, term):
    data = make_sparse(150, 200, family=family)
    data["g"] = np.random.default_rng(0).choice(list("abcdefghijklmnopqrst"), 150)

    def predicted(coded):
        results = hdscore.glm(f"y ~ {term.format(coded)} + .", data, family).fit("x1")
        return results.get_prediction(data[:5]).summary_frame()

    for coded in ("C(g, Treatment('d'))", "C(g, Helmert)"):
        assert_allclose(predicted(coded), predicted("C(g)"), rtol=1e-5)
