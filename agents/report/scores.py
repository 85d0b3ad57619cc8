"""Agents' results as tables of text, and the notes that explain those tables."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from agents.report.table import Table
from agents.report.text import MISSING, fixed, label, percent, printable
from agents.scoring.bounds import KINDS
from agents.scoring.comparison.baseline_scores import OPTIMUM
from agents.scoring.comparison.result import Row
from agents.scoring.rollout.metrics import DELAYS, METRICS

Summary = dict[str, Any]  # a benchmark's `results.json`
Columns = dict[str, list[str]]  # each column's title, and its cell in each row

CLOCK_NOTE = "† A learner that is shown how many slots are left in the episode."

# The columns of the first table: in a terminal, of one scorecard, and in a report. The metrics
# that it has no column for go into further tables. A reward of the user's own goes before them all.
BRIEF = ("share", "interval", "worst", "throughput", "difference")
CARD = (*BRIEF, "backlog")
FULL = (*BRIEF, "of best", "its interval", "of lambda", "seeds", "training")
_OWN_REWARD = ("reward", "reward's interval", "difference", "throughput", "share")
_PRICED = ("share", "interval", "worst", "reward", "difference")
_PRICED_WITHOUT_SHARES = ("reward", "reward's interval", "difference")
_SHARES = ("share", "interval", "worst", "of best", "its interval", "of lambda")
_OF_USERS = ("fairness", "user_throughput")
_ON_THROUGHPUT = ("interval", "of best", "its interval", "of lambda")


def rows_of(summary: Summary, scenario: str) -> list[Row]:
    """Return the result rows, one per agent, of one of a benchmark's scenarios."""
    return [row for row in summary["rows"] if row["scenario"] == scenario]


def has_shares(scenario: dict[str, Any]) -> bool:
    """Tell whether a scenario's scores are reported in percent of its bound, and not as rewards."""
    return not scenario["own_reward"] and scenario["bound"]["best_share"] is not None


def short_bound_name(kind: str | None) -> str:
    """Return the short name of a kind of bound, for a heading or an axis label."""
    return {"optimum": "optimum", "estimated": "estimated bound"}.get(kind or "", "bound")


def _span(interval: Any) -> str:
    """Format an interval of fractions as "low to high" in percent, or as a dash if it is None."""
    return MISSING if interval is None else f"{percent(interval[0])} to {percent(interval[1])}"


def _suits_decimals(value: float) -> bool:
    """Tell whether a number's size reads well with four decimals and no exponent."""
    return 0.01 <= abs(value) < 1e4


def _reward(value: float) -> str:
    """Format a reward, with an exponent if it is tiny or huge, as a user's reward may be."""
    if value == 0 or _suits_decimals(value):
        return f"{value:.4f}"
    return f"{value:.3e}"


def _reward_span(interval: Any) -> str:
    """Format an interval of rewards as "low to high", or as a dash if it is None."""
    return MISSING if interval is None else " to ".join(map(_reward, interval))


def reward_with_margin(row: Row) -> str:
    """Format an agent's reward, ± half its 95% interval if it has one."""
    text = _reward(row["reward"])
    if row["reward_interval"] is None:
        return text
    margin = row["reward_interval"][1] - row["reward"]
    return f"{text} ±{margin:.1e}" if "e" in text else f"{text} ±{margin:.4f}"


def _paired_difference(row: Row) -> str:
    """Format an agent's reward minus that of the `versus` agent, ± half the 95% interval."""
    if row["agent"] == row["versus"]:
        return MISSING
    mean = row["difference"]["mean"]
    interval = row["difference"]["interval"]
    needs_exponent = row["own_reward"] and not _suits_decimals(row["reward"])
    text = f"{mean:+.3e}" if needs_exponent else f"{mean:+.4f}"
    if not interval:
        return text
    margin = interval[1] - mean
    return f"{text} ±{margin:.1e}" if needs_exponent else f"{text} ±{margin:.4f}"


# The columns that are not in `METRICS`: each one's title, and the function that formats its cell.
_COLUMNS: dict[str, tuple[str, Callable[[Row], str]]] = {
    "share": ("% of\nbound", lambda row: percent(row["share_of_bound"])),
    "interval": ("95% interval", lambda row: _span(row["share_of_bound_interval"])),
    "worst": ("Worst\nplacement", lambda row: percent(row.get("worst_share"))),
    "throughput": ("Bits/slot", lambda row: fixed(row["throughput"], 4)),
    "reward": ("Reward", lambda row: _reward(row["reward"])),
    "reward's interval": ("95% interval", lambda row: _reward_span(row["reward_interval"])),
    "difference": ("Minus {}\n(95%, paired)", _paired_difference),
    "of best": ("% of best\nbaseline", lambda row: percent(row["share_of_yardstick"])),
    "its interval": ("Its interval", lambda row: _span(row["share_of_yardstick_interval"])),
    "of lambda": ("% of\nλ-policy", lambda row: percent(row["share_of_lambda"])),
    "seeds": ("Seeds", lambda row: str(len(row["seeds"]) or MISSING)),
    "training": ("Training\n(s)", lambda row: fixed(row["training_seconds"], 0)),
}


def score_tables(
    rows: Sequence[Row],
    shown: Sequence[str],
    by_scenario: bool = False,
    items: int | None = None,
    details: bool = True,
) -> list[Table]:
    """Lay out agents' results as a main table, and tables of the queues' and users' metrics.

    Args:
        rows: the results, one for each line of the tables.
        shown: the columns of the main table, such as `BRIEF`, `CARD` or `FULL`.
        by_scenario: whether each line starts with its scenario's name.
        items: the most columns for a metric that is a list, such as the users' throughputs.
            None shows them all.
        details: whether to add the tables of the queues and of the users even where the scenario
            is not about them.
    """
    shown = _with_reward(rows, shown)

    def table(lines: Sequence[Row], numbers: Columns, notes: list[str]) -> Table:
        """Build a table with a line per result in `lines`: names, then the columns `numbers`."""
        names: Columns = {"Scenario": [row["scenario"] for row in lines]} if by_scenario else {}
        names["Agent"] = [label(row) for row in lines]
        cells = list(zip(*names.values(), *numbers.values(), strict=True))
        return Table([*names, *numbers], cells, len(names), notes=notes)

    main_columns = _main_columns(rows, shown, items) | _imitation_columns(rows)
    main = table(rows, main_columns, _main_notes(rows))
    tables = [main._replace(strong=main.text_columns)]
    queued = [row for row in rows if details or _is_about_queues(row)]
    if columns := _other_metric_columns(queued, shown, items):
        tables.append(table(queued, columns, _delay_notes(queued) + _outage_notes(queued)))
    of_users = [row for row in rows if details or _is_about_users(row)]
    if columns := _user_columns(of_users, items):
        tables.append(table(of_users, columns, _user_notes(of_users, items)))
    return tables


def _is_about_queues(row: Row) -> bool:
    """Tell whether to show an agent's queue metrics, such as its delays, by default.

    They matter with a deadline, delay or energy costs, outages or a custom reward.
    """
    has_outage = row.get("outage") is not None or row.get("outage_interval")
    return bool(row.get("dropped") is not None or has_outage or row["priced"] or row["own_reward"])


def _is_about_users(row: Row) -> bool:
    """Tell whether per-user metrics matter: with traffic arrivals or a custom reward."""
    return bool(row.get("traffic") or row["own_reward"])


def _with_reward(rows: Sequence[Row], shown: Sequence[str]) -> list[str]:
    """Return the main table's column keys, with the reward first if it is not the throughput."""
    leading: Sequence[str] = ()
    if _has_own_reward(rows):
        leading = _OWN_REWARD
    elif has_prices(rows):
        leading = _PRICED if _has_shares(rows) else _PRICED_WITHOUT_SHARES
        shown = [key for key in shown if key != "backlog"]  # it joins the delays
    return [*leading, *(key for key in shown if key not in leading)]


def _main_columns(rows: Sequence[Row], shown: Sequence[str], items: int | None) -> Columns:
    """Format the `shown` columns, less those that do not apply to these rows."""
    left_out = _inapplicable_columns(rows)
    columns: Columns = {}
    for key in shown:
        if key in METRICS:
            columns |= _metric_columns(rows, key, items)
        elif key not in left_out:
            _, format_cell = _COLUMNS[key]
            columns[_column_title(rows, key)] = [format_cell(row) for row in rows]
    return columns


def _imitation_columns(rows: Sequence[Row]) -> Columns:
    """Format the samples and seconds that agents took to clone a baseline, if any did."""
    records = [row.get("imitation") for row in rows]
    if not any(records):
        return {}
    return {
        "Expert's\nsamples": [f"{each['samples']:,}" if each else MISSING for each in records],
        "Cloning\n(s)": [fixed(each and each["seconds"], 0) for each in records],
    }


def _inapplicable_columns(rows: Sequence[Row]) -> list[str]:
    """Return the keys of the columns that would be empty, repeated or misleading for these rows."""
    keys = []
    if _bound_is_optimum(rows):  # the best baseline is then the bound
        keys += ["of best", "its interval"]
    if not any("worst_share" in row for row in rows):
        keys.append("worst")
    if _has_own_reward(rows):
        keys += _ON_THROUGHPUT
    if has_prices(rows) and not _has_shares(rows):
        keys += _SHARES
    if has_prices(rows) and all(row["share_of_lambda"] is None for row in rows):
        keys.append("of lambda")
    return keys


def _column_title(rows: Sequence[Row], key: str) -> str:
    """Return a column's title, adapted to the rows' kind of bound, reward and `versus` agent."""
    title, _ = _COLUMNS[key]
    if _bound_is_optimum(rows):
        title = title.replace("bound", "optimum")
    elif all(row.get("bound_is_estimate") for row in rows):
        title = title.replace("\nbound", " estimated\nbound")
    elif any(row.get("bound_is_estimate") for row in rows):
        title = title.replace("\nbound", " bound (on\nsome, estimated)")
    if _has_own_reward(rows):
        if key == "share":
            title = f"Unwrapped,\n{title}" if has_prices(rows) else f"Bits, {title}"
        elif key == "difference":
            title = "Reward minus\n{} (paired)"
    rivals = {row["versus"] for row in rows}
    rival = rivals.pop() if len(rivals) == 1 else "best baseline"
    return title.format(printable(rival))


def _other_metric_columns(rows: Sequence[Row], shown: Sequence[str], items: int | None) -> Columns:
    """Format each metric that is not among the `shown` columns, except the per-user ones."""
    columns: Columns = {}
    for key in METRICS:
        if key not in (*shown, *_OF_USERS):
            columns |= _metric_columns(rows, key, items)
    return columns


def _user_columns(rows: Sequence[Row], items: int | None) -> Columns:
    """Format the table columns of per-user throughput and Jain's fairness index.

    If some rows count bits sent and others bits delivered, a further column says which.
    """
    if not _several_users(rows):
        return {}
    columns: Columns = {}
    counted = [_users_bits(row) for row in rows]
    if len(set(counted)) > 1:
        columns["Users'\nbits"] = counted
    for key in _OF_USERS:
        columns |= _metric_columns(rows, key, items)
    return columns


def _users_bits(row: Row) -> str:
    """Return which bits the per-user throughputs and Jain's index count: "delivered" or "sent"."""
    return "delivered" if row.get("traffic") else "sent"


def _bound_is_optimum(rows: Sequence[Row]) -> bool:
    """Tell whether the best baseline of every row is the exact optimum."""
    return all(row["yardstick"] == OPTIMUM for row in rows)


def _has_own_reward(rows: Sequence[Row]) -> bool:
    """Tell whether any row was scored on the reward of a user's wrapper."""
    return any(row["own_reward"] for row in rows)


def has_prices(rows: Sequence[Row]) -> bool:
    """Tell whether any result row's reward subtracts a cost for delay or for energy."""
    return any(row.get("priced") for row in rows)


def _has_shares(rows: Sequence[Row]) -> bool:
    """Tell whether any result row has its score as a fraction of the upper bound."""
    return any(row["share_of_bound"] is not None for row in rows)


def _several_users(rows: Sequence[Row]) -> bool:
    """Tell whether any row reports the throughputs of more than one user."""
    return any(len(row.get("user_throughput") or ()) > 1 for row in rows)


def _metric_columns(rows: Sequence[Row], key: str, items: int | None) -> Columns:
    """Format the metric `key` as columns: one for a number, and up to `items` for a list.

    A metric without a title, or without a value in any row, gets no column.
    """
    metric = METRICS[key]
    if metric.with_prices and not has_prices(rows):
        return {}
    values = [row.get(key) for row in rows]
    if rows and metric.title and metric.rare:
        return _rare_columns(rows, key, metric.title)
    if metric.title is None or all(value is None for value in values):
        return {}

    def cell(value: float | None) -> str:
        """Format a value with the metric's decimals, in percent if the metric is a fraction."""
        if value and metric.percent:
            value = 100 * value
        return fixed(value, metric.digits)

    def cell_with_margin(row: Row) -> str:
        """Format a row's value, ± half its 95% interval if it has one."""
        interval = row.get(f"{key}_interval")
        if not interval:
            return cell(row.get(key))
        return f"{cell(row[key])} ±{cell(interval[1] - row[key])}"

    if metric.margin:
        return {metric.title: [cell_with_margin(row) for row in rows]}
    if metric.item is None:
        return {metric.title: [cell(value) for value in values]}
    # Rows of different scenarios may have lists of different lengths, which None fills up.
    lists = [value or [] for value in values]
    values_by_item = list(itertools.zip_longest(*lists))[:items]
    return {
        metric.title.format(number): [cell(value) for value in item_values]
        for number, item_values in enumerate(values_by_item, start=1)
    }


def _rare_columns(rows: Sequence[Row], key: str, title: str) -> Columns:
    """Format a rare event's probability, such as outage, as columns of values and intervals."""
    cells = [_rare_cells(row.get(key), row.get(f"{key}_interval")) for row in rows]
    values, intervals = zip(*cells, strict=True)
    if set(values) == {MISSING}:
        return {}
    return {title: list(values), f"{title}:\n95% interval": list(intervals)}


def _rare_cells(probability: float | None, interval: Any) -> tuple[str, str]:
    """Format a probability and its interval. With too few events, only the upper limit is known."""
    if probability is None:
        if interval:
            return "too few", f"below {interval[1]:.2g}"
        return MISSING, MISSING
    if interval:
        return f"{probability:#.4g}", f"{interval[0]:#.4g} to {interval[1]:#.4g}"
    return f"{probability:#.4g}", MISSING


def overall_lines(summary: Summary) -> list[dict[str, Any]]:
    """Return each agent's interquartile mean, over scenarios, of its fraction of the upper bound.

    The list is empty with only one scenario, or if one has no such fraction (a custom reward).
    """
    scenarios = summary["scenarios"].values()
    if len(scenarios) < 2 or not all(map(has_shares, scenarios)):
        return []
    return [line for line in summary["overall"] if line["iqm_of_bound"] is not None]


def overall_notes(summary: Summary) -> list[str]:
    """Return the notes that define the interquartile mean, and say who has none and why."""
    if len(summary["scenarios"]) < 2:
        return []
    averaged = {line["agent"] for line in overall_lines(summary)}
    if not averaged:
        return ["There is no interquartile mean, which needs a share on every scenario."]
    note = "The interquartile mean is that of the middle half of all scenarios' and seeds' shares."
    lacking = [row["agent"] for row in summary["rows"] if row["agent"] not in averaged]
    lacking = [name for name in dict.fromkeys(lacking) if name != "optimal"]
    if lacking:
        note += f" It needs a share on every scenario, so there is none for {', '.join(lacking)}."
    return [note]


def overall_table(summary: Summary) -> Table | None:
    """Tabulate the agents' interquartile means over scenarios, or return None if there are none."""
    rows = [
        [label(line), percent(line["iqm_of_bound"]), _span(line["interval_of_bound"])]
        for line in overall_lines(summary)
    ]
    bound = _column_title(summary["rows"], "share").replace("\n", " ") if rows else ""
    header = ["Agent", f"Interquartile mean, {bound}", "95% interval"]
    return Table(header, rows, strong=1, notes=overall_notes(summary)) if rows else None


def bound_note(bound: dict[str, Any], priced: bool = False) -> str:
    """Return a table's footnote on which upper bound counts as 100%, and for whom it holds."""
    kind = KINDS[bound["kind"]]
    best = bound["best_policy"]
    margin = f" ±{bound['margin']:.4f} (95%)" if bound["margin"] else ""
    episodes = "1 episode" if bound["episodes"] == 1 else f"{bound['episodes']:,} episodes"
    value = f"{bound['value']:.4f}{margin}"
    amount = f"a reward of {value} a slot" if priced else f"{value} bits/slot"
    role = "the limit" if priced and bound["best_share"] is None else "100%"
    source = f"from {episodes}"
    if bound["kind"] == "estimated":
        source = "which is the score of 'fitted' plus a gap that a search found"
    note = f"{role.capitalize()} is the {kind.title}, {amount}, {source}. "
    if bound["kind"] == "optimum":
        return f"{note}The agent '{best}' plays it."
    note += f"It holds {kind.holds_for}."
    if bound["best_share"] is None:
        return note
    lies = "should lie" if bound["kind"] == "estimated" else "lies"
    return (
        f"{note} The best baseline ({best}) reaches {percent(bound['best_share'])}% of it, "
        f"and the optimum {lies} between the two."
    )


def _outage_notes(rows: Sequence[Row]) -> list[str]:
    """Return the note that defines the outage, if any row has one."""
    if not any(row.get("outage") or row.get("outage_interval") for row in rows):
        return []
    return [
        "Outage is the share of slots in which no bit moves, in episodes that start empty. "
        "With too few such slots, only its upper limit is given."
    ]


def _user_notes(rows: Sequence[Row], items: int | None) -> list[str]:
    """Return the notes that define the users' columns, of which at most `items` are shown."""
    counted = " or ".join(sorted({_users_bits(row) for row in rows}))
    notes = [
        f"U1, U2, … are each user's bits {counted} per slot. Jain's index is 1 if they are equal."
    ]
    if items and any(len(row.get("user_throughput") or ()) > items for row in rows):
        notes.append(f"Only {items} users are shown: the JSON file has them all.")
    return notes


def _main_notes(rows: Sequence[Row]) -> list[str]:
    """Return the notes that explain the marks and the reward in the main table."""
    notes = []
    if any(row["sees_clock"] for row in rows):
        notes.append(CLOCK_NOTE)
    if _has_own_reward(rows):
        aim = "the scenario's reward" if has_prices(rows) else "throughput"
        notes.append(
            "The reward is the wrapper's, per slot, and no bound is known for it. The baselines "
            f"are scored on it, but aim at {aim}."
        )
    if has_prices(rows):
        notes.append(
            "The scenario's reward is the bits delivered, less the prices of delay and energy. "
            "Shares and regrets are of that reward, and not of the throughput."
        )
    return notes


def _delay_notes(rows: Sequence[Row]) -> list[str]:
    """Return the notes that define the two delays, and say where they are estimates."""
    rows = [row for row in rows if any(row.get(key) is not None for key in DELAYS)]
    if not rows:
        return []
    notes = [
        "The mean delay is the wait of all delivered bits. The relay delay is the time that "
        "relayed bits spend in a relay."
    ]
    if any(row.get("dropped") is None for row in rows):
        notes.append(
            "Without a deadline, both are estimates by Little's law. They include the wait of the "
            "bits that are still queued when an episode ends, and are too high if those are many."
        )
    if any(row.get("traffic") and row.get("relay_delay") is not None for row in rows):
        notes.append(
            "With traffic, the relay delay is an estimate by Little's law. It includes the bits "
            "that expire in a relay, or are still there when an episode ends."
        )
    return notes


def bound_notes(summary: Summary) -> list[str]:
    """Return a note for each of a benchmark's scenarios that names the bound taken as 100%."""
    return [
        f"On {name}: {bound_note(scenario['bound'], scenario['priced'])}"
        for name, scenario in summary["scenarios"].items()
    ]
