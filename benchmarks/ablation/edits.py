"""Leaving a step out by exchanging its constant or its function, so the package needs no switches.

An edit finds its object when it is made, so a step that is out of date fails at import. It acts on
the names by which Python reaches that object. It cannot reach into a compiled kernel, a default
argument or a table of functions, so edit the function that calls the kernel or reads the value.
"""

from __future__ import annotations

import functools
import importlib
import pkgutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import hdscore
from hdscore import constants


class Edit(NamedTuple):
    """Each of the ``places``, a module or a class and a name in it, is to hold ``stand_in``."""

    places: list[tuple[Any, str]]
    stand_in: Any


def constant(name: str, value: Any) -> Edit:
    """Give a tuning constant another value."""
    if getattr(constants, name) == value:
        raise ValueError(f"{name} is {value} already, so the edit would leave nothing out.")
    return Edit([(constants, name)], value)


def replaced(original: Any, stand_in: Any) -> Edit:
    """Replace a function, a method or a property, in every module that imports it too."""
    if stand_in is original:  # as when a class no longer overrides the method of its base
        raise ValueError(f"{original!r} is its own stand-in, so the edit would leave nothing out.")
    places = [
        (owner, name)
        for owner in _owners()
        for name, value in vars(owner).items()
        if value is original
    ]
    if not places:
        raise LookupError(f"No module or class of hdscore holds {original!r}.")
    return Edit(places, stand_in)


def wrapped(original: Callable[..., Any], wrapper: Callable[..., Any]) -> Edit:
    """Replace a function or a method by a ``wrapper``, which gets it before its arguments."""
    return replaced(original, lambda *given, **named: wrapper(original, *given, **named))


def always(value: Any) -> Callable[..., Any]:
    """A stand-in that returns this value, whatever it is given."""
    return lambda *given, **named: value


@contextmanager
def applied(edits: Iterable[Edit]) -> Iterator[None]:
    """The package with these edits. They hold in this process only."""
    with ExitStack() as undo:
        for edit in edits:
            for owner, name in edit.places:
                undo.callback(setattr, owner, name, vars(owner)[name])
                setattr(owner, name, edit.stand_in)
        yield


def watching(edit: Edit, reached: Callable[[], Any]) -> list[Edit]:
    """Edits that change nothing, but call ``reached`` when the package uses what ``edit`` replaces.

    A constant cannot be watched, so it counts as used.
    """
    found = []
    for owner, name in edit.places:
        if owner is constants:
            reached()
        else:
            kind = _WatchedAttribute if isinstance(owner, type) else _WatchedFunction
            found.append(Edit([(owner, name)], kind(vars(owner)[name], reached)))
    return found


class _WatchedFunction(NamedTuple):
    original: Any
    reached: Callable[[], Any]

    def __call__(self, *given: Any, **named: Any) -> Any:
        self.reached()
        return self.original(*given, **named)


class _WatchedAttribute(_WatchedFunction):
    def __get__(self, instance: Any, owner: type) -> Any:
        self.reached()
        return self.original.__get__(instance, owner)


@functools.cache
def _owners() -> list[Any]:
    """The package's modules and classes. All are imported now, or one could keep a stand-in."""
    names = [found.name for found in pkgutil.walk_packages(hdscore.__path__, "hdscore.")]
    modules = [hdscore, *map(importlib.import_module, names)]
    classes = [
        value
        for module in modules
        for value in vars(module).values()
        if isinstance(value, type) and value.__module__ == module.__name__
    ]
    return modules + classes
