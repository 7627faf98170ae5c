"""Names for the array types that the numerical core passes around."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def by_row(values: Array, like: Array) -> Array:
    """Shape one value a row so that it broadcasts over a vector or a matrix."""
    return values if like.ndim == 1 else values[:, None]


def column_dots(left: Array, right: Array) -> Array:
    """The inner products of matching columns."""
    return np.einsum("ij,ij->j", left, right)
