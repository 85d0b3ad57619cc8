import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MARC_CORES"] = "1"  # the other core has tests of its own
# For the workers: glibc keeps what arrays have freed, where the system would have to clear it anew.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**29))

import functools
import gc
import shutil
import tempfile
from pathlib import Path

import hypothesis
import pytest
import warm_kernels
from shortcuts import (  # noqa: F401
    few_points,
    neural,
    no_drawing,
    no_figure_files,
    no_user_shares,
    rough,
    uncached,
    warm_processes,
)

from marc_env.theory import cache

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """The processes of one run share a new cache, and the user's own is left alone."""
    gc.set_threshold(50_000)  # importing and compiling make many objects, and little garbage
    cache.WORTH_KEEPING_SECONDS = 0.02
    cache.package_digest = functools.cache(cache.package_digest)  # it reads every source file
    if not hasattr(config, "workerinput"):  # xdist's workers inherit it
        folder = os.environ["MARC_CACHE_DIR"] = tempfile.mkdtemp(prefix="marc-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_collection_modifyitems(items):
    """xdist's first worker gets the first half, so one warm server starts all the processes."""
    starting = ("experiments/", "learned/", "scoring/test_scoring.py", "test_promises.py")
    items.sort(key=lambda item: not item.nodeid.removeprefix("tests/").startswith(starting))


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all of torch, SciPy and pandas


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels(worker_id):
    if worker_id in warm_kernels.BY_WORKER:
        warm_kernels.BY_WORKER[worker_id]()


@pytest.fixture(scope="session")
def measured_trace():
    path = Path(__file__).parents[2] / "shared" / "traces" / "indoor_ble_db.csv"
    if not path.exists():
        pytest.skip("the measured trace is not part of the project")
    return path


@pytest.fixture
def marc(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder: (exit status, stdout, stderr)."""
    from agents.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run
