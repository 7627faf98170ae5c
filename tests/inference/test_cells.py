"""Joint tests of factors, whichever level is the reference."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import hdscore
from hdscore.datasets import make_sparse
from hdscore.numerics import memory
from tests.support import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def pvalues(formula, data, family, name, **options):
    """With the first, the second and the last level as the reference."""
    levels, left = np.unique(data.kind), "Surv(y, event)" if "event" in data else "y"
    frames = (data.assign(kind=pd.Categorical(data.kind, np.roll(levels, k))) for k in (0, -1, 1))
    strata = {"clogit": {"strata": "stratum"}, "mixedlm": {"groups": "id"}}.get(family, {})
    models = (hdscore.glm(f"{left} ~ {formula}", frame, family, **strata) for frame in frames)
    return [model.test(name, **options).pvalue for model in models]


@settings(max_examples=16)
@given(
    st.sampled_from(FAMILIES), st.integers(0, 999), st.sampled_from([20, 60, 150]), st.booleans()
)
def test_chi2_of_a_factor_and_of_its_interaction(family, seed, d, interaction):
    data = make_sparse(100, d, family, seed)
    data["kind"] = np.digitize(data.x5 + np.random.default_rng(seed).normal(size=100), [-0.7, 0.4])
    formula, name = (". + x4:kind", "x4:kind") if interaction else (".", "kind")
    found = pvalues(formula, data, family, name)
    assert found == pytest.approx(found[:1] * 3, rel=1e-4)


@settings(max_examples=12)
@given(
    st.sampled_from(FAMILIES),
    st.integers(0, 999),
    st.sampled_from(["Sum", "Helmert", "Poly", "Diff"]),
    st.sampled_from(["{}", "x4:{}"]),
)
def test_chi2_under_any_full_set_of_contrasts(family, seed, coding, term):
    data = make_sparse(100, 60, family, seed)
    data["kind"] = np.digitize(data.x5 + np.random.default_rng(seed).normal(size=100), [-0.7, 0.4])
    found = [
        pvalues(f". - kind + {factor} + {term.format(factor)}", data, family, term.format(factor))[
            0
        ]
        for factor in ("kind", f"C(kind, {coding})")
    ]
    assert found[1] == pytest.approx(found[0], rel=1e-4)


def test_the_max_test_of_contrasts_is_about_levels_unless_they_span_less():
    data = make_sparse(300, 400).assign(kind=np.arange(300) % 25)
    data["y"] += 1.5 * (data.kind == 3)
    trend = np.arange(25.0)[:, None] ** [1, 2]  # noqa: F841 (the formula reads it)
    plain, summed, curved = (
        hdscore.ols(f"y ~ . - kind + {term}", data).test(term, statistic="max")
        for term in ("C(kind)", "C(kind, Sum)", "C(kind, Poly)")
    )
    for test in (summed, curved):
        assert (test.statistic, test.pvalue) == pytest.approx((plain.statistic, plain.pvalue))
    assert len(summed.drivers) == 1 and len(summed.names) == 24
    assert hdscore.ols("y ~ . - kind + C(kind, trend)", data).test("C(kind, trend)").df == 2


def test_the_max_test_sees_a_reference_level_that_stands_out():
    data = make_sparse(300, 400).assign(kind=np.arange(300) % 25)
    data["y"] += 1.5 * (data.kind == 0)
    found = pvalues(".", data, "gaussian", "kind")
    test = hdscore.ols("y ~ . - kind + C(kind)", data).test("C(kind)")
    assert found == pytest.approx(found[:1] * 3) and found[0] < 0.01
    assert test.kind == "max" and list(test.drivers.index) == ["C(kind)[reference]"]


def test_in_tall_data_it_is_the_f_test():
    data = make_sparse(400, 5).assign(kind=np.resize(list("aabcd"), 400))
    formula = "y ~ x1 + x2 + x3 + kind"
    theirs = smf.ols(formula, data).fit().wald_test_terms(scalar=True).table.loc["kind", "pvalue"]
    test = hdscore.ols(formula, data).test("kind", tails="normal")
    assert test.df == 3 and test.pvalue == pytest.approx(theirs)


def test_a_sparse_design_gives_the_same(monkeypatch):
    data = make_sparse(300, 3).assign(kind=np.arange(300) % 40)
    models = [hdscore.ols("y ~ x1 + C(kind)", data)]
    monkeypatch.setattr(memory, "BLOCK_BYTES", 2**16)
    models.append(hdscore.ols("y ~ x1 + C(kind)", data))
    assert sparse.issparse(models[1]._X.matrix)
    dense, packed = (model.test("C(kind)", statistic="chi2").pvalue for model in models)
    assert packed == pytest.approx(dense)
