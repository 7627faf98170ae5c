"""Input that could be read in a way that its author did not mean."""

import io
import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.interpolate import CubicSpline

import hdscore
from hdscore.datasets import make_sparse
from hdscore.design.table import Table
from tests.support import CLASSICAL, assert_same


@pytest.fixture
def data():
    frame = make_sparse(120, 4)
    return frame.assign(
        id=np.arange(120) // 6, t=np.arange(120) % 6, a=frame.x1 > 0, b=frame.x4 > 0
    )


@pytest.mark.parametrize(
    ("term", "words"),
    [
        *(
            (bar, "random effect.*groups=.*absorb")
            for bar in ("(1|id)", "(t|id)", "(1 + t | id)", "(1|a)", "(t||id)", "(1|id/t)")
        ),
        ("s(x2)", r"ns\(x, df=4\)"),
        ("t %in% id", "a:b"),
        ("I(t %in% c(1, 2))", "isin"),
        ("i.t", r"C\(x\)"),
        ("L.x2", "shift"),
        ("L2.x2", "shift"),
        ("l(x2, 1)", "shift"),
        ("D.x2", "diff"),
        ("x2#x3", "a:b"),
        ("ifelse(a, 1, 0)", "np.where"),
        ("I(!a)", "~x"),
        ("I(a && b)", "Write '&'"),
        ("I(t > 1 & id > 1)", "every bracket"),
        ("t > 1 | id > 1", "every bracket"),
        ("(t > 1) | (id > 1)", "every bracket"),
    ],
)
def test_foreign_syntax_says_what_to_write(data, term, words):
    with pytest.raises(hdscore.HDScoreError, match=words):
        hdscore.ols(f"y ~ x1 + {term}", data)


@pytest.mark.parametrize(
    "term", ["(a|b)", "a | b", "I(a | b)", "a | (x4 > 0)", "I((x1 > 0) | (x4 > 0))"]
)
def test_a_bar_between_booleans_is_or(data, term):
    assert_allclose(hdscore.ols(f"y ~ x2 + {term}", data).exog[:, 1], data.a | data.b, atol=1e-12)


def test_poly_is_orthonormal_with_positive_leading_terms(data):
    q, r = np.linalg.qr(np.vander(data.x1, 4, increasing=True))
    model = hdscore.ols("y ~ poly(x1, 3)", data)
    assert_allclose(model.exog[:, 1:], (q * np.sign(r.diagonal()))[:, 1:], atol=1e-12)
    new, raw = pd.DataFrame({"x1": [-5.0, 0.3]}), hdscore.ols("y ~ poly(x1, 3, raw=TRUE)", data)
    for results in (pickle.loads(pickle.dumps(model.fit())), raw.fit()):
        assert_allclose(results.predict(new), np.polyval(np.polyfit(data.x1, data.y, 3), new.x1))


def test_ns_spans_the_natural_splines(data):
    knots = np.quantile(data.x1, np.linspace(0, 1, 5))
    basis = CubicSpline(knots, np.eye(5), bc_type="natural")
    coef = np.linalg.lstsq(basis(data.x1), data.y, rcond=None)[0]
    results = hdscore.ols("y ~ ns(x1, df=4)", data).fit()
    assert_allclose(results.fittedvalues, basis(data.x1) @ coef, atol=1e-10)
    beyond = (basis(knots[-1]) + 2 * basis(knots[-1], 1)) @ coef
    assert results.predict({"x1": knots[-1] + 2}).item() == pytest.approx(beyond)


def lagged(x):
    return np.append(np.nan, x[:-1])


@pytest.mark.filterwarnings("ignore:.*rows were dropped")
@pytest.mark.parametrize(
    "term",
    [
        "x1.shift(1)",
        "x1.shift(1, fill_value=0)",
        "x1.diff()",
        "x1.rolling(3).mean()",
        "x1.cumsum()",
        "x1.groupby(id).shift(-1)",
        "lagged(x1)",
        "np.roll(x1, 2)",
        "C(t.shift(1))",
        "x1.shift(1):a",
    ],
)
def test_lags_are_taken_before_rows_are_dropped(data, term):
    data.loc[5::11, "x2"] = data.loc[7, "x1"] = np.nan
    ours, theirs = (
        hdscore.ols(f"y ~ {term} + x2", data).fit(**CLASSICAL),
        smf.ols(f"y ~ {term} + x2", data).fit(),
    )
    assert_allclose(ours.params, theirs.params[1:])
    assert ours.resid.index.equals(theirs.resid.index)


def test_lags_inside_transforms_and_in_predictions(data):
    results = hdscore.ols("y.diff() ~ poly(x1.shift(1), 2)", data).fit()
    plain = hdscore.ols(
        "y ~ poly(x1, 2)", pd.DataFrame({"y": data.y.diff(), "x1": data.x1.shift(1)})
    ).fit()
    assert_allclose(results.params, plain.params)
    with pytest.warns(hdscore.DataWarning, match="no prediction at rows '0', where a lag"):
        assert_allclose(results.predict(data), results.fittedvalues.reindex(data.index))
        assert np.isnan(results.get_prediction(data[:3]).se_mean).tolist() == [True, False, False]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("options", [{}, {"lam": 0.05}, {"lam": 0.05, "solver": "glmnet"}], ids=str)
def test_a_constant_column_is_the_intercept(family, options):
    if "solver" in options:
        pytest.importorskip("glmnet", reason="python-glmnet is an optional extra")
        family = family.replace("poisson", "gaussian")
    x = make_sparse(100, 120, family)
    y, x = x.pop("y"), x + 10
    reference = hdscore.Model(y, x, family).fit(["x1", "x9", "Intercept"], **options)
    for given_, size in ((sm.add_constant(x), 1), (x.assign(const=2.0), 2)):
        results = hdscore.Model(y, given_, family, intercept=False).fit(
            ["x1", "x9", "const"], **options
        )
        assert_allclose(
            np.array([results.params, results.bse]) * [1, 1, size],
            [reference.params, reference.bse],
            rtol=1e-4,
        )
        assert_allclose(results.predict(given_[:3]), reference.predict(x[:3]), rtol=1e-4)


@pytest.mark.parametrize("name", ["firm", "used", "spare29", "text19"])
def test_later_changes_to_the_data_never_change_a_result(name):
    rng, firm = np.random.default_rng(0), np.arange(400) // 10
    columns = {f"spare{k}": firm + 0.5 for k in range(30)} | {
        f"text{k}": firm.astype(str) for k in range(20)
    }
    data = pd.DataFrame(
        {
            **columns,
            "x": rng.normal(size=40)[firm],
            "y": rng.normal(size=400),
            "used": firm / 3,
            "firm": firm,
        }
    )
    model, options = hdscore.ols("y ~ x + used", data), {"cov_kwds": {"groups": name}}
    expected = model.fit(cov_kwds={"groups": firm})
    assert_same(model.fit(**options), expected)
    data[list(data)] = data.sort_values("y", ignore_index=True)
    if name == "spare29":
        with pytest.raises(hdscore.DataError, match="'spare29' has changed"):
            model.fit(**options)
    else:
        assert_same(model.fit(**options), expected)


def test_columns_named_like_numbers_in_contrasts(data):
    results = hdscore.Model(data.y, pd.DataFrame(data[["x1", "x2", "x3"]].to_numpy())).fit()
    for contrast, weights, value in (
        ("1 - 2 = 0", [0, 1, -1], 0),
        ("0 + 1", [1, 1, 0], 0),
        ("`1` - 2 * `0` = 1", [-2, 1, 0], 1),
    ):
        assert results.t_test(contrast).pvalue == pytest.approx(
            results.t_test((weights, value)).pvalue
        )
    for contrast in ("1 = 2", "2 * 1 = 0"):
        with pytest.raises(hdscore.OptionError, match="number or a column"):
            results.t_test(contrast)


@pytest.mark.filterwarnings("ignore:Not estimable")
@pytest.mark.parametrize("d", [4, 150])
def test_a_mean_that_parts_copies_is_not_identified(d):
    data = make_sparse(100, d).assign(z=lambda f: 3 - 2 * f.x1, same=1.0)
    new = data[:3].assign(z=data.z[:3] + [0, 1, 0], same=[1, 1, 2])
    with pytest.warns(hdscore.DataWarning, match="not estimable at rows '1', '2'"):
        bounds = hdscore.ols("y ~ .", data).fit("x2").get_prediction(new).conf_int()
    assert np.isnan(bounds).all(axis=1).tolist() == [False, True, True]


@pytest.mark.parametrize(
    "kind", ["dok_matrix", "dok_array", "lil_array", "coo_matrix", "bsr_array"]
)
def test_every_sparse_format(data, kind):
    X = data[["x1", "x2", "t"]].to_numpy()
    assert_same(
        hdscore.Model(data.y, getattr(sparse, kind)(X)).fit(), hdscore.Model(data.y, X).fit()
    )


def test_a_trailing_comma(data):
    read = pd.read_csv(io.StringIO(data.to_csv(index=False, lineterminator=",\n")))
    with pytest.warns(hdscore.DataWarning, match="'Unnamed: 9' has no name and no values"):
        results = hdscore.ols("y ~ .", read).fit()
    assert_same(results, hdscore.ols("y ~ .", data).fit())
    assert "Note: 'Unnamed: 9'" in str(results.diagnostics())


def test_options_in_the_wrong_place_say_where_they_go(data):
    with pytest.raises(hdscore.OptionError, match=r"model.fit\(unpenalized='x1'\)"):
        hdscore.ols("y ~ .", data, unpenalized="x1")
    with pytest.raises(hdscore.OptionError, match="keyword of the model"):
        hdscore.ols("y ~ .", data).test("x1", groups="id")
    with pytest.warns(hdscore.InferenceWarning, match="only 6 clusters in 't'"):
        hdscore.ols("y ~ x1", data, groups="id").fit(cov_kwds={"groups": "t"})


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("dtype", [object, "category"])
def test_one_text_in_two_normal_forms(data, dtype):
    other, city = unicodedata.normalize("NFD", "Köln"), pd.Series(["Bonn", "Köln", "Ulm"] * 40)
    clean, mixed = (
        data.assign(city=city),
        data.assign(city=city.mask(city.index == 1, other).astype(dtype)),
    )
    for formula in (
        "y ~ x1 + city",
        f"y ~ x1 + C(city, Treatment('{other}'))",
        "y ~ x1 + I(city == 'Köln')",
        "y ~ x1 | city",
        "y ~ x1 + cluster(city)",
    ):
        ours, expected = (hdscore.ols(formula, frame).fit() for frame in (mixed, clean))
        assert_same(ours, expected)
        assert_allclose(expected.predict(mixed), expected.fittedvalues)
    assert hdscore.ols("y ~ Köln", data.rename(columns={"x1": other})).test("Köln").pvalue < 0.05


def test_frames_are_read_without_the_private_blocks(data):
    class Public:
        index, columns, items = data.index, data.columns, data.items

    table = Table(data)
    expected = table.read(np.arange(7), None)
    table._from_frame(Public())
    table._gathered = b"", []
    assert len(table._blocks) == data.shape[1] and np.array_equal(
        table.read(np.arange(7), None), expected
    )


TERMS = [
    "a",
    "b",
    "g",
    "C(k)",
    "flag",
    "np.log(p)",
    "I(a**2)",
    "a:b",
    "a * g",
    "g:b",
    "C(k, Sum)",
    "g * flag",
    "a.shift(1)",
    "b.diff(2)",
    "p.rolling(3).mean()",
    "a.groupby(k).shift(1)",
    "np.abs(b):flag",
    "I(a / p)",
]


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=60)
@given(
    st.integers(0, 10_000),
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True),
    st.sampled_from(["", " - 1"]),
    st.sampled_from(["gaussian", "poisson"]),
    st.booleans(),
    st.sampled_from(["nonrobust", "HC0"]),
)
def test_random_formulas_equal_statsmodels(seed, terms, intercept, family, weighted, cov_type):
    rng, n = np.random.default_rng(seed), 150
    data = pd.DataFrame(
        {
            "a": rng.normal(size=n),
            "b": rng.normal(size=n),
            "p": rng.uniform(1, 3, n),
            "g": rng.choice(list("uvw"), n).astype(object),
            "y": 1.0 * rng.poisson(2, n),
        }
    )
    data = data.mask(rng.random(data.shape) < 0.03).assign(
        k=rng.integers(0, 4, n), flag=rng.random(n) < 0.5
    )
    formula, weights = (
        f"y ~ {' + '.join(terms)}{intercept}",
        pd.Series(rng.uniform(0.5, 2, n) ** weighted),
    )
    peer = smf.glm(formula, data, family=getattr(sm.families, family.title())())
    rows = peer.data.row_labels
    ranks = [np.linalg.matrix_rank(peer.exog[:, : k + 1]) for k in range(peer.exog.shape[1])]
    free = np.diff(ranks, prepend=0) > 0
    theirs = sm.GLM(
        peer.endog, peer.exog[:, free], peer.family, var_weights=weights[rows].to_numpy()
    )
    theirs = theirs.fit(cov_type=cov_type, tol=1e-12)
    model = hdscore.glm(formula, data, family, var_weights=weights)
    ours = model.fit(model.exog_names, **CLASSICAL, cov_type=cov_type)
    assert model.exog_names == peer.exog_names and ours.resid.index.equals(rows)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-6, atol=1e-8)
    # The documented difference: collinear columns are NaN, so statsmodels got a subset.
    live = ours.params.notna().to_numpy()
    assert live.all() == free.all()
    expected = np.array([theirs.params, theirs.bse])[:, live[free]]
    assert_allclose([ours.params[live], ours.bse[live]], expected, rtol=1e-5, atol=1e-8)
