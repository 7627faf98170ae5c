"""What is said about an average effect: its arms, its warnings, and the steps of its method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hdscore import constants
from hdscore.analysis import cautions, recording
from hdscore.analysis.options import Options
from hdscore.causal import overlap
from hdscore.causal.doubly_robust import DoublyRobust
from hdscore.causal.effect_estimates import EffectEstimates, Effects
from hdscore.causal.treatment import shown
from hdscore.exceptions import DataWarning, listing
from hdscore.numerics.arrays import Array
from hdscore.record import Caution, Imputation, MethodUsed, Statement, Step, WeakConfounders
from hdscore.report import methods, text
from hdscore.report.text import Facts
from hdscore.results.chi_squared import ChiSquared

NAMES = {
    "ate": "average treatment effect",
    "att": "average effect on the treated",
    "late": "local average treatment effect",
}
_WEAK = 10  # the usual bar for a first-stage F


def arm_facts(fit: DoublyRobust) -> Facts:
    """The treated level and the other one, or only the control; and a binary outcome's event."""
    arms = fit.question.treatment
    facts = [("treated", arms.shown(1)), ("untreated", arms.shown(0))]
    if arms.several:
        facts = [("control", arms.shown(0))]
    return facts + [("event", event)] if (event := _event(fit)) else facts


def _event(fit: DoublyRobust) -> str:
    design, y = fit.comparison.model.design, fit.comparison.people.y
    if design.trials is not None:
        return f"a success, the first count of {design.response_name}"
    if design.event is not None:
        label = design.event if design.event in ("True", "False") else shown(design.event)
        return f"{design.response_name} = {label}"
    return f"{design.response_name} = 1" if np.isin(y, (0, 1)).all() else ""


def unmatched_counts(fit: DoublyRobust) -> Array:
    """The people in each arm who were left out because their level lacks another."""
    comparison = fit.comparison
    return np.bincount(fit.question.assignment.rows, comparison.unmatched, len(comparison.arms))


def remarks(
    fits: list[DoublyRobust], estimates: EffectEstimates, equality: ChiSquared | None
) -> list[str]:
    """What a reader needs to know of the estimand and of the tests, though nothing is wrong.

    ``fits`` and the first ``estimates`` are those of the arms in all the rows.
    """
    fit = fits[0]
    found, by, people = _trimming(fits), fit.question.by, fit.comparison.people
    if len(fits) > 1 and fit.question.estimand == "att":
        found.append(
            "Each arm's effect is that among its own rows, so two effects can differ because those "
            "rows do. To compare the arms with each other, use estimand='ate'."
        )
    if people.precisions is not None and np.ptp(people.precisions):
        found.append(
            "The var_weights are precisions: they are used only in the model of the outcome, and "
            "every row counts once in the average. Pass them as sampling_weights if a row stands "
            "for more people."
        )
    if by is not None:
        if outside := [name for name in by.names if not _in_model(fit, name)]:
            found.append(
                f"The subgroups' effects are adjusted for {listing(outside)}, and the overall "
                "effect is not. If that is a confounder, add it to the formula."
            )
        if equality is None and len(by.labels) > 1:
            shared = "controls between the arms" if len(fits) > 1 else "clusters or periods"
            found.append(
                f"There is no test of equal effects, since over {constants.MOST_EXACT_LEVELS} "
                f"levels share their {shared}."
            )
    wald, score = np.abs([estimates.value / estimates.error, estimates.statistic])[:, : len(fits)]
    if np.any(np.abs(wald - score) > 0.1 * np.maximum(wald, 2.0)):
        found.append(
            "The statistic is not the estimate over its standard error. Few events can make that "
            "error misleading, so the test and the interval use the variance under the null "
            "hypothesis, as a score test does."
        )
    return found


def _in_model(fit: DoublyRobust, name: str) -> bool:
    model = fit.comparison.model
    absorbed = [] if model.design.panel is None else model.design.panel.names
    return name in absorbed or bool(
        np.any(model.variables.made_from({name}) & ~fit.question.barred)
    )


def _trimming(fits: list[DoublyRobust]) -> list[str]:
    fit = fits[0]
    if not (trim := fit.question.trim):
        return []
    where, lost = f"above {1 - trim:g}", ~fit.kept
    if fit.question.assignment.several and fit.question.estimand == "att":
        where += " for an arm against the control, each from that comparison"
        lost = np.any([~k.kept & (k.in_arm(0) | k.in_arm(1)) for k in fits], axis=0)
    elif fit.question.assignment.several:
        where = f"below {trim:g} for some arm"
    elif fit.question.estimand != "att":
        where += f" or below {trim:g}"
    count = text.counted(round(float(fit.comparison.people.counts @ lost)), "row")
    return [
        f"Trimming left out {count} with a propensity {where}. That changes the estimand: the "
        "effect is that among the remaining rows (Crump, Hotz, Imbens and Mitnik, 2009)."
    ]


# The warnings


def cautions_of(fits: list[DoublyRobust], options: Options, converged: bool) -> Iterator[Caution]:
    """What may make the answer wrong. ``fits`` are for all the rows, and then for any subgroups."""
    overall, model = fits[0], fits[0].comparison.model
    if (arms := overall.question.treatment).guessed and arms.several:
        yield Caution(
            "the control was guessed",
            f"{arms.name!r} is text without an order, so {shown(arms.labels[0])} was taken as the "
            f"control. Pass control={shown(arms.labels[0])} to confirm that, or name another arm.",
        )
    elif arms.guessed:
        first, second = map(shown, arms.labels)
        yield Caution(
            "the treated level was guessed",
            f"{arms.name!r} is text without an order, so {second} was taken as the treatment and "
            f"{first} as the control. Pass treated={second} to confirm that, or treated={first} to "
            "reverse it.",
        )
    yield from _about_lost_rows(overall)
    for find in (_poor_overlap, _weak_instrument, _impossible_difference):
        for pair in dict.fromkeys(fit.pair for fit in fits):
            if found := next(filter(None, (find(fit) for fit in fits if fit.pair == pair)), None):
                yield found
    if not converged:
        yield Caution(
            "no convergence",
            "The model of the propensity or of the outcome did not converge, so the results may be "
            "wrong. Look for separation or extreme values in the data.",
        )
    yield from cautions.about_units(overall.comparison.whole, options.groups)
    for message in model.design.doubts:
        yield Caution("suspect values", message, DataWarning)


def _about_lost_rows(fit: DoublyRobust) -> Iterator[Caution]:
    comparison, panel = fit.comparison, fit.comparison.model.design.panel
    counts, causes = unmatched_counts(fit), comparison.causes
    lost, whom = counts.sum(), "rows"
    if fit.question.estimand == "att":
        lost, whom = counts[list(fit.question.reported)].sum(), "treated rows"
    if panel is not None and panel.singletons:  # the model has left them out, whatever their arm
        lost, whom, causes = counts.sum() + panel.singletons, "rows", causes or panel.names
    if lost:
        lacks = "lacks some value" if fit.question.assignment.several else "has only one value"
        yield Caution(
            "rows without a match",
            f"{lost:,.0f} {whom if lost > 1 else whom[:-1]} had no match, being at a level of "
            f"{listing(causes)} that {lacks} of {fit.question.assignment.name!r}. Such rows were "
            "left out, so the effect is that among the others. To keep them, merge such levels, or "
            "leave the factor out if it is not a confounder.",
        )
    if panel is not None and panel.all_zero and fit.question.scale == "difference":
        yield Caution(
            "levels whose counts are all 0",
            f"The model has left out {text.counted(panel.all_zero, 'row')} at levels of "
            f"{listing(panel.names)} whose counts are all 0, so the difference is that among the "
            "others. To keep them, write the factor as C(name) before the bar.",
        )


def _poor_overlap(fit: DoublyRobust) -> Caution | None:
    return Caution("poor overlap", message) if (message := overlap.poor_overlap(fit)) else None


def _weak_instrument(fit: DoublyRobust) -> Caution | None:
    if (share := fit.answer.compliers) is None:
        return None
    if not len(weak := np.flatnonzero(share.value**2 < _WEAK * fit.variances(share))):
        return None
    return Caution(
        "a weak instrument",
        f"{fit.question.assignment.name!r} is a weak instrument{fit.where(weak)}, so the estimate "
        "and its interval are unreliable. hdscore.iv has a test that remains valid with weak "
        "instruments.",
    )


def _impossible_difference(fit: DoublyRobust) -> Caution | None:
    if fit.question.scale != "difference" or not _event(fit):
        return None
    if not len(beyond := np.flatnonzero(np.abs(fit.answer.effect.value) > 1 + 1e-6)):
        return None
    trimming = "raise trim" if fit.question.trim else "pass trim=0.1"
    return Caution(
        "an impossible difference",
        f"The estimate{fit.where(beyond)} lies beyond 1 or -1, which a difference of two chances "
        "cannot. That happens when a few rows have large weights, or when there are few compliers. "
        f"Do not report its size. Use larger subgroups or fewer controls, or {trimming}.",
    )


# The record


def steps(
    found: list[Effects], copies: int, options: Options, estimates: EffectEstimates
) -> Iterator[Step]:
    """What was done, as far as each arm's effects in the first of the ``copies`` show it."""
    fits, averaged = [k.fits[0] for k in found], any(k.averaged for k in found)
    fit = fits[0]
    question, comparison, controls = fit.question, fit.comparison, fit.controls
    data = recording.data_used(comparison.model.variables, comparison.whole)
    arms, instrument, event = question.treatment, "", _event(fit)
    if question.instrument is not None:
        instrument = (
            f", with the instrument {question.instrument.name!r} (Imbens and Angrist, 1994)"
        )
    outcome = f"the chance of {event}" if event else repr(data.response)
    treated = arms.shown(question.reported[0])
    if len(fits) > 1:
        treated = f"each of {len(fits)} arms of {arms.name!r}"
    yield Statement(
        f"We estimated the {NAMES[question.estimand]} of {treated} against {arms.shown(0)} "
        f"on {outcome} in {data.rows:,} rows{methods.with_extras(data)}, as a {question.scale}"
        f"{instrument}, by augmented inverse probability weighting with normalised weights "
        "(Robins, Rotnitzky and Zhao, 1994)."
    )
    yield replace(data, observations=float(comparison.people.counts.sum()))
    yield from map(Statement, _population(fit))
    if copies > 1:
        yield Imputation(copies)
    yield from map(Statement, [_working_models(fit), *_controls(fit)])
    yield from map(Statement, methods.component_sentences(controls.components))
    if averaged:
        yield WeakConfounders(f"{question.assignment.name!r} and the outcome", 1.0)
    selective = "sparse" if len(controls.held) < controls.candidates else "classical"
    yield MethodUsed("adaptive" if averaged else selective)
    yield from map(Statement, _trimming(fits))
    if len(fits) > 1:
        yield Statement(
            "The hypothesis that no arm has an effect was tested jointly, by a quadratic form in "
            "the estimates."
        )
    if (by := question.by) is not None:
        tested = estimates.matrix is not None or not estimates.related
        yield Statement(
            f"The effect was also estimated within each of the {len(by.labels):,} levels of "
            f"{by.name!r}, with that factor among the controls"
            + (
                ", and the equality of these effects was tested by a quadratic form in their "
                "differences."
                if tested
                else "."
            )
        )
    corrected = "" if question.correction in ("HC0", "HC1") else ", corrected for leverage"
    degrees = "" if question.plain_tails else ", with Satterthwaite's (1946) degrees of freedom"
    yield Statement(
        "The variance was estimated by the sandwich formula for all the estimating equations "
        f"together{corrected}{degrees}."
    )
    if estimates.score_shares.any():
        yield Statement(
            "Where an arm had few events, tests and intervals used the variance under the null "
            "hypothesis (after Miettinen and Nurminen, 1985), and allowed for skewness."
        )
    name: str = options.cov_type
    if name.startswith("HC") and question.correction == "HC3":
        name = "sandwich"
    yield recording.variance_used(comparison.whole, name, options.groups)
    yield recording.single_tests(estimates)


def _population(fit: DoublyRobust) -> Iterator[str]:
    """Who counts in the average."""
    comparison, several = fit.comparison, fit.question.assignment.several
    if several:
        whom = "that arm's own rows" if fit.question.estimand == "att" else "the rows of all arms"
        yield f"The effect of each arm was averaged over {whom}."
    if comparison.trials:
        yield "Each trial counted as one observation."
    if comparison.people.precisions is not None:
        yield "The variance weights entered only the model of the outcome."
    if lost := int(unmatched_counts(fit).sum()):
        yield (
            f"We left out {text.counted(lost, 'observation')} at levels of "
            f"{listing(comparison.causes)} that "
            f"{'lacked an arm' if several else 'occurred in only one arm'}, so the effect is that "
            "among the others."
        )


def _working_models(fit: DoublyRobust) -> str:
    """The models that were fitted. An arm whose outcome is constant has none."""
    model, question = fit.outcomes[0][1], fit.question
    kind = "multinomial logistic" if question.assignment.several else "logistic"
    words = f"The working model for the propensity was a {kind} regression"
    if model.family is not None:
        title = model.family.describe(fit.comparison.data.sample).title.rstrip(",")
        where = "in each arm"
        if len(model.fitted_arms) == 1:
            where = f"where {question.assignment.shown(model.fitted_arms[0])}"
        elif len(model.fitted_arms) < len(fit.comparison.arms):
            where += " in which the outcome varies"
        words += f", and that for the outcome was {title} {where}"
    if question.instrument is not None:
        words += ". The treatment, and its product with the outcome, were modelled in each arm too"
    return f"{words}."


def _controls(fit: DoublyRobust) -> Iterator[str]:
    """How the working models' controls were chosen."""
    controls, model, panel = fit.controls, fit.outcomes[0][1], fit.comparison.data.design.panel
    if not controls.steps:
        yield f"Each model included all {text.counted(controls.candidates, 'control')}."
    else:
        yield (
            f"Controls were selected for each model by {methods.selection_words(controls.steps)}, "
            "and the models were refitted on their union (after Farrell, 2015). Of "
            f"{controls.candidates:,} controls, the propensity model included "
            f"{len(controls.propensity):,} and the outcome model {len(controls.outcome):,}."
        )
    if panel is not None:
        arms = "all arms" if fit.question.assignment.several else "both arms"
        yield (
            f"Each model also had a fixed effect, common to {arms}, for each level of "
            f"{listing(panel.names)}."
        )
    specific = model.changes.shape[1] - 1
    if len(model.fitted_arms) > 1 and specific < len(controls.outcome):
        yield (
            "The outcome model allowed the slopes of "
            f"{text.counted(specific, 'linear combination')} of the controls to differ between the "
            "arms, and otherwise had common slopes."
        )
