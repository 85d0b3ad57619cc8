"""The declaration of each scenario keyword, which defines its validation and its CLI flag."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from marc_env.cell.links import MAX_RELAYS, MAX_USERS
from marc_env.errors import InputError, boolean, choice, real, shown, whole
from marc_env.scenario.ids import PAPER_GAINS

EPISODE_SLOTS = 1000
MAX_DEADLINE = 1000
MAX_PRICE = 1e6


@dataclass(frozen=True)
class Keyword:
    """The declaration of one keyword of `Scenario`: its type, allowed values and help text.

    Attributes:
        kind: the type of value, as its flag's help shows it. FLOAT, INTEGER, WORD and BOOL are
            checked here; so is a LIST that has a `span`.
        help: a sentence for its flag.
        span: the lowest and the highest number allowed.
        words: the values that a WORD may have.
        by_link_type: whether it takes one number, or three for the UR, UB and RB links.
        unlimited: whether None, or infinity, is allowed and means no limit.
        optional: whether None is allowed and leaves the feature out.
        rule: whether it is part of the transition model, which says what an action does and earns
            on a given channel.
        solved: whether every solver handles it correctly, though it extends the basic relay model.
    """

    kind: str
    help: str
    span: tuple[Any, Any] | None = None
    words: tuple[str, ...] = ()
    by_link_type: bool = False
    unlimited: bool = False
    optional: bool = False
    rule: bool = False
    solved: bool = False

    def checked(self, name: str, value: Any) -> Any:
        """Validate a value of the keyword `name`, and return it in standard form."""
        if value is None and (self.unlimited or self.optional):
            return None
        if self.unlimited and isinstance(value, float) and value == math.inf:
            return None
        if self.kind == "BOOL":
            return boolean(name, value)
        if self.words:
            if isinstance(value, str):
                value = value.strip().lower().replace("-", "_").replace(" ", "_")
            return choice(name, value, self.words)
        if self.span is None:
            return value
        if self.kind != "LIST":
            check = whole if self.kind == "INTEGER" else real
            why = ", or None for no limit" if self.unlimited else ""
            return check(name, value, *self.span, why)
        values = tuple(real(name, number, *self.span) for number in as_list(value))
        if not self.by_link_type:
            return values
        if len(values) not in (1, 3):
            raise InputError(
                f"{name}={shown(value)} is not allowed: give one value, or three (UR, UB, RB)"
            )
        return values * 3 if len(values) == 1 else values

    @property
    def words_for_none(self) -> tuple[str, ...]:
        """The words that mean None for this keyword, in a flag or a scenario file."""
        if self.unlimited:
            return ("none", "inf", "all")
        return ("none",) if self.optional else ()

    def describe(self) -> str:
        """Return the flag's help text, followed by the values that are allowed."""
        parts = [self.help]
        if self.words:
            parts.append(f"{' or '.join(self.words)}.")
        if self.span is not None and self.span[1] != math.inf:
            parts.append(f"From {self.span[0]:g} to {self.span[1]:g}.")
        if self.by_link_type:
            parts.append("One value, or three for UR,UB,RB.")
        if self.unlimited:
            parts.append("'none' is no limit.")
        elif self.optional:
            parts.append("'none' leaves it out.")
        return " ".join(parts)


def keyword(default: Any, kind: str, help: str, **more: Any) -> Any:
    """Return a dataclass field that declares a `Scenario` keyword, with its type and help text.

    Data that may come from a file is left out of `repr`.
    """
    declared = Keyword(kind, help, **more)
    return dataclasses.field(default=default, repr=kind != "FILE", metadata={"keyword": declared})


def as_list(value: Any) -> list[Any]:
    """Return a sequence's or an array's items as a list. A single value or a text is one item."""
    plain = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(plain, Sequence) and not isinstance(plain, str | bytes | bytearray):
        return list(plain)
    return [plain]


@dataclass(frozen=True, eq=False, kw_only=True)
class Keywords:
    """The fields of `Scenario`. The defaults are `marc/Paper-v0`."""

    gains_db: Any = keyword(
        PAPER_GAINS,
        "LIST",
        "Mean gains in dB of U1R..UMR (for each relay in turn), U1B..UMB, and each relay's RB; "
        "-inf is a missing link.",
    )
    snr_db: float = keyword(10.0, "FLOAT", "Transmit SNR in dB.", span=(-200, 200))
    k_relay: int = keyword(
        None, "INTEGER", "Senders that a relay hears. Default: 2, or 1 with one user.", rule=True
    )
    k_base: int = keyword(2, "INTEGER", "Senders that the base station hears.", rule=True)
    buffer_size: float | None = keyword(
        None,
        "FLOAT",
        "Bits per symbol that a relay's buffer holds.",
        span=(0, math.inf),
        unlimited=True,
        rule=True,
    )
    eligibility: str = keyword(
        "every_user",
        "WORD",
        "Whose SNR must be higher to the relay than to the base station, for A2:",
        words=("every_user", "sum"),
        rule=True,
    )
    subsets: str = keyword(
        "exact", "WORD", "How many of K senders an action has:", words=("exact", "up_to"), rule=True
    )
    rician_k: Any = keyword(
        0.0, "LIST", "Line-of-sight factor; 0 is Rayleigh.", span=(0, 1e6), by_link_type=True
    )
    correlation: Any = keyword(
        0.0, "LIST", "Of the fading from slot to slot.", span=(-1, 1), by_link_type=True
    )
    csi_accuracy: Any = keyword(
        1.0, "LIST", "Correlation of the estimate with the truth.", span=(0, 1), by_link_type=True
    )
    trace: Any = keyword(
        None, "FILE", "SNRs to replay in place of fading: CSV, TSV, .npy or .mat.", optional=True
    )
    trace_unit: str | None = keyword(
        None, "UNIT", "db or linear: the unit of a trace or of placements, unless a header says."
    )
    trace_window: int | None = keyword(
        EPISODE_SLOTS,
        "INTEGER",
        "Rows that an episode replays. Default: 1,000.",
        span=(1, math.inf),
        unlimited=True,
    )
    channel: Any = keyword(None, "MODULE:FACTORY", "A channel model of your own.", optional=True)
    relays: int = keyword(
        None,
        "INTEGER",
        "How many relays. Default: 1, or as a trace's header says.",
        span=(1, MAX_RELAYS),
        optional=True,
        rule=True,
    )
    deadline: int | None = keyword(
        None,
        "INTEGER",
        "Slots that a bit has to reach the base station, counting its first.",
        span=(1, MAX_DEADLINE),
        unlimited=True,
        rule=True,
    )
    arrival_rate: Any = keyword(
        None,
        "LIST",
        "Mean bits that a user gets per slot: one value, or one per user. Without it, users always "
        "have bits.",
        span=(0, 1e6),
        optional=True,
    )
    packet_size: float = keyword(1.0, "FLOAT", "Bits in a packet that arrives.", span=(1e-6, 1e6))
    rates: Any = keyword(
        None,
        "LIST",
        "The bits that a packet may have: a link sends at the highest of them that it carries, or "
        "not at all. Without them, it sends at its capacity.",
        span=(1e-3, 49),  # the largest SNR carries 49.8
        optional=True,
        rule=True,
    )
    placements: Any = keyword(
        None,
        "random|FILE",
        "Mean gains that are drawn anew for each episode: at random, or from a table with a row "
        "for each placement, which is in dB unless its header or --trace-unit says linear.",
        optional=True,
    )
    users: Any = keyword(
        None,
        "INTEGER",
        "How many users are placed at random. Default: as many as the id has.",
        span=(1, MAX_USERS),
        optional=True,
    )
    delay_price: float = keyword(
        0.0,
        "FLOAT",
        "Taken off the reward for each bit that is left waiting after a slot.",
        span=(0, MAX_PRICE),
        rule=True,
    )
    energy_price: float = keyword(
        0.0,
        "FLOAT",
        "Taken off the reward for each radio that sends in a slot.",
        span=(0, MAX_PRICE),
        rule=True,
    )
    idle: bool = keyword(
        False,
        "BOOL",
        "Add an action in which nobody sends. It is the first.",
        rule=True,
        solved=True,
    )


DECLARED: dict[str, Keyword] = {
    field.name: field.metadata["keyword"] for field in dataclasses.fields(Keywords)
}
KEYWORDS = tuple(DECLARED)
# The paper's model, on any channel. Files record these always, and the others where they are used.
CHANNEL = ("gains_db", "snr_db", "rician_k", "correlation", "csi_accuracy", "channel")
TRACE = ("trace", "trace_unit", "trace_window")
PAPER = (*CHANNEL, *TRACE, "k_relay", "k_base", "buffer_size", "eligibility", "subsets")
# For each keyword beyond the paper's model, the value that turns it off.
UNUSED = {
    name: declared.checked(name, getattr(Keywords, name))
    for name, declared in DECLARED.items()
    if name not in PAPER
} | {"relays": 1}


def without_unused(keywords: dict[str, Any]) -> dict[str, Any]:
    """Drop the scenario keywords of optional features that are turned off, as stored files do."""
    return {name: value for name, value in keywords.items() if not is_unused(name, value)}


def is_unused(name: str, value: Any) -> bool:
    """Return whether the scenario keyword `name` is an optional feature that `value` turns off."""
    if name not in UNUSED:
        return False
    return value is None if UNUSED[name] is None else value == UNUSED[name]


def says_random(placements: Any) -> bool:
    """Return whether `placements` is "random", which asks for new node positions each episode."""
    return isinstance(placements, str) and placements.strip().lower() == "random"
