"""A fit leaves the caller's process as it found it, and works in whatever process that is."""

import io
import platform
import subprocess
import sys
import threading
import types

import joblib
import pytest
from numpy.testing import assert_allclose
from support import fit, model, study
from threadpoolctl import threadpool_info, threadpool_limits

import robustgee as rg


def test_overlapping_fits_in_threads_restore_blas():
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))

    def waiting(announce, wait_for):
        class Waits(rg.cov_struct.Exchangeable):
            def check_layout(self, layout):
                announce.set()
                assert wait_for.wait(30)

        return model("robust_gee", study(), cov_struct=Waits())

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    # The first fit to begin is also the first to end, which is the order that can strand a limit.
    first, second = waiting(first_inside, second_inside), waiting(second_inside, first_done)
    with threadpool_limits(2, "blas"):
        before, worker = threads(), threading.Thread(target=lambda: (first.fit(), first_done.set()))
        worker.start()
        assert first_inside.wait(30)
        second.fit()
        worker.join()
        assert threads() == before


MAPPED = """
import ctypes
import numpy as np
import robustgee as rg
import robustgee.formula.api as smf

class Info(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in "a b c blocks mapped f g h i j".split()]

info = ctypes.CDLL(None).mallinfo2
info.restype = Info
smf.robust_gee("y ~ t", "subject", rg.datasets.simulate(5000, 5)).fit()
before, array = info().mapped, np.empty(24 * 2**20, np.uint8)
print(info().mapped - before >= array.nbytes)
"""


@pytest.mark.skipif(
    platform.libc_ver() < ("glibc", "2.33") or platform.libc_ver()[0] != "glibc", reason="reads glibc's counters"
)
def test_large_arrays_still_go_back_to_the_system_after_a_fit():
    assert subprocess.run([sys.executable, "-c", MAPPED], capture_output=True, text=True, check=True).stdout == "True\n"


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_other_joblib_backends(backend):
    results = fit("robust_gee", study(n_subjects=20))
    expected = results.get_influence().wdbeta
    with joblib.parallel_config(backend=backend):
        assert_allclose([results.get_influence(n_jobs=jobs).wdbeta for jobs in (1, 2)], [expected] * 2)


def test_a_notebook_gets_a_bar_though_it_is_no_terminal(monkeypatch):
    import tqdm.auto  # noqa: F401

    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr("robustgee._numerics.runner._BAR_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    model("robust_gee", study()).fit("bootstrap", n_boot=10)
    assert "Bootstrap" in sys.stderr.getvalue()
