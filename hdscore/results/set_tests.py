"""The table of :meth:`Results.test_sets`."""

from __future__ import annotations

from typing import Any, get_args

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.arguments import check_draws, choose
from hdscore.design.sets import Located, locate, read_sets
from hdscore.exceptions import DataWarning, OptionError, listing, warn
from hdscore.inference import multiplicity
from hdscore.inference.score_sums import Outcome
from hdscore.numerics.arrays import Array
from hdscore.postestimation.marginal import about_controls
from hdscore.postestimation.set_tests import Given, Tested, draws_for, each_set
from hdscore.postestimation.sums import sum_step
from hdscore.record import SetsTested, Step
from hdscore.report.text import counted
from hdscore.results.table import by_statsmodels, with_notes


def table_of_sets(
    analysis: Analysis, sets: Any, given: Any, adjust: Any, n_boot: int | None
) -> tuple[pd.DataFrame, tuple[Step, ...]]:
    """The tests of the sets, and the steps for the record."""
    given, adjust = choose("given", given, get_args(Given)), str(adjust).lower()
    adjusted_sets(np.ones(1), adjust)  # a wrong name is refused before the work
    variables = analysis.variables.model
    located = locate(read_sets(sets), variables.terms.look_up)
    draws = draws_for(len(located.labels)) if n_boot is None else check_draws("n_boot", n_boot)
    tests = each_set(analysis, located.positions, given, draws)

    outcomes = [test.outcome for test in tests if test.outcome is not None]
    pvalues = np.array([np.nan if k.outcome is None else k.outcome.pvalue for k in tests])
    adjusted, live = pvalues.copy(), ~np.isnan(pvalues)
    adjusted[live] = adjusted_sets(pvalues[live], adjust)
    sizes = [len(set(variables.columns_of(test.members).tolist())) for test in tests]
    index = pd.Index(located.labels, name="set", tupleize_cols=False)
    frame = pd.DataFrame({"size": sizes, "p_value": pvalues, "p_adjusted": adjusted}, index)

    lost: set[int] = set()
    for named, test in zip(located.positions, tests, strict=True):
        if len(named) > len(test.members):
            lost.update(np.setdiff1d(named, test.members).tolist())
    untested = list(variables.labels(np.array(sorted(lost), np.intp)))
    messages = _messages(located, tests, untested)
    notes = [text for text in messages if not warn(text, DataWarning)]
    frame = with_notes(frame, notes + (about_controls(analysis) if given == "forced" else []))
    frame.attrs |= {"missing": located.missing, "not_estimable": untested}

    shared = given == "all" and any(k.outcome is not None and not k.apart for k in tests)
    flipped, resampled = (
        any(getattr(k, name) for k in outcomes) for name in ("flipped", "resampled")
    )
    law = sum_step(analysis, True, draws, Outcome(0.0, 1.0, 1.0, resampled, flipped))
    return frame, (SetsTested(len(outcomes), given, adjust, shared), law)


def adjusted_sets(pvalues: Array, method: str) -> Array:
    """The p-values of sets, adjusted for their number."""
    if method.replace("_", "-") == "romano-wolf":
        raise OptionError(
            "adjust='romano-wolf' needs draws of all the statistics together, which sets do not "
            "have. Use 'holm', or 'fdr_bh' for the false discovery rate."
        )
    return (
        multiplicity.holm(pvalues)
        if method == "holm"
        else by_statsmodels(pvalues, method, "adjust")
    )


def _messages(located: Located, tests: list[Tested], untested: list[str]) -> list[str]:
    """What was left out."""
    out = []
    if missing := located.missing:
        out.append(
            f"The model lacks {len(missing):,} of the {counted(located.named, 'name')} in the "
            f"sets: {listing(missing)}. The sets were tested without them; .attrs['missing'] lists "
            "them all. Check their spelling if you expected them."
        )
    if untested:
        out.append(
            f"Left out of their sets as not estimable: {listing(untested)}. Each is constant, "
            "varies in only one row, or is explained exactly by other columns; "
            ".attrs['not_estimable'] lists them all."
        )
    pairs = zip(located.labels, tests, strict=True)
    if empty := [str(label) for label, test in pairs if test.outcome is None]:
        out.append(
            f"No column is left to test in {counted(len(empty), 'set')}: {listing(empty)}. Such a "
            "set has no p-value, and does not count in the adjustment."
        )
    return out
