"""The linear model."""

from __future__ import annotations

import numpy as np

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

    def bind(self, sample: Sample) -> Loss:
        weights = Diagonal(sample.weights)
        return Quadratic(sample.y - sample.offset, weights, weights.trace)
