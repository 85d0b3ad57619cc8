"""Max-link's outage against the SNR, simulated and in closed form.

The scheme is that of Krikidis, Charalambous and Thompson.
"""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents.analytic.greedy import MaxLinkPolicy
from agents.report import plotting
from agents.scoring.comparison.result import metrics_of
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.loop import play
from agents.support.progress import Report, silent
from agents.support.storage import require_vacant, write_text
from marc_env import Scenario
from marc_env.errors import whole

# The relays, and the packets that each holds.
CASES = ((1, 2), (2, 2), (3, 3))
_RATE = 2  # bits in a packet
_HIGHEST_DB = 25
_EPISODES = 100


def closed_form(relays: int, packets: int, rate: float, mean_snr: float) -> float:
    """Return max-link's long-run outage probability, in closed form.

    It holds for one user, no direct link, and Rayleigh links of equal mean SNR. A state of the
    buffers has n usable links: into the buffers that are not full, and out of those that are not
    empty. With p the probability that a link is in outage, the state's stationary weight is
    n / (1 − pⁿ), and its outage probability is pⁿ.

    Args:
        relays: the number of relays.
        packets: the packets that each relay's buffer holds.
        rate: the bits in a packet.
        mean_snr: each link's mean SNR, linear.
    """
    link_outage = -math.expm1(-(2**rate - 1) / mean_snr)
    weights = []
    outages = []
    for partly_full in range(relays + 1):  # so many buffers are neither empty nor full
        empty_or_full = relays - partly_full
        states = math.comb(relays, partly_full) * (packets - 1) ** partly_full * 2**empty_or_full
        usable_links = relays + partly_full
        outage = link_outage**usable_links
        outages.append(outage)
        weights.append(states * usable_links / (1 - outage))
    return float(np.average(outages, weights=weights))


def symmetric_cell(relays: int, packets: int, snr_db: float) -> Scenario:
    """Make the textbook max-link scenario: one user, no direct link, and equal mean SNRs."""
    gains = [0.0] * relays + [-math.inf] + [0.0] * relays
    rules = {"relays": relays, "k_base": 1, "rates": [_RATE], "buffer_size": _RATE * packets}
    return Scenario(gains_db=gains, snr_db=snr_db, **rules)


def reproduce(
    folder: Path, points: int, slots: int, seed: int, report: Report = silent
) -> list[str]:
    """Write max-link's outage figure to a new folder as PNG, PDF and CSV, and return its name.

    The closed form is computed at `points` SNRs, and every other one is simulated as well.
    """
    snrs_db = np.linspace(0, _HIGHEST_DB, whole("points", points, 2, 201)).tolist()
    require_vacant(folder)
    lines: list[dict[str, float | None]] = []
    for relays, packets in CASES:
        for index, snr_db in enumerate(snrs_db):
            report("Simulating", len(lines), len(CASES) * points)
            line: dict[str, float | None] = {"relays": relays, "packets": packets, "snr_db": snr_db}
            line["closed_form"] = closed_form(relays, packets, _RATE, 10 ** (snr_db / 10))
            if index % 2 == 0:
                line |= _simulated_outage(symmetric_cell(relays, packets, snr_db), slots, seed)
            lines.append(line)
    report("Simulating", len(lines), len(lines))
    table = pd.DataFrame(lines).astype({"simulated": float})
    write_text(folder / "outage.csv", table.to_csv(index=False, float_format="%.6g"), new=True)
    with plotting.style():
        plotting.save_png_and_pdf(_draw(table), folder / "outage", new=True)
    return ["outage"]


def _simulated_outage(scenario: Scenario, slots: int, seed: int) -> dict[str, float | None]:
    """Roll out max-link, and return its outage probability and the ends of the 95% interval."""
    evaluation = play(MaxLinkPolicy(scenario), Setting.of(scenario, _EPISODES, slots, seed))
    metrics = metrics_of([evaluation])
    low, high = metrics["outage_interval"]
    return {"simulated": metrics["outage"], "low": low, "high": high}


def _draw(table: pd.DataFrame) -> Figure:
    """Draw outage against the SNR, with closed forms as lines and simulations as markers."""
    figure = Figure(figsize=(5.2, 3.4))
    axes = figure.subplots()
    handles = []
    names = []
    for (relays, packets), colour, marker in zip(CASES, plotting.COLOURS, "osD", strict=False):
        rows = table[(table.relays == relays) & (table.packets == packets)]
        handles += axes.plot(rows.snr_db, rows.closed_form, color=colour)
        names.append(f"N = {relays}, L = {packets}: closed form")
        margins = [rows.simulated - rows.low, rows.high - rows.simulated]
        axes.errorbar(rows.snr_db, rows.simulated, margins, fmt=marker, color=colour, mfc="none")
        upper_limits = rows.high.where(rows.simulated.isna())  # where outages were too few
        axes.plot(rows.snr_db, upper_limits, "v", color=colour)
    simulated = Line2D([], [], color="black", linestyle="", marker="o", markerfacecolor="none")
    handles += [simulated, Line2D([], [], color="black", linestyle="", marker="v")]
    axes.set(xlabel="Mean SNR of each link (dB)", ylabel="Outage probability", yscale="log")
    plotting.legend_below(figure, handles, [*names, "simulated", "too few: upper limit"])
    return figure
