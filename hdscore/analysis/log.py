"""What has gone wrong in one analysis so far, and what the user has been told of it.

A message is given once: as a warning or, if the user's filters hide that, in the report. One
about particular columns is given only when a question is asked about one of them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from hdscore.exceptions import (
    ConvergenceWarning,
    DataWarning,
    HDScoreWarning,
    InferenceWarning,
    listing,
    warn,
)

NOT_ESTIMABLE = "not estimable"
_GRAVITY = [ConvergenceWarning, InferenceWarning, DataWarning]
_MOST_REASONS = 2  # that are spelt out together


class Caution(NamedTuple):
    """A message and a few words for it. It is about these ``columns``, or else the whole fit."""

    topic: str
    message: str
    category: type[HDScoreWarning] = InferenceWarning
    columns: frozenset[int] | None = None

    def concerns(self, columns: Iterable[int]) -> bool:
        """Whether it bears on an answer about the ``columns``."""
        return self.columns is None or not self.columns.isdisjoint(columns)


@dataclass
class Log:
    """``reasons`` says why a column is not estimable."""

    names: list[str]
    reasons: dict[int, str] = field(default_factory=dict)
    converged: bool = True
    quiet: bool = False  # messages are kept, but not warned of
    cautions: dict[str, Caution] = field(default_factory=dict)  # by their messages
    asked: set[int] = field(default_factory=set)
    shown: dict[Caution, bool] = field(default_factory=dict)  # each warning, and whether it showed

    def caution(self, caution: Caution) -> None:
        """Keep a message for reports, and warn of it if it bears on what was asked."""
        self.cautions[caution.message] = caution
        if caution.concerns(self.asked):
            self._warn(caution)

    def rule_out(self, reasons: dict[int, str]) -> None:
        """Mark columns as not estimable."""
        new = {k: reason for k, reason in reasons.items() if k not in self.reasons}
        self.reasons |= new
        for caution in self.not_estimable(k for k in new if k in self.asked):
            self._warn(caution)

    def ask(self, columns: Iterable[int]) -> None:
        """Take note of a question about some columns, and warn of what is known of them."""
        self.asked.update(new := [k for k in columns if k not in self.asked])
        for caution in [*self.cautions.values(), *self.not_estimable(new)]:
            if caution.concerns(new):
                self._warn(caution)

    def by_gravity(self) -> list[Caution]:
        """The messages that may cast doubt on results, the gravest first."""
        return sorted(self.cautions.values(), key=lambda own: _GRAVITY.index(own.category))

    def not_estimable(self, columns: Iterable[int], most: int = _MOST_REASONS) -> list[Caution]:
        """A message for each of the first few reasons for which these columns are ruled out."""
        by_reason = defaultdict(list)
        for column in columns:
            if column in self.reasons:
                by_reason[self.reasons[column]].append(column)
        groups = list(by_reason.items())
        if len(groups) > most:
            rest = [column for _, own in groups[most - 1 :] for column in own]
            groups[most - 1 :] = [("The reasons differ, and diagnostics() gives them.", rest)]
        return [
            Caution(
                NOT_ESTIMABLE,
                f"Not estimable: {listing([self.names[k] for k in own])}. {reason}",
                DataWarning,
                frozenset(own),
            )
            for reason, own in groups
        ]

    def unfinished(self, columns: list[int], at_null: bool = False, what: str = "") -> None:
        """Report projections, or fits under the null, of columns or of ``what`` else."""
        self.converged, what = False, what or listing([self.names[k] for k in columns])
        step = "The fit under the null, or the projection," if at_null else "The projection"
        message = (
            f"{step} of {what} did not converge, so these p-values may not hold. Raise lam_w, or "
            "remove near-copies of these columns."
        )
        self.about(columns, Caution("no convergence", message, ConvergenceWarning))

    def about(self, columns: list[int], caution: Caution) -> None:
        """Warn of something in the answer about these columns, which other answers are spared."""
        self.cautions[caution.message] = caution = caution._replace(columns=frozenset(columns))
        self._warn(caution)

    def _warn(self, caution: Caution) -> None:
        if not self.quiet and caution not in self.shown:
            self.shown[caution] = warn(caution.message, caution.category)
