"""What ``sensitivity()`` returns: the estimate under each confounder, and a sentence on them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from hdscore.arguments import choose
from hdscore.postestimation.benchmarks import Request, Scenario
from hdscore.postestimation.confounders import AS_IT_IS, ByShares, Confounding, Scale
from hdscore.postestimation.sensitivity import Assessment
from hdscore.record import DataUsed, Record, Statement
from hdscore.report import contours, notes, summary, text
from hdscore.report.contours import brief
from hdscore.report.text import Facts, TextTable
from hdscore.results.table import Table, with_notes

_KINDS = ["estimate", "interval"]
_POINTS = 101  # along each axis of the plot


class Sensitivity(Table):
    """How strong an unmeasured confounder would have to be. It prints as a short report.

    It is a :class:`~hdscore.results.table.Table`. Its first row is the estimate as it stands. Each
    other row is what is left of it if a confounder of that strength works wholly against it. For a
    ratio, the rows are risk ratios.

    Attributes
    ----------
    robustness_value, robustness_value_ci : float or None
        The share of the residual variance, of both the treatment and the outcome, that confounders
        must explain to bring the estimate to the null value; and to bring its interval there. None
        for a ratio.
    partial_r2 : float or None
        The share of the treatment that they must explain, even if they explain all of the outcome.
    e_value, e_value_ci : float or None
        For a ratio, the risk ratio by which a confounder must be tied to both, to do the same.
    bounds : DataFrame
        For each row, the two strengths; the ``low`` and ``high`` ends of the effects that a
        confounder of at most that strength allows, in either direction; and confidence limits for
        those ends.
    sentence : str
        The finding in one sentence, for a paper.

    Examples
    --------
    >>> import hdscore
    >>> test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(400, 10)).test("x1")
    >>> found = test.sensitivity(benchmark="x2")
    >>> round(found.robustness_value, 1), list(found.params.index)
    (0.6, ['no confounder', '1 x x2'])
    """

    _title = "Sensitivity to Unmeasured Confounding"
    _index_name = "confounder"
    robustness_value: float | None
    robustness_value_ci: float | None
    e_value: float | None
    e_value_ci: float | None

    def __init__(self, record: Record, assessment: Assessment, request: Request) -> None:
        self._assessment, self._alpha = assessment, request.alpha
        self._response = record[DataUsed].response
        self._confounding = confounding = assessment.confounding
        self._needed = confounding.needed(), confounding.needed(request.alpha)
        self._by_shares = by_shares = isinstance(confounding, ByShares)
        self.robustness_value, self.robustness_value_ci = (
            self._needed if by_shares else (None, None)
        )
        self.e_value, self.e_value_ci = (None, None) if by_shares else self._needed
        self.partial_r2 = confounding.extreme if isinstance(confounding, ByShares) else None
        least = 0.0 if by_shares else 1.0
        none = Scenario("no confounder", "", least, least)
        self._scenarios = [none, *assessment.scenarios, *map(self._given, request.strengths)]
        labels = [scenario.label for scenario in self._scenarios]
        self._strengths = np.array([(k.treatment, k.outcome) for k in self._scenarios]).T
        if isinstance(confounding, ByShares):  # a benchmark's strength has an error of its own
            errors = np.array([k.scale or confounding.scale for k in self._scenarios]).T[1:]
            confounding = replace(confounding, scale=Scale(confounding.scale.value, *errors))
        self._estimates = confounding.adjusted(labels, *self._strengths).tested()
        self._intervals = self._estimates.intervals(self._estimates.tail(request.alpha))
        self.bounds, self.sentence = self._bounds(confounding), self._sentence()
        self._record = record.then(*map(Statement, [*self._methods(), self.sentence]))

    def plot(self, kind: Literal["estimate", "interval"] = "estimate", *, ax: Any = None) -> Any:
        """Contours of what is left of the estimate, over a confounder's two strengths.

        The dashed one is that of the null value. The table's confounders are marked. The contours
        take a strength as known, so a benchmark's own limit can lie a little beyond them.

        Parameters
        ----------
        kind : {"estimate", "interval"}
            Whether to show the estimate, or the limit of its interval that is nearer to the null.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(400, 10)).test("x1")
        >>> test.sensitivity().plot().get_title()
        'Adjusted estimate'
        """
        confounding, by_limit = self._confounding, choose("kind", kind, _KINDS) == "interval"
        least, needed = self._strengths[0, 0], self._needed[by_limit]
        reach = np.fmax(np.nanmax(self._strengths, axis=1), needed) - least
        if self._by_shares:
            ends = np.minimum(np.maximum(1.6 * reach, 0.02), [max(reach[0], 0.95), 1.0])
        else:
            ends = least + np.maximum(2 * reach, 1.0)
        # The contours bend most sharply near the axes.
        axes = [least + (end - least) * np.linspace(0, 1, _POINTS) ** 2 for end in ends]
        treatment, outcome = (k.ravel() for k in np.meshgrid(*axes))
        grid = confounding.adjusted(range(_POINTS**2), treatment, outcome)
        heights, marks, title = grid.shown, self._estimates.shown, f"Adjusted {self._shown_noun}"
        if by_limit:
            side = int(confounding.side > 0)
            heights = grid.intervals(grid.tail(self._alpha))[:, side]
            marks, limit = self._intervals[:, side], ("Lower", "Upper")[side]
            title = f"{limit} limit of the adjusted {self._level} interval"
        points = pd.DataFrame([*self._strengths, marks], columns=self._estimates.labels).T.dropna()
        null = float(grid.transform.function(grid.null)[0])
        surface = contours.Surface(axes[0], axes[1], heights.reshape(_POINTS, _POINTS), null)
        return contours.plot(surface, points, title, self._axis_labels(), self._by_shares, ax)

    def __repr__(self) -> str:
        estimates, facts = self._estimates, self._needed_facts()
        facts.append(("under a confounder", f"{self._shown_noun} [{self._level} interval]"))
        for k, scenario in enumerate(self._scenarios):
            words = f"{text.number(estimates.shown[k])} {text.interval(self._intervals[k])}"
            if k:
                strengths = map(self._strength, self._strengths[:, k])
                words += ", at {} for the treatment and {} for the outcome".format(*strengths)
            facts.append((scenario.label, "no bound" if scenario.reason else words))
        remarks = (text.paragraph(f"Note: {note}") for note in self._remarks())
        report = text.report(self._title.capitalize(), facts)
        return "\n".join([report, text.paragraph(self.sentence), *remarks])

    def _given(self, strengths: tuple[float, float]) -> Scenario:
        first, second = (f"{100 * k:.6g}%" if self._by_shares else f"{k:.6g}" for k in strengths)
        words = f"that explains {first} and {second} of them"
        if not self._by_shares:
            words = f"with risk ratios of {first} and {second}"
        return Scenario(f"{first} and {second}", words, *strengths)

    def _bounds(self, confounding: Confounding) -> pd.DataFrame:
        labels, prefix = self._estimates.labels, "r2" if self._by_shares else "rr"
        columns = dict(
            zip([f"{prefix}_treatment", f"{prefix}_outcome"], self._strengths, strict=True)
        )
        treatment, outcome = self._strengths
        low, high = (confounding.adjusted(labels, treatment, outcome, k) for k in (-1, 1))
        tail = low.tail(self._alpha)
        columns |= {"low": low.shown, "high": high.shown}
        columns |= {"conf_low": low.intervals(tail)[:, 0], "conf_high": high.intervals(tail)[:, 1]}
        frame = pd.DataFrame(columns, labels.rename(self._index_name))
        return with_notes(frame, list(self._reasons().values()))

    # The words

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self._alpha):g}%"

    @property
    def _shown_noun(self) -> str:
        """What the table's rows are."""
        return self._assessment.noun if self._confounding.conversion == AS_IT_IS else "risk ratio"

    def _strength(self, value: float) -> str:
        if not self._by_shares:
            return f"{value:.2f}" if value < 1e4 else f"{value:.3g}"
        return f"{value:.1%}" if value >= 0.001 or not value else f"{100 * value:.1g}%"

    def _axis_labels(self) -> tuple[str, str]:
        treatment, response = self._assessment.treatment, self._response
        if not self._by_shares:
            return f"Confounder's risk ratio with {treatment}", f"Its risk ratio with {response}"
        if self._assessment.of_weights:
            treatment = f"the weights for {treatment}"
        return f"Confounder's partial R² with {treatment}", f"Its partial R² with {response}"

    def _sentence(self) -> str:
        confounding, (*_, noun, treatment, of_weights, where) = self._confounding, self._assessment
        ends = np.array([confounding.source.value[0], confounding.null])
        value, null = self._estimates.transform.function(ends)
        start, goal = f"the {noun} of {brief(value)}{where}", f"{null + 0.0:,.6g}"
        if not confounding.distance():
            return f"T{start[1:]} is compatible with {goal}, even without a confounder."
        first, second = map(self._strength, self._needed)
        both = f"both {treatment!r} and {self._response!r}"
        if not self._by_shares:
            words = (
                f"An unmeasured confounder would have to be associated with {both} by risk ratios "
                f"of {first} (the E-value), beyond the controls, to bring {start} to {goal}"
            )
        else:
            what = f"the residual variance of {both}"
            if of_weights:
                what = (
                    f"both the residual variance of {self._response!r} and the variance of the "
                    f"weights for {treatment!r}"
                )
            words = (
                f"Unmeasured confounders would have to explain {first} of {what} to bring {start} "
                f"to {goal}"
            )
        if self._needed[1] > self._strengths[0, 0]:
            words += f", and {second} to bring its {self._level} interval there"
        else:
            words += f", which its {self._level} interval already includes"
        if len(self._scenarios) == 1:
            return f"{words}."
        scenario, (low, high) = self._scenarios[1], map(brief, self._intervals[1])
        if scenario.reason:
            return f"{words}; for one {scenario.words} the bias has no bound."
        left = brief(self._estimates.shown[1])
        if confounding.conversion != AS_IT_IS:
            left = f"a risk ratio of {left}"
        return f"{words}; one {scenario.words} could bring it to {left} ({low} to {high})."

    def _methods(self) -> Iterator[str]:
        """The sentences that lead up to the finding."""
        confounding, lead = self._confounding, "Sensitivity to unmeasured confounding was assessed"
        if not isinstance(confounding, ByShares):
            converted = ", after their conversion to a risk ratio for a common outcome"
            converted = "" if confounding.conversion == AS_IT_IS else converted
            yield f"{lead} by the E-value (VanderWeele and Ding, 2017){converted}."
            if self._assessment.scenarios:
                yield (
                    "The strength of a benchmark covariate was measured by the E-value of the "
                    "change in the ratio when that covariate was left out."
                )
            return
        yield f"{lead} by the robustness value and the bounds of Cinelli and Hazlett (2020)."
        if confounding.df is None:
            what = "The bounds and their" if self._assessment.of_weights else "Their"
            yield (
                f"{what} confidence limits followed Chernozhukov, Cinelli, Newey, Sharma and "
                "Syrgkanis (2022)."
            )

    def _remarks(self) -> list[str]:
        found = [*self._assessment.notes, *self._reasons().values()]
        if self._by_shares and any(k.outcome == 1 for k in self._assessment.scenarios):
            found.append(
                "Where a confounder that strong would explain more than all of the outcome's "
                "residual variance, its share was set to 100%."
            )
        return found

    def _needed_facts(self) -> Facts:
        first, second = map(self._strength, self._needed)
        label = "robustness value" if self._by_shares else "E-value"
        return [(label, f"{first}, and {second} for the {self._level} interval")]

    def _reasons(self) -> dict[str, str]:
        return {scenario.label: scenario.reason for scenario in self._scenarios if scenario.reason}

    def _facts(self) -> Facts:
        label = "Robustness Value" if self._by_shares else "E-value"
        first, second = map(self._strength, self._needed)
        response, *rest = super()._facts()
        named = [("Treatment", self._assessment.treatment), (label, first)]
        named.append((f"For the {self._level} Interval", second))
        if self.partial_r2 is not None:
            named.append(("Partial R2", self._strength(self.partial_r2)))
        return [response, *named, *rest]

    def _text_table(self, alpha: float) -> TextTable:
        heading, letters = ("coef", "R2") if self._by_shares else ("ratio", "RR")
        table = summary.estimates_table(self._estimates, alpha, heading)
        table.headings[:0] = [f"{letters} treat.", f"{letters} outc."]
        for cells, strengths in zip(table.cells, self._strengths.T, strict=True):
            cells[:0] = ["n/e" if np.isnan(k) else self._strength(k) for k in strengths]
        return table

    def _lines(self, alpha: float) -> list[str]:
        return [self.sentence, *notes.of_fit(self._record, self._remarks()).lines()]

    def _diagnostics(self) -> tuple[pd.DataFrame, list[str]]:
        frame, remarks = super()._diagnostics()
        return pd.DataFrame(self.bounds).iloc[:, :2].assign(
            df=frame["df"]
        ), remarks + self._remarks()
