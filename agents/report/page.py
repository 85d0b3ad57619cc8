"""A benchmark's report: one self-contained HTML page."""

import json
from pathlib import Path
from typing import Any

import jinja2

from agents.report.figures import Pictures
from agents.report.losses import has_regret, regret_name, regret_table, speed_table
from agents.report.overview import overview
from agents.report.scores import FULL, Summary, bound_note, rows_of, score_tables
from agents.support.records import table_of


def page(summary: Summary, pictures: Pictures) -> str:
    """Render a benchmark's summary as an HTML page, which has no scripts and loads nothing."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["json"] = json.dumps
    rows = summary["rows"]
    return environment.get_template("page.html.jinja").render(
        summary=summary,
        overview=overview(summary),
        pictures=pictures,
        regret_name=regret_name(list(filter(has_regret, rows))),
        sections=[_section(summary, name) for name in summary["scenarios"]],
        learners={row["agent"]: row["settings"] for row in rows if row["curves"]},
    )


def _section(summary: Summary, name: str) -> dict[str, Any]:
    """Gather the tables and notes that the template shows for the scenario `name`."""
    scenario = summary["scenarios"][name]
    rows = rows_of(summary, name)
    given_rows = [row for row in rows if row["settings"]]  # the baselines have no settings
    return scenario | {
        "name": name,
        "table_of": table_of(scenario["keywords"]),
        "tables": score_tables(rows, FULL),
        "bound_note": bound_note(scenario["bound"], scenario["priced"]),
        "entrants": len(given_rows),
        "regret_table": regret_table(rows),
        "judged_entrants": sum(map(has_regret, given_rows)),
        "speed_table": speed_table(rows),
    }
