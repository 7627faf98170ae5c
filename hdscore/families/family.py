"""What a family declares, and the loss that follows from three row-wise functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
ROBUST = ("HC0", "HC1", "HC2", "HC3", "cluster")


class GlmnetForm(NamedTuple):
    """A sample as python-glmnet takes it. ``start`` is the part of the intercept in the offset."""

    estimator: str
    rows: Index
    y: Array
    weights: Array
    start: float


class Refit(NamedTuple):
    """The fit behind some residuals. Its corrections have the strength ``share``, from 0 to 1."""

    share: float
    leverages: Array  # of each row, times that share
    size: int
    columns: Callable[[], Array]

    def left(self, sample: Sample) -> Array:
        """The share of an observation's variance that its residual keeps."""
        return np.maximum(1 - self.leverages / sample.counts, constants.LEAST_RESIDUAL_SHARE)


class Family:
    """A convex loss in the linear predictor.

    To add one, subclass this, set ``name``, write :meth:`loss`, :meth:`gradient` and
    :meth:`hessian` for arrays of rows, and pass it to :func:`hdscore.families.register`.
    Inference uses the sandwich variance unless ``likelihood`` is set.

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

    # The rest serves the built-in families and is not a stable interface. Only this package
    # reads these properties; the other layers call the methods that follow from them.
    response: Literal["numeric", "binary", "survival", "classes"] = "numeric"
    _title = ""  # the model, as a paper's methods would name it
    row_wise = True  # the loss is a sum over rows
    has_intercept = True
    separable = False  # the loss can fall for ever along a direction
    firth = False  # refits are bias-reduced even without separation
    keeps_limit = False  # a separated classical fit is not, so that it equals other software's
    robust_by_default = False
    cov_types: tuple[str, ...] = ("nonrobust", *ROBUST)
    cov_limit = ""  # why the other covariance types do not apply
    keywords: tuple[str, ...] = ("offset", "freq_weights", "var_weights", "groups")
    absorbing: Literal["numbers", "counts"] | None = None  # a level of zero counts says nothing
    instead_of_absorbing = "Write the factor as C(name) before the bar."
    ratio: str | None = None  # what exp(coefficient) is called

    # What a built-in family derives from the form of its loss, and a subclass with another cannot
    _shortcuts: tuple[str, ...] = (
        *(
            "bind",
            "start",
            "path",
            "error_distribution",
            "_model_distribution",
            "dispersion",
            "simulator",
            "classical_from",
        ),
        *("for_glmnet", "absorbing", "firth", "ratio", "_title"),
    )
    _rewritten: tuple[str, ...] = ()  # the row-wise functions that replace a built-in family's

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        base: Any = next(c for c in cls.__mro__ if c.__module__.startswith(f"{__package__}."))
        if base is not Family:
            cls._rewritten = tuple(k for k in _ROW_WISE if getattr(cls, k) is not getattr(base, k))
        own = [c for c in cls.__mro__ if c not in base.__mro__]
        for name in cls._shortcuts if cls._rewritten else ():
            if not any(name in vars(c) for c in own):
                setattr(cls, name, getattr(Family, name))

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

    def nuisance(self) -> float | None:
        """The present value of a parameter of its own that is to be estimated, if it has one."""
        return None

    def updated(self, sample: Sample, eta: Array, refit: Refit | None) -> Family:
        """The family with that parameter estimated at ``eta``: a penalised fit, or a ``refit``."""
        return self

    def with_covariance(self, sample: Sample, robust: bool) -> Family:
        """The family as a sandwich needs it, or as the model's variance does."""
        return self

    def with_factors(self, names: Sequence[str]) -> Family:
        """The family for random intercepts of these factors, if it has any."""
        return self

    def variances(self) -> dict[str, float]:
        """Those of any random intercepts, by their factor."""
        return {}

    def with_classes(self, labels: Sequence[Any]) -> Family:
        """The family for a response whose classes have these labels, if it has any."""
        return self

    def class_count(self) -> int:
        """The number of classes that have a linear predictor each, or 0."""
        return 0

    def sets(self, sample: Sample) -> Index | None:
        """The codes of any sets of rows that make one term of the loss together."""
        return None

    def check(self, sample: Sample, response: str) -> None:
        """Refuse a sample that the family cannot model."""

    def check_rewritten(self, sample: Sample) -> None:
        """Refuse a subclass whose row-wise functions cannot be used, or belong to two losses."""
        if not self._rewritten:
            return
        what = f"Family {self.name!r} overrides {' and '.join(self._rewritten)}"
        if not self.row_wise:
            raise OptionError(
                f"{what}, but the loss of its base class is not a sum over rows. Subclass "
                "hdscore.families.Family instead."
            )
        y, step = sample.y, 1e-5
        eta = sample.offset + self.start(sample) + 0.1 * np.cos(np.arange(len(y)))
        for value, slope in zip(_ROW_WISE, _ROW_WISE[1:], strict=False):
            if slope not in self._rewritten and value in self._rewritten:
                above, below = (getattr(self, value)(y, eta + h) for h in (step, -step))
                given = getattr(self, slope)(y, eta)
                if np.abs((above - below) / (2 * step) - given).sum() > 1e-2 * np.abs(given).sum():
                    raise OptionError(
                        f"{what}, but the {slope} that it inherits is not the derivative of its "
                        f"{value}. Define loss, gradient and hessian together."
                    )

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        """Reasons to doubt a fit."""
        return {}

    def fold_labels(self, sample: Sample) -> Array | None:
        """Classes that cross-validation spreads evenly over its folds."""
        return None

    def residuals(self, sample: Sample, point: Point) -> Array:
        """The response less its prediction."""
        return sample.y - self.mean(point.eta + sample.offset)

    def reading(self) -> dict[str, Any]:
        """How the design is read for this family."""
        refusal = (
            f"The {self.name} family cannot absorb effects: with few rows a level they would bias "
            f"the other estimates. {self.instead_of_absorbing}"
        )
        return {
            "response": self.response,
            "drop_intercept": not self.has_intercept,
            "absorbing": self.absorbing or OptionError(refusal),
        }

    def absorbs(self) -> bool:
        """Whether effects can be absorbed."""
        return self.absorbing is not None

    def centres(self, intercept: bool) -> bool:
        """Whether columns may be centred: an intercept, or the loss itself, absorbs a shift."""
        return intercept or not self.has_intercept

    def permit(self, keyword: str) -> None:
        """Refuse a keyword of the model that does not apply."""
        if ("var_weights" if keyword == "sampling_weights" else keyword) not in self.keywords:
            raise OptionError(
                f"{keyword} does not apply to the {self.name} family, which takes "
                f"{', '.join(self.keywords)}. Leave it out."
            )

    def default_cov_type(self, sandwich: str) -> str:
        """The covariance for independent rows, given the sandwich that the method prefers."""
        if self.likelihood and not self.robust_by_default:
            return "nonrobust"
        return sandwich if sandwich in self.cov_types else "HC0"

    def permit_cov_type(self, cov_type: str) -> None:
        """Refuse a covariance that does not apply."""
        usable = [name for name in self.cov_types if self.likelihood or name != "nonrobust"]
        usable += ["HAC", "hac-groupsum"] * ("cluster" in usable)
        if cov_type not in usable:
            reason = self.cov_limit or "its loss is not a likelihood"
            raise OptionError(
                f"cov_type={cov_type!r} does not apply to the {self.name} family: {reason}. "
                f"Use one of {', '.join(map(repr, usable))}."
            )

    def permit_means(self, what: str) -> None:
        """Refuse a question about the mean of the response, if the model has none."""
        if not (self.row_wise and self.has_intercept):
            raise OptionError(
                f"{what} is about the mean of the response, which the {self.name} model does not "
                "give. Use ols, logit or poisson: for one class against the others, say, or for an "
                "event by a fixed time."
            )

    def permit_score_projection(self) -> None:
        """Refuse (2.8) unless the rows' squared scores estimate the Hessian."""
        if not (self.likelihood and self.row_wise):
            raise OptionError(
                "projection='score' (2.8) needs a log-likelihood that is a sum over rows, which "
                f"the {self.name} loss is not. Use 'auto', 'lasso' or 'dantzig'."
            )

    def exact_projection_from(self) -> int:
        """The rows a column from which the exact projection widens intervals by 5% at most."""
        return constants.ROWS_PER_COLUMN if self.row_wise else constants.CLASSICAL_FROM

    def classical_from(self, sample: Sample) -> int:
        """The rows a column from which a fit of every column gives sound variances."""
        return self.exact_projection_from()

    def overfits(self, sample: Sample) -> bool:
        """Whether effects with few rows each bias the others' estimates and variances."""
        return self.separable and self.classical_from(sample) > 1

    def classical_tails(self) -> Literal["auto", "normal"]:
        """The tails at ``lam=0, lam_w=0``: those under which the answer is other software's."""
        return "normal"

    def late_entries(self) -> float:
        """The expected number of noise columns that may join a refit after the lasso."""
        return constants.CHANCE_LATE

    def dispersion(self, scale: float | None) -> Dispersion:
        """What is known of the scores' variance, given the user's ``scale``."""
        if scale is not None:
            raise OptionError(
                f"scale= is the error variance of a linear model; the {self.name} family has "
                "none. Leave it out, and use a robust cov_type for overdispersion."
            )
        if not self.likelihood:
            return NoLikelihood()
        return AtLeastOne() if self.row_wise else Dispersion()

    def path(self, loss: Loss, point: Point) -> Straight:
        """How a score is taken from ``point`` to a null value."""
        return Curved(loss, point) if self.likelihood else Straight(loss, point)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        """The model's own distribution of the residuals if it is trusted, else a resampled one."""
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
        """New responses at a fit that leaves ``df``, of the kind that the mean suggests."""
        means, probe = self.mean(eta + sample.offset), np.linspace(-2, 2, 5)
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

    def diverging(self, columns: Index, step: Array) -> Index:
        """The columns that run to infinity, given a Newton step that fails to shrink."""
        sizes = np.abs(step)
        return columns[sizes > 1e-3 * sizes.max()] if self.separable else columns[:0]

    def reduces_bias(self, selected: bool, separated: bool) -> bool:
        """Whether a refit takes Firth's correction, if the loss has one."""
        return separated or self.firth if selected else separated and not self.keeps_limit

    def separating(self, sample: Sample, X: Columns, columns: Index) -> Index:
        """Those of the columns that alone separate the outcomes."""
        return columns[:0]

    def for_glmnet(self, sample: Sample, intercept: bool) -> GlmnetForm:
        """The sample as python-glmnet takes it, or an error that says why it cannot."""
        raise OptionError(
            f"python-glmnet has the gaussian and binomial families, not {self.name}. "
            "Use solver='native'."
        )

    def ratios(self, coefficients: Array) -> dict[str, Array]:
        """Coefficients as ratios, by the ratio's name; empty if the family has none."""
        with np.errstate(over="ignore"):
            return {self.ratio: np.exp(coefficients)} if self.ratio else {}

    def describe(self) -> str:
        """The name with any options, for a summary."""
        return self.name

    def in_words(self) -> str:
        """The model, for a methods paragraph."""
        return self._title or f"a model with the loss {self.name!r}"

    def facts(self, sample: Sample) -> list[tuple[str, str]]:
        """More lines for the head of a summary."""
        return []

    def _lacks(self, method: str) -> OptionError:
        return OptionError(
            f"Family {self.name!r} has no {method}(y, eta). "
            "Define loss, gradient and hessian in the subclass."
        )

    def __repr__(self) -> str:
        return f"<hdscore family {self.name!r}>"
