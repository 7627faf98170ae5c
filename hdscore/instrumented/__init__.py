"""Linear models whose endogenous columns have instruments, from the tests to their reports."""

from hdscore.instrumented.iv_model import IVModel

__all__ = ["IVModel"]
