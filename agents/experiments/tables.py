"""A benchmark's summary as tables: for reading, and as Markdown, LaTeX and CSV."""

from typing import Any

import pandas as pd

from agents.formatting import (
    CLOCK_NOTE,
    DELAY_NOTE,
    MISSING,
    fixed,
    for_latex,
    for_markdown,
    for_spreadsheet,
    percent,
    queue_columns,
)
from agents.scoring.bounds import Bound
from agents.scoring.evaluation import QUEUE_MEASURES
from agents.scoring.yardstick import OPTIMUM

Summary = dict[str, Any]
Table = tuple[list[str], list[list[str]]]


def label(row: dict[str, Any]) -> str:
    """An agent's name, marked if it is a learner that sees the clock."""
    return row["agent"] + " †" * row["sees_clock"]


def _span(interval: Any) -> str:
    return MISSING if interval is None else f"{percent(interval[0])} to {percent(interval[1])}"


def display_table(summary: Summary, brief: bool = False, scenario: str | None = None) -> Table:
    """The header and the rows, of one scenario or of all. `brief` fits a terminal."""
    rows = [row for row in summary["rows"] if scenario in (None, row["scenario"])]
    kinds = {row["yardstick"] for row in rows}
    columns = {
        "Scenario": [row["scenario"] for row in rows],
        "Agent": [label(row) for row in rows],
        "% of optimum" if kinds == {OPTIMUM} else "% of bound": [
            percent(row["share_of_bound"]) for row in rows
        ],
        "95% interval": [_span(row["share_of_bound_interval"]) for row in rows],
        "Bits/slot": [fixed(row["throughput"], 4) for row in rows],
        "% of best analytic": [percent(row["share_of_yardstick"]) for row in rows],
        "Its interval": [_span(row["share_of_yardstick_interval"]) for row in rows],
        "% of λ-policy": [percent(row["share_of_lambda"]) for row in rows],
        "Seeds": [str(len(row["seeds"]) or MISSING) for row in rows],
        "Delay (slots)": [fixed(row["delay"], 1) for row in rows],
        **queue_columns(rows),
        "Training (s)": [fixed(row["training_seconds"], 0) for row in rows],
    }
    dropped = ["% of best analytic", "Its interval"] * brief
    dropped += ["Seeds", "% of λ-policy", "Delay (slots)", "Training (s)"] * brief
    dropped += ["95% delay", "Jain's index"] * brief
    dropped += ["% of best analytic", "Its interval"] * (kinds == {OPTIMUM}) + ["Scenario"] * (
        scenario is not None
    )
    kept = {title: cells for title, cells in columns.items() if title not in dropped}
    return list(kept), [list(cells) for cells in zip(*kept.values(), strict=True)]


def overall_table(summary: Summary) -> Table:
    """Each agent's interquartile mean across scenarios and seeds."""
    rows = [
        [label(entry), percent(entry["iqm_of_bound"]), _span(entry["interval_of_bound"])]
        for entry in summary["overall"]
    ]
    return ["Agent", "Interquartile mean, % of bound", "95% interval"], rows


def user_table(summary: Summary, scenario: str | None = None) -> Table | None:
    """Each user's bits per slot, in the scenarios with traffic; None if there are none."""
    rows = [
        r for r in summary["rows"] if r["user_throughput"] and scenario in (None, r["scenario"])
    ]
    if not rows:
        return None
    users = max(len(row["user_throughput"]) for row in rows)
    header = ["Scenario", "Agent", *(f"U{user}" for user in range(1, users + 1))]
    body = []
    for row in rows:
        rates = row["user_throughput"] + [None] * (users - len(row["user_throughput"]))
        body.append([row["scenario"], label(row), *(fixed(rate, 3) for rate in rates)])
    first = int(scenario is not None)
    return header[first:], [cells[first:] for cells in body]


def _tables(summary: Summary) -> list[tuple[list[str], list[list[str]], int]]:
    """The header, the rows and the number of text columns of each table of a file."""
    users = user_table(summary)
    found = [(*display_table(summary), 2), (*overall_table(summary), 1)]
    return [*found, (*users, 2)] if users else found


def bound_note(scenario: dict[str, Any]) -> str:
    """What a scenario's shares are shares of."""
    if scenario["bound"] is None:
        return "no bound was stored: use another folder to get one."
    return f"100% is {Bound(**scenario['bound']).describe()}"


def notes(summary: Summary) -> list[str]:
    """What a table needs said beside it."""
    lines = [f"On {name}, {bound_note(each)}" for name, each in summary["scenarios"].items()]
    if any(row["sees_clock"] for row in summary["rows"]):
        lines.append(CLOCK_NOTE)
    return lines + summary["notes"]


def markdown(summary: Summary) -> str:
    """The tables and the notes."""

    def table(header: list[str], rows: list[list[str]], text_columns: int) -> str:
        rule = [":--" if place < text_columns else "--:" for place in range(len(header))]
        body = [[for_markdown(cell) for cell in row] for row in rows]
        return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *body])

    parts = [table(*each) for each in _tables(summary)]
    return "\n\n".join(parts + [for_markdown(note) for note in _all_notes(summary)]) + "\n"


def latex(summary: Summary) -> str:
    """The tables as `tabular`s for booktabs, and the notes."""

    def table(header: list[str], rows: list[list[str]], text_columns: int) -> str:
        top, *body = (" & ".join(map(for_latex, cells)) + r" \\" for cells in [header, *rows])
        columns = "l" * text_columns + "r" * (len(header) - text_columns)
        start = rf"\begin{{tabular}}{{{columns}}}"
        return "\n".join(
            [start, r"\toprule", top, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        )

    parts = [r"% Needs \usepackage{booktabs}.", *(table(*each) for each in _tables(summary))]
    parts += map(for_latex, _all_notes(summary))
    return "\n\n".join(parts) + "\n"


def _all_notes(summary: Summary) -> list[str]:
    measures = [DELAY_NOTE] * any(row["dropped"] is not None for row in summary["rows"])
    measures += ["U1, U2, … are the users' bits per slot."] * bool(user_table(summary))
    return notes(summary) + measures + _failures(summary)


def _failures(summary: Summary) -> list[str]:
    return [f"Failed, and left out: {f['cell']}." for f in summary["failures"]]


def csv(summary: Summary) -> str:
    """A line per scenario and agent, at full precision. Shares are fractions.

    Every line has the notes, so that they stay with any lines that are picked out.
    """
    lines, remarks = [], for_spreadsheet(" ".join(summary["notes"] + _failures(summary)))
    for row in summary["rows"]:
        line: dict[str, Any] = {
            key: for_spreadsheet(row[key]) for key in ("scenario", "agent", "yardstick")
        }
        line |= {"seeds": len(row["seeds"]), "throughput": row["throughput"]}
        for key in ("share_of_yardstick", "share_of_lambda", "share_of_bound"):
            low, high = row[f"{key}_interval"] or (None, None)
            line |= {key: row[key], f"{key}_low": low, f"{key}_high": high}
        rest = (
            "share_of_hindsight",
            "backlog",
            "delay",
            "ineligible",
            "training_seconds",
            "sees_clock",
            *QUEUE_MEASURES,
        )
        bound = summary["scenarios"][row["scenario"]]["bound"] or {}
        line |= {key: row[key] for key in rest}
        line |= {f"bound_{key}": value for key, value in bound.items()} | {"notes": remarks}
        users = enumerate(row["user_throughput"] or [], start=1)
        lines.append(line | {f"throughput_U{user}": rate for user, rate in users})
    return pd.DataFrame(lines).to_csv(index=False, lineterminator="\n")
