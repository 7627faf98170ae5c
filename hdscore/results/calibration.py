"""What a calibration returns."""

from __future__ import annotations

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.calibration import Calibrated
from hdscore.report import calibration as report


class Calibration:
    """Error rates on responses simulated from a fit. It prints as a report.

    Attributes
    ----------
    size, fwer, coverage : float
        The share of null targets rejected; the share of draws with a false finding after Holm;
        and the share of intervals that cover a nonzero coefficient. If no target is null, the
        first two are those of tests of the true values; if all are, coverage is that of 0.
    errors : dict
        The Monte Carlo standard error of each, by its name.
    passed : bool
        False if a rate is clearly off target, or if the data's residuals are unlike the simulated.
    columns : DataFrame
        For each target: whether it has a ``true_effect``, the ``error_rate`` of the test of its
        true value, and its share of draws with ``false_findings``.
    draws : int
        The draws that allowed a fit.

    Examples
    --------
    >>> import hdscore
    >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(100, 150)).fit()
    >>> round(results.calibration(20).size, 1) <= 0.1
    True
    """

    def __init__(self, analysis: Analysis, outcome: Calibrated) -> None:
        rates = {"size": outcome.size, "fwer": outcome.fwer, "coverage": outcome.coverage}
        self.size, self.fwer, self.coverage = (rate.value for rate in rates.values())
        self.errors = {name: rate.error for name, rate in rates.items()}
        self.passed, self.columns = (
            not (report.failures(outcome) or outcome.misfits),
            outcome.columns,
        )
        self.draws = outcome.draws
        self._text = report.report(outcome, analysis.settings, bool(analysis.design.n_filled))

    def __repr__(self) -> str:
        return self._text
