"""A benchmark's report: one self-contained HTML page."""

import itertools
import json
from pathlib import Path
from typing import Any

import jinja2

from agents.report import figures, plotting
from agents.report.losses import has_regret, loss_notes, regret_table, speed_table
from agents.report.scores import (
    FULL,
    Summary,
    bound_note,
    column_notes,
    overall_table,
    score_tables,
)
from agents.report.text import label, percent


def page(summary: Summary) -> str:
    """Render a benchmark's summary as an HTML page, which has no scripts and loads nothing."""
    learners = {row["agent"]: row["settings"] for row in summary["rows"] if row["curves"]}
    colours = dict(zip(learners, itertools.cycle(plotting.COLOURS)))
    sections = [_section(summary, name, colours) for name in summary["scenarios"]]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"percent": percent, "json": json.dumps, "label": label}
    return environment.get_template("page.html.jinja").render(
        summary=summary,
        sections=sections,
        overall=overall_table(summary),
        notes=column_notes(summary["rows"]) + loss_notes(summary["rows"]) + summary["notes"],
        learners=learners,
    )


def _section(summary: Summary, name: str, colours: dict[str, str]) -> dict[str, Any]:
    """Gather the tables, notes and figures that the template shows for the scenario `name`."""
    scenario = summary["scenarios"][name]
    rows = [row for row in summary["rows"] if row["scenario"] == name]
    entrant_rows = [row for row in rows if row["settings"]]  # the baselines have no settings
    rows_with_share = [row for row in entrant_rows if row["share_of_bound"] is not None]
    is_priced = scenario.get("priced", False)
    has_no_shares = is_priced and scenario["bound"]["best_share"] is None
    by_reward = scenario["own_reward"] or has_no_shares
    draw_curves = figures.reward_curves if by_reward else figures.throughput_curves
    ranked = entrant_rows if has_no_shares else rows_with_share
    return scenario | {
        "name": name,
        "by_reward": by_reward,
        "tables": score_tables(rows, FULL),
        "bound_note": bound_note(scenario["bound"], is_priced),
        "bound_name": figures.bound_name(scenario),
        "entrants": len(entrant_rows),
        "best": max(ranked, key=lambda row: row["reward"], default=None),
        "regret_table": regret_table(rows),
        "judged_entrants": sum(map(has_regret, entrant_rows)),
        "mistakes": figures.mistakes(rows),
        "speed_table": speed_table(rows),
        "placements": figures.placements(scenario, rows),
        "curves": draw_curves(scenario, rows, colours),
    }
