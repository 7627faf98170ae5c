"""Leaving a step out by rewriting the function that takes it, so the package needs no switches."""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import NamedTuple


class Edit(NamedTuple):
    """In the function at ``place``, such as "tails.profile:Profile.at", ``old`` becomes ``new``."""

    place: str
    old: str
    new: str


@functools.cache
def function_at(place: str) -> FunctionType:
    """The function, method or property of that name."""
    module, name = place.split(":")
    found = functools.reduce(getattr, name.split("."), importlib.import_module(f"hdscore.{module}"))
    return getattr(found, "func", None) or getattr(found, "__func__", found)


@contextmanager
def applied(edits: Iterable[Edit]) -> Iterator[None]:
    """The package with these edits, of one function each."""
    changes = [(function_at(edit.place), _rewritten(edit)) for edit in edits]
    before = [(function, function.__code__) for function, _ in changes]
    try:
        for function, code in changes:
            function.__code__ = code
        yield
    finally:
        for function, code in before:
            function.__code__ = code


@functools.cache
def _rewritten(edit: Edit) -> CodeType:
    function = function_at(edit.place)
    own, whole = inspect.getsource(function), inspect.getsource(inspect.getmodule(function))
    if edit.old not in own:
        raise LookupError(f"{edit.place} does not hold {edit.old!r}. Bring the step up to date.")
    # The whole module is compiled, since a method's code refers to its class.
    text = whole.replace(own, own.replace(edit.old, edit.new))
    module = compile(text, function.__code__.co_filename, "exec")
    return next(code for code in _nested(module) if code.co_qualname == function.__qualname__)


def _nested(code: CodeType) -> Iterator[CodeType]:
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield inner
            yield from _nested(inner)
