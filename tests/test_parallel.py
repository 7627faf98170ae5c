"""Threads, processes, a Dask cluster, progress and start-up."""

import copy
import functools
import io
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl

import hdscore
from hdscore.datasets import make_sparse
from hdscore.numerics import memory, parallel
from hdscore.projection import decorrelated, stepwise
from tests.support import assert_same


@pytest.fixture(scope="module")
def model():
    return hdscore.ols("y ~ .", make_sparse(100, 2500))


def test_workers_do_not_change_the_numbers(model):
    assert model.fit(n_jobs=1).tidy().equals(model.fit(n_jobs=2).tidy())


def test_blas_is_held_to_one_thread_and_then_restored(model):
    def threads(_=None):
        return {library.num_threads for library in parallel._blas().lib_controllers}

    if not threads():
        pytest.skip("this BLAS has no thread setting")
    with threadpoolctl.threadpool_limits(2, user_api="blas"):  # the tests run with one
        assert threads() == {2}
        inside = parallel.map_blocks(threads, [[0], [1]], n_jobs=2, progress=False, heavy=True)
        assert inside == [{1}, {1}] and threads() == {2}
        model.test("x1")
        assert threads() == {2}


class LimitOfEachThread:
    """Stands for MKL, or an OpenMP build of OpenBLAS. A new thread starts with four."""

    internal_api, filepath = "mkl", "mkl"

    def __init__(self):
        self.here = threading.local()

    @property
    def num_threads(self):
        return getattr(self.here, "count", 4)

    def set_num_threads(self, count):
        self.here.count = count


@pytest.fixture
def library(monkeypatch):
    controller = copy.copy(parallel._blas())
    controller.lib_controllers = [LimitOfEachThread()]
    monkeypatch.setattr(parallel, "_blas", lambda: controller)
    for name in ("_openmp_like", "_by_scope"):
        monkeypatch.setattr(parallel, name, functools.cache(getattr(parallel, name).__wrapped__))
    return controller.lib_controllers[0]


def test_a_limit_of_one_thread_reaches_workers_and_long_products(library):
    library.set_num_threads(3)
    count = lambda _=None: library.num_threads  # noqa: E731
    assert parallel.map_blocks(count, [[0], [1]], n_jobs=2, progress=False, heavy=True) == [1, 1]
    assert parallel.interruptibly(count, np.inf) == count() == parallel._blas_threads() == 3


def test_overlapping_fits_each_hold_and_restore_the_limit_of_their_thread(library):
    first, second = parallel.single_blas_thread(), parallel.single_blas_thread()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        assert parallel._blas_threads() == 4
        first.__exit__(None, None, None)
        assert library.num_threads == 4 and other.submit(lambda: library.num_threads).result() == 1
        other.submit(second.__exit__, None, None, None).result()
        assert other.submit(lambda: library.num_threads).result() == 4


def test_threaded_passes_over_the_data(model, monkeypatch):
    monkeypatch.setattr(parallel, "_LARGE_PASS", 0)
    monkeypatch.setattr(parallel, "_blas_threads", lambda: 2)
    monkeypatch.setattr(memory, "BLOCK_BYTES", 10**6)
    assert np.array_equal(hdscore.ols("y ~ .", make_sparse(100, 2500)).exog, model.exog)


@pytest.mark.thorough
def test_worker_processes(model):
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert_same(model.fit(), model.fit(n_jobs=1), rtol=1e-12)


def test_one_test_is_one_projection(model, monkeypatch):
    seen, call = [], stepwise.Stepwise.__call__
    monkeypatch.setattr(
        stepwise.Stepwise,
        "__call__",
        lambda job, block: seen.append((job, block)) or call(job, block),
    )
    model.test("x7", method="sparse")
    ((job, block),) = seen
    assert list(block) == [7] and job.search.gram is None and "single" not in vars(job)


def test_progress_is_quiet_in_logs_and_shown_on_request(model, capsys):
    model.fit()
    assert "target" not in capsys.readouterr().err
    model.fit(progress=True)
    assert "/2500" in capsys.readouterr().err


def test_a_terminal_is_watched(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})
    for stream, watched in ((terminal(), True), (io.StringIO(), False)):
        monkeypatch.setattr(sys, "stderr", stream)
        assert parallel._watched() is watched


def test_an_interrupt_leaves_the_remaining_blocks_undone():
    done = []

    def job(block):
        done.append(block)
        if len(done) == 3:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        parallel.map_blocks(job, [np.zeros(1)] * 500, n_jobs=2, progress=False, heavy=True)
    assert len(done) < 500


def test_results_and_errors_come_in_the_order_of_the_blocks():
    def spread(finish):
        second_is_done = threading.Event()

        def job(block):
            if block == [0]:
                assert second_is_done.wait(60)
            try:
                return finish(block[0])
            finally:
                second_is_done.set()

        return parallel.map_blocks(job, [[0], [1], [2]], n_jobs=2, progress=False, heavy=True)

    assert spread(str) == ["0", "1", "2"]
    with pytest.raises(KeyError, match="0"):
        spread({}.__getitem__)


@pytest.mark.parametrize("caller_fails", [True, False])
def test_a_failed_pass_raises_once_its_threads_have_ended(caller_fails, monkeypatch):
    monkeypatch.setattr(parallel, "_blas_threads", lambda: 2)
    both_began, threads = threading.Barrier(2, timeout=60), set()

    def work(piece):
        threads.add(threading.current_thread())
        both_began.wait()
        if (threading.current_thread() is threading.main_thread()) == caller_fails:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        parallel.in_threads(work, range(2), 10**9)
    assert [thread for thread in threads if thread.is_alive()] == [threading.main_thread()]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals")
def test_neither_a_fork_nor_abandoned_work_makes_a_process_hang():
    code = """
import os, signal, threading
from hdscore.numerics import parallel

def spread(job):
    return parallel.map_blocks(job, [[0], [1]], n_jobs=2, progress=False, heavy=True)

def endless(block):
    if block == [0]:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    threading.Event().wait()

spread(sum)
if not os.fork():
    signal.alarm(60)
    os._exit(spread(sum) != [0, 1])
print(os.wait()[1])
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    spread(endless)
except KeyboardInterrupt:
    print("interrupted")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["0", "interrupted"], done.stderr


def test_jobs_that_cannot_fit_are_refused(model, monkeypatch):
    results = model.fit()
    monkeypatch.setattr(memory, "total_bytes", lambda: 10**8)
    with pytest.raises(hdscore.TooLargeError, match="2,500 coefficients needs about .* GB"):
        results.cov_params()


def test_a_first_compilation_speaks_and_needs_no_writable_folder(tmp_path):
    # numba finds no cache folder for code without a file, as for a read-only install and home.
    code = (
        "from hdscore.numerics.compiled import kernel\n"
        "def add(a): return a + 1\n"
        "add.__module__ = 'hdscore.example'\n"
        "print(kernel(add)(1))"
    )
    done = subprocess.run([sys.executable, "-"], input=code, capture_output=True, text=True)
    assert done.stdout.strip() == "2" and "compiling" in done.stderr


def test_a_small_test_imports_nothing_heavy():
    code = (
        "import sys, hdscore;"
        "print(hdscore.ols('y ~ .', hdscore.datasets.make_sparse(30, 40)).test('x1').pvalue < 2);"
        "print([m for m in ('statsmodels', 'scipy.stats', 'scipy.optimize', 'matplotlib')"
        " if m in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["True", "[]"]


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed", reason="dask is an optional extra")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as connection,
    ):
        yield connection


@pytest.mark.thorough
def test_dask_cluster(model, client, monkeypatch):
    monkeypatch.setattr(decorrelated, "_BLOCK", 50)
    local = model.fit(n_jobs=1)
    # Otherwise one worker may finish every block while the other is still loading the package.
    client.run(lambda: len(hdscore.ols("y ~ .", make_sparse(60, 200)).fit().pvalues))
    with joblib.parallel_config(backend="dask"):
        assert_same(model.fit(), local, rtol=1e-12)
    counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(counts.values()) > 1 and sum(counts.values()) >= 50
    assert os.getpid() not in client.run(os.getpid).values()
    # The design is a task's result on one worker, and reaches the other in one transfer.
    transfers = client.run(
        lambda dask_worker: sum(
            "_load" in str(t["keys"]) for t in dask_worker.transfer_incoming_log
        )
    )
    assert sum(transfers.values()) == 1


@pytest.mark.thorough
def test_dask_worker_closed_midway(model, client, monkeypatch):
    monkeypatch.setattr(decorrelated, "_BLOCK", 10)
    local, collect, closed = model.fit(n_jobs=1), parallel._collect, threading.Event()

    def closing(results):
        for count, result in enumerate(results):
            if count == 5:
                holders = [w for key, w in client.who_has().items() if "_load" in str(key)][0]
                client.sync(client.scheduler.remove_worker, address=holders[0], stimulus_id="test")
                closed.set()
            yield result

    monkeypatch.setattr(
        parallel, "_collect", lambda results, *rest: collect(closing(results), *rest)
    )
    with joblib.parallel_config(backend="dask"):
        assert_same(model.fit(), local, rtol=1e-12)
    assert closed.is_set()


@pytest.mark.thorough
def test_one_dask_worker_and_a_family_from_a_script(monkeypatch):
    distributed = pytest.importorskip("distributed", reason="dask is an optional extra")
    names = {"__name__": "__main__", "hdscore": hdscore}
    exec("class Own(hdscore.families.Sandwich): name = 'own'", names)
    model = hdscore.glm("y ~ .", make_sparse(60, 80), names["Own"])
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.Client(n_workers=1, **options), joblib.parallel_config(backend="dask"):
        results = model.fit()
    assert_same(results, model.fit(), rtol=1e-12)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend(model):
    local = model.fit(n_jobs=1)
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        assert_same(model.fit(), local, rtol=1e-12)


def test_a_configured_single_job_is_obeyed(monkeypatch):
    monkeypatch.setattr(parallel, "_blas_threads", lambda: 2)

    def threads():
        blocks = [np.zeros(1)] * 4
        return set(
            parallel.map_blocks(
                lambda _: threading.get_ident(), blocks, n_jobs=None, progress=False, heavy=True
            )
        )

    assert threading.get_ident() not in threads()
    with joblib.parallel_config(n_jobs=1):
        assert threads() == {threading.get_ident()}


@pytest.mark.parametrize("progress", [None, True])
def test_a_stderr_that_only_writes(model, monkeypatch, progress):
    expected, lines = model.fit(), []
    monkeypatch.setattr(
        sys, "stderr", type("Logger", (), {"write": lambda self, k: lines.append(k)})()
    )
    assert_same(model.fit(progress=progress), expected)
    assert bool(lines) == bool(progress)
