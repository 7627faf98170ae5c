"""What is said about a test of many outcomes: its record, its summary and its warnings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from hdscore import constants
from hdscore.exceptions import DataWarning, listing
from hdscore.numerics.arrays import TINY, Array
from hdscore.outcomes.blocks import REASONS, SEPARATED, Job, Tested
from hdscore.record import Caution, DataUsed, Record, SingleTests, Step, VarianceUsed
from hdscore.report import methods
from hdscore.report.text import Facts, counted

MODELS = {
    "gaussian": "a linear model",
    "binomial": "a logistic model",
    "poisson": "a Poisson model with the log link",
    "negbin": "a negative binomial model with the log link",
}
_OVERDISPERSED = 1.25  # a typical Pearson's χ² over its degrees of freedom, for a warning
_MOST_NAMED = 8


@dataclass(frozen=True)
class OutcomesFitted(Step):
    """The same model was fitted to ``count`` outcomes, of which some are ``untested``."""

    family: str
    count: int
    untested: int
    holed: int  # the outcomes that lack some of the rows
    separated: int
    depths: str  # how exposure="auto" found them: "ratios" or "totals"; else empty
    dispersion: tuple[float, bool] | None  # the median α of counts, and whether it was given


@dataclass(frozen=True)
class ControlsSelected(Step):
    """Each outcome selected among so many ``candidates``, beside the controls that all had."""

    kept: int
    neighbours: tuple[str, ...]
    components: int
    ridge: bool
    pooled: tuple[str, ...]
    candidates: int
    median: float  # of the numbers that the outcomes selected
    most: int


@dataclass(frozen=True)
class HiddenFactors(Step):
    """So many hidden factors were adjusted for. ``before`` is the inflation without them."""

    count: int
    automatic: bool
    capped: bool  # the automatic count is the most that the rows and the outcomes allow
    excess: float  # the factor on the variances
    before: float
    after: float


@dataclass(frozen=True)
class Moderation(Step):
    """The variances were moderated by a prior on ``df``, with or without a ``trend``."""

    df: float
    trend: bool


@dataclass(frozen=True, kw_only=True)
class OutcomesTested(SingleTests):
    """Each outcome had a test of ``rank`` constraints, on degrees of freedom within ``df``."""

    target: str
    rank: int
    null: tuple[float, ...]
    alternative: str
    df: tuple[float, float]
    corrected: bool  # the tails were the default ones


@dataclass(frozen=True, kw_only=True)
class OutcomeSetsTested(SingleTests):
    """So many sets of outcomes were tested, and adjusted by the method ``adjust``."""

    count: int
    adjust: str


def inflation(pvalues: Array) -> float:
    """The median χ²₁ statistic that has these p-values, over its median under the null."""
    return float(special.chdtri(1, max(np.nanmedian(pvalues), TINY)) / special.chdtri(1, 0.5))


# The methods paragraph


@methods.sentences.register
def _fitted(step: OutcomesFitted, record: Record) -> Iterator[str]:
    data = record[DataUsed]
    shape = (
        f"{data.rows:,} rows and "
        f"{counted(data.columns, 'predictor column')}{methods.with_extras(data)}"
    )
    yield (
        f"We fitted {MODELS[step.family]} to each of {counted(step.count, 'outcome')}, using "
        f"{shape}."
    )
    if step.untested:
        yield f"The effect was not estimable in {step.untested:,} of them, which were not tested."
    if step.holed:
        yield (
            f"The {counted(step.holed, 'outcome')} with missing values were analysed in the rows "
            "where they were observed."
        )
    if step.depths:
        how = "total count"
        if step.depths == "ratios":
            how = "median ratio to the outcomes' geometric means (Anders and Huber, 2010)"
        yield f"Each row's exposure was its {how}."
    if step.dispersion is not None:
        alpha, given = step.dispersion
        source = "was given as" if given else "followed a trend in the mean count, with a median of"
        yield (
            f"The dispersion {source} {alpha:.3g}."
            if record[VarianceUsed].robust
            else f"The dispersion {source} {alpha:.3g}, and each outcome's variance was "
            "multiplied by a quasi-likelihood dispersion, estimated from the larger of its "
            "deviance and Pearson's statistic (after Lund, Nettleton, McCarthy and Smyth, 2012)."
        )
    if step.separated:
        yield (
            f"In {counted(step.separated, 'outcome')} the likelihood had no finite maximum, and "
            "the estimates used Firth's (1993) bias correction."
        )
    if record.find(ControlsSelected) is None:
        yield "Each fit included every column, without penalty or selection."


@methods.sentences.register
def _selected(step: ControlsSelected, record: Record) -> Iterator[str]:
    yield (
        "The target was decorrelated from the other columns once for all the outcomes (Ning and "
        f"Liu, 2017), by forward selection of {counted(len(step.neighbours), 'column')}."
    )
    yield from methods.component_sentences(step.components)
    if step.ridge:
        yield (
            "It was also adjusted for its ridge regression on the other columns (Hoerl and "
            "Kennard, 1970)."
        )
    if step.kept:
        yield f"We included {counted(step.kept, 'column')} in every fit without selection."
    if step.pooled:
        yield (
            f"All the fits also included {counted(len(step.pooled), 'column')} that predicted many "
            "of the outcomes."
        )
    yield (
        f"Each outcome was then adjusted for a median of {step.median:g} and at most {step.most:,} "
        f"of the other {counted(step.candidates, 'column')}, chosen by forward selection under the "
        "null hypothesis, as in double selection (Belloni, Chernozhukov and Hansen, 2014)."
    )
    yield (
        "The threshold for selecting a column was lower the more strongly it was associated with "
        "the target."
    )


@methods.sentences.register
def _hidden(step: HiddenFactors, record: Record) -> Iterator[str]:
    yield (
        f"We adjusted for {counted(step.count, 'hidden factor')}, by factor analysis of the "
        "residuals and a robust regression across the outcomes (after Wang, Zhao, Hastie and Owen, "
        "2017), which assumes that most outcomes do not respond to the target."
    )
    if step.automatic:
        limit = ", and reached the upper limit that we had set" if step.capped else ""
        yield (
            "Their number was chosen by deterministic parallel analysis (Dobriban and Owen, "
            f"2019){limit}."
        )
    if step.excess > 1.005:
        yield (
            f"Variances were multiplied by {step.excess:.2f}, to allow for the excess variation "
            "that remained after that adjustment, as measured in a held-out part of the residuals "
            "or in the central part of the distribution of the statistics."
        )
    yield (
        f"The inflation of the median statistic was {step.before:.2f} before that, and "
        f"{step.after:.2f} after."
    )


@methods.sentences.register
def _moderation(step: Moderation, record: Record) -> Iterator[str]:
    centre = "a trend in their means" if step.trend else "a common value"
    df = "infinitely many" if np.isinf(step.df) else f"{step.df:.2f}"
    yield (
        f"The outcomes' variances were moderated towards {centre} (Smyth, 2004), with {df} prior "
        "degrees of freedom."
    )


@methods.sentences.register
def _tested(step: OutcomesTested, record: Record) -> Iterator[str]:
    family, robust = record[OutcomesFitted].family, record[VarianceUsed].robust
    value = f"{step.null[0]:g}" if len(set(step.null)) == 1 else "given values"
    claim = (
        f"{step.target!r} is" if step.rank == 1 else f"the {step.rank} parts of {step.target!r} are"
    )
    sides = {"two-sided": "two-sided"}.get(step.alternative, f"one-sided ({step.alternative})")
    kind = "Wald"
    if step.corrected:
        kind = "quasi-likelihood ratio" if family == "negbin" and not robust else "score"
    yield (
        f"In each outcome we tested whether the effect of {claim} {value}, by "
        f"a {sides} {kind} test."
    )
    low, high = (f"{df:,.1f}".removesuffix(".0") for df in step.df)
    df = low if low == high else f"{low} to {high}"
    if np.isinf(step.df[0]):
        law = "the normal distribution" if step.rank == 1 else "the chi-squared distribution"
    elif step.rank == 1:
        law = f"Student's t on {df} degrees of freedom"
    else:
        law = f"the F distribution with {df} denominator degrees of freedom"
    if not step.corrected:
        yield f"Its statistic was referred to {law}."
    else:
        yield (
            f"Its statistic was referred to {law}, or to a saddlepoint approximation (Daniels, "
            "1954) where that gave a larger p-value."
        )
    if step.corrected and robust:
        yield (
            "The sandwich variance was corrected for leverage and given effective degrees of "
            "freedom (after Bell and McCaffrey, 2002), wherever that gave a larger p-value."
        )
    if step.rank == 1:
        how = "found by inverting the test" if step.corrected else "Wald intervals"
        yield f"Confidence intervals were {how}."
    yield "False discovery rates were those of Benjamini and Hochberg (1995)."


@methods.sentences.register
def _sets(step: OutcomeSetsTested, record: Record) -> Iterator[str]:
    named = {"holm": "Holm (1979)", "fdr_bh": "Benjamini and Hochberg (1995)"}
    method = f"of {named[step.adjust]}" if step.adjust in named else repr(step.adjust)
    yield (
        f"For {counted(step.count, 'set')} of outcomes, we tested whether any member responds, by "
        "the sum of their squared partial correlations with the target."
    )
    yield (
        "It was referred to random rotations of the residuals (Langsrud, 2005), which keep the "
        "correlation between the outcomes."
    )
    yield f"The sets' p-values were adjusted by the method {method}."


# The summary


def facts(record: Record) -> Facts:
    """What the head of a summary says beside the usual facts."""
    fitted, tested = record[OutcomesFitted], record[OutcomesTested]
    out = [("Family", fitted.family), ("Tails", "auto" if tested.corrected else "normal")]
    if (moderation := record.find(Moderation)) is not None:
        out.append(
            ("Prior Df", f"{moderation.df:.2f}{', with a trend' if moderation.trend else ''}")
        )
    if fitted.dispersion is not None:
        out.append(("Dispersion", f"{fitted.dispersion[0]:.3g}"))
    if fitted.depths:
        out.append(("Exposure", "median ratios" if fitted.depths == "ratios" else "row totals"))
    if (hidden := record.find(HiddenFactors)) is not None:
        out.append(("Hidden Factors", f"{hidden.count}{' (auto)' if hidden.automatic else ''}"))
        out.append(("Inflation Before", f"{hidden.before:.2f}"))
    return out


def lines(record: Record) -> Iterator[str]:
    """What a summary says of the controls and of odd outcomes."""
    fitted = record[OutcomesFitted]
    if (step := record.find(ControlsSelected)) is not None:
        if common := [*step.neighbours, *step.pooled]:
            yield f"Selected for every outcome: {listing(common, _MOST_NAMED)}."
        yield (
            f"Each outcome selected a median of {step.median:g} more controls, and at most "
            f"{step.most:,}. To allow for many weak confounders, use method='dense'."
        )
    if (hidden := record.find(HiddenFactors)) is not None and hidden.capped:
        yield (
            f"hidden='auto' stopped at its limit of {counted(hidden.count, 'factor')}, so that is "
            "no count of real batches. Check whether the findings stand with fewer."
        )
    if fitted.holed:
        yield f"Outcomes with missing values, fitted on the rows that they have: {fitted.holed:,}."
    if fitted.separated:
        yield (
            f"Outcomes without a finite estimate, as when a group has only zeros: "
            f"{fitted.separated:,}. Their estimates take Firth's correction."
        )


def about_outcomes(job: Job, found: Tested) -> Iterator[Caution]:
    """Warnings of outcomes without an answer, and of a model that they do not follow."""
    for status, reason in REASONS.items():
        if len(lost := job.outcomes.names[found.status == status]):
            message = (
                f"Not estimable in {counted(len(lost), 'outcome')}: "
                f"{listing(lost.tolist())}. {reason} "
                "Such an outcome has no p-value, and does not count in any adjustment."
            )
            yield Caution("not estimable", message, DataWarning)
    live = (found.status <= SEPARATED) & (found.df_resid > 0)
    if job.family == "poisson" and not job.shared.covariance.robust and live.any():
        squares, df = found.squares[live], found.df_resid[live]
        clear = (squares > _OVERDISPERSED * df) & (special.chdtrc(df, squares) < 0.01 / len(df))
        if clear.any():
            yield Caution(
                "overdispersion",
                f"{counted(int(clear.sum()), 'outcome')} of {len(df):,} vary more than Poisson "
                "counts do, so their p-values are too small. Use family='negbin', or pass "
                "cov_type='HC3'.",
            )
    if job.selector is not None and (full := np.sum(found.selected >= job.selector.most - 1)):
        yield Caution(
            "too many controls",
            f"The selection stopped at its limit of {job.selector.most:,} controls in "
            f"{counted(int(full), 'outcome')}, so confounders may be left. Use method='dense'.",
        )


def about_counts(pilot: Array, family: str, has_offset: bool) -> Iterator[Caution]:
    """Warnings of counts that are not what their model takes them for."""
    totals = pilot.sum(axis=0)
    spread = totals.max() / max(totals.min(), 1.0)
    if not has_offset and len(pilot) >= constants.FEWEST_FOR_RATIOS and spread > _OVERDISPERSED:
        yield Caution(
            "no exposure",
            f"The rows' total counts differ by a factor of {spread:.3g}, and the model has no "
            "exposure. If they are library sizes, pass them as exposure=, or pass exposure='auto'.",
        )
    if family == "poisson" and np.any(pilot % 1):
        yield Caution(
            "fractional counts",
            "The outcomes are not all whole numbers, so their variances need not equal their "
            "means. Use family='negbin', or pass cov_type='HC3'.",
        )
