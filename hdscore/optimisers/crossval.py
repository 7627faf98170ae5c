"""Seeded cross-validation along a path of penalty levels."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hdscore.core.columns import Columns
from hdscore.exceptions import OptionError
from hdscore.helpers.arrays import Array, Index, Mask
from hdscore.losses.loss import Loss
from hdscore.optimisers.descent import PATH_RATIO, Descent
from hdscore.optimisers.penalties import Penalty
from hdscore.problem import Problem

FOLDS = 5
_LAMBDAS = 45  # down to about a thousandth of the first
_PATIENCE = 4  # levels past the best one before the search ends
_TOLERANCE = 5e-3  # of the KKT conditions, as a share of the level

HeldOut = Callable[[Array], Array]  # from the next few levels to the loss at each


def folds(problem: Problem, seed: int) -> list[tuple[Mask, Mask]]:
    """The training and the held-out rows of each fold, which share no cluster.

    Over time a fold is one stretch of it, and training keeps clear of its controls.
    """
    dependence = problem.dependence
    if dependence is not None and dependence.lags:
        times = dependence.partitions[0]
        stretches = np.array_split(np.unique(times), FOLDS)
        gap = min(dependence.lags, len(stretches[-1]) // 2)
        return [
            ((times < own[0] - gap) | (times > own[-1] + gap), np.isin(times, own))
            for own in stretches
            if len(own)
        ]
    units = np.arange(problem.X.n) if problem.groups is None else problem.groups
    partitions = [units] if dependence is None else dependence.partitions
    held = np.arange(FOLDS)[:, None, None] == [_dealt(problem, own, seed) for own in partitions]
    pairs = [(~own.any(axis=0), own.all(axis=0)) for own in held]
    if all(train.any() and test.any() for train, test in pairs):
        return pairs
    return [(~own[0], own[0]) for own in held]  # the two clusterings hardly cross


def _dealt(problem: Problem, units: Index, seed: int) -> Index:
    """The fold of each row: whole units, with the family's classes spread evenly."""
    count = int(units.max()) + 1
    if count < FOLDS:
        raise OptionError(
            f"Cross-validation needs at least {FOLDS} rows or clusters, and there are {count}. "
            "Pass numbers or 'auto' for lam and lam_w."
        )
    order = np.random.default_rng(seed).permutation(count)
    labels = problem.family.fold_labels(problem.sample)
    if labels is not None:
        share = np.bincount(units, labels) / np.bincount(units).clip(1)
        order = order[np.argsort(share[order], kind="stable")]
    fold = np.empty(count, np.intp)
    fold[order] = np.arange(count) % FOLDS
    return fold[units]


def split_losses(problem: Problem, seed: int) -> list[tuple[Loss, Loss]]:
    """The training and the held-out loss of each fold."""
    bind, sample = problem.family.bind, problem.sample
    return [(bind(sample.only(a)), bind(sample.only(b))) for a, b in folds(problem, seed)]


def lambdas_below(ceiling: float) -> Array:
    """The grid of levels."""
    return ceiling * PATH_RATIO ** np.arange(_LAMBDAS)


def best_lambda(paths: Sequence[HeldOut], lambdas: Array, patience: int = _PATIENCE) -> float:
    """Walk all folds down ``lambdas`` together, and stop once the held-out loss stays up."""
    best, totals = 0, np.empty(0)
    while len(ahead := lambdas[len(totals) : best + patience + 1]):
        totals = np.append(totals, np.sum([path(ahead) for path in paths], axis=0))
        finite = np.isfinite(totals).cumprod() > 0
        best = int(np.argmin(np.where(finite, totals, np.inf)))
        if not finite.all():
            break
    return float(lambdas[best])


def penalised_path(
    X: Columns, train: Loss, test: Loss, weights: Array, allowed: Mask, penalty: Penalty
) -> HeldOut:
    """One fold's held-out loss as a function of a falling level; infinite if the fit fails."""
    descent = Descent(X, train, weights, allowed)

    def held_out(lambdas: Array) -> Array:
        losses = np.full(len(lambdas), np.inf)
        for k, lam in enumerate(lambdas.tolist()):
            if not descent.solve(lam, penalty, _TOLERANCE):
                break
            losses[k] = test.value(descent.point.eta)
        return losses

    return held_out
