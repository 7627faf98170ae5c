"""What :func:`hdscore.did` returns: the model, its effects, their averages and their reports."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal, Unpack, get_args

import numpy as np
import pandas as pd

from hdscore.analysis import cautions, recording
from hdscore.analysis.options import FitOptions, Options
from hdscore.analysis.prepared import Prepared
from hdscore.analysis.support import Limit, Question
from hdscore.arguments import check_probability, choose, spelt_out
from hdscore.causal.cohorts import Average, Averages, Cell, Cohorts, whole_problem
from hdscore.design.adoption import Adoption, shown
from hdscore.exceptions import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    InferenceWarning,
    OptionError,
    listing,
    warn,
)
from hdscore.families import Gaussian
from hdscore.numerics.arrays import Mask
from hdscore.record import (
    Caution,
    Log,
    MethodUsed,
    Record,
    Statement,
    Step,
    VarianceUsed,
    WeakConfounders,
)
from hdscore.report import methods, notes, plots, text
from hdscore.report.text import Facts, TextTable
from hdscore.results.chi_squared import ChiSquared
from hdscore.results.table import HEADINGS, Table

Compared = Literal["never", "not_yet"]
Kind = Literal["overall", "event", "cohort", "period"]

_COMPARED = {"never": "never treated", "not_yet": "not yet treated"}
_TITLES = {
    "overall": "Average Effect on the Treated",
    "event": "Effects by Time Since Adoption",
    "cohort": "Effects by Cohort",
    "period": "Effects by Period",
}
_AVERAGED = {
    "overall": "over all the treated periods",
    "event": "for each time since adoption",
    "cohort": "over the treated periods of each cohort",
    "period": "over the treated cohorts of each period",
}
_FEW_DF = 10  # with fewer, a note says that an interval rests on few units
_OWN_VARIANCE = "it has its own correction for few units and few clusters. Leave the option out."
_NO_PROJECTION = "did() has no projection and fits nothing under the null. Leave {} out."
_DID = Question(
    "did()",
    limits={
        "projection": Limit(_NO_PROJECTION.format("projection"), ("auto",)),
        "nuisance": Limit(_NO_PROJECTION.format("nuisance"), ("full",)),
        "scale": Limit("did() estimates the variance from the residuals. Leave scale out."),
        "cov_type": Limit(
            "The variance of did() is always clustered, by the unit or by groups=, and has its own "
            "correction for few clusters. Leave cov_type out.",
            ("cluster",),
        ),
    },
)


class DIDModel:
    """What :func:`hdscore.did` returns.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_staggered()
    >>> hdscore.did("y ~ .", data, unit="unit", time="year", first_treated="first")
    <hdscore DID model 'y ~ .', 300 units, 5 periods, 2 cohorts>
    """

    def __init__(self, panel: Adoption, comparison: Any) -> None:
        self._comparison: Compared = choose("comparison", comparison, get_args(Compared))
        if self._comparison == "never" and np.all(panel.starts < len(panel.periods)):
            raise DataError(
                f"By {panel.names.adoption!r} every unit is treated in the end, so there are no "
                "never treated units to compare with. Pass comparison='not_yet', or code the never "
                "treated as 0, missing or infinite."
            )
        self._panel, self._prepared = panel, Prepared.of(panel.design, Gaussian())

    @spelt_out(FitOptions)
    def fit(self, **options: Unpack[FitOptions]) -> DIDResults:
        """The effect on each cohort in each period. The options apply to the choice of controls.

        With ``lam=0`` every control is kept, and the standard errors are the conventional ones.

        Parameters
        ----------
        **keywords

        Returns
        -------
        DIDResults
            Call its ``aggregate`` for averages.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_staggered(d=5)
        >>> fit = hdscore.did("y ~ .", data, unit="unit", time="year", first_treated="first").fit()
        >>> round(fit.params[2003, 2004])
        2
        """
        checked = self._read(options)
        corrects = checked.lam != 0 if checked.use_correction is None else checked.use_correction
        not_yet = self._comparison == "not_yet"
        cohorts = Cohorts(self._panel, self._prepared, checked, not_yet, bool(corrects))
        if not any(cell.period >= cell.start for cell in cohorts.cells):
            reasons = {k: v for k, v in cohorts.left_out.items() if k[1] >= k[0]}
            raise DataError(f"No effect can be estimated. {_left_out(cohorts, reasons)}")
        return DIDResults(cohorts, Averages(cohorts, options.get("tails") == "normal"))

    def __repr__(self) -> str:
        panel = self._panel
        counts = len(panel.units), len(panel.periods), len(panel.cohorts)
        sizes = ", ".join(map(text.counted, counts, ("unit", "period", "cohort")))
        return f"<hdscore DID model {str(panel.design.formula)[:60]!r}, {sizes}>"

    def _read(self, keywords: FitOptions) -> Options:
        _DID.check_options(keywords)
        if keywords.get("lam_w") not in (None, "auto", 0 if keywords.get("lam") == 0 else None):
            raise OptionError(_NO_PROJECTION.format("lam_w"))
        if str(keywords.get("tails")).lower() == "wild":
            raise OptionError(f"did() does not take tails='wild': {_OWN_VARIANCE}")
        options = self._prepared.read(keywords | {"cov_type": None})
        if options.method == "dense":
            raise OptionError("did() has no dense method. To keep every control, pass lam=0.")
        if len(options.groups) > 1:
            raise OptionError(
                "did() takes one way of clustering, and a unit's rows are always in one cluster. "
                "Pass the level at which the treatment was assigned, as in groups='state'."
            )
        return replace(options, cov_type="cluster" if options.groups else "HC1").singling_out(1)


class _Effects(Table):
    """A table of means of cells. ``_head`` and ``_remarks`` describe the panel."""

    _head: Facts
    _remarks: list[str]

    def __init__(
        self, labels: pd.Index, means: list[Average], maker: Averages, record: Record, title: str
    ) -> None:
        self._means, self._index_name = means, labels.names if labels.nlevels > 1 else labels.name
        super().__init__(maker.estimates(labels, means), record, title)

    def _facts(self) -> Facts:
        return [*super()._facts(), *self._head]

    def _text_table(self, alpha: float) -> TextTable:
        return super()._text_table(alpha)._replace(names=list(map(_name, self._estimates.labels)))

    def _reasons(self) -> dict[str, str]:
        found = zip(self._estimates.labels, self._means, self._estimates.error, strict=True)
        return {label: _why_withheld(mean) for label, mean, error in found if np.isnan(error)}

    def _notes(self) -> list[str]:
        """What a reader needs to know of the standard errors, and then of the panel."""
        estimates, found = self._estimates, []
        reasons = defaultdict(list)
        for label, reason in self._reasons().items():
            reasons[reason].append(_name(label))
        for reason, names in reasons.items():
            found.append(f"The standard error is not estimable for {listing(names)}. {reason}")
        df = np.broadcast_to(estimates.df, len(estimates))
        if len(few := np.flatnonzero((df < _FEW_DF) & np.isfinite(estimates.error))):
            named = listing([_name(label) for label in estimates.labels[few]])
            found.append(
                f"The estimate for {named} rests on few units or clusters. The intervals allow for "
                f"that, with as few as {df[few].min():.1f} degrees of freedom, but they rely on "
                "nearly symmetric errors."
            )
        return found + self._remarks

    def _lines(self, alpha: float) -> list[str]:
        return notes.of_fit(self._record, self._notes()).lines()

    def _diagnostics(self) -> tuple[pd.DataFrame, list[str]]:
        frame, remarks = super()._diagnostics()
        frame["df"] = frame["df"].where(np.isfinite(self._estimates.error))
        counts = [(mean.treated, mean.treated_clusters, mean.compared) for mean in self._means]
        frame[["treated_units", "treated_clusters", "comparison_units"]] = counts
        return frame, remarks + self._notes()


class DIDResults(_Effects):
    """The effect on each cohort in each period, against the last period before it adopts.

    It is a :class:`~hdscore.results.table.Table`, whose rows are labelled by the cohort and the
    period. ``diagnostics()`` counts the units behind each row.

    Attributes
    ----------
    selected : list of str
        The controls that any of the working models held.
    left_out : Series
        The reason for each cohort and period that has no estimate.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_staggered()
    >>> fit = hdscore.did("y ~ .", data, unit="unit", time="year", first_treated="first").fit()
    >>> fit.selected[:2]
    ['x1', 'x2']
    """

    def __init__(self, cohorts: Cohorts, maker: Averages) -> None:
        panel, cells = cohorts.panel, cohorts.cells
        self._maker, self._periods, self._time = maker, panel.periods, panel.names.time
        self._since = [panel.since(cell.start, cell.period) for cell in cells]
        self._leads = {
            since
            for cell, since in zip(cells, self._since, strict=True)
            if cell.period < panel.base(cell.start)
        }
        self._references = {panel.since(cell.start, panel.base(cell.start)) for cell in cells}
        held = np.unique(np.concatenate([cell.controls for cell in cells]))
        self.selected = [panel.design.names[k] for k in held]
        lost = dict(sorted(cohorts.left_out.items()))
        self.left_out = pd.Series(list(lost.values()), self._labels(list(lost)), object, "reason")
        log = Log(panel.design.names, converged=all(cell.converged for cell in cells))
        record = Record(tuple(_steps(cohorts, maker.normal, len(held))), log)
        self._head, self._remarks = _head(cohorts, len(held)), list(_remarks(cohorts))
        labels, means = self._labels([k[:2] for k in cells]), [maker.of([k]) for k in cells]
        super().__init__(labels, means, maker, record, "Effects by Cohort and Period")
        for caution in _cautions(cohorts, means, log.converged):
            log.caution(caution)

    def aggregate(self, kind: Kind = "overall", *, window: Any = None) -> AggregatedEffects:
        """Averages of the effects, in which every treated unit and period counts alike.

        Parameters
        ----------
        kind : {"overall", "event", "cohort", "period"}
            One average over all the treated periods, or one for each time since adoption, for each
            cohort or for each period. Only ``"event"`` includes the periods before the adoption.
        window : pair of numbers, optional
            The first and the last time since adoption to include, such as ``(-3, 5)``.

        Returns
        -------
        AggregatedEffects
            It prints as a table.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_staggered(d=5)
        >>> fit = hdscore.did("y ~ .", data, unit="unit", time="year", first_treated="first").fit()
        >>> fit.aggregate("event", window=(0, 2)).estimate.round().tolist()
        [1.0, 2.0, 3.0]
        """
        kind = choose("kind", kind, get_args(Kind))
        groups = self._grouped(kind, window)
        labels = pd.Index(["overall"], name="term")
        if kind == "event":
            labels = pd.Index(list(groups), name="since_adoption")
        elif kind != "overall":
            name = "cohort" if kind == "cohort" else self._time
            labels = pd.Index([self._periods[k] for k in groups], name=name)
        within = "" if window is None else f", from {window[0]} to {window[1]} after the adoption"
        said = Statement(
            f"The effects were averaged {_AVERAGED[kind]}{within}, with weights in proportion to "
            "the treated units. The variance included the sampling error of those weights."
        )
        means = [self._maker.of(cells) for cells in groups.values()]
        found = AggregatedEffects(labels, means, self._maker, self._record.then(said), kind)
        found._head, found._remarks = self._head, self._remarks
        found._leading = self._about_leads(window) if kind == "event" else []
        return found

    def test_leads(self, *, window: Any = None) -> ChiSquared:
        """The joint test that the averages by time since adoption are 0 before the base period.

        Parameters
        ----------
        window : pair of numbers, optional
            The first and the last time since adoption to include, such as ``(-3, 0)``.

        Returns
        -------
        ChiSquared
            Its ``df`` counts the leads. The p-value is Hotelling's, which allows for few units.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_staggered(d=5)
        >>> fit = hdscore.did("y ~ .", data, unit="unit", time="year", first_treated="first").fit()
        >>> fit.test_leads().df
        2
        """
        test, tested, leads = self._test_leads(window)
        if not leads:
            raise DataError(
                "There are no leads (effects before the adoption) to test, since no cohort has two "
                f"periods before it adopts{'' if window is None else ' within the window'}. Add "
                "earlier periods."
            )
        if test is None:
            raise DataError(
                "The leads cannot be tested, since none has a standard error. "
                "aggregate('event').tidy() gives the reasons."
            )
        if len(tested) < len(leads):
            warn(
                f"The treated units are too few to test all {len(leads)} leads together, so the "
                f"test is of {_span(tested)}. Choose the leads with window=.",
                InferenceWarning,
            )
        return test

    def plot_event_study(
        self, alpha: float = 0.05, *, window: Any = None, simultaneous: bool = True, ax: Any = None
    ) -> Any:
        """The averages by time since adoption, with their intervals.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        window : pair of numbers, optional
            The first and the last time since adoption to show.
        simultaneous : bool
            Whether to add, as thin lines, the band that covers all these effects at once.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_staggered(d=5)
        >>> fit = hdscore.did("y ~ .", data, unit="unit", time="year", first_treated="first").fit()
        >>> fit.plot_event_study().get_xlabel()
        'Time since adoption'
        """
        events, alpha = self.aggregate("event", window=window), check_probability("alpha", alpha)
        table = events.conf_int(alpha, simultaneous).assign(estimate=events.params)
        times, untested = table.index.to_numpy(), events.bse.isna().to_numpy()
        table.loc[untested, "estimate"] = np.nan
        # Across a gap in time, the base period of one cohort can be a lead of another.
        reference = max((k for k in self._references if k not in self._since), default=None)
        leads = 0 if reference is None else int(np.sum(times < reference))
        table = table.rename_axis("Time since adoption")
        ax = plots.event_study(table, reference, leads, alpha, ax)
        band = ax.collections[-2]
        if simultaneous:
            band.set(linewidth=1.0, label="Simultaneous")
            low, high = events.conf_int(alpha).to_numpy().T
            ax.vlines(times, low, high, color=band.get_color(), lw=3.0, label="Pointwise")
        if untested.any():
            style = {"marker": "x", "color": plots.GUIDE, "label": "No standard error"}
            ax.scatter(times[untested], events.params[untested], **style)
        if simultaneous or untested.any():
            ax.legend(frameon=False, fontsize="small")
        return ax

    def _labels(self, pairs: list[tuple[int, int]]) -> pd.MultiIndex:
        columns = [[self._periods[pair[k]] for pair in pairs] for k in (0, 1)]
        name = "period" if self._time == "cohort" else self._time
        return pd.MultiIndex.from_arrays(columns, names=["cohort", name])

    def _grouped(self, kind: Kind, window: Any) -> dict[int, list[Cell]]:
        """The cells of each average, by the time since adoption, the cohort or the period."""
        first, last = _window(window)
        groups = defaultdict(list)
        for cell, since in zip(self._maker.cells, self._since, strict=True):
            if first <= since <= last and (kind == "event" or since >= 0):
                keys = {"overall": 0, "event": since, "cohort": cell.start, "period": cell.period}
                groups[keys[kind]].append(cell)
        if not groups:
            raise OptionError(
                f"window={window!r} holds no effect to average. The times since adoption run from "
                f"{min(self._since)} to {max(self._since)}, and the treated periods from 0."
            )
        return dict(sorted(groups.items()))

    def _test_leads(self, window: Any) -> tuple[ChiSquared | None, list[int], list[int]]:
        """The test, the leads that it takes, which are the nearest ones, and all the leads."""
        groups = self._grouped("event", window)
        leads = {k: self._maker.of(groups[k]) for k in reversed(groups) if k in self._leads}
        usable = [k for k, mean in leads.items() if mean.parts is not None and mean.terms.any()]
        test, count = self._maker.joint_test([leads[k] for k in usable]) or (None, 0)
        return test, sorted(usable[:count]), sorted(leads)

    def _about_leads(self, window: Any) -> list[str]:
        test, tested, _ = self._test_leads(window)
        if test is None:
            return []
        return [f"Test of no effect at {_span(tested)}: {text.p_equals(test.pvalue)}."]

    def _lines(self, alpha: float) -> list[str]:
        overall = self.aggregate()
        line = f"Overall effect: {text.number(overall.estimate)}"
        if np.isfinite(overall.bse):
            line += f" {text.interval(overall.conf_int(alpha))}, {text.p_equals(overall.pvalue)}"
        rows = (
            "Each row is the effect on a cohort in one period, relative to the cohort's base "
            "period."
        )
        return [rows, f"{line}.", *self._about_leads(None), *super()._lines(alpha)]


class AggregatedEffects(_Effects):
    """Averages of the cohorts' effects. It is a :class:`~hdscore.results.table.Table`.

    Attributes
    ----------
    estimate, bse, statistic, pvalue : float or Series
        Numbers for the overall effect, whose ``conf_int()`` is just its two bounds.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_staggered(d=5)
    >>> fit = hdscore.did("y ~ .", data, unit="unit", time="year", first_treated="first").fit()
    >>> fit.aggregate("cohort").conf_int(simultaneous=True).index.tolist()
    [2003, 2004]
    """

    _leading: list[str]

    def __init__(
        self, labels: pd.Index, means: list[Average], maker: Averages, record: Record, kind: Kind
    ) -> None:
        super().__init__(labels, means, maker, record, _TITLES[kind])
        self._single = kind == "overall"
        figures = self.params, self.bse, self.tvalues, self.pvalues
        self.estimate, self.bse, self.statistic, self.pvalue = (
            float(values.iloc[0]) if self._single else values.rename(name)
            for values, name in zip(figures, HEADINGS, strict=False)
        )

    def _shaped(self, bounds: pd.DataFrame) -> Any:
        return bounds.to_numpy(copy=True)[0] if self._single else bounds

    def _lines(self, alpha: float) -> list[str]:
        return self._leading + super()._lines(alpha)


def _window(window: Any) -> tuple[float, float]:
    try:
        first, last = (-np.inf, np.inf) if window is None else window
        if not isinstance(first, str) and float(first) <= last:
            return first, last
    except (TypeError, ValueError):
        pass
    raise OptionError(
        f"window={window!r} is not valid. Pass the first and the last time since adoption, as in "
        "window=(-3, 5)."
    )


def _span(leads: list[int]) -> str:
    return f"the leads {leads[0]} to {leads[-1]}" if len(leads) > 1 else f"the lead {leads[0]}"


def _name(label: Any) -> str:
    return " in ".join(map(shown, label)) if isinstance(label, tuple) else shown(label)


def _why_withheld(mean: Average) -> str:
    if mean.parts is not None:
        return (
            "After adjustment for the controls, the response changes by the same amount in every "
            "unit."
        )
    if mean.treated == 1:
        return "One treated unit cannot show how much such units vary."
    return "The treated units are all in one cluster, which cannot show how much clusters vary."


# What is said about a fit


def _used(cohorts: Cohorts) -> tuple[Mask, Mask]:
    """Masks of the responses that entered a cell, units × periods; and of the treated units."""
    panel = cohorts.panel
    used, treated = np.zeros(panel.outcomes.shape, bool), np.zeros(len(panel.units), bool)
    for cell in cohorts.cells:
        treated[cell.treated.units] = True
        for side in (cell.treated, cell.compared):
            used[side.units[:, None], [panel.base(cell.start), cell.period]] = True
    return used, treated


def _head(cohorts: Cohorts, held: int) -> Facts:
    used, treated = _used(cohorts)
    return [
        ("Comparison", _COMPARED["not_yet" if cohorts.not_yet else "never"]),
        ("No. Units", f"{used.any(axis=1).sum():,}"),
        ("No. Cohorts", f"{len({cell.start for cell in cohorts.cells}):,}"),
        ("Treated Units", f"{treated.sum():,}"),
        ("No. Periods", f"{used.any(axis=0).sum():,}"),
        ("Controls Used", f"{held:,} of {len(cohorts.panel.design.slopes):,}"),
    ]


def _left_out(cohorts: Cohorts, reasons: dict[tuple[int, int], str]) -> str:
    """Sentences on the cells without an estimate."""
    periods, by_reason = cohorts.panel.periods, defaultdict(list)
    for (start, period), reason in sorted(reasons.items()):
        by_reason[reason].append(_name((periods[start], periods[period])))
    said = [f"For {listing(cells, 3)}, {reason}." for reason, cells in by_reason.items()]
    if any("like" in reason or "controls" in reason for reason in by_reason):
        said.append("Use fewer controls, and none that is made from the treatment.")
    if cohorts.prepared.design.n_dropped:
        said.append(
            "Some units lack a control in a base period; missing='raise' names the columns."
        )
    if not cohorts.not_yet and any("compar" in reason for reason in by_reason):
        said.append("comparison='not_yet' may give more units to compare with.")
    return " ".join(said)


def _remarks(cohorts: Cohorts) -> Iterator[str]:
    """How the panel was read, where nothing is wrong."""
    panel = cohorts.panel
    if panel.zero_is_never:
        yield f"0 in {panel.names.adoption!r} was taken to mean never, and not the first period."
    if late := int(np.sum(panel.starts == len(panel.periods))):
        yield f"Adoption comes after the last period in {text.counted(late, 'comparison unit')}."
    if np.ptp(np.diff(panel.clock)):
        yield (
            f"The periods of {panel.names.time!r} are unevenly spaced. Time since adoption counts "
            "the gaps, and a cohort's base period is the last one before it adopts."
        )
    if panel.design.sampled:
        yield "Each unit has its sampling weight of the cohort's base period."
    yield from panel.design.notes


def _cautions(cohorts: Cohorts, means: list[Average], converged: bool) -> Iterator[Caution]:
    """What was left out, and what may make the answer wrong."""
    panel, cells = cohorts.panel, cohorts.cells

    def units(which: Any) -> str:
        named = listing([shown(panel.units[k]) for k in sorted(which)], 3)
        return f"{text.counted(len(which), 'unit')} ({named})"

    def cohorts_where(flags: list[bool]) -> str:
        starts = sorted({cell.start for cell, flag in zip(cells, flags, strict=True) if flag})
        named = listing([shown(panel.periods[k]) for k in starts])
        return f"the cohort{'s' if len(starts) > 1 else ''} {named}"

    if len(early := np.flatnonzero(panel.starts <= panel.anticipation)):
        yield Caution(
            "units treated from the start",
            f"No untreated period is seen for {units(early)}, which had adopted by "
            f"{shown(panel.periods[panel.anticipation])}. Such units were left out, so the effects "
            "are those on later adopters.",
            DataWarning,
        )
    if panel.between:
        yield Caution(
            "adoption between periods",
            f"For {text.counted(panel.between, 'unit')}, {panel.names.adoption!r} lies between two "
            "periods, and the later one was taken as the first treated period. If the earlier one "
            "was partly treated, round the adoption down to it.",
            DataWarning,
        )
    if cohorts.absent:
        yield Caution(
            "an unbalanced panel",
            f"Rows or values are missing for {units(cohorts.absent)}. Each effect uses the units "
            "that have a response in its period, and a response and all the controls in the base "
            "period. diagnostics() counts them.",
            DataWarning,
        )
    if cohorts.unmatched:
        causes = listing(sorted(cohorts.causes))
        yield Caution(
            "units without a match",
            f"Among the treated, {units(cohorts.unmatched)} had values of {causes} that no "
            "comparison unit has. Such units were left out, so the effects are those on the "
            "others. To keep them, merge rare levels or leave such controls out.",
        )
    if cohorts.left_out:
        yield Caution(
            "effects left out",
            f"{text.counted(len(cohorts.left_out), 'pair')} of a cohort and a period had no "
            f"estimate, and no part in any average. {_left_out(cohorts, cohorts.left_out)} "
            "left_out lists them.",
            DataWarning,
        )
    if any(alone := [mean.parts is None for mean in means]):
        yield Caution(
            "cohorts of one unit or cluster",
            f"Some standard errors are not estimable in {cohorts_where(alone)}, where the treated "
            "are one unit or lie in one cluster. The estimates are given without tests. They count "
            "in the averages, which have tests if they span several treated clusters.",
        )
    if any(poor := [cell.poor_overlap for cell in cells]):
        yield Caution(
            "poor overlap",
            f"Overlap is poor, or the weights are very uneven, for {cohorts_where(poor)}. The "
            "answer then rests on extrapolation or on a few units, and its interval may be too "
            "short. Leave out controls that only predict the adoption.",
        )
    if not converged:
        message = (
            "The model of the propensity or of the outcome did not converge, so the results may be "
            "wrong. Look for extreme values in the controls."
        )
        yield Caution("no convergence", message, ConvergenceWarning)
    whole = whole_problem(cohorts.prepared, cohorts.options)
    yield from cautions.about_units(whole, cohorts.options.groups)
    for message in panel.design.doubts:
        yield Caution("suspect values", message, DataWarning)


def _steps(cohorts: Cohorts, normal: bool, held: int) -> Iterator[Step]:
    """What was done."""
    panel, cells, (used, treated) = cohorts.panel, cohorts.cells, _used(cohorts)
    whole = whole_problem(cohorts.prepared, cohorts.options)
    data = recording.data_used(cohorts.prepared.variables, whole)
    rows, units = int(used.sum()), used.any(axis=1)
    data = replace(
        data, rows=rows, observations=rows, incomplete=data.incomplete + panel.incomplete
    )
    counted = text.counted(len({cell.start for cell in cells}), "cohort")
    base = "the last period before it adopted"
    if panel.anticipation:
        base = f"{text.counted(panel.anticipation + 1, 'period')} before it adopted"
    yield Statement(
        f"We estimated the effect of adoption on {data.response!r} for each cohort and period, by "
        f"difference in differences (Callaway and Sant'Anna, 2021), in {units.sum():,} units of "
        f"which {treated.sum():,} were treated in {counted}{methods.with_extras(data)}. Each "
        f"cohort's change since {base} was compared with that of the "
        f"{_COMPARED['not_yet' if cohorts.not_yet else 'never']} units."
    )
    yield data
    lost = [
        (int(np.sum(panel.starts <= panel.anticipation)), "unit", "without an untreated period"),
        (len(cohorts.unmatched), "treated unit", "without a match among the comparison units"),
        (
            len(cohorts.left_out),
            "pair",
            "of a cohort and a period without the data for an estimate",
        ),
    ]
    if parts := [f"{text.counted(count, noun)} {why}" for count, noun, why in lost if count]:
        yield Statement(f"We left out {' and '.join(parts)}.")
    if cohorts.absent:
        yield Statement("Each effect used the units that were observed in both of its periods.")
    steps = [step for batch in cohorts.batches for step in batch.controls.steps]
    if data.columns:
        yield Statement(
            "The comparison used the doubly robust score (Sant'Anna and Zhao, 2020), with a "
            "logistic propensity, a linear model of the comparison units' changes, and the "
            "controls of the cohort's base period."
        )
        chosen = f"Both models included every control ({held:,} in all)."
        if steps:
            chosen = (
                f"Controls were selected for both by {methods.selection_words(steps)}, and the "
                "models were refitted without penalty (after Farrell, 2015). Of "
                f"{data.columns:,} controls, {held:,} entered a model of some cohort."
            )
        yield Statement(chosen)
    components = max(batch.controls.components for batch in cohorts.batches)
    yield from map(Statement, methods.component_sentences(components))
    if cohorts.averaged:
        yield WeakConfounders("the adoption and a cohort's trend", 1.0)
    yield MethodUsed("adaptive" if cohorts.averaged else "sparse" if steps else "classical")
    corrected = ", corrected for leverage" if cohorts.corrects else ""
    law = (
        "Student's t on Satterthwaite's (1946) degrees of freedom (after Bell and McCaffrey, 2002)"
    )
    yield Statement(
        "The variance was estimated by the sandwich formula for all the estimating equations "
        f"together{corrected}. Statistics were referred to "
        f"{'the normal distribution' if normal else law}."
    )
    count = len(np.unique(cohorts.clusters[units]))
    name = next(iter(cohorts.options.groups), panel.names.unit)
    yield VarianceUsed("cluster", count, ((name, count),))
