"""A benchmark's report: one self-contained HTML page."""

import base64
import io
import itertools
import json
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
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


def page(summary: Summary) -> str:
    """The page. It has no scripts and loads nothing."""
    learners = {row["agent"]: row["settings"] for row in summary["rows"] if row["curves"]}
    colours = dict(zip(learners, itertools.cycle(plotting.COLOURS)))
    sections = []
    for name, scenario in summary["scenarios"].items():
        rows = [row for row in summary["rows"] if row["scenario"] == name]
        entered = [row for row in rows if row["settings"] and row["share_of_bound"] is not None]
        sections.append(
            scenario
            | {
                "name": name,
                "tables": score_tables(rows, FULL),
                "bound_note": bound_note(scenario["bound"]),
                "bound_name": _bound_name(scenario),
                "entrants": sum(bool(row["settings"]) for row in rows),
                "best": max(entered, key=lambda row: row["reward"], default=None),
                "placements": _placements(scenario, rows),
                "curves": (_reward_curves if scenario["own_reward"] else _curves)(
                    scenario, rows, colours
                ),
            }
        )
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


def _bound_name(scenario: dict[str, Any]) -> str:
    return KINDS[scenario["bound"]["kind"]].title


def _curves(scenario: dict[str, Any], rows: list[dict[str, Any]], colours: dict[str, str]) -> str:
    """Every seed's learning curve, whole and close up, as a data address; empty if none."""
    levels, rows = scenario["validation"], [row for row in rows if row["curves"]]
    full, best = scenario["validation_bound"], scenario["yardstick"]["agent"]
    if not rows or full <= 0:
        return ""
    with plotting.style():
        figure = Figure(figsize=(9, 3.3))
        whole, close = figure.subplots(1, 2)
        finals = []
        for row in rows:
            for curve in row["curves"]:
                share = [100 * (p.get("share_of_bound") or p["throughput"] / full) for p in curve]
                look = {"color": colours[row["agent"]], "alpha": 0.7, "linewidth": 1}
                whole.plot([point["steps"] / 1e6 for point in curve], share, **look)
                close.plot([point["seconds"] for point in curve], share, **look)
                finals.append(share[-1])
        marks: dict[str, tuple[float, Any]] = {
            _bound_name(scenario): (100, "-"),
            "λ-policy": (100 * levels["lambda"] / full, "--"),
        }
        if best not in ("optimal", "lambda"):
            marks[best] = (100 * levels[best] / full, ":")
        for axes, (level, dashes) in itertools.product((whole, close), marks.values()):
            axes.axhline(level, color="#52606d", linestyle=dashes, linewidth=0.9)
        top = 100 * levels[best] / full
        close.set_ylim(min(float(np.median(finals)) - 2, top - 4), max(*finals, top) + 1)
        whole.set(xlabel="Training steps (millions)", ylabel=f"% of the {_bound_name(scenario)}")
        close.set(xlabel="Training time (s)", title="Close up")
        whole.set_title("One line per seed")
        handles = [Line2D([], [], color=colours[row["agent"]]) for row in rows]
        handles += [
            Line2D([], [], color="#52606d", linestyle=dashes) for _, dashes in marks.values()
        ]
        names = [" " + plotting.literal(label(row), 28) for row in rows]
        figure.legend(handles, names + [f" {mark}" for mark in marks], loc="outside right upper")
        return _address(figure)


def _reward_curves(
    scenario: dict[str, Any], rows: list[dict[str, Any]], colours: dict[str, str]
) -> str:
    """Every seed's curve of a user's reward, and what each agent gave in throughput for it."""
    with plotting.style():
        figure = Figure(figsize=(9, 3.3))
        learners = [row for row in rows if row["curves"]]
        *curves, trade = np.atleast_1d(figure.subplots(1, 1 + bool(learners)))
        for row in learners:
            for curve in row["curves"]:
                steps = [point["steps"] / 1e6 for point in curve]
                rewards = [point.get("reward", point["throughput"]) for point in curve]
                curves[0].plot(steps, rewards, color=colours[row["agent"]], alpha=0.7, linewidth=1)
            curves[0].set(xlabel="Training steps (millions)", ylabel="Reward per slot")
            curves[0].set_title("One line per seed")
        handles = []
        for row, marker in zip(rows, itertools.cycle("osD^vP<X>*")):
            colour, spans = colours.get(row["agent"], "#52606d"), {}
            for axis, key in (("xerr", "throughput"), ("yerr", "reward")):
                spans[axis] = np.ptp(row[f"{key}_interval"] or 0) / 2
            trade.errorbar(row["throughput"], row["reward"], **spans, color=colour, linewidth=0.8)
            handles += trade.plot(row["throughput"], row["reward"], marker, color=colour, ms=5)
        trade.set(xlabel="Throughput (bits/slot)", ylabel="Reward per slot", title="What is traded")
        names = [" " + plotting.literal(label(row), 28) for row in rows]
        figure.legend(handles, names, loc="outside right upper")
        return _address(figure)


def _placements(scenario: dict[str, Any], rows: list[dict[str, Any]]) -> str:
    """The shares on each placement, as a data address; empty without placements."""
    rivals = (scenario["yardstick"]["agent"], "lambda")
    shown = [row for row in rows if row["settings"] or row["agent"] in rivals]
    shown = [row for row in shown if row.get("share_by_placement") and row["agent"] != "optimal"]
    if not shown:
        return ""
    with plotting.style():
        figure = Figure(figsize=(9, 3))
        axes, handles = figure.subplots(), []
        looks = zip(itertools.cycle(plotting.COLOURS), itertools.cycle("osD^PX"))
        for row, (colour, marker) in zip(shown, looks, strict=False):
            shares = 100 * np.array(row["share_by_placement"], float)
            levels = scenario["placements"]["bound"]
            handles += axes.plot(levels, shares, marker, color=colour, markerfacecolor="none")
        axes.axhline(100, color="#52606d", linewidth=0.9)
        name = _bound_name(scenario)
        axes.set(xlabel=f"The placement's {name} (bits/slot)", ylabel=f"% of its {name}")
        axes.set_title("One mark per placement")
        names = [" " + plotting.literal(label(row), 28) for row in shown]
        figure.legend(handles, names, loc="outside right upper")
        return _address(figure)


def _address(figure: Figure) -> str:
    picture = io.BytesIO()
    plotting.write(figure, picture, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
