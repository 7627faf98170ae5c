"""The arguments of :meth:`hdscore.Model.effect`, checked against the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from hdscore.analysis.options import FitOptions, Options
from hdscore.analysis.prepared import Prepared
from hdscore.analysis.support import AVERAGE_EFFECT, Limit, Question
from hdscore.arguments import choose, is_number
from hdscore.design.recoding import TwoLevels, declared_order, main_effects, two_levels
from hdscore.exceptions import DataError, OptionError, UnknownNameError, listing
from hdscore.numerics.arrays import Index, Mask

Estimand = Literal["ate", "att", "late"]
Scale = Literal["difference", "ratio"]
_MOST_ARMS = 20
_NO_PROJECTION = Limit(
    "an average effect is estimated without the projection that a coefficient needs",
    ("auto", 0),
    tolerated=True,
)
EFFECT = Question(
    "effect()",
    about_means=True,
    limits={
        "projection": _NO_PROJECTION,
        "lam_w": _NO_PROJECTION,
        "nuisance": Limit("it fits no model under the null hypothesis", ("full",), tolerated=True),
    },
)


class Arms(NamedTuple):
    """A variable whose values are the arms. The first of its ``labels`` is the control.

    ``rows`` has each row's place among the labels. With two arms it is a mask of the second.
    """

    name: str
    rows: Mask | Index
    labels: tuple[Any, ...]
    columns: Mask  # those that are made from it, and so are no controls
    guessed: bool = False  # nothing but the alphabet or the coding says which label is first

    @property
    def several(self) -> bool:
        """Whether there are more than two."""
        return len(self.labels) > 2

    def shown(self, arm: int) -> str:
        """An arm as reports name it."""
        return f"{self.name} = {shown(self.labels[arm])}"


class Subgroups(NamedTuple):
    """The level of each row of the design in the columns with these ``names``."""

    names: tuple[str, ...]
    codes: Index
    labels: list[Any]  # tuples, for several columns

    @property
    def name(self) -> str:
        """What reports call the factor."""
        return ", ".join(self.names)

    def listing(self, levels: Index) -> str:
        """Some of the levels, for a message."""
        words = "level" if len(levels) == 1 else "levels"
        return f"the {words} {listing([self.shown(k) for k in levels])} of {self.name!r}"

    def shown(self, level: int) -> str:
        """The label of one level."""
        label = self.labels[level]
        return ", ".join(map(str, label)) if len(self.names) > 1 else str(label)


class EffectQuestion(NamedTuple):
    """What was asked, at the rows of the design."""

    treatment: Arms
    instrument: Arms | None
    estimand: Estimand
    scale: Scale
    trim: float
    by: Subgroups | None
    correction: str  # of the sandwich: "HC0" to "HC3"
    plain_tails: bool  # Wald's tests, on the design's degrees of freedom
    reported: tuple[int, ...] = (1,)  # the arms that are compared with the control

    @property
    def assignment(self) -> Arms:
        """The variable that the propensity is of."""
        return self.instrument or self.treatment

    @property
    def barred(self) -> Mask:
        """The columns that are no controls."""
        return self.treatment.columns | self.assignment.columns

    def reported_place(self, arm: Any) -> int:
        """The place among the reported arms of the one that the user names, or of the only one."""
        labels = [self.treatment.labels[k] for k in self.reported]
        if arm is None and len(labels) == 1:
            return 0
        if arm is None or np.ndim(arm) or arm is pd.NA or arm not in labels:
            known = " or ".join(f"arm={shown(label)}" for label in labels)
            raise OptionError(
                f"This is a question about one arm against the control. Pass {known}."
            )
        return labels.index(arm)

    def level_place(self, level: Any) -> int:
        """The number of the subgroup that the user names."""
        if self.by is None:
            raise OptionError("level names a subgroup. Pass by= to effect(), or leave level out.")
        label = tuple(level) if np.ndim(level) else level
        return _place("level", label, self.by.name, self.by.labels)


def shown(label: Any) -> str:
    """A label in a sentence: text in quotes, and a whole number without a point."""
    if isinstance(label, float):
        return f"{label:.10g}"
    return repr(label) if isinstance(label, str) else str(label)


def read_question(
    prepared: Prepared,
    keywords: FitOptions,
    treatment: Any,
    treated: Any,
    estimand: Any,
    scale: Any,
    instrument: Any,
    by: Any,
    trim: Any,
    control: Any = None,
) -> tuple[EffectQuestion, Options]:
    """The question, and the options of its selection and its sandwich; or else a refusal."""
    _check_model(prepared)
    default = "ate" if instrument is None else "late"
    estimand = choose("estimand", default if estimand is None else estimand, ["ate", "att", "late"])
    if (estimand == "late") != (instrument is not None):
        raise OptionError("estimand='late' and instrument= go together. Pass both, or neither.")
    if not (is_number(trim) and 0 <= trim < 0.5):
        raise OptionError(f"trim={trim!r} is not valid. Pass a propensity from 0 to below 0.5.")
    reported: tuple[int, ...] = (1,)
    if (arms := _several_arms(prepared, treatment, control)) is None:
        arms = _arms(prepared, treatment, "treatment", treated, control)
    else:
        reported = _reported(arms, treated)
        if instrument is not None:
            raise OptionError(
                f"An instrument with two values cannot tell the {len(arms.labels)} arms of "
                f"{arms.name!r} apart. Merge them into two, or use hdscore.iv with more "
                "instruments."
            )
        if trim * len(arms.labels) >= 1 and estimand == "ate":
            raise OptionError(
                f"trim={trim!r} would leave no row, since the propensities of {len(arms.labels)} "
                "arms cannot all be that large. Pass a smaller one, such as 0.05."
            )
    assigned = None if instrument is None else _arms(prepared, instrument, "instrument")
    if assigned is not None and assigned.name == arms.name:
        raise OptionError("The instrument is the treatment itself. Use estimand='ate'.")
    options = _options(prepared, keywords)
    correction = options.cov_type if keywords.get("cov_type") in ("HC0", "HC1", "HC2") else "HC3"
    question = EffectQuestion(
        treatment=arms,
        instrument=assigned,
        estimand=estimand,
        scale=choose("scale", scale, ["difference", "ratio"]),
        trim=float(trim),
        by=None if by is None else _subgroups(prepared, by),
        correction="HC0" if options.use_correction is False else correction,
        plain_tails=keywords.get("tails") == "normal",
        reported=reported,
    )
    return question, options


def _check_model(prepared: Prepared) -> None:
    EFFECT.check_model(prepared.family)
    panel = prepared.design.panel
    if panel is None and prepared.anchor < 0:
        raise OptionError("effect() needs a model with an intercept. Remove the '- 1'.")
    if panel is not None and any(slope is not None for slope in panel.slopes or ()):
        raise OptionError(
            f"effect() takes absorbed factors, but not the slopes in {listing(panel.names)}. Write "
            "such a slope before the bar, as in C(id):x."
        )


def _options(prepared: Prepared, keywords: FitOptions) -> Options:
    options = prepared.read(keywords)
    AVERAGE_EFFECT.check(options)
    if not options.robust:
        if keywords.get("cov_type") is not None:
            raise OptionError(
                "The variance of effect() is always a sandwich (robust) one. Leave cov_type out."
            )
        options = replace(options, cov_type="HC1")
    EFFECT.check_options(keywords)
    return options.singling_out(1)


# The two arms


def _arms(
    prepared: Prepared, name: Any, role: str, chosen: Any = None, control: Any = None
) -> Arms:
    """The arms of a column. The second is the ``chosen`` one, or else the larger or the later."""
    if not isinstance(name, str | int):
        raise OptionError(
            f"The {role} must be the name of one column, not a {type(name).__name__}."
        )
    high, levels, inputs = _two_values(prepared, name, role)
    labels, guessed = (levels.low, levels.high), False
    named_level = str(name) in prepared.design.names and str(name) not in prepared.design.terms
    if control is not None:
        second = labels[1 - _place("control", control, name, labels)]
        if chosen is not None and labels[_place("treated", chosen, name, labels)] != second:
            raise _same_arm(control)
    elif chosen is not None:
        second = labels[_place("treated", chosen, name, labels)]
    elif named_level and "[T." in str(name):
        second = levels.high
    elif not any(isinstance(label, str | bytes) for label in labels):
        second = max(labels)
    elif len(levels.ordered) == 2:
        second = levels.ordered[1]
    else:
        second, guessed = _later(prepared, name, levels), True
    if second != levels.high:
        high, labels = ~high, (levels.high, levels.low)
    variable = next(iter(inputs)) if named_level and len(inputs) == 1 else str(name)
    return Arms(variable, high, labels, prepared.variables.made_from(inputs), guessed)


def _place(keyword: str, value: Any, name: Any, labels: Sequence[Any]) -> int:
    """The place among the labels of a value that the user gave."""
    if (np.ndim(value) and not isinstance(value, tuple)) or value is pd.NA or value not in labels:
        known = " or ".join(sorted(map(shown, labels))[:_MOST_ARMS])
        raise OptionError(f"{keyword}={value!r} is not a value of {name!r}. Pass {known}.")
    return labels.index(value)


def _same_arm(label: Any) -> OptionError:
    return OptionError(
        f"{shown(label)} cannot be both treated and the control. Pass another value as treated= or "
        "as control=."
    )


def _later(prepared: Prepared, name: Any, levels: TwoLevels) -> Any:
    """Of two text labels, the one that is not the reference; without one, the later as sorted."""
    try:
        column = prepared.design.names[prepared.variables.resolve(name)[0]]
    except UnknownNameError:
        return levels.high
    return levels.high if "[T." in column else max(levels.low, levels.high, key=str)


def _two_values(prepared: Prepared, name: Any, role: str) -> tuple[Mask, TwoLevels, set[str]]:
    """The rows at the higher value, the labels of both values, and the variables behind them."""
    variables, design = prepared.variables, prepared.design
    remedy = "Make one, as in data.assign(d=data.dose > 0)."
    if role == "treatment":
        remedy += " If its few values are several arms, name the variable and pass control=."
    refusal = DataError(
        f"The {role} {name!r} must be one column with two values in the rows used. {remedy}"
    )
    try:
        columns = variables.resolve(name)
    except UnknownNameError as unknown:  # it need not be in the formula
        try:
            codes, labels = _factor(prepared, name, role)
        except UnknownNameError:
            raise unknown from None
        if len(labels) != 2:
            raise refusal from None
        order = tuple(k for k in declared_order(design, str(name)) if k in labels)
        return codes == 1, TwoLevels(labels[0], labels[1], order), {str(name)}
    term = variables.term_of(columns[0])
    _check_complete(prepared, term, f"{role} {name!r}", "two values")
    if not len(columns) == len(term) == 1 or not (inputs := variables.variables_of(columns[0])):
        raise refusal
    values = variables.to_design_rows(prepared.exog(columns)[:, 0])
    least, most = values.min(), values.max()
    high, blur = values > (least + most) / 2, 1e-8 * (most - least)
    if not high.any() or max(np.ptp(values[high]), np.ptp(values[~high])) > blur:
        raise refusal
    digits = 7 - int(np.log10(most - least))
    numbers = TwoLevels(round(float(least), digits) + 0.0, round(float(most), digits) + 0.0, ())
    return high, two_levels(design, int(columns[0])) or numbers, inputs


def _check_complete(prepared: Prepared, columns: Index, what: str, values: str) -> None:
    if (holes := prepared.design.holes) is not None and np.isnan(holes.known_in(columns)).any():
        raise DataError(
            f"The {what} has missing values, which missing='impute' cannot fill with one of its "
            f"{values}. Remove those rows first."
        )


# Several arms


def _several_arms(prepared: Prepared, name: Any, control: Any) -> Arms | None:
    """The arms of a factor with three levels or more; None for any other treatment.

    Numbers are such a factor if the formula makes them one, or if one of them is the ``control``.
    """
    if not isinstance(name, str | int) or (found := _variable(prepared, str(name))) is None:
        return None
    variable, factor = found
    if len(factor) == 1 and control is None:
        return None
    _check_complete(prepared, factor, f"treatment {name!r}", "values")
    try:
        codes, labels = _factor(prepared, variable, "treatment")
    except UnknownNameError:  # the search for two arms has the better message
        return None
    is_text = any(isinstance(label, str | bytes) for label in labels)
    order = [k for k in declared_order(prepared.design, variable) if k in labels]
    if len(labels) < 3 or not (is_text or order or len(factor) > 1 or control is not None):
        return None
    if len(labels) > _MOST_ARMS:
        raise DataError(
            f"The treatment {variable!r} has {len(labels):,} values, and effect() takes two "
            f"values or up to {_MOST_ARMS} arms. Merge some, or use test() for a slope."
        )
    reference = _reference(prepared, factor, codes) if len(factor) > 1 else None
    if str(name) != variable and len(factor) != len(labels) - 1:
        return None  # a term such as cut(dose, 3), whose levels are not the variable's values
    if control is not None:
        first = _place("control", control, variable, labels)
    elif reference is not None:
        first = reference
    else:
        first = labels.index(order[0]) if order else 0
    ranks = [labels.index(k) for k in order] or list(range(len(labels)))
    ranks = [first, *(k for k in ranks if k != first)]
    guessed = control is None and is_text and not order
    columns = prepared.variables.made_from({variable})
    return Arms(
        variable, np.argsort(ranks)[codes], tuple(labels[k] for k in ranks), columns, guessed
    )


def _variable(prepared: Prepared, name: str) -> tuple[str, Index] | None:
    """The variable that a name stands for, and its columns as a main effect.

    None if it names a column that is not a variable as it stands, such as one level's dummy.
    """
    variables, factors = prepared.variables, main_effects(prepared.design)
    try:
        columns = variables.resolve(name)
    except UnknownNameError:  # the formula has it as C(name), or not at all
        made = (k for k in factors.values() if variables.variables_of(k[0]) == {name})
        return name, next(made, np.empty(0, np.intp))
    if len(inputs := variables.variables_of(columns[0])) != 1:
        return None
    is_factor = any(len(k) > 1 and np.array_equal(k, columns) for k in factors.values())
    if not (is_factor or inputs == {name}):
        return None
    return next(iter(inputs)), columns


def _reference(prepared: Prepared, factor: Index, codes: Index) -> int | None:
    """The level at which all of a factor's columns are 0, if its contrasts have one."""
    values = prepared.variables.to_design_rows(prepared.exog(factor))
    at_zero = np.unique(codes[np.abs(values).max(axis=1) < 1e-8])
    return int(at_zero[0]) if len(at_zero) == 1 else None


def _reported(arms: Arms, treated: Any) -> tuple[int, ...]:
    """The arms that ``treated`` names, or else all but the control."""
    if treated is None:
        return tuple(range(1, len(arms.labels)))
    given = list(treated) if np.ndim(treated) and len(treated) else [treated]
    places = dict.fromkeys(_place("treated", k, arms.name, arms.labels) for k in given)
    if 0 in places:
        raise _same_arm(arms.labels[0])
    return tuple(places)


# The subgroups


def _subgroups(prepared: Prepared, by: Any) -> Subgroups:
    """The combinations that occur of one column, or of several."""
    if isinstance(by, pd.DataFrame):
        given = [values for _, values in by.items()]
    elif isinstance(by, list | tuple) and len(by) < len(prepared.design.index):
        several = all(isinstance(part, str) or np.ndim(part) for part in by)
        given = list(by) if several else [by]
    else:
        given = [by]
    if not given:
        raise OptionError("by is empty. Name a column, or leave it out.")
    names = tuple(
        part if isinstance(part, str) else str(getattr(part, "name", None) or "by")
        for part in given
    )
    codes, labels = zip(*(_factor(prepared, part, "by") for part in given), strict=True)
    cells, joint = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    found = [tuple(known[k] for known, k in zip(labels, cell, strict=True)) for cell in cells]
    return Subgroups(names, joint.ravel(), found if given[1:] else [label for (label,) in found])


def _factor(prepared: Prepared, given: Any, role: str) -> tuple[Index, list[Any]]:
    codes, labels = prepared.design.labelled(prepared.recall(given), role)
    whole = [int(k) if isinstance(k, float) and k.is_integer() else k for k in labels]
    return prepared.variables.to_design_rows(codes), whole
