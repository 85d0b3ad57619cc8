"""Progress callbacks, by which long computations tell their caller how far they are."""

import time
from collections.abc import Callable

# Called with a stage's name, the work done, and the work in all.
Report = Callable[[str, int, int], None]

_SECONDS_BETWEEN_LINES = 10


def silent(stage: str, done: int, total: int) -> None:
    """Do nothing: the default progress callback."""


def as_lines(write: Callable[[str], None], clock: Callable[[], float] = time.monotonic) -> Report:
    """Return a progress callback that passes lines of text to `write`, as for a log file.

    It writes a stage's start and end, and between them at most one line for each percent and for
    each ten seconds.
    """
    first: dict[str, tuple[float, int]] = {}  # by stage: the first call's time and work done
    last: dict[str, tuple[float, int]] = {}  # by stage: the last line's time and percent

    def report(stage: str, done: int, total: int) -> None:
        """Write a line with the progress and the time left, unless the last line is too recent."""
        now = clock()
        percent = 100 * done // total if total else 100
        began, done_before = first.setdefault(stage, (now, done))
        if stage in last:
            last_time, last_percent = last[stage]
            too_soon = done < total and now - last_time < _SECONDS_BETWEEN_LINES
            if percent == last_percent or too_soon:
                return
        last[stage] = now, percent
        elapsed = now - began
        line = f"{stage}: {done:,} of {total:,}"
        if done > done_before:
            line += f" after {duration(elapsed)}"
        if done_before < done < total:
            remaining = elapsed * (total - done) / (done - done_before)
            line += f", about {duration(remaining)} left"
        write(line)

    return report


def duration(seconds: float) -> str:
    """Format seconds as text such as "90 s" or "3 h", in the largest unit that fits twice."""
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"
