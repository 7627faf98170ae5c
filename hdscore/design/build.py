"""The two ways to a design, from a formula and from arrays, and the steps that they share.

Both ways make a :class:`Specification`. The shared steps then choose the rows that can be used,
and read the response, the predictors and the model's keywords at those rows. Last, start-stop rows
that are only pieces of one row are joined, and incomplete rows that stand for several are split.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from hdscore import constants
from hdscore.design import keywords, surveys
from hdscore.design.design import Design, Pieces, Uncentred
from hdscore.design.expansion import Expansion, singles
from hdscore.design.factors import Interacted
from hdscore.design.matrix import read_predictors
from hdscore.design.observed import Observed
from hdscore.design.offsets import check_offset
from hdscore.design.response import (
    Kind,
    Response,
    read_response,
    require_no_future,
    require_variation,
)
from hdscore.design.rows import Gaps, read_panel, with_contrast
from hdscore.design.specification import Specification, every_column, read
from hdscore.design.syntax import require_text, split_random
from hdscore.design.table import Table, as_frame, is_annotated
from hdscore.design.values import (
    about_codes,
    about_limits,
    check_first_row,
    named_columns,
    refuse_unevaluated,
)
from hdscore.design.variables import Variable
from hdscore.exceptions import DataError, FormulaError, OptionError
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY

_FEWEST_ROWS = 3  # with fewer, a model is refused
_WEIGHTS = "freq_weights", "var_weights", "sampling_weights"


class _Reading(NamedTuple):
    """How the model wants its data to be read."""

    kind: Kind  # of the response
    drop_intercept: bool
    missing: str  # "drop", "raise" or "impute"
    counts: bool  # the response is a count, so an absorbed level with only zeros is dropped
    log_link: bool  # an offset is then the logarithm of an exposure
    matched: bool  # the strata are matched sets, and one without both outcomes is dropped
    cause: Any  # the status of interest among competing ones
    random: dict[str, list[Variable]]  # the columns of each factor of random intercepts


def from_formula(
    formula: str,
    data: Any,
    *,
    env: patsy.EvalEnvironment,
    response: Kind = "numeric",
    drop_intercept: bool = False,
    absorbing: str | Exception = "numbers",
    log_link: bool = False,
    matched: bool = False,
    cause: Any = None,
    random: bool = False,
    missing: str = "drop",
    added: dict[str, Any] | None = None,
    **columns: Any,
) -> Design:
    """The design of a formula. Names that are not columns are looked up in ``env``.

    With ``drop_intercept``, factors are coded as if there were an intercept, which is left out.
    ``absorbing`` is the kind of response for absorbed effects, or the error that they raise.
    With ``log_link`` an offset is checked as the logarithm of an exposure.
    With ``matched`` the strata are matched sets, and with ``random`` terms such as (1|id) are read.
    ``cause`` is the status of interest among competing ones. ``added`` holds the terms of the
    keywords endog and instruments, and ``columns`` the keywords that have a value for each row.
    """
    require_text(formula)
    table = Table(data)
    if not table.has_names:
        raise DataError(
            "A formula needs named columns. Pass a DataFrame or a dict, or give arrays to "
            "hdscore.Model(endog, exog)."
        )
    given = _attach(table, columns, env)
    reserved = _named_by(given)
    fixed, written = split_random(formula) if random else (formula, [])
    factors = _random_factors(table, given, written) if random else {}
    reserved += [name for names in written for name in names]
    try:
        spec = read(fixed, table, env, response, reserved, added or {})
    except RecursionError:
        raise FormulaError(
            "The formula is nested too deeply. Brackets may nest 50 deep, and an expression may "
            "chain 200 operators other than '+'. Compute the column before fitting."
        ) from None
    if spec.effects and isinstance(absorbing, Exception):
        raise absorbing
    drop_intercept = drop_intercept or bool(spec.effects)
    reading = _Reading(
        response, drop_intercept, missing, absorbing == "counts", log_link, matched, cause, factors
    )
    return _build(spec, formula, data, table, given, reading)


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    intercept: bool = True,
    response: Kind = "numeric",
    drop_intercept: bool = False,
    absorbing: str | Exception = "numbers",
    log_link: bool = False,
    matched: bool = False,
    cause: Any = None,
    random: bool = False,
    missing: str = "drop",
    **columns: Any,
) -> Design:
    """The design that has every column of ``exog``, except those that a keyword names."""
    if isinstance(endog, str):
        raise DataError(
            f"endog must hold the response's values, not the text {endog[:40]!r}. For a formula, "
            "use hdscore.glm(formula, data)."
        )
    refuse_unevaluated(endog)
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    table = Table(as_frame(exog, with_obs=False) if is_annotated(exog) else exog)
    if table.extras:
        raise DataError(f"{next(iter(table.extras))!r} in exog has several columns. Split it.")
    parts = _response_parts(endog, table)
    given = _attach(table, columns, patsy.EvalEnvironment([]))
    notes: list[str] = []
    used = every_column(table, _named_by(given), notes)
    name = ", ".join(part.name for part in parts)
    spec = Specification(
        parts, name, Expansion(singles(used), bool(intercept)), notes=notes, keep_order=True
    )
    # A Cox model absorbs a constant, so its factors need a reference level too.
    drop_intercept = drop_intercept or response == "survival"
    factors = _random_factors(table, given, []) if random else {}
    reading = _Reading(response, drop_intercept, missing, False, log_link, matched, cause, factors)
    return _build(spec, None, exog, table, given, reading)


def _attach(
    table: Table, columns: dict[str, Any], env: patsy.EvalEnvironment
) -> dict[str, Variable]:
    """A variable for each keyword that is given. A second clustering has the key "groups[1]"."""
    given = dict(columns)
    groups: Any = given.get("groups")
    if given.get("var_weights") is not None and given.get("sampling_weights") is not None:
        raise OptionError(
            "Pass var_weights or sampling_weights, not both. To use both, pass their product as "
            "sampling_weights."
        )
    named = isinstance(groups, list) and len(groups) != len(table.index)
    if named and len(groups) > 2 and all(isinstance(k, str) and k in table for k in groups):
        raise OptionError(f"groups has {len(groups)} columns. Cluster one way, or two.")
    given.update(zip(("groups", "groups[1]"), keywords.ways(groups), strict=False))
    if isinstance(domain := given.get("subpopulation"), str) and domain not in table:
        found = keywords.attach(table, given | {"subpopulation": None})
        return found | {"subpopulation": surveys.condition(domain, table, env)}
    return keywords.attach(table, given)


def _named_by(given: dict[str, Variable]) -> list[str]:
    """The columns that keywords take for themselves. Those in a condition may be predictors too."""
    return [variable.inputs[0] for variable in given.values() if type(variable) is Variable]


def _random_factors(
    table: Table, given: dict[str, Variable], written: list[list[str]]
) -> dict[str, list[Variable]]:
    """The terms (1|id), or else the groups, which are then taken out of ``given``."""
    groups = [given.pop(key) for key in ("groups", "groups[1]") if key in given]
    if bool(groups) == bool(written):
        raise OptionError(
            "mixedlm needs its groups once: write (1|id) in the formula, or pass groups='id'."
        )
    factors: dict[str, list[Variable]] = {}
    for variable in groups:
        factors[keywords.unused_name(variable.name, factors)] = [variable]
    for names in written:
        factors[":".join(names)] = [keywords.attach(table, {"groups": k})["groups"] for k in names]
    return factors


def _response_parts(endog: Any, table: Table) -> list[Variable]:
    """A variable for each column of ``endog``, whose values become extras of the table."""
    if named := named_columns(endog):
        columns = named
    elif isinstance(endog, np.ndarray) and endog.dtype.names:
        # scikit-survival's records have the boolean event first.
        fields = sorted(endog.dtype.names, key=lambda name: endog.dtype[name].kind == "b")
        columns = [(name, endog[name]) for name in fields]
    else:
        columns = [(getattr(endog, "name", None) or "y", endog)]
    parts = []
    for k, (name, values) in enumerate(columns):
        values = table.align(values, "endog")
        key = f"endog {k + 1}" if len(columns) > 1 else "endog="
        if values.ndim == 2 and values.dtype.kind in "bO" and len(columns) == 1:
            return _response_parts(pd.DataFrame(values, table.index).add_prefix("y"), table)
        table.extras[key] = values
        parts.append(Variable(str(name), [key]))
    return parts


# The steps that both ways share.


def _build(
    spec: Specification,
    formula: str | None,
    data: Any,
    table: Table,
    given: dict[str, Variable],
    reading: _Reading,
) -> Design:
    """Choose the rows, and read everything at them. ``given`` has the variable of each keyword."""
    numeric, variables = _split_factors(spec, table, booleans_are_levels=formula is not None)
    others = [
        *itertools.chain(
            spec.response, given.values(), *spec.specials.values(), *reading.random.values()
        ),
        *(variable for effect in spec.effects for variable in effect.variables),
    ]
    for variable in (*spec.response, *variables.values()):
        if type(variable) is Variable:
            check_first_row(variable.name, table.get(variable.inputs[0]))
    groups, strata = (keywords.merge(given, spec.specials, key) for key in ("groups", "strata"))
    imputing = reading.missing == "impute"

    # Choose the rows. One that lacks only predictors stays if those will be imputed.
    domain = given.get("subpopulation")
    outside = None if domain is None else surveys.outside_domain(domain, table)
    if imputing:
        gaps = Gaps(table, numeric[:0], others, outside)
    else:
        gaps = Gaps(table, numeric, [*others, *variables.values()], outside)
    response, weights, rows = _weighted_response(
        spec, table, given, reading, _usable_rows(gaps, reading.missing)
    )
    if reading.kind == "survival":
        used = [*variables.values(), *strata, *spec.specials.get("offset", [])]
        written = [spec.written[k] for k in numeric.tolist() if k in spec.written]
        require_no_future(spec.response, response.y, used + written)
    n_dropped = int(gaps.rows.sum())
    n_zero_weight = int(gaps.inside.sum()) - n_dropped - table.count(rows)
    panel = None
    unmatched = 0, 0
    keep = np.ones(1, bool)
    if spec.effects:
        positive = response.y != 0 if reading.counts else None
        panel, keep = read_panel(spec.effects, table, rows, weights.get("freq_weights"), positive)
    elif reading.matched and (sets := keywords.labelled_codes(strata, table, rows)[0]) is not None:
        keep = with_contrast(sets, response.y, strata[0].name)
        unmatched = len(np.unique(sets[~keep])), int(np.sum(~keep))
    if not keep.all():
        response, weights, rows = _weighted_response(
            spec, table, given, reading, _narrow(rows, keep)
        )
    n_filled = Gaps(table, numeric, variables.values(), outside).to_fill(rows) if imputing else 0

    # Read the predictors and the keywords at those rows.
    offsets = {key: given[key] for key in ("offset", "exposure") if key in given}
    offset_terms = spec.specials.get("offset", [])
    offset_parts: list[tuple[str, Variable]] = [
        *offsets.items(),
        *(("offset", term) for term in offset_terms),
    ]
    offset = keywords.total_offset(offset_parts, table, rows)
    counts = weights.get("freq_weights")
    X, layout, planner, unestimable, holes = read_predictors(
        spec, table, rows, numeric, variables, reading.drop_intercept, counts, holed=n_filled > 0
    )
    plain, names = layout.plain[0], layout.terms.columns
    doubts = [*response.doubts, *about_codes(X, plain, names)]
    if response.y.ndim == 1:
        doubts += about_codes(response.y[:, None], np.arange(1), [spec.response_name])
    doubts += [k for v in variables.values() if isinstance(v, Interacted) for k in v.doubts()]
    if holes is not None:
        doubts += about_limits(holes.known_in(plain), [names[k] for k in plain])
    sampled = not given.keys().isdisjoint(["sampling_weights", "sampling_strata"])
    sampling_strata, units, empty = (
        surveys.sampling_units(given, groups, table, rows) if sampled else (None, None, None)
    )
    clusters = units or keywords.clusterings(groups, table, rows)
    survey = surveys.Survey(empty_units=empty)
    if domain is not None:
        name = "" if domain.inputs == ["subpopulation="] else domain.name
        survey = surveys.Survey(name, int(np.sum(~gaps.inside)), empty)
    sets, set_labels = keywords.labelled_codes(strata, table, rows)
    random: dict[str, Any] = {
        name: keywords.labelled_codes(parts, table, rows)[0]
        for name, parts in reading.random.items()
    }
    cluster_labels = {name: labels for name, (_, labels) in clusters.items()}
    # The design can give back the data's numeric columns, unless it has filled holes.
    unchanged = layout.plain[1][:0] if n_filled else layout.plain[1]
    design = Design(
        X=X,
        y=response.y,
        trials=response.trials,
        event=response.event,
        classes=list(response.classes),
        ordered=list(response.ordered),
        response_name=spec.response_name,
        formula=formula,
        index=table.labels(rows),
        n_dropped=n_dropped,
        n_zero_weight=n_zero_weight,
        n_unmatched=unmatched,
        n_filled=n_filled,
        holes=holes,
        notes=spec.notes,
        doubts=doubts,
        offset=offset,
        freq_weights=weights.get("freq_weights"),
        var_weights=weights.get("var_weights", weights.get("sampling_weights")),
        groups={name: codes for name, (codes, _) in clusters.items()},
        group_labels=cluster_labels | {"strata": set_labels},
        random=random,
        panel=panel,
        added={keyword: planner.columns(layout, terms) for keyword, terms in spec.added.items()},
        strata=sets,
        sampled=sampled,
        survey=survey,
        sampling_strata=sampling_strata,
        unestimable=unestimable,
        uncentred=Uncentred.of(planner, layout, table, rows),
        observed=Observed.of(planner, layout, table, rows, offset_parts),
        _layout=layout,
        _row_labels=keywords.RowLabels(data, table, rows, unchanged),
        _offset_terms=offset_terms,
        _offset_keywords={
            key: None if v.inputs[0] in table.extras else v.name for key, v in offsets.items()
        },
        _named=table.has_names,
        _strata_terms=tuple(v for v in strata if "strata=" not in v.inputs),
    )
    spelt = [f"log({v.name})" if key == "exposure" else v.name for key, v in offset_parts]
    design.doubts += check_offset(design, spelt, reading.kind, reading.log_link)
    if units and not groups:
        design = one_by_one(design)
    start_stop = response.y.shape[1:] == (3,)
    return repeated(joined(design) if start_stop else design)


def _split_factors(
    spec: Specification, table: Table, booleans_are_levels: bool
) -> tuple[np.ndarray, dict[int, Variable]]:
    """The plain numeric columns that the terms use, and their other variables."""
    used = np.zeros(len(table.names) + len(spec.written), dtype=bool)
    used[np.fromiter(itertools.chain.from_iterable(spec.expansion.terms), np.int64)] = True
    columns = used[: len(table.names)]
    candidates = columns if booleans_are_levels else columns & (table.kinds != "b")
    variables = {
        k: spec.written.get(k) or Variable(table.names[k], [table.names[k]])
        for k in table.non_numeric(np.flatnonzero(candidates))
    }
    columns[list(variables)] = False
    variables.update((k, v) for k, v in spec.written.items() if k >= len(columns) and used[k])
    return np.flatnonzero(columns), variables


def _usable_rows(gaps: Gaps, missing: str) -> np.ndarray | None:
    """The rows without a missing value, if the option ``missing`` lets the others be dropped."""
    if missing not in ("drop", "raise", "impute"):
        raise OptionError(f"missing must be 'drop' or 'raise' or 'impute', not {missing!r}.")
    if not len(gaps.rows):
        raise DataError("The data have no rows. Check how they were read and filtered.")
    if missing == "raise":
        gaps.forbid("Fill them in, or pass missing='drop' to leave such rows out.")
    gaps.permit()
    return None if (usable := gaps.inside & ~gaps.rows).all() else np.flatnonzero(usable)


def _weighted_response(
    spec: Specification, table: Table, given: dict[str, Variable], reading: _Reading, rows: Any
) -> tuple[Response, dict[str, np.ndarray], np.ndarray | None]:
    """The response and the weights at the rows that carry any weight, and those rows."""
    names: list[str] = [name for name in _WEIGHTS if name in given]
    for name in names:
        rows = _narrow(rows, keywords.weights(name, given[name], table, rows) > 0)
    parts = [variable.evaluate(table, rows) for variable in spec.response]
    response = read_response(
        parts, spec.response_name, reading.kind, table.labels(rows), reading.cause
    )
    if response.trials is not None:
        keep = response.trials > 0
        rows, response = _narrow(rows, keep), Response(response.y[keep], response.trials[keep])
    weights = {name: keywords.weights(name, given[name], table, rows) for name in names}
    counts = weights.get("freq_weights", 1) * (1 if response.trials is None else response.trials)
    if np.broadcast_to(counts, table.count(rows)).sum() < _FEWEST_ROWS:
        raise DataError(
            f"Too few rows: {table.count(rows)} of {len(table.index):,} can be used, and a model "
            f"needs at least {_FEWEST_ROWS}. Supply more complete rows, or if "
            "predictors are missing pass missing='impute'."
        )
    require_variation(response, spec.response_name)
    if "sampling_weights" in weights:  # only their ratios count, so they get a mean of 1
        relative = weights["sampling_weights"] / weights["sampling_weights"].max()
        shares = np.broadcast_to(counts, len(relative))
        weights["sampling_weights"] = relative / np.average(relative, weights=shares)
    return response, weights, rows


def _narrow(rows: np.ndarray | None, keep: np.ndarray) -> np.ndarray | None:
    """Those of the ``rows`` that the mask ``keep`` marks."""
    if not keep.any():
        raise DataError("No rows are left: each has a weight of zero or no trials. Check them.")
    if keep.all():
        return rows
    return np.flatnonzero(keep) if rows is None else rows[keep]


# Start-stop rows that are only pieces of one row, and rows that stand for several.


def joined(design: Design) -> Design:
    """Join each row without an event to one that starts at its stop and is the same in all else.

    The likelihood does not notice. The selection and the small-sample corrections count rows, and
    would.
    """
    start, stop, event = design.y.T
    if not np.isin(start, stop[event == 0]).any():
        return design
    extras = design.offset, design.freq_weights, design.var_weights, design.strata
    features = [
        *_fingerprints(design.X),
        *design.groups.values(),
        *(extra for extra in extras if extra is not None),
    ]
    kinds = pd.DataFrame(dict(enumerate(features))).groupby(list(range(len(features)))).ngroup()

    def queue(times: np.ndarray, rows: np.ndarray) -> pd.DataFrame:
        """Number the rows of one kind and time, so that each is linked to at most one other."""
        frame = pd.DataFrame({"kind": kinds, "time": times, "row": kinds.index})[rows]
        return frame.assign(turn=frame.groupby(["kind", "time"]).cumcount())

    links = queue(stop, event == 0).merge(queue(start, event >= 0), on=["kind", "time", "turn"])
    if links.empty:
        return design
    # Each row points to the one before it, and then by doubling to the first of its chain.
    first = np.arange(len(stop))
    first[links["row_y"]] = links["row_x"]
    while not np.array_equal(first, first := first[first]):
        pass
    heads, owners = np.unique(first, return_inverse=True)
    y = design.y[heads]
    last = np.setdiff1d(np.arange(len(stop)), links["row_x"])
    y[owners[last], 1:] = design.y[last, 1:]
    return replace(at_rows(design, heads, owners), y=y)


def repeated(design: Design) -> Design:
    """Split each incomplete row by its frequency weight, so that its parts are imputed apart."""
    if design.holes is None or design.freq_weights is None:
        return design
    counts = design.freq_weights
    incomplete = np.isnan(design.holes.values).any(axis=1)
    most = np.where(incomplete, max(constants.MOST_REPEATED_ROWS // incomplete.sum(), 1), 1)
    parts = np.minimum(counts, most).astype(np.intp)
    rows = np.repeat(np.arange(len(parts)), parts)
    firsts = np.cumsum(parts) - parts
    shares = (counts[rows] + np.arange(len(rows)) - firsts[rows]) // parts[rows]
    return replace(at_rows(design, rows, firsts), freq_weights=shares)


def one_by_one(design: Design) -> Design:
    """Split the rows by their frequency weights, where each observation is a sampling unit."""
    if (counts := design.freq_weights) is None:
        return design
    memory.require(
        8 * counts.sum() * (design.X.shape[1] + 10),
        f"A row for each of the {counts.sum():,.0f} sampling units",
        "Name the units with groups=, or leave sampling_strata out.",
    )
    rows = np.repeat(np.arange(len(counts)), parts := counts.astype(np.intp))
    labels = design.group_labels | {"row": design.index[rows].tolist()}
    return replace(
        at_rows(design, rows, np.cumsum(parts) - parts),
        freq_weights=np.ones(len(rows)),
        groups={"row": np.arange(len(rows))},
        group_labels=labels,
    )


def at_rows(design: Design, rows: np.ndarray, owners: np.ndarray) -> Design:
    """The design at some of its ``rows``, which may repeat.

    ``owners`` has, for each row of the present design, the row of the new one that stands for it.
    """
    X, pieces, panel = design.X[rows], design.pieces, design.panel
    if pieces is None:
        pieces = Pieces(owners, rows, design.y, design.freq_weights)
    else:
        pieces = pieces._replace(owners=owners[pieces.owners], heads=pieces.heads[rows])
    names = ("y", "trials", "offset", "freq_weights", "var_weights", "strata", "sampling_strata")
    return replace(
        design,
        X=sparse.csc_array(X) if sparse.issparse(X) else np.asfortranarray(X),
        pieces=pieces,
        holes=design.holes and design.holes.at(rows),
        panel=panel and panel.at(rows),
        groups={name: codes[rows] for name, codes in design.groups.items()},
        random={name: codes[rows] for name, codes in design.random.items()},
        **{name: values[rows] for name in names if (values := getattr(design, name)) is not None},
    )


def _fingerprints(X: Any) -> np.ndarray:
    """Two numbers a row. Equal rows get equal ones, which a BLAS product does not promise."""
    probes = np.random.default_rng(0).uniform(1, 2, (2, X.shape[1]))
    if sparse.issparse(X):
        return (X @ (probes / np.maximum(abs(X).max(axis=0).toarray().ravel(), TINY)).T).T
    out = np.zeros((2, len(X)))
    for column, probe in zip(X.T, probes.T, strict=True):
        out += probe[:, None] * (column / max(np.abs(column).max(), TINY))
    return out
