"""A scorecard for reading: in a terminal, as plain text, and in a notebook."""

import html
import io
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from agents.formatting import CLOCK_NOTE, fixed, percent, printable, queue_columns
from agents.records import scenario_name
from agents.scoring.bounds import Bound
from agents.scoring.evaluation import QUEUE_MEASURES

# Off a terminal, a table is as wide as it needs, up to this.
FREE_WIDTH = 200
_USERS_SHOWN = 8


class Table(NamedTuple):
    """The first `text_columns` are aligned left and the rest right. The column `strong` is bold."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    strong: int = -1

    def for_terminal(self, clean: Callable[[str], str] = str) -> rich.table.Table:
        """With every text passed through `clean`, and never read as markup."""
        table = rich.table.Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for place, title in enumerate(self.header):
            table.add_column(
                Text(clean(title)),
                justify="left" if place < self.text_columns else "right",
                overflow="fold",
                style="bold" if place == self.strong else None,
            )
        for row in self.rows:
            table.add_row(*(Text(clean(printable(cell))) for cell in row))
        return table

    def for_page(self) -> str:
        """As HTML."""

        def cell(tag: str, place: int, text: str) -> str:
            style = f"text-align: {'left' if place < self.text_columns else 'right'}"
            style += "; font-weight: bold" * (place == self.strong)
            lines = "<br>".join(map(html.escape, text.splitlines()))
            return f'<{tag} style="{style}">{lines}</{tag}>'

        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(cell(tag, *each) for each in enumerate(cells))}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        return f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"


class Scorecard(dict[str, Any]):
    """The contents of a `result.json`, which show as a table when printed and in a notebook.

    Each measure is a map from agent names, as in `card["share_of_bound"]["agent"]`.
    """

    def __repr__(self) -> str:
        console = Console(
            file=(text := io.StringIO()), width=FREE_WIDTH, force_jupyter=False, color_system=None
        )
        for part in parts(self):
            if isinstance(part, Table):
                console.print(part.for_terminal())
            else:
                text.write(f"{part}\n")
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines()).strip("\n")

    def _repr_html_(self) -> str:
        shown = (
            part.for_page() if isinstance(part, Table) else f"<div>{html.escape(part)}</div>"
            for part in parts(self)
        )
        # The classes keep a notebook from reading $…$ in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(shown)}</div>'


def parts(card: dict[str, Any]) -> Iterator[Table | str]:
    """A scorecard's tables, and the lines that explain them."""
    protocol = card["protocol"]
    if card.get("bound"):
        bound, shares = Bound(**card["bound"]), card["share_of_bound"]
        title, meaning = "optimum" if bound.kind == "optimum" else "bound", bound.describe()
    else:  # a result of format 1
        title, shares = "yardstick", card[card["yardstick"]["key"]]
        meaning = f"the {card['yardstick']['kind']} ({card['yardstick']['agent']})."

    def gap(name: str) -> str:
        mean, interval = (card["difference_to_lambda"][name][key] for key in ("mean", "interval"))
        return f"{mean:+.4f}" + (f" ±{interval[1] - mean:.4f}" if interval else "")

    yield Table(
        [
            "agent",
            f"% of\n{title}",
            "bits/\nslot",
            "minus lambda\n(95%, paired)",
            "backlog",
            "delay",
        ],
        [
            [
                name + " †" * (name in card["sees_clock"]),
                percent(shares[name]),
                fixed(throughput, 4),
                gap(name),
                fixed(card["backlog"][name], 1),
                fixed(card["delay"][name], 1),
            ]
            for name, throughput in card["throughput"].items()
        ],
        strong=1,
    )
    yield f"100% is {meaning}"
    if "dual" in card["bounds"] and "deadline" not in card["scenario"]:
        yield f"With endless buffers, the long-run bound is {card['bounds']['dual']['value']:.4f}."
    yield from _queue_parts(card)
    episodes = f"{protocol['episodes']:,} episodes" if protocol["episodes"] > 1 else "episode"
    yield f"Scenario: {printable(scenario_name(card['scenario']))}."
    yield f"Every agent played the same {episodes} of {protocol['slots']:,} slots."
    if card["sees_clock"]:
        yield CLOCK_NOTE
    if "trace_rows" in card:
        first, last = card["trace_rows"]["scored"]
        yield f"Episodes come from rows {first + 1:,} to {last:,}, which the run did not train on."
    for note in card.get("notes", []):
        yield printable(note)


def _queue_parts(card: dict[str, Any]) -> Iterator[Table | str]:
    """With a deadline: what became of each agent's bits."""
    names = list(card["throughput"])
    columns = queue_columns([{k: card[k][n] for k in QUEUE_MEASURES if k in card} for n in names])
    if not columns:
        return
    by_user = zip(*card.get("user_throughput", {}).values(), strict=True)
    for user, rates in enumerate(itertools.islice(by_user, _USERS_SHOWN), start=1):
        columns[f"U{user}"] = [fixed(rate, 3) for rate in rates]
    header = [title.lower().replace("jain", "Jain") if " " in title else title for title in columns]
    yield Table(
        ["agent", *(title.replace(" ", "\n") for title in header)],
        list(zip(names, *columns.values(), strict=True)),
    )
    yield "Delays are those of all delivered bits, in slots."
    if "user_throughput" in card:
        more = len(card["user_throughput"][names[0]]) > _USERS_SHOWN
        yield "U1, U2, … are the users' bits per slot." + " The JSON file has them all." * more
