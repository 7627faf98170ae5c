"""numba's disk cache, keyed on the whole package, and harmless when it is broken."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

from hdscore.version import __version__


@functools.cache
def source_digest() -> str:
    """A hash of the package's source. A kernel holds copies of parts and constants from afar."""
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class KernelCache(FunctionCache):
    """numba itself looks only at a kernel's own file, and pip leaves its cache behind."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.stem = self._impl.filename_base
        self.own = f"{self.stem}.{source_digest()[:12]}"
        self._cache_file = IndexDataCacheFile(self.cache_path, self.own, source_digest())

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
                if not path.name.startswith(self.own):  # it is another version's
                    path.unlink()
