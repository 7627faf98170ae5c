"""The variables behind a design with holes, and the warnings about them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from hdscore.datasets import make_sparse
from hdscore.design.table import Table
from hdscore.design.values import about_limits
from tests.support import holed, words

FORMULAS = [
    "y ~ .",
    "y ~ np.exp(x1) + x2 * g + bs(x3, df=3) + x4:x5:x2",
    "y ~ 0 + g + x1:g + C(h, Sum) * x2",
    "y ~ (x1 + x2 + g)^3 | h",
]


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from(FORMULAS))
def test_true_values_in_the_holes_give_back_the_complete_design(seed, formula):
    data = make_sparse(60, 5, seed=seed).assign(g=list("abc") * 20, h=list("pq") * 30)
    data.x2 += 100
    extra = data[:1].assign(x1=np.nan, g=None)  # the one incomplete row
    holes = hdscore.ols(formula, pd.concat([data, extra]), missing="impute")._design.holes
    whole = hdscore.ols(formula, pd.concat([data, data[:1]])).exog
    known = holes.known_in(range(whole.shape[1]))
    assert np.isnan(known[-1]).any()
    assert_allclose(known[:-1], whole[:-1], atol=1e-8)
    rebuilt = holes.values[:1] @ holes.coding + holes.constants
    assert_allclose(rebuilt[0], whole[-1], atol=1e-8)


def test_columns_that_are_mostly_missing_are_named():
    data = holed(60, 5)
    with pytest.warns(hdscore.DataWarning, match="Over half of 'x4'"):
        hdscore.ols("y ~ .", data.assign(x4=data.x4[:20]), missing="impute")
    with pytest.raises(hdscore.OptionError, match="endogenous"):
        hdscore.iv("y ~ .", data, "x1", "x2", missing="impute")


@pytest.mark.parametrize("missing", ["drop", "raise", "impute"])
@pytest.mark.parametrize("empty", [np.nan, None, pd.NA, pd.Categorical([None] * 60, ["a"])])
def test_a_dot_leaves_out_an_empty_column_with_a_note(missing, empty):
    data = make_sparse(60, 5).assign(x4=empty)
    with pytest.warns(hdscore.DataWarning, match="missing in every row: 'x4'"):
        model = hdscore.ols("y ~ .", data, missing=missing)
    assert model.exog_names == ["Intercept", "x1", "x2", "x3", "x5"]
    assert "controls: those without any values" in words(test := model.test("x1"))
    assert "missing in every row: 'x4'" in words(test.diagnostics())
    with pytest.raises(hdscore.DataError, match="'x4'"):
        hdscore.ols("y ~ x4 + x1", data, missing=missing)


@pytest.mark.parametrize("copied", [False, True])  # a copy joins the columns of one type
def test_empty_columns_are_found_among_columns_of_every_type(copied):
    types = [
        "float32",
        "object",
        "string",
        "category",
        "Int64",
        "boolean",
        "datetime64[ns]",
        "timedelta64[ns]",
    ]
    columns = {}
    for kind in [*types, "datetime64[ns, UTC]"]:
        columns[f"empty {kind}"] = pd.Series([None, None], dtype=kind)
        columns[f"late {kind}"] = pd.Series([None, "1" if kind == "string" else 1], dtype=kind)
    data = pd.DataFrame(columns).assign(whole=[1, 2], lists=[[1, 2], [3, 4]])
    table = Table(data.copy() if copied else data)
    assert [table.names[k] for k in table.empty_columns()] == list(columns)[::2]


@pytest.mark.parametrize(("side", "sign"), [("below", 1), ("above", -1)])
@pytest.mark.parametrize("shape", [lambda z: z, np.exp, lambda z: (50 + 10 * z).round()])
def test_a_detection_limit_is_warned_of(side, sign, shape):
    data = make_sparse(300, 5)
    data["x4"] = shape(data.x4).mask(sign * data.x4 < -0.8)
    with pytest.warns(hdscore.DataWarning, match=f"of 'x4' look cut off {side}"):
        hdscore.ols("y ~ .", data, missing="impute").test("x1")


@pytest.mark.parametrize("n", [100, 2000])
@pytest.mark.parametrize(
    "name", ["normal", "lognormal", "exponential", "uniform", "logistic", "gumbel", "poisson"]
)
def test_holes_at_random_seldom_look_like_a_limit(n, name):
    rng = np.random.default_rng(n)
    tables = getattr(rng, name)(size=(40, n, 10)).astype(float)
    tables[rng.random(tables.shape) < 0.15] = np.nan
    assert sum(bool(about_limits(table, list("abcdefghij"))) for table in tables) <= 2
