"""Numbers and phrases as reports print them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.variables import Effects
from hdscore.numerics.arrays import TINY, Array

WIDTH = 88
RELATIONS = {"two-sided": "!=", "greater": ">", "less": "<"}


def number(value: float) -> str:
    """Four decimals where that shows the value well, else four significant digits."""
    if math.isnan(value):
        return "n/e"
    return f"{value:.4f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.4g}"


def interval(bounds: Array) -> str:
    """Two bounds in brackets."""
    return f"[{number(bounds[0])}, {number(bounds[1])}]"


def probability(value: float) -> str:
    """A p-value that keeps its digits however small it is."""
    if math.isnan(value):
        return "n/e"
    if value < TINY:
        return f"<{TINY:g}"
    return f"{value:.4f}" if value >= 0.001 else f"{value:.2e}"


def distribution(df: float) -> str:
    """The name of the t or normal reference distribution."""
    return "normal" if math.isinf(df) else f"t({df:.0f})"


def quadratic_distribution(rank: int, df: float) -> str:
    """How a chi-squared statistic is referred."""
    return f"chi2({rank})" if math.isinf(df) else f"divided by {rank}: F({rank}, {df:.0f})"


def covariance(analysis: Analysis) -> str:
    """The covariance type, with the number of clusters."""
    name, problem = analysis.settings.cov_type, analysis.problem
    if problem.clusters is None or name in ("HC0", "HC1"):
        return name
    if name != "cluster" and problem.dependence is not None:
        return f"{name} ({problem.dependence.lags:,} lags)"
    counts = (f"{codes.max() + 1:,}" for codes in analysis.settings.groups.values())
    strata = (
        f", {problem.dependence.strata:,} strata" * (analysis.design.sampling_strata is not None)
        if problem.dependence
        else ""
    )
    return f"{name} ({' x '.join(counts)} groups{strata})"


def absorbed_facts(analysis: Analysis) -> list[tuple[str, str]]:
    """What absorbed effects cost, for the head of a summary."""
    panel = analysis.design.panel
    if panel is None or not panel.effects:
        return []
    facts = {"Absorbed Df": analysis.problem.absorbed_df, "Singletons Dropped": panel.singletons}
    facts |= {"Dropped as All Zero": panel.all_zero} if panel.all_zero else {}
    return [(label, f"{count:,}") for label, count in facts.items()]


def missing_information(analysis: Analysis, effects: Effects) -> str:
    """How much of the information on some targets is missing, by Rubin's rules."""
    shares = effects.missing_information[np.isfinite(effects.value)]
    copies = f"from {len(analysis.copies)} imputations"
    if len(shares) < 2:
        return f"{shares[0]:.0%} is missing, {copies}" if len(shares) else "none"
    typical, most = np.median(shares), shares.max()
    return f"{typical:.0%} is missing at the median, and at most {most:.0%}, {copies}"


def width(analysis: Analysis) -> int:
    """The number of columns beside the intercept."""
    return len(analysis.full_design.slopes) // analysis.problem.X.per_column


def report(title: str, facts: Sequence[tuple[str, str]], notes: Iterable[str] = ()) -> str:
    """A title, aligned facts and wrapped notes."""
    indent = max(len(label) for label, _ in facts) + 4
    lines = [title, *(f"  {label}:".ljust(indent + 1) + value for label, value in facts)]
    return "\n".join([*lines, *(paragraph(f"Note: {note}") for note in notes)])


def paragraph(words: str) -> str:
    """Words wrapped to the report's width, with names kept whole."""
    return textwrap.fill(words, WIDTH, break_long_words=False, break_on_hyphens=False)


def ratios(analysis: Analysis, coefficients: Array) -> dict[str, Array]:
    """Coefficients as ratios, by the ratio's name; empty if the family has none."""
    name = analysis.problem.family.describe(analysis.problem.sample).ratio
    with np.errstate(over="ignore"):
        return {name: np.exp(coefficients)} if name else {}
