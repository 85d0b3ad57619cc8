"""Max-link's outage against the SNR, simulated and in closed form.

The scheme is that of Krikidis, Charalambous and Thompson.
"""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents.analytic.priced import MaxLinkPolicy
from agents.report import plotting
from agents.scoring.playing import play
from agents.scoring.result import metrics_of
from agents.scoring.setting import Setting
from agents.support.progress import Report, silent
from agents.support.storage import require_vacant, write_text
from marc_env import Scenario
from marc_env.errors import whole

# The relays, and the packets that each holds.
CASES = ((1, 2), (2, 2), (3, 3))
_RATE, _HIGHEST_DB, _EPISODES = 2, 25, 100


def closed_form(relays: int, packets: int, rate: float, mean_snr: float) -> float:
    """The long-run outage with one user, no direct link, and equal Rayleigh links.

    A state of the buffers has n usable links: into those that are not full, and out of those that
    are not empty. With p the chance that a link is down, its weight is n / (1 − pⁿ), and its outage
    is pⁿ.
    """
    down = -math.expm1(-(2**rate - 1) / mean_snr)
    weights, outages = [], []
    for inside in range(relays + 1):  # so many buffers are neither empty nor full
        states = math.comb(relays, inside) * (packets - 1) ** inside * 2 ** (relays - inside)
        outages.append(down ** (relays + inside))
        weights.append(states * (relays + inside) / (1 - outages[-1]))
    return float(np.average(outages, weights=weights))


def symmetric_cell(relays: int, packets: int, snr_db: float) -> Scenario:
    """The scenario of `closed_form`."""
    gains = [0.0] * relays + [-math.inf] + [0.0] * relays
    rules = {"relays": relays, "k_base": 1, "rates": [_RATE], "buffer_size": _RATE * packets}
    return Scenario(gains_db=gains, snr_db=snr_db, **rules)


def reproduce(
    folder: Path, points: int, slots: int, seed: int, report: Report = silent
) -> list[str]:
    """Write the figure to a new folder as PNG, PDF and CSV, and return its name."""
    levels = np.linspace(0, _HIGHEST_DB, whole("points", points, 2, 201)).tolist()
    require_vacant(folder)
    lines: list[dict[str, float | None]] = []
    for relays, packets in CASES:
        for index, snr_db in enumerate(levels):
            report("Simulating", len(lines), len(CASES) * points)
            line: dict[str, float | None] = {"relays": relays, "packets": packets, "snr_db": snr_db}
            line["closed_form"] = closed_form(relays, packets, _RATE, 10 ** (snr_db / 10))
            if index % 2 == 0:
                cell = symmetric_cell(relays, packets, snr_db)
                found = metrics_of(
                    [play(MaxLinkPolicy(cell), Setting.of(cell, _EPISODES, slots, seed))]
                )
                line["simulated"] = found["outage"]
                line["low"], line["high"] = found["outage_interval"]
            lines.append(line)
    report("Simulating", len(lines), len(lines))
    table = pd.DataFrame(lines).astype({"simulated": float})
    write_text(folder / "outage.csv", table.to_csv(index=False, float_format="%.6g"), new=True)
    with plotting.style():
        plotting.save_png_and_pdf(_draw(table), folder / "outage", new=True)
    return ["outage"]


def _draw(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(5.2, 3.4))
    axes, handles, names = figure.subplots(), [], []
    for (relays, packets), colour, marker in zip(CASES, plotting.COLOURS, "osD", strict=False):
        rows = table[(table.relays == relays) & (table.packets == packets)]
        handles += axes.plot(rows.snr_db, rows.closed_form, color=colour)
        names.append(f"N = {relays}, L = {packets}: closed form")
        margins = [rows.simulated - rows.low, rows.high - rows.simulated]
        axes.errorbar(rows.snr_db, rows.simulated, margins, fmt=marker, color=colour, mfc="none")
        axes.plot(rows.snr_db, rows.high.where(rows.simulated.isna()), "v", color=colour)
    simulated = Line2D([], [], color="black", linestyle="", marker="o", markerfacecolor="none")
    handles += [simulated, Line2D([], [], color="black", linestyle="", marker="v")]
    axes.set(xlabel="Mean SNR of each link (dB)", ylabel="Outage probability", yscale="log")
    plotting.legend_below(figure, handles, [*names, "simulated", "too few: upper limit"])
    return figure
