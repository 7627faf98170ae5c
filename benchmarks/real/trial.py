"""One real design, and all that the judge asks of its fit."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import hdscore
from benchmarks import shared
from benchmarks.real import designs, invariants, resampling
from benchmarks.real.designs import Case
from benchmarks.real.invariants import LEVEL
from benchmarks.runner.fingerprints import watch, watch_fit, watch_test

_RETIMED = 0.3  # seconds
_EXTREME = 3  # coefficients of each kind


def timed(case: Case) -> tuple[hdscore.Results, float]:
    """The full table, and its processor time."""
    start = time.process_time()
    return case.model().fit(n_jobs=1, **case.options), time.process_time() - start


def judge(case: Case, rng: np.random.Generator) -> dict[str, Any]:
    """The errors, the coverage and the power of one fit, and the invariants that it breaks."""
    results, seconds = timed(case)
    if seconds > _RETIMED:  # it may have compiled kernels
        seconds = timed(case)[1]
    pvalues, holm = results._screen[1].dropna(), results.adjusted_pvalues("holm").dropna()
    watch_fit(results)
    planted = {planted_name(case, column): coef for column, coef in case.truth.items()}
    table = _table(results, list(planted))
    watch(table.conf_low, table.conf_high)
    real = holm.index.isin(list(planted))
    classical = invariants.classical_if_tall(case, results)
    compared = invariants.beside_classical(table, classical)
    broken = [
        *invariants.within_one_fit(table),
        *invariants.score_and_wald(results, table),
        *invariants.near_classical(results, compared),
        *invariants.unchanged(rng, case, results),
        *invariants.reference_level(rng, case, results),
    ]
    found = {
        "rows": results.nobs,
        "columns": len(results.model.exog_names),
        "seconds": seconds,
        "size": np.mean(pvalues[~real] <= LEVEL),
        "least": holm[~real].min(),
        "tall": len(compared),
        "wide": np.sum(compared.width > invariants.WIDER),
        "broken": "; ".join(broken),
    }
    sets = results.discoveries(LEVEL)["members"]
    found["sets"] = 1.0 * any(set(planted).isdisjoint(members) for members in sets)
    if found["wide"]:
        name = rng.choice(compared.index[compared.width > invariants.WIDER])
        found["needed"] = 1.0 * resampling.confirms(classical, name)
    if real.any():
        covered = []
        for name in holm.index[real]:
            rows = table.loc[_coefficients(results, [name])]
            covered += list((rows.conf_low <= planted[name]) & (planted[name] <= rows.conf_high))
        found |= {"coverage": np.mean(covered), "power": np.mean(pvalues[real] <= LEVEL)}
        found["holm_power"] = np.mean(holm[real] <= LEVEL)
    return found


def quietness(case: Case, rng: np.random.Generator) -> dict[str, Any]:
    """The notes and the warnings that a test of an unrelated treatment prints."""
    data = case.data.assign(treatment=rng.standard_normal(len(case.data)))
    formula = case.formula.replace("~", "~ treatment +")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hdscore.HDScoreWarning)
        model = hdscore.glm(formula, data, case.family, **case.keywords)
        test = model.test("treatment", n_jobs=1, **case.options)
        report = str(test)
    watch_test(test)
    return {"notes": report.count("\nNote: "), "warnings": len(caught)}


def simulate(family: str, kind: str, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a design. A crash is an exception, or a warning, that is not ours."""
    rows = []
    for number in draws:
        case = designs.draw(family, kind, number, stream)
        labels = {"family": family, "kind": kind, "number": number, "source": case.source}
        labels |= {"covariance": case.covariance, "shape": case.shape}
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", hdscore.HDScoreWarning)
            try:
                found = judge(case, rng := np.random.default_rng([stream, number]))
                rows.append(labels | found | quietness(case, rng))
            except hdscore.HDScoreError as error:  # as when too few clusters are left
                rows.append(labels | {"refused": str(error)[:200]})
            except Exception as error:
                rows.append(labels | {"crash": f"{type(error).__name__}: {error}"[:200]})
    return pd.DataFrame(rows)


def planted_name(case: Case, column: str) -> str:
    """The coefficient that carries a column's planted effect."""
    term = case.terms[case.predictors.index(column)]
    return column if term == column else f"{term}[0]"


def _coefficients(results: hdscore.Results, names: list[str]) -> pd.Index:
    variables = results._analysis.variables.model
    return variables.labels(variables.resolve(names))


def _table(results: hdscore.Results, planted: list[str]) -> pd.DataFrame:
    """``tidy()``. With classes intervals are slow, so only planted and extreme rows get one."""
    if not results.model.family.class_count:
        return results.tidy()
    table = {"estimate": results.params, "std_error": results.bse, "statistic": results.tvalues}
    wald, names = results.params / results.bse, _coefficients(results, planted)
    for sizes in (results.tvalues, wald, results.tvalues - wald):
        names = names.union(sizes.abs().nlargest(_EXTREME).index)
    low, high = shared.coefficients(results, names).intervals(LEVEL / 2).T
    return (
        pd.DataFrame(table | {"p_value": results.pvalues})
        .loc[names]
        .assign(conf_low=low, conf_high=high)
    )
