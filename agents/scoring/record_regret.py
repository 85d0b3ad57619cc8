"""`RecordRegret`, a Gymnasium wrapper that gives anyone's own loop the regret of each decision."""

from typing import Any

import gymnasium as gym
import numpy as np

from agents.analytic.optimal import OptimalPolicy
from agents.scoring.regret import no_regret, why_unsolvable
from agents.scoring.wrappers.stack import chain_of, role_of
from agents.scoring.wrappers.wrapper import time_limit_of
from marc_env import InputError, Scenario
from marc_env.envs.base import ScenarioEnv
from marc_env.errors import whole
from marc_env.theory.optimum.mistakes import MISTAKES, NO_MISTAKE
from marc_env.theory.optimum.programme import MAX_HORIZON, imprecision


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds each decision's regret to the info, and changes nothing else.

    `info["regret"]` is the bits that the action lost against the best one. Its sum over an episode
    is on average the optimum less the episode's return. `info["mistake"]` is the kind of mistake:
    "direct", "store", "forward", "choice" or "ineligible", or None for an optimal decision.

    Put it directly around what `gym.make` gives, and wrappers of your own around it. The regret is
    always that of the delivered bits. With placements, each reset solves a new placement.

    Args:
        env: one environment of a scenario whose optimum is known.
        horizon: the length of an episode; by default the environment's time limit.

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

    def __init__(self, env: gym.Env[Any, Any], horizon: int | None = None) -> None:
        _require_plain_environment(env)
        gym.utils.RecordConstructorArgs.__init__(self, horizon=horizon)
        gym.Wrapper.__init__(self, env)
        self._horizon = _episode_length(env, horizon)
        reason = why_unsolvable(self._scenario, self._horizon)
        if reason is not None:
            raise no_regret(reason)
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
        obs, info = self.env.reset(seed=seed, options=options)
        if self._scenario.placements is not None:
            self._optimal = None
        self._obs = obs.copy()
        self._slots_left = self._horizon
        return obs, info | {"regret": 0.0, "mistake": None}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Play one slot, and judge the action.

        Args:
            action: the number of an action.

        Returns:
            What the environment returns, with "regret" and "mistake" in the info.
        """
        if self._slots_left == 0:
            raise InputError(f"call reset: RecordRegret judges episodes of {self._horizon:,} slots")
        self._optimal = self._optimal or self._solve()
        obs, reward, terminated, truncated, info = self.env.step(action)
        self._slots_left -= 1
        regret, mistake = self._optimal.judge(
            self._obs[None, : self._optimal.scenario.layout.width],
            np.array([self._slots_left]),
            np.array([action], np.int64),
        )
        self._obs = obs.copy()
        kind = None if mistake[0] == NO_MISTAKE else list(MISTAKES)[mistake[0]]
        return obs, reward, terminated, truncated, info | {"regret": regret.item(), "mistake": kind}

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the optimal policy, which is large and is cached anyway."""
        return vars(self) | {"_optimal": None}

    def _solve(self) -> OptimalPolicy:
        """Return the optimal policy of the scenario, or of the current episode's placement."""
        cell = self._scenario.pinned()
        if cell.placements is not None:
            cell = cell.placed(self.unwrapped.gains_db)  # type: ignore[attr-defined]
        reason = imprecision(cell, self._horizon)
        if reason is not None:
            raise no_regret(reason)
        return OptimalPolicy(cell, horizon=self._horizon)


def _require_plain_environment(env: Any) -> None:
    """Refuse anything but one of our environments, in wrappers that change nothing of a slot."""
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
