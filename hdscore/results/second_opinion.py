"""The same test without the assumption of sparsity."""

from __future__ import annotations

from dataclasses import replace

from hdscore.analysis.analysis import Analysis, analyse
from hdscore.assembly import assemble
from hdscore.options import MOST_CLASSICAL


def available(analysis: Analysis) -> bool:
    """Whether the options are ones that ``method="dense"`` shares."""
    return analysis.settings.method == analysis.settings.projection == "auto"


def worth_showing(analysis: Analysis) -> bool:
    """Whether the answer rests on sparsity, and the other one comes soon enough for a report."""
    X, fit = analysis.problem.X, analysis.fit
    selective = analysis.settings.lam_w != 0 and len(fit.support) < analysis.problem.usable.sum()
    return available(analysis) and bool(selective) and min(X.n, X.d) <= MOST_CLASSICAL


def dense_analysis(analysis: Analysis) -> Analysis:
    """The same problem under ``method="dense"``. Its warnings were given already."""
    settings = replace(analysis.settings, method="dense")
    shared = analysis.design, analysis.roles, analysis.units
    return analyse(*shared, settings, assemble(settings), analysis.problem, quiet=True)
