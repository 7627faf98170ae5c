""":func:`each_outcome`, and the steps from its arguments to its table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal, Unpack, cast

import numpy as np
import pandas as pd
import patsy

from hdscore import constants, families
from hdscore import design as designs
from hdscore.analysis import cautions, recording
from hdscore.analysis.options import FitOptions, Options
from hdscore.analysis.prepared import Prepared
from hdscore.analysis.support import Resampling, check_keywords_apply
from hdscore.arguments import (
    Alternative,
    check_flag,
    check_keywords,
    check_whole,
    choose,
    choose_alternative,
    spelt_out,
)
from hdscore.design.build import at_rows
from hdscore.design.syntax import require_text
from hdscore.exceptions import DataError, DataWarning, FormulaError, OptionError, listing
from hdscore.model import DataKeywords, reading
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Mask, row_dots
from hdscore.numerics.basis import COLLINEAR
from hdscore.numerics.parallel import Workers, single_blas_thread
from hdscore.outcomes import hidden as hiding
from hdscore.outcomes import report
from hdscore.outcomes.blocks import (
    REASONS,
    SEPARATED,
    UNFINISHED,
    Job,
    Tested,
    checked,
    means,
    varies,
)
from hdscore.outcomes.estimates import OutcomeEstimates
from hdscore.outcomes.fits import LikelihoodFits
from hdscore.outcomes.matrix import Outcomes, read_outcomes, words_of
from hdscore.outcomes.moderation import DispersionTrend, Prior, fit_prior, median_ratios
from hdscore.outcomes.permutations import added_tail
from hdscore.outcomes.results import OutcomeResults
from hdscore.outcomes.selection import common_controls
from hdscore.outcomes.shared import Adjustment, Hypothesis, Shared, read_target, share
from hdscore.record import Caution, Log, MethodUsed, Record, Step
from hdscore.report.text import counted

_FAMILIES = families.Gaussian, families.Binomial, families.Poisson, families.NegativeBinomial
_OPTIONS = "method lam lam_w unpenalized cov_type cov_kwds tails n_jobs progress".split()  # noqa: SIM905
_STAND_IN = "each_outcome"  # the name of the response while the formula is read
_FIRST_DISPERSION = 0.1  # of the fits from which the trend is estimated
_RESAMPLING = Resampling(
    "each_outcome()",
    "thousands of tests need very small p-values to be accurate, and those of the jackknife are "
    "not. The default with groups= allows for few clusters.",
    "thousands of tests need smaller p-values than the bootstrap can give. Leave it out.",
)


@spelt_out(DataKeywords, missing="drop")
def each_outcome(
    outcomes: Any,
    formula: str,
    data: Any = None,
    family: Any = "gaussian",
    hidden: int | Literal["auto"] = 0,
    **keywords: Unpack[DataKeywords],
) -> OutcomeModel:
    """The same regression for each of many outcomes, such as genes.

    For counts, ``exposure="auto"`` estimates each row's library size from the outcomes.

    Parameters
    ----------
    outcomes : DataFrame, array, sparse matrix, AnnData, str or list of str
        A column for each outcome, or the names or a pattern of the data's own columns. Rows are
        matched to the data's by their labels if both have them, and else by their order. An array
        may be memory-mapped, and its columns are named y1, y2, ...
    formula : str
        The right side alone, such as ``"~ d + age + ."``, where the dot is every other column of
        the data. It runs as Python code, so it must not come from strangers.
    data : DataFrame or dict
        The columns of the formula. For an AnnData object the default is its ``obs``.
    family : {"gaussian", "binomial", "poisson", "negbin"}
        The model of every outcome.
    hidden : int or "auto"
        The number of unmeasured factors, such as batches, to estimate and adjust for.
    **keywords

    Returns
    -------
    OutcomeModel
        Call its ``test``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> found = hdscore.each_outcome("x*", "~ y", data).test("y")
    >>> list(found.pvalues.nsmallest(3).sort_index().index)
    ['x1', 'x2', 'x3']
    """
    env = patsy.EvalEnvironment.capture(1)
    return OutcomeModel(outcomes, formula, data, families.get(family), hidden, keywords, env)


class OutcomeModel:
    """Many outcomes with one design, ready to be tested. It comes from :func:`each_outcome`.

    Examples
    --------
    >>> import hdscore
    >>> hdscore.each_outcome("x*", "~ y", hdscore.datasets.make_sparse())
    <hdscore gaussian model of 500 outcomes '~ y', 200 x 2>
    """

    def __init__(
        self,
        outcomes: Any,
        formula: str,
        data: Any,
        family: families.Family,
        hidden: Any,
        keywords: DataKeywords,
        env: patsy.EvalEnvironment,
    ) -> None:
        _check_model(outcomes, formula, family, keywords)
        self._formula, self._family, self._depths = formula, family, ""
        self._forbids_holes = keywords.get("missing") == "raise"
        automatic = isinstance(hidden, str) and choose("hidden", hidden, ["auto"])
        self._hidden = None if automatic else check_whole("hidden", hidden, 0)
        arguments = reading(family, keywords)
        arguments.update(response="numeric", log_link=False)
        named = words_of(formula, keywords.values())
        matrix, data, self._cautions = read_outcomes(outcomes, data, named)
        if finds_depths := isinstance(name := arguments.get("exposure"), str) and name == "auto":
            del arguments["exposure"]
        # The rows' numbers stand in for the response, and so tell which rows the design has kept.
        numbers = {_STAND_IN: 1.0 + np.arange(len(matrix.rows))}
        env = patsy.EvalEnvironment([numbers, env.namespace])
        design = _repeated(
            designs.from_formula(f"{_STAND_IN} {formula}", data, env=env, **arguments)
        )
        self._outcomes = matrix.at_rows(design.y.astype(np.intp) - 1)
        self._cautions += [Caution("suspect values", k, DataWarning) for k in design.doubts]
        if design.strata is not None:
            check_keywords_apply(family, ["strata"])
        if finds_depths:
            self._depths, depths = _depths(self._outcomes, family.name)
            design.offset = np.log(depths) + (0.0 if design.offset is None else design.offset)
        _check_offset(design.offset, family.name)
        self._prepared = Prepared.of(design, families.Gaussian())

    @property
    def exog_names(self) -> list[str]:
        """The names of all the columns of the design, the intercept included."""
        return list(self._prepared.design.names)

    def __repr__(self) -> str:
        X, what = self._prepared.X, f"{len(self._outcomes):,} outcomes {self._formula[:60]!r}"
        return f"<hdscore {self._family.name} model of {what}, {X.n} x {X.d}>"

    def test(
        self,
        target: Any,
        value: Any = 0,
        alternative: Alternative = "two-sided",
        *,
        moderate: bool | None = None,
        trend: bool | None = None,
        **options: Any,
    ) -> OutcomeResults:
        """Test the same hypothesis in every outcome.

        Parameters
        ----------
        target : str or list of str
            A column, a term such as a whole factor, or a contrast such as
            ``"dose[T.high] - dose[T.low]"``. Several are tested jointly.
        value : float or array
            The value under the null.
        alternative : {"two-sided", "greater", "less"}
            Where the effect of a single target lies if the null is false.
        moderate : bool, optional
            Whether the outcomes share what they show about their variances. That is the default for
            linear and negative binomial outcomes without a sandwich.
        trend : bool, optional
            Whether each variance is moderated towards those of outcomes with a like mean. That is
            the default for counts only.
        options : keywords
            ``cov_type``, ``cov_kwds``, ``tails``, ``unpenalized``, ``n_jobs`` and ``progress``, as
            in :meth:`hdscore.Model.fit`. Every control is kept if the rows can afford that, or with
            ``lam=0``. ``method="sparse"`` selects all the same, and ``method="dense"`` allows for
            many weak confounders.

        Returns
        -------
        OutcomeResults
            A table with a row for each outcome.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.each_outcome("x*", "~ y", hdscore.datasets.make_sparse())
        >>> model.test("y", trend=True).params.shape
        (500,)
        """
        settings = self._read(options)
        moderate, trend = self._moderation(moderate, trend, settings)
        hypothesis = read_target(self._prepared, target, value)
        alternative = choose_alternative(alternative)
        if len(hypothesis.null) > 1 and alternative != "two-sided":
            raise OptionError(
                f"A joint test of {len(hypothesis.null)} coefficients is always two-sided. Leave "
                "out alternative=, or test one coefficient or contrast."
            )
        log = Log(self.exog_names)
        for caution in self._cautions:
            log.caution(caution)

        def tested(shared: Shared, excess: float = 1.0) -> OutcomeEstimates:
            job = replace(self._job(shared, hypothesis, settings), excess=excess)
            found = job.run()
            if self._forbids_holes and len(
                holed := job.outcomes.names[found.rows < len(shared.root)]
            ):
                raise DataError(
                    f"Values are missing in the outcomes {listing(holed.tolist())}. Fill them in, "
                    "or pass missing='drop' to fit each outcome on the rows that it has."
                )
            prior = _prior(job, found, moderate, trend)
            added = 0.0
            if job.corrects and job.family == "gaussian" and not settings.robust:
                pilot, levels = self._linear_pilot(shared, constants.MOST_PERMUTED)
                pilot -= hypothesis.null @ shared.targets
                added = added_tail(shared, pilot, moderate, levels if trend else None)
            return OutcomeEstimates.of(job, found, prior, added, alternative=alternative)

        with single_blas_thread():
            shared, hypothesis, adjustment = self._shared(settings, hypothesis, log)
            factors, excess, capped = self._hidden_factors(shared)
            estimates = before = tested(shared)
            if len(factors):
                estimates = tested(shared.with_controls(factors), excess)
        for caution in report.about_outcomes(estimates.job, estimates.found):
            log.caution(caution)
        log.converged = not np.any(estimates.found.status == UNFINISHED)
        steps = [*self._steps(estimates, adjustment, settings)]
        if self._hidden != 0:
            inflations = (report.inflation(k.two_sided) for k in (before, estimates))
            choice = len(factors), self._hidden is None, capped
            steps.append(report.HiddenFactors(*choice, excess, *inflations))
        if estimates.prior.df:
            steps.append(report.Moderation(estimates.prior.df, trend))
        df = float(np.min(estimates.df)), float(np.max(estimates.df))
        steps.append(
            report.OutcomesTested(
                target=hypothesis.name,
                rank=len(hypothesis.null),
                null=tuple(hypothesis.null.tolist()),
                alternative=alternative,
                df=df,
                corrected=estimates.job.corrects,
            )
        )
        record = Record(tuple(steps), log)
        return OutcomeResults(estimates, record, hypothesis, self._frame_of(factors, shared))

    # The options

    def _read(self, options: dict[str, Any]) -> Options:
        for name in options.keys() & {*DataKeywords.__annotations__, "hidden", "family"}:
            raise OptionError(f"{name} belongs to the model. Pass it to each_outcome.")
        given = {name: value for name, value in options.items() if value is not None}
        check_keywords(given, [*_OPTIONS, "moderate", "trend"], "The test of each outcome")
        choose("method", given.get("method", "auto"), ["auto", "sparse", "dense"])
        settings = self._prepared.read(cast(FitOptions, given))
        if (settings.lam, settings.lam_w) not in [("auto", "auto"), (0, "auto"), (0, 0)]:
            raise OptionError(
                "each_outcome selects by thresholds of its own, so lam and lam_w take no other "
                "level than 0. Pass lam=0 to keep every control, or leave them out."
            )
        _RESAMPLING.check(settings)
        return settings

    def _moderation(self, moderate: Any, trend: Any, settings: Options) -> tuple[bool, bool]:
        """Whether the variances are moderated, and whether towards a trend."""
        for name, given in (("moderate", moderate), ("trend", trend)):
            if given is not None and check_flag(name, given):
                if settings.robust:
                    raise OptionError(
                        f"{name}=True shares the model's variances between the outcomes, and "
                        "robust standard errors do not use those. Leave it out."
                    )
                if self._family.name in ("binomial", "poisson"):
                    raise OptionError(
                        f"{name}=True shares variances between the outcomes, and the "
                        f"{self._family.name} family has none to estimate. Leave it out."
                    )
        if trend and moderate is not None and not moderate:
            raise OptionError(
                "trend=True moderates the variances, which moderate=False forbids. Leave one of "
                "them out."
            )
        counts = self._family.name == "negbin"
        return moderate is None or bool(moderate), counts if trend is None else bool(trend)

    # What the outcomes share

    def _shared(
        self, settings: Options, hypothesis: Hypothesis, log: Log
    ) -> tuple[Shared, Hypothesis, Adjustment]:
        """The design, with the controls that the target or many of the outcomes go with."""
        family = self._family.name
        rows = constants.ROWS_PER_COLUMN if family == "binomial" else constants.ROWS_PER_KEPT
        shared, hypothesis, adjustment = share(self._prepared, settings, hypothesis, rows, log)
        for caution in cautions.about_units(shared.problem, settings.groups):
            log.caution(caution)
        if family in ("poisson", "negbin"):
            has_offset = self._prepared.design.offset is not None
            for caution in report.about_counts(
                _pilot(self._outcomes, family)[0], family, has_offset
            ):
                log.caution(caution)
        if len(shared.candidates):
            pilot = self._linear_pilot(shared, constants.MOST_POOLED)[0]
            pooled = common_controls(shared, pilot)
            adjustment = adjustment._replace(pooled=shared.columns[pooled])
            shared = shared.with_controls(shared.candidates[pooled]) if len(pooled) else shared
        return shared, hypothesis, adjustment

    def _linear_pilot(self, shared: Shared, most: int) -> tuple[Array, Array]:
        """What the controls leave of some outcomes, and their means, which fill any holes.

        Counts are taken on the scale of their logarithms.
        """
        values, observed = _pilot(self._outcomes, self._family.name, most)
        if self._family.name == "gaussian":
            values = values - shared.offset
        elif self._family.name != "binomial":
            depths = np.exp(shared.offset - shared.offset.mean())
            values = np.log(values / depths + 0.5)
        levels = means(values, observed)
        values = np.where(observed, values, levels[:, None]) * shared.root
        left, directions = shared.left(values), shared.directions
        residuals = left - (left @ directions.T) @ directions
        live = row_dots(residuals, residuals) > COLLINEAR**2 * row_dots(values, values)
        return left[live], levels[live]

    def _hidden_factors(self, shared: Shared) -> hiding.Hidden:
        if self._hidden == 0:
            return hiding.Hidden(shared.targets[:0])
        pilot = self._linear_pilot(shared, constants.MOST_PILOTS)[0]
        if (self._hidden or 1) > (most := hiding.most_factors(shared, len(pilot))):
            raise DataError(
                f"hidden={self._hidden or 'auto'!r} asks for more than the data can show. Each "
                f"factor needs {constants.OUTCOMES_PER_FACTOR} outcomes and a residual degree of "
                f"freedom, which allows {most:,} here. Lower it, or leave it out."
            )
        return hiding.hidden_factors(shared, pilot, self._hidden)

    def _job(self, shared: Shared, hypothesis: Hypothesis, settings: Options) -> Job:
        family, workers = self._family, Workers(settings.n_jobs, settings.progress)
        given = hypothesis.null, settings.tails == "auto", workers
        job = Job(self._outcomes, shared, family.name, None, *given)
        if not isinstance(family, families.Poisson):
            return job
        if not isinstance(family, families.NegativeBinomial) or family.known:
            return replace(job, dispersions=DispersionTrend.constant(getattr(family, "alpha", 0.0)))
        job = replace(job, dispersions=DispersionTrend.constant(_FIRST_DISPERSION))
        values, observed = _pilot(self._outcomes, family.name, constants.MOST_POOLED)
        fitted, df = np.empty(values.shape), np.empty(len(values))
        plain = replace(job, shared=replace(shared, candidates=shared.candidates[:0]))
        for part in plain.parts(values, observed):
            assert isinstance(part.fits, LikelihoodFits)
            fitted[part.places] = part.fits.responses.means(part.fits.eta)
            df[part.places] = part.fits.df
        if not len(values):
            return job
        weights = np.broadcast_to(observed * shared.root**2, values.shape)
        return replace(job, dispersions=DispersionTrend.through(values, fitted, weights, df))

    # The record

    def _steps(
        self, estimates: OutcomeEstimates, adjustment: Adjustment, settings: Options
    ) -> Iterator[Step]:
        """The data, the controls and the variance."""
        job, found, variables = estimates.job, estimates.found, self._prepared.variables
        shared, live, dispersion = job.shared, found.status <= SEPARATED, None
        if isinstance(self._family, families.NegativeBinomial) and job.dispersions is not None:
            dispersion = float(np.median(job.dispersions.at(found.mean[live]))), self._family.known
        yield report.OutcomesFitted(
            family=job.family,
            count=len(live),
            untested=int(np.sum(~live)),
            holed=int(np.sum(found.rows[live] < len(shared.root))),
            separated=int(np.sum(found.status == SEPARATED)),
            depths=self._depths,
            dispersion=dispersion,
        )
        data = recording.data_used(variables, shared.problem)
        yield replace(data, response=counted(len(live), "outcome"))
        yield recording.variance_used(shared.problem, shared.covariance.name, settings.groups)
        yield MethodUsed(settings.method if adjustment.selects else "classical")
        if adjustment.selects:
            yield report.ControlsSelected(
                kept=int(np.sum(~variables.is_intercept(adjustment.kept))),
                neighbours=tuple(variables.labels(adjustment.neighbours)),
                components=adjustment.components,
                ridge=adjustment.ridge,
                pooled=tuple(variables.labels(adjustment.pooled)),
                candidates=len(shared.candidates),
                median=float(np.median(found.selected[live])),
                most=int(np.max(found.selected[live])),
            )

    def _frame_of(self, factors: Array, shared: Shared) -> pd.DataFrame:
        """The hidden factors at the user's rows, each with the mean square 1."""
        values = self._prepared.variables.to_user_rows((factors / shared.root).T)
        names = [f"hidden{k}" for k in range(1, len(factors) + 1)]
        values = values / np.sqrt(np.mean(values**2, axis=0))
        return pd.DataFrame(values, self._prepared.design.index, names)


def _check_model(outcomes: Any, formula: Any, family: Any, keywords: DataKeywords) -> None:
    if isinstance(outcomes, str) and "~" in outcomes:
        raise FormulaError(
            "The outcomes come first, and then the right side of the formula, as in "
            "each_outcome('gene_*', '~ d + age', data)."
        )
    require_text(formula)
    if not formula.lstrip().startswith("~"):
        right = formula.rpartition("~")[2].strip()[:60]
        raise FormulaError(f"The formula has only a right side here. Write '~ {right}'.")
    if type(family) not in _FAMILIES or family.name not in report.MODELS:
        raise OptionError(
            f"each_outcome does not fit the {family.name} family. Use one of "
            f"{', '.join(map(repr, report.MODELS))}, or fit the outcomes one by one."
        )
    if keywords.get("missing") == "impute":
        raise OptionError(
            "missing='impute' needs the response to impute the predictors, and here there are "
            "many. Leave it out: rows that lack a predictor are then dropped and counted, and each "
            "outcome uses the rows in which it has a value."
        )


def _check_offset(offset: Array | None, family: str) -> None:
    if offset is None or family == "gaussian":
        return
    if np.ptp(offset) > constants.MOST_CONTRADICTED_OFFSET:
        remedy = "" if family == "binomial" else " For library sizes, pass exposure= in its place."
        raise DataError(
            f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, and is added to the "
            f"linear predictor as it stands. Put it on the scale of that predictor.{remedy}"
        )


def _repeated(design: designs.Design) -> designs.Design:
    """The design with a row for each observation, in place of frequency weights."""
    if (counts := design.freq_weights) is None or np.all(counts == 1):
        return design
    what = f"A row for each of the {counts.sum():,.0f} observations"
    memory.require(200 * counts.sum() * (design.X.shape[1] + 10), what, "Fit a subsample.")
    rows = np.repeat(np.arange(len(counts)), parts := counts.astype(np.intp))
    return replace(at_rows(design, rows, np.cumsum(parts) - parts), freq_weights=np.ones(len(rows)))


def _pilot(
    outcomes: Outcomes, family: str, most: int = constants.MOST_PILOTS
) -> tuple[Array, Mask]:
    """Evenly spaced outcomes that vary, from which what they all share is estimated."""
    most = min(most, max(constants.MOST_PILOT_CELLS // len(outcomes.rows), constants.FEWEST_PILOTS))
    which = np.unique(np.linspace(0, len(outcomes) - 1, min(most, len(outcomes))).round())
    values, observed = checked(outcomes, which.astype(np.intp), family)
    live = varies(values, observed)
    return values[live], observed if len(observed) < len(live) else observed[live]


def _depths(outcomes: Outcomes, family: str) -> tuple[str, Array]:
    """How the library sizes were found, and each row's."""
    if (ratios := median_ratios(_pilot(outcomes, family)[0])) is not None:
        return "ratios", ratios
    every, totals = np.arange(len(outcomes)), np.zeros(len(outcomes.rows))
    for block in memory.blocks(len(every), 4 * len(totals)):
        values, observed = checked(outcomes, every[block], family)
        totals += values.sum(axis=0, where=observed.all(axis=1, keepdims=True))
    if not totals.all():
        raise DataError(
            f"exposure='auto' finds no counts in {np.sum(totals == 0):,} of the rows, among the "
            "outcomes without missing values. Remove those rows, or pass the library sizes."
        )
    return "totals", totals


def _prior(job: Job, found: Tested, moderate: bool, trend: bool) -> Prior:
    """The prior of the variances, which has no weight unless they are moderated."""
    if not np.any(live := found.status <= SEPARATED):
        raise DataError(
            f"The effect is not estimable in any outcome. As for {str(job.outcomes.names[0])!r}: "
            f"{REASONS[found.status[0]]} Check the outcomes and the formula."
        )
    if not (moderate and job.estimates_variance):
        return Prior(0.0, np.ones(len(live)))
    levels = found.mean if job.family == "gaussian" else np.log(np.where(live, found.mean, 1.0))
    return fit_prior(found.squares / found.df_resid, found.df_resid, levels if trend else None)
