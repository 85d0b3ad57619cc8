"""Each action's expected rates under imperfect CSI, given the channel estimate.

A link has the line-of-sight part μ and the scatter σ, and a is the estimate's accuracy. Given the
estimate ĥ = μ + σ·ŵ, the true coefficient is complex normal with the mean a·ĥ + (1−a)·μ and the
variance (1−a²)·σ². An observation holds |ĥ| alone; given that, the phase of ĥ is von Mises. The
expectations are averages over a fixed Sobol' sample of this distribution, in which a slot wasted on
an A2 that turns out not to be eligible counts as 0.
"""

import functools
from collections import defaultdict

import numpy as np
from scipy.special import ndtri

from marc_env.cell.links import per_link
from marc_env.channels import Fading
from marc_env.errors import LimitError
from marc_env.rules.action_rates import action_rates
from marc_env.rules.reception import usable
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.theory.options import Options, from_rates, shortlist
from marc_env.theory.priced_options import priced_shortlist, undominated
from marc_env.theory.sampling import PARTS, uniforms

MAX_NOISY_ACTIONS = 1_000
DRAWS = 256
# By about this share, so few draws move the dual: the best of noisy means is a little too high.
BIAS = 2e-4

_CHUNK_VALUES = 200_000
_CONCENTRATIONS = np.geomspace(1e-3, 1e7, 1024)


def expected_options(scenario: Scenario, seen: Array, point_sets: int = 1) -> Options:
    """Return the undominated actions of observed SNRs (slots, links), at their expected rates.

    Dominance takes the scenario's delay and energy costs into account.

    With imperfect CSI, rates are averaged over Sobol' draws of the true channel. One set errs the
    same way in every slot, by about 0.1%. That hardly changes a choice, but a solver's mean would
    inherit it, so solvers use several `point_sets` in turn.
    """
    if not scenario.noisy:
        return priced_shortlist(scenario, seen)
    _require_few_actions(scenario)
    means = np.empty((2, len(scenario.actions), len(seen)), np.float32)
    for turn in range(point_sets):
        means[:, :, turn::point_sets] = expected_rates(scenario, seen[turn::point_sets], turn)
    select = undominated if scenario.objective.priced else from_rates
    return select(scenario, *means)


def options_to_act_on(scenario: Scenario, seen: Array, *, priced: bool = False) -> Options:
    """Return the undominated actions, at their expected rates given the observed SNRs `seen`.

    With imperfect CSI, each link is averaged over its own Sobol' draws, whose error would always
    favour one of several identical users. So such links swap draws, by the rank of their estimates.

    If `priced`, dominance takes delay and energy costs into account.
    """
    priced = priced and scenario.objective.priced
    if not scenario.noisy:
        return priced_shortlist(scenario, seen) if priced else shortlist(scenario, seen)
    _require_few_actions(scenario)
    select = undominated if priced else from_rates
    return select(scenario, *expected_rates(scenario, seen, dealt=_assign_points(scenario, seen)))


def _require_few_actions(scenario: Scenario) -> None:
    """Raise `LimitError` if there are too many actions to average each over the true channel."""
    count = len(scenario.actions)
    if count > MAX_NOISY_ACTIONS:
        raise LimitError(
            f"with imperfect CSI every action's rate is averaged, and this cell has "
            f"{count:,}; the limit is {MAX_NOISY_ACTIONS:,}"
        )


def _assign_points(scenario: Scenario, seen: Array) -> Array | None:
    """Permute the Sobol' draws among identical links, so that their error favours none of them.

    Return the link whose draws each link uses, (slots, links), by the rank of the estimates `seen`.
    The result is None if no two links have the same type and mean SNR.
    """
    link_type = per_link((0, 1, 2), scenario.users, scenario.relays)
    equal = defaultdict(list)
    for link in np.flatnonzero(scenario.mean_snr):
        equal[link_type[link], scenario.mean_snr[link]].append(link)
    groups = [np.array(links) for links in equal.values() if len(links) > 1]
    if not groups:
        return None
    dealt = np.tile(np.arange(scenario.links), (len(seen), 1))
    for links in groups:
        rank = seen[:, links].argsort(axis=1).argsort(axis=1)
        dealt[:, links] = links[rank]
    return dealt


def expected_rates(
    scenario: Scenario, seen: Array, point_set: int = 0, dealt: Array | None = None
) -> Array:
    """Return each action's direct and relay rate, averaged over the channel estimation error.

    The result is (2, actions, slots). `seen` holds the estimated SNRs, (slots, links). Each link
    uses its own Sobol' points of the `point_set`, unless `dealt` (slots, links) says whose it uses.
    """
    count = len(scenario.actions)
    means = np.empty((2, count, len(seen)), np.float32)
    average = np.full(DRAWS, 1 / DRAWS, np.float32)
    step = max(1, _CHUNK_VALUES // (count * DRAWS))
    for start in range(0, len(seen), step):
        estimate = seen[start : start + step]
        normals, phase_rank = _points(scenario.links, point_set)
        if dealt is not None:
            owners = dealt[start : start + step].T
            normals = normals[:, owners, 0]
            phase_rank = phase_rank[owners, 0]
        true_snr = _true_snrs(scenario, estimate, normals, phase_rank)
        snr = usable(scenario, true_snr, estimate.T[..., None])
        direct, flow, _ = action_rates(scenario, snr.reshape(scenario.links, -1))
        for mean, rate in zip(means, (direct, flow), strict=True):
            mean[:, start : start + step] = (rate.reshape(-1, DRAWS) @ average).reshape(count, -1)
    return means


def _true_snrs(scenario: Scenario, seen: Array, normals: Array, phase_rank: Array) -> Array:
    """Return draws of the true SNRs, (links, slots, draws), given the estimates (slots, links)."""
    fading = scenario.channel_model
    assert isinstance(fading, Fading)
    mean_amplitude = np.sqrt(scenario.mean_snr).astype(np.float32)
    amplitude = np.sqrt(seen.T, dtype=np.float32)[:, :, None]
    accuracy = fading.accuracy[:, None, None]
    line_of_sight = (mean_amplitude * fading.line_of_sight)[:, None, None]
    scatter = (mean_amplitude * fading.scatter)[:, None, None]
    centre = accuracy * amplitude
    if line_of_sight.any():
        concentration = amplitude * line_of_sight / np.maximum(scatter**2, 1e-30)
        cosine = _phase_cosines()[np.searchsorted(_CONCENTRATIONS[:-1], concentration), phase_rank]
        known_part = (1 - accuracy) * line_of_sight
        centre = np.sqrt(
            np.maximum(centre**2 + known_part**2 + 2 * centre * known_part * cosine, 0)
        )
    real, imag = normals * (scatter * fading.inaccuracy[:, None, None])
    snr = centre + real
    snr *= snr
    snr += imag**2
    return snr


@functools.lru_cache(maxsize=256)
def _points(links: int, point_set: int) -> tuple[Array, Array]:
    """Return one set of Sobol' draws for the estimation error and for the estimate's phase.

    They are standard normals (2, links, 1, draws), and the phase's quantiles (links, 1, draws) as
    columns of `_phase_cosines`. The real parts matter most, so they get the first and most even
    Sobol' dimensions.
    """
    points = uniforms(3 * links, DRAWS, point_set, part=PARTS).T.reshape(3, links, 1, DRAWS)
    return ndtri(points[:2]).astype(np.float32), (points[2] * DRAWS).astype(np.intp)


@functools.cache
def _phase_cosines() -> Array:
    """Tabulate cos θ at evenly spaced quantiles of a von Mises |θ|, (concentrations, draws)."""
    quantiles = (np.arange(DRAWS) + 0.5) / DRAWS
    table = np.empty((len(_CONCENTRATIONS), DRAWS), np.float32)
    for row, concentration in enumerate(_CONCENTRATIONS):
        angle = np.linspace(0, min(np.pi, 8 / np.sqrt(concentration)), 257)
        density = np.exp(concentration * (np.cos(angle) - 1))
        mass = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
        table[row] = np.cos(np.interp(quantiles, mass / mass[-1], angle))
    return table
