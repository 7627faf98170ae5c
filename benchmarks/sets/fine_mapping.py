"""discoveries() beside susieR: on effects planted in real genotypes, and on real responses."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import hdscore
from benchmarks.runner.fingerprints import watch, watch_fit
from benchmarks.runner.records import percent, row_for_each_cell
from benchmarks.runner.study import Cell, Record, Study, seeded
from benchmarks.sets import susie
from benchmarks.sets.discoveries import SMALL, Rng
from benchmarks.shared import read

_EXPLAINED = 0.3  # of the variance of the response, or of its latent form
_THINNING = 5  # one SNP in so many is kept for the polygenic trait, and every other mouse


class Draw(NamedTuple):
    """A data set, and the positions of the columns that have an effect."""

    y: np.ndarray
    X: np.ndarray
    signals: np.ndarray
    family: str = "gaussian"


def _genetic(X: np.ndarray, effects: np.ndarray, share: float) -> np.ndarray:
    """The part of a trait that explains this ``share`` of it, beside noise of variance 1."""
    values = (X - X.mean(axis=0)) / X.std(axis=0) @ effects
    return values / values.std() * np.sqrt(share / (1 - share))


def _three_snps(family: str, rng: Rng) -> Draw:
    X = read("finemapping").drop(columns=["y1", "y2"]).to_numpy(float)
    signals = rng.choice(X.shape[1], 3, replace=False)
    genetic = _genetic(X[:, signals], rng.choice([-1, 1], 3), _EXPLAINED)
    if family == "cox":  # the logarithm of an exponential time has the variance π²/6
        times = rng.exponential(np.exp(-genetic * np.pi / np.sqrt(6)))
        ends = rng.exponential(3.0, len(X))
        return Draw(np.c_[np.minimum(times, ends), times <= ends], X, signals, family)
    y = genetic + rng.standard_normal(len(X))
    return Draw(y if family == "gaussian" else 1.0 * (y > 0), X, signals, family)


def _twins(rng: Rng) -> Draw:
    X = rng.standard_normal((300, 300))
    X[:, :30] = rng.standard_normal((300, 1)) + 0.1 * X[:, :30]
    signals = rng.choice(30, 1)
    return Draw(X[:, signals[0]] + rng.standard_normal(300), X, signals)


def _markers(rng: Rng) -> Draw:
    y, X = 1.0 * (np.arange(128) < 33), rng.standard_normal((128, 1000))
    X[:, :50] += 3 * y[:, None]
    return Draw(y, X, np.arange(50), "binomial")


def _polygenic(rng: Rng) -> Draw:
    genome = read("mice_map").set_index("snp_id")["chr"].iloc[::_THINNING]
    X, chromosomes = read("mice")[genome.index].to_numpy(float)[::2], genome.unique()
    signals = np.flatnonzero(genome.isin(rng.permutation(chromosomes)[::2]))
    genetic = _genetic(X[:, signals], rng.standard_normal(len(signals)), 0.5)
    return Draw(genetic + rng.standard_normal(len(X)), X, signals)


# Each has the methods that are run on it, and its number of draws.
DESIGNS: dict[str, tuple[Callable[[Rng], Draw], list[str], int]] = {
    "Three SNPs": (functools.partial(_three_snps, "gaussian"), ["fwer", "fdr", "susieR"], 200),
    "Three SNPs, binary": (functools.partial(_three_snps, "binomial"), ["fwer", "susieR"], 100),
    "Three SNPs, survival": (functools.partial(_three_snps, "cox"), ["fwer"], 100),
    "One of 30 twins": (_twins, ["fwer", "susieR"], 100),
    "50 class markers": (_markers, ["fwer"], 50),
    "Polygenic": (_polygenic, ["fwer", "susieR"], 50),
}


def _sets(draw: Draw, method: str) -> list[tuple[set[int], set[int]]]:
    """The members and the core of each set."""
    model = hdscore.Model(draw.y, pd.DataFrame(draw.X).rename(columns=str), draw.family)
    watch_fit(results := model.fit(n_jobs=1))
    found = results.discoveries(control=method)
    watch(found["size"], found["p_adjusted"], *found["probabilities"])
    return [
        (set(map(int, found_set.members)), set(map(int, found_set.core)))
        for found_set in found.itertuples()
    ]


def simulate(name: str, method: str, draws: range, stream: int) -> pd.DataFrame:
    """One row a draw. Every method sees the same ones."""
    rows = []

    def drawn() -> Iterator[Draw]:
        return (DESIGNS[name][0](seeded(name, number, stream)) for number in draws)

    if method == "susieR":  # a credible set is its own core
        fits = susie.fit(draw[:2] for draw in drawn())
        found = [[(members, members) for members in fit.sets] for fit in fits]
    else:
        found = [_sets(draw, method) for draw in drawn()]
    for draw, sets in zip(drawn(), found, strict=True):
        real = set(draw.signals.tolist())
        small = {k for _, core in sets if len(core) <= SMALL for k in core}
        rows.append(
            {
                "found": any(real & members for members, _ in sets),
                "small": len(real & small) / len(real),
                "false_sets": sum(real.isdisjoint(members) for members, _ in sets),
                "false_cores": sum(real.isdisjoint(core) for _, core in sets),
                "sets": len(sets),
                "cores": " ".join(str(len(core)) for _, core in sets),
            }
        )
    return pd.DataFrame(rows)


def probe(name: str, method: str, draws: range, stream: int) -> pd.DataFrame:
    """As :func:`simulate`. What susieR finds depends on the data alone, so it is not run."""
    if method != "susieR":
        return simulate(name, method, draws, stream)
    for number in draws:
        draw = DESIGNS[name][0](seeded(name, number, stream))
        watch(draw.y, draw.X[0], draw.signals)
    return pd.DataFrame()


def row(outcomes: pd.DataFrame) -> Record:
    """The row of one method on one design."""
    sizes = [int(k) for text in outcomes["cores"] for k in text.split()]
    sets = outcomes["sets"].clip(lower=1)
    return {
        "draws": str(len(outcomes)),
        "a true set": percent(outcomes["found"]),
        f"in a core of up to {SMALL}": percent(outcomes["small"]),
        "a false set": percent(outcomes["false_sets"] > 0),
        "false sets": percent(outcomes["false_sets"] / sets),
        "false cores": percent(outcomes["false_cores"] / sets),
        "median core": f"{np.median(sizes or [0]):.0f}",
    }


def _cells() -> list[Cell]:
    return [
        Cell(f"{name}, {method}", (name, method), draws, method if method == "susieR" else "")
        for name, (_, methods, draws) in DESIGNS.items()
        for method in methods
    ]


STUDIES = [
    Study(
        "fine-mapping",
        "appendix/sets.md",
        _cells,
        simulate,
        row,
        row_for_each_cell("mapping", "design", "method"),
        probe=probe,
    )
]
