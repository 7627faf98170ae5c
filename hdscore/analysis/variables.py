"""The one map between the user's variables and rows, and the core's coefficients and rows.

A *variable* is a column of the user's data. The formula makes *terms* of the variables, and each
term makes some *columns* of the design matrix, as a factor makes a dummy for each level. A column
has one *coefficient*, or one for each class but the first if the response has classes. The core
numbers the coefficients, and holds them on the scale of standardised columns.

Two things make the core's numbers differ from the user's. A large factor that nobody asks about is
absorbed, so that its dummies leave the design. And rows are joined or repeated: start-stop pieces
become one row, and a row is repeated for each class or for its frequency weight.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd

from hdscore.design.design import Design
from hdscore.design.terms import Terms
from hdscore.exceptions import listing
from hdscore.families.loss import Sample
from hdscore.numerics.arrays import Array, Index, Mask, coefficients_of
from hdscore.numerics.scaling import Scaling


@dataclass(frozen=True, eq=False, repr=False)
class VariableMap:
    """Names, scales and rows of one fit. Positions are the core's, unless a method says otherwise.

    ``design`` and ``scaling`` describe the core's columns, of which the ``usable`` ones take part.
    ``named`` is that design with a name for each coefficient. The core's intercept is a departure
    from ``start``; it is the column ``anchor``, or −1 if there is none. If dummies were absorbed,
    ``whole`` is the map of the user's model, and ``places`` has the position here of each of its
    columns, or −1.
    """

    design: Design
    named: Design
    scaling: Scaling
    usable: Mask
    anchor: int
    start: float
    whole: VariableMap | None = None
    places: Index | None = None

    # Names

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return self.named.names

    @property
    def terms(self) -> Terms:
        """The coefficients of each term."""
        return self.named.terms

    @property
    def slopes(self) -> range:
        """All the coefficients but those of the formula's intercept."""
        return self.named.slopes

    def labels(self, coefficients: Index) -> pd.Index:
        """The names of some coefficients."""
        names = self.names
        return pd.Index([names[k] for k in coefficients.tolist()])

    def listing(self, coefficients: Index) -> str:
        """The first few of those names, for a message."""
        return listing(list(self.labels(coefficients)))

    def column_labels(self, columns: Index) -> pd.Index:
        """The names of some columns."""
        names = self.design.names
        return pd.Index([names[k] for k in columns.tolist()])

    # Variables, terms, columns and classes

    @property
    def per_column(self) -> int:
        """The number of coefficients that each column has."""
        return self.terms.per_column

    def columns_of(self, coefficients: Index) -> Index:
        """The column of each coefficient."""
        return coefficients // self.per_column

    def distinct_columns(self, coefficients: Index) -> Index:
        """The columns that some coefficients belong to, each once and in rising order."""
        return np.unique(self.columns_of(coefficients))

    def coefficients_of(self, columns: Index) -> Index:
        """All the coefficients of some columns, column by column."""
        return coefficients_of(columns, self.per_column)

    def classes_of(self, coefficients: Index) -> list[Any]:
        """The class that each coefficient compares with the first."""
        return [self.design.classes[1 + k] for k in (coefficients % self.per_column).tolist()]

    def in_each_class(self, columns: Sequence[str]) -> list[str]:
        """The names that the coefficients of columns with these names would have."""
        suffixes = [f"[{label}]" for label in self.design.classes[1:]] or [""]
        return [name + suffix for name in columns for suffix in suffixes]

    def by_coefficient(self, reasons: dict[int, str]) -> dict[int, str]:
        """Something that is known of columns, for each of their coefficients."""
        width = self.per_column
        return {width * k + c: reason for k, reason in reasons.items() for c in range(width)}

    def term_of(self, column: int) -> Index:
        """The columns of the term that holds a column, such as all the dummies of a factor."""
        return next(np.array(term) for term in self.design.terms.values() if column in term)

    def variables_of(self, column: int) -> set[str]:
        """The variables that a column is made from."""
        return self._inputs[column]

    def made_from(self, variables: set[str]) -> Mask:
        """The columns that use all of these variables, as a product or a transform does."""
        return np.array([variables <= inputs for inputs in self._inputs])

    def shares_variables(self) -> Mask:
        """The columns that use a variable which another column uses too."""
        uses = Counter(name for inputs in self._inputs for name in inputs)
        return np.array([any(uses[name] > 1 for name in inputs) for inputs in self._inputs], bool)

    def with_lower_terms(self, columns: Index) -> list[list[int]]:
        """For each column, all those of its term and of the model's terms below that one.

        A term is below another if it is made from the same variables or fewer, and is no more
        complex. So x is below ``I(x**2)`` and ``d:x``, and all three are below ``d:I(x**2)``. A
        variable's simplest term is below all its products.
        """
        out = [[j] for j in columns.tolist()]
        if not (shared := self.shares_variables())[columns].any():
            return out
        alike: dict[frozenset[str], list[tuple[Sequence[int], int]]] = {}
        ranks: dict[int, int] = {}  # the place of a column's term among those of its variables
        for term, complexity in self.design.terms_by_complexity():
            if shared[term[0]]:
                terms = alike.setdefault(frozenset(self._inputs[term[0]]), [])
                ranks.update(dict.fromkeys(term, len(terms)))
                terms.append((term, complexity))
        for k, j in enumerate(columns.tolist()):
            if j in ranks:
                names = frozenset(self._inputs[j])
                subsets: Iterable[frozenset[str]] = (other for other in alike if other < names)
                if 2 ** len(names) <= len(alike):
                    sizes = range(1, len(names))
                    subsets = (frozenset(c) for size in sizes for c in combinations(names, size))
                found, most = alike[names][: ranks[j] + 1], alike[names][ranks[j]][1]
                for terms in filter(None, map(alike.get, subsets)):
                    found += [terms[0], *(pair for pair in terms[1:] if pair[1] <= most)]
                out[k] = sorted(chain.from_iterable(term for term, _ in found))
        return out

    @cached_property
    def _inputs(self) -> list[set[str]]:
        return self.design.inputs()

    # Absorbed dummies

    @property
    def model(self) -> VariableMap:
        """The map of the model as the user wrote it, to which the user's names refer."""
        return self.whole or self

    def resolve(self, names: Any) -> Index:
        """The positions in the user's model of some columns, terms or patterns."""
        return self.model.named.resolve(names)

    def in_core(self, positions: Index) -> Index | None:
        """The same coefficients' positions here, or None if some of them were absorbed."""
        if self.places is None:
            return positions
        return self.places[positions] if np.all(self.places[positions] >= 0) else None

    def in_model(self, coefficients: Index) -> Index:
        """The positions of some coefficients in the user's model."""
        return (
            coefficients if self.places is None else np.flatnonzero(self.places >= 0)[coefficients]
        )

    # Scales

    def is_intercept(self, coefficients: Index) -> Mask:
        """Which coefficients belong to the intercept, or to a constant column in its place."""
        return self.scaling.intercepts[self.columns_of(coefficients)]

    def spread(self, coefficients: Index) -> Array:
        """What each coefficient's column was divided by, and so the coefficient multiplied by."""
        return self.scaling.scale[self.columns_of(coefficients)]

    def to_data_scale(self, coefficients: Index) -> tuple[Array, Array]:
        """The factor and the origin: a coefficient is ``origin + factor * core value``."""
        factor = 1 / self.spread(coefficients)
        return factor, self.start * factor * self.is_intercept(coefficients)

    def on_data_scale(self, coef: Array) -> Array:
        """The core's values of all the coefficients, on the scale of the data."""
        scaling, by_class = self.scaling, []
        for values in coef.reshape(-1, self.per_column).T:
            by_class.append(out := values / scaling.scale)
            if self.anchor >= 0:
                out[self.anchor] += (self.start - out @ scaling.mean) / scaling.scale[self.anchor]
        return np.column_stack(by_class).ravel()

    def intercept_rows(self, coefficients: Index) -> Array:
        """For each intercept, the standardised row at which the linear predictor equals it."""
        zeros = self.standardised(np.eye(1, len(self.usable), self.anchor) * self.scaling.scale)
        return np.kron(zeros, np.eye(self.per_column)[coefficients % self.per_column])

    def centred(self, rows: Array) -> Array:
        """Rows of the design matrix, centred and scaled as the columns were."""
        return (rows - np.outer(self._shares(rows), self.scaling.mean)) / self.scaling.scale

    def standardised(self, rows: Array) -> Array:
        """The same with 0 for the columns that take no part: the rows as the core sees them."""
        return self.centred(rows) * self.usable

    def origins(self, rows: Array) -> Array:
        """The part of each row's linear predictor that the core does not know of."""
        return self.start * self._shares(rows)

    def _shares(self, rows: Array) -> Array:
        """Each row's share of the intercept: 1, unless its constant is not that of training."""
        if self.anchor < 0:
            return np.ones(len(rows))
        return rows[:, self.anchor] / self.scaling.scale[self.anchor]

    # Rows. The design has a row for each of the user's, unless it has joined or repeated some.

    @property
    def row_count(self) -> int:
        """The number of the design's rows."""
        return len(self.design.y)

    def row_labels(self, rows: Index | slice = slice(None)) -> pd.Index:
        """The user's labels for some rows of the design."""
        pieces = self.design.pieces
        return self.design.index[rows if pieces is None else pieces.heads[rows]]

    def to_user_rows(self, values: Any) -> Any:
        """From a value for each of the design's rows to one for each of the user's."""
        return values if self.design.pieces is None else values[self.design.pieces.owners]

    def to_design_rows(self, values: Array) -> Array:
        """The other way."""
        return values if self.design.pieces is None else values[self.design.pieces.heads]

    def user_sample(self, sample: Sample) -> Sample:
        """A sample at the design's rows, taken back to the user's."""
        if (pieces := self.design.pieces) is None:
            return sample
        sample = sample.at(pieces.owners)
        counts = sample.counts if pieces.counts is None else pieces.counts
        weights = sample.weights / sample.counts * counts
        return replace(sample, y=pieces.y, weights=weights, counts=counts)

    def rows_behind(self, observations: Index, count: int) -> Index:
        """The design's rows for some of the core's rows, which are ``count`` in each class."""
        if count == self.row_count:
            return observations
        return np.unique(np.searchsorted(self._repeats().cumsum(), observations, side="right"))

    def row_totals(self, values: Array, count: int) -> Array:
        """Values of the core's rows, summed for each of the design's. ``count`` is as above."""
        values = values.reshape(count, -1).sum(axis=1)
        if count == self.row_count:
            return values
        return np.add.reduceat(values, (self._repeats().cumsum() - self._repeats()).astype(int))

    def _repeats(self) -> Array:
        assert self.design.freq_weights is not None
        return self.design.freq_weights
