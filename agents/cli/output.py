"""What the commands print. Users' text is never read as markup."""

import contextlib
import itertools
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import typer
from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from agents.cli.streams import encodable, tell
from agents.formatting import CLOCK_NOTE, fixed, percent, printable, queue_columns
from agents.progress import Report, as_lines
from agents.records import scenario_name
from agents.scoring.bounds import Bound
from agents.scoring.evaluation import QUEUE_MEASURES

_USERS_SHOWN = 8


def say(text: str = "") -> None:
    """Print a line, with any character that the terminal lacks replaced."""
    print(encodable(text), flush=True)


@contextlib.contextmanager
def progress_bars() -> Iterator[Report]:
    """A bar for each stage of a job, on standard error. Off a terminal, plain lines."""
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
    """If Ctrl-C or the disk stops a job whose file `started` exists, say `how` it carries on."""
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
    """A table whose first `text_columns` are aligned left, and the rest right.

    On a terminal, the column at the place `strong` is bold.
    """
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for place, title in enumerate(header):
        table.add_column(
            Text(encodable(title)),
            justify="left" if place < text_columns else "right",
            overflow="fold",
            style="bold" if place == strong else None,
        )
    for row in rows:
        table.add_row(*(Text(encodable(printable(cell))) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def print_scorecard(card: dict[str, Any]) -> None:
    """The table of a `result.json`, and what its yardstick is."""
    protocol = card["protocol"]
    if card.get("bound"):
        bound, shares = Bound(**card["bound"]), card["share_of_bound"]
        title, meaning = "optimum" if bound.kind == "optimum" else "bound", bound.describe()
    else:  # a result of format 1
        title, shares = "yardstick", card[card["yardstick"]["key"]]
        meaning = f"the {card['yardstick']['kind']} ({card['yardstick']['agent']})."

    def gap(name: str) -> str:
        mean, interval = (card["difference_to_lambda"][name][key] for key in ("mean", "interval"))
        return f"{mean:+.4f}" + (f" ±{interval[1] - mean:.4f}" if interval else "")

    print_table(
        [
            "agent",
            f"% of\n{title}",
            "bits/\nslot",
            "minus lambda\n(95%, paired)",
            "backlog",
            "delay",
        ],
        [
            [
                name + " †" * (name in card["sees_clock"]),
                percent(shares[name]),
                fixed(throughput, 4),
                gap(name),
                fixed(card["backlog"][name], 1),
                fixed(card["delay"][name], 1),
            ]
            for name, throughput in card["throughput"].items()
        ],
        strong=1,
    )
    say(f"100% is {meaning}")
    if "dual" in card["bounds"] and "deadline" not in card["scenario"]:
        say(f"With endless buffers, the long-run bound is {card['bounds']['dual']['value']:.4f}.")
    _print_queues(card)
    episodes = f"{protocol['episodes']:,} episodes" if protocol["episodes"] > 1 else "episode"
    say(f"Scenario: {printable(scenario_name(card['scenario']))}.")
    say(f"Every agent played the same {episodes} of {protocol['slots']:,} slots.")
    if card["sees_clock"]:
        say(CLOCK_NOTE)
    if "trace_rows" in card:
        first, last = card["trace_rows"]["scored"]
        say(f"Episodes come from rows {first + 1:,} to {last:,}, which the run did not train on.")
    for note in card.get("notes", []):
        say(printable(note))


def _print_queues(card: dict[str, Any]) -> None:
    """With a deadline: what became of each agent's bits."""
    names = list(card["throughput"])
    columns = queue_columns([{k: card[k][n] for k in QUEUE_MEASURES if k in card} for n in names])
    if not columns:
        return
    by_user = zip(*card.get("user_throughput", {}).values(), strict=True)
    for user, rates in enumerate(itertools.islice(by_user, _USERS_SHOWN), start=1):
        columns[f"U{user}"] = [fixed(rate, 3) for rate in rates]
    header = [title.lower().replace("jain", "Jain") if " " in title else title for title in columns]
    print_table(
        ["agent", *(title.replace(" ", "\n") for title in header)],
        list(zip(names, *columns.values(), strict=True)),
    )
    say("Delays are those of all delivered bits, in slots.")
    if "user_throughput" in card:
        more = len(card["user_throughput"][names[0]]) > _USERS_SHOWN
        say("U1, U2, … are the users' bits per slot." + " The JSON file has them all." * more)
