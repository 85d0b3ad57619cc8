"""The registered ids. A change to what an id's agent sees or earns needs a new `-vN`."""

from typing import Any

PAPER_GAINS = (-11.0, -9.0, -8.0, -12.0, -13.0, -15.0, -10.0)

_STRONG_RELAY = {"gains_db": [-10, -9, -8, -16, -13, -15, 0]}
_SMALL_BUFFER = {**_STRONG_RELAY, "buffer_size": 5}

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
}
DEFAULT_ID = "marc/Paper-v0"
