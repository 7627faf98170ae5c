"""The public import path of the result of :meth:`hdscore.Model.effect`."""

from hdscore.causal.effect import TreatmentEffect

__all__ = ["TreatmentEffect"]
