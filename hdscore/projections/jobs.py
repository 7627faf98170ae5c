"""A projection of many targets as blocks of work."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore.core.columns import Columns
from hdscore.core.hessians import Hessian
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, column_dots
from hdscore.helpers.parallel import Workers
from hdscore.projections.decorrelated import UNIDENTIFIED, Decorrelated, Projected, equally_high

_BLOCK = 512  # targets; fixed, so that results do not depend on the number of workers
_HEAVY = 3e8  # multiply-adds in a call, from which threads repay their start


class Plan(NamedTuple):
    """What a job costs."""

    floats_each: int  # the numbers that one target holds while its block is at work
    passes: int  # over the design, for all the targets together
    most: int | None = None  # targets in a block, if fewer than usual


class Job(ABC):
    """Finds vectors r for column positions, or for the linear functions in a matrix's rows."""

    @abstractmethod
    def plan(self, targets: Array) -> Plan:
        """The cost of these targets."""

    @abstractmethod
    def __call__(self, targets: Array) -> Projected:
        """The decorrelated residuals of one block."""

    def run(self, span: Columns, targets: Array, workers: Workers) -> Decorrelated:
        """The decorrelated residuals of all the targets."""
        plan = self.plan(targets)
        cuts = memory.blocks(len(targets), plan.floats_each, most=plan.most or _BLOCK)
        heavy = span.n * span.d * plan.passes > _HEAVY
        return Decorrelated.join(span, workers.map(self, [targets[cut] for cut in cuts], heavy))


@dataclass
class Between(Job):
    """A weighted mean of two jobs' vectors r, which keeps the slope of 1 on each target."""

    start: Job
    end: Job
    share: float
    span: Columns
    hessian: Hessian

    def plan(self, targets: Array) -> Plan:
        first, second = self.start.plan(targets), self.end.plan(targets)
        return Plan(first.floats_each + second.floats_each, first.passes + second.passes)

    def __call__(self, targets: Array) -> Projected:
        start, end = self.start(targets), self.end(targets)
        first, second = equally_high([start.weights, end.weights])
        weights = sparse.csc_array((1 - self.share) * first + self.share * second)
        vectors = Decorrelated(self.span, weights, *start[1:]).vectors()
        variance = column_dots(vectors, self.hessian @ vectors)
        status = np.where(end.status == UNIDENTIFIED, end.status, start.status)
        return Projected(weights, variance, variance, (1 - self.share) * start.lam_w, status)
