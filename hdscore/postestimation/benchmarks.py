"""The confounders that a sensitivity analysis considers, and their measure in the controls.

A benchmark is a control, or a group of them, that an unmeasured confounder is compared with. It
stands for all the columns that are made from it and were adjusted for.
"""

from __future__ import annotations

import reprlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from hdscore.analysis.variables import VariableMap
from hdscore.arguments import check_probability, is_number
from hdscore.exceptions import DataError, OptionError, UnknownNameError
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.basis import SPANNED, Basis
from hdscore.numerics.columns import Columns
from hdscore.numerics.hessians import Hessian
from hdscore.postestimation.confounders import Scale

_INVOLVED = 1e-5  # a smaller coefficient in an exact relation is rounding error


class Request(NamedTuple):
    """The arguments of ``sensitivity()``. ``groups`` has the names behind each benchmark."""

    groups: dict[str, list[Any]]
    multiples: list[tuple[float, float]]
    strengths: list[tuple[float, float]]
    value: float | None
    alpha: float

    @classmethod
    def of(
        cls, benchmark: Any, kd: Any, ky: Any, strength: Any, value: Any, alpha: Any, ratio: bool
    ) -> Request:
        """Check them, for a ``ratio`` or for a difference."""
        if not (value is None or is_number(value)):
            raise OptionError(f"value={value!r} is not valid. Pass one finite number.")
        first = _multiples("kd", kd)
        second = first if ky is None else _multiples("ky", ky)
        if len(first) != len(second) and 1 not in (len(first), len(second)):
            raise OptionError("kd and ky differ in length. Pass as many of each, or one for all.")
        multiples = list(
            zip(*(k.tolist() for k in np.broadcast_arrays(first, second)), strict=True)
        )
        groups, strengths = _groups(benchmark), _strengths(strength, ratio)
        if multiples != [(1, 1)] and ratio:
            raise OptionError(
                "kd and ky multiply shares of variance, and a ratio is judged by risk ratios. Pass "
                "those, as in strength=(2, 3)."
            )
        if multiples != [(1, 1)] and strengths and not groups:
            raise OptionError("kd and ky multiply a benchmark. Name one, or leave strength out.")
        level = check_probability("alpha", alpha)
        return cls(groups, list(dict.fromkeys(multiples)), strengths, value, level)

    @property
    def wants_strongest(self) -> bool:
        """Whether the user has named no confounder, so that the strongest control is to serve."""
        return not (self.groups or self.strengths)


Reader = Callable[[bool], Request]  # checks the user's arguments, for a ratio or not


def _numbers(given: Any) -> Array | None:
    """None unless it is a finite number, or a regular nest of them."""
    try:
        values = np.array(given, object)
    except ValueError:
        return None
    return values.astype(float) if values.size and all(map(is_number, values.flat)) else None


def _multiples(name: str, given: Any) -> Array:
    if (values := _numbers(given)) is None or values.ndim > 1 or values.min() <= 0:
        raise OptionError(f"{name}={given!r} is not valid. Pass a positive number, or a list.")
    return np.atleast_1d(values)


def _strengths(given: Any, ratio: bool) -> list[tuple[float, float]]:
    if given is None:
        return []
    values = _numbers(given)
    if values is not None and values.shape[-1:] in ((), (2,)) and values.ndim <= 2:
        pairs = np.atleast_2d(values * np.ones(2))
        if pairs.min() >= 1 if ratio else 0 <= pairs.min() <= pairs.max() <= 1 > pairs[:, 0].max():
            return list(dict.fromkeys(map(tuple, pairs.tolist())))
    kind = "shares of variance from 0 to below 1, such as (0.05, 0.1)"
    if ratio:
        kind = "risk ratios of at least 1, such as (2, 3)"
    raise OptionError(
        f"strength={given!r} is not valid. Pass the {kind}, for the treatment and for the outcome; "
        "or one number for both, or a list of pairs."
    )


def _groups(benchmark: Any) -> dict[str, list[Any]]:
    def names(given: Any) -> list[Any]:
        found = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
        if not found or not all(isinstance(k, str | int) and k is not True for k in found):
            raise OptionError(
                f"benchmark={reprlib.repr(benchmark)} is not valid. Pass the name of a control, a "
                "list of them, or a dict that gives groups of them a label."
            )
        return found

    if benchmark is None:
        return {}
    if isinstance(benchmark, Mapping) and benchmark:
        return {str(label): names(given) for label, given in benchmark.items()}
    if isinstance(benchmark, list | tuple) and benchmark:
        return {" + ".join(map(str, names(given))): names(given) for given in benchmark}
    return {str(name): [name] for name in names(benchmark)}


# From names to columns


def columns_named(model: VariableMap, label: str, names: list[Any], barred: Mask) -> Index:
    """The columns of the user's ``model`` for some variables, terms or patterns.

    The ``barred`` ones are made from the treatment, and never count.
    """
    panel, found = model.design.panel, np.zeros(len(barred), bool)
    for name in map(str, names):
        if (made := model.made_from({name})).any():
            found |= made
        elif panel is not None and name in panel.names:
            raise OptionError(
                f"The benchmark {name!r} is absorbed, so its effects are not measured. Choose a "
                "control from before the bar, or pass strength=."
            )
        else:
            try:
                found[model.columns_of(model.resolve(name))] = True
            except UnknownNameError as unknown:
                raise UnknownNameError(f"A benchmark is one of the controls. {unknown}") from None
    if not (found := found & ~barred & ~model.scaling.intercepts).any():
        raise OptionError(
            f"The benchmark {label!r} is no control, but the treatment, a column made from it or "
            "the intercept. Name one of the other variables."
        )
    return np.flatnonzero(found)


def counted(variables: VariableMap, columns: Index, held: Index) -> Index:
    """Those of a benchmark's columns that were ``held``; if none was, its simplest ones."""
    if len(kept := np.intersect1d(columns, held)):
        return kept
    orders = np.array([len(variables.variables_of(k)) for k in columns.tolist()])
    return columns[orders == orders.min()]


def selection_note(label: str, columns: Index, held: Index) -> Iterator[str]:
    """What to know of a benchmark that the selection did not keep, or kept in part."""
    if not (kept := len(np.intersect1d(columns, held))):
        yield (
            f"The selection did not keep {label!r}, as it adds little to the other controls. It "
            "was measured beside them, and a confounder as weak as that is no severe check."
        )
    elif kept < len(columns):
        yield (
            f"The benchmark {label!r} stands for the {kept:,} of its {len(columns):,} columns that "
            "the selection kept."
        )


def check_room(label: str, added: int, df: float) -> None:
    """Refuse a benchmark whose unselected columns would fit a large share of anything."""
    if added > max(df / 2, 1):
        raise OptionError(
            f"The selection kept none of the {added:,} columns of the benchmark {label!r}, and the "
            "rows are too few to measure them all. Name fewer, or leave benchmark out."
        )


def explained(label: str) -> DataError:
    """The error for a benchmark that has nothing of its own."""
    return DataError(
        f"The benchmark {label!r} is constant, or the other controls or the absorbed effects "
        "explain it exactly, so it has no strength of its own. Group it with those, or name "
        "another."
    )


def by_variable(variables: VariableMap, columns: Index) -> dict[str, Index]:
    """Some columns, under the name of each variable that they are made from."""
    found = defaultdict(list)
    for column in columns.tolist():
        for name in variables.variables_of(column):
            found[name].append(column)
    return {name: np.array(found[name]) for name in sorted(found)}


class Regression:
    """The weighted least squares of two ``vectors``, treatment and outcome, on some columns."""

    def __init__(self, X: Columns, columns: Index, weights: Hessian, vectors: Array) -> None:
        self.X = X
        self.basis = basis = Basis.of(X, columns, weights, SPANNED)
        self.residuals, self.coordinates = vectors, np.empty((0, 2))
        self.relations = np.zeros((len(basis.index), len(basis.aliased)))
        if len(basis.index):
            self.residuals = basis.residuals(X, weights, vectors)
            self.coordinates = basis.root.T @ X.slopes(basis.index, weights @ vectors)
            if len(basis.aliased):
                self.relations = basis.dependence(X, weights)
        self.products = weights.gram(self.residuals)

    def shares(self, group: Index) -> Array | None:
        """The partial R² of some columns with the treatment, and with the outcome given that.

        None if the other columns span them.
        """
        if not (parts := self._directions(group).T @ self.coordinates).size:
            return None
        return 1 - unexplained(self.products) / unexplained(self.products + parts.T @ parts)

    def without(self, group: Index) -> Array:
        """The residuals if those columns are left out."""
        directions = self._directions(group)
        slopes = self.basis.root @ directions @ (directions.T @ self.coordinates)
        return self.residuals + self.X.dot(self.basis.index, slopes)

    def _directions(self, group: Index) -> Array:
        """Orthonormal ones, in the basis's coordinates, that only these columns span."""
        inside = np.isin(self.basis.index, group)
        directions = self.basis.root[inside].T
        relations = self.relations[inside][:, ~np.isin(self.basis.aliased, group)]
        if np.any(involved := np.abs(relations) > _INVOLVED):  # those others take their place
            directions = directions @ null_space((relations * involved).T, 1e-7)
        return np.linalg.qr(directions)[0] if directions.size else directions

    def ranked(self, groups: dict[str, Index]) -> list[str]:
        """The groups that are not spanned, from the one whose like could cause the most bias."""
        found = {name: self.shares(group) for name, group in groups.items()}
        sizes = {name: severity(shares) for name, shares in found.items() if shares is not None}
        return sorted(sizes, key=lambda name: -sizes[name])


def unexplained(products: Array) -> Array:
    """From the products of two residuals: the first's sum of squares, and the second's given it."""
    (first, both), (_, second) = products
    return np.array([first, second - both**2 / first])


def severity(shares: Array) -> float:
    """A number that rises with the bias that a confounder as strong as a benchmark could cause."""
    return float(np.prod(shares / np.maximum(1 - shares, 1e-12)))


class Scenario(NamedTuple):
    """A confounder's two strengths, or NaN with the ``reason``. ``words`` describe it."""

    label: str
    words: str
    treatment: float
    outcome: float
    reason: str = ""
    scale: Scale | None = None  # with the error that estimating these strengths adds


class Measured(NamedTuple):
    """A benchmark's two partial R², in one completed copy of the data.

    ``covariance`` is that of the estimate, of log S, and of the two logarithms of 1 − R².
    """

    shares: Array
    covariance: Array


def multiples_of(
    label: str, copies: list[Measured], scale: float, request: Request, linear: bool
) -> Iterator[Scenario]:
    """Confounders that are kd and ky times as strong as a benchmark. ``scale`` is S."""
    every = np.clip([copy.shares for copy in copies], 0, 1 - 1e-12)
    shares, covariance = every.mean(axis=0), np.mean([k.covariance for k in copies], axis=0)
    if len(copies) > 1:
        covariance[2:, 2:] += (1 + 1 / len(copies)) * np.cov(np.log1p(-every).T)
    named = f"{label!r}, the strongest control," if request.wants_strongest else repr(label)
    for kd, ky in request.multiples:
        name, words = f"{kd:g} x {label}", f"{kd:g} times as strong as {named}"
        if kd != ky:
            name = f"{kd:g}/{ky:g} x {label}"
            words = f"{words} for the treatment and {ky:g} times for the outcome"
        elif kd == 1:
            words = f"as strong as {named}"
        implied = partial(_implied, kd=kd, ky=ky, linear=linear)
        treatment, outcome = implied(shares)
        if treatment >= 1:
            reason = (
                f"A confounder {words} could explain all that is left of the treatment, so its "
                "bias has no bound. Pass a smaller kd, or another benchmark."
            )
            yield Scenario(name, words, np.nan, np.nan, reason)
        else:
            error = _with_error(implied, shares, covariance, scale)
            yield Scenario(name, words, treatment, outcome, scale=error)


def _implied(shares: Array, kd: float, ky: float, linear: bool) -> tuple[float, float]:
    """The strengths of a multiple of a benchmark.

    Adjusting for the treatment ties a confounder to the benchmark. Cinelli and Hazlett's bound for
    a ``linear`` model allows for that.
    """
    of_treatment, of_outcome = shares.tolist()
    if (treatment := kd * of_treatment / (1 - of_treatment)) >= 1:
        return 1.0, 1.0
    tie = treatment * of_treatment / (1 - kd * of_treatment) if linear else 0.0
    outcome = (ky**0.5 + tie**0.5) ** 2 / (1 - tie) * of_outcome / (1 - of_outcome)
    return treatment, min(outcome, 1.0)


def _with_error(
    implied: Callable[[Array], tuple[float, float]], shares: Array, covariance: Array, scale: float
) -> Scale | None:
    """S, with the whole relative error of the bound; None if that bound is 0.

    The bound is infinitely steep at a share of 0, so its slopes are taken over a standard error.
    """

    def factor(logs: Array) -> float:
        treatment, outcome = implied(np.minimum(-np.expm1(logs), 1 - 1e-12))
        return np.sqrt(outcome * treatment / (1 - treatment)) if treatment < 1 else np.inf

    if not (centre := factor(logs := np.log1p(-shares))):
        return None
    slopes = [0.0, 1.0]
    for step in np.diag(np.sqrt(np.maximum(covariance.diagonal()[2:], 1e-16))):
        weaker, stronger = np.minimum(logs + step, 0.0), logs - step
        stronger = stronger if np.isfinite(factor(stronger)) else logs
        slopes.append((factor(weaker) - factor(stronger)) / np.sum(weaker - stronger) / centre)
    gradients = np.array([[1.0, 0, 0, 0], scale * np.array(slopes)])
    return Scale.of(scale, gradients @ covariance @ gradients.T)
