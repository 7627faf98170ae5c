"""What has gone wrong in one analysis so far."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

from hdscore.exceptions import ConvergenceWarning, DataWarning, HDScoreWarning, listing, warn


@dataclass
class Log:
    """``reasons`` says why a column is not estimable; ``notes`` keeps the warnings for reports."""

    names: list[str]
    notes: list[str] = field(default_factory=list)
    reasons: dict[int, str] = field(default_factory=dict)
    converged: bool = True
    quiet: bool = False  # messages are kept, but not warned of

    def caution(self, message: str, category: type[HDScoreWarning]) -> None:
        """Warn, and keep the message for the summary."""
        if message not in self.notes:
            self.notes.append(message)
        if not self.quiet:
            warn(message, category)

    def rule_out(self, reasons: dict[int, str]) -> None:
        """Mark columns as not estimable, with one warning for each reason."""
        by_reason = defaultdict(list)
        for column, reason in reasons.items():
            if column not in self.reasons:
                self.reasons[column] = reason
                by_reason[reason].append(self.names[column])
        for reason, names in by_reason.items():
            self.caution(f"Not estimable: {listing(names)}. {reason}", DataWarning)

    def unfinished(self, what: str, at_null: bool = False) -> None:
        """Report projections, or fits under the null, that stopped short."""
        self.converged = False
        step = "The fit under the null, or the projection," if at_null else "The projection"
        self.caution(
            f"{step} of {what} did not converge, so these p-values may not hold. Raise lam_w, or "
            "remove near-copies of these columns.",
            ConvergenceWarning,
        )
