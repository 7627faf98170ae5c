"""Suggestions for a misspelt name."""

from __future__ import annotations

import difflib
from collections.abc import Sequence

import numpy as np

from hdscore.exceptions import listing

_SHORTLIST = 300  # names that get difflib's slow comparison


def suggestion(name: str, names: Sequence[str]) -> str:
    """A sentence with the closest names, or with the first few if none is close."""
    wanted = name.casefold().strip()
    folded = {other.casefold().strip(): other for other in names}
    candidates = list(folded)
    if len(candidates) > _SHORTLIST:
        score = -np.abs(np.fromiter(map(len, candidates), float) - len(wanted)) / 2
        text = np.array(candidates, dtype="U40")
        for start in range(min(len(wanted), 20)):
            score += np.char.find(text, wanted[start : start + 2]) >= 0
        candidates = [candidates[j] for j in np.argsort(-score, kind="stable")[:_SHORTLIST]]
    if close := difflib.get_close_matches(wanted, candidates, n=3, cutoff=0.5):
        return f"Did you mean {' or '.join(repr(folded[match]) for match in close)}?"
    return f"The names are {listing(names)}." if names else "There are no names to choose from."
