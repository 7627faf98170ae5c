"""What a projection returns: one decorrelated direction for each target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from hdscore.arrays import Array, Index

FINE, UNIDENTIFIED, UNFINISHED = 0, 1, 2


@dataclass
class Directions:
    """Directions ``u = X @ weights``, scaled to have slope 1 on their target.

    In the paper's terms a column of ``weights`` is (1, -w) over the partial information, on
    the scale of the summed loss.
    """

    weights: sparse.csc_array
    variance: Array  # uᵀAu
    inverse_information: Array  # 1 / I of (2.9)
    level: Array  # λ′
    status: Array

    def __len__(self) -> int:
        return len(self.variance)

    def __getitem__(self, which: Index | slice) -> Directions:
        return Directions(self.weights[:, which], *(part[which] for part in self._per_target()))

    def _per_target(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)[1:]]

    @staticmethod
    def join(parts: Sequence[Directions]) -> Directions:
        """The parts side by side."""
        if len(parts) == 1:
            return parts[0]
        weights = sparse.csc_array(sparse.hstack([part.weights for part in parts], format="csc"))
        rest = zip(*(part._per_target() for part in parts), strict=True)
        return Directions(weights, *(np.concatenate(pieces) for pieces in rest))


def pack(rows: Array, values: Array, height: int) -> sparse.csc_array:
    """A matrix whose column t has the nonzero ``values[t]`` at the distinct ``rows[t]``."""
    kept = values != 0
    starts = np.append(0, np.cumsum(kept.sum(axis=1)))
    rows = np.broadcast_to(rows, values.shape)
    return sparse.csc_array((values[kept], rows[kept], starts), shape=(height, len(values)))
