"""All the figures of a benchmark. Each is drawn once, for its files and for the report."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.figure import Figure

from agents.report import plotting
from agents.report.curves import Curves
from agents.report.curves_figure import curves_height, draw_curves
from agents.report.regret_figure import draw_regrets, regret_height, regrets_of
from agents.report.scores import Summary, rows_of, short_bound_name
from agents.report.styles import BOUND, Look, looks_of
from agents.report.text import full_name, label
from agents.scoring.comparison.result import Row

_PAGE_INCHES = 8.0  # scenarios that make a figure taller go on in another
_FILE = re.compile(r"(curves|regret)(-\d+)?\.(png|pdf)")

Part = TypeVar("Part")  # what a figure shows of one scenario


class Pictures(NamedTuple):
    """A benchmark's figures, as data URLs for its report.

    Attributes:
        curves: the figures of the learning curves, by the stems of their files.
        regret: those of the regrets, likewise.
        placements: the fraction of the bound for each set of user positions, by scenario name.
        trade_offs: reward against throughput, by the name of a scenario with a wrapper's reward.
    """

    curves: dict[str, str]
    regret: dict[str, str]
    placements: dict[str, str]
    trade_offs: dict[str, str]


def write_figures(folder: Path, summary: Summary, curves: list[Curves]) -> Pictures:
    """Save the learning-curve and regret figures as PNG and PDF. Return all figures as data URLs.

    The files of an earlier report that this one has no figure for are deleted.
    """
    looks = looks_of(full_name(row) for row in summary["rows"])

    def write(
        stem: str, groups: Iterator[list[Any]], draw: Callable[..., Figure]
    ) -> dict[str, str]:
        """Write a figure for each group of scenarios, as `stem`, `stem`-2 and so on."""
        addresses = {}
        for number, group in enumerate(groups, start=1):
            name = stem if number == 1 else f"{stem}-{number}"
            figure = draw(group, looks)
            plotting.save_png_and_pdf(figure, folder / name)
            addresses[name] = plotting.data_url(figure)
        return addresses

    with plotting.style(small=True):
        pictures = Pictures(
            curves=write("curves", _pages(curves, curves_height), draw_curves),
            regret=write("regret", _pages(regrets_of(summary), regret_height), draw_regrets),
            placements={},
            trade_offs={},
        )
        for name, scenario in summary["scenarios"].items():
            rows = rows_of(summary, name)
            if placed := _placed_rows(scenario, rows):
                figure = _draw_placements(scenario, placed, looks)
                pictures.placements[name] = plotting.data_url(figure)
            if scenario["own_reward"] or scenario["priced"]:
                pictures.trade_offs[name] = plotting.data_url(_draw_trade_off(rows, looks))
    for file in folder.iterdir():
        if _FILE.fullmatch(file.name) and file.stem not in pictures.curves | pictures.regret:
            file.unlink()
    return pictures


def _pages(parts: Sequence[Part], height: Callable[[Part], float]) -> Iterator[list[Part]]:
    """Split the scenarios' parts of a figure, in order, into groups that fit a paper's page."""
    page: list[Part] = []
    for part in parts:
        if page and sum(map(height, [*page, part])) > _PAGE_INCHES:
            yield page
            page = []
        page.append(part)
    if page:
        yield page


def _draw_trade_off(rows: list[Row], looks: dict[str, Look]) -> Figure:
    """Draw each agent's reward against its throughput, with 95% intervals of both."""
    figure = Figure(figsize=(plotting.COLUMN_INCHES, 2.2))
    axes = figure.subplots()
    handles = []
    for row in rows:
        colour, marker, _ = looks[full_name(row)]
        point = row["throughput"], row["reward"]
        axes.errorbar(
            *point,
            xerr=np.ptp(row["throughput_interval"] or 0) / 2,
            yerr=np.ptp(row["reward_interval"] or 0) / 2,
            color=colour,
            linewidth=0.8,
        )
        handles += axes.plot(*point, marker=marker, linestyle="", color=colour)
    axes.set(xlabel="Throughput (bits/slot)", ylabel="Reward per slot")
    plotting.legend_below(figure, handles, [label(row) for row in rows], most_columns=4)
    return figure


def _placed_rows(scenario: dict[str, Any], rows: list[Row]) -> list[Row]:
    """Select the agents for the plot over user positions: the user's, and up to two baselines."""
    baselines = {scenario["yardstick"]["agent"], "lambda"} - {"optimal"}
    shown = [row for row in rows if row["settings"] or row["agent"] in baselines]
    return [row for row in shown if row.get("share_by_placement")]


def _draw_placements(scenario: dict[str, Any], rows: list[Row], looks: dict[str, Look]) -> Figure:
    """Plot agents' percent of the upper bound against that bound, per set of user positions."""
    figure = Figure(figsize=(plotting.COLUMN_INCHES, 2.2))
    axes = figure.subplots()
    bounds = scenario["placements"]["bound"]
    handles = []
    for row in rows:
        colour, marker, _ = looks[full_name(row)]
        percents = 100 * np.array(row["share_by_placement"], float)
        handles += axes.plot(
            bounds, percents, marker=marker, linestyle="", color=colour, markerfacecolor="none"
        )
    axes.axhline(100, color=BOUND.colour, linestyle=BOUND.line, linewidth=1)
    name = short_bound_name(scenario["bound"]["kind"])
    unit = "reward per slot" if scenario["priced"] else "bits/slot"
    axes.set(xlabel=f"The placement's {name} ({unit})", ylabel=f"% of its {name}")
    plotting.legend_below(figure, handles, [label(row) for row in rows], most_columns=4)
    return figure
