"""A family: the mathematics of one loss, and three records that describe it.

:class:`Capabilities` says what the family accepts, and ``analysis/support.py`` checks every request
against it. :class:`FitRules` says how a fit should treat the loss, and :class:`Description` what a
report calls it.

Every family lists its members in one order: the records of what it accepts and how it is fitted,
the row-wise functions, the other mathematics, and last its checks and its description. Throughout
this folder, y is the response and η, or ``eta``, is the linear predictor.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import expit

from hdscore import constants
from hdscore.exceptions import OptionError
from hdscore.families import simulation
from hdscore.families.dispersion import AtLeastOne, Dispersion, NoLikelihood
from hdscore.families.error_distributions import (
    Bernoulli,
    ErrorDistribution,
    PoissonCounts,
    Resampled,
)
from hdscore.families.loss import Concerns, Curved, Loss, Point, RowLoss, Rows, Sample, Straight
from hdscore.families.simulation import Simulator
from hdscore.numerics.arrays import Array, Index
from hdscore.numerics.columns import Columns

_ROW_WISE = ("loss", "gradient", "hessian")
SANDWICHES = ("HC0", "HC1", "HC2", "HC3", "cluster")
WITHOUT_LEVERAGES = ("nonrobust", "HC0", "HC1", "cluster")
KEYWORDS = ("offset", "freq_weights", "var_weights", "groups")
_DERIVATIVE_TOLERANCE = 1e-2  # the relative gap from a central difference that is put up with


@dataclass(frozen=True)
class Capabilities:
    """What a family accepts. The defaults suit any loss that is a sum over rows."""

    response: Literal["numeric", "binary", "survival", "classes", "ordered"] = "numeric"
    row_wise: bool = True  # the loss is a sum over rows
    has_intercept: bool = True  # if not, the loss itself ignores a shift of the predictor
    keywords: tuple[str, ...] = KEYWORDS  # those of the model, such as weights and strata
    cov_types: tuple[str, ...] = ("nonrobust", *SANDWICHES)
    cov_limit: str = "its loss is not a likelihood"  # why the other types do not apply
    robust_by_default: bool = False
    weights_need_sandwich: bool = False  # a weight multiplies a row's loss, and is no precision
    classical_tails: Literal["auto", "normal"] = "normal"  # those that match other software
    absorbing: Literal["numbers", "counts"] | None = None  # a level of zero counts says nothing
    instead_of_absorbing: str = "Write the factor as C(name) before the bar."
    matched: bool = False  # the strata are sets of rows that make one term of the loss together
    random: bool = False  # the formula may have random intercepts
    cause: Any = None  # the status of interest, where risks compete
    glmnet: Literal["gaussian", "binomial"] | None = None  # the same family in python-glmnet
    without_means: str = ""  # why a question about the mean has no answer, after its name
    linear_scores: bool = True  # a weighted regression describes the fit, as in any GLM


class Firth(NamedTuple):
    """The refits that take Firth's correction, if the loss has one."""

    selected: bool = False  # after a selection
    selected_and_separated: bool = True
    separated: bool = True  # a classical fit; without it, that fit equals other software's


NEVER = Firth(False, False, False)


@dataclass(frozen=True)
class FitRules:
    """How a fit should treat a loss on one sample.

    The two thresholds are in rows a column. From ``exact_projection_from`` on, the exact projection
    widens intervals by 5% at most. From ``classical_from`` on, a fit of every column gives sound
    variances; None stands for the other threshold.
    """

    separable: bool = False  # the loss can fall for ever along a direction
    firth: Firth = Firth()
    exact_projection_from: int = field(default_factory=lambda: constants.ROWS_PER_COLUMN)
    classical_from: int | None = None
    incidental_bias: bool = True  # a separable loss overstates effects beside many others
    # The loss spreads η out as the fit improves, so fitted columns take nothing from the residuals
    finds_scale: bool = False
    # The expected number of noise columns that may join a refit after the lasso
    late_entries: float = field(default_factory=lambda: constants.CHANCE_LATE)
    fold_labels: Array | None = None  # classes that cross-validation spreads over its folds
    # Picks from some columns of a design those that alone separate the outcomes
    separating: Callable[[Columns, Index], Index] = lambda X, columns: columns[:0]

    @property
    def rows_for_classical(self) -> int:
        """The rows a column from which a fit of every column gives sound variances."""
        return self.exact_projection_from if self.classical_from is None else self.classical_from

    @property
    def overfits(self) -> bool:
        """Whether effects with few rows each bias the others' estimates and variances."""
        return self.separable and self.incidental_bias and self.rows_for_classical > 1

    def reduces_bias(self, selected: bool, separated: bool) -> bool:
        """Whether a refit takes Firth's correction."""
        if selected:
            return self.firth.selected_and_separated if separated else self.firth.selected
        return separated and self.firth.separated


class Description(NamedTuple):
    """What reports say of a fitted family."""

    label: str  # the name with any options, for a summary
    title: str  # the model, as a paper's methods would name it
    ratio: str | None = None  # what exp(coefficient) is called
    facts: tuple[tuple[str, str], ...] = ()  # more lines for the head of a summary
    variances: tuple[tuple[str, float], ...] = ()  # of any random intercepts, by their factor


class Refit(NamedTuple):
    """The fit behind some residuals. Its corrections have the strength ``share``, from 0 to 1."""

    share: float
    leverages: Array  # of each row, times that share
    size: int  # the number of fitted columns
    columns: Callable[[], Array]  # gives those columns as a dense matrix

    def left(self, sample: Sample) -> Array:
        """The share of an observation's variance that its residual keeps."""
        return np.maximum(1 - self.leverages / sample.counts, constants.LEAST_RESIDUAL_SHARE)


class Family:
    """A convex loss in the linear predictor.

    To add one, subclass this, set ``name``, write :meth:`loss`, :meth:`gradient` and
    :meth:`hessian` for arrays of rows, and pass it to :func:`hdscore.families.register`.
    Inference uses the sandwich variance unless ``likelihood`` is set.

    A subclass of a built-in family may override those three methods too, and is then fitted by
    them. Only a family whose loss is not a sum over rows, such as ``Cox``, refuses that.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> import numpy as np
    >>> class LogCosh(hdscore.families.Family):
    ...     name = "logcosh"
    ...     def loss(self, y, eta):
    ...         return np.logaddexp(eta - y, y - eta)
    ...     def gradient(self, y, eta):
    ...         return np.tanh(eta - y)
    ...     def hessian(self, y, eta):
    ...         return 1 - np.tanh(eta - y) ** 2
    >>> hdscore.glm("y ~ .", data, LogCosh).test("x1").pvalue < 0.05
    True
    """

    #: The name in the registry and in summaries.
    name = "custom"
    #: Whether the loss is a negative log-likelihood, so that its Hessian is a variance.
    likelihood = False

    # The rest serves the built-in families and is not a stable interface.
    capabilities = Capabilities()
    class_count = 0  # the number of classes that have a linear predictor each

    # What a built-in family derives from the form of its loss, and a subclass with another cannot
    _shortcuts: tuple[str, ...] = (
        "bind",
        "start",
        "path",
        "error_distribution",
        "_model_distribution",
        "dispersion",
        "simulator",
    )
    _rewritten: tuple[str, ...] = ()  # the row-wise functions that replace a built-in family's

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        base: Any = next(c for c in cls.__mro__ if c.__module__.startswith(f"{__package__}."))
        if base is not Family:
            cls._rewritten = tuple(k for k in _ROW_WISE if getattr(cls, k) is not getattr(base, k))
        if cls._rewritten:
            _forget_shortcuts(cls, base)

    def fit_rules(self, sample: Sample) -> FitRules:
        """How a fit should treat the loss on this sample."""
        return FitRules()

    def loss(self, y: Array, eta: Array) -> Array:
        """The loss of each row.

        Parameters
        ----------
        y, eta : ndarray
            The response and the linear predictor of each row.

        Returns
        -------
        ndarray
            One value for each row.
        """
        raise self._lacks("loss")

    def gradient(self, y: Array, eta: Array) -> Array:
        """The first derivative of each row's loss in ``eta``.

        Parameters
        ----------
        y, eta : ndarray
            The response and the linear predictor of each row.

        Returns
        -------
        ndarray
            One value for each row.
        """
        raise self._lacks("gradient")

    def hessian(self, y: Array, eta: Array) -> Array:
        """The second derivative of each row's loss in ``eta``; never negative.

        Parameters
        ----------
        y, eta : ndarray
            The response and the linear predictor of each row.

        Returns
        -------
        ndarray
            One value for each row.
        """
        raise self._lacks("hessian")

    def mean(self, eta: Array) -> Array:
        """The prediction at ``eta``; it must increase with ``eta``.

        Parameters
        ----------
        eta : ndarray
            The linear predictor of each row.

        Returns
        -------
        ndarray
            One value for each row.
        """
        return eta

    def start(self, sample: Sample) -> float:
        """A first guess at the intercept, from a ladder of candidates."""
        candidates = np.append(np.quantile(sample.y - sample.offset, [0.25, 0.5, 0.75]), 0.0)
        with np.errstate(all="ignore"):
            values = [sample.weights @ self.loss(sample.y, sample.offset + c) for c in candidates]
        return float(candidates[np.argmin(np.nan_to_num(values, nan=np.inf))])

    def bind(self, sample: Sample) -> Loss:
        """The loss on a sample."""
        return RowLoss(self, sample)

    def adapted(self, classes: Sequence[Any], factors: Sequence[str], robust: bool) -> Family:
        """The family for a response's labels, factors of random intercepts, and a sandwich."""
        return self

    def watched(self, progress: bool | None) -> Family:
        """The family that shows its progress as asked, if its :attr:`nuisance` can take long."""
        return self

    @property
    def nuisance(self) -> float | None:
        """The present value of a parameter that is estimated beside the coefficients, if any."""
        return None

    def updated(self, sample: Sample, eta: Array, refit: Refit | None) -> Family:
        """The family with its :attr:`nuisance` estimated at ``eta``.

        ``eta`` is that of a ``refit``, or else of a penalised fit.
        """
        return self

    def dispersion(self, scale: float | None) -> Dispersion:
        """What is known of the scores' variance, given the user's ``scale``."""
        if scale is not None:
            raise OptionError(
                f"scale= is the error variance of a linear model; the {self.name} family has "
                "none. Leave it out, and use a robust cov_type for overdispersion."
            )
        if not self.likelihood:
            return NoLikelihood()
        return AtLeastOne() if self.capabilities.row_wise else Dispersion()

    def path(self, loss: Loss, point: Point) -> Straight:
        """How a score is taken from ``point`` to a null value."""
        return Curved(loss, point) if self.likelihood else Straight(loss, point)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        """The model's distribution of the residuals if it is trusted, else a resampled one."""
        exact = self._model_distribution(sample, robust)
        if exact is not None and (not robust or exact.certain()):
            return exact
        return Resampled(sample, robust, fitted, exact)

    def _model_distribution(self, sample: Sample, robust: bool) -> ErrorDistribution | None:
        """A canonical likelihood is known by its variance function."""
        if not self.likelihood:
            return None
        eta = np.linspace(-2, 2, 5)
        variances = self.hessian(np.resize(sample.y, 5), eta)
        if np.allclose(variances, np.exp(eta)):
            return PoissonCounts(sample, robust)
        if np.allclose(variances, expit(eta) * expit(-eta)):
            return Bernoulli(sample, robust)
        return None

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        """New responses from the fit ``eta``, of the kind that the mean suggests.

        ``df`` is the fit's residual degrees of freedom.
        """
        means = self.mean(eta + sample.offset)
        probe = np.linspace(-2, 2, 5)
        if np.allclose(self.mean(probe), probe):
            return simulation.additive(sample, means, df, precise=not robust)
        if np.allclose(self.mean(probe), np.exp(probe)) and sample.y.min() >= 0:
            return simulation.counts(sample, means, df)
        if min(sample.y.min(), means.min()) >= 0 and max(sample.y.max(), means.max()) <= 1:
            return simulation.shares(sample, means, df)
        raise OptionError(
            f"Responses cannot be simulated for the {self.name} family: its mean is not eta, "
            "exp(eta) or a probability. Define mean(eta) so, or write your own simulation."
        )

    def check(self, sample: Sample, response: str) -> None:
        """Refuse a sample that the family cannot model."""

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        """Reasons to doubt a fit."""
        return {}

    def describe(self, sample: Sample) -> Description:
        """What reports say of the family, as fitted to this sample."""
        return Description(self.name, f"a model with the loss {self.name!r}")

    def _lacks(self, method: str) -> OptionError:
        return OptionError(
            f"Family {self.name!r} has no {method}(y, eta). "
            "Define loss, gradient and hessian in the subclass."
        )

    def __repr__(self) -> str:
        return f"<hdscore family {self.name!r}>"


def _forget_shortcuts(cls: Any, base: Any) -> None:
    """Make a subclass with another loss give up what rested on that of its built-in ``base``."""

    def fit_rules(self: Family, sample: Sample) -> FitRules:
        rules = base.fit_rules(self, sample)
        return replace(rules, firth=rules.firth._replace(selected=False), classical_from=None)

    def describe(self: Family, sample: Sample) -> Description:
        title = Family.describe(self, sample).title
        return base.describe(self, sample)._replace(title=title, ratio=None)

    general = {name: getattr(Family, name) for name in cls._shortcuts}
    general |= {"fit_rules": fit_rules, "describe": describe}
    general["capabilities"] = replace(base.capabilities, absorbing=None, glmnet=None)
    users = [c for c in cls.__mro__ if c not in base.__mro__]
    for name, value in general.items():
        if not any(name in vars(c) for c in users):
            setattr(cls, name, value)


def check_rewritten(family: Family, sample: Sample) -> None:
    """Refuse a subclass whose row-wise functions cannot be used, or belong to two losses."""
    if not family._rewritten:
        return
    what = f"Family {family.name!r} overrides {' and '.join(family._rewritten)}"
    if not family.capabilities.row_wise:
        raise OptionError(
            f"{what}, but the loss of its base class is not a sum over rows. Subclass "
            "hdscore.families.Family instead."
        )
    y, step = sample.y, 1e-5
    eta = sample.offset + family.start(sample) + 0.1 * np.cos(np.arange(len(y)))
    for value, slope in zip(_ROW_WISE, _ROW_WISE[1:], strict=False):
        if slope not in family._rewritten and value in family._rewritten:
            above, below = (getattr(family, value)(y, eta + h) for h in (step, -step))
            given = getattr(family, slope)(y, eta)
            gap = np.abs((above - below) / (2 * step) - given).sum()
            if gap > _DERIVATIVE_TOLERANCE * np.abs(given).sum():
                raise OptionError(
                    f"{what}, but the {slope} that it inherits is not the derivative of its "
                    f"{value}. Define loss, gradient and hessian together."
                )


def highest_predictor(family: Family, fitted: Array) -> float:
    """How far η may be extrapolated beyond its ``fitted`` values.

    Only a mean that grows exponentially needs a limit.
    """
    exponential = family.mean(np.array([20.0]))[0] > 1e6
    return float(fitted.max() + constants.LONGEST_EXTRAPOLATION) if exponential else np.inf
