"""The linear model."""

from __future__ import annotations

import numpy as np

from hdscore.exceptions import DataError
from hdscore.families.base import Family
from hdscore.families.hessians import Diagonal
from hdscore.families.losses import Loss, Quadratic, Sample


class Gaussian(Family):
    """The linear model with constant variance (section 4)."""

    name = "gaussian"
    likelihood = True
    has_dispersion = True

    def start(self, sample: Sample) -> float:
        return float(np.average(sample.y - sample.offset, weights=sample.weights))

    def check(self, sample: Sample, response: str) -> None:
        if np.ptp(sample.y - sample.offset) == 0:
            raise DataError(
                f"The response {response!r} is constant once the offset is taken off, so there is "
                "nothing to explain. Check the offset."
            )

    def bind(self, sample: Sample) -> Loss:
        weights = Diagonal(sample.weights)
        return Quadratic(sample.y - sample.offset, weights, weights.trace)
