"""The standardised design as an operator, against plain matrix algebra."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from hdscore.numerics.basis import Basis
from hdscore.numerics.hessians import Diagonal
from hdscore.numerics.scaling import standardise


@given(seed=st.integers(0, 999), thin=st.booleans())
def test_operator_and_basis(seed, thin):
    rng = np.random.default_rng(seed)
    raw, w = rng.normal(1, 2, (40, 7)) * (rng.random((40, 7)) < 0.5), rng.uniform(0.5, 2, 40)
    raw[:, 6] = raw[:, 0] + raw[:, 1]
    plain = raw - w @ raw / w.sum()
    plain /= np.sqrt(w @ plain**2 / w.sum())
    matrix = sparse.csc_array(raw) if thin else np.asfortranarray(raw)
    X, _ = standardise(matrix, w, np.ones(40), intercept=False, centre=True)
    every, hessian = np.arange(7), Diagonal(w)
    assert_allclose(X.take(every), plain, atol=1e-12)
    assert_allclose(X.tdot(w**2), plain.T @ w**2, atol=1e-10)
    assert_allclose(X.gram(every, hessian), plain.T * w @ plain, atol=1e-10)
    assert len(Basis.of(X, every, hessian).aliased) == 1
    rooted = np.sqrt(w)[:, None] * plain
    left = np.linalg.lstsq(rooted[:, :2], rooted[:, 2:6], rcond=None)[1]
    assert_allclose(Basis.of(X, every[:2], hessian).partial_out(X, hessian)[1][2:6], left)
