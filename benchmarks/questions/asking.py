"""Putting a question to a setting, and telling an answer from a refusal and from a crash."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hdscore
from benchmarks.questions.settings import Setting
from benchmarks.questions.table import Question
from benchmarks.real.invariants import SAME, within_one_fit
from benchmarks.runner.fingerprints import watch
from hdscore.inference.multiplicity import DRAWS
from hdscore.results.table import Table

# The methods that only show an answer. Each is called on every answer that has it.
READINGS = (
    *("tidy", "conf_int", "cov_params", "adjusted_pvalues", "summary", "summary_frame"),
    *("diagnostics", "methods", "as_table", "as_text", "as_html", "as_latex", "__repr__"),
)
_BOOTSTRAP_ERRORS = 4
_QUANTILE_ERROR = 0.01  # of a width: the difference of two bootstrap quantiles, at 1,999 draws
_NO_REASON = "a NaN without a reason"


class Outcome(NamedTuple):
    """A ``value``, or else why there is none; and the package's warnings along the way."""

    value: Any = None
    refusal: str = ""
    crash: str = ""
    warned: tuple[str, ...] = ()


def attempt(call: Callable[[], Any]) -> Outcome:
    """A crash is an exception or a warning that is not the package's."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", hdscore.HDScoreWarning)
        try:
            outcome = Outcome(call())
        except hdscore.HDScoreError as error:
            outcome = Outcome(refusal=str(error)[:200])
        except FileNotFoundError:  # the runner skips a cell whose data set is absent
            raise
        except Exception as error:
            outcome = Outcome(crash=f"{type(error).__name__}: {error}"[:200])
    return outcome._replace(warned=tuple(str(warning.message) for warning in caught))


def answer(question: Question, setting: Setting, read: bool = False) -> Outcome:
    """The figures of an answer, by their plain labels. With ``read``, its reports are made too."""

    def figures() -> pd.DataFrame:
        result = question.ask(setting)
        table = pd.DataFrame(question.figures(setting, result))
        assert len(table), "the answer lacks the rows that were asked for"
        faults = [
            *_unexplained(result, table),
            *(_read(result, "lam" in setting.options) if read else ()),
        ]
        table = table.select_dtypes("number").astype(float)
        table = table.set_axis(table.index.map(setting.plain)).sort_index(kind="stable")
        table.attrs = {"faults": faults}
        watch(table)
        return table

    outcome = attempt(figures)
    if outcome.value is not None and _NO_REASON in (faults := outcome.value.attrs["faults"]):
        fits = [vars(setting)[k].summary() for k in ("results", "screen") if k in vars(setting)]
        if any("estimable" in str(said) for said in (*outcome.warned, *fits)):
            faults.remove(_NO_REASON)  # a warning gave it, or the fit that was asked
    return outcome


def moved(first: pd.DataFrame, second: pd.DataFrame, random: bool = False) -> float:
    """The largest difference between two answers, in units of what rounding may cause.

    That is a hundredth of a standard error; without one, of the largest figure's size. A p-value
    may move by a hundredth of p + 0.1, or by its Monte Carlo error if it is ``random``.
    """
    if not (first.index.equals(second.index) and first.columns.equals(second.columns)):
        return np.inf
    a, b = first.to_numpy(), second.to_numpy()
    sizes = np.abs(a[np.isfinite(a)]).max(initial=0.0)
    errors = first["std_error"].to_numpy()[:, None] if "std_error" in first else sizes / 10
    room = SAME * np.fmax(errors, np.zeros_like(a))
    if random and "p_value" not in first:  # the bounds of simultaneous intervals
        room = np.fmax(room, _BOOTSTRAP_ERRORS * _QUANTILE_ERROR * np.ptp(a, axis=1)[:, None])
    if "p_value" in first:
        p, place = first.p_value.to_numpy(), first.columns.get_loc("p_value")
        drawn = random * _BOOTSTRAP_ERRORS * np.sqrt(2 * (p * (1 - p) + 1 / DRAWS) / DRAWS)
        room[:, place] = SAME * (p + 0.1) + drawn
    bounds = np.array([name.endswith(("_low", "_high", "_lower", "_upper")) for name in first])
    with np.errstate(invalid="ignore", divide="ignore"):
        if bounds.any():  # a far bound is found to a share of its distance
            far = SAME * np.abs(a[:, bounds] - first[["estimate"]].to_numpy())
            room[:, bounds] = np.fmax(room[:, bounds], far)
        gaps = np.nan_to_num(np.abs(a - b) / room, nan=np.inf, posinf=np.inf)
    return float(np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, gaps).max())


def _unexplained(result: Any, table: pd.DataFrame) -> Iterator[str]:
    """A NaN needs a remark in its row, or a report that says why."""
    holes = table.select_dtypes("number").isna().any(axis=1)
    remarks = table.select_dtypes(exclude="number").astype(bool).any(axis=1)
    if np.any(holes & ~remarks) and "estimable" not in str(result):
        yield _NO_REASON


def _read(result: Any, classical: bool) -> Iterator[str]:
    """Make every report of a result, and check each table of estimates against itself."""
    kind = type(result)
    calls = {name: getattr(result, name) for name in READINGS if hasattr(kind, name)}
    for name in dir(kind) if not isinstance(result, pd.DataFrame | pd.Series | np.ndarray) else ():
        if name[0] != "_" and isinstance(getattr(kind, name), property | cached_property):
            calls[name] = partial(getattr, result, name)
    for name, call in calls.items():
        if crash := attempt(call).crash:
            yield f"{name} crashes with {crash}"
    if isinstance(result, Table) and (table := attempt(result.tidy).value) is not None:
        # Under normal tails, the manual pairs Wald's interval with the score's p-value.
        faults = within_one_fit(_on_the_tested_scale(result, table))
        yield from (fault for fault in faults if not (classical and "disagree" in fault))


def _on_the_tested_scale(result: Table, table: pd.DataFrame) -> pd.DataFrame:
    """A ratio is tested against 1."""
    shown, value = result._rows().shown, result._rows().value
    null = 0.0 if np.array_equal(shown, value, equal_nan=True) else 1.0
    return table.assign(**{k: table[k] - null for k in ("estimate", "conf_low", "conf_high")})
