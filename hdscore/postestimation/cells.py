"""The cells of factors, through which a joint test does not depend on how they are coded.

A cell is one level of each factor in a term. Up to the term's margins, the indicator of any cell,
times the term's numbers, is a combination of the term's columns. A test that scores every cell is
the same under any reference level and any full set of contrasts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore.analysis.analysis import Analysis
from hdscore.design.factors import Contrast
from hdscore.design.layout import LevelledTerm
from hdscore.inference.scores import Cells
from hdscore.numerics.arrays import Index, Mask
from hdscore.numerics.basis import SPANNED


class _Levels(NamedTuple):
    """Levels or cells, with a column of ``weights`` for each and a row for each coded column."""

    names: list[str]
    weights: sparse.csc_array
    lacking: Mask  # those that have no column of their own
    contrasted: bool = False  # whether some columns are contrasts, and no cells


def missing_cells(analysis: Analysis, named: Index, scored: Index, always: bool) -> Cells | None:
    """The cells without a column, in the factors among the ``named`` coefficients.

    Only the ``scored`` coefficients take part. Unless cells are ``always`` wanted, a factor that an
    explicit penalty treats column by column has none, as in the paper.
    """
    variables, roles, X = analysis.variables, analysis.roles, analysis.problem.plain.X
    asked, live = (
        np.bincount(variables.columns_of(positions), minlength=X.d) == variables.per_column
        for positions in (named, scored)
    )
    if not np.array_equal(np.sort(scored), variables.coefficients_of(np.flatnonzero(live))):
        return None  # some classes only
    names: list[str] = []
    parts: list[sparse.csc_array] = []
    margins, replaced = np.empty(0, np.intp), np.zeros(X.d, bool)
    scales = sparse.diags_array(variables.scaling.scale * live, format="csc")
    terms = roles.always + roles.optional
    if not analysis.settings.keeps_factors and (always or analysis.settings.lam == 0):
        terms = analysis.design.levelled
    for term in terms:
        if asked[term.columns].all() and term.parts:
            # A dummy that takes no part leaves the other cells as they are. A contrast does not.
            cells = _cells(term, contrasts=live[term.columns].all())
            lacking = np.flatnonzero(cells.lacking)
            names += [cells.names[k] for k in lacking]
            parts.append(scales[:, term.columns] @ cells.weights[:, lacking])
            margins = np.union1d(margins, roles.whole(term))
            replaced[term.columns] = cells.contrasted
    if not names:
        return None
    weights, shares = sparse.csc_array(sparse.hstack(parts)), analysis.problem.plain.sample.weights
    variances = np.concatenate([shares @ X.times(weights[:, b]) ** 2 for b in X.blocks(len(names))])
    variances /= shares.sum()
    kept = np.flatnonzero(variances > SPANNED * weights.power(2).sum(axis=0))
    return Cells(
        variables.in_each_class([names[k] for k in kept]),
        sparse.csc_array(weights[:, kept] @ sparse.diags_array(variances[kept] ** -0.5)),
        margins[~live[margins]],
        replaced[variables.columns_of(scored)],
        np.repeat(np.sqrt(variances[kept]), variables.per_column),
    )


def _cells(term: LevelledTerm, contrasts: bool) -> _Levels:
    """Every cell of a term. The first variable's levels change fastest, as its columns do."""
    cells = _Levels([""], sparse.csc_array([[1.0]]), np.zeros(1, bool))
    for label, contrast in term.parts:
        levels = _levels(contrast, contrasts)
        cells = _Levels(
            [f"{name}:{label}{suffix}" for suffix in levels.names for name in cells.names],
            sparse.csc_array(sparse.kron(levels.weights, cells.weights)),
            (levels.lacking[:, None] | cells.lacking).ravel(),
            levels.contrasted or cells.contrasted,
        )
    return cells._replace(names=[name[1:] for name in cells.names])


def _levels(contrast: Contrast, contrasts: bool) -> _Levels:
    """The levels of one variable. Numbers, and contrasts that span less, stand for themselves."""
    matrix, width = contrast.matrix, len(contrast.suffixes)
    columns = sparse.eye_array(width, format="csc")
    if matrix is None and contrast.reference is not None:
        weights = sparse.csc_array(sparse.hstack([columns, -np.ones((width, 1))]))
        return _Levels([*contrast.suffixes, "[reference]"], weights, np.arange(width + 1) == width)
    if contrasts and matrix is not None and 0 <= (count := len(matrix)) - width <= 1:
        square = np.column_stack([matrix, np.ones((count, count - width))])
        if np.linalg.matrix_rank(square) == count:
            weights = sparse.csc_array(np.linalg.inv(square)[:width])
            names = [f"[level {k + 1}]" for k in range(count)]
            return _Levels(names, weights, np.ones(count, bool), contrasted=True)
    return _Levels(contrast.suffixes, columns, np.zeros(width, bool))
