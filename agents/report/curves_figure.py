"""The figure of a benchmark's learning curves, at the width of a paper's column."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from agents.report import plotting
from agents.report.curves import Curves
from agents.report.styles import BOUND, Look
from agents.report.text import full_name, label

_ROW_INCHES = 1.3  # of one scenario
_LEVEL_LINE = ":"  # a baseline's
_WIDEST_LINEAR = 20  # the last step over the first after 0. Beyond it, the axis is logarithmic.
_NEAR = 0.1  # the close-up has the learners that end within this share of the scale from the best
_LEAST_MARGIN = 0.02  # and at least this share of the scale below them


def curves_height(curves: Curves) -> float:
    """Return the height of one scenario's learning-curve panels, in inches."""
    return _ROW_INCHES


def draw_curves(all_curves: Sequence[Curves], looks: dict[str, Look]) -> Figure:
    """Draw each scenario's learning curves: in full, and as a close-up of the best final scores."""
    figure = Figure(figsize=(plotting.COLUMN_INCHES, 0.35 + _ROW_INCHES * len(all_curves)))
    panels = figure.subplots(len(all_curves), 2, squeeze=False)
    legend: dict[str, Line2D] = {}
    for curves, (whole, close_up) in zip(all_curves, panels, strict=True):
        whole.set(ylim=_whole_limits(curves), ylabel=curves.unit)
        close_up.set(ylim=_close_limits(curves))
        for axes in (whole, close_up):
            legend |= _plot_curves(axes, curves, looks)
            _set_step_axis(axes, curves)
            axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        plotting.title_at_left(whole, curves.scenario, 24)
        close_up.set_title("close-up", loc="right", color=plotting.GREY)
        _name_level_below(whole, curves, looks)
    for axes in panels[-1]:
        axes.set_xlabel("Training steps")

    bound_names = dict.fromkeys(each.bound_name for each in all_curves if each.bound is not None)
    entries = sorted(legend.items(), key=lambda entry: entry[1].get_linestyle() == _LEVEL_LINE)
    if bound_names:
        entries.append((" or ".join(bound_names), Line2D([], [], **_level_style(BOUND))))
    names, lines = zip(*entries, strict=True)
    plotting.legend_below(figure, list(lines), list(names), most_columns=4)
    return figure


def _plot_curves(axes: Axes, curves: Curves, looks: dict[str, Look]) -> dict[str, Line2D]:
    """Plot mean learning curves, 95% bands and reference lines. Return agents' lines by label."""
    lines = {}
    for row, mean in curves.learners:
        colour, marker, line = looks[full_name(row)]
        # A close-up has no stray patches of band from before its curve comes into view.
        has_come = mean["mean"].cummax() >= axes.get_ylim()[0]
        band = mean[has_come | has_come.shift(-1, fill_value=False)]
        axes.fill_between(band.steps, band.low, band.high, color=colour, alpha=0.2, linewidth=0)
        (lines[label(row)],) = axes.plot(
            mean.steps, mean["mean"], color=colour, linestyle=line, marker=marker, markevery=[-1]
        )
        if len(mean) == 1:  # it did not train, as a clone need not, and so keeps its level
            axes.axhline(mean["mean"].iloc[0], color=colour, linestyle=line, linewidth=1)
    for agent, level in _levels_on_scale(curves).items():
        style = _level_style(looks[agent]._replace(line=_LEVEL_LINE))
        lines["λ-policy" if agent == "lambda" else agent] = axes.axhline(level, **style)
    if curves.bound is not None:
        axes.axhline(curves.bound, **_level_style(BOUND))
    return lines


def _level_style(look: Look) -> dict[str, Any]:
    """Return the Matplotlib keywords of a horizontal reference line, for a baseline or a bound."""
    return {"color": look.colour, "linestyle": look.line, "linewidth": 1, "zorder": 1.8}


def _set_step_axis(axes: Axes, curves: Curves) -> None:
    """Start the x axis at step 0. If the points span decades, it is logarithmic after the first."""
    steps = [step for _, mean in curves.learners for step in mean.steps if step > 0] or [1]
    if max(steps) > _WIDEST_LINEAR * min(steps):
        first, last = (math.floor(math.log10(step)) for step in (min(steps), max(steps)))
        axes.set_xscale("symlog", linthresh=10**first, linscale=0.6)
        powers = range(first, last + 1, 1 + (last - first) // 4)
        axes.set_xticks([0, *(10**power for power in powers)])
        axes.minorticks_off()
        axes.set_xlim(0, 1.3 * max(steps))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
        axes.set_xlim(0, 1.06 * max(steps))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _levels_on_scale(curves: Curves) -> dict[str, float]:
    """Return the baselines' scores to draw as horizontal lines beside the learning curves.

    One below both 0 and all the curves is left out, as a baseline that ignores costs may be.
    """
    floor = min(0, *(mean["mean"].min() for _, mean in curves.learners))
    return {agent: level for agent, level in curves.baselines.items() if level >= floor}


def _extremes(curves: Curves) -> tuple[float, float]:
    """Return the lowest and highest y value among the mean curves and the reference lines."""
    values = [value for _, mean in curves.learners for value in mean["mean"]]
    values += _levels_on_scale(curves).values()
    if curves.bound is not None:
        values.append(curves.bound)
    low, high = min(values), max(values)
    return (low, high) if low < high else (low - 0.01 * (abs(low) or 1), high)


def _whole_limits(curves: Curves) -> tuple[float, float]:
    """Return y limits that show all mean curves. A wide confidence band may be cut off."""
    low, high = _extremes(curves)
    margin = 0.08 * (high - low)
    needs_room_for_text = _levels_on_scale(curves) != curves.baselines
    return low - (3 if needs_room_for_text else 1) * margin, high + margin


def _close_limits(curves: Curves) -> tuple[float, float]:
    """Return the close-up's y limits: around the best final scores, and the bound if it is near."""
    low, high = _extremes(curves)
    scale = min(high - low, 100) if curves.in_percent else high - low
    ends = [mean["mean"].iloc[-1] for _, mean in curves.learners]
    levels = ends if curves.bound is None else [*ends, curves.bound]
    near = [level for level in levels if abs(level - max(ends)) <= _NEAR * scale]
    _, best = max(curves.learners, key=lambda learner: learner[1]["mean"].iloc[-1])
    band = min(np.nan_to_num(best.high.iloc[-1] - max(ends)), _NEAR * scale)
    margin = max(0.6 * (max(near) - min(near)), _LEAST_MARGIN * scale, 1.2 * band)
    return min(near) - margin, max(max(near) + 0.4 * margin, max(ends) + 1.2 * band)


def _name_level_below(axes: Axes, curves: Curves, looks: dict[str, Look]) -> None:
    """Write the λ-policy baseline's score in a plot, if its line would be below the y range."""
    level = curves.baselines.get("lambda")
    if level is not None and "lambda" not in _levels_on_scale(curves):
        text = f"λ-policy: {level:,.0f}%" if curves.in_percent else f"λ-policy: {level:.3g}"
        axes.annotate(
            text.replace(": -", ": −"),
            (0.98, 0.03),
            xycoords="axes fraction",
            ha="right",
            color=looks["lambda"].colour,
            fontsize="small",
        )
