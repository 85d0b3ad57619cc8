"""Running jobs on the workers of a Dask scheduler."""

import collections
import contextlib
import logging
import queue
import secrets
import shutil
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from agents.experiments.executors import LocalExecutor, Outcome, freeze, pack
from agents.experiments.jobs import RECORD, Job
from agents.learned.run_folder import RunFolder
from agents.support.storage import atomic
from marc_env import InputError

# Often enough to show in a log's last lines, and seldom enough not to fill it.
_REMINDER_SECONDS = 300
# Dask's own 30 is a long wait to learn of a mistyped address.
_CONNECT_SECONDS = 10

# A Dask worker runs its jobs in one child process, so that a job cannot kill the worker. The
# child is kept for a benchmark's next job, as its imports take seconds, but not for another
# benchmark, as it holds the user's modules. The worker's threads take turns.
_children: dict[str, LocalExecutor] = {}
_ONE_AT_A_TIME = threading.Lock()


def _child_for(benchmark: str) -> LocalExecutor:
    """Return the subprocess in which this Dask worker runs a benchmark's jobs, and stop others."""
    for other in _children.keys() - {benchmark}:
        _children.pop(other).close()
    return _children.setdefault(benchmark, LocalExecutor(1))


def _run_remotely(benchmark: str, packed: bytes, *bulk: bytes) -> str | dict[str, bytes]:
    """Run a pickled job on a Dask worker, and return its output files by path, or a traceback.

    `bulk` has the job's large inputs. Files of channel data come back empty, as the client has
    them.
    """
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        error = _child_for(benchmark).run_packed(packed, bulk, folder)
        if error:
            return error
        data_files = RunFolder(folder).tables.values()
        files = {}
        for file in filter(Path.is_file, folder.rglob("*")):  # a user's learner may make folders
            content = b"" if file in data_files else file.read_bytes()
            files[file.relative_to(folder).as_posix()] = content
        return files


class DaskExecutor:
    """Runs jobs on a Dask cluster and fetches their files, so that no disk need be shared."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs the extra: pip install '.[cluster]'") from None
        try:
            self._client = distributed.Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address!r}: {error}") from error
        self._address = address
        self._benchmark = secrets.token_hex(8)
        self._sent: dict[int, tuple[Any, Any]] = {}
        self._next_warning = 0.0

    def run(self, jobs: Sequence[Job], out: Path) -> Iterator[Outcome]:
        """Run the jobs, and yield each with its error or None, once its files are below `out`."""
        waiting = list(jobs)
        busy: dict[Any, Job] = {}
        worker_of: dict[Any, str | None] = {}  # by the key of a busy job's future
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        while waiting or busy:
            threads, held = self._workers()
            for worker, keys in held.items():  # Dask moves jobs, such as those of a dead worker
                worker_of |= {key: worker for key in keys if key in worker_of}
            available = _available_workers(threads, list(worker_of.values()))
            while waiting and available:
                job = waiting.pop(0)
                try:
                    future = self._submit(job, available[0])
                except Exception:
                    yield job, traceback.format_exc()
                    continue
                busy[future] = job
                worker_of[future.key] = available.pop(0)
                future.add_done_callback(ended.put)
            with contextlib.suppress(queue.Empty):
                future = ended.get(timeout=1)  # then count the workers again
                job = busy.pop(future)
                del worker_of[future.key]
                yield job, _collect(future, job, out)

    def _workers(self) -> tuple[dict[str, int], dict[str, Any]]:
        """Return each worker's number of threads and the keys of its tasks, by its address.

        Having no workers only logs a reminder, since a batch queue may take hours to start one.
        """
        try:
            threads = self._client.nthreads()
            held = self._client.processing()
        except Exception as error:  # Dask has no one type for a lost connection
            raise InputError(
                f"the Dask scheduler at {self._address!r} no longer answers: finished jobs are "
                "kept, so start again with the same folder"
            ) from error
        if threads:
            self._next_warning = 0.0
        elif time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _REMINDER_SECONDS
            logging.getLogger(__name__).warning(
                "The Dask scheduler at %s has no workers. Waiting for one; Ctrl-C stops, and "
                "finished jobs are kept.",
                self._address,
            )
        return threads, held

    def _submit(self, job: Job, worker: str | None) -> Any:
        """Send a job to a worker, and return its future. Large data is sent only once."""
        packed, bulk = pack(job)
        for item in bulk:
            if id(item) not in self._sent:
                # As a task, which the scheduler keeps: scattered data would die with its worker.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = self._client.submit(bytes, freeze(item), pure=False)
                self._sent[id(item)] = item, future  # while the item is held, its id is its own
        shared = [self._sent[id(item)][1] for item in bulk]
        # Left to itself, Dask sends every job to the worker that holds the large data.
        preference = {"workers": [worker], "allow_other_workers": True} if worker else {}
        return self._client.submit(
            _run_remotely, self._benchmark, packed, *shared, pure=False, **preference
        )

    def close(self) -> None:
        """Disconnect from the scheduler. The cluster is the user's, and stays up."""
        self._client.close()


def _available_workers(threads: dict[str, int], taken: list[str | None]) -> list[str | None]:
    """Return the Dask workers that can take another job, idle ones first.

    `taken` has each busy job's worker. A worker runs one job at a time. A single-threaded one
    queues a second, which Dask can still move; with more threads, Dask would count it as running.
    With no workers, one job is submitted anyway, so that an adaptive cluster grows.
    """
    if not threads:
        return [] if taken else [None]
    load = collections.Counter(taken)
    single_threaded = [worker for worker, count in threads.items() if count == 1]
    available: list[str | None] = [worker for worker in threads if load[worker] == 0]
    available += [worker for worker in single_threaded if load[worker] <= 1]
    room = len(threads) + len(single_threaded) - len(taken)  # a job may be between two workers
    return available[: max(room, 0)]


def _collect(future: Any, job: Job, out: Path) -> str | None:
    """Store the files of a job that has ended, and return None; or return the job's error."""
    try:
        files = future.result()
    except Exception as error:  # its workers kept dying, or the scheduler went away
        files = f"{type(error).__name__}: {error}"
    future.release()
    if isinstance(files, str):
        return files
    # A trace or placements came back empty, so write them again from the job's scenario.
    for name in files.keys() & {file.name for file in RunFolder(out).tables.values()}:
        with tempfile.TemporaryDirectory() as scratch:
            RunFolder(scratch).create(job.scenario, {})
            files[name] = Path(scratch, name).read_bytes()
    _store(files, out / job.folder)
    return None


def _store(files: dict[str, bytes], folder: Path) -> None:
    """Write a finished job's files to its folder, in place of what an interrupted attempt left.

    The files that mark the job as started and as finished are written last.
    """
    shutil.rmtree(folder, ignore_errors=True)
    for name in sorted(files, key=lambda name: (name == RECORD, name == "config.json")):
        is_inside = (folder / name).resolve().is_relative_to(folder.resolve())
        with atomic(folder / (name if is_inside else Path(name).name)) as temporary:
            temporary.write_bytes(files[name])
