"""The printed reports of tests."""

from __future__ import annotations

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients, Estimates
from hdscore.exceptions import listing
from hdscore.postestimation.diagnostics import RIDGE, WEAK, control_table
from hdscore.postestimation.hypotheses import Joint
from hdscore.record import InitialFit, MaximumTest, ModelFitted, QuadraticTest, Record, SumOfSquares
from hdscore.report import heads, notes, statistics, text
from hdscore.report.text import Facts

_LEVEL = 0.05  # of the interval that a report shows


def estimate_facts(tested: Estimates, remark: str = "") -> Facts:
    """The first of some estimates with its interval and test. ``remark`` follows the statistic."""
    first = tested[np.arange(1)] if len(tested) > 1 else tested
    reference = text.distribution(np.ravel(first.df)[0])
    remark = remark or statistics.brief_remark(first)
    return [
        (
            "estimate",
            f"{text.number(first.shown[0])} (std err {text.number(first.shown_error[0])})",
        ),
        ("95% interval", text.interval(first.intervals(first.tail(_LEVEL))[0])),
        ("statistic", f"{first.statistic[0]:.3f}, {reference}{remark}"),
        ("p-value", text.probability(first.pvalue[0])),
    ]


def information_facts(record: Record, tested: Estimates) -> Facts:
    """How much of the information is missing, if values were imputed."""
    if tested.missing_information is None:
        return []
    return [("information", heads.missing_information(record, tested.missing_information))]


def single(analysis: Analysis, record: Record, tested: Coefficients) -> str:
    """A test of one coefficient with its 95% interval."""
    name, value, estimable = tested.labels[0], tested.null[0], np.isfinite(tested.value[0])
    rival = f"{name} {text.RELATIONS[tested.alternative]} {value:g}"
    facts, remarks = [("null", f"{name} = {value:g}, against {rival}")], []
    if estimable:
        facts += estimate_facts(tested) + heads.bootstrap_lines(record)
        if (label := record[ModelFitted].ratio) is not None:
            ratio, *ends = tested.ratios(tested.tail(_LEVEL))[0]
            figures = f"{text.number(ratio)} {text.interval(np.array(ends))}"
            facts.append((label.replace("_", " "), figures))
        facts += information_facts(record, tested)
        bounds = tested.intervals(tested.tail(_LEVEL))[0]
        remarks = notes.beside_conventional(analysis, tested, bounds)
    elif np.isnan(tested.shown[0]):
        facts.append(("result", "not estimable"))
    else:
        facts.append(("estimate", f"{text.number(tested.shown[0])}, without a standard error"))
    remarks = notes.odd_rows_note(analysis, tested) + remarks
    facts.append(heads.method_line(record))
    if estimable and not (record[InitialFit].classical or tested.intercepts[0]):
        facts.append(("adjusted for", _controls(analysis, record, tested)))
        if products := [name for name in record[InitialFit].factors if ":" in name]:
            facts.append(("among them", f"every column of {listing(products)}"))
    foot = notes.of_targets(analysis, tested.positions, tested, remarks)
    facts += [heads.model_line(record), *foot.facts]
    return text.report("Decorrelated score test", facts, foot.notes)


def joint(analysis: Analysis, record: Record, outcome: Joint) -> str:
    """A joint score test."""
    hypothesis = outcome.hypothesis
    names = analysis.variables.listing(hypothesis.positions)
    values = f"{hypothesis.null[0]:g}" if np.ptp(hypothesis.null) == 0 else "the given values"
    rival = f"at least one {text.RELATIONS[hypothesis.alternative]} {values}"
    if (maximum := record.find(MaximumTest)) is not None:
        scaled = "standardised" if maximum.standardised else "unstandardised"
        reference = (
            f"the largest {scaled} score, against a multiplier bootstrap with {maximum.draws:,} "
            "draws"
        )
    elif (total := record.find(SumOfSquares)) is not None:
        law = "random signs" if total.flipped else "permutations"
        law = law if total.draws else "its distribution for normal scores"
        reference = f"the sum of squared scores over its null mean, against {law}"
    else:
        reference = text.quadratic_distribution(
            record[QuadraticTest].rank, record[QuadraticTest].df
        )
    facts = [
        ("null", f"{names} = {values}, against {rival}"),
        ("statistic", f"{outcome.statistic:.3f}, {reference}"),
        ("p-value", text.probability(outcome.pvalue)),
    ]
    facts += heads.bootstrap_lines(record) if record.find(QuadraticTest) else []
    if len(outcome.drivers):
        facts.append(("driven by", listing(list(outcome.drivers.index), most=8)))
    elif outcome.pvalue <= _LEVEL and outcome.leader is not None:
        facts.append(("largest score", repr(outcome.leader)))
    foot = notes.of_targets(analysis, hypothesis.positions, None, outcome.notes)
    facts += [heads.method_line(record), heads.model_line(record), *foot.facts]
    return text.report("Joint decorrelated score test", facts, foot.notes)


def _controls(analysis: Analysis, record: Record, tested: Coefficients) -> str:
    """The count of the columns that an estimate was adjusted for."""
    reasons = control_table(analysis, int(tested.positions[0]), tested.core)["reason"]
    words = text.counted(len(reasons), "column")
    if partly := int(reasons.isin([WEAK, RIDGE]).sum()):
        words += f", {partly:,} of them only partially"
    if count := record[InitialFit].components:
        words += f", and {text.counted(count, 'principal component')}"
    return f"{words}; see .controls" if len(reasons) else words
