"""The evaluation loop of every score: reset, and in each slot take the masks, predict and step.

A score is defined as what that loop gives through a user's wrappers, one episode after another.
Here the episodes run side by side, which gives the same unless the wrappers remember earlier
episodes. Then they run in turn.
"""

import copy
import logging
from typing import Any

import numpy as np

from agents.base import Array
from agents.scoring.metrics import Tally
from agents.scoring.model_checks import restore_statistics
from agents.scoring.outcome import Evaluation
from agents.scoring.predictor import Player
from agents.scoring.regret import Referee, RegretMeter
from agents.scoring.setting import Setting
from agents.scoring.wrappers.stack import NORMALISING, chain_of
from agents.scoring.wrappers.wrapped import Wrapped
from agents.support.seeds import stream
from marc_env import MarcVectorEnv
from marc_env.envs.feed import Feed, SomeEpisodes
from marc_env.rules import user_shares

_SLOTS_TO_WARN_OF = 20_000  # run in turn, so many take several seconds for each agent


class _ScoredEnv(MarcVectorEnv):
    """A vector environment of a setting's episodes. Each reset starts the next `size` of them.

    Attributes:
        first_episode: the number of the first episode that the next reset starts.
    """

    def __init__(self, setting: Setting, size: int) -> None:
        scenario = setting.scenario
        # With traffic the info has each user's delivered bits anyway, but a wrapper may want more.
        wanted = setting.wrapper is not None or not scenario.traffic
        per_user = wanted and user_shares.are_known(scenario)
        super().__init__(size, scenario, setting.slots, per_user=per_user)
        self._setting = setting
        self.first_episode = 0

    def _new_feed(self, gains_db: Array | None) -> Feed:
        """Return the channels and arrivals of the setting's next batch of episodes."""
        feed = self._setting.feed()
        if self.num_envs == self._setting.episodes:
            return feed
        episodes = _batch_of_episodes(self._setting, self.first_episode, self.num_envs)
        self.first_episode += self.num_envs
        return SomeEpisodes(feed, episodes)


def play(
    agent: Any, setting: Setting, deterministic: bool = True, referee: Referee | None = None
) -> Evaluation:
    """Roll an agent out in all the episodes of a setting, and return its throughput and metrics.

    Args:
        agent: anything whose `predict` takes a batch of observations.
        setting: the episodes, and the wrapper.
        deterministic: passed on to `predict`.
        referee: judges the agent's decisions, if its regret is wanted. There is none if the agent
            has actions that the referee's scenario lacks, or if the wrapper changes a reward.
    """
    player = Player(agent, setting.scenario, setting.effect, deterministic)
    env = under_wrapper(_ScoredEnv(setting, _episodes_at_a_time(setting)), setting, player)
    tally = Tally(setting.scenario, setting.group)
    rewards = []
    masked = []
    statistics = _observation_statistics(env)
    for first in range(0, setting.episodes, env.num_envs):
        for layer, at_the_start in statistics:
            layer.obs_rms = copy.deepcopy(at_the_start)
        seed = stream(setting.purpose, setting.seed) + first
        meter = _regret_meter(referee, setting, first, env.num_envs)
        batch_tally, earned, barred = _roll_out(player, env, setting, seed, meter)
        counted = min(env.num_envs, setting.episodes - first)
        tally.add_episodes(batch_tally, counted)
        rewards += (earned[:counted] / setting.slots).tolist()
        masked += (barred[:counted] / setting.slots).tolist()

    is_wrapped = isinstance(env, Wrapped)
    has_own_reward = is_wrapped and env.changed_reward
    values, margins = tally.metrics()
    if referee is not None:
        margins |= referee.with_grid_error(values, margins)
    evaluation = Evaluation.of(
        tally.throughputs().tolist(),
        setting.slots,
        values,
        margins,
        group=setting.group,
        episode_reward=rewards if has_own_reward else None,
        masked=float(np.mean(masked)) if is_wrapped and env.has_own_masks else None,
    )
    return evaluation.without_regret() if has_own_reward else evaluation


def _regret_meter(
    referee: Referee | None, setting: Setting, first: int, size: int
) -> RegretMeter | None:
    """Return a meter for `size` episodes from the `first` on, or None if none are to be judged."""
    numbers = None if referee is None else referee.numbers_of(setting.scenario)
    if referee is None or numbers is None:
        return None
    return RegretMeter(referee, numbers, _batch_of_episodes(setting, first, size), setting.slots)


def _batch_of_episodes(setting: Setting, first: int, size: int) -> Array:
    """Return the numbers of `size` episodes from the `first` on.

    The last batch is filled up with the first episodes, which then do not count.
    """
    return (first + np.arange(size)) % setting.episodes


def under_wrapper(native: MarcVectorEnv, setting: Setting, player: Player) -> Any:
    """Return the `native` vector environment inside the setting's wrapper, if there is one.

    As in every score, layers that only rescale the reward are skipped, and a new
    NormalizeObservation gets the statistics that the player's agent trained with.
    """
    if setting.wrapper is None:
        return native
    env = setting.wrapper.around(native)
    env.leave_out_training_aids()
    if not player.reads_plain:
        restore_statistics(env.parts, player.agent)
    return env


def _observation_statistics(env: Any) -> list[tuple[Any, Any]]:
    """Return each NormalizeObservation, with the statistics that every episode starts from."""
    parts = env.parts if isinstance(env, Wrapped) else []
    layers = [layer for part in parts for layer in chain_of(part)]
    return [(layer, layer.obs_rms) for layer in layers if isinstance(layer, NORMALISING)]


def _episodes_at_a_time(setting: Setting) -> int:
    """Return how many episodes to run side by side.

    That is all of them, unless the wrapper remembers earlier episodes and must meet them in turn.
    """
    effect = setting.effect
    if effect is None or not effect.remembers:
        return setting.episodes
    if setting.episodes * setting.slots >= _SLOTS_TO_WARN_OF * effect.instances:
        logging.getLogger("marc_env").warning(
            "%s remembers earlier episodes, so they are played one after another, which is slow. "
            "To avoid that, set its state anew in reset, and draw from self.np_random.",
            effect.name,
        )
    return min(effect.instances, setting.episodes)


def _roll_out(
    player: Player, env: Any, setting: Setting, seed: int, meter: RegretMeter | None
) -> tuple[Tally, Array, Array]:
    """Roll an agent out for one episode in each instance of the vector environment `env`.

    Returns:
        The sums of the infos and of the `meter`, each episode's total reward, and how many of its
        actions the wrapper's masks barred.
    """
    tally = Tally(setting.scenario)
    earned = np.zeros(env.num_envs)
    barred = np.zeros(env.num_envs)
    instances = np.arange(env.num_envs)
    is_wrapped = isinstance(env, Wrapped)
    has_own_masks = is_wrapped and env.has_own_masks

    obs, _ = env.reset(seed=seed)
    player.start(env.num_envs)
    for _ in range(setting.slots):
        masks: Any = env.action_masks() if player.takes_masks or has_own_masks else None
        if is_wrapped and player.reads_plain:
            obs = env.plain
        if meter:
            meter.see(env.plain if is_wrapped else obs)
        actions = player.act(obs, masks)
        obs, reward, _, _, info = env.step(actions)
        if meter:
            meter.record(actions)
        tally.add(info)
        earned += reward
        if has_own_masks:
            barred += ~masks[instances, actions]
    if meter:
        tally.add_sums(meter.sums())
    return tally, earned, barred
