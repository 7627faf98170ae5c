"""Long calls of BLAS and LAPACK, which Python cannot interrupt, run beside the waiting caller."""

from __future__ import annotations

import functools
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from multiprocessing.pool import ThreadPool
from typing import Any, Literal, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from hdscore.numerics.arrays import Array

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


# Blocks of work through joblib, with a progress bar and without oversubscribing BLAS.

Item = TypeVar("Item")

_LARGE_PASS = 2**21
_SMALL = 4_000_000  # entries of a design on which BLAS threads cost more than they save

_lock = threading.Lock()
_limit: dict[str, Any] = {"holders": 0}


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread. The limit is process-wide, so the last holder lifts it."""
    if not wanted:
        yield
        return
    with _lock:
        if not _limit["holders"]:
            _limit["threads"] = _blas_threads()
            _limit["limiter"] = _blas().limit(limits=1)
            # threadpoolctl ignores other threads until this one leaves a with block, and the last
            # holder may be another.
            with _blas().limit(limits=None):
                pass
        _limit["holders"] += 1
    try:
        yield
    finally:
        with _lock:
            _limit["holders"] -= 1
            # Any other number than 1 is a limit that the user has set since.
            if not _limit["holders"] and _blas_threads() == 1:
                with _limit["limiter"]:  # leaving it restores the limits
                    pass


def blas_threads_for(entries: int) -> AbstractContextManager[None]:
    """One BLAS thread for a small design. More would spin after each call, and starve ours."""
    return single_blas_thread(entries <= _SMALL)


def _blas_threads() -> int:
    """The threads that the user allows BLAS, which is also our default."""
    if _limit["holders"]:
        return _limit["threads"]
    counts = [library.num_threads for library in _blas().lib_controllers]
    return min(counts) if counts else joblib.cpu_count()


def in_threads(work: Callable[[Item], object], items: Iterable[Item], floats: int) -> None:
    """Do independent pieces of a pass over ``floats`` numbers, on BLAS's threads if it is large."""
    threads = _blas_threads() if floats > _LARGE_PASS and _configured_jobs() != 1 else 1
    pieces = iter(items)
    lock = threading.Lock()

    def drain() -> None:
        while True:
            with lock:
                piece = next(pieces, None)
            if piece is None:
                return
            work(piece)

    if threads == 1:
        drain()
        return
    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(drain) for _ in range(threads - 1)]
        try:
            drain()
        finally:
            pieces = iter(())  # after Ctrl-C the helpers stop too
    for helper in helpers:
        helper.result()


def map_blocks(
    job: Callable[[Array], Result],
    blocks: Sequence[Array],
    *,
    n_jobs: int | None,
    progress: bool | None,
    heavy: bool,
    unit: str = "target",
    prefer: Literal["threads", "processes"] = "threads",
) -> list[Result]:
    """Apply ``job`` to each block of targets, in order.

    Every block runs on one BLAS thread, so the numbers do not depend on ``n_jobs``.
    Light work stays in this thread unless the user chose a backend.
    """
    backend = joblib.parallel.get_active_backend(prefer=prefer)[0]
    client = _dask_client()
    local = isinstance(backend, joblib.parallel.ThreadingBackend)
    ours = local or (prefer == "processes" and client is None)
    n_jobs = n_jobs or _configured_jobs() or (_blas_threads() if ours else -1)
    with single_blas_thread():
        if client is not None:
            return _collect(_on_cluster(client, job, blocks), blocks, progress, unit)
        if n_jobs == 1 or len(blocks) == 1 or (local and not heavy):
            return _collect(map(job, blocks), blocks, progress, unit)
        if local:  # joblib would look for finished blocks only every 10 ms
            with ThreadPool(backend.effective_n_jobs(n_jobs)) as threads:
                outcomes = threads.imap(lambda own: outcome_of(lambda: job(own)), blocks)
                return _collect((own.result() for own in outcomes), blocks, progress, unit)
        lazy = "generator" if backend.supports_return_generator else "list"
        pool = joblib.Parallel(n_jobs, prefer=prefer, batch_size=1, return_as=lazy)
        return _collect(pool(joblib.delayed(_run)(job, b) for b in blocks), blocks, progress, unit)


def _dask_client() -> Any:
    return getattr(joblib.parallel.get_active_backend()[0], "client", None)


def _configured_jobs() -> int | None:
    """What ``joblib.parallel_config`` was given. With a preference, the default would be 1."""
    return joblib.parallel.get_active_backend()[1]


@dataclass(frozen=True)
class Workers:
    """The user's wishes for :func:`map_blocks`."""

    n_jobs: int | None = None
    progress: bool | None = None

    @property
    def on_cluster(self) -> bool:
        """Whether the blocks go to Dask, and so work before them does not share its machines."""
        return _dask_client() is not None

    def map(
        self, job: Callable[[Array], Result], blocks: Sequence[Array], heavy: bool
    ) -> list[Result]:
        """Apply ``job`` to each block, in order."""
        return map_blocks(job, blocks, n_jobs=self.n_jobs, progress=self.progress, heavy=heavy)


def _on_cluster(
    client: Any, job: Callable[[Array], Result], blocks: Sequence[Array]
) -> Iterator[Result]:
    """The blocks' results from Dask, in order.

    The job is the result of a task. It then reaches each worker once and, unlike scattered data,
    is rebuilt if a worker is lost. cloudpickle takes along the classes of a script or a notebook.
    """
    import cloudpickle

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_load, cloudpickle.dumps(job), pure=False)
    futures = client.map(_run, [shared] * len(blocks), blocks, pure=False)
    try:
        for future in futures:
            yield future.result()
    finally:
        client.cancel(futures)


def _load(payload: bytes) -> Any:
    return pickle.loads(payload)


def _run(job: Callable[[Array], Result], block: Array) -> Result:
    with single_blas_thread():
        return job(block)


@contextmanager
def progress_bar(total: int, unit: str, wanted: bool | None) -> Iterator[Callable[[int], object]]:
    """A function that advances a bar. Unless told, it shows after 2 s, and only if watched."""
    if not (wanted or (wanted is None and _watched())):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc="hdscore", unit=unit, delay=0 if wanted else 2, leave=False) as bar:
        yield bar.update


def _collect(
    results: Iterable[Result], blocks: Sequence[Array], progress: bool | None, unit: str
) -> list[Result]:
    done, wanted = [], progress if len(blocks) > 1 else bool(progress)
    with progress_bar(sum(map(len, blocks)), unit, wanted) as advance:
        for result, block in zip(results, blocks, strict=True):
            done.append(result)
            advance(len(block))
    return done


def _watched() -> bool:
    """Whether a person sees standard error: a terminal or a notebook, not a log."""
    try:
        return type(sys.stderr).__module__.startswith("ipykernel") or bool(sys.stderr.isatty())
    except (AttributeError, OSError, ValueError):  # none, a logger's stand-in, or a closed file
        return False
