"""The `marc reproduce` command, which redraws published figures."""

from pathlib import Path
from typing import Annotated

import typer

from agents.cli.spelling import count_option


def reproduce(
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="A new folder. Default: under runs/.")
    ] = None,
    points: Annotated[int, count_option("Points on each curve.")] = 11,
    slots: Annotated[int, count_option("Slots in each simulated episode.")] = 15_000,
    seed: Annotated[int, typer.Option(help="The seed of the simulated channels.")] = 0,
    max_link: Annotated[
        bool,
        typer.Option("--max-link", help="Draw max-link's outage beside its closed form instead."),
    ] = False,
) -> None:
    """Write the paper's figures, or max-link's outage curves, to a new folder."""
    from agents.cli.output import progress_bars, say
    from agents.paper import figures
    from agents.paper import max_link as outage
    from agents.support.storage import output_folder

    draw = outage.reproduce if max_link else figures.reproduce
    with output_folder(out, "paper") as folder, progress_bars() as report:
        names = draw(folder, points, slots, seed, report)
    say(f"Wrote {', '.join(names)} to {folder}, each as PNG, PDF and CSV.")
