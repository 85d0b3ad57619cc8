"""Playing an agent and measuring what it delivers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from agents.base import Array
from agents.scoring.measures import MEASURES, Tally
from agents.scoring.objective import Effect, Wrapper
from agents.scoring.placements import OnPlacements, joint_feed, placements_for
from agents.scoring.predictor import predictor, reads_wrapped, require_fit
from agents.scoring.statistics import group_means, mean_interval
from agents.scoring.wrappers import warm_up
from agents.support.seeds import Purpose, stream
from marc_env import MarcVectorEnv, Scenario
from marc_env.envs.feed import Feed
from marc_env.errors import whole
from marc_env.rules import user_shares

MAX_EPISODES = 100_000
MAX_SLOTS = 10_000_000


@dataclass(frozen=True)
class Evaluation:
    """What an agent did over some episodes. Rates are in bits per slot.

    Attributes:
        episode_throughput: each episode's delivered bits per slot.
        slots: the length of an episode.
        backlog: the mean of all that the relays hold after a slot.
        delay: a mean wait in slots, or None if there are no bits to take it over. With a deadline
            it is that of all delivered bits, from their ages; one delivered in the slot that it
            was born in waited 0. Without, it is that of the relayed bits, by Little's law.
        mode_shares: the shares of slots that went to A1, A2 and A3.
        ineligible: the share of slots wasted on an A2 that was not eligible.
        dropped: with a deadline, the share that expired of the bits that expired or arrived at the
            base station.
        delay_p95: with a deadline, the wait that 95% of the delivered bits stayed within.
        user_throughput: each user's bits per slot: with traffic those delivered, and otherwise
            those sent.
        fairness: Jain's index of those: 1 if they are equal, and at least 1/M.
        margins: half the 95% interval over episodes of each measure that has one.
        others: those of `MEASURES` that have no field. They are attributes too.
        group: how many episodes in a row share a placement. Intervals are over such groups.
        episode_reward: each episode's reward per slot, if a wrapper made it another than the bits.
    """

    episode_throughput: list[float]
    slots: int
    backlog: float
    delay: float | None
    mode_shares: list[float]
    ineligible: float
    dropped: float | None = None
    delay_p95: int | None = None
    user_throughput: list[float] | None = None
    fairness: float | None = None
    margins: dict[str, float | None] | None = field(default=None, compare=False)
    others: dict[str, Any] = field(default_factory=dict)
    group: int = 1
    episode_reward: list[float] | None = None

    @classmethod
    def of(
        cls,
        episode_throughput: list[float],
        slots: int,
        measures: dict[str, Any],
        margins: Any,
        **more: Any,
    ) -> "Evaluation":
        """From the values of the measures, by name."""
        own = {name: x for name, x in measures.items() if name in cls.__dataclass_fields__}
        others = {name: x for name, x in measures.items() if name not in own}
        return cls(episode_throughput, slots, **own, margins=margins, others=others, **more)

    def __getattr__(self, name: str) -> Any:
        if name not in MEASURES:
            raise AttributeError(f"an Evaluation has no {name!r}")
        return self.others.get(name)

    @property
    def throughput(self) -> float:
        """The mean of the delivered bits."""
        return float(np.mean(self.episode_throughput))

    @property
    def rewards(self) -> list[float]:
        """Each episode's reward per slot: a wrapper's, or else its throughput."""
        return self.episode_reward or self.episode_throughput

    @property
    def reward(self) -> float:
        """Their mean."""
        return float(np.mean(self.rewards))

    @property
    def reward_interval(self) -> tuple[float, float] | None:
        """As `interval`, for `reward`."""
        return mean_interval(group_means(self.rewards, self.group))

    @property
    def interval(self) -> tuple[float, float] | None:
        """A 95% interval for `throughput`; None for a single episode or placement."""
        return mean_interval(group_means(self.episode_throughput, self.group))

    def __repr__(self) -> str:
        measures = {name: getattr(self, name) for name, m in MEASURES.items() if m.title}
        if self.episode_reward:
            measures = {"reward": self.reward} | measures
        shown = (f"{name}={x:.3g}, " for name, x in measures.items() if isinstance(x, int | float))
        return (
            f"Evaluation(throughput={self.throughput:.4f}, {''.join(shown)}"
            f"episodes={len(self.episode_throughput)}, slots={self.slots})"
        )


def play(
    agent: Any,
    scenario: Scenario,
    episodes: int,
    slots: int | None,
    seed: int,
    deterministic: bool = True,
    purpose: Purpose = "evaluation",
    wrapper: Wrapper | None = None,
) -> Evaluation:
    """`agents.evaluate`, for an agent that exists and a `Scenario`."""
    episodes = whole("episodes", episodes, 1, MAX_EPISODES)
    slots = episode_length(scenario, slots)
    per_user = user_shares.are_known(scenario) and bool(wrapper or not scenario.traffic)
    made: dict[str, Any] = {"max_episode_steps": slots, "per_user": per_user}
    if scenario.placements is None:
        native, group = MarcVectorEnv(episodes, scenario, **made), 1
    else:
        placements = placements_for(scenario, episodes, seed, purpose)
        native, group = OnPlacements(scenario, placements, purpose, **made), placements[0].episodes
    env: Any = native if wrapper is None else wrapper.around(native)
    effect = shown_to(agent, scenario, slots, wrapper)
    if effect is not None:
        warm_up(env.parts, agent)
    predict, plain = predictor(agent, deterministic, effect), wrapper and not effect

    tally, earned = Tally(scenario, group), np.zeros(env.num_envs)
    obs, _ = env.reset(seed=stream(purpose, seed))
    state, start, running = None, np.ones(env.num_envs, np.bool_), np.zeros(env.num_envs, np.bool_)
    for _ in range(slots):
        actions, state = predict(env.plain if plain else obs, state, start, native.action_masks)
        obs, reward, _, _, info = env.step(actions)
        tally.add(info)
        earned += reward
        start = running
    own = (earned / slots).tolist() if wrapper and env.changed_reward else None
    throughputs, measures = tally.throughputs().tolist(), tally.measures()
    return Evaluation.of(throughputs, slots, *measures, group=group, episode_reward=own)


def shown_to(agent: Any, scenario: Scenario, slots: int, wrapper: Wrapper | None) -> Effect | None:
    """The wrapper's effect if the agent gets its observations, and None if it gets the plain ones.

    An agent that cannot read them is refused.
    """
    effect = None if wrapper is None else wrapper.effect(scenario, slots)
    if effect and not reads_wrapped(agent, scenario, effect):
        effect = None
    require_fit(agent, scenario, effect)
    return effect


def episode_length(scenario: Scenario, slots: int | None) -> int:
    """The checked length of the episodes that `play` plays."""
    return scenario.episode_slots(slots if slots is None else whole("slots", slots, 1, MAX_SLOTS))


def evaluation_channels(
    scenario: Scenario, episodes: int, slots: int, seed: int, first: int | None = None
) -> Array:
    """The true SNRs (episodes, slots, links) that `play` plays, or its `first` episodes."""
    return evaluation_inputs(scenario, episodes, slots, seed, first)[0]


def evaluation_inputs(
    scenario: Scenario, episodes: int, slots: int, seed: int, first: int | None = None
) -> tuple[Array, Array]:
    """Those SNRs, and the bits that arrive (episodes, slots, users with a queue)."""
    blocks = [
        (block.snr[:, :first].copy(), block.arrivals[:, :first].copy())
        for block in evaluation_blocks(scenario, episodes, slots, seed)
    ]
    snr, arrivals = (np.concatenate(part).swapaxes(0, 1) for part in zip(*blocks, strict=True))
    return snr, arrivals


class Block(NamedTuple):
    """Some slots of all episodes, as `Feed` has them."""

    snr: Array
    seen: Array
    arrivals: Array


def evaluation_blocks(scenario: Scenario, episodes: int, slots: int, seed: int) -> Iterator[Block]:
    """What `play` meets, a few slots at a time."""
    if scenario.placements is None:
        feed = Feed(scenario, np.random.default_rng(stream("evaluation", seed)), episodes)
    else:
        feed = joint_feed(scenario, placements_for(scenario, episodes, seed), "evaluation")
    for left in range(slots, 0, -feed.slots):
        yield Block(feed.snr[:left], feed.seen[:left], feed.arrivals[:left])
        feed.refill()
