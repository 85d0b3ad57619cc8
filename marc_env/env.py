"""The single environment."""

import math
import operator
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from marc_env.base import ScenarioEnv, bad_action
from marc_env.errors import choice
from marc_env.feed import Feed
from marc_env.rates import LN2, eligibility
from marc_env.scenario import Scenario
from marc_env.slot import receive, settle, signed

if TYPE_CHECKING:
    from marc_env.window import Window

# The info of a reset: the keys and types of a step's, before anything has been sent.
RESET_INFO = {
    "backlog": 0.0,
    "direct": 0.0,
    "stored": 0.0,
    "forwarded": 0.0,
    "mode": 0,
    "eligible": True,
}


class MarcEnv(ScenarioEnv, gym.Env[Any, Any]):
    """Scheduling a buffer-aided multiple-access relay channel, one slot a step.

    Takes a `Scenario`, or its keywords.

    Actions: `Discrete`; `actions[i]` gives the mode and the users. An A2 that is not eligible
    wastes the slot; `action_masks()` marks those.

    Observation: float32 log2(1 + x) of each link's SNR, then of the backlog.

    Reward: the bits per symbol delivered to the base station in the slot.

    Episodes start with an empty buffer and never terminate. `gym.make` truncates them after
    1,000 slots, and a trace truncates them at the end of its window.
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, scenario: Scenario | None = None, render_mode: str | None = None, **keywords: Any
    ) -> None:
        if render_mode is not None:
            choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.observation_space, self.action_space = self._adopt(scenario, keywords)
        scenario = self.scenario
        self._rule = (scenario.layout.routes[0], scenario.every_user, scenario.buffer_limit)
        self._last_slot = scenario.window or math.inf
        self._feed: Feed | None = None
        self._window: Window | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        self._check_options(options)
        super().reset(seed=seed)
        self._feed = Feed(self.scenario, self.np_random, 1)
        self._unpack(self._feed)
        self._slot = 0
        self._backlog = self._delivered = 0.0
        self._played: tuple[Any, ...] | None = None
        if self.render_mode == "human":
            self.render()
        return self._observations[0].copy(), dict(RESET_INFO)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        feed = self._feed or self._running()
        try:
            index = operator.index(action)
            if index < 0:
                raise IndexError
            mode, senders = self.actions.items[index]
        except (TypeError, IndexError):
            raise bad_action(action, len(self.actions)) from None
        route, every_user, size = self._rule
        b, flow, eligible = receive(mode, senders, self._snr[self._row], route, every_user)
        direct = math.log2(1.0 + b)
        backlog, stored, forwarded = settle(
            self._backlog, signed(mode, math.log2(1.0 + flow)), size
        )
        reward = direct + forwarded
        self._backlog = backlog
        self._slot += 1
        if self.render_mode is not None:
            self._delivered += reward
            self._played = (feed.seen[self._row, 0], self.actions[index], eligible, reward)
            if self.render_mode == "human":
                self.render()

        self._row += 1
        if self._row == feed.slots:
            feed.refill()
            self._unpack(feed)
        obs = self._observations[self._row].copy()
        obs[-1] = math.log1p(backlog) / LN2
        info = {
            "backlog": backlog,
            "direct": direct,
            "stored": stored,
            "forwarded": forwarded,
            "mode": mode,
            "eligible": eligible,
        }
        return obs, reward, False, self._slot >= self._last_slot, info

    def action_masks(self) -> NDArray[np.bool_]:
        """False for each A2 that is not eligible on the observed channel."""
        return eligibility(self.scenario, self._running().seen[self._row].T)[:, 0]

    def render(self) -> Any:
        """Draw the slot just played, as an RGB array or in a window."""
        if self.render_mode is None:
            gym.logger.warn("render() needs a mode: pass render_mode='rgb_array' or 'human'")
            return None
        from marc_env.render import Snapshot, draw

        feed = self._running()
        played: Any = self._played or (feed.seen[0, 0], None, True, 0.0)
        snapshot = Snapshot(self._slot, self._backlog, self._delivered, *played)
        frame = draw(self.scenario, snapshot)
        if self.render_mode == "rgb_array":
            return frame
        from marc_env.window import Window

        self._window = self._window or Window(frame, self.metadata["render_fps"])
        self._window.show(frame)
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def _running(self) -> Feed:
        if self._feed is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._feed

    def _unpack(self, feed: Feed) -> None:
        """Lay a new block out for single steps, which are faster on Python floats."""
        self._row = 0
        self._snr = feed.snr[:, 0].tolist()
        self._observations = np.zeros((feed.slots, self.scenario.layout.width), dtype=np.float32)
        self._observations[:, : self.scenario.links] = feed.encoded[:, 0]
