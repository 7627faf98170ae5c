"""The step in each column that makes its coefficient an effect per standard deviation.

The scaled coefficients are those of the same model with each measurement divided by its standard
deviation. A *part* is one of the things that a term multiplies, as in ``design/scenarios.py``.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.design.scenarios import Scenarios
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask

_ROUNDING = 1e-9  # values that differ by less than this share of their range are equal


class Steps(NamedTuple):
    """The ``sizes`` of some steps in their columns' units, and which are standard ``deviations``.

    The others lead from one level to another, or are one unit.
    """

    sizes: Array
    deviations: Mask


def steps_of(analysis: Analysis, positions: Index) -> Steps:
    """The step of each of some coefficients. All the classes of a column have the same."""
    variables, source = analysis.variables, analysis.copies[0].source
    design, columns = variables.model.design, variables.columns_of(variables.in_model(positions))

    def read(wanted: Index) -> Array:
        """Columns of the user's model, with NaN where they were imputed."""
        if design.holes is not None:
            return design.holes.known_in(wanted)
        assert source is not None
        return source.values(wanted if variables.places is None else variables.places[wanted])

    scenarios, measure = Scenarios(design, read, variables.to_design_rows), _Measure(analysis)
    sizes, deviations = np.ones(scenarios.width), np.zeros(scenarios.width, bool)
    plain = np.intersect1d(columns, list(scenarios.plain.values())).astype(np.intp)
    for block in memory.blocks(len(plain), 8 * scenarios.count):
        sizes[plain[block]], deviations[plain[block]] = measure(read(plain[block]))
    of_part = cache(lambda part: _of_part(scenarios, part, measure))
    asked = set(columns.tolist())
    for product in scenarios.products:
        if asked.isdisjoint(product.columns):
            continue
        whole = Steps(np.ones(1), np.zeros(1, bool))
        for part, contrast in product.parts:  # the first part varies fastest
            found = of_part(part) if contrast is None else _units(len(contrast.suffixes))
            whole = Steps(
                np.outer(found.sizes, whole.sizes).ravel(),
                np.logical_or.outer(found.deviations, whole.deviations).ravel(),
            )
        sizes[product.columns], deviations[product.columns] = whole
    return Steps(sizes[columns], deviations[columns])


def _units(count: int) -> Steps:
    return Steps(np.ones(count), np.zeros(count, bool))


def _of_part(scenarios: Scenarios, part: int, measure: _Measure) -> Steps:
    """The steps of a numeric part. The columns of a spline have no scale of their own."""
    if part not in scenarios.variables and part not in scenarios.plain:
        values = scenarios.observed.inputs[scenarios.layout.sources[part]]
        numbers = pd.Series(values).to_numpy(float, na_value=np.nan)
        return measure(measure.to_design_rows(numbers)[:, None])
    matrix = scenarios.matrix(part)
    if matrix.shape[1] > 1 and scenarios.inputs(part):
        return _units(matrix.shape[1])
    return measure(np.where(scenarios.seen(part)[:, None], matrix, np.nan))


class _Measure:
    """Finds the steps of columns, from the rows in which they are not NaN.

    A row counts as often as it has observations or trials, and by any sampling weight. Precisions
    say nothing about the population, and do not count.
    """

    def __init__(self, analysis: Analysis) -> None:
        design, self.to_design_rows = analysis.design, analysis.variables.to_design_rows
        self.counts = np.ones(len(design.y))
        for factor in (design.freq_weights, design.trials):
            self.counts = self.counts if factor is None else self.counts * factor
        sampling = design.var_weights if design.sampled else None
        self.weights = self.counts if sampling is None else self.counts * sampling

    def __call__(self, values: Array) -> Steps:
        low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
        span, seen = np.where(high > low, high - low, 1.0), ~np.isnan(values)
        shares = np.where(seen, (values - low) / span, 0.0)
        measured = np.any(shares * (1 - shares) > _ROUNDING, axis=0)
        total, count = self.weights @ seen, self.counts @ seen
        gaps = seen * (shares - self.weights @ shares / total)
        variances = self.weights @ gaps**2 / total * count / np.maximum(count - 1, 1)
        whole = np.abs(span - span.round()) < _ROUNDING * span  # undoes the rebuilding's rounding
        changes = np.where(whole, span.round(), span)
        return Steps(np.where(measured, span * np.sqrt(variances), changes), measured)
