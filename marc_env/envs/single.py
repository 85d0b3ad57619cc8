"""`MarcEnv`, the Gymnasium environment that plays one episode at a time."""

import math
import operator
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from marc_env import legacy
from marc_env.cell.layout import encode
from marc_env.envs.base import RESET_INFO, ScenarioEnv, bad_action, reset_info
from marc_env.envs.deadline_step import QueueState
from marc_env.envs.feed import Feed
from marc_env.envs.state import State, stored_array
from marc_env.errors import choice, whole
from marc_env.rules.action_rates import LN2, eligibility
from marc_env.rules.objective import bits_delivered, priced_reward
from marc_env.rules.slot import receive, settle, signed
from marc_env.scenario import Scenario

if TYPE_CHECKING:
    from marc_env.envs.window import Window

__all__ = ["RESET_INFO", "MarcEnv"]

# Not pickled: their state is stored under other names, or is not needed.
_INTERNAL = (
    *("_rule", "_held", "_means", "_last_slot", "_window", "_snr", "_upcoming", "_prices"),
    *("_radios", "_feed", "_row", "_slot", "_queues", "_backlogs", "_delivered", "_played"),
)


class MarcEnv(ScenarioEnv, gym.Env[Any, Any]):
    """A Gymnasium environment that schedules a buffer-aided multiple-access relay channel.

    One step is one slot.

    **Actions** are `Discrete`, and `actions[i]` gives the mode, the users and the relay. Storing in
    a relay (mode A2) is eligible only if the users reach it better than the base station. Otherwise
    it wastes the slot, and `action_masks()` marks those actions.

    **An observation** is float32 log2(1 + x) of each link's SNR, then of the bits that each queue
    holds. If mean gains vary by episode (`placements`), that of each link's mean SNR follows.
    `scenario.layout.read` names the parts.

    **The reward** is the bits per symbol delivered to the base station in the slot, less any
    `delay_price` for each bit left waiting and any `energy_price` for each radio that sends.

    **Episodes** start with empty buffers and never terminate. `gym.make` truncates them after 1,000
    slots, and a measured SNR trace at the end of the rows that it replays.

    Args:
        scenario: The scenario to simulate. Without one, it is made from `keywords`.
        render_mode: "rgb_array", "human" or None.
        per_user: Whether the info has `sent_by_user`, the bits that each user sent in the slot, to
            the base station or to a relay.
        **keywords: The keywords of a `Scenario`, in place of `scenario`.

    Examples:
        One user, on a trace of constant SNRs, stores two bits and the relay forwards them.

        >>> from marc_env import Action, MarcEnv
        >>> env = MarcEnv(trace=[[7, 1, 15]] * 10, k_base=1)  # the links U1R, U1B and RB
        >>> obs, info = env.reset(seed=0)
        >>> obs.round(3).tolist()
        [3.0, 1.0, 4.0, 0.0]
        >>> store = env.actions.index(Action(mode=2, users=(0,)))
        >>> obs, reward, terminated, truncated, info = env.step(store)
        >>> reward, info["backlog"]
        (1.0, 2.0)
        >>> forward = env.actions.index(Action(mode=3, users=()))
        >>> obs, reward, terminated, truncated, info = env.step(forward)
        >>> reward, info["backlog"]
        (2.0, 0.0)
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 4}  # noqa: RUF012

    _row: int  # the current slot's row in the feed's block

    def __init__(
        self,
        scenario: Scenario | None = None,
        render_mode: str | None = None,
        *,
        per_user: bool = False,
        **keywords: Any,
    ) -> None:
        if render_mode is not None:
            choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        # A vector of Gymnasium 1.1 writes its autoreset mode here, which must not reach the class.
        self.metadata = dict(self.metadata)
        self.observation_space, self.action_space = self._adopt(scenario, keywords)
        self._prepare(per_user)

    def _prepare(self, per_user: bool) -> None:
        """Set the attributes that follow from the scenario, when constructing or unpickling."""
        self._set_per_user(per_user, 1)
        scenario = self.scenario
        routes = [tuple(route) for route in scenario.layout.routes]  # plain tuples unpack faster
        self._rule = (routes, len(routes) == 1, scenario.every_user, scenario.buffer_limit)
        self._prices = tuple(scenario.objective) if scenario.objective.priced else None
        self._radios = self.actions.radios.tolist() if self._prices else []
        self._held = scenario.layout.held
        self._means = scenario.layout.means
        self._queues = QueueState(scenario, 1) if scenario.deadline else None
        self._last_slot = scenario.window or math.inf
        self._feed: Feed | None = None
        self._window: Window | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start an episode with empty relay buffers and a new channel.

        Args:
            seed: The seed of the channels, the arrivals and any random mean gains. With None, the
                environment's generator runs on.
            options: If mean gains vary by episode, `{"gains_db": row}` gives the links' mean gains
                in dB, which are otherwise drawn.

        Returns:
            The first observation.
            An info with the keys of a step's info, and nothing sent.
        """
        gains_db = self._requested_gains(options, 1)
        super().reset(seed=seed)
        self._feed = Feed(self.scenario, self.np_random, 1, gains_db=gains_db)
        self._load_block(self._feed)
        self._slot = 0
        self._backlogs = [0.0] * self.scenario.relays
        self._delivered = 0.0
        self._played: tuple[Any, ...] | None = None
        layout = self.scenario.layout
        obs = self._blank_observation(self._feed)[0].copy()
        obs[: layout.links] = self._feed.encoded[0, 0]
        if self._queues is not None:
            self._queues.empty(self._feed.arrivals[0])
            obs[layout.held] = encode(self._queues.queues[0].ravel())
        if self.render_mode == "human":
            self.render()
        return obs, reset_info(self.scenario, self.per_user)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Apply a scheduling action, and advance the environment by one slot.

        Args:
            action: The number of an action in `actions`.

        Returns:
            The next observation.
            The reward: the bits per symbol delivered to the base station, less delay and energy
                costs.
            Whether the episode has terminated, which is never.
            Whether the episode is truncated, at the end of a replayed SNR trace's window.
            The info, with `backlog`, `direct`, `stored`, `forwarded`, `mode` and `eligible`. A
                deadline adds `dropped` and `delivered_by_age`, and packet arrivals
                `delivered_by_user`. A delay or energy cost adds what it is paid on, `waiting` and
                `radios`.
        """
        # One long method, as each extra call would slow every step.
        feed = self._feed or self._require_feed()
        try:
            index = operator.index(action)
            if index < 0:
                raise IndexError
            mode, relay, senders = self.actions.triples[index]
        except (TypeError, IndexError):
            raise bad_action(action, len(self.actions)) from None

        # Take this slot's channel, and move on to the row of the next observation.
        row = self._row
        renders = self.render_mode is not None
        snr = self._snr[row]
        seen = feed.seen[row, 0] if renders else None
        self._slot += 1
        row += 1
        self._row = row
        if row == feed.slots:
            feed.refill()
            self._load_block(feed)
            row = 0

        if self._queues is not None:  # with a deadline
            if self._shares is not None and self.scenario.traffic:
                self._shares.before(self._queues.queues)
            obs, info, waiting = self._queues.play_one(index, snr, self._upcoming[row])
            if feed.blank is not None:
                obs[self._means] = feed.blank[0, self._means]
        else:
            routes, one_relay, every_user, buffer_limit = self._rule
            direct_snr, flow_snr, eligible = receive(mode, senders, snr, routes[relay], every_user)
            direct = math.log2(1.0 + direct_snr)
            flow = signed(mode, math.log2(1.0 + flow_snr))
            backlogs = self._backlogs
            backlog, stored, forwarded = settle(backlogs[relay], flow, buffer_limit)
            backlogs[relay] = backlog
            obs = self._upcoming[row].copy()
            if one_relay:
                obs[self._held.start] = math.log1p(backlog) / LN2
            else:
                obs[self._held] = [math.log1p(bits) / LN2 for bits in backlogs]
                backlog = sum(backlogs)
            waiting = backlog
            info = {
                "backlog": backlog,
                "direct": direct,
                "stored": stored,
                "forwarded": forwarded,
                "mode": mode,
                "eligible": eligible,
            }

        reward = bits = bits_delivered(info)
        if self._prices is not None:
            info["waiting"] = waiting
            info["radios"] = radios = self._radios[index]
            reward = priced_reward(self._prices, bits, waiting, radios)
        if self._shares is not None:
            info["sent_by_user"] = self._shares.sent(
                actions=np.array([index]),
                snr=np.array([snr]),
                stored=np.array([float(info["stored"])]),
                eligible=np.array([info["eligible"]]),
            )[0]
        if renders:
            self._delivered += bits
            self._played = (seen, index, info["eligible"], bits)
            if self.render_mode == "human":
                self.render()
        return obs, reward, False, self._slot >= self._last_slot, info

    def action_masks(self) -> NDArray[np.bool_]:
        """Return the mask of eligible actions in the current slot, on the observed channel.

        Returns:
            A flag for each action. It is False only for storing in a relay that the users reach no
                better than the base station.
        """
        return eligibility(self.scenario, self._require_feed().seen[self._row].T)[:, 0]

    def render(self) -> Any:
        """Render the cell, its queues and the action of the last slot.

        Returns:
            An RGB array (height, width, 3) in the mode "rgb_array". The mode "human" draws in a
                window and returns None.
        """
        if self.render_mode is None:
            gym.logger.warn("render() needs a mode: pass render_mode='rgb_array' or 'human'")
            return None
        from marc_env.envs.render import PlayedSlot, draw

        feed = self._require_feed()
        seen, index, eligible, bits = self._played or (feed.seen[0, 0], None, True, 0.0)
        action = None if index is None else self.actions[index]
        if self._queues is None:
            queues = np.array(self._backlogs)[:, None]
        else:
            queues = self._queues.queues[0]
        played = PlayedSlot(self._slot, queues, self._delivered, seen, action, eligible, bits)
        scenario = self.scenario
        if feed.gains_db is not None:
            scenario = scenario.placed(feed.gains_db[0])
        frame = draw(scenario, played)
        if self.render_mode == "rgb_array":
            return frame
        from marc_env.envs.window import Window

        self._window = self._window or Window(frame, self.metadata["render_fps"])
        self._window.show(frame)
        return None

    def close(self) -> None:
        """Close the window of the "human" render mode, if one is open."""
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> State:
        """Return the state for a pickle or a copy, without scratch or derived arrays."""
        episode = None
        if self._feed is not None:
            episode = {
                "feed": self._feed.state(),
                "row": self._row,
                "slot": self._slot,
                "backlog": np.array([self._backlogs]),
                "queues": None if self._queues is None else self._queues.state(),
                "delivered": self._delivered,
                "played": self._played,
            }
        return {
            "scenario": self.scenario,
            "per_user": self.per_user,
            "episode": episode,
            "attributes": self._attributes_except(_INTERNAL),
        }

    def __setstate__(self, stored: State) -> None:
        """Restore a pickle of this or an earlier release, checking its arrays' shapes."""
        state = legacy.single_environment(stored)
        vars(self).update(state["attributes"])
        self._adopt(state["scenario"], {})
        self._prepare(state["per_user"])
        episode = state["episode"]
        if episode is None:
            return
        self._feed = Feed.restored(episode["feed"], self.scenario, 1)
        self._load_block(self._feed)
        self._row = whole("the stored row", episode["row"], 0, self._feed.slots - 1)
        self._slot = episode["slot"]
        self._backlogs = stored_array(episode, "backlog", (1, self.scenario.relays))[0].tolist()
        if self._queues is not None:
            self._queues.restore(episode["queues"])
        self._delivered = episode["delivered"]
        self._played = episode["played"]

    def _episode_gains(self) -> tuple[float, ...]:
        """Return this episode's mean link gains in dB, or NaNs before the first reset."""
        if self._feed is None:
            return (math.nan,) * self.scenario.links
        return tuple(self._feed.gains_db[0].tolist())

    def _require_feed(self) -> Feed:
        """Return the pre-drawn SNRs and arrivals, or raise `ResetNeeded` before any reset."""
        if self._feed is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._feed

    def _blank_observation(self, feed: Feed) -> NDArray[np.float32]:
        """Return an observation template (1, width): zeros, but for any per-episode mean SNRs."""
        if feed.blank is not None:
            return feed.blank
        return np.zeros((1, self.scenario.layout.width), np.float32)

    def _load_block(self, feed: Feed) -> None:
        """Convert newly drawn SNRs and arrivals into the forms that `step` reads fastest.

        `_snr` gets each slot's true SNRs, as Python floats unless there is a deadline. `_upcoming`
        gets each slot's observation without the backlog, or with a deadline its log2(1 + SNR)
        values followed by its arrivals.
        """
        self._row = 0
        self._snr: Any
        self._upcoming: Any
        if self._queues is None:
            self._snr = feed.snr[:, 0].tolist()
            self._upcoming = self._blank_observation(feed).repeat(feed.slots, axis=0)
            self._upcoming[:, : self.scenario.links] = feed.encoded[:, 0]
        else:
            self._snr = feed.snr[:, 0].astype(np.float64)
            self._upcoming = np.hstack([feed.encoded[:, 0], feed.arrivals[:, 0]], dtype=np.float64)
