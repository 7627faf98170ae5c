"""The reports of instrumental-variables fits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.causal.instruments import Instrumented
from hdscore.exceptions import listing
from hdscore.numerics.arrays import Array, Index
from hdscore.report import choices, text
from hdscore.report import methods as prose
from hdscore.report.bibliography import with_references
from hdscore.report.hypotheses import model_line
from hdscore.report.notes import of_fit

_AGREEMENT = "The overidentifying restrictions were tested by the J test (Hansen, 1982)."
_MOST_NAMED = 8
_WEAK = 10  # the usual bar for a first-stage F


def test(fit: Instrumented, places: Index, null: Array, statistic: float, pvalue: float) -> str:
    """A test of one column, with its 95% interval, or of several."""
    names = fit.analysis.labels(fit.columns[places])
    claim = ", ".join(f"{name} = {value:g}" for name, value in zip(names, null, strict=True))
    facts, single = [("null", claim)], len(places) == 1
    if single:
        k = int(places[0])
        error = text.number(np.sqrt(fit.covariance[k, k]))
        facts += [
            ("estimate", f"{text.number(fit.value[k])} (2SLS, std err {error})"),
            ("95% interval", _pieces(fit.accepted(k, 0.05))),
            (
                "Wald interval",
                f"{text.interval(fit.wald_interval(k, 0.05))}, for strong instruments",
            ),
        ]
    facts += [
        ("statistic", f"{statistic:.3f}, {'t' if single else 'F'} of the Anderson-Rubin kind"),
        ("p-value", text.probability(pvalue)),
        *_choices(fit),
        *[("method", choices.MEANINGS[_method(fit)])] * (not fit.analysis.is_classical),
        model_line(fit.analysis),
    ]
    foot = of_fit(fit.analysis, _doubts(fit, places if single else places[:0], 0.05))
    return text.report("Instrumental-variables score test", facts + foot.facts, foot.notes)


def summary(fit: Instrumented, places: Index, table: pd.DataFrame, alpha: float) -> Any:
    """The facts of the fit, and the ``table`` of :meth:`IVResults.tidy`."""
    from hdscore.report.render import Report, TextTable

    analysis, problem = fit.analysis, fit.analysis.problem
    facts = [
        ("Dep. Variable", analysis.design.response_name),
        ("No. Observations", f"{int(problem.n):,}"),
        ("Method", _method(fit)),
        ("Rows Dropped", f"{analysis.design.n_dropped:,}"),
        ("Covariance Type", text.covariance(analysis)),
        ("Converged", str(analysis.log.converged)),
        *text.absorbed_facts(analysis),
    ]
    headings = ["coef", "std err", "t", "P>|t|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    formats = [
        text.number,
        text.number,
        "{:.3f}".format,
        text.probability,
        text.number,
        text.number,
    ]
    cells = [[show(x) for show, x in zip(formats, row, strict=True)] for row in table.to_numpy()]
    lines = [
        "coef and std err are those of 2SLS. The p-values and intervals allow for weak instruments."
    ]
    wald = (text.interval(fit.wald_interval(k, alpha)) for k in places.tolist())
    pairs = ", ".join(f"{own} for {name!r}" for own, name in zip(wald, table.index, strict=True))
    lines.append(f"Wald intervals, for strong instruments: {pairs}.")
    lines += [f"{label[0].upper()}{label[1:]}: {words}." for label, words in _choices(fit)]
    lines += of_fit(analysis, _doubts(fit, places, alpha)).lines()
    return Report(
        "Instrumental-Variables Results",
        facts,
        [TextTable(headings, list(table.index), cells)],
        lines,
    )


def methods(fit: Instrumented) -> str:
    """The methods paragraph for an instrumental-variables fit."""
    analysis = fit.analysis
    endog, problem = analysis.listing(analysis.design.added["endog"]), analysis.problem
    controls = np.flatnonzero(problem.usable & ~analysis.units.scaling.intercepts)
    kept = int(np.isin(controls, fit.fit.support).sum())
    choice = f"Every control ({kept:,} in all) was kept, without selection."
    if kept < len(controls):
        choice = (
            f"Of {prose.counted(len(controls), 'control')}, we kept the {kept:,} that "
            f"{prose.penalty_name(analysis)} selected for the response, for an endogenous column "
            "or for the error (after Chernozhukov, Hansen and Spindler, 2015), or that were always "
            "included. The instruments were decorrelated from the controls as in Ning and Liu "
            "(2017)."
        )
    instruments = f"Every instrument ({len(fit.offered):,} in all) was used."
    if len(fit.chosen) < len(fit.offered):
        instruments = (
            f"Forward selection chose {len(fit.chosen):,} of {len(fit.offered):,} instruments "
            "for the estimate, and chose again under each null value for the test."
        )
    sentences = [
        *prose.model_sentences(analysis, f"a linear model, with instruments for {endog},"),
        choice,
        *prose.component_sentences(fit.fit.loadings.shape[1]),
        instruments,
        *choices.averaging("the instruments and the response") * fit.averaged,
        "Estimates and standard errors are those of two-stage least squares. Tests are score tests "
        "that hold under weak instruments (after Anderson and Rubin, 1949; Kleibergen, 2002), and "
        "confidence sets invert them.",
        *[_AGREEMENT] * (fit.overidentification is not None),
        prose.variance_sentence(analysis),
    ]
    return with_references([*sentences, prose.SOFTWARE])


def _method(fit: Instrumented) -> str:
    return "adaptive" if fit.averaged else fit.analysis.method_for(fit.columns[:0])


def _choices(fit: Instrumented) -> list[tuple[str, str]]:
    analysis = fit.analysis
    chosen = listing(list(analysis.labels(fit.chosen)), _MOST_NAMED)
    open_ = analysis.problem.usable & ~analysis.units.scaling.intercepts
    kept = int(np.isin(np.flatnonzero(open_), fit.fit.support).sum())
    count = fit.fit.loadings.shape[1]
    components = f", and {count} of their principal components" if count else ""
    strengths = [
        f"{value:.1f} for {analysis.design.names[column]}"
        for column, value in zip(fit.columns.tolist(), fit.estimate.first_stage, strict=True)
        if column in analysis.design.added["endog"]
    ]
    agreement = []
    if (own := fit.overidentification) is not None:
        name = "Hansen's J" if analysis.settings.robust else "Sargan's statistic"
        pvalue = f"p = {text.probability(own.pvalue)}".replace("= <", "< ")
        agreement = [
            ("overidentification", f"{name} {own.statistic:.1f}, chi2({own.df}), {pvalue}")
        ]
    return [
        ("instruments", f"{len(fit.chosen):,} of {len(fit.offered):,} chosen, {chosen}"),
        ("first-stage F", ", ".join(strengths)),
        *agreement,
        ("controls", f"{kept:,} of {open_.sum():,} kept{components}"),
    ]


def _doubts(fit: Instrumented, places: Index, alpha: float) -> list[str]:
    found = []
    if fit.overidentification is not None and fit.overidentification.pvalue < alpha:
        found.append(
            "The overidentifying restrictions fail: the instruments disagree, so some affect the "
            "response, or they measure different effects. The p-value and the confidence set "
            "assume that one value fits them all. Here the set can be empty, short or in pieces, "
            "and can exclude the estimate. Remove doubtful instruments, or report each one's "
            "estimate. The Wald interval is for the mixture of effects that 2SLS estimates."
        )
    sets = {k: fit.accepted(k, alpha) for k in places.tolist()}
    if unbounded := [k for k, pieces in sets.items() if np.isinf(pieces).any()]:
        found.append(
            f"The interval of {fit.analysis.listing(fit.columns[unbounded])} is unbounded: the "
            "instruments are too weak to rule out huge effects. Report it as it is, or find "
            "stronger instruments."
        )
    if broken := [k for k, pieces in sets.items() if len(pieces) > 1]:
        found.append(
            f"The values of {fit.analysis.listing(fit.columns[broken])} that are not rejected have "
            "gaps; conf_int() spans them. Report that, or the pieces from conf_set()."
        )
    chance = len(fit.chosen) < len(fit.offered) and not fit.estimate.strong
    if chance or fit.estimate.first_stage.min() < _WEAK:
        found.append(
            "The instruments are weak" + ", and choosing them flatters their F" * chance + ". The "
            "p-value and the interval hold; do not rely on the estimate or its standard error."
        )
    return found


def _pieces(pieces: Array) -> str:
    shown = [f"[{text.number(low)}, {text.number(high)}]" for low, high in pieces]
    if len(shown) > 3:
        return f"[{text.number(pieces[0, 0])}, {text.number(pieces[-1, 1])}], with gaps"
    return " and ".join(shown) or "empty: the instruments contradict each other"
