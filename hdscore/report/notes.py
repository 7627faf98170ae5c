"""The notes at the foot of a report. Each says what may be wrong, and what to do.

The checks look at the fit and its estimates, and learn from the record what was done. A report
shows a few notes on its own targets, and a line for all the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients
from hdscore.exceptions import DataWarning, listing, would_show
from hdscore.numerics.arrays import Array, Index, Mask, mask_of
from hdscore.postestimation import diagnostics, hazards
from hdscore.postestimation.diagnostics import staggered
from hdscore.postestimation.influence import odd_rows
from hdscore.record import (
    NOT_ESTIMABLE,
    Caution,
    Choices,
    Compositions,
    DataUsed,
    Record,
    TailsUsed,
    VarianceUsed,
)
from hdscore.report import text

_LEVEL = 0.05
_INFLATED = 100
_FEW_ROWS = 10
_MOST_TREATMENTS = 50  # the first targets, which are checked for staggered adoption
_LONGEST = 600  # characters of a formula that is worth printing
_WIDER = 1.4  # than the conventional interval
_UNLIKE = 2.0  # the ratio of the score and Wald statistics, once one is above this too
_MOST_ROWS_NAMED = 8  # rows, as of a matched set
_CHANCE_REPEATS = 3  # draws that repeat the data, from which more draws would not help
MOST_NOTES = 4
_TRUNCATED = (
    "The test with projection='truncated' is valid only if the selection missed no real effect. "
    "Compare it with projection='auto'."
)
_SKEWED = (
    "They assume a normal distribution, which is a poor approximation here: the residuals are "
    "skewed or heavy-tailed, or the estimate rests on few rows."
)
_SANDWICH = (
    "They treat the robust standard error as known, but here it is uncertain: it rests on few rows "
    "or clusters, or on skewed residuals."
)
_CURVED = (
    "They assume that the standard error is the same at every value of the coefficient, but here "
    "it changes much between the null value and the estimate."
)


def on_targets(
    analysis: Analysis, positions: Index, coefficients: Coefficients | None
) -> tuple[list[str], list[str]]:
    """What may make the answers about some coefficients wrong, and what only limits them."""
    record = analysis.record
    doubts = [_TRUNCATED] if record[Choices].projection == "truncated" else []
    doubts += _changing_effect(analysis, positions, coefficients)
    limits = _relations(analysis, analysis.variables.columns_of(positions))
    if coefficients is not None:
        (limits if record[TailsUsed].saddlepoint else doubts).extend(_thin(analysis, coefficients))
        limits += _coarse(record, coefficients)
        doubts += _products(analysis, coefficients) + _adoption(analysis, coefficients)
        limits += _inflated(analysis, coefficients)
    return doubts, limits


def beside_conventional(analysis: Analysis, tested: Coefficients, bounds: Array) -> list[str]:
    """Why a test and its interval are far from those of the estimate and its error, if they are."""
    record, value, statistic = analysis.record, tested.value[0], tested.statistic[0]
    error = np.maximum(diagnostics.conventional_errors(analysis, tested), 1e-8 * tested.error)
    reach = tested.wald_multiples(tested.tail(_LEVEL))[0] * error[0] * np.array([-1, 1])
    asked = [tested.alternative != side for side in ("less", "greater")]
    plain = np.where(asked, value + reach, bounds)
    width = np.mean((bounds - value)[asked] / reach[asked])
    wald = tested.wald_statistics((tested.value - tested.null) / error)
    if record[TailsUsed].wild or not (width > _WIDER or _unlike(tested.statistic, wald)[0]):
        return []
    cause = _CURVED
    if record[TailsUsed].saddlepoint and (width > _WIDER or abs(statistic) < abs(wald[0])):
        cause = _SANDWICH if record[VarianceUsed].robust else _SKEWED
    return [
        f"The conventional interval, from the usual standard error, is {text.interval(plain)}, and "
        f"its statistic is {wald[0]:.3g}. {cause} Report the score test and its interval above, "
        "which allow for that."
    ]


def unlike_wald(analysis: Analysis, coefficients: Coefficients) -> list[str]:
    """A pointer to the targets whose score statistic is far from the estimate over its error."""
    wald = coefficients.wald_statistics(coefficients.value / coefficients.error)
    places = np.flatnonzero(_unlike(coefficients.statistic, wald))
    if analysis.record[TailsUsed].wild or not (names := _names(analysis, coefficients, places)):
        return []
    return [
        f"The score statistics of {names} are far from the conventional coef / std err. That ratio "
        "is unreliable when residuals are skewed, when few rows are informative, or when the "
        "log-likelihood is far from quadratic. Report the p-values in the table; test(name) gives "
        "the cause and both intervals."
    ]


def _unlike(score: Array, wald: Array) -> Mask:
    larger, smaller = np.maximum(abs(score), abs(wald)), np.minimum(abs(score), abs(wald))
    return larger > np.maximum(_UNLIKE * smaller, _UNLIKE)


def _coarse(record: Record, coefficients: Coefficients) -> list[str]:
    """A note if the draws of a wild bootstrap, and not the data, limit a finding."""
    if (wild := record[TailsUsed].wild) is None:
        return []
    count = int(np.isfinite(coefficients.value).sum())
    least = wild.least if coefficients.alternative == "two-sided" else wild.least / 2
    if count * least <= _LEVEL and not np.any(coefficients.pvalue <= 1.001 * least):
        return []
    note = f"The bootstrap cannot give a p-value below {text.probability(least)}"
    if count * least > _LEVEL:
        adjusted = f" once it is adjusted for {count:,} tests" if count > 1 else ""
        note += f", so nothing can be significant at {_LEVEL:g}{adjusted}"
    if wild.enumerated or wild.least * wild.draws > _CHANCE_REPEATS:
        return [f"{note}. So few clusters allow no smaller one, however many draws are made."]
    return [f"{note}. For smaller ones, raise n_boot or use the default tails."]


def _relations(analysis: Analysis, columns: Index) -> list[str]:
    """A note for each constant sum that has one of the columns, if the selection resolved it."""
    found = analysis.record.find(Compositions)
    return [
        f"A weighted sum of {listing(list(analysis.variables.column_labels(np.array(members))))} "
        "is constant, as with log-ratios, so the effect of each is measured relative to the "
        "unselected columns among them. To use one column as the reference instead, leave it out "
        "of the model."
        for members in (found.relations if found else ())
        if np.isin(members, columns).any()
    ]


def _products(analysis: Analysis, coefficients: Coefficients) -> list[str]:
    design, uncentred, terms = analysis.design, analysis.design.uncentred, analysis.variables.terms
    asked = mask_of(coefficients.positions, len(analysis.variables.names))
    mains = [k for k in uncentred.partners if k in terms and asked[terms[k]].any()]
    if not mains or design.formula is None:
        return []
    others = list(dict.fromkeys(name for k in mains for name in uncentred.partners[k]))
    formula = uncentred.centred(design.formula, others)
    remedy = f'write "{formula}"'
    if len(formula) > _LONGEST or formula == design.formula:
        remedy = f"write center({others[0]}) and so on, or subtract the means from the data"
    return [
        "The model has interactions with uncentred columns, so the main effect of "
        f"{listing(mains)} is measured at a value of 0 for {listing(others)}, far from the data. "
        "That changes its meaning, and makes it much harder to detect. For the effect at the "
        f"means, {remedy}."
    ]


def _adoption(analysis: Analysis, coefficients: Coefficients) -> list[str]:
    if not len(columns := staggered(analysis, coefficients.positions[:_MOST_TREATMENTS])):
        return []
    return [
        f"{analysis.variables.listing(columns)} starts at different times in different units of "
        "the panel. A regression with two-way fixed effects then also compares newly treated units "
        "with those treated earlier, and can mislead, even in sign, if the effect changes with "
        "time or between cohorts (Goodman-Bacon, 2021). Use hdscore.did(), which compares each "
        "cohort with units that are not treated."
    ]


def _changing_effect(
    analysis: Analysis, positions: Index, coefficients: Coefficients | None
) -> list[str]:
    """A note if the hazards of a target are far from proportional."""
    if (failure := hazards.gross_failure(analysis, positions)) is None:
        return []
    course = ""
    if coefficients is not None and np.isfinite(failure.change):
        estimate = coefficients.value[coefficients.labels.get_loc(failure.names[0])]
        early, late = estimate + failure.change * np.array([-0.5, 0.5])
        course = (
            f" The coefficient goes from about {early:.2g} at time {failure.times[0]:.3g} to "
            f"{late:.2g} at time {failure.times[1]:.3g}."
        )
    together = " taken together" if len(failure.names) > 1 else ""
    return [
        f"The hazards are not proportional for {listing(failure.names)}{together} "
        f"({text.p_equals(failure.pvalue)}). A hazard ratio is then an average, which depends on "
        f"the length of follow-up.{course} See a fit's test_proportional_hazards() and "
        "plot_proportional_hazards(). Report an early and a late effect, by cutting the follow-up "
        "into Surv(start, stop, event) rows."
    ]


def _names(analysis: Analysis, coefficients: Coefficients, places: Index) -> str:
    """The estimable ones of the targets at these places."""
    judged = np.isfinite(coefficients.value) & ~coefficients.intercepts
    return analysis.variables.listing(coefficients.positions[places[judged[places]]])


def _inflated(analysis: Analysis, coefficients: Coefficients) -> list[str]:
    inflation = diagnostics.variance_inflation(analysis, coefficients)
    if not (names := _names(analysis, coefficients, np.flatnonzero(inflation > _INFLATED))):
        return []
    return [
        f"Other columns nearly explain {names} (variance inflation above {_INFLATED}), so a large "
        "p-value there says little. Test such a column jointly with those that are highly "
        "correlated with it, by passing their names as a list to test()."
    ]


def _thin(analysis: Analysis, coefficients: Coefficients) -> list[str]:
    # Ten rows are few for a sandwich, and otherwise only if the data have many more.
    record, few = analysis.record, _FEW_ROWS
    if not record[VarianceUsed].robust:
        few = min(few, int(record[DataUsed].observations / 6))
    if analysis.problem.clusters is not None:  # few clusters are no fault of a column
        few = min(few, int(diagnostics.available_units(analysis) / 2))
    order = np.argsort(-np.abs(coefficients.value / coefficients.error), kind="stable")
    thin = diagnostics.effective_units(analysis, coefficients) < few
    if not (names := _names(analysis, coefficients, order[thin[order]])):
        return []
    remedy = "Pool rare columns, or transform skewed ones."
    if record[VarianceUsed].clusters:
        remedy = "If a few clusters decide the answer, compare it with that of tails='wild'."
    consequence = (
        f"The p-values and intervals allow for that, but the tests have little power. {remedy}"
        if record[TailsUsed].saddlepoint
        else "The p-values can then be far too small. Pass tails='auto', which allows for that."
    )
    if record[TailsUsed].wild:
        consequence = "The bootstrap's p-values are then rough, and may be too large or too small."
    return [
        f"The information on {names} comes mostly from fewer than {few} rows or clusters (see "
        f"effective_rows in diagnostics()). {consequence}"
    ]


def odd_rows_note(analysis: Analysis, coefficients: Coefficients) -> list[str]:
    """The rows that decide an answer, their odd cells and the estimate without them."""
    if (found := odd_rows(analysis, coefficients)) is None or analysis.source is None:
        return []
    design, variables = analysis.design, analysis.variables
    labels = dict(zip(found.rows.tolist(), variables.row_labels(found.rows).tolist(), strict=True))
    shown = list(dict.fromkeys(map(repr, labels.values())))
    rows, them, s = ("Rows", "them", "") if len(shown) > 1 else ("Row", "it", "s")
    lead = f"{rows} {', '.join(shown[:_MOST_ROWS_NAMED])}"
    if len(shown) > _MOST_ROWS_NAMED:
        lead += f" and {len(shown) - _MOST_ROWS_NAMED} more"
    name = listing([coefficients.labels[found.target]])
    what = f"move{s} the estimate of {name} by more than its standard error"
    if len(found.wild):
        what = f"account{s} for most of the residual variance, at least {found.share:.0%}"
    cells = [(row, design.response_name, design.y[row]) for row in found.wild.tolist()]
    cells += [
        (row, design.names[k], analysis.source.values(np.array([k]))[row, 0])
        for row, k in found.cells.items()
    ]
    odd = [
        f"{column!r} is {x:.6g} in row {labels[row]!r}" for row, column, x in cells if row in labels
    ]
    if odd:
        what += f": {', '.join(odd)}"
    without = f"{text.number(found.estimate)} (std err {text.number(found.error)})"
    note = (
        f"{lead} {what}. Without {them}, the estimate of {name} is "
        f"{'undefined' if np.isnan(found.estimate) else without}. Nothing was dropped: check the "
        "data, and see test.influence()."
    )
    if len(found.wild):
        note += " If the values are right, use a robust model, such as hdscore.rlm."
    return [note]


class Foot(NamedTuple):
    """Labelled lines that point elsewhere, and the notes."""

    facts: list[tuple[str, str]]
    notes: list[str]

    def lines(self) -> list[str]:
        """All of it as sentences, for a summary."""
        pointers = [f"{label.capitalize()}: {words}." for label, words in self.facts]
        return pointers + [f"Note: {note}" for note in self.notes]


def of_targets(
    analysis: Analysis, positions: Index, coefficients: Coefficients | None, findings: Sequence[str]
) -> Foot:
    """What may make the answer wrong; the report's own ``findings``; then what only limits it.

    A joint test has no ``coefficients``, and its findings name any members that it left out.
    """
    log, targets = analysis.record.log, set(positions.tolist())
    given = [
        caution for caution, showed in log.shown.items() if showed and caution.concerns(targets)
    ]
    told = {k for caution in given if caution.topic == NOT_ESTIMABLE for k in caution.columns or ()}
    untold = [] if coefficients is None else [k for k in positions.tolist() if k not in told]
    doubts, limits = on_targets(analysis, positions, coefficients)
    hidden = [k for k in log.by_gravity() if k.concerns(targets) and k not in given]
    doubts = [caution.message for caution in hidden] + doubts
    limits = [caution.message for caution in log.not_estimable(untold)] + limits
    controls = _controls(analysis, targets)
    if len(positions) >= len(analysis.variables.slopes):  # a full table has no controls
        limits += [note for note in analysis.design.notes if not would_show(note, DataWarning)]
    elif analysis.design.notes:
        controls.append("those without any values were left out")
    room = max(MOST_NOTES - len(findings), 0)
    kept = [*doubts[:room], *findings, *limits][:MOST_NOTES]
    facts = _warned(given)
    if controls:
        facts.append(("controls", f"{', '.join(controls)}; see diagnostics()"))
    if more := len(doubts) + len(findings) + len(limits) - len(kept):
        facts.append(("more notes", f"{more}; see diagnostics()"))
    return Foot(facts, kept)


def of_fit(record: Record, findings: Sequence[str] = ()) -> Foot:
    """The same for a report that is about none of the fit's coefficients."""
    log = record.log
    cautions = [k for k in log.by_gravity() if k.columns is None]
    given = [k for k in cautions if log.shown.get(k)]
    hidden = [k.message for k in cautions if k not in given]
    return Foot(_warned(given), [*hidden, *findings])


def in_full(analysis: Analysis, coefficients: Coefficients) -> list[str]:
    """The notes on the fit, the targets and the controls, which a report may cut short."""
    log = analysis.record.log
    doubts, limits = on_targets(analysis, coefficients.positions, coefficients)
    lost = log.not_estimable(log.reasons, most=len(log.reasons))
    related = _relations(analysis, np.arange(len(analysis.variables.usable)))
    messages = [k.message for k in (*log.by_gravity(), *lost)]
    return list(dict.fromkeys([*messages, *doubts, *limits, *related, *analysis.design.notes]))


def _warned(given: list[Caution]) -> list[tuple[str, str]]:
    topics = dict.fromkeys(caution.topic for caution in given)
    return [("warnings", ", ".join(topics))] if topics else []


def _controls(analysis: Analysis, targets: set[int]) -> list[str]:
    """A few words for each thing that is amiss among the other columns."""
    log = analysis.record.log
    topics = list(dict.fromkeys(k.topic for k in log.by_gravity() if not k.concerns(targets)))
    lost = sum(k not in targets and k in analysis.variables.slopes for k in log.reasons)
    return [f"{lost:,} {NOT_ESTIMABLE}", *topics] if lost else topics
