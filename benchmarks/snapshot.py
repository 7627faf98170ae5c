"""Record what a broad set of calls returns, and compare two records.

A change that is meant to keep the numbers is checked by recording before and after it. Only
public names are used, so ``PYTHONPATH`` can point at any release.
"""

from __future__ import annotations

import argparse
import ast
import itertools
import pickle
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import hdscore

TOLERANCE = 1e-10
TARGETS = ["x1", "x2", "x4", "x9"]
COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")
VARIANTS: list[dict[str, Any]] = [
    {"lam": 0, "lam_w": 0},
    {"lam_w": 0},
    {"lam": 0.1, "lam_w": 0.15},
    {"lam": "cv"},
    {"refit": False},
    {"nuisance": "null"},
    {"penalty": "scad"},
    {"penalty": "mcp", "lam": 0.1},
    {"unpenalized": ["x4", "x7"]},
    {"scale": 1.3},
    {"solver": "glmnet"},
    {"cov_type": "cluster", "cov_kwds": {"use_correction": False}},
    *({"projection": name} for name in ("dantzig", "lasso", "score", "truncated")),
]


class Huber(hdscore.families.Family):
    """A user's loss that is no likelihood."""

    name = "huber"

    def loss(self, y: Any, eta: Any) -> Any:
        return np.sqrt(1 + (y - eta) ** 2)

    def gradient(self, y: Any, eta: Any) -> Any:
        return (eta - y) / self.loss(y, eta)

    def hessian(self, y: Any, eta: Any) -> Any:
        return self.loss(y, eta) ** -3


class Counts(hdscore.families.Family):
    """A user's likelihood."""

    name, likelihood = "counts", True

    def loss(self, y: Any, eta: Any) -> Any:
        return np.exp(eta) - y * eta

    def gradient(self, y: Any, eta: Any) -> Any:
        return np.exp(eta) - y

    def hessian(self, y: Any, eta: Any) -> Any:
        return np.exp(eta)


FAMILIES: dict[str, tuple[Any, str]] = {  # the family, and the one whose data it gets
    **{name: (name, name) for name in ("gaussian", "sandwich", "binomial", "poisson", "cox")},
    "pairwise": ("pairwise", "gaussian"),
    "huber": (Huber(), "gaussian"),
    "counts": (Counts(), "poisson"),
}


def model(name: str, n: int, d: int, kind: str) -> hdscore.Model:
    """A model of simulated data, with the feature that ``kind`` names."""
    family, source = FAMILIES[name]
    data, rng = hdscore.datasets.make_sparse(n, d, source, seed=n + d), np.random.default_rng(d)
    columns = list(data.columns[-d:])
    keywords = {
        "groups": {"groups": np.arange(n) // 3},
        "freq": {"freq_weights": rng.integers(1, 4, n)},
        "var": {"var_weights": rng.uniform(0.5, 2, n), "offset": rng.normal(0, 0.2, n)},
        "strata": {"strata": np.arange(n) % 3},
    }.get(kind, {})
    if kind == "factor":
        data[columns] += 1.5 * rng.normal(size=(n, 1))
    if kind == "awkward":
        data = data.assign(x5=data.x4, x6=1.0, x9=data.x7 + data.x8, x10=1.0 * (data.y > 0.5))
    if kind == "sparse":
        X = sparse.csc_array(data[columns].where(data[columns].abs() > 0.8, 0.0).to_numpy())
        return hdscore.Model(data.drop(columns=columns).squeeze(), X, family)
    formula = "Surv(y, event) ~ ." if name == "cox" else "y ~ ."
    return hdscore.glm(formula, data, family, **keywords)


def cases() -> Iterator[tuple[tuple[str, int, int, str], dict[str, Any]]]:
    """Each model's description, and the options of its fit."""
    for name, method in itertools.product(FAMILIES, ("auto", "paper")):
        quick = {"method": method} | ({"lam": "auto", "lam_w": "auto"} if method == "paper" else {})
        yield (name, 90, 40, "plain"), {"method": method}
        for (n, d), cov_type in itertools.product(((90, 120), (150, 12), (300, 12)), COV_TYPES):
            yield (name, n, d, "groups"), quick | {"cov_type": cov_type}
        for options in VARIANTS:
            yield (name, 120, 40, "groups" if "cov_kwds" in options else "plain"), quick | options
        for kind in ("freq", "var", "strata", "factor", "awkward", "sparse"):
            for options in ({}, {"cov_type": "HC1"}, {"nuisance": "null"}):
                yield (name, 90, 120, kind), quick | options
        yield (name, 300, 12, "awkward"), quick
        yield (name, 40, 400, "factor"), quick


def questions(fit: hdscore.Results) -> dict[str, Callable[[], Any]]:
    """Everything that is asked of one fit."""
    many = [f"x{k}" for k in range(3, 12)]
    rows = np.random.default_rng(0).normal(size=(2, len(fit.model.exog_names)))
    names = [name for name in fit.model.exog_names if name != "Intercept"]
    new = pd.DataFrame(rows[:, : len(names)], columns=names)

    def test(*args: Any, **keywords: Any) -> Callable[[], Any]:
        def ask() -> Any:
            found = fit.test(*args, n_boot=99, **keywords)
            return [found.statistic, found.pvalue, found.estimate, found.conf_int(), str(found)]

        return ask

    return {
        "table": lambda: [fit.tidy().select_dtypes("number"), fit.wald_pvalues, fit.cov_params()],
        "stage": lambda: [fit.lam, fit.scale, fit.penalized_params, fit.resid, fit.fittedvalues],
        "summary": lambda: [str(fit.summary()), fit.diagnostics()],
        "bands": lambda: [fit.conf_int(simultaneous=True, n_boot=99)],
        "stepdown": lambda: [fit.adjusted_pvalues("romano-wolf", n_boot=99)],
        "one": test("x3", 0.4, "greater"),
        "intercept": test("Intercept", 0.1),
        "chi2": test(["x3", "x4", "x7"], [0.5, 0, 0]),
        "max": test(many, statistic="max"),
        "raw max": test(many, alternative="less", rescale=False),
        "contrast": lambda: [fit.t_test("x1 - x2 = 0.1").summary_frame(), str(fit.t_test("x3"))],
        "wald": lambda: [(w := fit.wald_test("x1 = x2, x3 = 0")).statistic, w.pvalue, str(w)],
        "mean": lambda: [fit.get_prediction(new, offset=0.0).summary_frame()],
    }


def _answer(ask: Callable[[], Any]) -> list[Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = list(ask())
        except hdscore.HDScoreError as error:
            found = [f"{type(error).__name__}: {error}"]
    return found + [str(w.message) for w in caught if w.category.__module__.startswith("hdscore")]


def record(extra: dict[str, Any]) -> dict[str, list[Any]]:
    """The numbers, reports, warnings and errors of every call."""
    out = {}
    for shape, options in cases():
        fits: list[hdscore.Results] = []

        def fit(shape: Any = shape, options: Any = options, fits: Any = fits) -> list[Any]:
            whole = options["method"] == "auto" and "nuisance" not in options
            fits.append(model(*shape).fit(None if whole else TARGETS, **options, **extra))
            return []

        out[f"{shape} {options}"] = _answer(fit)
        for name, ask in questions(fits[0]).items() if fits else ():
            out[f"{shape} {options} {name}"] = _answer(ask)
    return {
        key: [part if isinstance(part, str) else np.asarray(part, float) for part in parts]
        for key, parts in out.items()
    }


def gap(old: list[Any], new: list[Any]) -> float:
    """The largest difference, relative above 1; infinite if words or shapes differ."""
    worst = 0.0 if len(old) == len(new) else np.inf
    for a, b in zip(old, new, strict=False):
        if isinstance(a, str) or isinstance(b, str) or a.shape != b.shape:
            worst = worst if isinstance(a, str) and isinstance(b, str) and a == b else np.inf
        elif (unequal := (a != b) & ~(np.isnan(a) & np.isnan(b))).any():
            errors = np.abs(a - b)[unequal] / np.maximum(np.abs(a), 1)[unequal]
            worst = max(worst, np.nan_to_num(errors, nan=np.inf).max())
    return worst


def main() -> None:
    """Write a record, or compare two."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.snapshot", description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="one to write, or two to compare")
    parser.add_argument("--options", default="{}", help="more options for every fit, as a dict")
    args = parser.parse_args()
    if len(args.files) == 1:
        args.files[0].write_bytes(pickle.dumps(record(ast.literal_eval(args.options))))
        return
    old, new = (pickle.loads(path.read_bytes()) for path in args.files)
    gaps = {key: gap(old.get(key, ["absent"]), new.get(key, ["absent"])) for key in old | new}
    changed = {key: size for key, size in gaps.items() if size > TOLERANCE}
    for key, size in changed.items():
        print(f"{size:.1e}  {key}")
    print(f"{len(changed)} of {len(gaps):,} calls differ; the largest gap is {max(gaps.values())}")
    raise SystemExit(bool(changed))


if __name__ == "__main__":
    main()
