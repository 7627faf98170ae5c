"""Which marginal effects a model has, which column stands for each, and where they are taken."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdscore.arguments import is_number
from hdscore.design.factors import Interacted
from hdscore.design.scenarios import Key, Product, Scenarios
from hdscore.design.values import composed, is_numeric, suggestion
from hdscore.exceptions import OptionError, UnknownNameError, listing
from hdscore.numerics import memory
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import Index

Point = dict[Key, Any]  # chosen values of some variables


class Effect(NamedTuple):
    """The effect of the variable ``key``, or of a column alone if that is None.

    It is a slope, unless it has ``levels``: a reference and the value that is compared with it.
    ``column`` is the column of the design whose row holds it, or −1.
    """

    label: str
    key: Key | None
    column: int
    levels: tuple[Any, Any] | None = None
    meaning: str = ""  # in words, unless the label says it
    reference: str = ""  # of a factor, in words


class Plan(NamedTuple):
    """Some effects, and the places among them of the targets' rows and of the report's."""

    effects: list[Effect]
    by_column: Index
    by_variable: Index
    products: dict[int, Index]  # for each product that the report may need, its variables' effects


class Catalogue:
    """Finds the effects of a model's variables. Those that ``absorbed`` effects span have none."""

    def __init__(self, scenarios: Scenarios, absorbed: Absorbed | None) -> None:
        self.scenarios, self.absorbed = scenarios, absorbed
        self.names = scenarios.design.names
        self._effects: dict[Key, list[Effect]] = {}
        self._parts = {j: [k] for k, j in scenarios.plain.items()}
        for product in scenarios.products:
            self._parts.update(dict.fromkeys(product.columns, [k for k, _ in product.parts]))

    def plan(self, columns: Index, through_terms: bool) -> Plan:
        """The effects behind these target columns."""
        blocks = memory.blocks(len(columns), self.scenarios.count)
        binary = np.concatenate([self.scenarios.binary(columns[block]) for block in blocks])
        places: dict[Effect, int] = {}

        def place(effect: Effect) -> int:
            return places.setdefault(effect, len(places))

        by_column, by_variable, products = [], [], {}
        homes: dict[Key, dict[int, Effect]] = {}
        listed: dict[Key, list[int]] = {}
        for j, is_dummy in zip(columns.tolist(), binary.tolist(), strict=True):
            keys = self._keys(j) if through_terms else []
            for key in keys:
                if key not in homes:
                    homes[key] = {effect.column: effect for effect in self.effects(key)}
            home = next((homes[key][j] for key in keys if j in homes[key]), None)
            if home is not None and home.label == self.names[j]:
                keys = []  # the column is just what its name says, so nothing else was asked for
            for key in keys:
                if key not in listed:
                    listed[key] = list(map(place, self.effects(key)))
                    by_variable += listed[key]
            by_column.append(
                place(home or Effect(self.names[j], None, j, (0, 1) if is_dummy else None))
            )
            if home is not None or not keys:
                by_variable.append(by_column[-1])
            else:
                mains = [listed[key] for key in keys if any(k >= 0 for k in homes[key])]
                products[by_column[-1]] = np.array([*itertools.chain(*mains)], np.intp)
        shown = np.array(list(dict.fromkeys(by_variable)), np.intp)
        return Plan(list(places), np.array(by_column, np.intp), shown, products)

    def effects(self, key: Key) -> list[Effect]:
        """The slope in a variable, or the effects of its levels."""
        found = self._described(key)
        return [] if found and found[0].column < 0 and self._is_absorbed(key) else found

    def _described(self, key: Key) -> list[Effect]:
        if key not in self._effects:
            found = self._of_part(key) if isinstance(key, int) else self._of_variable(key)
            self._effects[key] = found
        return self._effects[key]

    def _keys(self, column: int) -> list[Key]:
        """The variables that move a column; none if it is a variable that has no other columns."""
        scenarios, parts = self.scenarios, self._parts[column]
        keys: list[Key] = []
        if parts[0] in scenarios.plain and scenarios.is_lone(scenarios.inputs(parts[0])[0]):
            return []
        for part in parts:
            movers: list[Key] = [k for k in scenarios.inputs(part) if self._moves(k, part)]
            is_event = isinstance(scenarios.variables.get(part), Interacted)
            keys += [part] if not movers or (is_event and self._described(part)) else movers
        return list(dict.fromkeys(keys))

    def _moves(self, name: str, part: int) -> bool:
        """Whether the effect of a variable goes through a part that is made from it."""
        effects = self._described(name)
        return bool(effects) and (bool(effects[0].levels) or self.scenarios.is_smooth(part, name))

    def _of_variable(self, name: str) -> list[Effect]:
        scenarios = self.scenarios
        if (factor := self._factor(name)) is not None:
            return self._of_levels(name, *factor)
        if not is_numeric(values := scenarios.values(name)):
            return []
        parts = [k for k in scenarios.parts_of(name) if k >= 0]
        source = scenarios.plain.get(scenarios.sources.get(name, -1))
        if source is not None:
            is_dummy = bool(scenarios.binary(np.array([source]))[0])
        else:
            is_dummy = bool(np.isin(values[~np.isnan(values)], (0, 1)).all())
        parts = [k for k in parts if is_dummy or scenarios.is_smooth(k, name)]
        if not parts:
            return []
        terms = (scenarios.alone(k) for k in parts if scenarios.inputs(k) == [name])
        column = next((term.columns[0] for term in terms if term), -1)
        label = self.names[source] if source is not None else name
        meaning = f"the change of {name!r} from 0 to 1" if is_dummy else f"the slope in {name!r}"
        return [Effect(label, name, column, (0, 1) if is_dummy else None, meaning)]

    def _factor(self, name: str) -> tuple[int, dict[int, Any]] | None:
        """A part whose levels are just this variable's values, and the value behind each code."""
        scenarios = self.scenarios
        parts = [k for k in scenarios.parts_of(name) if scenarios.levels(k) is not None]
        for part in sorted(parts, key=lambda k: scenarios.alone(k) is None):
            if scenarios.inputs(part) == [name]:
                codes, seen = scenarios.codes(part)
                values = pd.Series(scenarios.values(name)[seen])
                present, rows = np.unique(codes[seen], return_index=True)
                if values.nunique(dropna=False) == len(present) and values.notna().all():
                    return part, dict(zip(present.tolist(), values[rows].tolist(), strict=True))
        return None

    def _of_part(self, part: int) -> list[Effect]:
        """The effects of an expression that is taken for a variable in its own right."""
        scenarios = self.scenarios
        if scenarios.levels(part) is not None:
            codes, seen = scenarios.codes(part)
            return self._of_levels(part, part, {k: k for k in np.unique(codes[seen]).tolist()})
        term, name = scenarios.alone(part), scenarios.variables[part].name
        values = scenarios.matrix(part)[scenarios.seen(part)]
        width = values.shape[1]
        columns = [-1] * width if term is None else list(term.columns)
        labels = [self.names[j] if j >= 0 else f"{name}[{k}]" for k, j in enumerate(columns)]
        if width == 1 and term is None:
            labels = [name]
        if np.abs(values * (1 - values)).max() < 1e-9 and values.sum(axis=1).max() < 1.5:
            return [Effect(labels[k], part, columns[k], (-1, k)) for k in range(width)]
        return [Effect(labels[0], part, columns[0])] if width == 1 else []

    def _of_levels(self, key: Key, part: int, values: dict[int, Any]) -> list[Effect]:
        """Each level against the reference, which is the first unless the coding has another."""
        scenarios = self.scenarios
        factor, term = scenarios.layout.factors[part], scenarios.alone(part)
        levels, declared = factor.levels or [], factor.contrasts.get(False)
        reference = min(values)
        if declared is not None and declared.reference in values:
            reference = int(declared.reference or 0)
        others = [code for code in values if code != reference]
        name = key if isinstance(key, str) else factor.variable.name
        effects = []
        for code, column in zip(others, _homes(term, others), strict=True):
            label = f"{name}[T.{levels[code]}]"
            if term and (contrast := term.parts[0][1]) and contrast.reference == reference:
                label = self.names[column]
            base, pair = f"{levels[reference]!r} of {name!r}", (values[reference], values[code])
            effects.append(
                Effect(label, key, column, pair, f"{levels[code]!r} against {base}", base)
            )
        return effects

    def _is_absorbed(self, key: Key) -> bool:
        """Whether a variable cannot change while the absorbed effects stay as they are."""
        if self.absorbed is None:
            return False
        scenarios = self.scenarios
        if isinstance(key, str):
            values = scenarios.values(key)
        elif scenarios.levels(key) is not None:
            values = scenarios.codes(key)[0].astype(object)
        else:
            values = np.cos(np.arange(1, 1 + (matrix := scenarios.matrix(key)).shape[1])) @ matrix.T
        if not is_numeric(values):
            values = np.cos(pd.factorize(values)[0])
        values = np.nan_to_num(values - np.nanmean(values))
        left = values - self.absorbed.spread(self.absorbed.effects(values))
        return bool(np.abs(left).max() <= 1e-6 * np.abs(values).max())

    # Chosen values

    def points(self, at: Mapping[Any, Any]) -> list[Point]:
        """Every combination of the chosen values, with the last variable changing fastest."""
        if not at:
            raise OptionError("at= is empty. Pass values, as in at={'age': [30, 60]}, or omit it.")
        chosen = dict(self._chosen(composed(str(name)), values) for name, values in at.items())
        return [dict(zip(chosen, k, strict=True)) for k in itertools.product(*chosen.values())]

    def _chosen(self, name: str, given: Any) -> tuple[str, list[Any]]:
        """A variable's name, and its chosen values once they are checked."""
        scenarios = self.scenarios
        known = [k for k in scenarios.names if not k.endswith("=")]  # those are arrays
        if name not in known:
            panel = scenarios.design.panel
            if panel is None or name not in panel.names:
                raise UnknownNameError(
                    f"at= takes columns of the data that the model uses, and {name!r} is not one "
                    f"of them. {suggestion(name, known)}"
                )
        if name not in known or self._is_absorbed(name):
            raise OptionError(
                f"at= cannot set {name!r}, since it is part of the absorbed effects. Write their "
                "factor as C(name) before the bar."
            )
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        values = [composed(k.item() if isinstance(k, np.generic) else k) for k in values]
        if not values:
            raise OptionError(f"at= has no value for {name!r}. Give at least one.")
        observed = scenarios.values(name)
        if self._factor(name) is None and is_numeric(observed):
            wrong = [k for k in values if not (is_number(k) or isinstance(k, bool))]
            remedy = "Pass finite numbers."
        else:
            levels = pd.Series(observed).dropna().unique().tolist()
            wrong = [k for k in values if not (np.ndim(k) == 0 and pd.notna(k) and k in levels)]
            remedy = f"Choose among its levels, {listing(levels)}."
            values = [levels[levels.index(k)] for k in values] if not wrong else values
        if wrong:
            raise OptionError(f"at= cannot set {name!r} to {listing(wrong)}. {remedy}")
        return name, list(dict.fromkeys(values))


def _homes(term: Product | None, codes: list[int]) -> list[int]:
    """The columns whose rows hold these levels: their dummies, or else the term's in order."""
    if term is None or (contrast := term.parts[0][1]) is None:
        return [-1] * len(codes)
    if contrast.matrix is None:
        return [term.columns[k] if k >= 0 else -1 for k in contrast.dummy(np.array(codes, int))]
    spare = max(len(term.columns) - len(codes), 0)  # a coding of full rank starts with the mean
    return [*term.columns[spare:], *[-1] * len(codes)][: len(codes)]
