"""discoveries() beside susieR: on effects planted in real genotypes, and on real responses."""

from __future__ import annotations

import argparse
import functools
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import hdscore
from benchmarks import susie
from benchmarks.calibration.report import percent
from benchmarks.discoveries import SMALL, Rng
from benchmarks.shared import ROOT, chunked, markdown, publish, read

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


# Each has the methods that are run on it, and its share of the draws.
DESIGNS: dict[str, tuple[Callable[[Rng], Draw], list[str], float]] = {
    "Three SNPs": (functools.partial(_three_snps, "gaussian"), ["fwer", "fdr", "susieR"], 1),
    "Three SNPs, binary": (functools.partial(_three_snps, "binomial"), ["fwer", "susieR"], 0.5),
    "Three SNPs, survival": (functools.partial(_three_snps, "cox"), ["fwer"], 0.5),
    "One of 30 twins": (_twins, ["fwer", "susieR"], 0.5),
    "50 class markers": (_markers, ["fwer"], 0.25),
    "Polygenic": (_polygenic, ["fwer", "susieR"], 0.25),
}


def _sets(draw: Draw, method: str) -> list[tuple[set[int], set[int]]]:
    """The members and the core of each set."""
    model = hdscore.Model(draw.y, pd.DataFrame(draw.X).rename(columns=str), draw.family)
    found = model.fit(n_jobs=1).discoveries(control=method)
    return [(set(map(int, own.members)), set(map(int, own.core))) for own in found.itertuples()]


def simulate(name: str, method: str, draws: range, stream: int) -> pd.DataFrame:
    """One row a draw. Every method sees the same ones."""
    rows = []
    warnings.simplefilter("ignore", hdscore.HDScoreWarning)
    seeds = [[stream, zlib.crc32(name.encode()), number] for number in draws]

    def drawn() -> Iterator[Draw]:
        return (DESIGNS[name][0](np.random.default_rng(seed)) for seed in seeds)

    if method == "susieR":  # a credible set is its own core
        fits = susie.fit(draw[:2] for draw in drawn())
        found = [[(own, own) for own in fit.sets] for fit in fits]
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
    return pd.DataFrame(rows).assign(design=name, method=method)


def planted(outcomes: pd.DataFrame) -> str:
    """The table of the planted effects."""
    rows = []
    for cell, part in outcomes.groupby(["design", "method"], sort=False):
        sizes = [float(k) for text in part["cores"].dropna() for k in str(text).split()]
        shares = [part[k] / part["sets"].clip(lower=1) for k in ("false_sets", "false_cores")]
        rates = [part["found"], part["small"], part["false_sets"] > 0, *shares]
        rates = [percent(values.astype(float)) for values in rates]
        rows.append([*cell, len(part), *rates, f"{np.median(sizes or [0]):.0f}"])
    header = ["design", "method", "draws", "a true set", f"in a core of up to {SMALL}"]
    return markdown([*header, "a false set", "false sets", "false cores", "median core"], rows)


def timings() -> str:
    """The table of the two ratios of times, each from one run."""
    mice = read("mice").dropna(subset="hdl")
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 500))
    X[:, 1::2] = X[:, ::2] + 0.05 * X[:, 1::2]
    y = 0.1 * X[:, :100:10].sum(axis=1) + rng.standard_normal(len(X))
    hdscore.Model(y[:300], X[:300]).fit().discoveries()  # loads the compiled code
    marks = [time.perf_counter()]
    for build in (lambda: hdscore.ols("hdl ~ .", mice), lambda: hdscore.Model(y, X)):
        results = build().fit()
        marks.append(time.perf_counter())
        results.discoveries()
        marks.append(time.perf_counter())
    fit, sets, tall_fit, tall_sets = np.diff(marks)
    columns = pd.get_dummies(mice.drop(columns="hdl"), drop_first=True).to_numpy(float)
    theirs = susie.fit([(mice["hdl"].to_numpy(), columns)])[0].seconds
    rows = [
        ["mice: the fit and its sets, over susieR", f"{(fit + sets) / theirs:.2f}"],
        ["20,000 × 500 in pairs of twins: ten sets, over the fit", f"{tall_sets / tall_fit:.1f}"],
    ]
    return markdown(["time", "ratio"], rows)


def main() -> None:
    """Run what is missing, then print or publish the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fine_mapping", description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--only", default="", help="the start of the designs' names")
    parser.add_argument("--times", action="store_true", help="the times, not the error rates")
    parser.add_argument("--stream", type=int, default=0, help="seeds; tune on 1")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=ROOT / "benchmarks" / "runs" / "mapping")
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the docs")
    args = parser.parse_args()
    warnings.simplefilter("ignore", hdscore.HDScoreWarning)
    if not susie.installed():
        print("susieR is not installed (Debian: r-cran-susier), so it is left out.")
        if args.times:
            return
    where, parts = (args.stream, args.folder, args.jobs), []
    for name, (_, methods, share) in DESIGNS.items():
        if name.startswith(args.only) and not args.times:
            cells = [(name, own) for own in methods if own != "susieR" or susie.installed()]
            parts += chunked(simulate, cells, round(share * args.draws), *where)
    table = timings() if args.times else planted(pd.concat(parts))
    print(table)
    if args.publish:
        publish("validation/sets.md", "times" if args.times else "mapping", table)


if __name__ == "__main__":
    main()
