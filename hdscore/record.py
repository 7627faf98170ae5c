"""The record of a fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Step:
    """One thing that a fit did."""


@dataclass(frozen=True)
class Penalisation(Step):
    """The penalised fit (1.1) was solved, at a ``level`` that was chosen by this ``rule``."""

    penalty: Any
    rule: Literal["noise", "cv", "given"]
    level: float


@dataclass(frozen=True)
class ScoreSelection(Step):
    """Whole factors, or whole columns of a response with classes, were selected by their scores."""


@dataclass(frozen=True)
class Refitting(Step):
    """The selection was refitted without penalty, and ``reviewed`` in a second pass or not."""

    reviewed: bool


@dataclass(frozen=True)
class MaskingSearch(Step):
    """The selection was repeated without each leading column, to find the confounders it masks."""


@dataclass(frozen=True)
class Decorrelation(Step):
    """How the targets were projected on the other columns. ``level`` is λ′, or its rule."""

    kind: Literal["stepwise", "exact", "truncated", "dantzig", "lasso", "score", "fitted"]
    level: str | float = 0.0


@dataclass(frozen=True)
class RidgeControl(Step):
    """A target's ridge predictions were taken out: ``always``, or where it showed the need."""

    always: bool


@dataclass(frozen=True)
class Blending(Step):
    """The projection was averaged with the exact one, which had the weight ``share``."""

    share: float
