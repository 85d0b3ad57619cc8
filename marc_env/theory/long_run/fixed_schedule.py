"""The rates of a MARC whose relay listens on a schedule fixed in advance.

These are reconstructions of the paper's comparison: K_R = M, K_B = M+1, and the relay listens for
a share α of the slots without regard to the fading. b and r are the sums of all users' SNRs to the
base station and to the relay, and C(x) = log2(1 + x). With the direct rate d = E C(b), and the rate
X at which the users send while the relay listens, the throughput is

    max over α of min{α·X + (1−α)·d,  α·d + (1−α)·E C(b + γ_RB)}
"""

from typing import NamedTuple

import numpy as np

from marc_env.errors import InputError
from marc_env.rules.action_rates import capacity
from marc_env.scenario import Scenario
from marc_env.theory import coverage
from marc_env.theory.sampling import observed_slots

_SAMPLES = 2**16


class FixedScheduleRates(NamedTuple):
    """The bits per slot of a relay that listens on a fixed schedule, and their upper bound.

    Attributes:
        partial_decode_forward: the achievable rate. While the relay listens, users send at the
            larger of their ergodic sum capacities to the relay and to the base station.
        cut_set: the cut-set bound for independent inputs, where they send at E log2 det(I + H·Hᴴ).
            H is the 2×M matrix of SNR-scaled coefficients.
    """

    partial_decode_forward: float
    cut_set: float


def fixed_schedule_rates(scenario: Scenario, *, seed: int = 0) -> FixedScheduleRates:
    """Compute the throughput of a relay that listens on a fixed schedule, whatever the fading.

    All users send in every slot, and the relay listens for the best fraction of the slots. The
    paper compares with this scheme, which is reconstructed from its description.

    Args:
        scenario: the paper's model under Rayleigh fading. Limits on senders and buffers are
            ignored.
        seed: the seed of the channel sample.

    Returns:
        The bits per slot of partial decode-and-forward, and the cut-set bound, as a named tuple.
    """
    coverage.require(
        scenario, coverage.PAPER, "fixed_schedule_rates", "it is for the paper's model"
    )
    if not scenario.built_in_fading or any(scenario.rician_k):
        raise InputError("the fixed-schedule rates are for Rayleigh fading: no trace or rician_k")
    to_relays, to_base, backhaul = scenario.layout.split(observed_slots(scenario, _SAMPLES, seed))
    to_relay = to_relays[:, 0]
    r = to_relay.sum(axis=1)
    b = to_base.sum(axis=1)
    # det(I + H·Hᴴ) = 1 + r + b + r·b − overlap, the squared inner product of the rows of H.
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(to_base.shape))
    overlap = np.abs((np.sqrt(to_relay * to_base) * phases).sum(axis=1)) ** 2
    direct = float(capacity(b).mean())
    departure_gain = float(capacity(b + backhaul[:, 0]).mean()) - direct

    def rate(listening: float) -> float:
        """Return the throughput if the relay listens for the best fraction of the slots.

        `listening` is the users' sum rate meanwhile. The best fraction balances the relay's
        arrivals and departures.
        """
        arrival_gain = max(listening - direct, 0.0)
        return direct + arrival_gain * departure_gain / (arrival_gain + departure_gain or 1.0)

    return FixedScheduleRates(
        rate(float(capacity(r).mean())),
        rate(float(capacity(r + b + np.maximum(r * b - overlap, 0)).mean())),
    )
