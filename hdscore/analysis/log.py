"""What has gone wrong in one analysis so far."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

from hdscore.exceptions import (
    ConvergenceWarning,
    DataWarning,
    HDScoreWarning,
    InferenceWarning,
    listing,
    warn,
)

_GRAVITY = {ConvergenceWarning: 3, InferenceWarning: 2}


@dataclass
class Log:
    """``reasons`` says why a column is not estimable; ``notes`` has the warnings' gravity."""

    names: list[str]
    notes: dict[str, int] = field(default_factory=dict)
    reasons: dict[int, str] = field(default_factory=dict)
    converged: bool = True
    quiet: bool = False  # messages are kept, but not warned of

    def caution(self, message: str, category: type[HDScoreWarning], mild: bool = False) -> None:
        """Warn, and keep the message for reports. A ``mild`` one casts no doubt on any number."""
        self.notes[message] = 0 if mild else _GRAVITY.get(category, 1)
        if not self.quiet:
            warn(message, category)

    def release(self) -> None:
        """Stop being quiet. The mild messages so far are forgotten, and the others warned of."""
        self.quiet, self.notes = False, {k: v for k, v in self.notes.items() if v}
        for message, gravity in self.notes.items():
            warn(message, next((k for k, v in _GRAVITY.items() if v == gravity), DataWarning))

    def by_gravity(self) -> tuple[list[str], list[str]]:
        """The messages that cast doubt on the results, the gravest first, and the mild ones."""
        messages = sorted(self.notes, key=lambda message: -self.notes[message])
        return [m for m in messages if self.notes[m]], [m for m in messages if not self.notes[m]]

    def rule_out(self, reasons: dict[int, str]) -> None:
        """Mark columns as not estimable, with one warning for each reason."""
        by_reason = defaultdict(list)
        for column, reason in reasons.items():
            if column not in self.reasons:
                self.reasons[column] = reason
                by_reason[reason].append(self.names[column])
        for reason, names in by_reason.items():
            self.caution(f"Not estimable: {listing(names)}. {reason}", DataWarning, mild=True)

    def unfinished(self, what: str, at_null: bool = False) -> None:
        """Report projections, or fits under the null, that stopped short."""
        self.converged = False
        step = "The fit under the null, or the projection," if at_null else "The projection"
        self.caution(
            f"{step} of {what} did not converge, so these p-values may not hold. Raise lam_w, or "
            "remove near-copies of these columns.",
            ConvergenceWarning,
        )
