"""Which scenarios a solver covers. A keyword that it does not name must be at its default."""

from collections.abc import Collection

from marc_env.errors import InputError
from marc_env.scenario import KEYWORDS, Scenario

CHANNEL = ("gains_db", "snr_db", "rician_k", "correlation", "csi_accuracy", "channel")
TRACE = ("trace", "trace_unit", "trace_window")
# The paper's model, on any channel.
PAPER = (*CHANNEL, *TRACE, "k_relay", "k_base", "buffer_size", "eligibility", "subsets")
RELAYS = (*PAPER, "relays")
NETWORK = (*RELAYS, "deadline", "arrival_rate", "packet_size")

_DEFAULTS = Scenario()


def beyond(scenario: Scenario, covered: Collection[str]) -> list[str]:
    """The keywords that the scenario sets, and that are not among the `covered`."""
    others = (name for name in KEYWORDS if name not in covered)
    return [name for name in others if getattr(scenario, name) != getattr(_DEFAULTS, name)]


def require(scenario: Scenario, covered: Collection[str], solver: str, instead: str) -> None:
    """Refuse a scenario that `solver` does not cover, and say what to do `instead`."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"{scenario!r} is not a Scenario: pass env.unwrapped.scenario")
    if names := beyond(scenario, covered):
        raise InputError(f"{solver} does not cover a scenario with {' or '.join(names)}: {instead}")
