"""The scorecard of one scenario, shown in a terminal, as plain text or in a notebook."""

import html
import io
from collections.abc import Iterator
from typing import Any

from rich.console import Console

from agents import legacy
from agents.report.losses import costliest_mistake
from agents.report.scores import CARD, bound_note, score_tables
from agents.report.table import FREE_WIDTH, Table
from agents.report.text import printable
from agents.scoring.comparison.baseline_scores import OPTIMUM
from agents.scoring.comparison.result import Result, Row
from agents.scoring.comparison.scorecard import rows_in, scorecard
from agents.scoring.rollout.metrics import OF_REGRET
from agents.scoring.rollout.regret import OWN_MASKS, OWN_REWARD
from agents.support.records import scenario_name
from marc_env import InputError

USERS_SHOWN = 8  # as many as fit a terminal


class NoRegret(InputError, KeyError):
    """Raised when the regret is read from a scorecard that has none. It is also a `KeyError`."""

    __str__ = InputError.__str__  # a KeyError would put the message in quotes


class Scorecard(dict[str, Any]):
    """Agents' evaluation results (`result.json`), shown as a table in print and in a notebook.

    Each metric is a dictionary keyed by agent name, as in `card["share_of_bound"]["agent"]`.

    Attributes:
        rows: one row of results for each agent, from which the printed tables are made.
    """

    rows: list[Row]

    @classmethod
    def of(cls, result: Result) -> "Scorecard":
        """Build the printable scorecard from a `Result` in which each agent has one evaluation."""
        card = cls(scorecard(result))
        card.rows = list(result.rows.values())
        return card

    @classmethod
    def read(cls, stored: dict[str, Any]) -> "Scorecard":
        """Return the scorecard in a stored `result.json`, whichever release wrote it."""
        card = cls(legacy.scorecard(stored))
        card.rows = rows_in(card)
        return card

    def __missing__(self, key: str) -> Any:
        """Raise `KeyError` for an absent key. For a regret key, the message says why."""
        if str(key).removesuffix("_interval") not in OF_REGRET:
            raise KeyError(key)
        raise NoRegret(f"this scorecard has no {key}: {self._why_no_regret()}")

    def _why_no_regret(self) -> str:
        """Say why the scorecard has no regret."""
        if self["yardstick"]["kind"] != OPTIMUM:
            return "regret needs the optimum, which is not known for this scenario"
        if self["own_reward"]:
            return f"regret is not known with {OWN_REWARD}"
        if any(share is not None for share in self.get("masked", {}).values()):
            return f"regret is not known with {OWN_MASKS}"
        return "it was stored without, so score the agent again"

    def __repr__(self) -> str:
        """Return the table of scores, the bound's definition and any warnings, as plain text."""
        return self.text()

    def text(self, details: bool = False) -> str:
        """Return the scorecard as plain text. `details` adds the delays and the users' rates."""
        text = io.StringIO()
        console = Console(file=text, width=FREE_WIDTH, force_jupyter=False, color_system=None)
        for part in parts(self, details):
            if isinstance(part, Table):
                console.print(part.for_terminal())
            else:
                text.write(f"{part}\n")
        lines = [line.rstrip() for line in text.getvalue().splitlines()]
        return "\n".join(lines).strip("\n")

    def _repr_html_(self) -> str:
        """Return the tables and their notes as HTML, for a notebook."""
        shown = (
            part.for_page() if isinstance(part, Table) else f"<div>{html.escape(part)}</div>"
            for part in parts(self)
        )
        # The classes keep a notebook from reading $…$ in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(shown)}</div>'


def parts(stored: dict[str, Any], details: bool = False) -> Iterator[Table | str]:
    """Yield the tables and lines of text that display evaluation results, in order.

    Without `details`, delays and per-user rates are shown only where the scenario makes them
    matter.
    """
    card: Any = stored if hasattr(stored, "rows") else Scorecard.read(stored)
    main, *further = score_tables(card.rows, CARD, items=USERS_SHOWN, details=details)
    yield main
    yield from main.notes
    if card["bound"]:
        yield bound_note(card["bound"], card.get("priced", False))
    has_long_run = "dual" in card["bounds"] and "deadline" not in card["scenario"]
    if details and has_long_run and not card.get("priced"):
        yield f"With endless buffers, the long-run bound is {card['bounds']['dual']['value']:.4f}."
    yield _protocol_line(card)
    given_rows = [row for row in card.rows if row["agent"] in card.get("entrants", ())]
    yield from filter(None, map(costliest_mistake, given_rows))
    for table in further:
        yield table
        yield from table.notes
    yield from map(printable, card["notes"])


def _protocol_line(card: dict[str, Any]) -> str:
    """Return a line that names the scenario, and the number and length of the episodes."""
    protocol = card["protocol"]
    episodes = f"{protocol['episodes']:,} episodes" if protocol["episodes"] > 1 else "episode"
    line = f"Scenario: {printable(scenario_name(card['scenario']))}. "
    line += f"Every agent played the same {episodes} of {protocol['slots']:,} slots."
    if "trace_rows" in card:
        first, last = card["trace_rows"]["scored"]
        line += f" They come from rows {first + 1:,} to {last:,}, which the run did not train on."
    return line
