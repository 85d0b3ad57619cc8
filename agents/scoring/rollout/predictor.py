"""A uniform way to call any agent's `predict`, and checks that the agent fits the scenario."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from agents.base import Agent, Array, slots_left, with_clock
from agents.scoring.rollout.model_checks import clock_of, normaliser
from agents.scoring.wrappers.preview import Effect
from agents.support.rng_lock import global_generators
from agents.support.torch_threads import fork_safe_torch
from marc_env import InputError, InputWarning, Scenario

# (observations, state, episode starts, a function that returns the masks) -> (actions, state)
Predictor = Callable[[Array, Any, Array, Callable[[], Any]], tuple[Array, Any]]

_OTHER_OBSERVATIONS = (
    ". If that is here, a wrapper changed its observations: load a model that had a Clock with its "
    "environment, score it under a Gymnasium wrapper that it had, and for others, such as "
    "VecFrameStack, score an agent whose predict does the same"
)


class Player:
    """An agent that is checked against a scenario, with its recurrent state during a rollout.

    Args:
        agent: anything with `predict`.
        scenario: the scenario that the agent will be evaluated on.
        effect: what the wrapper around that scenario changes, if there is one.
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
        """Reset the agent's recurrent state, for `episodes` new parallel episodes."""
        self._state = None
        self._starts = np.ones(episodes, np.bool_)

    def act(self, obs: Any, masks: Array | None) -> Array:
        """Return the agent's action in each episode. `masks` are needed if it `takes_masks`."""
        actions, self._state = self._predict(obs, self._state, self._starts, lambda: masks)
        self._starts = np.zeros_like(self._starts)
        return actions


def _takes_masks(agent: Any) -> bool:
    """Tell whether an agent's `predict` should be given the action masks."""
    if isinstance(agent, Agent) and agent.ignores_masks:
        return False
    return _takes_keyword(agent, "action_masks")


def _takes_keyword(agent: Any, name: str) -> bool:
    """Tell whether an agent's `predict` has a parameter of this name, or takes any keyword."""
    parameters = inspect.signature(agent.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return takes_any or name in parameters


def predictor(agent: Any, deterministic: bool = True, effect: Effect | None = None) -> Predictor:
    """Wrap any agent's `predict` in a function with one fixed signature, for rollouts.

    The function takes (observations, recurrent state, episode-start flags, a callable that returns
    the action masks), and returns (actions, state). It adds the time feature and the normalisation
    that a model trained with, and passes only the keywords that `predict` takes. If the agent gets
    its observations through a user's wrapper, `effect` describes what that wrapper changes.
    """
    if not callable(getattr(agent, "predict", None)):
        raise InputError(f"{agent!r} is not an agent: it has no predict method")
    optional = ("state", "episode_start", "deterministic")
    accepted = [name for name in optional if _takes_keyword(agent, name)]
    takes_masks = _takes_masks(agent)
    applied = effect.kinds if effect and effect.changes.observations else set()
    normalise = normaliser(agent, applied)
    horizon = clock_of(agent)

    def call(obs: Any, keywords: dict[str, Any], masks: Callable[[], Any]) -> Any:
        """Call the agent's `predict`, with the action masks unless it has rejected that keyword.

        A `predict(obs, **keywords)` may hand its keywords on to a model that takes no masks.
        """
        nonlocal takes_masks
        if takes_masks:
            try:
                return agent.predict(obs, **keywords, action_masks=masks())
            except TypeError as error:
                if "unexpected keyword argument 'action_masks'" not in str(error):
                    raise
                takes_masks = False
        return agent.predict(obs, **keywords)

    @fork_safe_torch()
    def predict(
        obs: Array, state: Any, start: Array, masks: Callable[[], Any]
    ) -> tuple[Array, Any]:
        """Return the agent's action for each observation, and its next state."""
        if horizon:  # the state then carries each episode's slot beside the model's own
            slot, state = state or (0, None)
            slot = slot * ~start  # 0 where an episode starts
            obs = with_clock(obs, slots_left(horizon, slot))
        offered = {"state": state, "episode_start": start, "deterministic": deterministic}
        keywords = {name: offered[name] for name in accepted}
        with contextlib.nullcontext() if deterministic else global_generators():
            result = call(normalise(obs), keywords, masks)
        actions, state = result if isinstance(result, tuple) else (result, None)
        actions = _as_array(actions)
        if actions.size != len(start):
            raise InputError(
                f"{type(agent).__name__}.predict got a batch of {len(start)} observations and gave "
                f"actions of the shape {actions.shape}: it must give one for each"
            )
        if horizon:
            state = (slot + 1, state)
        return actions.reshape(len(start)), state

    return predict


def _as_array(actions: Any) -> Array:
    """Return actions as a NumPy array. They may be a torch tensor, on any device."""
    if hasattr(actions, "detach"):
        actions = actions.detach().cpu().numpy()
    return np.asarray(actions)


def reads_wrapped(agent: Any, scenario: Scenario, effect: Effect) -> bool:
    """Tell whether an agent should get a user's wrapper's observations, or the unwrapped ones.

    `effect` describes the wrapper. An agent that is known to need unwrapped observations, such as a
    baseline, keeps getting those.
    """
    if isinstance(agent, Agent):
        return not agent.reads_plain or agent.trained_under == effect.name
    if getattr(getattr(agent, "policy", agent), "refuses_normalised", False):  # a scorer
        return False
    shape = shape_of(getattr(agent, "observation_space", None))
    return shape == shape_of(effect.space) or shape != (scenario.layout.width,)


def shape_of(space: Any) -> Any:
    """Return the shape of a space, a dictionary of shapes for a Dict, or None if it has none."""
    if isinstance(space, gym.spaces.Dict):
        return {key: shape_of(part) for key, part in space.items()}
    return getattr(space, "shape", None)


def require_fit(agent: Any, scenario: Scenario, effect: Effect | None = None) -> None:
    """Raise `InputError` if an agent's observations or actions do not match the scenario's.

    If the agent gets its observations through a user's wrapper, `effect` describes that wrapper.
    """
    if isinstance(agent, Agent):
        if not agent.reads_plain:
            _require_its_wrapper(agent, effect)
        _require_same_layout(agent.scenario, scenario)
    else:
        _require_same_spaces(agent, scenario, effect)
        _require_same_rules(agent, scenario)


def _require_same_layout(made_for: Scenario, scenario: Scenario) -> None:
    """Raise `InputError` if the two scenarios differ in observation layout or action set."""
    if made_for.layout != scenario.layout or made_for.actions.items != scenario.actions.items:
        raise InputError(
            f"this agent was made for other users, K or subsets, idle, relays or queues "
            f"({made_for.layout} with {len(made_for.actions):,} actions, not {scenario.layout} "
            f"with {len(scenario.actions):,}): make it for this scenario, or use "
            "load(run, scenario)"
        )


def _require_same_spaces(model: Any, scenario: Scenario, effect: Effect | None) -> None:
    """Raise `InputError` if a model's action count or observation shape is not the scenario's."""
    actions = len(scenario.actions)
    shape = (scenario.layout.width,) if effect is None else shape_of(effect.space)
    if clock_of(model) and isinstance(shape, tuple):
        shape = (shape[0] + 1,)
    model_actions = getattr(getattr(model, "action_space", None), "n", actions)
    model_shape = shape_of(getattr(model, "observation_space", None)) or shape
    if model_actions != actions or model_shape != shape:
        hint = _OTHER_OBSERVATIONS if model_actions == actions else ""
        raise InputError(
            f"this model has {model_actions:,} actions and observations of the shape "
            f"{model_shape}, but the scenario has {actions:,} and {shape}: score it where it "
            f"trained{hint}"
        )


def _require_same_rules(model: Any, scenario: Scenario) -> None:
    """Raise `InputError` if the model was trained on another action set."""
    wanted = scenario.rules()
    trained = getattr(getattr(model, "action_space", None), "rules", wanted)
    for key in ("k_relay", "k_base", "relays", "deadline", "arrival_rate", "idle"):
        if trained.get(key) != wanted.get(key):
            raise InputError(
                f"this model trained with {key}={trained.get(key)}, not {wanted.get(key)}, so "
                "its action numbers mean other actions here: score it where it trained"
            )


def _require_its_wrapper(agent: Any, effect: Effect | None) -> None:
    """Raise `InputError` if an agent would not get its training wrapper's observation shape.

    A wrapper that gives the same shape under another name gets a warning.
    """
    trained = f"this agent trained on the observations of the wrapper {agent.trained_under}"
    if not (effect and effect.changes.observations and shape_of(effect.space) == agent.shape):
        raise InputError(f"{trained}, and plays only under that one")
    if effect.name not in (agent.trained_under, agent.trained_under.partition(":")[2]):
        warnings.warn(f"{trained}, but gets those of {effect.name}", InputWarning, stacklevel=2)


def sees_clock(agent: Any) -> bool:
    """Tell whether an agent is a learner with a time feature, which shows it the slots left."""
    is_our_learner_with_clock = (
        isinstance(agent, Agent) and hasattr(agent, "model") and agent.counts_slots
    )
    return is_our_learner_with_clock or bool(clock_of(agent))
