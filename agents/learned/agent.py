"""Trained Stable-Baselines3 models as agents, and `load`, which opens one from a run folder."""

import contextlib
import functools
import inspect
import math
import os
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import ArrayLike
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.dqn.policies import DQNPolicy

from agents.base import Agent, Array, slots_left, with_clock
from agents.learned.algorithms import scenario_arguments
from agents.learned.model_file import ModelFile
from agents.learned.models import borrowed_generator, rebuild_model, typical_observations
from agents.learned.run_folder import RunFolder, model_file
from agents.learned.spaces import normalised
from agents.sb3.informed import InformedPolicy
from agents.sb3.prices import PricePolicy
from agents.scoring.arguments import unpack
from agents.support.records import from_description, rules_from, same_channel, table_of
from agents.support.rng_lock import global_generators
from agents.support.torch_threads import fork_safe_torch
from marc_env import InputError, Scenario
from marc_env.envs.observation import HIGH, encode, masks_from
from marc_env.errors import whole

_CHUNK_ACTIONS = 500_000  # observations × actions in one forward pass, which limits its memory
_ACTIVATIONS = (torch.nn.Tanh, torch.nn.ReLU)  # SB3's defaults, which act alike in training mode


class LearnedAgent(Agent):
    """A trained SB3 model as an agent, which preprocesses observations as in training.

    It adds any time feature, action masks and normalisation that the model needs.

    Args:
        model: a Stable-Baselines3 model that `train` built.
        scenario: the scenario to act in.
        horizon: the episode length, if the model has a time feature and trained on another length.

    Attributes:
        model: the Stable-Baselines3 model.
        horizon: the episode length that a model with a time feature plans for; otherwise None.
    """

    def __init__(self, model: Any, scenario: Scenario, horizon: int | None = None) -> None:
        super().__init__(scenario)
        self.model = model
        self.counts_slots = model.marc["horizon"] is not None
        self.horizon: int | None = model.marc["horizon"]
        if self.counts_slots and horizon is not None:
            self.horizon = whole("horizon", horizon, 1)
        self.trained_under = model.marc.get("wrapper")
        self.ignores_masks = "action_masks" not in inspect.signature(model.predict).parameters
        self._read_as = self._cell_as_read()
        self._policy = self._fitted_policy()

    def _cell_as_read(self) -> Scenario:
        """Return this agent's scenario, adjusted to the observation layout the model expects.

        A model that trained on random user positions also expects each link's mean SNR.
        """
        cell = self.scenario
        trained_on_placements = "placements" in self.model.marc["scenario"]
        if trained_on_placements and cell.placements is None:
            return cell.replace(trace=None, placements=[cell.gains_db])
        if trained_on_placements or isinstance(self.model.policy, PricePolicy):
            return cell
        return cell.placed()

    @fork_safe_torch()
    def _fitted_policy(self) -> Any:
        """Return the model's policy, or a copy with its weights resized to this agent's scenario.

        Only a policy that is built on the known transition model (`InformedPolicy`) can be resized.
        An MLP that does not fit raises `InputError`.
        """
        policy = self.model.policy
        cell = self._read_as
        trained = self.model.marc["scenario"]
        if not isinstance(policy, InformedPolicy):
            _require_mlp_fits(policy, rules_from(trained), cell)
            return policy
        recalibrate = _needs_recalibration(policy, trained, cell)
        same_rules = policy.cell.layout == cell.layout and policy.cell.rules() == cell.rules()
        if same_rules and not recalibrate:
            return policy
        return self._resized_policy(recalibrate)

    def _resized_policy(self, recalibrate: bool) -> Any:
        """Rebuild the policy network for this scenario's size, and copy in the trained weights.

        With `recalibrate`, the scale of its inputs is taken from this scenario's channels.
        """
        policy = self.model.policy
        cell = self._read_as
        width = cell.layout.width + self.counts_slots
        with borrowed_generator():
            resized = type(policy)(
                spaces.Box(0.0, HIGH, (width,), np.float32),
                spaces.Discrete(len(cell.actions)),
                lambda _: 0.0,  # the learning rate: this copy never trains
                **policy.settings | scenario_arguments(type(policy), cell),
            )
        weights = policy.state_dict()
        if recalibrate:
            resized.calibrate(typical_observations(cell))
            weights.update(resized.named_buffers())
        elif cell.layout.placed:
            weights["usual"] = resized.usual  # unused, but of this cell's size
        resized.load_state_dict(weights)
        return resized

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Array, ...] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Array, tuple[Array, ...] | None]:
        """Choose an action for one observation, or for each of a batch.

        Args:
            observation: one observation, or a batch of them.
            state: what the previous call returned. It has the episode's slot, and an LSTM's memory.
            episode_start: which observations start an episode.
            deterministic: take the best action, and do not sample one.
            action_masks: the actions that MaskablePPO may take; by default, the scenario's eligible
                ones. Other learners ignore them.

        Returns:
            The actions, and the state for the next call.
        """
        obs = self._as_observations(observation)
        batch = obs.reshape(-1, self.scenario.layout.width)
        masks = None if action_masks is None else self._as_masks(action_masks, len(batch))
        actions, state = self._step(batch, len(batch), state, episode_start, deterministic, masks)
        return actions.reshape(obs.shape[:-1]), state

    @fork_safe_torch()
    def _step(
        self, obs: Any, batch: int, state: Any, starts: Any, deterministic: bool, masks: Any
    ) -> tuple[Array, Any]:
        """Return the actions for a batch of observations, and the next slot count and RNN state."""
        slot, counted = self._count(batch, state, starts)
        if not isinstance(self._policy, RecurrentActorCriticPolicy):
            return self.act(obs, slot, deterministic, masks), counted
        memory: Any = None if state is None else state[1:]
        starts = np.broadcast_to(False if starts is None else starts, batch)
        inputs = self._inputs(self._as_read(obs), slot)
        with contextlib.nullcontext() if deterministic else global_generators():
            actions, memory = self._policy.predict(inputs, memory, starts.copy(), deterministic)
        return actions, (slot + 1, *memory)

    def act(
        self, obs: Array, slot: Array, deterministic: bool, masks: Array | None = None
    ) -> Array:
        """Choose an action for each observation, in chunks that limit the memory used.

        Args:
            obs: the observations, (batch, width).
            slot: each one's slot in its episode, (batch,).
            deterministic: take the best action, and do not sample one.
            masks: the actions that MaskablePPO may take, (batch, actions).

        Returns:
            The actions' numbers, (batch,).
        """
        chunk_size = max(1, _CHUNK_ACTIONS // len(self.scenario.actions))
        actions = []
        for start in range(0, len(obs), chunk_size):
            rows = slice(start, start + chunk_size)
            chunk_masks = None if masks is None else masks[rows]
            actions.append(self._act(obs[rows], slot[rows], deterministic, chunk_masks))
        return np.concatenate(actions)

    def _as_masks(self, action_masks: ArrayLike, batch: int) -> Array:
        """Return `action_masks` as booleans of shape (batch, actions), or raise `InputError`."""
        masks = np.asarray(action_masks, np.bool_)
        if masks.size != batch * len(self.scenario.actions):
            raise InputError(
                f"action_masks has the shape {masks.shape}: give {len(self.scenario.actions)} "
                "values for each observation"
            )
        return masks.reshape(batch, -1)

    @functools.cached_property
    def _means(self) -> Array:
        """Return the links' mean SNRs as observation features.

        A model that trained on random user positions expects them, even where gains are fixed.
        """
        return encode(self.scenario.mean_snr)

    def _act(self, obs: Array, slot: Array, deterministic: bool, masks: Array | None) -> Array:
        """Choose actions for one chunk, after adding the masks and mean SNRs the model needs."""
        if self.ignores_masks:
            masks = None
        elif masks is None:
            masks = masks_from(self.scenario, obs)
        return self._choose(self._inputs(self._as_read(obs), slot), deterministic, masks)

    def _as_read(self, obs: Any) -> Any:
        """Add or drop the observations' mean SNRs, to match the layout that the model expects."""
        layout = self._read_as.layout
        if layout.width > obs.shape[1]:
            obs = np.hstack([obs, np.broadcast_to(self._means, (len(obs), layout.links))])
        return obs[:, : layout.width]

    def _inputs(self, obs: Any, slot: Array) -> Any:
        """Return the network's inputs: with the time feature and scaling that the model had."""
        marc = self.model.marc
        if self.horizon is not None:
            # In a longer episode than it knows, the end looks as far off as it ever has.
            obs = with_clock(obs, np.minimum(slots_left(self.horizon, slot), marc["horizon"] - 1))
        if "space" in marc and not isinstance(obs, dict):
            obs = obs.reshape(len(obs), *self._policy.observation_space.shape)
        if "normalisation" in marc:
            obs = normalised(obs, marc["normalisation"])
        return obs

    @fork_safe_torch()
    def _choose(self, inputs: Any, deterministic: bool, masks: Array | None) -> Array:
        """Return a non-recurrent policy's actions for a batch of network inputs."""
        policy = self._policy
        if isinstance(policy, RecurrentActorCriticPolicy):
            raise InputError("a recurrent policy's action depends on the slots before: use predict")
        with contextlib.nullcontext() if deterministic else global_generators():
            if isinstance(policy, InformedPolicy):
                return policy.choose(inputs, deterministic)
            if deterministic and _is_plain_mlp(policy):
                return _best_actions(policy, inputs, masks)
            keywords = {} if masks is None else {"action_masks": masks}
            return policy.predict(inputs, deterministic=deterministic, **keywords)[0]


class WrappedAgent(LearnedAgent):
    """An agent trained on observations that a Gymnasium wrapper changed, which it also needs."""

    reads_plain = False

    @property
    def shape(self) -> Any:
        """The shape of one wrapped observation, or a dictionary of shapes for a Dict space."""
        shape = self.model.marc["observation_shape"]
        if isinstance(shape, dict):
            return {key: tuple(part) for key, part in shape.items()}
        return tuple(shape)

    def _as_read(self, obs: Any) -> Any:
        """Return the observations unchanged: the user's Gymnasium wrapper has formatted them."""
        return obs

    def act(self, obs: Any, slot: Array, deterministic: bool, masks: Array | None = None) -> Array:
        """Choose an action for each of a batch of the wrapper's observations, each flattened."""
        return self._choose(self._inputs(obs, slot), deterministic, masks)

    def _cell_as_read(self) -> Scenario:
        """Return the scenario unchanged: the user's wrapper sets the observation layout."""
        return self.scenario

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Array, ...] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Array, tuple[Array, ...] | None]:
        """Choose actions for the wrapper's observations, with `LearnedAgent.predict`'s arguments.

        MaskablePPO needs the environment's `action_masks()`, since they cannot be derived here.
        """
        given: Any = observation
        batch: Any
        if isinstance(self.shape, dict):
            batch = {}
            for key, shape in self.shape.items():
                leading = self._leading_shape(given[key], shape)
                batch[key] = np.reshape(given[key], (-1, *shape))
        else:
            leading = self._leading_shape(given, self.shape)
            batch = np.asarray(given, np.float32).reshape(-1, math.prod(self.shape))
        size = math.prod(leading)
        masks = None
        if not self.ignores_masks:
            if action_masks is None:
                raise InputError("pass action_masks=env.unwrapped.action_masks() to predict")
            masks = self._as_masks(action_masks, size)
        actions, state = self._step(batch, size, state, episode_start, deterministic, masks)
        return actions.reshape(leading), state

    def _leading_shape(self, obs: ArrayLike, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return () for one observation of this `shape`, and (batch,) for several."""
        given = np.shape(obs)
        leading = given[: len(given) - len(shape)]
        if given[len(leading) :] != shape or len(leading) > 1:
            raise InputError(
                f"the observation has the shape {given}, but this agent trained under "
                f"{self.trained_under}, where one has the shape {shape}"
            )
        return leading


def agent_of(model: Any, scenario: Scenario, horizon: int | None = None) -> LearnedAgent:
    """Wrap an SB3 model from `build_model` or `rebuild_model` as an agent for `scenario`."""
    agent_class = WrappedAgent if "observation_shape" in model.marc else LearnedAgent
    return agent_class(model, scenario, horizon)


def _require_mlp_fits(policy: Any, trained_cell: Scenario, cell: Scenario) -> None:
    """Raise `InputError` if an MLP was trained on another observation layout or action set."""
    if trained_cell.layout != cell.layout or trained_cell.actions.items != cell.actions.items:
        raise InputError(
            f"this MLP has {policy.action_space.n} outputs and fits only the users, "
            "relays, K, subsets and queues that it trained on; the scorer fits others. Train it "
            "on this scenario, or score it on its own"
        )


def _needs_recalibration(policy: InformedPolicy, trained: dict[str, Any], cell: Scenario) -> bool:
    """Tell whether a policy's input scaling must be recomputed for the scenario `cell`.

    A `PricePolicy` stores the mean link rates of its training scenario, which `trained` describes.
    """
    if not isinstance(policy, PricePolicy):
        return False
    if trained.get("placements"):  # the policy reads the mean rates from each observation
        return False
    if policy.cell.layout.link_names != cell.layout.link_names:
        return True
    # The mean rates of a trace's held-out rows are never taken.
    return cell.trace is None and not same_channel(trained, cell)


def _is_plain_mlp(policy: Any) -> bool:
    """Tell whether a policy is SB3's MLP on flat observations, which `_best_actions` can run."""
    if type(policy) not in (ActorCriticPolicy, MaskableActorCriticPolicy, DQNPolicy):
        return False
    is_flat = len(policy.observation_space.shape or ()) == 1
    has_no_extractor = policy.features_extractor_class is FlattenExtractor
    return is_flat and has_no_extractor and policy.activation_fn in _ACTIVATIONS


def _best_actions(policy: Any, obs: Array, masks: Array | None) -> Array:
    """Return an MLP policy's greedy actions, among those that `masks` allow.

    They equal those of SB3's deterministic `predict`, which spends most of its time around the MLP.
    """
    with torch.no_grad():
        inputs = torch.from_numpy(obs.astype(np.float32))  # a copy, which is writeable
        if isinstance(policy, DQNPolicy):
            scores = policy.q_net.q_net(inputs).numpy()
        else:
            scores = policy.action_net(policy.mlp_extractor.forward_actor(inputs)).numpy()
    if masks is not None:
        scores = np.where(masks, scores, -np.inf)
    return scores.argmax(axis=1)


def load(
    run: str | os.PathLike[str], scenario: Scenario | Any = None, horizon: int | None = None
) -> LearnedAgent:
    """Load a trained agent from a run folder, or from its `model.zip` or `checkpoint.zip`.

    The model is built from its recorded settings and given its weights: nothing is unpickled. The
    classes that those settings name are imported, and without `scenario` also the run's `channel`.
    An agent that trained on a wrapper's observations must be given such observations.

    Args:
        run: the folder or the file. An unfinished run gives its latest checkpoint.
        scenario: the scenario to act in, if not the run's own. Model-informed PPO (`scorer`) fits
            any number of users.
        horizon: the episode length, if the model has a time feature and trained on another length.

    Returns:
        An agent with `predict`. Its `model` is the Stable-Baselines3 model.

    Examples:
        >>> import agents
        >>> settings = agents.TrainSettings("ppo", steps=2048, envs=32)
        >>> protocol = agents.Protocol(episodes=2, slots=10)
        >>> result = agents.train("MaxLink-v0", "run-to-load", settings, protocol)
        >>> agent = agents.load("run-to-load")
        >>> agent.model.num_timesteps
        2048
    """
    path = model_file(run)
    if scenario is not None:
        scenario, protocol = unpack(scenario)
        horizon = protocol.slots if horizon is None else horizon
    model = rebuild_model(ModelFile.read(path))
    if scenario is None and table_of(model.marc["scenario"]):
        folder = RunFolder.holding(run)
        scenario = folder.scored_scenario()
        horizon = horizon or scenario.episode_slots(folder.config()["protocol"]["slots"])
    scenario = scenario or from_description(model.marc["scenario"])
    return agent_of(model, scenario, horizon)
