"""What a calibration returns, and its report."""

from __future__ import annotations

from hdscore import constants
from hdscore.analysis.analysis import Analysis
from hdscore.postestimation.calibration import Calibrated, Rate
from hdscore.record import Choices, Imputation, Record, TailsUsed, VarianceUsed
from hdscore.report import text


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
        self.passed = not (failures(outcome) or outcome.misfits)
        self.columns, self.draws = outcome.columns, outcome.draws
        self._text = calibration_report(outcome, analysis.record, bool(analysis.settings.groups))

    def __repr__(self) -> str:
        return self._text


def failures(outcome: Calibrated) -> list[str]:
    """The rates that are materially off, and by more than Monte Carlo error."""
    misses, alpha = Rate(1 - outcome.coverage.value, outcome.coverage.error), outcome.alpha
    rates = {
        "size": (outcome.size, constants.TOLERATED_SIZE),
        "familywise error": (outcome.fwer, constants.TOLERATED_SIZE),
        "coverage": (misses, constants.TOLERATED_MISSES),
    }
    return [
        name
        for name, ((value, error), tolerated) in rates.items()
        if value > max(tolerated * alpha, alpha + constants.CLEAR_EXCESS * error)
    ]


def calibration_report(outcome: Calibrated, record: Record, grouped: bool) -> str:
    """The rates beside their targets, a verdict, the worst columns and the limits."""
    level, off = f"{100 * outcome.alpha:g}%", failures(outcome)
    failed = (
        f", and {outcome.failed:,} to which the model could not be fitted" if outcome.failed else ""
    )
    facts = [
        ("draws", f"{outcome.draws:,}{failed}; Monte Carlo errors are in brackets"),
        (
            "truth",
            f"the fitted model, with effects in {outcome.effects:,} of {outcome.targets:,} targets",
        ),
        ("size", f"{_percent(outcome.size)}, should be at most {level}"),
        ("familywise error", f"{_percent(outcome.fwer)} after Holm, should be at most {level}"),
        ("coverage", f"{_percent(outcome.coverage)}, should be {100 - 100 * outcome.alpha:g}%"),
    ]
    if outcome.effects:
        facts.append(("power", f"{_percent(outcome.power)} for those effects, unadjusted"))
    verdict = (
        "INCONCLUSIVE: the simulation is unlike the data"
        if outcome.misfits
        else "the error rates hold"
    )
    verdict = f"DO NOT TRUST: off target in {', '.join(off)}" if off else verdict
    lines = [text.report("Calibration on this design", [*facts, ("verdict", verdict)])]
    if outcome.targets > 1:
        lines.append(
            "Worst columns (% of draws that reject the true value; % with a false finding by Holm):"
        )
        width = max(map(len, outcome.worst.index))
        for name, _, errors, findings in outcome.worst.itertuples():
            lines.append(f"  {name.ljust(width)}  {errors:6.1%}  {findings:6.1%}")
    notes = [_remedy(record, grouped)] if off else []
    if record.find(Imputation):
        notes.append(
            "The simulation treats one imputed data set as if it were complete, so it does not "
            "check the imputation."
        )
    if outcome.misfits:
        notes.append(
            "The data's residuals differ from the simulated ones in their "
            f"{' and '.join(outcome.misfits)}, so these rates need not be the data's. Prefer a "
            "robust cov_type, which depends less on the distribution that the model assumes, or "
            "transform the response; and look for outliers."
        )
    notes.append(
        "The responses come from the fitted model, so this check cannot see effects that the "
        "fitted model lacks, such as many small confounders, nor noise that varies with a column."
    )
    return "\n".join([*lines, *(text.paragraph(f"Note: {note}") for note in notes)])


def _remedy(record: Record, grouped: bool) -> str:
    chosen, variance, plain = (
        record[Choices],
        record[VarianceUsed],
        record[TailsUsed].name == "normal",
    )
    options = {
        "method='auto'": chosen.method == "paper",
        "tails='auto'": plain,
        "projection='auto'": chosen.method != "paper" and chosen.projection != "auto",
        "cov_type='cluster'": grouped and not variance.clusters and variance.lags is None,
        "a robust cov_type": not (grouped or variance.robust or plain),
    }
    steps = [f"fit again with {option}" for option, helps in options.items() if helps][:1]
    steps += ["transform or pool the worst columns", "list known predictors in unpenalized"]
    return f"To improve these rates, {', or '.join(steps)}; then check again."


def _percent(rate: Rate) -> str:
    return f"{rate.value:.1%} ({100 * rate.error:.1f})"
