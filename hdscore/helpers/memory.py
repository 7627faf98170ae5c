"""Memory budgets: the size of a block of work, and the refusal of jobs that cannot fit."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from hdscore.exceptions import TooLargeError

BLOCK_BYTES = 32 * 2**20


def total_bytes() -> int:
    """The memory of the machine, or of its container if that is less."""
    import psutil

    total = psutil.virtual_memory().total
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require(nbytes: float, what: str, remedy: str) -> None:
    """Refuse a job before it allocates, if it needs more than the machine can give."""
    if nbytes > BLOCK_BYTES and nbytes > 0.8 * (total := total_bytes()):
        raise TooLargeError(
            f"{what} needs about {nbytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )


def blocks(count: int, floats_each: int, most: int | None = None) -> Iterator[slice]:
    """Cut ``count`` items of ``floats_each`` numbers into slices that fit the block budget."""
    size = max(1, min(BLOCK_BYTES // (8 * max(floats_each, 1)), most or count))
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))
