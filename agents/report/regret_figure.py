"""The figure of each agent's regret and its kinds of mistake, at the width of a paper's column.

Regrets differ a thousandfold. So the left panel has their sizes on a logarithmic axis, and the
right one each kind's share of the regret.
"""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from agents.report import plotting
from agents.report.losses import has_regret, in_percent, regret_title, suit_percent
from agents.report.scores import Summary, rows_of
from agents.report.styles import Look
from agents.report.text import full_name, label
from agents.scoring.comparison.result import Row
from marc_env.theory.optimum.mistakes import MISTAKES

# Paul Tol's light colours, which no agent has.
_MISTAKE_COLOURS = dict(
    zip(MISTAKES, ("#77aadd", "#eedd88", "#44bb99", "#ffaabb", "#dddddd"), strict=True)
)
_NAME_CHARACTERS = 16  # in one line of an agent's name
_LINE_INCHES = 0.125  # of such a line
_FRAME_INCHES = 0.55  # of a scenario's title and axes
_NARROWEST_LABELLED = 11  # in percent of a bar
_SMALLEST = 1e-5  # of the largest regret: the logarithmic axis ends here


def regrets_of(summary: Summary) -> list[list[Row]]:
    """Return each scenario's result rows with positive regret, lowest first, if it has any."""
    found = []
    for name in summary["scenarios"]:
        losing = [row for row in rows_of(summary, name) if has_regret(row) and row["regret"] > 0]
        if losing:
            found.append(sorted(losing, key=lambda row: row["regret"]))
    return found


def regret_height(rows: list[Row]) -> float:
    """Return the height of one scenario's regret panels, in inches."""
    return _FRAME_INCHES + _bars_height(rows)


def _bars_height(rows: list[Row]) -> float:
    """Return the height of a scenario's bars in inches. Each bar has room for the longest name."""
    lines = max(name.count("\n") + 1 for name in _names(rows))
    return _LINE_INCHES * lines * len(rows)


def _names(rows: list[Row]) -> list[str]:
    """Return the agents' names, broken into lines."""
    return ["\n".join(plotting.wrapped(label(row), _NAME_CHARACTERS, 60)) for row in rows]


def draw_regrets(scenarios: Sequence[list[Row]], looks: dict[str, Look]) -> Figure:
    """Draw two panels per scenario: each agent's regret, and its split by kind of mistake."""
    figure = Figure(figsize=(plotting.COLUMN_INCHES, sum(map(regret_height, scenarios))))
    panels = figure.subplots(
        len(scenarios),
        2,
        sharey="row",
        squeeze=False,
        width_ratios=(5, 6),
        height_ratios=[_bars_height(rows) for rows in scenarios],
    )
    for rows, (sizes, kinds) in zip(scenarios, panels, strict=True):
        _plot_sizes(sizes, rows, looks)
        _plot_kinds(kinds, rows)
        sizes.set_yticks(range(len(rows)), _names(rows))
        sizes.set_ylim(len(rows) - 0.5, -0.5)
        plotting.title_at_left(sizes, rows[0]["scenario"], 30)
    handles = [Patch(color=colour) for colour in _MISTAKE_COLOURS.values()]
    plotting.legend_below(figure, handles, list(MISTAKES), most_columns=len(MISTAKES))
    return figure


def _amount(row: Row, regret: float) -> float:
    """Convert a regret per slot to percent of the optimum, unless the optimum is near 0."""
    return in_percent(row, regret) if suit_percent([row]) else regret


def _plot_sizes(axes: Axes, rows: list[Row], looks: dict[str, Look]) -> None:
    """Plot each agent's regret with its 95% interval. One that reaches 0 runs off the axis."""
    sizes = [_amount(row, row["regret"]) for row in rows]
    sizes = [max(size, _SMALLEST * max(sizes)) for size in sizes]
    low, high = min(sizes) / 3, max(sizes) * 2
    for line, (row, size) in enumerate(zip(rows, sizes, strict=True)):
        colour, marker, _ = looks[full_name(row)]
        ends = [max(_amount(row, end), low) for end in row["regret_interval"] or ()]
        axes.plot(ends, [line] * len(ends), color=colour, linewidth=1)
        axes.plot(size, line, color=colour, marker=marker)
    axes.set(xscale="log", xlim=(low, high))
    axes.set_xlabel(regret_title(rows), fontsize="small")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,), numticks=5))
    axes.xaxis.set_minor_locator(LogLocator(subs="all"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="x", labelsize="small")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def _plot_kinds(axes: Axes, rows: list[Row]) -> None:
    """Plot each agent's regret by kind of mistake as a stacked 100% bar, and label large parts."""
    starts = [0.0] * len(rows)
    for kind, colour in _MISTAKE_COLOURS.items():
        widths = [100 * row["regret_by_mistake"][kind] / row["regret"] for row in rows]
        bars = axes.barh(range(len(rows)), widths, 0.8, starts, color=colour)
        texts = [f"{width:.0f}" if width >= _NARROWEST_LABELLED else "" for width in widths]
        axes.bar_label(bars, texts, label_type="center", fontsize="small")
        starts = [start + width for start, width in zip(starts, widths, strict=True)]
    axes.grid(visible=False)
    axes.tick_params(left=False)
    axes.set(xlim=(0, 100), xticks=(0, 50, 100))
    axes.tick_params(axis="x", labelsize="small")
    axes.set_xlabel("By mistake (%)", fontsize="small")
