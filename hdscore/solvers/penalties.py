"""The penalties of equation (1.1)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hdscore.arrays import Array
from hdscore.exceptions import OptionError

__all__ = ["MCP", "SCAD", "Lasso", "Penalty"]


class Penalty(ABC):
    """A penalty that is concave in the size of a standardised coefficient."""

    @abstractmethod
    def slope(self, size: Array, lam: Array) -> Array:
        """The derivative of the penalty at ``size = abs(coefficient)``; ``lam`` at 0."""

    def __str__(self) -> str:
        return type(self).__name__.lower()


@dataclass(frozen=True)
class Lasso(Penalty):
    """The L1 penalty."""

    def slope(self, size: Array, lam: Array) -> Array:
        return lam


@dataclass(frozen=True)
class SCAD(Penalty):
    """The smoothly clipped absolute deviation, flat beyond ``a * lam``."""

    a: float = 3.7

    def __post_init__(self) -> None:
        if not self.a > 2:
            raise OptionError(f"SCAD needs a > 2, not a={self.a!r}. The usual value is 3.7.")

    def slope(self, size: Array, lam: Array) -> Array:
        return np.clip((self.a * lam - size) / (self.a - 1), 0, lam)


@dataclass(frozen=True)
class MCP(Penalty):
    """The minimax concave penalty, flat beyond ``b * lam``."""

    b: float = 3.0

    def __post_init__(self) -> None:
        if not self.b > 0:
            raise OptionError(f"MCP needs b > 0, not b={self.b!r}. The usual value is 3.")

    def slope(self, size: Array, lam: Array) -> Array:
        return np.maximum(lam - size / self.b, 0)
