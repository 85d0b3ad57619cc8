"""The figure of throughput against mean delay, with the optimal (Pareto) front."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents.report import plotting
from agents.report.styles import Look, looks_of
from marc_env.theory.optimum.front import Front

RULES = ("capped", "drift")  # the literature's rules, whose points are joined to curves
_FRONT_POINTS = 200


def front_table(front: Front, longest_delay: float) -> pd.DataFrame:
    """Sample the optimal throughput-delay front, from 0 to a little beyond `longest_delay`."""
    delays = 1.1 * max(longest_delay, 1.0) * np.linspace(0, 1, _FRONT_POINTS) ** 2
    return pd.DataFrame({"mean_delay": delays, "throughput": front.throughput_at(delays)})


def draw_front(points: pd.DataFrame, front: pd.DataFrame | None) -> Figure:
    """Draw each agent's throughput against its mean delay, with 95% intervals of both.

    Args:
        points: a row for each agent and delay price. Beside "agent", the columns are "throughput"
            and "mean_delay", and each of those with "_low" and "_high".
        front: the `front_table`, or None where the front is not known.
    """
    figure = Figure(figsize=(plotting.COLUMN_INCHES, 2.6))
    axes = figure.subplots()
    handles = []
    names = []
    if front is not None:
        handles += axes.plot(front.mean_delay, front.throughput, "k--", linewidth=1, zorder=3)
        names.append("optimal front")
    for agent, look in looks_of(points.agent).items():
        handles += _plot_agent(axes, points[points.agent == agent], look, joined=agent in RULES)
        names.append(agent)
    axes.set(xlabel="Mean delay (slots)", ylabel="Throughput (bits/slot)")
    axes.set_xlim(left=0)
    plotting.legend_below(figure, handles, names)
    return figure


def _plot_agent(axes: Axes, rows: pd.DataFrame, look: Look, joined: bool) -> list[Line2D]:
    """Plot one agent's points with their error bars, and return their line for the legend."""
    rows = rows.sort_values("mean_delay")
    delay_margins, throughput_margins = (
        np.abs([rows[metric] - rows[f"{metric}_low"], rows[f"{metric}_high"] - rows[metric]])
        for metric in ("mean_delay", "throughput")
    )
    axes.errorbar(
        rows.mean_delay,
        rows.throughput,
        throughput_margins,
        delay_margins,
        fmt="none",
        color=look.colour,
        elinewidth=0.8,
        capsize=2,
    )
    return axes.plot(
        rows.mean_delay,
        rows.throughput,
        linestyle=look.line if joined else "",
        color=look.colour,
        marker=look.marker,
        markerfacecolor="none",
    )
