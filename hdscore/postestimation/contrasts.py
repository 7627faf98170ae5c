"""Linear constraints on the coefficients: reading them, and estimating their left sides."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients, Estimates, ScoreEstimates
from hdscore.design import Design
from hdscore.exceptions import DataError, OptionError, listing
from hdscore.imputation.pooling import pool
from hdscore.numerics.arrays import Array, Index

_NUMBER = re.compile(r"\d+(?:\.\d*)?")


@dataclass(eq=False, repr=False, kw_only=True)
class Combinations(ScoreEstimates):
    """Linear combinations of coefficients, whose covariance ``matrix`` follows from theirs."""

    matrix: Array

    def _parts(self, which: Index) -> dict[str, Any]:
        return super()._parts(which) | {"matrix": self.matrix[np.ix_(which, which)]}

    def covariance(self) -> Array:
        return self.matrix


class Contrasts(NamedTuple):
    """The left sides of some constraints, whose right sides are their null values."""

    estimates: Estimates
    analysis: Analysis  # the one that has the coefficients which they involve
    coefficients: Coefficients


def combine(analysis: Analysis, targets: Index, constraints: Any) -> Contrasts:
    """Estimate constraints given as statsmodels takes them: strings, a matrix, or ``(R, q)``."""
    variables = analysis.variables
    positions, matrix, null = parse_constraints(
        variables.model.named, variables.in_model(targets), constraints
    )
    used = np.any(matrix != 0, axis=0)
    analysis, positions = analysis.holding(positions[used])
    by_copy = [copy.coefficients(positions) for copy in analysis.copies]
    parts = [_combined(coefficients, matrix[:, used], null) for coefficients in by_copy]
    return Contrasts(pool(parts), analysis, pool(by_copy))


def wald_form(contrasts: Contrasts) -> tuple[float, int]:
    """The quadratic form in the distances from the right sides, and its rank."""
    count, units = len(contrasts.estimates), contrasts.analysis.problem.units
    if count >= units - 1:
        raise OptionError(
            f"A Wald test of {count:,} constraints needs more than {units:,.0f} "
            "independent rows or clusters. Use test(..., statistic='max')."
        )
    return contrasts.estimates.wald()


def _combined(coefficients: Coefficients, matrix: Array, null: Array) -> Estimates:
    names, tails = coefficients.labels, coefficients.tails
    if (lost := np.isnan(coefficients.value)).any():
        raise DataError(
            f"The contrast involves {listing(list(names[lost]))}, which "
            "cannot be estimated (see the notes of the summary). Leave such columns out."
        )
    labels = [spell_constraint(row, names, value) for row, value in zip(matrix, null, strict=True)]
    core = coefficients.core.combined(tails, matrix * coefficients.factor)
    scale = np.ones(len(null)), matrix @ coefficients.origin
    covariance = matrix @ coefficients.covariance() @ matrix.T
    more = {"labels": pd.Index(labels), "null": null, "seed": coefficients.seed}
    return Combinations.of(core, tails, *scale, matrix=covariance, **more)


def parse_constraints(design: Design, targets: Index, given: Any) -> tuple[Index, Array, Array]:
    """The columns that some constraints name, their weights on those, and their right sides."""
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


def spell_constraint(row: Array, names: pd.Index, value: float) -> str:
    """One constraint as an equation."""
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g}*'}{name}"
        for weight, name in zip(row[row != 0], names[row != 0], strict=True)
    ]
    left = " ".join(parts if len(parts) <= 6 else [*parts[:5], "+ ..."])
    return f"{left.removeprefix('+ ')} = {value:g}"
