"""A benchmark's report: one self-contained HTML page."""

import base64
import io
import itertools
import json
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents.report import plotting
from agents.report.scores import (
    FULL,
    Summary,
    bound_note,
    column_notes,
    label,
    overall_table,
    score_tables,
)
from agents.report.text import percent
from agents.scoring.bounds import KINDS

_GREY = "#52606d"
_LONGEST_LEGEND_NAME = 28

Rows = list[dict[str, Any]]  # the results on one scenario, one row for each agent


def page(summary: Summary) -> str:
    """Render a benchmark's summary as an HTML page, which has no scripts and loads nothing."""
    learners = {row["agent"]: row["settings"] for row in summary["rows"] if row["curves"]}
    colours = dict(zip(learners, itertools.cycle(plotting.COLOURS)))
    sections = [_section(summary, name, colours) for name in summary["scenarios"]]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"percent": percent, "json": json.dumps, "label": label}
    return environment.get_template("page.html.jinja").render(
        summary=summary,
        sections=sections,
        overall=overall_table(summary),
        notes=column_notes(summary["rows"]) + summary["notes"],
        learners=learners,
    )


def _section(summary: Summary, name: str, colours: dict[str, str]) -> dict[str, Any]:
    """Gather the tables, notes and figures that the template shows for the scenario `name`."""
    scenario = summary["scenarios"][name]
    rows = [row for row in summary["rows"] if row["scenario"] == name]
    entrant_rows = [row for row in rows if row["settings"]]  # the baselines have no settings
    rows_with_share = [row for row in entrant_rows if row["share_of_bound"] is not None]
    draw_curves = _reward_curves if scenario["own_reward"] else _throughput_curves
    return scenario | {
        "name": name,
        "tables": score_tables(rows, FULL),
        "bound_note": bound_note(scenario["bound"]),
        "bound_name": _bound_name(scenario),
        "entrants": len(entrant_rows),
        "best": max(rows_with_share, key=lambda row: row["reward"], default=None),
        "placements": _placements(scenario, rows),
        "curves": draw_curves(scenario, rows, colours),
    }


def _bound_name(scenario: dict[str, Any]) -> str:
    """Return the title of the kind of bound that a scenario's shares refer to."""
    return KINDS[scenario["bound"]["kind"]].title


def _throughput_curves(scenario: dict[str, Any], rows: Rows, colours: dict[str, str]) -> str:
    """Draw each seed's learning curve as a share of the bound, in full and close up.

    Returns:
        The figure as a data URL, or "" if nothing was trained or the bound is 0.
    """
    baseline_throughputs = scenario["validation"]
    bound = scenario["validation_bound"]
    best_baseline = scenario["yardstick"]["agent"]
    learners = [row for row in rows if row["curves"]]
    if not learners or bound <= 0:
        return ""
    best_percent = 100 * baseline_throughputs[best_baseline] / bound
    # The horizontal lines by name, each with its level and its line style.
    references: dict[str, tuple[float, Any]] = {
        _bound_name(scenario): (100, "-"),
        "λ-policy": (100 * baseline_throughputs["lambda"] / bound, "--"),
    }
    if best_baseline not in ("optimal", "lambda"):
        references[best_baseline] = (best_percent, ":")

    with plotting.style():
        figure = Figure(figsize=(9, 3.3))
        full_view, close_up = figure.subplots(1, 2)
        final_percents = []
        for row in learners:
            look = {"color": colours[row["agent"]], "alpha": 0.7, "linewidth": 1}
            for curve in row["curves"]:
                percents = [_percent_of_bound(point, bound) for point in curve]
                full_view.plot([point["steps"] / 1e6 for point in curve], percents, **look)
                close_up.plot([point["seconds"] for point in curve], percents, **look)
                final_percents.append(percents[-1])
        for axes in (full_view, close_up):
            for level, dashes in references.values():
                axes.axhline(level, color=_GREY, linestyle=dashes, linewidth=0.9)

        bottom = min(float(np.median(final_percents)) - 2, best_percent - 4)
        top = max(*final_percents, best_percent) + 1
        close_up.set_ylim(bottom, top)
        full_view.set(
            xlabel="Training steps (millions)", ylabel=f"% of the {_bound_name(scenario)}"
        )
        close_up.set(xlabel="Training time (s)", title="Close up")
        full_view.set_title("One line per seed")

        handles = [Line2D([], [], color=colours[row["agent"]]) for row in learners]
        handles += [
            Line2D([], [], color=_GREY, linestyle=dashes) for _, dashes in references.values()
        ]
        names = _legend_names(learners) + [f" {name}" for name in references]
        figure.legend(handles, names, loc="outside right upper")
        return _address(figure)


def _percent_of_bound(point: dict[str, Any], bound: float) -> float:
    """Return a learning curve's point in percent of the bound: as recorded, or else of `bound`."""
    return 100 * (point.get("share_of_bound") or point["throughput"] / bound)


def _reward_curves(scenario: dict[str, Any], rows: Rows, colours: dict[str, str]) -> str:
    """Draw the learning curves of a user's reward, and each agent's reward against throughput.

    Returns:
        The figure as a data URL. It has no panel of curves if nothing was trained.
    """
    learners = [row for row in rows if row["curves"]]
    with plotting.style():
        figure = Figure(figsize=(9, 3.3))
        if learners:
            curves_panel, trade_off_panel = figure.subplots(1, 2)
            _plot_rewards_in_training(curves_panel, learners, colours)
        else:
            trade_off_panel = figure.subplots()
        handles = _plot_trade_off(trade_off_panel, rows, colours)
        figure.legend(handles, _legend_names(rows), loc="outside right upper")
        return _address(figure)


def _plot_rewards_in_training(axes: Axes, learners: Rows, colours: dict[str, str]) -> None:
    """Plot the reward per slot against the training steps, with one line for each seed."""
    for row in learners:
        for curve in row["curves"]:
            steps = [point["steps"] / 1e6 for point in curve]
            rewards = [point.get("reward", point["throughput"]) for point in curve]
            axes.plot(steps, rewards, color=colours[row["agent"]], alpha=0.7, linewidth=1)
    axes.set(xlabel="Training steps (millions)", ylabel="Reward per slot")
    axes.set_title("One line per seed")


def _plot_trade_off(axes: Axes, rows: Rows, colours: dict[str, str]) -> list[Line2D]:
    """Plot each agent's reward against its throughput, and return the markers for a legend."""
    handles = []
    for row, marker in zip(rows, itertools.cycle("osD^vP<X>*")):
        colour = colours.get(row["agent"], _GREY)
        axes.errorbar(
            row["throughput"],
            row["reward"],
            xerr=np.ptp(row["throughput_interval"] or 0) / 2,
            yerr=np.ptp(row["reward_interval"] or 0) / 2,
            color=colour,
            linewidth=0.8,
        )
        handles += axes.plot(row["throughput"], row["reward"], marker, color=colour, ms=5)
    axes.set(xlabel="Throughput (bits/slot)", ylabel="Reward per slot", title="What is traded")
    return handles


def _placements(scenario: dict[str, Any], rows: Rows) -> str:
    """Draw the agents' shares of the bound on each placement of the users, against that bound.

    Of the baselines, only the best one and the λ-policy are drawn, and never the optimum.

    Returns:
        The figure as a data URL, or "" for a scenario without placements.
    """
    baselines = (scenario["yardstick"]["agent"], "lambda")
    shown = [row for row in rows if row["settings"] or row["agent"] in baselines]
    shown = [row for row in shown if row.get("share_by_placement") and row["agent"] != "optimal"]
    if not shown:
        return ""
    bounds = scenario["placements"]["bound"]
    with plotting.style():
        figure = Figure(figsize=(9, 3))
        axes = figure.subplots()
        handles = []
        looks = zip(itertools.cycle(plotting.COLOURS), itertools.cycle("osD^PX"))
        for row, (colour, marker) in zip(shown, looks, strict=False):
            percents = 100 * np.array(row["share_by_placement"], float)
            handles += axes.plot(bounds, percents, marker, color=colour, markerfacecolor="none")
        axes.axhline(100, color=_GREY, linewidth=0.9)
        name = _bound_name(scenario)
        axes.set(xlabel=f"The placement's {name} (bits/slot)", ylabel=f"% of its {name}")
        axes.set_title("One mark per placement")
        figure.legend(handles, _legend_names(shown), loc="outside right upper")
        return _address(figure)


def _legend_names(rows: Rows) -> list[str]:
    """Return the agents' names for a legend. A leading space keeps one that starts with "_"."""
    return [" " + plotting.literal(label(row), _LONGEST_LEGEND_NAME) for row in rows]


def _address(figure: Figure) -> str:
    """Encode a figure as an SVG data URL, so that the page needs no other file."""
    picture = io.BytesIO()
    plotting.write(figure, picture, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
