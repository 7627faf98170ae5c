"""One estimate under several sets of controls."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis, analyse
from hdscore.analysis.assembly import assemble
from hdscore.exceptions import HDScoreError, OptionError
from hdscore.numerics.arrays import mask_of
from hdscore.postestimation import hypotheses
from hdscore.postestimation.diagnostics import control_counts
from hdscore.postestimation.hypotheses import Hypothesis
from hdscore.report import text

_HEADINGS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "controls", "note"]


class Comparison(pd.DataFrame):
    """A DataFrame that also renders itself as a summary does.

    Examples
    --------
    >>> import hdscore
    >>> table = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(200, 50)).test("x1").compare()
    >>> table["controls"]["all controls"]
    np.int64(49)
    """

    def as_text(self) -> str:
        """The table as aligned text.

        Returns
        -------
        str

        Examples
        --------
        >>> import hdscore
        >>> test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).test("x1")
        >>> "no controls" in test.compare().as_text()
        True
        """
        return str(self._report().as_text())

    def as_html(self) -> str:
        """The table as HTML.

        Returns
        -------
        str

        Examples
        --------
        >>> import hdscore
        >>> test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).test("x1")
        >>> test.compare().as_html().startswith("<table")
        True
        """
        return str(self._report().as_html())

    def as_latex(self) -> str:
        """The table as LaTeX, for the booktabs package.

        Returns
        -------
        str

        Examples
        --------
        >>> import hdscore
        >>> test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).test("x1")
        >>> "tabular" in test.compare().as_latex()
        True
        """
        return str(self._report().as_latex())

    def __repr__(self) -> str:
        return self.as_text() if list(self.columns) == _HEADINGS else super().__repr__()

    def _report(self) -> Any:
        from hdscore.report.render import Report, TextTable

        alpha, formats = self.attrs["alpha"], [text.number] * 4 + [text.probability, "{:,}".format]
        headings = ["coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "p", "controls"]
        cells = [[f(x) for f, x in zip(formats, row, strict=False)] for row in self.to_numpy()]
        notes = [f"{name.capitalize()}: {note}" for name, note in self["note"].items() if note]
        table = TextTable(headings, list(self.index), cells)
        return Report("Estimates by Choice of Controls", self.attrs["facts"], [table], notes)


def compare(analysis: Analysis, hypothesis: Hypothesis, alpha: float) -> Comparison:
    """See :meth:`hdscore.ScoreTest.compare`."""
    plain, intercepts = analysis.by_column, analysis.by_column.units.scaling.intercepts
    if analysis.source is None or analysis.units.intercepts(hypothesis.columns)[0]:
        raise OptionError("compare() is for a slope. Call it on model.test(name) itself.")
    column = int(analysis.problem.X.data_columns(hypothesis.columns)[0])
    # The other columns of its term define what it means, as the other levels of a factor do.
    term = next(list(own) for own in plain.design.terms.values() if column in own)
    others, tails = ~mask_of(term, len(intercepts)) & ~intercepts, analysis.settings.tails
    variants: dict[str, dict[str, Any]] = {
        "no controls": {"barred": others, "lam": 0.0, "lam_w": 0.0, "tails": tails},
        "selected": {"method": "sparse"},
        "adaptive": {"method": "adaptive", "projection": "auto", "lam_w": "auto"},
        "dense": {"method": "dense", "projection": "auto", "lam_w": "auto"},
        "all controls": {"lam": 0.0, "lam_w": 0.0, "tails": tails},
    }
    method, rows = analysis.settings.method, {}
    reported = method if method in variants else "selected"
    for name, changes in variants.items():
        try:
            own = analysis if name == reported else analysis.again(**changes)
            rows[name] = _row(own, hypothesis, alpha)
        except HDScoreError as error:
            wide = plain.problem.usable.sum() >= plain.problem.df
            why = "There are more columns than rows." if wide else str(error)
            rows[name] = [*[np.nan] * 5, int(np.sum(others & plain.problem.usable)), why]
    table = Comparison(pd.DataFrame.from_dict(rows, orient="index", columns=_HEADINGS))
    facts = {
        "Dep. Variable": analysis.design.response_name,
        "No. Observations": f"{int(plain.problem.n):,}",
        "Coefficient": analysis.design.names[hypothesis.columns[0]],
        "Covariance Type": text.covariance(analysis),
        "Reported Row": reported,
    }
    table.attrs.update(alpha=alpha, facts=list(facts.items()))
    return table


def dense_analysis(analysis: Analysis) -> Analysis:
    """The same problem under ``method="dense"``. Its warnings were given already."""
    settings = replace(analysis.settings, method="dense")
    context = analysis.context._replace(settings=settings)
    return analyse(context, assemble(settings), analysis.problem, quiet=True)


def _row(analysis: Analysis, hypothesis: Hypothesis, alpha: float) -> list[Any]:
    outcome = hypotheses.single(analysis, hypothesis)
    effects = outcome.effects
    count = int(control_counts(analysis, effects.columns, effects.estimates)[0])
    bounds = analysis.intervals(effects, analysis.quantile(alpha / 2)).to_numpy()[0]
    doubt = "" if analysis.log.converged else "The fit did not converge, so do not rely on it."
    why = analysis.log.reasons.get(int(hypothesis.columns[0]), doubt)
    return [effects.shown[0], effects.error[0], *bounds, outcome.pvalue, count, why]
