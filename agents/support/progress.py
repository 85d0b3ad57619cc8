"""How long jobs tell their caller where they are."""

import time
from collections.abc import Callable

# Called with a stage's name, the work done, and the work in all.
Report = Callable[[str, int, int], None]

_SECONDS_BETWEEN_LINES = 10


def silent(stage: str, done: int, total: int) -> None:
    """The default `Report`."""


def as_lines(write: Callable[[str], None], clock: Callable[[], float] = time.monotonic) -> Report:
    """A `Report` for a log: a stage's start and end, and between them at most a line a percent."""
    first: dict[str, tuple[float, int]] = {}  # a stage's time, and the work done by then
    last: dict[str, tuple[float, int]] = {}  # its time, and the percent

    def report(stage: str, done: int, total: int) -> None:
        now, percent = clock(), 100 * done // total if total else 100
        began, done_before = first.setdefault(stage, (now, done))
        if stage in last:
            then, shown = last[stage]
            if percent == shown or (done < total and now - then < _SECONDS_BETWEEN_LINES):
                return
        last[stage] = now, percent
        line = f"{stage}: {done:,} of {total:,}"
        if done > done_before:
            line += f" after {duration(now - began)}"
        if done_before < done < total:
            line += (
                f", about {duration((now - began) * (total - done) / (done - done_before))} left"
            )
        write(line)

    return report


def duration(seconds: float) -> str:
    """A time in the largest unit of which it holds two."""
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"
