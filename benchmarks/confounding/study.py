"""One treatment among confounders: each method, and DoubleML, on the same draws."""

from __future__ import annotations

import itertools
import warnings
import zlib
from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

import hdscore
from benchmarks import peers
from benchmarks.confounding import generated, questions
from benchmarks.confounding.confounders import DESIGNS, FAMILIES, Confounded
from benchmarks.confounding.generated import Generated
from benchmarks.confounding.questions import Asked
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import markdown, outcomes_of, percent, tallied
from benchmarks.runner.study import Cell, Record, Records, Study

Design = Confounded | Generated | Asked
LEVEL = 0.05
METHODS = "adaptive", "sparse", "dense"
_SIGNAL_SHARE = 5  # null draws for each one with an effect
_NULL_DRAWS = {Confounded: 100, Generated: 50, Asked: 40}  # fewer where the cells are pooled
_PEER_DRAWS, _SEEDED_DRAWS = 10, 3


def simulate(design: Design, kind: str, draws: range, stream: int) -> pd.DataFrame:
    """One row a draw. ``kind`` is "null" or "signal", whose sign alternates.

    The kinds "peer" and "seeds" repeat null draws, with DoubleML and with other seeds.
    """
    rows, key, signal = [], zlib.crc32(str(design).encode()), kind == "signal"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Warning if kind == "peer" else hdscore.HDScoreWarning)
        for number in draws:
            sign = signal * (-1) ** number
            model, effect = design.draw(np.random.default_rng([stream, key, signal, number]), sign)
            ask, methods = model, METHODS[:2]
            if not isinstance(design, Asked):
                ask, methods = partial(model.test, "treatment", **design.options), METHODS
            # Each draw has a seed of its own, so that the sampler's errors are independent too.
            answers = {name: ask(method=name, seed=number, n_jobs=1) for name in methods}
            row = {"sign": sign, "over_dense": answers["adaptive"].bse / answers[methods[-1]].bse}
            for name, answer in answers.items():
                watch(answer.pvalue, answer.bse)
                row[name] = answer.pvalue <= LEVEL
                row[f"{name}_width"] = answer.bse / answers["sparse"].bse
                if signal:
                    low, high = answer.conf_int()
                    watch(low, high)
                    row[f"{name}_coverage"] = low <= effect <= high
            if kind == "peer":
                pvalue, error = peers.doubleml(model.exog[:, 2:], model.exog[:, 1], model.endog)
                row.update(peer=pvalue <= LEVEL, peer_width=error / answers["sparse"].bse)
            if kind == "seeds":
                others = [ask(seed=1000 + k, n_jobs=1).statistic for k in range(2)]
                row["seeds"] = np.var([*others, answers["adaptive"].statistic], ddof=1)
            rows.append(row)
    return pd.DataFrame(rows, dtype=float).assign(design=str(design))


def promised(design: Confounded) -> list[str]:
    """Which of the sparse method and the dense one are to hold their level on a design."""
    return ["sparse", "dense"] if design.n > design.d or design.harmless else ["dense"]


def _generated() -> list[Generated]:
    return [Generated(kind, family) for kind in generated.KINDS for family in FAMILIES]


def cells() -> list[Cell]:
    """Each design with no effect and with one; the wide ones also by seed, and beside DoubleML."""

    def cell(design: Design, kind: str, draws: int, peer: str = "") -> Cell:
        return Cell(f"{design}, {kind}", (design, kind), draws, peer)

    found = []
    for design in [*DESIGNS, *_generated(), *questions.DESIGNS]:
        draws = _NULL_DRAWS[type(design)]
        found += [cell(design, "null", draws), cell(design, "signal", draws // _SIGNAL_SHARE)]
    for design in (design for design in DESIGNS if design.n < design.d):
        found.append(cell(design, "seeds", _SEEDED_DRAWS))
        if design.family == "gaussian" and not design.option:
            found.append(cell(design, "peer", _PEER_DRAWS, "doubleml"))
    return found


def probe(design: Design, kind: str, draws: range, stream: int) -> pd.DataFrame:
    """The same draws, without DoubleML and without the further seeds."""
    return simulate(design, "signal" if kind == "signal" else "null", draws, stream)


def reduce(outcomes: pd.DataFrame) -> Record:
    """Tallies of the rejections and the coverage, and the median of each width.

    The widths of generated designs are tallied too, since their table pools the cells.
    """
    figures = outcomes.drop(columns=["design", "sign", "sparse_width"])
    if "adaptive_coverage" in outcomes:
        for sign in (1, -1):
            figures[f"coverage {sign:+}"] = outcomes.adaptive_coverage[outcomes.sign == sign]
    medians = figures.filter(regex="_width|over_dense").median()
    if outcomes["design"].iloc[0].startswith("generated"):
        medians = medians[["over_dense"]]
    return tallied(figures.drop(columns=medians.index)) | medians.round(6).to_dict()


class Tables:
    """The tables of the page, from the records of any of the cells."""

    def __init__(self, records: Records) -> None:
        wanted = [f"{name}_{figure}" for name in METHODS for figure in ("coverage", "width")]
        wanted += [*METHODS, "coverage +1", "coverage -1", "peer", "peer_width", "seeds"]
        outcomes = outcomes_of(records, "design", "kind")
        outcomes["design"] = outcomes["design"].map(str)
        self.outcomes = outcomes.reindex(columns=outcomes.columns.union(wanted))
        self.cells = dict(list(self.outcomes.groupby(["design", "kind"])))
        self.designs = [design for design in DESIGNS if (str(design), "null") in self.cells]

    def by_name(self) -> dict[str, str]:
        """Each table under the name of its place on the page."""
        return {
            "overall": self.overall(),
            **{method: self.by_design(method) for method in METHODS},
            "generated": self.generated(),
            "others": self.others(),
            "doubleml": self.doubleml(),
        }

    def draws(self, designs: Iterable[Design], kind: str) -> pd.DataFrame:
        """The outcomes of some designs together."""
        empty = self.outcomes[:0]
        return pd.concat(
            [empty, *(self.cells.get((str(design), kind), empty) for design in designs)]
        )

    def entry(self, designs: list[Design], method: str) -> str:
        """Size and power and, unless the method is the sparse one, the median width."""
        null, signal = self.draws(designs, "null"), self.draws(designs, "signal")
        if not len(null):
            return "–"
        rates = f"{100 * null[method].mean():.1f} / {100 * signal[method].mean():.0f}"
        width = null[f"{method}_width"].dropna().median()
        return rates if method == "sparse" else f"{rates} / {width:.2f}"

    def by_design(self, method: str) -> str:
        """A row for each design, and a column for each family."""
        rows = []
        for (label, n, d), group in itertools.groupby(self.designs, lambda k: (k.label, k.n, k.d)):
            twins = list(group)
            entries = (self.entry([k for k in twins if k.family == f], method) for f in FAMILIES)
            rows.append([label, f"{n:,} × {d:,}", *entries])
        return markdown(["design", "n × d", *FAMILIES], rows)

    def overall(self) -> str:
        """The adaptive method over all the fixed designs, by family."""
        rows = []
        for family in (*FAMILIES, "all"):
            if not (
                designs := [design for design in self.designs if family in (design.family, "all")]
            ):
                continue
            null, signal = self.draws(designs, "null"), self.draws(designs, "signal")
            cells, seeds = null.groupby("design"), self.draws(designs, "seeds")["seeds"]
            sizes = cells["adaptive"].mean()
            rows.append(
                [
                    family,
                    percent(null["adaptive"]),
                    f"{np.sum(sizes > 0.1 + 1e-9)} of {len(sizes)}",
                    f"{100 * sizes.max():.1f}",
                    percent(signal["adaptive"]),
                    *(percent(signal[f"coverage {sign:+}"]) for sign in (1, -1)),
                    f"{cells['over_dense'].median().max():.2f}",
                    f"{np.sqrt(seeds.mean()):.3f}",
                ]
            )
        headings = ["family", "size", "cells above 10", "largest size", "power", "coverage, +"]
        return markdown([*headings, "coverage, −", "width over dense", "seed"], rows)

    def generated(self) -> str:
        """The adaptive method by kind of columns, and then each method over all the kinds."""
        designs, rows = _generated(), []
        wanted = [(kind, "adaptive") for kind in generated.KINDS]
        for kind, method in wanted + [("all", method) for method in METHODS]:
            of_kind = [k for k in designs if kind in (k.kind, "all")]
            entries = (self.entry([k for k in of_kind if k.family == f], method) for f in FAMILIES)
            coverage = self.draws(of_kind, "signal")[f"{method}_coverage"]
            rows.append([kind, method, *entries, percent(coverage)])
        return markdown(["columns", "method", *FAMILIES, "coverage"], rows)

    def others(self) -> str:
        """The other models and questions. The sparse method's size is in brackets."""
        rows = []
        for question in questions.QUESTIONS:
            asked: list[Design] = [Asked(question, name) for name in questions.CONFOUNDING]
            sparse = (100 * self.draws([k], "null")["sparse"].mean() for k in asked)
            pairs = zip(asked, sparse, strict=True)
            entries = (f"{self.entry([k], 'adaptive')} ({size:.0f})" for k, size in pairs)
            coverage = self.draws(asked, "signal")["adaptive_coverage"]
            rows.append([question, *entries, percent(coverage)])
        return markdown(["model", *questions.CONFOUNDING, "coverage"], rows)

    def doubleml(self) -> str:
        """Sizes and median widths on the draws that DoubleML was given."""
        rows = [
            [design.label, f"{design.n:,} × {design.d:,}"]
            + [f"{100 * part[name].mean():.0f}" for name in (*METHODS, "peer")]
            + [f"{part['peer_width'].median():.2f}"]
            for design in self.designs
            if len(part := self.draws([design], "peer"))
        ]
        return markdown(["design", "n × d", *METHODS, "DoubleML", "its width"], rows)


STUDIES = [
    Study(
        "confounding",
        "appendix/confounded.md",
        cells,
        simulate,
        reduce,
        lambda records: Tables(records).by_name(),
        probe=probe,
    )
]
