"""Playing an agent and measuring what it delivers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from agents.base import Array
from agents.scoring.deliveries import Deliveries
from agents.scoring.predictor import predictor, require_fit
from agents.scoring.statistics import mean_interval, ratio, ratio_margin
from agents.seeds import Purpose, stream
from marc_env import MarcVectorEnv, Scenario
from marc_env.errors import whole
from marc_env.feed import Feed

MAX_EPISODES = 100_000
MAX_SLOTS = 10_000_000
# The fields of an `Evaluation` that are a single number, and None without a deadline or traffic.
QUEUE_MEASURES = ("dropped", "delay_p95", "fairness")


@dataclass(frozen=True)
class Evaluation:
    """What an agent did over some episodes. Rates are in bits per slot.

    Attributes:
        episode_throughput: each episode's mean reward.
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
        user_throughput: with traffic, each user's part of `throughput`.
        fairness: with traffic, Jain's index of those: 1 if they are equal, and at least 1/M.
        margins: half the 95% interval over episodes of "delay" and of "dropped", where known.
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

    @property
    def throughput(self) -> float:
        """The mean reward."""
        return float(np.mean(self.episode_throughput))

    @property
    def interval(self) -> tuple[float, float] | None:
        """A 95% interval for `throughput`; None for a single episode."""
        return mean_interval(self.episode_throughput)

    def __repr__(self) -> str:
        measures = {name: getattr(self, name) for name in ("delay", *QUEUE_MEASURES)}
        shown = (f"{name}={x:.3g}, " for name, x in measures.items() if x is not None)
        return (
            f"Evaluation(throughput={self.throughput:.4f}, backlog={self.backlog:.2f}, "
            f"{''.join(shown)}episodes={len(self.episode_throughput)}, slots={self.slots})"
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
    """Play `episodes` episodes side by side, each from empty queues.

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
    delivered, backlog, forwarded, waited, dropped = np.zeros((5, episodes))
    ages = np.arange(env.scenario.deadline or 0, dtype=np.float64)
    modes, eligible = np.zeros(4, np.int64), 0
    deliveries = Deliveries()
    for _ in range(slots):
        obs, reward, _, _, info = env.step(act(obs))
        delivered += reward
        backlog += info["backlog"]
        forwarded += info["forwarded"]
        modes += np.bincount(info["mode"], minlength=4)
        eligible += int(np.count_nonzero(info["eligible"]))
        deliveries.add(info)
        if env.scenario.deadline:
            waited += info["delivered_by_age"] @ ages
            dropped += info["dropped"]
    total = episodes * slots
    measures = deliveries.measures() or {"delay": ratio(backlog.sum(), forwarded.sum())}
    ratios = {"delay": (backlog, forwarded)}
    if env.scenario.deadline:
        ratios = {"delay": (waited, delivered), "dropped": (dropped, dropped + delivered)}
    return Evaluation(
        margins={name: ratio_margin(*sums) for name, sums in ratios.items()},
        episode_throughput=(delivered / slots).tolist(),
        slots=slots,
        backlog=float(backlog.sum() / total),
        mode_shares=(modes[1:] / total).tolist(),
        ineligible=1 - eligible / total,
        **measures,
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
    """What `evaluate` plays, a few slots at a time."""
    feed = Feed(scenario, np.random.default_rng(stream("evaluation", seed)), episodes)
    for left in range(slots, 0, -feed.slots):
        yield Block(feed.snr[:left], feed.seen[:left], feed.arrivals[:left])
        feed.refill()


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
