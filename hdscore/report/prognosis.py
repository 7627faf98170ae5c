"""What is said below a test of proportional hazards, and below a fit's performance."""

from __future__ import annotations

import math

import pandas as pd

from hdscore.exceptions import listing
from hdscore.postestimation.performance import Performance
from hdscore.report import text

_LEVEL = 0.05
_GOOD_SLOPES = 0.8, 1.25
_MEASURES = {"r2": "R-squared", "auc": "the area under the ROC curve", "concordance": "concordance"}
_TIME_SCALES = {
    "km": "the Kaplan-Meier transform of time",
    "rank": "the rank of time",
    "identity": "time",
    "log": "the logarithm of time",
}


def on_hazards(table: pd.DataFrame, joint: bool) -> list[str]:
    """The notes on a table of tests, whose last row is ``joint`` or else Bonferroni's."""
    terms, notes = table.iloc[:-1], []
    if not joint:
        notes.append(
            "These are too many columns for one chi-squared test. The row 'Global' repeats the "
            f"most significant term, with its p-value multiplied by the {terms.p_value.count():,} "
            "tests."
        )
    if lost := list(terms.index[terms.df == 0]):
        notes.append(
            f"A change with time is not estimable for {listing(lost)}. It needs a term that varies "
            "among the rows at risk, at two or more times with an event."
        )
    if table.p_value.iloc[-1] < _LEVEL:
        notes.append(
            f"The hazards are not proportional, most clearly for {terms.p_value.idxmin()!r}. See "
            "plot_proportional_hazards(). If that is a factor and only a control, stratify by it "
            "with strata=. If it is of interest, report an early and a late effect."
        )
    return notes


def hazards_sentence(transform: str, joint: bool) -> str:
    """For the methods paragraph."""
    overall = "" if joint else ", with Bonferroni's correction for the global test"
    return (
        "Proportional hazards were checked by the score test of Grambsch and Therneau (1994) for a "
        f"trend along {_TIME_SCALES[transform]}, adjusted for the fitted columns{overall}."
    )


def performance_sentence(found: Performance, imputed: bool) -> str:
    """For the methods paragraph."""
    return (
        f"We estimated {_MEASURES[found.measure]} and the calibration slope by "
        f"{_scheme(found, imputed)} Standard errors are those of Nadeau and Bengio (2003)."
    )


def on_performance(found: Performance, imputed: bool, within: bool, tuned_by_cv: bool) -> list[str]:
    """How the figures were found, and what to do if the predictions are poorly calibrated."""
    alone = (
        "To see what the other columns add to some known predictors, name those in unpenalized=."
    )
    if found.forced:
        alone = (
            "The gain is over a model with only the columns that are always included: "
            f"{listing(found.forced, most=8)}."
        )
    levels = " Rows are compared within their strata or absorbed levels." if within else ""
    notes = [f"These come from {_scheme(found, imputed)}{levels} {alone}"]
    if found.new_levels:
        notes.append(
            f"The held-out rows have new levels of {listing(found.new_levels)}, whose effects no "
            "fit can predict. To judge the predictions within those levels, absorb the factor "
            "after a bar or pass it as strata=."
        )
    low, high = _GOOD_SLOPES
    if math.isnan(found.slope):
        notes.append(
            "The calibration slope is not estimable, since no fold gave predictions that differ "
            "between its rows."
        )
    elif not low <= found.slope <= high:
        notes.append(_poor_slope(found, tuned_by_cv))
    if found.failures:
        notes.append(
            f"The fit did not converge in {text.counted(found.failures, 'fold')}, so these figures "
            "may be too low. Look for separation or extreme values."
        )
    return notes


def _poor_slope(found: Performance, tuned_by_cv: bool) -> str:
    fault = "too extreme" if found.slope < 1 else "too close to the average"
    chance = 0.0 if found.measure == "r2" else 0.5
    if useless := found.slope <= 0 or found.full - chance <= 2 * found.error:
        fault = "not clearly better than chance"
    if not tuned_by_cv:
        remedy = (
            'Forecast with model.fit(..., lam="cv").predict(), which tunes the penalty for '
            "prediction, and judge that fit in the same way."
        )
    elif useless:
        remedy = "Do not forecast with it."
    else:
        remedy = "Multiply the centred linear predictor by this slope before you forecast."
        remedy += (
            (
                " Columns that are always included are not shrunk, so list fewer of them in "
                "unpenalized=."
            )
            if found.forced
            else ""
        )
    return (
        f"The calibration slope is {found.slope:.2f} and should be near 1: the predictions of this "
        f"fit are {fault}. {remedy}"
    )


def _scheme(found: Performance, imputed: bool) -> str:
    splits = f" over {found.repeats} random splits" if found.repeats > 1 else ""
    steps = "the imputation and the whole fit were" if imputed else "the whole fit was"
    whole = f", and {found.kept_whole} were kept together" if found.kept_whole else ""
    return (
        f"{found.folds}-fold cross-validation{splits}. In each fold {steps} repeated, with any "
        f"selection{whole}."
    )
