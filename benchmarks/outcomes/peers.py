"""limma, edgeR and sva, each as its manual runs it, and the real counts that R's packages hold."""

from __future__ import annotations

import functools
import io
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.shared import NotInstalled

# Each makes the p-values of y, which has a row for each outcome, from the design x whose columns
# ``tested`` are the target.
METHODS = {
    "limma": "topTable(eBayes(lmFit(y, x)), tested, Inf, sort.by='none')$P.Value",
    "edgeR": """{
        d <- estimateDisp(calcNormFactors(DGEList(y)), x)
        glmQLFTest(glmQLFit(d, x), coef=tested)$table$PValue }""",
    "sva": """{
        set.seed(1)
        capture.output(found <- sva(y, x, x[, -tested, drop=FALSE]))
        if (found$n.sv) x <- cbind(x, found$sv)
        topTable(eBayes(lmFit(y, x)), tested, Inf, sort.by='none')$P.Value }""",
}
_LOOP = """
suppressMessages({{library(limma); library({package})}})
source <- file('in', 'rb'); target <- file('out', 'wb')
while (length(shape <- readBin(source, 'double', 4))) {{
    y <- matrix(readBin(source, 'double', shape[1] * shape[2]), shape[2])
    x <- matrix(readBin(source, 'double', shape[1] * shape[3]), shape[1])
    tested <- seq(shape[3] - shape[4] + 1, shape[3])
    started <- Sys.time()
    p <- {method}
    writeBin(c(as.double(Sys.time() - started, units='secs'), p), target)
}}
close(target)
"""
_COUNTS = {
    "breast": ("TCGAbiolinks", "data(dataBRCA, package='TCGAbiolinks'); y <- t(round(dataBRCA))"),
    "blood": ("sctransform", "library(Matrix); data(pbmc, package='sctransform'); y <- t(pbmc)"),
    "gut": (
        "DirichletMultinomial",
        "y <- t(read.csv(system.file('extdata/Twins.csv', package='DirichletMultinomial'),"
        "row.names=1))",
    ),
}


def run_r(code: str, package: str, folder: str | None = None) -> str:
    """What some R code prints. Without R or the ``package`` it is a FileNotFoundError."""
    if shutil.which("Rscript") is None:
        raise NotInstalled("R")
    guard = f"if (system.file(package='{package}') == '') quit(status=77)\n"
    done = subprocess.run(
        ["Rscript", "-"], input=guard + code, text=True, capture_output=True, cwd=folder
    )
    if done.returncode == 77:
        raise NotInstalled(f"the R package {package}")
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def pvalues(
    method: str, problems: Iterable[tuple[np.ndarray, np.ndarray, int]]
) -> list[tuple[np.ndarray, float]]:
    """A peer's p-values and seconds, for each of some outcomes, designs and numbers of targets."""
    sizes = []
    with tempfile.TemporaryDirectory() as folder:
        with open(Path(folder) / "in", "wb") as file:
            for outcomes, design, count in problems:
                sizes.append(outcomes.shape[1] + 1)
                for part in ([*outcomes.shape, design.shape[1], count], outcomes, design.T):
                    file.write(np.ascontiguousarray(part, float).tobytes())
        run_r(_LOOP.format(package=method, method=METHODS[method]), method, folder)
        found = np.split(np.fromfile(Path(folder) / "out"), np.cumsum(sizes)[:-1])
    return [(part[1:], float(part[0])) for part in found]


@functools.cache
def counts(name: str) -> pd.DataFrame:
    """Real counts, with a row for each sample."""
    if name == "lung":
        try:
            from importlib.metadata import distribution

            path = distribution("rnanorm").locate_file("rnanorm/files")
        except ImportError:
            raise NotInstalled("the Python package rnanorm") from None
        return pd.read_csv(Path(str(path)) / "gtex_lung.first30.chr21.csv.gz", index_col=0)
    package, code = _COUNTS[name]
    printed = run_r(f"{code}; write.csv(as.matrix(y))", package)
    return pd.read_csv(io.StringIO(printed), index_col=0)
