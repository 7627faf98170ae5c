"""Checks of the arguments that users pass, each with an error that gives the remedy.

Most checks take the argument's name and its value, and return the value in a plain type. The file
ends with :func:`spelt_out`, which documents the keywords that several functions share.
"""

from __future__ import annotations

import difflib
import inspect
import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, Literal, TypeVar, get_args

import numpy as np

from hdscore.exceptions import OptionError

Alternative = Literal["two-sided", "greater", "less"]
Statistic = Literal["auto", "chi2", "max", "sum"]
Documented = TypeVar("Documented", bound=Callable[..., Any])

_DRAWS = {"n_boot": (19, 10_000_000), "draws": (2, 100_000)}  # the least and the most
_SIDES = {"larger": "greater", "smaller": "less", "two.sided": "two-sided"}  # other spellings
_MARK = "**keywords"  # the line of a Parameters section that the keywords replace


def choose(name: str, value: Any, allowed: Sequence[str]) -> Any:
    """The allowed spelling of ``value``, or an error that lists the choices."""
    for choice in allowed:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise OptionError(f"{name}={value!r} is not known. Use one of {', '.join(map(repr, allowed))}.")


def choose_alternative(value: Any) -> Alternative:
    """An alternative hypothesis, also in statsmodels' and R's spellings."""
    spelt = _SIDES.get(value, value) if isinstance(value, str) else value
    return choose("alternative", spelt, get_args(Alternative))


def check_probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    if not (is_number(value) and 0 < value < 1):
        raise OptionError(f"{name}={value!r} is not valid. Pass a number between 0 and 1.")
    return float(value)


def check_whole(name: str, value: Any, least: int) -> int:
    """A whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name}={value!r} is not valid. Pass a whole number, at least {least}.")
    return int(value)


def check_draws(name: str, value: Any) -> int:
    """The ``n_boot`` of a bootstrap, or the ``draws`` of a calibration."""
    least, most = _DRAWS[name]
    if (count := check_whole(name, value, least)) > most:
        raise OptionError(f"{name}={count:,} passes the limit of {most:,}. Pass fewer.")
    return count


def check_jobs(value: Any) -> int:
    """A number of workers as joblib takes it."""
    if not isinstance(value, Integral) or value == 0:
        raise OptionError(f"n_jobs={value!r} is not valid. Pass a number of workers, or -1.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name}={value!r} is not valid. Pass True or False.")
    return bool(value)


def check_keywords(given: Any, known: Sequence[str], where: str) -> None:
    """Refuse a keyword that ``where`` does not take, naming the closest one."""
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise OptionError(f"{where} has no option {name!r}. {hint}It takes {', '.join(known)}.")


def is_number(value: Any) -> bool:
    """Whether a value is a finite number, and no boolean."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def positions(cols: Any, names: Any) -> np.ndarray:
    """The places among the ``names`` of some positions or names."""
    wanted = cols if isinstance(cols, slice) else np.atleast_1d(cols)
    try:
        if not isinstance(wanted, slice) and wanted.dtype.kind in "OU":
            return np.array([names.get_loc(name) for name in wanted.tolist()], np.intp)
        return np.arange(len(names))[wanted]
    except (IndexError, KeyError):
        raise OptionError(
            f"cols={cols!r} is not valid. Pass positions or names of the {len(names):,} params."
        ) from None


def spelt_out(keywords: type, **defaults: object) -> Callable[[Documented], Documented]:
    """List a TypedDict's keys in a function's or a class's signature and docstring.

    ``help`` and notebooks read those; static editors read the ``Unpack`` annotation. The
    entries come from the TypedDict's own Parameters section, and default to None.
    """

    def decorate(target: Documented) -> Documented:
        function: Any = vars(target)["__init__"] if isinstance(target, type) else target
        signature = inspect.signature(function)
        explicit = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults.get(name))
            for name in keywords.__annotations__
        ]
        function.__signature__ = signature.replace(parameters=explicit + shared)
        if target.__doc__:  # python -OO has none
            entries = inspect.cleandoc(keywords.__doc__ or "").partition("----------\n")[2]
            target.__doc__ = inspect.cleandoc(target.__doc__).replace(_MARK, entries)
        return target

    return decorate
