"""The errors and warnings that hdscore raises."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from types import FrameType

_PACKAGE_DIR = os.path.dirname(__file__) + os.sep


class HDScoreError(Exception):
    """Base class of every error raised by hdscore."""


class DataError(HDScoreError, ValueError):
    """The data cannot be analysed as they are."""


class FormulaError(HDScoreError, ValueError):
    """The formula cannot be parsed or evaluated."""


class OptionError(HDScoreError, ValueError):
    """An option, or a combination of options, is not valid."""


class UnknownNameError(HDScoreError, KeyError, ValueError):
    """A column, term or family of that name does not exist."""

    def __str__(self) -> str:
        # KeyError would show the message as a quoted repr.
        return str(self.args[0]) if self.args else ""


class TooLargeError(HDScoreError, MemoryError, ValueError):
    """The job was refused because it cannot fit in memory."""


class MissingExtraError(HDScoreError, ImportError):
    """An optional dependency is not installed."""


class HDScoreWarning(UserWarning):
    """Base class of every warning issued by hdscore."""


class DataWarning(HDScoreWarning):
    """Something in the data limits what can be estimated."""


class ConvergenceWarning(HDScoreWarning):
    """A solver stopped before it met its optimality conditions."""


class InferenceWarning(HDScoreWarning):
    """The p-values and intervals may not hold their level."""


def warn(message: str, category: type[HDScoreWarning]) -> None:
    """Issue a warning that points at the first line outside hdscore."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_DIR):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(names: Sequence[object], most: int = 5) -> str:
    """Quote the first few names for a message and count the rest."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
