"""Rayleigh and Rician block fading, with slot-to-slot correlation and imperfect CSI."""

import math
from typing import Any

import numpy as np

from marc_env.channels.protocol import Draw
from marc_env.support import Array


class Fading:
    """The built-in channel model: Rayleigh or Rician fading, maybe correlated or estimated.

    A link's SNR is γ = mean SNR · |h|², with h = √(K/(K+1)) + √(1/(K+1))·w and w ~ CN(0, 1). From
    slot to slot, w[t] = ρ·w[t−1] + √(1−ρ²)·noise. The agent observes the SNR of
    ŵ = a·w + √(1−a²)·e, where e is an independent process distributed as w, so ŵ is too.

    `rician_k` (K), `correlation` (ρ) and `accuracy` (a) hold one value per link.
    """

    def __init__(self, rician_k: Array, correlation: Array, accuracy: Array) -> None:
        self.line_of_sight = np.sqrt(rician_k / (rician_k + 1)).astype(np.float32)
        # The standard deviation of each of the real and the imaginary part.
        self.scatter = np.sqrt(0.5 / (rician_k + 1)).astype(np.float32)
        self.correlation = correlation.astype(np.float32)
        self.innovation = np.sqrt(1 - correlation**2).astype(np.float32)
        self.accuracy = accuracy.astype(np.float32)
        self.inaccuracy = np.sqrt(1 - accuracy**2).astype(np.float32)
        self.correlated = bool(correlation.any())
        self.noisy = bool((accuracy < 1).any())
        self.plain = not (rician_k.any() or self.correlated or self.noisy)

    def draw(
        self, rng: np.random.Generator, mean_snr: Array, slots: int, envs: int, state: Any
    ) -> Draw:
        """Draw true SNRs (slots, envs, links), their estimates or None, and the next state.

        `mean_snr` is (links,), or (envs, links) to give each episode its own means.
        """
        if self.plain:
            return _rayleigh(rng, mean_snr, slots, envs), None, None
        # The real and imaginary parts of w, and with imperfect CSI then those of e.
        parts = 4 if self.noisy else 2
        w = rng.standard_normal((slots, parts, envs, mean_snr.shape[-1]), dtype=np.float32)
        if self.correlated:
            state = self._correlate(w, state)
        mean = mean_snr.astype(np.float32)
        snr = mean * self.power(w[:, 0], w[:, 1])
        if not self.noisy:
            return snr, None, state
        estimated_w = self.accuracy * w[:, :2] + self.inaccuracy * w[:, 2:]
        return snr, mean * self.power(estimated_w[:, 0], estimated_w[:, 1]), state

    def _correlate(self, w: Array, last_slot: Array | None) -> Array:
        """Turn white noise `w` into a first-order autoregressive process over slots, in place.

        `last_slot` is the result of the previous call, or None when episodes start. Returns a copy
        of the last slot of `w`.
        """
        # Flat rows of equal length: broadcasting in every slot would take most of the time.
        rows = w.reshape(len(w), -1)
        correlation = np.tile(self.correlation, w.shape[1] * w.shape[2])
        if last_slot is None:
            previous = rows[0]
            rows = rows[1:]
        else:
            previous = last_slot.ravel()
        rows *= np.tile(self.innovation, w.shape[1] * w.shape[2])
        for row in rows:
            row += correlation * previous
            previous = row
        return w[-1].copy()

    def power(self, real: Array, imag: Array) -> Array:
        """Return the power gain |h|² for standard normal `real` and `imag`, each (…, links)."""
        return (self.line_of_sight + self.scatter * real) ** 2 + (self.scatter * imag) ** 2


def _rayleigh(rng: np.random.Generator, mean_snr: Array, slots: int, envs: int) -> Array:
    """Draw i.i.d. Rayleigh-faded SNRs, (slots, envs, links), as float32.

    They are exponential, and computed as −mean·ln(u) of a uniform u, because NumPy's vectorised
    logarithm is faster than its own sampler.
    """
    shape = (slots, envs, mean_snr.shape[-1])
    count = math.prod(shape)
    # Repeated for a whole slot: broadcasting over a short last axis is slow.
    scale = -mean_snr.astype(np.float32)
    scale = np.tile(scale, envs) if scale.ndim == 1 else scale.ravel()
    word_pairs = rng.integers(2**64, size=(count + 1) // 2, dtype=np.uint64)
    words = word_pairs.view(np.uint32)[:count]
    snr = words.astype(np.float32).reshape(slots, -1)
    snr += 0.5
    snr *= 2.0**-32 * (1 - 2.0**-24)  # keeps u below 1 after rounding
    np.log(snr, out=snr)
    snr *= scale
    return snr.reshape(shape)
