"""The native vector environment: compiled loops step all sub-envs together."""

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
from marc_env.rules.objective import bits_delivered, priced_reward
from marc_env.rules.slot import receive, settle, signed
from marc_env.scenario import EPISODE_SLOTS, Scenario
from marc_env.support import Array
from marc_env.support.jit import kernel, shared

MAX_VALUES = 50_000_000
# The rows of the one array in which the kernels return a slot without deadlines.
_DIRECT = 0
_FLOW = 1
_REWARD = 1  # it overwrites the flow
_BACKLOG = 2
_STORED = 3
_FORWARDED = 4
_WAITING = 5  # only with prices
# Not pickled: their state is stored under other names, or is not needed.
_INTERNAL = (
    *("_rule", "_prices", "_present", "_last_slot"),
    *("_feed", "_row", "_slot", "_lag", "_queues", "_backlog"),
)


def most_envs(scenario: Scenario) -> int:
    """Return the largest `num_envs` that a vector environment allows for this scenario."""
    return MAX_VALUES // _values_per_instance(scenario)


def _values_per_instance(scenario: Scenario) -> int:
    """Return the number of values that one sub-env holds, for the memory limit."""
    return values_held(scenario) if scenario.deadline else scenario.links


def _require_next_step(mode: Any) -> None:
    """Raise `InputError` unless the autoreset mode is NEXT_STEP, as a member, value or name."""
    name = str(getattr(mode, "value", mode)).replace("_", "").lower()
    if name != "nextstep":
        raise InputError(
            f"autoreset_mode={mode!r}: the native vector environment has only NEXT_STEP; use "
            "vectorization_mode='sync' with vector_kwargs={'autoreset_mode': ...}"
        )


class MarcVectorEnv(ScenarioEnv, VectorEnv):
    """A Gymnasium vector environment that steps `num_envs` instances of `MarcEnv` together.

    All episodes start and end together, unless some are restarted. The step after a truncation
    resets an instance: it ignores its action and pays 0 (`AutoresetMode.NEXT_STEP`). If mean gains
    vary by episode, each instance has its own, except that `copies` share theirs.

    Args:
        num_envs: The number of instances (sub-environments).
        scenario: The scenario to simulate. Without one, it is made from `keywords`.
        max_episode_steps: The time limit in slots. None or −1 sets no limit.
        render_mode: Must be None, since this environment does not render.
        copies: How many consecutive instances share their channels and arrivals (common random
            numbers), so that their actions can be compared. With 1, all are independent.
        per_user: Whether the info has `sent_by_user`, the bits that each user sent in the slot.
        autoreset_mode: Must be `AutoresetMode.NEXT_STEP`.
        **keywords: The keywords of a `Scenario`, in place of `scenario`.

    Examples:
        >>> from marc_env import MarcVectorEnv, make_scenario
        >>> envs = MarcVectorEnv(4, make_scenario("Paper-v0"), copies=2)
        >>> obs, info = envs.reset(seed=0)
        >>> obs.shape
        (4, 8)
        >>> (obs == obs[0]).all(axis=1).tolist()  # the first two are copies
        [True, True, False, False]
        >>> obs, rewards, terminated, truncated, info = envs.step([0, 3, 0, 7])
        >>> info["mode"].tolist()
        [1, 2, 1, 3]
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    copies = 1
    _backlog: Array  # (envs, relays), without a deadline
    _slot: int  # how many slots the oldest episode has played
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
        values = _values_per_instance(scenario)
        why = f" (each holds {values:,} values, and the limit for all is {MAX_VALUES:,})"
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
        """Set the attributes that follow from the scenario, when constructing or unpickling."""
        scenario = self.scenario
        self._set_per_user(per_user, self.num_envs)
        self._rule = tuple(Rule.of(scenario))
        self._prices = tuple(scenario.objective) if scenario.objective.priced else None
        self._queues = QueueState(scenario, self.num_envs) if scenario.deadline else None
        self._feed: Feed | None = None
        # Gymnasium marks which environments have each info key: here, always all of them.
        everywhere = np.broadcast_to(True, self.num_envs)
        self._present = {f"_{key}": everywhere for key in reset_info(scenario, per_user)}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start a new episode in every sub-env.

        Args:
            seed: One seed for all instances. With None, the environment's generator runs on.
            options: If mean gains vary by episode, `gains_db` gives the links' mean gains in dB, as
                one row for all instances or one for each group of copies. Gymnasium's `reset_mask`
                resets only some instances, as `restart` does.

        Returns:
            The first observations, (num_envs, width).
            An info with the keys of a step's info, and nothing sent.
        """
        if options and "reset_mask" in options:
            if seed is not None or len(options) > 1:
                raise InputError("reset_mask takes no seed and no other option: they act on all")
            return self.restart(options["reset_mask"]), self._reset_info()
        gains_db = self._requested_gains(options, self.num_envs // self.copies)
        if seed is not None:
            seed = whole("seed", seed, 0, why=" (one seed serves all the environments)")
        super().reset(seed=seed)
        self._feed = self._new_feed(gains_db)
        self._row = self._slot = 0
        self._lag = np.zeros(self.num_envs, int)
        self._backlog = np.zeros((self.num_envs, self.scenario.relays))
        if self._queues is not None:
            self._queues.empty(self._feed.arrivals[0])
        return self._observe(self._feed), self._reset_info()

    def _reset_info(self) -> dict[str, Any]:
        """Return the info of a reset, batched over all sub-envs."""
        info = {
            key: np.full((self.num_envs, *np.shape(value)), value)
            for key, value in reset_info(self.scenario, self.per_user).items()
        }
        return info | self._present

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Step every sub-env by one slot, but reset those that the last step truncated.

        Args:
            actions: An action number for each instance, (num_envs,).

        Returns:
            The next observations, (num_envs, width).
            The rewards: the bits per symbol delivered to the base station, less delay and energy
                costs.
            Which episodes have terminated, which is none.
            Which episodes are truncated.
            The info, with the keys of `MarcEnv.step` and the instances on each array's first axis.
        """
        feed = self._require_feed()
        count = self.num_envs
        terminated = np.zeros(count, np.bool_)
        truncated = np.zeros(count, np.bool_)
        if self._slot >= self._last_slot:
            if self._lag.any():
                return self._step_and_restart(actions, self._lag == 0)
            obs, info = self.reset()
            return obs, np.zeros(count), terminated, truncated, info

        chosen = np.asarray(actions)
        if chosen.shape != (count,):
            raise InputError(f"actions have the shape {chosen.shape}: give one each, ({count},)")
        if chosen.dtype.kind not in "iu":
            raise bad_action(chosen.tolist()[0], len(self.actions))
        snr = feed.snr[self._row]
        if self._queues is None:
            reward, info = self._play_without_deadline(chosen, snr)
            self._advance(feed)
        else:
            self._require_valid(chosen)
            self._advance(feed)
            if self._shares is not None and self.scenario.traffic:
                self._shares.before(self._queues.queues)
            chosen = np.ascontiguousarray(chosen, np.int64)
            info = self._queues.play_all(chosen, snr, feed.arrivals[self._row])
            reward = bits_delivered(info)
            if self._prices is not None:
                info["radios"] = radios = self.actions.radios.take(chosen)
                _charge_all(self._prices, reward, info["waiting"], radios)
        if self._shares is not None:
            chosen = np.ascontiguousarray(chosen, np.int64)
            info["sent_by_user"] = self._shares.sent(chosen, snr, info["stored"], info["eligible"])
        if self._slot >= self._last_slot:
            truncated = self._lag == 0
        info.update(self._present)
        return self._observe(feed), reward, terminated, truncated, info

    def _step_and_restart(
        self, actions: ArrayLike, ended: NDArray[np.bool_]
    ) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Step the sub-envs whose episodes continue, and reset those that `ended`."""
        # The kernels play all instances, so these play a slot of an episode that is thrown away.
        self.restart(ended)
        _, reward, terminated, truncated, info = self.step(actions)
        first_info = self._reset_info()
        for key in first_info.keys() - self._present.keys():
            first_info[key][~ended] = info[key][~ended]
        reward = np.where(ended, 0.0, reward)
        return self.restart(ended), reward, terminated, truncated & ~ended, first_info

    def _require_valid(self, chosen: Array) -> None:
        """Raise `InputError` for the first of the chosen actions outside the action space."""
        if chosen.astype(np.uint64).max() >= len(self.actions):  # a negative one becomes huge
            outside = (chosen < 0) | (chosen >= len(self.actions))
            raise bad_action(chosen[outside][0].item(), len(self.actions))

    def _advance(self, feed: Feed) -> None:
        """Advance the slot counter, and draw more SNRs and arrivals when the block runs out."""
        self._slot += 1
        self._row += 1
        if self._row == feed.slots:
            feed.refill()
            self._row = 0

    def _play_without_deadline(self, chosen: Array, snr: Array) -> tuple[Array, dict[str, Any]]:
        """Step all sub-envs' relay backlogs by one slot, and return rewards and info."""
        count = self.num_envs
        table = self.actions.table
        bits = np.empty((5 if self._prices is None else 6, count))
        mode = np.empty(count, int)
        eligible = np.empty(count, np.bool_)
        rates = bits[:2]  # the rows _DIRECT and _FLOW
        actions = np.ascontiguousarray(chosen, np.int64)
        if not _receive_all(actions, table, snr, self._rule, rates, mode, eligible):
            self._require_valid(chosen)
        np.log2(rates, out=rates)
        info = {
            "backlog": bits[_BACKLOG],
            "direct": bits[_DIRECT],
            "stored": bits[_STORED],
            "forwarded": bits[_FORWARDED],
            "mode": mode,
            "eligible": eligible,
        }
        size = self._scenario.buffer_limit
        if self._prices is None:
            _settle_all(actions, table, size, self._backlog, bits)
        else:
            info["waiting"] = bits[_WAITING]
            info["radios"] = radios = self.actions.radios.take(actions)
            _settle_and_charge(actions, table, size, self._backlog, bits, self._prices, radios)
        return bits[_REWARD], info

    @property
    def max_episode_steps(self) -> float:
        """The length of an episode in slots, or inf without a limit. It cannot be set."""
        return self._last_slot

    def action_masks(self) -> NDArray[np.bool_]:
        """Return each sub-env's mask of eligible actions, on the observed channel.

        Returns:
            Flags (num_envs, actions). One is False only for storing in a relay that the users reach
                no better than the base station.
        """
        return eligibility(self.scenario, self._require_feed().seen[self._row].T).T

    def restart(self, which: NDArray[np.bool_]) -> Array:
        """Reset the selected sub-envs to new episodes, while the others continue.

        Each gets the whole time limit, a new channel and any new random mean gains. Sub-envs with
        common random numbers share these if they restart together. Episodes then end at different
        times. An i.i.d. channel is not redrawn, since it has no memory.

        Args:
            which: True for each instance to restart, (num_envs,).

        Returns:
            The observations of all instances, (num_envs, width).
        """
        feed = self._require_feed()
        restarting = np.zeros(self.num_envs, np.bool_)
        try:
            restarting[which] = True
        except IndexError:
            raise InputError(f"give a mask with a flag for each of {self.num_envs} envs") from None
        if restarting.any() and not self.scenario.independent:
            feed.restart(restarting, self._row)
        if self._last_slot < math.inf:
            self._lag[restarting] = self._slot
            least_lag = int(self._lag.min())
            self._lag -= least_lag
            self._slot -= least_lag
        return self.empty_buffers(restarting)

    def empty_buffers(self, which: NDArray[np.bool_]) -> Array:
        """Empty some sub-envs' queues, keeping this slot's arrivals and the channels.

        Args:
            which: True for each instance to empty, (num_envs,).

        Returns:
            The observations of all instances, (num_envs, width).
        """
        feed = self._require_feed()
        self._backlog[which] = 0.0
        if self._queues is not None:
            self._queues.empty(feed.arrivals[self._row], which)
        return self._observe(feed)

    def __getstate__(self) -> State:
        """Return the state for a pickle or a copy, without scratch or derived arrays."""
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
        """Restore a pickle of this or an earlier release, checking its arrays' shapes."""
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
        """Return the episodes' mean link gains in dB, (envs, links), or NaNs before any reset."""
        if self._feed is None:
            return np.full((self.num_envs, self.scenario.links), np.nan)
        return self._feed.gains_db.copy()

    def _new_feed(self, gains_db: Array | None) -> Feed:
        """Return pre-drawn SNRs and packet arrivals for new episodes. Subclasses may override."""
        return Feed(self.scenario, self.np_random, self.num_envs, self.copies, gains_db)

    def _require_feed(self) -> Feed:
        """Return the pre-drawn SNRs and arrivals, or raise `ResetNeeded` before any reset."""
        if self._feed is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._feed

    def _observe(self, feed: Feed) -> Array:
        """Return the current observations of all instances as a new array, (envs, width)."""
        links = feed.encoded[self._row]
        queued = self._backlog
        if self._queues is not None:  # NumPy's logarithm is several times faster on float32
            queued = self._queues.queues.reshape(self.num_envs, -1).astype(np.float32)
        if feed.blank is None:
            obs = np.empty((self.num_envs, links.shape[1] + queued.shape[1]), dtype=np.float32)
        else:
            obs = feed.blank.copy()
        _write_observations(links, encode(queued), obs)
        return obs


@kernel
def _receive_all(
    actions: Array, table: Array, snr: Array, rule: Any, rates: Array, modes: Array, eligible: Array
) -> bool:
    """Fill in the mode, eligibility and SINRs of each sub-env's chosen action.

    `rates` gets 1 + SINR, for the users' direct transmission and for the relay's input or output.
    Returns False as soon as an action number is out of range, and otherwise True.
    """
    cell = Rule(*rule)
    for n in range(len(actions)):
        if not 0 <= actions[n] < len(table):
            return False
        mode, relay, senders = unpack(table[actions[n]])
        path = route(cell.users, cell.relays, relay)
        direct_snr, flow_snr, eligible[n] = receive(mode, senders, snr[n], path, cell.every_user)
        rates[_DIRECT, n] = 1.0 + direct_snr
        rates[_FLOW, n] = 1.0 + flow_snr
        modes[n] = mode
    return True


@shared
def _settle(actions: Array, table: Array, size: float, backlog: Array, bits: Array) -> None:
    """Update each sub-env's relay `backlog`, and write the slot's results to `bits`.

    On entry, the rows of `bits` hold the users' rates to the base station and the rates into or out
    of the relay. On return: the former, the rewards, the total backlogs, and the bits stored and
    forwarded.
    """
    for n in range(len(actions)):
        mode, relay, _ = unpack(table[actions[n]])
        after, stored, forwarded = settle(backlog[n, relay], signed(mode, bits[_FLOW, n]), size)
        backlog[n, relay] = after
        bits[_BACKLOG, n] = after
        bits[_REWARD, n] = bits[_DIRECT, n] + forwarded
        bits[_STORED, n] = stored
        bits[_FORWARDED, n] = forwarded
    if backlog.shape[1] > 1:
        for n in range(len(actions)):
            bits[_BACKLOG, n] = backlog[n].sum()


@kernel
def _settle_all(actions: Array, table: Array, size: float, backlog: Array, bits: Array) -> None:
    """Update each sub-env's relay backlog, and write its reward and moved bits to `bits`."""
    _settle(actions, table, size, backlog, bits)


@kernel
def _settle_and_charge(
    actions: Array,
    table: Array,
    size: float,
    backlog: Array,
    bits: Array,
    prices: Any,
    radios: Array,
) -> None:
    """Update all relay backlogs and subtract delay and energy costs, in one call for speed."""
    _settle(actions, table, size, backlog, bits)
    for n in range(len(actions)):
        bits[_WAITING, n] = bits[_BACKLOG, n]
        bits[_REWARD, n] = priced_reward(prices, bits[_REWARD, n], bits[_WAITING, n], radios[n])


@kernel
def _charge_all(prices: Any, reward: Array, waiting: Array, radios: Array) -> None:
    """Subtract the delay and energy costs from each sub-env's `reward`, in place."""
    for n in range(len(reward)):
        reward[n] = priced_reward(prices, reward[n], waiting[n], radios[n])


@kernel
def _write_observations(links: Array, queued: Array, obs: Array) -> None:
    """Fill each `obs` row with its SNRs `links`, then its `queued` bits, both already log-scaled.

    NumPy is slow at copying many short rows.
    """
    link_count = links.shape[1]
    if queued.shape[1] == 1:  # rows this short are copied faster column by column
        for link in range(link_count):
            for n in range(len(obs)):
                obs[n, link] = links[n, link]
        for n in range(len(obs)):
            obs[n, link_count] = queued[n, 0]
        return
    for n in range(len(obs)):
        for link in range(link_count):
            obs[n, link] = links[n, link]
        rest = obs[n, link_count:]  # an index that counts from 0 lets the loop vectorise
        for bucket in range(queued.shape[1]):
            rest[bucket] = queued[n, bucket]
