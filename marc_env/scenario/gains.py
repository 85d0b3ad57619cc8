"""Checks of `gains_db`, which also says how many users a cell has."""

import math
import warnings
from collections.abc import Container
from typing import Any

from marc_env.cell import links
from marc_env.errors import InputError, InputWarning, real
from marc_env.scenario.ids import PAPER_GAINS, SCENARIOS
from marc_env.scenario.keywords import as_list


def warn_if_idle(given: Container[str]) -> None:
    """Warn if `snr_db` or `gains_db` is among the `given` keywords: measured SNRs ignore both."""
    for name in ("snr_db", "gains_db"):
        if name in given:
            warnings.warn(
                f"{name} does nothing with a trace, which holds the SNRs themselves: to turn "
                "received power into SNRs, see marc trace",
                InputWarning,
                stacklevel=3,
            )


def warn_of_idle_gains() -> None:
    """Warn that `gains_db` is ignored, since the scenario draws its mean gains per episode."""
    message = "gains_db does nothing with placements, which draw each episode's gains"
    warnings.warn(message, InputWarning, stacklevel=3)


def users_of(gains_db: Any, relays: int) -> int:
    """Return the number of users that a list of gains is for, given the number of relays.

    Gains equal to a built-in scenario's are read with that scenario's relay count, whatever
    `relays` is now.
    """
    gains = as_list(gains_db)
    for keywords in SCENARIOS.values():
        if gains == list(keywords.get("gains_db", PAPER_GAINS)):
            relays = keywords.get("relays", 1)
    users = links.users_in(len(gains), relays)
    if not users:
        raise InputError(f"gains_db has {len(gains)} values, which fit no cell: give users")
    return users


def highest_gain(snr_db: float) -> float:
    """Return the largest mean gain in dB that a link may have at this transmit SNR."""
    return links.MAX_MEAN_SNR_DB - snr_db


def require_relays(relays: Any, fitting: int, whose: str) -> None:
    """Raise `InputError` unless `relays` equals `fitting`, the relay count of the given links.

    The same number of links can fit other relays and users, which is never what was meant. `whose`
    names the links' owner in the message.
    """
    if (relays or 1) != fitting:
        raise InputError(
            f"{whose} links are for relays={fitting}, not {relays}: give gains_db with it, "
            f"or a trace. That takes {links.describe_links(relays or 1)}"
        )


def checked_gains(value: Any, snr_db: float, relays: int, rates: Any) -> tuple[float, ...]:
    """Check that `gains_db` fits the relay count and the SNR limit, and return it as a tuple."""
    gains = as_list(value)
    for env_id, keywords in SCENARIOS.items():
        if "rates" in keywords and rates is None:  # these gains are too plain to stand for the id
            continue
        if gains == list(keywords.get("gains_db", PAPER_GAINS)):
            require_relays(relays, keywords.get("relays", 1), f"{env_id}'s")
    if not links.users_in(len(gains), relays):
        raise InputError(f"gains_db has {len(gains)} values: give {links.describe_links(relays)}")
    highest = highest_gain(snr_db)
    why = f" (with snr_db={snr_db:g}, a mean SNR of at most {links.MAX_MEAN_SNR_DB:g} dB)"
    return tuple(
        real(f"gains_db[{i}]", gain, -math.inf, highest, why) for i, gain in enumerate(gains)
    )
