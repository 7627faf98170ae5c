"""Compiling numerical loops with numba, and the small compiled functions that several share.

A kernel is a compiled function that Python can call. It is compiled on first use and kept in
numba's disk cache, which is here keyed on the whole package and is harmless when it is broken.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile

from hdscore.version import __version__

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise; infinities keep their meaning.
_FLAGS = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_SERIES = tuple(1 / math.factorial(k) for k in range(14))  # the Taylor coefficients of exp


def kernel(function: Function, **flags: Any) -> Function:
    """Compile on first use, with a disk cache wherever numba finds a writable folder."""
    njit: Any = numba.njit
    if (compiled := njit(**_FLAGS, **flags)(function)) is function:  # NUMBA_DISABLE_JIT is set
        return np.errstate(all="ignore")(function)  # as silent as compiled arithmetic
    with contextlib.suppress(RuntimeError, OSError):  # there is no such folder
        compiled._cache = KernelCache(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return compiled(*arguments)
        except SystemError as error:  # Ctrl-C came while numba was wrapping the result
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__ or cause.__context__
            raise cause if isinstance(cause, KeyboardInterrupt) else error from None

    vars(call)["_numba_type_"] = compiled._numba_type_  # for other kernels
    return cast(Function, call)


def inner(function: Function, **flags: Any) -> Function:
    """A part of kernels, which is cached within them. It has no entry from Python to compile."""
    njit: Any = numba.njit
    return njit(no_cpython_wrapper=True, **_FLAGS, **flags)(function)


def in_place_kernel(function: Function) -> Function:
    """A kernel that makes no array, and so need not count references to the views it takes."""
    return kernel(function, _nrt=False)


def in_place(function: Function) -> Function:
    """A part of kernels that makes no array."""
    return inner(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A part that is copied into its callers.

    A call would pass each field of its tuples, and the compiler would optimise the part twice.
    """
    return inner(function, _nrt=False, inline="always")


# The disk cache, and what happens during a compilation


class KernelCache(FunctionCache):
    """A disk cache that any change of the package makes stale.

    numba itself looks only at a kernel's file, and pip leaves the cache behind at an upgrade.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.stem = self._impl.filename_base
        self.versioned_stem = f"{self.stem}.{source_digest()[:12]}"
        self._cache_file = IndexDataCacheFile(self.cache_path, self.versioned_stem, source_digest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk, say: the next process compiles again
            super().save_overload(sig, data)
            for path in Path(self.cache_path).glob(f"{self.stem}.*.nb?"):
                if not path.name.startswith(self.versioned_stem):  # it is another version's
                    path.unlink()


@functools.cache
def source_digest() -> str:
    """A hash of the package's source. A kernel holds copies of parts and constants from afar."""
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class _Compilations(event.Listener):
    """Says once why the first call is slow, and pauses the garbage collector while ours compile.

    The compiler makes so many objects that the collector would take a tenth of its time. numba
    holds a lock during these events, and loading from the cache triggers none.
    """

    said = False
    pausing: Any = None  # the outermost of our kernels, if it found the collector running

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if not str(dispatcher.py_func.__module__).startswith("hdscore."):
            return
        if gc.isenabled():
            self.pausing = dispatcher
            gc.disable()
        if not self.said:
            self.said = True
            with contextlib.suppress(AttributeError, OSError, ValueError):  # it may be no file
                sys.stderr.write(
                    "hdscore: compiling numerical kernels, which takes some seconds. "
                    "Later runs load them from numba's cache.\n"
                )
                sys.stderr.flush()

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self.pausing:
            self.pausing = None
            gc.enable()


event.register("numba:compile", _Compilations())


# Compiled functions that several kernels share


@in_place
def add(total: Any, weight: float, values: Any) -> None:
    """Add a multiple of the first ``values`` to ``total``."""
    for i in range(len(total)):
        total[i] += weight * values[i]


@in_place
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
    r = x - twos * math.log(2)  # exp(x) is exp(r) times 2 to the power ``twos``
    c = _SERIES
    r2 = r * r  # Estrin's scheme, whose terms do not wait for each other
    r4 = r2 * r2
    low = c[0] + c[1] * r + (c[2] + c[3] * r) * r2 + (c[4] + c[5] * r + (c[6] + c[7] * r) * r2) * r4
    high = c[8] + c[9] * r + (c[10] + c[11] * r) * r2 + (c[12] + c[13] * r) * r4
    total = low + high * (r4 * r4)
    return total * np.int64((np.int64(twos) + 1023) << 52).view(np.float64)
