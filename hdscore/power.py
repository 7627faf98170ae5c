"""Local power of the decorrelated score test.

It follows remarks 3.24 and 3.25 of Ning and Liu (2017), Annals of Statistics 45(1).

Each function takes the partial ``information`` of one observation about the coefficient. In a
linear model that is the variance of the column given the other columns, over the error
variance. In its place pass fitted ``results`` and a ``target``, which also supply ``n``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from hdscore.arguments import Alternative, check_probability, choose_alternative
from hdscore.exceptions import OptionError
from hdscore.numerics.arrays import Array
from hdscore.numerics.distributions import oriented
from hdscore.results.results import Results

__all__ = ["detectable_effect", "local_power", "sample_size"]


def local_power(
    effect: Any,
    n: Any = None,
    information: float | None = None,
    *,
    results: Results | None = None,
    target: str | None = None,
    alpha: float = 0.05,
    alternative: Alternative = "two-sided",
) -> Any:
    """The chance of rejecting when the coefficient is ``effect`` away from its null value.

    Parameters
    ----------
    effect : float or array
        The distance of the coefficient from its null value.
    n : int or array, optional
        The number of observations. With ``results`` the default is theirs.
    information : float, optional
        The partial information of one observation.
    results : Results, optional
        A fit to take the information from instead.
    target : str, optional
        The column of that fit.
    alpha : float
        The level of the test.
    alternative : {"two-sided", "greater", "less"}
        Its side.

    Returns
    -------
    float or ndarray
        The power.

    Examples
    --------
    >>> from hdscore import power
    >>> print(power.local_power(0.2, n=200, information=1).round(2))
    0.81
    """
    information = _information(information, results, target)
    shift = _finite("effect", effect) * np.sqrt(_rows(n, results) * information)
    return _power(shift, check_probability("alpha", alpha), choose_alternative(alternative))[()]


def detectable_effect(
    n: Any = None,
    information: float | None = None,
    *,
    results: Results | None = None,
    target: str | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
    alternative: Alternative = "two-sided",
) -> Any:
    """The smallest effect that is found with chance ``power``; negative for ``"less"``.

    Parameters
    ----------
    n : int or array, optional
        The number of observations. With ``results`` the default is theirs.
    information : float, optional
        The partial information of one observation.
    results : Results, optional
        A fit to take the information from instead.
    target : str, optional
        The column of that fit.
    power : float
        The chance of rejecting that is wanted.
    alpha : float
        The level of the test.
    alternative : {"two-sided", "greater", "less"}
        Its side.

    Returns
    -------
    float or ndarray
        The effect.

    Examples
    --------
    >>> from hdscore import power
    >>> print(power.detectable_effect(n=200, information=1).round(2))
    0.2
    """
    information = _information(information, results, target)
    return (_shift(power, alpha, alternative) / np.sqrt(_rows(n, results) * information))[()]


def sample_size(
    effect: float,
    information: float | None = None,
    *,
    results: Results | None = None,
    target: str | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
    alternative: Alternative = "two-sided",
) -> int:
    """The fewest observations with which ``effect`` is found with chance ``power``.

    Parameters
    ----------
    effect : float
        The distance of the coefficient from its null value.
    information : float, optional
        The partial information of one observation.
    results : Results, optional
        A fit to take the information from instead.
    target : str, optional
        The column of that fit.
    power : float
        The chance of rejecting that is wanted.
    alpha : float
        The level of the test.
    alternative : {"two-sided", "greater", "less"}
        Its side.

    Returns
    -------
    int
        The number of observations.

    Examples
    --------
    >>> from hdscore import power
    >>> power.sample_size(0.2, information=1)
    197
    """
    if not oriented(float(_finite("effect", effect)), choose_alternative(alternative)) > 0:
        raise OptionError(
            f"No sample finds effect={effect!r} with alternative={alternative!r}. Pass a nonzero "
            "effect on the side that the alternative names."
        )
    information = _information(information, results, target)
    return math.ceil((_shift(power, alpha, alternative) / effect) ** 2 / information - 1e-9)


def _power(shift: Array | float, alpha: float, alternative: Alternative) -> Array:
    """The power of a test whose statistic is normal, with mean ``shift`` and variance 1."""
    if alternative == "two-sided":
        return np.asarray(ndtr(ndtri(alpha / 2) + shift) + ndtr(ndtri(alpha / 2) - shift))
    return np.asarray(ndtr(ndtri(alpha) + oriented(shift, alternative)))


def _shift(power: float, alpha: float, alternative: Alternative) -> float:
    """The mean of the statistic at which the test has that power."""
    from scipy.optimize import brentq

    if check_probability("power", power) <= check_probability("alpha", alpha):
        raise OptionError(f"power={power!r} must exceed alpha={alpha!r}. Ask for more power.")
    side = choose_alternative(alternative)
    sign = -1.0 if side == "less" else 1.0
    return sign * brentq(lambda size: _power(sign * size, alpha, side) - power, 0, 80, xtol=1e-14)


def _finite(name: str, value: Any, positive: bool = False) -> Array:
    """An argument as an array of floats, which must be finite and perhaps ``positive``."""
    values = np.asarray(value)
    if (
        values.dtype.kind not in "iuf"
        or not np.isfinite(values).all()
        or (positive and (values <= 0).any())
    ):
        kind = "positive" if positive else "finite"
        raise OptionError(f"{name}={value!r} is not valid. Pass a {kind} number.")
    return values.astype(float)


def _rows(n: Any, results: Results | None) -> Array:
    """The number of observations, which by default is that of the ``results``."""
    return _finite("n", results.nobs if n is None and results is not None else n, positive=True)


def _information(information: float | None, results: Results | None, target: str | None) -> float:
    """The information of one observation, as given or from the target's standard error."""
    if (information is None) == (results is None) or (results is None) != (target is None):
        raise OptionError("Pass either information=, or both results= and target=.")
    if results is None:
        return float(_finite("information", information, positive=True))
    error = results.test(target).bse
    if np.ndim(error) or not np.isfinite(error):
        raise OptionError(f"target={target!r} is not one estimable column. Name one that is.")
    return 1 / (results.nobs * float(error) ** 2)
