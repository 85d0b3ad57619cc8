"""The native vector environment: compiled loops play a slot in every cell."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from marc_env.base import ScenarioEnv, bad_action
from marc_env.env import RESET_INFO
from marc_env.errors import InputError, whole
from marc_env.feed import Feed
from marc_env.jit import kernel
from marc_env.links import route
from marc_env.observation import encode
from marc_env.rates import eligibility
from marc_env.scenario import EPISODE_SLOTS, Scenario
from marc_env.slot import receive, settle, signed

MAX_CELL_LINKS = 50_000_000

Array = NDArray[Any]


class MarcVectorEnv(ScenarioEnv, VectorEnv):
    """`num_envs` independent copies of `MarcEnv`, stepped together.

    All episodes start and end together. The step after a truncation resets them: it ignores its
    actions and pays 0 (`AutoresetMode.NEXT_STEP`). `max_episode_steps` of None or −1 sets no
    time limit.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | None = None,
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError(
                f"render_mode={render_mode!r}: the native vector environment does not render; "
                "use gym.make, or vectorization_mode='sync'"
            )
        self.single_observation_space, self.single_action_space = self._adopt(scenario, keywords)
        scenario = self.scenario
        self.num_envs = whole("num_envs", num_envs, 1, MAX_CELL_LINKS // scenario.links)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._last_slot = scenario.window or math.inf
        if max_episode_steps is not None and max_episode_steps != -1:
            limit = whole("max_episode_steps", max_episode_steps, 1, why=", or -1 for no limit")
            self._last_slot = scenario.episode_slots(limit)
        self._feed: Feed | None = None
        # Gymnasium marks which environments have each info key: here, always all of them.
        self._present = {f"_{key}": np.broadcast_to(True, self.num_envs) for key in RESET_INFO}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if options and "reset_mask" in options:
            raise InputError("reset_mask is not supported: all episodes reset together")
        self._check_options(options)
        if seed is not None:
            seed = whole("seed", seed, 0, why=" (one seed serves all the environments)")
        super().reset(seed=seed)
        self._feed = Feed(self.scenario, self.np_random, self.num_envs)
        self._row = self._slot = 0
        self._backlog = np.zeros(self.num_envs)
        info = {key: np.full(self.num_envs, value) for key, value in RESET_INFO.items()}
        return self._observe(self._feed), info | self._present

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        feed, count = self._running(), self.num_envs
        terminated, truncated = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
        if self._slot >= self._last_slot:
            obs, info = self.reset()
            return obs, np.zeros(count), terminated, truncated, info

        chosen = np.asarray(actions)
        if chosen.shape != (count,):
            raise InputError(f"actions have the shape {chosen.shape}: give one each, ({count},)")
        if chosen.dtype.kind not in "iu":
            raise bad_action(chosen.tolist()[0], len(self.actions))
        table, scenario = self.actions, self.scenario
        bits, mode, eligible = np.empty((5, count)), np.empty(count, int), np.empty(count, np.bool_)
        rates = bits[:2]
        refused = _receive_all(
            np.ascontiguousarray(chosen, np.int64),
            *(table.modes, table.sizes, table.members, feed.snr[self._row]),
            *(scenario.users, scenario.every_user),
            *(rates, mode, eligible),
        )
        if refused >= 0:
            raise bad_action(int(chosen[refused]), len(table))
        np.log2(rates, out=rates)
        _settle_all(mode, scenario.buffer_limit, self._backlog, bits)

        self._slot += 1
        self._row += 1
        if self._row == feed.slots:
            feed.refill()
            self._row = 0
        if self._slot >= self._last_slot:
            truncated[:] = True
        info = {
            "backlog": bits[2],
            "direct": bits[0],
            "stored": bits[3],
            "forwarded": bits[4],
            "mode": mode,
            "eligible": eligible,
            **self._present,
        }
        return self._observe(feed), bits[1], terminated, truncated, info

    @property
    def max_episode_steps(self) -> float:
        """The length of an episode, which cannot be set."""
        return self._last_slot

    def action_masks(self) -> NDArray[np.bool_]:
        """False for each A2 that is not eligible on the observed channel; (envs, actions)."""
        return eligibility(self.scenario, self._running().seen[self._row].T).T

    def empty_buffers(self, which: NDArray[np.bool_]) -> Array:
        """Empty some buffers while the channels run on, and return the new observations."""
        feed = self._running()
        self._backlog[which] = 0.0
        return self._observe(feed)

    def _running(self) -> Feed:
        if self._feed is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._feed

    def _observe(self, feed: Feed) -> Array:
        links = feed.encoded[self._row]
        obs = np.empty((self.num_envs, links.shape[1] + 1), dtype=np.float32)
        _join(links, encode(self._backlog), obs)
        return obs


@kernel
def _receive_all(
    actions: Array,
    modes: Array,
    sizes: Array,
    members: Array,
    snr: Array,
    users: int,
    every_user: bool,
    rates: Array,
    mode: Array,
    eligible: Array,
) -> int:
    """Fill `rates` with 1 + each SINR. Returns the place of a bad action, or −1."""
    for n in range(len(actions)):
        action = actions[n]
        if not 0 <= action < len(modes):
            return n
        senders = members[action, : sizes[action]]
        b, flow, eligible[n] = receive(
            modes[action], senders, snr[n], route(users, 1, 0), every_user
        )
        rates[0, n], rates[1, n], mode[n] = 1.0 + b, 1.0 + flow, modes[action]
    return -1


@kernel
def _settle_all(mode: Array, size: float, backlog: Array, bits: Array) -> None:
    """Turn the rows direct and flow into direct, reward, backlog, stored and forwarded."""
    for n in range(len(mode)):
        after, stored, forwarded = settle(backlog[n], signed(mode[n], bits[1, n]), size)
        backlog[n] = bits[2, n] = after
        bits[1, n], bits[3, n], bits[4, n] = bits[0, n] + forwarded, stored, forwarded


@kernel
def _join(links: Array, backlog: Array, obs: Array) -> None:
    """Concatenate. NumPy is slow at copying many short rows."""
    for link in range(links.shape[1]):
        for n in range(len(obs)):
            obs[n, link] = links[n, link]
    for n in range(len(obs)):
        obs[n, links.shape[1]] = backlog[n]
