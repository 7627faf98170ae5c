"""What reports say of the method that gave an answer, and of the controls that it adjusted for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.variables import Effects
from hdscore.inference.one_step import Moved
from hdscore.numerics.arrays import Index
from hdscore.postestimation.diagnostics import RIDGE, WEAK, control_table
from hdscore.report import text

MEANINGS = {
    "classical": "classical, with every column; no controls were selected",
    "adaptive": "adaptive, which allows for confounders that are too weak to select",
    "sparse": "sparse, which assumes that the selection missed no confounder",
    "dense": "dense, which assumes no sparsity",
    "paper": "paper, as in Ning and Liu (2017)",
}


def of_one(analysis: Analysis, effects: Effects) -> list[tuple[str, str]]:
    """The lines of a test of one column."""
    lines = of_several(analysis, effects.columns)
    if analysis.is_classical or np.isnan(effects.value[0]):
        return lines
    if analysis.units.intercepts(effects.columns)[0]:
        return lines
    reasons = control_table(analysis, int(effects.columns[0]), effects.estimates)["reason"]
    words = f"{len(reasons):,} column{'s' * (len(reasons) != 1)}"
    if partly := int(reasons.isin([WEAK, RIDGE]).sum()):
        words += f", {partly:,} of them in part"
    if count := analysis.by_column.fit.loadings.shape[1]:
        words += f", and {count} principal component{'s' * (count > 1)}"
    return [*lines, ("adjusted for", words + "; see .controls" * bool(len(reasons)))]


def of_several(analysis: Analysis, columns: Index) -> list[tuple[str, str]]:
    """The line that names the method."""
    name = analysis.method_for(columns)
    if name == "classical":
        return [("fit", MEANINGS[name])]
    if name == "sparse" and not analysis.settings.averaging_share:
        return [("method", "sparse; there are enough rows to adjust for small confounders too")]
    return [("method", MEANINGS[name])]


def of_table(analysis: Analysis, effects: Effects) -> list[str]:
    """The line of a summary that says what its method assumes, and how to confirm a finding."""
    name = analysis.method_for(effects.columns)
    if name == "adaptive":
        return ["The adaptive method allows for confounders that are too weak to select."]
    if name == "sparse" and analysis.settings.averaging_share and analysis.fit.selects:
        return ["Confirm a finding with model.test(name), which also allows for weak confounders."]
    return []


def sentences(analysis: Analysis, columns: Index, effects: Effects | None) -> Iterator[str]:
    """Those of the methods paragraph. A joint test has no ``effects``."""
    if analysis.method_for(columns) != "adaptive":
        return
    moves: list[Moved] = []
    if effects is not None and effects.estimates.moves:
        moves = list(effects.estimates.moves)
    if any(own.tails is not analysis.tails for own in moves):
        yield "The fit was repeated with the tested column's strong predictors always included."
    if moves and not any(own.probabilities.any() for own in moves):
        return
    yield from averaging("a tested column and the response")
    if (share := analysis.settings.averaging_share) < 1:
        yield f"Since the rows were many, that allowance had the weight {share:.2f}."
    if effects is not None and len(moves) == len(analysis.copies) == 1:
        shift = effects.unit[0] * (moves[0].value - moves[0].source.value[0])
        yield (
            f"That moved the estimate by {text.number(shift)}, and multiplied its standard error "
            f"by {moves[0].stretch:.2f}."
        )


def averaging(both: str) -> list[str]:
    """The sentences on the adaptive method, where the confounders would affect ``both``."""
    return [
        "To allow for confounders that are too weak to select (the adaptive method), we averaged "
        f"over which other columns affect {both}, under a joint prior whose weights were learnt "
        "from the data (after Wang, Parmigiani and Dominici, 2012).",
        "The posterior mean of their bias was taken off each estimate, and its standard error was "
        "widened for the uncertainty of that bias.",
    ]
