"""Demonstrations of a baseline, and behaviour cloning of them into an SB3 policy."""

import math
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_wrapper

from agents.analytic.catalogue import ANALYTIC, make_analytic
from agents.base import Array
from agents.learned.adam import EagerAdam
from agents.learned.limits import MAX_ROLLOUT_VALUES, under_wrapper
from agents.learned.models import training_env
from agents.learned.settings import TrainSettings
from agents.sb3.informed import InformedPolicy
from agents.sb3.vec_wrappers import Clock
from agents.scoring.arguments import resolve
from agents.scoring.protocol import Protocol
from agents.scoring.wrappers.wrapped import wrapped_in
from agents.support.progress import Report
from marc_env import InputError, LimitError, Scenario
from marc_env.errors import choice, whole

_UPDATES = 4000  # of cloning, however many samples there are
_BATCH = 512
_LEARNING_RATE = 0.01  # at first. It falls linearly to 0.
_VALUE_WEIGHT = 0.05
# The critic learns the rewards of about 1 / (1 - _VALUE_DISCOUNT) slots. The rest is noise.
_VALUE_DISCOUNT = 0.95


class Demonstrations(NamedTuple):
    """A baseline's transitions, as arrays with a row for each. One episode follows another.

    Attributes:
        observations: what the environment showed, (samples, width).
        actions: the baseline's actions.
        rewards: what they earned.
        next_observations: what followed, also after an episode's last slot.
        dones: true in an episode's last slot.
        action_masks: the actions that were eligible, (samples, actions).
    """

    observations: Array
    actions: Array
    rewards: Array
    next_observations: Array
    dones: Array
    action_masks: Array


def demonstrations(
    baseline: str,
    scenario: Scenario | Any,
    episodes: int = 100,
    slots: int | None = None,
    seed: int = 0,
) -> Demonstrations:
    """Play a baseline on training channels, and return its transitions for imitation learning.

    Args:
        baseline: its name, such as "lambda" for the paper's policy, or "optimal".
        scenario: in any form that `score` takes. The observations, rewards and masks are those of
            any wrappers around it. All rows of a trace are played: see `split_trace`.
        episodes: how many episodes to play.
        slots: their length, by default the scenario's own.
        seed: the seed of the channels, which no score uses.

    Returns:
        The observations, actions, rewards, next observations, ends of episodes and action masks.

    Examples:
        >>> import agents
        >>> shown = agents.demonstrations("myopic", "Paper-v0", episodes=3, slots=10)
        >>> shown.observations.shape, shown.actions.shape, int(shown.dones.sum())
        ((30, 8), (30,), 3)
    """
    setting = resolve(scenario, Protocol(1, slots))
    envs = whole("episodes", episodes, 1, 65_536)
    plain = TrainSettings("ppo", seed=seed, envs=envs, shaping=False)
    settings = under_wrapper(plain, setting.effect).resolved()
    _check_size(setting.scenario, envs * setting.slots)
    env = training_env(setting.scenario, settings, setting.slots, setting.wrapper)
    env.seed(settings["seed"])
    by_slot = _record(_Expert(baseline, setting.scenario, setting.slots), env, setting.slots)
    return Demonstrations(*(_by_episode(values) for values in by_slot))


def check_imitation(model: Any, scenario: Scenario, settings: dict[str, Any]) -> None:
    """Raise `InputError` unless behaviour cloning can run with this SB3 model and settings."""
    choice("baseline to imitate", settings["imitate"], ANALYTIC)
    _check_size(scenario, settings["expert_samples"])
    policy = model.policy
    has_actor = isinstance(policy, ActorCriticPolicy | MaskableActorCriticPolicy)
    if not has_actor or isinstance(policy, RecurrentActorCriticPolicy | InformedPolicy):
        raise InputError(
            f"imitate needs an actor and a critic without memory, as ppo has, and not "
            f"{type(policy).__name__}"
        )


def clone(
    model: Any, scenario: Scenario, slots: int, settings: dict[str, Any], report: Report
) -> dict[str, Any]:
    """Pretrain by behaviour cloning: fit the actor to a baseline's actions, the critic to returns.

    The baseline plays in the model's own environment, so the samples have the model's observations
    and rewards. Without a fitted critic, the first updates of reinforcement learning undo the rest.

    Returns:
        The "expert", the number of its "samples", and the "seconds" that all this took.
    """
    began = perf_counter()
    stage = f"Cloning {settings['imitate']}"
    report(stage, 0, _UPDATES)
    expert = _Expert(settings["imitate"], scenario, slots)
    shown = _record(expert, model.env, math.ceil(settings["expert_samples"] / model.n_envs))
    sums = _returns(shown, min(model.gamma, _VALUE_DISCOUNT))
    count = settings["expert_samples"]
    obs, actions, masks, returns = (
        torch.from_numpy(values.reshape(-1, *values.shape[2:])[:count])
        for values in (shown.observations, shown.actions, shown.action_masks, sums)
    )
    masks[torch.arange(count), actions] = True  # a baseline does not obey a wrapper's masks

    policy = model.policy
    policy.set_training_mode(True)
    optimiser = EagerAdam(policy.parameters())
    for update in range(_UPDATES):
        rows = torch.randint(count, (_BATCH,))
        keywords = {}
        if isinstance(policy, MaskableActorCriticPolicy):
            keywords["action_masks"] = masks[rows]
        values, log_probability, _ = policy.evaluate_actions(obs[rows], actions[rows], **keywords)
        value_error = (values.flatten() - returns[rows]).square().mean() / (returns.var() + 1e-8)
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * (1 - update / _UPDATES)
        optimiser.zero_grad()
        (_VALUE_WEIGHT * value_error - log_probability.mean()).backward()
        optimiser.step()
        report(stage, update + 1, _UPDATES)
    return {"expert": settings["imitate"], "samples": count, "seconds": perf_counter() - began}


class _Expert:
    """The baseline to imitate, with its actions mapped to the scenario's action indices."""

    def __init__(self, name: str, scenario: Scenario, slots: int) -> None:
        self._agent, form = make_analytic(choice("baseline", name, ANALYTIC), scenario, slots)
        self.width = scenario.layout.width
        numbers = {triple: number for number, triple in enumerate(scenario.actions.triples)}
        if not numbers.keys() >= set(form.actions.triples):
            raise InputError(
                f"{name} takes actions that the scenario lacks: set k_relay and k_base to 1"
            )
        self._numbers = np.array([numbers[triple] for triple in form.actions.triples])

    def act(self, obs: Array, slot: Array) -> Array:
        """Return the teacher's action for each unwrapped observation, at time step `slot`."""
        actions, _ = self._agent.predict(obs, (slot,))
        return self._numbers[actions]


def _record(expert: _Expert, env: VecEnv, steps: int) -> Demonstrations:
    """Roll out the expert in a training environment, and return (steps, envs, ...) transitions."""
    wrapped = wrapped_in(env)
    clock: Any = unwrap_vec_wrapper(env, Clock)
    obs: Any = env.reset()
    slot = np.zeros(env.num_envs, np.int64)
    transitions = []
    for _ in range(steps):
        plain = obs[:, : expert.width] if wrapped is None else wrapped.plain
        actions = expert.act(plain, slot if clock is None else clock.slots_played)
        masks = np.stack(env.env_method("action_masks"))
        next_obs: Any
        next_obs, rewards, dones, infos = env.step(actions)
        followed = next_obs.copy()
        for index in np.flatnonzero(dones):
            followed[index] = infos[index]["terminal_observation"]
        transitions.append((obs, actions, rewards, followed, dones, masks))
        slot = np.where(dones, 0, slot + 1)
        obs = next_obs.copy()
    return Demonstrations(*map(np.stack, zip(*transitions, strict=True)))


def _by_episode(values: Array) -> Array:
    """Flatten an array of (slots, episodes, ...), so that one episode follows another."""
    return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])


def _returns(shown: Demonstrations, discount: float) -> Array:
    """Return each step's discounted return of the mean-centred rewards, (steps, envs)."""
    rewards = shown.rewards - shown.rewards.mean()
    returns = np.zeros_like(rewards)
    following = np.zeros_like(rewards[0])
    for step in reversed(range(len(rewards))):
        following = rewards[step] + discount * following * ~shown.dones[step]
        returns[step] = following
    return returns


def _check_size(scenario: Scenario, samples: int) -> None:
    """Raise `LimitError` if this many demonstration samples would not fit in memory."""
    values = 2 * scenario.layout.width + len(scenario.actions) // 4 + 4  # a mask takes a byte
    if samples * values > MAX_ROLLOUT_VALUES:
        raise LimitError(
            f"{samples:,} samples of {values:,} values are above the limit of "
            f"{MAX_ROLLOUT_VALUES:,} values: take fewer"
        )
