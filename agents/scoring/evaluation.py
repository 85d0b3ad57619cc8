"""Playing an agent and measuring what it delivers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.base import Array
from agents.scoring.predictor import predictor, require_fit
from agents.scoring.statistics import mean_interval
from agents.seeds import Purpose, stream
from marc_env import MarcVectorEnv, Scenario
from marc_env.errors import whole
from marc_env.feed import Feed

MAX_EPISODES = 100_000
MAX_SLOTS = 10_000_000


@dataclass(frozen=True)
class Evaluation:
    """What an agent did over some episodes. Rates are in bits per slot.

    Attributes:
        episode_throughput: each episode's mean reward.
        slots: the length of an episode.
        backlog: the mean backlog after a slot.
        delay: the relayed bits' mean wait in slots, by Little's law: `backlog` over the bits
            forwarded per slot. None if nothing was forwarded.
        mode_shares: the shares of slots that went to A1, A2 and A3.
        ineligible: the share of slots wasted on an A2 that was not eligible.
    """

    episode_throughput: list[float]
    slots: int
    backlog: float
    delay: float | None
    mode_shares: list[float]
    ineligible: float

    @property
    def throughput(self) -> float:
        """The mean reward."""
        return float(np.mean(self.episode_throughput))

    @property
    def interval(self) -> tuple[float, float] | None:
        """A 95% interval for `throughput`; None for a single episode."""
        return mean_interval(self.episode_throughput)

    def __repr__(self) -> str:
        return (
            f"Evaluation(throughput={self.throughput:.4f}, backlog={self.backlog:.2f}, "
            f"delay={self.delay and round(self.delay, 2)}, "
            f"episodes={len(self.episode_throughput)}, slots={self.slots})"
        )


def evaluate(
    agent: Any,
    scenario: Scenario,
    episodes: int = 100,
    slots: int | None = None,
    seed: int = 0,
    *,
    deterministic: bool = True,
    purpose: Purpose = "evaluation",
) -> Evaluation:
    """Play `episodes` episodes side by side, each from an empty buffer.

    Calls with the same scenario, `episodes` and `seed` face the same channels, and no training
    run does.

    Args:
        agent: anything whose `predict` takes a batch of observations. It is given `state`,
            `episode_start`, `deterministic` and `action_masks` if it names them.
        scenario: the cell.
        episodes: how many.
        slots: the length of each; by default 1,000, or a trace's window, which also caps it.
        seed: picks the channels.
        deterministic: passed on to `predict`.
        purpose: "validation" gives other channels for the same seed, for use while tuning.
    """
    episodes = whole("episodes", episodes, 1, MAX_EPISODES)
    env = MarcVectorEnv(episodes, scenario, max_episode_steps=None)
    slots = episode_length(env.scenario, slots)
    require_fit(agent, env.scenario)
    act = _actor(agent, env, deterministic)
    obs, _ = env.reset(seed=stream(purpose, seed))
    delivered, backlog, forwarded = np.zeros((3, episodes))
    modes, eligible = np.zeros(4, np.int64), 0
    for _ in range(slots):
        obs, reward, _, _, info = env.step(act(obs))
        delivered += reward
        backlog += info["backlog"]
        forwarded += info["forwarded"]
        modes += np.bincount(info["mode"], minlength=4)
        eligible += int(np.count_nonzero(info["eligible"]))
    total = episodes * slots
    return Evaluation(
        episode_throughput=(delivered / slots).tolist(),
        slots=slots,
        backlog=float(backlog.sum() / total),
        delay=float(backlog.sum() / forwarded.sum()) if forwarded.any() else None,
        mode_shares=(modes[1:] / total).tolist(),
        ineligible=1 - eligible / total,
    )


def episode_length(scenario: Scenario, slots: int | None) -> int:
    """The checked length of the episodes that `evaluate` plays."""
    return scenario.episode_slots(slots if slots is None else whole("slots", slots, 1, MAX_SLOTS))


def evaluation_channels(
    scenario: Scenario, episodes: int, slots: int, seed: int, first: int | None = None
) -> Array:
    """The true SNRs (episodes, slots, links) that `evaluate` plays, or its `first` episodes."""
    return evaluation_inputs(scenario, episodes, slots, seed, first)[0]


def evaluation_inputs(
    scenario: Scenario, episodes: int, slots: int, seed: int, first: int | None = None
) -> tuple[Array, Array]:
    """Those SNRs, and the bits that arrive (episodes, slots, users with a queue)."""
    feed = Feed(scenario, np.random.default_rng(stream("evaluation", seed)), episodes)
    snr, arrivals = [], []
    for block in range(math.ceil(slots / feed.slots)):
        if block:
            feed.refill()
        snr.append(feed.snr[:, :first].copy())
        arrivals.append(feed.arrivals[:, :first].copy())
    snr_rows, arrival_rows = (np.concatenate(x)[:slots].swapaxes(0, 1) for x in (snr, arrivals))
    return snr_rows, arrival_rows


def _actor(agent: Any, env: MarcVectorEnv, deterministic: bool) -> Callable[[Array], Array]:
    """The agent as a function of the observations, with its state and masks taken care of."""
    predict = predictor(agent, deterministic)
    state, start = None, np.ones(env.num_envs, np.bool_)
    running = np.zeros(env.num_envs, np.bool_)

    def act(obs: Array) -> Array:
        nonlocal state, start
        actions, state = predict(obs, state, start, env.action_masks)
        start = running
        return actions

    return act
