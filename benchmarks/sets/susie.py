"""susieR (Wang et al., 2020) at its defaults, by way of Rscript."""

from __future__ import annotations

import functools
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

_SCRIPT = """
package <- loadNamespace("susieR")
for (path in commandArgs(TRUE)) {
    numbers <- readBin(path, "double", file.size(path) / 8)
    data <- matrix(numbers[-1], numbers[1])
    X <- data[, -1]
    seconds <- system.time(fit <- package$susie(X, data[, 1]))[["elapsed"]]
    sets <- vapply(fit$sets$cs, function(members) paste(members - 1, collapse = " "), "")
    cat(paste(c(seconds, sets), collapse = ","), "\\n")
}
"""


class Fitted(NamedTuple):
    """The columns of each 95% credible set, and the time of the fit."""

    sets: list[set[int]]
    seconds: float


@functools.cache
def installed(package: str = "susieR") -> bool:
    """Whether R and the package are there."""
    command = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and not (
        subprocess.run(command, capture_output=True, check=False).returncode
    )


def fit(problems: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[Fitted]:
    """Fit each (y, X) in one R process, since that is slow to start."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / "fit.R"]
        paths[0].write_text(_SCRIPT)
        for k, (y, X) in enumerate(problems):
            paths.append(Path(folder) / str(k))
            np.append(float(len(y)), np.c_[y, X].T).tofile(paths[-1])
        done = subprocess.run(["Rscript", *paths], capture_output=True, text=True, check=True)
    lines = [line.split(",") for line in done.stdout.splitlines()]
    return [Fitted([set(map(int, text.split())) for text in sets], float(t)) for t, *sets in lines]
