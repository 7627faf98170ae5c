"""Keywords that several functions share, written once and shown by each."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented", bound=Callable[..., Any])

_MARK = "**keywords"  # the line of a Parameters section that the keywords replace


def spelt_out(keywords: type, **defaults: object) -> Callable[[Documented], Documented]:
    """List a TypedDict's keys in a function's or a class's signature and docstring.

    ``help`` and notebooks read those; static editors read the ``Unpack`` annotation. The
    entries come from the TypedDict's own Parameters section, and default to None.
    """

    def decorate(target: Documented) -> Documented:
        function: Any = vars(target)["__init__"] if isinstance(target, type) else target
        signature, named = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        shared = [
            inspect.Parameter(name, named, default=defaults.get(name))
            for name in keywords.__annotations__
        ]
        function.__signature__ = signature.replace(parameters=own + shared)
        if target.__doc__:  # python -OO has none
            entries = inspect.cleandoc(keywords.__doc__ or "").partition("----------\n")[2]
            target.__doc__ = inspect.cleandoc(target.__doc__).replace(_MARK, entries)
        return target

    return decorate
