"""Linear constraints on the coefficients: reading them, and estimating their left sides."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hdscore.analysis.analysis import Analysis
from hdscore.design import Design
from hdscore.exceptions import DataError, OptionError, listing
from hdscore.inference import pooling
from hdscore.inference.one_step import CoreEstimates
from hdscore.inference.tails import NormalTails
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index

_NUMBER = re.compile(r"\d+(?:\.\d*)?")


@dataclass
class Combinations:
    """Estimates of the left sides of linear constraints, with the right sides.

    ``estimates`` and ``null`` leave out ``origin``, the part that the core does not know of.
    """

    labels: list[str]
    estimates: CoreEstimates
    covariance: Array
    null: Array
    origin: Array
    tails: NormalTails

    @property
    def value(self) -> Array:
        """The estimates of the left sides."""
        return self.origin + self.estimates.value

    @property
    def error(self) -> Array:
        """Their standard errors."""
        return self.estimates.error

    def statistics(self) -> Array:
        """The statistic of each constraint."""
        return self.estimates.statistics(self.tails, self.null)

    def intervals(self, alpha: float) -> Array:
        """A row of two bounds for each left side."""
        quantile = float(distributions.upper_quantile(alpha / 2, self.tails.covariance.df))
        bounds = [self.estimates.bounds(self.tails, side * quantile) for side in (1, -1)]
        return self.origin[:, None] + np.column_stack(bounds)

    def wald(self) -> tuple[float, int]:
        """The quadratic form in the gaps from the right sides, and its rank."""
        estimates, units = self.estimates, self.tails.covariance.problem.units
        if len(self.labels) >= units - 1:
            raise OptionError(
                f"A Wald test of {len(self.labels):,} constraints needs more than {units:,.0f} "
                "independent rows or clusters. Use test(..., statistic='max')."
            )
        form, rank = distributions.quadratic_form(estimates.value - self.null, self.covariance)
        null = estimates.joint_null(self.tails.covariance, self.null, self.covariance)
        gaps = null - estimates.initial
        return self.tails.quadratic(estimates.decorrelated, gaps, form, rank), rank


@dataclass
class PooledCombinations(Combinations):
    """The fields of the first completed copy's, with the answers of them all."""

    parts: list[Combinations]

    def __post_init__(self) -> None:
        origins = np.array([own.origin for own in self.parts])
        tails, estimates = zip(*((own.tails, own.estimates) for own in self.parts), strict=True)
        self.rules = pooling.Rubin(tails, estimates, np.ones(origins.shape), origins)

    @property
    def value(self) -> Array:
        return self.rules.value

    @property
    def error(self) -> Array:
        return self.rules.error

    def statistics(self) -> Array:
        return self.rules.statistics(np.array([own.statistics() for own in self.parts]))

    def intervals(self, alpha: float) -> Array:
        quantile = float(distributions.upper_quantile(alpha / 2, self.rules.common_df))
        return np.column_stack([self.rules.bounds(side * quantile) for side in (1, -1)])

    def wald(self) -> tuple[float, int]:
        tests, df = [own.wald() for own in self.parts], self.rules.common_df
        pvalues = np.array([distributions.quadratic_pvalue(*test, df) for test in tests])
        gaps = [
            pooling.whitened(own.estimates.value - own.null, own.covariance) for own in self.parts
        ]
        effects = pooling.design_effects(self.tails.covariance, self.estimates.decorrelated)
        rank = max(own for _, own in tests)
        pvalue = pooling.pooled_quadratic(np.array(gaps), pvalues, rank, effects.mean())
        return distributions.quadratic_quantile(max(pvalue, TINY), rank, df), rank


def combine(analysis: Analysis, targets: Index, constraints: Any) -> Combinations:
    """Estimate constraints given as statsmodels takes them: strings, a matrix, or ``(R, q)``."""
    parts = [_combine(own, targets, constraints) for own in analysis.copies]
    return PooledCombinations(**vars(parts[0]), parts=parts) if parts[1:] else parts[0]


def _combine(analysis: Analysis, targets: Index, constraints: Any) -> Combinations:
    if analysis.dummies is not None:
        targets = np.flatnonzero(analysis.dummies.places >= 0)[targets]
    columns, matrix, null = _parse(analysis.full_design, targets, constraints)
    used = np.any(matrix != 0, axis=0)
    (analysis, columns), matrix = analysis.holding(columns[used]), matrix[:, used]
    effects = analysis.effects(columns)
    names = analysis.labels(columns)
    if np.isnan(effects.value).any():
        raise DataError(
            f"The contrast involves {listing(list(names[np.isnan(effects.value)]))}, which "
            "cannot be estimated (see the notes of the summary). Leave such columns out."
        )
    covariance = matrix @ analysis.covariance_of(effects).to_numpy() @ matrix.T
    labels = [_spell(row, names, value) for row, value in zip(matrix, null, strict=True)]
    weights, origin, parts = matrix * effects.unit, matrix @ effects.origin, effects.estimates
    estimates = parts.combined(analysis.tails, weights)
    return Combinations(labels, estimates, covariance, null - origin, origin, analysis.tails)


def _parse(design: Design, targets: Index, given: Any) -> tuple[Index, Array, Array]:
    if isinstance(given, str):
        given = [given]
    written = isinstance(given, list) and bool(given) and isinstance(given[0], str)
    if written:
        words = " ".join(map(str, given)).replace("`", " ")
        columns = np.flatnonzero([name in words for name in design.names])
        ticked = set(re.findall("`([^`]*)`", " ".join(map(str, given))))
        numbers = {  # and names such as `-2+3`, which would be read as arithmetic
            name
            for name in (design.names[k] for k in columns)
            if _NUMBER.fullmatch(name) or (name in ticked and not name[:1].isalpha())
        }
        given = [_marked(str(line), numbers).replace("`", " ") for line in given]
    elif isinstance(given, Mapping):
        columns = design.resolve(list(given))
    elif isinstance(given, pd.DataFrame | pd.Series):
        columns = design.resolve(given.keys())
    else:
        every = np.arange(len(design.names))
        width = np.shape(given[0] if isinstance(given, tuple) else given)[-1:]
        if width not in (targets.shape, every.shape):
            raise OptionError(
                f"A contrast matrix needs a column for each of the {len(targets):,} entries of "
                f"params, or for each of the {len(every):,} in model.exog_names. Or write the "
                "contrast with names, as in 'a - b = 0'."
            )
        columns = targets if width == targets.shape else every
    names = [design.names[k] for k in columns.tolist()]
    spelt = [f"column_{name}_" if written and name in numbers else name for name in names]
    try:
        constraint = patsy.DesignInfo(spelt or ["Intercept"]).linear_constraint(given)
    except (patsy.PatsyError, ValueError) as error:
        if written:  # a misspelt name gets its suggestions
            for name in sorted(names, key=len, reverse=True):
                words = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", " ", words)
            design.resolve(re.findall(r"(?<![\w.])[^\W\d][\w.]*", words))
        raise OptionError(f"The contrast cannot be read: {error}") from None
    matrix, null = constraint.coefs, constraint.constants.ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(null).all() and matrix.any(axis=1).all()):
        raise OptionError("Each contrast needs finite weights, not all 0. Correct or remove it.")
    return columns, matrix, null


def _marked(line: str, numbers: set[str]) -> str:
    """A constraint in which the columns that are named like ``numbers`` cannot pass for them."""
    left = re.sub(r"=\s*0\s*$", "", line)  # a last 0 is a number
    bare = numbers & set(re.findall(rf"(?<![\w.\[]){_NUMBER.pattern}(?![\w.\]])", left))
    if bare and "`" not in line:
        if not numbers.issuperset(re.findall(r"[^\s+-]+", left)):
            raise OptionError(
                f"In {line!r}, {listing(sorted(bare))} could be a number or a column. Put the "
                "columns in backticks, as in '`1` - 2 * `2` = 1'."
            )
        line = re.sub(r"[^\s+-]+", r"`\g<0>`", left)
    return re.sub("`([^`]*)`", lambda m: f" column_{m[1]}_ " if m[1] in numbers else m[0], line)


def _spell(row: Array, names: pd.Index, value: float) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g}*'}{name}"
        for weight, name in zip(row[row != 0], names[row != 0], strict=True)
    ]
    left = " ".join(parts if len(parts) <= 6 else [*parts[:5], "+ ..."])
    return f"{left.removeprefix('+ ')} = {value:g}"
