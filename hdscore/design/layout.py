"""Which columns the terms make, in what order and under what names.

A :class:`Planner` learns each factor's levels or width from the training rows, and makes a
:class:`Layout`. The layout holds no rows, so it serves for new data too. Its sources are the
columns of the training table. A term that multiplies only numeric sources is one column, and is
called a product. Every other term is made of blocks, each of which is a :class:`ColumnRun`.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import patsy
from patsy.redundancy import pick_contrasts_for_term

from hdscore.design.expansion import Term
from hdscore.design.factors import Contrast, Interacted, factorize, make_contrast
from hdscore.design.specification import Specification
from hdscore.design.terms import Terms
from hdscore.design.values import check_factor, is_numeric, quoted
from hdscore.design.variables import Coded, Variable
from hdscore.exceptions import DataError, FormulaError, listing
from hdscore.numerics import memory

_NAME_BYTES = 200  # the memory that is allowed for the name of a column


@dataclass
class Layout:
    """All that is needed to build the design matrix from a table."""

    sources: list[str]  # the name of each column of the training table
    numeric: np.ndarray  # those of them that enter as plain numbers
    factors: dict[int, Factor]  # the other variables, by their numbers
    intercept: bool
    # For each order of product: the columns' positions, and their sources as columns × order.
    products: list[tuple[np.ndarray, np.ndarray]]
    blocks: list[ColumnRun]
    terms: Terms
    levelled: list[LevelledTerm]
    kept: np.ndarray | None = None  # the columns that the terms still have, if factors are absorbed

    def inputs(self) -> list[set[str]]:
        """For each column, the columns of the data that it is made from."""
        found: dict[int, set[str]] = {0: set()}
        for positions, sources in self.products:
            pairs = zip(positions.tolist(), sources.tolist(), strict=True)
            found.update((j, {self.sources[k] for k in multiplied}) for j, multiplied in pairs)
        for block in self.blocks:
            parts = (
                self.factors[k].variable.inputs if k in self.factors else [self.sources[k]]
                for k, _ in block.parts
            )
            span = range(block.start, block.start + block.width)
            found.update(dict.fromkeys(span, set(itertools.chain.from_iterable(parts))))
        return [found[j] for j in range(len(found)) if self.kept is None or self.kept[j]]

    @property
    def plain(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns that are numeric sources as they stand, and those sources."""
        none = np.empty(0, np.intp)
        singles = (
            (places, sources[:, 0]) for places, sources in self.products if sources.shape[1] == 1
        )
        return next(singles, (none, none))


@dataclass
class Factor:
    """A variable that is more than a numeric column: an expression, or one with levels."""

    variable: Variable
    width: int = 1  # if it is numeric
    levels: list[Any] | None = None
    contrasts: dict[bool, Contrast] = field(default_factory=dict)  # by whether of full rank


@dataclass
class ColumnRun:
    """Adjacent columns that are products of some factors' columns, the first varying fastest."""

    start: int
    width: int
    parts: list[tuple[int, Contrast | None]]  # each factor's number, and its coding if it has one


@dataclass
class LevelledTerm:
    """A term whose columns depend on a reference level. With its ``margins`` their span does not.

    The margins are the columns of the model's terms that are this one without some of its
    categorical factors. A term is ``pure`` if it holds no numbers, as ``a:b`` of two categorical
    factors.
    """

    name: str
    columns: np.ndarray
    margins: np.ndarray
    pure: bool
    parts: tuple[tuple[str, Contrast], ...] = ()  # the label and the coding of each variable


class Planner:
    """Learns the factors from the training rows, and then places the terms."""

    def __init__(self, spec: Specification, sources: list[str]) -> None:
        self.spec, self.sources = spec, sources
        self.factors: dict[int, Factor] = {}
        self.values: dict[int, np.ndarray] = {}  # numbers, or the codes of levels
        self.absent: dict[int, np.ndarray] = {}  # the rows in which a factor is to be imputed
        self._declared: dict[int, Any] = {}  # the contrast that C() was given
        self._labels = dict(enumerate(sources))
        self._labels.update((k, variable.name) for k, variable in spec.written.items())

    def label(self, number: int) -> str:
        """The name of the term that is this variable alone."""
        return self._labels[number]

    def learn(self, number: int, variable: Variable, values: Any) -> None:
        """Note a factor's width or levels."""
        if not isinstance(values, Coded) and is_numeric(values):
            self.values[number] = values.astype(float, copy=False).reshape(len(values), -1)
            self.factors[number] = Factor(variable, self.values[number].shape[1])
            return
        coded = values if isinstance(values, Coded) else Coded(values)
        if coded.levels is None and coded.data.dtype.kind == "b":
            coded = coded._replace(levels=[False, True])
        codes, levels = factorize(coded, variable.name)
        if type(variable) is Variable and coded.levels is None:
            written = number in self.spec.written
            check_factor(variable.inputs[0], values, levels, np.bincount(codes), written)
        self.values[number], self._declared[number] = codes, coded.contrast
        self.factors[number] = Factor(variable, levels=levels)

    def layout(self, numeric: np.ndarray, drop_intercept: bool) -> Layout:
        """Place the terms. A column named like something else in the model gets backticks."""
        implied = self.spec.expansion.intercept is not False
        terms, codings = self._ordered(implied or drop_intercept)
        intercept = implied and not drop_intercept
        if not terms and not intercept:
            raise FormulaError("The model has no columns. Add predictors to it.")
        layout = self._place(terms, codings, numeric, intercept)
        if clashes := _clashes(layout):
            for k, name in enumerate(self.sources):
                if name in clashes:
                    self._labels[k] = f"`{name}`"
            layout = self._place(terms, codings, numeric, intercept)
            if clashes := _clashes(layout):
                raise DataError(
                    f"Several columns of the model would be named {listing(sorted(clashes))}. "
                    "Rename the columns or levels behind them, or give the levels one type."
                )
        return layout

    def columns(self, layout: Layout, keys: Iterable[Term]) -> np.ndarray:
        """The columns of some terms."""
        terms = (self.spec.expansion.terms[key] for key in keys)
        labels = (":".join(self._labels[k] for k in term) for term in terms)
        return np.array([j for label in labels for j in layout.terms[label]], np.intp)

    def _ordered(self, intercept: bool) -> tuple[list[Term], dict[Term, list[dict[int, bool]]]]:
        """The terms in patsy's order, and how the categorical factors in each are coded.

        A term has a coding for each of its blocks, which says of each factor whether it is of full
        rank. As in patsy, the terms that have the same numeric factors form a bucket, and are coded
        together.
        """
        expansion = self.spec.expansion
        if not self._declared:
            return list(expansion.terms.values()), {}
        categorical = self._declared.keys()
        buckets: dict[Term, list[Term]] = {(): [()] if intercept else []}
        mixed: set[Term] = set()
        for key, term in expansion.terms.items():
            if not categorical.isdisjoint(key):
                mixed.add(key := tuple(k for k in key if k not in categorical))
            buckets.setdefault(key, []).append(term)

        @cache
        def pick(bucket: tuple[Term, ...]) -> list[list[dict[int, bool]]]:
            used: set[Any] = set()
            return [pick_contrasts_for_term(patsy.Term(term), (), used) for term in bucket]

        codings: dict[Term, list[dict[int, bool]]] = {}
        for key in mixed:
            buckets[key].sort(key=len)
            levelled = tuple(tuple(k for k in term if k in categorical) for term in buckets[key])
            codings.update(zip(buckets[key], pick(levelled), strict=True))
        if self.spec.keep_order:
            return list(expansion.terms.values()), codings
        terms = [term for bucket in buckets.values() for term in bucket if term]
        if expansion.leading:
            leading = {expansion.terms.get(key) for key in expansion.leading}
            terms.sort(key=lambda term: term not in leading)
        return terms, codings

    def _place(
        self,
        terms: list[Term],
        codings: dict[Term, list[dict[int, bool]]],
        numeric: np.ndarray,
        intercept: bool,
    ) -> Layout:
        """Give the ordered terms their columns and names."""
        label = self._labels.__getitem__
        labels = [label(t[0]) if len(t) == 1 else ":".join(map(label, t)) for t in terms]
        special = self.factors.keys()
        aliased = self.spec.aliases
        names = ["Intercept"] if intercept else []
        stops = [1] if intercept else []
        products: dict[int, tuple[list[int], list[int]]] = {}
        blocks = []
        done = 0
        # Runs of plain terms of one order are placed together: there may be very many.
        orders: Iterable[int] = map(len, terms)
        if special:
            orders = (len(term) if special.isdisjoint(term) else 0 for term in terms)
        for order, run in itertools.groupby(orders):
            span = slice(done, done := done + len(list(run)))
            if order:
                positions, sources = products.setdefault(order, ([], []))
                start = len(names)
                names += labels[span]
                positions += range(start, len(names))
                sources += itertools.chain.from_iterable(terms[span])
                stops += range(start + 1, len(names) + 1)
                continue
            for term in terms[span]:
                for coding in codings.get(term, [{}]):
                    blocks.append(self._block(term, coding, names))
                stops.append(len(names))
        aliases = {
            name: ":".join(aliased.get(k, label(k)) for k in term)
            for name, term in zip(labels, terms if aliased else (), strict=False)
            if not aliased.keys().isdisjoint(term)
        }
        placed = Terms(names, ["Intercept", *labels] if intercept else labels, stops, aliases)
        levelled = []
        if codings:
            levelled = self._levelled(dict(zip(terms, labels, strict=True)), placed, blocks)
        product_arrays = [
            (np.array(positions), np.array(sources).reshape(-1, order))
            for order, (positions, sources) in products.items()
        ]
        return Layout(
            self.sources, numeric, self.factors, intercept, product_arrays, blocks, placed, levelled
        )

    def _levelled(
        self, labels: dict[Term, str], placed: Terms, blocks: list[ColumnRun]
    ) -> list[LevelledTerm]:
        """The terms with a factor, but for a lone one of two levels, which only changes sign."""
        found = []
        by_parts = {frozenset(term): name for term, name in labels.items()}
        whole = {(block.start, block.width): block.parts for block in blocks}
        for term, name in labels.items():
            factors = [k for k in term if k in self._declared]
            if not factors or (len(term) == 1 and len(placed[name]) == 1):
                continue
            lower = (
                by_parts.get(frozenset(term).difference(dropped))
                for count in range(1, len(factors) + 1)
                for dropped in itertools.combinations(factors, count)
            )
            margins = [j for margin in lower if margin is not None for j in placed[margin]]
            columns = np.array(placed[name], np.intp)
            pure = len(factors) == len(term)
            parts = tuple(
                (self._labels[k], contrast or Contrast(self._numbered(k)))
                for k, contrast in whole.get((placed[name].start, len(columns)), ())
            )
            found.append(LevelledTerm(name, columns, np.array(margins, np.intp), pure, parts))
        return found

    def _numbered(self, number: int) -> list[str]:
        """The suffixes of a numeric variable's columns."""
        size = self.factors[number].width if number in self.factors else 1
        return [f"[{j}]" for j in range(size)] if size > 1 else [""]

    def _block(self, term: Term, coding: dict[int, bool], names: list[str]) -> ColumnRun:
        """One coding of a term, whose column names are appended to ``names``."""
        parts: list[tuple[int, Contrast | None]] = []
        pieces = []
        width = 1
        for k in term:
            factor, label = self.factors.get(k), self._labels[k]
            if factor is None or factor.levels is None:
                contrast, suffixes = None, self._numbered(k)
            elif k in coding:
                if coding[k] not in factor.contrasts:
                    contrast = make_contrast(label, factor.levels, self._declared[k], coding[k])
                    factor.contrasts[coding[k]] = contrast
                contrast = factor.contrasts[coding[k]]
                suffixes = contrast.suffixes
            else:
                continue
            parts.append((k, contrast))
            pieces.append([label + suffix for suffix in suffixes])
            if factor is not None and isinstance(factor.variable, Interacted):
                pieces[-1] = factor.variable.columns()[0]
            width *= len(suffixes)
        if width * _NAME_BYTES > memory.BLOCK_BYTES:
            memory.require(
                width * _NAME_BYTES,
                f"The term {':'.join(self._labels[k] for k in term)!r}, with {width:,} columns,",
                "Merge rare levels, or make one factor of the combinations that occur.",
            )
        names += (":".join(reversed(piece)) for piece in itertools.product(*reversed(pieces)))
        return ColumnRun(len(names) - width, width, parts)

    def lone_references(self, layout: Layout, frequencies: np.ndarray | None) -> dict[int, str]:
        """The columns that compare with a reference level seen at most once, and why not to."""
        reasons = {}
        for k, factor in self.factors.items():
            contrast = factor.contrasts.get(False)
            if factor.levels is None or contrast is None or contrast.reference is None:
                continue
            counts = np.bincount(self.values[k], frequencies, minlength=len(factor.levels))
            if counts[contrast.reference] > 1 or np.count_nonzero(counts) < 2:
                continue
            column = quoted(factor.variable.inputs[0]) if factor.variable.inputs else "..."
            seen = "seen once" if counts[contrast.reference] else "never seen"
            reasons[k] = (
                f"the reference level {factor.levels[contrast.reference]!r} of "
                f"{factor.variable.name!r} is {seen}"
                f"; choose another, as in C({column}, Treatment("
                f"{factor.levels[counts.argmax()]!r})), or merge it with another level"
            )
        return {
            position: reasons[k]
            for block in layout.blocks
            for k, contrast in block.parts
            if k in reasons and contrast is not None and contrast.reference is not None
            for position in range(block.start, block.start + block.width)
        }


def _clashes(layout: Layout) -> set[str]:
    """The names that two columns, or two terms, share."""
    lists = [layout.terms.columns, list(layout.terms)] if layout.blocks else [layout.terms.columns]
    return {
        name
        for names in lists
        if len(set(names)) < len(names)
        for name, count in Counter(names).items()
        if count > 1
    }
