"""How many cores this process may use."""

import math
import multiprocessing
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from marc_env.errors import InputError

CORES_VARIABLE = "MARC_CORES"


def allowed_cores() -> int:
    """Return how many cores one computation may use: all usable ones, unless `MARC_CORES` is set.

    A child process gets one, since its siblings presumably use the other cores.
    """
    setting = os.environ.get(CORES_VARIABLE)
    if not setting:
        return 1 if multiprocessing.parent_process() else usable_cores()
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"{CORES_VARIABLE} must be a whole number from 1 up, not {setting!r}")
    return min(int(setting), usable_cores())


def usable_cores(
    cgroup: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int:
    """Count the cores that this process may run on, within every CPU quota that applies to it.

    A container sets its quota on the root cgroup, and SLURM or systemd on a nested one.

    Args:
        cgroup: where the cgroups are mounted.
        membership: the file that lists this process's cgroups.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for group in _groups(membership, controller=""):  # version 2 has one tree, without a name
        limits += _quota(cgroup / group / "cpu.max")
    for group in _groups(membership, controller="cpu"):
        folder = cgroup / "cpu" / group
        limits += _quota(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
    return min(limits)


def _groups(membership: Path, controller: str) -> Iterator[PurePosixPath]:
    """Yield the paths of this process's cgroup and of all its ancestors, for one controller."""
    yield PurePosixPath()
    try:
        lines = os.fsdecode(membership.read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            yield group
            yield from group.parents


def _quota(*files: Path) -> list[int]:
    """Read a cgroup's CPU quota and period, and return `[cores]`, or `[]` if there is no limit."""
    try:
        quota, period = (int(word) for file in files for word in file.read_text().split())
    except (OSError, ValueError):  # no limit is "max" in version 2
        return []
    return [math.ceil(quota / period)] if quota > 0 else []  # and -1 in version 1
