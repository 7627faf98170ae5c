"""The public import path of the results of :func:`hdscore.iv`."""

from hdscore.instrumented.iv_results import IVResults, IVTest

__all__ = ["IVResults", "IVTest"]
