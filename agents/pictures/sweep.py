"""One measure against one parameter, at the size of a paper's column."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents.report import plotting
from agents.scoring.bounds import KINDS
from agents.scoring.metrics import METRICS
from marc_env import Scenario

_KEYS = {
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
    "rates": "Rate (bits/packet)",
}
_COLUMN_INCHES = 3.5
# With these, the lines can be told apart in black and white.
_MARKERS = "osD^P<X>h"  # a filled "v" is an upper limit
_COLOURS = (*plotting.COLOURS[:-1], "#808080")  # black is the bound's
_LINES = ("-", ":", "-.")  # the next one when the colours have run out


def draw_sweep(
    table: pd.DataFrame, key: str, metric: str, scenarios: Sequence[Scenario], log: bool
) -> Figure:
    """A line for each agent of a sweep's table, with its 95% intervals, and the bound."""
    label, factor = "Reward per slot" if metric == "reward" else "Throughput (bits/slot)", 1
    if metric in METRICS:
        label, factor = str(METRICS[metric].axis), 100 if METRICS[metric].percent else 1
    if metric == "delay" and not any(each.deadline for each in scenarios):
        label = "Mean delay of relayed bits (slots)"
    values = sorted(table[key].unique())
    places = _places(values, log)
    # An agent has the same look in all the figures of a sweep.
    styles = zip(itertools.cycle(itertools.product(_LINES, _COLOURS)), itertools.cycle(_MARKERS))
    looks = dict(zip(table.agent.unique(), styles, strict=False))
    agents = [name for name in looks if table[table.agent == name][[metric, "high"]].count().any()]
    if metric == "throughput" and set(table.bound_kind) == {"optimum"}:
        agents = [name for name in agents if name != "optimal"]  # the bound is its line
    figure = Figure(figsize=(_COLUMN_INCHES, 2.6))
    axes = figure.subplots()
    handles, names = [], []
    if metric == "throughput":
        bounds = table.drop_duplicates(key).set_index(key).loc[values]
        line = "k--" if len(values) > 1 else "k_"
        handles += axes.plot(places, bounds.bound, line, linewidth=1, zorder=3)
        kinds = bounds.bound_kind.unique()
        name = KINDS[kinds[0]].title if len(kinds) == 1 else "upper bound"
        names.append(name.replace(" hindsight", ""))
    for name in agents:
        rows = table[table.agent == name].set_index(key).reindex(values)
        (line, colour), marker = looks[name]
        mean = factor * rows[metric]
        margins = np.abs([mean - factor * rows.low, factor * rows.high - mean])
        axes.errorbar(places, mean, margins, fmt="none", color=colour, elinewidth=0.8, capsize=2)
        handles += axes.plot(
            places, mean, line, color=colour, marker=marker, markerfacecolor="none"
        )
        names.append(name)
        limits = rows.high.where(mean.isna())  # where the event was seen too seldom
        axes.plot(places, limits, color=colour, linestyle="", marker="v")
    if (table[metric].isna() & table.high.notna()).any():
        handles.append(Line2D([], [], color="black", linestyle="", marker="v"))
        names.append("too few: upper limit")
    if metric in METRICS and METRICS[metric].rare:
        axes.set_yscale("log")
    is_link = any(key in each.layout.link_names for each in scenarios)
    axes.set(xlabel=f"Mean gain of {key} (dB)" if is_link else _KEYS.get(key, key), ylabel=label)
    if log:
        axes.set_xscale("log")
    if log or places != values:
        axes.set_xticks(places, [f"{value:g}".replace("inf", "∞") for value in values])
        axes.minorticks_off()
    elif all(float(value).is_integer() for value in values):
        axes.locator_params(axis="x", integer=True)
    plotting.legend_below(figure, handles, names)
    return figure


def _places(values: list[float], log: bool) -> list[float]:
    """Where the values lie on the axis. With an endless one among them, they are evenly spaced."""
    if all(map(math.isfinite, values)):
        return values
    return [2.0**place if log else place for place in range(len(values))]
