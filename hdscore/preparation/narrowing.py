"""The analysis of some columns, with large factors absorbed where nobody asks about them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdscore.analysis.absorption import Absorption
from hdscore.analysis.analysis import Analysis, analyse
from hdscore.analysis.roles import Roles
from hdscore.analysis.units import Units
from hdscore.data.panels import Panel
from hdscore.design import Design
from hdscore.design.layout import LevelledTerm
from hdscore.exceptions import HDScoreError
from hdscore.helpers.arrays import Array, Index, Mask
from hdscore.options.assembly import assemble
from hdscore.options.reading import Options
from hdscore.preparation.leaving_out import without_rows
from hdscore.preparation.posing import pose
from hdscore.preparation.prepared import Prepared, dense

WORTH_ABSORBING = 300  # levels
_SMALLEST_ABSORBED = 10


def analysis_of(
    prepared: Prepared,
    options: Options,
    columns: Index | None = None,
    null: Array | None = None,
    quiet: bool = False,
) -> tuple[Analysis, Any]:
    """Run the method; returns the places that ``columns`` have in that analysis too.

    With ``null`` values each of the columns is tested, and without them only the first stage is
    fitted. Large factors are absorbed, unless ``columns`` is None or holds one of their levels.
    """
    own, listed, places = narrowed(prepared, options, columns)
    context, problem = pose(own.within_strata() if options.keeps_factors else own, options, listed)
    targets = columns if own is prepared else places[columns]
    analysis = analyse(context, assemble(context.settings), problem, targets, null, quiet)
    analysis.source = DataSource(own, replace(options, unpenalized=listed))
    if own is not prepared:
        analysis.dummies = WithDummies(prepared, options, places)
    return analysis, targets


def narrowed(
    prepared: Prepared, options: Options, columns: Index | None
) -> tuple[Prepared, Index, Index]:
    """The data, or the same with large factors absorbed.

    With them come their unpenalised columns, and each original column's place in them or −1.
    """
    listed, places = options.unpenalized, np.arange(prepared.X.d)
    if columns is None or not (found := _large_factors(prepared, options, columns)):
        return prepared, listed, places
    kept = np.ones(prepared.X.d, bool)
    for term, _ in found:
        kept[0] = kept[term.columns] = kept[term.margins] = False
    if kept.sum() > 10 * np.sum(~kept) and not isinstance(prepared.X.matrix, np.ndarray):
        return prepared, listed, places  # the others would lose more by becoming dense
    places = np.where(kept, np.cumsum(kept) - 1, -1)
    panel = Panel([term.name for term, _ in found], [codes for _, codes in found], [])
    scaling = prepared.scaling.only(kept)
    matrix = dense(prepared.X, np.flatnonzero(kept))
    absorption, scaling = Absorption.of(matrix, scaling, prepared.sample, panel.codes)
    design = prepared.design.only(kept, panel)
    own = replace(
        prepared, design=design, X=absorption.X, scaling=scaling, anchor=-1, absorption=absorption
    )
    return own, places[listed[kept[listed]]], places


def _large_factors(
    prepared: Prepared, options: Options, columns: Index
) -> list[tuple[LevelledTerm, Index]]:
    """The factors that the fit would keep and nobody asks about, if absorbing them pays."""
    design, n = prepared.design, prepared.sample.size
    terms = [
        term
        for term in design.levelled
        if term.pure
        and len(term.columns) >= _SMALLEST_ABSORBED
        and not np.isin(columns, [0, *term.columns, *term.margins]).any()
    ]
    worth = sum(len(term.columns) for term in terms) >= WORTH_ABSORBING
    if not (worth and design.intercept and prepared.family.absorbs()):
        return []
    roles = Roles.of(prepared.X, prepared.scaling, options.unpenalized)
    if options.keeps_factors:
        roles.place(design.levelled, n, list(options.groups.values()), most=n)
    elif options.lam == 0:
        roles.forced[:] = True
    found = [(term, roles.levels(term)) for term in terms if roles.forced[roles.whole(term)].all()]
    # Dummies span the levels; a user's own contrasts, or a margin that is left out, may not.
    found = [(term, codes) for term, codes in found if codes.max() <= len(roles.whole(term))]
    return found if sum(codes.max() for _, codes in found) >= WORTH_ABSORBING else []


@dataclass
class DataSource:
    """The data and the options of an analysis."""

    prepared: Prepared
    options: Options

    def without(self, rows: Index, columns: Index) -> tuple[Array, Array]:
        """Estimates and errors from the whole method, run again without these rows; or NaN."""
        scale = self.prepared.scaling.scale[columns // self.prepared.named.terms.per_column]
        try:
            data, options = without_rows(self.prepared, self.options, rows)
            analysis, places = analysis_of(data, options, columns, quiet=True)
            effects = analysis.effects(places)
        except HDScoreError:  # too little is left
            return np.nan * scale, np.nan * scale
        return effects.value / scale, effects.error / scale

    def values(self, columns: Index) -> Array:
        """Plain columns of the design matrix, at the rows of the core."""
        matrix, pieces = self.prepared.exog(columns), self.prepared.design.pieces
        return matrix if pieces is None else matrix[pieces.heads]

    def again(self, barred: Mask | None, changes: dict[str, Any]) -> Analysis:
        """See :meth:`Analysis.again`."""
        options = replace(self.options, **changes)
        options = replace(options, keeps_factors=options.keeps_factors and options.lam == "auto")
        data = self.prepared.within_strata() if options.keeps_factors else self.prepared
        context, problem = pose(data, options, options.unpenalized, barred)
        return analyse(context, assemble(context.settings), problem, quiet=True)


@dataclass
class WithDummies:
    """The model whose factors an analysis has absorbed. ``places`` has its columns there."""

    prepared: Prepared
    options: Options
    places: Index

    @property
    def design(self) -> Design:
        """The design with the dummies."""
        return self.prepared.design

    @cached_property
    def analysis(self) -> Analysis:
        """Its own analysis, which is slow, for questions about the levels."""
        return analysis_of(self.prepared, self.options)[0]

    def coefficients(self, own: Array, predictor: Array) -> Array:
        """All the coefficients in the user's units, from the ``own`` ones and their predictor."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        X, scaling, kept = self.prepared.X, self.prepared.scaling, self.places >= 0
        coef, levels = np.zeros(X.d), ~kept & ~scaling.constant
        coef[kept] = own * scaling.scale[kept]
        dummies = LinearOperator(
            (X.n, X.d), lambda v: X.times(levels * v), lambda rows: levels * X.tdot(rows), float
        )
        left = predictor - self.prepared.sample.offset - X.times(coef)
        coef += lsqr(dummies, left, atol=1e-14, btol=1e-14, conlim=0, iter_lim=10 * X.d)[0]
        return Units(scaling, ~scaling.constant, 0, self.prepared.start).in_user_units(coef)
