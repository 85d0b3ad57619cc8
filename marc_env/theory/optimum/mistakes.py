"""The kinds of mistake, and the rule that attributes a decision's regret to one of them."""

from typing import Any, NamedTuple

import numpy as np

from marc_env.cell.actions import DIRECT, FORWARD, STORE
from marc_env.scenario import Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel, shared
from marc_env.theory.options import Options

# The kinds of mistake, each with what the agent loses by. The first three are in the modes' order.
MISTAKES = {
    "direct": "not sending directly when it should",
    "store": "not storing when it should",
    "forward": "not forwarding when it should",
    "choice": "choosing the wrong users or relay",
    "ineligible": "choosing an A2 that is not eligible",
}
_CHOICE = list(MISTAKES).index("choice")
_INELIGIBLE = list(MISTAKES).index("ineligible")
NO_MISTAKE = -1


def in_words(mistake: str, priced: bool) -> str:
    """Return the report's phrase for a kind of scheduling mistake.

    With delay or energy costs (`priced`), the phrase for "direct" also covers failing to stay idle.
    """
    if priced and mistake == "direct":
        return "using a relay when it should send directly or not at all"
    return MISTAKES[mistake]


class Verdicts(NamedTuple):
    """The regret and the kind of mistake of each of some decisions.

    Attributes:
        regret: in bits, (decisions,). It is 0 for an optimal decision.
        mistake: the position of each one's kind in `MISTAKES`, or `NO_MISTAKE` if it is optimal.
    """

    regret: Array
    mistake: Array


def charge(
    scenario: Scenario, options: Options, scores: Array, is_eligible: Array, rounding: Array
) -> Verdicts:
    """Return the regret and the kind of mistake (such as not storing) of each slot's action.

    Args:
        scenario: the scenario that is acted in.
        options: each slot's candidate actions. The agent's is first, and the best is among them.
        scores: their optimal action values, (slots, options).
        is_eligible: whether the agent's action is eligible, (slots,).
        rounding: the largest regret that counts as none, (slots,).
    """
    verdicts = Verdicts(np.empty(len(scores)), np.empty(len(scores), np.int8))
    _charge(tuple(options), scores, scenario.actions.modes, is_eligible, rounding, tuple(verdicts))
    return verdicts


@kernel
def _charge(
    slot_options: Any, scores: Array, modes: Array, is_eligible: Array, rounding: Array, result: Any
) -> None:
    """Fill `result` with each decision's regret and kind of mistake, for `charge`."""
    options = Options(*slot_options)
    verdicts = Verdicts(*result)
    for slot in range(len(scores)):
        best = scores[slot, 0]
        for option in range(options.used[slot]):
            best = max(best, scores[slot, option])
        regret = best - scores[slot, 0]
        if regret <= rounding[slot]:
            verdicts.regret[slot] = 0.0
            verdicts.mistake[slot] = NO_MISTAKE
            continue
        verdicts.regret[slot] = regret
        if is_eligible[slot]:
            lowest_best = best - rounding[slot]
            verdicts.mistake[slot] = _kind_of_mistake(options, scores, modes, slot, lowest_best)
        else:
            verdicts.mistake[slot] = _INELIGIBLE


@shared
def _kind_of_mistake(
    options: Options, scores: Array, modes: Array, slot: int, lowest_best: float
) -> int:
    """Classify a suboptimal action, and return its index in `MISTAKES`.

    The best actions are those that score at least `lowest_best`. If one has the agent's mode
    (direct, store or forward), the mistake is the choice of users or relay. Otherwise it is to miss
    the first of their modes.
    """
    own_mode = modes[options.action[slot, 0]]
    best_mode = FORWARD
    for option in range(options.used[slot]):
        mode = modes[options.action[slot, option]]
        if scores[slot, option] < lowest_best:
            continue
        if mode == STORE and options.flow[slot, option] <= 0:  # not eligible: it idles, as A1 may
            mode = DIRECT
        if mode == own_mode:
            return _CHOICE
        best_mode = min(best_mode, mode)
    return best_mode - DIRECT
