"""Which scenarios a solver covers. A keyword that it does not name must be at its default."""

from collections.abc import Collection

from marc_env.errors import InputError
from marc_env.scenario import Scenario, keywords

PAPER = (*keywords.PAPER, *(name for name, each in keywords.DECLARED.items() if each.solved))
RELAYS = (*PAPER, "relays", "rates")
NETWORK = (*RELAYS, "deadline", "arrival_rate", "packet_size")


def beyond(scenario: Scenario, covered: Collection[str]) -> list[str]:
    """The keywords that the scenario sets, and that are not among the `covered`."""
    used = keywords.without_unused(scenario.keywords())
    return [name for name in used if name in keywords.UNUSED and name not in covered]


def require(scenario: Scenario, covered: Collection[str], solver: str, instead: str) -> None:
    """Refuse a scenario that `solver` does not cover, and say what to do `instead`."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"{scenario!r} is not a Scenario: pass env.unwrapped.scenario")
    if scenario.placements is not None and "placements" not in covered:
        raise InputError(
            f"{solver} takes one placement at a time: give it scenario.placed(gains_db), or "
            "--placements none with --gains-db"
        )
    if names := beyond(scenario, covered):
        raise InputError(f"{solver} does not cover a scenario with {' or '.join(names)}: {instead}")
