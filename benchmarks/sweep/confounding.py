"""One treatment among confounders: the default, the dense method and DoubleML on the same draws."""

from __future__ import annotations

import argparse
import importlib.util
import itertools
import re
import warnings
import zlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

import hdscore
from benchmarks import peers
from benchmarks.calibration.report import percent, ratio
from benchmarks.shared import chunked, markdown
from benchmarks.sweep.confounders import DESIGNS, FAMILIES, Confounded
from hdscore.analysis.hypotheses import apart

LEVEL = 0.05
MOST_SIZE = {"auto": 0.075, "dense": 0.08}
_SIGNAL_SHARE = 4  # null draws for each one with an effect
_PEER_DRAWS = 50


def simulate(design: Confounded, kind: str, draws: range, stream: int) -> pd.DataFrame:
    """One row a draw. ``kind`` is "null", "signal", or "peer" for DoubleML on the null draws."""
    rows, key, signal = [], zlib.crc32(str(design).encode()), kind == "signal"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Warning if kind == "peer" else hdscore.HDScoreWarning)
        for number in draws:
            model, effect = design.draw(
                np.random.default_rng([stream, key, signal, number]), signal
            )
            test = model.test("treatment", n_jobs=1, **design.options)
            row = {
                "apart": apart(test._outcome, test.dense._outcome),
                "width": test.dense.bse / test.bse,
            }
            for name, answer in (("auto", test), ("dense", test.dense)):
                row[name] = answer.pvalue <= LEVEL
                if signal:
                    low, high = answer.conf_int()
                    row[f"{name}_coverage"] = low <= effect <= high
            if kind == "peer":
                pvalue, error = peers.doubleml(model.exog[:, 2:], model.exog[:, 1], model.endog)
                row.update(peer=pvalue <= LEVEL, peer_width=error / test.bse)
            rows.append(row)
    return pd.DataFrame(rows, dtype=float).assign(design=str(design), kind=kind)


def promised(design: Confounded) -> list[str]:
    """The methods that are to hold their level on a design."""
    return ["auto", "dense"] if design.n > design.d or design.harmless else ["dense"]


def study(args: argparse.Namespace, fresh: int) -> dict[str, str]:
    """The tables. A design that misses a target is judged on draws from the ``fresh`` stream."""

    def run(
        designs: Iterable[Confounded], kind: str, draws: int, stream: int
    ) -> list[pd.DataFrame]:
        cells = [(design, kind) for design in designs]
        return chunked(simulate, cells, draws, stream, args.folder / "confounding", args.jobs)

    designs = [design for design in DESIGNS if re.search(args.only, str(design))]
    nulls = pd.concat(run(designs, "null", args.draws, args.stream))
    sizes = nulls.groupby("design")[list(MOST_SIZE)].mean()
    worst = [d for d in designs if any(sizes[m][str(d)] > MOST_SIZE[m] for m in promised(d))]
    parts = run(designs, "signal", args.draws // _SIGNAL_SHARE, args.stream)
    if args.again:
        nulls = nulls[~nulls["design"].isin(list(map(str, worst)))]
        parts += run(worst, "null", args.again, fresh)
    if importlib.util.find_spec("doubleml"):
        plain = (d for d in designs if d.family == "gaussian" and not d.option)
        parts += run(plain, "peer", _PEER_DRAWS, args.stream)
    return tables(pd.concat([nulls, *parts]))


def tables(outcomes: pd.DataFrame) -> dict[str, str]:
    """Every table of the page, by the name of its place there."""
    columns = ["auto_coverage", "dense_coverage", "peer", "peer_width"]
    outcomes = outcomes.reindex(columns=outcomes.columns.union(columns))
    cells = dict(list(outcomes.groupby(["design", "kind"])))
    designs = [design for design in DESIGNS if (str(design), "null") in cells]

    def cell(design: Confounded, kind: str) -> pd.DataFrame:
        return cells.get((str(design), kind), outcomes[:0])

    def sizes(design: Confounded, method: str) -> str:
        null, signal = cell(design, "null")[method], cell(design, "signal")[method]
        return f"{100 * null.mean():.1f} / {100 * signal.mean():.0f}"

    rows: dict[str, list] = {"auto": [], "dense": []}
    for (label, n, d), twins in itertools.groupby(designs, lambda k: (k.label, k.n, k.d)):
        by_family = {design.family: design for design in twins}
        for method, table in rows.items():
            figures = [sizes(by_family[f], method) if f in by_family else "–" for f in FAMILIES]
            widths = [cell(k, "null")["width"].mean() for k in by_family.values()]
            shown = " / ".join(f"{width / np.sqrt(1 + d / n):.2f}" for width in widths)
            extra = [shown] * (method == "dense")
            table.append([label, f"{n:,} × {d:,}", *figures, *extra])
    misses = [
        [design, method, len(null), percent(null[method])]
        for design in designs
        for method in promised(design)
        if (null := cell(design, "null"))[method].mean() > MOST_SIZE[method] + 1e-9
    ]
    kinds = {
        "More rows than columns": [k for k in designs if k.n > k.d],
        "More columns, sparse": [k for k in designs if k.n <= k.d and k.harmless],
        "More columns, confounded": [k for k in designs if k.n <= k.d and not k.harmless],
    }
    pooled = []
    for (name, members), family in itertools.product(kinds.items(), FAMILIES):
        if chosen := [k for k in members if k.family == family]:
            null, signal = (pd.concat(cell(k, c)[:200] for k in chosen) for c in ("null", "signal"))
            coverage = [percent(signal[f"{method}_coverage"]) for method in MOST_SIZE]
            pooled.append([name, family, *coverage, percent(null["apart"])])
    rivals = [
        [
            k.label,
            f"{k.n:,} × {k.d:,}",
            *(f"{100 * part[m].mean():.0f}" for m in (*MOST_SIZE, "peer")),
        ]
        + [ratio(part["width"]), ratio(part["peer_width"])]
        for k in designs
        if len(part := cell(k, "peer"))
    ]
    head = ["design", "n × d"]
    checks = ["coverage, default", "coverage, dense", "beyond chance"]
    return {
        "default": markdown([*head, *FAMILIES], rows["auto"]),
        "dense": markdown([*head, *FAMILIES, "width"], rows["dense"]),
        "misses": markdown(["design", "method", "draws", "size"], misses),
        "pooled": markdown(["designs", "family", *checks], pooled),
        "doubleml": markdown(
            [*head, "default", "dense", "DoubleML", "width, dense", "width, DoubleML"], rivals
        ),
    }
