"""The errors and warnings that hdscore raises, and the helpers that issue and word them."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

_PACKAGE_DIR = os.path.dirname(__file__) + os.sep


class HDScoreError(Exception):
    """Base class of every error raised by hdscore.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(50, 3)
    >>> try:
    ...     hdscore.ols("y ~ x9", data)
    ... except hdscore.HDScoreError as error:
    ...     print(type(error).__name__)
    UnknownNameError
    """


class DataError(HDScoreError, ValueError):
    """The data cannot be analysed as they are.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(50, 3)
    >>> try:
    ...     hdscore.poisson("y ~ .", data)
    ... except hdscore.DataError as error:
    ...     print(type(error).__name__)
    DataError
    """


class FormulaError(HDScoreError, ValueError):
    """The formula cannot be parsed or evaluated.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(50, 3)
    >>> try:
    ...     hdscore.ols("y ~ (x1", data)
    ... except hdscore.FormulaError as error:
    ...     print(type(error).__name__)
    FormulaError
    """


class OptionError(HDScoreError, ValueError):
    """An option, or a combination of options, is not valid.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(50, 3)
    >>> try:
    ...     hdscore.ols("y ~ .", data).fit(lam=-1)
    ... except hdscore.OptionError as error:
    ...     print(type(error).__name__)
    OptionError
    """


class UnknownNameError(HDScoreError, KeyError, ValueError):
    """A column, term or family of that name does not exist.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(50, 3)
    >>> try:
    ...     hdscore.ols("y ~ .", data).test("x9")
    ... except hdscore.UnknownNameError as error:
    ...     print(type(error).__name__)
    UnknownNameError
    """

    def __str__(self) -> str:
        # KeyError would show the message as a quoted repr.
        return str(self.args[0]) if self.args else ""


class TooLargeError(HDScoreError, MemoryError, ValueError):
    """The job was refused because it cannot fit in memory.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(10_001, 2)
    >>> try:
    ...     hdscore.pairwise("y ~ .", data)
    ... except hdscore.TooLargeError as error:
    ...     print(type(error).__name__)
    TooLargeError
    """


class MissingExtraError(HDScoreError, ImportError):
    """An optional dependency is not installed.

    Examples
    --------
    >>> import hdscore
    >>> issubclass(hdscore.MissingExtraError, ImportError)
    True
    """


class HDScoreWarning(UserWarning):
    """Base class of every warning issued by hdscore.

    Examples
    --------
    >>> import warnings
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(50, 3)
    >>> with warnings.catch_warnings(action="ignore", category=hdscore.HDScoreWarning):
    ...     results = hdscore.ols("y ~ .", data).fit()
    """


class DataWarning(HDScoreWarning):
    """Something in the data limits what can be estimated.

    Examples
    --------
    >>> import warnings
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(50, 3)
    >>> with warnings.catch_warnings(action="once", category=hdscore.DataWarning):
    ...     results = hdscore.ols("y ~ .", data).fit()
    """


class ConvergenceWarning(HDScoreWarning):
    """A solver stopped before it met its optimality conditions.

    Examples
    --------
    >>> import warnings
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(50, 3)
    >>> with warnings.catch_warnings(action="error", category=hdscore.ConvergenceWarning):
    ...     results = hdscore.ols("y ~ .", data).fit()
    """


class InferenceWarning(HDScoreWarning):
    """The p-values and intervals may not hold their level.

    Examples
    --------
    >>> import warnings
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(50, 3)
    >>> with warnings.catch_warnings(action="error", category=hdscore.InferenceWarning):
    ...     results = hdscore.ols("y ~ .", data).fit()
    """


def warn(message: str, category: type[HDScoreWarning]) -> bool:
    """Issue a warning that points at the first line outside hdscore; say whether it shows."""
    warnings.warn(message, category, stacklevel=_caller()[0])
    return would_show(message, category)


def would_show(message: str, category: type[HDScoreWarning]) -> bool:
    """Whether the user's filters let such a warning through."""
    caller = _caller()[1]
    for action, text, kind, module, line in warnings.filters:
        fits = _matches(text, message) and _matches(module, caller) and not line
        if fits and issubclass(category, kind):
            return action != "ignore"
    return True


def _matches(pattern: Any, text: str) -> bool:
    """Whether the pattern of a warning filter matches the text. None matches everything."""
    if pattern is None or isinstance(pattern, str):  # Python's own filters have plain names
        return pattern in (None, text)
    return pattern.match(text) is not None


def _caller() -> tuple[int, str]:
    """The first frame outside hdscore: its stack level for the calling function, and its module."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_DIR):
        level, frame = level + 1, frame.f_back
    return level, frame.f_globals.get("__name__", "")


def listing(names: Sequence[object], most: int = 5) -> str:
    """Quote the first few names for a message and count the rest."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
