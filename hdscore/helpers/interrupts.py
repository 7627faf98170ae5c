"""Long calls of BLAS and LAPACK, which Python cannot interrupt, run beside the waiting caller."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from hdscore.helpers.arrays import Array

Result = TypeVar("Result")

_LONG = 1e10  # multiply-adds, which take about half a second


def interruptibly(work: Callable[[], Result], cost: float) -> Result:
    """Do ``work`` of so many multiply-adds. After Ctrl-C it finishes unseen."""
    if cost < _LONG or threading.current_thread() is not threading.main_thread():
        return work()
    outcomes: list[Future[Result]] = []
    thread = threading.Thread(target=lambda: outcomes.append(outcome_of(work)), daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)  # on Windows a wait without a limit is deaf to Ctrl-C
    return outcomes.pop().result()


def outcome_of(work: Callable[[], Result]) -> Future[Result]:
    """What ``work`` returns or raises, for another thread to take over."""
    outcome: Future[Result] = Future()
    try:
        outcome.set_result(work())
    except BaseException as error:
        outcome.set_exception(error)
    return outcome


def matmul(left: Any, right: Array) -> Array:
    """``left @ right``, where the left one may be sparse."""
    return interruptibly(lambda: left @ right, left.size * (right.size / max(len(right), 1)))
