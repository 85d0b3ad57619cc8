"""Lines, tables and progress bars for the commands. Users' text is never read as markup."""

import contextlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import typer
from rich import progress
from rich.console import Console

from agents.cli.streams import encodable, tell
from agents.report.table import FREE_WIDTH, Table
from agents.support.progress import Report, as_lines


def say(text: str = "") -> None:
    """Print a line, with any character that the terminal lacks replaced."""
    print(encodable(text), flush=True)


@contextlib.contextmanager
def progress_bars() -> Iterator[Report]:
    """Yield a function `report(stage, done, total)` that draws a progress bar for each stage.

    The bars go to standard error. If that is not a terminal, plain lines are printed instead.
    """
    console = Console(stderr=True)
    if not (sys.stderr.isatty() and console.is_interactive):
        yield as_lines(tell)
        return
    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=console,
        refresh_per_second=4,
    )
    tasks: dict[str, progress.TaskID] = {}

    def report(stage: str, done: int, total: int) -> None:
        """Update the stage's bar, adding it on first use."""
        if stage not in tasks:
            bars.start()
            tasks[stage] = bars.add_task(stage, total=total)
        bars.update(tasks[stage], completed=done, total=total)

    try:
        yield report
    finally:
        if tasks:
            bars.stop()


@contextlib.contextmanager
def resumable(started: Path, how: str) -> Iterator[None]:
    """Tell the user how to resume a job that Ctrl-C or an `OSError` stops inside this context.

    Args:
        started: a file that exists once the job has saved something. Until then, nothing is said.
        how: the sentence of advice.
    """
    try:
        yield
    except KeyboardInterrupt:
        if started.exists():
            say(f"Interrupted. {how}")
        raise typer.Exit(130) from None
    except OSError as error:
        if started.exists():
            raise OSError(f"{error}. What was saved is kept. {how}") from error
        raise


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1, strong: int = -1
) -> None:
    """Print a table, with the first `text_columns` aligned left and the column `strong` in bold."""
    show([Table(header, rows, text_columns, strong)])


def show(parts: Iterable[Table | str]) -> None:
    """Print tables and lines on standard output."""
    for part in parts:
        if isinstance(part, Table):
            console = Console(width=None if sys.stdout.isatty() else FREE_WIDTH)
            console.print(part.for_terminal(encodable))
        else:
            say(part)


def print_scorecard(card: dict[str, Any], details: bool = False) -> None:
    """Print an evaluation: the scores, the upper bound, the main sources of regret and warnings."""
    from agents.report.card import parts

    show(parts(card, details))
