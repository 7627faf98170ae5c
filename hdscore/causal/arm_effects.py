"""What :meth:`hdscore.Model.effect` returns for a treatment of several arms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.options import Options
from hdscore.arguments import check_whole
from hdscore.causal import effect_record, overlap
from hdscore.causal.effect import MOST_PRINTED, TreatmentEffect, chi_squared_words
from hdscore.causal.several_arms import ArmsCompared
from hdscore.causal.treatment import EffectQuestion, shown
from hdscore.imputation.copies import Completions
from hdscore.imputation.pooling import pool
from hdscore.numerics.arrays import Array
from hdscore.record import Log, Record
from hdscore.report import hypotheses as report
from hdscore.report import text
from hdscore.report.text import Facts
from hdscore.results.table import HEADINGS, Table


class ArmEffects(TreatmentEffect):
    """The average effect of each of several arms against one control. It prints as a report.

    It is a :class:`~hdscore.treatment.effect.TreatmentEffect` with a row for each arm, so
    ``conf_int(simultaneous=True)`` and ``adjusted_pvalues()`` allow for comparing them all. With
    ``by``, there is a row for each arm and level.

    Attributes
    ----------
    estimate, bse, statistic, pvalue : Series
        One for each arm but the control.
    joint : ChiSquared
        The test that none of those arms has an effect.
    equality : ChiSquared or None
        With ``by``, the test that each arm has the same effect in all the levels.
    propensity : DataFrame
        Each row's fitted chance of each arm. A row that was left out, because its level of a factor
        lacks an arm, has 1 for its own.
    effective_size : DataFrame
        Each arm's rows, and the number of equally weighted ones that they are worth. For the effect
        on the treated, the control is weighted anew for each arm, and has the least such number.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(300, 20).assign(arm=["none", "low", "high"] * 100)
    >>> data["y"] += 2 * (data["arm"] == "high")
    >>> effects = hdscore.ols("y ~ .", data).effect("arm", control="none")
    >>> effects.estimate.round().abs().to_dict(), effects.joint.df
    ({'high': 2.0, 'low': 0.0}, 2)
    """

    def __init__(self, data: Completions, question: EffectQuestion, options: Options) -> None:
        copies = data.each(options, lambda copy, given, _: ArmsCompared.of(copy, given, question))
        effects, arms, by = copies[0].effects, question.treatment, question.by
        self._copies = [[arm.fits for arm in copy.effects] for copy in copies]
        self._fits = [arm.fits[k] for k in range(1 if by is None else 2) for arm in effects]
        self._question, self._all = question, pool([copy.every for copy in copies])
        self._overall = overall = pool([copy.overall for copy in copies])
        self._means = np.mean([[arm.means for arm in copy.effects] for copy in copies], axis=0)
        self._arms = fits = self._fits[: len(effects)]
        tables = [overlap.balance_table(fit) for fit in fits]
        self._balance = pd.concat(tables, keys=overall.labels, names=[arms.name, None])
        log = Log(fits[0].comparison.model.design.names)
        record = Record(tuple(effect_record.steps(effects, len(copies), options, self._all)), log)
        tested, self._index_name = self._all, arms.name
        if by is not None:
            self._index_name = names = [arms.name, by.name]
            self._all.labels = pd.MultiIndex.from_tuples(list(self._all.labels), names=names)
            tested = self._all[np.arange(len(fits), len(self._all))]
        Table.__init__(self, tested, record, effect_record.NAMES[question.estimand].capitalize())
        figures = self.params, self.bse, self.tvalues, self.pvalues
        self.estimate, self.bse, self.statistic, self.pvalue = (
            values.rename(name) for values, name in zip(figures, HEADINGS, strict=False)
        )
        self.joint = overall.joint()
        self.equality = tested.equality(len(fits)) if len(tested) > len(fits) else None
        self.propensity, self.effective_size = self._propensities(), self._effective_sizes()
        self.selected = list(tables[0].index[tables[0]["selected"]])
        self._warn(options)

    def balance(self) -> pd.DataFrame:
        """The difference of each control's mean from that in the control arm, for each other arm.

        Returns
        -------
        DataFrame
            By arm and column, in standard deviations: that difference ``before`` the weighting and
            ``after`` it, and whether the column was ``selected``.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(300, 20).assign(arm=[0, 1, 2] * 100)
        >>> hdscore.ols("y ~ .", data).effect("arm", control=0).balance().loc[2].shape
        (20, 3)
        """
        return self._balance.copy()

    def plot_overlap(self, *, ax: Any = None) -> Any:
        """The range and the quartiles of each arm's propensity, in the rows of every arm.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(300, 20).assign(arm=[0, 1, 2] * 100)
        >>> len(hdscore.ols("y ~ .", data).effect("arm", control=0).plot_overlap().get_yticks())
        3
        """
        return overlap.plot_arms(self._fits[0], ax)

    def plot_balance(self, *, top: int = 15, ax: Any = None) -> Any:
        """The table of :meth:`balance`, for the controls that differed most in any arm.

        Parameters
        ----------
        top : int
            How many to show.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(300, 20).assign(arm=[0, 1, 2] * 100)
        >>> effects = hdscore.ols("y ~ .", data).effect("arm", control=0)
        >>> len(effects.plot_balance(top=5).get_yticks())
        5
        """
        tables = self._balances()
        sizes = np.max([table["before"].abs() for table in tables], axis=0)
        rows = np.argsort(-sizes, kind="stable")[: check_whole("top", top, 1)]
        by_arm = {fit.pair[1]: k.iloc[rows] for fit, k in zip(self._arms, tables, strict=True)}
        return overlap.plot_balances(by_arm, self._question.treatment, ax)

    def _propensities(self) -> pd.DataFrame:
        comparison, arms = self._fits[0].comparison, self._question.treatment
        chances = np.eye(len(arms.labels))[arms.rows]
        chances[comparison.people.rows] = self._fits[0].propensity.means.T
        chances, labels = comparison.model.variables.to_user_rows(chances), list(arms.labels)
        return pd.DataFrame(
            chances, comparison.model.design.index, pd.Index(labels, name=arms.name)
        )

    def _effective_sizes(self) -> pd.DataFrame:
        arms, pairs = self._question.treatment, map(overlap.effective_sizes, self._arms)
        sizes = np.array([pair.to_numpy() for pair in pairs])
        index = pd.Index([arms.labels[0], *self._overall.labels], name=arms.name)
        control = sizes[sizes[:, 0, 1].argmin(), 0]
        return pd.DataFrame([control, *sizes[:, 1]], index, ["rows", "effective"])

    def _balances(self) -> list[pd.DataFrame]:
        """That of each arm."""
        count, table = len(self._balance) // len(self._arms), self._balance.droplevel(0)
        return [table.iloc[k * count : (k + 1) * count] for k in range(len(self._arms))]

    def _shaped(self, bounds: pd.DataFrame) -> Any:
        return bounds

    def _remarks(self) -> list[str]:
        return effect_record.remarks(self._arms, self._all, self.equality)

    def _estimate_facts(self) -> Facts:
        rows, question = self._all, self._question
        rows = rows[np.arange(min(len(rows), len(self._arms) + MOST_PRINTED))]
        names = [question.treatment.shown(arm) for arm in question.reported]
        if (by := question.by) is not None:
            names += [
                f"{k}, {by.name} = {by.shown(j)}" for k in names for j in range(len(by.labels))
            ]
        facts = [("each arm", "estimate [95% interval], p-value")]
        for k, bounds in enumerate(rows.intervals(0.025)):
            figures = f"{text.number(rows.shown[k])} {text.interval(bounds)}"
            facts.append((names[k], f"{figures}, {text.p_equals(rows.pvalue[k])}"))
        if more := len(self._all) - len(rows):
            facts.append(("other levels", f"{more:,}; see tidy()"))
        return facts + report.information_facts(self._record, self._overall) + self._mean_facts()

    def _mean_facts(self) -> Facts:
        """The mean outcomes, and the joint test."""
        control, *others = map(str, self.effective_size.index)
        if self._question.estimand == "att":
            pairs = zip(others, self._means, strict=True)
            means = [f"{text.number(b)} ({k}) against {text.number(a)}" for k, (a, b) in pairs]
        else:
            pairs = zip([control, *others], self._common_means(), strict=True)
            means = [f"{text.number(mean)} ({label})" for label, mean in pairs]
        joint = f"that no arm has an effect, {chi_squared_words(self.joint)}"
        return [("means", "; ".join(means)), ("joint test", joint)]

    def _common_means(self) -> Array:
        """The control's mean, which each comparison's allowance has moved, and then the arms'."""
        control, effects = self._means[:, 0].mean(), self._overall.shown
        is_ratio = self._question.scale == "ratio"
        return np.append(control, control * effects if is_ratio else control + effects)

    def _overlap_facts(self) -> Facts:
        facts, arms = [], self._question.treatment
        tables = [None, *self._balances()]
        fits = [(self._arms[0], 0), *((fit, 1) for fit in self._arms)]
        for (fit, side), (count, worth), table in zip(
            fits, self.effective_size.to_numpy(), tables, strict=True
        ):
            chances = fit.chances_of(side)[fit.kept]
            words = (
                f"propensity {chances.min():.3f} to {chances.max():.3f}; effective size "
                f"{worth:,.0f} of {count:,.0f}"
            )
            if table is not None:
                words += "; imbalance {:.2f} before, {:.2f} after".format(*overlap.largest(table))
            facts.append((f"overlap, {shown(arms.labels[fit.pair[side]])}", words))
        return facts
