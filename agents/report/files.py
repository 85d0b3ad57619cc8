"""Writing a benchmark's summary as files: JSON, Markdown, LaTeX, CSV, figures and a page."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from agents.report.curves import curves_csv, curves_of
from agents.report.figures import write_figures
from agents.report.losses import regret_table, speed_table
from agents.report.overview import summary_latex
from agents.report.page import page
from agents.report.scores import (
    FULL,
    Summary,
    bound_notes,
    overall_notes,
    overall_table,
    score_tables,
)
from agents.report.table import Table
from agents.report.text import for_latex, for_markdown, for_spreadsheet, full_name
from agents.scoring.comparison.learning_speed import MEASURES, PERCENTS
from agents.scoring.rollout.metrics import DELAYS, METRICS, OF_REGRET
from agents.support.storage import write_json, write_text
from marc_env.theory.optimum.mistakes import MISTAKES

_COSTS = (*DELAYS, "radios")


def write_report(folder: Path, summary: Summary) -> None:
    """Write a benchmark's `results.*`, `summary.tex`, `curves.csv`, figures and `report.html`."""
    write_json(folder / "results.json", summary)
    write_text(folder / "results.md", markdown(summary))
    write_text(folder / "results.tex", latex(summary))
    write_text(folder / "results.csv", csv(summary))
    write_text(folder / "summary.tex", summary_latex(summary))
    curves = curves_of(summary)
    if curves:
        write_text(folder / "curves.csv", curves_csv(curves))
    else:
        (folder / "curves.csv").unlink(missing_ok=True)
    write_text(folder / "report.html", page(summary, write_figures(folder, summary, curves)))


def markdown(summary: Summary) -> str:
    """Return a benchmark's tables of results and their notes as Markdown."""
    texts = (
        part.for_markdown() if isinstance(part, Table) else for_markdown(part)
        for part in _parts(summary)
    )
    return "\n\n".join(texts) + "\n"


def latex(summary: Summary) -> str:
    """Return a benchmark's tables of results and their notes as LaTeX, for booktabs."""
    texts = (
        part.for_latex() if isinstance(part, Table) else for_latex(part) for part in _parts(summary)
    )
    return "\n\n".join([r"% Needs \usepackage{booktabs}.", *texts]) + "\n"


def csv(summary: Summary) -> str:
    """Return a benchmark's results as CSV, with one line for each scenario and agent.

    Numbers have full precision, and normalised scores are fractions, not percent. Every line has
    the notes, so that they stay with any lines that are picked out.
    """
    notes = for_spreadsheet(" ".join(summary["notes"] + _failures(summary)))
    lines = []
    for row in summary["rows"]:
        bound = summary["scenarios"][row["scenario"]]["bound"]
        lines.append(_csv_line(row, bound, notes))
    # These follow the users' columns, so that no column of an earlier release moves.
    last = [_regret_cells(row) | _speed_cells(row) | _cost_cells(row) for row in summary["rows"]]
    imitation = [_imitation_cells(row) for row in summary["rows"]]
    parts = [pd.DataFrame(lines), pd.DataFrame(last), pd.DataFrame(imitation, dtype=object)]
    return pd.concat(parts, axis=1).to_csv(index=False, lineterminator="\n")


def _csv_line(row: dict[str, Any], bound: dict[str, Any], notes: str) -> dict[str, Any]:
    """Flatten one agent's results on one scenario into CSV cells, in the order of the columns."""
    scalar_metrics = [
        name
        for name, metric in METRICS.items()
        if metric.item is None and name not in (*OF_REGRET, *_COSTS)
    ]
    line: dict[str, Any] = {}
    line["scenario"] = for_spreadsheet(row["scenario"])
    line["agent"] = for_spreadsheet(full_name(row))
    line["yardstick"] = for_spreadsheet(row["yardstick"])
    line["seeds"] = len(row["seeds"])
    line["throughput"] = row["throughput"]
    for key in ("share_of_yardstick", "share_of_lambda", "share_of_bound"):
        line[key] = row[key]
        line |= _interval_cells(key, row[f"{key}_interval"])
    for key in ("share_of_hindsight", *scalar_metrics, "training_seconds", "sees_clock"):
        line[key] = row[key]
    line["reward"] = row["reward"]
    line |= _interval_cells("reward", row["reward_interval"])
    line["versus"] = for_spreadsheet(row["versus"])
    line["difference"] = row["difference"]["mean"]
    line |= _interval_cells("difference", row["difference"]["interval"])
    if "worst_share" in row:
        line["worst_share"] = row["worst_share"]
    for key in scalar_metrics:
        if METRICS[key].shows_interval:
            line |= _interval_cells(key, row[f"{key}_interval"])
    line |= {f"bound_{key}": value for key, value in bound.items()}
    line["notes"] = notes
    for user, throughput in enumerate(row["user_throughput"] or [], start=1):
        line[f"throughput_U{user}"] = throughput
    return line


def _regret_cells(row: dict[str, Any]) -> dict[str, Any]:
    """Return the CSV cells of an agent's regret, which are empty where it is not known."""
    cells = {}
    for key in ("regret", "optimal_actions"):
        cells[key] = row[key]
        cells |= _interval_cells(key, row[f"{key}_interval"])
    by_mistake = row["regret_by_mistake"] or {}
    intervals = row["regret_by_mistake_interval"] or {}
    for kind in MISTAKES:
        cells[f"regret_{kind}"] = by_mistake.get(kind)
        cells |= _interval_cells(f"regret_{kind}", intervals.get(kind))
    return cells


def _speed_cells(row: dict[str, Any]) -> dict[str, Any]:
    """Return CSV cells of the median steps and seconds to reach 95% and 99% of the best baseline.

    They also say how many seeds reached each.
    """
    cells = {}
    for percent in PERCENTS:
        for measure in MEASURES:
            cells[f"{measure}_{percent}"] = row[measure] and row[measure][percent]
        reaching = None
        if row["steps_to_by_seed"] is not None:
            reaching = sum(steps is not None for steps in row["steps_to_by_seed"][percent])
        cells[f"seeds_reaching_{percent}"] = reaching
    return cells


def _cost_cells(row: dict[str, Any]) -> dict[str, Any]:
    """Return the CSV cells of mean delay, relay delay and transmitting radios, with intervals."""
    cells = {}
    for key in _COSTS:
        cells[key] = row.get(key)
        cells |= _interval_cells(key, row.get(f"{key}_interval"))
    return cells


def _imitation_cells(row: dict[str, Any]) -> dict[str, Any]:
    """Return the CSV cells on behaviour cloning (teacher, samples, seconds), empty without it."""
    imitation = row.get("imitation") or {}
    return {
        "expert": for_spreadsheet(imitation.get("expert", "")),
        "expert_samples": imitation.get("samples"),
        "cloning_seconds": imitation.get("seconds"),
    }


def _interval_cells(key: str, interval: Any) -> dict[str, float | None]:
    """Return the cells `key_low` and `key_high` of an interval, which are empty if it is None."""
    low, high = interval or (None, None)
    return {f"{key}_low": low, f"{key}_high": high}


def _parts(summary: Summary) -> Iterator[Table | str]:
    """Yield a benchmark's tables, each followed by its definitions, and then the warnings."""
    rows = summary["rows"]
    main, *further = score_tables(rows, FULL, by_scenario=True)
    overall = overall_table(summary)
    losses = [regret_table(rows, by_scenario=True), speed_table(rows, by_scenario=True)]
    yield main
    yield from [*main.notes, *bound_notes(summary)]
    if overall is None:
        yield from overall_notes(summary)
    for table in filter(None, [*further, overall, *losses]):
        yield table
        yield from table.notes
    yield from summary["notes"] + _failures(summary)


def _failures(summary: Summary) -> list[str]:
    """Return one sentence for each job of the benchmark that failed."""
    return [f"Failed, and left out: {failure['cell']}." for failure in summary["failures"]]
