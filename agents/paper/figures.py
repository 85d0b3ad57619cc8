"""The paper's figures, drawn from the numbers that `agents.paper.data` computes."""

import itertools
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from agents.paper import data as paper_data
from agents.report import plotting
from agents.scoring.episodes.setting import MAX_SLOTS
from agents.support.progress import Report, silent
from agents.support.storage import require_vacant, write_text
from marc_env.errors import whole

_THROUGHPUT = "Throughput (bits per symbol)"
# For each baseline scheme: its label, colour, line style and marker.
_BASELINE_STYLES = {
    "BA": ("BA", "#52606d", "--", "v"),
    "MML": ("MML (simulated)", "#52606d", "", "x"),
    "fixed PDF": ("Fixed schedule, partial DF", "#000000", ":", ""),
    "fixed cut-set": ("Fixed schedule, cut-set", "#000000", "-.", ""),
}
_RULE_TITLES = {"every_user": "A2 needs every user eligible", "sum": "A2 needs their sum eligible"}


def reproduce(
    folder: Path, points: int, slots: int, seed: int, report: Report = silent
) -> list[str]:
    """Write the paper's figures to a new folder as PNG, PDF and CSV, and return their names."""
    whole("points", points, 2, 201)
    whole("slots", slots, 1, MAX_SLOTS)
    whole("seed", seed, 0)
    require_vacant(folder)
    total = len(paper_data.SWEEPS) * points + len(paper_data.BUFFER_SIZES)
    done = itertools.count()

    def tick() -> None:
        """Report one more step of progress."""
        report("Solving and simulating", next(done), total)

    tick()
    data = {
        name: pd.DataFrame(paper_data.sweep_rows(sweep, points, slots, seed, tick))
        for name, sweep in paper_data.SWEEPS.items()
    }
    data["convergence"] = pd.DataFrame(paper_data.convergence_rows())
    data["buffer"] = pd.DataFrame(paper_data.buffer_rows(slots, seed, tick))
    with plotting.style():
        figures = {
            name: _sweep(data[name], sweep.link_name) for name, sweep in paper_data.SWEEPS.items()
        }
        figures["convergence"] = _convergence(data["convergence"])
        figures["buffer"] = _buffer(data["buffer"])
        for name, figure in figures.items():
            csv = data[name].to_csv(index=False, float_format="%.6g")
            write_text(folder / f"{name}.csv", csv, new=True)
            plotting.save_png_and_pdf(figure, folder / name, new=True)
    return list(figures)


def _sweep(data: pd.DataFrame, link: str) -> Figure:
    """Plot each scheme's throughput against a link's gain, a panel per relay eligibility rule."""
    figure = Figure(figsize=(7.2, 4.1))
    panels = figure.subplots(1, 2, sharey=True)
    schemes = [paper_data.scheme_name(*limits) for limits in paper_data.ACCESS_LIMITS]
    styles = {
        name: (name.replace("K", "$K_R, K_B$"), colour, "-", marker)
        for name, colour, marker in zip(schemes, plotting.COLOURS, "osD^", strict=False)
    }
    for axes, (rule, title) in zip(panels, _RULE_TITLES.items(), strict=True):
        is_baseline = data.eligibility.isna()
        follows_rule = (data.eligibility == rule) & (data.subsets == "exact")
        shown = data[is_baseline | follows_rule]
        for scheme, (label, colour, dashes, marker) in (styles | _BASELINE_STYLES).items():
            rows = shown[shown.scheme == scheme]
            style = {"color": colour, "markerfacecolor": "none"}
            axes.plot(rows.gain_db, rows.analytic, linestyle=dashes, **style)
            axes.plot(rows.gain_db, rows.simulated, linestyle="", marker=marker, **style)
            axes.plot(
                [], [], linestyle=dashes, marker=marker, label=label, **style
            )  # for the legend
        axes.set(title=title, xlabel=rf"$\Omega_{{{link}}}$ (dB)", xticks=range(-20, 1, 5))
    panels[0].set_ylabel(_THROUGHPUT)
    handles, labels = panels[0].get_legend_handles_labels()
    title = "Lines: analysis. Markers: simulation."
    figure.legend(
        handles, labels, loc="outside lower center", ncols=4, title=title, columnspacing=1.2
    )
    return figure


def _convergence(data: pd.DataFrame) -> Figure:
    """Plot the multiplier λ, and the dual's excess over its minimum, by gradient iteration."""
    figure = Figure(figsize=(7.2, 3.2))
    left, right = figure.subplots(1, 2)
    cases = data.groupby("case", sort=False)
    for (case, rows), colour in zip(cases, plotting.COLOURS, strict=False):
        left.plot(rows.iteration, rows["lambda"], "o-", color=colour, label=case)
        left.axhline(rows.bracketed_lambda.iloc[0], color=colour, linestyle=":", linewidth=1)
        excess = (rows.dual - rows.bracketed_dual).clip(lower=1e-9)
        right.semilogy(rows.iteration, excess, "o-", color=colour)
    left.set(xlabel="Iteration", ylabel=r"$\lambda$", title="Dotted: the bracketing search")
    right.set(
        xlabel="Iteration", ylabel=r"$g(\lambda) - g(\lambda^*)$", title="Cut off at $10^{-9}$"
    )
    for axes in (left, right):
        axes.locator_params(axis="x", integer=True)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def _buffer(data: pd.DataFrame) -> Figure:
    """Plot the optimal and the paper's scheduler's throughput against buffer size and delay."""
    figure = Figure(figsize=(7.2, 3.3))
    left, right = figure.subplots(1, 2, sharey=True)
    optimum = data[data.policy == "optimum"]
    expert = data[data.policy == "lambda"]
    blue, red = plotting.COLOURS[:2]
    left.plot(optimum.buffer_size, optimum.analytic, color=blue, label="Optimum, predicted")
    left.plot(optimum.buffer_size, optimum.simulated, "o", color=blue, label="Optimum, simulated")
    left.plot(expert.buffer_size, expert.simulated, "s--", color=red, label="λ-policy, simulated")
    right.plot(optimum.delay, optimum.simulated, "o-", color=blue)
    right.plot(expert.delay, expert.simulated, "s--", color=red)
    for axes, label in ((left, "Dual bound"), (right, None)):
        axes.axhline(data.dual_bound.iloc[0], color="black", linestyle=":", label=label)
    left.set_xscale("symlog", linthresh=1, linscale=0.5)
    right.set_xscale("log")
    for axes, ticks in ((left, [0, 1, 2, 5, 10, 20, 50, 100]), (right, [2, 5, 10, 20, 50])):
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
    left.set(xlabel="Buffer size (bits per symbol)", ylabel=_THROUGHPUT, xlim=(-0.15, 125))
    right.set(xlabel="Mean delay of the relayed bits (slots)")
    figure.legend(loc="outside lower center", ncols=4)
    return figure
