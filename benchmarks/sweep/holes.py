"""A null beside a signal, when cells are missing and are filled in."""

from __future__ import annotations

import argparse
import re
import warnings
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd

import hdscore
from benchmarks.calibration.designs import blocks, toeplitz
from benchmarks.calibration.report import percent
from benchmarks.shared import chunked, markdown
from benchmarks.sweep import responses

_COLUMNS = {
    "0.5": toeplitz(0.5),
    "0.9": toeplitz(0.9),
    "blocks of 0.6": blocks(0.6, 20),
    "binary": toeplitz(0.7),
}


class Holed(NamedTuple):
    """200 × 300. Column 0 is null, and column 1 beside it has a strong effect."""

    family: str = "gaussian"
    correlation: str = "0.5"
    holes: str = "everywhere"  # or in the "target", the "confounder", or there "by the target"
    share: float = 0.1

    def __str__(self) -> str:
        return f"{self.family}, {self.correlation}, {self.share:.0%} {self.holes}"

    def draw(self, rng: np.random.Generator) -> hdscore.Model:
        """The model with its holes filled."""
        X, law = (
            _COLUMNS[self.correlation](rng, 200, 300),
            responses.law_for(hdscore.families.get(self.family))("light"),
        )
        X = 2.0 * (X > 0) if self.correlation == "binary" else X
        eta = X[:, 1] * (0.5 if self.family in ("poisson", "negbin") else 1.0)
        y = law.draw(rng, rng.random(200), eta, np.ones(200, int), X[:, :2])
        chances = np.full(X.shape, self.share * (self.holes == "everywhere"))
        chances[:, int(self.holes != "target")] = self.share
        if self.holes == "by the target":
            chances[:, 1] *= 2 * (X[:, 0] > 0)
        return hdscore.Model(
            y, np.where(rng.random(X.shape) < chances, np.nan, X), self.family, missing="impute"
        )


DESIGNS = [
    Holed(share=0.03),
    *(Holed(correlation=correlation) for correlation in _COLUMNS),
    *(Holed(correlation="0.9", holes=holes) for holes in ("target", "confounder", "by the target")),
    *(Holed(family) for family in ("binomial", "poisson", "negbin", "cox")),
]


def simulate(design: Holed, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows, key = [], zlib.crc32(str(design).encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            rows.append(
                design.draw(np.random.default_rng([stream, key, number]))
                .fit(["x1", "x2"], n_jobs=1)
                .pvalues
                <= 0.05
            )
    return pd.DataFrame(rows, dtype=float).assign(design=str(design))


def study(args: argparse.Namespace) -> dict[str, str]:
    """The table, by the name of its place in the docs."""
    cells = [(design,) for design in DESIGNS if re.search(args.only, str(design))]
    parts = chunked(simulate, cells, args.draws, args.stream, args.folder / "holes", args.jobs)
    rows = [
        [name, percent(part["x1"]), percent(part["x2"])]
        for name, part in pd.concat(parts).groupby("design", sort=False)
    ]
    return {"holes": markdown(["family, columns, holes", "size", "power"], rows)}
