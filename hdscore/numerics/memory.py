"""Memory budgets: the size of a block of work, and the refusal of jobs that cannot fit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hdscore.exceptions import TooLargeError

BLOCK_BYTES = 32 * 2**20
_USABLE_SHARE = 0.8  # of the memory: a job that needs more is refused
_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def blocks(count: int, floats_each: int, most: int | None = None) -> Iterator[slice]:
    """Cut ``count`` items of ``floats_each`` numbers into slices that fit the block budget."""
    size = max(1, min(BLOCK_BYTES // (8 * max(floats_each, 1)), most or count))
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def require(nbytes: float, what: str, remedy: str) -> None:
    """Refuse a job before it allocates, if it needs more than the machine can give."""
    if nbytes > BLOCK_BYTES and nbytes > _USABLE_SHARE * (total := total_bytes()):
        raise TooLargeError(
            f"{what} needs about {nbytes / 1e9:,.1f} GB of memory, and this process may use "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )


def total_bytes() -> int:
    """The memory of the machine, or what a container, a scheduler or ``ulimit`` leaves of it."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _limit_files():
        with suppress(OSError, ValueError):  # no such group, or "max"
            limits.append(int(path.read_text()))
    with suppress(ImportError):  # Windows has no such limits
        import resource

        used = psutil.Process().memory_info()
        taken = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", 0)}
        for kind, size in taken.items():
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(limit - size, 0))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """The files with the memory limits of this process's control groups and of their parents.

    Linux has two versions of control groups, and the paths of both are given.
    """
    groups = {"": "/", "memory": "/"}  # a container sees its own group as the root
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), path))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(groups[controller].lstrip("/"))
        yield from (_GROUPS / controller / folder / name for folder in (group, *group.parents))
