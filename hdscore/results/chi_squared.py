"""A test that is part of another answer."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ChiSquared:
    """A test whose statistic follows χ² in large samples.

    Attributes
    ----------
    statistic, pvalue : float
        The statistic and its p-value.
    df : int
        The degrees of freedom.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> model = hdscore.iv("y ~ .", data, endog="x3", instruments=["x4", "x5"])
    >>> model.test("x3").overidentification.df
    1
    """

    statistic: float
    df: int
    pvalue: float
