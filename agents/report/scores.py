"""The rows of a result as tables, and the sentences that go with them."""

from collections.abc import Callable, Sequence
from typing import Any

from agents.report.table import Table
from agents.report.text import MISSING, fixed, percent, printable
from agents.scoring.baseline_scores import OPTIMUM
from agents.scoring.bounds import KINDS
from agents.scoring.metrics import METRICS
from agents.scoring.result import Row

Summary = dict[str, Any]  # a benchmark's `results.json`

CLOCK_NOTE = "† A learner that is shown how many slots are left in the episode."

# The columns of the first table: in a terminal, of one scorecard, and in a report. The measures
# that it has no column for go into a second table. A reward of the user's own goes before them all.
BRIEF = ("share", "interval", "worst", "throughput", "difference")
CARD = (*BRIEF, "backlog", "delay")
FULL = (*BRIEF, "of best", "its interval", "of lambda", "seeds", "training")
_OWN_REWARD = ("reward", "reward's interval", "difference", "throughput", "share")
_OF_USERS = ("fairness", "user_throughput")
_ON_THROUGHPUT = ("interval", "of best", "its interval", "of lambda")


def label(row: Row) -> str:
    """An agent's name, marked if it is a learner that sees the clock."""
    return f"{row['agent']} †" if row["sees_clock"] else row["agent"]


def _span(interval: Any) -> str:
    return MISSING if interval is None else f"{percent(interval[0])} to {percent(interval[1])}"


def _reward(value: float) -> str:
    """A user's reward may be of any size."""
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e4 or not value else f"{value:.3e}"


def _reward_span(interval: Any) -> str:
    return MISSING if interval is None else " to ".join(map(_reward, interval))


def _gap(row: Row) -> str:
    mean, interval = row["difference"]["mean"], row["difference"]["interval"]
    if row["agent"] == row["versus"]:
        return MISSING
    if row["own_reward"] and not 0.01 <= abs(row["reward"]) < 1e4:
        return f"{mean:+.3e} ±{interval[1] - mean:.1e}" if interval else f"{mean:+.3e}"
    return f"{mean:+.4f} ±{interval[1] - mean:.4f}" if interval else f"{mean:+.4f}"


_COLUMNS: dict[str, tuple[str, Callable[[Row], str]]] = {
    "share": ("% of\nbound", lambda row: percent(row["share_of_bound"])),
    "interval": ("95% interval", lambda row: _span(row["share_of_bound_interval"])),
    "worst": ("Worst\nplacement", lambda row: percent(row.get("worst_share"))),
    "throughput": ("Bits/slot", lambda row: fixed(row["throughput"], 4)),
    "reward": ("Reward", lambda row: _reward(row["reward"])),
    "reward's interval": ("95% interval", lambda row: _reward_span(row["reward_interval"])),
    "difference": ("Minus {}\n(95%, paired)", _gap),
    "of best": ("% of best\nanalytic", lambda row: percent(row["share_of_yardstick"])),
    "its interval": ("Its interval", lambda row: _span(row["share_of_yardstick_interval"])),
    "of lambda": ("% of\nλ-policy", lambda row: percent(row["share_of_lambda"])),
    "seeds": ("Seeds", lambda row: str(len(row["seeds"]) or MISSING)),
    "training": ("Training\n(s)", lambda row: fixed(row["training_seconds"], 0)),
}


def score_tables(
    rows: Sequence[Row], shown: Sequence[str], by_scenario: bool = False, items: int | None = None
) -> list[Table]:
    """The `shown` columns, and then the other measures if any apply.

    Of a measure that is a list, only so many `items` are shown.
    """
    names = {"Agent": [label(row) for row in rows]}
    if by_scenario:
        names = {"Scenario": [row["scenario"] for row in rows]} | names
    exact = all(row["yardstick"] == OPTIMUM for row in rows)
    left_out = ["of best", "its interval"] if exact else []  # the best is the bound there
    if not any("worst_share" in row for row in rows):
        left_out.append("worst")
    if own := any(row["own_reward"] for row in rows):
        shown = [*_OWN_REWARD, *(key for key in shown if key not in _OWN_REWARD)]
        left_out += _ON_THROUGHPUT
    rivals = {row["versus"] for row in rows}
    rival = rivals.pop() if len(rivals) == 1 else "best analytic"
    first: dict[str, list[str]] = {}
    for key in shown:
        if key in METRICS:
            first |= _metric_columns(rows, key, items)
        elif key not in left_out:
            title, cell = _COLUMNS[key]
            title = title.replace("bound", "optimum") if exact else title
            if own and key == "share":
                title = f"Bits, {title}"
            elif own and key == "difference":
                title = "Reward minus\n{} (paired)"
            first[title.format(printable(rival))] = list(map(cell, rows))
    second: dict[str, list[str]] = {}
    for key in METRICS:
        if key not in shown and (key not in _OF_USERS or _several_users(rows)):
            second |= _metric_columns(rows, key, items)

    def table(columns: dict[str, list[str]], strong: int) -> Table:
        lines = list(zip(*names.values(), *columns.values(), strict=True))
        return Table([*names, *columns], lines, len(names), strong)

    return [table(first, len(names)), table(second, -1)] if second else [table(first, len(names))]


def _several_users(rows: Sequence[Row]) -> bool:
    return any(len(row.get("user_throughput") or ()) > 1 for row in rows)


def _metric_columns(rows: Sequence[Row], key: str, items: int | None) -> dict[str, list[str]]:
    metric, values = METRICS[key], [row.get(key) for row in rows]
    if rows and metric.title and metric.rare:
        return _rare_columns(rows, key, metric.title)
    if metric.title is None or all(value is None for value in values):
        return {}

    def cell(value: float | None) -> str:
        return fixed(100 * value if value and metric.percent else value, metric.digits)

    def with_margin(row: Row) -> str:
        interval = row.get(f"{key}_interval")
        return cell(row.get(key)) + (f" ±{cell(interval[1] - row[key])}" if interval else "")

    if metric.margin:
        return {metric.title: list(map(with_margin, rows))}
    if metric.item is None:
        return {metric.title: list(map(cell, values))}
    lists = [dict(enumerate(value or [], start=1)) for value in values]
    places = range(1, max(map(len, lists)) + 1)[:items]
    return {metric.title.format(n): [cell(each.get(n)) for each in lists] for n in places}


def _rare_columns(rows: Sequence[Row], key: str, title: str) -> dict[str, list[str]]:
    def cells(value: float | None, interval: Any) -> tuple[str, str]:
        if value is None:
            return ("too few", f"below {interval[1]:.2g}") if interval else (MISSING, MISSING)
        return f"{value:#.4g}", f"{interval[0]:#.4g} to {interval[1]:#.4g}" if interval else MISSING

    values, spans = zip(*(cells(r.get(key), r.get(f"{key}_interval")) for r in rows), strict=True)
    if set(values) == {MISSING}:
        return {}
    return {title: list(values), f"{title}:\n95% interval": list(spans)}


def overall_table(summary: Summary) -> Table | None:
    """Each agent's interquartile mean across scenarios and seeds; None for one scenario.

    It is of throughput, so there is none beside a reward of the user's own.
    """
    own_reward = any(row["own_reward"] for row in summary["rows"])
    if len(summary["scenarios"]) < 2 or own_reward or not summary["overall"]:
        return None
    rows = [
        [label(line), percent(line["iqm_of_bound"]), _span(line["interval_of_bound"])]
        for line in summary["overall"]
    ]
    return Table(["Agent", "Interquartile mean, % of bound", "95% interval"], rows, strong=1)


def bound_note(bound: dict[str, Any]) -> str:
    """What a scenario's shares are shares of, and whom that holds for."""
    kind, best = KINDS[bound["kind"]], bound["best_policy"]
    margin = f" ±{bound['margin']:.4f} (95%)" if bound["margin"] else ""
    episodes = "1 episode" if bound["episodes"] == 1 else f"{bound['episodes']:,} episodes"
    note = (
        f"100% is the {kind.title}, {bound['value']:.4f}{margin} bits/slot, from {episodes}. "
        f"It holds {kind.holds_for}."
    )
    if bound["kind"] == "optimum":
        return f"{note} The agent '{best}' plays it."
    if bound["best_share"] is None:
        return note
    return (
        f"{note} The best analytic policy ({best}) reaches {percent(bound['best_share'])}% of it, "
        "and the optimum lies between the two."
    )


def column_notes(rows: Sequence[Row]) -> list[str]:
    """What the marks and titles of these rows' tables mean."""
    notes = []
    if any(row["sees_clock"] for row in rows):
        notes.append(CLOCK_NOTE)
    if any(row.get("dropped") is not None for row in rows):
        notes.append("With a deadline, delays are those of all delivered bits, in slots.")
    elif any(row.get("delay") is not None for row in rows):
        notes.append("The delay is that of the relayed bits, by Little's law.")
    if any(row.get("outage") or row.get("outage_interval") for row in rows):
        notes.append(
            "Outage is the share of slots in which no bit moves, in episodes that start empty. "
            "With too few such slots, only its upper limit is given."
        )
    if _several_users(rows):
        notes.append(
            "Jain's index is 1 if the users' bits per slot (U1, U2, …) are equal. Without traffic, "
            "those are the bits that they sent."
        )
    if any(row["own_reward"] for row in rows):
        notes.append(
            "The reward is the wrapper's, per slot, and no bound is known for it. The analytic "
            "schedulers earn it while they aim at throughput."
        )
    return notes


def summary_notes(summary: Summary) -> list[str]:
    """All that a benchmark's tables need said beside them."""
    scenarios = summary["scenarios"].items()
    bounds = [f"On {name}, {bound_note(each['bound'])}" for name, each in scenarios]
    return bounds + column_notes(summary["rows"]) + summary["notes"]
