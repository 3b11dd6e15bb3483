"""Forks, threads, interrupts and checkpoints."""

import ctypes.util
import os
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import vmlmm
from vmlmm import MLMM, InputError, simulate
from vmlmm._kernels import host, threads
from vmlmm._search import checkpoint
from vmlmm._utils import environment

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
parallel = pytest.mark.skipif(threads.thread_count(None) < 2, reason="needs OpenMP and two cores")


def python(code, **variables):
    clean = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, env=clean | variables, capture_output=True, text=True, timeout=120)


@posix
def test_a_forked_child_fits_as_its_threaded_parent_did():
    run = python("""
        import multiprocessing, vmlmm
        data = vmlmm.simulate.paper_study(n_units=5000, random_state=0).data
        def fit(_=None):
            return vmlmm.MLMM(n_threads=2, random_state=0).fit(data).log_evidence_
        parent = fit()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(fit, range(2)) == [parent, parent])
    """)
    assert run.stdout == "True\n", run.stderr


def test_fits_in_several_threads_are_independent():
    def fit(seed):
        data = simulate.paper_study(n_units=1500, missing=0.02, random_state=seed).data
        return MLMM(random_state=seed).fit(data).responsibilities_

    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(fit, range(4))), [fit(seed) for seed in range(4)])
    assert threadpoolctl.threadpool_info() == before


def test_a_fit_neither_keeps_blas_nor_depends_on_who_has_it():
    def limits():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    def limited():
        with threadpoolctl.threadpool_limits(3, "blas"):
            return limits()

    def held():
        with threads.single_threaded_blas():
            return limits()

    if not limits():
        pytest.skip("this BLAS has no threads to limit")
    with ThreadPoolExecutor(1) as pool:
        held()
        assert pool.submit(limited).result() == {3}
        with threadpoolctl.threadpool_limits(2, "blas"):
            assert (pool.submit(held).result(), limits()) == ({1}, {2})


@parallel
def test_a_child_that_first_imports_after_a_fork_leaves_its_parents_openmp_alone():
    if sys.platform != "linux" or not ctypes.util.find_library("gomp"):
        pytest.skip("needs GNU OpenMP")
    run = python(f"""
        import ctypes, ctypes.util, importlib, os, runpy
        def in_child(ask):
            if os.fork() == 0:
                print(ask(), flush=True)
                os._exit(0)
            os.wait()
        in_child(lambda: runpy.run_path({environment.__file__!r})["may_have_inherited_openmp"]())
        ctypes.CDLL(ctypes.util.find_library("gomp"))
        in_child(lambda: importlib.import_module("vmlmm._kernels.threads").thread_count(2))
    """)
    assert run.stdout == "False\n1\n", run.stderr


@parallel
def test_bound_threads_are_as_many_as_free_ones(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    run = python("import vmlmm; vmlmm.show_config()", OMP_PROC_BIND="true")
    assert f"Threads: {threads.thread_count(None)}\n" in run.stdout


@parallel
@pytest.mark.skipif(sys.platform != "linux", reason="needs the environment that the process started with")
def test_the_limit_that_dask_leaves_behind_is_not_the_users():
    pytest.importorskip("distributed")
    run = python("""
        import os, dask, distributed
        # What starting a worker does, without the seconds that it takes.
        left = dask.config.get("distributed.nanny.pre-spawn-environ")
        os.environ.update({name: str(value) for name, value in left.items()})
        from vmlmm._kernels import threads
        print(os.environ["OMP_NUM_THREADS"], threads.thread_count(None) > 1)
    """)
    assert run.stdout == "1 True\n", run.stderr


@parallel
def test_threads_follow_the_environment(monkeypatch):
    assert "Threads: 1\n" in python("import vmlmm; vmlmm.show_config()", OMP_NUM_THREADS="1").stdout
    assert "Threads: 5\n" in python("import vmlmm; vmlmm.show_config()", OMP_NUM_THREADS="5,2").stdout
    with threadpoolctl.threadpool_limits(1):
        assert threads.thread_count(None) == 1
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: 0.5)
    assert threads.thread_count(None) == 1


@parallel
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_threads_follow_cpu_affinity():
    run = python(
        "import os, vmlmm; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))}); vmlmm.show_config()"
    )
    assert "Threads: 1\n" in run.stdout


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, np.inf),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"job/cpu.max": "150000 100000", "job/step/cpu.max": "400000 100000"}, 1.5),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
        ({"cpu/job/step/cpu.cfs_quota_us": "300000\n", "cpu/job/step/cpu.cfs_period_us": "100000\n"}, 3),
    ],
)
def test_the_tightest_cgroup_quota_counts(tmp_path, files, cores):
    for name, text in {"membership": "0::/job/step\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.cpu_quota(tmp_path, tmp_path / "membership") == cores


def test_a_blas_that_runs_on_openmp_does_not_hold_the_kernels_to_one_thread(monkeypatch):
    runtimes = threadpoolctl.ThreadpoolController().select(user_api="openmp").lib_controllers
    if not host.has_openmp() or not runtimes:
        pytest.skip("this build has no OpenMP")

    class Blas:
        threading_layer, get_num_threads = "openmp", staticmethod(host.openmp_threads)

        def set_num_threads(self, count):
            for runtime in runtimes:
                runtime.set_num_threads(count)

    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [Blas()])
    with threadpoolctl.threadpool_limits(3, "openmp"):
        with threads.single_threaded_blas(), threads.single_threaded_blas():
            assert (host.openmp_threads(), threads.thread_count(None)) == (1, 3)
        assert host.openmp_threads() == 3


def test_blas_has_one_thread_during_a_fit(tmp_path, monkeypatch):
    if not any(pool["user_api"] == "blas" for pool in threadpoolctl.threadpool_info()):
        pytest.skip("this BLAS has no threads to limit")
    seen = set()

    def look(self, state):
        seen.update(
            pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"
        )

    monkeypatch.setattr(checkpoint.Checkpoint, "save", look)
    with threadpoolctl.threadpool_limits(2, "blas"):
        MLMM(1, checkpoint=tmp_path / "unused").fit(np.eye(4))
    assert seen == {1}


@posix
def test_an_interrupt_ends_refits_side_by_side_that_would_never_end():
    run = python("""
        import os, signal, threading, vmlmm
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = vmlmm.MLMM(2).fit(vmlmm.simulate.paper_study(random_state=0).data)
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        vmlmm.bootstrap(model.set_params(tol=0, max_iter=10**12, n_threads=2))
    """)
    assert run.stderr.endswith("KeyboardInterrupt\n")


@posix
def test_an_interrupt_ends_a_fit_that_would_never_end():
    run = python("""
        import os, signal, threading, vmlmm
        signal.signal(signal.SIGINT, signal.default_int_handler)
        data = vmlmm.simulate.paper_study(n_units=20_000, random_state=0).data
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        vmlmm.MLMM(tol=0, max_iter=10**12).fit(data)
    """)
    assert run.stderr.endswith("KeyboardInterrupt\n")


@posix
@pytest.mark.parametrize(
    "arguments",
    [{}, {"algorithm": "uncentered", "search": "greedy"}, {"n_init": 2, "max_components": 3}],
    ids=str,
)
def test_a_killed_search_resumes_to_the_unbroken_result(tmp_path, monkeypatch, arguments):
    arguments = {**arguments, "random_state": 0}
    path, data = str(tmp_path / "search.npz"), simulate.paper_study(df=6, random_state=0).data
    run = python(f"""
        import os, signal, vmlmm
        from vmlmm._search.checkpoint import Checkpoint
        save = Checkpoint.save
        def save_then_die(self, state):
            save(self, state)
            if state.steps == 2:
                os.kill(os.getpid(), signal.SIGKILL)
        Checkpoint.save = save_then_die
        data = vmlmm.simulate.paper_study(df=6, random_state=0).data
        vmlmm.MLMM(checkpoint={path!r}, **{arguments}).fit(data)
    """)
    assert run.returncode == -signal.SIGKILL, run.stderr
    steps = []
    monkeypatch.setattr(checkpoint.Checkpoint, "save", lambda self, state: steps.append(state.steps))
    resumed, unbroken = (MLMM(checkpoint=p, **arguments).fit(data) for p in (path, None))
    assert steps[0] == 2
    np.testing.assert_array_equal(resumed.responsibilities_, unbroken.responsibilities_)
    assert resumed.evidence_by_k_ == unbroken.evidence_by_k_


def test_a_checkpoint_of_something_else_is_refused_and_kept(tmp_path):
    Y, path = simulate.paper_study(n_units=60, random_state=0).Y, tmp_path / "search.npz"
    MLMM(checkpoint=path, random_state=0).fit(Y)
    content = path.read_bytes()
    for table, change, cause in [
        (Y[1:], {}, "data"),
        (Y, {"df": 4}, "settings"),
        (Y, {"random_state": 1}, "random_state"),
    ]:
        with pytest.raises(InputError, match=f"other {cause};"):
            MLMM(**{"checkpoint": path, "random_state": 0, **change}).fit(table)
    assert path.read_bytes() == content
    path.write_bytes(content[:100])
    with pytest.raises(InputError, match="damaged"):
        MLMM(checkpoint=path).fit(Y)


def test_show_config_reports_the_build(capsys):
    vmlmm.show_config()
    shown = capsys.readouterr().out
    assert f"OpenMP: {'yes' if host.has_openmp() else 'no'}" in shown
    assert f"available: {host.instruction_sets()[0]}" in shown


def test_import_loads_no_extra_and_a_missing_one_is_named():
    run = python("""
        import sys
        extras = ["matplotlib", "openpyxl", "pyarrow", "anndata", "dask", "distributed", "sklearn"]
        sys.modules.update(dict.fromkeys(extras))
        import vmlmm, vmlmm.distributed
        vmlmm.distributed.fit(vmlmm.MLMM(), [])
    """)
    assert run.stderr.endswith('pip install "vmlmm[dask]"\n')


@pytest.mark.parametrize("policy", [None, "active"])
def test_idle_threads_sleep_unless_the_user_says_otherwise(policy, monkeypatch):
    for name in ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME"):
        monkeypatch.delenv(name, raising=False)
    code = "import os, vmlmm._kernels; print(os.environ.get('OMP_WAIT_POLICY'))"
    run = python(code, OMP_DISPLAY_ENV="verbose", **({"OMP_WAIT_POLICY": policy} if policy else {}))
    assert run.stdout == f"{policy}\n"
    if "GOMP_SPINCOUNT" not in run.stderr:
        pytest.skip("needs GNU OpenMP")
    assert ("GOMP_SPINCOUNT = '0'" in run.stderr) == (policy is None)
