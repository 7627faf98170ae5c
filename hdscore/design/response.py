"""The response: numbers, binary outcomes or counts of them, classes, ordered levels or times."""

from __future__ import annotations

from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from hdscore.design.factors import factorize, make_contrast
from hdscore.design.values import about_codes, as_floats, is_numeric, refuse
from hdscore.design.variables import Coded, Variable, unmarked
from hdscore.exceptions import DataError, listing

Kind = Literal["numeric", "binary", "survival", "classes", "ordered"]

_MOST_CLASSES = 50  # a response with more is refused
_CENSORED = ("0", "censor", "censored")  # the statuses that mean censoring among competing risks
_ROUNDING = np.finfo(float).eps ** 0.5  # relative, for ties; the tolerance of R's survival package


class Response(NamedTuple):
    """The response, coded as numbers."""

    y: np.ndarray  # one value a row, or for survival the columns (start,) time and event
    trials: np.ndarray | None = None  # for counts of successes and failures; y is the proportion
    event: str | None = None  # the level that is coded as 1, or the only one
    classes: tuple[Any, ...] = ()  # the labels that the codes in y stand for
    doubts: tuple[str, ...] = ()  # about codes that may not mean what they were taken for
    ordered: tuple[Any, ...] = ()  # the labels that the codes stand for, if they have an order


def read_response(
    parts: list[Any], name: str, kind: Kind, index: pd.Index, cause: Any = None
) -> Response:
    """Check and code evaluated variables. The result shares no memory with them."""
    columns: list[Any] = []
    for part in parts:
        columns += list(part.T) if getattr(part, "ndim", 1) == 2 else [part]
    what = f"The response {name!r}"
    if kind == "survival":
        if len(columns) not in (2, 3):
            raise DataError(
                f"{what} must be a time and an event. Write Surv(time, event), or "
                "Surv(start, stop, event)."
            )
        return _survival(columns[:-1], columns[-1], name, index, cause)
    if kind == "binary" and len(columns) == 2:
        return _counts(np.column_stack([as_floats(c, what) for c in columns]), what, index)
    if len(columns) != 1:
        remedy = "Give one column of classes" if kind == "classes" else "Fit one response at a time"
        raise DataError(f"{what} has {len(columns)} columns. {remedy}.")
    values = columns[0] if isinstance(columns[0], Coded) else Coded(columns[0])
    if kind == "classes":
        return _classes(values, name)
    if kind == "ordered":
        return _ordered(values, name)
    if values is columns[0] or not is_numeric(values.data):
        codes, levels = factorize(values, name)
        if len(levels) <= 2:
            return Response(codes.astype(float), event=str(levels[-1]))
        if kind == "binary":
            raise DataError(
                f"{what} must have two levels, but has {len(levels):,}: {listing(levels)}. Merge "
                f"them, choose the event as in I({name} == {levels[-1]!r}), or use hdscore.mnlogit "
                "or hdscore.ordinal."
            )
    y = as_floats(values.data, what).copy()
    if kind == "binary":
        refuse(
            (y < 0) | (y > 1),
            index,
            f"{what} must lie between 0 and 1, but runs from {y.min():g} to {y.max():g} and is "
            "outside",
            f"Code it as 0 and 1, as in I({name} == {y.max():g}), or give counts as "
            "'successes + failures ~ ...'.",
        )
    return Response(y)


def require_variation(response: Response, name: str) -> None:
    """Refuse a response that holds no information."""
    y = response.y
    if y.ndim == 2:
        if not y[:, -1].max() > 0:
            raise DataError(f"The response {name!r} has no events. Check how they are coded.")
    elif y.min() == y.max() and (response.trials is None or y[0] in (0, 1)):
        raise DataError(
            f"The response {name!r} is constant ({response.event or format(y[0], 'g')} in every "
            "row used), so there is nothing to explain. Check the column and the choice of rows."
        )


def _classes(values: Coded, name: str) -> Response:
    """Codes for the classes that occur, with the reference first."""
    codes, levels = factorize(values, name)
    seen = _occurring(codes, name, "classes")
    first = make_contrast(name, levels, values.contrast, full_rank=False).reference
    if first is None and len(levels) > 1:
        raise DataError(
            f"The classes of {name!r} are compared with one of them, so take no other contrast. "
            f"Choose it as in C(..., Treatment({levels[-1]!r}))."
        )
    seen.sort(key=lambda code: code != first)
    y, labels = _renumbered(codes, levels, seen)
    doubts: tuple[str, ...] = ()
    if len(seen) > 2 and _has_order(values.data) and values.contrast is None:
        doubts = (
            f"The levels of {name!r} are ordered, and mnlogit ignores their order. hdscore.ordinal "
            "uses it, and has one coefficient for each column. To keep mnlogit without this "
            f"warning, name the reference class, as in C(..., Treatment({labels[0]!r})).",
        )
    return Response(y, event=None if seen[1:] else str(labels[0]), classes=labels, doubts=doubts)


def _ordered(values: Coded, name: str) -> Response:
    """Codes for the levels that occur, from the lowest up. Text must come with its order."""
    if values.levels is None and values.data.dtype.kind == "f":  # such as the means of some items
        values = values._replace(data=with_ties(values.data))
    codes, levels = factorize(values, name)
    if len(set(levels)) < len(levels):
        raise DataError(f"{name!r} lists a level twice, so its place is unclear. List each once.")
    seen = _occurring(codes, name, "levels")
    if values.contrast is not None:
        raise DataError(f"The response {name!r} has ordered levels, and takes no contrast.")
    doubts = []
    if values.levels is None and not _has_order(values.data):
        if not all(isinstance(level, Real) for level in levels):
            raise DataError(
                f"The levels of {name!r} have no order: {listing(levels)}. Give it in the formula, "
                "as in C(grade, levels=['low', 'middle', 'high']), or make the column a "
                "pd.Categorical with ordered=True. For classes, use hdscore.mnlogit."
            )
        seen.sort(key=levels.__getitem__)
        doubts = about_codes(np.array(levels, float)[codes, None], np.arange(1), [name])
    y, labels = _renumbered(codes, levels, seen)
    return Response(
        y, event=None if seen[1:] else str(labels[0]), ordered=labels, doubts=(*doubts,)
    )


def _has_order(values: Any) -> bool:
    return isinstance(values, pd.Categorical) and bool(values.ordered)


def _occurring(codes: np.ndarray, name: str, kind: str) -> list[int]:
    """The codes that occur, unless they are too many to be classes or levels."""
    seen = np.unique(codes).tolist()
    if len(seen) > min(_MOST_CLASSES, max(len(codes) // 2, 2)):
        raise DataError(
            f"The response {name!r} has {len(seen):,} {kind} in {len(codes):,} rows. Merge rare "
            f"{kind}, or use hdscore.ols if it is a measurement."
        )
    return seen


def _renumbered(
    codes: np.ndarray, levels: list[Any], seen: list[int]
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The place of each code among those ``seen``, and the labels of these."""
    places = np.zeros(len(levels))
    places[seen] = np.arange(len(seen))
    labels = (levels[k] for k in seen)
    return places[codes], tuple(
        int(v) if isinstance(v, float) and v.is_integer() else v for v in labels
    )


def _counts(counts: np.ndarray, what: str, index: pd.Index) -> Response:
    """Proportions and trials, from a column of successes and one of failures."""
    refuse(
        ((counts < 0) | (np.abs(counts - np.rint(counts)) > 1e-8)).any(axis=1),
        index,
        f"{what} has a negative or fractional count",
        "Give the numbers of successes and of failures, or a proportion with var_weights.",
    )
    trials = counts.sum(axis=1)
    return Response(counts[:, 0] / np.where(trials > 0, trials, 1), trials)


# Survival times.


def _survival(times: list[Any], event: Any, name: str, index: pd.Index, cause: Any) -> Response:
    """The checked times, which are a time or a start and a stop, and then the event as 0 or 1.

    With a ``cause``, the last column has the codes of :func:`_causes` instead.
    """
    times = list(with_ties(np.array([as_floats(t, f"The time in {name!r}") for t in times])))
    if len(times) == 1:
        refuse(
            times[0] < 0, index, f"The time in {name!r} is negative", "Correct or remove such rows."
        )
    elif (empty := times[1] <= times[0]).any():
        raise DataError(
            f"In {name!r} the stop is not after the start in {empty.sum():,} of the rows: "
            f"{listing(list(index[empty]))}. Correct them, or remove such empty intervals."
        )
    if cause is not None:
        status, doubts = _causes(event, name, cause, len(times) > 1)
        return Response(np.column_stack([*times, status]), doubts=doubts)
    seen = factorize(Coded(unmarked(event)), name)[1]
    if isinstance(event, Coded) or not (set(seen) <= {0, 1} or set(seen) <= {1, 2}):
        raise DataError(
            f"The event in {name!r} must be boolean, 0/1 or 1/2, the second value being an event, "
            f"but has {listing(seen)}. Put it after the time, and say which value counts, as in "
            f"Surv(time, status == {seen[-1]!r}). If the other causes compete with it, that gives "
            "its cause-specific hazard, the rate among those still free of any event; "
            f"hdscore.finegray(..., cause={seen[-1]!r}) gives the effects on its cumulative "
            "incidence."
        )
    event = as_floats(event, f"The event in {name!r}")
    if event.max() < 2:
        return Response(np.column_stack([*times, event]))
    doubt = (
        f"The status in {name!r} has no 0. As in R, 2 is taken for the event and 1 for censoring. "
        "Write Surv(time, status == 2) to confirm that, or status == 1 if 1 is the event."
    )
    return Response(np.column_stack([*times, event - 1]), event="2", doubts=(doubt,))


def with_ties(times: np.ndarray) -> np.ndarray:
    """A copy in which values that differ only by rounding are equal."""
    distinct, where = np.unique(times, return_inverse=True)
    if not np.any(distinct % 1):
        return times.copy()
    sizes = np.minimum(np.abs(distinct[1:]), np.ptp(distinct))
    new = np.append(True, np.diff(distinct) > _ROUNDING * sizes)
    return distinct[new][np.cumsum(new) - 1][where].reshape(times.shape)


def _causes(
    status: Any, name: str, cause: Any, has_start: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """1 for the ``cause``, −1 for those that compete and 0 for the censored; and any doubt."""
    if has_start:
        raise DataError(
            f"{name!r} has a start, but finegray follows each row from time 0. Write "
            "Surv(time, status), or use hdscore.cox for the cause-specific hazard."
        )
    codes, levels = factorize(status if isinstance(status, Coded) else Coded(status), name)
    seen = [levels[k] for k in np.unique(codes)]
    censored = [k for k in levels if k == 0 or str(k).lower() in _CENSORED]
    if cause not in seen or cause in censored:
        retyped = [k for k in seen if str(k) == str(cause) and k not in censored]
        remedy = f"Write cause={retyped[0]!r}" if retyped else "Name one that is not censoring"
        raise DataError(
            f"cause={cause!r} is not an event in {name!r}, whose status has {listing(seen)}. "
            f"{remedy}."
        )
    if not censored and any(isinstance(k, str) for k in levels):
        raise DataError(
            f"It is unclear which status in {name!r} is censoring: {listing(seen)}. Call it "
            "'censored', as in Surv(time, status.replace('alive', 'censored')), or code the "
            "status in numbers with 0 for it."
        )
    coded = np.array([1.0 if k == cause else (k in censored) - 1.0 for k in levels])[codes]
    if censored or not (others := [k for k in seen if k != cause]):
        return coded, ()
    return coded, (
        f"The status in {name!r} has no 0, which is the code of censoring. So no row is taken as "
        f"censored, and {listing(others)} as competing with cause {cause!r}. If one of those means "
        f"alive or lost, the results are wrong: write Surv(time, status.replace({others[0]!r}, 0)) "
        "with that one. If no row is censored, confirm it with C(status, levels=[0, ...]).",
    )


def require_no_future(parts: list[Variable], y: np.ndarray, predictors: list[Variable]) -> None:
    """Refuse predictors that read a row's survival time, which is unknown while it is at risk."""
    if len(parts) < 2 or len(time := parts[-2].inputs) > 1:  # as in exit - entry, beside entry
        return
    if y.shape[1] == 3:  # in rows that are split at every event, the stop is the present time
        events = np.unique(y[y[:, 2] > 0, 1])
        if np.all(np.searchsorted(events, y[:, 1]) <= np.searchsorted(events, y[:, 0], "right")):
            return
    for variable in predictors:
        if time and time[0] in variable.inputs:
            raise DataError(
                f"{variable.name!r} is a predictor, but {time[0]!r} is the time at which a row "
                "ends, so it gives the outcome away. For an effect that changes with time, split "
                "each row at chosen times, write Surv(start, stop, event), and use the start, as "
                "in x:start."
            )
