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
from hdscore.record import Choices, DataUsed
from hdscore.report import heads, text
from hdscore.report.summary import summary
from hdscore.report.text import TextTable

_HEADINGS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "controls", "note"]
_SAME = 1e-3  # standard errors, within which two estimates differ only by the solvers' tolerance


class Comparison(pd.DataFrame):
    """A DataFrame that also renders itself as a summary does.

    Examples
    --------
    >>> import hdscore
    >>> table = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(200, 50)).test("x1").compare()
    >>> print(table["controls"]["all controls"])
    49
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
        low, high = text.bound_headings(self.attrs["alpha"])
        formats = dict.fromkeys(["coef", "std err", low, high], text.number)
        formats |= {"p": text.probability, "controls": "{:,}".format}
        pairs = zip(formats.items(), self.to_numpy().T, strict=False)
        table = TextTable.of(self.index, {k: (values, show) for (k, show), values in pairs})
        notes = [f"{name.capitalize()}: {note}" for name, note in self["note"].items() if note]
        return summary("Estimates by Choice of Controls", self.attrs["facts"], [table], notes)


def compare(analysis: Analysis, hypothesis: Hypothesis, alpha: float) -> Comparison:
    """See :meth:`hdscore.ScoreTest.compare`."""
    variables, problem, record = analysis.variables, analysis.problem.plain, analysis.record
    if analysis.source is None or variables.is_intercept(hypothesis.positions)[0]:
        raise OptionError("compare() is for a slope. Call it on model.test(name) itself.")
    # The other columns of its term define what it means, as the other levels of a factor do.
    term = variables.term_of(int(variables.columns_of(hypothesis.positions)[0]))
    others = ~mask_of(term, problem.X.d) & ~variables.scaling.intercepts
    classical = {"lam": 0.0, "lam_w": 0.0, "tails": analysis.settings.tails}
    variants: dict[str, dict[str, Any]] = {
        "no controls": {"barred": others, **classical},
        "selected": {"method": "sparse"},
        "adaptive": {"method": "adaptive", "projection": "auto", "lam_w": "auto"},
        "dense": {"method": "dense", "projection": "auto", "lam_w": "auto"},
        "all controls": classical,
    }
    method, rows = record[Choices].method, {}
    reported = method if method in variants else "selected"
    for name, changes in variants.items():
        try:
            variant = analysis if name == reported else analysis.again(**changes)
            rows[name] = _row(variant, hypothesis, alpha)
        except HDScoreError as error:
            wide = problem.usable.sum() >= problem.df
            why = "There are more columns than rows." if wide else str(error)
            rows[name] = [*[np.nan] * 5, int(np.sum(others & problem.usable)), why]
    _merge_same_models(rows, reported)
    table = Comparison(pd.DataFrame.from_dict(rows, orient="index", columns=_HEADINGS))
    facts = {
        "Dep. Variable": record[DataUsed].response,
        "No. Observations": f"{int(record[DataUsed].observations):,}",
        "Coefficient": variables.names[hypothesis.positions[0]],
        "Covariance Type": heads.covariance(record),
        "Reported Row": reported,
        **dict(heads.domain_facts(record[DataUsed]) + heads.bootstrap_facts(record)),
    }
    table.attrs.update(alpha=alpha, facts=list(facts.items()))
    return table


def dense_analysis(analysis: Analysis) -> Analysis:
    """The same problem under ``method="dense"``. Its warnings were given already."""
    settings = replace(analysis.settings, method="dense")
    context = analysis.context._replace(settings=settings)
    return analyse(context, assemble(settings), analysis.problem, quiet=True)


def _merge_same_models(rows: dict[str, list[Any]], reported: str) -> None:
    """Give one set of figures to the rows that reach the same estimate with all the controls.

    They differ only in the fit whose residuals measured the noise. The reported row's figures
    stand, and otherwise those of the classical fit.
    """
    controls = _HEADINGS.index("controls")
    full = [name for name, row in rows.items() if row[controls] == rows["all controls"][controls]]
    leaders: list[str] = []
    for name in sorted(full, key=lambda name: (name != reported, name != "all controls")):
        row = rows[name]
        same = [k for k in leaders if abs(rows[k][0] - row[0]) <= _SAME * rows[k][1]]
        if not same:
            leaders.append(name)
        elif not np.allclose(rows[same[0]][1], row[1], rtol=_SAME, atol=0):
            note = f"It is the same model as {same[0]!r}, and shows that row's standard error."
            rows[name] = [*rows[same[0]][:-1], row[-1] or note]
        else:
            rows[name] = [*rows[same[0]][:-1], row[-1]]


def _row(analysis: Analysis, hypothesis: Hypothesis, alpha: float) -> list[Any]:
    tested, log = hypotheses.single(analysis, hypothesis), analysis.log
    count = int(control_counts(analysis, tested.positions, tested.core)[0])
    doubt = "" if log.converged else "The fit did not converge, so do not rely on it."
    why = log.reasons.get(int(tested.positions[0]), doubt)
    figures = tested.shown[0], tested.error[0], *tested.bounds(alpha / 2)[0], tested.pvalue[0]
    return [*figures, count, why]
