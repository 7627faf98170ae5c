"""Measure every speed and memory target on an otherwise idle machine."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import hdscore
from benchmarks.runner.records import markdown
from benchmarks.runner.stored import keep_timing
from benchmarks.shared import DATA, RIBOFLAVIN
from benchmarks.speed import processes, relative
from benchmarks.speed.processes import measure
from benchmarks.sweep.grid import OTHERS

RIBOFLAVIN_SHAPE = (71, 4088)
# The family that each is compared with, and its target.
_FAMILIES = {
    "binomial": ("gaussian", ""),
    "poisson": ("gaussian", ""),
    "cox": ("binomial", ""),
    **dict.fromkeys(["start-stop", "negbin", "clogit", "clogit, two cases"], ("binomial", "≤ 3")),
    **dict.fromkeys(["ordinal", "ordinal, ten levels"], ("binomial", "≤ 3")),
    "mnlogit": ("binomial", "≤ 9"),
    "mnlogit, five classes": ("binomial", "≤ 15"),
}


class Row(NamedTuple):
    """A line of a table. Of several runs, that with the median ``value`` is shown."""

    job: str
    measured: str
    ratio: str
    target: str
    value: float = 0.0


def seconds(value: float) -> str:
    """A time to three figures."""
    return f"{1000 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def gigabytes(value: float) -> str:
    """A size in GB."""
    return f"{value / 1e9:.2f} GB"


def versus(job: str, first: float, second: float, target: str = "") -> Row:
    """Two times and their ratio."""
    ratio = first / second
    return Row(job, f"{seconds(first)} / {seconds(second)}", f"{ratio:,.2f}", target, ratio)


def _against(peer: str, n: int, d: int, rounds: int, target: str = "") -> Row:
    job = f"{peer} / hdscore, {n} × {d:,}"
    try:
        found = measure("against_peer", peer, n, d, rounds, capped=True)
    except RuntimeError as reason:
        return Row(job, f"{peer}: {reason}", "", target)
    job += f" (their peak: {gigabytes(found['peak'])})"
    return versus(job, found["peer"], found["ours"], target)


def peers() -> Iterator[Row]:
    """The full table, and the cross-validated path, beside other packages."""
    yield _against("hidimstat", 200, 500, 3, "≥ 400")
    found = measure("paper", 200, 500)
    yield versus('`method="paper"` / hidimstat, 200 × 500', found["ours"], found["peer"], "≤ 3")
    for family in ("gaussian", "binomial"):
        for n, d in ((200, 500), (500, 5000)):
            found = measure("cross_validation", family, n, d)
            job = f"Cross-validated {family} path / python-glmnet, {n} × {d:,}"
            yield versus(job, found["ours"], found["peer"], "≤ 1")


def laggards() -> Iterator[Row]:
    """The comparisons that take the peers minutes, and so are run once."""
    yield _against("econml", 200, 500, 1, "≥ 200")
    for peer in ("hidimstat", "econml") if RIBOFLAVIN.exists() else ():
        yield _against(peer, *RIBOFLAVIN_SHAPE, 1)


def tables() -> Iterator[Row]:
    """The full table beside XᵀX, by the dense method, on skewed columns and on two threads."""
    shapes = [(200, 500, 30, ""), (500, 5000, 3, "≤ 2"), (200, 20_000, 2, "≤ 1.3")]
    for n, d, rounds, target in shapes + [(*RIBOFLAVIN_SHAPE, 6, "≤ 2")] * RIBOFLAVIN.exists():
        found = measure("against_floor", n, d, rounds)
        job = f"Full table / XᵀX, {n} × {d:,} (peak: {gigabytes(found['peak'])})"
        yield versus(job, found["ours"], found["floor"], target)
    found = measure("dense", 500, 5000, 3)
    job = f'`method="dense"` / the sparse one, 500 × 5,000 (peak: {gigabytes(found["peak"])})'
    yield versus(job, found["dense"], found["auto"], "≤ 3")
    for family in ("gaussian", "binomial", "cox"):
        found = measure("skewed", 200, 500, 10, family)
        for kind in ("abundances", "indicators"):
            job = f"{kind.title()} / normal columns, {family}, 200 × 500"
            yield versus(job, found[kind], found["normal"], "≤ 3")
    found = measure("threads", 500, 5000, 6, threads=2)
    job = f"One thread / two, 500 × 5,000 ({'same' if found['same'] else 'different'} numbers)"
    yield versus(job, found["one"], found["two"], "≥ 0.9 of the next")
    yield versus("The same for a block of XᵀX", found["floor_one"], found["floor_two"])


def adaptive() -> Iterator[Row]:
    """The test of one column, beside DoubleML's lassos and beside the full table."""
    for count, design in ((0, "no weak confounders"), (10, "ten weak confounders")):
        found = measure("singled_out", 200, 500, count, 6)
        yield versus(
            f"DoubleML / one test, 200 × 500, {design}", found["peer"], found["ours"], "≥ 20"
        )
        found = measure("singled_out", 500, 5000, count, 3)
        job = f"One test / the full table, 500 × 5,000, {design}"
        yield versus(job, found["ours"], found["table"], "≤ 5")


def families() -> Iterator[Row]:
    """Each family's full table beside a simpler one's."""
    for n, d, rounds in ((200, 500, 8), (500, 5000, 1)):
        found = measure("families", n, d, rounds, ["gaussian", *_FAMILIES])
        for name, (other, target) in _FAMILIES.items():
            yield versus(f"{name} / {other}, {n} × {d:,}", found[name], found[other], target)


def sizes() -> Iterator[Row]:
    """Very wide, very tall and sparse data, on two threads."""
    for job, floor, n, d, single in (
        ("One target", "XXᵀ", 1000, 100_000, True),
        ("Full table", "XᵀX", 1_000_000, 150, False),
    ):
        large = measure("against_floor", n, d, 3, single, threads=2)
        yield versus(f"{job} / {floor}, {n:,} × {d:,}", large["ours"], large["floor"], "≤ 3")
        yield _memory("The same: peak memory / data", large["peak"], large["data"], "≤ 2.5")
        for what, shape in [("rows", (n // 10, d))] + [("columns", (n, d // 10))] * single:
            small = measure("against_floor", *shape, 3, single, threads=2)
            yield versus(f"The same / a tenth of the {what}", large["ours"], small["ours"], "≤ 12")
            yield _memory("The same, in added memory", large["added"], small["added"], "≤ 12")
    found = measure("against_floor", 500, 50_000, 0, threads=2)
    job = "Full table / XᵀX in blocks, 500 × 50,000"
    yield versus(job, found["ours"], found["floor"], "≤ 1.3")
    yield Row("The same: peak memory", gigabytes(found["peak"]), "", "< 3 GB", found["peak"])
    for kind, n, d in (("matrix", 50_000, 20_000), ("factor", 100_000, 3000)):
        found = measure("sparse_design", kind, n, d, threads=2)
        job = f"Sparse {kind}, {n:,} × {d:,}, one target ({seconds(found['ours'])}): peak / dense"
        yield _memory(job, found["peak"], found["data"], "< 1")
    found = measure("pairwise", 1000, 1000, threads=2)
    measured = f"{seconds(found['ours'])}, {gigabytes(found['peak'])}"
    yield Row("Pairwise full table, 1,000 × 1,000", measured, "", "< 1 GB", found["ours"])


def heavy() -> Iterator[Row]:
    """Tall classes, large matched sets and many products, each beside a simpler fit."""
    found = measure("families", 10_000, 300, 2, ["mnlogit", "binomial"])
    yield versus("mnlogit / logit, 10,000 × 300", found["mnlogit"], found["binomial"], "≤ 6")
    found = measure("matched_sets", 50)
    job = "clogit / logit with `C(s)`, 20 sets of 300 with 60 cases, 50 columns, one target"
    yield versus(job, found["ours"], found["peer"], "≤ 10")
    if (DATA / "pension.csv.gz").exists():
        found = measure("products")
        job = "The 401(k) data with triple products, 9,915 × 1,274: one target / statsmodels"
        yield versus(job, found["ours"], found["peer"], "≤ 3")
        yield versus("The same with its printed report", found["printed"], found["peer"])


def growth() -> Iterator[Row]:
    """The other models' full tables, and an average effect, at ten times the size."""
    for name in (*OTHERS, "effect()"):
        found = measure("growth", name, 200, 500)
        for what in ("rows", "columns"):
            yield versus(f"{name}, ten times the {what}", found[what], found["base"])


def panels() -> Iterator[Row]:
    """Absorbed effects beside pyfixest, on two threads."""
    for family, rounds in (("gaussian", 2), ("poisson", 1)):
        found = measure("absorbed", family, rounds, threads=2)
        yield versus(f"{family.title()} / pyfixest", found["ours"], found["peer"], "≤ 1.5")
        yield _memory("The same: added memory / data", found["added"], found["data"], "≤ 2.5")


def _memory(job: str, first: float, second: float, target: str) -> Row:
    ratio = first / second
    return Row(job, f"{gigabytes(first)} / {gigabytes(second)}", f"{ratio:.2f}", target, ratio)


def waits() -> Iterator[Row]:
    """Starting and stopping."""
    job = "A new process with a small test / importing statsmodels.api and numba"
    yield versus(job, *processes.start_up(), "≤ 1.5")
    time = processes.first_run()
    yield Row("The README's example, with compilation", seconds(time), "", "≤ 10 s", time)
    for name, long_job in processes.LONG_JOBS.items():
        time = processes.interrupt(*long_job)
        yield Row(f"From Ctrl-C to exit, in {name}", seconds(time), "", "≤ 2 s", time)


def _relative(name: str, publish: bool) -> None:
    measure_rows, page, header = relative.TABLES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        rows = measure_rows()
    if rows:
        print(f"\n{markdown(header, rows)}", flush=True)
    if rows and publish:
        keep_timing((page, "times"), header, rows)


def main() -> None:
    """Print each group of figures, and write it into the docs on request."""
    groups: dict[str, Callable[[], Iterator[Row]]] = {
        f.__name__: f
        for f in (peers, adaptive, tables, families, growth, heavy, sizes, panels, waits, laggards)
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    names = [*groups, *relative.TABLES]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--runs", type=int, default=3, help="of which the median is shown")
    parser.add_argument("--publish", action="store_true", help="store the tables, and publish them")
    args = parser.parse_args()
    for name in args.only:
        if name in relative.TABLES:
            _relative(name, args.publish)
            continue
        runs = [list(groups[name]()) for _ in range(1 if name == "laggards" else args.runs)]
        rows = (sorted(timings, key=lambda row: row.value) for timings in zip(*runs, strict=True))
        medians = [timings[len(timings) // 2] for timings in rows]
        print(f"\n{markdown(Row._fields[:4], (row[:4] for row in medians))}", flush=True)
        if args.publish:  # the targets are for those who work on the package
            keep_timing(("appendix/speed.md", name), Row._fields[:3], (row[:3] for row in medians))


if __name__ == "__main__":
    main()
