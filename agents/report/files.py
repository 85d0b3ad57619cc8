"""A benchmark's summary as files: JSON, Markdown, LaTeX, CSV and the page."""

from pathlib import Path
from typing import Any

import pandas as pd

from agents.report.page import page
from agents.report.scores import FULL, Summary, overall_table, score_tables, summary_notes
from agents.report.table import Table
from agents.report.text import for_latex, for_markdown, for_spreadsheet
from agents.scoring.metrics import METRICS
from agents.support.storage import write_json, write_text


def write_report(folder: Path, summary: Summary) -> None:
    """Write `report.html` and `results.json`, `.md`, `.tex` and `.csv`."""
    write_json(folder / "results.json", summary)
    write_text(folder / "results.md", markdown(summary))
    write_text(folder / "results.tex", latex(summary))
    write_text(folder / "results.csv", csv(summary))
    write_text(folder / "report.html", page(summary))


def markdown(summary: Summary) -> str:
    """The tables and the notes."""
    tables = [table.for_markdown() for table in _tables(summary)]
    notes = map(for_markdown, summary_notes(summary) + _failures(summary))
    return "\n\n".join([*tables, *notes]) + "\n"


def latex(summary: Summary) -> str:
    """The tables and the notes."""
    tables = [table.for_latex() for table in _tables(summary)]
    notes = map(for_latex, summary_notes(summary) + _failures(summary))
    return "\n\n".join([r"% Needs \usepackage{booktabs}.", *tables, *notes]) + "\n"


def csv(summary: Summary) -> str:
    """A line per scenario and agent, at full precision. Shares are fractions.

    Every line has the notes, so that they stay with any lines that are picked out.
    """
    lines, remarks = [], for_spreadsheet(" ".join(summary["notes"] + _failures(summary)))
    numbers = [name for name, metric in METRICS.items() if metric.item is None]
    for row in summary["rows"]:
        line: dict[str, Any] = {
            key: for_spreadsheet(row[key]) for key in ("scenario", "agent", "yardstick")
        }
        line |= {"seeds": len(row["seeds"]), "throughput": row["throughput"]}
        for key in ("share_of_yardstick", "share_of_lambda", "share_of_bound"):
            low, high = row[f"{key}_interval"] or (None, None)
            line |= {key: row[key], f"{key}_low": low, f"{key}_high": high}
        for key in ("share_of_hindsight", *numbers, "training_seconds", "sees_clock"):
            line[key] = row[key]
        low, high = row["reward_interval"] or (None, None)
        line |= {"reward": row["reward"], "reward_low": low, "reward_high": high}
        low, high = row["difference"]["interval"] or (None, None)
        line |= {"versus": for_spreadsheet(row["versus"]), "difference": row["difference"]["mean"]}
        line |= {"difference_low": low, "difference_high": high}
        if "worst_share" in row:
            line["worst_share"] = row["worst_share"]
        for key in (name for name in numbers if METRICS[name].rare or METRICS[name].margin):
            line[f"{key}_low"], line[f"{key}_high"] = row[f"{key}_interval"] or (None, None)
        bound = summary["scenarios"][row["scenario"]]["bound"]
        line |= {f"bound_{key}": value for key, value in bound.items()} | {"notes": remarks}
        users = enumerate(row["user_throughput"] or [], start=1)
        lines.append(line | {f"throughput_U{user}": rate for user, rate in users})
    return pd.DataFrame(lines).to_csv(index=False, lineterminator="\n")


def _tables(summary: Summary) -> list[Table]:
    tables, overall = score_tables(summary["rows"], FULL, by_scenario=True), overall_table(summary)
    return [*tables, overall] if overall else tables


def _failures(summary: Summary) -> list[str]:
    return [f"Failed, and left out: {failure['cell']}." for failure in summary["failures"]]
