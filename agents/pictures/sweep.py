"""A sweep's figure: one metric against one parameter, at the size of a paper's column."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents.report import plotting
from agents.report.styles import Look, looks_of
from agents.scoring.bounds import KINDS
from agents.scoring.rollout.metrics import METRICS
from marc_env import Scenario

_PARAMETER_LABELS = {
    "snr_db": "Transmit SNR (dB)",
    "k_relay": "Senders that a relay hears, $K_R$",
    "k_base": "Senders that the base station hears, $K_B$",
    "buffer_size": "Buffer size (bits)",
    "rician_k": "Rician factor",
    "correlation": "Slot-to-slot correlation",
    "csi_accuracy": "CSI accuracy",
    "trace_window": "Episode length (rows)",
    "deadline": "Deadline (slots)",
    "arrival_rate": "Arrival rate per user (bits/slot)",
    "packet_size": "Packet size (bits)",
    "users": "Users",
    "delay_price": "Price of a waiting bit (per slot)",
    "energy_price": "Price of a sending radio (per slot)",
    "rates": "Rate (bits/packet)",
}


def draw_sweep(
    table: pd.DataFrame, key: str, metric: str, scenarios: Sequence[Scenario], log: bool
) -> Figure:
    """Draw each agent's `metric` against the swept parameter, with 95% intervals.

    If the table has a column `bound`, the figure shows that too.

    Args:
        table: the sweep's results, with a row for each agent and value. The columns `low` and
            `high` hold the metric's interval.
        key: the swept scenario keyword or link name, which is a column of `table`.
        metric: the column to draw.
        scenarios: the scenarios of the sweep, which decide the axes' labels.
        log: whether the parameter's axis is logarithmic.
    """
    values = sorted(table[key].unique())
    positions = _positions(values, log)
    figure = Figure(figsize=(plotting.COLUMN_INCHES, 2.6))
    axes = figure.subplots()
    handles = []
    names = []
    if "bound" in table:
        bounds = table.drop_duplicates(key).set_index(key).loc[values]
        line = "k--" if len(values) > 1 else "k_"
        handles += axes.plot(positions, bounds.bound, line, linewidth=1, zorder=3)
        names.append(_bound_name(bounds))
    looks = looks_of(table.agent)
    for agent in _agents_to_draw(table, metric):
        rows = table[table.agent == agent].set_index(key).reindex(values)
        handles += _plot_agent(axes, positions, rows, metric, looks[agent])
        names.append(agent)
    if (table[metric].isna() & table.high.notna()).any():
        handles.append(Line2D([], [], color="black", linestyle="", marker="v"))
        names.append("too few: upper limit")

    if metric in METRICS and METRICS[metric].rare:
        axes.set_yscale("log")
    metric_label = _metric_label(metric, scenarios)
    if "approximate" in table and table.approximate.any():
        extent = "" if table.approximate.all() else "in part "
        metric_label = metric_label.replace(" (", f",\n{extent}approximate (")
    axes.set(xlabel=_parameter_label(key, scenarios), ylabel=metric_label)
    _set_parameter_ticks(axes, values, positions, log)
    plotting.legend_below(figure, handles, names)
    return figure


def _positions(values: list[float], log: bool) -> list[float]:
    """Return the swept values' x positions: the values, or even steps if one is infinite."""
    if all(map(math.isfinite, values)):
        return values
    return [2.0**index if log else index for index in range(len(values))]


def _bound_name(bounds: pd.DataFrame) -> str:
    """Return the upper bound's legend label: its kind, or a general name if the kinds differ."""
    kinds = bounds.bound_kind.unique()
    if len(kinds) == 1:
        return KINDS[kinds[0]].title.replace(" hindsight", "")
    return "bound, in part estimated" if "estimated" in kinds else "upper bound"


def _agents_to_draw(table: pd.DataFrame, metric: str) -> list[str]:
    """Return the agents that have a value or an upper limit of `metric` anywhere in the sweep."""
    agents = []
    for agent in table.agent.unique():
        rows = table[table.agent == agent]
        if rows[[metric, "high"]].count().any():
            agents.append(agent)
    if "bound" in table and set(table.bound_kind) == {"optimum"}:
        return [agent for agent in agents if agent != "optimal"]  # the bound is its line
    return agents


def _plot_agent(
    axes: Axes, positions: list[float], rows: pd.DataFrame, metric: str, look: Look
) -> list[Line2D]:
    """Plot one agent's curve with its error bars, and return the curve for the legend."""
    scale = 100 if metric in METRICS and METRICS[metric].percent else 1
    mean = scale * rows[metric]
    margins = np.abs([mean - scale * rows.low, scale * rows.high - mean])
    axes.errorbar(
        positions, mean, margins, fmt="none", color=look.colour, elinewidth=0.8, capsize=2
    )
    curve = axes.plot(
        positions,
        mean,
        linestyle=look.line,
        color=look.colour,
        marker=look.marker,
        markerfacecolor="none",
    )
    upper_limits = rows.high.where(mean.isna())  # where the event was seen too seldom
    axes.plot(positions, upper_limits, color=look.colour, linestyle="", marker="v")
    return curve


def _metric_label(metric: str, scenarios: Sequence[Scenario]) -> str:
    """Return the label of the y axis, with the metric's unit."""
    if metric == "delay":
        has_deadline = any(scenario.deadline for scenario in scenarios)
        metric = "mean_delay" if has_deadline else "relay_delay"
    if metric == "regret" and any(scenario.objective.priced for scenario in scenarios):
        return "Regret (reward per slot)"
    if metric in METRICS:
        return str(METRICS[metric].axis)
    return "Reward per slot" if metric == "reward" else "Throughput (bits/slot)"


def _parameter_label(key: str, scenarios: Sequence[Scenario]) -> str:
    """Return the label of the x axis, for a scenario keyword or a link's name."""
    if any(key in scenario.layout.link_names for scenario in scenarios):
        return f"Mean gain of {key} (dB)"
    return _PARAMETER_LABELS.get(key, plotting.literal(key))


def _set_parameter_ticks(
    axes: Axes, values: list[float], positions: list[float], log: bool
) -> None:
    """Set the x axis's scale and ticks. Unless the axis is linear, each value gets a tick."""
    if log:
        axes.set_xscale("log")
    if log or positions != values:
        axes.set_xticks(positions, [f"{value:g}".replace("inf", "∞") for value in values])
        axes.minorticks_off()
    elif all(float(value).is_integer() for value in values):
        axes.locator_params(axis="x", integer=True)
