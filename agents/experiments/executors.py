"""Running jobs in local processes."""

import contextlib
import importlib
import io
import math
import multiprocessing
import os
import pickle
import sys
import traceback
from collections.abc import Container, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from agents.experiments.entrants import Given, Learner, StoredRun, UsersCode
from agents.experiments.jobs import Job
from agents.experiments.users_modules import restore, snapshot
from agents.support.beside import follow_parent
from marc_env import MarcVectorEnv, Scenario
from marc_env.channels.protocol import Checked
from marc_env.envs.observation import read
from marc_env.rules.action_outcomes import outcomes
from marc_env.support.plugins import is_users, unwrapped

# A job, and the traceback of its failure or None.
Outcome = tuple[Job, str | None]


def pack(job: Job) -> tuple[bytes, list[Any]]:
    """A job as bytes, and the bulk that those leave out: its table and its stored model.

    A user's module that is not installed travels with the job. Snapshots of those that it
    imports go before it.
    """
    model = job.entrant.model if isinstance(job.entrant, StoredRun) else None
    bulk = [
        item
        for item in (job.scenario.trace, job.scenario.placement_table, model)
        if item is not None
    ]
    places = {id(item): place for place, item in enumerate(bulk)}

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            return places.get(id(item))

    own: list[Any] = []
    files: dict[str, str] = {}
    if isinstance(channel := job.scenario.channel_model, Checked):
        own.append(channel.model)
        files |= channel.code.files if channel.code else {}
    if (wrapper := job.protocol.wrapper) is not None:
        own.append(wrapper.factory)
        files |= wrapper.code.files
    if isinstance(job.entrant, UsersCode):
        own.append(job.entrant.function)
        files |= job.entrant.code.files
    if isinstance(job.entrant, Given):
        own.append(type(job.entrant.agent))
    travelling = {getattr(unwrapped(item), "__module__", None) or "builtins" for item in own}
    snapshots = [snapshot(name, file) for name, file in files.items()]
    packed = io.BytesIO()
    pickle.dump([each for each in snapshots if each.name not in travelling], packed)
    with contextlib.ExitStack() as stack:
        for name in travelling:
            if is_users(sys.modules.get(name)):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        Packer(packed).dump(job)
    pickle.dump([each for each in snapshots if each.name in travelling], packed)
    return packed.getvalue(), bulk


def freeze(item: Any) -> bytes:
    """A part of `pack`'s bulk as bytes."""
    return pickle.dumps(item, protocol=5)  # the first that keeps an array read-only


def _attempt(packed: bytes, bulk: Sequence[bytes], folder: Path) -> str | None:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return items[place]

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


def _serve(pipe: Connection, for_training: bool) -> None:
    """A local worker."""
    multiprocessing.current_process().daemon = False  # a user's agent may start processes
    follow_parent()
    if for_training:
        with contextlib.suppress(Exception):  # the job meets the same error, and reports it
            _warm_up()
    with contextlib.suppress(EOFError):
        while True:
            pipe.send(_attempt(*pipe.recv()))


def _warm_up() -> None:
    """Compile the loops that a score needs, which other processes then find, and load torch."""
    cell = Scenario()
    env = MarcVectorEnv(2, cell, per_user=True)
    env.reset(seed=0)
    table = outcomes(cell, read(cell, env.step([0, 0])[0]))
    table.worth(np.zeros((1, 1, 2)), np.zeros((1, 2)))
    table.worth_gradient(table.delivered, cell.layout.places)
    importlib.import_module("agents.learned.training")


class LocalExecutor:
    """Up to `jobs` worker processes. Unlike in a process pool, one that dies costs one job."""

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._workers: dict[Any, Any] = {}

    def prepare(self, first: Sequence[Job], later: Sequence[Job]) -> None:
        """Start workers ahead of two calls of `run`. Those that `first` leaves idle warm up."""
        learners = sum(isinstance(job.entrant, Learner) for job in later)
        for place in range(min(self._jobs, max(len(first), learners))):
            self._start(for_training=place >= len(first))

    def run(self, jobs: Sequence[Job], out: Path) -> Iterator[Outcome]:
        """Run the jobs into their folders below `out`, and yield each as it ends."""
        waiting = list(jobs)
        busy: dict[Any, Job] = {}
        while waiting or busy:
            while waiting and len(busy) < self._jobs:
                job = waiting.pop(0)
                try:
                    packed, bulk = pack(job)
                except Exception:
                    yield job, traceback.format_exc()
                    continue
                busy[self._send(packed, [*map(freeze, bulk)], out / job.folder, busy)] = job
            for pipe in wait(list(busy)) if busy else []:
                yield busy.pop(pipe), self._answer(pipe)

    def run_packed(self, packed: bytes, bulk: Sequence[bytes], folder: Path) -> str | None:
        """Run one packed job into `folder`, and give its error if it fails."""
        return self._answer(self._send(packed, bulk, folder))

    def _send(
        self, packed: bytes, bulk: Sequence[bytes], folder: Path, busy: Container[Any] = ()
    ) -> Any:
        idle = (p for p, worker in self._workers.items() if p not in busy and worker.is_alive())
        pipe = next(idle, None) or self._start()
        with contextlib.suppress(OSError):  # a worker that dies is found out by its answer
            pipe.send((packed, bulk, folder))
        return pipe

    def _start(self, for_training: bool = False) -> Any:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        # A daemon, or an idle one would keep a Dask worker from exiting.
        worker = context.Process(target=_serve, args=(theirs, for_training), daemon=True)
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
