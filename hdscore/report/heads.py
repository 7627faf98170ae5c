"""The facts at the head of a report and the lines on its model, from the record alone."""

from __future__ import annotations

import numpy as np

from hdscore.exceptions import listing
from hdscore.numerics.arrays import Array
from hdscore.record import (
    Choices,
    DataUsed,
    Imputation,
    InitialFit,
    MethodUsed,
    ModelFitted,
    Record,
    ScoreSelection,
    TailsUsed,
    VarianceUsed,
)
from hdscore.report import text
from hdscore.report.text import Facts

MEANINGS = {
    "classical": "classical, with every column; no controls were selected",
    "adaptive": "adaptive, which allows for confounders that are too weak to select",
    "sparse": "sparse, which assumes that the selection missed no confounder",
    "dense": "dense, which does not assume that only a few columns matter",
    "paper": "paper, as in Ning and Liu (2017)",
}
_MOST_NAMED = 15


def brief_facts(record: Record) -> Facts:
    """The head of a summary for any question."""
    data = record[DataUsed]
    facts = [("Dep. Variable", data.response), ("No. Observations", f"{int(data.observations):,}")]
    if (method := record.find(MethodUsed)) is not None:
        facts.append(("Method", method.name))
    facts += [("Rows Dropped", f"{data.incomplete:,}"), ("Covariance Type", covariance(record))]
    facts += [("Converged", str(record.log.converged)), *bootstrap_facts(record)]
    return facts + domain_facts(data) + _absorbed_facts(data) + _imputation_facts(record)


def full_facts(record: Record, lam_w: float) -> Facts:
    """The head of a fit's summary. ``lam_w`` is the median level of its projections."""
    data, model = record[DataUsed], record[ModelFitted]
    chosen, fit = record[Choices], record[InitialFit]
    penalty = f"{chosen.penalty}, refit" if chosen.refit else chosen.penalty
    facts = [
        ("Dep. Variable", data.response),
        ("No. Observations", f"{int(data.observations):,}"),
        ("Family", model.label),
        ("No. Columns", f"{data.columns:,}"),
        ("Method", record[MethodUsed].name),
        ("Rows Dropped", f"{data.incomplete:,}"),
        ("Penalty", penalty if fit.selects else "none"),
        ("No. Selected", f"{len(fit.selected):,}"),
        ("lam", _level(fit.level, chosen.lam)),
        ("Components", str(fit.components)),
        ("Projection", chosen.projection),
        ("Df Residuals", f"{int(fit.df_resid):,}"),
        ("lam_w", _level(lam_w, chosen.lam_w)),
        ("Scale", text.number(fit.dispersion)),
        ("Covariance Type", covariance(record)),
        ("Converged", str(record.log.converged)),
        ("Tails", record[TailsUsed].name),
        *bootstrap_facts(record),
    ]
    if data.classes and record.find(ScoreSelection):
        facts = list((dict(facts) | {"Penalty": "none; forward selection", "lam": "none"}).items())
    if data.event is not None:
        facts.append(("Event", data.event))
    facts += domain_facts(data)
    facts += [*model.facts, *_counts({"No. Strata": data.strata}), *_absorbed_facts(data)]
    facts += _counts({"Uninformative Sets": data.unmatched[0]}) + _imputation_facts(record)
    facts += _counts({"Split Rows Merged": data.joined, "Rows of Weight 0": data.weightless})
    if fit.reselects:
        facts.append(("Nuisance", "fitted under the null"))
    return facts


def model_line(record: Record) -> tuple[str, str]:
    """The model in one line, for the report of a test."""
    data, model = record[DataUsed], record[ModelFitted]
    words = model.label if model.has_nuisance else model.name
    if data.event is not None:
        words += f", event {data.event!r}"
    words += f", n = {data.observations:,.0f}"
    if lost := data.incomplete + data.unmatched[1] + data.singletons + data.all_zero:
        words += f" ({text.counted(lost, 'row')} dropped)"
    if data.filled:
        groups = list(dict.fromkeys(groups for _, groups in data.filled_by_group))
        names = listing([name for name, _ in data.filled_by_group], 3)
        constant = f", with {names} constant within {listing(groups)}" if groups else ""
        words += f" ({data.filled:,} values imputed{constant})"
    words += (
        f"{domain_words(data)}, {text.counted(data.columns, 'column')}, covariance "
        f"{covariance(record)}"
    )
    if data.after_bar:
        words += f", absorbing {' + '.join(name for name, _ in data.absorbed)}"
    return "model", words


def covariance(record: Record) -> str:
    """The covariance type, with the number of clusters or lags."""
    variance = record[VarianceUsed]
    if variance.lags is not None:
        return f"{variance.name} ({variance.lags:,} lags)"
    if not variance.clusters:
        return variance.name
    counts = " x ".join(f"{count:,}" for _, count in variance.clusters)
    strata = f", {variance.sampling_strata:,} strata" if variance.sampling_strata else ""
    empty = f" and {variance.empty_units:,} empty" if variance.empty_units else ""
    return f"{variance.name} ({counts} groups{empty}{strata})"


def bootstrap_facts(record: Record) -> Facts:
    """The weights and the draws of a wild bootstrap, if there was one."""
    if (tails := record.find(TailsUsed)) is None or tails.wild is None:
        return []
    count = f"all {tails.wild.draws:,}" if tails.wild.enumerated else f"{tails.wild.draws:,}"
    return [("Wild Weights", tails.wild.weights), ("Wild Draws", count)]


def bootstrap_lines(record: Record) -> Facts:
    """The same for the report of a test."""
    if not (facts := dict(bootstrap_facts(record))):
        return []
    kind = "restricted wild cluster" if record[VarianceUsed].clusters else "restricted wild"
    return [
        ("bootstrap", f"{kind}, {facts['Wild Draws']} draws of {facts['Wild Weights']} weights")
    ]


def domain_words(data: DataUsed) -> str:
    """A clause on any subpopulation, to follow the count of the rows that were used."""
    if data.domain is None:
        return ""
    name = repr(data.domain) if data.domain else "given"
    return f" in the subpopulation {name}, with {text.counted(data.outside, 'row')} outside it"


def domain_facts(data: DataUsed) -> Facts:
    """The same for the head of a summary."""
    if data.domain is None:
        return []
    return [("Subpopulation", data.domain or "as given"), ("Rows Outside It", f"{data.outside:,}")]


def method_line(record: Record) -> tuple[str, str]:
    """The line of a test's report that names its method."""
    name = record[MethodUsed].name
    if name == "classical":
        return "fit", MEANINGS[name]
    if name == "sparse" and not record[Choices].few_rows:
        return "method", "sparse; there are enough rows to adjust for small confounders too"
    return "method", MEANINGS[name]


def method_advice(record: Record) -> list[str]:
    """The line of a summary that says what its method assumes, and how to confirm a finding."""
    name = record[MethodUsed].name
    if name == "adaptive":
        return ["The adaptive method allows for confounders that are too weak to select."]
    if name == "sparse" and record[Choices].few_rows and record[InitialFit].selects:
        return [
            "This table assumes that the selection missed no confounder. Confirm a finding with "
            "model.test(name), which also allows for weak confounders."
        ]
    return []


def fit_lines(record: Record) -> list[str]:
    """What the initial fit holds, for a summary."""
    data, fit, lines = record[DataUsed], record[InitialFit], []
    kept = list(fit.factors)
    if data.after_bar:
        sizes = (f"{name!r} ({levels:,} levels)" for name, levels in data.absorbed)
        lines.append(f"Absorbed: {', '.join(sizes)}.")
    else:
        kept = [name for name, _ in data.absorbed] + kept
    if kept:
        lines.append(f"Factors included with all their levels: {listing(kept, _MOST_NAMED)}.")
    if fit.selects:
        lines.append(f"Selected: {listing(fit.selected, _MOST_NAMED) or 'none'}.")
        if fit.unselected:
            lines[-1] += f" There are enough rows to adjust for {fit.unselected:,} more as well."
        if fit.listed:
            lines.append(f"Unpenalized: {listing(fit.listed, _MOST_NAMED)}.")
    if fit.components:
        lines.append(
            "Components: principal components of the columns, which every test adjusts for."
        )
    return lines


def missing_information(record: Record, shares: Array) -> str:
    """How much of the information on some estimates is missing, by Rubin's rules."""
    shares, copies = (
        shares[np.isfinite(shares)],
        f"as estimated from {record[Imputation].copies} imputations",
    )
    if len(shares) < 2:
        return f"{shares[0]:.0%} is lost to missing values, {copies}" if len(shares) else "none"
    typical, most = np.median(shares), shares.max()
    return (
        f"{typical:.0%} is lost to missing values at the median, and at most {most:.0%}, {copies}"
    )


def _absorbed_facts(data: DataUsed) -> Facts:
    """What absorbed effects cost."""
    if not data.after_bar:
        return []
    facts = [
        ("Absorbed Df", f"{data.absorbed_df:,}"),
        ("Singletons Dropped", f"{data.singletons:,}"),
    ]
    return facts + _counts({"Dropped as All Zero": data.all_zero})


def _imputation_facts(record: Record) -> Facts:
    data, imputation = record[DataUsed], record.find(Imputation)
    copies = 0 if imputation is None else imputation.copies
    facts = _counts({"Values Imputed": data.filled, "Imputations": copies})
    if groups := dict.fromkeys(groups for _, groups in data.filled_by_group):
        facts.append(("Imputed by Levels of", ", ".join(groups)))
    return facts


def _counts(counts: dict[str, int]) -> Facts:
    """Those of the counts that are not 0."""
    return [(label, f"{count:,}") for label, count in counts.items() if count]


def _level(value: float, rule: object) -> str:
    return f"{value:.4g} ({rule})" if isinstance(rule, str) else f"{value:.4g}"
