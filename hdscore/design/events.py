"""The terms of an event study."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hdscore.design.layout import Layout
from hdscore.design.terms import Terms
from hdscore.exceptions import OptionError, listing
from hdscore.formula.indicators import Interacted


class Event(NamedTuple):
    """A term i(time, ...): its columns, their periods, and the period that they compare with."""

    columns: np.ndarray
    periods: list[Any]
    reference: Any  # None if every period has a column
    leads: int  # the number of columns before the reference


def events(layout: Layout, terms: Terms) -> dict[str, Event]:
    """Those of a design, by their names."""
    found = {}
    for variable in (factor.variable for factor in layout.factors.values()):
        if isinstance(variable, Interacted) and variable.name in terms:
            _, periods, references, places = variable.columns()
            # Of several references, one is often a code for the never treated, beyond either end.
            inside = [k for k, place in enumerate(places) if 0 < place < len(periods)] or [0]
            reference, leads = (references[inside[0]], places[inside[0]]) if places else (None, 0)
            columns = np.array(terms[variable.name], np.intp)
            found[variable.name] = Event(columns, periods, reference, leads)
    return found


def choose_event(found: dict[str, Event], term: str | None) -> tuple[str, Event]:
    """The one that a user means."""
    if not found:
        raise OptionError("The model has no event study. Write i(year, treated, ref=2004) in it.")
    matches = [k for k in found if term is None or "".join(k.split()) == "".join(term.split())]
    if len(matches) != 1:
        raise OptionError(f"Name one of the terms {listing(list(found))}.")
    return matches[0], found[matches[0]]
