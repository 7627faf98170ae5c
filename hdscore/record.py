"""The record of a fit: what each step did, and what went wrong.

A step writes down what it did as it runs, and hands that on with its result. The heads of reports
and the methods paragraph are made from the record alone, and notes learn from it what was done. So
none of them can describe a step that did not happen.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeVar

from hdscore.exceptions import (
    ConvergenceWarning,
    DataWarning,
    HDScoreWarning,
    InferenceWarning,
    listing,
    warn,
)

NOT_ESTIMABLE = "not estimable"
_GRAVITY = [ConvergenceWarning, InferenceWarning, DataWarning]
_MOST_REASONS = 2  # that are spelt out together


@dataclass(frozen=True)
class Step:
    """One thing that a fit did. ``report/methods.py`` has the sentences for each kind."""


Kind = TypeVar("Kind", bound=Step)


@dataclass(frozen=True)
class Record:
    """The steps behind one answer, in their order, and the log of the fit that it came from."""

    steps: tuple[Step, ...]
    log: Log

    def then(self, *steps: Step) -> Record:
        """The record with more steps."""
        return Record((*self.steps, *steps), self.log)

    def without(self, *kinds: type[Step]) -> Record:
        """The record without the steps of some kinds, which a later question takes the place of."""
        return Record(tuple(step for step in self.steps if not isinstance(step, kinds)), self.log)

    def find(self, kind: type[Kind]) -> Kind | None:
        """The last step of a kind, if there was one."""
        return next((step for step in reversed(self.steps) if isinstance(step, kind)), None)

    def __getitem__(self, kind: type[Kind]) -> Kind:
        if (step := self.find(kind)) is None:
            raise KeyError(kind.__name__)
        return step


@dataclass(frozen=True)
class Statement(Step):
    """A step that one question alone takes, as the sentences of the methods paragraph."""

    text: str


# The data and the model


@dataclass(frozen=True)
class DataUsed(Step):
    """The rows and columns that entered the fit, and the counts of those that did not."""

    response: str
    event: str | None  # the outcome that a binary response counts
    classes: int  # of the response, or 0
    rows: int
    observations: float  # the rows times any frequency weights
    columns: int  # beside the intercept
    weights: tuple[str, ...]  # the kinds: "frequency", "sampling" or "variance"
    offset: bool
    strata: int
    absorbed: tuple[tuple[str, int], ...]  # each absorbed factor, with its number of levels
    after_bar: bool  # the formula asked for that; if not, it was only the quicker way
    absorbed_df: int
    incomplete: int  # rows, like the next three
    weightless: int
    singletons: int
    all_zero: int
    unmatched: tuple[int, int]  # the sets without both outcomes, and their rows
    joined: int  # start-stop rows that were only pieces of another one
    filled: int  # cells
    domain: str | None = None  # a subpopulation's column or condition; "" if it came as values
    outside: int = 0  # the rows that are not in it
    filled_by_group: tuple[tuple[str, str], ...] = ()  # variables, with the names of their groups
    filled_whole: tuple[str, ...] = ()  # factors whose missing values got whole levels


@dataclass(frozen=True)
class Choices(Step):
    """The options by their own names, once the shape of the data has settled them."""

    method: str
    penalty: str
    refit: bool
    lam: str | float
    lam_w: str | float
    projection: str
    few_rows: bool  # too few for the projection to find every small confounder


@dataclass(frozen=True)
class ModelFitted(Step):
    """The family, as its :class:`Description` has it after the fit."""

    name: str
    label: str
    title: str
    ratio: str | None
    facts: tuple[tuple[str, str], ...]
    has_nuisance: bool  # a parameter of the family was estimated too


@dataclass(frozen=True)
class Imputation(Step):
    """So many completed ``copies`` of the data were analysed. The steps are those of the first."""

    copies: int


# Step (i): the initial fit


@dataclass(frozen=True)
class Penalisation(Step):
    """The penalised fit (1.1) was solved, at a ``level`` that was chosen by this ``rule``."""

    penalty: Any
    rule: Literal["noise", "cv", "given"]
    level: float


@dataclass(frozen=True)
class ScoreSelection(Step):
    """Whole factors, or whole columns of a response with classes, were selected by their scores."""


@dataclass(frozen=True)
class Refitting(Step):
    """The selection was refitted without penalty, and ``reviewed`` in a second pass or not."""

    reviewed: bool


@dataclass(frozen=True)
class MaskingSearch(Step):
    """The selection was repeated without each leading column, to find the confounders it masks."""


@dataclass(frozen=True)
class InitialFit(Step):
    """What the initial fit ended with. Names and counts are of columns, whatever the classes."""

    selects: bool
    level: float  # λ
    keeps_every_column: bool  # without penalty
    classical: bool  # the projection is exact too, so selection has no part in any answer
    selected: tuple[str, ...]
    candidates: int  # the columns that were open to selection
    forced: int  # beside the intercept
    listed: tuple[str, ...]  # the forced ones that belong to no factor
    factors: tuple[str, ...]  # the terms that it holds with all their levels
    whole_factors: bool  # no factor could enter in part
    unselected: int  # columns that joined the refit, since the rows allowed it
    components: int  # the principal components that were found
    held_components: int  # and those that the model held
    firth: bool
    reselects: bool  # under each null hypothesis
    df_resid: float
    dispersion: float


# Step (ii): the projection


@dataclass(frozen=True)
class Decorrelation(Step):
    """How the targets were projected on the other columns. ``level`` is λ′, or its rule."""

    kind: Literal["stepwise", "exact", "truncated", "dantzig", "lasso", "score", "fitted"]
    level: str | float = 0.0


@dataclass(frozen=True)
class RidgeControl(Step):
    """A target's ridge predictions were taken out: ``always``, or where it showed the need."""

    always: bool


@dataclass(frozen=True)
class Blending(Step):
    """The projection was averaged with the exact one, which had the weight ``share``."""

    share: float


@dataclass(frozen=True)
class Compositions(Step):
    """Columns that sum to a constant were measured against their unselected members."""

    relations: tuple[tuple[int, ...], ...]  # the columns of each sum


@dataclass(frozen=True)
class WeakConfounders(Step):
    """The adaptive method averaged over which columns affect ``both``, with the weight ``share``.

    For a single estimate, ``change`` has how far that moved it and the factor on its error.
    """

    both: str
    share: float = 1.0
    change: tuple[float, float] | None = None


# Step (iii): the tests


@dataclass(frozen=True)
class MethodUsed(Step):
    """The method that gave an answer: a value of ``method=``, or "classical"."""

    name: str


class JackknifeUsed(NamedTuple):
    """How the estimates without each cluster were found, and the ``factor`` on their squares."""

    one_step: bool  # by one Newton step, in a model for which that is no refit
    factor: float


@dataclass(frozen=True)
class VarianceUsed(Step):
    """How the variance was estimated. ``name`` is a ``cov_type``."""

    name: str
    units: float  # the independent rows, clusters or blocks of periods
    clusters: tuple[tuple[str, int], ...] = ()  # each way of clustering, with its count
    sampling_strata: int = 0
    empty_units: int = 0  # a survey's further sampling units, which hold none of the rows used
    lags: int | None = None
    known_scale: float | None = None
    excess: float = 1.0  # the factor by which the residuals overruled the model's variance
    jackknife: JackknifeUsed | None = None

    @property
    def robust(self) -> bool:
        """Whether it is a sandwich."""
        return self.name != "nonrobust"


class WildDraws(NamedTuple):
    """So many ``draws`` of a wild bootstrap. No p-value can be below ``least``."""

    webb: bool  # the weights were Webb's, and else Rademacher's
    draws: int
    enumerated: bool  # they were all that there are
    seed: int
    least: float
    of_scores: bool  # the model is not linear, so its scores were resampled

    @property
    def weights(self) -> str:
        """Their name."""
        return "Webb" if self.webb else "Rademacher"


@dataclass(frozen=True)
class TailsUsed(Step):
    """Standardised scores were referred to t on ``df``, with or without the ``saddlepoint``.

    ``wild`` is the bootstrap that took the place of t. With ``wald``, the statistics were the
    estimates over their errors.
    """

    df: float
    saddlepoint: bool
    wild: WildDraws | None = None
    wald: bool = False

    @property
    def name(self) -> str:
        """The value of ``tails=``."""
        return "wild" if self.wild else "auto" if self.saddlepoint else "normal"


@dataclass(frozen=True)
class SingleTests(Step):
    """Estimates were tested one by one, and given intervals.

    Each range is the least and the most over the estimates: of Satterthwaite's degrees of freedom
    where they replace the fit's, and of Barnard and Rubin's where imputations were pooled.
    """

    satterthwaite: tuple[float, float] | None = None
    pooled: tuple[float, float] | None = None
    intervals: bool = True  # they are those of the tails, and not of a question's own making


@dataclass(frozen=True)
class QuadraticTest(Step):
    """A joint test by a quadratic form of this ``rank``, referred to χ² or to F(rank, df).

    ``by_column`` says that it is the test of one column over all the classes of a response.
    """

    rank: int
    df: float
    satterthwaite: bool = False
    by_column: bool = False
    inflation: float = 1.0  # what the form was divided by, as the information was an observed one


@dataclass(frozen=True)
class MaximumTest(Step):
    """A joint test by the largest score, against so many ``draws`` of a multiplier bootstrap."""

    draws: int
    standardised: bool


@dataclass(frozen=True)
class SumOfSquares(Step):
    """A joint test by the sum of squared scores, ``standardised`` or in the columns' units.

    Its reference was random signs if ``flipped``, and else a permutation of the residuals. That
    took so many ``draws`` at each level, or none if its normal approximation served. ``normal``
    says that the user asked for that approximation.
    """

    standardised: bool
    flipped: bool
    draws: int
    normal: bool


@dataclass(frozen=True)
class SetsTested(Step):
    """So many of the user's sets were tested, ``given`` "all" other columns or the "forced" ones.

    Given all, some may have ``shared`` the table's scores. ``adjust`` names the adjustment.
    """

    count: int
    given: str
    adjust: str
    shared: bool


@dataclass(frozen=True)
class SetsSought(Step):
    """Sets of columns were sought, with an error rate of ``alpha`` under this ``control``."""

    alpha: float
    control: str
    grouped: bool
    found: int


# What went wrong


class Caution(NamedTuple):
    """A message and a few words for it. It is about these ``columns``, or else the whole fit."""

    topic: str
    message: str
    category: type[HDScoreWarning] = InferenceWarning
    columns: frozenset[int] | None = None

    def concerns(self, columns: Iterable[int]) -> bool:
        """Whether it bears on an answer about the ``columns``."""
        return self.columns is None or not self.columns.isdisjoint(columns)


@dataclass
class Log:
    """What has gone wrong in one fit so far, and what the user has been told of it.

    A message is given once: as a warning or, if the user's filters hide that, in the report. One
    about particular coefficients is given only when a question is asked about one of them.
    ``names`` are those of the coefficients, and ``reasons`` says why some are not estimable.
    """

    names: list[str]
    reasons: dict[int, str] = field(default_factory=dict)
    converged: bool = True
    quiet: bool = False  # messages are kept, but not warned of
    cautions: dict[str, Caution] = field(default_factory=dict)  # by their messages
    asked: set[int] = field(default_factory=set)
    shown: dict[Caution, bool] = field(default_factory=dict)  # each warning, and whether it showed

    def caution(self, caution: Caution) -> None:
        """Keep a message for reports, and warn of it if it bears on what was asked."""
        self.cautions[caution.message] = caution
        if caution.concerns(self.asked):
            self._warn(caution)

    def rule_out(self, reasons: dict[int, str]) -> None:
        """Mark columns as not estimable."""
        new = {k: reason for k, reason in reasons.items() if k not in self.reasons}
        self.reasons |= new
        for caution in self.not_estimable(k for k in new if k in self.asked):
            self._warn(caution)

    def ask(self, columns: Iterable[int]) -> None:
        """Take note of a question about some columns, and warn of what is known of them."""
        self.asked.update(new := [k for k in columns if k not in self.asked])
        for caution in [*self.cautions.values(), *self.not_estimable(new)]:
            if caution.concerns(new):
                self._warn(caution)

    def by_gravity(self) -> list[Caution]:
        """The messages that may cast doubt on results, the gravest first."""
        return sorted(self.cautions.values(), key=lambda caution: _GRAVITY.index(caution.category))

    def not_estimable(self, columns: Iterable[int], most: int = _MOST_REASONS) -> list[Caution]:
        """A message for each of the first few reasons for which these columns are ruled out."""
        by_reason = defaultdict(list)
        for column in columns:
            if column in self.reasons:
                by_reason[self.reasons[column]].append(column)
        groups = list(by_reason.items())
        if len(groups) > most:
            rest = [column for _, group in groups[most - 1 :] for column in group]
            groups[most - 1 :] = [("The reasons differ, and diagnostics() gives them.", rest)]
        return [
            Caution(
                NOT_ESTIMABLE,
                f"Not estimable: {listing([self.names[k] for k in group])}. {reason}",
                DataWarning,
                frozenset(group),
            )
            for reason, group in groups
        ]

    def unfinished(self, columns: list[int], at_null: bool = False, what: str = "") -> None:
        """Report projections, or fits under the null, of columns or of ``what`` else."""
        self.converged = False
        what = what or listing([self.names[k] for k in columns])
        step = (
            "The fit under the null hypothesis, or the projection on the other columns,"
            if at_null
            else "The projection on the other columns"
        )
        message = (
            f"{step} did not converge for {what}, so these p-values may be wrong. Raise lam_w, or "
            "remove columns that are almost perfectly correlated with the tested ones."
        )
        self.about(columns, Caution("no convergence", message, ConvergenceWarning))

    def about(self, columns: list[int], caution: Caution) -> None:
        """Warn of something in the answer about these columns, which other answers are spared."""
        self.cautions[caution.message] = caution = caution._replace(columns=frozenset(columns))
        self._warn(caution)

    def _warn(self, caution: Caution) -> None:
        if not self.quiet and caution not in self.shown:
            self.shown[caution] = warn(caution.message, caution.category)
