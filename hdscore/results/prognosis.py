"""A fit as a prognostic model: how well it predicts, its survival curves and their assumption."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.arguments import check_flag, check_jobs, check_probability, check_whole
from hdscore.exceptions import DataError, OptionError, listing
from hdscore.numerics.parallel import Workers
from hdscore.postestimation import curves, hazards
from hdscore.postestimation.hazards import Transform
from hdscore.postestimation.performance import cross_validate
from hdscore.record import Statement
from hdscore.report import prognosis, survival_plots, text
from hdscore.results.screen import Screen
from hdscore.results.table import with_notes

_USUAL_PANELS, _MOST_PANELS = 9, 30


class Prognosis(Screen):
    """The part of :class:`hdscore.Results` that judges its forecasts and follows its hazards."""

    model: Any

    def performance(
        self,
        folds: int | None = None,
        *,
        repeats: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """How well :meth:`predict` does on new rows, by cross-validation of the whole fit.

        Each fold repeats any imputation, the choice of the penalty and the selection. Clusters,
        matched sets and the rows of a subject stay in one fold.

        Parameters
        ----------
        folds : int, optional
            The default is 10, or fewer if there are under 20 rows or clusters.
        repeats : int, optional
            The number of random splits. The default falls from 5 for up to 249 rows to 1 for a
            thousand, and is 1 with imputed values.
        seed : int, optional
            Seeds the splits. Like the next two, it defaults to the fit's.
        n_jobs : int, optional
            The number of parallel workers. The results do not depend on it.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        Series
            First ``"r2"``, ``"auc"`` or ``"concordance"``, and the same name with ``_se`` for its
            standard error. Then the ``"calibration_slope"``, which is 1 at best and less if the
            fit overfits. Last the first name with ``_forced``, for the forced columns alone, and
            the ``"gain"`` over those with its ``"gain_se"``. It prints with notes.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit("x1")
        >>> results.performance(5, repeats=1)[["r2", "calibration_slope"]].round(1).tolist()
        [0.9, 1.0]
        """
        analysis, settings, data = self._analysis, self._analysis.settings, self.model._prepared
        found = cross_validate(
            data,
            analysis,
            None if folds is None else check_whole("folds", folds, 2),
            None if repeats is None else check_whole("repeats", repeats, 1),
            settings.seed if seed is None else check_whole("seed", seed, 0),
            Workers(
                settings.n_jobs if n_jobs is None else check_jobs(n_jobs),
                settings.progress if progress is None else check_flag("progress", progress),
            ),
        )
        figures = {
            found.measure: found.full,
            f"{found.measure}_se": found.error,
            "calibration_slope": found.slope,
            f"{found.measure}_forced": found.alone,
            "gain": found.full - found.alone,
            "gain_se": found.gain_error,
        }
        imputed = data.design.holes is not None
        within = data.design.strata is not None or data.design.panel is not None
        series = _NotedSeries(figures, dtype=float)
        series.attrs["notes"] = prognosis.on_performance(
            found, imputed, within, settings.lam == "cv"
        )
        self._record_once(prognosis.performance_sentence(found, imputed))
        return series

    def predict_survival(
        self,
        new: Any = None,
        times: Any = None,
        *,
        start: float | None = None,
        strata: Any = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Each row's chance of surviving past each time; for finegray, its cumulative incidence.

        The curves are those of the initial fit, as in :meth:`predict`. A row stands for a subject
        whose columns keep their values throughout.

        Parameters
        ----------
        new : DataFrame or array, optional
            New rows, with the columns and any strata of the model. The default is the rows used.
        times : float or list of float, optional
            The default is every time with an event.
        start : float, optional
            For late entry or a landmark: the chances are for a subject who survived past this time.
        strata, offset : str or array, optional
            Those of the new rows, if the model's did not come from a named column.

        Returns
        -------
        DataFrame
            A row for each new row, and a column for each time.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="cox")
        >>> results = hdscore.cox("Surv(y, event) ~ .", data).fit("x1")
        >>> results.predict_survival(data[:2], [0.1, 0.5, 1]).shape
        (2, 3)
        """
        analysis = self._analysis
        hazards.check_survival(analysis, "predict_survival()")
        entry, subjects = curves.check_start(analysis, start), curves.Subjects(new, strata, offset)
        asked = curves.event_times(analysis) if times is None else curves.read_times(times)
        found = curves.curves(analysis, subjects, asked, entry)
        if times is not None:
            curves.warn_of_late_times(found)
        if not curves.competes(analysis):
            return found.values
        cause = analysis.problem.family.capabilities.cause
        return with_notes(found.values, [f"These are cumulative incidences of cause {cause!r}."])

    def plot_survival(
        self,
        new: Any = None,
        *,
        start: float | None = None,
        strata: Any = None,
        offset: Any = None,
        ax: Any = None,
    ) -> Any:
        """The curves of :meth:`predict_survival`. Up to ten are named by their rows' labels.

        Parameters
        ----------
        new : DataFrame or array, optional
            New rows, with the columns and any strata of the model. The default is the rows used.
        start : float, optional
            The curves are for subjects who survived past this time.
        strata, offset : str or array, optional
            Those of the new rows, if the model's did not come from a named column.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="cox")
        >>> results = hdscore.cox("Surv(y, event) ~ .", data).fit("x1")
        >>> results.plot_survival(data[:2]).get_ylabel()
        'Survival'
        """
        analysis = self._analysis
        hazards.check_survival(analysis, "plot_survival()")
        entry, subjects = curves.check_start(analysis, start), curves.Subjects(new, strata, offset)
        found = curves.curves(analysis, subjects, curves.corners(analysis, entry), entry)
        if curves.competes(analysis):
            cause = analysis.problem.family.capabilities.cause
            return survival_plots.survival(
                found, f"Cumulative incidence of cause {cause!r}", False, ax
            )
        given = "" if start is None else f", given survival to {start:g}"
        return survival_plots.survival(found, f"Survival{given}", True, ax)

    def test_proportional_hazards(self, transform: Transform = "km") -> pd.DataFrame:
        """Test whether the effect of each target and forced term changes with time.

        This is the score test of Grambsch and Therneau, adjusted for the columns of the fit and
        with its kind of variance. A classical fit tests every term, as R's ``cox.zph`` does.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The scale of time along which a trend is sought. The default is one less the
            Kaplan–Meier curve, on which a few late events do not dominate.

        Returns
        -------
        DataFrame
            By term, and last for all of them as ``"Global"``: the χ² ``statistic``, its ``df`` and
            its ``p_value``. With over 20 columns after a selection, the last row is the most
            significant term with Bonferroni's correction.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="cox")
        >>> results = hdscore.cox("Surv(y, event) ~ .", data).fit("x1", unpenalized="x9")
        >>> list(results.test_proportional_hazards().index)
        ['x1', 'x9', 'Global']
        """
        hazards.check_survival(self._analysis, "test_proportional_hazards()")
        table, joint = hazards.table(self._analysis, self._coefficients.positions, transform)
        self._record_once(prognosis.hazards_sentence(transform.lower(), joint))
        return with_notes(table, prognosis.on_hazards(table, joint))

    def plot_proportional_hazards(
        self, names: Any = None, *, transform: Transform = "km", alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """The scaled Schoenfeld residuals, whose smooth curve shows a coefficient over time.

        Under proportional hazards the curve is flat, at the estimate. Each column has a panel, with
        the p-value of its own test.

        Parameters
        ----------
        names : str or list of str, optional
            Columns, terms or patterns. The default is the columns that
            :meth:`test_proportional_hazards` tests. Of more than nine, the targets are drawn first,
            and then the most significant.
        transform : {"km", "rank", "identity", "log"}
            The scale of the axis of time.
        alpha : float
            One less the confidence level of the band, which holds for each time on its own.
        ax : matplotlib Axes, or one for each column, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on: an array of them, if there are several columns.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="cox")
        >>> results = hdscore.cox("Surv(y, event) ~ .", data).fit("x1")
        >>> results.plot_proportional_hazards().get_ylabel()
        'Coefficient'
        """
        analysis, alpha = self._analysis, check_probability("alpha", alpha)
        hazards.check_survival(analysis, "plot_proportional_hazards()")
        if names is None:
            terms = hazards.tested_terms(analysis, self._coefficients.positions)
            positions = np.concatenate(list(terms.values()))
        elif len(positions := analysis.variables.resolve(names)) > _MOST_PANELS:
            raise OptionError(
                f"{len(positions):,} panels are too many. Name {_MOST_PANELS} at most."
            )
        g = hazards.transformed(analysis, transform)
        pvalues = hazards.pooled_tests(analysis, list(positions[:, None]), g).pvalues
        most = _USUAL_PANELS if names is None else _MOST_PANELS
        unasked = ~np.isin(positions, self._coefficients.positions)  # the targets come first
        shown = np.sort(np.lexsort((pvalues, unasked))[:most])
        coefficients = analysis.coefficients(positions[shown])
        live = np.isfinite(coefficients.value + pvalues[shown])
        if not live.any() or (names is not None and not live.all()):
            raise DataError(
                f"The effect of {listing(list(coefficients.labels[~live]))} over time is not "
                "estimable, so there is nothing to plot. Name other columns."
            )
        if ax is not None and np.size(ax) != live.sum():
            raise OptionError(
                f"There are {live.sum()} columns to plot, and ax= has {np.size(ax)}. Pass axes for "
                "each column, or name the ones to plot."
            )
        found = hazards.scaled_residuals(analysis, coefficients[np.flatnonzero(live)], transform)
        return survival_plots.coefficients_over_time(found, pvalues[shown][live], alpha, ax)

    def _record_once(self, sentence: str) -> None:
        """Tell of a question in the methods paragraph."""
        if Statement(sentence) not in self._set_tests:
            self._set_tests += (Statement(sentence),)


class _NotedSeries(pd.Series):
    """A Series that prints the list in ``attrs["notes"]`` below itself."""

    def __repr__(self) -> str:
        notes = (text.paragraph(f"Note: {note}") for note in self.attrs.get("notes", ()))
        return "\n".join([pd.Series(self).to_string(float_format="{:.3f}".format), *notes])
