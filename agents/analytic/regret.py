"""The regret of a decision, and the kind of mistake that it is charged to.

The action value Q(s, a) is the reward of the action a in the state s, plus the optimal value of the
queues that it leaves. The *regret* of a decision is max Q(s, ·) − Q(s, a). Its expected sum over an
episode is the optimum less the agent's return, for any agent: the performance difference lemma.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agents.analytic.planner import Planner
from agents.base import Array
from marc_env.cell.actions import DIRECT, FORWARD, STORE
from marc_env.cell.layout import Observation
from marc_env.envs.observation import read
from marc_env.rules.action_rates import chosen_rates
from marc_env.theory.optimum.grid_play import needs_all_actions
from marc_env.theory.options import Options, every_action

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

# Observations are float32. So a regret is rounding, if it is below this share of a slot's usual
# reward plus the backlog.
_ROUNDING = 1e-6
_CHUNK_VALUES = 200_000  # observations × actions that are scored at once


class Verdicts(NamedTuple):
    """The regrets of some decisions.

    Attributes:
        regret: in bits, (decisions,). It is 0 for an optimal decision.
        mistake: the position of each one's kind in `MISTAKES`, or `NO_MISTAKE` if it is optimal.
    """

    regret: Array
    mistake: Array


def regrets_of_all(planner: Planner, throughput: float, obs: Array, left: Array) -> Array:
    """Return the regret of every action, (batch, actions).

    Args:
        planner: the optimal policy.
        throughput: its bits per slot.
        obs: the observations, (batch, width).
        left: the slots left after this one, (batch,).
    """
    scenario = planner.scenario
    regrets = np.empty((len(obs), len(scenario.actions)))
    for rows in _chunks(len(obs), len(scenario.actions)):
        seen = read(scenario, obs[rows])
        best = planner.scores(seen, planner.candidates(seen), left[rows]).max(axis=1)
        gaps = best[:, None] - planner.scores(seen, every_action(scenario, seen.snr), left[rows])
        regrets[rows] = np.where(gaps > _rounding(seen, throughput)[:, None], gaps, 0)
    return regrets


def judge(planner: Planner, throughput: float, obs: Array, left: Array, actions: Array) -> Verdicts:
    """Return the regret and the kind of mistake of one action for each observation.

    Only the planner's candidates are scored beside it, so this is quick with very many actions
    too. The other arguments are those of `regrets_of_all`.
    """
    scenario = planner.scenario
    scores_all = scenario.rates is not None or needs_all_actions(scenario)
    verdicts = Verdicts(np.empty(len(obs)), np.empty(len(obs), np.int8))
    for rows in _chunks(len(obs), len(scenario.actions) if scores_all else scenario.links):
        seen = read(scenario, obs[rows])
        regret, mistake = _judge_chunk(planner, throughput, seen, left[rows], actions[rows])
        verdicts.regret[rows] = regret
        verdicts.mistake[rows] = mistake
    return verdicts


def _judge_chunk(
    planner: Planner, throughput: float, seen: Observation, left: Array, actions: Array
) -> Verdicts:
    """Judge as many decisions as fit the processor's cache."""
    direct, flow, is_eligible = chosen_rates(planner.scenario, seen.snr, actions)
    candidates = planner.candidates(seen)
    options = Options(
        direct=np.column_stack([direct, candidates.direct]),
        flow=np.column_stack([flow, candidates.flow]),
        action=np.column_stack([actions.astype(np.int32), candidates.action]),
        used=candidates.used + 1,
    )
    scores = np.ascontiguousarray(planner.scores(seen, options, left).T)  # the batch goes last
    best = scores.max(axis=0)
    regret = best - scores[0]
    rounding = _rounding(seen, throughput)
    is_mistake = regret > rounding

    is_best = scores >= best - rounding
    flows = np.ascontiguousarray(options.flow.T)
    modes = planner.scenario.actions.modes.take(options.action.T)
    is_best &= (modes != STORE) | (flows > 0)  # an ineligible A2 is no action to hold up as best
    mistake = _kind_of_mistake(modes, is_best)
    mistake[~is_eligible] = _INELIGIBLE
    mistake[~is_mistake] = NO_MISTAKE
    return Verdicts(regret * is_mistake, mistake)


def _kind_of_mistake(modes: Array, is_best: Array) -> Array:
    """Return the position in `MISTAKES` of each eligible decision, if it were a mistake.

    Both arguments are (options, decisions), and option 0 is the agent's. Where best actions of
    several modes tie, the agent's mode counts as the best, or else the lowest of them.
    """
    best_mode = np.where(is_best, modes, FORWARD).min(axis=0)
    has_right_mode = (is_best & (modes == modes[0])).any(axis=0)
    return np.where(has_right_mode, _CHOICE, best_mode - DIRECT)


def _rounding(seen: Observation, throughput: float) -> Array:
    """Return the largest regret, in bits, that rounding explains in each observation."""
    return _ROUNDING * (throughput + np.einsum("nr->n", seen.backlog))


def _chunks(rows: int, width: int) -> Iterator[slice]:
    """Split so many rows of `width` values into slices of about `_CHUNK_VALUES` values."""
    size = max(_CHUNK_VALUES // width, 1)
    return (slice(start, start + size) for start in range(0, rows, size))
