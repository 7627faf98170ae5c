"""Compilation of the numba kernels, and the small ones that several share."""

from __future__ import annotations

import contextlib
import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise; infinities keep their meaning.
_FLAGS = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


class _Notice(event.Listener):
    """Says once why the first call is slow. Loading from the cache does not trigger it."""

    said = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__
        if not self.said and str(module).startswith("hdscore."):
            self.said = True
            with contextlib.suppress(AttributeError, OSError, ValueError):  # it may be no file
                sys.stderr.write(
                    "hdscore: compiling numerical kernels, which takes a few seconds. "
                    "Later runs load them from numba's cache.\n"
                )
                sys.stderr.flush()

    def on_end(self, compilation: Any) -> None:
        """Nothing is said when a compilation ends."""


event.register("numba:compile", _Notice())


def kernel(function: Function) -> Function:
    """Compile on first use, with a disk cache wherever numba finds a writable folder."""
    njit: Any = numba.njit
    try:
        return njit(cache=True, **_FLAGS)(function)
    except RuntimeError:
        return njit(**_FLAGS)(function)


def inner(function: Function) -> Function:
    """A part of kernels, which is cached within them. It has no entry from Python to compile."""
    njit: Any = numba.njit
    return njit(no_cpython_wrapper=True, **_FLAGS)(function)


@inner
def add(total: Any, weight: float, values: Any) -> None:
    """Add a multiple of the first ``values`` to ``total``."""
    for i in range(len(total)):
        total[i] += weight * values[i]


@inner
def dot(left: Any, right: Any) -> float:
    """The inner product of ``left`` with the first entries of ``right``."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def exp(x: float) -> float:
    """exp(x) to rounding, for |x| up to 700. Unlike the library's, a loop of these vectorises."""
    x = min(max(x, -700.0), 700.0)
    twos = np.floor(x * (1 / math.log(2)) + 0.5)
    rest, total = x - twos * math.log(2), 0.0
    for term in _SERIES:
        total = total * rest + term
    return total * np.int64((np.int64(twos) + 1023) << 52).view(np.float64)
