"""The reports of tests."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.exceptions import listing
from hdscore.numerics.arrays import Array
from hdscore.postestimation.hypotheses import Joint, Single
from hdscore.report import choices, notes, text
from hdscore.report.notes import odd_rows_note, of_targets


def single(analysis: Analysis, outcome: Single, bounds: Array) -> str:
    """A test of one column with its 95% interval."""
    hypothesis, effects = outcome.hypothesis, outcome.effects
    name, value = analysis.design.names[hypothesis.columns[0]], hypothesis.null[0]
    rival = f"{name} {text.RELATIONS[hypothesis.alternative]} {value:g}"
    facts = [("null", f"{name} = {value:g}, against {rival}")]
    estimate, error = effects.value[0], effects.error[0]
    if np.isnan(estimate):
        bare = f"{text.number(effects.shown[0])}, without a standard error"
        facts.append(
            ("result", "not estimable") if np.isnan(effects.shown[0]) else ("estimate", bare)
        )
    else:
        facts += [
            ("estimate", f"{text.number(estimate)} (std err {text.number(error)})"),
            ("95% interval", text.interval(bounds)),
            ("statistic", f"{outcome.statistic:.3f}, {text.distribution(analysis.covariance.df)}"),
            ("p-value", text.probability(outcome.pvalue)),
        ]
        for label, ratio in text.ratios(analysis, np.append(estimate, bounds)).items():
            facts.append(
                (label.replace("_", " "), f"{text.number(ratio[0])} {text.interval(ratio[1:])}")
            )
        if analysis.design.n_filled:
            facts.append(("information", text.missing_information(analysis, effects)))
    findings = [] if np.isnan(estimate) else notes.beside_conventional(analysis, outcome, bounds)
    findings = odd_rows_note(analysis, effects) + findings
    facts += choices.of_one(analysis, effects)
    lines, said = of_targets(analysis, hypothesis.columns, effects, findings)
    return text.report("Decorrelated score test", [*facts, model_line(analysis), *lines], said)


def joint(analysis: Analysis, outcome: Joint) -> str:
    """A joint score test."""
    hypothesis = outcome.hypothesis
    values = f"{hypothesis.null[0]:g}" if np.ptp(hypothesis.null) == 0 else "the given values"
    rival = f"at least one {text.RELATIONS[hypothesis.alternative]} {values}"
    if outcome.rank is None:
        scaled = "rescaled" if hypothesis.rescale else "unscaled"
        reference = f"{scaled} maximum, multiplier bootstrap with {hypothesis.draws:,} draws"
    else:
        reference = text.quadratic_distribution(outcome.rank, analysis.covariance.df)
    facts = [
        ("null", f"{analysis.listing(hypothesis.columns)} = {values}, against {rival}"),
        ("statistic", f"{outcome.statistic:.3f}, {reference}"),
        ("p-value", text.probability(outcome.pvalue)),
    ]
    if len(outcome.drivers):
        facts.append(("driven by", listing(list(outcome.drivers.index), most=8)))
    elif outcome.pvalue <= 0.05 and outcome.leader is not None:
        facts.append(("largest score", repr(outcome.leader)))
    facts += choices.of_several(analysis, hypothesis.columns)
    lines, said = of_targets(analysis, hypothesis.columns, None, outcome.notes)
    return text.report(
        "Joint decorrelated score test", [*facts, model_line(analysis), *lines], said
    )


def contrasts(frame: pd.DataFrame, df: float) -> str:
    """A table of contrasts, whose fourth column holds the p-values."""
    formats = [text.number] * 3 + [text.probability] + [text.number] * 2
    return f"Tests of contrasts, {text.distribution(df)}\n{frame.to_string(formatters=formats)}"


def wald(labels: list[str], statistic: float, rank: int, df: float, pvalue: float) -> str:
    """A joint test of constraints."""
    reference = f"chi2({rank})" if np.isinf(df) else f"F({rank}, {df:.0f})"
    facts = [
        ("null", listing(labels)),
        ("statistic", f"{statistic:.3f}, {reference}"),
        ("p-value", text.probability(pvalue)),
    ]
    return text.report("Wald test", facts)


def model_line(analysis: Analysis) -> tuple[str, str]:
    problem, design = analysis.problem, analysis.design
    family = (
        problem.family.name
        if problem.family.nuisance is None
        else problem.family.describe(problem.sample).label
    )
    panel, lost = design.panel, design.n_dropped + design.n_unmatched[1]
    lost += 0 if panel is None else panel.singletons + panel.all_zero
    dropped = f" ({lost:,} rows dropped)" if lost else ""
    dropped += f" ({design.n_filled:,} cells filled)" if design.n_filled else ""
    absorbed = f", absorbing {' + '.join(panel.names)}" if panel and panel.effects else ""
    event = "" if design.event is None else f", event {design.event!r}"
    return "model", (
        f"{family}{event}, n = {problem.plain.n:,.0f}{dropped}, "
        f"d = {text.width(analysis):,}, covariance {text.covariance(analysis)}{absorbed}"
    )
