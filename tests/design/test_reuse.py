import os
import pickle
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest

from hdscore.design import from_arrays
from hdscore.exceptions import DataError, FormulaError, OptionError, UnknownNameError
from tests.design.helpers import design, make_frame

FRAME = make_frame()


@pytest.mark.parametrize(
    ("asked", "names"),
    [
        ("a", ["a"]),
        ("Intercept", ["Intercept"]),
        ("g", ["g[T.q]", "g[T.r]"]),
        ("k", ["C(k)[T.1]", "C(k)[T.2]", "C(k)[T.3]"]),
        (" C( k )[T.2]", ["C(k)[T.2]"]),
        (["I(b^2)", "`a`", "I(b**2)"], ["I(b ** 2)", "a"]),
        (pd.Index(["a : g"]), ["g[T.q]:a", "g[T.r]:a"]),
        (np.array(["g[T.?]"]), ["g[T.q]", "g[T.r]"]),
        ("I*", ["I(b ** 2)"]),
    ],
)
def test_resolve(asked, names):
    ours = design("y ~ g * a + C(k) + I(b**2)", FRAME)
    assert [ours.names[j] for j in ours.resolve(asked)] == names


def test_unknown_and_ambiguous_names():
    with pytest.raises(UnknownNameError, match="could mean"):
        design("y ~ C(k) + C(k, Sum)", FRAME).resolve("k")
    wide = from_arrays(FRAME.y, np.ones((48, 3000)), intercept=True)
    with pytest.raises(UnknownNameError, match="Did you mean 'x2718'"):
        wide.resolve("X2718")
    with pytest.raises(UnknownNameError, match="matches 'gene_"):
        wide.resolve("gene_*")


def test_transform_in_another_process(tmp_path):
    shift = 3

    def local(x):
        return np.log(x + shift)

    ours = design("y ~ local(b) + bs(a, df=4) + scale(b) + C(g, Sum) + np.exp(a)", FRAME)
    path = tmp_path / "design.pickle"
    path.write_bytes(pickle.dumps((pickle.loads(pickle.dumps(ours)), FRAME[:2])))
    script = (
        "import pickle, sys, numpy; d, new = pickle.load(open(sys.argv[1], 'rb'));"
        "assert numpy.allclose(d.transform(new)[0], d.X[:2])"
    )
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script, path], check=True, env=env)


def test_what_cannot_be_pickled_fails_only_in_transform():
    lock = threading.Lock()

    def locked(x):
        with lock:
            return x

    restored = pickle.loads(pickle.dumps(design("y ~ locked(a)", FRAME)))
    assert restored.names == ["Intercept", "locked(a)"]
    with pytest.raises(FormulaError, match="did not survive pickling"):
        restored.transform(FRAME)


def test_one_new_row():
    ours = design("y ~ a + g + flag + C(k)", FRAME)
    for new in (FRAME.iloc[7], FRAME.iloc[7].to_dict(), FRAME[7:8].to_dict("records")):
        np.testing.assert_array_equal(ours.transform(new)[0], ours.X[7:8])


def test_one_new_column():
    assert design("y ~ a", FRAME).transform(FRAME.a[:3])[0].shape == (3, 2)


def test_new_arrays_match_by_position():
    exog = FRAME[["a", "b"]]
    for training in (exog, exog.to_numpy()):
        ours = from_arrays(FRAME.y, training, intercept=True)
        for new in (exog[:1], exog[:1].to_numpy(), exog.iloc[0].to_numpy()):
            np.testing.assert_array_equal(ours.transform(new)[0], ours.X[:1])
        with pytest.raises(DataError, match="3 columns"):
            ours.transform(np.ones((2, 3)))


def test_offsets_of_new_rows():
    new = FRAME[4:6]
    _, offset, index, _ = design("y ~ k + offset(a)", FRAME, exposure="b").transform(new)
    np.testing.assert_allclose(offset, new.a + np.log(new.b))
    assert index.equals(new.index)
    ours = design("y ~ a", FRAME, offset=FRAME.b)
    assert ours.transform(new, offset=[1, 2])[1].tolist() == [1, 2]
    with pytest.raises(OptionError, match="Pass offset="):
        ours.transform(new)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (FRAME.assign(g="z"), "'g' has levels that the model does not know: 'z'"),
        (FRAME.drop(columns="a"), "no column 'a'"),
        (FRAME.drop(columns="b"), "no column 'b'"),
        (FRAME.assign(a=np.nan), "'a'.*missing"),
        (FRAME.assign(a="x"), "'a' must hold real numbers"),
        (FRAME.assign(b=-1), "undefined"),
        (FRAME[:0], "no rows"),
    ],
)
def test_bad_new_rows(new, message):
    with pytest.raises((DataError, UnknownNameError), match=message):
        design("y ~ a + g + log(b)", FRAME).transform(new)
