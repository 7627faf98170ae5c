"""The analysis of each column alone."""

from __future__ import annotations

from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.log import Log
from hdscore.methods.marginal import Marginal
from hdscore.methods.profiling_out import profile_out


def one_by_one(analysis: Analysis) -> Analysis:
    """Copies, and columns that others explain or that separate the outcomes, are testable here."""
    method = Marginal.like(analysis.method)
    with analysis.threads():
        tails = method.tails(method.covariance(*profile_out(method, analysis.problem)))
    reasons = {k: why for k, why in analysis.log.reasons.items() if why not in cautions.IN_SETS}
    log = Log(analysis.design.names, reasons=reasons, quiet=True)
    return Analysis(analysis.context, method, tails, log)
