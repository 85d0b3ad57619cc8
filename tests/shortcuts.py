"""Ways to spare the tests work that they are not about."""

import contextlib
import multiprocessing
import multiprocessing.forkserver
import os
import sys
import types
from pathlib import Path

import pytest

from marc_env.theory.bounds.neural import effort

# Caches whose keys leave out a constant that some test patches.
_REMEMBERED = {
    "agents.analytic.tuned": ["_search"],
    "agents.paper.data": ["_protocol"],
    "agents.scoring.comparison.baseline_scores": ["_evaluate_plain"],
    "marc_env.theory.bounds.fitting": ["_fit"],
    "marc_env.theory.bounds.neural.temporal_difference": ["fit_queue_value"],
    "marc_env.theory.bounds.penalised": ["_gap", "_searched_gap"],
    "marc_env.theory.optimum.backlog_solver": ["solve_backlog"],
    "marc_env.theory.optimum.grid_solver": ["solve_on_grid"],
    "marc_env.theory.optimum.packets": ["solve_packets"],
}


@contextlib.contextmanager
def own_cache(folder=""):
    """A `MonkeyPatch` for the solvers: no result gets in from other tests, or out to them."""

    def forget():
        for module in _REMEMBERED.keys() & sys.modules.keys():
            for name in _REMEMBERED[module]:
                getattr(sys.modules[module], name).cache_clear()

    forget()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MARC_CACHE_DIR", str(folder))
        yield patch
    forget()


def smaller_samples(patch, dual, programme):
    """Solve λ* and the programme on so many slots, unless a caller asks for a number."""
    from marc_env.theory.long_run.multiplier import sample_size

    def smaller(scenario, requested=None):
        return sample_size(scenario, requested or (256 if scenario.noisy else dual))

    for module in ("optimum.backlog_solver", "optimum.grid_play", "long_run.multiplier"):
        patch.setattr(f"marc_env.theory.{module}.sample_size", smaller)
    patch.setattr("marc_env.theory.optimum.backlog_solver._SAMPLES", programme)


def coarser_grid(patch):
    """Use a third of the backlogs. The solvers' `error` tells what that costs.

    With several relays or a deadline, the grid is then mostly too rough to be called the optimum.
    """
    patch.setattr("marc_env.theory.optimum.grid_solver._INTERVALS", (1, 2))
    patch.setattr("marc_env.theory.optimum.induction._CELLS", 64)
    patch.setattr("marc_env.theory.bounds.fitting._BLOCK_VALUES", 30_000)


# The work of a neural fit is set to 0 for all tests, so that tables go without that baseline.
NEURAL_WORK = effort._WORK
effort._WORK = 0


@pytest.fixture(scope="module")
def neural():
    """Neural fits and searches take place, with a fifth of the usual samples."""
    with own_cache(Path(os.environ["MARC_CACHE_DIR"], "neural")) as patch:
        patch.setattr(effort, "_WORK", NEURAL_WORK)
        patch.setattr(effort, "_MOST_SAMPLES", 160_000)
        yield


@pytest.fixture
def uncached():
    """The `MonkeyPatch` of `own_cache`."""
    with own_cache() as patch:
        yield patch


@pytest.fixture
def rough():
    """Small samples, grids and searches. All the work stays in this process, which has them."""
    from agents.experiments import benchmark

    class InThisProcess(benchmark.LocalExecutor):
        def run(self, jobs, out):
            for job in jobs:
                job.run(out / job.folder)
                yield job, None

    with own_cache(Path(os.environ["MARC_CACHE_DIR"], "rough")) as patch:
        smaller_samples(patch, 4096, 512)
        coarser_grid(patch)
        patch.setattr("agents.analytic.tuned._SLOTS", 20_000)
        patch.setattr("agents.analytic.delay_rules._SLOTS", 200)
        patch.setattr(benchmark, "LocalExecutor", InThisProcess)
        patch.setattr("agents.experiments.executors.usable_cores", lambda: 1)
        yield


@pytest.fixture
def no_figure_files(monkeypatch):
    """Figures are drawn but not written, which is most of a small sweep's or report's time."""
    monkeypatch.setattr("agents.report.plotting.save", lambda *_, **__: None)
    monkeypatch.setattr("agents.report.plotting.data_url", lambda _: "data:,")


@pytest.fixture
def no_drawing(monkeypatch, no_figure_files):
    """A benchmark or a sweep writes its tables, but makes no page and no figures."""
    monkeypatch.setattr("agents.report.files.page", lambda *_: "")
    monkeypatch.setattr("agents.report.files.write_figures", lambda *_: None)
    monkeypatch.setattr("agents.experiments.sweep.draw_sweep", lambda *_, **__: None)


@pytest.fixture
def no_user_shares(monkeypatch):
    """Scores leave out whose bits were sent, which is a sixth of a long evaluation's time."""
    unknown = types.SimpleNamespace(are_known=lambda _: False)
    monkeypatch.setattr("agents.scoring.rollout.loop.user_shares", unknown)


def fewer_points(patch, count):
    """A learning curve has `count` evenly spaced points after its first."""
    patch.setattr("agents.learned.curves._EARLIEST_STEP", float("inf"))
    patch.setattr("agents.learned.curves._EARLIEST_SHARE", 1 / count)
    patch.setattr("agents.learned.curves._GROWTH", 1000)
    patch.setattr("agents.learned.curves._WIDEST_GAP", 1 / count)


@pytest.fixture(scope="module")
def few_points():
    """A learning curve has four points. All of them would take longer than a tiny run trains."""
    with pytest.MonkeyPatch.context() as patch:
        fewer_points(patch, 3)
        yield


@pytest.fixture(scope="session", autouse=True)
def warm_processes():
    """A `multiprocessing` whose processes fork from a server that has loaded torch and Numba.

    Benchmarks use it too. Its processes share no more with a test than spawned ones do, and start
    seconds sooner.
    """
    with forking_from_a_warm_server() as forking:
        yield forking


@contextlib.contextmanager
def forking_from_a_warm_server():
    if "forkserver" not in multiprocessing.get_all_start_methods():
        yield multiprocessing
        return
    from agents.experiments import executors

    cache_folder = os.environ["MARC_CACHE_DIR"]

    def get_context(method):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("MARC_CACHE_DIR", cache_folder)
            patch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
            multiprocessing.set_forkserver_preload(["warm_server"])
            multiprocessing.forkserver.ensure_running()
        return multiprocessing.get_context("forkserver")

    forking = types.SimpleNamespace(**vars(multiprocessing) | {"get_context": get_context})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executors, "multiprocessing", forking)
        yield forking
    multiprocessing.forkserver._forkserver._stop()  # or `time` would miss its processes' share
