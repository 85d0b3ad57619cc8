"""The registered ids and their keywords.

A change to what an id's agent observes or earns needs a new `-vN`.
"""

import math
from typing import Any

from marc_env.channels.placements import central_gains

PAPER_GAINS = (-11.0, -9.0, -8.0, -12.0, -13.0, -15.0, -10.0)

_STRONG_RELAY = {"gains_db": [-10, -9, -8, -16, -13, -15, 0]}
_SMALL_BUFFER = {**_STRONG_RELAY, "buffer_size": 5}
# The relay that receives best forwards worst. The gains are those from the users to each relay in
# turn, then from the users to the base station, then from the relays to the base station.
_THREE_RELAYS = {
    "relays": 3,
    "gains_db": [*(-4, -9, -12), *(-9, -6, -9), *(-14, -10, -8), *(-20, -18, -22), *(-12, -5, 2)],
}
_SIX_USERS = [
    *(-4, -9, -12, -6, -14, -10),
    *(-9, -6, -9, -12, -8, -13),
    *(-14, -10, -8, -15, -11, -7),
    *(-20, -18, -22, -19, -21, -17),
    *(-12, -5, 2),
]
_PACKETS = {"subsets": "up_to", "packet_size": 2}
_PLACED = {"placements": "random", "buffer_size": 5}
_FIXED_RATE = {"relays": 3, "k_relay": 1, "k_base": 1, "rates": [2]}

SCENARIOS: dict[str, dict[str, Any]] = {
    "marc/Paper-v0": {},
    "marc/StrongRelay-v0": _STRONG_RELAY,
    "marc/SmallBuffer-v0": _SMALL_BUFFER,
    "marc/LargeCell-v0": {
        "gains_db": [
            *(-11, -9, -8, -10, -12, -7, -9, -13),
            *(-16, -13, -15, -18, -14, -17, -19, -15),
            -3,
        ],
        "k_base": 3,
        "buffer_size": 5,
    },
    "marc/NoisyCSI-v0": {**_STRONG_RELAY, "csi_accuracy": [0.9, 0.8, 0.99]},
    "marc/SlowFading-v0": {**_SMALL_BUFFER, "correlation": 0.95},
    "marc/ThreeRelays-v0": _THREE_RELAYS,
    "marc/Deadline-v0": {**_THREE_RELAYS, "deadline": 6},
    "marc/Traffic-v0": {**_STRONG_RELAY, **_PACKETS, "arrival_rate": 0.5, "deadline": 6},
    "marc/BusyNetwork-v0": {
        **_PACKETS,
        "relays": 3,
        "gains_db": _SIX_USERS,
        "arrival_rate": 0.3,
        "deadline": 8,
        "correlation": 0.9,
    },
    "marc/MaxLink-v0": {
        **_FIXED_RATE,
        "gains_db": [*(-5, -5, -5), -math.inf, *(-5, -5, -5)],
        "buffer_size": 6,
    },
    "marc/PacketDeadline-v0": {
        **_FIXED_RATE,
        "gains_db": [*(0, -5, -9), -math.inf, *(-9, -5, 0)],
        "deadline": 6,
    },
    # Beside placements, gains only say how many users there are.
    "marc/RandomCell-v0": {**_PLACED, "gains_db": central_gains(3, 1)},
    "marc/RandomNetwork-v0": {**_PLACED, "relays": 3, "gains_db": central_gains(4, 3)},
    "marc/LowDelay-v0": {**_STRONG_RELAY, "delay_price": 0.1},
    "marc/LowEnergy-v0": {**_SMALL_BUFFER, "subsets": "up_to", "idle": True, "energy_price": 0.8},
}
DEFAULT_ID = "marc/Paper-v0"
