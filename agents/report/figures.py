"""The figures of a benchmark's report. Each is returned as a data URL, or as "" if it is empty."""

import base64
import io
import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from agents.report import plotting
from agents.report.losses import has_regret, in_percent, suit_percent
from agents.report.text import label
from agents.scoring.bounds import KINDS
from agents.scoring.learning_speed import score_at
from marc_env.theory.optimum.mistakes import MISTAKES

_GREY = "#52606d"
_LONGEST_LEGEND_NAME = 40
_NARROWEST_LABELLED = 9  # in percent of a bar
_SMALLEST_GAP = 0.001  # in percent: a logarithmic axis draws a smaller one here
# The learners have the palette's first colours, so the mistakes have others.
_MISTAKE_COLOURS = dict(
    zip(MISTAKES, ("#88ccee", "#332288", "#ddcc77", "#44aa99", "#882255"), strict=True)
)

Rows = list[dict[str, Any]]  # the results on one scenario, one row for each agent


def bound_name(scenario: dict[str, Any]) -> str:
    """Return the title of the kind of bound that a scenario's shares refer to."""
    return KINDS[scenario["bound"]["kind"]].title


def mistakes(rows: Rows) -> str:
    """Draw where each agent's missing percent goes, as bars that are split by kind of mistake.

    Regrets differ a thousandfold, so one panel has their sizes on a logarithmic axis, and the other
    each kind's share.
    """
    losing = sorted(filter(has_regret, rows), key=lambda row: -row["regret"])
    losing = [row for row in losing if row["regret"] > 0]
    if not losing or not suit_percent(losing):
        return ""
    with plotting.style():
        figure = Figure(figsize=(9, 1.3 + 0.26 * len(losing)))
        sizes, kinds = figure.subplots(1, 2, sharey=True, width_ratios=(2, 3))
        _plot_regrets(sizes, losing)
        _plot_kinds(kinds, losing)
        sizes.set_yticks(range(len(losing)), [name.lstrip() for name in _legend_names(losing)])
        handles = [Patch(color=colour) for colour in _MISTAKE_COLOURS.values()]
        figure.legend(handles, MISTAKES, loc="outside right upper", title="Mistake")
        return _address(figure)


def _plot_regrets(axes: Axes, rows: Rows) -> None:
    """Plot each agent's regret in percent of the optimum, with its interval, on a line each."""
    for line, row in enumerate(rows):
        ends = row["regret_interval"] or ()
        percents = [max(in_percent(row, bits), _SMALLEST_GAP) for bits in (row["regret"], *ends)]
        axes.plot(percents[1:], [line] * len(ends), color=_GREY, linewidth=1)
        axes.plot(percents[0], line, "o", color="black" if row["settings"] else _GREY)
    axes.set_xscale("log")
    _plain_log_ticks(axes.xaxis, axes.get_xlim())
    axes.set(xlabel="Regret (% of the optimum)", title="How much is lost")


def _plot_kinds(axes: Axes, rows: Rows) -> None:
    """Plot each agent's regret as a bar of 100%, and label its larger parts with their sizes."""
    for line, row in enumerate(rows):
        start = 0.0
        for kind, bits in row["regret_by_mistake"].items():
            width = 100 * bits / row["regret"]
            axes.barh(line, width, left=start, height=0.75, color=_MISTAKE_COLOURS[kind])
            if width >= _NARROWEST_LABELLED:
                ink = "white" if kind in ("store", "ineligible") else "black"
                percent = in_percent(row, bits)
                text = f"{percent:.1f}" if percent >= 1 else f"{percent:.2g}"
                axes.text(
                    start + width / 2, line, text, color=ink, ha="center", va="center", size=8
                )
            start += width
    axes.grid(visible=False)
    axes.set(xlim=(0, 100), xlabel="Share of the agent's regret (%)")
    axes.set_title("Where it goes (labels in % of the optimum)")


def _plain_log_ticks(axis: Any, limits: tuple[float, float]) -> None:
    """Label a logarithmic axis with plain numbers, at 1, 2 and 5 if it spans few decades."""
    low, high = limits
    if high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def throughput_curves(scenario: dict[str, Any], rows: Rows, colours: dict[str, str]) -> str:
    """Draw each seed's learning curve: as a share of the bound, and as the gap that is left.

    The gap has logarithmic axes, on which 99.95% and 99.3% lie far apart.
    """
    learners = [row for row in rows if row["curves"]]
    bound = scenario["validation_bound"]
    if not learners or bound <= 0:
        return ""
    references = _reference_lines(scenario)
    with plotting.style():
        figure = Figure(figsize=(9, 3.3))
        shares, gaps = figure.subplots(1, 2)
        for row in learners:
            look = {"color": colours[row["agent"]], "alpha": 0.7, "linewidth": 1}
            for curve in row["curves"]:
                _plot_curve(shares, gaps, curve, bound, look)
        for level, dashes in references.values():
            shares.axhline(level, color=_GREY, linestyle=dashes, linewidth=0.9)
            if level < 100:
                gaps.axhline(100 - level, color=_GREY, linestyle=dashes, linewidth=0.9)

        name = bound_name(scenario)
        shares.set(xlabel="Training time (s)", ylabel=f"% of the {name}", title="One line per seed")
        gaps.set(xlabel="Training steps", ylabel=f"Gap to the {name} (%)", title="Close up")
        if gaps.has_data():
            gaps.set(xscale="log", yscale="log")
            _plain_log_ticks(gaps.yaxis, gaps.get_ylim())

        handles = [Line2D([], [], color=colours[row["agent"]]) for row in learners]
        handles += [
            Line2D([], [], color=_GREY, linestyle=dashes) for _, dashes in references.values()
        ]
        names = _legend_names(learners) + [f" {name}" for name in references]
        figure.legend(handles, names, loc="outside right upper")
        return _address(figure)


def _reference_lines(scenario: dict[str, Any]) -> dict[str, tuple[float, Any]]:
    """Return the bound's and the baselines' lines by name: a percent of the bound, and a style."""
    percents = {
        name: 100 * score / scenario["validation_bound"]
        for name, score in scenario["validation"].items()
    }
    lines = {bound_name(scenario): (100.0, "-")}
    if percents["lambda"] >= 0:  # it ignores prices, and may be far below all else
        lines["λ-policy"] = (percents["lambda"], "--")
    best = scenario["yardstick"]["agent"]
    if best not in ("optimal", "lambda"):
        lines[best] = (percents[best], ":")
    return lines


def _plot_curve(
    shares: Axes, gaps: Axes, curve: list[dict[str, Any]], bound: float, look: dict[str, Any]
) -> None:
    """Plot one seed's share of the bound against time, and its gap against the steps after 0."""
    marker = "o" if len(curve) == 1 else ""
    percents = [_percent_of_bound(point, bound) for point in curve]
    shares.plot([point["seconds"] for point in curve], percents, marker=marker, **look)
    trained = [point for point in curve if point["steps"] > 0]
    if trained:
        gap_percents = [_gap(point, bound) for point in trained]
        gaps.plot([point["steps"] for point in trained], gap_percents, marker=marker, **look)


def _gap(point: dict[str, Any], bound: float) -> float:
    """Return a point's gap to the bound in percent: its regret if known, which is more precise."""
    if "regret" in point:
        return max(100 * point["regret"] / _bound_of(point, bound), _SMALLEST_GAP)
    return max(100 - _percent_of_bound(point, bound), _SMALLEST_GAP)


def _bound_of(point: dict[str, Any], bound: float) -> float:
    """Return the bound on a point's channels. It is `bound`, unless the point has its own share."""
    share = point.get("share_of_bound")
    return score_at(point) / share if share else bound


def _percent_of_bound(point: dict[str, Any], bound: float) -> float:
    """Return a learning curve's point in percent of the bound on its channels."""
    return 100 * score_at(point) / _bound_of(point, bound)


def reward_curves(scenario: dict[str, Any], rows: Rows, colours: dict[str, str]) -> str:
    """Draw the learning curves of the reward, and each agent's reward against throughput.

    There is no panel of curves if nothing was trained.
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


def placements(scenario: dict[str, Any], rows: Rows) -> str:
    """Draw the agents' shares of the bound on each placement of the users, against that bound.

    Of the baselines, only the best one and the λ-policy are drawn, and never the optimum.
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
        name = bound_name(scenario)
        unit = "reward per slot" if scenario.get("priced") else "bits/slot"
        axes.set(xlabel=f"The placement's {name} ({unit})", ylabel=f"% of its {name}")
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
