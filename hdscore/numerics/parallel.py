"""Work on several threads, on processes or on a Dask cluster, with a progress bar.

There are three ways in. :func:`map_blocks` spreads blocks of targets over the workers that the user
chose, :func:`in_threads` shares out the pieces of one pass over an array, and :func:`interruptibly`
runs a long call of BLAS or LAPACK, which Python cannot interrupt, beside the waiting caller. All
three take their threads from :class:`_Pool`.

BLAS has threads too. :func:`single_blas_thread` holds it to one while ours run, so that the two
kinds do not compete for the cores. Most builds have one limit for the whole process. MKL and the
OpenMP builds of OpenBLAS may instead have one for each thread, which a new thread does not inherit.
"""

from __future__ import annotations

import functools
import pickle
import queue
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from hdscore.numerics.arrays import Array

Item = TypeVar("Item")
Result = TypeVar("Result")

_LONG = 1e10  # multiply-adds, which take about half a second
_LARGE_PASS = 2**21  # numbers in a pass, above which it is worth starting threads
_SMALL = 4_000_000  # entries of a design on which BLAS threads cost more than they save
_LONGEST_WAIT = 0.1  # seconds; on Windows a wait without a limit is deaf to Ctrl-C

# How many callers hold BLAS to one thread, the number that it had before, and what restores that.
_lock = threading.Lock()
_limit: dict[str, Any] = {"holders": 0}
_here = threading.local()  # ``before`` has the limits of this thread, while it holds them to one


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
    """Apply ``job`` to each block of targets, and return the results in order.

    Every block runs on one BLAS thread, so the numbers do not depend on ``n_jobs``. Work that is
    not ``heavy`` stays in this thread unless the user chose a backend. ``unit`` is tqdm's argument,
    the word for what the progress bar counts.
    """
    backend = joblib.parallel.get_active_backend(prefer=prefer)[0]
    client = _dask_client()
    threaded = isinstance(backend, joblib.parallel.ThreadingBackend)
    on_this_machine = threaded or (prefer == "processes" and client is None)
    n_jobs = n_jobs or _configured_jobs() or (_blas_threads() if on_this_machine else -1)
    with single_blas_thread():
        if client is not None:
            return _collect(_on_cluster(client, job, blocks), blocks, progress, unit)
        if n_jobs == 1 or len(blocks) == 1 or (threaded and not heavy):
            return _collect(map(job, blocks), blocks, progress, unit)
        if threaded:  # joblib would look for finished blocks only every 10 ms
            with _Pool(job, blocks).running(backend.effective_n_jobs(n_jobs)) as pool:
                return _collect(pool.results(), blocks, progress, unit)
        lazy = "generator" if backend.supports_return_generator else "list"
        dispatch = joblib.Parallel(n_jobs, prefer=prefer, batch_size=1, return_as=lazy)
        results = dispatch(joblib.delayed(_run)(job, block) for block in blocks)
        return _collect(results, blocks, progress, unit)


def in_threads(work: Callable[[Item], object], items: Iterable[Item], floats: int) -> None:
    """Do the independent pieces of a pass over ``floats`` numbers.

    A large pass gets as many threads as BLAS is allowed, and the caller's is one of them. The
    pieces write into the caller's arrays, so those that were begun end before an error is raised.
    """
    threads = _blas_threads() if floats > _LARGE_PASS and _configured_jobs() != 1 else 1
    if threads == 1:
        for item in items:
            work(item)
        return
    with _Pool(work, items).running(threads - 1) as pool:
        pool.take_part()
    list(pool.results())  # raises the error of a piece that failed


def interruptibly(work: Callable[[], Result], cost: float) -> Result:
    """Do ``work``, which takes ``cost`` multiply-adds. After Ctrl-C it finishes unseen."""
    if cost < _LONG or threading.current_thread() is not threading.main_thread():
        return work()
    with _Pool(lambda call: call(), [work]).running(1) as pool:
        return next(pool.results())


def matmul(left: Any, right: Array) -> Array:
    """``left @ right``, where the left one may be sparse."""
    return interruptibly(lambda: left @ right, left.size * (right.size / max(len(right), 1)))


class _Pool(Generic[Item, Result]):
    """Threads that take the ``items`` in order, and apply ``work`` to each.

    A pool serves one call, so a forked process inherits no idle threads that it would wait for.
    The threads are daemons, since the interpreter would otherwise wait at its exit for work that
    Ctrl-C has abandoned, as it does for the standard library's ``ThreadPoolExecutor``.
    """

    def __init__(self, work: Callable[[Item], Result], items: Iterable[Item]) -> None:
        self._work = work
        self._waiting = deque(enumerate(items))
        self._count = len(self._waiting)
        # An entry holds an item's position, its result, and the error that it raised, if any.
        self._finished: queue.SimpleQueue[tuple[int, Any, BaseException | None]]
        self._finished = queue.SimpleQueue()

    @contextmanager
    def running(self, threads: int) -> Iterator[_Pool[Item, Result]]:
        """Start the threads, and wait for them at the end of the ``with`` block.

        If an error or Ctrl-C ends the block, no further item is begun and nothing is waited for.
        """
        limits = [(library, library.num_threads) for library in _openmp_like()]

        def work() -> None:
            for library, count in limits:
                library.set_num_threads(count)
            self.take_part()

        workers = [
            threading.Thread(target=work, name="hdscore", daemon=True)
            for _ in range(min(threads, self._count))
        ]
        try:
            for worker in workers:
                worker.start()
            yield self
            for worker in workers:
                while worker.is_alive():
                    worker.join(_LONGEST_WAIT)
        finally:
            self._waiting.clear()

    def take_part(self) -> None:
        """Work on items in the calling thread, until none is left or one has failed."""
        while True:
            try:
                position, item = self._waiting.popleft()
            except IndexError:
                return
            try:
                result = self._work(item)
            except BaseException as error:
                self._waiting.clear()
                self._finished.put((position, None, error))
            else:
                self._finished.put((position, result, None))

    def results(self) -> Iterator[Result]:
        """The results in the order of the items. The first item that failed raises its error."""
        arrived: dict[int, tuple[Result, BaseException | None]] = {}
        for wanted in range(self._count):
            while wanted not in arrived:
                with suppress(queue.Empty):
                    position, result, error = self._finished.get(timeout=_LONGEST_WAIT)
                    arrived[position] = result, error
            result, error = arrived.pop(wanted)
            if error is not None:
                raise error
            yield result


# The threads of BLAS


@contextmanager
def single_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread, in the calling thread and in the workers that it starts."""
    if not wanted:
        yield
        return
    with _one_in_the_process(), _one_in_this_thread():
        yield


@contextmanager
def _one_in_the_process() -> Iterator[None]:
    """The limit for libraries whose threads share one. The last holder lifts it."""
    with _lock:
        shared = _by_scope()[0]
        if not _limit["holders"]:
            _limit["threads"] = _counts(shared)
            _limit["limiter"] = shared.limit(limits=1)
            # threadpoolctl ignores other threads until this one leaves a with block, and the last
            # holder may be another.
            with shared.limit(limits=None):
                pass
        _limit["holders"] += 1
    try:
        yield
    finally:
        with _lock:
            _limit["holders"] -= 1
            # Any other number than 1 is a limit that the user has set since.
            if not _limit["holders"] and 1 in _counts(shared):
                with _limit["limiter"]:  # leaving it restores the limits
                    pass


@contextmanager
def _one_in_this_thread() -> Iterator[None]:
    """The limit for libraries that have one for each thread."""
    separate = _by_scope()[1]
    if hasattr(_here, "before"):
        yield
        return
    _here.before = _counts(separate)
    try:
        for library in separate.lib_controllers:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in zip(separate.lib_controllers, _here.before, strict=True):
            library.set_num_threads(count)
        del _here.before


def blas_threads_for(entries: int) -> AbstractContextManager[None]:
    """One BLAS thread for a small design. More would spin after each call, and starve ours."""
    return single_blas_thread(entries <= _SMALL)


def _blas_threads() -> int:
    """The threads that the user allows BLAS, which is also our default."""
    with _lock:
        shared, separate = _by_scope()
        counts = _limit["threads"] if _limit["holders"] else _counts(shared)
    counts = counts + (_here.before if hasattr(_here, "before") else _counts(separate))
    return min(counts) if counts else joblib.cpu_count()


def _counts(libraries: ThreadpoolController) -> list[int]:
    return [library.num_threads for library in libraries.lib_controllers]


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _openmp_like() -> list[Any]:
    """The libraries whose limit may hold for one thread alone."""
    return [
        library
        for library in _blas().lib_controllers
        if library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"
    ]


@functools.cache
def _by_scope() -> tuple[ThreadpoolController, ThreadpoolController]:
    """The libraries with one limit for the process, and those with one for each thread."""
    separate = [library.filepath for library in _openmp_like() if _limits_one_thread(library)]
    shared = [k.filepath for k in _blas().lib_controllers if k.filepath not in separate]
    return _blas().select(filepath=shared), _blas().select(filepath=separate)


def _limits_one_thread(library: Any) -> bool:
    """Whether another thread's limit leaves ours alone. Versions and systems differ in that."""
    before = library.num_threads
    other = threading.Thread(target=library.set_num_threads, args=[2 if before == 1 else 1])
    other.start()
    other.join()
    after = library.num_threads
    library.set_num_threads(before)
    return bool(after == before)


# joblib's backends, and Dask


def _configured_jobs() -> int | None:
    """What ``joblib.parallel_config`` was given. With a preference, the default would be 1."""
    return joblib.parallel.get_active_backend()[1]


def _dask_client() -> Any:
    return getattr(joblib.parallel.get_active_backend()[0], "client", None)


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
    """One block in another process, whose BLAS the caller's limit does not reach."""
    with single_blas_thread():
        return job(block)


# Progress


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
    """Wait for each block's result, and advance the progress bar by the block's length."""
    done = []
    wanted = progress if len(blocks) > 1 else bool(progress)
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
