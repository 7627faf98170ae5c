"""Tests of sets of outcomes, which hold whatever the correlation between their members.

The statistic is the sum of the members' squared partial correlations with the target. Under the
null hypothesis the target is one direction among those of the residuals, and any other would have
been as likely. That is the rotation test of Langsrud (2005), whose p-value needs no draws here: it
is the tail of a quadratic form in a random direction.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hdscore.design.sets import locate, read_sets
from hdscore.exceptions import DataWarning, listing, warn
from hdscore.numerics.arrays import TINY, Array
from hdscore.numerics.sums_of_squares import normal_tail
from hdscore.outcomes.estimates import OutcomeEstimates
from hdscore.outcomes.tails import form_pvalues
from hdscore.report.text import counted
from hdscore.results.set_tests import adjusted_sets
from hdscore.results.table import with_notes


def table_of_sets(estimates: OutcomeEstimates, sets: Any, adjust: str) -> pd.DataFrame:
    """The size, the p-value and the adjusted p-value of each set."""
    adjusted_sets(np.ones(1), adjust)  # a wrong name is refused before the work
    places: dict[str, list[int]] = {}
    for position, label in enumerate(estimates.labels.tolist()):
        places.setdefault(str(label), []).append(position)
    located = locate(read_sets(sets), lambda name: places.get(name, ()))
    named, live = np.unique(np.concatenate(located.positions)), np.isfinite(estimates.value)
    members = [positions[live[positions]] for positions in located.positions]
    pvalues, used = np.full(len(members), np.nan), named[live[named]]
    if len(used):
        vectors, dimensions = _vectors(estimates[used])
        for k in np.flatnonzero(list(map(len, members))).tolist():
            rows = vectors[np.searchsorted(used, members[k])]
            pvalues[k] = _pvalue(rows, len(estimates.job.null), dimensions)
    adjusted, tested = pvalues.copy(), ~np.isnan(pvalues)
    adjusted[tested] = adjusted_sets(pvalues[tested], adjust)
    index = pd.Index(located.labels, name="set", tupleize_cols=False)
    columns = {"size": list(map(len, members)), "p_value": pvalues, "p_adjusted": adjusted}

    messages, lost = [], estimates.labels[named[~live[named]]].tolist()
    if missing := located.missing:
        messages.append(
            f"The outcomes lack {len(missing):,} of the {counted(located.named, 'name')} in the "
            f"sets: {listing(missing)}. The sets were tested without them; .attrs['missing'] lists "
            "them all. Check their spelling if you expected them."
        )
    if lost:
        messages.append(
            f"Left out of their sets as not estimable: {listing(lost)}. tidy() gives the reasons, "
            "and .attrs['not_estimable'] lists them all."
        )
    if empty := index[~tested].tolist():
        messages.append(
            f"No outcome is left to test in {counted(len(empty), 'set')}: {listing(empty)}. Such a "
            "set has no p-value, and does not count in the adjustment."
        )
    notes = [message for message in messages if not warn(message, DataWarning)]
    frame = with_notes(pd.DataFrame(columns, index), notes)
    frame.attrs |= {"missing": missing, "not_estimable": lost}
    return frame


def _vectors(estimates: OutcomeEstimates) -> tuple[Array, int]:
    """Each outcome under the null as a vector of length 1, and the dimensions that they have.

    The first q entries are its correlations with the targets. They are the ones that have the
    p-value of its own test before moderation, and so carry the corrections of its tails.
    """
    found, shared, q = estimates.found, estimates.job.shared, len(estimates.job.null)
    forms, df = found.explained / estimates.job.excess, shared.df
    if estimates.job.estimates_variance:
        forms = forms * found.df / np.maximum(found.residual, TINY)
    if shared.problem.clusters is not None:
        df = min(df, q * (int(shared.problem.units) - 1))
    left = special.betaincinv(df / 2, q / 2, form_pvalues(forms, q, found.df))[:, None]
    scores, residuals = estimates.loadings()
    return np.hstack([scores * np.sqrt(1 - left), residuals * np.sqrt(left)]), df + q


def _pvalue(vectors: Array, q: int, dimensions: int) -> float:
    """The chance that q random directions take as much of the vectors as their first q entries."""
    products = vectors @ vectors.T if len(vectors) < vectors.shape[1] else vectors.T @ vectors
    values = np.maximum(np.linalg.eigvalsh(products)[-dimensions:], 0.0)
    values *= len(vectors) / values.sum()  # outcomes with designs of their own span a few more
    ratio = float(np.sum(vectors[:, :q] ** 2)) / q
    return float(np.exp(normal_tail(np.repeat(values, q), float(q * dimensions), ratio)))
