"""More controls than rows, among which some confound the target too weakly to stand out."""

from __future__ import annotations

import contextlib
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pandas as pd

import hdscore
from benchmarks.outcomes import designs
from benchmarks.outcomes.designs import discoveries
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.study import seeded
from hdscore import constants

METHODS = ["double selection", "default", "dense"]
_ROWS, _CONTROLS, _OUTCOMES = 200, 500, 1000
_STRENGTH = 5.0  # standard errors, if the confounders were known
_INTERVALS = 40  # of the planted effects, whose coverage is counted


@dataclass(frozen=True)
class Confounding:
    """So many controls have this ``effect`` on the target, and on a ``share`` of the outcomes.

    In an outcome they all pull the same way, which is the worst case.
    """

    label: str
    count: int
    effect: float
    share: float
    real: bool = False  # the controls are the genes of 79 leukaemias, and else independent

    def __str__(self) -> str:
        return self.label


DESIGNS = [
    Confounding("none", 0, 0.0, 0.0),
    Confounding("3 of 0.6, in a third of the outcomes", 3, 0.6, 1 / 3),
    Confounding("10 of 0.2, in every outcome", 10, 0.2, 1.0),
    Confounding("20 of 0.15, in half of them", 20, 0.15, 0.5),
    Confounding("10 of 0.2, in a twentieth", 10, 0.2, 0.05),
    Confounding("6 real genes of 0.3, in half, 79 rows", 6, 0.3, 0.5, real=True),
]


def simulate(design: Confounding, method: str, draws: range, stream: int) -> pd.DataFrame:
    """One row a draw. Plain double selection is the default without its two safeguards."""
    rows = []
    for number in draws:
        rng = seeded(design, number, stream)
        X = rng.standard_normal((_ROWS, _CONTROLS))
        if design.real:
            genes = designs.source("all_bcr")
            X = genes[:, rng.permutation(genes.shape[1])[:_CONTROLS]]
            X = (X - X.mean(axis=0)) / X.std(axis=0)
        n, confounder = len(X), design.effect * X[:, : design.count].sum(axis=1)
        d = confounder + rng.standard_normal(n)
        confounded, planted = rng.random((2, _OUTCOMES)) < [[design.share], [designs.PLANTED]]
        signs = rng.choice([-1, 1], (2, _OUTCOMES))
        effects = planted * signs[0] * _STRENGTH / np.sqrt(n)
        Y = np.outer(d, effects) + np.outer(confounder, confounded * signs[1])
        Y += rng.standard_normal(Y.shape)
        data = pd.DataFrame(X).add_prefix("x").assign(d=d)
        plain = mock.patch.multiple(
            constants, FEWEST_POOLED=np.inf, CHANCE_PAIR=1.0, LARGEST_PAIR_PVALUE=0.5 / _CONTROLS
        )
        with (
            plain if method == METHODS[0] else contextlib.nullcontext(),
            warnings.catch_warnings(action="ignore", category=hdscore.HDScoreWarning),
        ):
            model = hdscore.each_outcome(Y, "~ d + .", data)
            found = model.test("d", method="dense" if method == "dense" else None, n_jobs=1)
        watch(pvalues := found.pvalues.to_numpy())
        some = np.flatnonzero(planted)[:_INTERVALS]
        low, high = found.conf_int(cols=some).to_numpy().T
        rates, null = discoveries(pvalues, planted), ~planted & (confounded | (not design.count))
        rows.append(
            {
                "size where confounded": np.mean(pvalues[null] <= 0.05),
                "FDR": rates["fdr"],
                "power": rates["power"],
                "coverage": np.mean((low <= effects[some]) & (effects[some] <= high)),
            }
        )
    return pd.DataFrame(rows)
