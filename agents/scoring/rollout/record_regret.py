"""`RecordRegret`, a Gymnasium wrapper that adds each action's regret to the step's info."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import Autoreset

from agents.analytic.optimal import OptimalPolicy
from agents.analytic.solved import rounded
from agents.base import Array
from agents.scoring.rollout.regret import no_regret
from agents.scoring.wrappers.stack import chain_of, role_of
from agents.scoring.wrappers.wrapper import time_limit_of
from marc_env import InputError, Scenario
from marc_env.envs.base import ScenarioEnv
from marc_env.errors import whole
from marc_env.theory.optimum.mistakes import MISTAKES, NO_MISTAKE
from marc_env.theory.optimum.programme import MAX_HORIZON, Unknown, method_for, optimum

_KINDS = (None, *MISTAKES)  # by their codes
# Gymnasium's `check_env` cuts this many episodes short, within this many slots. That is no mistake.
_CHECKED_EPISODES = 4
_CHECKED_SLOTS = 2


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds each decision's regret to the info, and changes nothing else.

    `info["regret"]` is the bits that the action lost against the best one. Its sum over an episode
    is on average the optimum less the episode's return. `info["mistake"]` is the kind of mistake:
    "direct", "store", "forward", "choice" or "ineligible", or None for an optimal decision.
    `info["mistake_code"]` numbers those kinds from 1 to 5, and is 0 for an optimal decision.

    Put it directly around what `gym.make` gives, and wrappers of your own around it. The regret is
    always that of the delivered bits. If user positions vary, each episode's optimum is solved
    anew.

    The best action depends on the slots left, and a time limit around this wrapper is hidden from
    it. It therefore warns, once, if an episode is reset before the horizon.

    Args:
        env: one environment of a scenario whose optimum is known.
        horizon: the length of an episode; by default the environment's time limit.
        names: whether the info has "mistake". Pass False under a wrapper that takes only numbers,
            such as Minari's `DataCollector` or Gymnasium's `NumpyToTorch`.

    Raises:
        InputError: if the optimum is not known, or a wrapper inside this one may change the
            observations, actions, masks or rewards.

    Examples:
        >>> import gymnasium as gym
        >>> import agents
        >>> env = agents.RecordRegret(gym.make("marc/MaxLink-v0"))
        >>> obs, info = env.reset(seed=0)
        >>> obs, reward, terminated, truncated, info = env.step(0)
        >>> info["mistake"], info["regret"] > 0
        ('store', True)
    """

    # The defaults of a pickle that lacks these.
    _names = True
    _early_resets = 0
    _has_warned = False

    _obs: Array  # the observation that the next action answers

    def __init__(
        self, env: gym.Env[Any, Any], horizon: int | None = None, *, names: bool = True
    ) -> None:
        _require_plain_environment(env)
        gym.utils.RecordConstructorArgs.__init__(self, horizon=horizon, names=names)
        gym.Wrapper.__init__(self, env)
        self._names = names
        self._horizon = _episode_length(env, horizon)
        method = method_for(self._scenario, self._horizon)
        if isinstance(method, Unknown):
            raise no_regret(method.reason)
        self._optimal: OptimalPolicy | None = None
        self._slots_left = 0
        if self._scenario.placements is None:
            self._optimal = self._solve()

    @property
    def _scenario(self) -> Scenario:
        """The scenario of the wrapped environment."""
        return self.unwrapped.scenario  # type: ignore[attr-defined]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: passed on to the environment.
            options: passed on to the environment.

        Returns:
            The environment's observation, and its info with no regret.
        """
        self._warn_if_cut_short()
        obs, info = self.env.reset(seed=seed, options=options)
        self._start_episode(obs)
        return obs, info | self._regret_info(0.0, NO_MISTAKE)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step the environment, and add the action's regret to the info.

        Args:
            action: the number of an action.

        Returns:
            What the environment returns, with the regret and the mistake in the info.
        """
        if self._resets_on_next_step():
            obs, reward, terminated, truncated, info = self.env.step(action)
            self._start_episode(obs)
            return obs, reward, terminated, truncated, info | self._regret_info(0.0, NO_MISTAKE)
        if self._slots_left == 0:
            raise InputError(
                f"call reset: RecordRegret expects episodes of {self._horizon:,} slots"
            )
        self._optimal = self._optimal or self._solve()
        obs, reward, terminated, truncated, info = self.env.step(action)
        self._slots_left -= 1
        regret, mistake = self._optimal.judge(
            self._obs[None, : self._optimal.scenario.layout.width],
            np.array([self._slots_left]),
            np.array([action], np.int64),
        )
        self._obs = obs.copy()
        regret_info = self._regret_info(regret.item(), mistake.item())
        return obs, reward, terminated, truncated, info | regret_info

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the optimal policy, which is large and is cached anyway."""
        return vars(self) | {"_optimal": None}

    def _start_episode(self, obs: Any) -> None:
        """Store an episode's first observation, and drop the optimal policy if the users moved."""
        if self._scenario.placements is not None:
            self._optimal = None
        self._obs = obs.copy()
        self._slots_left = self._horizon

    def _resets_on_next_step(self) -> bool:
        """Tell whether an `Autoreset` inside this wrapper will reset in place of the next slot."""
        layers = chain_of(self.env)
        return any(isinstance(layer, Autoreset) and layer.autoreset for layer in layers)

    def _warn_if_cut_short(self) -> None:
        """Warn, once, if an episode is reset before the horizon, which makes its regrets wrong."""
        if self._has_warned or self._slots_left in (0, self._horizon):
            return
        played = self._horizon - self._slots_left
        self._early_resets += 1
        if played <= _CHECKED_SLOTS and self._early_resets <= _CHECKED_EPISODES:
            return
        self._has_warned = True
        warnings.warn(
            f"RecordRegret assumed an episode of {self._horizon:,} slots, but it was reset "
            f"after {played:,}. If your episodes end there, their regrets are wrong: put the time "
            f"limit inside RecordRegret, or pass horizon={played}",
            stacklevel=3,
        )

    def _regret_info(self, regret: float, mistake: int) -> dict[str, Any]:
        """Return the info entries for an action's regret. `mistake` is an index into `MISTAKES`."""
        code = 0 if mistake == NO_MISTAKE else mistake + 1
        entries: dict[str, Any] = {"regret": regret, "mistake_code": code}
        if self._names:
            entries["mistake"] = _KINDS[code]
        return entries

    def _solve(self) -> OptimalPolicy:
        """Return the scenario's optimal policy, for this episode's user positions if they vary."""
        cell = self._scenario.pinned()
        if cell.placements is not None:
            gains_db = np.asarray(self.unwrapped.gains_db)  # type: ignore[attr-defined]
            cell = cell.placed(rounded(cell, gains_db))
        found = optimum(cell, self._horizon)
        if isinstance(found, Unknown):
            raise no_regret(found.reason)
        return OptimalPolicy(cell, horizon=self._horizon)


def _require_plain_environment(env: Any) -> None:
    """Raise `InputError` unless `env` is one marc-env environment, in wrappers without effect."""
    if not isinstance(env, gym.Env) or not isinstance(env.unwrapped, ScenarioEnv):
        raise InputError(
            f"RecordRegret wraps one environment of marc-env, not {type(env).__name__}. For "
            "several, wrap each one, or pass a batch to OptimalPolicy.regrets"
        )
    for layer in chain_of(env)[:-1]:
        if role_of(layer) is None:
            raise InputError(
                f"regret is not known under {type(layer).__name__}, which may change the "
                "observations, actions, masks or reward. For the regret in delivered bits, put "
                "RecordRegret inside it"
            )


def _episode_length(env: gym.Env[Any, Any], horizon: int | None) -> int:
    """Return the slots of an episode: `horizon`, or else the environment's shortest time limit."""
    limits = [time_limit_of(layer) for layer in chain_of(env)]
    limit = min(filter(None, limits), default=env.spec and env.spec.max_episode_steps)
    if horizon is None and limit is None:
        raise InputError("this environment has no time limit: give RecordRegret a horizon")
    why = " (the time limit would cut a longer episode short)" if limit else ""
    return whole("horizon", limit if horizon is None else horizon, 1, limit or MAX_HORIZON, why)
