"""How long jobs tell their caller where they are."""

from collections.abc import Callable

# Called with a stage's name, the work done, and the work in all.
Report = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """The default `Report`."""
