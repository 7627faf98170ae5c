import pickle

import numpy as np
import pandas as pd
import pytest

from hdscore.design import from_arrays
from hdscore.exceptions import DataError, UnknownNameError
from tests.design.helpers import design, make_frame

FRAME = make_frame()
HOLED = FRAME.assign(a=FRAME.a.mask(FRAME.index == 3))


@pytest.mark.parametrize(
    ("values", "event"),
    [
        (FRAME.flag, "True"),
        (FRAME.flag.astype("boolean"), "True"),
        (FRAME.flag.astype(int), None),
        (FRAME.flag.map({True: "yes", False: "no"}), "yes"),
        (pd.Categorical.from_codes(FRAME.flag * 2, ["well", "unused", "ill"]), "ill"),
    ],
)
def test_binary_responses(values, event):
    for ours in (
        design("y ~ a", FRAME.assign(y=values), response="binary"),
        from_arrays(values, FRAME[["a"]], intercept=True, response="binary"),
    ):
        assert (ours.event, ours.trials) == (event, None)
        np.testing.assert_array_equal(ours.y, FRAME.flag)


def test_binomial_counts():
    data = FRAME[["a", "k"]].assign(f=FRAME.flag * 2, n=FRAME.k + FRAME.flag * 2)
    kept = data[data.n > 0]
    for ours in (
        design("k + f ~ . - n", data, response="binary"),
        design("cbind(k, n - k) ~ . - f", data, response="binary"),
        from_arrays(data[["k", "f"]].to_numpy(), data[["a"]], intercept=True, response="binary"),
    ):
        assert (ours.names, ours.n_zero_weight) == (["Intercept", "a"], 48 - len(kept))
        np.testing.assert_array_equal([ours.y, ours.trials], [kept.k / kept.n, kept.n])
        np.testing.assert_array_equal(ours.X[:, 1], kept.a)


@pytest.mark.parametrize("event", ["flag", "flag + 0", "flag + 1", "flag == 1", "event=flag"])
def test_survival_responses(event):
    ours = design(f"Surv(b, {event}) ~ .", FRAME, response="survival", drop_intercept=True)
    assert ours.names == ["g[T.q]", "g[T.r]", "y", "a", "k"]
    np.testing.assert_array_equal(ours.y, FRAME[["b", "flag"]].astype(float))
    arrays = from_arrays(FRAME[["b", "flag"]], FRAME.a, intercept=False, response="survival")
    np.testing.assert_array_equal(arrays.y, ours.y)


@pytest.mark.parametrize(
    ("left", "kind", "message"),
    [
        ("k", "binary", "between 0 and 1"),
        ("g", "binary", "two levels, but has 3"),
        ("k + b", "binary", "fractional"),
        ("I(b > 0)", "binary", "constant"),
        ("b", "survival", r"Surv\(time, event\)"),
        ("Surv(y, flag)", "survival", "negative"),
        ("Surv(b, k)", "survival", "0/1"),
        ("Surv(b, g)", "survival", "0/1"),
        ("Surv(b, b < 0)", "survival", "no events"),
    ],
)
def test_bad_responses(left, kind, message):
    with pytest.raises(DataError, match=message):
        design(left + " ~ a", FRAME, response=kind)


def test_keywords_follow_the_rows_and_leave_the_dot():
    ours = design("y ~ .", HOLED, exposure="b", freq_weights="k", groups="g", offset=FRAME.y[::-1])
    kept = HOLED.dropna().query("k > 0")
    assert ours.names == ["Intercept", "flag[T.True]", "a"]
    assert (ours.n_dropped, ours.n_zero_weight) == (1, 47 - len(kept))
    assert ours.index.equals(kept.index)
    np.testing.assert_allclose(ours.offset, kept.y + np.log(kept.b))
    np.testing.assert_array_equal(ours.freq_weights, kept.k)
    np.testing.assert_array_equal(ours.groups["g"], kept.g.map({"p": 0, "q": 1, "r": 2}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_weights": "a"}, "var_weights 'a' is negative"),
        ({"var_weights": np.zeros(48)}, "No rows are left"),
        ({"freq_weights": "b"}, "whole number"),
        ({"exposure": "k"}, "not positive"),
        ({"offset": "g"}, "real numbers"),
        ({"offset": np.ones(47)}, "48 rows"),
        ({"offset": FRAME.b.set_axis(range(1, 49))}, "index of offset"),
        ({"offset": FRAME[["b", "k"]]}, "one column"),
        ({"groups": "gg"}, "Did you mean 'g'"),
    ],
)
def test_bad_keywords(options, message):
    with pytest.raises((DataError, UnknownNameError), match=message):
        design("y ~ flag", FRAME, **options)


def test_a_repeated_index_is_not_guessed_at():
    with pytest.raises(DataError, match="repeated labels"):
        design("y ~ a", FRAME.set_axis([0, 1] * 24), offset=FRAME.b)


def codes(ours, groups):
    return next(iter(ours.clusterings(groups)[0].values()))


def test_codes_at_fit_time():
    ours = pickle.loads(pickle.dumps(design("y ~ a", HOLED.copy())))
    expected = FRAME.k.drop(3)
    for values in ("k", FRAME.k, FRAME.k[::-1], list(FRAME.k), expected, expected.to_numpy()):
        np.testing.assert_array_equal(codes(ours, values), expected)
    with pytest.raises(DataError, match="groups is missing in row 5"):
        codes(ours, FRAME.k.mask(FRAME.index == 5))
    with pytest.raises(UnknownNameError, match="no column 'kk'"):
        codes(ours, "kk")


def test_a_wide_frame_is_not_pickled_twice():
    data = pd.DataFrame(np.random.default_rng(0).random((200, 400))).add_prefix("x")
    ours = design("x0 ~ .", data)
    assert ours.plain_column("x399") == 399
    assert len(pickle.dumps(ours)) < 1.1 * ours.X.nbytes
