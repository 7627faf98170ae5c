"""The sets of targets that hold an effect."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.core.hessians import Centred
from hdscore.helpers.arrays import Array, Index
from hdscore.helpers.parallel import progress_bar
from hdscore.methods.sets import STEPS, Found, SetSearch
from hdscore.selection.first_stage import sparse_fit
from hdscore.tails.multiplicity import holm


def find(analysis: Analysis, columns: Index, pvalues: Array, alpha: float) -> list[Found]:
    """Holm's rejections among the targets ``columns``, then the sets that their twins hid."""
    plain, roles, live = analysis.by_column, analysis.roles, np.isfinite(pvalues)
    problem, per_column = plain.problem, analysis.problem.X.per_column
    adjusted = holm(pvalues[live])
    singles = [
        Found(np.array([column]), float(pvalue))
        for column, pvalue in zip(columns[live], adjusted, strict=True)
        if pvalue <= alpha
    ]
    pool, copied = np.zeros((2, problem.X.d), bool)
    pool[roles.stand_ins(columns)] = True
    pool &= ~plain.units.scaling.intercepts
    copied[roles.first[roles.first != np.arange(problem.X.d)]] = True
    with analysis.threads():
        fit = sparse_fit(
            analysis.method.first_stage, analysis.problem, analysis.fit, analysis.settings.robust
        )
        leads = np.unique(fit.selected // per_column)
        leads = leads if problem.factors is None else leads[~problem.factors.columns[leads]]
        testable = [
            analysis.log.reasons.get(per_column * k) in cautions.IN_SETS for k in leads.tolist()
        ]
        leads = leads[pool[leads] & np.array(testable, bool)]
        with progress_bar(len(leads) * STEPS, "step", analysis.settings.progress) as advance:
            search = SetSearch(analysis.method.quiet(), analysis.covariance, pool, alpha, advance)
            sets = search.run(leads, columns[live][adjusted <= alpha], copied)
    whole = [found._replace(members=_with_copies(plain, found.members)) for found in sets]
    return sorted(singles + whole, key=lambda found: (len(found.members), found.pvalue))


def table(analysis: Analysis, sets: list[Found]) -> pd.DataFrame:
    """See :meth:`hdscore.Results.discoveries`."""
    members = [list(analysis.by_column.labels(found.members)) for found in sets]
    return pd.DataFrame(
        {
            "members": pd.Series(members, dtype=object),
            "size": np.array(list(map(len, members)), int),
            "lead": pd.Series([names[0] for names in members], dtype=str),
            "p_adjusted": np.array([found.pvalue for found in sets], float),
        }
    )


def correlations(analysis: Analysis, left: Index, right: Index) -> Array:
    """The weighted correlations between two lists of columns."""
    X, hessian = analysis.problem.X, Centred(analysis.problem.sample.weights)
    spreads = analysis.spreads()
    return X.cross(left, right, hessian) / hessian.trace / spreads[left, None] / spreads[right]


def _with_copies(analysis: Analysis, members: Index) -> Index:
    first = analysis.roles.first
    return np.concatenate([np.flatnonzero(first == column) for column in members.tolist()])
