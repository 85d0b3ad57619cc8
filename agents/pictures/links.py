"""A plot of each link's SNR over time, for an imported trace."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents.base import Array
from agents.report import plotting
from agents.report.plotting import COLOURS, literal
from marc_env.logs.importing import ImportedTrace

MAX_PANELS = 24
_POINTS = 1000  # about as many as a panel has pixels


def save_links(trace: ImportedTrace, path: Path) -> None:
    """Plot the SNRs of the first `MAX_PANELS` links over time, a panel each, to a new file."""
    links = trace.links[:MAX_PANELS]
    snr_db = trace.to_frame().to_numpy()
    snr_db = np.where(np.isfinite(snr_db), snr_db, np.nan)
    columns = 2 if len(links) > 9 else 1
    rows = math.ceil(len(links) / columns)
    with plotting.style():
        figure = Figure(figsize=(4 + 3 * columns, 0.9 + 0.95 * rows))
        grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        panels = grid.T.ravel()  # down the first column, and then down the second
        for index, (link, axes) in enumerate(zip(links, panels, strict=False)):
            is_filled = trace.filled[:, index]
            _plot_snr(axes, snr_db[:, index], is_filled)
            axes.axhline(
                link.mean_db, color=COLOURS[6], linewidth=0.7, linestyle="--", label="mean"
            )
            axes.set_title(f"{link.link}: {literal(link.source)}", loc="left", pad=3)
            note = f"mean {link.mean_db:.1f} dB, {is_filled.mean():.1%} filled".replace("-", "−")
            axes.set_title(note, loc="right", pad=3, fontsize=8, color="#52606d")
            axes.margins(x=0)
        for axes in panels[len(links) :]:
            axes.set_visible(False)
        panels[len(links) - 1].tick_params(labelbottom=True)

        label = f"Slot ({trace.slot:g} s each)" if trace.slot else "Slot"
        if len(trace.links) > MAX_PANELS:
            label += f"; the first {MAX_PANELS} of {len(trace.links)} links"
        figure.supxlabel(label, fontsize=9)
        figure.supylabel("SNR (dB)", fontsize=9)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
        plotting.save(figure, path, new=True)


def _plot_snr(axes: Axes, snr_db: Array, is_filled: Array) -> None:
    """Plot one link's SNR against the slot, with a dot on each value that fills a gap in the log.

    A trace with more slots than the panel has pixels is drawn as a band instead, from the lowest
    to the highest SNR in each block of slots.
    """
    block_slots = math.ceil(len(snr_db) / _POINTS)
    block_starts = np.arange(0, len(snr_db), block_slots)
    slots = block_starts + 1
    if block_slots == 1:
        axes.plot(slots, snr_db, color=COLOURS[0], linewidth=0.8, label="SNR")
        look: dict[str, Any] = {"color": COLOURS[1], "markersize": 3.5, "label": "filled"}
        axes.plot(slots[is_filled], snr_db[is_filled], ".", **look)
    else:
        lowest = np.fmin.reduceat(snr_db, block_starts)
        highest = np.fmax.reduceat(snr_db, block_starts)
        label = f"range of {block_slots:,} slots"
        axes.fill_between(slots, lowest, highest, color=COLOURS[0], linewidth=0.5, label=label)
