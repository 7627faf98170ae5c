"""The methods paragraph: what one fit did, in sentences for a paper.

Each function below writes the sentences of one step, from the fit and not from the options alone.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.variables import Effects
from hdscore.exceptions import listing
from hdscore.fitting.penalties import MCP, SCAD, Lasso
from hdscore.numerics.arrays import Index
from hdscore.postestimation.hypotheses import Hypothesis, Joint, Single
from hdscore.report import choices, notes, text
from hdscore.report.bibliography import with_references
from hdscore.version import __version__

SOFTWARE = f"The analysis used hdscore {__version__}."
_PENALTIES = {
    Lasso: "the lasso (Tibshirani, 1996)",
    SCAD: "the SCAD penalty (Fan and Li, 2001)",
    MCP: "the minimax concave penalty (Zhang, 2010)",
}
_REGRESSIONS = {
    "dantzig": "the Dantzig selector (Candès and Tao, 2007)",
    "truncated": "the Dantzig selector (Candès and Tao, 2007)",
    "lasso": "a lasso regression (Tibshirani, 1996)",
    "score": "a lasso regression (Tibshirani, 1996) of the rows' scores",
}
_SIDES = {"two-sided": "two-sided", "greater": "one-sided (greater)", "less": "one-sided (less)"}


def of_test(analysis: Analysis, outcome: Single) -> str:
    """The paragraph for a test of one column."""
    return _paragraph(
        analysis, outcome.effects.columns, outcome.effects, [_tested(analysis, outcome.hypothesis)]
    )


def of_joint_test(analysis: Analysis, outcome: Joint) -> str:
    """The paragraph for a joint test."""
    hypothesis = outcome.hypothesis
    statistic = f"The statistic is a quadratic form in the scores, of rank {outcome.rank}."
    if outcome.rank is None:
        statistic = (
            f"The statistic is the largest {'standardised ' * hypothesis.rescale}score, and its "
            f"p-value is from {hypothesis.draws:,} draws of a multiplier bootstrap (Chernozhukov, "
            "Chetverikov and Kato, 2013)."
        )
    return _paragraph(
        analysis, hypothesis.columns, None, [_tested(analysis, hypothesis), statistic]
    )


def of_table(analysis: Analysis, effects: Effects) -> str:
    """The paragraph for the table of a fit."""
    count, lost = len(effects.columns), int(np.isnan(effects.value).sum())
    which = f"each of {count:,} coefficients" if count > 1 else analysis.listing(effects.columns)
    tests = [f"We tested {which} by a two-sided {_score_test(analysis)}."]
    if lost:
        tests.append(f"No estimate exists for {counted(lost, 'coefficient')}.")
    if analysis.design.classes:
        tests.append("Each column was also tested over all the classes, by a chi-squared score.")
    if count > 1:
        tests.append("The summary's adjusted p-values are those of Holm (1979).")
    return _paragraph(analysis, effects.columns, effects, tests)


def _paragraph(
    analysis: Analysis, columns: Index, effects: Effects | None, tests: list[str]
) -> str:
    steps = [
        *model_sentences(analysis, analysis.problem.family.describe(analysis.problem.sample).title),
        *_initial_estimator(analysis),
        *_projection(analysis, effects),
        *choices.sentences(analysis, columns, effects),
        *tests,
        variance_sentence(analysis),
        *_reference(analysis, intervals=effects is not None),
    ]
    return with_references([*steps, SOFTWARE])


def model_sentences(analysis: Analysis, kind: str) -> Iterator[str]:
    """The model, its rows, and any that were lost."""
    design, panel = analysis.design, analysis.design.panel
    options = {
        "frequency weights": design.freq_weights,
        "sampling weights" if design.sampled else "variance weights": design.var_weights,
        "an offset": design.offset,
    }
    extras = [name for name, values in options.items() if values is not None]
    if design.strata is not None:
        extras.append(f"{design.strata.max() + 1:,} strata")
    if panel is not None and panel.names:
        extras.append(f"fixed effects for {listing(panel.names)}")
    shape = f"{len(design.index):,} rows and {counted(text.width(analysis), 'column')}"
    added = f", with {' and '.join(extras)}" if extras else ""
    yield f"We fitted {kind} to {design.response_name!r}, on {shape}{added}."
    lost = {
        "for missing values": design.n_dropped,
        "for a weight of 0": design.n_zero_weight,
        "in sets without both outcomes": design.n_unmatched[1],
        "that the fixed effects fit exactly": panel.singletons + panel.all_zero if panel else 0,
    }
    if parts := [f"{counted(count, 'row')} {why}" for why, count in lost.items() if count]:
        yield f"Before that we left out {' and '.join(parts)}."
    if design.n_filled:
        yield (
            f"We imputed {counted(design.n_filled, 'missing cell')} {len(analysis.copies)} times, "
            "taking them to be missing at random. Variables related to the response came from a "
            "normal model that is compatible with the fitted one (after Bartlett, Seaman, White "
            "and Carpenter, 2015), and any others from chained regressions. Each completed data "
            "set was analysed as follows, with the counts of the first, and the results were "
            "pooled by Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin "
            "(1999)."
        )


def _initial_estimator(analysis: Analysis) -> Iterator[str]:
    """How the coefficients of all the columns were estimated."""
    settings, plain, fit = analysis.settings, analysis.by_column, analysis.fit
    if analysis.keeps_every_column:
        yield "The fit is the classical one: it holds every column, without penalty or selection."
    else:
        yield from _selection(analysis)
        if held := int(np.sum(plain.problem.forced & ~plain.units.scaling.intercepts)):
            yield f"We always included {counted(held, 'column')}."
        yield from component_sentences(int(fit.allowed[fit.X.d :].sum()) // fit.X.per_column)
        if settings.refit:
            unselected = len(fit.unselected) // fit.X.per_column
            yield (
                "The selection was refitted without penalty (as in Belloni and Chernozhukov, 2013)"
                + f", together with {counted(unselected, 'unselected column')}" * bool(unselected)
                + "."
            )
        if settings.nuisance == "null":
            yield "Selection and fit were repeated under each null hypothesis."
    if fit.solution.firth:
        yield "The fit took Firth's (1993) bias correction."


def _selection(analysis: Analysis) -> Iterator[str]:
    settings, plain, fit = analysis.settings, analysis.by_column, analysis.fit
    candidates = int(np.sum(plain.problem.usable & ~plain.problem.forced))
    kept = f"{len(plain.fit.selected):,} of {counted(candidates, 'column')}"
    if not fit.weights[fit.allowed].any():  # only factors and classes were there to select
        yield f"Forward selection by chi-squared scores kept {kept}."
        return
    tuned = settings.lam in ("auto", 0)  # at 0, columns that sum to a constant needed a selection
    level = f"the level {fit.lam:.4g}"
    if tuned:
        level = "a level set from the noise in the scores (after Sun and Zhang, 2012)"
    elif settings.lam == "cv":
        level = "a level chosen by five-fold cross-validation"
    yield f"We applied {penalty_name(analysis)} to the standardised columns, at {level}."
    reviewed = tuned and settings.refit and analysis.method.preferences.review
    yield f"It kept {kept}{', after a second pass over the selection' * reviewed}."
    if analysis.roles.kept(plain.fit.support) or analysis.roles.optional:
        yield "Each factor entered with all its levels or not at all."


def penalty_name(analysis: Analysis) -> str:
    """The penalty, with its source."""
    penalty = analysis.settings.penalty
    return _PENALTIES.get(type(penalty), f"the penalty {str(penalty)!r}")


def component_sentences(count: int) -> Iterator[str]:
    """The principal components in the model, if there are any."""
    if count:
        yield (
            f"The model also held {counted(count, 'principal component')} of the columns, without "
            "penalty (after Fan, Ke and Wang, 2020)."
        )


def _projection(analysis: Analysis, effects: Effects | None) -> Iterator[str]:
    """How a tested column was decorrelated from the others."""
    settings, lead = analysis.settings, "Each tested column was decorrelated from"
    if analysis.is_classical:
        return
    if settings.projection == "truncated":
        yield f"{lead} the selected columns only (the truncated score)."
    elif settings.lam_w == 0:
        yield f"{lead} all the other columns, by unpenalised regression."
    elif settings.projection != "auto":
        level = {"auto": "the theory's level", "cv": "a cross-validated level"}
        how = level.get(str(settings.lam_w), f"the level {settings.lam_w}")
        yield f"{lead} the others by {_REGRESSIONS[settings.projection]}, at {how}."
    else:
        count = analysis.by_column.fit.loadings.shape[1]
        components = f", from {counted(count, 'principal component')}" * bool(count)
        yield (
            f"{lead} the fitted columns{components} and from any others that forward selection "
            "found to predict it, as in double selection (Belloni, Chernozhukov and Hansen, 2014)."
        )
        yield from _ridge(analysis, effects)
        if settings.exact_share:
            yield (
                "The result was averaged with the exact projection on all the columns, which had "
                f"the weight {settings.exact_share:.2f}."
            )
    if notes.relations(analysis.by_column, np.arange(analysis.by_column.problem.X.d)):
        yield "Columns that sum to a constant were measured against their unselected members."


def _ridge(analysis: Analysis, effects: Effects | None) -> Iterator[str]:
    """The control for many small confounders, which shows as a part of r outside the design."""
    settings, control = analysis.settings, "its ridge predictions (Hoerl and Kennard, 1970)"
    if settings.method == "dense":
        yield f"So as not to assume sparsity, {control} were taken out as well."
    elif settings.method != "paper" and settings.ridge_share and settings.lam_w == "auto":
        decorrelated = None if effects is None else effects.estimates.decorrelated
        if decorrelated is None or decorrelated.weights[decorrelated.span.width :].nnz:
            yield f"Where it showed many small confounders, {control} were taken out as well."


def _score_test(analysis: Analysis) -> str:
    if analysis.is_classical:
        return "score test, which here is the decorrelated one of Ning and Liu (2017)"
    return "decorrelated score test (Ning and Liu, 2017)"


def _tested(analysis: Analysis, hypothesis: Hypothesis) -> str:
    names, null = analysis.listing(hypothesis.columns), hypothesis.null
    claim = f"coefficient of {names} is" if len(null) == 1 else f"coefficients of {names} are"
    value = f"{null[0]:g}" if np.ptp(null) == 0 else "given values"
    sides = _SIDES[hypothesis.alternative]
    return f"We tested whether the {claim} {value}, by a {sides} {_score_test(analysis)}."


def variance_sentence(analysis: Analysis) -> str:
    """The kind of variance, with its source."""
    settings, problem = analysis.settings, analysis.problem
    kind, groups = settings.cov_type, analysis.settings.groups
    if not settings.robust:
        known = f", with the error variance known to be {settings.scale}" * bool(settings.scale)
        excess = analysis.fit.excess
        grown = f", times {excess:.2f} for the residuals' excess variance" * (excess > 1.005)
        return f"Variances are the model's{known}{grown}."
    if problem.dependence is not None and analysis.design.sampling_strata is not None:
        return (
            f"Variances are those of the survey's design, with {problem.units:,.0f} sampling units "
            f"in {problem.dependence.strata:,} strata (Binder, 1983)."
        )
    if kind == "cluster":
        ways = " and ".join(f"{k!r}, with {own.max() + 1:,} clusters," for k, own in groups.items())
        source = "Cameron, Gelbach and Miller, 2011" if len(groups) > 1 else "Liang and Zeger, 1986"
        return f"Variances are clustered by {ways.rstrip(',')} ({source})."
    if problem.dependence is not None:
        source = "Newey and West, 1987" if kind == "HAC" else "Driscoll and Kraay, 1998"
        lags = counted(problem.dependence.lags, "lag")
        return f"Variances allow for autocorrelation over {lags} ({source})."
    source = "White, 1980" if kind == "HC0" else "MacKinnon and White, 1985"
    return f"Variances are from the {kind} sandwich ({source})."


def _reference(analysis: Analysis, intervals: bool) -> Iterator[str]:
    """The distribution that statistics are referred to, and where the intervals come from."""
    settings, df = analysis.settings, analysis.covariance.df
    law = "normal" if np.isinf(df) else f"Student's t on {df:.0f} degrees of freedom"
    if settings.tails == "normal":
        yield f"Standardised scores were taken to be {law}."
        yield from ["Confidence intervals are Wald intervals."] * intervals
        return
    yield (
        f"Standardised scores were taken to be {law}, unless a saddlepoint approximation (Daniels, "
        "1954) gave a heavier tail."
    )
    if settings.robust:
        yield (
            "The sandwich was corrected for leverage and given degrees of freedom of its own "
            "(after Bell and McCaffrey, 2002), wherever that gave a larger p-value."
        )
    yield from ["Confidence intervals invert the test."] * intervals


def counted(count: int, noun: str) -> str:
    """A number with its noun, in the singular or the plural."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
