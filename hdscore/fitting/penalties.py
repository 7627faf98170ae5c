"""The penalties of equation (1.1) in Ning and Liu (2017): the lasso, SCAD and MCP.

The solver needs only a penalty's derivative, since it replaces a concave penalty by its tangent.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hdscore.exceptions import OptionError
from hdscore.numerics.arrays import Array

__all__ = ["MCP", "SCAD", "Lasso", "Penalty"]


class Penalty(ABC):
    """A penalty that is concave in the size of a standardised coefficient.

    Examples
    --------
    >>> import numpy as np
    >>> import hdscore
    >>> class Logarithmic(hdscore.Penalty):
    ...     def slope(self, size, lam):
    ...         return lam / (1 + size)
    >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
    >>> model.fit("x1", penalty=Logarithmic()).selected
    ['x1', 'x2', 'x3']
    """

    convex = False

    @abstractmethod
    def slope(self, size: Array, lam: Array) -> Array:
        """The derivative of the penalty, which is ``lam`` at 0.

        Parameters
        ----------
        size : ndarray
            The absolute value of each coefficient.
        lam : ndarray
            The level of each.

        Returns
        -------
        ndarray
            One value for each coefficient.

        Examples
        --------
        >>> import numpy as np
        >>> import hdscore
        >>> hdscore.MCP(2.0).slope(np.array([0.0, 1.0]), np.ones(2))
        array([1. , 0.5])
        """

    def __str__(self) -> str:
        return type(self).__name__.lower()


@dataclass(frozen=True)
class Lasso(Penalty):
    """The L1 penalty.

    Examples
    --------
    >>> import numpy as np
    >>> import hdscore
    >>> hdscore.Lasso().slope(np.array([0.0, 2.0, 4.0]), np.ones(3))
    array([1., 1., 1.])
    """

    convex = True

    def slope(self, size: Array, lam: Array) -> Array:
        return lam


@dataclass(frozen=True)
class SCAD(Penalty):
    """The smoothly clipped absolute deviation, flat beyond ``a * lam``.

    Parameters
    ----------
    a : float
        Above 2; a larger one is closer to the lasso.

    Examples
    --------
    >>> import numpy as np
    >>> import hdscore
    >>> hdscore.SCAD(3.0).slope(np.array([0.0, 2.0, 4.0]), np.ones(3))
    array([1. , 0.5, 0. ])
    """

    a: float = 3.7

    def __post_init__(self) -> None:
        if not self.a > 2:
            raise OptionError(f"SCAD needs a > 2, not a={self.a!r}. The usual value is 3.7.")

    def slope(self, size: Array, lam: Array) -> Array:
        return np.clip((self.a * lam - size) / (self.a - 1), 0, lam)


@dataclass(frozen=True)
class MCP(Penalty):
    """The minimax concave penalty, flat beyond ``b * lam``.

    Parameters
    ----------
    b : float
        Positive; a larger one is closer to the lasso.

    Examples
    --------
    >>> import numpy as np
    >>> import hdscore
    >>> hdscore.MCP(4.0).slope(np.array([0.0, 2.0, 4.0]), np.ones(3))
    array([1. , 0.5, 0. ])
    """

    b: float = 3.0

    def __post_init__(self) -> None:
        if not self.b > 0:
            raise OptionError(f"MCP needs b > 0, not b={self.b!r}. The usual value is 3.")

    def slope(self, size: Array, lam: Array) -> Array:
        return np.maximum(lam - size / self.b, 0)
