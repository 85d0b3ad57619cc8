"""`PricePolicy`'s features of an episode's mean link gains, which assume Rayleigh fading."""

import functools

import numpy as np
from scipy.special import exp1

from agents.base import Array
from marc_env import Scenario
from marc_env.cell.actions import FORWARD, STORE
from marc_env.cell.layout import LN2
from marc_env.envs.observation import HIGH
from marc_env.rules.action_rates import action_rates
from marc_env.theory.sampling import uniforms

_SLOTS = 128  # of quasi-random fading, the same for every placement

# A link's ergodic capacity is e^(1/γ)·E1(1/γ) / ln 2, tabulated here by log2(1 + its mean SNR γ).
_ENCODED_SNRS = np.linspace(0, HIGH, 513)
_INVERSE_SNR = 1 / np.expm1(_ENCODED_SNRS[1:] * LN2)
_MEAN_RATE = np.append(0, np.exp(_INVERSE_SNR) * exp1(_INVERSE_SNR) / LN2)


def mean_capacity(shown: Array) -> Array:
    """Return each link's ergodic capacity, from the log2(1 + mean SNR) that observations show."""
    return np.interp(shown, _ENCODED_SNRS, _MEAN_RATE).astype(np.float32)


def usual_gains(cell: Scenario, shown: Array) -> Array:
    """Estimate how much each relay adds to the rate, on average over Rayleigh fading.

    `shown` is each link's log2(1 + mean SNR), (batch, links). The result, (3, relays, batch), has
    the mean advantage of forwarding and of storing over direct transmission, and the mean best
    direct rate. A hop through a relay counts as half a delivery, and is taken only where it beats
    the slot's best direct rate. Single links' means do not tell this: a store action needs all its
    senders to reach the relay better than the base station.
    """
    is_new = np.append(True, (shown[1:] != shown[:-1]).any(axis=1))  # copies are adjacent
    gains = [_gains_of(cell, row.tobytes()) for row in shown[is_new].astype(np.float32)]
    return np.stack(gains, axis=-1)[..., is_new.cumsum() - 1]


@functools.lru_cache(maxsize=4096)
def _gains_of(cell: Scenario, shown: bytes) -> Array:
    """Return each relay's mean rate advantage over direct transmission, as in `usual_gains`.

    `shown` is one episode's log2(1 + mean SNR) per link, as float32 bytes so that it can be cached.
    """
    mean_snr = np.expm1(np.frombuffer(shown, np.float32) * LN2)
    direct, flow, _ = action_rates(cell, _fading(cell.links) * mean_snr[:, None])
    best = direct.max(axis=0)
    added = (direct + np.abs(flow) / 2 - best).clip(min=0)

    def by_relay(mode: int) -> Array:
        """Return each relay's mean rate advantage over direct sending, by storing or forwarding."""
        actions = added[cell.actions.span[mode]].reshape(cell.relays, -1, _SLOTS)
        return actions.max(axis=1).mean(axis=1)

    return np.array([by_relay(FORWARD), by_relay(STORE), np.full(cell.relays, best.mean())])


@functools.lru_cache(maxsize=8)
def _fading(links: int) -> Array:
    """Return fixed quasi-random Rayleigh power gains with mean 1, (links, slots)."""
    return np.ascontiguousarray(-np.log(uniforms(links, _SLOTS, 0)).T, np.float32)
