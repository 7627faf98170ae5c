"""Compilation of the numba kernels."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise; infinities keep their meaning.
_FLAGS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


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
