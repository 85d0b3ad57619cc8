"""The colour and the marker of each agent, which follow from its name.

So an agent looks the same in every figure of a paper, whichever run each one comes from.
"""

import zlib
from collections.abc import Iterable
from typing import NamedTuple


class Look(NamedTuple):
    """How one agent is drawn. The markers tell agents apart in black and white."""

    colour: str
    marker: str
    line: str = "-"


BOUND = Look("#000000", "", "--")

# The learners and the λ-policy have Okabe and Ito's colours, which suit colour-blind readers.
# No agent has the marker "v", which is that of an upper limit.
_BUILT_IN = {
    "scorer": Look("#0072b2", "o"),
    "ppo": Look("#d55e00", "s"),
    "maskable_ppo": Look("#e69f00", "D"),
    "a2c": Look("#56b4e9", "^"),
    "dqn": Look("#cc79a7", "P"),
    "lambda": Look("#009e73", "<"),
    "optimal": Look("#000000", "*"),
    "planner": Look("#6b6ecf", "h"),
    "fitted": Look("#882255", "p"),
    "tuned": Look("#332288", "X"),
    "trusting": Look("#44aa99", ">"),
    "capped": Look("#aa4499", "d"),
    "drift": Look("#5f6b00", "H"),
    "backpressure": Look("#cc6677", "D"),
    "edf": Look("#999933", "^"),
    "max_link": Look("#6699cc", "s"),
    "myopic": Look("#b8860b", "o"),
    "direct": Look("#555555", "+"),
    "random": Look("#a6a6a6", "x"),
    "ba": Look("#225555", "1"),
    "mml": Look("#ee8866", "2"),
}
_SPARE = (
    Look("#7b2cbf", "D"),
    Look("#8c510a", "^"),
    Look("#e7298a", "o"),
    Look("#66a61e", "s"),
    Look("#17becf", "P"),
    Look("#a50f15", "X"),
    Look("#b39ddb", "h"),
    Look("#c9b800", "d"),
    Look("#fb8072", "p"),
    Look("#1b5e20", "H"),
)
_LINES = ("-", ":", "-.")  # the next one when the spare colours have run out


def looks_of(names: Iterable[str]) -> dict[str, Look]:
    """Return the colour, marker and line style of each of an experiment's agents, by name.

    A name that is not built in picks a spare look by its checksum. Only if two names pick the same
    one does the later in the alphabet move on, to the next that is free.
    """
    names = list(dict.fromkeys(names))
    own_names = sorted(name for name in names if name not in _BUILT_IN)
    looks = dict(_BUILT_IN)
    for start in range(0, len(own_names), len(_SPARE)):
        line = _LINES[start // len(_SPARE) % len(_LINES)]
        for name, place in _spare_indices(own_names[start : start + len(_SPARE)]).items():
            looks[name] = _SPARE[place]._replace(line=line)
    return {name: looks[name] for name in names}


def _spare_indices(names: list[str]) -> dict[str, int]:
    """Hash each custom agent's name to a distinct plot style's index, with linear probing."""
    hashed = {name: zlib.crc32(ascii(name).encode()) % len(_SPARE) for name in names}
    holders: dict[int, str] = {}
    for name, place in hashed.items():
        holders.setdefault(place, name)
    for name, place in hashed.items():
        while holders.setdefault(place, name) != name:
            place = (place + 1) % len(_SPARE)
    return {name: place for place, name in holders.items()}
