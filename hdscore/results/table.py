"""The table of diagnostics, with every note that a report may have cut short."""

from __future__ import annotations

import html

import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.variables import Effects
from hdscore.postestimation import diagnostics
from hdscore.report import text
from hdscore.report.notes import in_full


class _Noted(pd.DataFrame):
    """A DataFrame that prints the list in ``attrs["notes"]`` below itself."""

    def __repr__(self) -> str:
        notes = (text.paragraph(f"Note: {note}") for note in self.attrs.get("notes", ()))
        return "\n".join([repr(pd.DataFrame(self)), *notes])

    def _repr_html_(self) -> str:
        notes = (f"<p>Note: {html.escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return "".join([super()._repr_html_() or "", *notes])  # type: ignore[misc]


def diagnosed(analysis: Analysis, effects: Effects) -> pd.DataFrame:
    """See :meth:`hdscore.Results.diagnostics`."""
    table = _Noted(diagnostics.table(analysis, effects))
    table.attrs["notes"] = in_full(analysis, effects)
    return table
