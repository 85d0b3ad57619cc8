"""The summary table for a paper, `summary.tex`: each agent's share of the bound by scenario."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.report.scores import (
    CLOCK_NOTE,
    Summary,
    has_shares,
    overall_lines,
    overall_notes,
    reward_with_margin,
    rows_of,
    short_bound_name,
)
from agents.report.table import Table
from agents.report.text import MISSING, for_latex, label, lines_of, percent
from agents.scoring.bounds import KINDS
from agents.scoring.comparison.result import Row

_TITLE_CHARACTERS = 14  # in one line of an agent's name
_NAME_CHARACTERS = 22  # and of a scenario's
# So many characters of the table fit across a page.
_PAGE_CHARACTERS = 114
_SMALL_PAGE_CHARACTERS = 130  # in a smaller type
_GAP_CHARACTERS = 2  # between two columns of the table
_OTHERS = "Best other baseline"


def overview(summary: Summary) -> Table | None:
    """Tabulate scenarios against agents, with the best learner of each line in bold.

    The baselines that only some scenarios have share the last column. The table's notes are its
    caption. It is None if no scenario has a result.
    """
    if not summary["rows"]:
        return None
    agents = _agents(summary)
    lines = []  # each one's title, its cells by agent, and its cell of the other baselines
    for name, scenario in summary["scenarios"].items():
        rows = rows_of(summary, name)
        cells = {row["agent"]: _cell(row, scenario) for row in rows}
        others = [row for row in rows if row["agent"] not in (*agents, "optimal")]
        lines.append((_title(summary, name), cells, _best_of_others(others, scenario)))
    means = {
        line["agent"]: _share_cell(line["iqm_of_bound"], line["interval_of_bound"])
        for line in overall_lines(summary)
    }
    if means:
        lines.append(("Interquartile mean", means, MISSING))

    learners = {row["agent"] for row in summary["rows"] if _is_learner(row)}
    body = []
    bold = set()
    for number, (title, cells, other) in enumerate(lines):
        body.append([title, *(cells.get(agent, MISSING) for agent in agents), other])
        best = _best({agent: cell for agent, cell in cells.items() if agent in learners})
        bold |= {(number, 1 + list(agents).index(agent)) for agent in best}
    header = ["Scenario", *agents.values(), _OTHERS]
    caption = _caption(summary, has_bold=bool(bold))
    table = Table(header, body, notes=caption, strong_cells=bold, has_total=bool(means))
    if all(other == MISSING for *_, other in lines):
        return table.with_columns(list(range(len(header) - 1)))
    return table


def _agents(summary: Summary) -> dict[str, str]:
    """Return the summary table's agents and labels: those asked for, and baselines run everywhere.

    The optimal policy gets no column if it scores 100% wherever it is evaluated.
    """
    scenarios = summary["scenarios"].values()
    counts = Counter(row["agent"] for row in summary["rows"])
    common = [agent for agent, count in counts.items() if count == len(scenarios)]
    agents = [agent for agent in summary["named"] if agent in counts] + common
    if not all(map(has_shares, scenarios)) and "optimal" in counts:
        agents.append("optimal")
    elif "optimal" not in summary["named"]:
        agents = [agent for agent in agents if agent != "optimal"]
    labels = {row["agent"]: label(row) for row in summary["rows"]}
    return {agent: labels[agent] for agent in agents}


def _best_of_others(rows: list[Row], scenario: dict[str, Any]) -> str:
    """Format the score and the name of the best of some baselines."""
    if not rows:
        return MISSING
    best = max(rows, key=lambda row: row["reward"])
    return f"{best['agent']} {_cell(best, scenario)}"


def _is_learner(row: Row) -> bool:
    """Tell whether an agent was trained, in this benchmark or in a stored run."""
    return bool(row["seeds"]) or "model_sha256" in (row["settings"] or {})


def _title(summary: Summary, name: str) -> str:
    """Return a scenario's row title, with its kind of bound if the scenarios differ in that."""
    references = {
        each: short_bound_name(scenario["bound"]["kind"]) if has_shares(scenario) else "reward"
        for each, scenario in summary["scenarios"].items()
    }
    if len(set(references.values())) == 1 or references[name] == "optimum":
        return name
    return f"{name}\n({references[name]})"


def _cell(row: Row, scenario: dict[str, Any]) -> str:
    """Format an agent's percent of the upper bound, or its reward where no percentage applies."""
    if has_shares(scenario):
        return _share_cell(row["share_of_bound"], row["share_of_bound_interval"])
    return reward_with_margin(row)


def _share_cell(share: float | None, interval: Sequence[float] | None) -> str:
    """Format a fraction in percent, ± half its confidence interval if it has one."""
    if share is None or interval is None:
        return percent(share)
    low, high = interval
    return f"{percent(share)} ±{percent((high - low) / 2)}"


def _best(cells: dict[str, str]) -> list[str]:
    """Return the agents whose cell has the highest number, as it is printed."""
    values = {agent: float(cell.split()[0]) for agent, cell in cells.items() if cell != MISSING}
    return [agent for agent, value in values.items() if value == max(values.values())]


def _caption(summary: Summary, has_bold: bool) -> list[str]:
    """Return the summary table's caption, as sentences on its units, intervals and marks."""
    rows = summary["rows"]
    sentences = _unit_sentences(summary["scenarios"])
    seeds = sorted({len(row["seeds"]) for row in rows if row["seeds"]})
    episodes = sorted({each["protocol"]["episodes"] for each in summary["scenarios"].values()})
    over = f"{' or '.join(map(str, episodes))} episodes"
    if seeds and seeds != [1]:
        over += f" and a learner's {' or '.join(map(str, seeds))} training seeds"
    sentences.append(f"The ± is half the 95% interval, over {over}.")
    if 1 in [*seeds, *episodes]:
        sentences.append("There is none with one seed or one episode.")
    if has_bold:
        sentences.append("Bold is the learner with the highest mean.")
    wrappers = {each["protocol"].get("wrapper") for each in summary["scenarios"].values()}
    sentences += [f"Scored under the wrapper {name}." for name in sorted(filter(None, wrappers))]
    sentences += overall_notes(summary)
    if summary["failures"]:
        sentences.append(f"Jobs that failed, and are left out: {len(summary['failures'])}.")
    if any(row["sees_clock"] for row in rows):
        sentences.append(CLOCK_NOTE)
    return sentences


def _unit_sentences(scenarios: dict[str, dict[str, Any]]) -> list[str]:
    """Return caption sentences that name each scenario's unit: percent of a bound, or reward."""
    shared = {name: each for name, each in scenarios.items() if has_shares(each)}
    sentences = []
    if shared:
        priced = [name for name, each in shared.items() if each["priced"]]
        score = "Throughput"
        if priced:
            where = "" if len(priced) == len(shared) else f" on {', '.join(priced)}"
            score += f", less the prices of delay and energy{where},"
        sentences.append(f"{score} in percent. 100% is {_bounds_in_words(shared)}.")
    kinds = {each["bound"]["kind"] for each in shared.values()}
    if kinds - {"optimum"}:
        sentences.append("The optimum may lie below a bound.")
    if "estimated" in kinds:
        sentences.append("An estimated bound is no proof, and could be passed.")
    for has_own, why in (
        (True, "a wrapper's reward has no bound"),
        (False, "the best is near or below 0"),
    ):
        names = [
            name
            for name, each in scenarios.items()
            if name not in shared and each["own_reward"] == has_own
        ]
        if names:
            where = "Reward" if len(names) == len(scenarios) else f"On {', '.join(names)}, reward"
            sentences.append(f"{where} per slot, with no percentage, since {why}.")
    return sentences


def _bounds_in_words(scenarios: dict[str, dict[str, Any]]) -> str:
    """Return a phrase that names each scenario's kind of bound, with the most frequent last."""
    names: dict[str, list[str]] = defaultdict(list)
    for name, scenario in scenarios.items():
        names[KINDS[scenario["bound"]["kind"]].title].append(name)
    *rarer, usual = sorted(names, key=lambda title: len(names[title]))
    parts = [f"the {title} on {', '.join(names[title])}" for title in rarer]
    return f"{'; '.join(parts)}, and elsewhere the {usual}" if parts else f"the {usual}"


def summary_latex(summary: Summary) -> str:
    """Return a benchmark's `overview` as a LaTeX float, with its warnings as comments.

    The float spans both columns of a page. Agents that do not fit go into further blocks below.
    """
    comments = [r"% Needs \usepackage{booktabs}. Use it with \input{summary}."]
    comments += [f"% {for_latex(note)}" for note in summary["notes"]]
    table = overview(summary)
    if table is None:
        return "\n".join([*comments, "% No job has a result."]) + "\n"
    table = _with_broken_names(table)
    size = "footnotesize" if sum(_widths(table)) <= _PAGE_CHARACTERS else "scriptsize"
    blocks = [block.for_latex(stacked=True) for block in _blocks(table)]
    lines = [
        *comments,
        r"\begin{table*}[t]",
        rf"\caption{{{for_latex(' '.join(table.notes))}}}",
        r"\label{tab:marc-summary}",
        rf"\smallskip\centering\{size}\setlength{{\tabcolsep}}{{3pt}}",
        "\n\\par\\medskip\n".join(blocks),
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _with_broken_names(table: Table) -> Table:
    """Break the agents' and the scenarios' long names into lines."""

    def broken(text: str, width: int) -> str:
        """Wrap each line of a text to `width` characters."""
        return "\n".join(part for line in text.splitlines() for part in lines_of(line, width))

    header = [broken(title, _TITLE_CHARACTERS) for title in table.header]
    rows = [[broken(name, _NAME_CHARACTERS), *cells] for name, *cells in table.rows]
    return table._replace(header=header, rows=rows)


def _widths(table: Table) -> list[int]:
    """Return the width of each column in characters, with the gap beside it."""
    columns = zip(table.header, *table.rows, strict=True)
    longest = (max(map(len, "\n".join(column).split("\n"))) for column in columns)
    return [width + _GAP_CHARACTERS for width in longest]


def _blocks(table: Table) -> list[Table]:
    """Split a wide table by columns into as few as fit a page. Each repeats the scenario column."""
    widths = np.array(_widths(table))
    agents = np.arange(1, len(widths))
    for count in range(1, len(agents) + 1):
        blocks = [[0, *columns.tolist()] for columns in np.array_split(agents, count)]
        if all(widths[columns].sum() <= _SMALL_PAGE_CHARACTERS for columns in blocks):
            break
    return [table.with_columns(columns) for columns in blocks]
