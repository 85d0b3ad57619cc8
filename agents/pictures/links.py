"""The links of an imported trace, over time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from agents.report import plotting
from agents.report.plotting import COLOURS, literal
from marc_env.logs.importing import ImportedTrace

MAX_PANELS = 24
_POINTS = 1000  # about as many as a panel has pixels


def save_links(trace: ImportedTrace, path: Path) -> None:
    """A panel for each link, in a new file. A long trace is drawn as the range of its slots."""
    links, levels = trace.links[:MAX_PANELS], trace.to_frame().to_numpy()
    levels = np.where(np.isfinite(levels), levels, np.nan)
    starts = np.arange(0, len(levels), step := -(-len(levels) // _POINTS))
    across = 1 + (len(links) > 9)
    down = -(-len(links) // across)
    with plotting.style():
        figure = Figure(figsize=(4 + 3 * across, 0.9 + 0.95 * down))
        panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).T.ravel()
        for column, (link, axes) in enumerate(zip(links, panels, strict=False)):
            level, held = levels[:, column], trace.filled[:, column]
            if step == 1:
                axes.plot(starts + 1, level, color=COLOURS[0], linewidth=0.8, label="SNR")
                marks = {"color": COLOURS[1], "markersize": 3.5, "label": "filled"}
                axes.plot(starts[held] + 1, level[held], ".", **marks)
            else:
                low, high = (pick.reduceat(level, starts) for pick in (np.fmin, np.fmax))
                label = f"range of {step:,} slots"
                axes.fill_between(
                    starts + 1, low, high, color=COLOURS[0], linewidth=0.5, label=label
                )
            axes.axhline(
                link.mean_db, color=COLOURS[6], linewidth=0.7, linestyle="--", label="mean"
            )
            axes.set_title(f"{link.link}: {literal(link.source)}", loc="left", pad=3)
            note = f"mean {link.mean_db:.1f} dB, {held.mean():.1%} filled".replace("-", "−")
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
