"""Columns and expressions of Arrow and polars, wherever a column or values belong."""

import numpy as np
import pytest

import hdscore
from hdscore.datasets import make_sparse
from tests.support import assert_same

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")

DATA = make_sparse(120, 2)
WHOLE = np.arange(120) % 30 + 1
PLACES = {
    "column": lambda z: hdscore.ols("y ~ z", {"y": DATA.y, "z": z}).fit(),
    "caller's": lambda z: hdscore.ols("y ~ z + log(z)", DATA).fit(),
    "groups": lambda z: hdscore.ols("y ~ x1", DATA, groups=z).fit(),
    "two ways": lambda z: hdscore.ols("y ~ x1", DATA, groups=[z, DATA.index // 4]).fit(),
    "later": lambda z: hdscore.ols("y ~ x1", DATA).fit(cov_kwds={"groups": z}),
    "weights": lambda z: hdscore.ols("y ~ x1", DATA, freq_weights=z).fit(),
    "endog": lambda z: hdscore.Model(z, DATA.x1, "poisson").fit(),
    "exog": lambda z: hdscore.Model(DATA.y, z).fit(),
}


@pytest.mark.parametrize("place", PLACES)
def test_chunked_arrays_and_wide_integers_are_plain_values(place):
    fit = PLACES[place]
    for values in (pa.chunked_array([WHOLE[:50], WHOLE[50:]]), pl.Series(WHOLE, dtype=pl.Int128)):
        assert_same(fit(values), fit(WHOLE))


@pytest.mark.parametrize("place", PLACES)
def test_an_expression_is_refused_as_one(place):
    with pytest.raises(hdscore.DataError, match="is a polars expression"):
        PLACES[place](pl.col("x2"))


def test_an_expression_is_no_name():
    with pytest.raises(hdscore.DataError, match="is a polars expression"):
        hdscore.ols("y ~ x1", DATA).test(pl.col("x1"))
    with pytest.raises(hdscore.DataError, match="is a polars expression"):
        hdscore.iv("y ~ x1", DATA, "x1", pl.col("x2"))
    with pytest.raises(hdscore.FormulaError, match="no polars expression"):
        hdscore.ols("y ~ I(pl.col('x1') * 2)", DATA)


def test_labels_keep_every_digit_and_their_holes():
    labels = [None, *WHOLE[1:].tolist()]
    for values in (
        pl.Series([k and 2**100 + k for k in labels], dtype=pl.Int128),
        pa.chunked_array([[k and str(k) for k in labels]], pa.string_view()),
    ):
        assert_same(PLACES["groups"](values), PLACES["groups"](labels))
