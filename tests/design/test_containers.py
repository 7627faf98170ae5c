import io
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hdscore.design import from_arrays
from hdscore.exceptions import DataError, DataWarning, OptionError, UnknownNameError
from hdscore.numerics import memory
from tests.design.helpers import assert_same, design, make_frame

FRAME = make_frame()
FORMULAS = ["y ~ .", "y ~ C(k) + a:b + g * log(b) + center(a) + flag"]


def arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


def polars(frame):
    columns = frame.astype(object).where(frame.notna(), None).to_dict("list")
    return pytest.importorskip("polars").DataFrame(columns)


TWINS = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": arrow,
    "arrow table": lambda f: pytest.importorskip("pyarrow").Table.from_pandas(arrow(f)),
    "polars": polars,
    "objects": lambda f: f.astype(object),
    "decimals": lambda f: f.assign(b=f.b.map(Decimal)),
    "categorical": lambda f: f.assign(g=pd.Categorical(f.g, ["unused", "p", "q", "r"])),
    "small integers": lambda f: f.astype({"k": "uint8"}),
    "sparse dtype": lambda f: f.astype({"b": pd.SparseDtype(float, 0)}),
    "dict of lists": lambda f: f.to_dict("list"),
    "dict of series": lambda f: {**dict(f.items()), "b": f.b[::-1]},
    "records": lambda f: f.to_records(index=False),
    "repeated index": lambda f: f.set_axis([0, 1] * 24),
    "multi-index": lambda f: f.set_index([f.k, f.g]),
}


@pytest.mark.parametrize("twin", TWINS)
@pytest.mark.parametrize("formula", FORMULAS)
def test_twins_give_the_same_design(twin, formula):
    ours, clean = design(formula, TWINS[twin](FRAME)), design(formula, FRAME)
    assert_same(ours, clean)
    np.testing.assert_allclose(clean.transform(TWINS[twin](FRAME))[0], clean.X, atol=1e-12)


@pytest.mark.parametrize("twin", TWINS)
@pytest.mark.parametrize("formula", FORMULAS)
def test_missing_values_drop_the_row(twin, formula):
    holed = FRAME.astype({"flag": object})
    for row, column in enumerate(["y", "a", "g", "flag"]):
        holed.loc[2 * row, column] = np.nan
    ours = design(formula, TWINS[twin](holed))
    assert ours.n_dropped == 4
    assert_same(ours, design(formula, FRAME.drop([0, 2, 4, 6])))


def test_missing_values_that_do_not_count():
    holed = FRAME.assign(a=FRAME.a.mask(FRAME.k == 0))
    for formula in ("y ~ . - a", "y ~ a.fillna(0) + a.isna()"):
        assert design(formula, holed).n_dropped == 0
    with pytest.warns(DataWarning, match=r"12 of 48 rows.*'a' \(12\)"):
        design("y ~ I(a > 0)", holed)
    with pytest.raises(DataError, match=r"'a' \(12\) are missing"):
        design("y ~ .", holed, missing="raise")
    with pytest.raises(OptionError, match="'drop' or 'raise'"):
        design("y ~ .", holed, missing="none")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"{j},5" for j in range(48)], "looks like numbers, such as '0,5'"),
        (["12%", "15%", "18%", "21%"] * 12, "looks like numbers"),
        ([*map(str, range(47)), "n/a"], "looks like numbers, such as 'n/a'"),
        ([0.5, 1.5] * 23 + [2.5, "?"], "looks like numbers"),
        ([f"{j % 12} kg" for j in range(48)], "looks like numbers"),
        ([f"P{j}" for j in range(48)], "identifier"),
        (pd.date_range("2020-01-01", periods=48), "dates"),
        (pd.date_range("2020-01-01", periods=48, tz="UTC"), "dates"),
        (pd.period_range("2020-01", periods=48, freq="M"), "dates"),
        ([f"0{j}/02/2024" for j in range(1, 5)] * 12, "dates"),
        ([f"{j} Jan 2024" for j in range(1, 5)] * 12, "dates"),
    ],
)
def test_text_that_is_no_factor(values, message):
    data = FRAME.assign(odd=values)
    with pytest.raises(DataError, match=rf"'odd'.*{message}.*- odd.*C\(odd\)"):
        design("y ~ .", data)
    assert_same(design("y ~ . - odd", data), design("y ~ .", FRAME))
    assert len(design("y ~ C(odd) + .", data).terms["C(odd)"]) == data.odd.nunique() - 1


def test_levels_that_differ_in_spaces_warn():
    with pytest.warns(DataWarning, match="'p' and 'p '"):
        design("y ~ .", FRAME.assign(g=["p", "p ", "q"] * 16))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FRAME.to_csv(sep=";", index=False), "sep=';'"),
        (FRAME.to_csv(sep="\t", index=False), r"sep='\\t'"),
        ("My study,,,,,\n" + FRAME.to_csv(index=False), "title"),
        ("My study\n" + FRAME[["y"]].to_csv(index=False), "title"),
        (FRAME[["y", "a"]].to_csv(index=False, header=False), "no header"),
    ],
    ids=["semicolons", "tabs", "title", "lone title", "no header"],
)
def test_misread_files(text, message):
    with pytest.raises(UnknownNameError, match=message):
        design("y ~ .", pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.assign(a=FRAME.a.mask(FRAME.index == 5, np.inf)), "'a' is infinite in row 5"),
        (FRAME.assign(y=-np.inf), "'y' is infinite"),
        (FRAME.rename(columns={"b": "a"}), "repeated: 'a'"),
        (FRAME.assign(a=[1, np.nan] * 24, b=[np.nan, 1] * 24), "No rows are left"),
        (FRAME[:0], "no rows"),
        (FRAME[:2], "Too few rows"),
        (FRAME.assign(y=3), "'y' is constant"),
        (FRAME.assign(y=FRAME.g), "'y' must hold real numbers"),
        (FRAME.assign(a=FRAME.a * 1j), "complex"),
        (FRAME.assign(a=[[1]] * 48), "containers"),
        (FRAME.to_numpy(), "named columns"),
        ("data.csv", "read_csv"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(DataError, match=message):
        design("y ~ .", data)


@pytest.mark.parametrize("empty", [np.nan, None])
def test_a_named_column_without_a_value_is_refused(empty):
    with pytest.raises(DataError, match="'a' is missing in every row"):
        design("y ~ a + .", FRAME.assign(a=empty))


def test_saved_row_labels_warn():
    with pytest.warns(DataWarning, match="index_col=0"):
        design("y ~ .", pd.read_csv(io.StringIO(FRAME.to_csv())))


def test_a_constant_factor_keeps_a_column():
    assert design("y ~ g", FRAME.assign(g="p")).names == ["Intercept", "g[p]"]


def test_a_reference_level_seen_once():
    data = FRAME.assign(g=["a", *FRAME.g[1:]])
    reasons = design("y ~ g + a", data).unestimable
    assert list(reasons) == [1, 2, 3]
    assert "'a' of 'g' is seen once" in reasons[1]
    assert not design("y ~ g + a", data, freq_weights=np.full(48, 2)).unestimable
    assert not design("y ~ C(g, Treatment('p'))", data).unestimable


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [float, "float32", "int8", bool, object])
@pytest.mark.parametrize("shape", [(700, 300), (70_000, 2)])
def test_arrays_are_copied(order, dtype, shape):
    rng = np.random.default_rng(0)
    exog = np.array(rng.integers(0, 2, shape), dtype, order=order)
    exog.flags.writeable = False
    endog = rng.normal(size=len(exog))
    endog[[3, 600, -1]] = np.nan
    ours = from_arrays(endog, exog, intercept=True)
    assert ours.names[:3] == ["Intercept", "x1", "x2"]
    assert ours.X.flags.f_contiguous and ours.X.flags.owndata and ours.X.flags.writeable
    assert np.array_equal(ours.X[:, 1:], exog[~np.isnan(endog)].astype(float))


def test_a_frame_as_exog_keeps_its_order():
    ours = from_arrays(FRAME.y[::-1], FRAME.drop(columns="y"), intercept=False, groups="k")
    assert ours.names == ["a", "b", "g[p]", "g[q]", "g[r]", "flag"]
    np.testing.assert_array_equal(ours.y, FRAME.y)


def test_nothing_aliases_or_changes_the_data():
    def vandal(x):
        x[:] = 0
        return x

    data = FRAME.copy()
    ours = design("y ~ a + vandal(b)", data, offset="b", var_weights="b")
    for array in (ours.X, ours.y, ours.offset, ours.var_weights):
        array[:] = 0
    pd.testing.assert_frame_equal(data, FRAME)


@pytest.mark.parametrize("layout", ["C", "F", "columns"])
def test_the_dot_costs_one_copy(layout):
    values = np.random.default_rng(0).random((10_000, 400))
    values[::50, 7] = np.nan
    if layout == "columns":
        data = pd.DataFrame(dict(enumerate(values.T.copy())), copy=False)
    else:
        data = pd.DataFrame(np.asarray(values, order=layout), copy=False)
    tracemalloc.start()
    ours = design("`0` ~ .", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * values.nbytes
    assert np.array_equal(ours.X[:, 1:], values[np.arange(10_000) % 50 > 0, 1:])


@pytest.mark.parametrize("kind", [sparse.csc_array, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize("intercept", [True, False])
def test_sparse_exog(kind, intercept):
    dense = sparse.random(48, 9, 0.3, random_state=0).toarray()
    assert not np.shares_memory(
        from_arrays(FRAME.y, exog := kind(dense), intercept=intercept).X.data, exog.data
    )
    dense[4, 2] = np.nan
    ours, twin = (from_arrays(FRAME.y, x, intercept=intercept) for x in (kind(dense), dense))
    assert isinstance(ours.X, sparse.csc_array) and ours.X.has_canonical_format
    np.testing.assert_array_equal(ours.X.toarray(), twin.X)
    np.testing.assert_array_equal(ours.transform(kind(dense[:3]))[0].toarray(), twin.X[:3])
    dense[5, 3] = np.inf
    with pytest.raises(DataError, match="'x4' is infinite in row 5"):
        from_arrays(FRAME.y, kind(dense), intercept=intercept)


def test_sparse_coding_equals_dense_coding(monkeypatch):
    data = make_frame(400).assign(site=np.arange(400) % 100)
    formula = "y ~ C(site) * a + a:b + C(g, Sum) + bs(b, df=3)"
    dense = design(formula, data).X
    monkeypatch.setattr(memory, "BLOCK_BYTES", 1000)
    np.testing.assert_array_equal(design(formula, data).X.toarray(), dense)


def test_thousands_of_levels_are_never_dense():
    data = make_frame(20_000).assign(site=np.arange(20_000) % 5000)
    tracemalloc.start()
    ours = design("y ~ a + C(site)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(ours.X, sparse.csc_array) and ours.X.shape == (20_000, 5001)
    assert peak < 20e6
