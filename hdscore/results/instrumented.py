"""The public import path of the results of :func:`hdscore.iv`."""

from hdscore.causal.iv import IVResults, IVTest

__all__ = ["IVResults", "IVTest"]
