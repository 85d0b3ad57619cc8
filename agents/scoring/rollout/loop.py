"""The evaluation loop: reset, and in each slot take the masks, predict and step.

A score is defined as what that loop gives through a user's wrappers, one episode after another.
Here the episodes run in parallel, and `wrappers.replay` checks that the sequential loop gives the
same. If it does not, they run sequentially.
"""

import contextlib
import logging
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from agents.base import Array
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.evaluation import Evaluation
from agents.scoring.rollout.metrics import Tally
from agents.scoring.rollout.model_checks import restore_statistics
from agents.scoring.rollout.predictor import Player
from agents.scoring.rollout.regret import FittedReferee, Referee, RegretMeter
from agents.scoring.statistics import group_means
from agents.scoring.wrappers.preview import Preview
from agents.scoring.wrappers.replay import Recording, in_turn, most_episodes
from agents.scoring.wrappers.wrapped import Changes, Episode, Wrapped, WrapperError
from agents.support.seeds import stream
from marc_env import MarcVectorEnv
from marc_env.envs.feed import Feed, SomeEpisodes
from marc_env.rules import user_shares

_SLOTS_TO_WARN_OF = 20_000  # run sequentially, this many take several seconds for each agent

_REMEMBERS = (
    "The wrapper remembers earlier episodes. Unless it only keeps a random generator, the episodes "
    "are not independent, and the intervals may be too narrow."
)
_SHARES_STATE = (
    "New copies of the wrapper acted otherwise after a score than before it. Unless it only has a "
    "generator without a seed, it keeps a state in its class or module, and each score depends on "
    "all that was played before. Keep that state in the instance."
)
_READS_PLAIN = "The baselines read the plain observations, not the wrapper's."


class _ScoredEnv(MarcVectorEnv):
    """A vector environment that runs `size` of a setting's evaluation episodes in parallel.

    Attributes:
        first_episode: the number of the first episode that a reset starts.
    """

    def __init__(self, setting: Setting, size: int) -> None:
        scenario = setting.scenario
        # With traffic the info has each user's delivered bits anyway, but a wrapper may want more.
        wanted = setting.wrapper is not None or not scenario.traffic
        per_user = wanted and user_shares.are_known(scenario)
        super().__init__(size, scenario, setting.slots, per_user=per_user)
        self._setting = setting
        self.first_episode = 0

    @property
    def episodes(self) -> Array:
        """The episodes' indices. The last batch is padded with episodes that do not count."""
        return (self.first_episode + np.arange(self.num_envs)) % self._setting.episodes

    def _new_feed(self, gains_db: Array | None) -> Feed:
        """Return the source of channels and arrivals for this batch of evaluation episodes."""
        feed = self._setting.feed()
        if self.num_envs == self._setting.episodes:
            return feed
        return SomeEpisodes(feed, self.episodes)


def play(
    agent: Any, setting: Setting, deterministic: bool = True, referee: Referee | None = None
) -> Evaluation:
    """Roll an agent out in all the evaluation episodes, and return its throughput and metrics.

    Args:
        agent: anything whose `predict` takes a batch of observations.
        setting: the episodes, and the wrapper.
        deterministic: passed on to `predict`.
        referee: computes the regret, if that is wanted. There is no regret if the agent has actions
            that the referee's scenario lacks, or if the wrapper changes a reward or a mask.
    """
    player = Player(agent, setting.scenario, setting.effect, deterministic)
    preview = setting.preview
    if preview is None:
        rollouts = _Rollouts(player, setting, referee)
        rollouts.add_batch(_ScoredEnv(setting, setting.episodes), first=0)
        return rollouts.evaluation()

    before = preview.sample()
    rollouts = _roll_out_wrapped(player, setting, preview, referee)
    if preview.sample() != before:
        logging.getLogger("marc_env").warning("%s: %s", preview.wrapper.name, _SHARES_STATE)
        rollouts.notes.append(_SHARES_STATE)
    return rollouts.evaluation()


def _score_fitted_policy(referee: FittedReferee) -> None:
    """Give `referee` the fitted policy's scores, which it checks each approximate regret by."""
    if referee.fitted_scores is None:
        referee.fitted_scores = np.array(play(referee.policy, referee.setting).scores)


def under_wrapper(native: MarcVectorEnv, setting: Setting, player: Player) -> Any:
    """Wrap the `MarcVectorEnv` `native` for evaluation in the user's wrapper, if there is one.

    Layers that only rescale the reward are skipped, and a new NormalizeObservation gets the
    statistics that the agent in `player` trained with.
    """
    if setting.wrapper is None:
        return native
    env = setting.wrapper.around(native)
    env.leave_out_training_aids()
    if not player.reads_plain:
        restore_statistics(env.parts, player.agent)
    return env


def _roll_out_wrapped(
    player: Player, setting: Setting, preview: Preview, referee: Referee | None
) -> "_Rollouts":
    """Roll an agent out under a user's wrapper, in parallel where that changes no result.

    If the agent's inputs depend on earlier episodes, the episodes run one after another.
    """
    effect = preview.effect
    instances = effect.instances or setting.episodes
    fitting = most_episodes(setting.scenario, setting.slots, effect.space, player.takes_masks)
    needs_only_one_turn = setting.episodes <= instances
    if needs_only_one_turn or fitting < instances:
        return _Rollouts(player, setting, referee).in_turn(instances)

    size = fitting // instances * instances
    if player.reads_plain and not player.takes_masks:  # no wrapper can change its actions
        return _Rollouts(player, setting, referee).replayed(instances, size, in_copies=False)

    gets_changed_observations = effect.changes.observations and not player.reads_plain
    gets_changed_masks = effect.changes.masks and player.takes_masks
    if not (gets_changed_observations or gets_changed_masks):
        with contextlib.suppress(_ReplayMismatch, WrapperError):
            return _Rollouts(player, setting, referee).replayed(instances, size, in_copies=False)
    # A wrapper may fail on actions that the loop would not take. If not, it fails again below.
    with contextlib.suppress(_ReplayMismatch, WrapperError):
        return _Rollouts(player, setting, referee).replayed(instances, size, in_copies=True)

    if setting.episodes * setting.slots >= _SLOTS_TO_WARN_OF * instances:
        logging.getLogger("marc_env").warning(
            "The observations or masks of %s depend on earlier episodes, so they are played one "
            "after another, which is slow. To avoid that, set its state anew in reset, and draw "
            "from self.np_random.",
            effect.name,
        )
    rollouts = _Rollouts(player, setting, referee).in_turn(instances)
    rollouts.notes.append(_REMEMBERS)
    return rollouts


class _ReplayMismatch(Exception):
    """Raised if parallel episodes gave the agent other inputs than a sequential run would."""


class _Turn(NamedTuple):
    """A recorded episode, its index, and the rewards that a user's wrapper gave on replaying it."""

    first: int
    episode: Episode
    reward: Array

    def change_of_reward(self) -> float:
        """Return the total absolute difference between the wrapper's and the original rewards."""
        return float(np.abs(self.reward - self.episode.reward).sum())


class _Rollouts:
    """Runs an agent on a setting's episodes in parallel batches, and accumulates the metrics.

    Attributes:
        notes: what a table of results must say about the wrapper.
    """

    def __init__(self, player: Player, setting: Setting, referee: Referee | None) -> None:
        self._player = player
        self._setting = setting
        self._referee = referee
        self._tally = Tally(setting.scenario, setting.group)
        self._changes = Changes()
        self._earned: list[float] = []  # each episode's total reward under the wrapper
        self._barred: list[float] = []  # how many of its actions the wrapper's masks barred
        self.notes: list[str] = []

    def in_turn(self, instances: int) -> "_Rollouts":
        """Run all episodes sequentially, `instances` at a time, through one copy of the wrapper."""
        env = self._wrapped(instances)
        for first in in_turn(env, self._setting.episodes):
            earned, barred = self.add_batch(env, first)
            self._earned += earned.tolist()
            self._barred += barred.tolist()
        self._changes = env.changes
        return self

    def replayed(self, instances: int, size: int, in_copies: bool) -> "_Rollouts":
        """Run the episodes in parallel, then replay them in order through the user's wrapper.

        The replay gives the rewards that a sequential Gymnasium loop would have given.

        Args:
            instances: how many sub-environments one wrapper object wraps.
            size: how many episodes may run in parallel, a multiple of `instances`.
            in_copies: also wrap the parallel episodes, so that the agent gets the wrapper's
                observations and masks.

        Raises:
            _ReplayMismatch: if the replay does not show what the agent was given.
        """
        env = self._wrapped(instances)
        turns = in_turn(env, self._setting.episodes)
        recorded = self._recorded(instances, size, in_copies)
        most_changed = None
        for first, (recording, rows) in zip(turns, recorded, strict=True):
            episode = recording.episode(rows)
            replay = env.replay(episode, self._seed(first))
            if not recording.had_inputs_of(replay, rows):
                raise _ReplayMismatch
            self._earned += replay.reward.reshape(-1, instances).sum(axis=0).tolist()
            if replay.masks is not None:
                barred = _are_masked_out(episode.actions, replay.masks)
                self._barred += barred.reshape(-1, instances).sum(axis=0).tolist()
            latest = _Turn(first, episode, replay.reward)
            most_changed = max(most_changed or latest, latest, key=_Turn.change_of_reward)
        self._changes = env.changes

        # This only decides on a note, so two episodes suffice.
        if any(self._keeps_state(turn, instances) for turn in (most_changed, latest) if turn):
            self.notes.append(_REMEMBERS)
        return self

    def _keeps_state(self, turn: _Turn, instances: int) -> bool:
        """Tell whether the user's wrapper keeps state across episodes.

        It does if a fresh wrapper gives other rewards on the recorded episode `turn`.
        """
        anew = self._wrapped(instances).replay(turn.episode, self._seed(turn.first))
        return not np.array_equal(anew.reward, turn.reward)

    def _recorded(
        self, instances: int, size: int, in_copies: bool
    ) -> Iterator[tuple[Recording, Array]]:
        """Run and record the evaluation episodes in parallel batches of up to `size`.

        Yield (recording, sub-environment indices) for `instances` episodes at a time. With
        `in_copies`, the episodes run inside copies of the user's wrapper.
        """
        episodes = self._setting.episodes
        for first in range(0, episodes, size):
            count = min(size, math.ceil((episodes - first) / instances) * instances)
            env: Any
            if in_copies:
                env = self._wrapped(count)
            else:  # a random agent then draws as it does without a wrapper
                env = _ScoredEnv(self._setting, min(count, episodes))
            recording = Recording()
            self.add_batch(env, first, recording)
            for rows in np.arange(count).reshape(-1, instances):
                yield recording, rows % env.num_envs

    def add_batch(
        self, env: Any, first: int, recording: Recording | None = None
    ) -> tuple[Array, Array]:
        """Run one episode in each sub-environment of `env`, starting at episode number `first`.

        Returns:
            Each episode's total reward, and how many of its actions a wrapper's masks barred.
        """
        player = self._player
        setting = self._setting
        native = env.unwrapped
        native.first_episode = first
        is_wrapped = isinstance(env, Wrapped)
        has_own_masks = is_wrapped and env.has_own_masks
        meter = self._regret_meter(native.episodes)
        tally = Tally(setting.scenario)
        earned = np.zeros(env.num_envs)
        barred = np.zeros(env.num_envs)

        obs, info = env.reset(seed=self._seed(first))
        plain = env.plain if is_wrapped else obs
        if recording:
            recording.start(native.gains_db, plain, info)
        player.start(env.num_envs)
        for _ in range(setting.slots):
            masks: Any = env.action_masks() if player.takes_masks or has_own_masks else None
            if recording:
                wrappers_obs = None if player.reads_plain else obs
                recording.add_inputs(wrappers_obs, masks if player.takes_masks else None)
            if meter:
                meter.see(plain)
            actions = player.act(plain if player.reads_plain else obs, masks)
            obs, reward, _, _, info = env.step(actions)
            plain = env.plain if is_wrapped else obs
            if recording:
                recording.add_step(actions, plain, env.plain_reward if is_wrapped else reward, info)
            if meter:
                meter.record(actions)
            tally.add(info | {"radios": setting.scenario.actions.radios.take(actions)})
            earned += reward
            if has_own_masks:
                barred += _are_masked_out(actions, masks)

        if meter:
            tally.add_sums(meter.sums())
        self._tally.add_episodes(tally, min(env.num_envs, setting.episodes - first))
        return earned, barred

    def evaluation(self) -> Evaluation:
        """Return the throughput and the metrics of all the episodes."""
        setting = self._setting
        changes = self._changes
        values, margins = self._tally.metrics()
        scores = self._tally.scores()
        is_approximate = False
        if self._referee is not None and values["regret"] is not None:
            if values["regret"] and isinstance(self._referee, FittedReferee):
                _score_fitted_policy(self._referee)
            by_placement = group_means(scores, setting.group)
            margins |= self._referee.with_value_error(values, margins, by_placement)
            is_approximate = self._referee.is_approximate
        rewards = np.divide(self._earned[: setting.episodes], setting.slots)
        masked = np.divide(self._barred[: setting.episodes], setting.slots)
        skips_observations = changes.observations and self._player.reads_plain
        evaluation = Evaluation.of(
            self._tally.throughputs().tolist(),
            setting.slots,
            values,
            margins,
            group=setting.group,
            episode_priced_reward=scores.tolist() if setting.scenario.objective.priced else None,
            episode_reward=rewards.tolist() if changes.reward else None,
            masked=float(masked.mean()) if changes.masks else None,
            notes=[_READS_PLAIN, *self.notes] if skips_observations else self.notes,
            regret_is_approximate=is_approximate,
        )
        if changes.reward or changes.masks:
            return evaluation.without_regret()
        return evaluation

    def _wrapped(self, size: int) -> Wrapped:
        """Return a vector environment of `size` evaluation episodes, in fresh user's wrappers."""
        return under_wrapper(_ScoredEnv(self._setting, size), self._setting, self._player)

    def _seed(self, first: int) -> int:
        """Return the seed for the wrappers of a batch that starts with the episode `first`."""
        return stream(self._setting.purpose, self._setting.seed) + first

    def _regret_meter(self, episodes: Array) -> RegretMeter | None:
        """Return a regret accumulator for these episodes, or None if no regret is computed."""
        if self._referee is None:
            return None
        numbers = self._referee.numbers_of(self._setting.scenario)
        if numbers is None:
            return None
        return RegretMeter(self._referee, numbers, episodes, self._setting.slots)


def _are_masked_out(actions: Array, masks: Array) -> Array:
    """Tell for each action whether its row of the action `masks` forbids it."""
    return ~masks[np.arange(len(actions)), actions]
