"""What differs between two records."""

from __future__ import annotations

import ast
import difflib
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

TOLERANCE = 1e-10  # absolute up to 1, and relative above
_LINES, _WIDTH, _PARTS = 6, 200, 3  # the most that is shown of one call


class Difference(NamedTuple):
    """The parts of one call that differ, each with the lines that show how."""

    case: str
    call: str
    parts: dict[str, list[str]]


def gaps(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The difference of each pair of numbers. It is infinite if only one of them is finite."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(old - new) / np.maximum(np.abs(old), 1)
    equal = (old == new) | (np.isnan(old) & np.isnan(new))
    return np.where(equal, 0.0, np.where(np.isnan(sizes), np.inf, sizes))


def differences(old: dict, new: dict) -> tuple[list[Difference], list[Difference]]:
    """The calls whose answers differ, and those whose ``methods()`` differ, in the new cases."""
    answers, paragraphs = [], []
    for case, calls in new.items():
        before = old.get(case, {})
        for call in calls | before:
            if call not in before or call not in calls:
                side = "new" if call in calls else "old"
                answers.append(Difference(case, call, {"": [f"only the {side} record has it"]}))
                continue
            changed = dict(_changed(before[call], calls[call]))
            prose = {k: v for k, v in changed.items() if _is_prose(call, k, calls[call].get(k))}
            if rest := {k: v for k, v in changed.items() if k not in prose}:
                answers.append(Difference(case, call, rest))
            if prose:
                paragraphs.append(Difference(case, call, prose))
    return answers, paragraphs


def _is_prose(call: str, path: str, value: Any) -> bool:
    """A ``methods()`` that has begun to raise an error is more than a change of its text."""
    written = isinstance(value, str) and not re.match(r"\w+(Error|Exception): ", value)
    return written and (path or call).endswith(".methods()")


def _changed(old: dict[str, Any], new: dict[str, Any]) -> Iterator[tuple[str, list[str]]]:
    for path in sorted(old | new, key=lambda path: path != "error"):
        a, b = old.get(path), new.get(path)
        if isinstance(a, str) and isinstance(b, str):
            if a != b:
                yield path, _text_diff(a, b)
        elif not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.shape == b.shape):
            yield path, [f"- {_brief(a)}", f"+ {_brief(b)}"]
        elif a.tobytes() != b.tobytes() and (sizes := gaps(a, b)).max() > TOLERANCE:
            k = int(sizes.argmax())
            count = f"{np.sum(sizes > TOLERANCE)} of {a.size} differ"
            where = f"{_label(old, path, k)}: {float(a.flat[k])!r} -> {float(b.flat[k])!r}"
            yield path, [f"gap {sizes.max():.1e} at {where} ({count})"]


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"numbers of shape {value.shape}"
    return "nothing" if value is None else value.replace("\n", " | ")


def _label(answer: dict[str, Any], path: str, place: int) -> str:
    """The row's label in a Series or in a frame's column, and otherwise its position."""
    labels = answer.get(f"{path} labels") or answer.get(f"{path.rpartition('[')[0]} labels", "")
    try:
        return repr(ast.literal_eval(labels.partition(": ")[2])[place])
    except (SyntaxError, ValueError, IndexError):
        return f"position {place}"


def _text_diff(old: str, new: str) -> list[str]:
    """The lines that differ. A long line, such as a paragraph, is compared by its sentences."""
    sides = [
        [
            piece
            for line in text.split("\n")
            for piece in (re.split(r"(?<=[a-z)]\.) ", line) if len(line) > _WIDTH else [line])
        ]
        for text in (old, new)
    ]
    lines = []
    for kind, a, b, c, d in difflib.SequenceMatcher(None, *sides, autojunk=False).get_opcodes():
        if kind != "equal":
            gone, come = sides[0][a:b], sides[1][c:d]
            if len(gone) == len(come):
                for pair in zip(gone, come, strict=True):
                    lines += _from_first_change(*pair)
            else:
                lines += [f"- {line}" for line in gone] + [f"+ {line}" for line in come]
    return lines or ["the line breaks differ"]


def _from_first_change(old: str, new: str) -> list[str]:
    same = next((k for k, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), len(old))
    start = same - 40 if same > _WIDTH - 60 else 0
    return [
        f"{sign} {'...' if start else ''}{line[start:]}" for sign, line in (("-", old), ("+", new))
    ]


def report(found: list[Difference], most: int) -> Iterator[str]:
    """Up to ``most`` of the differences. A change that many calls share is shown once."""
    shared: dict[str, list[Difference]] = {}
    for difference in found:
        shared.setdefault(repr(list(difference.parts.values())), []).append(difference)
    turns: Counter[str] = Counter()
    ranked = []
    for same in shared.values():  # each case's first difference comes before any case's second
        turns[same[0].case] += 1
        ranked.append((turns[same[0].case], len(ranked), same))
    for *_, (first, *others) in sorted(ranked)[:most]:
        yield f"{first.case}: {first.call}" + (f"  (and {len(others)} alike)" if others else "")
        for path, lines in list(first.parts.items())[:_PARTS]:
            yield f"  {path.strip() or 'value'}"
            yield from (f"    {line[:_WIDTH]}" for line in lines[:_LINES])
        if len(first.parts) > _PARTS:
            yield f"  and {len(first.parts) - _PARTS} more parts"
    if len(shared) > most:
        yield f"{len(shared) - most} more differences are not shown."


def sentences(found: list[Difference]) -> Iterator[str]:
    """Every sentence that has gone or come, the most frequent first, with one case that has it."""
    places: dict[str, list[str]] = {}
    for difference in found:
        for lines in difference.parts.values():
            for line in lines:
                places.setdefault(line, []).append(difference.case)
    for line, cases in sorted(places.items(), key=lambda item: -len(item[1])):
        yield f"{line}  [{len(cases)} times, as in {cases[0]}]"
