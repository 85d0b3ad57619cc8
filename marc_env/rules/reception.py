"""Fixed-rate transmission: rounds drawn or observed SNRs to those the transition model uses.

With `rates`, a link carries the highest listed r that is at most C(γ), or nothing. So its SNR is
rounded down to 2^r − 1, or to 0, and the slot is then the usual one. The rate is picked on the
estimate, and a link whose true SNR does not carry that rate counts as 0.

Rounding is idempotent, so each rule that takes SNRs from outside calls `usable` itself.
"""

import functools
from typing import NamedTuple

import numpy as np

from marc_env.cell.layout import LN2, encode
from marc_env.scenario import Scenario
from marc_env.support import Array


class _Steps(NamedTuple):
    """The SNR interval that supports each fixed packet rate. Each array has a value per interval.

    Interval, or step, 0 carries nothing, and step i carries the i-th rate.
    """

    level: Array  # the SNR that the transition model uses, 2^rate − 1
    lowest: Array  # the least SNR on the step
    highest: Array  # the greatest SNR on the step
    lowest_bits: Array  # `lowest` as an observation shows it
    highest_bits: Array  # `highest` as an observation shows it


@functools.lru_cache(maxsize=64)
def _steps(rates: tuple[float, ...]) -> _Steps:
    """Return the SNR interval that supports each fixed packet rate, linear and as log2(1 + SNR)."""
    bits = np.array([0.0, *rates])
    level = np.where(bits < 1, np.expm1(bits * LN2), 2**bits - 1)  # exact for whole rates
    # Steps begin on a float32, so that a level stays on its step in either precision.
    lowest = level.astype(np.float32)
    lowest = np.where(lowest > level, np.nextafter(lowest, np.float32(0)), lowest)
    lowest_bits = bits.astype(np.float32)

    def just_below_next(starts: Array) -> Array:
        """Return each SNR interval's upper end: the last float32 before the next one's start."""
        return np.nextafter(np.append(starts[1:], np.float32(np.inf)), np.float32(0))

    return _Steps(level, lowest, just_below_next(lowest), lowest_bits, just_below_next(lowest_bits))


def _step_of(values: Array, starts: Array) -> Array:
    """Return the index of the interval that holds each value, given the sorted `starts`."""
    if len(starts) == 2:  # one rate, for which a search is many times slower
        return (values >= starts[1]).view(np.uint8)
    return np.searchsorted(starts[1:], values, side="right")


def usable(scenario: Scenario, snr: Array, estimate: Array | None = None) -> Array:
    """Round each SNR down to the threshold of the highest fixed packet rate it supports, or to 0.

    With an `estimate`, the rate is picked on the estimate, and a link whose true `snr` does not
    carry that rate gives 0. The result has the shape and precision of `snr`. In a scenario without
    fixed-rate packets it is `snr` itself.
    """
    if scenario.rates is None:
        return snr
    steps = _steps(scenario.rates)
    step = _step_of(snr if estimate is None else estimate, steps.lowest)
    if estimate is not None:
        step = np.where(snr >= steps.lowest[step], step, 0)
    return steps.level.astype(np.result_type(snr, np.float32)).take(step)


def shown(scenario: Scenario, snr: Array) -> Array:
    """Encode linear SNRs for an observation, as float32 log2(1 + snr).

    With fixed rates, the result is clipped so that rounding moves no SNR across a rate's threshold.
    """
    bits = encode(snr)
    if scenario.rates is None:
        return bits
    steps = _steps(scenario.rates)
    step = _step_of(snr, steps.lowest)
    return bits.clip(steps.lowest_bits.take(step), steps.highest_bits.take(step))


def keep_on_step(scenario: Scenario, snr: Array, bits: Array) -> None:
    """Correct rounding errors that moved an SNR across the threshold of a fixed packet rate.

    `bits` holds an observation's float32 log2(1 + SNR), and `snr` the linear SNRs computed from it.
    `snr` is clipped in place, so that each link supports the same rate in both.
    """
    steps = _steps(scenario.rates)
    step = _step_of(bits, steps.lowest_bits)
    snr.clip(steps.lowest.take(step), steps.highest.take(step), out=snr)
