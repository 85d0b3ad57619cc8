"""Any agent's `predict` in one form, and the check that it was made for the scenario."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from agents.base import Agent, Array, slots_left, with_clock
from agents.scoring.model_checks import clock_of, normaliser
from agents.scoring.wrappers.trial import Effect
from agents.support.torch_threads import fork_safe_torch
from agents.support.turns import global_generators
from marc_env import InputError, InputWarning, Scenario

Predictor = Callable[[Array, Any, Array, Callable[[], Any]], tuple[Array, Any]]

_OTHER_OBSERVATIONS = (
    ". If that is here, a wrapper changed its observations: load a model that had a Clock with its "
    "environment, score it under a Gymnasium wrapper that it had, and for others, such as "
    "VecFrameStack, score an agent whose predict does the same"
)


class Player:
    """An agent that has been checked against a scenario, and its state during some episodes.

    Args:
        agent: anything with `predict`.
        scenario: the one that it will play.
        effect: that of the wrapper that it will play under, if any.
        deterministic: passed on to `predict`.

    Attributes:
        reads_plain: whether it gets the environment's own observations, and not the wrapper's.
        takes_masks: whether its `predict` is given the action masks.
    """

    def __init__(
        self,
        agent: Any,
        scenario: Scenario,
        effect: Effect | None = None,
        deterministic: bool = True,
    ) -> None:
        if effect is not None and not reads_wrapped(agent, scenario, effect):
            effect = None
        require_fit(agent, scenario, effect)
        self.agent = agent
        self.reads_plain = effect is None
        self._predict = predictor(agent, deterministic, effect)
        self.takes_masks = _takes_masks(agent)

    def start(self, episodes: int) -> None:
        """Begin so many new episodes side by side."""
        self._state = None
        self._starts = np.ones(episodes, np.bool_)

    def act(self, obs: Any, masks: Array | None) -> Array:
        """Return the agent's action in each episode. `masks` are needed if it `takes_masks`."""
        actions, self._state = self._predict(obs, self._state, self._starts, lambda: masks)
        self._starts = np.zeros_like(self._starts)
        return actions


def _takes_masks(agent: Any) -> bool:
    if isinstance(agent, Agent) and agent.ignores_masks:
        return False
    return "action_masks" in inspect.signature(agent.predict).parameters


def predictor(agent: Any, deterministic: bool = True, effect: Effect | None = None) -> Predictor:
    """Any agent's `predict`, as a function of (observations, state, starts, mask maker).

    `effect` is that of the wrapper whose observations it will get.
    """
    if not callable(getattr(agent, "predict", None)):
        raise InputError(f"{agent!r} is not an agent: it has no predict method")
    parameters = inspect.signature(agent.predict).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    names = [n for n in ("state", "episode_start", "deterministic") if takes_any or n in parameters]
    masked = _takes_masks(agent)
    applied = effect.kinds if effect and effect.changes_observations else set()
    normalise, horizon = normaliser(agent, applied), clock_of(agent)

    @fork_safe_torch()
    def predict(
        obs: Array, state: Any, start: Array, masks: Callable[[], Any]
    ) -> tuple[Array, Any]:
        if horizon:  # the state then carries each episode's slot beside the model's own
            slot, state = state or (0, None)
            slot = slot * ~start
            obs = with_clock(obs, slots_left(horizon, slot))
        offered = {"state": state, "episode_start": start, "deterministic": deterministic}
        keywords = {name: offered[name] for name in names}
        if masked:
            keywords["action_masks"] = masks()
        with contextlib.nullcontext() if deterministic else global_generators():
            result = agent.predict(normalise(obs), **keywords)
        actions, state = result if isinstance(result, tuple) else (result, None)
        if np.size(actions) != len(start):
            raise InputError(
                f"{type(agent).__name__}.predict got a batch of {len(start)} observations and gave "
                f"actions of the shape {np.shape(actions)}: it must give one for each"
            )
        return np.asarray(actions).reshape(len(start)), (slot + 1, state) if horizon else state

    return predict


def reads_wrapped(agent: Any, scenario: Scenario, effect: Effect) -> bool:
    """Whether an agent gets a wrapper's observations. Those that know the plain ones get these."""
    if isinstance(agent, Agent):
        return not agent.reads_plain or agent.trained_under == effect.name
    if getattr(getattr(agent, "policy", agent), "refuses_normalised", False):  # a scorer
        return False
    shape = getattr(getattr(agent, "observation_space", None), "shape", None)
    return shape == effect.space.shape or shape != (scenario.layout.width,)


def require_fit(agent: Any, scenario: Scenario, effect: Effect | None = None) -> None:
    """Refuse an agent of ours, or an SB3 model, whose observations or actions mean something else.

    `effect` is that of the wrapper whose observations it will get.
    """
    if isinstance(agent, Agent):
        if not agent.reads_plain:
            _require_its_wrapper(agent, effect)
        own = agent.scenario
        if own.layout != scenario.layout or own.actions.items != scenario.actions.items:
            raise InputError(
                f"this agent was made for other users, K or subsets, relays or queues "
                f"({own.layout} with {len(own.actions):,} actions, not {scenario.layout} with "
                f"{len(scenario.actions):,}): make it for this scenario, or use load(run, scenario)"
            )
        return
    space = getattr(agent, "action_space", None)
    shape = (scenario.layout.width,) if effect is None else effect.space.shape
    if clock_of(agent):
        shape = (shape[0] + 1,)
    count, wanted = getattr(space, "n", len(scenario.actions)), scenario.rules()
    seen = getattr(getattr(agent, "observation_space", None), "shape", shape)
    if count != len(scenario.actions) or seen != shape:
        hint = _OTHER_OBSERVATIONS if count == len(scenario.actions) else ""
        raise InputError(
            f"this model has {count:,} actions and observations of the shape {seen}, but the "
            f"scenario has {len(scenario.actions):,} and {shape}: score it where it trained{hint}"
        )
    trained = getattr(space, "rules", wanted)
    keys = ("k_relay", "k_base", "relays", "deadline", "arrival_rate")
    if key := next((key for key in keys if trained.get(key) != wanted.get(key)), None):
        raise InputError(
            f"this model trained with {key}={trained.get(key)}, not {wanted.get(key)}, so "
            "its action numbers mean other actions here: score it where it trained"
        )


def _require_its_wrapper(agent: Any, effect: Effect | None) -> None:
    trained = f"this agent trained on the observations of the wrapper {agent.trained_under}"
    if not (effect and effect.changes_observations and effect.space.shape == agent.shape):
        raise InputError(f"{trained}, and plays only under that one")
    if effect.name not in (agent.trained_under, agent.trained_under.partition(":")[2]):
        warnings.warn(f"{trained}, but gets those of {effect.name}", InputWarning, stacklevel=2)


def sees_clock(agent: Any) -> bool:
    """Whether an agent is a model that is shown the slots left."""
    ours = isinstance(agent, Agent) and hasattr(agent, "model") and agent.counts_slots
    return ours or bool(clock_of(agent))
