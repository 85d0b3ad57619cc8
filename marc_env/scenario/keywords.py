"""Each keyword of a scenario, declared once. Its check and its flag both follow from that."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from marc_env.cell.links import MAX_RELAYS, MAX_USERS
from marc_env.errors import InputError, choice, real, shown, whole
from marc_env.scenario.ids import PAPER_GAINS

EPISODE_SLOTS = 1000
MAX_DEADLINE = 1000


@dataclass(frozen=True)
class Keyword:
    """One keyword of `Scenario`.

    Attributes:
        kind: what it takes, as its flag's help shows it. FLOAT, INTEGER and WORD are checked here;
            so is a LIST that has a `span`.
        help: a sentence for its flag.
        span: the lowest and the highest number.
        words: those that a WORD may be.
        by_link_type: it takes one number, or three for UR, UB and RB.
        unlimited: None, or infinity, sets no limit.
        optional: None leaves it out.
        rule: it decides what an action does on a given channel.
        solved: though it is beyond the paper's model, every solver gets it right as it is.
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
        """`value` in its one stored form, if it is allowed."""
        if value is None and (self.unlimited or self.optional):
            return None
        if self.unlimited and isinstance(value, float) and value == math.inf:
            return None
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
        values = tuple(real(name, x, *self.span) for x in as_list(value))
        if self.by_link_type and len(values) not in (1, 3):
            raise InputError(
                f"{name}={shown(value)} is not allowed: give one value, or three (UR, UB, RB)"
            )
        return values * (3 // len(values)) if self.by_link_type else values

    @property
    def words_for_none(self) -> tuple[str, ...]:
        """How a flag or a scenario file says None."""
        if self.unlimited:
            return ("none", "inf", "all")
        return ("none",) if self.optional else ()

    def describe(self) -> str:
        """The help, with what is allowed."""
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
    """A field of `Scenario`. A file's contents stay out of its `repr`."""
    declared = Keyword(kind, help, **more)
    return dataclasses.field(default=default, repr=kind != "FILE", metadata={"keyword": declared})


def as_list(value: Any) -> list[Any]:
    """The items of any sequence or array. A single value, such as a text, gives a list of one."""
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
        "Who must reach the relay better than the base station, for A2:",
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


DECLARED: dict[str, Keyword] = {f.name: f.metadata["keyword"] for f in dataclasses.fields(Keywords)}
KEYWORDS = tuple(DECLARED)
# The paper's model, on any channel. Files record these always, and the others where they are used.
CHANNEL = ("gains_db", "snr_db", "rician_k", "correlation", "csi_accuracy", "channel")
TRACE = ("trace", "trace_unit", "trace_window")
PAPER = (*CHANNEL, *TRACE, "k_relay", "k_base", "buffer_size", "eligibility", "subsets")
UNUSED = {
    name: declared.checked(name, getattr(Keywords, name))
    for name, declared in DECLARED.items()
    if name not in PAPER
} | {"relays": 1}


def without_unused(keywords: dict[str, Any]) -> dict[str, Any]:
    """Keywords as files record them: a scenario of the paper's model names only the paper's."""
    return {name: x for name, x in keywords.items() if not is_unused(name, x)}


def is_unused(name: str, value: Any) -> bool:
    """Whether a keyword beyond the paper's model has the value that leaves it out."""
    if name not in UNUSED:
        return False
    return value is None if UNUSED[name] is None else value == UNUSED[name]


def says_random(placements: Any) -> bool:
    """Whether a value of `placements` asks for random ones, and is no table or file."""
    return isinstance(placements, str) and placements.strip().lower() == "random"
