"""What the reports of an instrumental-variables fit say beyond the shared table."""

from __future__ import annotations

import numpy as np

from hdscore.causal.instruments import InstrumentedEstimates
from hdscore.exceptions import listing
from hdscore.numerics.arrays import Array
from hdscore.record import InitialFit, MethodUsed, Record, VarianceUsed
from hdscore.report import heads, notes, text
from hdscore.report import hypotheses as report
from hdscore.report.text import Facts

_MOST_NAMED = 8
_WEAK = 10  # the usual bar for a first-stage F
_LEVEL = 0.05  # of the intervals that a test's report shows


def test(estimates: InstrumentedEstimates, record: Record, statistic: float, pvalue: float) -> str:
    """A test of one column, with its 95% interval, or of several."""
    pairs = zip(estimates.labels, estimates.null, strict=True)
    facts = [("null", ", ".join(f"{name} = {value:g}" for name, value in pairs))]
    if single := len(estimates) == 1:
        value, error = text.number(estimates.value[0]), text.number(estimates.error[0])
        wald = text.interval(estimates.plain.bounds(_LEVEL / 2)[0])
        facts += [
            ("estimate", f"{value} (2SLS, std err {error})"),
            ("95% interval", _pieces(estimates.accepted(0, _LEVEL))),
            ("Wald interval", f"{wald}, valid only with strong instruments"),
        ]
    facts += [
        ("statistic", f"{statistic:.3f}, {'t' if single else 'F'} of the Anderson-Rubin kind"),
        ("p-value", text.probability(pvalue)),
        *report.information_facts(record, estimates),
        *_choices(estimates, record),
    ]
    if not estimates.copies[0].analysis.record[InitialFit].classical:
        facts.append(("method", heads.MEANINGS[record[MethodUsed].name]))
    foot = notes.of_fit(record, doubts(estimates, _LEVEL, sets=single))
    facts += [heads.model_line(record), *foot.facts]
    return text.report("Instrumental-variables score test", facts, foot.notes)


def summary_lines(estimates: InstrumentedEstimates, record: Record, alpha: float) -> list[str]:
    """The lines below the table of a summary."""
    pairs = zip(estimates.plain.bounds(alpha / 2), estimates.labels, strict=True)
    wald = ", ".join(f"{text.interval(bounds)} for {name!r}" for bounds, name in pairs)
    lines = [
        "coef and std err are those of 2SLS. The p-values and intervals allow for weak "
        "instruments.",
        f"Wald intervals, valid only with strong instruments: {wald}.",
    ]
    choices = _choices(estimates, record)
    lines += [f"{label[0].upper()}{label[1:]}: {words}." for label, words in choices]
    return lines + notes.of_fit(record, doubts(estimates, alpha)).lines()


def doubts(estimates: InstrumentedEstimates, alpha: float, sets: bool = True) -> list[str]:
    """The notes on the instruments and, with ``sets``, on the confidence sets."""
    fit, found = estimates.copies[0], []
    if (agreement := estimates.overidentification) is not None and agreement.pvalue < alpha:
        found.append(
            "The overidentifying restrictions fail: the instruments disagree, so either some "
            "affect the response directly, or they measure different effects. The p-value and the "
            "confidence set assume that one value fits them all. Here the set can be empty, short "
            "or in pieces, and can exclude the estimate. Remove doubtful instruments, or report "
            "each one's estimate. The Wald interval is for the mixture of effects that 2SLS "
            "estimates."
        )
    labels = estimates.labels if sets else ()
    accepted = {label: estimates.accepted(t, alpha) for t, label in enumerate(labels)}
    if unbounded := [k for k, pieces in accepted.items() if np.isinf(pieces).any()]:
        found.append(
            f"The interval of {listing(unbounded)} is unbounded: the "
            "instruments are too weak to rule out huge effects. Report it as it is, or find "
            "stronger instruments."
        )
    if broken := [k for k, pieces in accepted.items() if len(pieces) > 1]:
        found.append(
            f"The values of {listing(broken)} that are not rejected form several separate "
            "intervals, as can happen with weak instruments. Report these from conf_set(), or the "
            "one interval from conf_int() that covers them all."
        )
    chance = len(fit.chosen) < len(fit.offered) and not fit.estimate.strong
    if chance or fit.estimate.first_stage.min() < _WEAK:
        flattered = (
            ", and their first-stage F is overstated because they were chosen from a larger set"
            if chance
            else ""
        )
        found.append(
            f"The instruments are weak{flattered}. The p-value and the interval remain valid, but "
            "do not rely on the estimate or its standard error."
        )
    return found


def _choices(estimates: InstrumentedEstimates, record: Record) -> Facts:
    """The instruments with their strength and agreement, and the controls."""
    fit = estimates.copies[0]
    chosen = listing(list(fit.analysis.variables.labels(fit.chosen)), _MOST_NAMED)
    strengths = [f"{value:.1f} for {name}" for name, value in fit.first_stage.items()]
    facts = [
        ("instruments", f"{len(fit.chosen):,} of {len(fit.offered):,} chosen, {chosen}"),
        ("first-stage F", ", ".join(strengths)),
    ]
    if (agreement := estimates.overidentification) is not None:
        name = "Hansen's J" if record[VarianceUsed].robust else "Sargan's statistic"
        figures = (
            f"{agreement.statistic:.1f}, chi2({agreement.df}), {text.p_equals(agreement.pvalue)}"
        )
        facts.append(("overidentification", f"{name} {figures}"))
    controls = f"{fit.controls.sum():,} of {len(fit.controls):,} kept"
    if count := fit.fit.loadings.shape[1]:
        controls += f", and {count} of their principal components"
    return [*facts, ("controls", controls)]


def _pieces(pieces: Array) -> str:
    shown = [f"[{text.number(low)}, {text.number(high)}]" for low, high in pieces]
    if len(shown) > 3:
        return f"[{text.number(pieces[0, 0])}, {text.number(pieces[-1, 1])}], with gaps"
    return " and ".join(shown) or "empty: the instruments contradict each other"
