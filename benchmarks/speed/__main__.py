"""Measure every speed and memory target in one run, on an otherwise idle machine."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator

from benchmarks.shared import RIBOFLAVIN, markdown, publish
from benchmarks.speed import processes
from benchmarks.speed.processes import measure

Row = tuple[str, str, str, str]  # the job, the figures, their ratio, the target
RIBOFLAVIN_SHAPE = (71, 4088)


def seconds(value: float) -> str:
    """A time to three figures."""
    return f"{1000 * value:.3g} ms" if value < 1 else f"{value:.3g} s"


def gigabytes(value: float) -> str:
    """A size in GB."""
    return f"{value / 1e9:.2f} GB"


def versus(job: str, first: float, second: float, target: str = "") -> Row:
    """Two times and their ratio."""
    return job, f"{seconds(first)} / {seconds(second)}", f"{first / second:,.2f}", target


def peers() -> Iterator[Row]:
    """The full table, and the cross-validated path, beside other packages."""
    for peer, rounds in (("hidimstat", 3), ("econml", 1)):
        for n, d in [(200, 500)] + [RIBOFLAVIN_SHAPE] * RIBOFLAVIN.exists():
            job, target = f"{peer} / hdscore, {n} × {d:,}", "≥ 200" if d == 500 else ""
            try:
                found = measure("against_peer", peer, n, d, rounds, capped=True)
            except RuntimeError as reason:
                yield job, f"{peer}: {reason}", "", target
            else:
                job += f" (their peak: {gigabytes(found['peak'])})"
                yield versus(job, found["peer"], found["ours"], target)
    for family in ("gaussian", "binomial"):
        for n, d in ((200, 500), (500, 5000)):
            found = measure("cross_validation", family, n, d)
            job = f"Cross-validated {family} path / python-glmnet, {n} × {d:,}"
            yield versus(job, found["ours"], found["peer"], "≤ 1")


def tables() -> Iterator[Row]:
    """The full table beside XᵀX, across families, and on two threads."""
    shapes = [(200, 500, 30, ""), (500, 5000, 4, "≤ 5")]
    for n, d, rounds, target in shapes + [(*RIBOFLAVIN_SHAPE, 4, "≤ 15")] * RIBOFLAVIN.exists():
        found = measure("against_floor", n, d, rounds)
        job = f"Full table / XᵀX, {n} × {d:,} (peak: {gigabytes(found['peak'])})"
        yield versus(job, found["ours"], found["floor"], target)
    for n, d, rounds, _ in shapes:
        found = measure("families", n, d, rounds)
        for name in ("binomial", "poisson"):
            yield versus(
                f"{name.title()} / Gaussian, {n} × {d:,}", found[name], found["gaussian"], "≤ 2"
            )
    found = measure("threads", 500, 5000, 6, threads=2)
    job = f"One thread / two, 500 × 5,000 ({'same' if found['same'] else 'different'} numbers)"
    yield versus(job, found["one"], found["two"], "≥ 1.6")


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
    yield (
        "Full table, 500 × 50,000",
        f"{seconds(found['ours'])}, {gigabytes(found['peak'])}",
        "",
        "< 3 GB",
    )
    for kind, n, d in (("matrix", 50_000, 20_000), ("factor", 100_000, 3000)):
        found = measure("sparse_design", kind, n, d, threads=2)
        job = f"Sparse {kind}, {n:,} × {d:,}, one target ({seconds(found['ours'])}): peak / dense"
        yield _memory(job, found["peak"], found["data"], "< 1")
    found = measure("pairwise", 1000, 1000, threads=2)
    yield (
        "Pairwise full table, 1,000 × 1,000",
        f"{seconds(found['ours'])}, {gigabytes(found['peak'])}",
        "",
        "< 1 GB",
    )


def panels() -> Iterator[Row]:
    """Absorbed effects beside pyfixest, on two threads."""
    for family, rounds in (("gaussian", 2), ("poisson", 1)):
        found = measure("absorbed", family, rounds, threads=2)
        yield versus(f"{family.title()} / pyfixest", found["ours"], found["peer"], "≤ 1.5")
        yield _memory("The same: added memory / data", found["added"], found["data"], "≤ 2.5")


def _memory(job: str, first: float, second: float, target: str) -> Row:
    return job, f"{gigabytes(first)} / {gigabytes(second)}", f"{first / second:.2f}", target


def waits() -> Iterator[Row]:
    """Starting and stopping."""
    job = "A new process with a small test / importing statsmodels.api and numba"
    yield versus(job, *processes.start_up(), "≤ 1.5")
    yield "The first run, with compilation", seconds(processes.first_run()), "", "< 20 s"
    yield "From Ctrl-C to exit", seconds(processes.interrupt()), "", "about 1 s"


def main() -> None:
    """Print each group of figures, and write it into the docs on request."""
    groups: dict[str, Callable[[], Iterator[Row]]] = {
        f.__name__: f for f in (peers, tables, sizes, panels, waits)
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(groups), default=list(groups))
    parser.add_argument("--publish", action="store_true", help="rewrite the tables in the docs")
    args = parser.parse_args()
    for name in args.only:
        table = markdown(["job", "measured", "ratio", "target"], groups[name]())
        print(f"\n{table}", flush=True)
        if args.publish:
            publish("performance.md", name, table)


if __name__ == "__main__":
    main()
