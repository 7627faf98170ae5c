"""Caches, limits, threads and Ctrl-C, as the libraries and the system really behave."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core import event

import hdscore
from hdscore.datasets import make_sparse
from hdscore.design import expansion
from hdscore.numerics import compiled, memory, parallel

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def run(code, folder=None, **environment):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), "compiling" in done.stderr


@pytest.mark.slow
def test_the_cache_follows_the_whole_source_and_survives_damage(tmp_path):
    package, cache = tmp_path / "hdscore", tmp_path / "cache"
    shutil.copytree(Path(hdscore.__file__).parent, package, ignore=shutil.ignore_patterns("*.nb?"))
    (package / "far.py").write_text("VALUE = 1\n")
    (package / "near.py").write_text(
        "from hdscore.far import VALUE\nfrom hdscore.numerics.compiled import kernel\n"
        "@kernel\ndef value():\n    return VALUE\n"
    )

    def answer():
        code = "from hdscore.near import value; print(value())"
        return run(code, tmp_path, NUMBA_CACHE_DIR=str(cache), PYTHONPATH=str(tmp_path))

    assert answer() == ("1", True)
    (package / "far.py").write_text("VALUE = 22\n")
    assert answer() == ("22", True)
    for pattern in ("*.nbc", "*.nbi"):
        (path,) = cache.rglob(pattern)
        path.write_bytes(path.read_bytes()[:40])
        assert answer() == ("22", True)
    assert answer() == ("22", False)
    path.unlink()
    path.mkdir()  # so that the index can be neither read nor written
    assert answer() == ("22", True)


@pytest.mark.thorough
def test_without_the_compiler_the_numbers_are_the_same():
    fit = "hdscore.ols('y ~ .', hdscore.datasets.make_sparse(30, 600)).fit().tvalues.abs().sum()"
    interpreted, compiling = run(f"import hdscore; print({fit})", NUMBA_DISABLE_JIT="1")
    assert not compiling and float(interpreted) == pytest.approx(eval(fit), rel=1e-9)


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_pauses_the_collector_and_leaves_it_as_it_was(collecting):
    def ours(source):
        scope = {"__name__": "hdscore.made_up", "add": compiled.add}
        exec(f"def made(x): {source}", scope)
        return numba.njit(scope["made"])

    class Watch(event.Listener):
        def on_start(self, _):
            seen.append(gc.isenabled())

        on_end = on_start

    seen = []
    (gc.enable if collecting else gc.disable)()
    try:
        with event.install_listener("numba:run_pass", Watch()):
            ours("add(x, 1.0, x)")(np.ones(2, np.float32))  # one compilation inside another
        assert seen and not any(seen) and gc.isenabled() == collecting
        with pytest.raises(numba.TypingError):
            ours("return x.absent")(1.0)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def test_a_summary_does_not_import_what_it_does_not_use():
    summary = "str(hdscore.ols('y ~ .', hdscore.datasets.make_sparse()).fit().summary())"
    assert run(f"import sys, hdscore; {summary}; print('scipy.stats' in sys.modules)")[0] == "False"


def blas_threads():
    return {library.num_threads for library in parallel._blas().lib_controllers}


@pytest.mark.skipif(not blas_threads(), reason="threadpoolctl does not know this BLAS")
def test_overlapping_fits_give_back_the_threads_and_their_control():
    code = """
import threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from hdscore.numerics import parallel

def count():
    return max(library.num_threads for library in parallel._blas().lib_controllers)

def limited():
    with threadpoolctl.threadpool_limits(3):
        return count()

first, second = parallel.single_blas_thread(), parallel.single_blas_thread()
with ThreadPoolExecutor(1) as other:
    before = count()
    first.__enter__()
    other.submit(second.__enter__).result()
    first.__exit__(None, None, None)
    during = other.submit(count).result()
    other.submit(second.__exit__, None, None, None).result()
    after = count()
    with parallel.single_blas_thread():
        pass
    print(during, after == before, other.submit(limited).result(), limited())
"""
    assert run(code, OPENBLAS_NUM_THREADS="2", OMP_NUM_THREADS="2")[0] == "1 True 3 3"


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/slurm/job_1/step_0", "slurm/job_1/memory.max"),
        ("5:cpu:/a\n4:memory:/slurm/job_1/step_0", "memory/slurm/job_1/memory.limit_in_bytes"),
        ("4:memory:/docker/unseen", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_memory_guard_reads_every_control_group(membership, file, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("max\n")
    assert memory.total_bytes() > 10**8
    (tmp_path / file).write_text("100000000\n")
    assert memory.total_bytes() == 10**8


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce it")
def test_the_memory_guard_knows_ulimit():
    code = (
        "import resource, psutil; from hdscore.numerics import memory; "
        "limit = psutil.Process().memory_info().vms + 10**9; "
        "resource.setrlimit(resource.RLIMIT_AS, (limit, limit)); print(memory.total_bytes())"
    )
    assert int(run(code)[0]) == pytest.approx(10**9, rel=0.1)


@pytest.mark.parametrize(
    "right",
    [
        "*".join(f"x{k}" for k in range(1, 31)),
        "(.)^2",
        "(.):(.)",
        "(" + "*".join(f"x{k}" for k in range(1, 21)) + ")*(x21*x22*x23*x24)",
    ],
)
def test_too_many_terms_are_refused_before_any_is_built(right, monkeypatch):
    monkeypatch.setattr(memory, "total_bytes", lambda: 10**12)
    monkeypatch.setattr(expansion.Expander, "_expand", None)
    with pytest.raises(hdscore.TooLargeError, match="limit of 5,000,000.*Interact fewer"):
        hdscore.ols(f"y ~ {right}", make_sparse(10, 4000))


TREES = st.recursive(
    st.sampled_from(["x1", "x2", "x3", "x4", "x5", "."]),
    lambda tree: (
        st.builds("({}{}{})".format, tree, st.sampled_from("+*:/"), tree)
        | st.builds("({})^{}".format, tree, st.integers(1, 3))
    ),
    max_leaves=6,
)


@settings(max_examples=60)
@given(TREES)
def test_the_count_of_terms_is_never_too_small_nor_beyond_all_sets(right):
    data, counts = make_sparse(8, 5), []
    with pytest.MonkeyPatch.context() as patch:
        count = expansion.Expander._count
        patch.setattr(
            expansion.Expander, "_count", lambda *args: counts.append(count(*args)) or counts[-1]
        )
        built = len(hdscore.ols(f"y ~ {right}", data).exog_names) - 1
    assert built <= counts[-1].terms <= 2**5 - 1


def test_a_formula_at_the_limit_is_built(monkeypatch):
    monkeypatch.setattr(expansion, "MOST_TERMS", 55)
    assert len(hdscore.ols("y ~ (.)^2", make_sparse(20, 10)).exog_names) == 56
    with pytest.raises(hdscore.TooLargeError, match=r"'\(\.\)\^2' into 66 terms"):
        hdscore.ols("y ~ (.)^2", make_sparse(20, 11))


@pytest.mark.parametrize(
    "call",
    [
        lambda results: results.calibration(100_001),
        lambda results: results.model.test("x*", n_boot=10**7 + 1),
        lambda results: results.test("x*", n_boot=10**12),
        lambda results: results.conf_int(simultaneous=True, n_boot=10**12),
        lambda results: results.adjusted_pvalues("romano-wolf", n_boot=10**12),
    ],
)
def test_draws_have_a_limit(call):
    with pytest.raises(hdscore.OptionError, match="passes the limit of"):
        call(hdscore.ols("y ~ .", make_sparse(30, 5)).fit())


@POSIX
def test_ctrl_c_does_not_wait_for_a_long_call():
    release, ended = threading.Event(), []

    def work():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        ended.append(release.wait(60))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            parallel.interruptibly(work, np.inf)
        assert not ended
    finally:
        release.set()
        signal.signal(signal.SIGINT, previous)
    assert parallel.interruptibly(lambda: 3, np.inf) == 3
    with pytest.raises(ZeroDivisionError):
        parallel.interruptibly(lambda: 1 / 0, np.inf)


def _slow_array(count):
    total = 0.0
    for k in range(count):
        total += np.sin(k)
    return np.full(1, total), np.zeros(2)


@POSIX
def test_an_interrupt_inside_a_kernel_is_a_keyboard_interrupt():
    slow = compiled.kernel(_slow_array)
    slow(1)
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
        with pytest.raises(KeyboardInterrupt):
            while True:
                slow(20_000_000)
    finally:
        signal.signal(signal.SIGVTALRM, previous)
