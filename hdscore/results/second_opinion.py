"""The same test without the assumption of sparsity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore.analysis.analysis import Analysis, analyse
from hdscore.options.assembly import assemble

_MOST_WORK = 2e11  # multiply-adds


def available(analysis: Analysis) -> bool:
    """Whether the options are ones that ``method="dense"`` shares."""
    return analysis.settings.method == analysis.settings.projection == "auto"


def matters(analysis: Analysis) -> bool:
    """Whether the answer rests on sparsity."""
    held = np.isin(np.flatnonzero(analysis.problem.usable), analysis.fit.support)
    return available(analysis) and analysis.settings.lam_w != 0 and not held.all()


def quick(analysis: Analysis) -> bool:
    """Whether the other answer comes soon enough for a report."""
    X = analysis.problem.X
    return min(X.n, X.d) * X.n * X.d * len(analysis.copies) <= _MOST_WORK


def dense_analysis(analysis: Analysis) -> Analysis:
    """The same problem under ``method="dense"``. Its warnings were given already."""
    settings = replace(analysis.settings, method="dense")
    return analyse(
        analysis.context._replace(settings=settings),
        assemble(settings),
        analysis.problem,
        quiet=True,
    )
