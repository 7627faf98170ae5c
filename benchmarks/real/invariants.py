"""What must hold in every single fit, whatever the truth. Each check names what is broken."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import hdscore
from benchmarks.real import outcomes, sources
from benchmarks.real.designs import Case

Rng = np.random.Generator
LEVEL = 0.05
SAME = 0.01  # standard errors; statistics and standard errors may differ by this share too
SAME_ORDER = 3.0  # the ratio of the score and Wald statistics, once one of them is above 2
WIDER = 1.5  # than the classical interval, in tall data
TALL = 20  # rows a column
EXPLANATION = "conventional"  # the word by which a report explains a gap between the two


def within_one_fit(table: pd.DataFrame) -> Iterator[str]:
    """The checks of a table from ``tidy()``."""
    live = table[table.estimate.notna()]
    if live[["std_error", "statistic", "p_value", "conf_low", "conf_high"]].isna().any(axis=None):
        yield "an estimate lacks a figure"
    if np.any((live.estimate < live.conf_low) | (live.estimate > live.conf_high)):
        yield "an estimate is outside its interval"
    excluded = (live.conf_low > 0) | (live.conf_high < 0)
    if np.any((excluded != (live.p_value < LEVEL)) & (np.abs(live.p_value - LEVEL) > 1e-5)):
        yield "an interval and its test disagree"
    if np.any(np.isclose(live.statistic.abs(), 1, rtol=0, atol=1e-9) & _apart(live, 1.001, 0)):
        yield "a statistic is stuck at 1"


def score_and_wald(results: hdscore.Results, table: pd.DataFrame) -> Iterator[str]:
    """The report of the target whose two statistics are furthest apart must explain that."""
    apart = table[_apart(table, SAME_ORDER, 2)]
    if len(apart):
        name = (apart.statistic - apart.estimate / apart.std_error).abs().idxmax()
        if EXPLANATION not in str(results.test(name)):
            yield "score and Wald statistics differ without a reason"


def classical_if_tall(case: Case, results: hdscore.Results) -> hdscore.Results | None:
    """The classical fit, if there are 20 rows a column; with classes, as many as in a logit."""
    model, problem = results.model, results._analysis.problem
    rows = TALL * max(model.family.class_count / 2, 1) * len(model.exog_names)
    return model.fit(lam=0, lam_w=0, **case.options) if problem.plain.df >= rows else None


def beside_classical(table: pd.DataFrame, classical: hdscore.Results | None) -> pd.DataFrame:
    """Each estimate's distance from the classical one, and the ratio of the intervals' widths."""
    if classical is None:
        return pd.DataFrame({"distance": [], "width": []})
    distances = (table.estimate - classical.params).abs() / classical.bse
    widths = (table.conf_high - table.conf_low) / classical.conf_int().diff(axis=1)[1]
    return pd.DataFrame({"distance": distances, "width": widths}).dropna()


def near_classical(results: hdscore.Results, compared: pd.DataFrame) -> Iterator[str]:
    """The checks of that comparison."""
    if np.any(compared.distance > 0.5):
        yield "a tall estimate is far from the classical one"
    wide = compared.width[compared.width > WIDER]
    if len(wide) and EXPLANATION not in str(results.test(wide.idxmin())):
        yield "a tall interval is wide without a reason"


def reordered(rng: Rng, case: Case) -> Case:
    """The terms in another order, and the rows too unless that is their time."""
    rows = rng.permutation(len(case.data)) if case.covariance != "HAC" else slice(None)
    return replace(case, data=case.data.iloc[rows], terms=list(rng.permutation(case.terms)))


def rescaled(rng: Rng, case: Case) -> Case:
    """Other units for the numbers, and for a Poisson response under a sandwich."""
    numbers = [c for c in case.predictors if sources.is_number(case.data[c])]
    if case.covariance != "nonrobust" and outcomes.fixes_the_variance(
        hdscore.families.get(case.family)
    ):
        numbers.append("y")
    changed = {column: case.data[column] * 10 ** rng.uniform(-3, 3) for column in numbers}
    return replace(case, data=case.data.assign(**changed))


def shifted(rng: Rng, case: Case) -> Case:
    """Constants added within strata or absorbed levels, to columns that are in no product."""
    if not (case.absorbs or "strata" in case.keywords) or case.order > 1:
        return case
    codes, data = pd.factorize(case.data["level"])[0], case.data.copy()
    for column in (c for c in case.predictors if sources.is_number(data[c])):
        data[column] += 100 * data[column].std() * rng.standard_normal(codes.max() + 1)[codes]
    return replace(case, data=data)


CHANGES = {"order": reordered, "units": rescaled, "constants within levels": shifted}


def unchanged(rng: Rng, case: Case, results: hdscore.Results) -> Iterator[str]:
    """Make all the changes at once; if the answer moves, find out by which."""
    seeds = dict(zip(CHANGES, rng.integers(2**31, size=len(CHANGES)), strict=True))

    def moves(names: list[str]) -> bool:
        other = case
        for name in names:
            other = CHANGES[name](np.random.default_rng(seeds[name]), other)
        return not same_answer(results, other.model().fit(n_jobs=1, **case.options))

    if moves(list(CHANGES)):
        causes = [name for name in CHANGES if moves([name])] or ["several changes"]
        yield from (f"the answer moves with {name}" for name in causes)


def same_answer(first: hdscore.Results, second: hdscore.Results) -> bool:
    """Whether the score and Wald statistics agree, which have no unit."""
    return bool(np.allclose(unitless(first), unitless(second), SAME, SAME, equal_nan=True))


def reference_level(rng: Rng, case: Case, results: hdscore.Results) -> Iterator[str]:
    """The test of a factor of three or more levels, with another one as the reference."""
    for column in case.predictors:
        counts = case.data[column].value_counts(sort=False)
        if not sources.is_number(case.data[column]) and len(counts) > 2 and counts.min() > 1:
            levels = np.roll(counts.index.to_numpy(), rng.integers(1, len(counts)))
            data = case.data.assign(**{column: case.data[column].cat.reorder_categories(levels)})
            models = results.model, replace(case, data=data).model()
            first, second = (_joint_pvalue(model, column, case) for model in models)
            if abs(first - second) > SAME * (first + 0.1):
                yield "the answer moves with a reference level"
            return


def _joint_pvalue(model: hdscore.Model, column: str, case: Case) -> float:
    """NaN if some level is not estimable, since the others then make another hypothesis."""
    try:
        test = model.test(column, n_jobs=1, **case.options)
    except hdscore.DataError:
        return np.nan
    return np.nan if "Left out of the joint test" in str(test) else test.pvalue


def _apart(table: pd.DataFrame, ratio: float, least: float) -> pd.Series:
    sizes = np.abs([table.statistic, table.estimate / table.std_error])
    return pd.Series(sizes.max(axis=0) > np.maximum(ratio * sizes.min(axis=0), least), table.index)


def unitless(results: hdscore.Results) -> pd.DataFrame:
    """The score and Wald statistics, by names that do not depend on the order of the terms."""
    classes = results.model.family.class_count
    table = pd.DataFrame({"score": results.tvalues, "wald": results.params / results.bse})
    parts = [
        name.rsplit("[", 1) if classes else [name] for name in table.index
    ]  # the class is last
    names = ["[".join([":".join(sorted(term.split(":"))), *rest]) for term, *rest in parts]
    return table.set_axis(names).sort_index()
