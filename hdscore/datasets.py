"""Simulated data for examples and tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from hdscore import families
from hdscore.exceptions import OptionError
from hdscore.numerics.arrays import Array

__all__ = ["make_sparse", "make_staggered"]

# Elsewhere the signal is 1; under a log link that would give means in the thousands.
_SIGNAL = dict.fromkeys(["poisson", "negbin", "tweedie", "gamma", "inverse-gaussian"], 0.4)
_SIGNAL |= {
    "log-binomial": 0.3,
    "probit": 0.6,
    "cloglog": 0.7,
    "loglog": 0.7,
    "ordinal-probit": 0.6,
}


def make_sparse(
    n: int = 200,
    d: int = 500,
    family: Any = "gaussian",
    seed: int | None = 0,
    *,
    coef: Sequence[float] | None = None,
    rho: float = 0.5,
) -> pd.DataFrame:
    """Draw a frame with a response ``y`` and standard normal columns ``x1`` to ``xd``.

    Parameters
    ----------
    n, d : int
        The numbers of rows and of columns.
    family : str or Family
        The law of the response. The sandwich family gets noise that grows with ``abs(x1)``. For
        Cox, ``y`` is the time and a column ``event`` follows it. For clogit, a column ``stratum``
        numbers sets of four rows with one case. Negative binomial counts have θ = 2. For mnlogit
        the coefficients are those of class "b" against "a", and class "c" has their negatives.
        For finegray, ``event`` is 0, 1 or the competing 2. For mixedlm, a column ``id`` numbers
        groups of four rows, whose intercepts have variance 1.
        For log-binomial the highest risk is 0.8. For ordinal, the levels are 1 to 4.
    seed : int, optional
        Seeds the draw.
    coef : sequence of float, optional
        The first coefficients; the rest are 0. By default x1, x2 and x3 have coefficient 1, or
        less under links that are steeper than the logit: 0.4 for counts.
    rho : float
        Columns j and k have correlation ``rho ** abs(j - k)``.

    Returns
    -------
    DataFrame
        ``frame.attrs["coef"]`` keeps the coefficients.

    Examples
    --------
    >>> import hdscore
    >>> list(hdscore.datasets.make_sparse(50, 3, "cox").columns)
    ['y', 'event', 'x1', 'x2', 'x3']
    """
    family = families.get(family)
    lead = [_SIGNAL.get(family.name, 1.0)] * min(3, d) if coef is None else list(coef)
    if n < 1 or d < max(1, len(lead)) or not -1 < rho < 1:
        raise OptionError(
            f"make_sparse needs n >= 1, d >= max(1, len(coef)) and -1 < rho < 1; it got n={n}, "
            f"d={d}, {len(lead)} coefficients and rho={rho}."
        )
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((d, n))
    for k in range(1, d):
        columns[k] = rho * columns[k - 1] + np.sqrt(1 - rho**2) * columns[k]
    eta = np.asarray(lead, dtype=float) @ columns[: len(lead)]
    frame = pd.DataFrame(columns.T, columns=[f"x{k + 1}" for k in range(d)], copy=False)
    for position, (label, values) in enumerate(_respond(family, eta, columns[0], rng).items()):
        frame.insert(position, label, values)
    frame.attrs["coef"] = tuple(map(float, lead))
    return frame


def make_staggered(n: int = 300, d: int = 400, seed: int | None = 0) -> pd.DataFrame:
    """Draw a panel from 2001 to 2005, in which some units adopt a treatment in 2003 or 2004.

    Its effect on ``y`` is 1 in the year of the adoption, and grows by 1 a year. The first two of
    the controls ``x1`` to ``xd`` raise both a unit's trend and its chance of adopting.

    Parameters
    ----------
    n, d : int
        The numbers of units and of controls.
    seed : int
        Seeds the draws.

    Returns
    -------
    DataFrame
        A row for each ``unit`` and ``year``. ``first`` is the year of adoption, or 0 for never.

    Examples
    --------
    >>> import hdscore
    >>> list(hdscore.datasets.make_staggered(d=2).columns)
    ['unit', 'year', 'first', 'y', 'x1', 'x2']
    """
    rng = np.random.default_rng(seed)
    controls = pd.DataFrame(rng.standard_normal((n, d)), columns=range(1, d + 1)).add_prefix("x")
    trend = controls.iloc[:, :2].sum(axis=1).to_numpy() / 2
    first = rng.choice([2003, 2004], n) * (rng.random(n) < expit(trend - 0.3))
    unit, step = np.divmod(np.arange(5 * n), 5)
    effect = np.maximum(2002 + step - first[unit], 0) * (first[unit] > 0)
    y = rng.standard_normal(n)[unit] + trend[unit] * step + effect + rng.standard_normal(5 * n)
    panel = pd.DataFrame({"unit": unit + 1, "year": 2001 + step, "first": first[unit], "y": y})
    return panel.join(controls.iloc[unit].reset_index(drop=True))


def _respond(
    family: Any, eta: Array, first_column: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """Draw the response, and any columns that go with it, at the linear predictor ``eta``."""
    if isinstance(family, families.BinomialLink | families.LogBinomial):
        level = np.log(0.8) - eta.max() if isinstance(family, families.LogBinomial) else 0.0
        return {"y": rng.binomial(1, family.mean(level + eta))}
    if isinstance(family, families.Tweedie):
        return {"y": _amounts(family.power, np.exp(eta), rng)}
    if isinstance(family, families.RandomIntercepts):
        groups = np.arange(len(eta)) // 4
        between, within = rng.standard_normal((2, len(eta)))
        return {"y": eta + between[groups] + within, "id": groups}
    if isinstance(family, families.FineGray):
        # The cumulative incidence of cause 1 by time t is 1 − (1 − 0.6 (1 − exp(−t)))^exp(eta).
        needed = -np.expm1(np.log(rng.random(len(eta))) * np.exp(-eta)) / 0.6
        time = -np.log1p(-np.where(needed < 1, needed, rng.random(len(eta))))
        censoring = rng.exponential(4.0, len(eta))
        return {"y": np.minimum(time, censoring), "event": (time <= censoring) * (2 - (needed < 1))}
    if isinstance(family, families.Ordinal):
        below = family.cumulative(np.array([-1.5, 0.0, 1.5]) - eta[:, None])
        return {"y": 1 + np.sum(rng.random((len(eta), 1)) > below, axis=1)}
    name = family.name
    if name == "binomial":
        return {"y": rng.binomial(1, expit(eta))}
    if name == "poisson":
        return {"y": rng.poisson(np.exp(eta))}
    if name == "negbin":
        return {"y": rng.negative_binomial(2, 2 / (2 + np.exp(eta)))}
    if name == "clogit":
        sets = np.arange(len(eta)) // 4
        utility = pd.Series(eta + rng.gumbel(size=len(eta)))
        best = utility.groupby(sets).transform("max")
        return {"y": (utility == best).to_numpy(int), "stratum": sets}
    if name == "mnlogit":
        utilities = np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(len(eta), 3))
        return {"y": np.array(["a", "b", "c"])[utilities.argmax(axis=1)]}
    if name == "cox":
        death, censoring = rng.exponential(np.exp(-eta)), rng.exponential(4.0, len(eta))
        return {"y": np.minimum(death, censoring), "event": (death <= censoring).astype(int)}
    spread = np.abs(first_column) if name == "sandwich" else 1.0
    return {"y": eta + spread * rng.standard_normal(len(eta))}


def _amounts(power: float, means: Array, rng: np.random.Generator) -> Array:
    """Draw responses whose variance is half of their mean to the given ``power``."""
    if power == 3:
        return rng.wald(means, 2.0)
    sizes = 2 * means ** (2 - power)
    if 1 < power < 2:  # a Poisson number of Gamma amounts
        counts = rng.poisson(sizes / (2 - power))
        return rng.gamma(counts * (2 - power) / (power - 1)) * (power - 1) * means / sizes
    return rng.gamma(sizes) * means / sizes
