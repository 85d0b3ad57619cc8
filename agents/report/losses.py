"""Tables and one-line summaries of agents' regret and learning speed."""

from collections.abc import Sequence
from typing import Any

from agents.report.table import Table
from agents.report.text import MISSING, label, printable
from agents.scoring.comparison.learning_speed import PERCENTS
from agents.scoring.comparison.result import APPROXIMATE_NOTE, Row
from marc_env.theory.optimum.mistakes import MISTAKES, in_words

_REGRET_NOTE = (
    "Regret is what an agent's decisions lose against the best ones. It "
    "is split into " + "; ".join(f"{text} ({kind})" for kind, text in MISTAKES.items()) + "."
)
_SPEED_NOTE = (
    "A learner's speed is the first point of its curve from which it stays at or above that "
    "percent of the best baseline: the median of the seeds, and their range."
)


def has_regret(row: Row) -> bool:
    """Tell whether an agent's results have a regret to show. None do if no bit can be delivered."""
    return row.get("regret") is not None and (row["bound_value"] > 0 or bool(row.get("priced")))


def suit_percent(rows: Sequence[Row]) -> bool:
    """Tell whether these rows' regrets can be given in percent, since no optimum is near 0."""
    return all(row["share_of_bound"] is not None for row in rows if has_regret(row))


def is_approximate(row: Row) -> bool:
    """Tell whether a row's regret is against a fitted value function, and not the optimal one."""
    return bool(row.get("regret_is_approximate"))


def _denominator_name(rows: Sequence[Row]) -> str:
    """Name the denominator of these rows' regret percentages: "optimum" or "estimated bound"."""
    names = ("estimated bound" if is_approximate(row) else "optimum" for row in rows)
    return " or ".join(dict.fromkeys(names))


def regret_name(rows: Sequence[Row]) -> str:
    """Return the heading for these rows' regrets, which says whether they are approximate."""
    if all(map(is_approximate, rows)):
        return "Approximate regret"
    return "Regret, in part approximate" if any(map(is_approximate, rows)) else "Regret"


def regret_title(rows: Sequence[Row]) -> str:
    """Return the regret's column or axis title with its unit, on two lines if it is long."""
    name = regret_name(rows)
    unit = f"% of {_denominator_name(rows)}" if suit_percent(rows) else "per slot"
    return f"{name} ({unit})" if name == "Regret" else f"{name}\n({unit})"


def in_percent(row: Row, bits: float) -> float:
    """Convert bits per slot to a percentage of the optimum of a row's scenario."""
    return 100 * bits / row["bound_value"]


def _format_regret(row: Row, bits: float, as_percent: bool = True) -> str:
    """Format a regret per slot, or in percent of the optimum with a third decimal if it's small."""
    if not as_percent:
        return f"{bits:.4f}"
    digits = 3 if in_percent(row, row["regret"]) < 1 else 2
    return f"{in_percent(row, bits):.{digits}f}"


def regret_table(rows: Sequence[Row], by_scenario: bool = False) -> Table | None:
    """Tabulate each agent's regret in total and by mistake, or return None if none has any."""
    rows = list(filter(has_regret, rows))
    if not rows:
        return None
    as_percent = suit_percent(rows)
    lines = [[*_names(row, by_scenario), *_regret_cells(row, as_percent)] for row in rows]
    is_exact = not any(map(is_approximate, rows))
    decisions = "Optimal\ndecisions (%)" if is_exact else "Decisions without\nregret (%)"
    header = [regret_title(rows).replace(" (", "\n("), "95% interval", *MISTAKES, decisions]
    notes = [_REGRET_NOTE] if is_exact else [_REGRET_NOTE, APPROXIMATE_NOTE]
    return _table(header, lines, notes, by_scenario, has_strong=True)


def _regret_cells(row: Row, as_percent: bool) -> list[str]:
    """Format an agent's regret, its interval, its parts by mistake and the optimal-action rate."""
    interval = row["regret_interval"]
    span = " to ".join(_format_regret(row, end, as_percent) for end in interval or ()) or MISSING
    total = _format_regret(row, row["regret"], as_percent)
    kinds = [_format_regret(row, row["regret_by_mistake"][kind], as_percent) for kind in MISTAKES]
    return [total, span, *kinds, f"{100 * row['optimal_actions']:.1f}"]


def speed_table(rows: Sequence[Row], by_scenario: bool = False) -> Table | None:
    """Tabulate the training steps and seconds to reach 95% and 99% of the best baseline's score.

    Return None if no agent has them.
    """
    lines = []
    for row in rows:
        if row.get("steps_to") is None:
            continue
        steps = [_over_seeds(row, "steps_to", percent, ",.0f") for percent in PERCENTS]
        seconds = [_over_seeds(row, "seconds_to", percent, ".2f") for percent in PERCENTS]
        lines.append([*_names(row, by_scenario), *steps, *seconds])
    header = [f"{unit} to {percent}%" for unit in ("Steps", "Seconds") for percent in PERCENTS]
    return _table(header, lines, [_SPEED_NOTE], by_scenario, has_strong=False)


def _over_seeds(row: Row, measure: str, percent: str, style: str) -> str:
    """Format the steps or seconds to reach `percent` of the best baseline, over training seeds.

    That is their median and range, or else how many seeds fell short.
    """
    values = row[f"{measure}_by_seed"][percent]
    if None in values:
        return _not_reached(values)
    median = format(row[measure][percent], style)
    low = format(min(values), style)
    high = format(max(values), style)
    return median if low == high else f"{median} ({low} to {high})"


def _not_reached(values: list[float | None]) -> str:
    """Return "not reached" for a target score, with the number of seeds unless all missed it."""
    missed = values.count(None)
    if missed == len(values):
        return "not reached"
    return f"not reached by {missed} of {len(values)} seeds"


def _names(row: Row, by_scenario: bool) -> list[str]:
    """Return a table row's label cells: the agent's name, after the scenario's if `by_scenario`."""
    return [row["scenario"], label(row)] if by_scenario else [label(row)]


def _table(
    header: list[str], lines: list[list[str]], notes: list[str], by_scenario: bool, has_strong: bool
) -> Table | None:
    """Build a `Table`, or None without lines. `has_strong` makes the first numeric column bold."""
    names = ["Scenario", "Agent"] if by_scenario else ["Agent"]
    strong = len(names) if has_strong else -1
    return Table([*names, *header], lines, len(names), strong, notes) if lines else None


def costliest_mistake(row: Row) -> str | None:
    """Return a sentence on an agent's costliest kind of mistake, or None if it has no regret."""
    if not has_regret(row) or row["regret"] == 0:
        return None
    by_mistake = row["regret_by_mistake"]
    kind = max(by_mistake, key=by_mistake.get)
    mistake = in_words(kind, bool(row.get("priced")))
    if suit_percent([row]):
        loss = f"{_format_regret(row, row['regret'])}% of the {_denominator_name([row])}"
        part = f"{_format_regret(row, by_mistake[kind])}%"
    else:
        loss = f"{row['regret']:.4f} a slot"
        loss += "" if is_approximate(row) else " against the optimum"
        part = f"{by_mistake[kind]:.4f}"
    verb = "has an approximate regret of" if is_approximate(row) else "loses"
    name = printable(row["agent"])
    return f"{name} {verb} {loss}. Its costliest mistake is {mistake}: {part}."


def speed_in_words(training: dict[str, Any]) -> str | None:
    """Return a sentence on when a run reached 95% and 99% of the best baseline, or None."""
    if "steps_to" not in training:
        return None
    parts = []
    for percent in PERCENTS:
        steps = training["steps_to"][percent]
        if steps is None:
            parts.append(f"{percent}% not reached")
        else:
            seconds = training["seconds_to"][percent]
            parts.append(f"{percent}% from step {steps:,} ({seconds:.2f} s)")
    return f"Learning speed, against the best baseline: {', '.join(parts)}."
