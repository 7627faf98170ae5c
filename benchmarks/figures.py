"""Draw the picture on the page about validation, from the published tables of two studies."""

from __future__ import annotations

from typing import Any

import pandas as pd

from benchmarks.runner import stored
from benchmarks.studies import BY_NAME

_COLOURS = {"hdscore": "C0", "sparse": "C2", "dense": "C4", "DoubleML": "C1"}
_COLOURS |= {"hidimstat": "C3", "econml": "C1"}
_NAMES = {"sparse": 'hdscore, method="sparse"', "dense": 'hdscore, method="dense"'}


def _table(study: str, name: str) -> pd.DataFrame:
    text = stored.tables(BY_NAME[study])[BY_NAME[study].page, name]
    head, _, *rows = ([k.strip() for k in line.split("|")[1:-1]] for line in text.splitlines())
    return pd.DataFrame(rows, columns=head)


def _number(entries: pd.Series, place: int = 0) -> pd.Series:
    """One of the figures in entries such as "5.0 / 95 / 1.1" or "5.0 (0.3)"."""
    return entries.str.split(" / ").str[place].str.split().str[0].astype(float)


def one_treatment() -> pd.DataFrame:
    """The size and the width of each method, in the linear designs that DoubleML ran too."""
    peer = _table("confounding", "doubleml").set_index(["design", "n × d"])
    found = {"DoubleML": (_number(peer["DoubleML"]), _number(peer["its width"]))}
    for method, name in {"hdscore": "adaptive", "sparse": "sparse", "dense": "dense"}.items():
        entries = _table("confounding", name).set_index(peer.index.names).gaussian[peer.index]
        found[method] = _number(entries), 1.0 if method == "sparse" else _number(entries, 2)
    parts = [pd.DataFrame({"error": e, "width": w, "method": k}) for k, (e, w) in found.items()]
    return pd.concat(parts)


def every_column() -> pd.DataFrame:
    """The familywise error and the width of each package's table."""
    table = _table("peers", "peers").query("method in @_COLOURS")
    return table.assign(error=_number(table.FWER), width=_number(table.width))


def _draw(axis: Any, found: pd.DataFrame, title: str, error: str, width: str) -> None:
    for method, colour in _COLOURS.items():
        if len(part := found[found.method == method]):
            axis.scatter(part.width, part.error, s=14, color=colour, alpha=0.35, linewidths=0)
            centre = part.width.median(), part.error.mean()
            axis.scatter(*centre, s=110, color=colour, ec="k", label=_NAMES.get(method, method))
    axis.axhline(5, color="k", linestyle="--", linewidth=0.8)
    axis.set(title=title, ylabel=error, xlabel=width, xscale="log")
    ticks = [k for k in (0.5, 1, 2, 4) if found.width.min() <= k <= found.width.max()]
    axis.set_xticks(ticks, list(map(str, ticks)))
    axis.minorticks_off()
    axis.legend()


def draw() -> None:
    """Rewrite docs/pictures/validation.png."""
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    _draw(
        left,
        one_treatment(),
        "One treatment among many confounders",
        "True nulls rejected at the 5% level (%)",
        "Width of the interval, relative to the sparse method's",
    )
    _draw(
        right,
        every_column(),
        "A table of all the columns",
        "Any false finding after Holm's correction (%)",
        "Width of the intervals, relative to the efficient ones",
    )
    figure.savefig(stored.DOCS / "pictures" / "validation.png", dpi=90)


if __name__ == "__main__":
    draw()
