"""Results in other packages' tables, and in pickles."""

import gc
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import hdscore
from hdscore.datasets import make_sparse
from tests.support import FAMILIES, model_of


@pytest.mark.parametrize("targets", [None, ["x3", "x1"]])
def test_summary_col(targets):
    model = hdscore.ols("y ~ .", make_sparse(60, 5))
    results, other = model.fit(targets), model.fit("x2")
    table = summary_col([results, other], info_dict={"N": lambda r: str(r.nobs)}).tables[0]
    assert table.loc["x3"].iloc[0] == f"{results.params['x3']:.4f}"
    assert table.loc["x2"].iloc[1] == f"{other.params['x2']:.4f}"
    assert len(model.exog_names) == 6


def test_maketables():
    maketables = pytest.importorskip("maketables", reason="maketables is optional")
    results = hdscore.ols("y ~ .", make_sparse(60, 5)).fit(["x3", "x1"])
    table = maketables.ETable([results]).df.to_string()
    assert f"{results.params['x3']:.3f}" in table and "60" in table


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
def test_results_pickle(family):
    data = make_sparse(80, 100, family)
    results = model_of(data, family).fit("x1")
    restored = pickle.loads(pickle.dumps(results))
    assert str(restored.summary()) == str(results.summary())
    assert restored.test("x7").pvalue == pytest.approx(results.test("x7").pvalue)
    assert_allclose(restored.predict(data), results.fittedvalues)


def test_results_predict_in_another_process():
    data = make_sparse(80, 30).assign(g=np.resize(list("abc"), 80))
    results = hdscore.ols("y ~ bs(x1, df=4) + C(g) * x2 + . - x1", data).fit()
    code = (
        "import pickle, sys; results, new = pickle.load(sys.stdin.buffer);"
        "print(*results.predict(new))"
    )
    payload = pickle.dumps((results, data[5:8]))
    done = subprocess.run(
        [sys.executable, "-c", code], input=payload, capture_output=True, check=True
    )
    assert_allclose(np.array(done.stdout.split(), float), results.fittedvalues[5:8])


def test_results_are_freed_without_a_collection():
    results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(60, 80)).fit()
    assert results.selected
    analysis = weakref.ref(results._analysis)
    gc.disable()
    try:
        del results
        assert analysis() is None
    finally:
        gc.enable()
