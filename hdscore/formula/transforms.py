"""R's poly() and ns(), as transforms that remember the training rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy

from hdscore.exceptions import DataError
from hdscore.helpers.arguments import check_whole
from hdscore.helpers.arrays import Array


class Polynomial:
    """Powers 1 to ``degree``, centred and orthonormal on the training rows, unless ``raw``."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x, degree = _numbers(x), check_whole("degree", degree, 1)
        if len(np.unique(x)) <= degree:
            raise DataError(
                f"poly() of degree {degree} needs more distinct values. Lower the degree."
            )
        # The three-term recurrence: p₊ = ((x − a) p − b p₋) / b₊.
        self.steps: list[tuple[float, float]] = []
        self.first = len(x) ** -0.5
        before, now, length = 0 * x, np.full(len(x), self.first), 0.0
        for _ in range(degree):
            centre = float(x @ now**2)
            following = (x - centre) * now - length * before
            length = float(np.linalg.norm(following))
            before, now = now, following / length
            self.steps.append((centre, length))

    def memorize_finish(self) -> None:
        """There is one chunk."""

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        x = _numbers(x)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns, before = [0 * x, np.full(len(x), self.first)], 0.0
        for centre, length in self.steps:
            columns.append(((x - centre) * columns[-1] - before * columns[-2]) / length)
            before = length
        return np.column_stack(columns[2:])


class NaturalSpline:
    """Cubic between the ``boundary`` knots and linear beyond, without a constant.

    ``df`` columns put df − 1 ``knots`` at quantiles.
    """

    def memorize_chunk(self, x: Any, df: int = 1, knots: Any = None, boundary: Any = None) -> None:
        x = _numbers(x)
        low, high = (x.min(), x.max()) if boundary is None else boundary
        if knots is None:
            shares = np.linspace(0, 1, check_whole("df", df, 1) + 1)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = np.sort(np.ravel(knots))
        if np.diff([low, *inner, high]).min() <= 0:
            raise DataError(
                "ns() needs distinct knots inside the boundary. Lower df, or give knots=."
            )
        self.knots = np.concatenate([[low] * 4, inner, [high] * 4])
        bends = self._splines()([low, high], nu=2)[:, 1:]
        self.straight = np.linalg.qr(bends.T, mode="complete")[0][:, 2:]

    def memorize_finish(self) -> None:
        """There is one chunk."""

    def transform(self, x: Any, *given: Any, **named: Any) -> Array:
        x, splines = _numbers(x), self._splines()
        inside = np.clip(x, self.knots[0], self.knots[-1])
        return (splines(inside) + (x - inside)[:, None] * splines(inside, nu=1))[
            :, 1:
        ] @ self.straight

    def _splines(self) -> Any:
        from scipy.interpolate import BSpline

        return BSpline(self.knots, np.eye(len(self.knots) - 4), 3)


def _numbers(x: Any) -> Array:
    return np.asarray(x, dtype=float).reshape(len(x))


poly, ns = map(patsy.stateful_transform, (Polynomial, NaturalSpline))
