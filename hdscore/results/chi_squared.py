"""A test that is part of another answer."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy import special

from hdscore.report import text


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

    def __str__(self) -> str:
        degrees = text.counted(self.df, "degree")
        said = f"chi-squared {self.statistic:.3f} on {degrees} of freedom, p = {self.pvalue:.4g}"
        plain = math.isclose(special.chdtrc(self.df, self.statistic), self.pvalue, rel_tol=1e-3)
        return said if plain else f"{said} after a correction for the small sample"
