"""The arguments of :meth:`hdscore.Model.effect`, checked against the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from hdscore.analysis.options import FitOptions, Options
from hdscore.analysis.prepared import Prepared
from hdscore.analysis.support import Limit, Question
from hdscore.arguments import choose, is_number
from hdscore.exceptions import DataError, OptionError, UnknownNameError, listing
from hdscore.numerics.arrays import Index, Mask

Estimand = Literal["ate", "att", "late"]
Scale = Literal["difference", "ratio"]
_NO_PROJECTION = Limit("it has no projection", ("auto", 0), tolerated=True)
EFFECT = Question(
    "effect()",
    about_means=True,
    refuses={
        "absorbed effects": "effect() needs the chance of treatment at each level, which absorbed "
        "effects do not give. Write the factors as C(name) before the bar.",
        "no intercept": "effect() needs a model with an intercept. Remove the '- 1'.",
    },
    limits={
        "projection": _NO_PROJECTION,
        "lam_w": _NO_PROJECTION,
        "nuisance": Limit("it fits nothing under the null", ("full",), tolerated=True),
        "cov_type": Limit(
            "its sandwich is always corrected for leverage, as HC3 is",
            ("nonrobust", "HC3", "cluster", "HAC", "hac-groupsum", "nw-groupsum"),
            tolerated=True,
        ),
    },
)
_FEWEST = 3  # observations in each arm of each level


class EffectQuestion(NamedTuple):
    """``assigned`` marks the arm that the propensity is of: the instrument's, or the treated."""

    treatment: str
    instrument: str | None
    estimand: Estimand
    scale: Scale
    trim: float
    treated: Mask
    assigned: Mask
    barred: Mask  # the columns that are made from either, and so are no controls
    by: str | None
    levels: Index
    labels: list[Any]

    @property
    def assignment(self) -> str:
        """The name of the column behind ``assigned``."""
        return self.instrument or self.treatment


def read_question(
    prepared: Prepared,
    treatment: Any,
    estimand: Any,
    scale: Any,
    instrument: Any,
    by: Any,
    trim: Any,
) -> EffectQuestion:
    """Refuse what has no answer."""
    EFFECT.check_model(prepared.family, prepared.features)
    default = "ate" if instrument is None else "late"
    estimand = choose("estimand", default if estimand is None else estimand, ["ate", "att", "late"])
    if (estimand == "late") != (instrument is not None):
        raise OptionError("estimand='late' and instrument= go together. Pass both, or neither.")
    if not (is_number(trim) and 0 <= trim < 0.5):
        raise OptionError(f"trim={trim!r} is not valid. Pass a propensity from 0 to below 0.5.")
    treated, barred = _binary(prepared, treatment, "treatment")
    assigned = treated
    if instrument is not None:
        assigned, from_instrument = _binary(prepared, instrument, "instrument")
        barred = barred | from_instrument
        if str(instrument) == str(treatment):
            raise OptionError("The instrument is the treatment itself. Use estimand='ate'.")
    name, levels, labels = None, np.zeros(len(treated), np.intp), [None]
    if by is not None:
        name, levels, labels = _factor(prepared, by, "by")
    question = EffectQuestion(
        str(treatment),
        None if instrument is None else str(instrument),
        estimand,
        choose("scale", scale, ["difference", "ratio"]),
        float(trim),
        treated,
        assigned,
        barred,
        name,
        levels,
        labels,
    )
    check_arms(question, prepared.sample.counts)
    return question


def read_effect_options(prepared: Prepared, keywords: FitOptions) -> Options:
    """The options of the working models' selection, and of the sandwich."""
    options = prepared.read(keywords)
    if not options.robust:
        if keywords.get("cov_type") is not None:
            raise OptionError("The variance of effect() is a sandwich. Leave cov_type out.")
        options = replace(options, cov_type="HC1")
    EFFECT.check_options(keywords)
    return options.singling_out(1)


def check_arms(question: EffectQuestion, counts: np.ndarray) -> None:
    """Refuse a level, or data, with nearly no rows in one arm."""
    cells = 2 * question.levels + question.assigned
    sizes = np.bincount(cells, counts, 2 * len(question.labels)).reshape(-1, 2).min(axis=1)
    if thin := [question.labels[k] for k in np.flatnonzero(sizes < _FEWEST)]:
        where = "" if question.by is None else f" in the levels {listing(thin)} of {question.by!r}"
        raise DataError(
            f"{question.assignment!r} has fewer than {_FEWEST} rows in one of its arms{where}, so "
            f"they cannot be compared. {'Trim less' if question.trim else 'Merge or remove them'}."
        )


def _binary(prepared: Prepared, name: Any, role: str) -> tuple[Mask, Mask]:
    """The rows at the later of its two values, and the columns that are made from it."""
    variables, remedy = prepared.variables, "Make one, as in data.assign(d=data.dose > 0)."
    if not isinstance(name, str | int):
        raise OptionError(
            f"The {role} must be the name of one column, not a {type(name).__name__}."
        )
    try:
        columns = variables.resolve(name)
    except UnknownNameError as unknown:  # it need not be in the formula
        try:
            _, codes, labels = _factor(prepared, name, role)
        except UnknownNameError:
            raise unknown from None
        values, inputs = codes if len(labels) == 2 else np.arange(3), {str(name)}
    else:
        term, holes = variables.term_of(columns[0]), prepared.design.holes
        if holes is not None and np.isnan(holes.known[:, term]).any():
            raise DataError(
                f"The {role} {name!r} has missing values, which missing='impute' cannot fill with "
                "one of its two values. Remove those rows first."
            )
        values = prepared.X.take(columns[:1])[:, 0] if len(columns) == len(term) == 1 else columns
        inputs = variables.variables_of(columns[0]) if len(term) == 1 else set()
    high = values > (values.min() + values.max()) / 2
    if not inputs or not high.any() or max(np.ptp(values[high]), np.ptp(values[~high])) > 1e-9:
        raise DataError(
            f"The {role} {name!r} must be one column with two values in the rows used. {remedy}"
        )
    return high, variables.made_from(inputs)


def _factor(prepared: Prepared, given: Any, role: str) -> tuple[str, Index, list[Any]]:
    name = given if isinstance(given, str) else getattr(given, "name", None) or role
    codes, labels = prepared.design.labelled(prepared.recall(given), role)
    return str(name), prepared.variables.to_design_rows(codes), labels
