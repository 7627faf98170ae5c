"""Which fit forecasts best on real cohorts, beside glmnet; and whether performance() is honest."""

from __future__ import annotations

import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import hdscore
from benchmarks import shared
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import by_draw, markdown, outcomes_of
from benchmarks.runner.study import Cell, Records, Study, seeded
from hdscore.families.loss import Sample
from hdscore.postestimation import accuracy

# The real cohorts, by their names in SurvSet or among the shared files
COHORTS = {
    "nki70": "cox",
    "NSBCD": "cox",
    "MCLcleaned": "cox",
    "AML_Bull": "cox",
    "DBCD": "cox",
    "DLBCL": "cox",
    "chop": "cox",
    "all_bcr": "binomial",
    "riboflavin": "gaussian",
}
OURS = {"default": {}, "refit=False": {"refit": False}, 'lam="cv"': {"lam": "cv"}}
THEIRS = ("glmnet, lasso", "glmnet, ridge")
FOLDS, MOST_GENES = 5, 1000
_SCRIPT = """
suppressMessages(library(glmnet))
given <- commandArgs(TRUE); set.seed(1); family <- given[2]
d <- as.matrix(read.csv(given[1])); x <- d[, -(1:3)]
y <- if (family == "cox") cbind(time = d[, "y"], status = d[, "event"]) else d[, "y", drop = FALSE]
out <- matrix(0, nrow(x), 2)
for (fold in unique(d[, "fold"])) for (k in 1:2) {
  held <- d[, "fold"] == fold
  fit <- cv.glmnet(x[!held, ], y[!held, ], family = family, alpha = 2 - k, nfolds = 5,
                   nlambda = 30, lambda.min.ratio = c(0.05, 0.001)[k])
  eta <- predict(fit, x, s = "lambda.min")
  out[held, k] <- eta[held] - mean(eta[!held])
}
write.table(out, row.names = FALSE, col.names = FALSE)
"""


@functools.cache
def cohort(name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The response, and the most variable genes."""
    if COHORTS[name] == "cox":
        from SurvSet.data import SurvLoader

        data = SurvLoader().load_dataset(name)["df"].query("time > 0").reset_index(drop=True)
        response = pd.DataFrame({"y": data.time, "event": data.event})
        genes = data.filter(regex="^num_(?!Age)")
    else:
        data = shared.read(name)
        response = pd.DataFrame({"y": data.iloc[:, 0], "event": 0})
        genes = data.iloc[:, 1:].drop(columns=["age", "sex"], errors="ignore")
    return response.astype(float), genes[genes.var().nlargest(MOST_GENES).index].to_numpy(float)


def _endog(response: pd.DataFrame, family: str) -> np.ndarray:
    return response.to_numpy() if family == "cox" else response.y.to_numpy()


def _ours(name: str, folds: np.ndarray, options: dict) -> np.ndarray:
    """Each row's linear predictor from the other folds, less its mean in those."""
    (response, X), out = cohort(name), np.empty(len(folds))
    for held in (folds == fold for fold in range(FOLDS)):
        model = hdscore.Model(_endog(response, COHORTS[name])[~held], X[~held], COHORTS[name])
        eta = model.fit("x1", method="sparse", n_jobs=1, **options).predict(X, which="linear")
        out[held] = eta[held] - eta[~held].mean()
    return out


def _glmnet(name: str, folds: np.ndarray) -> np.ndarray:
    response, X = cohort(name)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cohort.csv"
        response.assign(fold=folds).join(pd.DataFrame(X)).to_csv(path, index=False)
        command = ["Rscript", "-e", _SCRIPT, str(path), COHORTS[name]]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    return np.array(done.stdout.split(), float).reshape(-1, 2).T


def measures(family: str, y: np.ndarray, eta: np.ndarray, folds: np.ndarray) -> tuple[float, float]:
    """The usual measure of a centred predictor and its calibration slope, within the folds."""
    slope, ones = np.nan, np.ones(len(y))
    if np.ptp(eta) > 1e-9:
        model = hdscore.Model(y, eta[:, None], family, strata=folds if family == "cox" else None)
        slope = model.fit(lam=0, lam_w=0).params.iloc[0]
    if family == "gaussian":
        gaps = y - np.array([y[folds != k].mean() for k in range(folds.max() + 1)])[folds]
        return 1 - np.sum((gaps - eta) ** 2) / np.sum(gaps**2), slope
    sample = Sample(y, ones, ones, 0 * ones, folds)
    right, pairs = accuracy.agreeing_pairs(hdscore.families.get(family), sample, eta.round(9))
    return right / pairs, slope


def simulate(name: str, draws: range, stream: int, peer: bool = True) -> pd.DataFrame:
    """A draw is one split in folds, which every method gets."""
    (response, X), family, rows = cohort(name), COHORTS[name], []
    for number in draws:
        order = seeded(name, number, stream).permutation(len(X))
        labels = response.y if family == "binomial" else response.event
        folds = np.argsort(order[np.argsort(labels.to_numpy()[order], kind="stable")]) % FOLDS
        etas = {
            k: _ours(name, folds, options) for k, options in OURS.items() if peer or not options
        }
        watch(*etas.values())
        etas |= dict(zip(THEIRS, _glmnet(name, folds), strict=True)) if peer else {}
        row = {"rows": len(X), "genes": X.shape[1]}
        for method, eta in etas.items():
            row[method], row[f"{method} slope"] = measures(
                family, _endog(response, family), eta, folds
            )
        rows.append(row)
    return pd.DataFrame(rows)


def tables(records: Records) -> dict[str, str]:
    """A row for each cohort, and the mean of those with survival times."""
    means = outcomes_of(records, "cohort").groupby("cohort", sort=False).mean()
    methods = [*OURS, *THEIRS]

    def figures(row: pd.Series) -> list[str]:
        return [f"{row[k]:.3f} / {row[f'{k} slope']:.2f}" for k in methods]

    rows = [
        [
            f"{name}, {row['rows']:.0f} × {row['genes']:,.0f}",
            accuracy.measure_of(hdscore.families.get(COHORTS[name])),
            *figures(row),
        ]
        for name, row in means.iterrows()
    ]
    survival = means[means.index.map(COHORTS) == "cox"]
    rows.append(["Mean of the survival cohorts", "concordance", *figures(survival.mean())])
    return {"forecasts": markdown(["cohort", "measure", *methods], rows)}


# performance() against the truth, which is the same fit's performance on many new rows

_ROWS, _COLUMNS, _NEW_ROWS = 100, 200, 2000
_COEFFICIENTS = {"noise": [0.0], "three effects": [0.6, 0.6, 0.6]}


def simulate_honesty(family: str, signal: str, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows, coef = [], _COEFFICIENTS[signal]
    for number in draws:
        seed = int(seeded(f"{family} {signal}", number, stream).integers(2**31))
        data = hdscore.datasets.make_sparse(_ROWS + _NEW_ROWS, _COLUMNS, family, seed, coef=coef)
        formula = "Surv(y, event) ~ ." if family == "cox" else "y ~ ."
        results = hdscore.glm(formula, data[:_ROWS], family).fit("x1", method="sparse", n_jobs=1)
        found, new = results.performance(), data[_ROWS:]
        watch(found)
        eta = results.predict(new, which="linear").to_numpy()
        if family == "gaussian":
            truth = 1 - np.sum((new.y - eta) ** 2) / np.sum((new.y - data.y[:_ROWS].mean()) ** 2)
        else:
            y = _endog(new.filter(["y", "event"]).astype(float), family)
            truth = measures(family, y, eta, np.zeros(len(y), int))[0]
        rows.append({"estimate": found.iloc[0], "error": found.iloc[1], "truth": truth})
    return pd.DataFrame(rows)


def honesty_tables(records: Records) -> dict[str, str]:
    """A row for each family and signal."""
    outcomes, rows = outcomes_of(records, "family", "signal"), []
    for (family, signal), part in outcomes.groupby(["family", "signal"], sort=False):
        gaps = part.estimate - part.truth
        means = (
            f"{values.mean():.3f} ({values.sem():.3f})" for values in (part.estimate, part.truth)
        )
        spreads = (f"{np.sqrt(np.mean(values**2)):.3f}" for values in (gaps, part.error))
        measure = accuracy.measure_of(hdscore.families.get(family))
        rows.append([family, measure, signal, *means, *spreads])
    headings = ["performance()", "on new rows", "root mean squared gap", "its standard error"]
    return {"honesty": markdown(["family", "measure", "signal", *headings], rows)}


def _cohort_cells() -> list[Cell]:
    peers = {name: "glmnet and SurvSet" if k == "cox" else "glmnet" for name, k in COHORTS.items()}
    return [Cell(name, (name,), 4, peer) for name, peer in peers.items()]


def _honesty_cells() -> list[Cell]:
    pairs = [(k, signal) for k in ("gaussian", "binomial", "cox") for signal in _COEFFICIENTS]
    return [Cell(", ".join(pair), pair, 40) for pair in pairs]


PAGE = "appendix/prognosis.md"
STUDIES = [
    Study(
        "forecasts",
        PAGE,
        _cohort_cells,
        simulate,
        by_draw,
        tables,
        probe=functools.partial(simulate, peer=False),
    ),
    Study("performance", PAGE, _honesty_cells, simulate_honesty, by_draw, honesty_tables),
]
