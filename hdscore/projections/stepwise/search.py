"""The state of the stepwise projection, as its compiled steps see it.

Q is the basis of the support and the components, orthonormal under A. A tilde marks what is
left of a column once Q is taken out.
"""

from __future__ import annotations

from typing import NamedTuple

from hdscore.helpers.arrays import Array, Index

SHORTLIST = 24  # candidates that one round of the search considers for a target
LISTED = SHORTLIST + 4  # so that rounding loses none of the true shortlist
NEAR = 0.75  # of the threshold: such a column may pass it once others are taken out


class Stopping(NamedTuple):
    """When each target stops taking controls."""

    first_lam_w: Array  # λ′, as a correlation, for its first control
    later_lam_w: Array  # and for the others
    df: Array  # the degrees of freedom of a chance correlation
    most: Array  # controls


class Search(NamedTuple):
    """The state of a block of targets, one a row: r = Q · basis_coef + X[:, slots] · coef.

    ``slots`` holds the target, its ``counts - 1`` controls, and candidates up to ``sizes``.
    """

    slots: Index
    counts: Index
    sizes: Index
    coef: Array
    basis_slopes: Array  # QᵀAr, which the target dictates
    basis_coef: Array
    variances: Array  # rᵀAr
    status: Array
