"""AnnData objects, which are read by their attributes so that the package is not needed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore.exceptions import DataError
from hdscore.helpers import memory


def is_annotated(data: Any) -> bool:
    """Whether it holds a matrix ``X`` with ``obs`` and ``var_names``, as an AnnData does."""
    return not isinstance(data, pd.DataFrame) and all(
        hasattr(data, name) for name in ("obs", "var_names", "X")
    )


def as_frame(data: Any, with_obs: bool) -> pd.DataFrame:
    """The matrix by the names of its rows and columns, after the columns of ``obs`` if asked."""
    if (matrix := data.X) is None:
        raise DataError(
            "The AnnData has no matrix X. Set it, as with adata.X = adata.layers[name]."
        )
    if not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)):
        matrix = matrix[:]  # it is backed by a file
    if sparse.issparse(matrix):
        size = matrix.dtype.itemsize * matrix.shape[0] * matrix.shape[1]
        remedy = "Keep fewer genes, or pass the sparse adata.X itself to hdscore.Model."
        memory.require(size, "The AnnData's matrix as a dense one", remedy)
        matrix = matrix.toarray()
    frame = pd.DataFrame(np.asarray(matrix), data.obs.index, list(data.var_names), copy=False)
    return pd.concat([data.obs, frame], axis=1) if with_obs else frame
