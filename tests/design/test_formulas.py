import math

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdscore.exceptions import DataError, FormulaError, TooLargeError, UnknownNameError
from tests.design.helpers import assert_same, design, make_frame

FRAME = make_frame()
KNOTS = [1.3, 1.6]


def double(x):
    return 2 * x


def sum_coded(x):
    return patsy.builtins.C(x, patsy.Sum)


def assert_like_patsy(formula, spelt=None):
    ours = design(formula, FRAME)
    _, theirs = patsy.dmatrices(spelt or formula, FRAME)
    assert ours.names == theirs.design_info.column_names
    np.testing.assert_allclose(ours.X, theirs, atol=1e-10)
    slices = theirs.design_info.term_name_slices
    assert list(ours.terms.items()) == [(t, range(s.start, s.stop)) for t, s in slices.items()]
    np.testing.assert_allclose(ours.transform(FRAME[5:8])[0], theirs[5:8], atol=1e-10)


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "0 + g + flag",
        "-1 + a:g",
        "a + g - 1",
        "a - 0",
        "g:flag",
        "g / a / b",
        "(a + b + g + flag) ** 3",
        "(a:b + g + k) ** 2",
        "C(k, Sum) * a + C(g, Poly) + C(flag, Helmert)",
        "C(k, Diff):g",
        "C(g, Treatment('q')) + C(k, Treatment(reference=-1))",
        "C(g, levels=['r', 'p', 'q'])",
        "C(g, [[1, 0], [0, 2], [3, 3]])",
        "bs(a, df=4) * g + cr(b, df=3)",
        "bs(b, knots=KNOTS) + cc(a, df=3)",
        "te(cr(a, df=3), cr(b, df=3))",
        "center(a) + standardize(center(b) ** 2, ddof=1)",
        "I(a**2) + I( a>0 ) + I(-a*b) + np.log(b) + double(k)",
        "Q('a') + Q(\"g\") + b.clip(1.2, 1.8)",
        "sum_coded(k)",
        "np.column_stack([a, b]):g",
    ],
)
def test_patsys_language(right):
    assert_like_patsy("y ~ " + right)


TREES = st.recursive(
    st.sampled_from(["a", "b", "g", "flag", "np.log(b)", "C(a > 0)", "."]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*:/"), inner),
        st.builds("({})".format, inner),
        st.builds("({})**2".format, inner),
    ),
    max_leaves=5,
)


@settings(derandomize=True, max_examples=120, deadline=None, database=None)
@given(TREES, st.sampled_from(["", " - 1", " + 0"]))
def test_expansion_equals_patsys(right, intercept):
    formula = f"y ~ {right}{intercept}"
    spelt = formula.replace("np.", "np@").replace(".", "(a + b + k + g + flag)").replace("@", ".")
    if not patsy.ModelDesc.from_formula(spelt).rhs_termlist:
        return
    if spelt == formula:
        assert_like_patsy(formula)
        return
    ours, theirs = design(formula, FRAME), patsy.dmatrices(spelt, FRAME)[1]
    assert sorted(ours.names) == sorted(theirs.design_info.column_names)
    order = ours.resolve(theirs.design_info.column_names)
    np.testing.assert_allclose(ours.X[:, order], theirs, atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "spelt"),
    [
        ("y ~ .", "y ~ a + b + k + g + flag"),
        ("log(b) ~ . - g", "np.log(b) ~ y + a + k + flag"),
        ("y ~ (a + b + g)^2", "y ~ (a + b + g)**2"),
        ("y ~ I(k^2)", "y ~ I(k**2)"),
        ("y ~ `a` * `g`", "y ~ a * g"),
        ("y ~ a + -1", "y ~ a - 1"),
        ("y ~ C(k) + .", "y ~ C(k) + g + flag + a + b"),
    ],
)
def test_r_habits(formula, spelt):
    assert_like_patsy(formula, spelt)


def test_terms_before_the_dot_come_first_and_once():
    names = design("y ~ b + .", FRAME).names
    assert names == ["Intercept", "b", "g[T.q]", "g[T.r]", "flag[T.True]", "a", "k"]


def test_functions_need_no_import_and_are_not_hidden():
    log, C, sqrt = math.log, 1.0, None  # noqa: F841
    data = FRAME.assign(exp=FRAME.a, np=FRAME.b)
    ours = design("y ~ log(b) + exp(exp) + sqrt(b) + np.log(np) + factor(k) + C(g)", data)
    assert ours.names[1] == "factor(k)[T.1]"
    np.testing.assert_allclose(
        ours.X[:, -4:].T, [np.log(data.b), np.exp(data.a), data.b**0.5, np.log(data.b)]
    )


NAMES = ["a b", "a-b", "Sepal.Length", "it's", 'q"', "é", "1st", "class", 7, "C", "I", "log"]
NAMES += ["a:b", "`", ".", "=1+1", "1/0", "x[0]", "", "*"]


def test_any_name_works_through_the_dot():
    values = np.random.default_rng(1).normal(size=(30, len(NAMES) + 1))
    data = pd.DataFrame(values, columns=["y", *NAMES])
    ours = design("y ~ .", data)
    assert ours.names == ["Intercept", *map(str, NAMES)]
    assert ours.resolve(NAMES).tolist() == list(range(1, len(NAMES) + 1))
    np.testing.assert_array_equal(ours.transform(data[NAMES[::-1]])[0][:, 1:], values[:, 1:])
    spelt = design("y ~ Sepal.Length + exp(Sepal.Length) + class + I(class * `a b`) + `7`", data)
    np.testing.assert_allclose(spelt.X[:, 4], data["class"] * data["a b"])


def test_a_column_named_like_another_gets_backticks():
    data = FRAME[["y", "a", "b"]].assign(**{"Intercept": FRAME.k, "a:b": FRAME.k**2})
    assert design("y ~ . + a:b", data).names[3:] == ["`Intercept`", "`a:b`", "a:b"]


def test_the_callers_arrays_follow_the_rows():
    data = FRAME.assign(a=FRAME.a.mask(FRAME.index == 2))
    extra, shuffled = np.arange(48.0), FRAME.b[::-1]  # noqa: F841
    ours = design("y ~ a + extra + shuffled + data['k']", data)
    np.testing.assert_array_equal(ours.X[:, 2:].T, np.delete([extra, FRAME.b, FRAME.k], 2, 1))


def test_special_terms():
    ours = design("y ~ . + offset(log(b)) + strata(g, flag) + cluster(k)", FRAME, offset=1.0)
    assert ours.names == ["Intercept", "a"]
    np.testing.assert_allclose(ours.offset, 1 + np.log(FRAME.b))
    assert (ours.groups["k"].max(), ours.strata.max()) == (3, 5)


def test_drop_intercept_keeps_the_reference_level():
    for formula in ("y ~ g + a", "y ~ 0 + g + a"):
        ours = design(formula, FRAME, drop_intercept=True)
        assert (ours.names, ours.intercept) == (["g[T.q]", "g[T.r]", "a"], False)


def test_powers_of_integers_do_not_overflow():
    data = FRAME.assign(k=FRAME.k * 10**6)
    assert design("y ~ I(k**4)", data).X[:, 1].max() == pytest.approx(81e24)


def test_thousands_of_terms():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 5001))).add_prefix("x")
    assert_same(design("x0 ~ " + " + ".join(data.columns[1:]), data), design("x0 ~ .", data))
    ours = design("x0 ~ x1 * (.)", data)
    assert ours.names[-1] == "x1:x5000"
    np.testing.assert_array_equal(ours.X[:, -1], data.x1 * data.x5000)


def test_a_huge_expansion_is_refused():
    data = pd.DataFrame(np.zeros((20, 50_001))).add_prefix("x")
    for right in ("(.)**2", ".:.", "(.)**50000"):
        with pytest.raises(TooLargeError, match="Interact fewer columns"):
            design("x0 ~ " + right, data)


@pytest.mark.parametrize(
    ("formula", "message", "place"),
    [
        ("y ~ a + * b", "Expected a term", "*"),
        ("y ~ (a + b", "never closed", "("),
        ("y ~ log(a + b", "never closed", "("),
        ("y ~ a + b)", "Expected an operator", ")"),
        ("y ~ `a + b", "quote", "`"),
        ("y ~ a b", "backticks", "a b"),
        ("y ~ a + 2", "only numbers", "2"),
        ("y ~ a ** b", "order of interactions", "b"),
        ("y ~ a ~ b", "Expected an operator", "~"),
        ("y ~ 1:a", "intercept", "1"),
        ("a + b", "needs a response", "a"),
        ("y - a ~ b", "inside I", "y - a"),
        ("y ~ a + y", "is the response", "y"),
        ("y ~ lgo(b)", "Did you mean 'log'", "lgo"),
        ("y ~ log(g)", "holds text", "log(g)"),
        ("y ~ I(k ^ k)", "ambiguous", "^"),
        ("y ~ a:offset(b)", "of its own", "offset(b)"),
        ("Surv(b, flag) ~ a", "cox", "Surv(b, flag)"),
        ("y ~ . - falg", "Did you mean 'flag'", "falg"),
        ("y ~ . - id", "no column 'id'", "id"),
        ("y ~ log(bb)", "Did you mean 'b'", "bb"),
    ],
)
def test_errors_point_at_the_place(formula, message, place):
    with pytest.raises((FormulaError, UnknownNameError), match=message) as caught:
        design(formula, FRAME)
    line, marks = str(caught.value).splitlines()[-2:]
    assert line[marks.index("^") : len(marks)] == place


@pytest.mark.parametrize("term", ["log(a)", "log(k)", "pd.cut(b, [1, 1.5])"])
def test_values_that_a_transform_loses_are_an_error(term):
    with pytest.raises(DataError, match="infinite or undefined"):
        design("y ~ " + term, FRAME)
