"""Pickling what a formula refers to: the caller's functions and patsy's transforms."""

from __future__ import annotations

import importlib
import io
from typing import Any

from patsy.util import no_pickling


def _rebuild(kind: type, state: dict[str, Any]) -> Any:
    instance: Any = object.__new__(kind)
    vars(instance).update(state)
    return instance


def dumps(value: Any) -> bytes:
    """Pickle with cloudpickle, which joblib either depends on or includes."""
    try:
        cloudpickle = importlib.import_module("cloudpickle")
    except ImportError:
        cloudpickle = importlib.import_module("joblib.externals.cloudpickle")

    class Pickler(cloudpickle.CloudPickler):  # type: ignore[name-defined]
        def reducer_override(self, obj: Any) -> Any:
            # patsy's objects refuse pickling, though their state is plain attributes.
            if getattr(type(obj), "__getstate__", None) is no_pickling:
                return _rebuild, (type(obj), vars(obj))
            return super().reducer_override(obj)

    buffer = io.BytesIO()
    Pickler(buffer).dump(value)
    return buffer.getvalue()
