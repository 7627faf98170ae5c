"""The notes that a report may have on its targets. Each says what to do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.cautions import NOT_ESTIMABLE, Caution
from hdscore.analysis.variables import Effects
from hdscore.exceptions import DataWarning, listing, would_show
from hdscore.fitting.fit import balanced_relations
from hdscore.numerics.arrays import Array, Index, Mask, mask_of
from hdscore.postestimation import diagnostics
from hdscore.postestimation.diagnostics import staggered
from hdscore.postestimation.hypotheses import Single
from hdscore.postestimation.influence import odd_rows
from hdscore.report import text

_LEVEL = 0.05
_INFLATED = 100
_FEW_ROWS = 10
_MOST_TREATMENTS = 50  # the first targets, which are checked for staggered adoption
_LONGEST = 600  # characters of a formula that is worth printing
_WIDER = 1.4  # than the conventional interval
_UNLIKE = 2.0  # the ratio of the score and Wald statistics, once one is above this too
_TRUNCATED = (
    "The truncated score is valid only if the selection missed no real effect. Compare it with "
    "projection='auto'."
)
_SKEWED = (
    "They take the score for normal and its variance for constant. Resampled on these rows, by "
    "the saddlepoint, it is far from that."
)
_SANDWICH = (
    "They take the sandwich for exact. Resampling these residuals, by the saddlepoint, shows that "
    "it is not: few rows or clusters carry it, or they are skewed."
)
_CURVED = (
    "They take the variance for constant, and it changes much between the null and the estimate."
)


def on_targets(
    analysis: Analysis, columns: Index, effects: Effects | None
) -> tuple[list[str], list[str]]:
    """What may make the answers about some columns wrong, and what only limits them."""
    doubts = [_TRUNCATED] * (analysis.settings.projection == "truncated")
    limits = relations(analysis.by_column, analysis.problem.X.data_columns(columns))
    if effects is not None:
        (doubts if analysis.settings.tails == "normal" else limits).extend(_thin(analysis, effects))
        doubts += _products(analysis, effects) + _adoption(analysis, effects)
        limits += _inflated(analysis, effects)
    return doubts, limits


def beside_conventional(analysis: Analysis, outcome: Single, bounds: Array) -> list[str]:
    """Why a test and its interval are far from those of the estimate and its error, if they are."""
    effects, null = outcome.effects, outcome.hypothesis.null
    sides = 2 if outcome.hypothesis.alternative == "two-sided" else 1
    error = np.maximum(diagnostics.conventional_errors(analysis, effects), 1e-8 * effects.error)
    reach = effects.multiples(analysis.quantile(_LEVEL / sides))[0] * error[0] * np.array([-1, 1])
    asked = [outcome.hypothesis.alternative != side for side in ("less", "greater")]
    plain = np.where(asked, effects.value[0] + reach, bounds)
    width = np.mean((bounds - effects.value[0])[asked] / reach[asked])
    wald = effects.wald((effects.value - null) / error)
    if not (width > _WIDER or _unlike(np.array([outcome.statistic]), wald)[0]):
        return []
    cause = _CURVED
    if analysis.settings.tails == "auto" and (width > _WIDER or abs(outcome.statistic) < abs(wald)):
        cause = _SANDWICH if analysis.settings.robust else _SKEWED
    return [
        f"The conventional interval, from the usual standard error, is {text.interval(plain)}, and "
        f"its statistic is {wald[0]:.3g}. {cause} Report the score test and its interval."
    ]


def unlike_wald(analysis: Analysis, effects: Effects, statistics: Array) -> list[str]:
    """A pointer to the targets whose score statistic is far from the estimate over its error."""
    places = np.flatnonzero(_unlike(statistics, effects.wald(effects.value / effects.error)))
    if not (names := _names(analysis, effects, places)):
        return []
    return [
        f"The score statistics of {names} are far from the conventional coef / std err, which "
        "skewness, few informative rows or a curved likelihood make unreliable. test(name) says "
        "more, and gives both intervals."
    ]


def _unlike(score: Array, wald: Array) -> Mask:
    larger, smaller = np.maximum(abs(score), abs(wald)), np.minimum(abs(score), abs(wald))
    return larger > np.maximum(_UNLIKE * smaller, _UNLIKE)


def relations(analysis: Analysis, columns: Index) -> list[str]:
    """A note for each constant sum that has one of the columns, if the selection resolves it."""
    settings = analysis.settings
    if not (settings.exact_share and settings.method != "dense" and analysis.fit.selects):
        return []
    return [
        f"A weighted sum of {analysis.listing(np.flatnonzero(relation))} is constant, as with "
        "log-ratios, so their effects are measured against those of them that were not "
        "selected. For another reference, remove that column."
        for relation in balanced_relations(analysis.problem, analysis.fit).T
        if relation[columns].any()
    ]


def _products(analysis: Analysis, effects: Effects) -> list[str]:
    design, uncentred = analysis.design, analysis.design.uncentred
    asked = mask_of(effects.columns, len(design.names))
    mains = [k for k in uncentred.partners if k in design.terms and asked[design.terms[k]].any()]
    if not mains or design.formula is None:
        return []
    others = list(dict.fromkeys(name for k in mains for name in uncentred.partners[k]))
    formula = uncentred.centred(design.formula, others)
    remedy = f'write "{formula}"'
    if len(formula) > _LONGEST or formula == design.formula:
        remedy = f"write center({others[0]}) and so on, or subtract the means from the data"
    return [
        f"Products with uncentred columns: the main effect of {listing(mains)} is measured at a "
        f"value of 0 for {listing(others)}, far from the data. That changes its meaning, and "
        f"makes it much harder to find. For the effect at the means, {remedy}."
    ]


def _adoption(analysis: Analysis, effects: Effects) -> list[str]:
    if not len(columns := staggered(analysis, effects.columns[:_MOST_TREATMENTS])):
        return []
    return [
        f"{analysis.listing(columns)} starts at different times in different units. Two-way "
        "effects also compare new adopters with earlier ones, and can mislead, even in sign, if "
        "the effect changes with time or between cohorts (Goodman-Bacon, 2021). Compare each "
        "cohort with the units that are not yet treated."
    ]


def _names(analysis: Analysis, effects: Effects, places: Index) -> str:
    """The estimable ones of the targets at these places."""
    judged = np.isfinite(effects.value) & ~analysis.units.scaling.intercepts[effects.columns]
    return analysis.listing(effects.columns[places[judged[places]]])


def _inflated(analysis: Analysis, effects: Effects) -> list[str]:
    inflation = diagnostics.variance_inflation(analysis, effects)
    if not (names := _names(analysis, effects, np.flatnonzero(inflation > _INFLATED))):
        return []
    return [
        f"Other columns nearly explain {names} (variance inflation above {_INFLATED}), so a large "
        "p-value there says little. Test each together with its twins."
    ]


def _thin(analysis: Analysis, effects: Effects) -> list[str]:
    # Ten rows are few for a sandwich, and otherwise only if the data have many more.
    few = (
        _FEW_ROWS if analysis.settings.robust else min(_FEW_ROWS, int(analysis.problem.plain.n / 6))
    )
    if analysis.problem.clusters is not None:  # few clusters are no fault of a column
        few = min(few, int(diagnostics.available_units(analysis) / 2))
    order = np.argsort(-np.abs(effects.value / effects.error), kind="stable")
    thin = diagnostics.effective_units(analysis, effects) < few
    if not (names := _names(analysis, effects, order[thin[order]])):
        return []
    consequence = (
        "P-values and intervals allow for that, so little can be found there; pool rare columns, "
        "or transform skewed ones."
        if analysis.settings.tails == "auto"
        else "P-values there can be far too small; pass tails='auto'."
    )
    return [
        f"Fewer than {few} rows or clusters carry the information on {names} (effective_rows in "
        f"diagnostics()). {consequence}"
    ]


# The note on rows that decide an answer.

_MOST_ROWS_NAMED = 8  # rows, as of a matched set


def odd_rows_note(analysis: Analysis, effects: Effects) -> list[str]:
    """Their labels, their odd cells and the estimate without them; or nothing."""
    if (found := odd_rows(analysis, effects)) is None or analysis.source is None:
        return []
    design, names = analysis.design, analysis.by_column.design.names
    heads = np.arange(len(design.y)) if design.pieces is None else design.pieces.heads
    labels = dict(zip(found.rows.tolist(), design.index[heads[found.rows]].tolist(), strict=True))
    shown = list(dict.fromkeys(map(repr, labels.values())))
    many, more = (
        len(shown) > 1,
        f" and {len(shown) - _MOST_ROWS_NAMED} more" * (len(shown) > _MOST_ROWS_NAMED),
    )
    lead = f"Row{'s' * many} {', '.join(shown[:_MOST_ROWS_NAMED])}{more}"
    them, name = "them" if many else "it", analysis.listing(effects.columns[[found.target]])
    what = f"move{'s' * (not many)} the estimate of {name} by more than its standard error"
    if len(found.wild):
        what = f"hold{'s' * (not many)} most of the residual variance, at least {found.share:.0%}"
    cells = [(row, design.response_name, design.y[row]) for row in found.wild.tolist()]
    cells += [
        (row, names[k], analysis.source.values(np.array([k]))[row, 0])
        for row, k in found.cells.items()
    ]
    odd = [
        f"{column!r} is {x:.6g} in row {labels[row]!r}" for row, column, x in cells if row in labels
    ]
    without = f"{text.number(found.estimate)} (std err {text.number(found.error)})"
    return [
        f"{lead} {what}{': ' * bool(odd)}{', '.join(odd)}. Without {them}, the estimate of {name} "
        f"is {'lost' if np.isnan(found.estimate) else without}. Nothing was dropped: check the "
        "data, and see test.influence()."
        + " If the values are right, use a robust model, such as hdscore.rlm."
        * bool(len(found.wild))
    ]


# The foot of a report: a few notes on its own targets, and a line for all the rest.

MOST_NOTES = 4


class Foot(NamedTuple):
    """Labelled lines that point elsewhere, and the notes."""

    facts: list[tuple[str, str]]
    notes: list[str]

    def lines(self) -> list[str]:
        """All of it as sentences, for a summary."""
        pointers = [f"{label.capitalize()}: {words}." for label, words in self.facts]
        return pointers + [f"Note: {note}" for note in self.notes]


def of_targets(
    analysis: Analysis, columns: Index, effects: Effects | None, findings: list[str]
) -> Foot:
    """What may make the answer wrong; the report's own ``findings``; then what only limits it.

    A joint test has no ``effects``, and its findings name any members that it left out.
    """
    log, own = analysis.log, set(columns.tolist())
    given = [k for k, showed in log.shown.items() if showed and k.concerns(own)]
    told = {j for k in given if k.topic == NOT_ESTIMABLE for j in k.columns or ()}
    lost = log.not_estimable(k for k in columns.tolist() if k not in told and effects is not None)
    doubts, limits = on_targets(analysis, columns, effects)
    doubts = [k.message for k in log.by_gravity() if k.concerns(own) and k not in given] + doubts
    limits = [k.message for k in lost] + limits
    controls = _controls(analysis, own)
    if len(columns) >= len(analysis.design.slopes):  # a full table has no controls
        limits += [k for k in analysis.design.notes if not would_show(k, DataWarning)]
    elif analysis.design.notes:
        controls.append("empty ones left out")
    room = max(MOST_NOTES - len(findings), 0)
    kept = [*doubts[:room], *findings, *limits][:MOST_NOTES]
    facts = _warned(given)
    if controls:
        facts.append(("controls", f"{', '.join(controls)}; see diagnostics()"))
    if more := len(doubts) + len(findings) + len(limits) - len(kept):
        facts.append(("more notes", f"{more}; see diagnostics()"))
    return Foot(facts, kept)


def of_fit(analysis: Analysis, findings: list[str]) -> Foot:
    """The same for a report that is about none of the analysis's own estimates."""
    log = analysis.log
    cautions = [k for k in log.by_gravity() if k.columns is None]
    given = [k for k in cautions if log.shown.get(k)]
    hidden = [k.message for k in cautions if k not in given]
    return Foot(_warned(given), hidden + findings)


def in_full(analysis: Analysis, effects: Effects) -> list[str]:
    """The notes on the fit, the targets and the controls, which a report may cut short."""
    log, plain = analysis.log, analysis.by_column
    doubts, limits = on_targets(analysis, effects.columns, effects)
    lost = log.not_estimable(log.reasons, most=len(log.reasons))
    related = relations(plain, np.arange(plain.problem.X.d))
    messages = [k.message for k in (*log.by_gravity(), *lost)]
    return list(dict.fromkeys([*messages, *doubts, *limits, *related, *analysis.design.notes]))


def _warned(given: list[Caution]) -> list[tuple[str, str]]:
    topics = dict.fromkeys(caution.topic for caution in given)
    return [("warned of", ", ".join(topics))] if topics else []


def _controls(analysis: Analysis, own: set[int]) -> list[str]:
    """A few words for each thing that is amiss among the other columns."""
    log = analysis.log
    lost = sum(k not in own and k in analysis.design.slopes for k in log.reasons)
    topics = dict.fromkeys(k.topic for k in log.by_gravity() if not k.concerns(own))
    return [f"{lost:,} {NOT_ESTIMABLE}"] * bool(lost) + list(topics)
