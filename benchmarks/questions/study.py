"""The cells, the targets and the tables of the questions' five studies."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.questions import changes, nulls, options, references, table, truths
from benchmarks.real.invariants import LEVEL
from benchmarks.runner.records import by_draw, markdown, outcomes_of, percent, whole_percent
from benchmarks.runner.study import Cell, Records, Study

PUBLISHED = 38  # the stream of seeds that nothing was tuned on
MOST_SIZE, LEAST_COVERAGE, LEAST_POWER = 0.075, 0.925, 0.25
MOST_REFUSED = 0.15  # of the answers that are owed
MOST_MOVED = 0.05  # of the answers after a selection
_CHANCE = 0.05  # that any rate of a table seems to miss, if each is exactly at its nominal level


def _outcomes(records: Records, label: str, *columns: str) -> pd.DataFrame:
    """With each of these columns, even if no draw gave it."""
    outcomes = outcomes_of(records, label)
    return outcomes.reindex(columns=outcomes.columns.union([*columns, "fault", "refused"], False))


def _too_many(flags: pd.Series, most: float, nominal: float, rates: int) -> bool:
    """Whether a share is above its target, and above the nominal one by more than chance."""
    flags = flags.dropna()
    chance = stats.binom.sf(np.floor(flags.sum()) - 1, len(flags), nominal)
    return bool(flags.mean() > most and chance < _CHANCE / rates)


def _faults(outcomes: pd.DataFrame, *labels: str) -> Iterator[str]:
    for _, row in outcomes.dropna(subset="fault").iterrows():
        yield f"{', '.join(str(row[k]) for k in labels)}: {row.fault}"


def _refusals(outcomes: pd.DataFrame, key: str) -> Iterator[str]:
    """A question that refuses would else pass every check."""
    for name, part in (parts := outcomes.groupby(key, sort=False)):
        refused = part.refused.notna()
        if refused.all() or _too_many(refused, MOST_REFUSED, LEVEL, len(parts)):
            example = part.refused.dropna().iloc[0]
            said = f", as with: {example}" if isinstance(example, str) else ""
            yield f"{name}: {refused.sum()} of {len(part)} are refused{said}"


def _invariants(records: Records) -> pd.DataFrame:
    return _outcomes(records, "family", "moves", "distance", "excused")


def invariant_misses(records: Records, quick: bool) -> list[str]:
    """Any crash or move. Only the moves that a selection excuses have a share as their target."""
    outcomes = _invariants(records)
    found = [*_faults(outcomes, "family", "number", "question")]
    found += _refusals(outcomes[outcomes.owed == 1], "question")
    for row in outcomes[outcomes.moves.notna() & (outcomes.excused != 1)].itertuples():
        where = f"{row.family}, {row.number}, {row.question}"
        found.append(f"{where}: moves {row.distance:.3g} times too far with {row.moves}")
    excused = (outcomes.excused == 1)[outcomes.refused.isna()]
    if _too_many(excused, MOST_MOVED, MOST_MOVED, 1):
        found.append(f"{excused.mean():.1%} of the answers move with the selection")
    return found


def _invariant_tables(records: Records) -> dict[str, str]:
    rows = []
    for name, part in _in_order(_invariants(records)):
        answered, excused = part[part.refused.isna()], part.excused == 1
        counts = [part.refused[part.owed == 1].count(), part.fault.count()]
        counts += [part.moves[~excused].count(), excused.sum()]
        rows.append([name, answered.family.nunique(), len(answered), *counts])
    head = ["question", "families", "answers", "refused", "faults", "moved", "moved, excused"]
    return {"invariants": markdown(head, rows)}


def option_misses(records: Records, quick: bool) -> list[str]:
    """Crashes, and options that did nothing in any design of any family."""
    found = []
    for (name, option), part in outcomes_of(records, "question").groupby(["question", "option"]):
        crashes = part[part.verdict.str.startswith("crashes")]
        found += [f"{name}, {k.family}: {option} {k.verdict}" for k in crashes.itertuples()]
        idle = (part.verdict == options.IGNORED).all()
        if idle and not (quick and options.acts_in_a_later_family(name, option, PUBLISHED)):
            found.append(f"{name}: {option} is ignored")
    return found


def _option_tables(records: Records) -> dict[str, str]:
    verdicts, rows = ["acts", "refused", "warned of", options.IGNORED], []
    for name, part in _in_order(outcomes_of(records, "question")):
        idle = ", ".join(f"`{k}`" for k in part.option[part.verdict == options.IGNORED].unique())
        counts = [np.sum(part.verdict == verdict) for verdict in verdicts]
        rows.append([name, part.option.nunique(), *counts, idle])
    return {"options": markdown(["question", "options", *verdicts[:3], "idle", "which"], rows)}


def reference_misses(records: Records, quick: bool) -> list[str]:
    """Any crash, and any answer that differs from the independent one."""
    outcomes = _outcomes(records, "reference", "distance")
    found = [*_faults(outcomes, "reference", "family", "number"), *_refusals(outcomes, "reference")]
    for row in outcomes[outcomes.distance > 1].itertuples():
        found.append(
            f"{row.reference}, {row.family}, {row.number}: {row.distance:.3g} times too far"
        )
    return found


def _reference_tables(records: Records) -> dict[str, str]:
    rows = []
    for name, part in _outcomes(records, "reference", "distance").groupby("reference", sort=False):
        counts = part.distance.count(), part.refused.count(), np.sum(part.distance > 1)
        rows.append([*name.split(": "), *counts[:2], counts[2] + part.fault.count()])
    return {"references": markdown(["answer", "beside", "designs", "refused", "differ"], rows)}


def _rejections(records: Records) -> pd.DataFrame:
    outcomes = _outcomes(records, "stress", "p")
    close = [bool(cell.arguments[-1]) for cell in records]
    outcomes["close"] = np.repeat(close, [record["count"] for record in records.values()])
    powered = outcomes.question.map(lambda name: table.BY_NAME[name].powered).astype(bool)
    outcomes["false_null"] = powered & (outcomes.planted == 1)
    return outcomes.assign(rejected=(1.0 * (outcomes.p <= LEVEL)).where(outcomes.p.notna()))


def null_misses(records: Records, quick: bool) -> list[str]:
    """Each question's size: in all, under each stress, and under it in each family; and its power.

    Power with few clusters is shown, and has no target.
    """
    outcomes = _rejections(records)
    found = [*_faults(outcomes, "stress", "family", "number", "question")]
    null = outcomes[outcomes.planted == 0]
    broad, by = null[~null.close], ["question", "stress", "family"]
    for rows, keys in ((broad, by[:1]), (broad, by[:2]), (broad, by), (null[null.close], by)):
        for names, part in (parts := rows.groupby(keys, sort=False)):
            if _too_many(part.rejected, MOST_SIZE, LEVEL, len(parts)):
                found.append(f"{', '.join(names)}: size {percent(part.rejected)}")
    planted = outcomes[outcomes.false_null & (outcomes.stress == "ordinary")]
    for name, part in (parts := planted.groupby("question", sort=False)):
        if _too_many(1 - part.rejected, 1 - LEAST_POWER, 1 - LEAST_POWER, len(parts)):
            found.append(f"{name}: power {percent(part.rejected)}")
    return found


def _null_tables(records: Records) -> dict[str, str]:
    outcomes, rows = _rejections(records), []
    stresses = list(outcomes.stress.unique())

    def rates(part: pd.DataFrame) -> str:
        size, power = (part.rejected[k].dropna() for k in (part.planted == 0, part.false_null))
        shown = whole_percent(power) if len(power) else "–"
        return f"{percent(size)} / {shown}" if len(size) else "–"

    for name, part in _in_order(outcomes[~outcomes.close]):
        each = [rates(part[part.stress == stress]) for stress in stresses]
        rows.append([name, *each, rates(part), whole_percent(part.p.isna())])
    by = ["question", "stress", "family"]
    looks = outcomes[outcomes.close].groupby(by, sort=False)
    close = [[*names, rates(part), whole_percent(part.p.isna())] for names, part in looks]
    return {
        "nulls": markdown(["question", *stresses, "all", "no answer"], rows),
        "close": markdown(["question", "response", "family", "size / power", "no answer"], close),
    }


def truth_misses(records: Records, quick: bool) -> list[str]:
    """Each estimand's coverage, in all and in each family; and its power."""
    outcomes = _outcomes(records, "family", "covered", "power")
    found = [*_faults(outcomes, "family", "number", "estimand"), *_refusals(outcomes, "estimand")]
    for keys in (["estimand"], ["estimand", "family"]):
        for names, part in (parts := outcomes.groupby(keys, sort=False)):
            if _too_many(1 - part.covered, 1 - LEAST_COVERAGE, LEVEL, len(parts)):
                found.append(f"{', '.join(names)}: coverage {percent(part.covered)}")
            if _too_many(1 - part.power, 1 - LEAST_POWER, 1 - LEAST_POWER, len(parts)):
                found.append(f"{', '.join(names)}: power {percent(part.power)}")
    return found


def _truth_tables(records: Records) -> dict[str, str]:
    outcomes = _outcomes(records, "family", "covered", "power", "bias")
    families, rows = list(outcomes.family.unique()), []
    for name, part in outcomes.groupby("estimand", sort=False):
        parts = [part[part.family == family] for family in families]
        rates = [f"{percent(k.covered)} / {whole_percent(k.power)}" for k in parts]
        rows.append([name, *rates, f"{part.bias.mean():.2f}", part.refused.count()])
    return {"truths": markdown(["effect in", *families, "bias", "refused"], rows)}


def _in_order(outcomes: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    parts = dict(iter(outcomes.groupby("question")))
    return [(name, parts[name]) for name in table.BY_NAME if name in parts]


def _named(names: Iterable[str], draws: int) -> list[Cell]:
    return [Cell(name, (name,), draws) for name in names]


def _null_cells() -> list[Cell]:
    broad = [Cell(stress, (stress, "", ""), 100) for stress in nulls.STRESSES]
    return broad + [Cell(", ".join(look), look, 400) for look in nulls.CLOSE_LOOKS]


_study = partial(Study, page="appendix/questions.md", reduce=by_draw, stream=PUBLISHED)
STUDIES = [
    _study(
        "questions",
        cells=lambda: _named(changes.cells(), 3 * changes.TURNS),
        simulate=changes.simulate,
        tables=_invariant_tables,
        misses=invariant_misses,
        quick=1,
    ),
    _study(
        "questions-options",
        cells=lambda: _named([q.name for q in table.QUESTIONS if q.options or q.fit_options], 6),
        simulate=options.simulate,
        tables=_option_tables,
        misses=option_misses,
        quick=1,
    ),
    _study(
        "questions-references",
        cells=lambda: [Cell(k, (k,), v.draws, v.peer) for k, v in references.REFERENCES.items()],
        simulate=references.simulate,
        probe=references.probe,
        tables=_reference_tables,
        misses=reference_misses,
        quick=3,
    ),
    _study(
        "questions-nulls",
        cells=_null_cells,
        simulate=nulls.simulate,
        tables=_null_tables,
        misses=null_misses,
        quick=6,
    ),
    _study(
        "questions-truths",
        cells=lambda: _named(truths.FAMILIES, 100),
        simulate=truths.simulate,
        tables=_truth_tables,
        misses=truth_misses,
        quick=6,
    ),
]
