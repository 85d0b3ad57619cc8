"""The caveat for a buffer size that is not a whole number of packets.

Buffers count bits. So one with room for a packet and a half takes half of a second packet, and no
slot that moves it is an outage. Papers count whole packets, and give a higher outage for that size.
"""

import math

from marc_env.scenario import Scenario


def uneven_buffer_note(scenario: Scenario) -> str | None:
    """Return a warning text if the relay's buffer holds no whole number of packets, or None."""
    size = scenario.buffer_size
    if scenario.rates is None or size is None:
        return None
    uneven = [rate for rate in scenario.rates if not _is_whole(size / rate)]
    if not uneven:
        return None
    rate = uneven[0]
    return (
        f"buffer_size={size:g} is no multiple of the rate {rate:g}: a buffer holds "
        f"{size / rate:.3g} packets. It also stores and forwards a part of a packet, which is no "
        "outage, so the outage is lower than with whole packets only."
    )


def _is_whole(packets: float) -> bool:
    """Return whether a number of packets is whole, up to floating-point rounding."""
    return math.isclose(packets, round(packets), rel_tol=1e-9)
