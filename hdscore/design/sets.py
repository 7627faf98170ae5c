"""Named sets of names, such as pathways of genes, from a mapping or a GMT file.

Nothing here knows what the names stand for, so it serves columns and outcomes alike.
"""

from __future__ import annotations

import gzip
import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdscore.exceptions import DataError, OptionError, listing
from hdscore.numerics.arrays import Index

_GMT = "A GMT file has a line for each set: its name, a description and its members, between tabs."


class Located(NamedTuple):
    """The sets' ``labels``, the sorted ``positions`` of their members, and the ``missing`` names.

    ``named`` counts the distinct names in all the sets.
    """

    labels: list[Hashable]
    positions: list[Index]
    missing: list[str]
    named: int


def read_sets(sets: Any) -> dict[Hashable, list[str]]:
    """The members of each set, each once, from a mapping, a Series or the path of a GMT file."""
    if isinstance(sets, str | os.PathLike):
        pairs: Iterable[tuple[Hashable, Any]] = _gmt_lines(Path(sets).expanduser())
    elif isinstance(sets, Mapping | pd.Series):
        pairs = sets.items()
    else:
        raise OptionError(
            f"sets cannot be a {type(sets).__name__}. Pass a dict such as "
            "{'p53': ['TP53', 'MDM2']}, or the path of a GMT file."
        )
    out: dict[Hashable, list[str]] = {}
    for label, members in pairs:
        if label in out:
            raise DataError(f"Two sets are called {label!r}. Give each set a name of its own.")
        out[label] = _names(label, members)
    if not out:
        raise OptionError("There is no set to test. Pass at least one.")
    return out


def locate(sets: dict[Hashable, list[str]], find: Callable[[str], Sequence[int]]) -> Located:
    """Look the members up. ``find`` gives the positions that a name stands for, or none."""
    names = dict.fromkeys(name for members in sets.values() for name in members)
    places = {name: find(name) for name in names}
    missing = [name for name, found in places.items() if not len(found)]
    if len(missing) == len(places):
        what = f"None of their names, such as {listing(missing)}, is in the model"
        raise DataError(
            f"The sets have nothing to test. {what if missing else 'They are all empty'}. Check "
            "that they use the same kind of identifier as the data, in the same case."
        )
    positions = [
        np.array(sorted({j for name in members for j in places[name]}), np.intp)
        for members in sets.values()
    ]
    return Located(list(sets), positions, missing, len(places))


def _names(label: Hashable, members: Any) -> list[str]:
    """The distinct names. The holes with which a table pads its shorter sets are none."""
    if isinstance(members, str | int | np.integer):
        members = [members]
    if isinstance(members, Mapping) or not isinstance(members, Iterable):
        raise OptionError(
            f"The set {label!r} is a {type(members).__name__}. Pass a list of its members' names."
        )
    names = [str(name) if isinstance(name, str) else _spelt(label, name) for name in members]
    return [name for name in dict.fromkeys(names) if name]


def _spelt(label: Hashable, name: Any) -> str:
    """A name that is no text. Whole numbers become floats in a column that has holes."""
    if isinstance(name, bool | np.bool_) or not pd.api.types.is_scalar(name):
        raise OptionError(f"The set {label!r} holds {name!r}. Pass a list of its members' names.")
    if pd.isna(name):
        return ""
    return str(int(name) if isinstance(name, float | np.floating) and name % 1 == 0 else name)


def _gmt_lines(path: Path) -> list[tuple[Hashable, list[str]]]:
    """The name and the members of each line, in a file that may be compressed by gzip."""
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    except (OSError, EOFError, ValueError) as error:
        raise OptionError(
            f"The sets cannot be read from {str(path)!r}: {error}. Pass the path of a GMT file, or "
            "a dict such as {'p53': ['TP53', 'MDM2']}."
        ) from None
    try:
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError:  # older collections have such letters in their descriptions
        text = content.decode("latin-1")
    out: list[tuple[Hashable, list[str]]] = []
    for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        fields = [field.strip() for field in line.split("\t")]
        if not any(fields):
            continue
        if len(fields) < 2 or not fields[0]:
            fault = "has no tab" if fields[0] else "has no name"
            raise DataError(f"Line {number} of {path.name!r} {fault}. {_GMT}")
        out.append((fields[0], fields[2:]))
    return out
