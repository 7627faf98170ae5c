"""The folds of a cross-validation of the whole analysis, and the data of each.

Rows that are related stay in one fold: those of a cluster, of a matched set, of a random intercept
and of a subject. A fold's training data are a model's data like any other, with their holes still
open. Its held-out rows have theirs filled from the training rows, without their own responses.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.options import Options
from hdscore.analysis.prepared import Prepared, dense
from hdscore.design.build import at_rows
from hdscore.design.layout import LevelledTerm
from hdscore.design.surveys import Survey
from hdscore.exceptions import DataError, DataWarning, OptionError, listing, warn
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.columns import Columns

_USUAL_FOLDS = 10
_FEWEST_UNITS = 4  # which make two folds of two


class Fold(NamedTuple):
    """For each row, how many of its observations train the fit and how many are held out."""

    training: Array
    held: Array


class Dealer:
    """Deals the rows of a model's data into folds.

    Each of the ``ways`` codes the units that stay whole; only two-way clusters have two.
    ``kept_whole`` says what those units are, if they are not the rows.
    """

    def __init__(self, data: Prepared, analysis: Analysis) -> None:
        design, sample = data.design, data.sample
        self.counts, self.serial = sample.counts, analysis.settings.serial
        ways = dict(analysis.settings.groups)
        self.kept_whole = f"clusters of {listing(list(ways))}" if ways else ""
        # The copies of one of the user's rows stay together.
        copies = data.variables.to_design_rows(np.arange(len(design.index)))
        links = [copies]
        if data.family.capabilities.matched and sample.strata is not None:
            links.append(sample.strata)
            self.kept_whole = self.kept_whole or "matched sets"
        elif not ways and (factor := _grouping_factor(data)) is not None:
            self.kept_whole, ways = f"levels of {factor[0]!r}", dict([factor])
        elif not ways and sample.y.shape[1:] == (3,):
            links.append(subjects := _continued(sample.y))
            if subjects.max() + 1 < len(subjects):
                self.kept_whole = "start-stop rows that continue each other"
        self.ways = [_joined([*links, codes]) for codes in list(ways.values()) or [copies]]
        if self.serial is not None:
            self.kept_whole = "stretches of time"
        self.labels = sample.y if data.family.class_count else analysis.problem.rules.fold_labels
        self.cells = np.zeros(len(copies), bool)
        if design.freq_weights is not None and not self.kept_whole and design.holes is None:
            self.cells = _has_twin(data.X)

    def count(self, folds: int | None) -> int:
        """The number of folds: the user's, or else the usual one if there are units enough."""
        if self.serial is not None:
            units = self.serial.periods
        else:
            units = min(int(codes.max()) + 1 for codes in self.ways)
            units += int(np.sum(self.counts[self.cells] - 1))
        what = self.kept_whole or "rows"
        if units < _FEWEST_UNITS:
            raise DataError(
                f"Cross-validation needs at least {_FEWEST_UNITS} {what}, and there are {units}. "
                "Judge the predictions on new data instead."
            )
        if folds is not None and folds > units:
            raise OptionError(f"folds={folds} is more than the {units:,} {what}. Pass fewer.")
        usual = _USUAL_FOLDS // len(self.ways)  # two ways hold out only 1 / folds² of the rows
        return min(usual, units // 2) if folds is None else folds

    def distinct_splits(self, repeats: int) -> int:
        """How many of these splits are worth making. Stretches of time allow only one."""
        return repeats if self.serial is None else 1

    def deal(self, count: int, rng: np.random.Generator) -> list[Fold]:
        """A random split in so many folds. Those that hold out nothing are left out."""
        if self.serial is not None:
            training, held = self._stretches(count)
        else:
            places = np.array([self._places(codes, count, rng) for codes in self.ways])
            inside = places == np.arange(count)[:, None, None]  # folds × ways × rows
            training, held = ~inside.any(axis=1), inside.all(axis=1)
        training, held = training * self.counts, held * self.counts
        if self.cells.any():  # the observations in a cell of a table are independent
            counts = self.counts[self.cells].astype(np.int64)
            held[:, self.cells] = rng.multinomial(counts, np.full(count, 1 / count)).T
            training = self.counts - held
        return [Fold(*pair) for pair in zip(training, held, strict=True) if pair[1].any()]

    def _places(self, units: Index, count: int, rng: np.random.Generator) -> Index:
        """The fold of each row, with the events or the classes spread evenly."""
        order = rng.permutation(units.max() + 1)
        if self.labels is not None:
            shares = np.bincount(units, self.labels) / np.bincount(units)
            order = order[np.argsort(shares[order], kind="stable")]
        return np.argsort(order)[units] % count

    def _stretches(self, count: int) -> tuple[Mask, Mask]:
        """Each fold is a stretch of time, and its training keeps clear of the periods beside it."""
        assert self.serial is not None
        times = self.serial.partitions[0]
        stretches = np.array_split(np.unique(times), count)
        first, last = np.array([stretch[[0, -1]] for stretch in stretches]).T[:, :, None]
        distances = np.maximum(first - times, times - last)
        return distances > min(self.serial.lags, len(stretches[-1])), distances <= 0


def _grouping_factor(data: Prepared) -> tuple[str, Index] | None:
    """The coarsest factor of random intercepts, or the finest absorbed one, with enough levels."""
    panel = data.design.panel
    factors = (
        data.design.random if panel is None else dict(zip(panel.names, panel.codes, strict=True))
    )
    usable = [pair for pair in factors.items() if pair[1].max() + 1 >= _FEWEST_UNITS]
    return (min if panel is None else max)(usable, key=lambda pair: pair[1].max(), default=None)


def _continued(y: Array) -> Index:
    """Codes for the subjects of start-stop rows, where the model does not name them.

    A row continues the one above it if it starts where that one stops, and otherwise the only row
    that stops there.
    """
    start, stop, event = y.T
    rows, order = np.arange(len(y)), np.argsort(stop)
    first, last = (np.searchsorted(stop[order], start, side) for side in ("left", "right"))
    before = np.where(last - first == 1, order[np.minimum(first, len(y) - 1)], rows)
    before = np.where(np.append(False, start[1:] == stop[:-1]), rows - 1, before)
    if np.any((before == rows) & np.isin(start, stop[event == 0])):
        warn(
            "Some rows start where several others stop, so it is not clear which of them belong to "
            "one subject, and they may fall in different folds. If a subject has several rows, "
            "name the subjects with groups= in the model.",
            DataWarning,
        )
    return _components(rows, before, len(y))


def _joined(partitions: list[Index]) -> Index:
    """Codes for the smallest units that split no class of any of the partitions."""
    rows = np.arange(len(partitions[0]))
    leaders = []
    for codes in partitions:
        _, firsts, inverse = np.unique(codes, return_index=True, return_inverse=True)
        leaders.append(firsts[inverse])
    return _components(np.tile(rows, len(leaders)), np.concatenate(leaders), len(rows))


def _components(left: Index, right: Index, count: int) -> Index:
    """Codes for the sets of rows that these pairs connect, in the order of their first rows."""
    from scipy.sparse.csgraph import connected_components

    pairs = left.astype(np.int32), right.astype(np.int32)
    graph = sparse.csr_array((np.ones(len(left)), pairs), shape=(count, count))
    return pd.factorize(connected_components(graph, directed=False)[1])[0]


def _has_twin(X: Columns) -> Mask:
    """The rows that agree with another row in every column."""
    codes = _distinct_rows(X, np.arange(X.d))
    return np.bincount(codes)[codes] > 1


def _distinct_rows(X: Columns, columns: Index) -> Index:
    """Codes for the distinct rows of some standardised columns, by a random sum of them."""
    keys = X.dot(columns, np.random.default_rng(0).standard_normal(len(columns)))
    order, codes = np.argsort(keys), np.empty(X.n, np.intp)
    codes[order] = np.append(0, np.cumsum(np.diff(keys[order]) > 1e-10))
    return codes


# The data of one fold


def informative(data: Prepared, counts: Array) -> Index:
    """The rows with any of these counts, but for those of an absorbed level that has only zeros."""
    kept, panel = counts > 0, data.design.panel
    if panel is not None and data.family.capabilities.absorbing == "counts":
        positive = kept & (data.sample.y > 0)
        for codes in panel.codes:
            kept &= (np.bincount(codes, positive) > 0)[codes]
    return np.flatnonzero(kept)


def training_data(data: Prepared, options: Options, counts: Array) -> tuple[Prepared, Options]:
    """The model's data with these counts of its rows, and the options for them.

    Unless there are holes, the columns are the standardised ones, standardised again.
    """

    def renumbered(factors: dict[str, Index]) -> dict[str, Index]:
        return {name: np.unique(codes, return_inverse=True)[1] for name, codes in factors.items()}

    rows = informative(data, counts)
    design = at_rows(replace(data.design, X=data.X.matrix, pieces=None), rows, rows)
    if not np.any(design.y[:, -1] > 0 if design.y.ndim == 2 else design.y != design.y[0]):
        raise DataError("The other rows have no event, or only one value of the response.")
    if (holes := design.holes) is not None and (empty := np.isnan(holes.values).all(axis=0)).any():
        names = listing([holes.names[k] for k in np.unique(holes.variables[empty])])
        raise DataError(f"The other rows have no value of {names}. Leave such columns out.")
    design = replace(
        design,
        index=data.variables.row_labels(rows),
        pieces=None,
        freq_weights=None if design.freq_weights is None else counts[rows],
        strata=None if design.strata is None else renumbered({"": design.strata})[""],
        groups=renumbered(design.groups),
        random=renumbered(design.random),
        sampling_strata=None,  # a fold can lack some, and they bear only on the variance
        survey=Survey(),
    )
    groups = renumbered({name: codes[rows] for name, codes in options.groups.items()})
    serial = options.serial and options.serial.at_rows(rows)
    options = replace(options, groups=groups, serial=serial, n_jobs=1, progress=False)
    return Prepared.of(design, data.family), options


def held_out_columns(data: Prepared, rows: Index, completed: Prepared) -> Any:
    """The design matrix at some held-out ``rows``, on the scale of a fold's training data.

    ``completed`` is a copy of those data without holes.
    """
    if data.design.holes is None:
        return data.X.matrix[rows]
    matrix, scaling = data.design.holes.at(rows).known_in(np.arange(data.X.d)), completed.scaling
    standard = _filled((matrix - scaling.mean) / scaling.scale * ~scaling.intercepts, completed)
    return np.where(np.isnan(matrix), scaling.mean + scaling.scale * standard, matrix)


def unseen_levels(data: Prepared, fold: Fold, rows: Index) -> Iterator[tuple[LevelledTerm, Mask]]:
    """Each factor, and which of the ``rows`` have a level of it that the training lacks."""
    for term in data.design.levelled if data.design.panel is None else ():
        if term.pure:
            codes = _distinct_rows(data.X, term.columns)
            yield term, ~np.isin(codes[rows], codes[fold.training > 0])


def _filled(rows: Array, completed: Prepared) -> Array:
    """Each hole of some standardised rows, by a ridge regression on the row's other values.

    The regressions are those of the training data. They all follow from one precision matrix, which
    is proportional to I − FFᵀ for the matrix F of ``factors``.
    """
    X, weights = completed.X, completed.sample.weights
    root = np.sqrt(weights * completed.sample.size / weights.sum())
    columns = root[:, None] * dense(X, np.arange(X.d)) * ~completed.scaling.intercepts
    _, values, axes = np.linalg.svd(columns, full_matrices=False)
    factors = axes.T * values / np.sqrt(values**2 + X.d)
    out = np.nan_to_num(rows)
    for row, absent in zip(out, np.isnan(rows), strict=True):
        part = factors[absent]
        row[absent] = np.linalg.solve(np.eye(len(part)) - part @ part.T, part @ (row @ factors))
    return out
