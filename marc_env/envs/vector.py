"""The native vector environment: compiled loops play a slot in every instance."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from marc_env import legacy
from marc_env.cell.actions import unpack
from marc_env.cell.links import route
from marc_env.envs.base import ScenarioEnv, bad_action, reset_info
from marc_env.envs.deadline_step import QueueState, Rule, values_held
from marc_env.envs.feed import Feed
from marc_env.envs.observation import encode
from marc_env.envs.state import State, stored_array
from marc_env.errors import InputError, whole
from marc_env.rules.action_rates import eligibility
from marc_env.rules.slot import receive, settle, signed
from marc_env.scenario import EPISODE_SLOTS, Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel

MAX_VALUES = 50_000_000
# A pickle leaves these attributes out. It has their state under other names, or none is needed.
_INTERNAL = (
    *("_rule", "_present", "_last_slot"),
    *("_feed", "_row", "_slot", "_lag", "_queues", "_backlog"),
)


def most_envs(scenario: Scenario) -> int:
    """How many instances of a scenario a vector environment can hold."""
    return MAX_VALUES // _size(scenario)


def _size(scenario: Scenario) -> int:
    return values_held(scenario) if scenario.deadline else scenario.links


def _require_next_step(mode: Any) -> None:
    """Gymnasium's modes go by their member, its value ("NextStep") or its name."""
    name = str(getattr(mode, "value", mode)).replace("_", "").lower()
    if name != "nextstep":
        raise InputError(
            f"autoreset_mode={mode!r}: the native vector environment has only NEXT_STEP; use "
            "vectorization_mode='sync' with vector_kwargs={'autoreset_mode': ...}"
        )


class MarcVectorEnv(ScenarioEnv, VectorEnv):
    """`num_envs` instances of `MarcEnv`, stepped together.

    All episodes start and end together. The step after a truncation resets them: it ignores its
    actions and pays 0 (`AutoresetMode.NEXT_STEP`). `max_episode_steps` of None or −1 sets no
    time limit. The instances are independent, unless `copies` is above 1: then each so many in a
    row meet the same channels and arrivals, so that their actions can be compared.

    With placements, each instance has its own, and copies share one. `reset` takes the option
    `gains_db`: one row for all, or one for each group of copies.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    copies = 1
    _backlog: Array  # (envs, relays), without a deadline
    _slot: int  # of the oldest episode
    _lag: Array  # (envs,): how many slots after that one each episode started

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | None = None,
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: str | None = None,
        *,
        copies: int = 1,
        per_user: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keywords: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError(
                f"render_mode={render_mode!r}: the native vector environment does not render; "
                "use gym.make, or vectorization_mode='sync'"
            )
        _require_next_step(autoreset_mode)
        self.single_observation_space, self.single_action_space = self._adopt(scenario, keywords)
        scenario = self.scenario
        why = f" (each holds {_size(scenario):,} values, and the limit for all is {MAX_VALUES:,})"
        self.num_envs = whole("num_envs", num_envs, 1, most_envs(scenario), why)
        self.copies = whole("copies", copies, 1)
        if self.num_envs % self.copies:
            raise InputError(f"num_envs={num_envs} must be a multiple of copies={copies}")
        self._prepare(per_user)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._last_slot = scenario.window or math.inf
        if max_episode_steps is not None and max_episode_steps != -1:
            limit = whole("max_episode_steps", max_episode_steps, 1, why=", or -1 for no limit")
            self._last_slot = scenario.episode_slots(limit)

    def _prepare(self, per_user: bool) -> None:
        """Work out all that follows from the scenario and the number of instances."""
        scenario = self.scenario
        self._count_users(per_user, self.num_envs)
        self._rule = tuple(Rule.of(scenario))
        self._queues = QueueState(scenario, self.num_envs) if scenario.deadline else None
        self._feed: Feed | None = None
        # Gymnasium marks which environments have each info key: here, always all of them.
        everywhere = np.broadcast_to(True, self.num_envs)
        self._present = {f"_{key}": everywhere for key in reset_info(scenario, per_user)}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if options and "reset_mask" in options:
            raise InputError("reset_mask is not supported: all episodes reset together")
        gains_db = self._placements_in(options, self.num_envs // self.copies)
        if seed is not None:
            seed = whole("seed", seed, 0, why=" (one seed serves all the environments)")
        super().reset(seed=seed)
        self._feed = self._new_feed(gains_db)
        self._row = self._slot = 0
        self._lag = np.zeros(self.num_envs, int)
        self._backlog = np.zeros((self.num_envs, self.scenario.relays))
        if self._queues is not None:
            self._queues.empty(self._feed.arrivals[0])
        info = {
            key: np.full((self.num_envs, *np.shape(value)), value)
            for key, value in reset_info(self.scenario, self.per_user).items()
        }
        return self._observe(self._feed), info | self._present

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        feed, count = self._running(), self.num_envs
        terminated, truncated = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
        if self._slot >= self._last_slot:
            if self._lag.any():
                raise gym.error.ResetNeeded("after restart(), restart each episode that ends")
            obs, info = self.reset()
            return obs, np.zeros(count), terminated, truncated, info

        chosen = np.asarray(actions)
        if chosen.shape != (count,):
            raise InputError(f"actions have the shape {chosen.shape}: give one each, ({count},)")
        if chosen.dtype.kind not in "iu":
            raise bad_action(chosen.tolist()[0], len(self.actions))
        snr = feed.snr[self._row]
        if self._queues is None:
            reward, info = self._play(chosen, snr)
            self._advance(feed)
        else:
            self._require_valid(chosen)
            self._advance(feed)
            if self._shares is not None and self.scenario.traffic:
                self._shares.before(self._queues.queues)
            chosen = np.ascontiguousarray(chosen, np.int64)
            info = self._queues.play_all(chosen, snr, feed.arrivals[self._row])
            reward = info["direct"] + info["forwarded"]
        if self._shares is not None:
            slot = np.ascontiguousarray(chosen, np.int64), snr, info["stored"], info["eligible"]
            info["sent_by_user"] = self._shares.sent(*slot)
        if self._slot >= self._last_slot:
            truncated = self._lag == 0
        info.update(self._present)
        return self._observe(feed), reward, terminated, truncated, info

    def _require_valid(self, chosen: Array) -> None:
        if chosen.astype(np.uint64).max() >= len(self.actions):  # a negative one becomes huge
            outside = (chosen < 0) | (chosen >= len(self.actions))
            raise bad_action(chosen[outside][0].item(), len(self.actions))

    def _advance(self, feed: Feed) -> None:
        self._slot += 1
        self._row += 1
        if self._row == feed.slots:
            feed.refill()
            self._row = 0

    def _play(self, chosen: Array, snr: Array) -> tuple[Array, dict[str, Any]]:
        """The rewards and the info of a slot without deadlines."""
        count, table = self.num_envs, self.actions.table
        bits, mode, eligible = np.empty((5, count)), np.empty(count, int), np.empty(count, np.bool_)
        rates, actions = bits[:2], np.ascontiguousarray(chosen, np.int64)
        if not _receive_all(actions, table, snr, self._rule, rates, mode, eligible):
            self._require_valid(chosen)
        np.log2(rates, out=rates)
        _settle_all(actions, table, self._scenario.buffer_limit, self._backlog, bits)
        return bits[1], {
            "backlog": bits[2],
            "direct": bits[0],
            "stored": bits[3],
            "forwarded": bits[4],
            "mode": mode,
            "eligible": eligible,
        }

    @property
    def max_episode_steps(self) -> float:
        """The length of an episode, which cannot be set."""
        return self._last_slot

    def action_masks(self) -> NDArray[np.bool_]:
        """False for each A2 that is not eligible on the observed channel; (envs, actions)."""
        return eligibility(self.scenario, self._running().seen[self._row].T).T

    def restart(self, which: NDArray[np.bool_]) -> Array:
        """Start new episodes in some environments, as `reset` would. Returns all observations.

        Each gets a new channel and placement, which copies that restart together share, and the
        whole time limit. Episodes then end at different times, and the caller restarts those that
        do. Where slots are independent, a channel that runs on is as good as new: it does, and so
        does the time limit.
        """
        feed, chosen = self._running(), np.zeros(self.num_envs, np.bool_)
        chosen[which] = True
        if chosen.any() and not self.scenario.independent:
            feed.restart(chosen, self._row)
            self._lag[chosen] = self._slot
            oldest = int(self._lag.min())
            self._lag -= oldest
            self._slot -= oldest
        return self.empty_buffers(chosen)

    def empty_buffers(self, which: NDArray[np.bool_]) -> Array:
        """Empty some instances' queues while their channels run on. Returns all observations."""
        feed = self._running()
        self._backlog[which] = 0.0
        if self._queues is not None:
            self._queues.empty(feed.arrivals[self._row], which)
        return self._observe(feed)

    def __getstate__(self) -> State:
        """Return the state for a pickle or a copy, without working space or derived tables."""
        episode = None
        if self._feed is not None:
            episode = {
                "feed": self._feed.state(),
                "row": self._row,
                "slot": self._slot,
                "lag": self._lag,
                "backlog": self._backlog,
                "queues": None if self._queues is None else self._queues.state(),
            }
        return {
            "scenario": self.scenario,
            "per_user": self.per_user,
            "max_episode_steps": self._last_slot,
            "episode": episode,
            "attributes": self._attributes_except(_INTERNAL),
        }

    def __setstate__(self, stored: State) -> None:
        state = legacy.vector_environment(stored)
        vars(self).update(state["attributes"])
        self._adopt(state["scenario"], {})
        self._prepare(state["per_user"])
        self._last_slot = state["max_episode_steps"]
        episode = state["episode"]
        if episode is None:
            return
        self._feed = Feed.restored(episode["feed"], self.scenario, self.num_envs, self.copies)
        self._row = whole("the stored row", episode["row"], 0, self._feed.slots - 1)
        self._slot = episode["slot"]
        self._lag = stored_array(episode, "lag", (self.num_envs,), kinds="i")
        self._backlog = stored_array(episode, "backlog", (self.num_envs, self.scenario.relays))
        if self._queues is not None:
            self._queues.restore(episode["queues"])

    def _episode_gains(self) -> Array:
        if self._feed is None:
            return np.full((self.num_envs, self.scenario.links), np.nan)
        return self._feed.gains_db.copy()

    def _new_feed(self, gains_db: Array | None) -> Feed:
        return Feed(self.scenario, self.np_random, self.num_envs, self.copies, gains_db)

    def _running(self) -> Feed:
        if self._feed is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._feed

    def _observe(self, feed: Feed) -> Array:
        links = feed.encoded[self._row]
        held = self._backlog
        if self._queues is not None:  # NumPy's logarithm is several times faster on float32
            held = self._queues.queues.reshape(self.num_envs, -1).astype(np.float32)
        if feed.blank is None:
            obs = np.empty((self.num_envs, links.shape[1] + held.shape[1]), dtype=np.float32)
        else:
            obs = feed.blank.copy()
        _join(links, encode(held), obs)
        return obs


@kernel
def _receive_all(
    actions: Array, table: Array, snr: Array, rule: Any, rates: Array, modes: Array, eligible: Array
) -> bool:
    """Fill `rates` with 1 + each SINR, or return False at an action that is not in the table."""
    cell = Rule(*rule)
    for n in range(len(actions)):
        if not 0 <= actions[n] < len(table):
            return False
        mode, relay, senders = unpack(table[actions[n]])
        path = route(cell.users, cell.relays, relay)
        b, flow, eligible[n] = receive(mode, senders, snr[n], path, cell.every_user)
        rates[0, n], rates[1, n], modes[n] = 1.0 + b, 1.0 + flow, mode
    return True


@kernel
def _settle_all(actions: Array, table: Array, size: float, backlog: Array, bits: Array) -> None:
    """Turn the rows direct and flow into direct, reward, backlog, stored and forwarded."""
    for n in range(len(actions)):
        mode, relay, _ = unpack(table[actions[n]])
        after, stored, forwarded = settle(backlog[n, relay], signed(mode, bits[1, n]), size)
        backlog[n, relay] = bits[2, n] = after
        bits[1, n], bits[3, n], bits[4, n] = bits[0, n] + forwarded, stored, forwarded
    if backlog.shape[1] > 1:
        for n in range(len(actions)):
            bits[2, n] = backlog[n].sum()


@kernel
def _join(links: Array, held: Array, obs: Array) -> None:
    """Write both to the start of each row. NumPy is slow at copying many short rows."""
    first = links.shape[1]
    if held.shape[1] == 1:  # rows this short are copied faster column by column
        for link in range(first):
            for n in range(len(obs)):
                obs[n, link] = links[n, link]
        for n in range(len(obs)):
            obs[n, first] = held[n, 0]
        return
    for n in range(len(obs)):
        for link in range(first):
            obs[n, link] = links[n, link]
        rest = obs[n, first:]  # an index that counts from 0 lets the loop vectorise
        for entry in range(held.shape[1]):
            rest[entry] = held[n, entry]
