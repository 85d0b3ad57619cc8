"""Which scenarios a solver covers, as the list of the keywords that it understands.

A scenario that sets any other keyword away from its default raises `InputError`.
"""

from collections.abc import Collection

from marc_env.errors import InputError
from marc_env.scenario import Scenario, keywords

# The paper's model; that with several relays and fixed rates; and that with deadlines and traffic.
PAPER = (*keywords.PAPER, *(name for name, keyword in keywords.DECLARED.items() if keyword.solved))
RELAYS = (*PAPER, "relays", "rates")
NETWORK = (*RELAYS, "deadline", "arrival_rate", "packet_size")
PRICES = ("delay_price", "energy_price")


def beyond(scenario: Scenario, covered: Collection[str]) -> list[str]:
    """Return the scenario's non-default options that a solver does not support (not `covered`)."""
    used = keywords.without_unused(scenario.keywords())
    return [name for name in used if name in keywords.UNUSED and name not in covered]


def require(scenario: Scenario, covered: Collection[str], solver: str, instead: str) -> None:
    """Raise `InputError` if the scenario uses an option outside those a solver has `covered`.

    The message names the `solver`, and says what to do `instead`.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"{scenario!r} is not a Scenario: pass env.unwrapped.scenario")
    if scenario.placements is not None and "placements" not in covered:
        raise InputError(
            f"{solver} takes one placement at a time: give it scenario.placed(gains_db), or "
            "--placements none with --gains-db"
        )
    names = beyond(scenario, covered)
    if names:
        raise InputError(f"{solver} does not cover a scenario with {' or '.join(names)}: {instead}")
