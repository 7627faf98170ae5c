"""The methods under study, and what is recorded of each draw."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr

import hdscore
from benchmarks import peers
from benchmarks.calibration.designs import ALL, Design, Draw, PaperDesign
from benchmarks.runner.fingerprints import watch, watch_fit
from benchmarks.runner.study import seeded

LEVEL = 0.05
OPTIONS: dict[str, dict[str, Any]] = {
    "auto": {"method": "sparse"},  # the default for a full table, of which few columns are needed
    "paper-lasso": {"method": "paper", "projection": "lasso"},
    "paper-dantzig": {"method": "paper"},
}
PEERS = {
    "hidimstat": peers.hidimstat,
    "hidimstat-tuned": functools.partial(peers.hidimstat, tuned=True),
    "econml": peers.econml,
}


def simulate(name: str, method: str, draws: range, stream: int = 0) -> pd.DataFrame:
    """One row of outcomes a draw. A draw's data do not depend on the method."""
    design, rows = ALL[name], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for number in draws:
            draw = design.draw(seeded(name, number, stream))
            outcomes = _paper_outcomes if isinstance(design, PaperDesign) else _hard_outcomes
            rows.append(outcomes(design, draw, method))
    return pd.DataFrame(rows, dtype=float)


def probe(name: str, method: str, draws: range, stream: int) -> pd.DataFrame:
    """As :func:`simulate`. What a peer finds depends on the data alone, so it is not run."""
    if method not in PEERS:
        return simulate(name, method, draws, stream)
    for number in draws:
        draw = ALL[name].draw(seeded(name, number, stream))
        watch(draw.y, draw.X[0], draw.coef)
    return pd.DataFrame()


def _table(design: Design, draw: Draw, method: str, columns: np.ndarray) -> peers.Table:
    if method in PEERS:
        pvalues, bounds = PEERS[method](draw.X, draw.y)
        return pvalues[columns], bounds[columns]
    model = hdscore.Model(draw.y, draw.X, design.family, **draw.keywords)
    targets = None if len(columns) == design.d else [f"x{k + 1}" for k in columns]
    results = model.fit(targets, n_jobs=1, **OPTIONS[method])
    # Intervals may need a search, and in a full table only the signals' are judged.
    judged = np.flatnonzero(draw.coef[columns] if targets is None else np.ones(len(columns)))
    bounds = np.full((len(columns), 2), np.nan)
    bounds[judged] = results._coefficients[judged].intervals(LEVEL / 2)
    watch_fit(results)
    watch(bounds[judged])
    return results.pvalues.to_numpy(), bounds


def _paper_outcomes(design: Any, draw: Draw, method: str) -> dict[str, float]:
    """Cross-validated methods are run on the target alone; the default also on the signals."""
    signals = 1 + np.flatnonzero(draw.coef[1:])
    columns = np.append(0, signals) if method == "auto" else np.array([0])
    pvalues, bounds = _table(design, draw, method, columns)
    outcomes = {"reject": pvalues[0] < LEVEL}
    if method == "auto":
        outcomes["coverage"] = _coverage(bounds[1:], draw.coef[signals])
        if design.family == "gaussian":
            # The inverse of a Toeplitz matrix is tridiagonal, with smaller corners.
            inner = (columns > 0) & (columns < design.d - 1)
            precision = (1 + inner * design.rho**2) / (1 - design.rho**2)
            outcomes["width"] = _width(bounds, np.sqrt(precision / design.n))
    return outcomes


def _hard_outcomes(design: Any, draw: Draw, method: str) -> dict[str, float]:
    """Shares are over the estimable columns; ``lost`` counts the others."""
    pvalues, bounds = _table(design, draw, method, np.arange(design.d))
    signals, live = np.flatnonzero(draw.coef), np.isfinite(pvalues)
    order = np.argsort(pvalues)
    holm = np.zeros(design.d, bool)
    holm[order] = np.cumprod(pvalues[order] * (live.sum() - np.arange(design.d)) <= LEVEL)
    rejects = pd.Series(pvalues < LEVEL).where(live).astype(float)
    known_errors, known_pvalues = _known_support(draw, signals)
    errors = known_errors if design.finite else _efficient_errors(design)[signals]
    return {
        "near": rejects[draw.near].mean(),
        "far": rejects[draw.far].mean(),
        "coverage": _coverage(bounds[signals], draw.coef[signals]),
        "fwer": holm[draw.coef == 0].any(),
        "power": np.mean(pvalues[signals] < LEVEL),
        "holm_power": holm[signals].mean(),
        "oracle_power": np.mean(known_pvalues < LEVEL / design.d),
        "width": _width(bounds[signals], errors),
        "lost": 1 - live.mean(),
    }


def _coverage(bounds: np.ndarray, truth: np.ndarray) -> float:
    covered = (bounds[:, 0] <= truth) & (truth <= bounds[:, 1])
    return pd.Series(covered[np.isfinite(bounds[:, 0])], dtype=float).mean()


def _width(bounds: np.ndarray, errors: np.ndarray) -> float:
    return pd.Series(np.ptp(bounds, axis=1) / (2 * ndtri(1 - LEVEL / 2) * errors)).mean()


def _known_support(draw: Draw, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on the true support: its errors at unit noise, and its p-values."""
    X = np.column_stack([draw.X[:, signals], np.ones(len(draw.X))])
    y, df = draw.y.reshape(len(X), -1)[:, 0], len(X) - X.shape[1]
    inverse = np.linalg.pinv(X.T @ X)
    coef, errors = inverse @ X.T @ y, np.sqrt(inverse.diagonal())
    statistics = coef / errors / np.sqrt(np.sum((y - X @ coef) ** 2) / df)
    return errors[:-1], 2 * stdtr(df, -np.abs(statistics[:-1]))


@functools.cache
def _efficient_errors(design: Design) -> np.ndarray:
    """The classical standard errors of the full model on a large sample, scaled back to n."""
    rows = 4200 if design.family == "pairwise" else 30_000
    draw = design.draw(np.random.default_rng(0), rows)
    model = hdscore.Model(draw.y, draw.X, design.family, **draw.keywords)
    errors = model.fit(lam=0, lam_w=0, n_jobs=1).bse.to_numpy()
    return errors * np.sqrt((rows - design.d) / design.n)
