"""Where cells run: in local processes, or on the workers of a Dask scheduler."""

import contextlib
import io
import logging
import math
import multiprocessing
import os
import pickle
import queue
import shutil
import signal
import sys
import sysconfig
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Container, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import cloudpickle

from agents.experiments.cells import RECORD, Cell
from agents.experiments.entrants import Plugin, StoredRun
from agents.learned.run_folder import RunFolder
from agents.storage import atomic
from marc_env import InputError

# A cell, and the traceback of its failure or None.
Outcome = tuple[Cell, str | None]

# Often enough to show in a log's last lines, and seldom enough not to fill it.
_REMINDER_SECONDS = 300
# Dask's own 30 is a long wait to learn of a mistyped address.
_CONNECT_SECONDS = 10


def _pack(cell: Cell) -> tuple[bytes, list[Any]]:
    """A cell as bytes, and the bulk that those leave out: its trace and its stored model.

    A user's module that is not installed travels with the cell.
    """
    model = cell.entrant.model if isinstance(cell.entrant, StoredRun) else None
    bulk = [item for item in (cell.scenario.trace, model) if item is not None]
    places = {id(item): place for place, item in enumerate(bulk)}

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            return places.get(id(item))

    own: list[Any] = [getattr(cell.scenario.channel_model, "model", None)]
    if isinstance(cell.entrant, Plugin):
        own.append(cell.entrant.factory)
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    with contextlib.ExitStack() as stack:
        for name in {getattr(item, "__module__", None) or "builtins" for item in own}:
            file = getattr(sys.modules.get(name), "__file__", None)
            ours = name.partition(".")[0] in ("agents", "marc_env")
            if file and not file.startswith(installed) and not ours:
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        Packer(packed := io.BytesIO()).dump(cell)
    return packed.getvalue(), bulk


def _freeze(item: Any) -> bytes:
    return pickle.dumps(item, protocol=5)  # the first that keeps an array read-only


def _attempt(packed: bytes, bulk: Sequence[bytes], folder: Path) -> str | None:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return items[place]

    try:
        items = [pickle.loads(item) for item in bulk]
        Unpacker(io.BytesIO(packed)).load().run(folder)
    except (Exception, SystemExit):
        return traceback.format_exc()
    return None


def _serve(pipe: Connection) -> None:
    """A local worker. It leaves Ctrl-C to its parent, and does not outlive it."""

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    multiprocessing.current_process().daemon = False  # a user's agent may start processes
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
    with contextlib.suppress(EOFError):
        while True:
            pipe.send(_attempt(*pipe.recv()))


class LocalExecutor:
    """Up to `jobs` worker processes. Unlike in a process pool, one that dies costs one cell."""

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._workers: dict[Any, Any] = {}

    def run(self, cells: Sequence[Cell], out: Path) -> Iterator[Outcome]:
        """Run the cells into their folders below `out`, and yield each as it ends."""
        waiting = list(cells)
        busy: dict[Any, Cell] = {}
        while waiting or busy:
            while waiting and len(busy) < self._jobs:
                cell = waiting.pop(0)
                try:
                    packed, bulk = _pack(cell)
                except Exception:
                    yield cell, traceback.format_exc()
                    continue
                busy[self._send(packed, [*map(_freeze, bulk)], out / cell.folder, busy)] = cell
            for pipe in wait(list(busy)) if busy else []:
                yield busy.pop(pipe), self._answer(pipe)

    def run_packed(self, packed: bytes, bulk: Sequence[bytes], folder: Path) -> str | None:
        """Run one packed cell into `folder`, and give its error if it fails."""
        return self._answer(self._send(packed, bulk, folder))

    def _send(
        self, packed: bytes, bulk: Sequence[bytes], folder: Path, busy: Container[Any] = ()
    ) -> Any:
        idle = (p for p, worker in self._workers.items() if p not in busy and worker.is_alive())
        pipe = next(idle, None) or self._start()
        with contextlib.suppress(OSError):  # a worker that dies is found out by its answer
            pipe.send((packed, bulk, folder))
        return pipe

    def _start(self) -> Any:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        # A daemon, or an idle one would keep a Dask worker from exiting.
        worker = context.Process(target=_serve, args=(theirs,), daemon=True)
        # Under a nanny we are a daemon too. Those are denied children for fear of orphans, which
        # `_serve` rules out.
        parent = multiprocessing.current_process()
        was_daemon, parent.daemon = parent.daemon, False
        try:
            worker.start()
        finally:
            parent.daemon = was_daemon
        self._workers[ours] = worker
        theirs.close()
        return ours

    def _answer(self, pipe: Any) -> str | None:
        try:
            return pipe.recv()
        except (EOFError, OSError):
            return f"its process died, with exit code {self._stop(pipe)}"

    def _stop(self, pipe: Any) -> int:
        worker = self._workers.pop(pipe)
        worker.kill()
        worker.join()
        pipe.close()
        return worker.exitcode

    def close(self) -> None:
        """Stop the workers at once: what they leave is always whole."""
        for pipe in list(self._workers):
            self._stop(pipe)


def usable_cores(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """The cores that this process may run on, within its container's quota if it has one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):  # v2, v1
        with contextlib.suppress(OSError, ValueError):  # no limit is "max" in v2, and -1 in v1
            quota, period = (int(x) for file in files for x in (cgroup / file).read_text().split())
            if quota > 0:
                return min(cores or 1, math.ceil(quota / period))
    return cores or 1


# A Dask worker runs its cells in one child process, so that a cell cannot kill the worker. The
# child is kept for the next cell, as its imports take seconds. The worker's threads take turns.
_CHILD, _ONE_AT_A_TIME = LocalExecutor(1), threading.Lock()


def _run_remotely(packed: bytes, *bulk: bytes) -> str | dict[str, bytes]:
    """The files of the cell's folder, with its copy of the trace left empty; or a traceback."""
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        error = _CHILD.run_packed(packed, bulk, folder)
        trace = RunFolder(folder).trace
        return error or {f.name: b"" if f == trace else f.read_bytes() for f in folder.iterdir()}


class DaskExecutor:
    """Sends cells as workers come free and gets their files back, so no disk need be shared."""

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
        self._sent: dict[int, tuple[Any, Any]] = {}
        self._next_warning = 0.0

    def run(self, cells: Sequence[Cell], out: Path) -> Iterator[Outcome]:
        """Run the cells on the workers, and yield each once its files are below `out`."""
        waiting = list(cells)
        busy: dict[Any, Cell] = {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        while waiting or busy:
            # One cell running and one ready. With no workers, two wait: an adaptive cluster grows.
            room = 2 * max(self._count_workers(), 1)
            while waiting and len(busy) < room:
                cell = waiting.pop(0)
                try:
                    future = self._submit(cell)
                except Exception:
                    yield cell, traceback.format_exc()
                    continue
                busy[future] = cell
                future.add_done_callback(ended.put)
            with contextlib.suppress(queue.Empty):
                future = ended.get(timeout=1)  # then count the workers again
                cell = busy.pop(future)
                yield cell, _collect(future, cell, out)

    def _count_workers(self) -> int:
        """Warns while there are none, and waits on: a batch queue may take hours to start one."""
        try:
            workers = len(self._client.nthreads())
        except Exception as error:  # Dask has no one type for a lost connection
            raise InputError(
                f"the Dask scheduler at {self._address!r} no longer answers: finished cells are "
                "kept, so start again with the same folder"
            ) from error
        if workers:
            self._next_warning = 0.0
        elif time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _REMINDER_SECONDS
            logging.getLogger(__name__).warning(
                "The Dask scheduler at %s has no workers. Waiting for one; Ctrl-C stops, and "
                "finished cells are kept.",
                self._address,
            )
        return workers

    def _submit(self, cell: Cell) -> Any:
        packed, bulk = _pack(cell)
        for item in bulk:
            if id(item) not in self._sent:
                # As a task, which the scheduler keeps: scattered data would die with its worker.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = self._client.submit(bytes, _freeze(item), pure=False)
                self._sent[id(item)] = item, future  # while the item is held, its id is its own
        shared = [self._sent[id(item)][1] for item in bulk]
        return self._client.submit(_run_remotely, packed, *shared, pure=False)

    def close(self) -> None:
        """Disconnect. The cluster is the user's, and stays up."""
        self._client.close()


def _collect(future: Any, cell: Cell, out: Path) -> str | None:
    """Store the files of a cell that has ended, or give its error."""
    try:
        files = future.result()
    except Exception as error:  # its workers kept dying, or the scheduler went away
        files = f"{type(error).__name__}: {error}"
    future.release()
    if isinstance(files, str):
        return files
    if (trace := RunFolder(out).trace.name) in files:
        with tempfile.TemporaryDirectory() as scratch:
            RunFolder(scratch).create(cell.scenario, {})
            files[trace] = RunFolder(scratch).trace.read_bytes()
    _store(files, out / cell.folder)
    return None


def _store(files: dict[str, bytes], folder: Path) -> None:
    """Put a finished cell in place of whatever an interrupted attempt left."""
    shutil.rmtree(folder, ignore_errors=True)
    for name in sorted(files, key=lambda name: (name == RECORD, name == "config.json")):
        with atomic(folder / Path(name).name) as temporary:
            temporary.write_bytes(files[name])
