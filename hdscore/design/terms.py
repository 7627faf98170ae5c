"""Finding columns of the design by name, term or pattern."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hdscore.design.values import composed, refuse_unevaluated, suggestion
from hdscore.exceptions import UnknownNameError, listing


class Terms(Mapping[str, Sequence[int]]):
    """The column positions of each term, in order. Look-up tables are built when first used."""

    per_column = 1  # positions for one column of the data

    def __init__(
        self, columns: list[str], labels: list[str], stops: Sequence[int], aliases: dict[str, str]
    ) -> None:
        self.columns = columns
        self._labels = labels  # the name of each term
        self._stops = stops  # for each term, the position after its last column
        self._aliases = aliases  # term -> its spelling with bare columns, as site for C(site)

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("columns", "_labels", "_stops", "_aliases")}

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def __getitem__(self, term: str) -> range:
        k = self._term_numbers[term]
        return range(self._stops[k - 1] if k else 0, self._stops[k])

    @cached_property
    def _term_numbers(self) -> dict[str, int]:
        return dict(zip(self._labels, range(len(self._labels)), strict=True))

    @cached_property
    def _column_numbers(self) -> dict[str, int]:
        return dict(zip(self.columns, range(len(self.columns)), strict=True))

    @cached_property
    def _loose(self) -> dict[tuple[str, ...], list[str]]:
        """Exact names, by a spelling that ignores spaces, quoting and the order of factors."""
        spellings = [(name, name) for name in dict.fromkeys(self._labels + self.columns)]
        loose: dict[tuple[str, ...], list[str]] = {}
        for name, spelling in [*spellings, *self._aliases.items()]:
            loose.setdefault(_loose_key(spelling), []).append(name)
        return loose

    def only(self, kept: np.ndarray) -> Terms:
        """The terms of the ``kept`` columns, which are whole ones."""
        labels = [label for label in self._labels if kept[self[label][0]]]
        stops = np.cumsum([len(self[label]) for label in labels]).tolist()
        columns = [name for name, wanted in zip(self.columns, kept, strict=True) if wanted]
        aliases = {term: alias for term, alias in self._aliases.items() if term in labels}
        return Terms(columns, labels, stops, aliases)

    def resolve(self, names: Any) -> np.ndarray:
        """The positions of columns, terms and patterns, each once, in the order asked."""
        refuse_unevaluated(names)
        names = (
            [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
        )
        for name in names[:1]:
            refuse_unevaluated(name)
        found = dict.fromkeys(j for name in names for j in self._find(str(name)))
        return np.fromiter(found, np.int64, len(found))

    def look_up(self, name: str) -> Sequence[int]:
        """The positions for one name, read exactly, then loosely, and last as a pattern."""
        if found := self._exact(name) or self._exact(name.strip("`")):
            return found
        matches = list(dict.fromkeys(self._loose.get(_loose_key(name), [])))
        if len(matches) > 1:
            raise UnknownNameError(f"{name!r} could mean {listing(matches)}. Give one in full.")
        return self._exact(matches[0]) if matches else self._glob(name)

    def _exact(self, name: str) -> Sequence[int]:
        if name in self._column_numbers:
            return [self._column_numbers[name]]
        return self.get(name, ())

    def _find(self, name: str) -> Sequence[int]:
        """The positions for one name, which must have some."""
        if found := self.look_up(name):
            return found
        hint = suggestion(name, list(dict.fromkeys(self._labels + self.columns)))
        raise UnknownNameError(f"No column or term of the model matches {name!r}. {hint}")

    def _glob(self, pattern: str) -> list[int]:
        """The positions that a pattern with ``*`` or ``?`` matches. The intercept is never one."""
        if "*" not in pattern and "?" not in pattern:
            return []
        # Brackets are literal, because coded columns have them in their names.
        regex = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")
        matches = re.compile(regex, re.DOTALL).fullmatch
        found = {j for j, name in enumerate(self.columns) if matches(name)}
        found.update(j for term in filter(matches, self._labels) for j in self[term])
        return sorted(j for j in found if self.columns[j] != "Intercept")


def _loose_key(name: str) -> tuple[str, ...]:
    """A spelling of a term that ignores spaces, quoting and the order of its factors."""
    text = "".join(composed(name).split()).replace("`", "").replace("^", "**").replace('"', "'")
    return tuple(sorted(text.split(":")))
