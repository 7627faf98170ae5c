"""The public import path of the model that :func:`hdscore.iv` returns."""

from hdscore.causal.iv import IVModel

__all__ = ["IVModel"]
