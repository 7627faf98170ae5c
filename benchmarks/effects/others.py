"""The level and the power of marginal effects, surveys, event studies and the J test.

Each function returns whether a true claim is rejected, and whether a false one is.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import hdscore
from benchmarks.calibration.designs import toeplitz
from benchmarks.effects import real_controls
from benchmarks.instruments import Weak
from benchmarks.real import designs
from benchmarks.real.trial import planted_name
from benchmarks.runner.fingerprints import watch, watch_fit

Rng = np.random.Generator
_LEVEL = 0.05


def _margins(family: str, n: int, width: int, rng: Rng, number: int, stream: int) -> tuple:
    """A slope, a discrete change and a null, in the rows at hand."""
    X, mean = toeplitz(0.5)(rng, n, width), expit if family == "binomial" else np.exp
    X[:, 2], coef = X[:, 2] > 0, np.array([0.8, 0.0, 1.0, 0.0, -0.6]) / (1 + (family == "poisson"))
    eta = X[:, :5] @ coef
    y = 1.0 * (rng.random(n) < mean(eta)) if family == "binomial" else rng.poisson(mean(eta))
    change = mean(eta + (1 - X[:, 2]) * coef[2]) - mean(eta - X[:, 2] * coef[2])
    truth = [np.mean(mean(eta + 1e-6) - mean(eta)) * 1e6 * coef[0], 0.0, change.mean()]
    margins = (
        hdscore.Model(y, X, family).fit(["x1", "x2", "x3"], method="sparse", n_jobs=1).get_margeff()
    )
    low, high = margins.conf_int().T
    watch(low, high, margins.pvalues)
    return np.mean((truth < low) | (truth > high)), np.mean(low[::2] > 0)


def _real_margins(rng: Rng, number: int, stream: int) -> tuple:
    """The planted effects of a real logistic design. Its truth has only those and an intercept."""
    case = designs.draw("binomial", "planted", number, stream)
    names, columns = [planted_name(case, k) for k in case.truth], case.data[list(case.truth)]
    coef = np.concatenate(list(case.truth.values()))
    eta, weights = columns.to_numpy(float) @ coef, case.data.get("weight")
    levels = np.linspace(-8, 8, 3201) - eta.mean()  # the simulation fixes the mean chance
    chances = expit(levels[:, None] + eta)
    chances = chances[np.abs(chances.mean(axis=1) - case.data["y"].mean()).argmin()]
    truth = coef * np.average(chances * (1 - chances), weights=weights)
    margins = (
        case.model().fit(names, method="sparse", n_jobs=1, **case.options).get_margeff(dummy=False)
    )
    low, high = margins.conf_int().T
    watch(low, high, margins.pvalues)
    return np.mean((truth < low) | (truth > high)), np.mean(margins.pvalues <= _LEVEL)


def _survey(family: str, width: int, rng: Rng, number: int, stream: int) -> tuple:
    """Twenty strata of two units. Strata and units move the columns and the response."""
    unit = np.arange(800) % 40
    shared = 0.5 * rng.standard_normal((40, width + 1))[unit]
    X, noise = np.hsplit(rng.standard_normal((800, width + 1)) + shared, [width])
    eta = 0.3 * X[:, 1] + 0.8 * X[:, 2] + noise[:, 0] + np.cos(unit // 2)
    design = {"groups": unit % 2, "sampling_strata": unit // 2}
    weights = 1000 * rng.lognormal(0, 0.5, 800)
    y = eta if family == "gaussian" else 1.0 * (eta > 0)
    model = hdscore.Model(y, X, family, sampling_weights=weights, **design)
    watch_fit(results := model.fit(["x1", "x2"], method="sparse", n_jobs=1))
    return tuple(results.pvalues <= _LEVEL)


def _event_study(bar: str, width: int, rng: Rng, number: int, stream: int) -> tuple:
    """Sixty firms in eight years, half of them treated from the sixth on. The leads are null."""
    firm, year = np.divmod(np.arange(480), 8)
    data = pd.DataFrame(rng.standard_normal((480, width))).add_prefix("x")
    trends = ("[" in bar) * rng.normal(1.0 * (np.arange(60) < 30))[firm] * year
    noise = np.cumsum(rng.standard_normal((60, 8)), axis=1).ravel() / 2 + rng.standard_normal(480)
    y = 1.5 * (firm < 30) * (year > 4) + data["x0"] + trends + noise
    term = f"i(year, firm < 30, ref={[0, 4] if '[' in bar else 4})"
    model = hdscore.ols(
        f"y ~ {term} + . | {bar}", data.assign(y=y, firm=firm, year=year), groups="firm"
    )
    results = model.fit("year::5*", method="sparse", n_jobs=1)
    watch_fit(results)
    watch(of_leads := results.test_leads().pvalue)
    return of_leads <= _LEVEL, results.pvalues.iloc[0] <= _LEVEL


def _agreement(design: Weak, rng: Rng, number: int, stream: int) -> tuple:
    """The false claim has one strong instrument in the response too. No test is no rejection."""
    found, seed = [], rng.integers(2**32)
    for direct in (0.0, 0.5):
        model, options, _ = design.draw(np.random.default_rng(seed), direct)
        test = model.test("d", method="sparse", n_jobs=1, **options).overidentification
        watch(pvalue := np.nan if test is None else test.pvalue)
        found.append(pvalue <= _LEVEL)
    return tuple(found)


_INSTRUMENTS = [
    Weak(600),
    Weak(600, kind="clusters"),
    *(Weak(strength, shape=(250, 300, 10)) for strength in (30, 600)),
    Weak(600, kind="heteroskedastic", shape=(250, 300, 10)),
    *(Weak(strength, 50, shape=(1000, 50, 100)) for strength in (100, 1000)),
]
TRIALS: dict[str, Callable[[Rng, int, int], tuple]] = {
    **{
        f"marginal effects, {family}, {n} × {width}": partial(_margins, family, n, width)
        for family in ("binomial", "poisson")
        for n, width in ((400, 500), (400, 10))
    },
    "marginal effects, real designs": _real_margins,
    **{
        f"survey, {family}, 800 × {width}": partial(_survey, family, width)
        for family, width in (("gaussian", 900), ("binomial", 900), ("binomial", 10))
    },
    "survey, real designs": real_controls.survey,
    **{
        f"leads, {bar}, 480 × {width}": partial(_event_study, bar, width)
        for bar, width in (("firm + year", 5), ("firm + year", 500), ("firm[year] + year", 500))
    },
    "leads, real designs": real_controls.leads,
    **{f"J test, {design}": partial(_agreement, design) for design in _INSTRUMENTS},
    "J test, real designs": real_controls.agreement,
    "compare, real designs": real_controls.comparison,
}
