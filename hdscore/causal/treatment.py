"""The arguments of :meth:`hdscore.Model.effect`, checked against the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from hdscore.analysis.options import FitOptions, Options
from hdscore.analysis.prepared import Prepared
from hdscore.analysis.support import AVERAGE_EFFECT, Limit, Question
from hdscore.arguments import choose, is_number
from hdscore.design.recoding import TwoLevels, declared_order, two_levels
from hdscore.exceptions import DataError, OptionError, UnknownNameError, listing
from hdscore.numerics.arrays import Index, Mask

Estimand = Literal["ate", "att", "late"]
Scale = Literal["difference", "ratio"]
_NO_PROJECTION = Limit("it has no projection", ("auto", 0), tolerated=True)
EFFECT = Question(
    "effect()",
    about_means=True,
    limits={
        "projection": _NO_PROJECTION,
        "lam_w": _NO_PROJECTION,
        "nuisance": Limit("it fits nothing under the null", ("full",), tolerated=True),
    },
)


class Arms(NamedTuple):
    """A variable with two values: the rows at the second of its ``labels``, and its columns."""

    name: str
    rows: Mask
    labels: tuple[Any, Any]
    columns: Mask  # those that are made from it, and so are no controls
    guessed: bool = False  # nothing but the alphabet or the coding says which label is second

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

    @property
    def assignment(self) -> Arms:
        """The variable that the propensity is of."""
        return self.instrument or self.treatment

    @property
    def barred(self) -> Mask:
        """The columns that are no controls."""
        return self.treatment.columns | self.assignment.columns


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
) -> tuple[EffectQuestion, Options]:
    """The question, and the options of its selection and its sandwich; or else a refusal."""
    _check_model(prepared)
    default = "ate" if instrument is None else "late"
    estimand = choose("estimand", default if estimand is None else estimand, ["ate", "att", "late"])
    if (estimand == "late") != (instrument is not None):
        raise OptionError("estimand='late' and instrument= go together. Pass both, or neither.")
    if not (is_number(trim) and 0 <= trim < 0.5):
        raise OptionError(f"trim={trim!r} is not valid. Pass a propensity from 0 to below 0.5.")
    arms = _arms(prepared, treatment, "treatment", treated)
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
            raise OptionError("The variance of effect() is a sandwich. Leave cov_type out.")
        options = replace(options, cov_type="HC1")
    EFFECT.check_options(keywords)
    return options.singling_out(1)


# The two arms


def _arms(prepared: Prepared, name: Any, role: str, chosen: Any = None) -> Arms:
    """The arms of a column. The second is the ``chosen`` one, or else the larger or the later."""
    if not isinstance(name, str | int):
        raise OptionError(
            f"The {role} must be the name of one column, not a {type(name).__name__}."
        )
    high, levels, inputs = _two_values(prepared, name, role)
    labels, guessed = (levels.low, levels.high), False
    named_level = str(name) in prepared.design.names and str(name) not in prepared.design.terms
    if chosen is not None:
        if np.ndim(chosen) or chosen not in labels:
            known = " or ".join(sorted(map(shown, labels)))
            raise OptionError(f"treated={chosen!r} is not a value of {name!r}. Pass {known}.")
        second = chosen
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
    refusal = DataError(
        f"The {role} {name!r} must be one column with two values in the rows used. Make one, as in "
        "data.assign(d=data.dose > 0)."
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
    if design.holes is not None and np.isnan(design.holes.known_in(term)).any():
        raise DataError(
            f"The {role} {name!r} has missing values, which missing='impute' cannot fill with "
            "one of its two values. Remove those rows first."
        )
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
