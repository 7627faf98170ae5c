"""Time the full tables and the first run beside those of an earlier commit. Nothing is stored."""

from __future__ import annotations

import argparse
import compileall
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.runner.records import markdown
from benchmarks.shared import RIBOFLAVIN, ROOT
from benchmarks.speed.__main__ import RIBOFLAVIN_SHAPE, seconds
from benchmarks.speed.cases import frame, specification

_FAMILIES = "gaussian", "binomial", "poisson", "cox", "negbin", "clogit", "mnlogit"
_PAIRS = 5  # of fresh processes, since one process can be a tenth slower than the next
# The family, the rows, the columns, their kind, and the number of turns in each pair
_TABLES = [
    *((family, 200, 500, "normal", 10) for family in _FAMILIES),
    *((family, 200, 500, "abundances", 10) for family in _FAMILIES[:2]),
    *((family, 500, 5000, "normal", 7) for family in _FAMILIES[:2]),
    *[("gaussian", *RIBOFLAVIN_SHAPE, "normal", 5)] * RIBOFLAVIN.exists(),
]
_SERVER = """
import functools, pickle, sys, time, warnings, hdscore
warnings.simplefilter("ignore")
load = functools.cache(lambda path: pickle.load(open(path, "rb")))
for line in sys.stdin:
    family, formula, data = load(line.strip())
    start = time.perf_counter()
    hdscore.glm(formula, data, family).fit(n_jobs=1)
    print(time.perf_counter() - start, flush=True)
"""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _start(code: str, root: Path, cache: Path) -> subprocess.Popen:
    """A process that imports the package from ``root``."""
    environment = os.environ | _ONE_THREAD | {"NUMBA_CACHE_DIR": str(cache)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(
        [sys.executable, "-c", code], cwd=root, env=environment, text=True, **pipes
    )


def _row(job: str, times: np.ndarray) -> list[str]:
    """The median times, and the median ratio within a turn, which a slow spell hardly moves."""
    ratio = np.median(times[:, 0] / times[:, 1])
    return [job, *map(seconds, np.median(times, axis=0)), f"{ratio:.2f}"]


def _first_run(roots: list[Path], scratch: Path) -> dict[str, np.ndarray]:
    """The earlier commit's example, with compilation. Both run at once, on a core each."""
    example = (roots[1] / "examples" / "quickstart.py").read_text(encoding="utf-8")
    code = f"{example}\nimport time; print(time.process_time())"
    running = [_start(code, root, Path(tempfile.mkdtemp(dir=scratch))) for root in roots]
    times = [float(process.communicate()[0].split()[-1]) for process in running]
    return {"The first run, in processor time": np.array([times])}


def _tables(roots: list[Path], scratch: Path) -> dict[str, np.ndarray]:
    servers = [_start(_SERVER, root, scratch / f"cache{k}") for k, root in enumerate(roots)]

    def timed(server: subprocess.Popen, path: Path) -> float:
        print(path, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    jobs = {}
    for number, (family, n, d, columns, turns) in enumerate(_TABLES):
        path = scratch / f"{number}.pkl"
        path.write_bytes(pickle.dumps((*specification(family), frame(n, d, family, columns))))
        times = np.array([[timed(server, path) for server in servers] for _ in range(turns + 1)])
        kind = "riboflavin" if (n, d) == RIBOFLAVIN_SHAPE else columns
        jobs[f"{family}, {kind}, {n} × {d:,}"] = times[1:]
    for server in servers:
        server.communicate()
    return jobs


def main() -> None:
    """Print the comparison."""
    parser = argparse.ArgumentParser("python -m benchmarks.speed.release", description=__doc__)
    parser.add_argument("commit", help="of 0.2.0 or later")
    commit = parser.parse_args().commit
    with tempfile.TemporaryDirectory() as folder:
        roots = [ROOT, (scratch := Path(folder)) / "earlier"]
        roots[1].mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=roots[1], check=True)
        for root in roots:  # as pip does when it installs
            compileall.compile_dir(root / "hdscore", quiet=1)
        pairs = [_first_run(roots, scratch) | _tables(roots, scratch) for _ in range(_PAIRS)]
    rows = [_row(job, np.vstack([pair[job] for pair in pairs])) for job in pairs[0]]
    print(markdown(["job", "now", commit, "ratio"], rows))


if __name__ == "__main__":
    main()
