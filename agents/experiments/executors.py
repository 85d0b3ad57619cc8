"""Where cells run: in local processes, or on the workers of a Dask scheduler."""

import contextlib
import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import sysconfig
import tempfile
import threading
import traceback
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import cloudpickle

from agents.experiments.cells import RECORD, Cell
from agents.experiments.entrants import Plugin
from agents.storage import atomic
from marc_env import InputError

# A cell, and the traceback of its failure or None.
Outcome = tuple[Cell, str | None]

# Training seeds torch's global generator, so a Dask worker's threads must take turns.
_ONE_AT_A_TIME = threading.Lock()


def _pack(cell: Cell) -> bytes:
    """A cell as bytes. A user's module that is not installed travels with it."""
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
        return cloudpickle.dumps(cell)


def _attempt(packed: bytes, folder: Path) -> str | None:
    try:
        pickle.loads(packed).run(folder)
    except (Exception, SystemExit):
        return traceback.format_exc()
    return None


def _serve(pipe: Connection) -> None:
    """A local worker. It leaves Ctrl-C to its parent, and does not outlive it."""

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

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
                    packed = _pack(cell)
                except Exception:
                    yield cell, traceback.format_exc()
                    continue
                pipe = next((p for p in self._workers if p not in busy), None) or self._start()
                busy[pipe] = cell
                with contextlib.suppress(OSError):  # a dead worker is found out below
                    pipe.send((packed, out / cell.folder))
            for pipe in wait(list(busy)) if busy else []:
                yield busy.pop(pipe), self._answer(pipe)

    def _start(self) -> Any:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        self._workers[ours] = context.Process(target=_serve, args=(theirs,))
        self._workers[ours].start()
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


def _run_remotely(packed: bytes) -> str | dict[str, bytes]:
    """The files of the cell's folder, or a traceback."""
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as folder:
        error = _attempt(packed, Path(folder))
        return error or {file.name: file.read_bytes() for file in Path(folder).iterdir()}


class DaskExecutor:
    """Sends each cell whole and gets its files back, so workers need no shared disk."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs the extra: pip install '.[cluster]'") from None
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address!r}: {error}") from error

    def run(self, cells: Sequence[Cell], out: Path) -> Iterator[Outcome]:
        """Run the cells on the workers, and yield each once its files are below `out`."""
        from distributed import as_completed

        futures = {}
        for cell in cells:
            try:
                futures[self._client.submit(_run_remotely, _pack(cell), pure=False)] = cell
            except Exception:
                yield cell, traceback.format_exc()
        for future in as_completed(list(futures), loop=self._client.loop):
            try:
                files = future.result()
            except Exception as error:  # its workers kept dying, or the scheduler went away
                files = f"{type(error).__name__}: {error}"
            future.release()
            if isinstance(files, dict):
                _store(files, out / futures[future].folder)
            yield futures[future], None if isinstance(files, dict) else files

    def close(self) -> None:
        """Disconnect. The cluster is the user's, and stays up."""
        self._client.close()


def _store(files: dict[str, bytes], folder: Path) -> None:
    """Put a finished cell in place of whatever an interrupted attempt left."""
    shutil.rmtree(folder, ignore_errors=True)
    for name in sorted(files, key=lambda name: (name == RECORD, name == "config.json")):
        with atomic(folder / Path(name).name) as temporary:
            temporary.write_bytes(files[name])
