"""The regret of a decision, from the optimal policy's action values.

The action value Q(s, a) is the reward of the action a in the state s, plus the optimal value of the
queues that it leaves. The *regret* of a decision is max Q(s, ·) − Q(s, a). Its expected sum over an
episode is the optimum less the agent's return, for any agent: the performance difference lemma.
"""

import numpy as np

from agents.base import Array
from marc_env.cell.layout import Observation
from marc_env.envs.observation import read
from marc_env.rules.action_rates import chosen_rates
from marc_env.support import slices
from marc_env.theory.optimum.mistakes import Verdicts, charge
from marc_env.theory.optimum.solution import Optimum, Programme
from marc_env.theory.options import Options, every_action

# Observations are float32. So a regret is rounding, if it is below this share of a slot's usual
# reward plus the backlog.
_ROUNDING = 1e-6
# In slots' rewards: a larger backlog counts as this one, or it would hide whole slots' regrets.
_MOST_BACKLOG = 100
_CHUNK_VALUES = 200_000  # observations × actions that are scored at once


def action_values_of_all(optimum: Optimum, obs: Array, left: Array) -> Array:
    """Return each action's optimal value Q, less the value of empty queues, (batch, actions).

    Args:
        optimum: the solved scenario.
        obs: the observations, (batch, width).
        left: the slots left after this one, (batch,).
    """
    scenario = optimum.scenario
    values = np.empty((len(obs), len(scenario.actions)))
    for rows in _chunks(len(obs), len(scenario.actions)):
        seen = read(scenario, obs[rows])
        values[rows] = optimum.action_values(seen, every_action(scenario, seen.snr), left[rows])
    return values


def regrets_of_all(optimum: Optimum, obs: Array, left: Array) -> Array:
    """Return each action's regret, max Q − Q, for each observation: (batch, actions)."""
    values = action_values_of_all(optimum, obs, left)
    gaps = values.max(axis=1, keepdims=True) - values
    rounding = _rounding(read(optimum.scenario, obs), optimum.programme)
    return np.where(gaps > rounding[:, None], gaps, 0)


def judge(optimum: Optimum, obs: Array, left: Array, actions: Array) -> Verdicts:
    """Return the regret and the kind of mistake of one action for each observation.

    Each of `actions` is compared with the undominated ones only, which is quick in a large action
    space. `optimum` gives the Q-values, and `left` the slots left after this one, (batch,).
    """
    scenario = optimum.scenario
    verdicts = Verdicts(np.empty(len(obs)), np.empty(len(obs), np.int8))
    has_few = optimum.omits_twins and not scenario.delay_price
    for rows in _chunks(len(obs), scenario.links if has_few else len(scenario.actions)):
        seen = read(scenario, obs[rows])
        regret, mistake = _chunk_regrets(optimum, seen, left[rows], actions[rows])
        verdicts.regret[rows] = regret
        verdicts.mistake[rows] = mistake
    return verdicts


def _chunk_regrets(optimum: Optimum, seen: Observation, left: Array, actions: Array) -> Verdicts:
    """Return the regrets and kinds of mistake of a batch small enough for the CPU cache."""
    direct, flow, is_eligible = chosen_rates(optimum.scenario, seen.snr, actions)
    candidates = optimum.candidates(seen)
    options = Options(
        direct=np.column_stack([direct, candidates.direct]),
        flow=np.column_stack([flow, candidates.flow]),
        action=np.column_stack([actions.astype(np.int32), candidates.action]),
        used=candidates.used + 1,
    )
    values = optimum.action_values(seen, options, left)
    return charge(
        optimum.scenario, options, values, is_eligible, _rounding(seen, optimum.programme)
    )


def _rounding(seen: Observation, programme: Programme) -> Array:
    """Return each observation's tolerance, in bits, below which a regret is rounding error."""
    throughput = programme.scale or abs(programme.value)
    backlog = np.einsum("nr->n", seen.backlog)
    if throughput > 0:
        backlog = np.minimum(backlog, _MOST_BACKLOG * throughput)
    return _ROUNDING * (throughput + backlog)


def _chunks(rows: int, width: int) -> list[slice]:
    """Split `rows` rows of `width` values each into slices of about `_CHUNK_VALUES` values."""
    return slices(rows, _CHUNK_VALUES // width)
