"""The methods paragraph: the record of a fit, in sentences for a paper.

Each kind of step has one function here, which reads nothing but the record.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import singledispatch

import numpy as np

from hdscore.exceptions import listing
from hdscore.fitting.penalties import MCP, SCAD, Lasso
from hdscore.numerics.arrays import Array
from hdscore.record import (
    Blending,
    Compositions,
    DataUsed,
    Decorrelation,
    Imputation,
    InitialFit,
    JackknifeUsed,
    MaskingSearch,
    MaximumTest,
    ModelFitted,
    Penalisation,
    QuadraticTest,
    Record,
    Refitting,
    RidgeControl,
    SetsSought,
    SetsTested,
    SingleTests,
    Statement,
    Step,
    SumOfSquares,
    TailsUsed,
    VarianceUsed,
    WeakConfounders,
    WildDraws,
)
from hdscore.report import text
from hdscore.report.bibliography import with_references
from hdscore.report.text import counted
from hdscore.version import __version__

_PENALTIES: dict[type, str] = {
    Lasso: "the lasso (Tibshirani, 1996)",
    SCAD: "the SCAD penalty (Fan and Li, 2001)",
    MCP: "the minimax concave penalty (Zhang, 2010)",
}
_REGRESSIONS = {
    "dantzig": "the Dantzig selector (Candès and Tao, 2007)",
    "lasso": "a lasso regression (Tibshirani, 1996)",
    "score": "a lasso regression (Tibshirani, 1996) of the rows' scores",
}
_SIDES = {"two-sided": "two-sided", "greater": "one-sided (greater)", "less": "one-sided (less)"}
# The fit records these before any question is asked, and a reader expects them after the question.
_CLOSING = (
    Compositions,
    VarianceUsed,
    SingleTests,
    QuadraticTest,
    MaximumTest,
    SetsTested,
    SumOfSquares,
    SetsSought,
)


def paragraph(record: Record) -> str:
    """The sentences of every step on one line, and then the references that they cite."""
    steps = [step for step in record.steps if not isinstance(step, _CLOSING)]
    steps += [step for kind in _CLOSING for step in record.steps if isinstance(step, kind)]
    found = [sentence for step in steps for sentence in sentences(step, record)]
    return with_references([*dict.fromkeys(found), f"The analysis used hdscore {__version__}."])


@singledispatch
def sentences(step: Step, record: Record) -> Iterator[str]:
    """What one step did. Those that only the heads of reports show have no sentences."""
    return iter(())


@sentences.register
def _statement(step: Statement, record: Record) -> Iterator[str]:
    yield step.text


# The data and the model


@sentences.register
def _model(step: ModelFitted, record: Record) -> Iterator[str]:
    data = record[DataUsed]
    shape = f"{data.rows:,} rows and {counted(data.columns, 'predictor column')}"
    yield f"We fitted {step.title} to {data.response!r}, using {shape}{with_extras(data)}."


def with_extras(data: DataUsed) -> str:
    """A clause on any weights, offset, strata and fixed effects."""
    extras = [f"{kind} weights" for kind in data.weights]
    if data.offset:
        extras.append("an offset")
    if data.strata:
        extras.append(f"{data.strata:,} strata")
    if data.absorbed:
        extras.append(f"fixed effects for {listing([name for name, _ in data.absorbed])}")
    return f", with {text.joined(extras)}" if extras else ""


@sentences.register
def _lost_rows(step: DataUsed, record: Record) -> Iterator[str]:
    lost = {
        "with missing values": step.incomplete,
        "with a weight of 0": step.weightless,
        "in matched sets that lacked a case or a control": step.unmatched[1],
        "that the fixed effects fitted exactly": step.singletons + step.all_zero,
    }
    if parts := [f"{counted(count, 'row')} {why}" for why, count in lost.items() if count]:
        yield f"We had first excluded {text.joined(parts)}."
    if step.domain is not None:
        which = f"the subpopulation {step.domain!r}" if step.domain else "a subpopulation"
        yield (
            f"The analysis was restricted to {which}, which left out "
            f"{counted(step.outside, 'row')} of the sample."
        )
    for groups in dict.fromkeys(groups for _, groups in step.filled_by_group):
        names = [name for name, within in step.filled_by_group if within == groups]
        yield (
            f"Since the observed values of {listing(names)} were constant within the levels of "
            f"{groups!r}, we filled in missing ones from the other rows of the same level."
        )


@sentences.register
def _imputation(step: Imputation, record: Record) -> Iterator[str]:
    data = record[DataUsed]
    yield (
        f"We used multiple imputation, with {step.copies} data sets, for "
        f"{counted(data.filled, 'missing value')}, assuming that values were missing at random. "
        "Variables related to the response were drawn from a normal model that is compatible with "
        "the analysis model (after Bartlett, Seaman, White and Carpenter, 2015), and any others "
        "from chained regressions."
    )
    if data.filled_by_group:
        yield (
            "Where a variable that is constant within levels was missing in every row of a level, "
            "one value was drawn for the whole level, from a regression on the levels' means."
        )
    if data.filled_whole:
        yield (
            f"The missing values of {listing(data.filled_whole)} were imputed as categories, by "
            "linear discriminant analysis."
        )
    yield "Each imputed data set was analysed as follows; any counts are those of the first."


# The initial fit


def _penalty_words(step: Penalisation) -> str:
    """The penalty, with its source."""
    return _PENALTIES.get(type(step.penalty), f"the penalty {str(step.penalty)!r}")


def _level_words(step: Penalisation) -> str:
    """How its level was chosen."""
    return {
        "noise": (
            "a penalty level set from the estimated standard deviation of the scores (after Sun "
            "and Zhang, 2012)"
        ),
        "cv": "a penalty level chosen by five-fold cross-validation",
        "given": f"the penalty level {step.level:.4g}",
    }[step.rule]


def selection_words(steps: Sequence[Step]) -> str:
    """How the fits with these steps selected their columns, for a question that makes several."""
    if (penalised := next((k for k in steps if isinstance(k, Penalisation)), None)) is None:
        return "forward selection of whole factors"
    words = f"{_penalty_words(penalised)}, at {_level_words(penalised)}"
    if any(isinstance(step, Refitting) and step.reviewed for step in steps):
        words += ", with a second pass to drop redundant columns and add missed ones"
    return words


def component_sentences(count: int) -> Iterator[str]:
    """The principal components in a model, if there are any."""
    if count:
        yield (
            f"The model also included {counted(count, 'principal component')} of the columns, "
            "without penalty (after Fan, Ke and Wang, 2020)."
        )


@sentences.register
def _initial_fit(step: InitialFit, record: Record) -> Iterator[str]:
    if step.keeps_every_column:
        yield (
            "The fit was the classical one: it included every column, without penalty or selection."
        )
    else:
        yield from _selection(step, record)
        if step.forced:
            yield (
                f"We also included {counted(step.forced, 'column')} without selection or penalty."
            )
        yield from component_sentences(step.held_components)
        if record.find(MaskingSearch):
            yield (
                "The selection was repeated without each of its strongest columns in turn, to find "
                "any confounders that those columns had masked."
            )
        if record.find(Refitting):
            refit = (
                "The selected model was refitted without penalty (as in Belloni and Chernozhukov, "
                "2013)"
            )
            if step.unselected:
                refit += f", together with {counted(step.unselected, 'unselected column')}"
            yield f"{refit}."
        if step.reselects:
            yield "Selection and fit were repeated under each null hypothesis."
    if step.firth:
        yield "The fit used Firth's (1993) bias correction."


def _selection(fit: InitialFit, record: Record) -> Iterator[str]:
    kept = f"{len(fit.selected):,} of {counted(fit.candidates, 'column')}"
    if (penalised := record.find(Penalisation)) is None:
        yield f"Forward selection by chi-squared score tests kept {kept}."
        return
    penalty, level = _penalty_words(penalised), _level_words(penalised)
    yield f"We applied {penalty} to the standardised columns, at {level}."
    if (refit := record.find(Refitting)) and refit.reviewed:
        kept += (
            ", after a second pass that dropped redundant columns and added any with a large "
            "remaining score"
        )
    yield f"The selection kept {kept}."
    if fit.whole_factors:
        yield "Each factor entered with all its levels or not at all."


# The projection


@sentences.register
def _decorrelation(step: Decorrelation, record: Record) -> Iterator[str]:
    fit, lead = record[InitialFit], "Each tested column was decorrelated from"
    if fit.classical:
        return
    if step.kind == "truncated":
        yield f"{lead} the selected columns only, which gives the truncated score."
    elif step.kind == "exact":
        yield f"{lead} all the other columns, by unpenalised regression."
    elif step.kind == "stepwise":
        fitted = "the columns of the fitted model"
        if fit.components:
            fitted += f", from {counted(fit.components, 'principal component')}"
        yield (
            f"{lead} {fitted} and from any others that forward selection found to predict it, as "
            "in double selection (Belloni, Chernozhukov and Hansen, 2014)."
        )
    else:
        rules = {
            "auto": "the penalty level suggested by asymptotic theory",
            "cv": "a cross-validated penalty level",
        }
        level = rules.get(str(step.level), f"the penalty level {step.level}")
        yield f"{lead} the others by {_REGRESSIONS[step.kind]}, at {level}."


@sentences.register
def _ridge(step: RidgeControl, record: Record) -> Iterator[str]:
    reason = (
        "So as not to assume sparsity"
        if step.always
        else "Where the data pointed to many small confounders"
    )
    yield (
        f"{reason}, we also adjusted each tested column for its ridge regression on the other "
        "columns (Hoerl and Kennard, 1970)."
    )


@sentences.register
def _blending(step: Blending, record: Record) -> Iterator[str]:
    if not record[InitialFit].classical:
        yield (
            "The decorrelated column was then averaged with the residual from an unpenalised "
            f"regression on all the other columns, which had the weight {step.share:.2f}."
        )


@sentences.register
def _compositions(step: Compositions, record: Record) -> Iterator[str]:
    yield (
        "Where a group of columns summed to a constant, the effect of each was measured relative "
        "to the unselected columns of that group."
    )


@sentences.register
def _weak_confounders(step: WeakConfounders, record: Record) -> Iterator[str]:
    yield (
        "To allow for confounders that are too weak to select (the adaptive method), we used "
        f"Bayesian model averaging over which other columns affect {step.both}, under a joint "
        "prior whose weights were estimated from the data (after Wang, Parmigiani and Dominici, "
        "2012)."
    )
    yield (
        "The posterior mean of the bias from such confounders was subtracted from each estimate, "
        "and the standard error was increased to reflect the uncertainty of that bias."
    )
    if step.share < 1:
        yield (
            "This correction is phased out as the number of rows per column grows, and here had "
            f"the weight {step.share:.2f}."
        )
    if step.change is not None:
        yield (
            f"The correction changed the estimate by {text.number(step.change[0])}, and multiplied "
            f"its standard error by {step.change[1]:.2f}."
        )


# The tests


def score_test(record: Record, alternative: str = "two-sided") -> str:
    """The name of the test, with its source."""
    tails, classical = record.find(TailsUsed), record[InitialFit].classical
    joint = record.find(QuadraticTest) or record.find(MaximumTest)
    if tails is not None and tails.wald and not joint:
        name = "Wald test"
        if not classical:
            name += " of the decorrelated estimate (Ning and Liu, 2017)"
    elif not classical:
        name = "decorrelated score test (Ning and Liu, 2017)"
    elif tails is not None and tails.wild:
        name = "bootstrap test"
    else:
        name = "score test (the unpenalised case of Ning and Liu, 2017)"
    return f"{_SIDES[alternative]} {name}"


def tested(record: Record, names: Sequence[str], null: Array, alternative: str) -> Statement:
    """The step that says which hypothesis about some coefficients was tested."""
    shown = listing(names)
    claim = f"coefficient of {shown} is" if len(null) == 1 else f"coefficients of {shown} are"
    value = f"{null[0]:g}" if np.ptp(null) == 0 else "given values"
    return Statement(
        f"We tested whether the {claim} {value}, by a {score_test(record, alternative)}."
    )


@sentences.register
def _variance(step: VarianceUsed, record: Record) -> Iterator[str]:
    if not step.robust:
        words = "Variances were model-based"
        if step.known_scale:
            words += f", with the error variance known to be {step.known_scale}"
        if step.excess > 1.005:
            words += (
                f", and were multiplied by {step.excess:.2f} to allow for excess variation in the "
                "residuals"
            )
        yield f"{words}."
    elif step.sampling_strata:
        yield (
            "Variances were estimated by linearisation for the survey design, with "
            f"{step.units:,.0f} primary sampling units in {step.sampling_strata:,} strata (Binder, "
            "1983)."
        )
    elif step.jackknife is not None:
        yield from _jackknife(step, step.jackknife, record)
    elif step.clusters:
        ways = " and ".join(f"{name!r}, with {count:,} clusters," for name, count in step.clusters)
        two_way = len(step.clusters) > 1
        source = "Cameron, Gelbach and Miller, 2011" if two_way else "Liang and Zeger, 1986"
        yield f"Standard errors were clustered by {ways.rstrip(',')} ({source})."
    elif step.lags is not None:
        source = "Newey and West, 1987" if step.name == "HAC" else "Driscoll and Kraay, 1998"
        yield (
            "Standard errors were robust to heteroskedasticity and to autocorrelation over "
            f"{counted(step.lags, 'lag')} ({source})."
        )
    elif step.name == "linearized":
        yield (
            "Variances were estimated by linearisation for the survey design, with the rows as the "
            "sampling units (Binder, 1983)."
        )
    elif step.name.startswith("HC"):
        source = "White, 1980" if step.name == "HC0" else "MacKinnon and White, 1985"
        yield f"Robust standard errors came from the {step.name} sandwich estimator ({source})."
    if step.empty_units:
        yield (
            "The variances, but not the degrees of freedom, also counted "
            f"{counted(step.empty_units, 'sampling unit')} that contained none of the analysed "
            "rows."
        )


def _jackknife(step: VarianceUsed, used: JackknifeUsed, record: Record) -> Iterator[str]:
    name, count = step.clusters[0]
    factor = "" if used.factor == 1 else f", times {used.factor:.4f}"
    yield (
        f"Variances were estimated by the cluster jackknife, CR3, over the {count:,} clusters of "
        f"{name!r} (MacKinnon, Nielsen and Webb, 2023), as the sum of the squared changes in an "
        f"estimate when each cluster is left out{factor}."
    )
    if used.one_step:
        yield "Each change was approximated by one Newton step."
    if not record[InitialFit].classical:
        yield "The selection of controls was not repeated when a cluster was left out."


def _wild(wild: WildDraws, record: Record) -> Iterator[str]:
    kind = "wild bootstrap over the rows"
    if record[VarianceUsed].clusters:
        kind = "wild cluster bootstrap (Cameron, Gelbach and Miller, 2008)"
    weights = "the six-point weights of Webb (2023)" if wild.webb else "Rademacher weights"
    draws = f"{wild.draws:,} draws of {weights}, from the seed {wild.seed}"
    if wild.enumerated:
        draws = f"all {wild.draws:,} possible draws of {weights}"
    yield (
        f"P-values came from a {kind} with the null imposed, computed as by Roodman, Nielsen, "
        f"MacKinnon and Webb (2019), with {draws}."
    )
    if wild.of_scores:
        yield (
            "The bootstrap resampled the scores of the model fitted under the null (after Kline "
            "and Santos, 2012)."
        )
    if not record[InitialFit].classical:
        yield "The selection of controls was not repeated in the bootstrap draws."


@sentences.register
def _single_tests(step: SingleTests, record: Record) -> Iterator[str]:
    if (tails := record.find(TailsUsed)) is not None and tails.wild:
        yield from _wild(tails.wild, record)
    elif tails is not None:
        law = (
            "the normal distribution"
            if np.isinf(tails.df)
            else f"Student's t on {tails.df:.0f} degrees of freedom"
        )
        if step.satterthwaite is not None:
            span = _span(step.satterthwaite)
            law = f"Student's t on Satterthwaite's (1946) degrees of freedom, {span}"
        where = "Standardised" if step.pooled is None else "In each imputed data set, standardised"
        what = "estimates" if tails.wald else "scores"
        yield from _with_tails(f"{where} {what} were referred to {law}", record)
    if step.pooled is not None:
        yield (
            "The results were pooled by Rubin's (1987) rules, and referred to Student's t on the "
            f"degrees of freedom of Barnard and Rubin (1999), {_span(step.pooled)}."
        )
    if tails is not None and step.intervals:
        how = "found by inverting the test" if tails.saddlepoint or tails.wild else "Wald intervals"
        yield f"Confidence intervals were {how}."


@sentences.register
def _quadratic_test(step: QuadraticTest, record: Record) -> Iterator[str]:
    law = f"the chi-squared distribution on {step.rank} degrees of freedom"
    if step.satterthwaite:
        law = f"the F distribution, with {step.rank} and Satterthwaite's (1946) degrees of freedom"
    elif np.isfinite(step.df) and not step.by_column:
        law = f"the F distribution on {step.rank} and {step.df:.0f} degrees of freedom"
    scaled = "It" if law.startswith("the chi") else "Divided by its rank, it"
    yield f"The test statistic was a quadratic form in the scores, of rank {step.rank}."
    if step.inflation > 1:
        yield (
            f"It included a division by {step.inflation:.2f}, the factor by which the use of the "
            "observed information would inflate such a statistic for the same number of pure noise "
            "columns."
        )
    yield from _with_tails(f"{scaled} was referred to {law}", record)
    if record.find(Imputation):
        rule = "D1 (Li, Raghunathan and Rubin, 1991)"
        if step.by_column:
            rule = "D2 (Li, Meng, Raghunathan and Rubin, 1991)"
        yield f"The tests of the imputed data sets were pooled by the rule {rule}."


@sentences.register
def _maximum_test(step: MaximumTest, record: Record) -> Iterator[str]:
    score = "standardised score" if step.standardised else "score"
    yield (
        f"The test statistic was the largest {score}, and its p-value came from {step.draws:,} "
        "draws of a multiplier bootstrap (Chernozhukov, Chetverikov and Kato, 2013)."
    )
    if record[TailsUsed].saddlepoint:
        yield (
            "A large score was first reduced if a saddlepoint approximation (Daniels, 1954) showed "
            "that its distribution had a heavier tail than the normal."
        )
    if record.find(Imputation):
        yield "Each score was first pooled over the imputed data sets by Rubin's (1987) rules."


@sentences.register
def _sets_tested(step: SetsTested, record: Record) -> Iterator[str]:
    question = "adjusted for all the other columns, by a decorrelated score test"
    if step.given == "forced":
        question = "adjusted only for any unpenalised columns, by a score test"
    named = {"holm": "Holm (1979)", "fdr_bh": "Benjamini and Hochberg (1995)"}
    method = f"of {named[step.adjust]}" if step.adjust in named else repr(step.adjust)
    yield (
        f"We tested {counted(step.count, 'set')} of columns for association with the response, "
        f"{question}."
    )
    if step.shared:
        yield (
            "Sets without a selected column were first tested with scores that had been "
            "decorrelated one column at a time. Such a set was tested again in a separate fit if "
            "correlation among its members could have hidden a shared effect."
        )
    yield f"The sets' p-values were adjusted by the method {method}."


@sentences.register
def _sum_of_squares(step: SumOfSquares, record: Record) -> Iterator[str]:
    scores = "standardised scores" if step.standardised else "scores, in the columns' own units"
    yield (
        f"The test statistic was the sum of the squared {scores}, as in the global test (Goeman, "
        "van de Geer and van Houwelingen, 2006) and in SKAT (Wu, Lee, Cai, Li, Boehnke and Lin, "
        "2011)."
    )
    law = "permutations of the standardised residuals among rows with similar fitted means"
    if step.flipped:
        law = "random sign changes of the scores of the independent rows or clusters"
    if step.draws:
        unless = ""
        if record.find(SetsTested) and not record[TailsUsed].wild:
            unless = ", except for any set whose scores could be treated as normal (Imhof, 1961)"
        yield (
            f"Its null distribution was that under {law}. The p-value was estimated by subset "
            "simulation (Au and Beck, 2001), a Monte Carlo method that reaches small tail "
            f"probabilities in stages, with up to {step.draws:,} draws per stage{unless}."
        )
    elif step.normal and not step.flipped:
        yield (
            "Its p-value was computed for normally distributed scores, by the method of Imhof "
            "(1961)."
        )
    else:
        yield (
            f"Its null distribution was that under {law}, approximated by treating the scores as "
            "normal (Imhof, 1961)."
        )
    if record.find(Imputation):
        rule = "D1 (Li, Raghunathan and Rubin, 1991)"
        yield f"The tests of the imputed data sets were pooled by the rule {rule}."


@sentences.register
def _sets(step: SetsSought, record: Record) -> Iterator[str]:
    rate = "the familywise error rate"
    if step.control == "fdr":
        rate = "the false discovery rate (after Benjamini and Hochberg, 1995)"
    within = ", each within one of the given groups," if step.grouped else ""
    yield (
        f"For the discoveries, we sought the smallest disjoint sets of columns{within} that each "
        f"contain at least one effect, with {rate} controlled at {step.alpha:g}, and found "
        f"{step.found:,}."
    )
    yield (
        "Within each set we identified the columns most likely to have the effect, assuming that "
        "the set has only one (after Wang, Sarkar, Carbonetto and Stephens, 2020)."
    )


def _with_tails(reference: str, record: Record) -> Iterator[str]:
    """The sentence on a ``reference`` distribution, with any corrections of its tails."""
    if (wild := record[TailsUsed].wild) is not None:
        yield from _wild(wild, record)
        return
    if not record[TailsUsed].saddlepoint:
        yield f"{reference}."
        return
    yield (
        f"{reference}, or to a saddlepoint approximation (Daniels, 1954) where that gave a larger "
        "p-value."
    )
    if record[VarianceUsed].robust:
        yield (
            "In each test, the sandwich variance was computed from scores centred at the estimate. "
            "It was corrected for leverage and given effective degrees of freedom (after Bell and "
            "McCaffrey, 2002), wherever that gave a larger p-value."
        )


def _span(ends: tuple[float, float]) -> str:
    low, high = (f"{df:,.1f}" if df < 100 else f"{df:,.0f}" for df in ends)
    return f"here {low}" if low == high else f"here from {low} to {high}"
