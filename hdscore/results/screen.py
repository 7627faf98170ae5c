"""A fit's targets as a screen: the sets that are found among them, and their pictures."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients
from hdscore.analysis.support import DISCOVERIES
from hdscore.arguments import check_flag, check_probability, check_whole, choose
from hdscore.design.design import choose_event
from hdscore.exceptions import OptionError
from hdscore.inference.multiplicity import holm
from hdscore.numerics.arrays import Index
from hdscore.postestimation import discoveries
from hdscore.postestimation.deviations import steps_of
from hdscore.postestimation.discoveries import Control, Finding, read_groups, read_positions
from hdscore.record import ModelFitted, Step
from hdscore.report import plots
from hdscore.results.table import ColumnTable, Per

_MOST_MEMBERS = 60  # in one picture


class Screen(ColumnTable):
    """The part of :class:`hdscore.Results` that searches its targets and draws them."""

    def __init__(self, analysis: Analysis, targets: Coefficients) -> None:
        super().__init__(analysis, targets)
        self._found: dict[tuple, list[Finding]] = {}  # by the arguments of the search
        self._set_tests: tuple[Step, ...] = ()  # for the record

    def plot_coefficients(
        self,
        names: Any = None,
        *,
        alpha: float = 0.05,
        top: int = 30,
        per: Per | None = None,
        standardize: bool = False,
        ax: Any = None,
    ) -> Any:
        """A forest plot of estimates and intervals. Red marks those that pass Holm's correction.

        Parameters
        ----------
        names : str or list of str, optional
            Columns, terms or patterns. The default is the most significant targets.
        alpha : float
            One less the confidence level.
        top : int
            How many targets to show when none are named.
        per : {"unit", "sd"}, optional
            Shows the effects per unit or per standard deviation, as in :meth:`tidy`. Odds, rate
            and hazard ratios are then drawn on a logarithmic axis. The default shows coefficients.
        standardize : bool
            Whether to show the coefficients of the standardised columns. Unlike ``per="sd"``, this
            scales indicators too, and scales within any absorbed effects or strata.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> results.plot_coefficients().get_xlabel()
        'Estimate and 95% interval'
        """
        analysis, alpha = self._analysis, check_probability("alpha", alpha)
        per = None if per is None else choose("per", per, ["unit", "sd"])
        if check_flag("standardize", standardize) and per:
            raise OptionError("per= and standardize= both set the scale. Pass only one of them.")
        pvalues = self.pvalues
        if names is None:
            order = np.argsort(pvalues.to_numpy(), kind="stable")
            shown = self._coefficients[np.sort(order[: check_whole("top", top, 1)])]
        else:
            analysis, positions = analysis.about(names)
            shown = analysis.coefficients(positions, np.zeros(len(positions)))
            pvalues = pvalues.combine_first(pd.Series(shown.pvalue, shown.labels))
        table = pd.DataFrame(shown.intervals(alpha / 2), shown.labels)
        table.insert(0, "estimate", shown.shown)
        whole = np.zeros(len(table), bool)
        if standardize:
            spreads = analysis.spreads()[analysis.variables.columns_of(shown.positions)]
            table = table.mul(spreads / shown.factor, axis=0)
        elif per == "sd":
            steps = steps_of(analysis, shown.positions)
            table, whole = table.mul(steps.sizes, axis=0), ~steps.deviations
        live = pvalues.dropna()
        table["found"] = table.index.isin(live.index[holm(live.to_numpy()) <= alpha])
        ratio = analysis.record[ModelFitted].ratio
        scale = plots.EffectScale(ratio, bool(ratio and per), standardize or per == "sd", whole)
        return plots.forest(table, alpha, len(pvalues if names is None else table), scale, ax)

    def plot_event_study(
        self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """The estimates and intervals of a term ``i(...)`` along its periods.

        Parameters
        ----------
        term : str, optional
            The term, if there are several.
        alpha : float
            One less the confidence level.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 20)
        >>> data["firm"], data["year"] = divmod(data.index, 8)
        >>> model = hdscore.ols("y ~ i(year, firm < 25, ref=3) + . | firm + year", data)
        >>> model.fit("year::*").plot_event_study().get_xlabel()
        'year'
        """
        _, event = choose_event(self._analysis.variables.model.design.events, term)
        if self._analysis.design.classes:
            raise OptionError(
                "With classes each period has several effects. Use plot_coefficients."
            )
        analysis, positions = self._analysis.holding(event.columns)
        periods, alpha = analysis.coefficients(positions), check_probability("alpha", alpha)
        index = pd.Index(event.periods, name=periods.labels[0].partition("::")[0])
        table = pd.DataFrame(periods.intervals(alpha / 2), index).assign(estimate=periods.shown)
        return plots.event_study(table, event.reference, event.leads, alpha, ax)

    def plot_pvalues(
        self,
        kind: Literal["qq", "manhattan"] = "qq",
        *,
        alpha: float = 0.05,
        positions: Any = None,
        ax: Any = None,
    ) -> Any:
        """The p-values against their null distribution, or along the targets with their sets.

        Parameters
        ----------
        kind : {"qq", "manhattan"}
            The kind of plot.
        alpha : float
            The level of the band, or of Bonferroni's line and the sets.
        positions : DataFrame, optional
            For a Manhattan plot, the ``group`` and the ``position`` of each column, by its name.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit()
        >>> results.plot_pvalues("manhattan").get_xlabel()
        'Target'
        """
        alpha, (columns, pvalues) = check_probability("alpha", alpha), self._screen
        if choose("kind", kind, ["qq", "manhattan"]) == "qq":
            if positions is not None:
                raise OptionError(
                    "positions= belongs to kind='manhattan'. Pass that, or leave it out."
                )
            return plots.qq(pvalues.dropna(), alpha, ax)
        analysis, names = self._analysis, pvalues.index
        places = None if positions is None else read_positions(positions, names)
        sets = [
            plots.ShownSet(
                pd.Series(
                    found.core.probabilities, analysis.variables.column_labels(found.core.columns)
                ),
                found.pvalue / max(pvalues.count(), 1),
            )
            for found in (self._sets(alpha) if DISCOVERIES.honours(analysis.settings) else [])
            if len(found.members) > 1
        ]
        forced = names[analysis.problem.plain.forced[columns]]
        return plots.manhattan(pvalues.dropna(), forced, sets, places, names, alpha, ax)

    def plot_discoveries(self, alpha: float = 0.05, *, top: int = 12, ax: Any = None) -> Any:
        """The sets of :meth:`discoveries`, as their members' correlations and probabilities.

        Parameters
        ----------
        alpha : float
            The chance that any set holds no effect.
        top : int
            How many members of a set to show: those that are likely to have its effect, or all if
            they fit.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit()
        >>> [label.get_text() for label in results.plot_discoveries().get_yticklabels()]
        ['x1', 'x3', 'x2']
        """
        analysis, sets, top = self._analysis, self._sets(alpha), check_whole("top", top, 1)
        parts = [_shown(found, top) for found in sets]
        parts = parts[: max(int(np.sum(np.cumsum(list(map(len, parts))) <= _MOST_MEMBERS)), 1)]
        columns = np.concatenate([np.empty(0, np.intp), *parts])
        labels = [_label(found, len(part)) for part, found in zip(parts, sets, strict=False)]
        title = f"Sets that each hold an effect, at {alpha:g}" if sets else f"No set at {alpha:g}"
        if len(parts) < len(sets):
            title += f" (the first {len(parts)} of {len(sets):,})"
        names = analysis.variables.column_labels(columns)
        matrix = pd.DataFrame(discoveries.correlations(analysis, columns, columns), names, names)
        chances = {k: p for found in sets for k, p in zip(*found.core[:2], strict=True)}
        bars = [chances.get(k, 0.0) for k in columns]
        return plots.set_matrix(matrix, bars, list(map(len, parts)), labels, title, ax)

    @property
    def _screen(self) -> tuple[Index, pd.Series]:
        """The columns among which effects are sought, and their p-values."""
        return self._coefficients.positions, self.pvalues

    def _unadjusted(self) -> pd.Series:
        return self._screen[1]

    def _sets(self, alpha: float, control: Control = "fwer", by: Any = None) -> list[Finding]:
        DISCOVERIES.check(self._analysis.settings)
        alpha, control = (
            check_probability("alpha", alpha),
            choose("control", control, ["fwer", "fdr"]),
        )
        analysis, (columns, pvalues) = self._analysis, self._screen
        groups = None if by is None else read_groups(by, pd.Index(analysis.design.names))
        key = alpha, control, None if groups is None else groups.tobytes()
        if key not in self._found:
            given = analysis, columns, pvalues.to_numpy(), alpha, control, groups
            self._found[key] = discoveries.find(*given)
        return self._found[key]


def _shown(found: Finding, top: int) -> Index:
    core = found.core.columns
    rest = found.members[~np.isin(found.members, core)]
    return np.append(core, rest) if len(found.members) <= top else core[:top]


def _label(found: Finding, shown: int) -> str:
    size = len(found.members)
    words = f"{size} column{'s' if size > 1 else ''}, p = {found.pvalue:.2g}"
    return f"{shown} of {words}" if shown < size else words
