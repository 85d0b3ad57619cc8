"""The choice among a slot's candidate actions (`Options`), with ties broken as in `ties`.

Of several actions with the same rates, `shortlist` keeps only the first. These equivalent actions
(`twins` in names) are found again here so that they get their turn.
"""

import numpy as np

from agents.analytic.ties import Candidates, break_ties, snrs_can_be_equal
from agents.base import Array
from marc_env import Scenario
from marc_env.cell.actions import DIRECT, STORE
from marc_env.cell.layout import Observation
from marc_env.rules.action_rates import eligibility
from marc_env.rules.reception import usable
from marc_env.theory.options import Options

_CHUNK_VALUES = 1_000_000  # candidates × actions that are compared at once


def best_option(
    scenario: Scenario,
    seen: Observation,
    slot: Array,
    options: Options,
    scores: Array,
    *,
    find_twins: bool = True,
    tolerance: float = 0.0,
) -> Array:
    """Return each slot's highest-scoring action, (batch,), with ties broken by `break_ties`.

    Unlisted actions with the same rates as a best candidate take part in the tie.

    Args:
        scenario: the scenario that is acted in.
        seen: the batch of observations.
        slot: how many slots each episode has played.
        options: the undominated actions of each observation.
        scores: (batch, options), with −inf in the columns that are not used.
        find_twins: whether to look for such unlisted actions.
        tolerance: scores that are so close to the highest are tied with it.
    """
    row, column = np.nonzero(scores >= scores.max(axis=1, keepdims=True) - tolerance)
    best = Candidates(row, options.action[row, column].astype(np.int64))
    links_can_be_alike = scenario.rates is not None or snrs_can_be_equal(scenario)
    if links_can_be_alike and find_twins:
        best = _with_equivalents(scenario, usable(scenario, seen.snr), best)
    elif len(best.row) == len(scores):  # no slot has a tie
        return best.action
    return break_ties(scenario, seen, slot, _in_order(scenario, best))


def direct_scores(scenario: Scenario, options: Options) -> Array:
    """Score each direct transmission (A1) by its rate, and every other candidate by −inf."""
    is_used = np.arange(options.action.shape[1]) < options.used[:, None]
    is_direct = scenario.actions.modes[options.action] == DIRECT
    return np.where(is_used & is_direct, options.direct, -np.inf)


def _with_equivalents(scenario: Scenario, snr: Array, best: Candidates) -> Candidates:
    """Return the candidate actions together with all actions that have the same rates.

    Such actions matter only in a slot where two links have the same SNR.
    """
    ascending = np.sort(snr, axis=1)
    repeats = (ascending[:, 1:] == ascending[:, :-1]) & (ascending[:, 1:] > 0)
    may_have_twins = repeats.any(axis=1)[best.row]
    rows = [best.row[~may_have_twins]]
    actions = [best.action[~may_have_twins]]
    searched = np.flatnonzero(may_have_twins)
    step = max(1, _CHUNK_VALUES // len(scenario.actions))
    for start in range(0, len(searched), step):
        part = searched[start : start + step]
        candidate, twin = np.nonzero(
            _are_equivalent(scenario, snr[best.row[part]], best.action[part])
        )
        rows.append(best.row[part][candidate])
        actions.append(twin)
    return Candidates(np.concatenate(rows), np.concatenate(actions))


def _are_equivalent(scenario: Scenario, snr: Array, action: Array) -> Array:
    """Return which actions are equivalent to each slot's `action`, (slots, actions).

    They are eligible, and have its mode, its relay, its number of senders and its sums of SNRs.
    """
    actions = scenario.actions
    slots = np.arange(len(snr))
    links = scenario.layout.split(snr.astype(np.float64))
    to_base = links.to_base @ actions.incidence.T
    to_relay = np.zeros_like(to_base)
    store_sums = links.to_relay @ actions.store_senders.T
    to_relay[:, actions.span[STORE]] = store_sums.reshape(len(snr), -1)

    alike = eligibility(scenario, snr.T).T
    for trait in (actions.modes, actions.relays, actions.sizes):
        alike &= trait == trait[action, None]
    for total in (to_base, to_relay):
        alike &= total == total[slots, action, None]
    alike[slots, action] = True  # whatever rounding makes of its eligibility
    return alike


def _in_order(scenario: Scenario, best: Candidates) -> Candidates:
    """Return the (row, action) pairs sorted by batch row, and within a row by action."""
    count = len(scenario.actions)
    return Candidates(*np.divmod(np.sort(best.row * count + best.action), count))
