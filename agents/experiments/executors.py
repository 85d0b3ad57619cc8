"""Running jobs in local processes."""

import contextlib
import io
import multiprocessing
import os
import pickle
import sys
import traceback
from collections.abc import Container, Iterator, Sequence
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from agents.experiments.agent_specs import Given, Learner, StoredRun, UsersCode
from agents.experiments.jobs import Job
from agents.experiments.users_modules import restore, snapshot
from agents.learned.named_code import users_classes
from marc_env import InputError
from marc_env.channels.protocol import Checked
from marc_env.support.cores import CORES_VARIABLE, allowed_cores
from marc_env.support.cores import usable_cores as usable_cores
from marc_env.support.fingerprint import fingerprint
from marc_env.support.forking import ctrl_c_held_back, follow_parent
from marc_env.support.plugins import is_users, unwrapped

# A job, and the traceback of its failure or None.
Outcome = tuple[Job, str | None]

_WORKER_NAME = "marc-worker"
_EXIT_SECONDS = 10  # Python closes a failed worker's pipes a moment before it exits
_USE_THE_GUARD = (
    "Each worker process imports your script, so it must be a file that does its work, and calls "
    'run_benchmark or run_sweep, only under `if __name__ == "__main__":`'
)


def pack(job: Job) -> tuple[bytes, list[Any]]:
    """Pickle a job for a worker, and return the pickle and the large items to send separately.

    The large items are any SNR trace, list of mean gains and saved model. A user's module that is
    not installed is pickled by value, after snapshots of the modules that it imports.
    """
    model = job.entrant.model if isinstance(job.entrant, StoredRun) else None
    bulk = [
        item
        for item in (job.scenario.trace, job.scenario.placement_table, model)
        if item is not None
    ]
    index_in_bulk = {id(item): index for index, item in enumerate(bulk)}

    class Packer(cloudpickle.Pickler):
        """A pickler that replaces each large array or model by its index in the list `bulk`."""

        def persistent_id(self, item: Any) -> int | None:
            return index_in_bulk.get(id(item))

    users_code, files = _users_code(job)
    travelling = {getattr(unwrapped(code), "__module__", None) or "builtins" for code in users_code}
    snapshots = [snapshot(name, file) for name, file in files.items()]
    packed = io.BytesIO()
    pickle.dump([module for module in snapshots if module.name not in travelling], packed)
    with contextlib.ExitStack() as stack:
        for name in travelling:
            if is_users(sys.modules.get(name)):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        Packer(packed).dump(job)
    pickle.dump([module for module in snapshots if module.name in travelling], packed)
    return packed.getvalue(), bulk


def _users_code(job: Job) -> tuple[list[Any], dict[str, str]]:
    """Return a job's user-defined channel, wrapper and agent, and their source files' hashes."""
    code: list[Any] = []
    files: dict[str, str] = {}
    channel = job.scenario.channel_model
    if isinstance(channel, Checked):
        code.append(channel.model)
        if channel.code:
            files |= channel.code.files
    wrapper = job.protocol.wrapper
    if wrapper is not None:
        code.append(wrapper.factory)
        files |= wrapper.code.files
    if isinstance(job.entrant, UsersCode):
        code.append(job.entrant.function)
        files |= job.entrant.code.files
    elif isinstance(job.entrant, Learner):
        for kind in users_classes(job.entrant.settings.resolved()).values():
            code.append(kind)
            files |= fingerprint(kind).files
    if isinstance(job.entrant, Given):
        code.append(type(job.entrant.agent))
    return code, files


def freeze(item: Any) -> bytes:
    """Pickle a large input of a job, such as an SNR trace or a model, to be sent separately."""
    return pickle.dumps(item, protocol=5)  # the first that keeps an array read-only


def _attempt(packed: bytes, bulk: Sequence[bytes], folder: Path) -> str | None:
    """Unpickle a job and run it into `folder`. Return its traceback if it fails, or else None."""

    class Unpacker(pickle.Unpickler):
        """An unpickler that reinserts the large arrays and models that were sent separately."""

        def persistent_load(self, index: int) -> Any:
            return items[index]

    try:
        items = [pickle.loads(item) for item in bulk]
        stream = io.BytesIO(packed)
        for imported in pickle.load(stream):
            restore(imported)
        job = Unpacker(stream).load()
        for travelled in pickle.load(stream):
            if travelled.name in sys.modules:  # a part that pickles by name has imported it as well
                restore(travelled)
        job.run(folder)
    except (Exception, SystemExit):
        return traceback.format_exc()
    return None


def _serve(pipe: Connection, started: Connection) -> None:
    """Run the jobs that arrive on `pipe`, and answer each: the main loop of a worker process.

    A message on `started` tells the parent that the user's script was imported without harm.
    """
    multiprocessing.current_process().daemon = False  # a user's agent may start processes
    follow_parent()
    with started, contextlib.suppress(OSError):  # the parent may have ended
        started.send(True)
    with contextlib.suppress(EOFError):
        while True:
            packed, bulk, folder, cores = pipe.recv()
            os.environ[CORES_VARIABLE] = str(cores)
            pipe.send(_attempt(packed, bulk, folder))


def _refuse_unguarded_script() -> None:
    """Stop a spawned process if the user's script starts a benchmark without a main guard."""
    process = multiprocessing.current_process()
    if not getattr(process, "_inheriting", False):  # multiprocessing's own mark of that phase
        return
    if process.name == _WORKER_NAME:
        os._exit(1)  # without a traceback from each worker: the parent names the cause
    raise InputError(f"a new process started the benchmark again. {_USE_THE_GUARD}")


class _Worker(NamedTuple):
    """A worker's process, and the pipe on which it says that it has started."""

    process: Any
    started: Any

    def has_started(self) -> bool:
        """Tell whether the worker reached its main loop. Asking consumes its message."""
        try:
            return self.started.poll() and self.started.recv()
        except (EOFError, OSError):
            return False


class LocalExecutor:
    """Runs jobs in up to `jobs` local processes. Unlike in a pool, a crash fails only one job."""

    def __init__(self, jobs: int) -> None:
        _refuse_unguarded_script()
        self._jobs = jobs
        self._workers: dict[Any, _Worker] = {}

    def run(self, jobs: Sequence[Job], out: Path) -> Iterator[Outcome]:
        """Run the jobs into their folders below `out`, and yield each with its error or None."""
        waiting = list(jobs)
        busy: dict[Any, Job] = {}
        # Fewer jobs than workers may use the others' cores.
        cores = max(min(self._jobs, allowed_cores()) // max(len(jobs), 1), 1)
        while waiting or busy:
            while waiting and len(busy) < self._jobs:
                job = waiting.pop(0)
                try:
                    packed, bulk = pack(job)
                except Exception:
                    yield job, traceback.format_exc()
                    continue
                frozen_bulk = [freeze(item) for item in bulk]
                pipe = self._send(packed, frozen_bulk, out / job.folder, busy, cores)
                busy[pipe] = job
            for pipe in wait(list(busy)) if busy else []:
                yield busy.pop(pipe), self._answer(pipe)

    def run_packed(self, packed: bytes, bulk: Sequence[bytes], folder: Path) -> str | None:
        """Run a pickled job with its large inputs `bulk` in a worker. Return its error or None."""
        return self._answer(self._send(packed, bulk, folder))

    def _send(
        self,
        packed: bytes,
        bulk: Sequence[bytes],
        folder: Path,
        busy: Container[Any] = (),
        cores: int = 1,
    ) -> Any:
        """Send a pickled job to an idle or new worker process, and return that worker's pipe."""
        alive = (pipe for pipe, worker in self._workers.items() if worker.process.is_alive())
        idle = (pipe for pipe in alive if pipe not in busy)
        pipe = next(idle, None) or self._start()
        with contextlib.suppress(OSError):  # a worker that dies is found out by its answer
            pipe.send((packed, bulk, folder, cores))
        return pipe

    def _start(self) -> Any:
        """Spawn a worker process, and return its pipe."""
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        started, starting = context.Pipe(duplex=False)
        # A daemon, or an idle one would keep a Dask worker from exiting.
        process = context.Process(
            target=_serve, args=(theirs, starting), name=_WORKER_NAME, daemon=True
        )
        if os.name == "posix":
            resource_tracker.ensure_running()  # or `start` does so, which unblocks Ctrl-C
        # Under a Dask nanny this process is a daemon too. Python denies a daemon children for fear
        # of orphans, which `_serve` rules out.
        parent = multiprocessing.current_process()
        was_daemon = parent.daemon
        parent.daemon = False
        try:
            with theirs, starting, ctrl_c_held_back():
                process.start()
                self._workers[ours] = _Worker(process, started)
        finally:
            parent.daemon = was_daemon
        return ours

    def _answer(self, pipe: Any) -> str | None:
        """Wait for a worker's job to end, and return its error or None. A crash is an error too."""
        try:
            return pipe.recv()
        except (EOFError, OSError):
            worker = self._workers[pipe]
        has_started = worker.has_started()
        if not has_started:
            worker.process.join(_EXIT_SECONDS)
        code = self._stop(pipe)
        if not has_started and code >= 0:  # a negative code is a signal from outside
            raise InputError(f"a worker process ended before it could take a job. {_USE_THE_GUARD}")
        return f"its process died, with exit code {code}"

    def _stop(self, pipe: Any) -> int:
        """Kill the worker at the end of `pipe`, and return its exit code."""
        worker = self._workers.pop(pipe)
        worker.process.kill()
        worker.process.join()
        worker.started.close()
        pipe.close()
        return worker.process.exitcode

    def close(self) -> None:
        """Kill all workers at once. That is safe, since they write their files atomically."""
        for pipe in list(self._workers):
            self._stop(pipe)
